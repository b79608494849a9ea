"""The facts that a regression's summary states of the user's own model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.errors import counted
from ssinference.regression.coefficients import Coefficients
from ssinference.results.report import GoodnessOfFit, RegressionReport, Report


def estimands(fit: Fit) -> list[Coefficients]:
    """Return each group's coefficients, or nothing if the model is no regression."""
    return [group.estimand for group in fit.groups if isinstance(group.estimand, Coefficients)]


def by_group(fit: Fit, values: Array) -> list[tuple[Coefficients, Array]]:
    """Share out a value for each coefficient among the groups."""
    found = estimands(fit)
    edges = np.cumsum([len(estimand.names) for estimand in found])[:-1]
    return list(zip(found, np.split(values, edges), strict=True))


def rsquared(fit: Fit, params: Array) -> float:
    """Return one less the labeled rows' squared error over that of a constant in each group.

    As in statsmodels, the constant is 0 if the model has none. Fixed effects are taken out first.
    """
    error = total = 0.0
    for estimand, own in by_group(fit, params):
        weights, response = estimand.group.weights, estimand.theta.data.response
        level = np.average(response, weights=weights) if estimand.has_constant else 0
        error += weights @ estimand.residuals(own) ** 2
        total += weights @ (response - level) ** 2
    return float(1 - error / total) if total else np.nan


def _goodness(fit: Fit, params: Array, nobs: int) -> GoodnessOfFit:
    share = rsquared(fit, params)
    constants = sum(estimand.has_constant for estimand in estimands(fit))
    return GoodnessOfFit(share, 1 - (1 - share) * (nobs - constants) / (nobs - len(params)))


def _intercepts(estimand: Coefficients) -> list[str]:
    """Name the coefficient of a constant column, which an array's may call anything."""
    basis = estimand.theta.equation.basis
    if basis.intercept:
        return estimand.names[:1]
    spreads = np.ptp(estimand.true_values[basis.kept], axis=1)
    return [name for name, spread in zip(estimand.names, spreads, strict=True) if not spread]


def regression_report(fit: Fit, report: Report) -> Report:
    """Describe the regression itself, and not the working regression that sharpens it."""
    found = estimands(fit)
    terms, details = dict[str, str](), []
    first_stage_f, intercepts = {}, []
    for group, each in zip(fit.groups, found, strict=True):
        mark, design = suffix(group.labeled.key), each.columns.design
        own = dict(zip(design.names, design.terms, strict=True))
        terms |= {name + mark: own.get(name, name) + mark for name in each.names}
        for name, value in each.first_stage_f(each.theta, group.sample.design).items():
            first_stage_f[name + mark] = value
        intercepts += [name + mark for name in _intercepts(each)]
    family = found[0].regression.family
    if family is not None:
        details.append(f"Family: {family.name}, {family.link_name} link")
    effects = [each.effects for each in found if each.effects is not None]
    for index, name in enumerate(found[0].regression.absorb):
        levels = counted(sum(each.sizes[index] for each in effects), "level")
        alone = sum(each.singletons[index] for each in effects)
        single = f", of which {alone:,} have one row and add nothing" * bool(alone)
        details.append(f"Absorbed: {name} ({levels}{single})")
    if effects:
        shared = " Every fit shown takes their means from all rows." * (not fit.labels_only)
        details.append(f"R-squared is within the absorbed levels.{shared}")
    regression = RegressionReport(
        df_model=sum(len(each.names) - each.has_constant for each in found),
        goodness=_goodness(fit, fit.inference.estimates.params, report.nobs),
        supervised_goodness=_goodness(fit, fit.supervised.estimates.params, report.nobs),
        first_stage_f=first_stage_f,
        absorbed=list(found[0].regression.absorb),
        intercepts=intercepts,
    )
    details = [*report.details, *details]
    return replace(report, regression=regression, terms=terms, effects=True, details=details)
