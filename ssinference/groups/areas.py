"""Many groups, or small areas, held in arrays with a row for each group and no object for each.

This is `TwoPhaseSample` for G groups at once. A row has p features x, and in group g
z = (1, x - shifts[g]). Loadings, of shape (G, p + 1, r), turn z into r numbers. Each group has r
estimates, so there are K = G r in all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.estimates import Cells
from ssinference.core.grouping import (
    Grouping,
    blocks_matrix,
    in_group_columns,
    number_pairs,
    sums_by_code,
)
from ssinference.core.matrices import compact
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.sums import CellMoments
from ssinference.core.terms import InfluenceTerms


class AreaCells(NamedTuple):
    """c sums, each over some unlabeled rows of one group in one cell of the design."""

    groups: Array  # (c,)
    codes: Array  # (c,), of the cells
    counts: Array  # (c,), of rows
    totals: Array  # (c, p + 1), of w z
    scatters: Array | None = None  # (c, p + 1, p + 1), of (w z)(w z)', unless there are clusters

    def merged(self) -> AreaCells:
        """Add up the sums that have the same group and cell."""
        pairs, groups, codes = number_pairs(self.groups, self.codes)

        def summed(values: Array) -> Array:
            sums = sums_by_code(pairs, values.reshape(len(values), -1), len(groups))
            return sums.reshape(len(groups), *values.shape[1:])

        scatters = None if self.scatters is None else summed(self.scatters)
        return AreaCells(groups, codes, summed(self.counts), summed(self.totals), scatters)

    def take(self, rows: Array) -> AreaCells:
        """Select some of the sums."""
        scatters = None if self.scatters is None else self.scatters[rows]
        groups = self.groups[rows]
        return AreaCells(groups, self.codes[rows], self.counts[rows], self.totals[rows], scatters)


@dataclass(frozen=True)
class Areas:
    """The labeled rows of many groups, their design, and the moments of each group's other rows.

    Attributes
    ----------
    features, shifts : (n, p), (G, p)
        The labeled features less their group's labeled mean, and those means.
    others, other_cells
        The unlabeled rows' or the population's moments by group, and their sums by group and cell.
    ideal
        Whether the features' means are known.
    """

    grouping: Grouping
    features: Array
    shifts: Array
    design: SamplingDesign
    others: CellMoments
    other_cells: AreaCells | None
    ideal: bool

    def labels_only(self) -> Areas:
        """Return the labeled rows with no features, on which the estimators are plain means."""
        ones = np.ones((self.grouping.count, 1, 1))
        return replace(
            self,
            features=self.features[:, :0],
            shifts=self.shifts[:, :0],
            design=self.design.labels_only(),
            others=CellMoments(np.zeros(self.grouping.count), ones, ones),
            other_cells=None,
            ideal=True,
        )

    @cached_property
    def size(self) -> Array:
        """N, each group's number of rows; infinite in the ideal setting."""
        if self.ideal:
            return np.full(self.grouping.count, np.inf)
        return np.asarray(self.grouping.sizes + self.others.counts)

    @cached_property
    def total_weight(self) -> Array:
        """The sum of the sampling weights over each group's rows."""
        if self.ideal:
            return np.full(self.grouping.count, np.inf)
        return np.asarray(self.grouping.sum(self.design.weights) + self.others.grams[:, 0, 0])

    @cached_property
    def shares(self) -> Array:
        """Each labeled row's share of all its group's rows."""
        return np.asarray(self.design.weights / self.total_weight[self.grouping.codes])

    @cached_property
    def gaps(self) -> Array:
        """The features' means over all rows, less their labeled means: (G, p)."""
        totals = self.others.grams[:, 0]
        if self.ideal:
            return np.asarray(totals[:, 1:] / totals[:, :1])
        labeled = self.grouping.sum(self.features * self.design.weights[:, None])
        return np.asarray((labeled + totals[:, 1:]) / self.total_weight[:, None])

    @property
    def means(self) -> Array:
        """The features' means over all rows: (G, p)."""
        return np.asarray(self.shifts + self.gaps)

    @cached_property
    def deviations(self) -> Array:
        """The labeled features, less their group's means over all rows: (n, p)."""
        return np.asarray(self.features - self.gaps[self.grouping.codes])

    def centred(self, slopes: Array) -> Array:
        """Return the loadings of (x - mean) @ slopes, for slopes of shape (p, r) or (G, p, r)."""
        slopes = np.broadcast_to(slopes, (self.grouping.count, *slopes.shape[-2:]))
        return np.concatenate([-self.gaps[:, None] @ slopes, slopes], axis=1)

    def loadings_of_mean(self, slopes: Array) -> Array:
        """Return L such that w z @ L is a row's term in its group's mean of x @ slopes."""
        return np.asarray(self.centred(slopes) / self.total_weight[:, None, None])

    @cached_property
    def spreads(self) -> Array:
        """The covariance of the features over all the rows of each group: (G, p, p)."""
        loadings = self.centred(np.eye(self.features.shape[1]))
        others = quadratic_forms(self.others.grams, loadings)
        if self.ideal:
            return np.asarray(others / self.others.grams[:, :1, :1])
        labeled = self.grouping.outer_sums(self.deviations * np.sqrt(self.design.weights)[:, None])
        return np.asarray((labeled + others) / self.total_weight[:, None, None])

    def labeled_terms(self, labeled: Array) -> InfluenceTerms:
        """Return terms that are `labeled` (n, r) in each row's own group, and 0 on other rows."""
        return InfluenceTerms.of_labels(self.grouping.spread(labeled))

    def terms(self, labeled: Array, loadings: Array) -> InfluenceTerms:
        """Return the terms that are `labeled` (n, r), and w z @ loadings on the other rows."""
        terms = self.labeled_terms(labeled)
        if self.ideal:
            return terms
        if not self.design.ways:
            products = quadratic_forms(self._scatters_as_drawn(), loadings)
            terms = replace(terms, products=blocks_matrix(products))
        cells = self.other_cells
        if cells is None:
            return terms
        sums = np.zeros((len(cells.groups), labeled.shape[1]))
        for totals, by_group in zip(cells.totals.T, loadings.transpose(1, 0, 2), strict=True):
            sums += totals[:, None] * by_group.take(cells.groups, axis=0)
        cell_sums = in_group_columns(cells.groups, sums, self.grouping.count)
        return replace(terms, cells=cells.codes, cell_sums=cell_sums)

    def _scatters_as_drawn(self) -> Array:
        """Return each group's scatter of other rows, with each times its stratum's factor."""
        cells = self.other_cells
        design = self.design
        if cells is None or cells.scatters is None or design.cells is None:
            return self.others.scatters
        factors = design.stratum_factors()[np.asarray(design.cells.strata)[cells.codes]]
        scaled = factors[:, None] * cells.scatters.reshape(len(factors), -1)
        sums = sums_by_code(cells.groups, scaled, self.grouping.count)
        return sums.reshape(self.others.scatters.shape)

    def as_cells(self, df: Array, responses: int = 1) -> Cells:
        """Return the groups as the cells of their estimates, given their degrees of freedom."""
        count = self.grouping.count
        group_of_estimate = np.arange(count).repeat(responses)
        member = in_group_columns(group_of_estimate, np.ones((count * responses, 1)), count)
        return Cells(compact(member), self.grouping.sizes.astype(float), self.size, df)


def quadratic_forms(matrices: Array, loadings: Array) -> Array:
    """Return L' M L (G, r, r) for each group's matrix M (G, k, k) and loadings L (G, k, r)."""
    return np.asarray(loadings.transpose(0, 2, 1) @ matrices @ loadings)
