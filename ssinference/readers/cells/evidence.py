"""What the cells of a column, counted over the whole table, say about its type."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from ssinference.readers.cells import dates, numerals
from ssinference.readers.cells.missing import suggests_na_is_a_place

# A column with more different words than this is text, whatever else it holds.
MOST_WORDS = 1_000

_NUMBERS = ("whole", "long", "fraction", "decimal comma")
# A number as it is written back, and codes and versions whose zeros would be lost.
_READS_BACK = re.compile(r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?|-?\d(\.\d+)?e[-+]\d\d+", re.ASCII)
_PADDED_WITH_ZEROS = re.compile(r"0\d[\d.]*|\d+\.\d0")


@dataclass(frozen=True)
class Hints:
    """What a whole file says about its columns."""

    # The decimal mark for a column whose own values leave it open.
    decimal: str | None = None
    # In a file separated by commas, 1.234 is a fraction unless something says otherwise.
    trust_point: bool = False
    # The file gives no ground for decimal commas, so 1,2 may be two ticked answers.
    commas_may_list: bool = False
    # NA stands among numbers too, as in R's files.
    writes_na: bool = False
    # The format tells text from numbers, as JSON and workbooks do.
    marks_text: bool = False
    # JSON has its own null, so no word is missing among text.
    has_null: bool = False


def form_of(cell: str, hints: Hints) -> str:
    """Say how a cell is written. `Evidence.kind_of` says what the form is in its column."""
    form = _number_form(cell, hints)
    if form is None:
        if cell.lower() in ("true", "false"):
            return "booleans"
        return "dates" if dates.date_parts(cell) else "text"
    if not hints.marks_text or cell.startswith(numerals.STORED) or _READS_BACK.fullmatch(cell):
        return form
    if _PADDED_WITH_ZEROS.fullmatch(cell):
        return "text"
    return "marked pair" if numerals.PAIR.fullmatch(cell) else "marked number"


def _number_form(cell: str, hints: Hints) -> str | None:
    bare = cell.removeprefix(numerals.STORED)
    if numerals.WHOLE.fullmatch(bare):
        return "long" if numerals.too_long(bare) else "whole"
    if hints.commas_may_list and numerals.PAIR.fullmatch(cell):
        return "pair"
    if numerals.fits(cell, "."):
        return "fraction"
    if numerals.fits(cell, ","):
        return "decimal comma"
    if numerals.looks_numeric(numerals.undressed(cell)[0]):
        return "accounting" if numerals.NEGATIVE.fullmatch(cell) else "fraction"
    return None


class Evidence:
    """The number of cells of each form. The type that they give does not depend on their order."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.words: set[str] = set()
        # Whether the format has marked every cell so far as text.
        self.all_marked_text = True

    @property
    def is_conclusive(self) -> bool:
        return len(self.words) > MOST_WORDS

    def add(self, cell: str, form: str, count: int) -> None:
        self.counts[form] += count
        self.examples.setdefault(form, cell)
        if form == "text":
            self.words.add(cell)

    def kind_of(self, form: str) -> str:
        """Say what a form is in this column: numbers, dates, booleans or text."""
        has_numbers = any(self.counts[plain] for plain in _NUMBERS)
        has_stored_numbers = has_numbers and not self.all_marked_text
        # These forms are numbers only beside others that leave no doubt.
        vouched_for = {
            "pair": self.counts["decimal comma"] > 0,
            "accounting": has_numbers,
            "marked number": has_stored_numbers,
            "marked pair": has_stored_numbers and self.counts["fraction"] > 0,
        }
        if form in vouched_for:
            return "numbers" if vouched_for[form] else "text"
        return "numbers" if form in _NUMBERS else form

    def strays(self, kind: str) -> int:
        """Count the cells that are not of a kind."""
        return sum(count for form, count in self.counts.items() if self.kind_of(form) != kind)

    def kind(self) -> str | None:
        """Judge by most cells, so that a stray word is noticed and not made a level."""
        total = self.counts.total()
        if not total:
            return None
        has_long_ids = self.counts["long"] and not self.counts["fraction"]
        if self.is_conclusive or has_long_ids:
            return "text"
        for kind in ("numbers", "dates", "booleans"):
            needs_all = kind == "booleans" or (kind == "numbers" and self.all_marked_text)
            if self.strays(kind) <= (0 if needs_all else total / 2):
                return kind
        return "text"

    def names_places(self) -> bool:
        """Whether NA among these words is likely to be Namibia or North America."""
        return not self.is_conclusive and suggests_na_is_a_place(self.words)
