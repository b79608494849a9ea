"""A generalised linear model's marginal effects on some rows, with their derivatives.

Let h be the mean, or its log, as a function of the linear predictor b'x. An effect is one of

    a slope:    h'(b'x) (b'd) s,    where d is the derivative of x, and s is 1 or the variable
    a change:   h(b'x1) - h(b'x0)

Here x has the k columns with coefficients and then the offset, whose coefficient in b is 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ssinference.core import Array
from ssinference.regression.estimator.coefficients import Coefficients
from ssinference.regression.fitting.families import Family
from ssinference.tables.rows import Rows

METHODS = ("dydx", "eydx", "dyex", "eyex")


class Slope(NamedTuple):
    """The parts of a slope on n rows: d, of shape (k + 1, n) or (k + 1, 1), and s."""

    direction: Array
    scale: Array


class Change(NamedTuple):
    """The two ends of a change on n rows, x1 and x0, each of shape (k + 1, n)."""

    high: Array
    low: Array


class Moves(Protocol):
    """The moves of the regressors whose effects are wanted. It must pickle."""

    @property
    def names(self) -> list[str]:
        """The name of each effect."""

    @property
    def averaged(self) -> list[str]:
        """The table's columns that are set to their means for effects at the mean."""

    def on(self, rows: Rows) -> tuple[Array, Iterator[Slope | Change]]:
        """Return x (k + 1, n) on some rows, and each move."""


@dataclass(frozen=True)
class Link:
    """The function h at the coefficients b (k + 1,)."""

    family: Family
    coefficients: Array
    in_logs: bool

    def at(self, design: Array) -> tuple[Array, Array, Array]:
        """Return h, h' and h'' on the rows of x (k + 1, n)."""
        linear = self.coefficients @ design
        mean = self.family.mean(linear)
        slope = self.family.slope(linear)
        bend = self.family.bend(linear)
        if not self.in_logs:
            return mean, slope, bend
        return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2

    def effects(
        self, design: Array, moves: Iterator[Slope | Change], weights: Array
    ) -> tuple[Array, Array]:
        """Return J effects on each row (J, n), and their weighted sums' derivatives (J, k + 1)."""
        _, slope, bend = self.at(design)
        effects = []
        gradients = []
        for move in moves:
            if isinstance(move, Change):
                high, high_slope, _ = self.at(move.high)
                low, low_slope, _ = self.at(move.low)
                effects.append(high - low)
                at_high = weighted_sum(move.high, weights * high_slope)
                gradients.append(at_high - weighted_sum(move.low, weights * low_slope))
            else:
                step = self.coefficients @ move.direction * move.scale
                effects.append(slope * step)
                through_step = weighted_sum(move.direction, weights * slope * move.scale)
                gradients.append(design @ (weights * bend * step) + through_step)
        return np.array(effects), np.array(gradients)


def weighted_sum(values: Array, weights: Array) -> Array:
    """Sum values (..., n) over the rows. Those of shape (..., 1) are the same on every row."""
    if values.shape[-1] == 1:
        return np.asarray(values[..., 0] * weights.sum())
    return np.asarray(values @ weights)


class DesignOf:
    """The function from rows to x (k + 1, n), in one group. It pickles."""

    def __init__(self, estimand: Coefficients) -> None:
        self._columns = estimand.columns
        self._basis = estimand.theta.equation.basis

    def __call__(self, rows: Rows, checked: bool = True) -> Array:
        """Return x, having `checked` that it is finite."""
        values = self._columns.values(rows, checked=checked)
        offset = values[-1] if self._columns.has_offset else np.zeros(rows.size)
        return np.vstack([self._basis.unstandardised(values), offset])


class ColumnMoves:
    """statsmodels' effects, in which each column moves while the others are held."""

    averaged: list[str] = []

    def __init__(self, estimand: Coefficients, elastic: bool, dummy: bool) -> None:
        self._design_of = DesignOf(estimand)
        self._elastic = elastic
        basis = estimand.theta.equation.basis
        design = self._design_of(estimand.group.rows)[:-1]
        self._columns = np.flatnonzero(np.ptp(design, axis=1) > 0).tolist()
        self.names = [estimand.names[column] for column in self._columns]

        # Each column that goes from 0 to 1 in one step, with all the dummies of its factor.
        self._dummies = {}
        terms = np.full(len(design), "", dtype=object)
        terms[basis.slopes] = [estimand.columns.terms[index] for index in basis.kept]
        for column in self._columns:
            factor = np.flatnonzero(terms == terms[column])
            if dummy and np.isin([*design[factor], design[factor].sum(axis=0)], (0, 1)).all():
                self._dummies[column] = factor

    def on(self, rows: Rows) -> tuple[Array, Iterator[Slope | Change]]:
        design = self._design_of(rows)
        return design, (self._move(design, column) for column in self._columns)

    def _move(self, design: Array, column: int) -> Slope | Change:
        unit = np.eye(len(design))[:, [column]]
        if column not in self._dummies:
            return Slope(unit, design[column] if self._elastic else np.ones(1))
        low = design.copy()
        low[self._dummies[column]] = 0
        return Change(low + unit, low)
