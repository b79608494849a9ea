"""From each group's influence terms to named estimates with every interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.covariance import Covariance, covariance
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.guarded import Guard
from ssinference.core.influence import Influence
from ssinference.core.matrices import block_diagonal, diagonal_matrix
from ssinference.core.skewness import ThirdMoments
from ssinference.core.transforms import Groupwise, Linear, Linearization, Transform
from ssinference.errors import DataError, listing


@dataclass(frozen=True)
class Inference:
    """Estimates, their guarded interval, and the way by which they came from the influences."""

    estimates: Estimates
    guard: Guard | str  # or the reason why there is none
    source: Inference | None = None  # the estimates of which these are a function
    transform: Transform | None = None
    function: Linearization | None = None  # the transform at those estimates

    def transformed(self, transform: Transform) -> Inference:
        """Return the inference on a function of the estimates."""
        with np.errstate(all="ignore"):
            function = self.estimates.linearize(transform)
            estimates = self.estimates.mapped(transform.names, function)
            guard = self.guard if isinstance(self.guard, str) else self.guard.transformed(transform)
        return Inference(estimates, guard, self, transform, function)

    def require_finite(self) -> Inference:
        """Return these estimates, or refuse the function that made them if it is not smooth."""
        if self.source and not np.isfinite([self.estimates.params, self.estimates.bse]).all():
            at = listing(self.source.estimates.params)
            raise DataError(f"The function is not finite and smooth at {at}.")
        return self

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Inference:
        """Return the inference on shift + scale * params."""
        transform = Linear(names, diagonal_matrix(scale), shift)
        guard = (
            self.guard if isinstance(self.guard, str) else self.guard.rescaled(names, scale, shift)
        )
        estimates = self.estimates.rescaled(names, scale, shift)
        return Inference(estimates, guard, self, transform, self.estimates.linearize(transform))

    def steps(self) -> list[Inference]:
        """List the transforms that led here, from the first."""
        return [] if self.source is None else [*self.source.steps(), self]

    def guarded_ratio(self) -> Array:
        """Return the length of each 95% guarded interval over that of the default one."""
        if isinstance(self.guard, str):
            return np.ones(len(self.estimates.names))
        guarded, default = (
            upper - lower
            for lower, upper in (self.guard.interval(0.025, 0.05), self.estimates.interval(0.025))
        )
        return length_ratio(guarded, default, self.estimates.params)


def length_ratio(guarded: Array, default: Array, params: Array) -> Array:
    """Return one interval's length over another's, or 1 if it is not the longer."""
    # An exact fit's intervals differ by rounding error alone.
    longer = guarded > np.maximum(default, 1e-12 * np.abs(params))
    with np.errstate(all="ignore"):
        return np.where(longer, guarded / default, 1)


def infer(
    influences: Sequence[Influence],
    suffixes: Sequence[str],
    cov_type: str,
    use_t: bool,
    population_size: float | None = None,
) -> Inference:
    """Put every group's estimates together; `suffixes` marks each group's names."""
    pairs = list(zip(influences, suffixes, strict=True))
    names = [name + suffix for influence, suffix in pairs for name in influence.names]
    params = np.concatenate([influence.estimate for influence in influences])
    own = covariance(influences, cov_type, population_size)
    require_finite_estimates(params, own)
    estimates = Estimates(names, params, own.total, own.from_labels, _cells(influences), use_t)
    estimates = replace(estimates, trials=_trials(influences, own.total.diagonal()))
    robust_type = "HC3" if influences[0].sample.clusters is None else "CR3"
    robust = (
        own if cov_type == robust_type else covariance(influences, robust_type, population_size)
    )
    one_error = np.concatenate([influence.one_error for influence in influences])
    if population_size is not None:  # a labeled row cannot be mispredicted
        one_error *= max(1 - estimates.cells.nobs.sum() / population_size, 0)
    inference = Inference(estimates, guard_of(estimates, robust, one_error))
    transforms = [i.transform for i in influences if i.transform is not None]
    if transforms:
        each = zip(transforms, suffixes, strict=True)
        names = [name + suffix for transform, suffix in each for name in transform.names]
        inference = inference.transformed(Groupwise(names, transforms, spans(influences)))
    return inference.require_finite()


def require_finite_estimates(params: Array, found: Covariance) -> None:
    """Refuse estimates or variances that overflowed."""
    if not (np.isfinite(params).all() and np.isfinite(found.total.diagonal()).all()):
        raise DataError("The data's values are too large to square. Rescale them.")


def spans(influences: Sequence[Influence]) -> list[slice]:
    """Return the place of each group's estimates among all."""
    edges = np.cumsum([0, *(len(influence.estimate) for influence in influences)]).tolist()
    return list(map(slice, edges, edges[1:]))


def degrees_of_freedom(influence: Influence) -> int:
    """Return G - 1 with clusters, and otherwise the arms' n - k; strata take some more."""
    sample = influence.sample
    whole = influence.df_resid if sample.clusters is None else sample.cluster_count - 1
    return max(whole - sample.strata_df, min(whole, 1))


def _cells(influences: Sequence[Influence]) -> Cells:
    return Cells(
        block_diagonal([np.eye(len(i.arm_sizes))[i.arms] for i in influences]),
        np.concatenate([i.arm_sizes for i in influences]).astype(float),
        np.concatenate([i.sample.size * i.arm_sizes / len(i.sample.weights) for i in influences]),
        np.concatenate([[float(degrees_of_freedom(i))] * len(i.arm_sizes) for i in influences]),
    )


def _trials(influences: Sequence[Influence], variances: Array) -> Array | None:
    trials = [
        influence.proportions.trials(variances[span])
        for influence, span in zip(influences, spans(influences), strict=True)
        if influence.proportions is not None
    ]
    return np.concatenate(trials) if trials else None


def guard_of(estimates: Estimates, robust: Covariance, one_error: Array) -> Guard:
    """Return what the guarded interval needs, given HC3's or CR3's covariance."""
    floor = one_error**2
    share = np.zeros(len(floor), bool) if estimates.trials is None else ~np.isnan(estimates.trials)
    return Guard(
        replace(estimates, cov=robust.total, label_cov=robust.from_labels, use_t=True, trials=None),
        ThirdMoments(robust.terms),
        diagonal_matrix(floor),
        (np.where(share, 0, -np.inf), np.where(share, 1, np.inf)),
    )
