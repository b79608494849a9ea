"""From each group's influence terms to named estimates with every interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.covariance import Covariance, covariance
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.influence import Influence
from ssinference.core.matrices import block_diagonal, diagonal_matrix
from ssinference.core.skewness import ThirdMoments
from ssinference.core.transforms import Groupwise
from ssinference.errors import DataError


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
