"""Find the character between fields in the opening lines of a text file."""

from __future__ import annotations

import re
from collections import Counter

from ssinference.errors import DataError
from ssinference.readers import limits
from ssinference.readers.cells.numerals import looks_numeric, mostly_numeric
from ssinference.readers.layout import SAMPLE_ROWS

# Stands for any run of spaces and tabs, as in columns that are aligned.
SPACES = r"\s+"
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
