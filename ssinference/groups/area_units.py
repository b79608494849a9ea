"""Each group's part of each sampling unit, which is a cluster, or else a row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping, number_pairs, sums_by_code
from ssinference.groups.areas import Areas


@dataclass(frozen=True)
class LabeledUnits:
    """The m pairs of a group and a unit that have labeled rows.

    Attributes
    ----------
    codes : (n,)
        Each labeled row's pair.
    groups : (m,)
        Each pair's group.
    """

    grouping: Grouping
    codes: Array
    groups: Array

    @classmethod
    def of(cls, areas: Areas) -> LabeledUnits:
        """Divide the labeled rows by group and by cluster."""
        grouping = areas.grouping
        if areas.design.clusters is None:
            return cls(grouping, np.arange(areas.design.nobs), grouping.codes)
        codes, groups, _ = number_pairs(grouping.codes, areas.design.clusters)
        return cls(grouping, codes, groups)

    @property
    def are_rows(self) -> bool:
        """Whether every pair has one labeled row."""
        return len(self.groups) == len(self.codes)

    @cached_property
    def counts(self) -> Array:
        """The number of labeled units in each group."""
        return np.bincount(self.groups, minlength=self.grouping.count)

    @cached_property
    def shares(self) -> Array:
        """S (n,), the share that each row's unit has in its group's labeled mean."""
        return self.totals(self.grouping.shares)

    @cached_property
    def effective(self) -> Array:
        """Kish's effective number of labeled units in each group, 1 / sum of S^2, or 1 if none."""
        squares = self.grouping.sum(self.grouping.shares * self.shares)
        return np.asarray(1 / np.where(squares > 0, np.minimum(squares, 1), 1))

    def totals(self, values: Array) -> Array:
        """Give each row the sum of `values`, (n,) or (n, k), over its pair."""
        if self.are_rows:
            return values
        return np.asarray(sums_by_code(self.codes, values, len(self.groups))[self.codes])

    def means(self, values: Array) -> Array:
        """Give each row the weighted mean of `values` (n, k) over its pair."""
        if self.are_rows:
            return values
        weighted = values * self.grouping.shares[:, None]
        return np.asarray(self.totals(weighted) / self.shares[:, None])


class UnitParts(NamedTuple):
    """The part that a unit has in its group's mean of z over all rows, labeled or not.

    The first column is T, the unit's share of the group's rows.
    """

    of_labeled: Array  # (n, k), for the unit of each labeled row
    of_others: Array  # (c, k), for the unit of each of `Areas.other_cells`

    @classmethod
    def of(cls, areas: Areas, width: int) -> UnitParts:
        """Add up the first `width` columns of z."""
        design = areas.design
        cells = areas.other_cells
        z = np.column_stack([np.ones(design.nobs), areas.features[:, : width - 1]])
        parts = z * areas.shares[:, None]
        if design.clusters is None:
            return cls(parts, np.zeros((0 if cells is None else len(cells.groups), width)))
        groups = areas.grouping.codes
        clusters = design.clusters
        if cells is not None:
            groups = np.concatenate([groups, cells.groups])
            clusters = np.concatenate([clusters, design.cluster_of(cells.codes)])
            other_parts = cells.totals[:, :width] / areas.total_weight[cells.groups, None]
            parts = np.vstack([parts, other_parts])
        codes, pair_groups, _ = number_pairs(groups, clusters)
        totals = sums_by_code(codes, parts, len(pair_groups))[codes]
        return cls(totals[: design.nobs], totals[design.nobs :])
