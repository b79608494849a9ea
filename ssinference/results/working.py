"""The working regressions, as statsmodels' results and as predictions for new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.elastic_net import RegularizedResults, RegularizedResultsWrapper
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from ssinference.core import Array
from ssinference.core.penalised_regression import PenalisedRegression
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit
from ssinference.engine.working_fits import WorkingFit
from ssinference.errors import DataError, listing, warn
from ssinference.formula.features import Features
from ssinference.tables.rows import Tally, require_columns
from ssinference.tables.sources import as_source


def regression_label(
    group: WorkingFit, regression: WorkingRegression, response: int
) -> tuple[Any, ...]:
    """Identify a working regression by whatever differs: group, arm, response."""
    label = list(group.labeled.key)
    if regression.arm is not None:
        label.append(regression.arm)
    if len(group.labeled.response_names) > 1:
        label.append(group.labeled.response_names[response])
    return tuple(label)


def ols_results(fit: Fit) -> Any:
    """Return statsmodels' fit of the working regression, or a dict if there are several."""
    fits = {}
    for group, regression, _ in fit.regressions():
        features = group.features
        index = fit.labeled.index[group.labeled.members[regression.rows]]
        values = features.centred[regression.rows] + features.shift
        exog = _exog(features, regression, values).set_axis(index)
        offset = 0 if regression.offset is None else values[:, regression.offset]
        for response, name in enumerate(group.labeled.response_names):
            endog = pd.Series(regression.responses[:, response] - offset, index, name=name)
            label = regression_label(group, regression, response)
            key = label[0] if len(label) == 1 else label
            model = _model(endog, exog, features.weights[regression.rows])
            if isinstance(regression, PenalisedRegression):
                fits[key] = _ridge_results(model, regression, response)
            else:
                fits[key] = fit_unscaled(model)
    return fits.get((), fits)


def _exog(features: Features, regression: WorkingRegression, values: Array) -> pd.DataFrame:
    """Return the regression's columns among the features' `values`, without aliased ones."""
    kept = regression.fit.regressors.kept
    penalised = isinstance(regression, PenalisedRegression)  # it always has its own constant
    constant = None if penalised else features.constant_column(regression)
    if constant is not None:
        kept = np.sort(np.append(kept, constant))
    columns = regression.columns[kept]
    exog = pd.DataFrame(values[:, columns], columns=[features.map.names[i] for i in columns])
    if constant is None:
        exog.insert(0, "Intercept", 1.0, allow_duplicates=True)
    return exog


def _model(endog: pd.Series, exog: pd.DataFrame, weights: Array) -> Any:
    if (weights == 1).all():
        return OLS(endog, exog, hasconst=True)
    return WLS(endog, exog, weights, hasconst=True)


def _ridge_results(model: Any, regression: WorkingRegression, response: int) -> Any:
    """Return the fit as `fit_regularized` would: coefficients, and no standard errors."""
    regressors = regression.fit.regressors
    slopes = regression.fit.slopes[regressors.kept, response]
    intercept = regressors.shares @ (model.endog - model.exog[:, 1:] @ slopes)
    return RegularizedResultsWrapper(RegularizedResults(model, np.append(intercept, slopes)))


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
    kind = OLSResults if isinstance(model, OLS) else RegressionResults
    return RegressionResultsWrapper(kind(model, params, model.normalized_cov_params))


def predict(fit: Fit, data: Any) -> pd.Series | pd.DataFrame:
    """Evaluate the working regressions on new rows."""
    source = as_source(data, "new")
    schema = replace(fit.labeled.schema, weights=None)
    require_columns(schema.names, source.columns, source.name)
    frame = source.collect(schema.names)
    tally = Tally()
    rows = schema.complete(schema.convert(frame, source.name, 0), tally)
    estimands = {group.labeled.key: group.estimand for group in fit.groups}
    names = [
        name if regression.arm is None else f"{name}[{regression.arm}]"
        for regression in fit.groups[0].estimand.regressions
        for name in fit.labeled.response_names
    ]
    out = np.full((len(frame), len(names)), np.nan)
    for key, members in rows.grouped(list(schema.keys)):
        if key in fit.omissions.groups:
            continue
        if key not in estimands:
            raise DataError(f"The group {listing(key)} in {source.name} has no regression.")
        estimand = estimands[key]
        features = estimand.features
        group_rows = rows.take(members)
        values = features.map.matrix(group_rows, tally).T
        by_arm = [features.predictor(regression)(values) for regression in estimand.regressions]
        out[group_rows.positions] = np.vstack(by_arm).T
    unseen = dict.fromkeys(event[1] for event in tally if event[0] == "unseen")
    if unseen:
        warn(f"Levels of {listing(unseen)} that no labeled row has take the labeled mean.")
    predictions = pd.DataFrame(out, frame.index, names)
    return predictions.iloc[:, 0] if len(names) == 1 else predictions
