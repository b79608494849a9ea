"""Matrices over the estimates, which are dense when few and sparse when there are many groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ssinference.core import Array

Matrix = Any  # a numpy array, a scipy sparse array, or for a covariance a PlusLowRank
MOST_DENSE = 200  # estimates
_DENSE_ROOM = 8  # cells for each entry, up to which dense products are the quicker
_BAND = 250  # columns
_ROUNDING_EIGENVALUE = 1e-10  # of a correlation matrix


@dataclass(frozen=True)
class PlusLowRank:
    """The covariance sparse + factor @ factor.T, of many estimates that share a few parameters."""

    sparse: Matrix
    factor: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factor), len(self.factor)

    def diagonal(self) -> Array:
        return np.asarray(self.sparse.diagonal() + np.einsum("ij,ij->i", self.factor, self.factor))

    def toarray(self) -> Array:
        return np.asarray(dense(self.sparse) + self.factor @ self.factor.T)

    def __add__(self, other: Matrix) -> PlusLowRank:
        return PlusLowRank(self.sparse + other, self.factor)


def plus_low_rank(matrix: Matrix, factor: Array) -> Matrix:
    """Return matrix + factor @ factor.T, in memory that does not grow as the square of its size."""
    whole = PlusLowRank(matrix, factor)
    return whole.toarray() if isinstance(matrix, np.ndarray) else compact(whole)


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
    if len(blocks) == 1:
        return compact(blocks[0])
    parts = [
        (*block.nonzero(), block[block != 0])
        if isinstance(block, np.ndarray)
        else sparse.find(block)
        for block in blocks
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    shapes = np.array([block.shape for block in blocks])
    corners = np.cumsum(shapes, axis=0) - shapes
    first_rows, first_columns = corners.repeat([len(part[0]) for part in parts], axis=0).T
    places = first_rows + rows, first_columns + columns
    return compact(sparse.csr_array((values, places), tuple(shapes.sum(axis=0))))


def compact(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as a dense one if it is small."""
    return dense(matrix) if max(matrix.shape) <= MOST_DENSE else matrix


def sandwich(outer: Matrix, middle: Matrix) -> Matrix:
    """Return outer @ middle @ outer.T."""
    if isinstance(middle, PlusLowRank):
        return plus_low_rank(sandwich(outer, middle.sparse), outer @ middle.factor)
    return compact(outer @ middle @ outer.T)


def symmetric_root(cov: Array, rounding: Array | float = 0.0) -> Array:
    """Return a matrix R with R'R = cov, so that z @ R has that covariance for normal rows z.

    R is the symmetric root of the correlations, times the standard deviations. That root is
    unique, where eigenvectors are not, so a seed gives the same draws on every processor. For the
    same reason, eigenvalues that are rounding error count as 0, as do variances up to `rounding`.
    """
    variances = cov.diagonal()
    deviations = np.sqrt(np.where(variances > rounding, variances, 0))
    scale = np.where(deviations > 0, deviations, np.inf)
    eigenvalues, axes = np.linalg.eigh(cov / scale / scale[:, None])
    roots = np.sqrt(np.where(eigenvalues > _ROUNDING_EIGENVALUE, eigenvalues, 0))
    return np.asarray((axes * roots) @ axes.T * deviations)


def scaled_columns(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each column by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    rows = sparse.csr_array(matrix)
    return with_entries(rows, rows.data * factors.take(rows.indices))


def scaled_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each row by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    rows = sparse.csr_array(matrix)
    return with_entries(rows, rows.data * factors.repeat(np.diff(rows.indptr)))


def with_entries(rows: Matrix, entries: Array) -> Matrix:
    """Return a sparse matrix of rows with other values in the same places."""
    return sparse.csr_array((entries, rows.indices.copy(), rows.indptr.copy()), rows.shape)


def rescaled(covariance: Matrix, factors: Array) -> Matrix:
    """Return the covariance of some estimates, each times its factor."""
    if isinstance(covariance, PlusLowRank):
        factor = scaled_rows(covariance.factor, factors)
        return plus_low_rank(rescaled(covariance.sparse, factors), factor)
    return compact(scaled_rows(scaled_columns(covariance, factors), factors))


def stacked_rows(first: Matrix, second: Matrix) -> Matrix:
    """Return one matrix above another."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.vstack([first, second])
    return compact(sparse.csr_array(sparse.vstack(list(map(sparse.csr_array, (first, second))))))


def gram(matrix: Matrix) -> Matrix:
    """Return matrix' matrix. That of a sparse one is dense if it would be nearly full."""
    width = matrix.shape[1]
    if isinstance(matrix, np.ndarray):
        return matrix.T @ matrix
    entries = np.diff(sparse.csr_array(matrix).indptr).astype(float)
    if np.sum(entries * (entries - 1)) < width**2:
        return matrix.T @ matrix
    columns = sparse.csr_array(matrix.T)
    products = np.empty((width, width))
    for start in range(0, width, _BAND):  # the bands on and below the diagonal give all of it
        band = slice(start, start + _BAND)
        products[start:, band] = dense(columns[start:] @ columns[band].T)
        products[band, start:] = products[start:, band].T
    return products


def column_sums(matrix: Matrix) -> Array:
    """Sum each column."""
    return np.asarray(matrix.sum(axis=0)).ravel()


def group_sums(codes: Array, values: Matrix, count: int) -> Matrix:
    """Add up the rows that share a code; the sum of code c is row c of `count`."""
    size = len(codes)
    return sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), (count, size)) @ values


def sums_of_parts(parts: Sequence[tuple[Array, Matrix]], count: int) -> Matrix:
    """Return `group_sums` over several pairs of codes and values, as dense if it is full enough."""
    if all(isinstance(values, np.ndarray) for _, values in parts):
        codes, values = zip(*parts, strict=True)
        return group_sums(np.concatenate(codes), np.vstack(values), count)
    width = parts[0][1].shape[1]
    entries = []
    for part_codes, part_values in parts:
        rows = sparse.csr_array(part_values)
        entries.append((rows.data, np.repeat(part_codes, np.diff(rows.indptr)), rows.indices))
    data, row_codes, columns = map(np.concatenate, zip(*entries, strict=True))
    if count * width > _DENSE_ROOM * len(data):
        return sparse.csr_array((data, (row_codes, columns)), (count, width))
    row_codes *= width
    row_codes += columns
    return np.bincount(row_codes, data, count * width).reshape(count, width)
