"""Series terms: products of cosines of the covariates' labeled ranks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssinference.tables.rows import Rows

_RANK_KNOTS = 256

# A term: the covariates in it, each as (index, degree).
_Term = tuple[tuple[int, int], ...]


class Series:
    """The first terms of a bounded basis that is complete as it grows.

    `stops` lists the counts at which a tier of equally simple terms ends.
    """

    def __init__(self, covariates: Sequence[str], rows: Rows, count: int) -> None:
        self.covariates = list(covariates)
        self._ranks = [_rank_curve(self._values(rows, name)) for name in covariates]
        highest = [len(knots) - 1 for knots, _ in self._ranks]
        self._terms: list[_Term] = []
        self.stops = [0]
        for tier in _tiers(highest):
            self._terms += itertools.islice(tier, count - len(self._terms))
            if len(self._terms) > self.stops[-1]:
                self.stops.append(len(self._terms))
            if len(self._terms) == count:
                break

    @staticmethod
    def _values(rows: Rows, name: str) -> NDArray[Any]:
        column = np.asarray(rows.columns[name])
        return column if column.dtype.kind == "f" else column.view("int64").astype(float)

    @property
    def names(self) -> list[str]:
        return [
            ":".join(f"cos{degree}({self.covariates[index]})" for index, degree in term)
            for term in self._terms
        ]

    def keep(self, count: int) -> None:
        """Forget all but the first terms."""
        del self._terms[count:]

    def fill(self, rows: Rows, out: NDArray[Any]) -> None:
        """Write the terms into `out`, a row each."""
        cosines: dict[int, list[Any]] = {}
        for row, term in zip(out, self._terms, strict=True):
            row[...] = 1
            for index, degree in term:
                if index not in cosines:
                    rank = np.interp(
                        self._values(rows, self.covariates[index]), *self._ranks[index]
                    )
                    cosines[index] = [1.0, np.cos(np.pi * rank)]
                known = cosines[index]
                while len(known) <= degree:  # Chebyshev's recurrence, far cheaper than np.cos
                    known.append(2 * known[1] * known[-1] - known[-2])
                row *= known[degree]


def _rank_curve(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return points of the curve from a value to its mid-rank in (0, 1)."""
    distinct, counts = np.unique(values, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2) / len(values)
    if len(distinct) <= _RANK_KNOTS:
        return distinct, ranks
    lower = np.linspace(0, (len(distinct) - 1) / 2, _RANK_KNOTS // 2).astype(int)
    chosen = np.union1d(lower, len(distinct) - 1 - lower)  # the same points whatever x's sign
    return distinct[chosen], ranks[chosen]


def _tiers(highest: list[int]) -> Iterator[Iterator[_Term]]:
    """Yield terms by rising cost: their degrees, plus one for each further covariate.

    A covariate with d values has degrees up to d - 1. Alone it stops one short, because its
    linear term is taken to be in the formula already.
    """
    varying = [index for index, top in enumerate(highest) if top > 0]

    def tier(cost: int, size: int) -> Iterator[_Term]:
        total = cost - size + 1
        for cuts in itertools.combinations(range(1, total), size - 1):
            degrees = np.diff([0, *cuts, total]).tolist()
            if max(degrees) > max(highest):
                continue
            for indices in itertools.combinations(varying, size):
                term = tuple(zip(indices, degrees, strict=True))
                if all(degree <= highest[index] - (size == 1) for index, degree in term):
                    yield term

    for cost in range(1, sum(highest) + len(varying)):
        sizes = range(1, min(len(varying), (cost + 1) // 2) + 1)
        # Plain products of two come before cubics: they are the commoner departure.
        for size in reversed(sizes) if cost == 3 else sizes:
            yield tier(cost, size)
