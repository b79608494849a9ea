"""Weighted least squares on centred, scaled columns, with aliased ones left out.

Only numpy's linear algebra is used. scipy's brings a second pool of BLAS threads, and alternating
between the two on small matrices can be a hundred times slower.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.regression.linear_model import OLS

from ssinference.core import Array
from ssinference.core.products import cross_products, mix

EXACT_FIT = 1 - 1e-14  # an R-squared above this leaves only rounding error
_ALIASED = 1e-8  # of a column's spread is all that earlier columns leave unexplained
_ROUNDING = 8 * np.finfo(float).eps  # of a column's size is noise, whatever its spread


@dataclass(frozen=True)
class Hat:
    """A fit's projection: an orthonormal basis of its columns, each row times `root`."""

    basis: Array
    root: Array  # the square roots of the weights

    @property
    def size(self) -> int:
        """The number of rows in the fit."""
        return len(self.root)

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.basis, self.basis))


@dataclass(frozen=True)
class PartialHat(Hat):
    """Some rows of a larger fit's projection, in which fixed effects may have been absorbed."""

    rows: int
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
        return np.asarray(np.einsum("ij,ij->i", self.basis, self.basis) + self.absorbed_leverage)


class Regressors:
    """A constant and some columns, standardised, with those that add nothing set aside.

    `shift` is what was already taken off the columns; it says how many digits they can have.
    """

    def __init__(self, columns: Array, weights: Array, shift: Array | float = 0.0) -> None:
        self.shares = weights / weights.sum()
        self.root = np.sqrt(self.shares)
        self.means = self.shares @ columns
        matrix = np.empty((len(columns), columns.shape[1] + 1), order="F")
        matrix[:, 0] = 1
        np.subtract(columns, self.means, out=matrix[:, 1:])
        matrix *= self.root[:, None]
        self.spread = np.sqrt(np.einsum("ij,ij->j", matrix[:, 1:], matrix[:, 1:]))
        self.noise = _ROUNDING * np.hypot(self.means + shift, self.spread)
        self.scale = np.where(self.spread > self.noise, self.spread, np.inf)
        matrix[:, 1:] /= self.scale
        basis, triangle = _orthonormalise(matrix)
        tolerance = np.concatenate([[0], np.maximum(_ALIASED, self.noise / self.scale)])
        independent = _independent_columns(triangle, tolerance)
        self.kept = independent[1:] - 1
        self.matrix, self.triangle, self._every_column = matrix, triangle, triangle
        if len(independent) < matrix.shape[1]:
            turn, self.triangle = np.linalg.qr(triangle[:, independent])
            self.matrix, basis = matrix[:, independent], basis @ turn
        self.hat = Hat(basis, self.root)

    @property
    def rank(self) -> int:
        return len(self.kept) + 1

    @property
    def aliased(self) -> Array:
        return np.delete(np.arange(len(self.means)), self.kept)

    def aliases(self) -> Array:
        """Return, for each aliased column, slopes under which the labeled rows are constant."""
        aliased, triangle = self.aliased, self._every_column
        relation = np.linalg.lstsq(triangle[:, self.kept + 1], triangle[:, aliased + 1], rcond=None)
        slopes = np.zeros((len(self.means), len(aliased)))
        slopes[self.kept] = -relation[0] * self.spread[aliased] / self.scale[self.kept, None]
        slopes[aliased, np.arange(len(aliased))] = 1
        return slopes

    def nearly_collinear(self) -> bool:
        """Tell whether sums of squares would lose more than about four digits."""
        return len(self.kept) > 1 and bool(np.abs(np.diagonal(self.triangle)).min() < 1e-2)


def _orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """Return Q and R of a matrix with unit columns.

    Two rounds of Cholesky are as accurate as Householder's QR unless columns are nearly aliased,
    and they do not wake BLAS's threads, which stall small fits on a busy machine.
    """
    rows, triangle = matrix.T, np.eye(matrix.shape[1])
    if len(rows) == 1:
        return matrix, triangle
    for least_pivot in (1e-4, 0.999):
        try:
            factor = np.linalg.cholesky(cross_products(rows, rows))
        except np.linalg.LinAlgError:
            break
        if not np.diagonal(factor).min() > least_pivot:
            break
        rows, triangle = mix(np.linalg.inv(factor), rows), factor.T @ triangle
    else:
        return rows.T, triangle
    basis, triangle = np.linalg.qr(matrix)
    return basis, triangle


