"""The sampling design: how rows were drawn and labeled, and the degrees of freedom that leaves.

A unit is what was drawn: a cluster, or a row if there are no clusters. A cell is a combination of
clusters and strata, by which the unlabeled rows are summed.

An experiment's blocks, within which its arms were assigned, are part of the design. A block is
small if the labels of some arm in it are one row, or lie in one cluster. Such a block shows no
variance of its own. So it counts as a single unit, and is compared with other blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, numbered, ratio
from ssinference.arrays.matrices import (
    Matrix,
    block_diagonal,
    scaled_rows,
)
from ssinference.arrays.moments import Moments
from ssinference.design.periods import Periods


@dataclass(frozen=True)
class DesignCells:
    """The C cells into which clusters and strata divide all the rows of a fit.

    Attributes
    ----------
    rows, labels : (C,)
        The number of rows in each cell, and the number of those that are labeled. Rows outside
        the domain count too: those of other groups or outside a subset, and dropped ones.
    clusterings : tuple of (C,)
        Each cell's cluster, in each cluster dimension. The one with fewer labeled ones is first.
    strata, stratum_names : (C,), (H,), optional
        Each cell's stratum, and the strata's own values.
    mean_weights : (H,)
        The mean sampling weight of each stratum's rows.
    label_strata : (C,), optional
        Each cell's stratum of labeling, within which a fixed number of rows were labeled.
    periods : optional
        The clusters' places in time, if they are periods whose errors are serially correlated.
    are_units
        Whether each cluster is averaged into one observation of the fit.
    """

    rows: Array
    labels: Array
    clusterings: tuple[Array, ...] = ()
    strata: Array | None = None
    stratum_names: Sequence[Any] = ()
    mean_weights: Array | float = 1.0
    label_strata: Array | None = None
    periods: Periods | None = None
    are_units: bool = False

    @property
    def cell_strata(self) -> Array:
        """The stratum of each cell, or 0 if there are no strata."""
        return np.zeros(len(self.rows), int) if self.strata is None else self.strata

    @cached_property
    def cluster_strata(self) -> Array:
        """The stratum of each cluster, or 0 if there are no strata."""
        clusters = self.clusterings[0]
        strata = np.zeros(clusters.max() + 1, int)
        strata[clusters] = self.cell_strata
        return strata

    def units_by_stratum(self, rows: Array) -> Array:
        """Count each stratum's units (H,), given a number of rows in each cell (C,)."""
        if not self.clusterings:
            return np.bincount(self.cell_strata, rows)
        has_rows = np.bincount(self.clusterings[0], rows) > 0
        return np.bincount(self.cluster_strata, has_rows)

    @cached_property
    def stratum_sizes(self) -> Array:
        """The number of units n_h in each stratum."""
        return self.units_by_stratum(self.rows)


@dataclass(frozen=True)
class SamplingFractions:
    """The probabilities with which units were drawn from a finite population.

    Attributes
    ----------
    rows : (n,)
        The probability of each labeled row, or of its cluster.
    strata : (H,)
        With strata or clusters, f_h. Clusters without strata count as one stratum.
    certain_weight
        With neither, the weight of a row that was sure to be drawn. A row of weight w had the
        probability certain_weight / w.
    """

    rows: Array
    strata: Array
    certain_weight: float = 0.0


@dataclass(frozen=True)
class InfluenceTerms:
    """The influence values u of K estimates. To first order, their error is the sum of u.

    Unlabeled rows are not held in memory, so only sums of their terms are here.

    Attributes
    ----------
    labeled : (n, K)
        The term of each labeled row.
    products : (K, K)
        The sum of u u' over the unlabeled rows that were drawn one by one, each already times its
        factor in the design.
    cells, cell_sums : (c,), (c, K)
        Codes of the design's cells, and the sum of u over the unlabeled rows of each. A code may
        come more than once.
    unseen_rows, unseen : (u,), (u, K)
        Independent terms that stand in for labeled rows of leverage one, and the row of each.
    """

    labeled: Matrix
    products: Matrix
    cells: Array
    cell_sums: Matrix
    unseen_rows: Array
    unseen: Matrix

    @classmethod
    def of_labels(cls, labeled: Matrix) -> InfluenceTerms:
        """Return terms that are zero on every unlabeled row."""
        count = labeled.shape[1]
        zeros = np.zeros if isinstance(labeled, np.ndarray) else sparse.csr_array
        no_rows = np.empty(0, int), np.empty((0, count))
        return cls(labeled, zeros((count, count)), *no_rows, *no_rows)

    @classmethod
    def joined(cls, parts: Sequence[InfluenceTerms]) -> InfluenceTerms:
        """Put together some terms, each part of which has rows and estimates of its own."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(terms.labeled.shape[0] for terms in parts[:-1])])
        rows = [terms.unseen_rows + start for terms, start in zip(parts, starts, strict=True)]
        return cls(
            block_diagonal([terms.labeled for terms in parts]),
            block_diagonal([terms.products for terms in parts]),
            np.concatenate([terms.cells for terms in parts]),
            block_diagonal([terms.cell_sums for terms in parts]),
            np.concatenate(rows),
            block_diagonal([terms.unseen for terms in parts]),
        )

    def scaled(self, factors: Array) -> InfluenceTerms:
        """Multiply each labeled row's term by its factor, (n,)."""
        unseen = scaled_rows(self.unseen, factors[self.unseen_rows])
        return replace(self, labeled=scaled_rows(self.labeled, factors), unseen=unseen)

    def mapped(self, jacobian: Array) -> InfluenceTerms:
        """Return the terms of a function of the estimates, whose Jacobian is (J, K)."""
        return replace(
            self,
            labeled=self.labeled @ jacobian.T,
            products=jacobian @ self.products @ jacobian.T,
            cell_sums=self.cell_sums @ jacobian.T,
            unseen=self.unseen @ jacobian.T,
        )


