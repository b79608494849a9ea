"""A sheet's cells, and their spelling in a text file.

A cell is None, text, a number, a truth value, a date or time, or a `Spelled` value.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssinference.readers.cells import numerals
from ssinference.results.display.markup import csv_text

SHOWN_DIGITS = 11  # a spreadsheet writes longer numbers as 1.23457E+11

_LONG_NUMBER = rf"[-+]?[0-9]{{{SHOWN_DIGITS + 1},}}"
_SIGNED_NUMBER = re.compile(r"[-+][\d.,]*\d([eE][-+]?\d+)?", re.ASCII)
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,100}", re.ASCII)
APOSTROPHE = re.compile(rf"^'(?=\s*[-=+@]|{_LONG_NUMBER}$)")
_TRUTH_VALUES = {"true": True, "false": False}


@dataclass(frozen=True)
class Spelled:
    """A number or a truth value from a text file, with the way that the file spells it."""

    value: bool | int | float
    text: str
    decimal: str

    def __str__(self) -> str:
        return self.text


def value_of(cell: Any) -> Any:
    """Return a cell's value, whatever its spelling."""
    return cell.value if isinstance(cell, Spelled) else cell


def is_number(cell: Any) -> bool:
    """Tell a number from text, truth values and dates."""
    value = value_of(cell)
    return isinstance(value, int | float) and not isinstance(value, bool)


def cells_of(column: pd.Series) -> list[Any]:
    """Return the cells for a table's column: its numbers and truth values, and the rest as text."""
    values = column.astype(str) if column.dtype.kind in "Mm" else column
    pairs = zip(values.tolist(), column.isna(), strict=True)
    return [None if is_gap else _cell_of(value) for value, is_gap in pairs]


def _cell_of(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 1e16 else float(value)
    text = str(value)
    return text if text.strip() else None


def with_long_numbers_as_text(cells: Sequence[Any]) -> list[Any]:
    """Keep a spreadsheet from rounding whole numbers that may be IDs."""
    return [
        str(cell) if isinstance(cell, int) and abs(cell) >= 10**SHOWN_DIGITS else cell
        for cell in cells
    ]


def with_apostrophe(text: str) -> str:
    """Keep a spreadsheet from running text as a formula, or rounding it as a number."""
    if re.fullmatch(_LONG_NUMBER, text):
        return f"'{text}"
    return text if _SIGNED_NUMBER.fullmatch(text) else csv_text(text)


def without_apostrophe(text: str) -> str:
    """Undo `with_apostrophe`."""
    return APOSTROPHE.sub("", text)


def parsed(text: str, decimal: str) -> Spelled | str:
    """Read a text file's cell as a number or a truth value, if it is one."""
    if text.lower() in _TRUTH_VALUES:
        return Spelled(_TRUTH_VALUES[text.lower()], text, decimal)
    if not numerals.fits(text, decimal):
        return text
    plain = numerals.plain(text, decimal)
    number = int(plain) if _WHOLE_NUMBER.fullmatch(plain) else float(plain)
    return Spelled(number, text, decimal) if math.isfinite(number) else text


def is_ambiguous(text: str) -> bool:
    """Tell a number such as 1.125, whose mark may stand before decimals or between thousands."""
    has_mark = "." in text or "," in text
    return has_mark and numerals.fits(text, ".") and numerals.fits(text, ",")


def marks_in(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks of the cells that are numbers under one mark only."""
    return {
        mark
        for text in texts
        for mark, other in (".,", ",.")
        if numerals.fits(text, mark) and not numerals.fits(text, other)
    }
