"""Products with very wide matrices, cut into slabs that BLAS keeps on one thread.

The pass over rows already has a thread a core. BLAS's own threads would fight those for the cores,
and gain nothing on a few rows by thousands of columns. Below, a wide matrix has the shape (p, n).
"""

from __future__ import annotations

import numpy as np

from ssinference.core import Array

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
