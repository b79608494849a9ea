"""The working regressions, as statsmodels' results and as predictions for new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.elastic_net import RegularizedResultsWrapper
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    RegressionResultsWrapper,
)

from ssinference.core import Array
from ssinference.core.greg import Greg
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit, WorkingFit
from ssinference.errors import DataError, listing, warn
from ssinference.results.formula_fit import (
    FormulaOLSResults,
    FormulaRidgeResults,
    FormulaWLSResults,
    WorkingDesign,
    with_formula,
)
from ssinference.tables.rows import Tally, require_columns
from ssinference.tables.sources import as_source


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
    places = dict.fromkeys(fit.omissions.groups, (-1, 0))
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
