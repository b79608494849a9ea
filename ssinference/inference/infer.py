"""From each group's estimates to the joint inference on all of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import blocks_matrix
from ssinference.arrays.matrices import block_diagonal, diagonal_matrix
from ssinference.design.sampling_design import SamplingDesign, SamplingFractions
from ssinference.errors import DataError, listing
from ssinference.inference.estimate import Estimate, covariances
from ssinference.inference.estimates import Cells, Estimates
from ssinference.inference.guarded import Guard, MissingGuard, effective_df, unseen_error
from ssinference.inference.skewness import ThirdMoments
from ssinference.inference.transforms import Groupwise, Linear, Linearization, Transform
from ssinference.variance.cov_types import CovType
from ssinference.variance.sandwich import Covariance


def infer(
    parts: Sequence[Estimate],
    suffixes: Sequence[Sequence[str]],
    cov_type: CovType,
    use_t: bool,
    fractions: Sequence[SamplingFractions] | None = None,
    alone: Callable[[], Inference | None] = lambda: None,
) -> Inference:
    """Put every group's estimates together.

    For each part, `suffixes` has the marks of its groups on their names, and `fractions` its
    probabilities in a finite population. `alone` gives the same inference from the labels alone.
    """
    designs = _in_population([part.sample.design for part in parts], fractions)
    names = _marked([part.names for part in parts], suffixes)
    params = np.concatenate([part.params for part in parts])
    chosen, robust = covariances(parts, designs, cov_type)
    if not (np.isfinite(params).all() and np.isfinite(chosen.total.diagonal()).all()):
        raise DataError("The data's values are too large to square. Rescale them.")
    estimates = Estimates(
        names,
        params,
        chosen.total,
        chosen.phase_two,
        _cells(parts),
        use_t,
        effective_sizes=_effective_sizes(parts, chosen.total.diagonal()),
        shrunken=any(part.labels.borrowed and part.labels.borrowed.shrunken for part in parts),
        one_way=chosen.one_way,
        satterthwaite=chosen.satterthwaite,
    )
    guard = _guard(parts, designs, estimates, robust)
    if guard.floor.any() and (own := alone()):
        guard = guard.at_most((own.source or own).require_guard())
    inference = Inference(estimates, guard)

    transforms = [part.transform for part in parts if part.transform is not None]
    if transforms:
        names = _marked([transform.names for transform in transforms], suffixes)
        counts = [design.group_count for design in designs]
        inference = inference.transformed(Groupwise(names, transforms, _spans(parts), counts))
        inference = _within_design_df(inference)
    return inference.require_finite()


def _within_design_df(inference: Inference) -> Inference:
    """Hold an effect to its design's degrees of freedom, which its arms share within blocks."""
    guard = inference.guard
    if isinstance(guard, MissingGuard):
        return inference
    cells = inference.estimates.cells
    df = np.minimum(guard.robust.df, cells.reduce(np.minimum, cells.df))
    return replace(inference, guard=replace(guard, robust=guard.robust.on(df)))


def _in_population(
    designs: Sequence[SamplingDesign], fractions: Sequence[SamplingFractions] | None
) -> Sequence[SamplingDesign]:
    """Give the designs their sampling fractions, if the population is finite."""
    if fractions is None:
        return designs
    return [replace(design, fractions=own) for design, own in zip(designs, fractions, strict=True)]


def _guard(
    parts: Sequence[Estimate],
    designs: Sequence[SamplingDesign],
    estimates: Estimates,
    robust: Covariance,
) -> Guard:
    """Return what the guarded interval needs, given the jackknife's covariance."""
    df, rule_of_three_unit = _limits_of_labels(parts, designs, robust)
    bounds = [bounds for part in parts for bounds in part.guarded_bounds]
    support = [np.broadcast_to(part.labels.support, (2, len(part.params))) for part in parts]
    least, greatest = np.hstack(support)
    return Guard(
        replace(
            estimates.on(df),
            cov=robust.total,
            label_cov=robust.phase_two,
            effective_sizes=None,
            bounds=bounds or None,
            shrunken=False,
            one_way=robust.one_way,
            satterthwaite=None,
        ),
        ThirdMoments(robust.terms),
        diagonal_matrix(rule_of_three_unit),
        (least, greatest),
        unbiased=parts[0].labels.borrowed is None,
    )


