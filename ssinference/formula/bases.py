"""The bases that we add to patsy's: a B-spline with linear tails, and R's orthogonal polynomials.

`bs` is patsy's B-spline basis, extended beyond the range of the labeled rows. For speed it is put
in piecewise polynomial form, and computed as one matrix product. Let t[i](x) be the progress of x
through the i-th knot interval, which is 0 before it and 1 after it, and let e(x) be the distance by
which x lies beyond the polynomials' reach. Then each column of the basis is

    B(x) = B(first knot) + sum over i, and over k from 1 to the degree, of c[k, i] t[i](x)^k
           + slope e(x)

where c[k, i] is B's k-th Taylor coefficient at the interval's start, times its width^k.

`poly` gives polynomials that are orthonormal on the labeled rows, by the Stieltjes procedure
(Gautschi, 1985). They follow a three-term recurrence, from p[-1] = 0 and p[0] = 1 / sqrt(n):

    b[k] p[k + 1] = (x - a[k]) p[k] - b[k - 1] p[k - 1]

The centre a[k] is the labeled sum of x p[k]^2, and b[k] is the labeled norm of the right side.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray
from scipy.interpolate import BSpline, splev

from ssinference.arrays.matrices import mix
from ssinference.errors import DataError, counted, whole_number
from ssinference.formula.limits import require_small_basis


def numeric_column(x: Any, taker: str) -> NDArray[Any]:
    """Return the argument of a transform as a vector of floats, or refuse it."""
    values = np.asarray(x)
    is_one_column = values.ndim == 1 or values.shape[1:] == (1,)
    if values.dtype.kind not in "fiub" or not is_one_column:
        raise DataError(f"{taker} takes one numeric column")
    return np.asarray(values, dtype=float).reshape(-1)


# B-splines.

# The share of an end knot interval over which its polynomial continues past the labeled range.
_POLYNOMIAL_MARGIN = 0.15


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
        self.include_intercept = include_intercept
        self.bounds = (lower_bound, upper_bound)
        self._check_bounds(x)
        lower = x.min() if lower_bound is None else lower_bound
        upper = x.max() if upper_bound is None else upper_bound
        inner = self._inner_knots(x, df, knots)
        if not ((inner >= lower) & (inner <= upper)).all():
            raise DataError(f"its knots must lie between the bounds {lower:g} and {upper:g}")
        outer = [lower, upper] * (self.degree + 1)
        self.knots = np.sort(np.concatenate([outer, inner]))
        self._cut_into_pieces()
        self.coefficients[:, -1] = _slopes(self.transform(x), x)

    def memorize_finish(self) -> None:
        """Do nothing: patsy's protocol calls this, and one chunk has taught everything."""

    def _inner_knots(self, x: NDArray[Any], df: int | None, knots: Any) -> NDArray[Any]:
        """Return the given knots, or as many equally spaced quantiles as `df` calls for."""
        least_df = self.degree + bool(self.include_intercept)
        if knots is None:
            if df is None:
                raise DataError("a spline needs df or knots, as in bs(x, df=5)")
            count = whole_number("df", df, least_df) - least_df
            levels = np.linspace(0, 1, count + 2)[1:-1]
            return np.asarray(np.percentile(x, 100 * levels))
        inner = np.asarray(knots, dtype=float).reshape(-1)
        if df is not None and df != least_df + len(inner):
            raise DataError(f"its knots and degree make df={least_df + len(inner)}, not {df}")
        return inner

    def _unit_coefficients(self) -> NDArray[Any]:
        """Return the coefficients that pick out each B-spline, the intercept's included."""
        return np.eye(len(self.knots) - self.degree - 1)

    @property
    def _kept(self) -> slice:
        """The B-splines that are columns: as in patsy, the first stands for the intercept."""
        return slice(0 if self.include_intercept else 1, None)

    def _cut_into_pieces(self) -> None:
        """Write the basis as a sum of powers of x's progress through each knot interval.

        Progress is clipped to [0, 1], so the powers stay small however the knots are spread.
        """
        edges = np.unique(self.knots)
        # The arrays that describe the m intervals are (m, 1), to broadcast against rows.
        widths = np.diff(edges)[:, None]
        self.starts = edges[:-1, None]
        self.inverse_widths = 1 / widths
        lowest = edges[0] - _POLYNOMIAL_MARGIN * widths[0, 0]
        highest = edges[-1] + _POLYNOMIAL_MARGIN * widths[-1, 0]
        self.reach = (lowest, highest)
        self.floors = self.starts.copy()
        self.floors[0] = lowest
        self.ceilings = edges[1:, None].copy()
        self.ceilings[-1] = highest
        # Tied knots can make the basis jump, which powers cannot follow.
        has_ties = len(self.knots) != len(edges) + 2 * self.degree
        self.smooth = self.degree > 0 and not has_ties

        units = self._unit_coefficients()
        splines = BSpline(self.knots, units, self.degree)
        taylor = []
        for power in range(1, self.degree + 1):
            derivatives = splines(edges[:-1], nu=power)
            taylor.append(derivatives * widths**power / math.factorial(power))
        slopes = np.zeros((1, len(units)))  # they are learned once there is a basis
        self.coefficients = np.vstack([*taylor, slopes]).T[self._kept].copy()  # (p, m degree + 1)
        self.at_start = splines(edges[0])[self._kept]

    def _check_bounds(self, x: NDArray[Any]) -> None:
        lower, upper = self.bounds
        if lower is not None and x.min() < lower:
            raise DataError(f"the value {x.min():g} is below lower_bound={lower:g}")
        if upper is not None and x.max() > upper:
            raise DataError(f"the value {x.max():g} is above upper_bound={upper:g}")

    def _powers(self, x: NDArray[Any]) -> NDArray[Any]:
        """Return the m rows of t, then those of t^2 and so on, and last e unless it is all zero."""
        intervals = len(self.starts)
        powers = np.empty((self.coefficients.shape[1], len(x)))
        if self.degree:
            progress = powers[:intervals]
            x.clip(self.floors, self.ceilings, out=progress)
            progress -= self.starts
            progress *= self.inverse_widths
            for start in range(intervals, intervals * self.degree, intervals):
                lower_power = powers[start - intervals : start]
                np.multiply(lower_power, progress, out=powers[start : start + intervals])
        lowest, highest = self.reach
        if self.degree and len(x) and lowest <= x.min() and x.max() <= highest:
            return powers[:-1]
        excess = powers[-1]
        x.clip(lowest, highest, out=excess)
        np.subtract(x, excess, out=excess)
        return powers

    def _pieces(self, x: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return B(x), (n, p), by the module's formula. `out`, if given, is (p, n)."""
        powers = self._powers(x)
        coefficients = np.ascontiguousarray(self.coefficients[:, : len(powers)])
        basis = mix(coefficients, powers, out)
        if self.at_start.any():
            basis += self.at_start[:, None]
        return basis.T

    def write(self, x: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the basis at x, (n,), into `out`, (p, n)."""
        if self.smooth:
            self._check_bounds(x)
            self._pieces(x, out)
        else:
            out[...] = self.transform(x).T

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> NDArray[Any]:
        """Evaluate the basis, (n, p); the other arguments were taken in by `memorize_chunk`."""
        x = numeric_column(x, "a spline")
        self._check_bounds(x)
        if self.smooth:
            return self._pieces(x)
        # A basis that jumps is left to scipy between the knots; only its tails are ours.
        inside = np.clip(x, self.knots[0], self.knots[-1])
        units = self._unit_coefficients()[self._kept]
        columns = [splev(inside, (self.knots, unit, self.degree)) for unit in units]
        tails = self._pieces(x) - self._pieces(inside)
        return np.asarray(np.column_stack(columns) + tails)


def _slopes(basis: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """Return the least squares slope, cov(x, B) / var(x), of each column of a basis, (n, p)."""
    centred_x = x - x.mean()
    centred_basis = basis - basis.mean(axis=0)
    return np.asarray(centred_x @ centred_basis / (centred_x @ centred_x))


bs = patsy.stateful_transform(TailedSpline)


# Orthogonal polynomials.


class _Polynomial:
    """`poly(x, degree)`, `poly(x, z, degree=2)` or `poly(x, degree, raw=True)`, as in R."""

    def memorize_chunk(
        self, *columns: Any, degree: Any = None, raw: bool = False, **unknown: Any
    ) -> None:
        """Learn from the labeled rows, which always come as one chunk."""
        if unknown or not columns or not isinstance(raw, bool | int | np.bool_):
            raise DataError("write it as poly(x, 2), poly(x, z, degree=2) or poly(x, 2, raw=True)")
        if degree is None and len(columns) > 1 and np.ndim(columns[-1]) == 0:  # poly(x, 2)
            degree = columns[-1]
            columns = columns[:-1]
        if degree is None:
            degree = 1
        self.degree = whole_number("the degree", degree, 1)
        variables = [numeric_column(column, "poly") for column in columns]
        width = math.comb(self.degree + len(variables), self.degree) - 1
        require_small_basis(width, len(variables[0]))
        self.recurrences = [None if raw else _learn_recurrence(x, self.degree) for x in variables]
        self.powers = _powers(len(variables), self.degree)

    def memorize_finish(self) -> None:
        """Do nothing: patsy's protocol calls this, and one chunk has taught everything."""

    def transform(self, *columns: Any, **settings: Any) -> NDArray[Any]:
        """Evaluate the polynomials, (n, p); the settings were taken in by `memorize_chunk`."""
        bases = []  # for each variable, its polynomials by degree, with 1 for degree 0
        # The columns may end with the degree, which has no recurrence.
        for column, recurrence in zip(columns, self.recurrences, strict=False):
            x = numeric_column(column, "poly")
            if recurrence is None:
                polynomials = list(itertools.accumulate([x] * self.degree, np.multiply))
            else:
                polynomials = recurrence.polynomials(x)
            bases.append([1.0, *polynomials])
        products = []
        for powers in self.powers:
            factors = [basis[power] for basis, power in zip(bases, powers, strict=True)]
            products.append(math.prod(factors))
        return np.array(products).T


@dataclass(frozen=True)
class _Recurrence:
    """One variable's orthonormal polynomials."""

    constant: float  # p[0]
    centres: list[float]  # a
    norms: list[float]  # b

    def polynomials(self, x: NDArray[Any]) -> list[Any]:
        """Return p[1](x), p[2](x) and so on, each (n,)."""
        p: list[Any] = [0.0, self.constant]
        last_norm = 0.0
        for centre, norm in zip(self.centres, self.norms, strict=True):
            p.append(((x - centre) * p[-1] - last_norm * p[-2]) / norm)
            last_norm = norm
        return p[2:]


def _learn_recurrence(x: NDArray[Any], degree: int) -> _Recurrence:
    if not np.isfinite(x).all():
        raise DataError("its argument is not finite on every labeled row")
    distinct = len(np.unique(x))
    if distinct <= degree:
        raise DataError(
            f"its argument has {counted(distinct, 'distinct value')} on the labeled rows, and "
            "the degree must be less than that"
        )
    constant = len(x) ** -0.5
    centres = []
    norms = []
    previous = np.zeros(len(x))
    current = np.full(len(x), constant)
    norm = 0.0
    for _ in range(degree):
        centre = float(x @ current**2)
        following = (x - centre) * current - norm * previous
        norm = float(np.linalg.norm(following))
        previous = current
        current = following / norm
        centres.append(centre)
        norms.append(norm)
    return _Recurrence(constant, centres, norms)


def _powers(variable_count: int, degree: int) -> list[tuple[int, ...]]:
    """Return each column's powers of the variables, whose total runs from 1 to the degree."""
    variables = range(variable_count)
    columns = []
    for total in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(variables, total):
            columns.append(tuple(factors.count(variable) for variable in variables))
    # As in R, the first variable's power varies fastest.
    return sorted(columns, key=lambda powers: powers[::-1])


poly = patsy.stateful_transform(_Polynomial)
