"""The moves of whole variables, through every term that uses them.

The formula is evaluated again with the variable changed, so any term will do. A number is moved a
little each way, and a factor is set to each of its levels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError
from ssinference.formula.factors import LevelFactor
from ssinference.formula.matrix import Factor
from ssinference.formula.terms import columns_of
from ssinference.regression.estimator.coefficients import Coefficients
from ssinference.regression.inputs.columns import reference_level
from ssinference.regression.inputs.stand_ins import codes_of
from ssinference.regression.postestimation.margins import Change, DesignOf, Slope
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Rows, Tally

_STEP = 1e-5  # of a variable's spread, or of its value if that is less, as a log needs
_LEAST_STEP = 1e-11  # of its spread
_JUMP = 1e-2  # of a column's spread, which no smooth term moves by in one step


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
        The numbers that also enter through a categorical term, which has no derivative.
    """

    def __init__(self, estimand: Coefficients, elastic: bool, dummy: bool) -> None:
        self._design_of = DesignOf(estimand)
        self._elastic = elastic
        rows = estimand.group.rows
        self._spreads = self._design_of(rows).std(axis=1)[:, None]
        self._variables: list[_Number | _Levels] = []
        self.names: list[str] = []
        self.averaged: list[str] = []
        self.stepped: list[str] = []
        for name in columns_of(estimand.regression.terms.regressors.expressions):
            values = codes_of(rows.columns[name])
            if (values == values[0]).all():
                continue
            factors = [f for f in estimand.columns.design.factors if name in f.evaluator.types]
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
            if any(isinstance(factor, LevelFactor) for factor in factors):
                self.stepped.append(name)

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
