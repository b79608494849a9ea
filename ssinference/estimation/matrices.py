"""Matrices over the estimates, which are dense when few and sparse when there are many groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ssinference.estimation import Array

Matrix = Any  # a numpy array or a scipy sparse array
MOST_DENSE = 200  # estimates


def dense(matrix: Matrix) -> Array:
    """Return a matrix as a numpy array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def diagonal_matrix(values: Array) -> Matrix:
    """Return the matrix with this diagonal."""
    if len(values) <= MOST_DENSE:
        return np.diag(values)
    return sparse.csr_array(sparse.diags(values))


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """Return the matrix with these blocks along its diagonal."""
    if len(blocks) == 1 and isinstance(blocks[0], np.ndarray):
        return blocks[0]
    joined = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    return compact(joined)


def compact(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as a dense one if it is small."""
    return dense(matrix) if max(matrix.shape) <= MOST_DENSE else matrix


def sandwich(outer: Matrix, middle: Matrix) -> Matrix:
    """Return outer @ middle @ outer.T."""
    return compact(outer @ middle @ outer.T)


def scaled_columns(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each column by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    return matrix @ sparse.csr_array(sparse.diags(factors))


def column_sums(matrix: Matrix) -> Array:
    """Sum each column."""
    return np.asarray(matrix.sum(axis=0)).ravel()


def group_sums(codes: Array, values: Matrix, count: int) -> Matrix:
    """Add up the rows that share a code; the sum of code c is row c of `count`."""
    size = len(codes)
    return sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), (count, size)) @ values
