"""The fixed effects of some factors, and each row's leverage on them.

They are estimated from every row, in a pass of their own. Demeaning the labeled rows among
themselves would weight the levels by their probability of holding two labels.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from ssinference.arrays import Array
from ssinference.arrays.grouping import is_nested
from ssinference.arrays.moments import Moments
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import DataError, listing
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.fitting.hat import Hat
from ssinference.io.columns import Coded, in_order
from ssinference.io.rows import Rows

_MOST_SHARED_LEVERAGE = 0.9  # that several factors are taken to add up to
_MOST_ROUNDS = 20  # of setting singletons aside, each of which may leave new ones
_MOST_ITERATIONS = 20_000
_OUT_OF_ITERATIONS = 7  # the reason for stopping that lsmr then gives


def levels_in(rows: Rows, name: str) -> tuple[Array, pd.Index]:
    """Return each row's place among the levels that these rows have, and those levels."""
    column = rows.integers.get(name, rows.columns[name])
    if not isinstance(column, Coded):
        codes, levels = pd.factorize(column)
        return codes, pd.Index(levels)
    codes, used = pd.factorize(column.codes)
    return codes, pd.Index([column.values[code] for code in used.tolist()], dtype=object)


def sums_by_levels(rows: Rows, factors: Sequence[str], values: Array) -> Moments:
    """Sum values (variables, n) in each cell, which is one level of every factor."""
    keys = {}
    ids = {}
    for name in factors:
        keys[name], levels = levels_in(rows, name)
        ids[name] = levels.to_numpy()
    return replace(Moments.of_rows(keys, values.T, rows.weights), ids=ids).merged()


class FixedEffects:
    """The effect of each level on each of some variables, less `shift`. It pickles.

    Rows are given to it as `places`: for each factor, each row's place among its levels.

    Attributes
    ----------
    level_weights, singletons
        For each factor, the weight of each level, and the number of levels with one row.
    row_weights
        The weight of each level's rows, which is another if they were averaged within units.
    idle_rows
        The number of rows that the effects fit exactly, so that they add nothing.
    """

    def __init__(self, factors: Sequence[str], cells: Moments, shift: Array) -> None:
        self.factors = list(factors)
        self.shift = shift
        self._levels = [pd.Index(cells.ids[name], dtype=cells.ids[name].dtype) for name in factors]
        places = [cells.keys[name] for name in factors]
        weights = cells.total[:, 0]
        self._effects = level_effects(places, weights, cells.total[:, 1:].T)
        self.level_weights = [np.bincount(codes, weights) for codes in places]
        self.row_weights = self.level_weights
        self._total_weight = float(weights.sum())
        idle = _singleton_cells(places, cells.count)
        self.idle_rows = int(cells.count[idle].sum())
        self._is_idle = [np.bincount(codes, ~idle) == 0 for codes in places]
        counts = [np.bincount(codes, cells.count) for codes in places]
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

    def by_level(self, factor: int, rows: Rows) -> tuple[Array, Array]:
        """Return each row's rank among a factor's sorted levels, and those levels' weights."""
        levels = self._levels[factor]
        order = levels.get_indexer(pd.Index(in_order(levels.tolist()), dtype=levels.dtype))
        return np.argsort(order)[self.places(rows)[factor]], self.row_weights[factor][order]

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

    def is_idle(self, places: Sequence[Array]) -> Array:
        """Mark the rows that the effects fit exactly."""
        pairs = zip(self._is_idle, places, strict=True)
        return np.asarray(np.any([idle[codes] for idle, codes in pairs], axis=0))

    def leverage(self, places: Sequence[Array], weights: Array | float) -> Array:
        """Return each row's leverage on the effects: exact for one factor or a balanced table.

        That is its share of each of its levels, less its share of all rows for each factor after
        the first, as they have one constant between them.
        """
        pairs = zip(self.level_weights, places, strict=True)
        shares = [weights / totals[codes] for totals, codes in pairs]
        return self._combined(shares, weights / self._total_weight, places)

    def _combined(
        self, shares: Sequence[Array], of_constant: Array | float, places: Sequence[Array]
    ) -> Array:
        leverage = sum(shares) - (len(shares) - 1) * of_constant
        most = np.maximum(np.max(shares, axis=0), _MOST_SHARED_LEVERAGE)
        # An idle row's terms are zero, whatever their factor.
        return np.where(self.is_idle(places), 0, np.clip(leverage, 0, most))

    def hat(self, hat: Hat, places: Sequence[Array], design: SamplingDesign) -> Hat:
        """Add the effects to the labeled rows of the hat matrix of a fit to all rows."""
        rank = self._rank(self._crossing(places, design))
        leverage = self.leverage(places, design.weights)
        return hat.within_larger_fit(hat.size - self.idle_rows, rank, leverage)

    def crossing_leverage(self, places: Sequence[Array], design: SamplingDesign) -> Array:
        """Return each row's leverage on the factors whose levels reach beyond its cluster."""
        shares = np.zeros(design.nobs)
        for index in self._crossing(places, design):
            shares += design.weights / self.level_weights[index][places[index]]
        return np.minimum(shares, self.leverage(places, design.weights))

    def in_labeled_fit(
        self, fit: LabeledFit, errors: Array, places: Sequence[Array], design: SamplingDesign
    ) -> LabeledFit:
        """Allow, in a fit to the labeled rows, for their own part in the effects.

        Taking out a level's mean ties its rows together, which counts only among those that are
        labeled. With labels on a share p of its other rows, a leverage h is p h / (1 - h + p h).

        `errors` (n,) is the response less the proxy whose effects were taken out. A level's mean
        error cancels once all its rows are labeled, so only the root of 1 - p^2 of it is kept.
        """
        weights = design.weights
        crossing = self._crossing(places, design)
        shares = []
        cancelled = np.zeros(len(errors))
        for index, codes in enumerate(places):
            totals = self.level_weights[index][codes]
            labeled = np.bincount(codes, weights)[codes]
            p = np.clip((labeled - weights) / np.maximum(totals - weights, 1e-300), 0, 1)
            h = weights / totals
            shares.append(p * h / np.maximum(1 - h + p * h, 1e-300))
            if index in crossing:
                means = np.bincount(codes, weights * (errors - cancelled))[codes] / labeled
                cancelled += (1 - np.sqrt(1 - p**2)) * means
        of_constant = weights * weights.sum() / self._total_weight**2
        leverage = self._combined(shares, of_constant, places)
        labeled_part = 1.0
        if weights.sum() < self._total_weight * (1 - 1e-12):
            labeled_part = min(leverage.sum() / max(self._rank(range(len(places))), 1), 1)
        rank = round(self._rank(crossing) * labeled_part)
        idle = self.is_idle(places)
        hat = fit.hat.within_larger_fit(int(np.sum(~idle)), rank, leverage)
        return replace(fit, residuals=fit.residuals - cancelled[:, None], hat=hat)

    def _crossing(self, places: Sequence[Array], design: SamplingDesign) -> list[int]:
        """List the factors whose levels do not each lie within one cluster, of either dimension."""
        dimensions = [
            dimension.clusters
            for dimension in design.one_way_designs()[: design.cluster_dimensions]
        ]
        return [
            index
            for index, codes in enumerate(places)
            if not any(is_nested(codes, np.asarray(clusters)) for clusters in dimensions)
        ]

    def _rank(self, factors: Iterable[int]) -> int:
        """Count the effects of some factors, which share one constant."""
        sizes = [int(np.sum(~self._is_idle[index])) for index in factors]
        return sum(sizes) - max(len(sizes) - 1, 0)


