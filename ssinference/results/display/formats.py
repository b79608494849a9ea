"""Numbers as the tables print them."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ssinference.results.display.markup import Figure

_WIDEST_FIGURE = 13
_WIDEST_TINY_FIGURE = 10  # beyond that, its zeros are harder to read than an exponent
_TINY = 1e-3


def figures(values: Sequence[float], error: float) -> list[Figure]:
    """Format numbers to one precision, fine enough to show their standard error."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    scale = error if 1e-13 * largest < error < math.inf else largest or 1
    needed = 2 - math.floor(math.log10(scale))  # decimals, for three digits of the error
    usual = 4 if largest < 1e3 else 1
    for decimals in (max(needed, usual), max(needed, 0), max(needed - 1, 0)):
        texts = [f"{value:.{decimals}f}" for value in values]
        tiny = decimals >= 4 and largest < _TINY
        if max(map(len, texts)) <= (_WIDEST_TINY_FIGURE if tiny else _WIDEST_FIGURE):
            return [Figure(text) for text in texts]
    digits = math.ceil(math.log10(largest / scale or 1)) + 2
    digits = min(max(digits, 3), _WIDEST_FIGURE - len("-0.e+00"))
    return [Figure(f"{value:.{digits}e}") for value in values]


def short_figure(value: float, decimals: int) -> Figure:
    """Format a statistic, with an exponent if it is large."""
    return Figure(f"{value:.3g}" if abs(value) >= 1e4 else f"{value:.{decimals}f}")


def signed_count(count: float) -> Figure:
    """Format a gain or a loss."""
    return Figure(f"{round(count):+d}" if abs(count) < 1e7 else f"{count:.0e}")


class FourDecimals(str):
    """A `float_format` like "%.4f", except that a tiny number keeps three digits."""

    def __new__(cls) -> FourDecimals:
        """Return the format."""
        return super().__new__(cls, "%.4f")

    def __mod__(self, value: float) -> str:
        return f"{value:.2e}" if 0 < abs(value) < _TINY else f"{value:.4f}"
