"""Stand-ins: a machine's guesses, put in the places of the columns that only labeled rows have."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError, listing
from ssinference.formula.factors import LevelFactor, NumericFactor
from ssinference.formula.parser import columns_of
from ssinference.regression.columns import ModelColumns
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
        return [*self._renamed(self.columns.names), *self._response_name()]

    @cached_property
    def terms(self) -> list[str]:
        """The term that each comes from."""
        return [*self._renamed(self.columns.terms), *self._response_name()]

    def _response_name(self) -> list[str]:
        return self._renamed([self.response.name]) if self.response else []

    def _renamed(self, names: list[str]) -> list[str]:
        expressions = self.columns.written.expressions
        expressions += [self.response.evaluator.expression] if self.response else []

        def renamed(name: str) -> str:
            used = columns_of(
                e for e in expressions if re.search(rf"(^|:){re.escape(e.code)}($|[:[])", name)
            )
            guesses = ", ".join(self.stand_ins[each] for each in used if each in self.stand_ins)
            return self.stand_ins.get(name, f"{name} with {guesses}" if guesses else name)

        return list(map(renamed, names)) if self.stand_ins else names

    def substituted(self, rows: Rows) -> Rows:
        """Return the rows with each costly column replaced."""
        if not self.stand_ins:
            return rows
        columns, integers = dict(rows.columns), dict(rows.integers)
        for name, stand_in in self.stand_ins.items():
            column = columns[name] = rows.columns[stand_in]
            integers.pop(name, None)
            if stand_in in integers:
                integers[name] = integers[stand_in]
            known = len(self.types[name].levels)
            if isinstance(column, Coded) and column.codes.max(initial=0) >= known:
                new = [column.values[code] for code in np.unique(column.codes) if code >= known]
                raise self._other_levels([name], new, rows)
        pairs = ", ".join(f"{guess!r} for {name!r}" for name, guess in self.stand_ins.items())
        where = f"{rows.where} (with {pairs})"
        return replace(rows, columns=columns, integers=integers, where=where)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, a row for each feature."""
        guessed = self.substituted(rows)
        self.columns.write(guessed, earlier, out[: len(self.columns.names)], tally)
        if self.response is not None:
            out[-1] = self.response.evaluate(guessed)[0]
        for factor, names in self._costly_factors() if tally else ():
            new = [event[2] for event in tally if event[:2] == ("unseen", factor.name)]
            if new:
                raise self._other_levels(names, [level for level in new if level is not ...], rows)

    def require_like_truth(self, rows: Rows, place: str) -> None:
        """Refuse stand-ins that are constant on the labeled rows, or that lack a level."""
        for name, stand_in in self.stand_ins.items():
            if _constant(rows.columns[stand_in]) and not _constant(rows.columns[name]):
                raise DataError(
                    f"The stand-in {stand_in!r} is constant on the labeled rows{place}, so it says "
                    f"nothing about {name!r}. Check the column, or label more rows."
                )
        guessed = self.substituted(rows)
        for factor, names in self._costly_factors():
            true, guess = (factor.evaluate(each, Tally()) for each in (rows, guessed))
            lacking = [factor.levels[place] for place in np.setdiff1d(true, guess)]
            if lacking:
                raise DataError(
                    f"With the stand-in {listing(self.stand_ins[name] for name in names)}, "
                    f"{factor.name!r} never has the level {listing(lacking)} on the labeled "
                    f"rows{place}, though it does with the true values. Merge that level with "
                    "another in both columns, or label more rows."
                )

    def _costly_factors(self) -> list[tuple[LevelFactor, list[str]]]:
        designs = self.columns.designs
        factors = [f for design in designs for f in design.factors if isinstance(f, LevelFactor)]
        each = (
            (f, [name for name in f.evaluator.types if name in self.stand_ins]) for f in factors
        )
        return [(factor, names) for factor, names in each if names]

    def _other_levels(self, names: list[str], levels: list[Any], rows: Rows) -> DataError:
        return DataError(
            f"The stand-in {listing(self.stand_ins[name] for name in names)} has the level "
            f"{listing(levels)} in {rows.where}, which {listing(names)} has on no labeled row. "
            "Recode it to a level of the true column, or label rows that have it."
        )


def codes_of(column: Array | Coded) -> Array:
    """Return a column as numbers, by which it compares with its stand-in."""
    return column.codes if isinstance(column, Coded) else column


def _constant(column: Array | Coded) -> bool:
    return bool((codes_of(column) == codes_of(column)[0]).all())
