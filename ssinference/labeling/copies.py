"""A sheet's copies of another table's cells, which show whether its keys lead to the right rows."""

from __future__ import annotations

import datetime
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pandas as pd

from ssinference.io.readers.literals import MISSING, stands_for_missing
from ssinference.labeling.cells import SHOWN_DIGITS, parsed, value_of

_RELATIVE_ERROR = 0.005  # of a number shown as 1.23E-05
_OFTEN = 0.1  # a share of the rows
_NOT_ASCII = re.compile(r"[^\x00-\x7f]|\?")
_GAPS = {word.casefold() for word in MISSING}
# Control characters, and what a sheet or a workbook has in their place.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffd-\uffff]|_x005F|_x[0-9A-Fa-f]{4}_")
_LONG_TEXT = 1_000
_SAMPLE = 50


@dataclass(frozen=True)
class Difference:
    """A column whose cells differ between a sheet and the table, with the first such pair."""

    column: str
    count: int
    key: Any
    copy: Any
    original: Any

    def __str__(self) -> str:
        return (
            f"column {self.column!r} differs in {self.count:,} of its rows (for the key "
            f"{self.key} it has {str(self.copy)[:40]!r}, and the table has "
            f"{str(self.original)[:40]!r})"
        )


def differences(
    copies: pd.DataFrame, originals: pd.DataFrame, keys: Sequence[Any]
) -> list[Difference]:
    """List the columns that differ by more than a spreadsheet's rounding and spelling."""
    changed = []
    for name in copies.columns:
        rows = _differing_rows(copies[name], originals[name])
        if rows:
            first = rows[0]
            copy = copies[name].iloc[first]
            original = originals[name].iloc[first]
            changed.append(Difference(name, len(rows), keys[first], copy, original))
    return changed


def are_other_rows(changed: list[Difference], originals: pd.DataFrame) -> bool:
    """Tell a sheet of other rows, in which most columns often differ, from one with corrections."""
    many_rows = max(_OFTEN * len(originals), 2)
    often_changed = {change.column for change in changed if change.count > many_rows}
    if not often_changed:
        return False
    informative = {name for name in originals.columns if tells_rows_apart(originals[name])}
    return 2 * len(often_changed) >= len(informative | often_changed)


def tells_rows_apart(column: pd.Series) -> bool:
    """Tell whether a column varies enough to show that a sheet is of other rows."""
    sample = _comparable_cells(column.dropna().head(_SAMPLE))
    # Dates, and figures with units, agree with any other of their kind.
    comparable = [cell for cell in sample if cell and (cell.numbers or not _is_figure(cell))]
    if 2 * len(comparable) <= len(sample):
        return False
    commonest = column.astype(str).value_counts().max()
    return bool(commonest < (1 - _OFTEN) * len(column))


def _differing_rows(copies: pd.Series, originals: pd.Series) -> list[int]:
    spellings = enumerate(zip(copies.tolist(), originals.tolist(), strict=True))
    respelled = [row for row, (copy, original) in spellings if str(copy) != str(original)]
    if not respelled:
        return []
    copied_cells = _comparable_cells(copies)
    rounding = _rounding_error(copied_cells)
    pairs = zip(respelled, _comparable_cells(originals.take(respelled)), strict=True)
    return [row for row, original in pairs if not _agree(copied_cells[row], original, rounding)]


@dataclass(frozen=True)
class _Comparable:
    """A cell in the forms that neither a sheet nor a spreadsheet changes."""

    text: str
    numbers: tuple[int | float, ...] = ()  # 1,250 may be either of two


def _rounding_error(cells: list[_Comparable | None]) -> float:
    """Return half a unit in the last decimal place that any of a column's numbers shows."""
    decimals = [
        -int(Decimal(repr(number)).as_tuple().exponent)
        for cell in cells
        if cell is not None
        for number in cell.numbers
        if isinstance(number, float)
    ]
    return 0.5001 * 10.0 ** -max([0, *decimals])


def _comparable_cells(column: pd.Series) -> list[_Comparable | None]:
    """Return None for each cell that has too many spellings to compare, such as a date."""
    cells = zip(column.tolist(), column.isna(), strict=True)
    return [_Comparable("") if is_gap else _comparable(value) for value, is_gap in cells]


def _comparable(value: Any) -> _Comparable | None:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta | bytes):
        return None
    if not pd.api.types.is_scalar(value):
        return None
    text = unicodedata.normalize("NFC", _UNPRINTABLE.sub(" ", str(value)))
    text = " ".join(text.casefold().split()).lstrip("' ")
    if text in _GAPS:
        return _Comparable("")
    marks = ".," if isinstance(value, str) else "."
    readings = [value_of(parsed(text, mark)) for mark in marks]
    numbers = [_whole_if_exact(number) for number in readings if not isinstance(number, str)]
    return _Comparable(text, tuple(numbers))


def _whole_if_exact(number: float) -> float:
    """Make 7.0 a whole number, but not 1.23457E+11, whose last digits a spreadsheet has cut."""
    return int(number) if number % 1 == 0 and abs(number) < 10**SHOWN_DIGITS else number


def _agree(copy: _Comparable | None, original: _Comparable | None, rounding: float) -> bool:
    if copy is None or original is None or copy.text in ("", original.text):
        return True
    if not original.text:
        return stands_for_missing(copy.text)
    if copy.numbers and original.numbers:
        pairs = itertools.product(copy.numbers, original.numbers)
        return any(_is_rounded(*pair, rounding) for pair in pairs)
    # A workbook cuts long text, perhaps within the escape of a character.
    if len(copy.text) > _LONG_TEXT and original.text.startswith(copy.text[: -len("_x000D_")]):
        return True
    # A code page puts a question mark for each character that it lacks.
    if "?" in copy.text and _NOT_ASCII.sub("", copy.text) == _NOT_ASCII.sub("", original.text):
        return True
    # Dates, and numbers with marks or units, are spelled anew by a spreadsheet.
    return _is_figure(copy) and _is_figure(original)


def _is_rounded(copy: float, original: float, rounding: float) -> bool:
    tolerance = rounding
    is_cut = isinstance(copy, float) and abs(copy) >= 10**SHOWN_DIGITS
    if is_cut or isinstance(original, float):
        tolerance = max(rounding, _RELATIVE_ERROR * abs(original))
    return abs(copy - original) <= tolerance


def _is_figure(cell: _Comparable) -> bool:
    begins_with_digit = cell.text.lstrip("-+\u2212$€£¥₹( ")[:1].isdigit()
    letters = sum(character.isalpha() for character in cell.text)
    return bool(cell.numbers) or (begins_with_digit and letters <= 3)
