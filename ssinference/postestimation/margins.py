"""A generalised linear model's marginal effects on some rows, with their derivatives.

Let h be the mean, or its log, as a function of the linear predictor b'x. An effect is one of

    a slope:    h'(b'x) (b'd) s,    where d is the derivative of x, and s is 1 or the variable
    a change:   h(b'x1) - h(b'x0)

Here x has the k columns with coefficients and then the offset, whose coefficient in b is 1.

For the effect of a whole variable, the formula is evaluated again with the variable changed, so any
term will do. A number is moved a little up and down, and a factor is set to each of its levels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.errors import DataError
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.columns import codes_of, reference_level, term_name
from ssinference.fitting.equations import Family
from ssinference.formula.factors import LevelFactor
from ssinference.formula.matrix import Factor
from ssinference.formula.terms import columns_of
from ssinference.io.columns import Coded
from ssinference.io.rows import Rows, Tally

METHODS = ("dydx", "eydx", "dyex", "eyex")
_STEP = 1e-5  # of a variable's spread, or of its value if that is less, as a log needs
_LEAST_STEP = 1e-11  # of its spread
_JUMP = 1e-2  # of a column's spread, which no smooth term moves by in one step
_PROBED_ROWS = 300
_HALVINGS = 40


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

    def __init__(self, estimator: Coefficients) -> None:
        self._columns = estimator.columns
        self._basis = estimator.theta.equation.basis

    def __call__(self, rows: Rows, checked: bool = True) -> Array:
        """Return x, having `checked` that it is finite."""
        values = self._columns.values(rows, checked=checked)
        offset = values[-1] if self._columns.has_offset else np.zeros(rows.size)
        return np.vstack([self._basis.unstandardised(values), offset])


class ColumnMoves:
    """statsmodels' effects, in which each column moves while the others are held."""

    averaged: list[str] = []

    def __init__(self, estimator: Coefficients, elastic: bool, dummy: bool) -> None:
        self._design_of = DesignOf(estimator)
        self._elastic = elastic
        basis = estimator.theta.equation.basis
        design = self._design_of(estimator.group.rows)[:-1]
        self._columns = np.flatnonzero(np.ptp(design, axis=1) > 0).tolist()
        self.names = [estimator.names[column] for column in self._columns]

        # Each column that goes from 0 to 1 in one step, with all the dummies of its factor.
        self._dummies = {}
        terms = np.full(len(design), "", dtype=object)
        terms[basis.slopes] = [estimator.columns.terms[index] for index in basis.kept]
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


@dataclass(frozen=True)
class _Number:
    """A variable that has a derivative."""

    name: str
    spread: float


@dataclass(frozen=True)
class _Levels:
    """A variable that has levels, with a labeled row at each. The reference comes first."""

    name: str
    examples: Rows
    labels: list[str]  # of the effects, one for each level after the first

    def set_on(self, rows: Rows, level: int) -> Rows:
        """Return the rows with the variable at one of its levels."""
        example = self.examples.take(np.full(rows.size, level))
        return with_column(rows, self.name, example.columns[self.name], example.integers)


def with_column(rows: Rows, name: str, column: Array | Coded, exact: dict[str, Array]) -> Rows:
    """Return the rows with a column replaced. `exact` has its digits, if it holds huge integers."""
    integers = {other: values for other, values in rows.integers.items() if other != name}
    if name in exact:
        integers[name] = exact[name]
    return replace(rows, columns=rows.columns | {name: column}, integers=integers)


