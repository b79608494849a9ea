"""The guarded interval, for responses that are skewed, rare or nearly perfectly predicted.

It starts from HC3's terms u, or CR3's cluster sums, whatever the fit's own covariance type. With
V the variance, t the usual quantile and g = (sum of labeled u^3) / V^1.5:

- The side to which g points is (t + |g| (2 t^2 + 1) / 3) sqrt(V) long, and the other t sqrt(V).
  That is twice the Edgeworth term, because a sample understates its own skewness.
- For a 0/1 response each side is at least -log(alpha) sqrt(mean of a^2), or about 3 / n, since a
  prediction with no error in n rows may still err on 3 in n. The limits stay inside [0, 1].
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.matrices import Matrix, dense, diagonal_matrix, sandwich
from ssinference.core.skewness import ThirdMoments
from ssinference.core.transforms import Linear, Linearization, Transform


@dataclass(frozen=True)
class Guard:
    """What the guarded interval needs."""

    robust: Estimates  # with HC3's or CR3's covariance, on the t distribution
    moments: ThirdMoments
    floor: Matrix  # the mean of a^2 for a discrete response; it transforms as a covariance does
    support: tuple[Array, Array]  # the least and the greatest possible value of each estimate

    @cached_property
    def skewness(self) -> Array:
        """The skewness g of each estimate."""
        return self.moments.skewness(self.robust.bse)

    def interval(self, tail: Array | float, alpha: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`, in an interval of level 1 - alpha."""
        robust, skewness = self.robust, self.skewness
        if robust.bounds is not None:
            return robust.interval(tail)
        critical = robust.critical(tail)
        stretch = (2 * critical**2 + 1) / 3
        least = -np.log(alpha) * np.sqrt(np.maximum(self.floor.diagonal(), 0))
        least = np.where((least > 0) & (critical > 0), least, -np.inf)
        below = np.maximum((critical + np.maximum(-skewness, 0) * stretch) * robust.bse, least)
        above = np.maximum((critical + np.maximum(skewness, 0) * stretch) * robust.bse, least)
        # An estimate beyond what is possible must not pull the far limit along with it.
        centre = np.clip(robust.params, *self.support)
        return np.clip(centre - below, *self.support), np.clip(centre + above, *self.support)

    def transformed(self, transform: Transform) -> Guard | str:
        """Return the guard of a function of the estimates, or the reason why there is none."""
        robust = self.robust
        # With the floor added, an estimate whose labels are all alike still counts as uncertain.
        spread = robust.cov if robust.bounds is not None else robust.cov + self.floor
        function = transform(robust.params, spread, robust.critical(0.025))
        guard = self._mapped(robust.mapped(transform.names, function), function)
        if isinstance(guard, str) or robust.bounds is None or function.bounds is not None:
            return guard
        rows = zip(function.values, dense(function.jacobian), strict=True)
        bounds = [_Propagated(robust, value, slopes) for value, slopes in rows]
        return replace(guard, robust=replace(guard.robust, bounds=bounds))

    def rescaled(self, names: list[str], scale: Array, shift: Array) -> Guard | str:
        """Return the guard of shift + scale * params."""
        function = self.robust.linearize(Linear(names, diagonal_matrix(scale), shift))
        return self._mapped(self.robust.rescaled(names, scale, shift), function)

    def _mapped(self, robust: Estimates, function: Linearization) -> Guard | str:
        matrix = function.jacobian
        moments = self.moments.combined(matrix)
        if moments is None:
            return (
                "The guarded interval of this function needs the data, as the saved file had no "
                "room for the third moments between so many estimates. Fit the model again."
            )
        if not np.isfinite(robust.cov.diagonal()).all():
            return (
                "The function is not smooth around the estimates, so it has no guarded interval. "
                "Apply it to the limits of their own guarded intervals."
            )
        low, high = np.full((2, len(function.values)), [[-np.inf], [np.inf]])
        if function.exact:
            # A sparse product skips the zeros, which would make NaN of an infinite end.
            slopes = sparse.csr_array(matrix)
            rising, falling = (slopes.multiply(keep).tocsr() for keep in (slopes > 0, slopes < 0))
            shift = function.values - matrix @ self.robust.params
            low = shift + rising @ self.support[0] + falling @ self.support[1]
            high = shift + rising @ self.support[1] + falling @ self.support[0]
        return Guard(robust, moments, sandwich(matrix, self.floor), (low, high))


@dataclass(frozen=True)
class _Propagated:
    """The limits of a function of estimates that have intervals of their own, as quantiles do.

    Each side combines the estimates' own sides as standard errors would be combined (Zou and
    Donner's method of variance estimates recovery), so it is open if one of those is.
    """

    estimates: Estimates
    value: float
    slopes: Array

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        used = np.flatnonzero(self.slopes)
        estimates, slopes = self.estimates, self.slopes[used]
        assert estimates.bounds is not None
        limits = np.reshape(
            [estimates.bounds[index](critical, tail) for index in used.tolist()], (-1, 2)
        )
        moves = np.sort(slopes[:, None] * (limits - estimates.params[used, None]), axis=1)
        errors = np.where(estimates.bse[used] > 0, estimates.bse[used], np.inf) * np.sign(slopes)
        correlation = dense(estimates.cov[used][:, used]) / np.outer(errors, errors)
        np.fill_diagonal(correlation, 1)
        below, above = (
            np.sqrt(max(side @ correlation @ side, 0)) if np.isfinite(side).all() else np.inf
            for side in moves.T
        )
        return self.value - below, self.value + above
