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

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of the residuals' sum of squares."""
        return self.size - self.rank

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
    """The hat matrix of a penalised fit. Its eigenvalues lie between 0 and 1, and M = I - H.

    Least squares has one number n - k for all the traces of M's powers. Here they differ.
    `absorbed` counts intercepts that were taken out beforehand. They leave no residual, so they
    are kept out of those traces, and as in least squares the caller must allow for them.
    """

    absorbed: int = 0

    @cached_property
    def _eigenvalues_of_m(self) -> Array:
        dimensions = self.size - self.absorbed
        of_h = np.linalg.eigvalsh(self.basis.T @ self.basis)[-dimensions:]
        return np.concatenate([1 - of_h, np.ones(dimensions - len(of_h))])

    @cached_property
    def rank(self) -> int:
        """N - tr(M^2), so that the residuals' sum of squares over n - rank is not too small.

        It is rounded, and reaches n only if the fit has no residuals at all.
        """
        left = float(np.sum(self._eigenvalues_of_m**2))
        rounded = 0 if left < 1e-20 else max(round(left), 1)
        return self.size - self.absorbed - rounded

    @cached_property
    def df_resid(self) -> int:
        """Satterthwaite's tr(M^2)^2 / tr(M^4). Residuals that are shrunk evenly keep theirs."""
        squares = self._eigenvalues_of_m**2
        return round(squares.sum() ** 2 / max(squares @ squares, 1e-300)) + self.absorbed


def squared_row_lengths(matrix: Array) -> Array:
    """Return the sum of squares of each row."""
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
