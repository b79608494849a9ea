"""Parse a run of well-formed rows in bulk with pandas. `bulk_arrow` does so with pyarrow."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.io.readers.base import EXACT_IN_FLOAT
from ssinference.io.readers.cells import Converted
from ssinference.io.readers.literals import PLAIN_BYTES, SHAPE, fits, looks_numeric

# Before 3.1, pandas' default parser drops the last digits of a float.
_PANDAS = tuple(int(number) for number in re.findall(r"\d+", pd.__version__)[:2])
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
DATE_CELL = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d(?::?\d\d)?)?)?", re.ASCII
)


@dataclass(frozen=True)
class Request:
    """What to parse in each run of a file. Columns are given by position."""

    sep: str
    width: int
    # The columns to convert, each with its likely decimal mark, or None if it is text.
    marks: dict[int, str | None]
    # The columns in which to look for the headings of totals.
    headed: list[int]
    # The words that mean missing, none of which is a number.
    missing: list[str]
    # The columns that begin with plain numbers, each with whether those are whole.
    plain: dict[int, bool]


@dataclass(frozen=True)
class Parsed:
    """A run as a library has parsed it."""

    rows: int
    converted: dict[int, Converted]
    # Gives a column's cells as they are written, for when its conversion is not accepted.
    cells: Callable[[int], Any]
    # Includes every cell that could head a total, by column.
    headings: dict[int, list[str]]
    # False only if no row's first cell is blank.
    has_blanks: bool


def parse(data: bytes, request: Request) -> Parsed | None:
    """Parse a run, or return None if its rows are not all of the same width."""
    rows = _count_rows(data, request)
    if rows is None:
        return None

    def read(types: dict[int, Any]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=request.sep,
            header=None,
            names=range(request.width),
            usecols=list(types),
            dtype={at: kind for at, kind in types.items() if kind},
            na_values={at: request.missing for at, kind in types.items() if not kind},
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            engine="c",
            **_EXACT,
        )

    marks = dict.fromkeys(request.headed, ".") | request.marks
    try:
        frame = read({at: None if mark == "." else object for at, mark in marks.items()})
    except (ValueError, OverflowError):
        return None
    converted = {at: column for at in marks if (column := _numbers(frame[at].to_numpy(), data))}
    text = dict(frame.items())
    again = {at: object for at, mark in marks.items() if mark == "." and at not in converted}
    if again:
        text.update(read(again).items())

    as_numbers = set(converted)
    for at, mark in request.marks.items():
        if mark and at not in converted and (column := _values(text[at], mark, request.missing)):
            converted[at] = column

    def cells(at: int) -> Any:
        written = read({at: object}) if at in as_numbers else text
        return written[at].to_numpy()

    headings: dict[int, Any] = {
        at: [] if at in converted else pd.unique(cells(at)) for at in request.headed
    }
    if 0 in converted:
        blanks = pd.isna(converted[0].values).any()
    else:
        blanks = not all(map(str.strip, headings[0]))
    return Parsed(rows, converted, cells, headings, blanks) if len(frame) == rows else None


def _count_rows(data: bytes, request: Request) -> int | None:
    """Count the fields of every row, as pandas would pad a short one and cut a long one."""
    codes = np.frombuffer(data, np.uint8)
    marks = codes[(codes == ord(request.sep)) | (codes == ord("\n")) | (codes == ord('"'))]
    if (quotes := marks == ord('"')).any():
        # Not logical_xor.accumulate, which is wrong in numpy 1.24.0.
        outside = np.cumsum(quotes, dtype=np.uint8) & 1 == 0
        marks = marks[outside & ~quotes]
    rows = len(marks) // request.width
    one_row = request.sep * (request.width - 1) + "\n"
    return rows if marks.tobytes() == one_row.encode() * rows else None


def _numbers(values: np.ndarray, data: bytes) -> Converted | None:
    if values.dtype.kind != "f":
        return Converted("numbers", values) if values.dtype.kind == "i" else None
    if np.isnan(values).all() or may_have_lost_digits(values):
        return None
    return Converted("numbers", values, "." if b"." in data else None)


def _values(cells: pd.Series, mark: str, missing: list[str]) -> Converted | None:
    """Convert ISO dates, or numbers with marks, once each distinct shape has been checked."""
    first = next((cell for cell in cells[:100] if cell not in missing), "")
    if not (looks_numeric(first) or DATE_CELL.fullmatch(first)):
        return None
    present = ~cells.isin(missing).to_numpy()
    written = "\0".join(cells.to_numpy()[present]).encode()
    shapes = [shape.decode() for shape in set(written.translate(SHAPE).split(b"\0"))]
    if all(dates := list(map(DATE_CELL.fullmatch, shapes))):
        zones = {bool(date and date[1]) for date in dates}
        times = pd.to_datetime(
            cells.where(present), format="ISO8601", errors="coerce", utc=any(zones)
        )
        sound = len(zones) == 1 and times.count() == present.sum()
        return Converted("dates", times.array) if sound else None
    if b"\x01" in written or not (written.isascii() and all(fits(shape, mark) for shape in shapes)):
        return None
    plain = written.translate(*PLAIN_BYTES[mark])
    values = np.full(len(cells), np.nan)
    values[present] = list(map(float, plain.split(b"\0")))
    if may_have_lost_digits(values):
        return None
    signs = set("".join(shapes))
    if present.all() and not signs & {mark, *"eEiI"}:
        values = values.astype(np.int64)
    decimal = mark if signs & set(".,") else None
    grouped = bool(signs & set(PLAIN_BYTES[mark][1].decode()))
    return Converted("numbers", values, decimal, grouped, shapes=shapes)


def may_have_lost_digits(values: np.ndarray) -> bool:
    """Whether floats may have been whole numbers too long for them."""
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    return bool(largest >= EXACT_IN_FLOAT and not (values > np.floor(values)).any())
