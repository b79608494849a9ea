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
from ssinference.errors import DataError

_MOST_DUMMY_CELLS = 30_000_000
_USE_PARTS = "Each response has a fit of its own. Use the regression's `parts`."


class Ridge:
    """The fit of responses (n, r) on p columns, given the factor F, (p, k).

    `absorbed` is as in `RidgeHat`.

    Attributes
    ----------
    residuals : (n, r)
    slopes : (p, r)
    """

    def __init__(
        self, regressors: Standardised, responses: Array, factor: Array, absorbed: int = 0
    ) -> None:
        self.regressors = regressors
        self.factor = factor
        root = regressors.root[:, None]
        scores = _deviations(regressors) @ factor
        self.hat = RidgeHat(np.hstack([root, scores]), regressors.root, absorbed)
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
        self.hat = max((fit.hat for fit in fits), key=lambda hat: hat.leverage.sum())  # richest
        self.residuals = np.hstack([fit.residuals for fit in fits])
        self.slopes = np.hstack([fit.slopes for fit in fits])

    @property
    def factor(self) -> Array:
        """Refuse, as the responses have no factor in common."""
        raise TypeError(_USE_PARTS)

    def row_weights(self, gap: Array, constant: Array | float = 1.0) -> Array:
        """Refuse, as the responses have no weights in common."""
        raise TypeError(_USE_PARTS)


def side_by_side(fits: Sequence[Ridge]) -> Ridge | RidgeFits:
    """Return the fits of some sets of responses as one."""
    return fits[0] if len(fits) == 1 else RidgeFits(fits)


def fit_free_columns(
    regressors: Standardised, responses: Array, penalty: Penalty
) -> Ridge | RidgeFits:
    """Return the fit under an infinite penalty, which has only the free columns."""
    factor = _free_factor(regressors, penalty)
    return side_by_side(
        [Ridge(regressors, responses[:, span], factor) for span in penalty.responses]
    )


def averaged_ridge(
    regressors: Standardised,
    responses: Array,
    penalty: Penalty,
    covariance: Array | None,
    clusters: Array | None,
    levels: Array | None,
) -> Ridge | RidgeFits:
    """Return the averaged fit of each of the penalty's sets of responses (n, r).

    `covariance` (p, p) is that of the columns over all rows; without it the labeled rows stand for
    them. `clusters` (n,) are left out whole. `levels` (n,) are cells within which the columns and
    responses were demeaned, whose intercepts count in the leverages.
    """
    root = regressors.root
    deviations = _deviations(regressors)
    if covariance is None:
        covariance = deviations.T @ deviations
    plain, curved = penalty.directions(covariance, regressors.scale)

    # Take from each direction its labeled fit on the free columns (Frisch, Waugh and Lovell).
    free_factor = _free_factor(regressors, penalty)
    free = deviations @ free_factor
    on_free = free.T @ deviations
    plain = plain - free_factor @ (on_free @ plain)
    curved = curved - free_factor @ (on_free @ curved)

    intercepts = _intercepts(root, levels)
    free = np.hstack([intercepts, free])
    centred = (responses - average(responses, regressors.shares)) * root[:, None]
    grid = RidgeGrid(free, deviations @ plain, deviations @ curved, centred, clusters)
    press = grid.press()
    directions = np.hstack([plain, curved])
    fits = []
    for span in penalty.responses:
        factor = directions @ grid.averaged_factor(press[:, span].sum(axis=1))
        factor = np.hstack([free_factor, factor])
        fits.append(Ridge(regressors, responses[:, span], factor, intercepts.shape[1] - 1))
    return side_by_side(fits)


def _free_factor(regressors: Standardised, penalty: Penalty) -> Array:
    """Return F, (p, k), of least squares on the free columns."""
    columns = np.flatnonzero(penalty.free & np.isfinite(regressors.scale))
    standardised = regressors.matrix[:, 1 + columns] / regressors.root[:, None]
    free = Regressors(standardised, regressors.shares)
    kept = columns[free.kept]
    factor = np.zeros((len(regressors.scale), len(kept)))
    factor[kept] = free.whitening() / regressors.scale[kept, None]
    return factor


def _intercepts(root: Array, levels: Array | None) -> Array:
    """Return an orthonormal basis (n, cells) of the cells' dummies, or else of the constant."""
    if levels is None:
        return root[:, None]
    cells = np.unique(levels)
    if len(root) * len(cells) > _MOST_DUMMY_CELLS:
        raise DataError(
            f"penalty= cannot be used with {len(cells):,} blocks and {len(root):,} labeled rows in "
            "one arm, as it would need too much memory. With so many labels, leave it out."
        )
    dummies = root[:, None] * (levels[:, None] == cells)
    return np.asarray(dummies / np.linalg.norm(dummies, axis=0))


def _deviations(regressors: Standardised) -> Array:
    """Return X, (n, p), in the columns' own units."""
    return np.asarray(regressors.matrix[:, 1:] * regressors.spread)
