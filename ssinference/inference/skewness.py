"""Third moments of the influence values, kept so that any function of the estimates has them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import (
    Matrix,
    column_sums,
    dense,
    nonzero_rows,
    scaled_columns,
    with_entries,
)

_MOST_MOMENTS = 100_000  # between estimates, in a saved file
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class MomentTable:
    """The sums of u_i u_j u_k for i <= j <= k, with u in units of `scale`. It holds no row."""

    scale: Array  # (estimates,)
    indices: Array  # (sums, 3): i, j and k
    values: Array  # (sums,)
    # The most distinct estimates in a sum: 2 or 1 if there were too many to keep, and otherwise
    # infinity, as the table then serves any function.
    most_mixed: float


@dataclass(frozen=True)
class ThirdMoments:
    """Influence values, a column an estimate, whose products of three sum to the third moments."""

    terms: Matrix  # (units, estimates)
    table: MomentTable | None = None  # if they were read from one
    most_mixed: float = math.inf  # the most estimates whose combination the terms are right for

    @classmethod
    def from_table(cls, table: MomentTable) -> ThirdMoments:
        """Make up terms that have the table's moments, four rows for each of its sums.

        They come from 24 x y z = the sum of s t (x + s y + t z)^3 over the signs s and t.
        """
        count = len(table.values)
        distinct = 1 + (np.diff(table.indices, axis=1) != 0).sum(axis=1)
        orderings = np.array([0, 1, 3, 6])[distinct]  # of i, j and k
        size = np.cbrt(table.values * orderings / 24)[:, None]
        rows = np.repeat(np.arange(count), 3)
        columns = table.indices.ravel()
        blocks = []
        for s, t in itertools.product((1, -1), repeat=2):
            values = s * t * size * [1, s, t] * table.scale[table.indices]
            shape = count, len(table.scale)
            blocks.append(sparse.coo_array((values.ravel(), (rows, columns)), shape))
        return cls(sparse.csr_array(sparse.vstack(blocks)), table, table.most_mixed)

    def skewness(self, bse: Array) -> Array:
        """Return the sum of u^3 over the cube of each standard error."""
        terms = scaled_columns(self.terms, _reciprocal(bse))
        return _possible(column_sums(_power(terms, 3)))

    def skewness_of_differences(self, first: Array, second: Array, bse: Array) -> Array:
        """Return the skewness of each estimate a in `first` less its b in `second`.

        With M[a, b] the sum of u_a^2 u_b, the sum of (u_a - u_b)^3 is
        M[a, a] - 3 M[a, b] + 3 M[b, a] - M[b, b]. So no column is made for any difference.
        """
        unit = bse.max() or 1.0  # the cubes of very large or very small terms are no floats
        terms = self.terms / unit
        if sparse.issparse(terms) and terms.nnz > 0.1 * terms.shape[0] * terms.shape[1]:
            terms = dense(terms)  # as its product is then the quicker
        mixed = dense(_power(terms, 2).T @ terms)
        cubes = mixed.diagonal()
        sums = cubes[first] - cubes[second] + 3 * (mixed[second, first] - mixed[first, second])
        return _possible(sums * _reciprocal(bse / unit) ** 3)

    def skewness_of_combinations(self, weights: Array, among: Array, bse: Array) -> Array:
        """Return the skewness of m combinations `weights` (m, j) of the estimates `among` (j,)."""
        terms = nonzero_rows(self.terms, among)
        scaled = weights * _reciprocal(bse)[:, None]
        units, width = terms.shape
        if width**2 < min(units, len(weights)):
            return _possible(_cubes_from_moments(terms, scaled))
        batches = np.array_split(scaled, 1 + len(scaled) * units // _CELLS_AT_ONCE)
        sums = [column_sums(_power(terms @ batch.T, 3)) for batch in batches]
        return _possible(np.concatenate(sums))

    def combined(self, matrix: Matrix) -> ThirdMoments | None:
        """Return the moments of linear combinations, or None if they need some that were lost."""
        most_mixed = self.most_mixed
        if math.isfinite(most_mixed):
            most_mixed //= max(column_sums((matrix != 0).T).max(), 1)
        if not most_mixed:
            return None
        mixing = matrix if isinstance(self.terms, np.ndarray) else sparse.csr_array(matrix)
        return ThirdMoments(self.terms @ mixing.T, most_mixed=most_mixed)

    def tabulate(self, bse: Array) -> MomentTable:
        """Sum the products of three terms, among each set of estimates that share labeled rows."""
        if self.table is not None:
            return self.table
        scale = np.where(bse > 0, bse, 1)
        terms = sparse.csc_array(scaled_columns(self.terms, 1 / scale))
        sets = _linked_sets(terms)
        sizes = np.bincount(sets)
        most_mixed = min(self.most_mixed, _most_mixed_that_fit(sizes))
        mixing = sizes > 1 if most_mixed > 1 else np.zeros(len(sizes), bool)
        alone = np.flatnonzero(~mixing[sets])
        indices = [np.column_stack([alone, alone, alone])]
        values = [column_sums(terms.power(3))[alone]]
        for label in np.flatnonzero(mixing):
            members = np.flatnonzero(sets == label)
            summed = _sums_of_pairs if most_mixed == 2 else _sums_of_triples
            triples, sums = summed(nonzero_rows(terms, members))
            indices.append(members[triples])
            values.append(sums)
        return MomentTable(scale, np.vstack(indices), np.concatenate(values), most_mixed)


def _most_mixed_that_fit(sizes: Array) -> float:
    """Return the `most_mixed` for which a file has room, given the linked sets' sizes."""
    triples = sizes * (sizes + 1.0) * (sizes + 2) / 6
    if np.sum(triples - sizes) <= _MOST_MOMENTS:
        return math.inf
    return 2 if np.sum(sizes * (sizes - 1.0)) <= _MOST_MOMENTS else 1


