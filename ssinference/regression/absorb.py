"""Absorbed fixed effects, which are estimated from every row in a pass of their own.

Demeaning the labeled rows among themselves would weight the groups by their chance of holding two
labels, and so estimate something else.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums
from ssinference.errors import DataError, listing
from ssinference.formula.matrix import require_finite
from ssinference.regression.level_effects import level_effects
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Rows, Tally

_CHUNK_CELLS = 2_000_000


def _levels(rows: Rows, name: str) -> tuple[Array, pd.Index]:
    """Return each row's place among the levels that these rows have, and those levels."""
    column = rows.integers.get(name, rows.columns[name])
    if not isinstance(column, Coded):
        codes, levels = pd.factorize(column)
        return codes, pd.Index(levels)
    codes, used = pd.factorize(column.codes)
    return codes, pd.Index([column.values[code] for code in used.tolist()], dtype=object)


@dataclass
class CellSums:
    """The count, weight and weighted sums of the rows in each cell of the absorbed factors."""

    parts: list[tuple[list[Array], Array]] = field(default_factory=list)  # levels, and their sums

    @classmethod
    def of(cls, rows: Rows, factors: Sequence[str], values: Array) -> CellSums:
        """Sum values that have a row for each variable."""
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        levels = [levels.to_numpy()[codes] for codes, levels in (_levels(rows, n) for n in factors)]
        return cls([_added(levels, np.vstack([np.ones(rows.size), weights, values * weights]))])

    def merge(self, other: CellSums) -> CellSums:
        """Add another's rows to these, in place."""
        self.parts += other.parts
        first, *rest = (sums.shape[1] for _, sums in self.parts)
        if sum(rest) > first:  # adding up only then keeps the cost linear
            self.parts = [self.total()]
        return self

    def total(self) -> tuple[list[Array], Array]:
        """Return each cell's level of each factor, and its sums."""
        if len(self.parts) == 1:
            return self.parts[0]
        levels = [np.concatenate(each) for each in zip(*(p[0] for p in self.parts), strict=True)]
        return _added(levels, np.hstack([sums for _, sums in self.parts]))


def _added(levels: list[Array], values: Array) -> tuple[list[Array], Array]:
    cells = pd.factorize(levels[0])[0]
    for each in levels[1:]:
        codes, distinct = pd.factorize(each)
        cells = pd.factorize(cells * len(distinct) + codes)[0]
    example = np.empty(cells.max() + 1, dtype=int)
    example[cells] = np.arange(len(cells))
    return [each[example] for each in levels], np.array([np.bincount(cells, row) for row in values])


@dataclass(frozen=True)
class CellSummer(BlockSummer):
    """Turns a block of rows into the sums of its cells. The last part of each map names them."""

    def _add(self, key: Key, rows: Rows, found: PassSums) -> None:
        feature_map = self.groups[key][0]
        factors = feature_map.parts[-1].factors  # type: ignore[attr-defined]
        width = feature_map.hidden + len(feature_map.names)
        step = max(_CHUNK_CELLS // width, 1_000)
        for start in range(0, rows.size, step):
            chunk = rows.take(slice(start, start + step))
            values = feature_map.fill(chunk, np.empty((width, chunk.size)), Tally())
            require_finite(values, feature_map.terms, chunk)
            found.add(key, CellSums.of(chunk, factors, values))  # type: ignore[arg-type]


class FixedEffects:
    """The effect of each level on each of some variables, less `shift`. It pickles."""

    def __init__(self, factors: Sequence[str], cells: CellSums, shift: Array) -> None:
        levels, sums = cells.total()
        coded = [pd.factorize(each) for each in levels]
        codes = [each for each, _ in coded]
        self.factors, self.shift = list(factors), shift
        self._levels = [pd.Index(distinct, dtype=distinct.dtype) for _, distinct in coded]
        self._effects = level_effects(codes, sums[1], sums[2:])
        self._weights = [np.bincount(each, sums[1]) for each in codes]
        self._total_weight = float(sums[1].sum())
        self.singletons = [int((np.bincount(each, sums[0]) == 1).sum()) for each in codes]
        self._build_lookups()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build_lookups()

    def _build_lookups(self) -> None:
        for levels in self._levels:  # pandas builds them on first use, which threads may not share
            levels.get_indexer(levels[:1])

    @property
    def sizes(self) -> list[int]:
        """The number of levels of each factor."""
        return [len(levels) for levels in self._levels]

    def of(self, variables: list[int]) -> FixedEffects:
        """Return the effects on some of the variables."""
        if len(variables) == len(self.shift):
            return self
        chosen = copy.copy(self)
        chosen.shift, chosen._effects = self.shift[variables], [e[variables] for e in self._effects]
        return chosen

    def places(self, rows: Rows) -> list[Array]:
        """Return each row's place among each factor's levels, or -1 for an unknown level."""
        found = []
        for name, known in zip(self.factors, self._levels, strict=True):
            codes, levels = _levels(rows, name)
            found.append(known.get_indexer(levels)[codes])
        return found

    def require_known(self, rows: Rows) -> None:
        """Refuse labeled rows of a level that a population lacks."""
        for name, places in zip(self.factors, self.places(rows), strict=True):
            if (places < 0).any():
                codes, levels = _levels(rows, name)
                lacking = listing(levels[np.unique(codes[places < 0])])
                raise DataError(
                    f"The population has no row at the level {lacking} of {name!r}, so its fixed "
                    "effect is unknown. Add the labeled rows to it."
                )

    def fitted(self, places: Sequence[Array]) -> Array:
        """Return the part of each variable, a row each, that the levels account for."""
        each = zip(self._effects, places, strict=True)
        return np.asarray(sum(effects.take(at, axis=1) for effects, at in each))

    def leverage(self, places: Sequence[Array], weights: Array | float) -> Array:
        """Return each row's leverage on the effects: exact for one factor or a balanced table."""
        each = zip(self._weights, places, strict=True)
        shares = [weights / totals[at] for totals, at in each]
        total = sum(shares) - (len(shares) - 1) * weights / self._total_weight
        alone = np.max(shares, axis=0) > 1 - 1e-12  # its terms are zero, whatever their factor
        return np.where(alone, 0, np.minimum(total, np.maximum(np.max(shares, axis=0), 0.9)))

    def rank(self, places: Sequence[Array], clusters: Array | None) -> int:
        """Count the effects, but for a factor whose levels each lie within one cluster."""
        counted = [
            size
            for size, at in zip(self.sizes, places, strict=True)
            if clusters is None or pd.Series(clusters).groupby(at).nunique().max() > 1
        ]
        return sum(counted) - max(len(counted) - 1, 0)
