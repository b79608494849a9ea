"""Cut delimited text into whole rows, and count the fields that pandas would pad or drop."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssinference.errors import DataError, counted
from ssinference.files.decoding import not_text

_QUOTE, _NEWLINE = ord('"'), ord("\n")
_LONGEST_FIELD = 32 << 20


@dataclass(frozen=True)
class Records:
    """Rows that are not empty: their text, and each one's end, line number and count of fields."""

    data: bytes
    ends: np.ndarray
    lines: np.ndarray
    widths: np.ndarray

    def text(self, at: int) -> str:
        return self.data[self.ends[at - 1] + 1 if at else 0 : self.ends[at]].decode()

    def only(self, keep: np.ndarray) -> Records:
        lengths = np.diff(self.ends, prepend=-1)
        data = np.frombuffer(self.data, np.uint8)[np.repeat(keep, lengths)].tobytes()
        return Records(data, np.cumsum(lengths[keep]) - 1, self.lines[keep], self.widths[keep])


def split_records(chunks: Iterator[bytes], sep: str, skip: int, where: str) -> Iterator[Records]:
    """Regroup runs of lines into runs of rows, after the first `skip` lines."""
    line, rest = skip + 1, b""
    for chunk in chunks:
        if skip:
            *skipped, chunk = chunk.split(b"\n", skip)
            skip -= len(skipped)
        if b"\0" in chunk:
            raise not_text(where)
        data = rest + chunk
        codes = np.frombuffer(data, np.uint8)
        is_mark = codes == ord(sep)
        is_mark |= codes == _NEWLINE
        if quoted := b'"' in data:
            is_mark[_quoted_bounds(data, sep, line, where)] = True
        marks = np.flatnonzero(is_mark)
        found = codes[marks]
        newlines = marks[found == _NEWLINE] if quoted else None
        if quoted:
            is_quote = found == _QUOTE
            # Not logical_xor.accumulate, which is wrong in numpy 1.24.0.
            outside = (np.cumsum(is_quote, dtype=np.uint8) & 1 == 0) & ~is_quote
            marks, found = marks[outside], found[outside]
        last_marks = np.flatnonzero(found == _NEWLINE)
        ends = marks[last_marks]
        size = ends[-1] + 1 if len(ends) else 0
        data, rest = data[:size], data[size:]
        if len(rest) > _LONGEST_FIELD:
            line += data.count(b"\n")
            break
        if not size:
            continue
        starts = np.append(0, ends[:-1] + 1)
        newlines = ends if newlines is None else newlines
        plain = len(newlines) == len(ends)
        lines = line + (np.arange(len(ends)) if plain else np.searchsorted(newlines, starts))
        line += int(np.searchsorted(newlines, size))
        records = Records(data, ends, lines, np.diff(last_marks, prepend=-1))
        records = _without_empty(records, starts, sep)
        if len(records.ends):
            yield records
    if rest:
        raise DataError(
            f"A quote opens in line {line:,} of {where} and never closes. The file is cut short, "
            "or that quote is a stray one."
        )


def _without_empty(records: Records, starts: np.ndarray, sep: str) -> Records:
    codes = np.frombuffer(records.data, np.uint8)
    filler = np.zeros(256, bool)
    filler[list(b' \t"\n' + sep.encode())] = True
    # Follow the rows that may be empty a byte at a time; nearly all drop out at once.
    keep = np.ones(len(starts), bool)
    rows, at = np.arange(len(starts)), starts
    while len(rows):
        still = filler[codes[at]]
        rows, at = rows[still], at[still]
        ended = at == records.ends[rows]
        keep[rows[ended]] = False
        rows, at = rows[~ended], at[~ended] + 1
    return records if keep.all() else records.only(keep)


def _quoted_bounds(data: bytes, sep: str, line: int, where: str) -> np.ndarray:
    """Find the positions at which quoted stretches open and close, in turn."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    edge = np.zeros(256, bool)
    edge[[ord(sep), _NEWLINE, _QUOTE]] = True
    if edge[codes[quotes[::2] - 1]].all() and edge[codes[quotes[1::2] + 1]].all():
        return quotes

    # Padding around quotes, or quotes within a field (5" nails), which count as letters.
    mark = re.escape(sep.encode())
    field = re.compile(b"(?<![^\n" + mark + b']) *("[^"]*(?:""[^"]*)*)("|\\Z)')
    closed = re.compile(b"[ \t]*[\n" + mark + b"]")
    bounds: list[int] = []
    for match in field.finditer(data):
        if match[2] and b"\n" in match[1] and not closed.match(data, match.end()):
            line += data.count(b"\n", 0, match.start())
            raise DataError(
                f"A stray quote in line {line:,} of {where} would swallow the rows after it. "
                "Remove it, or save the file again."
            )
        bounds += [match.start(1), match.start(2)] if match[2] else [match.start(1)]
    return np.array(bounds, dtype=np.int64)


def check_widths(records: Records, width: int, spare: bool, sep: str, where: str) -> None:
    """Refuse rows of the wrong width. With `spare`, each ends in one more separator."""
    wrong = records.widths != width + spare
    if spare:
        wrong |= np.frombuffer(records.data, np.uint8)[records.ends - 1] != ord(sep)
    if not wrong.any():
        return
    at = int(wrong.argmax())
    found = int(records.widths[at])
    cause = (
        "The file is cut short, or the line is incomplete or is a note"
        if found <= width
        else f"A value may hold an unquoted {sep!r}, or a column may have no name"
    )
    raise DataError(
        f"Line {records.lines[at]:,} of {where} has {counted(found, 'field')} where "
        f"{width + spare} belong: {records.text(at)[:80]!r}. {cause}. Mend the line, or pass "
        "sep= or header= if those were misjudged."
    )
