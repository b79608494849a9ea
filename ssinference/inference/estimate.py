"""The value in which every estimator ends: k estimates in each of G groups.

Every covariance and interval follows from this value, and none asks which model made it. The
K = G k estimates come group after group.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, ratio
from ssinference.arrays.matrices import Matrix, block_diagonal, rescaled, scaled_rows
from ssinference.data.ranges import Ranges
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.inference.bounds import FiellerBounds
from ssinference.inference.estimates import Proportions
from ssinference.inference.transforms import Transform
from ssinference.variance.cov_types import COV_TYPES, CovType, jackknife_type
from ssinference.variance.influence import InfluenceFunction
from ssinference.variance.sandwich import Covariance, sandwich_covariance

UNBOUNDED = ((-np.inf,), (np.inf,))
_SMALL_LEVEL = 10  # labels, on average


@dataclass(frozen=True)
class ModelVariance:
    """The covariance of the estimates under the estimator's own model of the errors.

    Attributes
    ----------
    phase_two, total : (K, K)
        The classical covariance, for errors of equal variance: its part from labeling, and all.
    floor : (K,), optional
        Variances below which no sandwich may fall.
    floor_of_draw : (K,)
        Their part from the drawing of the rows, as opposed to their labeling.
    """

    phase_two: Matrix
    total: Matrix
    floor: Array | None = None
    floor_of_draw: Array | float = 0.0


@dataclass(frozen=True)
class OwnCovariance:
    """The covariance of an estimator with no influence function: a bootstrap's, or a model's.

    `chosen` is that of the fit's covariance type, and `robust` the jackknife's. Both cover all
    the estimates of a fit, which share them.
    """

    sample: TwoPhaseSample
    chosen: Covariance
    robust: Covariance


@dataclass(frozen=True)
class Borrowed:
    """What a small-area model says in the design's place, as its groups borrow strength.

    Attributes
    ----------
    df, df_resid : (G,), int
        The degrees of freedom of each group, and of the whole fit.
    effective_df, rule_of_three_unit : (K,)
        Those of the guarded interval, and the size of one unseen error.
    shrunken
        Whether the covariance is a mean squared error, on average over the groups.
    """

    df: Array
    df_resid: int
    effective_df: Array
    rule_of_three_unit: Array
    shrunken: bool = False


@dataclass(frozen=True)
class LabelSummary:
    """What intervals need to know of the labels.

    Attributes
    ----------
    df_resid : int or (G,)
        The degrees of freedom without clusters.
    arms, arm_sizes : (k,), (G, arms)
        The arm whose labeled rows each estimate uses, and the number of rows in each arm.
    weights : (n, k)
        Each label's g-weight a in each of its group's estimates.
    error_effects : (n, k)
        How far each estimate moves by an unseen error in a row's discrete label or prediction.
        That is |a| for a 0/1 response, and 0 for a continuous one.
    proportions
        What Wilson's interval needs, if the estimates are means.
    most_df : (K,), optional
        A limit on the effective degrees of freedom that the g-weights do not show.
    borrowed
        For pooled groups, what takes the place of the degrees of freedom and the unseen errors.
    support : (2, K) or (2, 1)
        The least and the greatest possible value of each estimate.
    levels
        How many intercepts the fit has for blocks, or for strata of labeling.
    """

    df_resid: int | Array
    arms: Array
    arm_sizes: Array
    weights: Array
    error_effects: Array
    proportions: Proportions | None = None
    most_df: Array | float = np.inf
    borrowed: Borrowed | None = None
    support: ArrayLike = UNBOUNDED
    levels: int = 0

    @classmethod
    def of_one_arm(
        cls, sample: TwoPhaseSample, df_resid: int, weights: Array, error_effects: Array
    ) -> LabelSummary:
        """Return the summary of estimates that each rest on all their group's labels."""
        arms = np.zeros(weights.shape[1], int)
        return cls(df_resid, arms, sample.groups.sizes[:, None], weights, error_effects)

    def of_means(self, ranges: Ranges, groups: Grouping) -> LabelSummary:
        """Add what follows from the responses' ranges, for their means in one arm after another."""
        arms = self.arm_sizes.shape[1]
        effects = np.abs(self.weights) * np.tile(ranges.error_sizes, arms)
        least, greatest = (np.tile(groups.any_row(end), arms).ravel() for end in ranges[1:])
        labels = replace(self, error_effects=effects, support=(least, greatest))
        if self.proportions is None:
            return labels
        # Labels of 0 and 1 are no proportion if the formula can give other values.
        wider = np.isfinite(least) & ((least != 0) | (greatest != 1))
        variance = np.where(wider, np.nan, self.proportions.variance)
        return replace(labels, proportions=replace(self.proportions, variance=variance))


class Adjustment(NamedTuple):
    """How one estimate was moved from its labels-only value in each group: by slopes @ gaps.

    Arrays are (G, c), for c columns of which each group has those marked as `used`.
    """

    regression: int  # the working regression's position in its estimator
    response: int
    names: Sequence[str]
    terms: Sequence[str]  # the formula's term behind each name
    slopes: Array
    labeled_means: Array
    gaps: Array  # the means over all rows, less the labeled means
    used: Array | bool = True

    def with_column(self, name: str, slopes: Array, means: Array, gaps: Array) -> Adjustment:
        """Add a column that is no feature, given its values (G,) in each group."""
        used = np.broadcast_to(self.used, self.slopes.shape)
        return self._replace(
            names=[*self.names, name],
            terms=[*self.terms, name],
            slopes=np.column_stack([self.slopes, slopes]),
            labeled_means=np.column_stack([self.labeled_means, means]),
            gaps=np.column_stack([self.gaps, gaps]),
            used=np.column_stack([used, np.ones(len(gaps), bool)]),
        )


