"""The working regressions, as statsmodels' results and as predictions for new rows.

statsmodels reads a patsy `DesignInfo` to predict from a table and to test whole terms. The one
that built the labeled design will not do: the regression leaves out aliased columns, and may add
series terms or a learner's prediction. So each of its terms becomes one numeric factor here.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.base.elastic_net import RegularizedResults, RegularizedResultsWrapper
from statsmodels.base.model import Results
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from ssinference.arrays import Array
from ssinference.errors import DataError, listing, warn
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.estimators.greg import Greg
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import FeatureMap
from ssinference.io.rows import Schema, Tally, require_columns
from ssinference.io.sources import as_source


def regression_label(
    working: WorkingFit, group: int, regression: WorkingRegression, response: int
) -> tuple[Any, ...]:
    """Identify a working regression by whatever differs: group, arm, response."""
    label = list(working.labeled.keys[group])
    if regression.arm is not None:
        label.append(regression.arm)
    if len(working.labeled.response_names) > 1:
        label.append(working.labeled.response_names[response])
    return tuple(label)


def ols_results(fit: Fit) -> Any:
    """Return statsmodels' fit of the working regression, or a dict if there are several."""
    fits = {}
    for working in fit.working_fits:
        for group, regression in product(range(len(working.labeled.keys)), working.regressions):
            for response, results in enumerate(_results(fit, working, regression, group)):
                label = regression_label(working, group, regression, response)
                fits[label[0] if len(label) == 1 else label] = results
    return fits.get((), fits)


def _results(
    fit: Fit, working: WorkingFit, regression: WorkingRegression, group: int
) -> Iterator[Any]:
    """Yield one group's fit of each response, without aliased columns."""
    features = working.features
    own = regression.groups.members[group]
    rows = own if isinstance(regression.rows, slice) else regression.rows[own]
    index = fit.labeled.index[working.labeled.members[rows]]
    values = features.centred[rows] + features.shift[group]
    kept = regression.fit.kept[group].copy()
    intercept = regression.constants is None or regression.ridge is not None  # a ridge has its own
    if regression.constants is not None and not intercept:
        kept[regression.constants[group]] = True
    schema = replace(fit.labeled.schema, weights=None, keys={})
    design = WorkingDesign(features.map, schema, group, regression.columns[kept], intercept)
    exog = design.of_features(values, index)
    offset = 0 if regression.offset is None else values[:, regression.offset]
    weights = features.groups.weights[rows]
    for response, name in enumerate(working.labeled.response_names):
        endog = pd.Series(regression.responses[own, response] - offset, index, name=name)
        model = with_formula(_model(endog, exog, weights), design)
        if regression.ridge is None:
            yield fit_unscaled(model)
        else:
            yield _ridge_results(model, regression.fit.slopes[group, kept, response], weights)


def _model(endog: pd.Series, exog: pd.DataFrame, weights: Array) -> Any:
    if (weights == 1).all():
        return OLS(endog, exog, hasconst=True)
    return WLS(endog, exog, weights, hasconst=True)


def _ridge_results(model: Any, slopes: Array, weights: Array) -> Any:
    """Return the fit as `fit_regularized` would: coefficients, and no standard errors."""
    intercept = np.average(model.endog - model.exog[:, 1:] @ slopes, weights=weights)
    return RegularizedResultsWrapper(FormulaRidgeResults(model, np.append(intercept, slopes)))


def fit_unscaled(model: Any) -> Any:
    """Fit a statsmodels regression of full rank, however far apart its columns' scales are.

    statsmodels' own pseudo-inverse would drop a column whose scale is far from the others', and its
    QR method leaves robust errors without what they need. It has no public way to supply a
    pseudo-inverse, so this is the one place that sets the attributes which its results read.
    """
    basis, triangle = np.linalg.qr(model.wexog)
    model.pinv_wexog = np.linalg.solve(triangle, basis.T)
    model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
    model.wexog_singular_values = np.linalg.svd(triangle, compute_uv=False)
    model.rank = model.wexog.shape[1]
    params = model.pinv_wexog @ model.wendog
    kind = FormulaOLSResults if isinstance(model, OLS) else FormulaWLSResults
    results = kind(model, params, model.normalized_cov_params)
    results.effects = basis.T @ model.wendog  # or `anova_lm` would leave the weights out
    return RegressionResultsWrapper(results)


def predict(fit: Fit, data: Any) -> pd.Series | pd.DataFrame:
    """Evaluate the working regressions on new rows."""
    source = as_source(data, "new")
    schema = replace(fit.labeled.schema, weights=None)
    require_columns(schema.names, source.columns, source.name)
    frame = source.collect(schema.names, schema.text)
    tally = Tally()
    rows = schema.complete(schema.convert(frame, source.name, 0), tally)
    names = [
        name if regression.arm is None else f"{name}[{regression.arm}]"
        for regression in fit.working_fits[0].regressions
        for name in fit.labeled.response_names
    ]
    places = dict.fromkeys(fit.dropped_rows.groups, (-1, 0))
    for batch, working in enumerate(fit.working_fits):
        places |= {key: (batch, group) for group, key in enumerate(working.labeled.keys)}
    keys = rows.groups(list(schema.keys))
    for key in keys.values:
        if key not in places:
            raise DataError(f"The group {listing(key)} in {source.name} has no regression.")
    batches, groups = np.reshape([places[key] for key in keys.values], (-1, 2))[keys.codes].T
    rows = replace(rows, cells={"group": groups})
    out = np.full((len(frame), len(names)), np.nan)
    for batch in np.unique(batches[batches >= 0]):
        working = fit.working_fits[batch]
        features = working.features
        own = rows.take(np.flatnonzero(batches == batch))
        values = features.map.matrix(own, tally) - features.shift[own.cells["group"]]
        by_arm = [Greg.of(each, features.centred, features.shift) for each in working.regressions]
        out[own.positions] = np.hstack(
            [greg.predict(values, own.cells["group"]) for greg in by_arm]
        )
    unseen = dict.fromkeys(event[1] for event in tally if event[0] == "unseen")
    if unseen:
        warn(f"Levels of {listing(unseen)} that no labeled row has take the labeled mean.")
    predictions = pd.DataFrame(out, frame.index, names)
    return predictions.iloc[:, 0] if len(names) == 1 else predictions


