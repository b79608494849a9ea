"""The syntax of delimited text: its separator, its runs of whole rows, and the cells of a run."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssinference.errors import DataError
from ssinference.io.readers import limits
from ssinference.io.readers.layout import SAMPLE_ROWS, Row
from ssinference.io.readers.literals import looks_numeric, mostly_numeric

# Stands for any run of spaces and tabs, as in columns that are aligned.
SPACES = r"\s+"


# Rows and runs of rows.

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


# The separator, judged from the opening lines.

# In order of precedence: commas also occur inside numbers.
_SEPARATORS = "\t;|,"
# A quoted cell, whichever the separator is. The sample may end inside one.
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"[^"]*(?:""[^"]*)*(?:"(?![^\n\t;|, ])|\Z)')


def find_separator(
    text: str, given: str | None, header: int | None, is_csv: bool, where: str
) -> str:
    """Choose the separator that splits most rows alike; for one column, one that splits none.

    `is_csv` says that the file's name speaks against columns between spaces.
    """
    if header:
        text = text.split("\n", header - 1)[-1]
    lines = [line for line in _QUOTED.sub("q", text).split("\n") if line.strip()][:SAMPLE_ROWS]
    marks = max((line.count(sep) for line in lines for sep in given or _SEPARATORS), default=0)
    limits.check_columns(marks + 1, limits.COLUMNS, where)
    if given not in (None, " "):
        return str(given)
    if given is None:
        scores = {sep: score for sep in _SEPARATORS if (score := _score(lines, sep))}
        best = max(scores, key=scores.__getitem__, default="\t")
        # A title with a separator in it, above one column.
        if scores.get(best) == 1 and len(lines) > 4 and "\t" not in scores:
            best = "\t"
            scores = {}
        # Decimal commas or a few tabs among the spaces split some lines, but not the first.
        if scores and (best in lines[0] or len(lines[0].split()) != len(lines[-1].split())):
            return best
        least_numeric = 2 if is_csv else 1
        if not _is_spaced(lines, least_numeric, where):
            return best
        if scores and _has_names(lines, best):
            return best
    rows = [line.split(" ") for line in lines]
    single = len({len(row) for row in rows}) == 1 and all(rows[0][1:])
    return " " if single and not any("\t" in line for line in lines) else SPACES


def _score(lines: list[str], sep: str) -> int:
    """Count the lines that have the commonest number of fields, if `sep` makes a table at all."""
    # Rows far apart in width still mean a table, and are then refused as ragged.
    split = [line for line in lines if sep in line and line.replace(sep, "").strip()]
    if not split or (sep not in lines[0] and 2 * len(split) < len(lines)):
        return 0
    if sep == "," and all(looks_numeric(line.strip()) for line in split):
        return 0  # one column, of numbers with commas in them
    return Counter(line.count(sep) for line in split).most_common(1)[0][1]


def _has_names(lines: list[str], sep: str) -> bool:
    """Whether the first line that `sep` splits has no digits, as a header below a title has not."""
    return not re.search(r"(?<!\w)\d", next(line for line in lines if sep in line))


def _is_spaced(lines: list[str], least_numeric: int, where: str) -> bool:
    """Tell columns between spaces from one column whose cells have spaces in them."""
    rows = [line.split() for line in lines if not line.startswith("#")]
    if rows and any(map(looks_numeric, rows[0])):  # numpy writes the names as a comment
        comments = [line[1:].split() for line in lines if line.startswith("#")]
        rows = comments[-1:] + rows
    if len(rows) < 2:
        return False
    width, count = Counter(map(len, rows[1:])).most_common(1)[0]
    alike = [row for row in rows if len(row) == width]
    others = len(rows) - 1 - count
    if width < 2 or len(alike) < 2 or others > 2 + (len(rows) - 1) / 5:
        return False
    limits.check_columns(width, limits.COLUMNS, where)
    names, *body = alike
    numeric = [mostly_numeric(cells) for cells in zip(*body, strict=True)]
    # R and pandas leave the column of row names without a name.
    if width > 2 and len(rows[0]) == width - 1 and any(map(looks_numeric, names)):
        return sum(numeric) > 1 and not all(looks_numeric(" ".join(row)) for row in body)
    # More names than columns of numbers: a ragged table, and not one column of text.
    crowded = least_numeric == 1 and len(rows[0]) > width and rows[1] == names and all(numeric)
    if crowded and all(map(looks_numeric, names)) and not looks_numeric(" ".join(names)):
        raise DataError(
            f"The first line of {where} has {len(rows[0])} words, but the rows have {width} "
            "numbers between spaces. Put quotes around names with spaces in them, or pass "
            'sep="," for one column.'
        )
    if sum(numeric) < least_numeric or any(map(looks_numeric, names)):
        return False
    if all(looks_numeric(line.strip()) for line in lines[-len(body) :]):
        raise DataError(
            f"The spaces in {where} may separate columns or thousands, as in "
            f'{" ".join(body[0])!r}. Pass sep=" " for columns, or sep="," for one column.'
        )
    return True
