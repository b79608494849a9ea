"""Find the separator and the header in the opening rows of a text file or sheet."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter

from ssinference.errors import DataError, listing, warn
from ssinference.files.cells import MISSING, tidied
from ssinference.files.numerals import looks_numeric

# A row's line number, counted from 1, and its cells, trimmed.
Row = tuple[int, list[str]]

SAMPLE_ROWS = 300
# In order of precedence: commas also occur inside numbers.
_SEPARATORS = "\t;|,"
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt", re.IGNORECASE)


def split_rows(text: str, sep: str, limit: int = SAMPLE_ROWS) -> list[Row]:
    """Split the first rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=sep != " ")
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                rows.append((line, cells))
            if len(rows) == limit:
                break
            line = reader.line_num + 1
    except csv.Error:  # a quote left open, which the full read reports with its line
        pass
    return rows


def usual_width(rows: list[Row]) -> int:
    """Find the commonest number of fields; later rows win a tie."""
    widths = Counter(len(cells) for _, cells in reversed(rows))
    return widths.most_common(1)[0][0] if rows else 0


def find_separator(text: str, header: int | None) -> str:
    """Choose the separator that splits most rows alike; for one column, one that splits none."""
    scores = {}
    for sep in _SEPARATORS:
        rows = [
            row
            for row in split_rows(text, sep, SAMPLE_ROWS + (header or 0))
            if row[0] >= (header or 1)
        ]
        # Rows far apart in width still mean a table, and are then refused as ragged.
        split = [row for row in rows if len(row[1]) > 1]
        if not split or (len(rows[0][1]) == 1 and 2 * len(split) < len(rows)):
            continue
        if sep == "," and all(looks_numeric(",".join(cells)) for _, cells in split):
            continue  # one column, of numbers with commas in them
        width = usual_width(split)
        scores[sep] = sum(len(cells) == width for _, cells in split)
    best = max(scores, key=scores.__getitem__, default="\t")
    # A title with a separator in it, above one column.
    lines = len(split_rows(text, best))
    return "\t" if scores.get(best) == 1 and lines > 4 and "\t" not in scores else best


def find_header(rows: list[Row], header: int | None, where: str) -> int:
    """Return the position in `rows` of the column names, below any titles."""
    if not rows:
        raise DataError(f"There is nothing in {where}, not even column names.")
    if header is not None:
        lines = [line for line, _ in rows]
        if header not in lines:
            raise DataError(f"header={header} names an empty line of {where}. Lines count from 1.")
        return lines.index(header)

    body = [cells for _, cells in rows[len(rows) // 2 :]]
    used, numeric = [], []
    for at, column in enumerate(itertools.zip_longest(*body, fillvalue="")):
        values = [cell for cell in column[:40] if cell not in MISSING]
        if any(column):
            used.append(at)
        if 2 * sum(map(looks_numeric, values)) > len(values):
            numeric.append(at)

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
        raise DataError(
            f"Line {line} of {where} holds numbers ({listing(names)}) where column names were "
            f"expected. Add a line of names, or say which line has them, as in header={line}."
        )
    return chosen


def _is_title(rows: list[Row], at: int, used: list[int]) -> bool:
    line, cells = rows[at]
    filled = [column for column, cell in enumerate(cells) if cell]
    if cells[0].startswith("#") and len(used) == 1:
        return True
    if (cells[0].startswith("#") or cells[0].endswith(":")) and len(filled) < len(used):
        return True
    if len(used) > 1:
        return len(filled) == 1 and (filled[0] <= used[0] or len(used) > 2)
    # Over one column, a title is known by the gap, the name and the number below it.
    below = [(number, "".join(row)) for number, row in rows[at + 1 : at + 3]]
    return (
        at == 0
        and len(below) == 2
        and below[0][0] > line + 1
        and not (looks_numeric(below[0][1]) or below[0][1] in MISSING)
        and looks_numeric(below[1][1])
    )


def header_names(header: list[str], body: list[Row]) -> dict[int, str]:
    """Name the columns by position, leaving out those with no name and no values."""
    return {
        at: tidied(name) or f"Unnamed: {at}"
        for at, name in enumerate(header)
        if name or any(at < len(cells) and cells[at] for _, cells in body)
    }


def is_total(last: Row, others: list[Row], where: str) -> bool:
    """Say whether a table's last row is a total, and warn that it is left out if so."""
    line, cells = last
    at, label = next(((at, cell) for at, cell in enumerate(cells) if cell), (0, ""))
    if not _TOTAL.fullmatch(label):
        return False
    if any(row[at : at + 1] == [label] for number, row in others if number != line):
        return False
    warn(f"The last row of {where} (line {line:,}) is headed {label!r} and was left out.")
    return True
