"""Series terms: a tensor-product cosine basis in the covariates' labeled ranks.

With r(x) in (0, 1) the mid-rank of x among the labeled rows, a term in the covariates x and z is

    cos(j pi r(x)) cos(k pi r(z))

and j and k are its degrees. Every term lies in [-1, 1], however skewed the covariates are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssinference.arrays import Array
from ssinference.errors import DataError, counted
from ssinference.fitting.least_squares import leave_one_out_errors
from ssinference.formula.limits import require_small_basis
from ssinference.io.rows import Rows

_RANK_KNOTS = 256  # the curve of ranks is interpolated between at most this many points
_NAMED_TERMS = 12  # the summary names this many, and counts the rest

# A term: the covariates in it, each as (index, degree).
_Term = tuple[tuple[int, int], ...]


class Series:
    """The first terms of a bounded basis that is complete as it grows.

    `stops` lists the counts at which a tier of equally simple terms ends.
    """

    def __init__(self, covariates: Sequence[str], rows: Rows, count: int) -> None:
        self.covariates = list(covariates)
        self._rank_curves = [_rank_curve(_as_floats(rows, name)) for name in covariates]
        highest_degrees = [len(knots) - 1 for knots, _ in self._rank_curves]
        self._terms: list[_Term] = []
        self.stops = [0]
        for tier in _tiers(highest_degrees):
            room = count - len(self._terms)
            self._terms.extend(itertools.islice(tier, room))
            if len(self._terms) > self.stops[-1]:
                self.stops.append(len(self._terms))
            if len(self._terms) == count:
                break

    @property
    def names(self) -> list[str]:
        return [self._name(term) for term in self._terms]

    def _name(self, term: _Term) -> str:
        return ":".join(f"cos{degree}({self.covariates[index]})" for index, degree in term)

    def keep(self, count: int) -> None:
        """Forget all but the first terms."""
        del self._terms[count:]

    def fill(self, rows: Rows, out: NDArray[Any]) -> None:
        """Write the q terms into `out`, (q, n)."""
        cosines_of: dict[int, list[Any]] = {}  # for each covariate, cos(j pi r) for j = 0, 1, ...
        for product, term in zip(out, self._terms, strict=True):
            product[...] = 1
            for index, degree in term:
                if index not in cosines_of:
                    cosines_of[index] = [1.0, np.cos(np.pi * self._ranks(rows, index))]
                cosines = cosines_of[index]
                while len(cosines) <= degree:  # Chebyshev's recurrence, far cheaper than np.cos
                    cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
                product *= cosines[degree]

    def _ranks(self, rows: Rows, index: int) -> NDArray[Any]:
        knots, ranks = self._rank_curves[index]
        return np.asarray(np.interp(_as_floats(rows, self.covariates[index]), knots, ranks))


def choose_series(
    option: int | str,
    covariates: Sequence[str],
    rows: Rows,
    responses: Array,
    weights: Array,
    other_columns: Array,
) -> tuple[Series, Array, str]:
    """Return the q terms that `series=` asks for, their values, (n, q), and a sentence on them.

    "rule" takes n^(1/3) terms. "auto" takes up to n^(1/2), and stops at the tier with the least
    leave-one-out error of `responses`, (n, k), on `other_columns`, (n, p), and the terms so far.
    """
    wanted = _most_terms(option, rows.size)
    if wanted >= rows.size and covariates:
        raise DataError(
            f"series={wanted} leaves no residual degrees of freedom with "
            f'{counted(rows.size, "labeled row")}. Use fewer terms, series="rule" or '
            'penalty="auto".'
        )
    series, values, description = whole_series(option, covariates, rows)
    if option != "auto":
        return series, values, description
    columns = np.hstack([other_columns, values])
    widths = [other_columns.shape[1] + stop for stop in series.stops]
    errors = leave_one_out_errors(columns, responses, weights, widths)
    series.keep(series.stops[int(errors.argmin())])
    how = f"series='auto', by leave-one-out error among q = {', '.join(map(str, series.stops))}"
    names = series.names
    return series, values[:, : len(names)], _description(names, how)


def whole_series(
    option: int | str, covariates: Sequence[str], rows: Rows
) -> tuple[Series, Array, str]:
    """Return the same as `choose_series`, but with every term that "auto" may choose from."""
    wanted = _most_terms(option, rows.size)
    if wanted and not covariates:
        raise DataError(
            "series= builds on the formula's numeric covariates, and it has none. Add one, or "
            "leave series out."
        )
    require_small_basis(wanted, rows.size)
    series = Series(covariates, rows, wanted)
    names = series.names
    values = np.empty((len(names), rows.size))
    series.fill(rows, values)
    how = f"series={option!r}"
    if len(names) < wanted:
        how += "; the covariates have too few values for more"
    return series, values.T, _description(names, how)


def _most_terms(option: int | str, size: int) -> int:
    if option == "rule":
        return round(size ** (1 / 3))
    if option == "auto":
        return math.isqrt(size)
    return int(option)


def _description(names: list[str], how: str) -> str:
    opening = f"Series: {counted(len(names), 'term')} added ({how})"
    if not names:
        return f"{opening}."
    shown = ", ".join(names[:_NAMED_TERMS])
    if len(names) > _NAMED_TERMS:
        shown += f" and {len(names) - _NAMED_TERMS} more"
    return f"{opening}: {shown}, where cosj(x) is cos(j pi rank(x))."


def _as_floats(rows: Rows, name: str) -> NDArray[Any]:
    column = np.asarray(rows.columns[name])
    if column.dtype.kind == "f":
        return column
    return column.view("int64").astype(float)  # a date or a duration


def _rank_curve(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return points x and r(x) = (rows below x + half the rows at x) / n, for values (n,)."""
    distinct, counts = np.unique(values, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2) / len(values)
    if len(distinct) <= _RANK_KNOTS:
        return distinct, ranks
    # The upper half mirrors the lower, so that x and -x have the same points.
    last = len(distinct) - 1
    lower_half = np.linspace(0, last / 2, _RANK_KNOTS // 2).astype(int)
    chosen = np.union1d(lower_half, last - lower_half)
    return distinct[chosen], ranks[chosen]


def _tiers(highest_degrees: list[int]) -> Iterator[Iterator[_Term]]:
    """Yield tiers of terms by rising cost: their degrees, plus one for each further covariate."""
    varying = [index for index, highest in enumerate(highest_degrees) if highest > 0]
    for cost in range(1, sum(highest_degrees) + len(varying)):
        most_covariates = min(len(varying), (cost + 1) // 2)
        orders = list(range(1, most_covariates + 1))
        if cost == 3:  # plain products of two come before cubics: they are the commoner departure
            orders.reverse()
        for order in orders:
            total_degree = cost - (order - 1)
            yield _tier(total_degree, order, varying, highest_degrees)


def _tier(
    total_degree: int, order: int, varying: list[int], highest_degrees: list[int]
) -> Iterator[_Term]:
    """Yield the terms in `order` of the varying covariates whose degrees have this total.

    A covariate with d values has degrees up to d - 1. Alone it stops one short, because its
    linear term is taken to be in the formula already.
    """
    limits = highest_degrees
    if order == 1:
        limits = [highest - 1 for highest in highest_degrees]
    for cuts in itertools.combinations(range(1, total_degree), order - 1):
        degrees = np.diff([0, *cuts, total_degree]).tolist()
        if max(degrees) > max(limits):
            continue
        for indices in itertools.combinations(varying, order):
            term = tuple(zip(indices, degrees, strict=True))
            if all(degree <= limits[index] for index, degree in term):
                yield term