def independent_columns(matrix: Array) -> Array:
    """List the columns that are no combination of earlier ones, with no constant added."""
    sizes = np.linalg.norm(matrix, axis=0)
    return _independent_columns(np.linalg.qr(matrix)[1], _ALIASED * sizes)


def _independent_columns(triangle: Array, tolerance: Array) -> Array:
    """Keep each column that the kept ones before it do not explain."""
    count = triangle.shape[1]
    if len(triangle) == count and (np.abs(np.diagonal(triangle)) > tolerance).all():
        return np.arange(count)
    basis, kept = np.empty((min(triangle.shape), len(triangle))), list[int]()
    for index, column in enumerate(triangle.T):
        known = basis[: len(kept)]
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (known @ column) @ known
        size = np.linalg.norm(column)
        if size > tolerance[index] and len(kept) < len(basis):
            basis[len(kept)] = column / size
            kept.append(index)
    return np.array(kept, dtype=int)


class LeastSquares:
    """The fit of one or more responses, a column each, on some regressors.

    statsmodels is given the problem reduced by QR, which has the same solution. Its SVD of the
    tall matrix would wake BLAS's threads, which then spin on a core through the unlabeled pass.
    A `resample`, one of hundreds, does without statsmodels' overhead.
    """

    def __init__(
        self, regressors: Regressors, responses: Array, weights: Array, resample: bool = False
    ) -> None:
        self.regressors, root = regressors, regressors.root[:, None]
        centred = responses - average(responses, weights)
        reduced = cross_products(regressors.hat.basis.T, (centred * root).T)
        if regressors.rank == 1:  # the mean is the whole fit
            fitted = np.zeros_like(reduced)
        elif resample:
            fitted = np.linalg.solve(regressors.triangle, reduced)
        else:
            fitted = (
                OLS(reduced, regressors.triangle, hasconst=False)
                .fit()
                .params.reshape(reduced.shape)
            )
        self.hat = regressors.hat
        self.residuals = centred - regressors.matrix @ fitted / root
        self.slopes = np.zeros((len(regressors.means), responses.shape[1]))
        kept = regressors.kept
        self.slopes[kept] = fitted[1:] / regressors.scale[kept, None]

    def whitening(self) -> Array:
        """Return the matrix that makes the kept columns uncorrelated on the labeled rows."""
        inverse = np.linalg.inv(self.regressors.triangle[1:, 1:])
        return np.asarray(inverse / self.regressors.scale[self.regressors.kept, None])

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Return each response's weight in the fit at the labeled mean plus `gap`.

        Given a gap and a constant for each row, each row's weight is at its own point.
        """
        kept = self.regressors.kept
        points = np.column_stack(
            [constant, np.atleast_2d(gap)[:, kept] / self.regressors.scale[kept]]
        )
        solved = np.linalg.solve(self.regressors.triangle.T, points.T).T
        solved = np.broadcast_to(solved, self.hat.basis.shape)
        return np.asarray(np.einsum("ij,ij->i", self.hat.basis, solved) * self.hat.root)


def average(values: Array, weights: Array) -> Array:
    """Return the columns' weighted means; a constant column's is that constant exactly."""
    means = (values * weights[:, None]).sum(axis=0) / weights.sum()
    return np.asarray(np.where((values == values[0]).all(axis=0), values[0], means))


def leave_one_out_errors(
    columns: Array, responses: Array, weights: Array, widths: list[int]
) -> Array:
    """Score the fits on the first `width` columns, for each width, from one factorisation."""
    regressors = Regressors(columns, weights)
    basis = regressors.hat.basis
    centred = (responses - average(responses, weights)) * regressors.root[:, None]
    errors = np.full(len(widths), np.inf)
    for index, width in enumerate(widths):
        hat = Hat(basis[:, : 1 + np.count_nonzero(regressors.kept < width)], regressors.root)
        if hat.rank < len(columns):
            residuals = centred - hat.basis @ (hat.basis.T @ centred)
            alone = (hat.leverage > 1 - 1e-8)[:, None]  # no fit without the row can predict it
            left_out = np.where(alone, centred, residuals / (1 - hat.leverage[:, None] + alone))
            floor = 1e-20 * (centred**2).sum(axis=0) + np.finfo(float).tiny
            errors[index] = np.log((left_out**2).sum(axis=0) + floor).sum()
    return errors
