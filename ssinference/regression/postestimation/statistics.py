"""The facts that a regression's summary states of the user's own model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.errors import counted
from ssinference.regression.estimator.coefficients import Coefficients, by_group, estimands
from ssinference.results.report import GoodnessOfFit, RegressionReport, Report


def regression_report(fit: Fit, report: Report) -> Report:
    """Describe the regression itself, and not the working regression that sharpens it."""
    terms = {}
    first_stage_f = {}
    intercepts = []
    df_model = 0
    for group, estimand in zip(fit.batches, estimands(fit), strict=True):
        mark = suffix(group.labeled.key)
        design = estimand.columns.design
        term_of = dict(zip(design.names, design.terms, strict=True))
        for name in estimand.names:
            terms[name + mark] = term_of.get(name, name) + mark
        strengths = estimand.first_stage_f(estimand.theta, group.sample, fit.arguments.cov_type)
        for name, value in strengths.items():
            first_stage_f[name + mark] = value
        intercepts += [name + mark for name in _intercepts(estimand)]
        df_model += len(estimand.names) - estimand.has_constant
    regression = estimands(fit)[0].regression
    details = list(report.details)
    if regression.family is not None:
        details.append(f"Family: {regression.family.name}, {regression.family.link_name} link")
    if regression.absorb:
        details += _absorbed(fit)
    facts = RegressionReport(
        df_model=df_model,
        goodness=_goodness(fit, fit.inference.estimates.params, report.nobs),
        supervised_goodness=_goodness(fit, fit.supervised.estimates.params, report.nobs),
        first_stage_f=first_stage_f,
        absorbed=list(regression.absorb),
        intercepts=intercepts,
    )
    return replace(report, regression=facts, terms=terms, effects=True, details=details)


def _rsquared(fit: Fit, params: Array) -> float:
    """Return one less the labeled rows' squared error over that of a constant in each group.

    As in statsmodels, the constant is 0 if a linear model has none. Any other model has a mean
    even with coefficients of 0, which must not count as explained. Fixed effects are taken out.
    """
    error = 0.0
    total = 0.0
    for estimand, coefficients in by_group(fit, params):
        weights = estimand.group.weights
        response = estimand.theta.data.response
        centred = estimand.has_constant or not estimand.theta.equation.linear
        level = np.average(response, weights=weights) if centred else 0
        error += weights @ estimand.residuals(coefficients) ** 2
        total += weights @ (response - level) ** 2
    return float(1 - error / total) if total else np.nan


def _goodness(fit: Fit, params: Array, nobs: int) -> GoodnessOfFit:
    rsquared = _rsquared(fit, params)
    constants = sum(estimand.has_constant for estimand in estimands(fit))
    inflation = (nobs - constants) / (nobs - len(params))
    return GoodnessOfFit(rsquared, 1 - (1 - rsquared) * inflation)


def _intercepts(estimand: Coefficients) -> list[str]:
    """Name the coefficient of a constant column, which an array's may call anything."""
    basis = estimand.theta.equation.basis
    if basis.intercept:
        return estimand.names[:1]
    spreads = np.ptp(estimand.true_values[basis.kept], axis=1)
    return [name for name, spread in zip(estimand.names, spreads, strict=True) if not spread]


def _absorbed(fit: Fit) -> list[str]:
    """Return the summary's lines on the fixed effects."""
    groups = [estimand.effects for estimand in estimands(fit) if estimand.effects]
    lines = []
    for index, name in enumerate(groups[0].factors):
        levels = counted(sum(effects.sizes[index] for effects in groups), "level")
        singletons = sum(effects.singletons[index] for effects in groups)
        if singletons:
            levels += f", of which {singletons:,} have one row and add nothing"
        lines.append(f"Absorbed: {name} ({levels})")
    within = "R-squared is within the absorbed levels."
    if not fit.labels_only:
        within += " Every fit shown takes their means from all rows."
    return [*lines, within]
