"""Arithmetic within each of G groups of n labeled rows, for all groups at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ssinference.core import Array
from ssinference.core.effective_units import FEW_VALUES
from ssinference.core.matrices import Matrix
from ssinference.core.products import cross_products
from ssinference.core.sampling_design import SamplingDesign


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

    @classmethod
    def single(cls, weights: Array) -> Grouping:
        """Return all the rows as one group."""
        return cls(np.zeros(len(weights), np.intp), 1, weights)

    @cached_property
    def sizes(self) -> Array:
        """The number of labeled rows in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in its group's labeled mean."""
        return np.asarray(self.weights / self.by_row(self.sum(self.weights)))

    def sum(self, values: Array) -> Array:
        """Add up (n,) or (n, k) within groups, into (G,) or (G, k)."""
        if self.count == 1:
            return np.asarray(values.sum(axis=0, dtype=float)[None])
        return sums_by_code(self.codes, values, self.count)

    def by_row(self, values: Array) -> Array:
        """Give each row its group's `values` (G, ...). One group's are left to be broadcast."""
        return values if self.count == 1 else values.take(self.codes, axis=0)

    def cross_sums(self, left: Array, right: Array) -> Array:
        """Return each group's left' right (G, j, k), for values of shapes (n, j) and (n, k)."""
        if self.count == 1:
            return cross_products(left.T, right.T)[None]
        return np.stack([self.sum(left * column[:, None]) for column in right.T], axis=2)

    def medians(self, values: Array) -> Array:
        """Return the medians (G, k) of `values` (n, k), if every group has rows."""
        if self.count == 1:
            return np.asarray(np.median(values, axis=0)[None])
        return np.asarray(pd.DataFrame(values).groupby(self.codes).median())

    def maxima(self, values: Array) -> Array:
        """Return the greatest (G, k) of `values` (n, k), if every group has rows."""
        if self.count == 1:
            return np.asarray(values.max(axis=0)[None])
        return np.asarray(pd.DataFrame(values).groupby(self.codes).max())

    def varies(self, values: Array, tolerance: float = 0.0) -> Array:
        """Mark the columns (G, k) of `values` (n, k) that are not constant within each group."""
        return np.asarray(
            self.sum(np.abs(values - self.by_row(self.any_row(values))) > tolerance) > 0
        )

    def unit_counts(self, design: SamplingDesign) -> Array:
        """Return each group's `design.unit_count`. Several groups may not have two ways."""
        if self.count == 1:
            return np.array([design.unit_count])
        if design.clusters is None:
            return self.sizes
        _, groups, _ = number_pairs(self.codes, design.clusters)
        return np.bincount(groups, minlength=self.count)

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
        if self.count == 1:
            return values[:1]
        examples = np.zeros((self.count, *values.shape[1:]))
        examples[self.codes] = values
        return examples

    def demean(self, values: Array) -> tuple[Array, Array]:
        """Return the groups' means (G, k) of `values` (n, k), and the deviations from them.

        A column that is constant within a group has deviations of exactly zero there.
        """
        origin = self.any_row(values)
        moved = values - self.by_row(origin)
        means = self.sum(moved * self.shares[:, None])
        return origin + means, moved - self.by_row(means)

    def spread(self, values: Array) -> Matrix:
        """Put each row of `values` (n, r) into its group's columns of a sparse (n, G r) matrix."""
        return in_group_columns(self.codes, values, self.count)

    def is_binary(self, response: Array) -> Array:
        """Mark the groups whose values of `response`, (n,) or (n, r), are all 0 or 1."""
        return np.asarray(self.sum((response != 0) & (response != 1)) == 0)

    def least_steps(self, response: Array) -> Array:
        """Return what `effective_units.least_steps` gives for each group's `response` (n,)."""
        by_value = np.argsort(response)
        # A stable sort of small integers is a radix sort.
        small_codes = self.codes.astype(np.min_scalar_type(self.count))
        order = by_value[np.argsort(small_codes[by_value], kind="stable")]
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


def number_pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return each row's place among the distinct pairs of two codes (m,), and those pairs."""
    base = int(second.max(initial=0)) + 1
    codes, pairs = pd.factorize(first.astype(np.int64) * base + second)
    return codes, pairs // base, pairs % base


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
