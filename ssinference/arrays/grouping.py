"""Arithmetic within each of G groups of rows, for all groups at once.

One group stays on dense BLAS, and several are summed by their codes. Both give the same figures.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.matrices import Matrix, cross_products, group_sums, mix, row_sums

_FEW_COLUMNS = 8  # up to which a sum for each column is quicker than one sparse product
_WORTH_A_LOOP = 5_000  # multiplications for each group, from which BLAS repays a loop over them
# Crossed codes have unused values. They are renumbered once there are more possible codes for each
# row than an array of sums can afford, which is more while that array fits the processor's cache.
_CACHED_CODES = 1_000_000
_SPARE_CODES_IN_CACHE = 64
_SPARE_CODES = 2
_UNHASHED_CODES = 16  # for each row, up to which an array renumbers quicker than a hash table


@dataclass(frozen=True)
class Grouping:
    """The group of each of n rows, and the rows' weights. A group may have no row.

    Attributes
    ----------
    codes : (n,)
        Each row's group, from 0 to `count` - 1.
    weights : (n,)
        For labeled rows, the two-phase weights: sampling weight over labeling probability.
    """

    codes: Array
    count: int
    weights: Array

    @classmethod
    def single(cls, weights: Array) -> Grouping:
        """Return all the rows as one group."""
        return cls(np.zeros(len(weights), np.intp), 1, weights)

    def take(self, rows: slice | Array) -> Grouping:
        """Return some of the rows, in the same groups."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return Grouping(self.codes[rows], self.count, self.weights[rows])

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in its group's mean."""
        return np.asarray(self.weights / self.by_row(self.sum(self.weights)))

    def by_row(self, values: Array) -> Array:
        """Give each row its group's `values` (G, ...). One group's are left to be broadcast."""
        return values if self.count == 1 else values.take(self.codes, axis=0)

    def any_row(self, values: Array) -> Array:
        """Return the values of one row of each group, or 0 for a group that has none."""
        if self.count == 1:
            return values[:1]
        examples = np.zeros((self.count, *values.shape[1:]), values.dtype)
        examples[self.codes] = values
        return examples

    def sum(self, values: Array) -> Array:
        """Add up (n, ...) within groups, into (G, ...)."""
        return sums_by_code(self.codes, values, self.count)

    def weighted_mean(self, values: Array) -> Array:
        """Return the groups' weighted means (G, k) of `values` (n, k)."""
        if self.count == 1:
            return np.asarray(self.shares @ values)[None]
        return self.sum(values * self.shares[:, None])

    def demean(self, values: Array) -> tuple[Array, Array]:
        """Return those means, and the deviations from them (n, k).

        A column that is constant within a group has exactly that mean, and deviations of zero.
        """
        origin = self.any_row(values)
        if self.count == 1:  # in numpy's own order of adding, so that a sample mean is the same
            means = (values * self.weights[:, None]).sum(axis=0) / self.weights.sum()
            means = np.where((values == origin).all(axis=0), origin, means)
            return means, np.subtract(values, means, order="F")
        deviations = np.subtract(values, self.by_row(origin), order="F", dtype=float)
        means = self.weighted_mean(deviations)
        deviations -= self.by_row(means)
        return origin + means, deviations

    def cross_sums(self, left: Array, right: Array) -> Array:
        """Return each group's left' right (G, j, k), for values of shapes (n, j) and (n, k)."""
        return cross_sums_by_code(self.codes, left, right, self.count, symmetric=left is right)

    def sums_of_squares(self, values: Array) -> Array:
        """Add up the squares of (n, k) within groups, into (G, k)."""
        return row_dots(values.T, values.T)[None] if self.count == 1 else self.sum(values**2)

    def medians(self, values: Array) -> Array:
        """Return the medians (G,) of `values` (n,), if every group has rows."""
        if self.count == 1:
            return np.median(values, keepdims=True)
        return np.asarray(pd.Series(values).groupby(self.codes).median())

    def maxima(self, values: Array) -> Array:
        """Return the greatest (G, k) of `values` (n, k), or minus infinity where there is none."""
        if self.count == 1:
            return np.asarray(values.max(axis=0, initial=-np.inf)[None])
        greatest = np.full((values.shape[1], self.count), -np.inf)
        for of_column, column in zip(greatest, values.T, strict=True):
            np.maximum.at(of_column, self.codes, column)
        return greatest.T

    def varies(self, values: Array, tolerance: float = 0.0) -> Array:
        """Mark the groups, (G,) or (G, k), within which `values`, (n,) or (n, k), differ."""
        differences = np.abs(values - self.by_row(self.any_row(values)))
        return np.asarray(self.sum(differences > tolerance) > 0)

    def count_distinct(self, codes: Array) -> Array:
        """Count the distinct `codes` (n,) in each group."""
        _, examples = numbered(self.codes, codes)
        return np.bincount(self.codes[examples], minlength=self.count)

    def is_binary(self, responses: Array) -> Array:
        """Mark the groups (G, r) whose `responses` (n, r) are all 0 or 1."""
        return np.asarray(self.sum((responses != 0) & (responses != 1)) == 0)

    def spread(self, values: Array) -> Matrix:
        """Put each row of `values` (n, k) into its group's columns of an (n, G k) matrix."""
        return in_group_columns(self.codes, values, self.count)

    @cached_property
    def members(self) -> list[Array]:
        """The positions of each group's rows, in order."""
        return np.split(_stable_order(self.codes, self.count), np.cumsum(self.sizes)[:-1])

    def positions(self) -> Array:
        """Return each row's position among the rows of its group."""
        order = _stable_order(self.codes, self.count)
        starts = np.cumsum(self.sizes) - self.sizes
        positions = np.empty(len(order), np.intp)
        positions[order] = np.arange(len(order)) - starts.repeat(self.sizes)
        return positions


