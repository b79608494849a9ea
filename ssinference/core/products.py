"""Products with very wide matrices, cut into slabs that BLAS keeps on one thread.

The pass over rows already has a thread a core. BLAS's own threads would fight those for the cores,
and gain nothing on a few rows by thousands of columns.
"""

from __future__ import annotations

import numpy as np

from ssinference.core import Array

_WIDEST = 1024
_FEW_ROWS = 8  # up to this, a product with each row beats the copying in a matrix product
_LINES = 16  # into which a slab is folded to sum its rows
_UNTHREADED = 200_000  # multiplications in one product


def _slabs(wide: Array, width: int) -> tuple[Array, Array]:
    """Return views of a matrix as a stack of slabs, and of the columns left over."""
    count = wide.shape[1] // width
    body = wide[:, : count * width].reshape(len(wide), count, width)
    return body.transpose(1, 0, 2), wide[:, count * width :]


def _width(rows: int, other_rows: int) -> int:
    return min(_UNTHREADED // max(rows * other_rows, 1), _WIDEST) // 64 * 64


def cross_products(left: Array, right: Array) -> Array:
    """Return left @ right.T."""
    width = _width(len(left), len(right))
    if not 0 < width < left.shape[1]:
        return np.asarray(np.dot(left, right.T))
    (a, a_rest), (b, b_rest) = _slabs(left, width), _slabs(right, width)
    if len(left) > _FEW_ROWS or a.strides[2] != a.itemsize:
        products = (a @ b.transpose(0, 2, 1)).sum(axis=0)
    elif left is right:
        products = np.empty((len(left), len(left)))
        for row in range(len(left)):
            half = (a[:, row:] @ a[:, row, :, None]).sum(axis=0)[:, 0]
            products[row, row:] = products[row:, row] = half
    else:
        products = (b[:, None] @ a[..., None])[..., 0].sum(axis=0)
    return np.asarray(products + a_rest @ b_rest.T)


def mix(matrix: Array, wide: Array, out: Array | None = None) -> Array:
    """Return matrix @ wide, in `out` if it is given; its rows must each be contiguous."""
    width = _width(*matrix.shape)
    if not 0 < width < wide.shape[1]:
        return np.asarray(np.matmul(matrix, wide, out=out))
    out = np.empty((len(matrix), wide.shape[1])) if out is None else out
    for part, target in zip(_slabs(wide, width), _slabs(out, width), strict=True):
        np.matmul(matrix, part, out=target)
    return out


def row_sums(wide: Array) -> Array:
    """Return wide.sum(axis=1), which BLAS is quicker at than numpy."""
    width = _width(len(wide), 1)
    if not 0 < width < wide.shape[1]:
        return np.asarray(wide.sum(axis=1))
    slabs, rest = _slabs(wide, width)
    if len(wide) < 2 or not wide.flags.f_contiguous:
        return np.asarray((slabs @ np.ones(width)).sum(axis=0) + rest.sum(axis=1))
    # Adding short columns is slow, so lay many end to end and add those.
    lines = slabs.transpose(0, 2, 1).reshape(len(slabs), _LINES, -1)
    folded = (np.ones(_LINES) @ lines).sum(axis=0).reshape(-1, len(wide))
    return np.asarray(folded.sum(axis=0) + rest.sum(axis=1))
