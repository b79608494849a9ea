"""Stand-ins: a machine's guesses, put in the places of the columns that only labeled rows have."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.engine.estimand import GroupError
from ssinference.errors import DataError, listing
from ssinference.formula.factors import LevelFactor, NumericFactor
from ssinference.formula.parser import Expression, columns_of
from ssinference.regression.inputs.columns import ModelColumns
from ssinference.tables.columns import Coded, ColumnType
from ssinference.tables.rows import Rows, Tally


@dataclass(frozen=True)
class StandInColumns:
    """A model's columns with the stand-ins in them, and then the response if every row has one."""

    columns: ModelColumns
    stand_ins: Mapping[str, str]
    types: Mapping[str, ColumnType]
    response: NumericFactor | None

    @cached_property
    def names(self) -> list[str]:
        """The name of each feature."""
        return [self._renamed(name) for name in self._with_response(self.columns.names)]

    @cached_property
    def terms(self) -> list[str]:
        """The term that each comes from."""
        return [self._renamed(term) for term in self._with_response(self.columns.terms)]

    def _with_response(self, names: list[str]) -> list[str]:
        return [*names, self.response.name] if self.response else names

    @cached_property
    def _costly_expressions(self) -> list[Expression]:
        expressions = self.columns.written.expressions
        if self.response:
            expressions.append(self.response.evaluator.expression)
        return [factor for factor in expressions if self._costly(factor.columns)]

    def _costly(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.stand_ins]

    def _renamed(self, name: str) -> str:
        """Say in the name of a column or a term which stand-ins it is made of."""
        if name in self.stand_ins:
            return self.stand_ins[name]
        factors = [
            factor
            for factor in self._costly_expressions
            if re.search(rf"(^|:){re.escape(factor.code)}($|[:[])", name)
        ]
        guesses = [self.stand_ins[column] for column in self._costly(columns_of(factors))]
        return f"{name} with {', '.join(guesses)}" if guesses else name

    def substituted(self, rows: Rows) -> Rows:
        """Return the rows with each costly column replaced."""
        if not self.stand_ins:
            return rows
        columns = dict(rows.columns)
        integers = dict(rows.integers)
        for name, stand_in in self.stand_ins.items():
            columns[name] = rows.columns[stand_in]
            integers.pop(name, None)
            if stand_in in integers:
                integers[name] = integers[stand_in]
        pairs = ", ".join(f"{guess!r} for {name!r}" for name, guess in self.stand_ins.items())
        where = f"{rows.where} (with {pairs})"
        return replace(rows, columns=columns, integers=integers, where=where)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (features, n)."""
        guessed = self.substituted(rows)
        self.columns.write(guessed, earlier, out[: len(self.columns.names)], tally)
        if self.response is not None:
            out[-1] = self.response.evaluate(guessed)[0]
        if tally:
            self._require_known_levels(rows, tally)

    def levels_of_their_own(self, rows: Rows) -> dict[str, list[Any]]:
        """Return, by its true column, each stand-in's levels that no labeled row truly has."""
        levels = {}
        for name, stand_in in self.stand_ins.items():
            guess = rows.columns[stand_in]
            if isinstance(guess, Coded):
                known = set(self.types[name].levels)
                levels[name] = [level for level in guess.used() if level not in known]
        return {name: new for name, new in levels.items() if new}

    def _require_known_levels(self, rows: Rows, tally: Tally) -> None:
        """Refuse a level that would need a coefficient. A comparison can take any value."""
        for factor, names in self._costly_factors():
            unseen = [event[2] for event in tally if event[:2] == ("unseen", factor.name)]
            if unseen:
                named = [level for level in unseen if level is not ...]
                raise self._other_levels(names, named, rows)

    def require_like_truth(self, rows: Rows, place: str) -> None:
        """Refuse stand-ins that are constant on the labeled rows, or have other levels."""
        for name, stand_in in self.stand_ins.items():
            if _constant(rows.columns[stand_in]) and not _constant(rows.columns[name]):
                raise group_error(
                    f"The stand-in {stand_in!r} is constant on the labeled rows",
                    place,
                    f", so it says nothing about {name!r}. Check the column, or label more rows.",
                )
            guess = rows.columns[stand_in]
            if isinstance(guess, Coded) and guess.codes.min() >= len(self.types[name].levels):
                raise self._other_levels([name], guess.used(), rows)
        guessed = self.substituted(rows)
        for factor, names in self._costly_factors():
            unseen = Tally()
            true_levels = factor.evaluate(rows, Tally())
            guessed_levels = factor.evaluate(guessed, unseen)
            self._require_known_levels(rows, unseen)
            lacking = [factor.levels[code] for code in np.setdiff1d(true_levels, guessed_levels)]
            if lacking:
                raise group_error(
                    f"With the stand-in {listing(self.stand_ins[name] for name in names)}, "
                    f"{factor.name!r} never has the level {listing(lacking)} on the labeled rows",
                    place,
                    ", though it does with the true values. Merge that level with another in both "
                    "columns, or label more rows.",
                )

    def _costly_factors(self) -> Iterator[tuple[LevelFactor, list[str]]]:
        """Yield each categorical factor that uses costly columns, with those columns."""
        for design in self.columns.designs:
            for factor in design.factors:
                names = self._costly(factor.evaluator.types)
                if names and isinstance(factor, LevelFactor):
                    yield factor, names

    def _other_levels(self, names: list[str], levels: list[Any], rows: Rows) -> DataError:
        return DataError(
            f"The stand-in {listing(self.stand_ins[name] for name in names)} has the level "
            f"{listing(levels)} in {rows.where}, which {listing(names)} has on no labeled row. "
            "Recode it to a level of the true column, or label rows that have it."
        )


def group_error(before: str, place: str, after: str) -> GroupError:
    """Return a refusal whose message has a group's place between two parts of its text."""
    reason = before[0].lower() + before[1:] + after.removesuffix(".")
    return GroupError(before + place + after, reason)


def codes_of(column: Array | Coded) -> Array:
    """Return a column as numbers, by which it compares with its stand-in."""
    return column.codes if isinstance(column, Coded) else column


def _constant(column: Array | Coded) -> bool:
    codes = codes_of(column)
    return bool((codes == codes[0]).all())
