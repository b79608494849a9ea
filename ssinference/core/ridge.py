"""A ridge regression, with the members of a least squares fit.

The average G of `ridge_average` stands where the inverse of X'X stood. It is kept as a factor F
with G = F F'. With X and y centred, and each row times the root of its share s of the weight,

    B = (sqrt(s), X F),    hat matrix = B B',    slopes = F (X F)' y

That is one ridge fit, whose penalty is the matrix G^-1 - X'X. So HC3 and CR3 are its jackknife with
that penalty held, and the bootstrap holds it too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ssinference.core import Array
from ssinference.core.hat import RidgeHat
from ssinference.core.least_squares import average
from ssinference.core.penalty import Penalty
from ssinference.core.regressors import Regressors, Standardised
from ssinference.core.ridge_average import RidgeGrid


class Ridge:
    """The fit of responses (n, r) on p columns, given the factor F, (p, k).

    Attributes
    ----------
    residuals : (n, r)
    slopes : (p, r)
    """

    def __init__(self, regressors: Standardised, responses: Array, factor: Array) -> None:
        self.regressors = regressors
        self.factor = factor
        root = regressors.root[:, None]
        scores = _deviations(regressors) @ factor
        self.hat = RidgeHat(np.hstack([root, scores]), regressors.root)
        centred = responses - average(responses, regressors.shares)
        coefficients = scores.T @ (centred * root)
        self.residuals = centred - scores @ coefficients / root
        self.slopes = factor @ coefficients

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Return a (n,), each response's weight in the fit at the labeled mean plus `gap` (p,).

        That is a = sqrt(s) B (constant, gap F)'. Given gaps (n, p) and constants (n,), each row's
        weight is at its own point.
        """
        points = np.column_stack([constant, np.atleast_2d(gap) @ self.factor])
        points = np.broadcast_to(points, self.hat.basis.shape)
        return np.asarray(np.einsum("ij,ij->i", self.hat.basis, points) * self.hat.root)

    def refit(self, regressors: Standardised, responses: Array) -> Ridge:
        """Return the fit to a resample of the rows, under the same penalty.

        Choosing it again would favour small penalties, as a row's copies would predict it. With
        S = X F, and S* the same on the resample, G* = F (I - S'S + S*'S*)^-1 F'.
        """
        scores = self.hat.basis[:, 1:]
        new_scores = _deviations(regressors) @ self.factor
        change = new_scores.T @ new_scores - scores.T @ scores
        eigenvalues, axes = np.linalg.eigh(np.eye(len(change)) + change)
        real = eigenvalues > 1e-10  # a resample may lack a column that has no penalty
        factor = self.factor @ axes[:, real] / np.sqrt(eigenvalues[real])
        return Ridge(regressors, responses, factor)


class RidgeFits:
    """The ridge fits of several responses on the same columns, each with a penalty of its own."""

    def __init__(self, fits: Sequence[Ridge]) -> None:
        self.fits = fits
        self.regressors = fits[0].regressors
        self.hat = max((fit.hat for fit in fits), key=lambda hat: hat.trace)  # the richest
        self.residuals = np.hstack([fit.residuals for fit in fits])
        self.slopes = np.hstack([fit.slopes for fit in fits])

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Refuse, as the responses have no weights in common."""
        raise TypeError("Each response has weights of its own. Use the regression's `parts`.")


def side_by_side(fits: Sequence[Ridge]) -> Ridge | RidgeFits:
    """Return the fits of some sets of responses as one."""
    return fits[0] if len(fits) == 1 else RidgeFits(fits)


def averaged_ridge(
    regressors: Standardised,
    responses: Array,
    penalty: Penalty,
    covariance: Array | None = None,
    clusters: Array | None = None,
) -> Ridge | RidgeFits:
    """Return the averaged fit of each of the penalty's sets of responses (n, r).

    `covariance` (p, p) is that of the columns over all rows; without it the labeled rows stand for
    them. `clusters` (n,) are left out whole.
    """
    deviations = _deviations(regressors)
    if covariance is None:
        covariance = deviations.T @ deviations
    plain, curved = penalty.directions(covariance, regressors.scale)

    free_columns = np.flatnonzero(penalty.free & np.isfinite(regressors.scale))
    free_values = deviations[:, free_columns] / regressors.root[:, None]
    free = Regressors(free_values, regressors.shares)
    free_factor = np.zeros((len(covariance), len(free.kept)))
    free_factor[free_columns[free.kept]] = free.whitening()
    # Take from each direction its labeled fit on the free columns (Frisch, Waugh and Lovell).
    on_free = (deviations @ free_factor).T @ deviations
    plain = plain - free_factor @ (on_free @ plain)
    curved = curved - free_factor @ (on_free @ curved)

    centred = (responses - average(responses, regressors.shares)) * regressors.root[:, None]
    grid = RidgeGrid(free.hat.basis, deviations @ plain, deviations @ curved, centred, clusters)
    press = grid.press()
    directions = np.hstack([plain, curved])
    fits = []
    for span in penalty.responses:
        factor = directions @ grid.averaged_factor(press[:, span].sum(axis=1))
        fits.append(Ridge(regressors, responses[:, span], np.hstack([free_factor, factor])))
    return side_by_side(fits)


def _deviations(regressors: Standardised) -> Array:
    """Return X, (n, p), in the columns' own units."""
    return np.asarray(regressors.matrix[:, 1:] * regressors.spread)
