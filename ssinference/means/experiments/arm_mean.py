"""One arm's mean with blocks or stand-ins, and each row's term in its error.

    f = the fit of y on the blocks, the covariates x and the stand-ins, to the arm's labeled rows
    g = the fit of f on the blocks and x, to all the arm's rows
    the mean = the mean of g over the rows of every arm

So g is f with each stand-in replaced by its own fit on the blocks and x. A row's term is

    u = s (g - mean)  +  w (f - g) on the arm's rows  +  a r on its labeled rows

where s is its share of all rows, w its weight in the mean of g, and a its label's weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CorrectedResiduals, CovType
from ssinference.core.grouping import sums_by_code
from ssinference.means.experiments.block_regression import BlockRegression
from ssinference.means.experiments.row_sets import RowSets


def level_type(cov_type: CovType, blocked: bool) -> CovType:
    """Return the correction for the blocks' levels. As with strata, it is at least n / (n - 1)."""
    if blocked and cov_type.leverage_power == 0:
        return COV_TYPES["HC2"]
    return cov_type


@dataclass(frozen=True)
class LeftOutUnits:
    """The units of m sets of rows, which are left out whole, under one covariance type."""

    codes: Array  # (m,)
    single: bool  # whether each set is a unit by itself
    cov_type: CovType
    blocked: bool

    def totals(self, values: Array) -> Array:
        """Return, for each set, the sum of `values` over its unit."""
        if self.single:
            return values
        return sums_by_code(self.codes, values, self.codes.max() + 1)[self.codes]

    def totals_in_block(self, values: Array, blocks: Array) -> Array:
        """Return, for each set, the sum of `values` (m,) over its unit's sets in its block."""
        codes = pd.factorize(self.codes * (blocks.max() + 1) + blocks)[0]
        return np.bincount(codes, values)[codes]

    def corrected_residuals(self, fit: BlockRegression) -> CorrectedResiduals:
        """Return a fit's residuals, corrected for the leverage of these units."""
        codes = None if self.single else self.codes[fit.rows]
        for_levels = level_type(self.cov_type, self.blocked)
        return fit.corrected_residuals(self.cov_type, for_levels, codes)


@dataclass(frozen=True)
class ArmMean:
    """The means of r responses in one arm.

    Attributes
    ----------
    sets
        The m sets of the group's rows, with their p features.
    small : (B,)
        The blocks that are one unit each.
    labels
        The fit f. The naive mean has none, and takes the stand-ins for the responses.
    judge, stand_ins
        The fit of the q stand-ins to all the arm's rows, and their positions among the features.
    stand_in_slopes : (q, r)
        Their slopes in f.
    """

    sets: RowSets
    small: Array
    labels: BlockRegression | None
    judge: BlockRegression | None
    stand_ins: Array
    stand_in_slopes: Array

    def points(self, features: Array, blocks: Array) -> Array:
        """Return some features (m, p) with the stand-ins that are expected in this arm."""
        if self.judge is None:
            return features
        points = features.copy()
        points[:, self.stand_ins] = self.judge.predict(features, blocks)
        return points

    def predict(self, features: Array, blocks: Array) -> Array:
        """Return g (m, r) at some features (m, p) in some blocks (m,)."""
        points = self.points(features, blocks)
        if self.labels is None:
            return np.asarray(points[:, self.stand_ins] @ self.stand_in_slopes)
        return self.labels.predict(points, blocks)

    @cached_property
    def fitted(self) -> Array:
        """The mean of g in each set, (m, r)."""
        return self.predict(self.sets.means, self.sets.blocks)

    @cached_property
    def estimate(self) -> Array:
        """The means, (r,). They are exact if g is the same on every row."""
        origin = self.fitted[0]
        return np.asarray(origin + self.sets.shares @ (self.fitted - origin))

    @cached_property
    def _parts(self) -> Array:
        """Each set's part in the point at which f is averaged, (m, p)."""
        return np.asarray(
            self.sets.shares[:, None] * self.points(self.sets.means, self.sets.blocks)
        )

    @cached_property
    def target(self) -> Array:
        """The mean of the features at which f is evaluated, (p,)."""
        return np.asarray(self._parts.sum(axis=0))

    def gap(self, fit: BlockRegression) -> Array:
        """Return the target's features less a fit's, block by block: (p,)."""
        return np.asarray(self.target - self.sets.block_shares @ fit.means)

    def weights(self, fit: BlockRegression) -> Array:
        """Return the weight of each of a fit's rows in the mean: a for f, and w for g."""
        return fit.weights(self.sets.block_shares[fit.blocks.codes], self.gap(fit))

    def residual_weights(self, fit: BlockRegression) -> Array:
        """Return those weights without a small block's level, whose error is in g - mean."""
        block_shares = np.where(self.small, 0, self.sets.block_shares)
        return fit.weights(block_shares[fit.blocks.codes], self.gap(fit))

    def centres(self, jackknife: bool, among_small: bool) -> Array:
        """Return what g is compared with in each block, (B, r).

        The jackknife changes the blocks' sizes, so that is the mean. Otherwise the sizes count as
        fixed, and it is the block's own mean of g. A small block is compared with all the small
        ones if `among_small`, and else with the mean.
        """
        sets = self.sets
        centres = np.tile(self.estimate, (len(self.small), 1))
        if jackknife:
            return centres
        deviations = sets.shares[:, None] * (self.fitted - self.estimate)
        totals = sums_by_code(sets.blocks, deviations, len(self.small))
        large = ~self.small & (sets.block_shares > 0)
        centres[large] += totals[large] / sets.block_shares[large, None]
        if among_small:
            centres[self.small] += totals[self.small].sum(0) / sets.block_shares[self.small].sum()
        return centres

    def spread_terms(self, centres: Array) -> Array:
        """Return the sum of s (g - centre) over each set, (m, r)."""
        return np.asarray(self.sets.shares[:, None] * (self.fitted - centres[self.sets.blocks]))

    def residual_terms(self, units: LeftOutUnits, corrected: CorrectedResiduals | None) -> Array:
        """Return the sum of w (f - g) + a r over each set, (m, r), given the labels' r."""
        terms = np.zeros(self.fitted.shape)
        parts = self._parts
        if self.judge is not None:
            residuals = units.corrected_residuals(self.judge).values
            moves = self._unit_weights(self.judge, parts, units)[:, None] * residuals
            terms[self.judge.rows] += moves @ self.stand_in_slopes
            parts = parts.copy()  # the unit takes these moves of the stand-ins' means with it
            parts[np.ix_(self.judge.rows, self.stand_ins)] += moves
        if self.labels is not None and corrected is not None:
            weights = self._unit_weights(self.labels, parts, units)
            terms[self.labels.rows] += weights[:, None] * corrected.values
        return terms

    def _unit_weights(self, fit: BlockRegression, parts: Array, units: LeftOutUnits) -> Array:
        """Return the weights of a fit's residuals.

        The jackknife takes a unit out of the target too. So it takes off each row's weight in the
        fit at its own unit's part of the target, of which `parts` (m, p) has each set's.
        """
        weights = self.residual_weights(fit)
        if not units.cov_type.is_jackknife:
            return weights
        sets = self.sets
        gaps = units.totals(parts - sets.shares[:, None] * fit.means[sets.blocks])
        block_shares = units.totals_in_block(sets.shares * ~self.small[sets.blocks], sets.blocks)
        return np.asarray(weights - fit.weights(block_shares[fit.rows], gaps[fit.rows]))