class VariableMoves:
    """The move of each variable that varies on a group's labeled rows.

    Attributes
    ----------
    stepped
        The numbers at some value of which a term jumps, so that the derivative leaves that out.
    """

    def __init__(self, estimator: Coefficients, elastic: bool, dummy: bool) -> None:
        self._design_of = DesignOf(estimator)
        self._elastic = elastic
        rows = estimator.group.rows
        self._spreads = self._design_of(rows).std(axis=1)[:, None]
        self._variables: list[_Number | _Levels] = []
        self.names: list[str] = []
        self.averaged: list[str] = []
        self.stepped: list[str] = []
        absorbed = _absorbed_variables(estimator)
        for name in columns_of(estimator.regression.terms.regressors.expressions):
            values = codes_of(rows.columns[name])
            if (values == values[0]).all() or name in absorbed:
                continue
            factors = [f for f in estimator.columns.design.factors if name in f.evaluator.types]
            levels = _levels(name, factors, rows, dummy)
            if levels is not None:
                self._variables.append(levels)
                self.names += levels.labels
                continue
            if values.dtype.kind != "f":
                raise DataError(
                    f"by_variable=True cannot be used with {name!r}, which holds dates or "
                    "durations. Put it in the table as a number, such as the days since some date."
                )
            self._variables.append(_Number(name, float(values.std())))
            self.names.append(name)
            self.averaged.append(name)
            is_plain = all(factor.evaluator.expression.column == name for factor in factors)
            if not is_plain and self._jumps(name, rows):
                self.stepped.append(name)

    def _jumps(self, name: str, rows: Rows) -> bool:
        """Tell whether a column of the design jumps anywhere within a variable's labeled range.

        Each of some rows moves to a higher value. That interval is halved many times, towards the
        larger change in the design, and any change that is left is a jump.
        """
        order = np.argsort(np.asarray(rows.columns[name]))
        rows = rows.take(order[np.linspace(0, rows.size - 1, _PROBED_ROWS).astype(int)])
        low = np.asarray(rows.columns[name])
        high = low.take(np.arange(_PROBED_ROWS) + _PROBED_ROWS // 10, mode="clip")

        def change(start: Array, stop: Array) -> Array:
            ends = [self._design_of(with_column(rows, name, at, {}), False) for at in (start, stop)]
            return np.asarray(
                ratio(np.nan_to_num(np.abs(ends[1] - ends[0])), self._spreads).max(axis=0)
            )

        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_lower = change(low, middle) > change(middle, high)
            low, high = np.where(is_lower, [low, middle], [middle, high])
        return bool(change(low, high).max() > _JUMP)

    @property
    def has_levels(self) -> bool:
        """Whether some effect is a change between levels."""
        return len(self.averaged) < len(self._variables)

    def on(self, rows: Rows) -> tuple[Array, Iterator[Slope | Change]]:
        design = self._design_of(rows)
        return design, self._moves(rows, design)

    def _moves(self, rows: Rows, design: Array) -> Iterator[Slope | Change]:
        for variable in self._variables:
            if isinstance(variable, _Number):
                yield self._slope(variable, rows, design)
                continue
            low = self._design_of(variable.set_on(rows, 0))
            for level in range(1, variable.examples.size):
                yield Change(self._design_of(variable.set_on(rows, level)), low)

    def _slope(self, variable: _Number, rows: Rows, design: Array) -> Slope:
        """Take central differences, but one side's where the other jumps or is not defined."""
        values = np.asarray(rows.columns[variable.name])
        size = np.where(values == 0, variable.spread, np.minimum(np.abs(values), variable.spread))
        step = np.maximum(_STEP * size, _LEAST_STEP * variable.spread)
        sides = []
        smooth = []
        for moved in (values + step, values - step):
            changed = with_column(rows, variable.name, moved, {})
            rise = self._design_of(changed, checked=False) - design
            sides.append(np.nan_to_num(rise / (moved - values)))
            smooth.append(np.abs(rise) <= _JUMP * self._spreads + 100 * _STEP * np.abs(design))
        total = np.where(smooth[0], sides[0], 0) + np.where(smooth[1], sides[1], 0)
        direction = total / np.maximum(np.sum(smooth, axis=0), 1)
        return Slope(direction, values if self._elastic else np.ones(1))


def _absorbed_variables(estimator: Coefficients) -> list[str]:
    """List the variables some of whose effect lies in the fixed effects, and so is not known."""
    regression = estimator.regression
    columns = estimator.columns
    dropped = np.setdiff1d(columns.regressors, estimator.theta.equation.basis.kept)
    lost = {columns.terms[column] for column in dropped if regression.absorb}
    terms = [term for term in regression.terms.regressors.terms if term_name(term) in lost]
    return [*regression.absorb, *(name for term in terms for name in columns_of(term))]


def _levels(name: str, factors: list[Factor], rows: Rows, dummy: bool) -> _Levels | None:
    """Return a variable's levels if it has any, given the formula's factors that use it."""
    categorical = [factor for factor in factors if isinstance(factor, LevelFactor)]
    defining = [factor for factor in categorical if factor.evaluator.expression.column == name]
    if len(factors) == 1 and len(factors[0].evaluator.types) == 1:  # such as I(age > 65) alone
        defining = categorical
    column = rows.columns[name]
    if defining:
        factor = defining[0]
        codes, examples = np.unique(factor.evaluate(rows, Tally()), return_index=True)
        order = np.argsort(codes != reference_level(factor, rows), kind="stable")
        labels = [f"{factor.name}[T.{factor.levels[code]}]" for code in codes[order[1:]]]
        return _Levels(name, rows.take(examples[order]), labels)
    codes, examples = np.unique(codes_of(column), return_index=True)
    if isinstance(column, Coded):
        labels = [f"{name}[T.{column.values[code]}]" for code in codes[1:]]
        return _Levels(name, rows.take(examples), labels)
    is_boolean = factors[0].evaluator.types[name].kind == "boolean"
    if is_boolean or (dummy and codes.tolist() == [0, 1]):
        return _Levels(name, rows.take(examples), [f"{name}[T.True]" if is_boolean else name])
    return None