UNADJUSTED = Adjustment(0, 0, (), (), *np.empty((3, 1, 0)))  # no column moved the estimate


@dataclass(frozen=True)
class Estimate:
    """The estimates, with all that their covariance and intervals need.

    Attributes
    ----------
    names, params : (k,), (K,)
        The names without their group, and the estimates.
    influence, model_variance, labels
        What the sandwiches need, what the classical covariance is, and what intervals need.
    transform
        A function of each group's estimates that is reported in their place, by the delta method.
    adjustments
        For each of the k estimates, the columns that moved it.
    naive
        The fit that takes a machine's labels for true ones, to be shown beside this one.
    guarded_bounds : (K,), optional
        Fieller's intervals, where those are the guarded ones.
    """

    names: list[str]
    params: Array
    influence: InfluenceFunction | OwnCovariance
    model_variance: ModelVariance
    labels: LabelSummary
    transform: Transform | None = None
    adjustments: Sequence[Adjustment] = ()
    naive: Estimate | None = None
    guarded_bounds: Sequence[FiellerBounds] = ()

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.influence.sample

    @classmethod
    def with_own_covariance(
        cls, names: list[str], params: Array, own: OwnCovariance, labels: LabelSummary
    ) -> Estimate:
        """Return estimates whose covariance is no sandwich."""
        return cls(
            names, params, own, ModelVariance(own.chosen.phase_two, own.chosen.total), labels
        )

    @cached_property
    def df(self) -> Array:
        """Each group's degrees of freedom."""
        if self.labels.borrowed is not None:
            return self.labels.borrowed.df
        return self.sample.design.df(self.labels.df_resid, self.sample.strata_df)

    def by_estimate(self, values: Array) -> Array:
        """Repeat a value for each group (G,) for each of its estimates: (K,)."""
        return values.repeat(len(self.names))


def covariances(
    estimates: Sequence[Estimate], designs: Sequence[SamplingDesign], cov_type: CovType
) -> tuple[Covariance, Covariance]:
    """Return some estimates' joint covariance of one type, and that of the guarded interval.

    That is the jackknife's, HC3 or CR3. But it overstates the variance within a level of m rows by
    m / (m - 1), so where levels are small HC2 takes HC3's place.
    """
    own = [each.influence for each in estimates if isinstance(each.influence, OwnCovariance)]
    if own:
        return own[0].chosen, own[0].robust
    robust = jackknife_type(designs[0].cluster_dimensions > 0)
    levels = sum(each.labels.levels for each in estimates)
    if not robust.clustered and _SMALL_LEVEL * levels > sum(each.nobs for each in designs):
        robust = COV_TYPES["HC2"]
    chosen = covariance(estimates, designs, cov_type)
    return chosen, chosen if cov_type == robust else covariance(estimates, designs, robust)


def covariance(
    estimates: Sequence[Estimate], designs: Sequence[SamplingDesign], cov_type: CovType
) -> Covariance:
    """Return the joint covariance of estimates with influence functions, each under its design."""
    if cov_type.sandwich:
        functions = [cast(InfluenceFunction, each.influence) for each in estimates]
        joint = sandwich_covariance(functions, designs, cov_type)
    else:
        joint = _classical(estimates, designs)
    return _held_above_floors(joint, estimates, designs)


def _classical(estimates: Sequence[Estimate], designs: Sequence[SamplingDesign]) -> Covariance:
    """Return the paper's covariance V, which for a population of P rows is V - var(y) / P."""
    blocks = []
    for estimate, design in zip(estimates, designs, strict=True):
        model = estimate.model_variance
        total = model.total
        if design.fractions is not None:
            drawn = estimate.by_estimate(design.groups.any_row(design.draw_probabilities))
            total = scaled_rows(total, 1 - drawn)
            if not estimate.sample.ideal:
                labeled = estimate.by_estimate(
                    design.groups.any_row(estimate.sample.label_probabilities)
                )
                total = total + scaled_rows(model.phase_two, drawn * (1 - labeled))
        blocks.append(total)
    phase_two = block_diagonal([estimate.model_variance.phase_two for estimate in estimates])
    return Covariance(block_diagonal(blocks), phase_two, None)


def _held_above_floors(
    joint: Covariance, estimates: Sequence[Estimate], designs: Sequence[SamplingDesign]
) -> Covariance:
    """Raise variances to their model-based floors, keeping the correlations."""
    if all(estimate.model_variance.floor is None for estimate in estimates):
        return joint
    floors = np.concatenate(list(map(_floor, estimates, designs)))
    scale = np.sqrt(np.maximum(ratio(floors, joint.total.diagonal()), 1))
    total = rescaled(joint.total, scale)
    return replace(joint, total=total, phase_two=joint.phase_two + (total - joint.total))


def _floor(estimate: Estimate, design: SamplingDesign) -> Array:
    """Return the floors, less what a finite population takes off them."""
    model = estimate.model_variance
    if model.floor is None:
        return np.zeros(len(estimate.params))
    # With a known population, the labeled rows are those that were drawn.
    of_draw = model.floor if estimate.sample.ideal else model.floor_of_draw
    return np.asarray(model.floor - design.draw_probabilities.mean() * of_draw)
