"""One arm's mean with blocks or stand-ins, and each row's term in its error.

    f = the fit of y on the blocks, the covariates x and the stand-ins, to the arm's labeled rows
    g = the fit of f on the blocks and x, to all the arm's rows
    the mean = the mean of g over the rows of every arm

So g is f with each stand-in replaced by its own fit on the blocks and x. A row's term is

    u = s (g - mean)  +  w (f - g) on the arm's rows  +  a r on its labeled rows

where s is its share of all rows, w its weight in the mean of g, and a its label's weight. Both fits
are regression estimators whose levels are the blocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.greg import Greg, RowSets
from ssinference.core.grouping import Grouping, apply_by_code, ratio, sums_by_code
from ssinference.core.hat import Hat


@dataclass(frozen=True)
class ArmMean:
    """The means of r responses in one arm, in each of G groups.

    Attributes
    ----------
    sets, blocks
        The m sets of all rows, and the group of each of their B blocks, weighted by its share.
    small : (B,)
        The blocks that are one unit each.
    labels
        The estimator with the fit f. The naive mean has none, and takes the stand-ins for the
        responses.
    judge, judge_hat, stand_ins
        The estimator of the q stand-ins' means from all the arm's rows, its hat matrix, and their
        positions among the features.
    stand_in_slopes : (G, q, r)
        Their slopes in f.
    """

    sets: RowSets
    blocks: Grouping
    small: Array
    labels: Greg | None
    judge: Greg | None
    judge_hat: Hat | None
    stand_ins: Array
    stand_in_slopes: Array

    def points(self, features: Array, blocks: Array) -> Array:
        """Return some features (m, p) with the stand-ins that are expected in this arm."""
        if self.judge is None:
            return features
        points = features.copy()
        points[:, self.stand_ins] = self.judge.predict(features, blocks)
        return points

    def through_stand_ins(self, values: Array, blocks: Array) -> Array:
        """Return what f makes (m, r) of some values of the stand-ins (m, q) in some blocks."""
        return apply_by_code(self.blocks.codes[blocks], values, self.stand_in_slopes)

    def predict(self, features: Array, blocks: Array) -> Array:
        """Return g (m, r) at some features (m, p) in some blocks (m,)."""
        points = self.points(features, blocks)
        if self.labels is None:
            return self.through_stand_ins(points[:, self.stand_ins], blocks)
        return self.labels.predict(points, blocks)

    @cached_property
    def fitted(self) -> Array:
        """The mean of g in each set, (m, r)."""
        return self.predict(self.sets.means, self.sets.levels)

    @cached_property
    def params(self) -> Array:
        """The means, (G, r)."""
        if self.labels is not None:
            return self.labels.params
        assert self.judge is not None
        return np.asarray((self.judge.params[:, None] @ self.stand_in_slopes)[:, 0])

    def centres(self, jackknife: bool, among_small: Array | bool = False) -> Array:
        """Return what g is compared with in each block, (B, r).

        The jackknife changes the blocks' sizes, so that is the mean. Otherwise the sizes count as
        fixed, and it is the block's own mean of g. A small block is compared with all the small
        ones in the groups that are marked `among_small`, and else with the mean.
        """
        blocks = self.blocks
        centres = self.params[blocks.codes]
        if jackknife:
            return centres
        totals = sums_by_code(self.sets.levels, self.spread_terms(centres), len(centres))
        small = self.small[:, None]
        shares = blocks.weights[:, None]
        of_small = ratio(blocks.sum(totals * small), blocks.sum(shares * small))
        of_small *= np.reshape(among_small, (-1, 1))
        return np.asarray(centres + np.where(small, of_small[blocks.codes], ratio(totals, shares)))

    def spread_terms(self, centres: Array) -> Array:
        """Return the sum of s (g - centre) over each set, (m, r)."""
        return np.asarray(self.sets.shares[:, None] * (self.fitted - centres[self.sets.levels]))

    def residual_terms(self, cov_type: CovType, units: Array, adjusted: Array | None) -> Array:
        """Return the sum of w (f - g) + a r over each set, (m, r), given the labels' r.

        `units` (m,) has each set's unit. The jackknife takes a unit out of the mean over all rows
        too, where its predictions fall as it leaves the fits.
        """
        sets = self.sets

        def moves(greg: Greg, residuals: Array, points: Array) -> Array:
            terms = np.zeros((len(units), residuals.shape[1]))
            if cov_type.is_jackknife:
                terms -= greg.falls(sets, units, residuals, points, greg.feature_means)
            terms[greg.rows] += greg.residual_weights[:, None] * residuals
            return terms

        terms = np.zeros(self.fitted.shape)
        points = self.points(sets.means, sets.levels)
        if self.judge is not None and self.judge_hat is not None:
            residuals = self.judge.regression.fit.residuals
            residuals = cov_type.adjust(residuals, self.judge_hat, units[self.judge.rows]).values
            of_stand_ins = moves(self.judge, residuals, points)
            terms += self.through_stand_ins(of_stand_ins, sets.levels)
            # The unit takes these moves of the stand-ins' means with it.
            points[:, self.stand_ins] += of_stand_ins / sets.shares[:, None]
        if self.labels is not None and adjusted is not None:
            terms += moves(self.labels, adjusted, points)
        return terms
