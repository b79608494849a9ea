"""The influence terms of the arms' means, with blocks or stand-ins, for the design to add up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ssinference.core import Array
from ssinference.core.blocks import Blocks
from ssinference.core.cov_types import HC0, CovType
from ssinference.core.grouping import Grouping, crossed
from ssinference.core.hat import inflation
from ssinference.core.influence import Influence, ResidualTerm, weighted_residuals, with_unseen
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.means.experiments.arm_mean import ArmMean


@dataclass(frozen=True)
class ArmInfluence:
    """The influence function of k means in each group, arm after arm.

    Labeled rows, clusters and small blocks get their terms from the sets of rows. Unlabeled rows
    that were drawn one by one had theirs summed in a second pass, which is `sample`'s.

    Attributes
    ----------
    residual_terms
        The labels' residuals, with their weights but for a small block's level.
    row_loadings
        For each power of leverage, the loadings (p + 1, k) that pick u from that pass's features.
    slopes_among_blocks : (G,)
        The degrees of freedom that slopes take from the comparison of the small blocks.
    """

    sample: TwoPhaseSample
    residual_terms: Sequence[ResidualTerm]
    arms: Sequence[ArmMean]
    blocks: Blocks
    row_loadings: dict[float, Array]
    slopes_among_blocks: Array

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        units = _Units(self, design)
        sample = self.sample.under(design)
        nobs = design.nobs
        of_labels = units.codes[:nobs] if design.ways or self.blocks.small.any() else None
        adjusted = [term.adjusted(cov_type, of_labels) for term in self.residual_terms]
        by_arm = zip_longest(self.arms, adjusted)  # the naive means have no residuals
        by_set = np.hstack(
            [arm.residual_terms(cov_type, units.codes, own and own.values) for arm, own in by_arm]
        )
        by_set += units.spread_terms(cov_type)
        by_set = units.gathered(by_set * units.factors(cov_type)[:, None])
        if self.row_loadings:
            total = sample.terms(by_set[:nobs], self.row_loadings[cov_type.leverage_power])
        else:
            total = sample.terms_of_sets(
                by_set if design.ways and not sample.ideal else by_set[:nobs]
            )

        labeling = weighted_residuals(self.residual_terms, adjusted, by_set[:nobs].shape)
        if self.blocks.small.any():  # their error is in their levels, so those terms count too
            by_set = units.spread_terms(HC0) * (units.factors(HC0) * units.in_small_block)[:, None]
            by_set[:nobs] += labeling
            labeling = units.gathered(by_set)[:nobs]
        influence = Influence(total, sample.terms_of_sets(labeling))
        return with_unseen(influence, self.residual_terms, adjusted, design)


class _Units:
    """The unit of each of m sets of rows: its small block, or else its cluster, or else itself.

    Attributes
    ----------
    carriers
        For each set in a small block, the labeled row that carries the block's term.
    small_counts : (G,)
        The number of units that each group's small blocks make.
    """

    def __init__(self, influence: ArmInfluence, design: SamplingDesign) -> None:
        self._influence = influence
        self._design = design
        sets = self._sets = influence.arms[0].sets
        small = self.in_small_block = influence.blocks.small[sets.levels]
        self.carriers = influence.blocks.first_rows[sets.levels[small]]
        self.codes = np.arange(len(small))
        if design.ways:  # a known population's rows have no cluster
            clustered = slice(design.nobs if influence.sample.ideal else None)
            pieces, _ = crossed(sets.groups[clustered], design.cluster_of(sets.cells[clustered]))
            self.codes[clustered] = len(small) + pieces
        self.codes[small] = self.codes[self.carriers]
        self._groups = Grouping(sets.groups, design.group_count, sets.shares)
        has_rows = np.flatnonzero(small & (sets.shares > 0))
        self.small_counts = self._groups.take(has_rows).count_distinct(self.codes[has_rows])

    def _totals(self, values: Array) -> Array:
        """Give each set the sum of `values` (m,) over its unit."""
        return np.bincount(self.codes, values).take(self.codes)

    def spread_terms(self, cov_type: CovType) -> Array:
        """Return every arm's sums of s (g - centre), (m, k)."""
        arms = self._influence.arms
        centres = [arm.centres(cov_type.is_jackknife, self.small_counts > 1) for arm in arms]
        return np.hstack(list(map(ArmMean.spread_terms, arms, centres)))

    def factors(self, cov_type: CovType) -> Array:
        """Return what each set's term is multiplied by, (m,). A unit has the share S of all rows.

        The jackknife's change is the sum of its terms over 1 - S. CR3 has its own factor for that,
        and without clusters (G - 1) / G becomes 1 - S. Otherwise only small blocks have a factor,
        which for B equal ones is the root of B / (B - 1).
        """
        sets = self._sets
        design = self._design
        if cov_type.is_jackknife:
            return inflation(self._totals(sets.shares), 1 if design.ways else 0.5)
        squared = np.ones(len(self.codes))
        small = self.in_small_block
        if small.any():
            groups = sets.groups[small]
            shares = sets.shares * small
            compared = np.where(self.small_counts > 1, self._groups.sum(shares), 1)
            leverage = self._totals(shares)[small] / compared[groups]
            df = np.maximum(self.small_counts - 1, 1)
            for_slopes = df / np.maximum(df - self._influence.slopes_among_blocks, 1)
            squared[small] = for_slopes[groups] / (1 - leverage)
        if design.blocks is not None and cov_type.clustered and not design.stratified:
            # Each block's own n / (n - 1) takes the place of G / (G - 1).
            squared /= cov_type.cluster_factor(design.unit_counts)[sets.groups]
        return np.sqrt(squared)

    def gathered(self, by_set: Array) -> Array:
        """Move the terms (m, k) of each small block to the row that carries them, in place."""
        moved = by_set[self.in_small_block]
        by_set[self.in_small_block] = 0
        np.add.at(by_set, self.carriers, moved)
        return by_set
