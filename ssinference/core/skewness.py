"""Third moments of the influence terms, kept so that any function of the estimates has them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ssinference.core import Array
from ssinference.core.matrices import Matrix, column_sums, dense, scaled_columns

_MOST_MOMENTS = 100_000  # between estimates, in a saved file


@dataclass(frozen=True)
class MomentTable:
    """The sums of u_i u_j u_k for i <= j <= k, with u in units of `scale`. It holds no row."""

    scale: Array
    indices: Array
    values: Array
    complete: bool  # False if there were too many to keep those between estimates


@dataclass(frozen=True)
class ThirdMoments:
    """Terms u, a column for each estimate, whose products of three sum to the third moments."""

    terms: Matrix
    table: MomentTable | None = None  # if they were read from one
    complete: bool = True

    @classmethod
    def from_table(cls, table: MomentTable) -> ThirdMoments:
        """Make up terms that have the table's moments.

        They come from 24 x y z = the sum of s t (x + s y + t z)^3 over the signs s and t.
        """
        indices, count = table.indices, len(table.values)
        distinct = 1 + (np.diff(indices, axis=1) != 0).sum(axis=1)
        size = np.cbrt(table.values * np.array([0, 1, 3, 6])[distinct] / 24)[:, None]
        places = np.repeat(np.arange(count), 3), indices.ravel()
        blocks = [
            sparse.coo_array(
                ((s * t * size * [1, s, t] * table.scale[indices]).ravel(), places),
                (count, len(table.scale)),
            )
            for s, t in itertools.product((1, -1), repeat=2)
        ]
        return cls(sparse.csr_array(sparse.vstack(blocks)), table, table.complete)

    def skewness(self, bse: Array) -> Array:
        """Return the sum of u^3 over the cube of each standard error."""
        terms = scaled_columns(self.terms, 1 / np.where(bse > 0, bse, np.inf))
        cubes = terms * terms * terms if isinstance(terms, np.ndarray) else terms.power(3)
        # No sample has more; rounding in an exact fit could.
        return np.asarray(column_sums(cubes).clip(-1, 1))

    def combined(self, matrix: Matrix) -> ThirdMoments | None:
        """Return the moments of linear combinations, or None if they need some that were lost."""
        if not self.complete and column_sums((matrix != 0).T).max() > 1:
            return None
        mixing = matrix if isinstance(self.terms, np.ndarray) else sparse.csr_array(matrix)
        return ThirdMoments(self.terms @ mixing.T, complete=self.complete)

    def tabulate(self, bse: Array) -> MomentTable:
        """Sum the products of three terms, among each set of estimates that share labeled rows."""
        if self.table is not None:
            return self.table
        scale, count = np.where(bse > 0, bse, 1), len(bse)
        terms = sparse.csc_array(scaled_columns(self.terms, 1 / scale))
        linked = sparse.bmat([[None, (terms != 0).T], [terms != 0, None]])
        sets = np.unique(connected_components(linked)[1][:count], return_inverse=True)[1]
        sizes = np.bincount(sets)
        fits = np.sum(sizes * (sizes + 1.0) * (sizes + 2) / 6 - sizes) <= _MOST_MOMENTS
        complete = self.complete and bool(fits)
        alone = np.flatnonzero((sizes[sets] == 1) | (not complete))
        indices, values = [np.repeat(alone[:, None], 3, 1)], [column_sums(terms.power(3))[alone]]
        for label in np.flatnonzero(sizes > 1) if complete else ():
            members = np.flatnonzero(sets == label)
            block = terms[:, members]
            rows = dense(sparse.csr_array(block)[np.unique(block.indices)])
            for first in range(len(members)):
                rest = rows[:, first:]
                second, third = np.triu_indices(rest.shape[1])
                indices.append(members[np.column_stack([0 * second, second, third]) + first])
                values.append(((rest.T * rows[:, first]) @ rest)[second, third])
        return MomentTable(scale, np.vstack(indices), np.concatenate(values), complete)
