"""Checks of the numbers that the risk formulas are given."""

from __future__ import annotations

import math
import numbers
from typing import Any

from ssinference.errors import DataError, whole_number


def sizes(nobs: int, nobs_unlabeled: float) -> tuple[int, float]:
    """Return the numbers of labeled and unlabeled rows, of which the second may be infinite."""
    n = whole_number("nobs", nobs, least=1)
    m = whole_or_infinite("nobs_unlabeled", nobs_unlabeled, least=0)
    return n, m


def whole_or_infinite(name: str, value: Any, least: int) -> float:
    """Return a whole number or infinity, or refuse the value."""
    if isinstance(value, numbers.Real) and value == math.inf:
        return math.inf
    return whole_number(name, value, least)


def non_negative(name: str, value: Any) -> float:
    """Return a finite number that is not negative, or refuse the value."""
    if not (is_finite(value) and value >= 0):
        raise DataError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above 0, or refuse the value."""
    if not (is_finite(value) and value > 0):
        raise DataError(f"{name}= must be a finite number above 0, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any, *, inclusive: bool = False) -> float:
    """Return a number between 0 and 1, which may be either of them if `inclusive` is set."""
    if inclusive:
        in_range = is_finite(value) and 0 <= value <= 1
    else:
        in_range = is_finite(value) and 0 < value < 1
    if not in_range:
        raise DataError(f"{name}= must lie between 0 and 1, as 0.8 for 80%, not {value!r}.")
    return float(value)


def is_finite(value: Any) -> bool:
    """Tell whether a value is a finite real number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
