"""From the lines of a sheet's file to a table of cells, in any format.

The general readers must guess at titles, totals and types. Here the header is the row that has
`row_number`, and the column of chances shows the decimal mark.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.sheets import cells
from ssinference.readers.cells import numerals
from ssinference.readers.options import ROW_NUMBER, ReadOptions

TITLE = "Rows to label"
UNNAMED = "Unnamed: "  # begins the name of a column that has cells and no header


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
        name = f"{UNNAMED}{position}" if title is None else cells.without_apostrophe(str(title))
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
    """Tell a chosen row, which has a number or a chance, from a total or a footnote."""
    if numerals.looks_numeric(cells.without_apostrophe(str(record.get(ROW_NUMBER)))):
        return True
    chance = numerals.value_of(str(record.get(LABEL_PROB)), None)
    return chance is not None and 0 < chance <= 1


def mark_of_chances(table: pd.DataFrame) -> str | None:
    """Return the decimal mark of chances that are held as text. No thousands begin with 0."""
    chances = table[LABEL_PROB] if LABEL_PROB in table.columns else []
    marks = cells.marks_in([cell for cell in chances if isinstance(cell, str)])
    return marks.pop() if len(marks) == 1 else None


def typed_table(
    table: pd.DataFrame, decimal: str | None, options: ReadOptions, where: str
) -> pd.DataFrame:
    """Read the numbers and truth values that a table holds as text, under a decimal mark."""
    columns = {name: _typed(table[name], decimal, options, where) for name in table.columns}
    return pd.DataFrame(columns, dtype=object)


def _typed(column: pd.Series, decimal: str | None, options: ReadOptions, where: str) -> list[Any]:
    """Read the numbers and truth values that a column holds as text."""
    bare = [cells.without_apostrophe(cell) if isinstance(cell, str) else cell for cell in column]
    if column.name in options.text:
        return bare
    texts = [cell for cell in bare if isinstance(cell, str)]
    shown = cells.marks_in(texts)
    if decimal is None and len(shown) == 1:
        (decimal,) = shown
    ambiguous = [text for text in texts if cells.is_ambiguous(text)]
    if decimal is None and ambiguous:
        raise DataError(
            f"Column {column.name!r} of {where} has {ambiguous[0]!r}, whose mark may stand before "
            'decimals or between thousands. Pass decimal="." or decimal=",".'
        )
    # Where the column's own cells speak against the sheet's mark, 1,125 stays as it is spelled.
    doubtful = set(ambiguous) if shown - {decimal} else set()
    values = {text: cells.parsed(text, decimal or ".") for text in set(texts) - doubtful}
    return [values.get(cell, cell) for cell in bare]
