"""The rows of a text file or sheet: which one holds the column names, and where the data begin."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.io.readers.base import ReadOptions, empty
from ssinference.io.readers.cells import ColumnReader, tidied
from ssinference.io.readers.literals import (
    MISSING,
    STORED,
    looks_numeric,
    mostly_numeric,
    stands_for_missing,
)

# A row's line number, counted from 1, and its cells, trimmed.
Row = tuple[int, list[str]]

SAMPLE_ROWS = 300
# Names that Qualtrics gives its own columns, each with the words in the row below it.
_QUALTRICS = {
    ("StartDate", "Start Date"),
    ("ResponseId", "Response ID"),
    ("RecordedDate", "Recorded Date"),
    ("V1", "ResponseID"),
}
_NO_VALUE = re.compile(r"[-=\u2013\u2014]*|\([^\d(]*\)|\[[^\d[]*\]")
# A digit that is no exponent, as that of m2 is.
_FIGURE = re.compile(r"(?<![a-z^])\d")


def usual_width(rows: list[Row]) -> int:
    """Find the commonest number of fields; later rows win a tie."""
    widths = Counter(len(cells) for _, cells in reversed(rows))
    return widths.most_common(1)[0][0] if rows else 0


def columns_of(rows: list[Row]) -> Iterator[tuple[str, ...]]:
    """Yield the cells of each column. Short rows give empty ones."""
    return itertools.zip_longest(*(cells for _, cells in rows), fillvalue="")


def find_header(rows: list[Row], options: ReadOptions, where: str) -> tuple[int, int]:
    """Return the positions in `rows` of the column names and of the first row of data."""
    header = options.header
    if not rows:
        raise empty(where)
    at = _given_row(rows, header, where) if header else 0
    if extra_rows := _qualtrics_rows(rows[at][1], rows[at + 1 : at + 3]):
        return at, at + 1 + extra_rows
    if not header:
        at = _names_row(rows, where)
    body = [cells for _, cells in rows[at + 1 :]]
    if _begins_with_units(body, options.na_words):
        line, cells = rows[at + 1]
        warn(
            f"Line {line:,} of {where} has no numbers ({listing(filter(None, cells))}), so it was "
            "left out as a row of units. If those cells mean missing, list them in na_values=."
        )
        return at, at + 2
    return at, at + 1


def _begins_with_units(rows: list[list[str]], na_words: list[str]) -> bool:
    """Whether the first row has a unit or a rule above each column of numbers, and no value."""
    if len(rows) < 4 or any(map(looks_numeric, rows[0])):
        return False
    units = 0
    for first, *below in itertools.zip_longest(*rows, fillvalue=""):
        values = [cell for cell in below if cell and not stands_for_missing(cell)]
        if first and (first in below or first in na_words):
            return False
        over_numbers = mostly_numeric(values)
        may_be_unit = over_numbers and not _is_value(first)
        if not (may_be_unit or _NO_VALUE.fullmatch(first)):
            return False
        if first and over_numbers:
            units += 1
    return units > 1  # one odd cell is more likely a fault in a row of data


def _is_value(cell: str) -> bool:
    return bool(cell) and (stands_for_missing(cell) or bool(_FIGURE.search(cell)))


def _qualtrics_rows(names: list[str], below: list[Row]) -> int:
    """Count the rows of questions and import IDs that Qualtrics puts below the names."""
    for count, (_, cells) in enumerate(below, 1):
        if all(cell.startswith(('{"ImportId"', "{'ImportId'")) for cell in cells if cell):
            return count
    if below and _QUALTRICS.intersection(zip(names, below[0][1], strict=False)):
        return 1
    return 0


def _given_row(rows: list[Row], header: int, where: str) -> int:
    lines = [line for line, _ in rows]
    if header not in lines:
        raise DataError(
            f"header={header} names an empty line of {where}. Give the number of the line "
            "that holds the column names, counted from 1."
        )
    return lines.index(header)


def _names_row(rows: list[Row], where: str) -> int:
    """Find the first full row that has words above the numbers, or else the first below titles."""
    used, numeric = _used_and_numeric_columns(rows[len(rows) // 2 :])
    candidates = [at for at in range(len(rows)) if not _is_title(rows, at, used)] or [0]
    chosen = candidates[0]
    for at in candidates:
        cells = dict(enumerate(rows[at][1]))
        over_numbers = [cells.get(column, "") for column in numeric]
        filled = sum(bool(cells.get(column)) for column in used)
        numbers = sum(map(looks_numeric, over_numbers))
        words = sum(cell not in MISSING for cell in over_numbers) - numbers
        if numbers and 2 * filled > len(used):
            break  # the data have begun
        if words and all(cells.get(column) for column in used[1:]):
            chosen = at
            break

    line, names = rows[chosen]
    over_numbers = [names[at] for at in numeric if at < len(names) and names[at] not in MISSING]
    if over_numbers and all(map(looks_numeric, over_numbers)):
        shown = [name.removeprefix(STORED)[:40] for name in names]
        raise DataError(
            f"Line {line} of {where} holds numbers ({listing(shown)}) where column names were "
            f"expected. Add a line of names, or pass header={line} if these are the names."
        )
    return chosen


def _used_and_numeric_columns(rows: list[Row]) -> tuple[list[int], list[int]]:
    used = []
    numeric = []
    for at, column in enumerate(columns_of(rows)):
        if any(column):
            used.append(at)
        if mostly_numeric([cell for cell in column[:40] if cell not in MISSING]):
            numeric.append(at)
    return used, numeric


def _is_title(rows: list[Row], at: int, used: list[int]) -> bool:
    line, cells = rows[at]
    filled = [column for column, cell in enumerate(cells) if cell]
    if cells[0].startswith(("#", "```")) and len(used) == 1:
        return True
    if (cells[0].startswith("#") or cells[0].endswith(":")) and len(filled) < len(used):
        return True
    if len(used) > 1:
        return len(filled) == 1 and (filled[0] <= used[0] or len(used) > 2)
    # Over one column, a title is known by the empty line, the name and the number below it.
    if at > 0 or len(rows) < 3:
        return False
    has_gap = rows[1][0] > line + 1
    name, value = ("".join(row) for _, row in rows[1:3])
    is_name = not looks_numeric(name) and name not in MISSING
    return has_gap and is_name and looks_numeric(value)


def header_names(header: list[str], body: list[Row]) -> dict[int, str]:
    """Name the columns by position, leaving out those with no name and no values."""
    return {
        at: tidied(name.removeprefix(STORED)) or f"Unnamed: {at}"
        for at, name in enumerate(header)
        if name or any(at < len(cells) and cells[at] for _, cells in body)
    }


def typed_rows(rows: list[Row], readers: dict[int, ColumnReader], unit: str) -> pd.DataFrame:
    """Convert the columns at some positions. `unit` is the word for a row in messages."""
    data = {
        reader.name: reader.read(
            np.array([cells[at] for _, cells in rows], dtype=object),
            lambda row: f"{unit} {rows[row][0]:,}",
        )
        for at, reader in readers.items()
    }
    return pd.DataFrame(data, index=pd.RangeIndex(len(rows)), copy=False)
