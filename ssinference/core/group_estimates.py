"""One group's estimates: the value in which every estimand ends.

Every covariance and interval follows from this value, and none asks which model made it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.influence import Influence
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.transforms import Transform
from ssinference.core.wilson import Proportions


@dataclass(frozen=True)
class ModelVariance:
    """The covariance of k estimates under the estimand's own model of the errors.

    Attributes
    ----------
    from_labels, total : (k, k)
        The classical covariance, for errors of equal variance: its part from labeling, and all.
    floor : (k,), optional
        Variances below which no sandwich may fall.
    floor_of_draw : (k,)
        Their part from the drawing of the rows, as opposed to their labeling.
    """

    from_labels: Array
    total: Array
    floor: Array | None = None
    floor_of_draw: Array | float = 0.0


@dataclass(frozen=True)
class LabelSummary:
    """What intervals need to know of the labels behind k estimates.

    Attributes
    ----------
    df_resid
        The degrees of freedom without clusters.
    arms, arm_sizes : (k,), (arms,)
        The arm whose labeled rows each estimate uses, and the number of rows in each arm.
    weights : (n, k)
        Each label's weight a in each estimate.
    error_effects : (n, k)
        How far each estimate moves if a row's discrete label, or its guess, is one step away.
        That is |a| for a 0/1 response, and 0 for a continuous one.
    proportions
        What Wilson's interval needs, if the estimates are means.
    """

    df_resid: int
    arms: Array
    arm_sizes: Array
    weights: Array
    error_effects: Array
    proportions: Proportions | None = None


@dataclass(frozen=True)
class Adjustment:
    """How an estimate was moved from its labels-only value: by slopes @ gaps."""

    regression: int  # the working regression's position in its estimand
    response: int
    names: Sequence[str]
    terms: Sequence[str]  # the formula's term behind each name
    slopes: Array
    labeled_means: Array
    gaps: Array  # the means over all rows, less the labeled means

    def undone(self) -> Adjustment:
        """Return the adjustment of the labels-only estimate, which has no columns."""
        return Adjustment(self.regression, self.response, (), (), *np.empty((3, 0)))


@dataclass(frozen=True)
class GroupEstimates:
    """One group's k estimates, with all that their covariance and intervals need.

    Attributes
    ----------
    names, params
        The estimates, named without their group.
    influence, model_variance, labels
        What the sandwiches need, what the classical covariance is, and what intervals need.
    transform
        A function of the estimates that is reported in their place, by the delta method.
    adjustments
        For each estimate, the columns that moved it.
    naive
        The fit that takes a machine's labels for true ones, to be shown beside this one.
    """

    names: list[str]
    params: Array
    influence: Influence
    model_variance: ModelVariance
    labels: LabelSummary
    transform: Transform | None = None
    adjustments: Iterable[Adjustment] = ()
    naive: GroupEstimates | None = None

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.influence.sample

    @property
    def df(self) -> int:
        """G - 1 with clusters, and otherwise the arms' n - k. Strata or blocks take more."""
        design = self.sample.design
        unstratified = design.unit_count - 1 if design.ways else self.labels.df_resid
        if design.blocks is not None:  # without clusters, df_resid allows for them already
            return max(min(unstratified, design.blocks.df), 1) if design.ways else unstratified
        return max(unstratified - self.sample.strata_df, min(unstratified, 1))
