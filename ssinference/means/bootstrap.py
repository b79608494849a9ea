"""The studentized bootstrap's limits, for means and for functions of them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.core.matrices import Matrix, sandwich
from ssinference.engine.fit import Fit
from ssinference.errors import DataError, counted, warn
from ssinference.means.resampling import MeanProblem, draws


def bootstrap_limits(
    fit: Fit, labels_only: bool, inference: Inference, tail: float, reps: int, seed: Any
) -> tuple[Array, Array]:
    """Return the lower and upper limits of K estimates, each of shape (K,).

    With t* = (estimate* - estimate) / se* in each resample, the limits are the estimate less the
    upper and the lower quantile of t* times the standard error.
    """
    _require_resampling(fit)
    if (reps + 1) * min(tail, 1 - tail) < 1:
        raise DataError(f"reps={reps} is too few for this alpha. Use {int(10 / tail)} or so.")
    problems = _problems(fit, labels_only or fit.labels_only)
    resamples = draws(problems, fit.arguments.cov_type, reps, np.random.default_rng(seed))
    statistics = _t_statistics(resamples, inference)
    usable = len(statistics)
    if usable < reps / 2:
        raise DataError(
            f"Only {usable} of {reps} resamples could be fitted: a group or arm has too "
            'few labeled rows or clusters. Use method="guarded".'
        )
    if usable < reps:
        warn(f"{counted(reps - usable, 'resample')} of {reps} could not be fitted.")
    rank = int(np.clip((usable + 1) * tail + 1e-9, 1, usable))
    low, high = np.sort(statistics, axis=0)[[rank - 1, -rank]]
    if np.isinf([low, high]).any():
        warn(
            "Many resamples have no variation left, so a bootstrap limit is infinite. For a "
            'rare 0/1 response, use method="guarded".'
        )
    estimates = inference.estimates
    return estimates.params - high * estimates.bse, estimates.params - low * estimates.bse


def _require_resampling(fit: Fit) -> None:
    """Refuse a model or a design that the resampling cannot repeat."""
    design = fit.samples[0].design
    if design.stratified or design.ways > 1:
        raise DataError(
            'method="bootstrap" does not allow for strata or two-way clusters. Use '
            'method="guarded".'
        )


def _problems(fit: Fit, labels_only: bool) -> list[MeanProblem]:
    """Return what is to be resampled in each batch."""
    problems = []
    for working in fit.working_fits:
        problem = MeanProblem(working.sample, working.regressions)
        if labels_only:
            plain = [regression.without_features() for regression in working.regressions]
            problem = MeanProblem(working.sample.labels_only(), plain)
        problems.append(problem)
    return problems


def _t_statistics(resamples: Iterable[tuple[Array, Matrix]], inference: Inference) -> Array:
    """Return t* of each reported estimate, with a row for each resample in which all have one."""
    estimates = inference.estimates
    transforms = [
        (step.transform, step.source.estimates.critical(0.025))
        for step in inference.steps()
        if step.transform and step.source
    ]
    statistics = []
    for params, cov in resamples:
        for transform, critical in transforms:
            function = transform(params, cov, critical)
            params = function.values
            cov = sandwich(function.jacobian, cov)
        bse = np.sqrt(np.abs(cov.diagonal()))
        bse = np.where(bse > 1e-7 * estimates.bse, bse, 0)  # less is only rounding
        with np.errstate(all="ignore"):
            statistic = (params - estimates.params) / bse
        statistic = np.where(estimates.bse > 0, statistic, 0)
        if not np.isnan(statistic).any():
            statistics.append(statistic)
    return np.array(statistics)
