"""The influence terms of the arms' means, with blocks or stand-ins, for the design to add up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.blocks import Blocks
from ssinference.core.cov_types import HC0, CorrectedResiduals, CovType
from ssinference.core.influence import Influence
from ssinference.core.terms import InfluenceTerms
from ssinference.means.experiments.arm_mean import ArmMean, LeftOutUnits
from ssinference.means.experiments.row_sets import RowSets


@dataclass(frozen=True)
class ArmInfluence(Influence):
    """The terms u of k means, arm after arm.

    Labeled rows, clusters and small blocks get theirs from the sets of rows. Unlabeled rows that
    were drawn one by one had theirs summed in a second pass, which is `sample`'s.

    Attributes
    ----------
    row_loadings
        For each power of leverage, the loadings (p + 1, k) that pick u from that pass's features.
    slopes_among_blocks
        The degrees of freedom that slopes take from the comparison of the small blocks.
    """

    arms: Sequence[ArmMean]
    blocks: Blocks
    row_loadings: dict[float, Array]
    slopes_among_blocks: float = 0.0

    @property
    def _sets(self) -> RowSets:
        return self.arms[0].sets

    @cached_property
    def _in_small_block(self) -> Array:
        return np.asarray(self.blocks.small[self._sets.blocks])

    @cached_property
    def _has_cluster(self) -> Array:
        """Mark the sets that lie in a cluster. A known population's do not."""
        return (self._sets.labeled | (not self.sample.ideal)) & (self.design.ways > 0)

    @cached_property
    def _unit_codes(self) -> Array:
        """Each set's unit: its small block, or else its cluster, or else itself."""
        sets = self._sets
        codes = -1 - np.arange(len(sets.counts))
        if self.design.ways:
            codes[self._has_cluster] = self.design.cluster_of(sets.cells[self._has_cluster])
        codes[self._in_small_block] = codes[self._carriers]
        return np.asarray(pd.factorize(codes)[0])

    @cached_property
    def _carriers(self) -> Array:
        """For each set in a small block, the labeled row that carries the block's term."""
        return np.asarray(self.blocks.first_rows[self._sets.blocks[self._in_small_block]])

    def _units(self, cov_type: CovType) -> LeftOutUnits:
        single = not self.design.ways and not self.blocks.small.any()
        return LeftOutUnits(self._unit_codes, single, cov_type, self.design.blocks is not None)

    def corrected_residuals(self, cov_type: CovType) -> list[CorrectedResiduals]:
        """Return each arm's r."""
        units = self._units(cov_type)
        return [units.corrected_residuals(arm.labels) for arm in self.arms if arm.labels]

    def total(self, corrected: Sequence[CorrectedResiduals], cov_type: CovType) -> InfluenceTerms:
        """Return the terms u."""
        units = self._units(cov_type)
        by_arm = zip_longest(self.arms, corrected)  # the naive means have no residuals
        residual_terms = np.hstack([arm.residual_terms(units, own) for arm, own in by_arm])
        by_set = (self._spread_terms(units) + residual_terms) * self._factors(units)[:, None]
        terms = self._gathered(by_set)
        if self.row_loadings:
            terms = self.sample.terms(terms.labeled, self.row_loadings[cov_type.leverage_power])
        weights = [term.weights for term in self.residual_terms]
        return replace(terms, products=terms.products + self._unseen_variance(corrected, weights))

    def labeling(
        self, corrected: Sequence[CorrectedResiduals], scale: Array | None = None
    ) -> InfluenceTerms:
        """Return the terms a r. A small block's error is in its level, so that term counts too."""
        terms = super().labeling(corrected, scale)
        if not self.blocks.small.any():
            return terms
        units = self._units(HC0)
        factors = self._factors(units) * self._in_small_block
        by_set = self._spread_terms(units) * factors[:, None]
        by_set[: self.design.nobs] += terms.labeled
        return replace(terms, labeled=self._gathered(by_set).labeled)

    @cached_property
    def _small_units(self) -> int:
        """The number of units that the small blocks make."""
        has_rows = self._in_small_block & (self._sets.shares > 0)
        return len(np.unique(self._unit_codes[has_rows]))

    def _spread_terms(self, units: LeftOutUnits) -> Array:
        jackknife = units.cov_type.is_jackknife
        centres = [arm.centres(jackknife, self._small_units > 1) for arm in self.arms]
        return np.hstack(list(map(ArmMean.spread_terms, self.arms, centres)))

    def _factors(self, units: LeftOutUnits) -> Array:
        """Return what each set's term is multiplied by, (m,). A unit has the share S of all rows.

        The jackknife's change is the sum of its terms over 1 - S. CR3 has its own factor for that,
        and without clusters (G - 1) / G becomes 1 - S. Otherwise only small blocks have a factor,
        which for B equal ones is the root of B / (B - 1).
        """
        cov_type = units.cov_type
        shares = self._sets.shares
        if cov_type.is_jackknife:
            remaining = 1 - units.totals(shares)
            remaining[remaining < 1e-12] = 1  # a set that is a whole population is no unit
            return np.asarray(1 / remaining if cov_type.clustered else remaining**-0.5)
        squared = np.ones(len(shares))
        if self._small_units:
            small_shares = shares * self._in_small_block
            compared = small_shares.sum() if self._small_units > 1 else 1
            leverage = units.totals(small_shares)[self._in_small_block] / compared
            df = max(self._small_units - 1, 1)
            for_slopes = df / max(df - self.slopes_among_blocks, 1)
            squared[self._in_small_block] = for_slopes / (1 - leverage)
        if units.blocked and cov_type.clustered and not self.design.stratified:
            # Each block's own n / (n - 1) takes the place of G / (G - 1).
            squared /= cov_type.cluster_factor(self.design.unit_count)
        return np.sqrt(squared)

    def _gathered(self, by_set: Array) -> InfluenceTerms:
        """Give each set's terms (m, k) to its labeled row, its small block or its cluster."""
        sets = self._sets
        in_large_block = ~self._in_small_block
        labeled = (by_set * in_large_block[:, None])[: sets.nobs]
        np.add.at(labeled, self._carriers, by_set[self._in_small_block])
        others = in_large_block & self._has_cluster & ~sets.labeled
        terms = InfluenceTerms.of_labels(labeled)
        return replace(terms, cells=sets.cells[others], cell_sums=by_set[others])