def _stable_order(codes: Array, count: int) -> Array:
    """Sort rows by their codes. As small integers, those are sorted by radix."""
    return np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")


def sums_by_code(codes: Array, values: Array, count: int) -> Array:
    """Add up the rows of `values` (m, ...) that share a code, into (count, ...)."""
    columns = values.reshape(len(values), math.prod(values.shape[1:]))
    if count == 1:
        sums = row_sums(columns.T).astype(float, copy=False)
    elif values.ndim == 1:
        sums = np.bincount(codes, values, count).astype(float, copy=False)
    elif columns.shape[1] > _FEW_COLUMNS and columns.flags.c_contiguous:
        sums = group_sums(codes, columns, count)
    else:
        sums = np.empty((count, columns.shape[1]), order="F")
        for index, column in enumerate(columns.T):
            sums[:, index] = np.bincount(codes, column, count)
    return sums.reshape(count, *values.shape[1:])


def cross_sums_by_code(
    codes: Array, left: Array, right: Array, count: int, symmetric: bool = False
) -> Array:
    """Return left' right (count, j, k) over the rows (m, j) and (m, k) that share each code."""
    if count == 1:
        wide = left.T
        return cross_products(wide, wide if left is right else right.T)[None]
    sums = np.empty((count, left.shape[1], right.shape[1]))
    products = left.shape[1] * right.shape[1]
    if products > 25 and products * len(codes) > _WORTH_A_LOOP * count:
        for code, rows in enumerate(Grouping(codes, count, codes).members):
            sums[code] = left[rows].T @ right[rows]
        return sums
    for i, j in np.ndindex(sums.shape[1:]):
        if symmetric and j < i:
            sums[:, i, j] = sums[:, j, i]
        else:
            sums[:, i, j] = np.bincount(codes, left[:, i] * right[:, j], count)
    return sums


def apply_by_code(codes: Array, values: Array, matrices: Array) -> Array:
    """Multiply each row of `values` (m, j) by the matrix (j, k) of its code, or by the only one."""
    if len(matrices) == 1:
        return mix(matrices[0].T, values.T).T
    products = np.zeros((len(values), matrices.shape[2]), order="F")
    for i, j in np.argwhere(matrices.any(axis=0)):
        term = matrices[:, i, j].take(codes)
        term *= values[:, i]
        products[:, j] += term
    return products


def row_dots(left: Array, right: Array) -> Array:
    """Return the inner product (m,) of each row of `left` (m, k) with that of `right`."""
    return np.asarray(np.einsum("...j,...j->...", left, right))


def crossed(*factors: Array) -> tuple[Array, int]:
    """Return a code for each row's combination of some codes, and a bound on those codes."""
    codes = factors[0].astype(np.intp, copy=False)
    count = int(codes.max(initial=0)) + 1
    for factor in factors[1:]:
        width = int(factor.max(initial=0)) + 1
        if count * width > max(_CACHED_CODES, len(codes)) and is_nested(codes, factor):
            continue  # it adds no combination, and would force the codes to be hashed
        if width > 1:
            codes = codes * width
            codes += factor
            count *= width
        spare = _SPARE_CODES if count > _CACHED_CODES else _SPARE_CODES_IN_CACHE
        if count > spare * len(codes):
            codes = _compacted(codes, count)
            count = int(codes.max(initial=0)) + 1
    return codes, count


def is_nested(levels: Array, clusters: Array) -> bool:
    """Tell whether the rows of each level all have the same cluster."""
    cluster_of_level = np.empty(levels.max() + 1, int)
    cluster_of_level[levels] = clusters
    return bool((cluster_of_level[levels] == clusters).all())


def _compacted(codes: Array, count: int) -> Array:
    """Recode some rows, whose codes are below `count`, to codes below their own number."""
    if count > _UNHASHED_CODES * len(codes):
        return np.asarray(pd.factorize(codes)[0])
    example = np.empty(count, np.min_scalar_type(-len(codes)))
    example[codes] = np.arange(len(codes))
    return example.take(codes).astype(np.intp)


def numbered(*factors: Array) -> tuple[Array, Array]:
    """Give the c combinations of some codes the numbers 0 to c - 1, and name one row of each."""
    codes, count = crossed(*factors)
    examples = np.full(count, -1, np.min_scalar_type(-len(codes) - 1))
    examples[codes] = np.arange(len(codes), dtype=examples.dtype)
    present = np.flatnonzero(examples >= 0)
    if len(present) < count:
        numbers = np.empty(count, np.min_scalar_type(-count))
        numbers[present] = np.arange(len(present))
        codes = numbers.take(codes).astype(np.intp)
    return codes, examples[present].astype(np.intp)


def in_group_columns(groups: Array, values: Array, count: int) -> Matrix:
    """Put each row of `values` (m, k) into its group's k columns of an (m, G k) matrix."""
    if count == 1:
        return values
    rows, width = values.shape
    columns = groups[:, None] * width + np.arange(width)
    row_starts = np.arange(rows + 1) * width
    return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), (rows, count * width))


def blocks_matrix(blocks: Array) -> Matrix:
    """Return the (G j, G k) matrix with the blocks (G, j, k) along its diagonal."""
    count, height, width = blocks.shape
    rows = np.array(blocks, dtype=float).reshape(count * height, width)
    matrix = in_group_columns(np.arange(count).repeat(height), rows, count)
    if count > 1:
        matrix.eliminate_zeros()
    return matrix


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """Divide, and give 0 where the denominator is not positive, as in a group with no row."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))