def _limits_of_labels(
    parts: Sequence[Estimate], designs: Sequence[SamplingDesign], robust: Covariance
) -> tuple[Array, Array]:
    """Return each estimate's effective degrees of freedom, and the size of one unseen error."""
    label_variance = robust.phase_two.diagonal()
    df = []
    rule_of_three_unit = np.zeros(len(label_variance))
    for part, design, span in zip(parts, designs, _spans(parts), strict=True):
        labels = part.labels
        most_df = np.minimum(part.by_estimate(part.df), labels.most_df)
        if labels.borrowed is not None:
            df.append(np.minimum(labels.borrowed.effective_df, most_df))
            rule_of_three_unit[span] = labels.borrowed.rule_of_three_unit
            continue
        spread = design.groups.spread
        df.append(effective_df(spread(labels.weights), design, most_df))
        effects = labels.error_effects
        if design.fractions is not None:  # a labeled row cannot be mispredicted
            labeled = design.draw_probabilities * (
                1 if part.sample.ideal else part.sample.label_probabilities
            )
            effects = effects * (1 - labeled[:, None])
        if effects.any():
            rule_of_three_unit[span] = unseen_error(spread(effects), design, label_variance[span])
    return np.minimum(np.concatenate(df), robust.most_df), rule_of_three_unit


def _marked(names_by_part: Sequence[list[str]], suffixes: Sequence[Sequence[str]]) -> list[str]:
    pairs = zip(names_by_part, suffixes, strict=True)
    return [name + suffix for names, own in pairs for suffix in own for name in names]


def _spans(parts: Sequence[Estimate]) -> list[slice]:
    """Return the place of each part's estimates among all."""
    edges = np.cumsum([0, *(len(part.params) for part in parts)]).tolist()
    return list(map(slice, edges, edges[1:]))


def _cells(parts: Sequence[Estimate]) -> Cells:
    """Return a cell for each arm of each group."""
    members = []
    nobs = []
    sizes = []
    df = []
    for part in parts:
        arm_sizes = part.labels.arm_sizes
        count, arms = arm_sizes.shape
        members.append(blocks_matrix(np.tile(np.eye(arms)[part.labels.arms], (count, 1, 1))))
        nobs.append(arm_sizes.ravel().astype(float))
        shares = arm_sizes / part.sample.groups.sizes[:, None] if arms > 1 else 1
        sizes.append((part.sample.size[:, None] * shares).ravel())
        df.append(part.df.repeat(arms).astype(float))
    return Cells(
        block_diagonal(members), np.concatenate(nobs), np.concatenate(sizes), np.concatenate(df)
    )


def _effective_sizes(parts: Sequence[Estimate], variances: Array) -> Array | None:
    effective_sizes = [
        part.labels.proportions.effective_sizes(variances[span])
        for part, span in zip(parts, _spans(parts), strict=True)
        if part.labels.proportions is not None
    ]
    return np.concatenate(effective_sizes) if effective_sizes else None


# Estimates with their guarded interval, and functions of them.


@dataclass(frozen=True)
class Inference:
    """Estimates, their guarded interval, and the way by which they came from the influences."""

    estimates: Estimates
    guard: Guard | MissingGuard
    source: Inference | None = None  # the estimates of which these are a function
    transform: Transform | None = None
    function: Linearization | None = None  # the transform at those estimates

    def require_guard(self) -> Guard:
        """Return what the guarded interval needs, or say why these estimates lack it."""
        if isinstance(self.guard, MissingGuard):
            raise DataError(self.guard.reason)
        return self.guard

    def transformed(self, transform: Transform) -> Inference:
        """Return the inference on a function of the estimates."""
        with np.errstate(all="ignore"):
            function = self.estimates.linearize(transform)
            estimates = self.estimates.mapped(transform.names, function)
            guard = self.guard.transformed(transform)
        return Inference(estimates, guard, self, transform, function)

    def require_finite(self) -> Inference:
        """Return these estimates, or refuse the function that made them if it is not smooth."""
        if self.source and not np.isfinite([self.estimates.params, self.estimates.bse]).all():
            arguments = listing(self.source.estimates.params)
            raise DataError(f"The function is not finite and smooth at {arguments}.")
        return self

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Inference:
        """Return the inference on shift + scale * params."""
        transform = Linear(names, diagonal_matrix(scale), shift)
        estimates = self.estimates.rescaled(names, scale, shift)
        guard = self.guard.rescaled(names, scale, shift)
        return Inference(estimates, guard, self, transform, self.estimates.linearize(transform))

    def steps(self) -> list[Inference]:
        """List the transforms that led here, from the first."""
        return [] if self.source is None else [*self.source.steps(), self]

    def guarded_ratio(self) -> Array:
        """Return the length of each 95% guarded interval over that of Wald's."""
        if isinstance(self.guard, MissingGuard):
            return np.ones(len(self.estimates.names))
        lower, upper = self.guard.interval(0.025, 0.05)
        wald_lower, wald_upper = self.estimates.interval(0.025)
        return length_ratio(upper - lower, wald_upper - wald_lower, self.estimates.params)


def length_ratio(guarded: Array, wald: Array, params: Array) -> Array:
    """Return one interval's length over another's, or 1 if it is not the longer."""
    # An exact fit's intervals differ by rounding error alone.
    longer = guarded > np.maximum(wald, 1e-12 * np.abs(params))
    with np.errstate(all="ignore"):
        return np.where(longer, guarded / wald, 1)
