"""`bs`: patsy's B-spline basis, extended beyond the range of the labeled rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray
from scipy.interpolate import BSpline, splev

from ssinference.core.products import mix
from ssinference.errors import DataError, whole_number

# The share of an end knot interval over which its polynomial continues past the labeled range.
POLYNOMIAL_MARGIN = 0.15


class TailedSpline:
    """A B-spline basis that equals patsy's inside the labeled range, and is linear far outside it.

    Past a short margin each column follows its least squares slope on x. A continued cubic
    explodes on skewed covariates, and a held edge value biases a linear trend.
    """

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        """Learn from the labeled rows, which always come as one chunk."""
        x = numeric_column(x, "a spline")
        if not np.isfinite(x).all():
            raise DataError("its argument is not finite on every labeled row")
        if x.min() == x.max():
            raise DataError(f"its argument is {x[0]:g} on every labeled row")
        self.degree = whole_number("the degree", degree, 0)
        self.include_intercept, self.bounds = include_intercept, (lower_bound, upper_bound)
        self._check_bounds(x)
        lower = x.min() if lower_bound is None else lower_bound
        upper = x.max() if upper_bound is None else upper_bound
        inner = self._inner_knots(x, df, knots)
        if not ((inner >= lower) & (inner <= upper)).all():
            raise DataError(f"its knots must lie between the bounds {lower:g} and {upper:g}")
        self.knots = np.sort(np.concatenate([[lower, upper] * (self.degree + 1), inner]))
        self._cut_into_pieces()
        basis, centred = self.transform(x), x - x.mean()
        self.coefficients[:, -1] = centred @ (basis - basis.mean(axis=0)) / (centred @ centred)

    def _inner_knots(self, x: NDArray[Any], df: int | None, knots: Any) -> NDArray[Any]:
        """Return the given knots, or as many equally spaced quantiles as `df` calls for."""
        least = self.degree + bool(self.include_intercept)
        if knots is None:
            if df is None:
                raise DataError("a spline needs df or knots, as in bs(x, df=5)")
            count = whole_number("df", df, least) - least
            return np.asarray(np.percentile(x, 100 * np.linspace(0, 1, count + 2)[1:-1]))
        inner = np.asarray(knots, dtype=float).reshape(-1)
        if df is not None and df != least + len(inner):
            raise DataError(f"its knots and degree make df={least + len(inner)}, not {df}")
        return inner

    def memorize_finish(self) -> None:
        """Do nothing: patsy's protocol calls this, and one chunk has taught everything."""

    def _cut_into_pieces(self) -> None:
        """Write the basis as a sum of powers of x's progress through each knot interval.

        Progress is clipped to [0, 1], so the powers stay small however the knots are spread.
        """
        edges = np.unique(self.knots)
        self.starts, widths = edges[:-1, None], np.diff(edges)[:, None]
        self.rates = 1 / widths
        self.reach = (
            edges[0] - POLYNOMIAL_MARGIN * widths[0, 0],
            edges[-1] + POLYNOMIAL_MARGIN * widths[-1, 0],
        )
        self.floors, self.ceilings = self.starts.copy(), edges[1:, None].copy()
        self.floors[0], self.ceilings[-1] = self.reach
        # Tied knots can make the basis jump, which powers cannot follow.
        self.smooth = self.degree > 0 and len(self.knots) == len(edges) + 2 * self.degree
        size = len(self.knots) - self.degree - 1
        spline = BSpline(self.knots, np.eye(size), self.degree)
        taylor = [
            spline(edges[:-1], nu=power) * widths**power / math.factorial(power)
            for power in range(1, self.degree + 1)
        ]
        kept = slice(0 if self.include_intercept else 1, None)
        # The last column is for the distance beyond `reach`; its slopes come once there is a basis.
        self.coefficients = np.vstack([*taylor, np.zeros((1, size))]).T[kept].copy()
        self.at_start = spline(edges[0])[kept]

    def _check_bounds(self, x: NDArray[Any]) -> None:
        lower, upper = self.bounds
        if lower is not None and x.min() < lower:
            raise DataError(f"the value {x.min():g} is below lower_bound={lower:g}")
        if upper is not None and x.max() > upper:
            raise DataError(f"the value {x.max():g} is above upper_bound={upper:g}")

    def _pieces(self, x: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        count = len(self.starts)
        powers = np.empty((self.coefficients.shape[1], len(x)))
        if self.degree:
            progress = powers[:count]
            x.clip(self.floors, self.ceilings, out=progress)
            progress -= self.starts
            progress *= self.rates
        for first in range(count, count * self.degree, count):
            np.multiply(powers[first - count : first], progress, out=powers[first : first + count])
        if self.degree and len(x) and self.reach[0] <= x.min() and x.max() <= self.reach[1]:
            powers = powers[:-1]
        else:
            np.subtract(x, x.clip(*self.reach, out=powers[-1]), out=powers[-1])
        basis = mix(np.ascontiguousarray(self.coefficients[:, : len(powers)]), powers, out)
        if self.at_start.any():
            basis += self.at_start[:, None]
        return basis.T

    def write(self, x: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the basis into an array with a row for each of its columns."""
        if self.smooth:
            self._check_bounds(x)
            self._pieces(x, out)
        else:
            out[...] = self.transform(x).T

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> NDArray[Any]:
        """Evaluate the basis; the other arguments were taken in by `memorize_chunk`."""
        x = numeric_column(x, "a spline")
        self._check_bounds(x)
        if self.smooth:
            return self._pieces(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        units = np.eye(len(self.knots) - self.degree - 1)[0 if self.include_intercept else 1 :]
        exact = np.column_stack([splev(inside, (self.knots, unit, self.degree)) for unit in units])
        return np.asarray(exact + (self._pieces(x) - self._pieces(inside)))


def numeric_column(x: Any, taker: str) -> NDArray[Any]:
    """Return the argument of a transform as a vector of floats, or refuse it."""
    values = np.asarray(x)
    if values.dtype.kind not in "fiub" or values.shape[1:] not in ((), (1,)) or not values.ndim:
        raise DataError(f"{taker} takes one numeric column")
    return np.asarray(values, dtype=float).reshape(-1)


bs = patsy.stateful_transform(TailedSpline)