def _reciprocal(bse: Array) -> Array:
    """Return 1 / bse, or 0 where there is no variance."""
    return ratio(1, bse)


def _possible(skewness: Array) -> Array:
    """Hold a skewness in [-1, 1]. No sample has more; rounding in an exact fit could."""
    return np.asarray(skewness.clip(-1, 1))


def _power(terms: Matrix, exponent: int) -> Matrix:
    """Square or cube each term; numpy's own cube is slow."""
    if not isinstance(terms, np.ndarray):
        rows = sparse.csr_array(terms)
        rows.sum_duplicates()
        return with_entries(rows, _power(rows.data, exponent))
    return terms * terms if exponent == 2 else terms * terms * terms


def _cubes_from_moments(terms: Array, weights: Array) -> Array:
    """Return the sum of (u'w)^3 for each row w of `weights` (m, j), from `terms` (units, j).

    It is the sum over i of w_i w' T_i w, where T_i (j, j) is the sum of u_i u u'.
    """
    sums = np.zeros(len(weights))
    for index in range(terms.shape[1]):
        moments = (terms.T * terms[:, index]) @ terms
        sums += weights[:, index] * np.einsum("ij,ij->i", weights @ moments, weights)
    return sums


def _linked_sets(terms: Matrix) -> Array:
    """Give one number to the estimates that share a unit, directly or through others."""
    graph = sparse.bmat([[None, (terms != 0).T], [terms != 0, None]])
    components = connected_components(graph)[1][: terms.shape[1]]
    return np.asarray(np.unique(components, return_inverse=True)[1])


def _sums_of_triples(terms: Array) -> tuple[Array, Array]:
    """Return every i <= j <= k among the columns of `terms`, and each one's sum of u_i u_j u_k."""
    triples, sums = [], []
    for first in range(terms.shape[1]):
        rest = terms[:, first:]
        second, third = np.triu_indices(rest.shape[1])
        triples.append(first + np.column_stack([np.zeros_like(second), second, third]))
        products = (rest.T * terms[:, first]) @ rest
        sums.append(products[second, third])
    return np.vstack(triples), np.concatenate(sums)


def _sums_of_pairs(terms: Array) -> tuple[Array, Array]:
    """Return the same for the triples i, i, j only, which are all that a difference needs."""
    squared, other = np.divmod(np.arange(terms.shape[1] ** 2), terms.shape[1])
    triples = np.sort(np.column_stack([squared, squared, other]), axis=1)
    return triples, (_power(terms, 2).T @ terms).ravel()
