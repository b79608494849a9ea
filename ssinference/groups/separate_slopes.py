"""Least squares within each of many groups, computed for all of them at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.core.hat import Hat

# Between these shares of a column's spread left unexplained, only QR can tell if it is aliased.
_ALIASED = 1e-12
_INDEPENDENT = 1e-6
_ROUNDING = 1e-11  # of a column's mean


@dataclass(frozen=True)
class StackedHat(Hat):
    """The hat matrices of several fits. Each row has the size and the rank (n, 1) of its own."""

    sizes: Array
    ranks: Array

    @property
    def size(self) -> Any:
        return self.sizes

    @property
    def rank(self) -> Any:
        return self.ranks


class SeparateRegressions:
    """The regressions of one response (n,) on features (n, p), by Gram-Schmidt in every group.

    The features are centred within groups, and `shifts` (G, p) is what was taken off them. `used`
    (G, p) marks the columns that each group's regression has.

    Attributes
    ----------
    basis, whitening : (n, p), (G, p, p)
        Orthonormal columns in each group: its features @ its whitening, times the roots of the
        rows' shares. A column that is not kept is zero.
    kept : (G, p)
        Marks of the used columns that are not aliased.
    doubtful
        Whether some column is so nearly aliased that QR might decide otherwise.
    means, variance, unexplained : (G,)
        The response's weighted mean and variance, and the residuals' mean square.
    slopes, residuals : (G, p, 1), (n,)
    """

    def __init__(
        self, grouping: Grouping, features: Array, shifts: Array, used: Array, response: Array
    ) -> None:
        self.grouping = grouping
        self.response = response
        self.used = used
        self.root = np.sqrt(grouping.shares)
        self.basis = np.asfortranarray(features * self.root[:, None])
        self.whitening = np.tile(np.eye(features.shape[1]), (grouping.count, 1, 1))
        self.kept = used.copy()
        self.doubtful = False
        for column in range(features.shape[1]):
            self._orthonormalise(column, rounding=_ROUNDING * np.abs(shifts[:, column]))

        means, deviations = grouping.demean(response[:, None])
        self.means = means[:, 0]
        self.deviations = deviations[:, 0]
        coordinates = grouping.sum(self.basis * (self.root * self.deviations)[:, None])
        self.slopes = self.whitening @ coordinates[:, :, None]
        self.residuals = self.deviations - self._along(coordinates[grouping.codes]) / self.root
        self.variance = grouping.sum(grouping.shares * self.deviations**2)
        self.unexplained = grouping.sum(grouping.shares * self.residuals**2)

    def _orthonormalise(self, index: int, rounding: Array) -> None:
        """Take the earlier columns out of one, and scale it to length 1 where it is kept."""
        grouping = self.grouping
        column = self.basis[:, index]
        spread = np.sqrt(grouping.sum(column**2))
        for _ in range(2):  # the second round removes the first one's rounding
            for earlier in range(index):
                overlap = grouping.sum(column * self.basis[:, earlier])
                column -= overlap[grouping.codes] * self.basis[:, earlier]
                self.whitening[:, :, index] -= overlap[:, None] * self.whitening[:, :, earlier]
        left = np.sqrt(grouping.sum(column**2))
        independent = left > _INDEPENDENT * spread + rounding
        in_doubt = self.used[:, index] & ~independent & (left > _ALIASED * spread)
        self.doubtful |= bool(in_doubt.any())
        self.kept[:, index] &= independent
        scale = 1 / np.where(self.kept[:, index], left, np.inf)
        column *= scale[grouping.codes]
        self.whitening[:, :, index] *= scale[:, None]

    def _along(self, points: Array) -> Array:
        """Return each row of the basis times its own point (n, p)."""
        return np.asarray(np.einsum("ij,ij->i", self.basis, points))

    def without_features(self) -> SeparateRegressions:
        """Return the fits on a constant alone."""
        no_columns = self.kept[:, :0]
        no_features = self.basis[:, :0]
        return SeparateRegressions(
            self.grouping, no_features, no_columns, no_columns, self.response
        )

    @cached_property
    def ranks(self) -> Array:
        """The number of each group's columns that are kept, with its constant."""
        return np.asarray(1 + self.kept.sum(axis=1))

    @property
    def aliased(self) -> Array:
        """Marks (G, p) of the used columns that earlier ones explain."""
        return np.asarray(self.used & ~self.kept)

    @property
    def df_resid(self) -> Array:
        """Each group's residual degrees of freedom."""
        return np.asarray(self.grouping.sizes - self.ranks)

    @property
    def rsquared(self) -> Array:
        """The share of each group's variance that its fit explains."""
        return np.asarray(1 - self.unexplained / np.where(self.variance > 0, self.variance, np.nan))

    @cached_property
    def hat(self) -> StackedHat:
        """The groups' hat matrices."""
        codes = self.grouping.codes
        basis = np.vstack([self.root, self.basis.T]).T
        return StackedHat(
            basis, self.root, self.grouping.sizes[codes, None], self.ranks[codes, None]
        )

    def row_weights(self, gaps: Array) -> Array:
        """Return each label's weight (n,) in its group's fit, `gaps` (G, p) from the mean."""
        points = (gaps[:, None] @ self.whitening)[:, 0]
        return np.asarray(
            self.grouping.shares + self.root * self._along(points[self.grouping.codes])
        )

    def row_weights_at(self, gaps: Array, constants: Array) -> Array:
        """Return the same with a gap (n, p) and a constant (n,) for each row."""
        points = np.zeros(gaps.shape)
        for gap, whitening in zip(gaps.T, self.whitening.transpose(1, 0, 2), strict=True):
            points += gap[:, None] * whitening[self.grouping.codes]
        return np.asarray(constants * self.grouping.shares + self.root * self._along(points))
