"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ssinference.readers.base import EXACT_IN_FLOAT

# Marks a cell that a workbook or JSON stores as a number, so that its point is a decimal point.
STORED = "\x01"

# Stands in the cell of a formula that was never calculated.
UNSAVED = "\x02"

_SPACES = " '\xa0\u2009\u202f\u2019"
_CURRENCY = re.compile(r"^([-+(]?)\s*([$€£¥₹])\s*|\s?([$€£¥₹])$")
WHOLE = re.compile(r"[-+]?\d+")

_PLAIN_FRACTION = re.compile(r"-?\d+\.\d+")
NEGATIVE = re.compile(r"\(([\d.,\s]+)\)|([\d.,\s]+)-")
# Either a fraction with a decimal comma, or two ticked answers.
PAIR = re.compile(r"\d\d?,(0|[1-9]\d?)")
GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # a whole number, beside decimal commas
# Digits that a number would not give back: 007, 3.10 and 1E2.
_CODE = re.compile(r"0\d+(\.\d+)?|\d+\.\d+0|\d+[eE]\d+", re.ASCII)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    group = f"[{thousands}{_SPACES}]"
    western = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else western
    digits = rf"(?:\d+|{western}|{indian})(?:{point}\d*)?|{point}\d+"
    stored = rf"{STORED}-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
    infinite = "[iI][nN][fF](?:inity|INITY)?"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|{infinite})|{stored}")


# By decimal mark. Arrow's regular expressions must be able to read these too.
PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
# For `bytes.translate`: to make numbers plain, and to leave only what PATTERNS looks at.
PLAIN_BYTES = {".": (None, b", '"), ",": (bytes.maketrans(b",", b"."), b". '")}
SHAPE = bytes.maketrans(b"23456789", b"11111111")


def fits(cell: str, decimal: str) -> bool:
    """Whether a cell is a number when `decimal` is the decimal mark."""
    return PATTERNS[decimal].fullmatch(cell) is not None


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return fits(cell, ".") or fits(cell, ",")


def is_spelled_code(cell: str) -> bool:
    """Whether a cell that names something would lose its spelling as a number."""
    return _CODE.fullmatch(cell) is not None


def mostly_numeric(cells: Collection[str]) -> bool:
    """Whether more than half of the cells are numbers."""
    return 2 * sum(map(looks_numeric, cells)) > len(cells)


def too_long(whole: str) -> bool:
    """Whether a whole number has more digits than an integer of 64 bits holds."""
    return len(whole) > 18 and (len(whole) > 40 or abs(int(whole)) >= 2**63)


def undressed(cell: str) -> tuple[str, str]:
    """Split off a currency sign, and write an accountant's or typographer's minus plainly."""
    cell = cell.replace("\u2212", "-")
    currency = ""
    if match := _CURRENCY.search(cell):
        currency = match[2] or match[3]
        cell = cell[: match.start()].rstrip() + (match[1] or "") + cell[match.end() :]
    if match := NEGATIVE.fullmatch(cell):
        cell = "-" + (match[1] or match[2]).strip()
    return cell, currency


def marks_shown(cells: Iterable[str]) -> Iterator[str]:
    """Yield the decimal mark of each cell that is a number under one mark only."""
    for cell in cells:
        if ("." in cell or "," in cell) and fits(cell, ".") != fits(cell, ","):
            yield "." if fits(cell, ".") else ","


def plain(cell: str, decimal: str) -> str:
    """Write a number as Python does."""
    return cell[1:] if cell.startswith(STORED) else cell.translate(_PLAIN[decimal])


def value_of(cell: str, decimal: str | None) -> float | None:
    """Read a cell under `decimal`, or else under the mark that fits it; None if it is no number."""
    if decimal != "," and _PLAIN_FRACTION.fullmatch(cell):  # the usual case, and quick
        return float(cell)
    cell = undressed(cell)[0]
    for mark in (decimal or ".", ".", ","):
        if fits(cell, mark):
            written = plain(cell, mark)
            return int(written) if re.fullmatch(r"[-+]?\d{1,19}", written) else float(written)
    return None


def as_cell(value: object) -> str:
    """Write a value from a workbook or JSON as the text of a cell."""
    if isinstance(value, str):
        # JSON may hold half of a surrogate pair, which Arrow's strings cannot.
        return value.strip() if value.isascii() else value.encode(errors="replace").decode().strip()
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    return str(value) if value in (math.inf, -math.inf) else STORED + str(value)


def as_array(values: list[object]) -> np.ndarray | None:
    """Gather values from JSON, if all are numbers that a float holds or are gaps."""
    types = set(map(type, values))
    if not types & {int, float} or types - {int, float, type(None)}:
        return None
    try:
        numbers = np.array(values, dtype=np.int64 if types == {int} else float)
    except OverflowError:
        return None
    return None if int in types and (np.abs(numbers) >= EXACT_IN_FLOAT).any() else numbers
