"""Products with very wide matrices, cut into slabs that BLAS keeps on one thread.

The pass over rows already has a thread a core. BLAS's own threads would fight those for the cores,
and gain nothing on a few rows by thousands of columns.
"""

from __future__ import annotations

import numpy as np

from ssinference.estimation import Array

_WIDEST = 1024
_FEW_ROWS = 6  # up to this, a product with each row beats the copying in a matrix product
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
    if len(left) <= _FEW_ROWS and a.strides[2] == a.itemsize:
        products = (b[:, None] @ a[..., None])[..., 0]
    else:
        products = a @ b.transpose(0, 2, 1)
    return np.asarray(products.sum(axis=0) + a_rest @ b_rest.T)


def mix(matrix: Array, wide: Array) -> Array:
    """Return matrix @ wide."""
    width = _width(*matrix.shape)
    if not 0 < width < wide.shape[1]:
        return np.asarray(matrix @ wide)
    out = np.empty((len(matrix), wide.shape[1]))
    for part, target in zip(_slabs(wide, width), _slabs(out, width), strict=True):
        np.matmul(matrix, part, out=target)
    return out


def row_sums(wide: Array) -> Array:
    """Return wide.sum(axis=1), which numpy is slow at when the columns are what is contiguous."""
    width = _width(len(wide), 1)
    if wide.strides[1] == wide.itemsize or not 0 < width < wide.shape[1]:
        return np.asarray(wide.sum(axis=1))
    slabs, rest = _slabs(wide, width)
    return np.asarray((slabs @ np.ones(width)).sum(axis=0) + rest.sum(axis=1))
