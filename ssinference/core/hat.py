"""The hat matrix H of a linear fit, which turns responses into fitted values.

H is n by n, so it is never formed. With each row times the root of its weight, H = B B' for a
matrix B of shape (n, k). In least squares, B is an orthonormal basis of the columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.core import Array


@dataclass(frozen=True)
class Hat:
    """The hat matrix of a fit to n rows."""

    basis: Array  # B, (n, k)
    root: Array  # (n,), the square roots of the weights

    @property
    def size(self) -> int:
        """The number of rows in the fit."""
        return len(self.root)

    @property
    def rank(self) -> int:
        """The degrees of freedom that the fit takes."""
        return int(self.basis.shape[1])

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of H, (n,)."""
        return squared_row_lengths(self.basis)


@dataclass(frozen=True)
class PartialHat(Hat):
    """Some rows of a larger fit's hat matrix, in which fixed effects may have been absorbed."""

    rows: int  # in the larger fit
    absorbed_rank: int = 0
    absorbed_leverage: Array | float = 0.0

    @property
    def size(self) -> int:
        return self.rows

    @property
    def rank(self) -> int:
        return min(super().rank + self.absorbed_rank, self.rows - 1)

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(squared_row_lengths(self.basis) + self.absorbed_leverage)


@dataclass(frozen=True)
class RidgeHat(Hat):
    """The hat matrix of a penalised fit, whose B is shorter than an orthonormal basis."""

    @property
    def trace(self) -> float:
        """The effective number of columns, with the constant."""
        return float(self.leverage.sum())

    @property
    def rank(self) -> int:
        """The trace as a whole number, which reaches n only if the fit has no residuals at all."""
        if self.trace > self.size - 1e-6:
            return self.size
        return min(round(self.trace), self.size - 1)


def squared_row_lengths(matrix: Array) -> Array:
    """Return the sum of squares of each row."""
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
