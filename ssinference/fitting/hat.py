"""The hat matrix H of a linear fit, and the residuals (I - H)^-power e that it adjusts.

H is n by n, so it is never formed. With each row times the root of its weight, H = D + B B'. Here
D takes the means within any absorbed levels, and in least squares B (n, k) is an orthonormal basis
of the columns. On the rows of one unit, A = (I - D)^(-1/2) only stretches the unit's mean in each
level, and

    (I - H)^-1 = A (I - A B B' A)^-1 A

So the levels need no dummy columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, numbered, row_dots

FULL_LEVERAGE = 1 - 1e-9


class LeverageOne(NamedTuple):
    """A unit vector over some rows with leverage one: the fit reproduces any response along it."""

    rows: Array
    axis: Array


class AdjustedResiduals(NamedTuple):
    """Adjusted residuals (n, r), and the directions in which they are zero and tell nothing."""

    values: Array
    leverage_one: list[LeverageOne]


@dataclass(frozen=True)
class Hat:
    """The hat matrices of G fits, on n of their rows.

    Attributes
    ----------
    basis, root : (n, k), (n,)
        B, and the square roots of the weights.
    size, rank : int or (G,)
        The rows of each fit, and the degrees of freedom that it takes. All `levels` count as one.
    groups, levels
        Each row's fit, and its absorbed level if D is not zero.
    other_leverage
        What fixed effects that were fitted elsewhere add to the diagonal.
    """

    basis: Array
    root: Array
    size: Any
    rank: Any
    groups: Grouping
    levels: Grouping | None = None
    other_leverage: Array | float = 0.0

    @classmethod
    def of(cls, basis: Array, root: Array) -> Hat:
        """Return the hat matrix of one fit, on all its rows."""
        return cls(basis, root, len(root), basis.shape[1], Grouping.single(root**2))

    def within_larger_fit(self, size: int, rank: int = 0, leverage: Array | float = 0.0) -> Hat:
        """Return these rows as part of a fit to `size` rows, with the fixed effects of that."""
        rank = min(self.basis.shape[1] + rank, size - 1)
        return replace(self, size=size, rank=rank, other_leverage=leverage)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal (n,) of B B', with any other leverage. That of D is not in it."""
        return np.asarray(row_dots(self.basis, self.basis) + self.other_leverage)

    def adjusted(self, residuals: Array, power: float, units: Array | None) -> AdjustedResiduals:
        """Return (I - H)^-power e on each unit's rows, for residuals (n, r).

        `units` (n,) has each row's cluster, or is None if each row is a unit. Absorbed levels get
        a power of at least 1/2, since taking off their means would halve the variance of a pair.
        """
        if self.levels is None:
            if units is None or not power:
                return self._adjusted_rows(residuals, power)
            return self._adjusted_clusters(residuals, power, units)
        root = self.root[:, None]
        half = max(power, 0.5) / 2
        basis = root * self.stretched(self.basis / root, 0.5, units)
        within = replace(self, basis=basis, levels=None)
        values, directions = within.adjusted(self.stretched(residuals, half, units), power, units)
        return AdjustedResiduals(self.stretched(values, half, units), directions)

    def stretched(self, values: Array, power: float, units: Array | None) -> Array:
        """Return (I - D)^-power times `values` (n, k), on each unit's rows."""
        levels = self.levels
        assert levels is not None
        if units is None:
            return np.asarray(values * inflation(levels.shares, power)[:, None])
        codes, examples = numbered(units, levels.codes)
        pieces = Grouping(codes, len(examples), levels.weights)
        gains = inflation(pieces.sum(levels.shares), power) - 1
        return np.asarray(values + pieces.by_row(gains[:, None] * pieces.weighted_mean(values)))

    def _adjusted_rows(self, residuals: Array, power: float) -> AdjustedResiduals:
        exact_rows = np.flatnonzero(self.leverage > FULL_LEVERAGE)
        directions = [LeverageOne(row, np.ones(1)) for row in exact_rows[:, None]]
        return AdjustedResiduals(residuals * inflation(self.leverage, power)[:, None], directions)

    def _adjusted_clusters(self, residuals: Array, power: float, units: Array) -> AdjustedResiduals:
        """Adjust through each cluster's thin SVD.

        With B B' = U diag(h) U', the matrix (I - B B')^-p is I + U diag((1 - h)^-p - 1) U'.
        """
        if not self.basis.size:
            return AdjustedResiduals(residuals, [])
        weighted = residuals * self.root[:, None]
        directions = []
        codes, _ = numbered(self.groups.codes, units)
        order = np.argsort(codes, kind="stable")
        sizes = np.bincount(codes)
        starts = np.cumsum(sizes) - sizes
        for size in np.flatnonzero(np.bincount(sizes)):  # clusters of one size go together
            rows = order[starts[sizes == size, None] + np.arange(size)]
            axes, leverage = _eigenvectors(self.basis[rows])
            gain = inflation(leverage, power) - 1
            along_axes = axes.transpose(0, 2, 1) @ weighted[rows]
            weighted[rows] += axes @ (gain[:, :, None] * along_axes)
            for cluster, axis in np.argwhere(leverage > FULL_LEVERAGE):
                directions.append(LeverageOne(rows[cluster], axes[cluster, :, axis]))
        return AdjustedResiduals(weighted / self.root[:, None], directions)


def inflation(leverage: Array, power: float) -> Array:
    """Return (1 - h)^-power for each leverage h, or 1 where h is 1."""
    factors = np.asarray(1.0 - leverage)
    factors[leverage > FULL_LEVERAGE] = 1
    factors **= -power
    return factors


def _eigenvectors(basis: Array) -> tuple[Array, Array]:
    """Return U and h of B B', for each of some clusters' rows B of the basis: (clusters, m, k)."""
    if basis.shape[1] == 1:
        return np.ones((len(basis), 1, 1)), row_dots(basis, basis)
    axes, singular_values, _ = np.linalg.svd(basis, full_matrices=False)
    return axes, singular_values**2
