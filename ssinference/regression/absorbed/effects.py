"""The fixed effects of some factors, and each row's leverage on them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, listing
from ssinference.regression.absorbed.cell_sums import LevelCells, levels_in
from ssinference.regression.absorbed.level_effects import level_effects
from ssinference.tables.rows import Rows

_MOST_SHARED_LEVERAGE = 0.9  # that several factors are taken to add up to


class FixedEffects:
    """The effect of each level on each of some variables, less `shift`. It pickles.

    Rows are given to it as `places`: for each factor, each row's place among its levels.
    """

    def __init__(self, factors: Sequence[str], cells: LevelCells, shift: Array) -> None:
        self.factors = list(factors)
        self.shift = shift
        self._levels = []
        places = []
        for levels in cells.levels:
            codes, distinct = pd.factorize(levels)
            places.append(codes)
            self._levels.append(pd.Index(distinct, dtype=distinct.dtype))
        self._effects = level_effects(places, cells.weights, cells.totals)
        self.level_weights = [np.bincount(codes, cells.weights) for codes in places]
        self._total_weight = float(cells.weights.sum())
        counts = [np.bincount(codes, cells.counts) for codes in places]
        self.singletons = [np.count_nonzero(rows == 1) for rows in counts]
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
        chosen.shift = self.shift[variables]
        chosen._effects = [effects[variables] for effects in self._effects]
        return chosen

    def places(self, rows: Rows) -> list[Array]:
        """Return each row's place among each factor's levels, or -1 for an unknown level."""
        places = []
        for name, known in zip(self.factors, self._levels, strict=True):
            codes, levels = levels_in(rows, name)
            places.append(known.get_indexer(levels)[codes])
        return places

    def require_known(self, rows: Rows) -> None:
        """Refuse labeled rows of a level that a population lacks."""
        for name, places in zip(self.factors, self.places(rows), strict=True):
            if (places < 0).any():
                codes, levels = levels_in(rows, name)
                lacking = listing(levels[np.unique(codes[places < 0])])
                raise DataError(
                    f"The population has no row at the level {lacking} of {name!r}, so its fixed "
                    "effect is unknown. Add the labeled rows to it."
                )

    def demeaned(self, values: Array, places: Sequence[Array]) -> Array:
        """Return the variables (variables, n) less the part that the levels account for."""
        pairs = zip(self._effects, places, strict=True)
        fitted = sum(effects.take(codes, axis=1) for effects, codes in pairs)
        return np.asarray(values - self.shift[:, None] - fitted)

    def leverage(self, places: Sequence[Array], weights: Array | float) -> Array:
        """Return each row's leverage on the effects: exact for one factor or a balanced table.

        That is its share of each of its levels, less its share of all rows for each factor after
        the first, as they have one constant between them.
        """
        pairs = zip(self.level_weights, places, strict=True)
        shares = [weights / totals[codes] for totals, codes in pairs]
        leverage = sum(shares) - (len(shares) - 1) * weights / self._total_weight
        largest = np.max(shares, axis=0)
        leverage = np.minimum(leverage, np.maximum(largest, _MOST_SHARED_LEVERAGE))
        alone = largest > 1 - 1e-12  # its terms are zero, whatever their factor
        return np.where(alone, 0, leverage)

    def rank(self, places: Sequence[Array], clusters: Array | None) -> int:
        """Count the effects, but for a factor whose levels each lie within one cluster."""
        counted = [
            size
            for size, codes in zip(self.sizes, places, strict=True)
            if clusters is None or pd.Series(clusters).groupby(codes).nunique().max() > 1
        ]
        return sum(counted) - max(len(counted) - 1, 0)
