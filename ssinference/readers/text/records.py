"""Cut delimited text into runs of whole rows, and split a run into cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssinference.errors import DataError
from ssinference.readers import limits
from ssinference.readers.layout import Row
from ssinference.readers.text.separators import SPACES

_QUOTE = ord('"')
_NEWLINE = ord("\n")
# A shorter run at the end joins the one before it, to keep a total and its footnotes together.
_TAIL_BYTES = 1 << 12


@dataclass
class Run:
    """Whole rows of a file, from line number `line` on."""

    data: bytes
    line: int
    # Whether each quote opens or closes a whole field, so that all parsers split the rows alike.
    regular: bool
    last: bool = False


def split_rows(text: str, sep: str, line: int = 1, limit: int | None = None) -> list[Row]:
    """Split the rows that are not empty into trimmed cells. This is the reference reading."""
    lines: Iterator[str] = io.StringIO(text)
    if sep == SPACES:
        lines = (spaced.replace("\t", " ").strip(" \n") + "\n" for spaced in lines)
    reader = csv.reader(lines, delimiter=" " if sep == SPACES else sep, skipinitialspace=sep != " ")
    rows: list[Row] = []
    start = line
    usual = csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    try:
        for cells in reader:
            cells = list(map(str.strip, cells))
            if any(cells):
                rows.append((line, cells))
                if len(rows) == limit:
                    break
            line = start + reader.line_num
    finally:
        csv.field_size_limit(usual)
    return rows


def split_runs(chunks: Iterator[bytes], sep: str, skip: int, where: str) -> Iterator[Run]:
    """Regroup runs of lines into runs of rows, after the first `skip` lines."""
    line = skip + 1
    unfinished = b""  # a row that ends in the next chunk
    held = None
    for data in chunks:
        if skip:
            *skipped, data = data.split(b"\n", skip)
            skip -= len(skipped)
        data = unfinished + data
        size = len(data)
        regular = True
        if b'"' in data:
            bounds, regular = _quoted_bounds(data, sep, line, where)
            size = _end_of_rows(data, bounds)
        unfinished = data[size:]
        data = data[:size]
        if held and size < _TAIL_BYTES < len(held.data) < limits.LINE_BYTES:
            held = Run(held.data + data, held.line, held.regular and regular)
        elif size:
            if held:
                yield held
            held = Run(data, line, regular)
        line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == _NEWLINE))
        if len(unfinished) > limits.LINE_BYTES:
            raise _open_quote(line, where, f" within {limits.LINE_BYTES >> 20} MB")
    if unfinished:
        raise _open_quote(line, where)
    if held:
        held.last = True
        yield held


def _open_quote(line: int, where: str, within: str = "") -> DataError:
    return DataError(
        f"A quote opens in line {line:,} of {where} and never closes{within}. The file is cut "
        "short, or the quote is a stray one. Remove the quote, or export the file again."
    )


def _end_of_rows(data: bytes, bounds: np.ndarray) -> int:
    """Find the end of the last line that does not end inside quotes."""
    end = len(data)
    while end:
        passed = int(np.searchsorted(bounds, end - 1))
        if passed % 2 == 0:
            break
        end = data.rfind(b"\n", 0, bounds[passed - 1]) + 1
    return end


def _quoted_bounds(data: bytes, sep: str, line: int, where: str) -> tuple[np.ndarray, bool]:
    """Find where quoted stretches open and close, in turn, and whether no other quotes occur."""
    marks = b" \t" if sep == SPACES else sep.encode()
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    edge = np.zeros(256, bool)
    edge[[*marks, _NEWLINE, _QUOTE]] = True
    before_opening = codes[quotes[::2] - 1]
    after_closing = codes[quotes[1::2] + 1]
    if edge[before_opening].all() and edge[after_closing].all():
        return quotes, True

    # Padding around quotes, or quotes within a field (5" nails), which count as letters.
    mark = re.escape(marks)
    padding = b"" if b" " in marks else b" *"
    field = re.compile(b"(?<![^\n" + mark + b"])" + padding + b'("[^"]*(?:""[^"]*)*)("|\\Z)')
    closed = re.compile(b"[ \t]*[\n" + mark + b"]")
    bounds: list[int] = []
    for match in field.finditer(data):
        if match[2] and b"\n" in match[1] and not closed.match(data, match.end()):
            line += data.count(b"\n", 0, match.start())
            raise DataError(
                f"A stray quote in line {line:,} of {where} would swallow the rows after it. "
                "Remove it, or export the file again."
            )
        bounds.append(match.start(1))
        if match[2]:
            bounds.append(match.start(2))
    return np.array(bounds, dtype=np.int64), False
