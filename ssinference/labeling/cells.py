"""A sheet's cells: how they are spelled in a text file, and found among a file's lines.

A cell is None, text, a number, a truth value, a date or time, or a `Spelled` value.

The general readers must guess at titles, totals and types. Here the header is the row that has
`row_number`, and the column of probabilities shows the decimal mark.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.io.markup import csv_text
from ssinference.io.readers import literals
from ssinference.io.readers.base import ROW_NUMBER, ReadOptions
from ssinference.labeling.columns import LABEL_PROB

SHOWN_DIGITS = 11  # a spreadsheet writes longer numbers as 1.23457E+11
_LONG_NUMBER = rf"[-+]?[0-9]{{{SHOWN_DIGITS + 1},}}"
_SIGNED_NUMBER = re.compile(r"[-+][\d.,]*\d([eE][-+]?\d+)?", re.ASCII)
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,100}", re.ASCII)
APOSTROPHE = re.compile(rf"^'(?=\s*[-=+@]|{_LONG_NUMBER}$)")
_TRUTH_VALUES = {"true": True, "false": False}
TITLE = "Rows to label"
UNNAMED = "Unnamed: "  # begins the name of a column that has cells and no header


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
    if not literals.fits(text, decimal):
        return text
    plain = literals.plain(text, decimal)
    number = int(plain) if _WHOLE_NUMBER.fullmatch(plain) else float(plain)
    return Spelled(number, text, decimal) if math.isfinite(number) else text


def is_ambiguous(text: str) -> bool:
    """Tell a number such as 1.125, whose mark may stand before decimals or between thousands."""
    has_mark = "." in text or "," in text
    return has_mark and literals.fits(text, ".") and literals.fits(text, ",")


def marks_in(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks of the cells that are numbers under one mark only."""
    return {
        mark
        for text in texts
        for mark, other in (".,", ",.")
        if literals.fits(text, mark) and not literals.fits(text, other)
    }


class NotASheetError(DataError):
    """A file has no header with `row_number` in it."""


@dataclass(frozen=True)
class Line:
    """A line of a file, with None for each blank cell."""

    number: int  # counted from 1
    cells: list[Any]


def not_a_sheet(where: str) -> NotASheetError:
    """Word the error for a file without row numbers."""
    return NotASheetError(
        f"Column {ROW_NUMBER!r} is absent from {where}. Labels are carried over by it, so it must "
        "stay in the sheet under that name."
    )


def as_table(lines: list[Line], where: str) -> pd.DataFrame:
    """Name the columns by the header, and keep the rows of the sheet that lie below it."""
    start = header_position(lines)
    if start is None:
        raise not_a_sheet(where)
    header = lines[start].cells
    rows = _numbered_rows(header, lines[start + 1 :], where)
    columns: dict[str, list[Any]] = {}
    for position, (title, *column) in enumerate(zip_longest(header, *rows)):
        if title is None and all(cell is None for cell in column):
            continue
        name = f"{UNNAMED}{position}" if title is None else without_apostrophe(str(title))
        while name in columns:
            name += " (again)"
        columns[name] = column
    return pd.DataFrame(columns, dtype=object)


def header_position(lines: list[Line]) -> int | None:
    """Find the first line that has a cell `row_number`."""
    return next((at for at, line in enumerate(lines) if ROW_NUMBER in line.cells), None)


def _numbered_rows(header: list[Any], lines: list[Line], where: str) -> list[list[Any]]:
    """Leave out lines that belong to no row, and refuse a row that has lost its number."""
    records = [dict(zip(header, line.cells, strict=False)) for line in lines]
    rows = []
    for line, record in zip(lines, records, strict=True):
        filled = [cell for cell in line.cells if cell is not None]
        if not filled or line.cells == header:
            continue
        if _is_row(record):
            if record.get(ROW_NUMBER) is None:
                raise DataError(
                    f"Line {line.number:,} of {where} has lost its {ROW_NUMBER}, so its labels "
                    "belong to no row. Put the number back, or delete the line if it is a total."
                )
            rows.append(line.cells)
        else:
            warn(
                f"Line {line.number:,} of {where} belongs to no chosen row, and is not carried "
                f"over: {listing(filled)}. To keep a note, put it beside a row."
            )
    return rows


def _is_row(record: dict[Any, Any]) -> bool:
    """Tell a chosen row, which has a number or a probability, from a total or a footnote."""
    if literals.looks_numeric(without_apostrophe(str(record.get(ROW_NUMBER)))):
        return True
    probability = literals.value_of(str(record.get(LABEL_PROB)), None)
    return probability is not None and 0 < probability <= 1


def mark_of_probabilities(table: pd.DataFrame) -> str | None:
    """Return the decimal mark of probabilities that are held as text. No thousands begin with 0."""
    probabilities = table[LABEL_PROB] if LABEL_PROB in table.columns else []
    marks = marks_in([cell for cell in probabilities if isinstance(cell, str)])
    return marks.pop() if len(marks) == 1 else None


def typed_table(
    table: pd.DataFrame, decimal: str | None, options: ReadOptions, where: str
) -> pd.DataFrame:
    """Read the numbers and truth values that a table holds as text, under a decimal mark."""
    columns = {name: _typed(table[name], decimal, options, where) for name in table.columns}
    return pd.DataFrame(columns, dtype=object)


def _typed(column: pd.Series, decimal: str | None, options: ReadOptions, where: str) -> list[Any]:
    """Read the numbers and truth values that a column holds as text."""
    bare = [without_apostrophe(cell) if isinstance(cell, str) else cell for cell in column]
    if column.name in options.text:
        return bare
    texts = [cell for cell in bare if isinstance(cell, str)]
    shown = marks_in(texts)
    if decimal is None and len(shown) == 1:
        (decimal,) = shown
    ambiguous = [text for text in texts if is_ambiguous(text)]
    if decimal is None and ambiguous:
        raise DataError(
            f"Column {column.name!r} of {where} has {ambiguous[0]!r}, whose mark may stand before "
            'decimals or between thousands. Pass decimal="." or decimal=",".'
        )
    # Where the column's own cells speak against the sheet's mark, 1,125 stays as it is spelled.
    doubtful = set(ambiguous) if shown - {decimal} else set()
    values = {text: parsed(text, decimal or ".") for text in set(texts) - doubtful}
    return [values.get(cell, cell) for cell in bare]
