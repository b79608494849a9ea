"""Matrix products, for matrices that may be dense, sparse or very wide.

A matrix over the estimates is dense when they are few, and sparse when there are many groups. The
functions of the first section take either kind.

A matrix over the rows of a chunk is wide, of shape (p, n). Products with it are cut into slabs that
BLAS keeps on one thread. The pass over rows already has a thread a core. BLAS's own threads would
fight those for the cores, and gain nothing on a few rows by thousands of columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ssinference.arrays import Array

# Dense and sparse matrices alike.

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


def nonzero_rows(matrix: Matrix, columns: Array) -> Array:
    """Return some columns as an array, without the rows that a sparse matrix leaves out of all."""
    if isinstance(matrix, np.ndarray):
        return matrix[:, columns]
    block = sparse.csc_array(matrix)[:, columns]
    return dense(sparse.csr_array(block)[np.unique(block.indices)])


def row_maxima(matrix: Matrix) -> Array:
    """Return the greatest entry in each row of a matrix that has no negative one."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.max(axis=1, initial=0))
    return dense(sparse.csr_array(matrix).max(axis=1)).ravel()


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


# Products with wide matrices, (p, n), in slabs.

_WIDEST = 1024  # columns in a slab
_WIDTH_STEP = 64  # a slab's width is a multiple of this
_FEW_ROWS = 8  # up to this, a product with each row beats the copying in a matrix product
_LINES = 16  # into which a slab is folded to sum its rows
_UNTHREADED = 200_000  # multiplications in one product


def cross_products(left: Array, right: Array) -> Array:
    """Return left @ right.T, of shape (p, q), for matrices (p, n) and (q, n)."""
    width = _slab_width(len(left), len(right))
    if not 0 < width < left.shape[1]:
        return np.asarray(np.dot(left, right.T))
    left_slabs, left_rest = _slabs(left, width)
    right_slabs, right_rest = _slabs(right, width)
    rows_are_contiguous = left_slabs.strides[2] == left_slabs.itemsize
    if len(left) > _FEW_ROWS or not rows_are_contiguous:
        products = (left_slabs @ right_slabs.transpose(0, 2, 1)).sum(axis=0)
    elif left is right:
        products = _symmetric_products(left_slabs)
    else:
        by_left_row = right_slabs[:, None] @ left_slabs[..., None]  # (slabs, p, q, 1)
        products = by_left_row[..., 0].sum(axis=0)
    return np.asarray(products + left_rest @ right_rest.T)


def mix(matrix: Array, wide: Array, out: Array | None = None) -> Array:
    """Return matrix @ wide, (q, n), in `out` if it is given; its rows must each be contiguous."""
    width = _slab_width(*matrix.shape)
    if not 0 < width < wide.shape[1]:
        return np.asarray(np.matmul(matrix, wide, out=out))
    if out is None:
        out = np.empty((len(matrix), wide.shape[1]))
    slabs, rest = _slabs(wide, width)
    out_slabs, out_rest = _slabs(out, width)
    np.matmul(matrix, slabs, out=out_slabs)
    np.matmul(matrix, rest, out=out_rest)
    return out


def row_sums(wide: Array) -> Array:
    """Return wide.sum(axis=1), of shape (p,), which BLAS is quicker at than numpy."""
    width = _slab_width(len(wide), 1)
    if not 0 < width < wide.shape[1]:
        return np.asarray(wide.sum(axis=1))
    slabs, rest = _slabs(wide, width)
    if len(wide) > 1 and wide.flags.f_contiguous:
        # Adding short columns is slow, so lay many end to end and add those.
        lines = slabs.transpose(0, 2, 1).reshape(len(slabs), _LINES, -1)
        folded = (np.ones(_LINES) @ lines).sum(axis=0)
        partial_sums = folded.reshape(-1, len(wide))
    else:
        partial_sums = slabs @ np.ones(width)
    return np.asarray(partial_sums.sum(axis=0) + rest.sum(axis=1))


def _slab_width(rows: int, other_rows: int) -> int:
    """Return the most columns for which a product stays on one thread; 0 if even a few do not."""
    per_column = max(rows * other_rows, 1)
    width = min(_UNTHREADED // per_column, _WIDEST)
    return width // _WIDTH_STEP * _WIDTH_STEP


def _slabs(wide: Array, width: int) -> tuple[Array, Array]:
    """Return views of a matrix as a stack (slabs, p, width), and of the columns left over."""
    count = wide.shape[1] // width
    stop = count * width
    stack = wide[:, :stop].reshape(len(wide), count, width)
    return stack.transpose(1, 0, 2), wide[:, stop:]


def _symmetric_products(slabs: Array) -> Array:
    """Return the sum of slab @ slab.T over a stack (slabs, p, width), computing half of it."""
    size = slabs.shape[1]
    products = np.empty((size, size))
    for row in range(size):
        with_later_rows = slabs[:, row:] @ slabs[:, row, :, None]  # (slabs, p - row, 1)
        sums = with_later_rows.sum(axis=0)[:, 0]
        products[row, row:] = sums
        products[row:, row] = sums
    return products
