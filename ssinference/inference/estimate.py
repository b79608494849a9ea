"""The value in which every estimator ends: k estimates in each of G groups.

Every covariance and interval follows from this value, and none asks which model made it. The
K = G k estimates come group after group.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import Matrix
from ssinference.data.sample import TwoPhaseSample
from ssinference.inference.estimates import Proportions
from ssinference.inference.transforms import Transform
from ssinference.variance.influence import InfluenceFunction


@dataclass(frozen=True)
class ModelVariance:
    """The covariance of the estimates under the estimator's own model of the errors.

    Attributes
    ----------
    from_labels, total : (K, K)
        The classical covariance, for errors of equal variance: its part from labeling, and all.
    floor : (K,), optional
        Variances below which no sandwich may fall.
    floor_of_draw : (K,)
        Their part from the drawing of the rows, as opposed to their labeling.
    """

    from_labels: Matrix
    total: Matrix
    floor: Array | None = None
    floor_of_draw: Array | float = 0.0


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
        How far each estimate moves if a row's discrete label, or its prediction, is one step away.
        That is |a| for a 0/1 response, and 0 for a continuous one.
    proportions
        What Wilson's interval needs, if the estimates are means.
    """

    df_resid: int | Array
    arms: Array
    arm_sizes: Array
    weights: Array
    error_effects: Array
    proportions: Proportions | None = None


class Adjustment(NamedTuple):
    """How one estimate was moved from its labels-only value in each group: by slopes @ gaps.

    Arrays are (G, c), for c columns of which each group has those marked as `used`.
    """

    regression: int  # the working regression's position in its estimand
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
    """

    names: list[str]
    params: Array
    influence: InfluenceFunction
    model_variance: ModelVariance
    labels: LabelSummary
    transform: Transform | None = None
    adjustments: Sequence[Adjustment] = ()
    naive: Estimate | None = None

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.influence.sample

    @cached_property
    def df(self) -> Array:
        """Each group's clusters less one, or else its arms' n - k. Strata or blocks take more."""
        design = self.sample.design
        df_resid = np.broadcast_to(self.labels.df_resid, design.group_count)
        unstratified = design.unit_counts - 1 if design.ways else df_resid
        if design.blocks is None:
            return np.maximum(unstratified - self.sample.strata_df, np.minimum(unstratified, 1))
        if design.ways:  # without clusters, df_resid allows for the blocks already
            return np.maximum(np.minimum(unstratified, design.blocks.df), 1)
        return np.asarray(unstratified)

    def by_estimate(self, values: Array) -> Array:
        """Repeat a value for each group (G,) for each of its estimates: (K,)."""
        return values.repeat(len(self.names))
