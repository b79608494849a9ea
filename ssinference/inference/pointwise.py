"""Intervals that hold for one estimate at a time, and the p-values that go with them.

With t the critical value, s the standard error and g the skewness, the side to which g points has
the length (t + |g| (2 t^2 + 1) / 3) s, and the other t s. Each side is also at least -log(alpha)
times the floor. That is the guarded interval; with no skewness and no floor it is Wald's.

A p-value is the level alpha at which the interval reaches the null value.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ssinference.arrays import Array
from ssinference.errors import warn
from ssinference.inference.bounds import (
    SAVED_TAILS,
    Bounds,
    RescaledBounds,
    SavedBounds,
    UnsavedLevel,
)

LOWER, UPPER = 0, 1  # the two limits, by their column
_LARGEST_CRITICAL = 2.0**40  # a limit that has not reached the null by then never will


def critical_values(df: Array | None, tail: Array | float) -> Array:
    """Return the values that t on `df` degrees of freedom, or a normal, exceeds that often."""
    if df is None:
        return np.asarray(-special.ndtri(tail))
    if np.ndim(tail) or np.size(df) < 10:
        return np.asarray(-special.stdtrit(df, tail))
    distinct, place = np.unique(df, return_inverse=True)  # t's quantile is slow
    return np.asarray(-special.stdtrit(distinct, tail)[place].reshape(df.shape))


def upper_tail(df: Array | None, statistics: Array | float) -> Array:
    """Return the survival function of t on `df` degrees of freedom, or of the normal."""
    return np.asarray(special.ndtr(-statistics) if df is None else special.stdtr(df, -statistics))


@dataclass(frozen=True)
class Pointwise:
    """What the intervals of k estimates need, without their covariances. Every array is (k,)."""

    params: Array
    bse: Array
    df: Array | None  # None for the normal distribution
    skewness: Array | float = 0.0
    floor: Array | float = 0.0  # how far one unseen error would move the estimate
    support: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    unbiased: bool = False  # whether Markov's inequality keeps the limits off the support's ends
    bounds: Sequence[Bounds] | None = None  # these take the formula's place

    def limits(self, tail: Array | float, alpha: Array | float) -> tuple[Array, Array]:
        """Return the limits that each leave out `tail`, in an interval of level 1 - alpha."""
        critical = critical_values(self.df, tail)
        if self.bounds is None:
            lower = self.centre - self.length(LOWER, critical, alpha)
            upper = self.centre + self.length(UPPER, critical, alpha)
        else:
            lower, upper = limits_of_bounds(self.bounds, critical, tail)
        least, greatest = self.ends(tail)
        lower = np.clip(lower, least, self.support[UPPER])
        upper = np.clip(upper, self.support[LOWER], greatest)
        return lower, upper

    def ends(self, tail: Array | float) -> tuple[Array, Array]:
        """Return the values that no limit passes.

        By Markov's inequality, an unbiased estimate is over 1 / tail times as far from an end of
        its range as the truth is in at most that share of samples.
        """
        least, greatest = self.support
        return least + tail * self._room(LOWER), greatest - tail * self._room(UPPER)

    def _room(self, limit: int) -> Array:
        """Return the distance to the support's end, where that keeps a limit away, or else 0."""
        room = np.abs(self.support[limit] - self.centre)
        counts = self.unbiased & np.isfinite(room) & (room > 1e-9 * (self.bse + self.floor))
        return np.where(counts, room, 0)

    def take(self, places: Array | list[int]) -> Pointwise:
        """Return the guarded intervals of some of the estimates."""
        assert self.df is not None
        arrays = self.params, self.bse, self.df, self.skewness, self.floor, *self.support
        params, bse, df, skewness, floor, *ends = np.array(np.broadcast_arrays(*arrays))[:, places]
        return Pointwise(params, bse, df, skewness, floor, tuple(ends), self.unbiased)

    def pvalues(self, null: Array | float = 0.0, limit: int | None = None) -> Array:
        """Return the levels at which the intervals reach the null values.

        A one-sided interval has only one `limit`: LOWER if the alternative is that the truth is
        larger, and UPPER if smaller. An estimate with no uncertainty at all gets NaN.
        """
        null = np.broadcast_to(null, self.params.shape)
        limits = [LOWER, UPPER] if limit is None else [limit]
        if self.bounds is None:
            tails = np.array([self._formula_tail(null, side, len(limits)) for side in limits])
        else:
            tails = self._bounds_tails(null, limits)
        for row, side in zip(tails, limits, strict=True):
            self._hold_in_support(row, null, side)
        pvalues = np.minimum(len(limits) * tails.min(axis=0), 1)
        certain = (self.bse == 0) & (self.floor == 0) & (self.bounds is None)
        return np.where(certain, np.nan, pvalues)

    @property
    def centre(self) -> Array:
        """The estimates within their support, so that none pulls its far limit along with it."""
        return np.asarray(np.clip(self.params, *self.support))

    def _lean(self, limit: int) -> Array:
        """Return |g| where the skewness points to this limit, and 0 elsewhere."""
        return np.asarray(np.maximum(_outward(limit) * self.skewness, 0))

    def length(self, limit: int, critical: Array | float, alpha: Array | float) -> Array:
        """Return the length of one side."""
        # A negative critical value is not squared, or the limit would turn back.
        stretch = (2 * np.maximum(critical, 0) ** 2 + 1) / 3
        length = (critical + self._lean(limit) * stretch) * self.bse
        least = -np.log(alpha) * self.floor
        return np.where((least > 0) & (critical > 0), np.maximum(length, least), length)

    def _formula_tail(self, null: Array, limit: int, sides: int) -> Array:
        """Invert `length`: return the tails at which one limit reaches the null values.

        At a distance of z standard errors, t solves (2 g / 3) t^2 + t = z - g / 3.
        """
        distance = _outward(limit) * (null - self.centre)
        lean = self._lean(limit)
        with np.errstate(all="ignore"):
            excess = distance / self.bse - lean / 3
            critical = 2 * excess / (1 + np.sqrt(1 + 8 / 3 * lean * np.maximum(excess, 0)))
            floor_tail = np.minimum(np.exp(-distance / self.floor) / sides, 0.5)
        critical = np.where(self.bse > 0, critical, np.where(distance > 0, np.inf, -np.inf))
        return np.asarray(np.fmax(upper_tail(self.df, critical), floor_tail))

    def _bounds_tails(self, null: Array, limits: list[int]) -> Array:
        """Return, a row for each limit, the tails at which the bounds reach the null values."""
        assert self.bounds is not None
        tails = np.empty((len(limits), len(null)))
        rounded = False
        for index, bounds in enumerate(self.bounds):
            df = None if self.df is None else self.df[index]
            for row, limit in enumerate(limits):
                try:
                    tail = reaching_tail(bounds, df, null[index], limit, len(limits))
                except UnsavedLevel:
                    tail = _saved_reaching_tail(bounds, df, null[index], limit)
                    rounded = True
                tails[row, index] = tail
        if rounded:
            warn(
                "A saved file has this interval at some levels only, so the p-value is rounded up "
                "to the next of them. Fit the model again for the exact one."
            )
        return tails

    def _hold_in_support(self, tails: Array, null: Array, limit: int) -> None:
        """Mend the tails where the support keeps a limit from the null, or always beyond it."""
        outward = _outward(limit)
        near = self.support[limit]
        far = self.support[1 - limit]
        beyond = (outward * (null - near) > 0) & ~np.isclose(null, near, rtol=1e-9, atol=0)
        room = self._room(limit)
        held = room > 0
        tails[held] = np.minimum(tails[held], np.abs(null - near)[held] / room[held])
        tails[beyond] = 0
        tails[outward * (null - far) <= 0] = 1


