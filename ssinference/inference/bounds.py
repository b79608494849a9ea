"""Intervals that are no multiple of a standard error, such as a quantile's or a ratio's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError

# From a critical value and its tail, the lower and the upper limit. They must move apart as the
# critical value grows, and change places when it is negative.
Bounds = Callable[[float, float], tuple[float, float]]

USUAL_TAILS = (0.1, 0.05, 0.025, 0.01, 0.005)
# Simultaneous and sequential intervals use the next smaller of these.
SAVED_TAILS = (*USUAL_TAILS, 0.0125, 0.0075, 0.0025, 0.001, 5e-4, 1e-4, 1e-5, 1e-6, 1e-9)


class UnsavedLevel(DataError):
    """An interval is wanted at a level that its file does not have."""


@dataclass(frozen=True)
class SavedBounds:
    """Limits at the usual levels. A quantile's others would need every labeled response."""

    limits: dict[float, tuple[float, float]]  # by tail
    # The tails at which the lower and the upper limit reach zero, if they were saved.
    zero_tails: tuple[float, float] | None = None

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        for saved_tail, limits in self.limits.items():
            if math.isclose(saved_tail, tail):
                return limits
        levels = ", ".join(f"{2 * usual:g}" for usual in USUAL_TAILS)
        raise UnsavedLevel(
            "The interval of a quantile or a curved function needs the data at this level: a saved "
            f"file has it for alpha = {levels} only. Fit again."
        )


@dataclass(frozen=True)
class RescaledBounds:
    """The limits of shift + scale * an estimate."""

    bounds: Bounds
    shift: float
    scale: float

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        lower, upper = self.bounds(critical, tail)
        if self.scale < 0:
            lower, upper = upper, lower
        return self.shift + self.scale * lower, self.shift + self.scale * upper


def rescaled_bounds(bounds: Bounds, shift: float, scale: float) -> Bounds:
    """Return the limits of shift + scale * an estimate, for a scale that is not zero."""
    if isinstance(bounds, FiellerBounds):
        return bounds.rescaled(shift, scale)  # a ratio still, which a file can hold exactly
    return RescaledBounds(bounds, shift, scale)


@dataclass(frozen=True)
class FiellerBounds:
    """Fieller's interval for the ratio a / b.

    It spans the r from `least` to `greatest` for which

        (a - r b)^2 <= critical^2 (var a - 2 r cov(a, b) + r^2 var b).

    Where a / b is out of that range, a is first moved to bring it to the nearer end.
    """

    numerator: float
    denominator: float
    numerator_variance: float
    covariance: float
    denominator_variance: float
    least: float = -math.inf
    greatest: float = math.inf

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        if self.denominator == 0:
            return self.least, self.greatest
        ratio = min(max(self.numerator / self.denominator, self.least), self.greatest)
        below = self._reach(ratio, critical, -1, ratio - self.least)
        above = self._reach(ratio, critical, 1, self.greatest - ratio)
        if critical < 0:
            return ratio + above, ratio - below
        return ratio - below, ratio + above

    def _reach(self, ratio: float, critical: float, direction: int, room: float) -> float:
        """Return the largest d up to `room` for which r = ratio + direction * d is in the set.

        In terms of d, the inequality is A d^2 - 2 B d - C <= 0, with C >= 0.
        """
        slope = ratio * self.denominator_variance - self.covariance
        variance = self.numerator_variance + ratio * (slope - self.covariance)
        a = self.denominator**2 - critical**2 * self.denominator_variance
        b = critical**2 * slope * direction
        c = critical**2 * max(variance, 0)
        end_is_in_set = a <= 0 if math.isinf(room) else a * room**2 - 2 * b * room - c <= 0
        if end_is_in_set:
            return room
        root = math.sqrt(max(b * b + a * c, 0))
        return c / (root - b) if b < 0 else (b + root) / a

    def rescaled(self, shift: float, scale: float) -> FiellerBounds:
        """Return the interval of shift + scale * a / b, which is (scale a + shift b) / b."""
        covariance = scale * self.covariance + shift * self.denominator_variance
        variance = scale**2 * self.numerator_variance + shift * (
            scale * self.covariance + covariance
        )
        least, greatest = sorted([shift + scale * self.least, shift + scale * self.greatest])
        return FiellerBounds(
            scale * self.numerator + shift * self.denominator,
            self.denominator,
            variance,
            covariance,
            self.denominator_variance,
            least,
            greatest,
        )


@dataclass(frozen=True)
class PropagatedBounds:
    """The limits of a function of k estimates that have bounds of their own.

    Each side combines the estimates' own sides as standard errors would be combined (Zou and
    Donner's method of variance estimates recovery), so it is open if one of those is. With m the
    moves in the function that one side's limits cause, that side's length is sqrt(m' R m).
    """

    value: float
    bounds: Sequence[Bounds]
    params: Array  # (k,)
    slopes: Array  # (k,), none of them zero
    correlation: Array  # R, (k, k): of the estimates times their slopes

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        limits = np.reshape([bounds(critical, tail) for bounds in self.bounds], (-1, 2))
        moves = np.sort(self.slopes[:, None] * (limits - self.params[:, None]), axis=1)
        below = self._length(moves[:, 0])
        above = self._length(moves[:, 1])
        if critical < 0:
            return self.value + above, self.value - below
        return self.value - below, self.value + above

    def _length(self, moves: Array) -> float:
        if not np.isfinite(moves).all():
            return math.inf
        return math.sqrt(max(moves @ self.correlation @ moves, 0))


def bounds_of_function(
    value: float, bounds: Sequence[Bounds], params: Array, slopes: Array, cov: Array
) -> Bounds:
    """Return the limits of a function, from its value and the k estimates that it depends on.

    `params` and `slopes` are (k,), and `cov` is (k, k).
    """
    if len(slopes) == 1:
        return rescaled_bounds(bounds[0], value - slopes[0] * params[0], slopes[0])
    variances = cov.diagonal()
    errors = np.sqrt(np.where(variances > 0, variances, np.inf)) * np.sign(slopes)
    correlation = cov / np.outer(errors, errors)
    np.fill_diagonal(correlation, 1)
    return PropagatedBounds(value, bounds, params, slopes, correlation)
