"""Parse a run of well-formed rows in bulk with pyarrow, which frees the interpreter's lock.

Every cell is first read as text, because Arrow's own guesses take 0x10 for a number and differ
from run to run. A column is converted only where that is certain to match `ColumnReader`.
"""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ssinference.files.cells.numerals import PATTERNS, looks_numeric
from ssinference.files.cells.reader import Converted, tidied
from ssinference.files.text.bulk import Parsed, Request, may_have_lost_digits
from ssinference.files.totals import HEADING

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
_TIME_UNIT = pd.to_datetime(["2000-01-01T00:00"], format="ISO8601").unit
_NOTHING = pa.scalar(None, pa.large_string())


def threads() -> int:
    """Count the runs to parse at once, as pyarrow has been set."""
    return min(pa.cpu_count(), 4)


def parse(data: bytes, request: Request) -> Parsed | None:
    """Parse a run, or return None if its rows are not all of the same width."""
    wanted = [f"f{at}" for at in {*request.marks, *request.headed}]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=[f"f{at}" for at in range(request.width)],
            ),
            pyarrow.csv.ParseOptions(delimiter=request.sep, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted, pa.large_string()),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not table.num_rows:
        return None
    columns = {int(name[1:]): _one_array(table[name]) for name in wanted}
    converted = {
        at: found
        for at, mark in request.marks.items()
        if mark and (found := _values(columns[at], mark, request.missing))
    }
    distinct = {at: pc.unique(cells) for at, cells in columns.items() if at not in converted}
    for at in request.marks.keys() - converted.keys():
        if _is_tidy(distinct[at], request.missing):
            converted[at] = Converted("text", columns[at].to_pandas().array)
    headings = {at: _matching(distinct[at], HEADING) for at in request.headed if at in distinct}
    blanks = (
        bool(columns[0].null_count or _matching(distinct[0], r"^[\s\xa0]*$"))
        if 0 in distinct
        else bool(pd.isna(converted[0].values).any())
    )
    return Parsed(table.num_rows, converted, lambda at: _coded(columns[at]), headings, blanks)


def _one_array(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _matching(cells: Any, pattern: str) -> list[str]:
    return cells.filter(pc.match_substring_regex(cells, pattern)).to_pylist()


def _coded(cells: Any) -> pd.Categorical:
    coded = cells.fill_null("").dictionary_encode()
    levels = pd.Index(coded.dictionary.to_pylist(), dtype=object)
    return pd.Categorical.from_codes(coded.indices.to_numpy(), levels)


def _is_tidy(distinct: Any, missing: list[str]) -> bool:
    """Whether text can stand as it is written."""
    if pc.any(pc.is_in(distinct, pa.array(missing, distinct.type))).as_py():
        return False
    doubtful = _matching(distinct, r"^[^!-~]|[^!-~]$|[^\x00-\x7f]")
    return all(tidied(cell.strip().lstrip("\x01")) == cell for cell in doubtful)


def _values(cells: Any, mark: str, missing: list[str]) -> Converted | None:
    """Convert numbers or ISO dates, at first in the hope that no cell needs trimming."""
    opening = [cell for cell in cells[:20].to_pylist() if cell is not None]
    present = [cell.strip() for cell in opening if cell.strip() not in missing]
    if present and not (looks_numeric(present[0]) or _ISO_DATE.fullmatch(present[0])):
        return None
    codes = any(word[:1].isdigit() and not looks_numeric(word) for word in missing)
    if opening and present == opening and not codes and (found := _cast(cells, present[0], mark)):
        return found
    cells = pc.ascii_trim(cells, " ")
    cells = pc.if_else(pc.is_in(cells, pa.array(missing, cells.type)), _NOTHING, cells)
    first = cells.drop_null()[:1].to_pylist()
    return _cast(cells, first[0], mark) if first else None


def _cast(cells: Any, example: str, mark: str) -> Converted | None:
    try:
        if date := _ISO_DATE.fullmatch(example):
            times = cells.cast(pa.timestamp("us", "UTC" if date[1] else None))
            values = pd.array(times.to_numpy(zero_copy_only=False)).as_unit(_TIME_UNIT)
            return Converted("dates", values.tz_localize("UTC") if date[1] else values)
        return _numbers(cells, mark) if looks_numeric(example) else None
    except ValueError:  # includes Arrow's errors, and dates that pandas cannot hold
        return None


def _numbers(cells: Any, mark: str) -> Converted | None:
    written = cells.buffers()[2].to_pybytes()
    groups = [sign for sign in ".,' \xa0\u202f" if sign != mark and sign.encode() in written]
    if groups:
        if not pc.all(pc.match_substring_regex(cells, f"^(?:{PATTERNS[mark].pattern})$")).as_py():
            return None
        for sign in groups:
            cells = pc.replace_substring(cells, sign, "")
    marked = mark if mark.encode() in written or {".", ","}.intersection(groups) else None
    if mark == "," and b"," in written:
        cells = pc.replace_substring(cells, ",", ".")
    if any(letter in written for letter in b"xXaAnN"):  # hexadecimal, nan or inf
        return None
    whole = not any(sign in written for sign in (mark.encode(), b"e", b"E"))
    values = cells.cast(pa.int64() if whole else pa.float64()).to_numpy(zero_copy_only=False)
    if values.dtype.kind == "f" and may_have_lost_digits(values):
        return None
    return Converted("numbers", values, marked, bool(groups))