def _singleton_cells(places: Sequence[Array], counts: Array) -> Array:
    """Mark the cells whose one row is alone in some level, once such others are set aside."""
    idle = np.zeros(len(counts), bool)
    for _ in range(_MOST_ROUNDS):
        rows = np.where(idle, 0, counts)
        alone = np.any([np.bincount(codes, rows)[codes] == 1 for codes in places], axis=0)
        if not (alone & ~idle).any():
            break
        idle |= alone
    return idle


# Least squares on the levels of some factors, from the sums of each cell that they make.


def level_effects(codes: Sequence[Array], weights: Array, sums: Array) -> list[Array]:
    """Return each factor's effects, of shape (variables, levels).

    `codes` has each cell's level of each factor, `weights` (cells,) its weight, and `sums`
    (variables, cells) its weighted sums. The factor with most levels is taken out exactly, and the
    others by iteration on what it leaves.
    """
    cells = np.arange(len(weights))
    root = np.sqrt(weights)
    lengths = [np.sqrt(np.bincount(levels, weights)) for levels in codes]
    dummies = [  # weighted, with columns of length 1
        sparse.csr_array((root / length[levels], (cells, levels)))
        for levels, length in zip(codes, lengths, strict=True)
    ]
    largest = int(np.argmax([len(length) for length in lengths]))
    first = dummies.pop(largest)
    targets = sums / root
    effects = []
    if dummies:
        others = sparse.csr_array(sparse.hstack(dummies))
        solved = np.array([_solve(first, others, target) for target in targets])
        targets = targets - (others @ solved.T).T
        edges = np.cumsum([factor.shape[1] for factor in dummies])
        effects = np.split(solved, edges[:-1], axis=1)
    effects.insert(largest, (first.T @ targets.T).T)
    return [scaled / length for scaled, length in zip(effects, lengths, strict=True)]


def _solve(first: sparse.csr_array, others: sparse.csr_array, target: Array) -> Array:
    """Return the effects of the `others`' dummies on a target (cells,), beside the `first`'s."""

    def left_by_first(values: Array) -> Array:
        return np.asarray(values - first @ (first.T @ values))

    left = left_by_first(target)
    # A factor that is nested in the first leaves only rounding error, which must not be fitted.
    if not np.linalg.norm(others.T @ left) > 1e-13 * np.linalg.norm(target):
        return np.zeros(others.shape[1])
    operator = LinearOperator(
        others.shape,
        matvec=lambda effects: left_by_first(others @ effects),
        rmatvec=lambda values: others.T @ left_by_first(values),
        dtype=float,
    )
    effects, stop, *_ = lsmr(
        operator, left, atol=1e-13, btol=1e-13, conlim=1e12, maxiter=_MOST_ITERATIONS
    )
    if stop == _OUT_OF_ITERATIONS:
        raise DataError(
            "The fixed effects do not converge, as too few rows link the levels of one factor to "
            "those of another. Absorb fewer factors, or keep the best connected rows."
        )
    return np.asarray(effects)
