"""What the cells of a column, counted over the whole table, say about its type."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ssinference.readers.cells import dates, numerals
from ssinference.readers.cells.missing import suggests_na_is_a_place

# A column with more different words than this is text, whatever else it holds.
MOST_WORDS = 1_000

_NUMBERS = ("whole", "long", "fraction", "decimal comma")
# A number as it is written back, and codes and versions whose zeros would be lost.
_READS_BACK = re.compile(r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?|-?\d(\.\d+)?e[-+]\d\d+", re.ASCII)
_PADDED_WITH_ZEROS = re.compile(r"0\d[\d.]*|\d+\.\d0")

# The ages from 50 on, or minus 50 in a ledger, which has at least this many different numbers.
_BAND = re.compile(r"\d+([.,]\d)?-")
_MANY_NUMBERS = 10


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
    if form == "pair":
        return "marked pair"
    # A workbook stores 1320,05 as text when its program expects a point.
    return form if form == "decimal comma" and not hints.has_null else "marked number"


def forms_of(cells: Iterable[str], hints: Hints) -> Iterator[str]:
    """Yield each cell's form. Short cells that differ only in the digits 1 to 9 share one."""
    by_shape: dict[bytes, str] = {}
    for cell in cells:
        shape = cell.encode(errors="replace").translate(numerals.SHAPE)
        if shape not in by_shape or len(shape) > 18:
            by_shape[shape] = form_of(cell, hints)
        yield by_shape[shape]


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
    if not numerals.looks_numeric(numerals.undressed(cell)[0]):
        return None
    if _BAND.fullmatch(cell):
        return "band"
    return "accounting" if numerals.NEGATIVE.fullmatch(cell) else "fraction"


class Evidence:
    """The number of cells of each form. The type that they give does not depend on their order."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.words: set[str] = set()
        self._numbers: set[str] = set()
        # Whether the format has marked every cell so far as text.
        self.all_marked_text = True
        self.has_codes = False

    @property
    def is_conclusive(self) -> bool:
        return len(self.words) > MOST_WORDS

    def add(self, cells: list[str], forms: Iterable[str], counts: list[int]) -> list[str]:
        """Count distinct cells, up to where the evidence is conclusive, and list their forms."""
        seen = []
        for cell, form, count in zip(cells, forms, counts, strict=False):
            seen.append(form)
            self.counts[form] += count
            self.examples.setdefault(form, cell)
            if form == "text":
                self.words.add(cell)
                if self.is_conclusive:
                    break
            elif len(self._numbers) < _MANY_NUMBERS and form in _NUMBERS:
                self._numbers.add(cell.removeprefix(numerals.STORED))
        return seen

    def add_numbers(self, numbers: np.ndarray) -> None:
        """Count numbers that a library has parsed."""
        self.all_marked_text = False
        if numbers.dtype.kind == "f" and (gaps := np.isnan(numbers)).any():
            numbers = numbers[~gaps]
        may_have_fractions = numbers.dtype.kind == "f"
        has_fractions = self.counts["fraction"] or (
            may_have_fractions and (numbers > np.floor(numbers)).any()
        )
        self.counts["fraction" if has_fractions else "whole"] += len(numbers)
        if len(self._numbers) < _MANY_NUMBERS:
            self._numbers.update(
                f"{number:g}" for number in np.unique(numbers[:1_000])[:_MANY_NUMBERS]
            )

    def kind_of(self, form: str) -> str:
        """Say what a form is in this column: numbers, dates, booleans or text."""
        has_numbers = any(self.counts[plain] for plain in _NUMBERS)
        has_stored_numbers = has_numbers and not self.all_marked_text
        has_commas = self.counts["decimal comma"] > 0
        # These forms are numbers only beside others that leave no doubt.
        vouched_for = {
            "pair": has_commas,
            "band": len(self._numbers) >= _MANY_NUMBERS,
            "accounting": has_numbers,
            "marked number": has_commas or has_stored_numbers,
            "marked pair": has_commas or (has_stored_numbers and self.counts["fraction"] > 0),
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
        if self.is_conclusive or has_long_ids or self.has_codes:
            return "text"
        for kind in ("numbers", "dates", "booleans"):
            needs_all = kind == "booleans" or (kind == "numbers" and self.all_marked_text)
            if self.strays(kind) <= (0 if needs_all else total / 2):
                return kind
        return "text"

    def names_places(self) -> bool:
        """Whether NA among these words is likely to be Namibia or North America."""
        return not self.is_conclusive and suggests_na_is_a_place(self.words)
