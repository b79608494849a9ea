"""Confidence intervals and their p-values: the choice of method, of level and of side."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError, listing, warn, whole_number
from ssinference.inference.bounds import SAVED_TAILS, UnsavedLevel
from ssinference.inference.estimates import Estimates
from ssinference.inference.guarded import MissingGuard
from ssinference.inference.infer import Inference, length_ratio
from ssinference.inference.multiplicity import sequential_tail, simultaneous_tail
from ssinference.inference.pointwise import LOWER, UPPER, upper_tail

METHODS = ("wald", "guarded", "sequential", "bootstrap", "wilson")
# The one limit that each alternative sets, or None if it sets both.
_LIMIT = {"two-sided": None, "larger": LOWER, "greater": LOWER, "smaller": UPPER, "less": UPPER}
_NOTABLY_LONGER = 1.1
_DEFAULT_REPS = 999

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
    def read(cls, alpha: float, options: Mapping[str, Any], default_method: str) -> Interval:
        """Take the keywords that another method passes on, refusing any that is unknown."""
        known = [field.name for field in fields(cls)]
        unknown = [name for name in options if name not in known]
        if unknown:
            raise TypeError(
                f"Unknown option {unknown[0]!r}. The interval's are {', '.join(known)}."
            )
        if options.get("method") is None:
            options = {**options, "method": default_method}
        return cls(alpha, **options)

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 < self.alpha < 1:
            raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {self.alpha!r}.")
        if self.alpha > 0.5:
            warn(
                f"alpha={self.alpha:g} gives a {100 * (1 - self.alpha):g}% interval, as alpha is "
                f"the probability of a miss. For {100 * self.alpha:g}%, pass "
                f"alpha={1 - self.alpha:g}."
            )
        if self.method not in METHODS:
            raise DataError(f"method must be one of {listing(METHODS)}, not {self.method!r}.")
        if self.alternative not in _LIMIT:
            raise DataError(
                f"alternative must be one of {listing(_LIMIT)}, not {self.alternative!r}."
            )
        self._check_resampling()
        if (self.method == "sequential") != (self.planned is not None):
            raise DataError(
                'method="sequential" and planned= go together. The latter is the number of labels '
                "that you expected to buy, fixed before the first look."
            )
        if self.planned is not None:
            whole_number("planned", self.planned, 1)
        if self.simultaneous not in (True, False):
            raise DataError(f"simultaneous must be True or False, not {self.simultaneous!r}.")

    def _check_resampling(self) -> None:
        if self.method != "bootstrap" and not (self.reps is None and self.seed is None):
            raise DataError('reps= and seed= belong to method="bootstrap".')
        if self.reps is not None and not isinstance(self.reps, numbers.Integral):
            raise DataError(f"reps must be a whole number, not {self.reps!r}.")
        whole = isinstance(self.seed, numbers.Integral) and int(self.seed) >= 0
        if isinstance(self.seed, numbers.Real) and not whole:
            raise DataError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")

    @property
    def only_limit(self) -> int | None:
        """The column of the one limit that is set, or None if both are."""
        return _LIMIT[self.alternative]

    @property
    def sides(self) -> int:
        """The number of limits that are set."""
        return 2 if self.only_limit is None else 1

    @property
    def tail(self) -> float:
        """The probability left beyond each limit that is set."""
        return self.alpha / self.sides

    @property
    def levels(self) -> tuple[float, float]:
        """The levels of the two limits, as a table heads them."""
        lower = 0 if self.only_limit == UPPER else self.tail
        upper = 1 if self.only_limit == LOWER else 1 - self.tail
        return lower, upper

    @property
    def description(self) -> str:
        """The kind of interval, in a few words."""
        words = [f"{100 * (1 - self.alpha):g}%"]
        if self.simultaneous:
            words.append("simultaneous")
        if self.sides == 1:
            words.append("one-sided")
        if self.method != "wald":
            words.append(self.method)
        return " ".join([*words, "interval"])

    def for_tests(self, default_method: str) -> Interval:
        """Return the interval whose p-values are shown beside this one.

        That is the fit's own, for one estimate at a time, unless Wald's is asked for.
        """
        method = "wald" if self.method == "wald" else default_method
        return Interval(self.alpha, method, self.alternative)

    def pvalues(self, inference: Inference) -> Array:
        """Return the levels at which the guarded intervals, or else Wald's, reach zero."""
        if self.method == "guarded":
            return inference.require_guard().pointwise.pvalues(0.0, self.only_limit)
        estimates = inference.estimates
        if self.only_limit is None:
            return estimates.pvalues
        statistics = estimates.statistics if self.only_limit == LOWER else -estimates.statistics
        return upper_tail(estimates.reference_df, statistics)

    def limits(self, inference: Inference, bootstrap: Bootstrap | None = None) -> Array:
        """Return a row of two limits for each estimate."""
        if self.method in ("guarded", "sequential"):
            return self._guarded_limits(inference)
        estimates = inference.estimates
        tail = self._tail_of(estimates)
        if self.method == "wilson":
            return self.with_open_end(estimates.wilson(tail), estimates.span)
        if self.method == "wald":
            limits = self._at_available_level(estimates.interval, tail)
        else:
            assert bootstrap is not None
            reps = _DEFAULT_REPS if self.reps is None else self.reps
            limits = bootstrap(tail, reps, 0 if self.seed is None else self.seed)
        return self.with_open_end(limits, (-np.inf, np.inf))

    def longer_guarded(self, inference: Inference, limits: Array) -> Array | None:
        """Return the guarded limits where they are over a tenth longer than Wald's `limits`.

        The other rows are NaN, and the whole is None if there are no such limits.
        """
        if self.method != "wald" or isinstance(inference.guard, MissingGuard):
            return None
        params = inference.estimates.params
        guarded = replace(self, method="guarded").limits(inference)
        ratio = length_ratio(self._lengths(params, guarded), self._lengths(params, limits), params)
        longer = ratio > _NOTABLY_LONGER
        return np.where(longer[:, None], guarded, np.nan) if longer.any() else None

    def _lengths(self, params: Array, limits: Array) -> Array:
        """Return each interval's length, or for one side its limit's distance from the estimate."""
        if self.only_limit is None:
            return np.asarray(limits[:, UPPER] - limits[:, LOWER])
        return np.asarray(np.abs(limits[:, self.only_limit] - params))

    def _tail_of(self, estimates: Estimates) -> float:
        """Return the tail of each interval, which is smaller if all must hold at once."""
        if not self.simultaneous:
            return self.tail
        return simultaneous_tail(estimates.cov, estimates.df.min(), self.tail, self.sides)

    def _guarded_limits(self, inference: Inference) -> Array:
        if self.method == "sequential" and inference.estimates.shrunken:
            raise DataError(
                'method="sequential" does not hold for shrunken estimates, whose intervals are '
                'right only on average over the groups. Use pool="slopes".'
            )
        guard = inference.require_guard()
        tails = self._tail_at_each_look(inference.estimates, self._tail_of(guard.robust))
        limits = self._at_available_level(
            lambda tail: guard.interval(tail, tail * self.sides), tails
        )
        return self.with_open_end(limits, guard.support)

    def _tail_at_each_look(self, estimates: Estimates, tail: float) -> Array | float:
        """Return each estimate's tail, taking the planned labels to be shared evenly by groups."""
        if self.planned is None:
            return tail
        ones = np.ones(len(estimates.cells.nobs))
        share_of_cells = estimates.cells.reduce(np.add, ones) / len(ones)
        progress = estimates.nobs / (share_of_cells * self.planned)
        return sequential_tail(progress, tail, self.sides)

    def _at_available_level(
        self, interval: Callable[[Any], tuple[Array, Array]], tail: Array | float
    ) -> tuple[Array, Array]:
        """Compute limits. A level that the user did not choose is rounded up if need be."""
        if self.simultaneous or self.planned:
            return at_saved_level(interval, tail)
        return interval(tail)

    def with_open_end(self, limits: tuple[Array, Array], ends: tuple[Any, Any]) -> Array:
        """Put the limits side by side, with the one that is not set at the end of the range."""
        table = np.column_stack(limits)
        if self.only_limit is not None:
            open_end = 1 - self.only_limit
            table[:, open_end] = ends[open_end]
        return table


def at_saved_level(
    interval: Callable[[Any], tuple[Array, Array]], tail: Array | float
) -> tuple[Array, Array]:
    """Compute limits at `tail`, or at the next smaller one that a saved quantile has."""
    try:
        return interval(tail)
    except UnsavedLevel:
        if np.min(tail) < min(SAVED_TAILS):
            raise
        saved = np.sort(SAVED_TAILS)
        return interval(saved[np.searchsorted(saved, tail, "right") - 1])
