"""The averaged ridge regression of `penalty="auto"`, in one group.

The average G of `ridge_average` stands where the inverse of X'X stood, as the factor F of a
`LinearFit` with G = F F'. That is one ridge fit, whose penalty is the matrix G^-1 - X'X. So HC3 and
CR3 are its jackknife with that penalty held, and the bootstrap holds it too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.core.linear_fit import Columns, LinearFit, factorise, standardise
from ssinference.core.penalty import Penalty
from ssinference.core.ridge_average import RidgeGrid
from ssinference.errors import DataError

_MOST_DUMMY_CELLS = 30_000_000


@dataclass(frozen=True)
class Ridge:
    """The data of a ridge regression. Its methods return a fit for each set of responses.

    Attributes
    ----------
    deviations, responses : (n, p), (n, r)
        X in the columns' own units, with each row times the root of its share; and y, centred.
    levels
        Those whose means were taken off. Their intercepts count in the leverages.
    """

    columns: Columns
    deviations: Array
    responses: Array
    penalty: Penalty
    levels: Grouping | None

    @classmethod
    def of(
        cls,
        endog: Array,
        exog: Array,
        by: Grouping,
        penalty: Penalty,
        size: Array,
        absorb: Grouping | None = None,
    ) -> Ridge:
        """Centre the data. The arguments are those of `fit_linear`."""
        columns, matrix = standardise(exog, by, size, absorb=absorb)
        matrix *= columns.spread
        return cls(columns, matrix, (absorb or by).demean(endog)[1], penalty, absorb)

    def unpenalised(self) -> list[LinearFit]:
        """Return the fits under an infinite penalty, which have only the free columns."""
        return [self._fit(self._free_factor, span) for span in self.penalty.responses]

    def averaged(self, covariance: Array | None, clusters: Array | None) -> list[LinearFit]:
        """Return the averages over the grid of penalties.

        `covariance` (p, p) is that of the columns over all rows; without it the labeled rows stand
        for them. `clusters` (n,) are left out whole.
        """
        deviations = self.deviations
        if covariance is None:
            covariance = deviations.T @ deviations
        plain, curved = self.penalty.directions(covariance, self.columns.scale[0])

        # Take from each direction its labeled fit on the free columns (Frisch, Waugh and Lovell).
        free_factor = self._free_factor
        free = deviations @ free_factor
        on_free = free.T @ deviations
        plain = plain - free_factor @ (on_free @ plain)
        curved = curved - free_factor @ (on_free @ curved)

        intercepts = self._intercepts()
        free = np.hstack([intercepts, free])
        centred = self.responses * self.columns.root[:, None]
        grid = RidgeGrid(free, deviations @ plain, deviations @ curved, centred, clusters)
        press = grid.press()
        directions = np.hstack([plain, curved])
        fits = []
        for span in self.penalty.responses:
            factor = directions @ grid.averaged_factor(press[:, span].sum(axis=1))
            fits.append(self._fit(np.hstack([free_factor, factor]), span, intercepts.shape[1] - 1))
        return fits

    def under_penalty_of(self, originals: list[LinearFit]) -> list[LinearFit]:
        """Return the fits to this resample, each under the penalty of its original.

        Choosing it again would favour small penalties, as a row's copies would predict it. With
        S = X F, and S* the same on the resample, G* = F (I - S'S + S*'S*)^-1 F'.
        """
        fits = []
        for span, original in zip(self.penalty.responses, originals, strict=True):
            scores = original.basis[:, 1:]
            new_scores = self.deviations @ original.factor[0]
            change = new_scores.T @ new_scores - scores.T @ scores
            eigenvalues, axes = np.linalg.eigh(np.eye(len(change)) + change)
            real = eigenvalues > 1e-10  # a resample may lack a column that has no penalty
            factor = original.factor[0] @ axes[:, real] / np.sqrt(eigenvalues[real])
            fits.append(self._fit(factor, span))
        return fits

    def _fit(self, factor: Array, span: slice, absorbed: int = 0) -> LinearFit:
        """Return the fit with the factor F (p, q), beside `absorbed` further intercepts.

        With M = I - H, its rank is n - tr(M^2), so that the residuals' sum of squares over n - rank
        is not too small. Their degrees of freedom are Satterthwaite's tr(M^2)^2 / tr(M^4). Both
        are rounded. The absorbed intercepts leave no residual, so they are kept out of the traces.
        """
        varies = np.isfinite(self.columns.scale)
        fit = LinearFit.of_factor(self.columns, varies, factor[None], self.deviations @ factor)
        dimensions = len(fit.basis) - absorbed
        of_h = np.linalg.eigvalsh(fit.basis.T @ fit.basis)[-dimensions:]
        squares = np.concatenate([1 - of_h, np.ones(dimensions - len(of_h))]) ** 2
        left = float(squares.sum())
        rank = dimensions - (0 if left < 1e-20 else max(round(left), 1))
        df_resid = round(left**2 / max(squares @ squares, 1e-300)) + absorbed
        fit = replace(fit, rank=np.array([rank]), df_resid=np.array([df_resid]))
        return fit.projected(self.responses[:, span])

    @cached_property
    def _free_factor(self) -> Array:
        """F (p, q) of least squares on the free columns."""
        columns = self.columns
        free = np.flatnonzero(self.penalty.free & np.isfinite(columns.scale[0]))
        values = self.deviations[:, free] / columns.root[:, None]
        (of_free,) = factorise(values, columns.groups.weights).factor
        factor = np.zeros((self.deviations.shape[1], of_free.shape[1]))
        factor[free] = of_free
        return factor

    def _intercepts(self) -> Array:
        """Return an orthonormal basis of the levels' dummies, or else of the constant."""
        root = self.columns.root
        if self.levels is None:
            return root[:, None]
        present = np.flatnonzero(self.levels.sizes)
        if len(root) * len(present) > _MOST_DUMMY_CELLS:
            raise DataError(
                f"penalty= cannot be used with {len(present):,} blocks and {len(root):,} labeled "
                "rows in one arm, as it would need too much memory. With so many labels, leave it "
                "out."
            )
        dummies = root[:, None] * (self.levels.codes[:, None] == present)
        return np.asarray(dummies / np.linalg.norm(dummies, axis=0))