@dataclass(frozen=True)
class SamplingDesign:
    """How n labeled rows came to be drawn and labeled. Every group of a fit shares its `cells`.

    Attributes
    ----------
    weights : (n,)
        The sampling weights.
    two_phase_weights : (n,)
        The sampling weights divided by the labeling probabilities.
    cells, cell_codes : DesignCells and (n,), optional
        The clusters and strata, and the cell of each labeled row.
    fractions : SamplingFractions, optional
        The probabilities of being drawn, if the population is finite.
    counted : (n,), optional
        False for a row that tells nothing, and so does not make its cluster count as labeled.
    blocks : Blocks, optional
        The blocks within which an experiment's arms were assigned.
    grouping : Grouping, optional
        The rows' groups, with their weights in a fit. By default they are one group.
    other_cells : (c,), optional
        In a fit of one group to all its rows, the unlabeled ones' cells, whose clusters count too.
    """

    weights: Array
    two_phase_weights: Array
    cells: DesignCells | None = None
    cell_codes: Array | None = None
    fractions: SamplingFractions | None = None
    counted: Array | None = None
    blocks: Blocks | None = None
    grouping: Grouping | None = None
    other_cells: Array | None = None

    @classmethod
    def joined(cls, groups: Sequence[SamplingDesign]) -> SamplingDesign:
        """Return the design of several sets of labeled rows, one set after another."""
        first = groups[0]
        if len(groups) == 1:
            return first

        def stacked(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        fractions = first.fractions
        if fractions is not None:
            probabilities = stacked([design.draw_probabilities for design in groups])
            fractions = replace(fractions, rows=probabilities)
        return cls(
            stacked([design.weights for design in groups]),
            stacked([design.two_phase_weights for design in groups]),
            first.cells,
            stacked([design.cell_codes for design in groups]),
            fractions,
            stacked([design.counted for design in groups]),
        )

    def take(self, rows: slice | Array) -> SamplingDesign:
        """Return a domain: the same design, with only some of the labeled rows in it."""

        def taken(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return SamplingDesign(
            self.weights[rows],
            self.two_phase_weights[rows],
            self.cells,
            taken(self.cell_codes),
            self.fractions and replace(self.fractions, rows=self.fractions.rows[rows]),
            taken(self.counted),
            grouping=self.grouping and self.grouping.take(rows),
        )

    def in_groups(self, groups: Grouping) -> SamplingDesign:
        """Return the design whose rows lie in these groups."""
        return replace(self, grouping=groups)

    def labels_only(self) -> SamplingDesign:
        """Return the design that the labeled rows would have if there were no others."""
        if self.cells is None or self.cells.label_strata is not None:
            return self  # the labeling probabilities still come from the other rows
        return replace(self, cells=replace(self.cells, rows=self.cells.labels))

    def without_label_strata(self) -> SamplingDesign:
        """Return the design in which each label was drawn by itself, with its probability."""
        if self.cells is None:
            return self
        return replace(self, cells=replace(self.cells, label_strata=None))

    def unstratified(self) -> SamplingDesign:
        """Return the design with its weights and clusters, and no strata."""
        if self.cells is None or not self.stratified:
            return self
        if not self.cluster_dimensions:
            return self.of_single_rows()
        return replace(self, cells=replace(self.cells, strata=None))

    def of_single_rows(self) -> SamplingDesign:
        """Return the design with its weights alone."""
        return SamplingDesign(self.weights, self.two_phase_weights).in_groups(self.groups)

    def one_way_designs(self) -> list[SamplingDesign]:
        """Return the design itself, or each of two cluster dimensions and then their crossing."""
        if self.cells is None or self.cluster_dimensions < 2:
            return [self]
        first, second = self.cells.clusterings
        crossing = np.arange(len(first))
        if self.cells.label_strata is not None:  # then a crossing may have several cells
            crossing, _ = numbered(first, second)
        return [
            replace(self, cells=replace(self.cells, clusterings=(clusters,)))
            for clusters in (*self.cells.clusterings, crossing)
        ]

    @property
    def nobs(self) -> int:
        """The number of labeled rows."""
        return len(self.weights)

    @cached_property
    def groups(self) -> Grouping:
        """The group of each labeled row, with its weight in a fit."""
        return self.grouping or Grouping.single(self.two_phase_weights)

    @property
    def group_count(self) -> int:
        """The number of groups."""
        return self.groups.count

    @property
    def cluster_dimensions(self) -> int:
        """The number of cluster dimensions: 0, 1 or 2."""
        return 0 if self.cells is None else len(self.cells.clusterings)

    @property
    def clusters_may_be_observations(self) -> bool:
        """Whether they are periods or averaged units, which the fit's own `df_resid` limits."""
        return self.cells is not None and (self.cells.are_units or self.periods is not None)

    @property
    def periods(self) -> Periods | None:
        """The clusters' places in time, if they are periods."""
        return None if self.cells is None else self.cells.periods

    @property
    def stratified(self) -> bool:
        """Whether the units were drawn within strata."""
        return self.cells is not None and self.cells.strata is not None

    @cached_property
    def clusters(self) -> Array | None:
        """Each labeled row's cluster in the first dimension."""
        return self.cluster_of(self.cell_codes) if self.cluster_dimensions else None

    @property
    def strata(self) -> Array:
        """Each labeled row's stratum, or 0 if there are no strata."""
        if self.cells is None:
            return np.zeros(self.nobs, int)
        return self.cells.cell_strata[self.cell_codes]

    def cluster_of(self, cell_codes: Array | None) -> Array:
        """Return the cluster of each of some cells, in the first dimension."""
        assert self.cells is not None
        return self.cells.clusterings[0][cell_codes]

    @cached_property
    def unit_counts(self) -> Array:
        """Each group's labeled clusters, in the dimension with fewer, or else its labeled rows."""
        return self._count_units(self.groups)

    @cached_property
    def unit_count(self) -> int:
        """The same for all groups together."""
        return int(self._count_units(Grouping.single(self.two_phase_weights))[0])

    def _count_units(self, groups: Grouping) -> Array:
        if self.cells is None or not self.cluster_dimensions:
            return groups.sizes
        rows = slice(None) if self.counted is None else self.counted
        codes = np.asarray(self.cell_codes)[rows]
        groups = groups.take(rows)
        if self.other_cells is not None:
            codes = np.append(codes, self.other_cells)
            groups = Grouping.single(np.ones(len(codes)))
        counts = [groups.count_distinct(dimension[codes]) for dimension in self.cells.clusterings]
        return np.asarray(np.min(counts, axis=0))

    @cached_property
    def pieces(self) -> Grouping:
        """The labeled rows by group and unit."""
        if self.clusters is None:
            return Grouping(np.arange(self.nobs), self.nobs, self.two_phase_weights)
        codes, examples = numbered(self.groups.codes, self.clusters)
        return Grouping(codes, len(examples), self.two_phase_weights)

    @cached_property
    def unit_shares(self) -> Array:
        """S (n,), the share that each row's unit has in its group's labeled mean."""
        shares = self.groups.shares
        return shares if self.clusters is None else self.pieces.sum(shares)[self.pieces.codes]

    @cached_property
    def effective_counts(self) -> Array:
        """Kish's effective number of labeled units in each group, 1 / sum of S^2, or 1 if none."""
        squares = self.groups.sum(self.groups.shares * self.unit_shares)
        return np.asarray(1 / np.where(squares > 0, np.minimum(squares, 1), 1))

    @property
    def draw_probabilities(self) -> Array:
        """Each labeled row's probability of being drawn, which is 0 in an infinite population."""
        return np.zeros(self.nobs) if self.fractions is None else self.fractions.rows

    @cached_property
    def labeled_clusters(self) -> tuple[Array, Array]:
        """The codes of the clusters that have labels, and each labeled row's place among those."""
        clusters = np.asarray(self.clusters)
        places, examples = numbered(clusters)
        return clusters[examples], places

    def df(self, df_resid: Array | int, strata_df: Array) -> Array:
        """Return each group's design degrees of freedom (G,).

        They are its labeled clusters less one, or without clusters its fit's `df_resid`. Strata or
        blocks take more.
        """
        df_resid = np.broadcast_to(df_resid, self.group_count)
        unstratified = self.unit_counts - 1 if self.cluster_dimensions else df_resid
        if self.clusters_may_be_observations:
            unstratified = np.minimum(unstratified, df_resid)
        if self.blocks is None:
            return np.maximum(unstratified - strata_df, np.minimum(unstratified, 1))
        if self.cluster_dimensions:  # without clusters, df_resid allows for the blocks already
            return np.maximum(np.minimum(unstratified, self.blocks.df), 1)
        return np.asarray(unstratified)

    def strata_df(self, others: Moments | None) -> Array:
        """Return each group's labeled degrees of freedom that centring within strata takes.

        That is one a stratum if every unit is labeled, and otherwise the labeled share of one, less
        the mean's own. `others` has the unlabeled rows by group and cell.
        """
        if self.cells is None or self.cells.strata is None:
            return np.zeros(self.group_count, int)
        groups = self.groups.codes
        cells = np.asarray(self.cell_codes)
        units = np.ones(self.nobs)
        if others is not None:
            groups = np.append(groups, others.key("group"))
            cells = np.append(cells, others.key("cell"))
            units = np.append(units, others.count)
        labeled: Array = (np.arange(len(units)) < self.nobs) | (self.other_cells is not None)
        if self.cluster_dimensions:
            codes, examples = numbered(groups, self.cluster_of(cells))
            labeled = np.bincount(codes, labeled) > 0
            groups = groups[examples]
            cells = cells[examples]
            units = np.ones(len(examples))
        codes, examples = numbered(groups, self.cells.strata[cells])
        labeled_shares = ratio(np.bincount(codes, labeled), np.bincount(codes, units))
        taken = np.bincount(groups[examples], labeled_shares, self.group_count)
        return np.maximum(taken.round().astype(int) - 1, 0)

    def stratum_factors(self) -> Array:
        """Return (1 - f_h) n_h / (n_h - 1) for each stratum. A lone unit has no such factor."""
        assert self.cells is not None
        sizes = self.cells.stratum_sizes
        factors = np.maximum(sizes, 1) / np.maximum(sizes - 1, 1)
        if self.fractions is None:
            return factors
        return np.asarray(factors * (1 - self.fractions.strata))


@dataclass(frozen=True)
class Blocks:
    """How n labeled rows lie in the B blocks of G groups. Each block has labels in every arm.

    Attributes
    ----------
    codes : (n,)
        Each labeled row's block.
    groups
        Each block's group.
    unit_counts : (B, arms)
        The number of labeled rows or clusters in each block and arm.
    """

    codes: Array
    groups: Grouping
    unit_counts: Array

    @classmethod
    def of(
        cls, codes: Array, groups: Grouping, arms: Array, clusterings: Sequence[Array] = ()
    ) -> Blocks:
        """Count the units, from each labeled row's block, arm and cluster in each dimension."""
        shape = len(groups.codes), arms.max() + 1
        cells = Grouping(np.ravel_multi_index((codes, arms), shape), shape[0] * shape[1], codes)
        counts = np.min([cells.sizes, *map(cells.count_distinct, clusterings)], axis=0)
        return cls(codes, groups, counts.reshape(shape))

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.unit_counts)

    @cached_property
    def small(self) -> Array:
        """Mark the small blocks, (B,)."""
        return np.asarray(self.unit_counts.min(axis=1) < 2)

    @cached_property
    def first_rows(self) -> Array:
        """Each block's first labeled row, (B,). A small block's term is counted as that row's."""
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def df(self) -> Array:
        """Each group's: a larger block's units less its arms, and the small blocks less one."""
        within = self.groups.sum((self.unit_counts - 1).sum(axis=1) * ~self.small)
        among = np.maximum(self.groups.sum(self.small) - 1, 0)
        return np.asarray(within + among, dtype=int)

    def cut_by(self, clusters: Array) -> Array:
        """Mark the small blocks that neither lie in one cluster nor consist of whole clusters."""
        in_one_cluster = Grouping(self.codes, self.count, self.codes).count_distinct(clusters) == 1
        codes, examples = numbered(self.groups.codes[self.codes], clusters)
        is_shared = Grouping(codes, len(examples), codes).count_distinct(self.codes) > 1
        shares_a_cluster = np.bincount(self.codes, is_shared[codes]) > 0
        return np.asarray(self.small & ~in_one_cluster & shares_a_cluster)
