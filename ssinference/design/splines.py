"""patsy's `bs`, evaluated through its polynomial pieces and given tails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray
from patsy.splines import BS
from scipy.interpolate import BSpline

from ssinference.errors import DataError
from ssinference.estimation.products import mix

# The share of an end knot interval over which its polynomial continues past the labeled range.
POLYNOMIAL_MARGIN = 0.15


class TailedSpline:
    """A B-spline basis that is patsy's inside the labeled range and tame outside it.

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
        x = _vector(x)
        if not np.isfinite(x).all():
            raise DataError("its argument is not finite on every labeled row")
        if x.min() == x.max():
            raise DataError(f"its argument is {x[0]:g} on every labeled row")
        learned = BS()
        learned.memorize_chunk(x, df, knots, degree, include_intercept, lower_bound, upper_bound)
        learned.memorize_finish()
        self.knots, self.degree = np.asarray(learned._all_knots, dtype=float), int(degree)
        self.include_intercept, self.bounds = include_intercept, (lower_bound, upper_bound)
        self._check_bounds(x)
        self._cut_into_pieces()
        basis, centred = self.transform(x), x - x.mean()
        self.coefficients[:, -1] = centred @ (basis - basis.mean(axis=0)) / (centred @ centred)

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

    def _pieces(self, x: NDArray[Any]) -> NDArray[Any]:
        count = len(self.starts)
        powers = np.empty((self.coefficients.shape[1], len(x)))
        if self.degree:
            progress = powers[:count]
            np.clip(x, self.floors, self.ceilings, out=progress)
            progress -= self.starts
            progress *= self.rates
        for first in range(count, count * self.degree, count):
            np.multiply(powers[first - count : first], progress, out=powers[first : first + count])
        np.subtract(x, np.clip(x, *self.reach, out=powers[-1]), out=powers[-1])
        basis = mix(self.coefficients, powers).T
        return basis + self.at_start if self.at_start.any() else basis

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> NDArray[Any]:
        """Evaluate the basis; the other arguments were taken in by `memorize_chunk`."""
        x = _vector(x)
        self._check_bounds(x)
        if self.smooth:
            return self._pieces(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        exact = BS()
        exact._all_knots, exact._degree = self.knots, self.degree
        tails = self._pieces(x) - self._pieces(inside)
        return exact.transform(inside, include_intercept=self.include_intercept) + tails


def _vector(x: Any) -> NDArray[Any]:
    values = np.asarray(x)
    if values.dtype.kind not in "fiub" or values.size != len(values):
        raise DataError("a spline takes one numeric column")
    return np.asarray(values, dtype=float).reshape(-1)


bs = patsy.stateful_transform(TailedSpline)
