"""The guarded interval of a curved function: its range over the estimates' confidence ellipsoid.

Each side has its own radius, at which the function's tangent reaches the tangent's guarded limit.
So a monotone function of one estimate maps that estimate's limits, and a ratio has the interval of
Fieller (1954), which is unbounded if the ellipsoid holds a denominator of zero.

The range is sought in the plane of two axes: along the gradient, and where the gradient turns.
Nothing else moves a function of two estimates, or a ratio of two linear combinations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from ssinference.arrays import Array
from ssinference.errors import warn
from ssinference.inference.pointwise import LOWER, UPPER, Pointwise

_ANGLES, _SPACING = np.linspace(0, 2 * np.pi, 12, endpoint=False, retstep=True)
_NEARBY = 1e-5  # an angle, within which only a pole changes a function much
_STEP = 1e-3  # of a difference quotient, in standard errors
_ROUNDING = 1e-6  # of a standard error


@dataclass(frozen=True)
class EllipsoidBounds:
    """The limits of one function of k estimates.

    Attributes
    ----------
    function
        From the estimates (k,), its value, or NaN where it has none.
    inputs, tangent
        The intervals of the estimates, and that of the function's linear approximation.
    axes : (2, k)
        Two conjugate radii of the ellipsoid, one standard error long.
    rise
        How far the first of them raises the tangent.
    """

    function: Callable[[Array], float]
    inputs: Pointwise
    tangent: Pointwise
    axes: Array
    rise: float

    @classmethod
    def of(
        cls,
        function: Callable[[Array], float],
        gradient: Array,
        cov: Array,
        inputs: Pointwise,
        tangent: Pointwise,
    ) -> EllipsoidBounds:
        """Find the axes, given the function's gradient (k,) and the estimates' covariance."""
        first, rise = _steepest(gradient, cov)
        # The steps are uneven, as the gradient of a symmetric function does not turn otherwise.
        point = inputs.params + 0.1 * first * np.linspace(1, 1.2, len(first))
        turned = np.zeros(len(first))
        for index in np.flatnonzero(gradient):
            step = np.zeros(len(first))
            step[index] = _STEP * np.sqrt(cov[index, index])
            turned[index] = (function(point + step) - function(point - step)) / (2 * step[index])
        second, turn = _steepest(turned - gradient * (turned @ first) / rise, cov)
        axes = np.nan_to_num([first, second * (turn > _ROUNDING * rise)])
        return cls(function, inputs, tangent, axes, rise)

    @property
    def is_straight(self) -> bool:
        """Whether the function is its tangent, up to rounding, around the 95% ellipse."""
        radius = np.max(np.abs(self._radii(2.0, 0.025)))
        value = self.tangent.params[0]
        for along, across in radius * np.array([[1, 0], [-1, 0], [0.6, 0.8], [-0.6, 0.8]]):
            found = self.function(self.inputs.params + [along, across] @ self.axes)
            if not abs(found - value - along * self.rise) <= _ROUNDING * radius * self.rise:
                return False
        return True

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        if not np.isclose(self.function(self.inputs.params), self.tangent.params[0], atol=0):
            warn(
                "The function of this transform no longer gives the value that it gave, so the "
                "guarded interval takes it to be straight. Call transform() again."
            )
            (lower,), (upper,) = self.tangent.limits(tail, 2 * tail)
            return lower, upper
        with np.errstate(all="ignore"):
            lower, upper = (self._limit(radius, tail) for radius in self._radii(critical, tail))
        return lower, upper

    def _radii(self, critical: float, tail: float) -> Array:
        """Return the radius of each limit, which is negative where the least value is wanted."""
        alpha = max(2 * tail, 1e-300)
        below, above = (self.tangent.length(side, critical, alpha) for side in (LOWER, UPPER))
        return np.concatenate([-below, above]) / (self.rise or np.inf)

    def _limit(self, radius: float, tail: float) -> float:
        """Return the function's extreme on the ellipse, and on its diameter along the gradient."""
        value = float(self.tangent.params[0])
        if not radius:
            return value
        sign = np.sign(radius)
        centre = self.inputs.centre
        ends = self.inputs.ends(tail)

        def gain(width: float, angle: float) -> float:
            move = radius * np.array([np.cos(angle), width * np.sin(angle)]) @ self.axes
            found = sign * (self.function(np.clip(centre + move, *ends)) - value)
            return -np.inf if np.isnan(found) else float(found)

        # Along the diameter, the function nearly always rises from one end to the other.
        gains = [gain(0, angle) for angle in _ANGLES[np.pi >= _ANGLES]]
        widths = [] if (np.diff(gains) <= 0).all() else [0]
        widths += [1] if self.axes[1].any() else []
        maxima = [_maximum(partial(gain, width), abs(radius) * self.rise) for width in widths]
        return float(value + sign * max([gains[0], *maxima]))


def _steepest(gradient: Array, cov: Array) -> tuple[Array, float]:
    """Return the move of one standard error that most raises a linear function, and that rise."""
    rise = np.sqrt(max(gradient @ cov @ gradient, 0))
    return cov @ gradient / (rise or np.inf), rise


def _maximum(gain: Callable[[float], float], scale: float) -> float:
    """Return the greatest value of a function of an angle, or infinity if it has a pole."""
    gains = list(map(gain, _ANGLES))
    start = _ANGLES[np.argmax(gains)]
    best = optimize.minimize_scalar(
        lambda turn: -gain(start + turn), bounds=(-_SPACING, _SPACING), options={"xatol": 1e-8}
    )
    greatest = -best.fun
    beside = max(gain(start + best.x - _NEARBY), gain(start + best.x + _NEARBY))
    if greatest - beside > 0.1 * max(greatest, scale):
        return np.inf
    return float(max(greatest, *gains))
