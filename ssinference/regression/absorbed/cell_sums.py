"""Sums over the rows of each cell, which is one level of every absorbed factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Rows


def levels_in(rows: Rows, name: str) -> tuple[Array, pd.Index]:
    """Return each row's place among the levels that these rows have, and those levels."""
    column = rows.integers.get(name, rows.columns[name])
    if not isinstance(column, Coded):
        codes, levels = pd.factorize(column)
        return codes, pd.Index(levels)
    codes, used = pd.factorize(column.codes)
    return codes, pd.Index([column.values[code] for code in used.tolist()], dtype=object)


class LevelCells(NamedTuple):
    """Some cells, with each one's level of each factor and its sums."""

    levels: list[Array]
    sums: Array  # (2 + variables, cells)

    @property
    def counts(self) -> Array:
        """The number of rows in each cell."""
        return np.asarray(self.sums[0])

    @property
    def weights(self) -> Array:
        """The weight of each cell."""
        return np.asarray(self.sums[1])

    @property
    def totals(self) -> Array:
        """The weighted sum of each variable in each cell."""
        return self.sums[2:]

    def added_up(self) -> LevelCells:
        """Return each distinct cell once."""
        cells = pd.factorize(self.levels[0])[0]
        for levels in self.levels[1:]:
            codes, distinct = pd.factorize(levels)
            cells = pd.factorize(cells * len(distinct) + codes)[0]
        example = np.empty(cells.max() + 1, dtype=int)
        example[cells] = np.arange(len(cells))
        sums = np.array([np.bincount(cells, row) for row in self.sums])
        return LevelCells([levels[example] for levels in self.levels], sums)


@dataclass
class CellSums:
    """The cells of some blocks of rows, held in parts until those are worth adding up."""

    parts: list[LevelCells] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Rows, factors: Sequence[str], values: Array) -> CellSums:
        """Sum values of shape (variables, n)."""
        ones = np.ones(rows.size)
        weights = ones if rows.weights is None else rows.weights
        levels = []
        for name in factors:
            codes, distinct = levels_in(rows, name)
            levels.append(distinct.to_numpy()[codes])
        return cls([LevelCells(levels, np.vstack([ones, weights, values * weights])).added_up()])

    def merge(self, other: CellSums) -> CellSums:
        """Add another's rows to these, in place."""
        self.parts += other.parts
        first, *rest = (len(part.counts) for part in self.parts)
        if sum(rest) > first:  # adding up only then keeps the cost linear
            self.parts = [self.total()]
        return self

    def total(self) -> LevelCells:
        """Return each cell once."""
        if len(self.parts) == 1:
            return self.parts[0]
        by_factor = zip(*(part.levels for part in self.parts), strict=True)
        levels = [np.concatenate(parts) for parts in by_factor]
        return LevelCells(levels, np.hstack([part.sums for part in self.parts])).added_up()
