"""Values that name a group, cluster, stratum, arm, block or level: which are missing or equal.

Within a table, different spellings are different identifiers. Between tables, a program may have
made numbers or dates of them, so those of other tables are spelled as the labeled rows spell them.
"""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.io.readers.literals import is_spelled_code

ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?\s*")
_NUMBER = re.compile(r"[-+]?\d{1,99}(\.\d{1,99})?([eE][-+]?\d{1,2})?", re.ASCII)
_GAPS_AS_TEXT = frozenset({"", "nan", "NaN", "<NA>", "NaT"})


def is_gap(value: Any) -> bool:
    """Tell whether a value is blank, or a missing value that `str` has turned into text."""
    return isinstance(value, str) and value.strip() in _GAPS_AS_TEXT


def has_gap(values: Sequence[Any]) -> bool:
    """Tell whether `is_gap` holds for any of the values."""
    try:  # the quicker way, for text alone
        return not _GAPS_AS_TEXT.isdisjoint(map(str.strip, values))
    except TypeError:
        return any(map(is_gap, values))


def as_written(columns: Iterable[str]) -> dict[str, Any]:
    """Return the `text` of a pass that reads these columns as text if they have codes like 007."""
    return dict.fromkeys(columns)


def undecided(text: Collection[str]) -> list[str]:
    """List the columns of a pass's `text` that `as_written` gave it."""
    return [name for name in text if text[name] is None] if isinstance(text, Mapping) else []


def text_of(spellings: Iterable[Spelling]) -> dict[str, Any]:
    """Return the `text` of a pass that reads these columns from other files."""
    return {name: levels for each in spellings for name, levels in each.text.items()}


class Day(datetime.datetime):
    """A midnight that is named by its date, and still equals its Timestamp."""

    def __str__(self) -> str:
        return self.date().isoformat()


def as_days(values: Sequence[Any]) -> list[Any]:
    """Turn timestamps into `Day`s if all of them are midnights, and leave any others alone."""
    if all(isinstance(value, pd.Timestamp) and value == value.normalize() for value in values):
        return [Day(day.year, day.month, day.day, tzinfo=day.tzinfo) for day in values]
    return list(values)


def meaning(value: Any) -> Any:
    """Return the number or the time that a value stands for, or None if it is neither."""
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        number = Decimal(value)
        return int(number) if number == int(number) else float(number)
    if isinstance(value, datetime.date) or (isinstance(value, str) and ISO_DATE.fullmatch(value)):
        with suppress(ValueError):
            return pd.Timestamp(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def _is_code(value: Any) -> bool:
    return isinstance(value, str) and is_spelled_code(value)


def in_order_of_value(series: pd.Series) -> pd.Series:
    """Order the codes that a reader kept as text by their numbers, so that 3.5 is before 10.50."""
    if series.dtype.kind != "O" or getattr(series.dtype, "ordered", False):
        return series
    with suppress(TypeError):  # nested values, which are refused later
        codes = series.dropna().unique().tolist()
        if any(map(_is_code, codes)) and all(map(_NUMBER.fullmatch, codes)):
            codes.sort(key=lambda code: (Decimal(code), code))
            return series.astype(object).astype(pd.CategoricalDtype(codes))
    return series


def _form(kind: type) -> type:
    """Class a type as text, a time, a date or other. Values of one class compare directly."""
    forms = (str, datetime.datetime, datetime.date)
    return next((form for form in forms if issubclass(kind, form)), object)


@dataclass(frozen=True)
class Spelling:
    """The distinct identifiers that the labeled rows have in a column."""

    name: str
    levels: Sequence[Any]

    @cached_property
    def _forms(self) -> set[type]:
        return set(map(_form, set(map(type, self.levels))))

    @cached_property
    def _by_meaning(self) -> dict[Hashable, list[Any]]:
        """The levels that stand for each number or time; none at all if one is a word."""
        levels: dict[Hashable, list[Any]] = {}
        for level in self.levels:
            meant = meaning(level)
            if meant is None:
                return {}
            levels.setdefault(meant, []).append(level)
        return levels

    @cached_property
    def _width(self) -> int:
        """The number of digits to which every level is padded with zeros, or else 0."""
        if self._forms != {str} or not all(map(str.isdecimal, self.levels)):
            return 0
        widths = set(map(len, self.levels))
        return widths.pop() if len(widths) == 1 and min(self.levels).startswith("0") else 0

    @property
    def is_numbers(self) -> bool:
        """Whether the levels compare with any numbers as they are."""
        return self._forms == {object}

    @property
    def text(self) -> dict[str, Any]:
        """The `text` of a pass that reads the column from other files."""
        if str in self._forms:
            return {self.name: tuple(self.levels)}
        has_fractions = float in set(map(type, self.levels))  # 3.10 may follow 3.1
        return as_written([self.name] if has_fractions else [])

    def of(self, values: list[Any], where: str) -> list[Any]:
        """Spell another table's distinct values. The same list is returned if none needs it."""
        if set(map(_form, set(map(type, values)))) <= self._forms:
            if not self._width or min(map(len, values), default=self._width) >= self._width:
                return values
            return [value.zfill(self._width) if value.isdecimal() else value for value in values]
        if len(self._forms) != 1 or not self._by_meaning:
            return values
        self._require_one_spelling(values, where)
        return [self._spelled(value, where) for value in values]

    def _spelled(self, value: Any, where: str) -> Any:
        meant = meaning(value)
        if meant is None or _form(type(value)) in self._forms:
            return value
        if meant in self._by_meaning:
            level, *others = self._by_meaning[meant]
            if others:
                raise self._ambiguous([level, *others], "the labeled rows", value, where)
            return level
        example = self.levels[0]
        if isinstance(meant, pd.Timestamp) != isinstance(meaning(example), pd.Timestamp):
            return value
        if isinstance(example, str):
            return str(as_days([meant])[0]).zfill(self._width)
        if isinstance(meant, pd.Timestamp) and type(example) is datetime.date:
            return meant.date() if meant == meant.normalize() else meant
        return meant

    def _require_one_spelling(self, values: list[Any], where: str) -> None:
        """Refuse two codes, such as 3.1 and 3.10, that the labeled rows hold as one number."""
        if not any(map(_is_code, values)):
            return
        first: dict[Hashable, Any] = {}
        for value in values:
            meant = meaning(value)
            earlier = first.setdefault(meant, value)
            if meant is not None and earlier != value:
                raise self._ambiguous([earlier, value], where, meant, "the labeled rows")

    def _ambiguous(self, codes: Collection[Any], where: str, number: Any, other: str) -> DataError:
        return DataError(
            f"Column {self.name!r} has {listing(codes)} in {where}, and numbers in {other}, where "
            f"{number} could be any of them. Make it text in every table, as "
            f"scan_table(path, text=[{self.name!r}]) does for a file."
        )

    def unmatched(self, others: Iterable[Any]) -> list[tuple[Any, Any]]:
        """Pair codes such as 007 with `others` such as 7, if none of the codes is among those."""
        codes = set(filter(_is_code, self.levels))
        if not codes or not self._by_meaning or not codes.isdisjoint(others := list(others)):
            return []
        by_number = {meaning(code): code for code in codes}
        known = set(self.levels)
        strangers = [other for other in others if other not in known]
        return [(by_number[meaning(id_)], id_) for id_ in strangers if meaning(id_) in by_number]
