"""Confidence intervals: the choice of method and of side."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence

# The limit, by its column, that each alternative leaves open.
_OPEN_END = {"two-sided": None, "larger": 1, "greater": 1, "smaller": 0, "less": 0}


@dataclass(frozen=True)
class Interval:
    """The arguments of `conf_int`, checked."""

    alpha: float = 0.05
    method: str = "wald"
    alternative: str = "two-sided"
    reps: int | None = None
    seed: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 < self.alpha < 1:
            raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {self.alpha!r}.")
        if self.method not in ("wald", "bootstrap", "wilson"):
            raise DataError(f'method must be "wald", "bootstrap" or "wilson", not {self.method!r}.')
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

    @property
    def tail(self) -> float:
        """The chance left beyond each limit that is set."""
        return self.alpha / (2 if self.alternative == "two-sided" else 1)

    @property
    def levels(self) -> list[float]:
        """The levels of the two limits, as a table heads them."""
        levels, end = [self.tail, 1 - self.tail], _OPEN_END[self.alternative]
        if end is not None:
            levels[end] = end
        return levels

    def limits(self, estimates: Estimates, evidence: Callable[[str], Evidence]) -> Array:
        """Return a row of two limits an estimate; `evidence` gives the data or says why not."""
        ends: tuple[Any, Any] = (-np.inf, np.inf)
        if self.method == "bootstrap":
            settings = (
                999 if self.reps is None else self.reps,
                0 if self.seed is None else self.seed,
            )
            found = evidence("The bootstrap").bootstrap(estimates, self.tail, *settings)
        elif self.method == "wilson":
            found, ends = estimates.wilson(self.tail), estimates.span
        else:
            found = estimates.interval(self.tail)
        limits, end = np.column_stack(found), _OPEN_END[self.alternative]
        if end is not None:
            limits[:, end] = ends[end]
        return limits