@dataclass(frozen=True, eq=False)
class WorkingDesign:
    """The design of one group's working regression: any intercept, and some of the features."""

    map: FeatureMap
    schema: Schema
    group: int
    columns: Array
    intercept: bool

    @property
    def names(self) -> list[str]:
        """The names of its columns."""
        return ["Intercept"] * self.intercept + [self.map.names[i] for i in self.columns]

    def of_features(self, values: Array, index: pd.Index) -> pd.DataFrame:
        """Return it on rows that have these features (n, p)."""
        constant = np.ones((len(values), int(self.intercept)))
        return pd.DataFrame(np.hstack([constant, values[:, self.columns]]), index, self.names)

    def is_table(self, data: Any) -> bool:
        """Tell the formula's variables from a ready design, which results take too."""
        if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
            return False
        names = data.keys()
        return set(self.schema.names) <= set(names) or len(names) != len(self.names)

    def on(self, data: Any) -> pd.DataFrame:
        """Return it on a table, with NaN where a row has a gap."""
        frame = data if isinstance(data, pd.DataFrame) else _as_frame(data)
        require_columns(self.schema.names, frame.columns, "the new table")
        rows = self.schema.complete(self.schema.convert(frame, "the new table", 0), Tally())
        rows = replace(rows, cells={"group": np.full(rows.size, self.group)})
        values = np.full((len(frame), len(self.map.names)), np.nan)
        values[rows.positions] = self.map.matrix(rows)
        return self.of_features(values, frame.index)

    def info(self) -> patsy.DesignInfo:
        """Return patsy's description of it."""
        factors = []
        start = int(self.intercept)
        for term, columns in groupby(self.map.terms[column] for column in self.columns):
            factors.append(_TermFactor(self, term, slice(start, start + len(list(columns)))))
            start = factors[-1].span.stop
        codings = OrderedDict()
        if self.intercept:
            codings[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
        infos = {}
        for factor in factors:
            width = factor.span.stop - factor.span.start
            infos[factor] = patsy.FactorInfo(factor, "numerical", {}, num_columns=width)
            # Sums of squares of type II ask which terms an interaction contains.
            parts = set(factor.term.split(":"))
            contained = [other for other in factors if set(other.term.split(":")) < parts]
            codings[_Term([factor, *contained])] = [patsy.SubtermInfo([factor], {}, width)]
        return patsy.DesignInfo(self.names, infos, codings)


def _as_frame(data: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame([data] if all(map(np.isscalar, data.values())) else dict(data))


@dataclass(frozen=True, eq=False)
class _TermFactor:
    """A term's columns, as a factor of patsy's."""

    design: WorkingDesign
    term: str
    span: slice
    origin = None

    def name(self) -> str:
        return self.term

    def eval(self, state: Any, data: Any) -> pd.DataFrame:
        return self.design.on(data).iloc[:, self.span]


class _Term(patsy.Term):
    """A term that is named after its first factor alone."""

    def name(self) -> str:
        return str(self.factors[0].name())


class _FormulaData(PandasData):
    """A model's data, which describe their design on demand, as patsy's objects do not pickle."""

    design: WorkingDesign

    @property
    def design_info(self) -> patsy.DesignInfo:
        return self.design.info()

    model_spec = design_info  # its name since statsmodels 0.15


class _TakesDesigns:
    """Results that predict from a ready design as well as from a table."""

    model: Any

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        transform = transform and self.model.data.design.is_table(exog)
        return Results.predict(self, exog, transform, *args, **kwargs)


class FormulaWLSResults(_TakesDesigns, RegressionResults):
    """A weighted fit's results."""

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Return predictions with their intervals."""
        transform = transform and self.model.data.design.is_table(exog)
        return super().get_prediction(exog, transform, *args, **kwargs)


class FormulaOLSResults(FormulaWLSResults, OLSResults):
    """An unweighted fit's results."""


class FormulaRidgeResults(_TakesDesigns, RegularizedResults):
    """A penalised fit's results."""


def with_formula(model: Any, design: WorkingDesign) -> Any:
    """Give a statsmodels regression on this design what `from_formula` would have given it."""
    terms = dict.fromkeys(design.map.terms[column] for column in design.columns)
    model.formula = f"{model.endog_names} ~ {' + '.join([str(int(design.intercept)), *terms])}"
    data: Any = _FormulaData.__new__(_FormulaData)
    vars(data).update(vars(model.data), design=design, formula=model.formula)
    model.data = data
    return model


def working_residuals(fit: Fit) -> Array:
    """Return the working regressions' residuals (n, r), with NaN on rows that were not fitted."""
    residuals = np.full(fit.labeled.responses.shape, np.nan)
    for each, regression in fit.regressions():
        residuals[each.labeled.members[regression.rows]] = regression.fit.residuals
    return residuals
