"""From each group's estimates to the joint inference on all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType, jackknife_type
from ssinference.core.covariance import Covariance, covariance
from ssinference.core.effective_units import effective_df, unseen_error
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.matrices import Matrix, block_diagonal, diagonal_matrix, sandwich
from ssinference.core.sampling_design import SamplingFractions
from ssinference.core.skewness import ThirdMoments
from ssinference.core.transforms import Groupwise
from ssinference.errors import DataError


def infer(
    groups: Sequence[GroupEstimates],
    suffixes: Sequence[str],
    cov_type: CovType,
    use_t: bool,
    fractions: Sequence[SamplingFractions] | None = None,
) -> Inference:
    """Put every group's estimates together.

    `suffixes` marks each group's names, and `fractions` has its chances in a finite population.
    """
    if fractions is not None:
        groups = list(map(_in_population, groups, fractions))
    names = _marked([group.names for group in groups], suffixes)
    params = np.concatenate([group.params for group in groups])
    chosen = covariance(groups, cov_type)
    require_finite_estimates(params, chosen)
    trials = _trials(groups, chosen.total.diagonal())
    estimates = Estimates(
        names, params, chosen.total, chosen.from_labels, _cells(groups), use_t, trials
    )
    robust_type = jackknife_type(groups[0].sample.design.ways > 0)
    robust = chosen if cov_type == robust_type else covariance(groups, robust_type)
    df, one_error = _limits_of_labels(groups, robust)
    inference = Inference(estimates, guard_of(estimates, robust, df, one_error))
    transforms = [group.transform for group in groups if group.transform is not None]
    if transforms:
        names = _marked([transform.names for transform in transforms], suffixes)
        inference = inference.transformed(Groupwise(names, transforms, spans(groups)))
        inference = _held_above_one_way(inference, chosen, robust)
    return inference.require_finite()


def _in_population(group: GroupEstimates, fractions: SamplingFractions) -> GroupEstimates:
    design = replace(group.sample.design, fractions=fractions)
    return replace(group, influence=group.influence.under(design))


def _held_above_one_way(inference: Inference, chosen: Covariance, robust: Covariance) -> Inference:
    """Give a function of the estimates, such as an effect, the bound that two-way CR3 has."""
    function = inference.function
    guard = inference.guard
    if not robust.one_way or function is None or not isinstance(guard, Guard):
        return inference

    def held(estimates: Estimates, one_way: Sequence[Matrix]) -> Estimates:
        variances = estimates.cov.diagonal()
        bounds = [sandwich(function.jacobian, cov).diagonal() for cov in one_way]
        shortfall = diagonal_matrix(np.max([variances, *bounds], axis=0) - variances)
        label_cov = estimates.label_cov + shortfall
        return replace(estimates, cov=estimates.cov + shortfall, label_cov=label_cov)

    if function.bounds is not None:  # its interval does not come from its variance
        return inference
    guard = replace(guard, robust=held(guard.robust, robust.one_way))
    return replace(inference, estimates=held(inference.estimates, chosen.one_way), guard=guard)


def _limits_of_labels(groups: Sequence[GroupEstimates], robust: Covariance) -> tuple[Array, Array]:
    """Return each estimate's effective degrees of freedom, and the size of one unseen error."""
    label_variance = robust.from_labels.diagonal()
    df = []
    one_error = []
    for group, span in zip(groups, spans(groups), strict=True):
        sample = group.sample
        df.append(effective_df(group.labels.weights, sample.design, np.array(group.df)))
        effects = group.labels.error_effects
        if sample.design.fractions is not None:  # a labeled row cannot be mispredicted
            labeled = sample.design.draw_chances * (1 if sample.ideal else sample.label_chances)
            effects = effects * (1 - labeled[:, None])
        one_error.append(unseen_error(effects, sample.design, label_variance[span]))
    return np.concatenate(df), np.concatenate(one_error)


def _marked(names_by_group: Sequence[list[str]], suffixes: Sequence[str]) -> list[str]:
    pairs = zip(names_by_group, suffixes, strict=True)
    return [name + suffix for names, suffix in pairs for name in names]


def require_finite_estimates(params: Array, joint: Covariance) -> None:
    """Refuse estimates or variances that overflowed."""
    if not (np.isfinite(params).all() and np.isfinite(joint.total.diagonal()).all()):
        raise DataError("The data's values are too large to square. Rescale them.")


def spans(groups: Sequence[GroupEstimates]) -> list[slice]:
    """Return the place of each group's estimates among all."""
    edges = np.cumsum([0, *(len(group.params) for group in groups)]).tolist()
    return list(map(slice, edges, edges[1:]))


def _cells(groups: Sequence[GroupEstimates]) -> Cells:
    """Return a cell for each arm of each group."""
    members = []
    nobs = []
    sizes = []
    df = []
    for group in groups:
        arm_sizes = group.labels.arm_sizes
        members.append(np.eye(len(arm_sizes))[group.labels.arms])
        nobs.append(arm_sizes.astype(float))
        sizes.append(group.sample.size * arm_sizes / group.sample.design.nobs)
        df.append(np.full(len(arm_sizes), float(group.df)))
    return Cells(
        block_diagonal(members), np.concatenate(nobs), np.concatenate(sizes), np.concatenate(df)
    )


def _trials(groups: Sequence[GroupEstimates], variances: Array) -> Array | None:
    trials = [
        group.labels.proportions.trials(variances[span])
        for group, span in zip(groups, spans(groups), strict=True)
        if group.labels.proportions is not None
    ]
    return np.concatenate(trials) if trials else None


def guard_of(estimates: Estimates, robust: Covariance, df: Array, one_error: Array) -> Guard:
    """Return what the guarded interval needs.

    `robust` is HC3's or CR3's covariance. `df` and `one_error`, both of shape (K,), are the
    effective degrees of freedom and the size of one unseen error.
    """
    own_cells = Cells(diagonal_matrix(np.ones(len(df))), estimates.nobs, estimates.size, df)
    is_proportion = np.zeros(len(one_error), bool)
    if estimates.trials is not None:
        is_proportion = ~np.isnan(estimates.trials)
    return Guard(
        replace(
            estimates,
            cov=robust.total,
            label_cov=robust.from_labels,
            cells=own_cells,
            use_t=True,
            trials=None,
        ),
        ThirdMoments(robust.terms),
        diagonal_matrix(one_error**2),
        (np.where(is_proportion, 0, -np.inf), np.where(is_proportion, 1, np.inf)),
    )
