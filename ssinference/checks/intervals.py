"""Checks on whether the default interval can be trusted."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ssinference.checks.advice import names_of, safer_interval
from ssinference.checks.effective_units import rests_on_too_few
from ssinference.core import Array
from ssinference.core.guarded import Guard
from ssinference.engine.fit import Fit

MUCH_LONGER = 1.5
SKEWNESS = 2.0
LABELS_PER_SQUARED_SKEWNESS = 200


def _of(fit: Fit, which: Array) -> str:
    return f" for {names_of(fit, which, 3)}" if len(which) > 1 else ""


def much_longer_guarded(fit: Fit) -> Iterator[str]:
    """Report intervals that the guarded one exceeds by half or more."""
    ratio = fit.guarded_ratio()
    longer = (ratio >= MUCH_LONGER) & ~rests_on_too_few(fit)  # that message names the cause
    varying = (each.groups.varies(each.responses).all() for _, each in fit.regressions())
    if longer.any() and not all(varying):
        longer &= fit.inference.estimates.bse > 0  # a constant response has its own warning
    if longer.any():
        largest = ratio[longer].max()
        by = f"{largest:.1f} times as long" if largest < 100 else "far longer"
        yield (
            f"The default interval{_of(fit, longer)} is probably too short, as the guarded one is "
            f"{by}. That happens with few labels, a skewed or rare response, or a prediction that "
            'agrees with nearly every label. Use conf_int(method="guarded").'
        )


def truncated_estimate(fit: Fit) -> Iterator[str]:
    """Report estimates that `truncate` moved."""
    if not fit.arguments.truncate or fit.labels_only:
        return
    for batch, reported in zip(fit.batches, fit.estimates, strict=True):
        moved = (reported.params != batch.estimates.params).reshape(len(batch.labeled.keys), -1)
        for key in itertools.compress(batch.labeled.keys, moved.any(axis=1)):
            yield (
                f"The estimate{fit.options.place(key)} lay far outside the labeled responses and "
                "was truncated, so its interval means nothing. Look for outlying covariates."
            )


def impossible_limits(fit: Fit) -> Iterator[str]:
    """Report proportions whose default interval leaves [0, 1]."""
    estimates = fit.inference.estimates
    if estimates.trials is None:
        return
    lower, upper = estimates.interval(0.025)
    outside = ~np.isnan(estimates.trials) & ((lower < -1e-9) | (upper > 1 + 1e-9))
    if outside.any():
        yield (
            f"The default interval{_of(fit, outside)} reaches outside [0, 1], which no proportion "
            f"can. Use {safer_interval(fit)}."
        )


def understated_error(fit: Fit) -> Iterator[str]:
    """Report a standard error of the paper's that is far below HC3's."""
    estimates = fit.inference.estimates
    guard = fit.inference.guard
    if fit.arguments.cov_type.sandwich or fit.options.pool or not isinstance(guard, Guard):
        return
    ratio = guard.robust.bse / np.where(estimates.bse > 0, estimates.bse, np.inf)
    ratio[estimates.bse < 1e-7 * fit.supervised.estimates.bse] = 1  # an exact fit's rounding
    far_above = ratio > 1.1 + 1.5 / np.sqrt(estimates.nobs)  # beyond the ratio's own noise
    if far_above.any():
        yield (
            f"The HC3 standard error is {ratio.max() - 1:.0%} above the one shown"
            f"{_of(fit, far_above)}, so this interval is probably too short. Use "
            'fit(cov_type="HC3").'
        )


def skewed_residuals(fit: Fit) -> Iterator[str]:
    """Report means whose residuals are too skewed for the number of labels."""
    worst = 0.0
    deviations = fit.labeled.responses.std(axis=0)
    for grouping, in_units in fit.residuals_of_means():
        residuals = in_units / np.where(deviations > 0, deviations, np.inf)  # so cubes stay finite
        squares = grouping.shares[:, None] * residuals**2
        spread = np.sqrt(grouping.sum(squares))
        skewness = grouping.sum(squares * residuals) / np.where(spread > 1e-7, spread, np.inf) ** 3
        too_few = grouping.sizes[:, None] < LABELS_PER_SQUARED_SKEWNESS * skewness**2
        worst = max([worst, *skewness[too_few]], key=abs)
    if abs(worst) > SKEWNESS:
        yield (
            f"The residuals are very skewed (skewness {worst:.1f}), so the default interval may "
            'miss on one side. Use conf_int(method="guarded").'
        )