def _outward(limit: int) -> int:
    """Return the direction in which a limit moves as its interval grows."""
    return -1 if limit == LOWER else 1


def limits_of_bounds(
    bounds: Sequence[Bounds], critical: Array, tail: Array | float
) -> tuple[Array, Array]:
    """Return the lower and the upper limits of estimates that have bounds of their own."""
    criticals = np.broadcast_to(critical, len(bounds))
    tails = np.broadcast_to(tail, len(bounds))
    limits = [bounds[index](criticals[index], tails[index]) for index in range(len(bounds))]
    lower, upper = np.transpose(limits)
    return lower, upper


def reaching_tail(bounds: Bounds, df: Array | None, null: float, limit: int, sides: int) -> float:
    """Return the tail at which one limit reaches the null, by a search over the critical value.

    With two `sides` no tail is above a half, so the search ends there.
    """
    if isinstance(bounds, RescaledBounds):
        own_limit = limit if bounds.scale > 0 else 1 - limit
        own_null = (null - bounds.shift) / bounds.scale
        return reaching_tail(bounds.bounds, df, own_null, own_limit, sides)
    if isinstance(bounds, SavedBounds) and bounds.zero_tails and null == 0:
        return bounds.zero_tails[limit]

    def shortfall(critical: float) -> float:
        """Return how far the limit stops short of the null, which is negative if it reaches it."""
        found = bounds(critical, float(upper_tail(df, critical)))[limit]
        distance = float(np.clip(_outward(limit) * (null - found), -1e100, 1e100))
        return distance or -1e-300  # a limit that rests on the null has reached it

    def excludes(critical: float) -> bool:
        return shortfall(critical) > 0

    # The limit stops short of the null at the first critical value, and reaches it at the second.
    short = 0.0
    reaching = 0.0
    if excludes(0.0):
        reaching = 1.0
        while excludes(reaching):
            if reaching > _LARGEST_CRITICAL:
                return 0.0
            short = reaching
            reaching *= 2
    elif sides == 2:
        return 0.5
    else:
        short = -1.0
        while not excludes(short):
            if short < -_LARGEST_CRITICAL:
                return 1.0
            reaching = short
            short *= 2
    return float(upper_tail(df, optimize.brentq(shortfall, short, reaching, disp=False)))


def _saved_reaching_tail(bounds: Bounds, df: Array | None, null: float, limit: int) -> float:
    """Return the least of a file's tails at which one limit stops short of the null, or 1."""
    for tail in sorted(SAVED_TAILS):
        with contextlib.suppress(UnsavedLevel):  # a file of version 1 has fewer
            found = bounds(float(critical_values(df, tail)), tail)[limit]
            if _outward(limit) * (null - found) > 0:
                return tail
    return 1.0
