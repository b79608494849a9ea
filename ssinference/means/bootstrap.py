"""The studentized bootstrap's limits, for means and for functions of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.inference import Inference
from ssinference.core.matrices import sandwich
from ssinference.engine.fit import Fit
from ssinference.errors import DataError, counted, warn
from ssinference.means.estimand import Means
from ssinference.means.resampling import MeanProblem, draws


def _problems(fit: Fit, labels_only: bool) -> list[MeanProblem]:
    if not all(isinstance(group.estimand, Means) for group in fit.groups):
        raise DataError(
            'method="bootstrap" is for means and treatment effects. Use method="guarded".'
        )
    if fit.groups[0].sample.design.stratified or fit.groups[0].sample.design.ways > 1:
        raise DataError(
            'method="bootstrap" does not allow for strata or two-way clusters. Use '
            'method="guarded".'
        )
    problems: list[MeanProblem] = [(g.sample, g.estimand.regressions) for g in fit.groups]
    if not (labels_only or fit.labels_only):
        return problems
    return [
        (
            sample.labels_only(),
            [each.without_features(sample.design.fit_weights) for each in regressions],
        )
        for sample, regressions in problems
    ]


def bootstrap_limits(
    fit: Fit, labels_only: bool, inference: Inference, tail: float, reps: int, seed: Any
) -> tuple[Array, Array]:
    """Return the estimates less the resampled t statistics' quantiles times the standard errors."""
    problems, estimates = _problems(fit, labels_only), inference.estimates
    if (reps + 1) * min(tail, 1 - tail) < 1:
        raise DataError(f"reps={reps} is too few for this alpha. Use {int(10 / tail)} or so.")
    steps = [
        (step.transform, step.source.estimates.critical(0.025))
        for step in inference.steps()
        if step.transform and step.source
    ]
    pivots = []
    for draw in draws(problems, fit.arguments.cov_type, reps, np.random.default_rng(seed)):
        if draw is None:
            continue
        params, cov = draw
        for transform, critical in steps:
            function = transform(params, cov, critical)
            params, cov = function.values, sandwich(function.jacobian, cov)
        error = np.sqrt(np.abs(cov.diagonal()))
        with np.errstate(all="ignore"):
            pivot = (params - estimates.params) / np.where(error > 1e-7 * estimates.bse, error, 0)
        pivots.append(np.where(estimates.bse > 0, pivot, 0))
    usable = np.array([pivot for pivot in pivots if not np.isnan(pivot).any()])
    if len(usable) < reps / 2:
        raise DataError(
            f"Only {len(usable)} of {reps} resamples could be fitted: a group or arm has too "
            'few labeled rows or clusters. Use method="guarded".'
        )
    if len(usable) < reps:
        warn(f"{counted(reps - len(usable), 'resample')} of {reps} could not be fitted.")
    rank = int(np.clip((len(usable) + 1) * tail + 1e-9, 1, len(usable)))
    low, high = np.sort(usable, axis=0)[[rank - 1, -rank]]
    if np.isinf([low, high]).any():
        warn(
            "Many resamples have no variation left, so a bootstrap limit is infinite. For a "
            'rare 0/1 response, use method="guarded".'
        )
    return estimates.params - high * estimates.bse, estimates.params - low * estimates.bse
