"""Confidence intervals: the choice of method, of level and of side."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference, length_ratio
from ssinference.core.levels import sequential_tail, simultaneous_tail
from ssinference.errors import DataError, listing, whole_number
from ssinference.results.storage import SAVED_TAILS, UnsavedLevel

METHODS = ("wald", "guarded", "sequential", "bootstrap", "wilson")
# The limit, by its column, that each alternative leaves open.
_OPEN_END = {"two-sided": None, "larger": 1, "greater": 1, "smaller": 0, "less": 0}
_NOTABLY_LONGER = 1.1

# From the tail, the number of resamples and the seed, the bootstrap's limits.
Bootstrap = Callable[[float, int, Any], tuple[Array, Array]]


@dataclass(frozen=True)
class Interval:
    """The arguments of `conf_int`, checked."""

    alpha: float = 0.05
    method: str = "wald"
    alternative: str = "two-sided"
    reps: int | None = None
    seed: Any = None
    planned: int | None = None
    simultaneous: bool = False

    @classmethod
    def read(cls, alpha: float, options: Mapping[str, Any]) -> Interval:
        """Take the keywords that another method passes on, refusing any that is unknown."""
        known = [each.name for each in fields(cls)]
        for name in options.keys() - set(known):
            raise TypeError(f"Unknown option {name!r}. The interval's are {', '.join(known)}.")
        return cls(alpha, **options)

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 < self.alpha < 1:
            raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {self.alpha!r}.")
        if self.method not in METHODS:
            raise DataError(f"method must be one of {listing(METHODS)}, not {self.method!r}.")
        if self.alternative not in _OPEN_END:
            raise DataError(
                f"alternative must be one of {listing(_OPEN_END)}, not {self.alternative!r}."
            )
        if self.method != "bootstrap" and not (self.reps is None and self.seed is None):
            raise DataError('reps= and seed= belong to method="bootstrap".')
        if self.reps is not None and not isinstance(self.reps, numbers.Integral):
            raise DataError(f"reps must be a whole number, not {self.reps!r}.")
        if isinstance(self.seed, numbers.Real) and not (
            isinstance(self.seed, numbers.Integral) and self.seed >= 0
        ):
            raise DataError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")
        if (self.method == "sequential") != (self.planned is not None):
            raise DataError(
                'method="sequential" and planned= go together. The latter is the number of labels '
                "that you expected to buy, fixed before the first look."
            )
        if self.planned is not None:
            whole_number("planned", self.planned, 1)
        if self.simultaneous not in (True, False):
            raise DataError(f"simultaneous must be True or False, not {self.simultaneous!r}.")

    @property
    def sides(self) -> int:
        """The number of limits that are set."""
        return 2 if self.alternative == "two-sided" else 1

    @property
    def tail(self) -> float:
        """The chance left beyond each limit that is set."""
        return self.alpha / self.sides

    @property
    def levels(self) -> list[float]:
        """The levels of the two limits, as a table heads them."""
        levels, end = [self.tail, 1 - self.tail], _OPEN_END[self.alternative]
        if end is not None:
            levels[end] = end
        return levels

    @property
    def description(self) -> str:
        """The kind of interval, in a few words."""
        words = [f"{100 * (1 - self.alpha):g}%", "simultaneous" * self.simultaneous]
        words += ["one-sided" * (self.sides == 1), self.method * (self.method != "wald")]
        return " ".join(filter(None, [*words, "interval"]))

    def pvalues(self, estimates: Estimates) -> Array:
        """Return Wald's p-values of zero, against this interval's alternative."""
        end = _OPEN_END[self.alternative]
        if end is None:
            return estimates.pvalues
        return estimates.lower_tail(-estimates.statistics if end else estimates.statistics)

    def lengths(self, estimates: Estimates, limits: Array) -> Array:
        """Return each interval's length, or for one side its limit's distance from the estimate."""
        end = _OPEN_END[self.alternative]
        if end is None:
            return np.asarray(limits[:, 1] - limits[:, 0])
        return np.asarray(np.abs(limits[:, 1 - end] - estimates.params))

    def limits(self, inference: Inference, bootstrap: Bootstrap | None = None) -> Array:
        """Return a row of two limits for each estimate."""
        estimates, tail = inference.estimates, self.tail
        if self.method == "sequential" and estimates.shrunken:
            raise DataError(
                'method="sequential" does not hold for shrunken estimates, whose intervals are '
                'right only on average over the groups. Use pool="slopes".'
            )
        guard = require_guard(inference) if self.method in ("guarded", "sequential") else None
        if self.simultaneous:
            cov = (guard.robust if guard else estimates).cov
            tail = simultaneous_tail(cov, estimates.df.min(), tail, self.sides)
        ends: tuple[Any, Any] = (-np.inf, np.inf)
        if self.method == "bootstrap":
            assert bootstrap is not None
            reps, seed = 999 if self.reps is None else self.reps, self.seed
            found = bootstrap(tail, reps, 0 if seed is None else seed)
        elif self.method == "wilson":
            found, ends = estimates.wilson(tail), estimates.span
        elif guard is None:
            found = self._at(estimates.interval, tail)
        else:
            tails = tail if self.planned is None else self._sequential(estimates, tail)
            found = self._at(lambda own: guard.interval(own, own * self.sides), tails)
            ends = guard.support
        limits, end = np.column_stack(found), _OPEN_END[self.alternative]
        if end is not None:
            limits[:, end] = ends[end]
        return limits

    def longer_guarded(self, inference: Inference, limits: Array) -> Array | None:
        """Return the guarded limits where they are over a tenth longer than Wald's `limits`.

        The other rows are NaN, and the whole is None if there are no such limits.
        """
        if self.method != "wald" or isinstance(inference.guard, str):
            return None
        estimates = inference.estimates
        guarded = replace(self, method="guarded").limits(inference)
        ours, walds = (self.lengths(estimates, each) for each in (guarded, limits))
        longer = length_ratio(ours, walds, estimates.params) > _NOTABLY_LONGER
        return np.where(longer[:, None], guarded, np.nan) if longer.any() else None

    def _sequential(self, estimates: Estimates, tail: float) -> Array:
        """Return each estimate's tail, taking the planned labels to be shared evenly by groups."""
        cells = np.ones(len(estimates.cells.nobs))
        planned = estimates.cells.reduce(np.add, cells) / len(cells) * float(self.planned or 0)
        return sequential_tail(estimates.nobs / planned, tail, self.sides)

    def _at(
        self, interval: Callable[[Any], tuple[Array, Array]], tail: Array | float
    ) -> tuple[Array, Array]:
        """Compute limits; a saved quantile has them at some levels, so ours are rounded up."""
        try:
            return interval(tail)
        except UnsavedLevel:
            if not (self.simultaneous or self.planned) or np.min(tail) < min(SAVED_TAILS):
                raise
            saved = np.sort(SAVED_TAILS)
            return interval(saved[np.searchsorted(saved, tail, "right") - 1])


def require_guard(inference: Inference) -> Guard:
    """Return what the guarded interval needs, or say why these results lack it."""
    if isinstance(inference.guard, str):
        raise DataError(inference.guard)
    return inference.guard
