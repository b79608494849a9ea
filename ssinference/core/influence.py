"""Estimates with their influence terms: the value in which every estimand ends.

To first order an estimate's error is the sum of u over all rows, where

    labeled row:     u = labeled + sum over the residual terms of (weights - shares) r
    unlabeled row:   u = w z @ loadings

Here r is a residual as the covariance type corrects it, w the sampling weight, and z the row's
features with a leading 1. Every covariance and interval follows from this value, and none asks
which model made it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import Hat
from ssinference.core.sample import Sample
from ssinference.core.transforms import Transform
from ssinference.core.wilson import Proportions

FEW_VALUES = 20


@dataclass(frozen=True)
class ResidualTerm:
    """The residuals of one fit, with their weights in some of the estimates.

    `weights` is a, which alone matters if the N rows are held fixed and only the labeling is
    repeated. `shares` is the weight with which the same residuals enter a mean over all N rows.
    Each array has a row for each of `rows`, and one column or a column for each of `estimates`.
    """

    rows: slice | Array
    estimates: slice
    residuals: Array
    hat: Hat  # of the fit that shrank the residuals
    weights: Array
    shares: Array | float = 0.0


@dataclass(frozen=True)
class Jackknife:
    """Terms that replace the usual ones under CR3, where a cluster is too large for those."""

    terms: list[ResidualTerm]
    labeled: Array
    enlargement: Array  # a factor on each cluster's sum, by the cluster's code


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
class Influence:
    """One group's estimates and their influence terms.

    Attributes
    ----------
    names, estimate
        The estimates, named without their group.
    sample, terms, labeled, loadings
        The parts of u, as in this module's formula.
    classical
        The covariance for errors of equal variance: its part from labeling, and the whole.
    df_resid
        The degrees of freedom without clusters.
    arms, arm_sizes
        The arm whose labeled rows each estimate uses, and the number of rows in each arm.
    one_error
        How far each estimate moves if one label of a discrete response changes; otherwise 0.
    proportions
        What Wilson's interval needs, if the estimates are means.
    adjustments
        For each estimate, the columns that moved it.
    transform
        A function of the estimates that is reported in their place, by the delta method.
    jackknife, corrected_loadings
        Replacements, by covariance type, for the labeled terms and for the loadings.
    least_variance
        A model-based variance below which no estimate's may fall.
    naive
        The fit that takes a machine's labels for true ones, to be shown beside this one.
    """

    names: list[str]
    estimate: Array
    sample: Sample
    terms: list[ResidualTerm]
    labeled: Array
    loadings: Array
    classical: tuple[Array, Array]
    df_resid: int
    arms: Array
    arm_sizes: Array
    one_error: Array
    proportions: Proportions | None = None
    adjustments: Iterable[Adjustment] = ()
    transform: Transform | None = None
    jackknife: Jackknife | None = None
    corrected_loadings: Mapping[str, Array] = field(default_factory=dict)
    least_variance: Array | None = None
    naive: Influence | None = None


def effect_of_one_error(responses: Array, weights: Array) -> Array:
    """Return sqrt(mean of a^2) times the response's least step: 1 if 0/1, and 0 if continuous."""
    steps = np.zeros(responses.shape[1])
    for index, column in enumerate(responses.T):
        if len(set(column[: 2 * FEW_VALUES].tolist())) > FEW_VALUES:
            continue
        values = np.unique(column)
        if len(values) == 1:
            steps[index] = values[0] in (0, 1)
        elif len(values) <= min(FEW_VALUES, max(len(column) // 2, 2)):
            steps[index] = np.diff(values).min()
    return np.asarray(steps * np.sqrt(np.einsum("ij,ij->j", weights, weights) / len(weights)))
