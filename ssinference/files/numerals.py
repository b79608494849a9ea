"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Marks a number that a workbook stores as one. No cell of a workbook can hold this character.
STORED = "\x01"

_SPACES = " '\xa0\u2009\u202f\u2019"
_CURRENCY = re.compile(r"^([-+(]?)\s*([$€£¥₹])\s*|\s*([$€£¥₹])$")
_NEGATIVE = re.compile(r"\(([\d.,\s]+)\)|([\d.,\s]+)-")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{thousands}{_SPACES}]"
    western = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else western
    digits = rf"(?:\d+|{western}|{indian})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity))")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
_DRESSED = re.compile(r"[-+(]?\d[\d.,\s]*(?:[%)-]|(?<=[.,]\d)\d* ?[^\W\d]{1,4})")
_WITH_UNIT = re.compile(r"-?\d+ [^\W\d]+")


def fits(cell: str, decimal: str) -> bool:
    """Whether a cell is a number when `decimal` is the decimal mark."""
    return cell.startswith(STORED) or _PATTERNS[decimal].fullmatch(cell) is not None


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return fits(cell, ".") or fits(cell, ",")


def is_dressed(cell: str, varied: bool) -> bool:
    """Whether a cell is a number with a unit or sign. Only many of "2 rooms" are a measure."""
    return bool(_DRESSED.fullmatch(cell) or (varied and _WITH_UNIT.fullmatch(cell)))


def undressed(cell: str) -> tuple[str, str]:
    """Split off a currency sign, and write an accountant's or typographer's minus plainly."""
    cell, currency = cell.replace("\u2212", "-"), ""
    if match := _CURRENCY.search(cell):
        currency = match[2] or match[3]
        cell = cell[: match.start()] + (match[1] or "") + cell[match.end() :]
    if match := _NEGATIVE.fullmatch(cell):
        cell = "-" + (match[1] or match[2]).strip()
    return cell, currency


def marks_shown(cells: Iterable[str]) -> dict[str, str]:
    """Find the decimal marks that some cell proves, each with the first cell that does."""
    shown: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = fits(cell, "."), fits(cell, ",")
            if point != comma:
                shown.setdefault("." if point else ",", cell)
    return shown


def plain(cell: str, decimal: str) -> str:
    """Write a number as Python does."""
    return cell[1:] if cell.startswith(STORED) else cell.translate(_PLAIN[decimal])
