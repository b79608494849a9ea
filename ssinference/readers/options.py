"""The options that settle how a file is read."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ssinference.errors import DataError

_SEPARATOR = re.compile(r'(?!["\r\n])[\x01-\x7f]')

# The column that numbers the rows of a labeling sheet.
ROW_NUMBER = "row_number"


@dataclass(frozen=True)
class ReadOptions:
    """The checked options of `read_table`; None leaves the choice to the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: tuple[str | float, ...] = ()
    text: tuple[str, ...] = ()
    dayfirst: bool | None = None
    value_labels: bool = True

    def __post_init__(self) -> None:
        self._check_marks()
        is_line = pd.api.types.is_integer(self.header) and (self.header or 0) >= 1
        if self.header is not None and not is_line:
            raise DataError(
                "header is the line that holds the column names, counted from 1 as in an editor, "
                f"so it cannot be {self.header!r}."
            )
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.value_labels not in (True, False):
            raise DataError(f"value_labels must be True or False, not {self.value_labels!r}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, UnicodeError):
            raise DataError(
                f'encoding={self.encoding!r} is not known. Use a name such as "utf-8" or "cp1252".'
            ) from None

    def _check_marks(self) -> None:
        sep, thousands = self.sep, self.thousands
        if sep is not None and not (isinstance(sep, str) and _SEPARATOR.fullmatch(sep)):
            raise DataError(f'sep must be one character, such as ";" or "\\t", not {sep!r}.')
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if thousands not in (None, ".", ",", " ", "'", "\xa0", "\u202f", "\u2019"):
            raise DataError(f'thousands must be ",", ".", " " or "\'", not {thousands!r}.')
        if thousands is not None and thousands == self.decimal:
            raise DataError(f"decimal and thousands cannot both be {thousands!r}. Pass only one.")

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if either option gives it."""
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")

    @property
    def na_words(self) -> list[str]:
        """`na_values` as they would be written in a cell."""
        return [str(value) for value in self.na_values]

    def for_column(self, name: str) -> ReadOptions:
        """Give the options of one column. No code for missing can be meant of a row's number."""
        return replace(self, na_values=()) if name == ROW_NUMBER else self


def listed(given: Any, option: str) -> list[Any]:
    """Take one value or several for an option."""
    if isinstance(given, dict):
        raise DataError(f"{option} must be a value or a list of them, not a dict.")
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def strings(given: Any, option: str) -> tuple[str, ...]:
    """Take one name or several for an option."""
    return tuple(map(str, listed(given, option)))


def codes(given: Any) -> tuple[str | float, ...]:
    """Take `na_values`. Numbers stay numbers, as their text would depend on the decimal mark."""
    return tuple(map(_code, listed(given, "na_values")))


def _code(given: Any) -> str | float:
    if pd.api.types.is_integer(given):
        return int(given)
    if pd.api.types.is_float(given):
        return float(str(given))  # through text, so that a float32's -9.9 stays -9.9
    return str(given).strip()
