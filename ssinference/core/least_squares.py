"""Weighted least squares, on regressors that are factorised as Q R.

With y the centred responses, each row times the root of its share of the weight, the standardised
coefficients b solve R b = Q'y.
"""

from __future__ import annotations

import numpy as np
from statsmodels.regression.linear_model import OLS

from ssinference.core import Array
from ssinference.core.hat import Hat
from ssinference.core.products import cross_products
from ssinference.core.regressors import Regressors

EXACT_FIT = 1 - 1e-14  # an R-squared above this leaves only rounding error
_FULL_LEVERAGE = 1 - 1e-8


class LeastSquares:
    """The fit of responses (n, r) on p regressors, with weights (n,).

    statsmodels is given the problem reduced by QR, which has the same solution. Its SVD of the
    tall matrix would wake BLAS's threads, which then spin on a core through the unlabeled pass.
    A `resample`, one of hundreds, does without statsmodels' overhead.

    Attributes
    ----------
    residuals : (n, r)
    slopes : (p, r)
        In the columns' own units, and zero for aliased columns.
    """

    def __init__(
        self, regressors: Regressors, responses: Array, weights: Array, resample: bool = False
    ) -> None:
        self.regressors = regressors
        self.hat = regressors.hat
        root = regressors.root[:, None]
        centred = responses - average(responses, weights)
        reduced = cross_products(self.hat.basis.T, (centred * root).T)  # Q'y
        if regressors.rank == 1:  # the mean is the whole fit
            coefficients = np.zeros_like(reduced)
        elif resample:
            coefficients = np.linalg.solve(regressors.triangle, reduced)
        else:
            results = OLS(reduced, regressors.triangle, hasconst=False).fit()
            coefficients = results.params.reshape(reduced.shape)
        self.residuals = centred - regressors.matrix @ coefficients / root
        kept = regressors.kept
        self.slopes = np.zeros((len(regressors.means), responses.shape[1]))
        self.slopes[kept] = coefficients[1:] / regressors.scale[kept, None]

    @property
    def factor(self) -> Array:
        """F (p, k - 1), with F F' the inverse of the columns' covariance; aliased ones have 0."""
        regressors = self.regressors
        factor = np.zeros((len(regressors.means), len(regressors.kept)))
        factor[regressors.kept] = regressors.whitening()
        return factor

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Return a (n,), each response's weight in the fit at the labeled mean plus `gap` (p,).

        With z = (constant, gap / scale), that is a = sqrt(s) Q R'^-1 z. Given gaps (n, p) and
        constants (n,), each row's weight is at its own z.
        """
        regressors = self.regressors
        kept = regressors.kept
        standardised = np.atleast_2d(gap)[:, kept] / regressors.scale[kept]
        points = np.column_stack([constant, standardised])
        solved = np.linalg.solve(regressors.triangle.T, points.T).T
        solved = np.broadcast_to(solved, self.hat.basis.shape)
        return np.asarray(np.einsum("ij,ij->i", self.hat.basis, solved) * self.hat.root)


def average(values: Array, weights: Array) -> Array:
    """Return the weighted means of columns (n, p); a constant column's is that constant exactly."""
    means = (values * weights[:, None]).sum(axis=0) / weights.sum()
    constant = (values == values[0]).all(axis=0)
    return np.asarray(np.where(constant, values[0], means))


def leave_one_out_errors(
    columns: Array, responses: Array, weights: Array, widths: list[int]
) -> Array:
    """Score the fits on the first `width` columns, for each width, from one factorisation.

    A score is the sum over the responses (n, r) of log PRESS, where PRESS is the weighted sum of
    (e / (1 - h))^2. It is infinite for a fit with no residual degrees of freedom.
    """
    regressors = Regressors(columns, weights)
    centred = (responses - average(responses, weights)) * regressors.root[:, None]
    rounding = 1e-20 * (centred**2).sum(axis=0) + np.finfo(float).tiny
    errors = np.full(len(widths), np.inf)
    for index, width in enumerate(widths):
        rank = 1 + np.count_nonzero(regressors.kept < width)
        if rank < len(columns):
            hat = Hat(regressors.hat.basis[:, :rank], regressors.root)
            residuals = centred - hat.basis @ (hat.basis.T @ centred)
            press = (left_out_residuals(residuals, hat, centred) ** 2).sum(axis=0)
            errors[index] = np.log(press + rounding).sum()
    return errors


def left_out_residuals(residuals: Array, hat: Hat, centred: Array) -> Array:
    """Return e / (1 - h), (n, r), or the `centred` response where no other row can predict it."""
    leverage = hat.leverage[:, None]
    alone = leverage > _FULL_LEVERAGE
    return np.where(alone, centred, residuals / np.where(alone, 1, 1 - leverage))
