"""Arithmetic within each of G groups of n labeled rows, for all groups at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.effective_units import FEW_VALUES
from ssinference.core.matrices import Matrix


@dataclass(frozen=True)
class Grouping:
    """The group of each labeled row, and the rows' weights. A group may have no such row.

    Attributes
    ----------
    codes : (n,)
        Each row's group, from 0 to `count` - 1.
    weights : (n,)
        The sampling weights divided by the chances of a label.
    """

    codes: Array
    count: int
    weights: Array

    @cached_property
    def sizes(self) -> Array:
        """The number of labeled rows in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in its group's labeled mean."""
        return np.asarray(self.weights / self.sum(self.weights)[self.codes])

    def sum(self, values: Array) -> Array:
        """Add up (n,) or (n, k) within groups, into (G,) or (G, k)."""
        return sums_by_code(self.codes, values, self.count)

    def outer_sums(self, values: Array) -> Array:
        """Return each group's sum of v v' over the rows v of `values` (n, k): (G, k, k)."""
        width = values.shape[1]
        sums = np.empty((self.count, width, width))
        for i in range(width):
            for j in range(i + 1):
                sums[:, i, j] = sums[:, j, i] = self.sum(values[:, i] * values[:, j])
        return sums

    def any_row(self, values: Array) -> Array:
        """Return the values of one row of each group, or 0 for a group that has none."""
        examples = np.zeros((self.count, *values.shape[1:]))
        examples[self.codes] = values
        return examples

    def demean(self, values: Array) -> tuple[Array, Array]:
        """Return the groups' means (G, k) of `values` (n, k), and the deviations from them.

        A column that is constant within a group has deviations of exactly zero there.
        """
        origin = self.any_row(values)
        moved = values - origin[self.codes]
        means = self.sum(moved * self.shares[:, None])
        return origin + means, moved - means[self.codes]

    def spread(self, values: Array) -> Matrix:
        """Put each row of `values` (n, r) into its group's columns of a sparse (n, G r) matrix."""
        return in_group_columns(self.codes, values, self.count)

    def is_binary(self, response: Array) -> Array:
        """Mark the groups whose values of `response` (n,) are all 0 or 1."""
        return np.asarray(self.sum((response != 0) & (response != 1)) == 0)

    def least_steps(self, response: Array) -> Array:
        """Return what `effective_units.least_steps` gives for each group's `response` (n,)."""
        order = np.lexsort((response, self.codes))
        codes = self.codes[order]
        differences = np.diff(response[order])
        rises = (differences > 0) & (codes[1:] == codes[:-1])
        group_of_rise = codes[1:][rises]
        steps = np.zeros(self.count)
        if rises.any():
            starts = np.flatnonzero(np.diff(group_of_rise, prepend=-1))
            steps[group_of_rise[starts]] = np.minimum.reduceat(differences[rises], starts)
        distinct = 1 + np.bincount(group_of_rise, minlength=self.count)
        discrete = distinct <= np.minimum(FEW_VALUES, np.maximum(self.sizes // 2, 2))
        return np.where(distinct == 1, self.is_binary(response), np.where(discrete, steps, 0))


def sums_by_code(codes: Array, values: Array, count: int) -> Array:
    """Add up the rows of `values`, (m,) or (m, k), that share a code: (count,) or (count, k)."""
    if values.ndim == 1:
        return np.bincount(codes, values, count)
    sums = np.empty((values.shape[1], count))
    for index, column in enumerate(values.T):
        sums[index] = np.bincount(codes, column, count)
    return sums.T


def in_group_columns(groups: Array, values: Array, count: int) -> Matrix:
    """Put each row of `values` (m, r) into its group's r columns of a sparse (m, G r) matrix."""
    rows, width = values.shape
    columns = groups[:, None] * width + np.arange(width)
    row_starts = np.arange(rows + 1) * width
    return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), (rows, count * width))


def blocks_matrix(blocks: Array) -> Matrix:
    """Return the sparse (G r, G r) matrix with the blocks (G, r, r) along its diagonal."""
    count, width, _ = blocks.shape
    return in_group_columns(np.arange(count).repeat(width), blocks.reshape(-1, width), count)
