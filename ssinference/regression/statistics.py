"""The facts that a regression's summary states of the user's own model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.errors import counted
from ssinference.regression.coefficients import Coefficients
from ssinference.results.report import Report

DF_MODEL, RSQUARED, ADJUSTED = "df_model", "rsquared", "rsquared_adj"
FIRST_STAGE = "First-stage F"
LABELS_ONLY = " of the labels alone"  # marks the statistics that `supervised` has in their places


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


def first_stage_f(report: Report) -> dict[str, float]:
    """Return the first-stage F of each endogenous column."""
    start = f"{FIRST_STAGE}, "
    return {k.removeprefix(start): v for k, v in report.statistics.items() if k.startswith(start)}


def labels_only_statistics(report: Report) -> dict[str, float]:
    """Return the statistics of the labels-only fit."""
    own = {k.removesuffix(LABELS_ONLY): v for k, v in report.statistics.items() if LABELS_ONLY in k}
    return report.statistics | own


def regression_report(fit: Fit, report: Report) -> Report:
    """Describe the regression itself, and not the working regression that sharpens it."""
    found = estimands(fit)
    statistics = {
        DF_MODEL: float(sum(len(each.names) - each.has_constant for each in found)),
    }
    size, constants = report.nobs, sum(each.has_constant for each in found)
    for mark, inference in (("", fit.inference), (LABELS_ONLY, fit.supervised)):
        params = inference.estimates.params
        share = statistics[RSQUARED + mark] = rsquared(fit, params)
        statistics[ADJUSTED + mark] = 1 - (1 - share) * (size - constants) / (size - len(params))
    terms, details = dict[str, str](), []
    for group, each in zip(fit.groups, found, strict=True):
        mark, design = suffix(group.labeled.key), each.columns.design
        own = dict(zip(design.names, design.terms, strict=True))
        terms |= {name + mark: own.get(name, name) + mark for name in each.names}
        for name, value in each.first_stage_f(each.theta, group.sample.design).items():
            statistics[f"{FIRST_STAGE}, {name}{mark}"] = value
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
    return replace(report, statistics=statistics, terms=terms, details=[*report.details, *details])
