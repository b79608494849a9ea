"""Parse a run of well-formed rows in bulk with pyarrow, which frees the interpreter's lock.

Arrow never guesses a type, as its guesses differ from run to run. A column is converted only where
that is certain to match `ColumnReader`, and is otherwise handed back as text.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ssinference.io.readers.bulk import DATE_CELL, Parsed, Request, may_have_lost_digits
from ssinference.io.readers.cells import MOST_WORDS, Converted, tidied
from ssinference.io.readers.literals import PATTERNS, PLAIN_BYTES, SHAPE, looks_numeric
from ssinference.io.readers.totals import HEADING

_TIME_UNIT = pd.to_datetime(["2000-01-01T00:00"], format="ISO8601").unit
_NOTHING = pa.scalar(None, pa.large_string())


def threads() -> int:
    """Count the runs to parse at once, as pyarrow has been set."""
    return min(pa.cpu_count(), 4)


def parse(data: bytes, request: Request) -> Parsed | None:
    """Parse a run, or return None if its rows are not all of the same width."""
    as_text = dict.fromkeys({*request.marks, *request.headed}, pa.large_string())
    as_numbers = _plain_types(data, request)
    columns = _read(data, request, as_text | as_numbers)
    converted = {at: column for at in as_numbers if columns and (column := _typed(columns[at]))}
    if len(converted) < len(as_numbers):
        request.plain.clear()  # later runs are likely to fail too
        columns = _read(data, request, as_text)
        converted = {}
    if not columns:
        return None
    for at, mark in request.marks.items():
        if mark and at not in converted and (column := _values(columns[at], mark, request.missing)):
            converted[at] = column

    def cells(at: int) -> pd.Categorical:
        is_text = columns[at].type == as_text[at]
        written = columns if is_text else _read(data, request, as_text)
        return _coded(written[at])

    distinct = {at: pc.unique(cells) for at, cells in columns.items() if at not in converted}
    for at in request.marks.keys() - converted.keys():
        if _is_tidy(distinct[at], request.missing):
            converted[at] = _words(columns[at], distinct[at])
    headings = {at: _matching(distinct[at], HEADING) for at in request.headed if at in distinct}
    if 0 in distinct:
        blanks = bool(_matching(distinct[0], r"^[\s\xa0]*$"))
    else:
        blanks = bool(pd.isna(converted[0].values).any())
    return Parsed(len(columns[0]), converted, cells, headings, blanks)


def _plain_types(data: bytes, request: Request) -> dict[int, Any]:
    """Choose the columns that Arrow may parse as numbers at once, with their types."""
    # Arrow takes 0x10 for a whole number. One byte is looked for first, as that is quicker.
    hexadecimal = (b"x" in data and b"0x" in data) or (b"X" in data and b"0X" in data)
    return {
        at: pa.int64() if whole else pa.float64()
        for at, whole in request.plain.copy().items()
        if request.marks.get(at) == "." and not (whole and hexadecimal)
    }


def _words(cells: Any, distinct: Any) -> Converted:
    if distinct.index("").as_py() >= 0:
        cells = pc.if_else(pc.equal(cells, ""), _NOTHING, cells)
    words = [word for word in distinct[: 2 * MOST_WORDS].to_pylist() if word]
    return Converted("text", cells.to_pandas().array, words=words)


def _read(data: bytes, request: Request, types: dict[int, Any]) -> dict[int, Any]:
    """Read the columns at some positions as those types, or none if that fails."""
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=list(map(str, range(request.width))),
            ),
            pyarrow.csv.ParseOptions(delimiter=request.sep, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={str(at): kind for at, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=request.missing,
                strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid:
        return {}
    if not table.num_rows:
        return {}
    return dict(zip(types, map(_in_one_piece, table.columns), strict=True))


def _in_one_piece(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _typed(numbers: Any) -> Converted | None:
    """Take numbers that Arrow has parsed, unless it took more spellings than we do."""
    values = numbers.to_numpy(zero_copy_only=False)
    if values.dtype.kind == "f":
        gaps = np.count_nonzero(np.isnan(values))
        if gaps != numbers.null_count or may_have_lost_digits(values):
            return None
    return Converted("numbers", values, "." if pa.types.is_floating(numbers.type) else None)


def _matching(cells: Any, pattern: str) -> list[str]:
    return cells.filter(pc.match_substring_regex(cells, pattern)).to_pylist()


def _coded(cells: Any) -> pd.Categorical:
    coded = cells.dictionary_encode()
    levels = pd.Index(coded.dictionary.to_pylist(), dtype=object)
    return pd.Categorical.from_codes(coded.indices.to_numpy(), levels)


def _is_tidy(distinct: Any, missing: list[str]) -> bool:
    """Whether text can stand as it is written."""
    missing_words = pa.array([word for word in missing if word], distinct.type)
    if pc.any(pc.is_in(distinct, missing_words)).as_py():
        return False
    doubtful = _matching(distinct, r"^[^!-~]|[^!-~]$|[^\x00-\x7f]")
    return all(tidied(cell.strip().lstrip("\x01")) == cell for cell in doubtful)


def _values(cells: Any, mark: str, missing: list[str]) -> Converted | None:
    """Convert numbers or ISO dates, at first in the hope that no cell needs trimming."""
    opening = cells[:20].to_pylist()
    present = [cell.strip() for cell in opening if cell.strip() not in missing]
    if present and not (looks_numeric(present[0]) or DATE_CELL.fullmatch(present[0])):
        return None
    has_date_codes = any(word[:1].isdigit() for word in missing)
    looks_tidy = opening and present == opening and not has_date_codes
    if looks_tidy and (column := _cast(cells, present[0], mark)):
        return column
    cells = pc.ascii_trim(cells, " ")
    cells = pc.if_else(pc.is_in(cells, pa.array(missing, cells.type)), _NOTHING, cells)
    first = cells.drop_null()[:1].to_pylist()
    return _cast(cells, first[0], mark) if first else None


def _cast(cells: Any, example: str, mark: str) -> Converted | None:
    try:
        if date := DATE_CELL.fullmatch(example):
            times = cells.cast(pa.timestamp("us", "UTC" if date[1] else None))
            values = pd.array(times.to_numpy(zero_copy_only=False)).as_unit(_TIME_UNIT)
            return Converted("dates", values.tz_localize("UTC") if date[1] else values)
        return _numbers(cells, mark) if looks_numeric(example) else None
    except ValueError:  # includes Arrow's errors, and dates that pandas cannot hold
        return None


def _numbers(cells: Any, mark: str) -> Converted | None:
    """Check each distinct shape of number, such as 1,110.11, and then take out the marks."""
    if not cells.buffers()[2].to_pybytes().isascii():
        cells = pc.replace_substring(pc.replace_substring(cells, "\xa0", " "), "\u202f", " ")
    valid = cells.buffers()[0]
    # Filling the nulls empties them of any bytes that they held.
    _, offsets, written = (cells.fill_null("") if cells.null_count else cells).buffers()
    written = written.to_pybytes()

    def rewritten(offsets: Any, data: bytes) -> Any:
        buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(data)]
        return pa.Array.from_buffers(cells.type, len(cells), buffers)

    coded = rewritten(offsets, written.translate(SHAPE)).dictionary_encode()
    pattern = f"^(?:{PATTERNS[mark].pattern})$"
    if cells.offset or not pc.all(pc.match_substring_regex(coded.dictionary, pattern)).as_py():
        return None
    signs = coded.dictionary.buffers()[2].to_pybytes()
    thousands_marks = PLAIN_BYTES[mark][1]
    grouped = any(sign in signs for sign in thousands_marks)
    if grouped or mark == ",":
        marks = pc.count_substring_regex(coded.dictionary, f"[{thousands_marks.decode()}]")
        lengths = pc.subtract(pc.binary_length(coded.dictionary), marks).take(coded.indices)
        ends = np.append(0, np.cumsum(lengths.fill_null(0).to_numpy()))
        cells = rewritten(ends, written.translate(*PLAIN_BYTES[mark]))
    whole = not any(sign in signs for sign in mark.encode() + b"eEiI")
    values = cells.cast(pa.int64() if whole else pa.float64()).to_numpy(zero_copy_only=False)
    if values.dtype.kind == "f" and may_have_lost_digits(values):
        return None
    decimal = mark if b"." in signs or b"," in signs else None
    return Converted("numbers", values, decimal, grouped, shapes=coded.dictionary.to_pylist())
