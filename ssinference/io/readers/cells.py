"""Give a column of text cells its type, and convert it a chunk at a time.

The type is that of most cells in the whole table, so it does not depend on the order of the rows.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.io.readers import literals
from ssinference.io.readers.base import EXACT_IN_FLOAT, ReadOptions
from ssinference.io.readers.literals import (
    DOUBTFUL,
    MISSING,
    stands_for_missing,
    suggests_na_is_a_place,
)

# A column with more different words than this is text, whatever else it holds.
MOST_WORDS = 1_000
_EXPECTED = {"numbers": "a number like the rest", "dates": "a date", "booleans": "TRUE or FALSE"}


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


@dataclass(frozen=True)
class Converted:
    """A column that a library has parsed, to be used if it agrees with the rows before it."""

    kind: str
    values: Any
    # For numbers, the decimal mark that they were read with, unless they have no marks at all.
    decimal: str | None = None
    grouped: bool = False
    # For text, its distinct cells, or enough of them to be conclusive.
    words: Collection[str] = ()
    # For numbers that were parsed from text, the distinct shapes of their cells.
    shapes: Collection[str] = ()


class ColumnReader:
    """Reads one column of one table, through all its chunks and files.

    Each chunk is converted by the evidence up to its end. If that fails, or overturns the reading
    of an earlier chunk, the reader keeps the error as its `doubt` and goes on gathering evidence.
    After `settle`, it reads the table again by the evidence of the whole column.

    `text` names the columns that the labeled rows hold as text, and may map each to its levels.
    """

    # Whether the column holds identifiers, so that one cell such as 007 or 3.10 makes it text.
    identifies = False

    def __init__(self, name: str, options: ReadOptions, text: Collection[str]) -> None:
        self.name = name
        self.options = options.for_column(name)
        self.verbatim = name in options.text
        self._declared_text = self.verbatim or name in text
        self.kind: str | None = "text" if self._declared_text else None
        self.doubt: DataError | None = None
        self.settled = False
        known_levels = text.get(name, ()) if isinstance(text, Mapping) else ()
        self._missing = MISSING.difference(known_levels)
        self._evidence = _Evidence()
        has_codes = any(literals.is_spelled_code(str(level)) for level in known_levels)
        self._knows_codes = has_codes and all(literals.looks_numeric(str(c)) for c in known_levels)
        # The words that may mean missing, each with whether it was first read so.
        self._gap_words: dict[str, bool] = {}
        self._currency = ""
        self._zoned: bool | None = None
        self._warned = False
        self.hints = Hints()
        self.where = ""
        # The decimal mark and the order of day and month, which each file has for itself.
        self.decimal = options.decimal_mark
        self.dayfirst = options.dayfirst
        self._conventions: dict[str, tuple[str | None, bool | None]] = {}

    def begin_file(self, hints: Hints, where: str) -> ColumnReader:
        self._conventions[self.where] = (self.decimal, self.dayfirst)
        given = (self.options.decimal_mark, self.options.dayfirst)
        self.decimal, self.dayfirst = self._conventions.get(where, given)
        if self.options.decimal or self.options.thousands:  # the user says how numbers are written
            hints = replace(hints, commas_may_list=False, marks_text=False)
        self.hints, self.where = hints, where
        return self

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the options, the column or the file have settled it."""
        return self.decimal or self.hints.decimal

    @property
    def dropped_na(self) -> bool:
        """Whether NA was read as missing among text, in a file that gives no ground for that."""
        return self._holds_words and bool(self._gap_words.get("NA")) and not self.hints.writes_na

    @property
    def holds_codes(self) -> bool:
        """Whether it is text only to keep its digits, so that missing is spelled as in numbers."""
        evidence = self._evidence
        return self._knows_codes or (evidence.has_codes and not evidence.words)

    @property
    def _holds_words(self) -> bool:
        return self.kind == "text" and (self.verbatim or not self.holds_codes)

    def settle(self, keep_mixed: bool) -> None:
        """Fix the type. With `keep_mixed`, a column with more than one stray is kept as text."""
        evidence = self._evidence
        kind = self.kind or "text"
        if keep_mixed and kind != "text" and evidence.strays(kind) > 1:
            examples = evidence.examples.items()
            example = next(cell for form, cell in examples if evidence.kind_of(form) != kind)
            warn(
                f"Column {self.name!r} of {self.where} holds mostly {kind}, but also "
                f"{evidence.strays(kind):,} cells such as {_shown(example)!r}, so it was read as "
                f"text. Pass text=[{self.name!r}] to confirm that, or list the cells that mean "
                "missing in na_values=."
            )
            self.kind = "text"
        self.settled = True
        self.doubt = None
        self._gap_words = {}
        self._warned = False

    def accepts(self, column: Converted) -> bool:
        """Whether a library's reading is the one that `read` would give. If so, it stands."""
        if self.kind not in (None, column.kind):
            return False
        may_be_codes = self.identifies and column.kind == "numbers" and not self.hints.has_null
        if may_be_codes and (not column.shapes or self._has_codes(column.shapes)):
            return False
        if column.kind == "dates" and not self._agrees_on_zone(column.values.tz is not None):
            return False
        if column.decimal:
            trusted = "." if self.hints.trust_point and not column.grouped else None
            if (self.mark or trusted) != column.decimal:
                return False
            self.decimal = column.decimal
        if not self._is_weighing:
            return True
        if any(map(stands_for_missing, column.words)) or set(self._forms(column.words)) - {"text"}:
            return False
        if column.kind == "numbers":
            self._evidence.add_numbers(column.values)
        else:
            self._evidence.words.update(column.words)
            self._evidence.counts[column.kind] += int((~column.values.isna()).sum())
        self._judge(())
        return True

    def read(self, cells: Any, place: Callable[[int], str]) -> Any:
        """Convert cells. `place` names a row for a message. Each distinct cell is read once."""
        codes, distinct = pd.factorize(cells)
        trimmed = [cell.strip() for cell in distinct.tolist()]
        self._locate = lambda at: place(int(np.argmax(codes == at)))
        absent = {"", *self.options.na_words}
        absent.update([literals.STORED + word for word in absent])
        present = {at: cell for at, cell in enumerate(trimmed) if cell not in absent}
        gaps = {at: cell for at, cell in present.items() if stands_for_missing(cell)}
        values = {at: cell for at, cell in present.items() if at not in gaps}
        if self.identifies and self._has_codes(values.values()):
            self._evidence.has_codes = True
        forms = self._weigh(list(values.values()), np.bincount(codes)[list(values)].tolist())
        self._judge(gaps.values())
        self._warn_of_gaps(gaps)
        if self.kind is None:
            return np.full(len(codes), np.nan)
        if self.kind == "text":
            values |= {at: cell for at, cell in gaps.items() if not self._is_gap(cell)}
        try:
            converted = self._converted(values, forms)
        except DataError as error:
            if self.settled:
                raise
            self.doubt = self.doubt or error
            return np.full(len(codes), np.nan)
        slots = np.full(len(trimmed), -1)
        slots[list(values)] = np.arange(len(values))
        taken = slots[codes]
        if self.kind == "booleans" and (taken < 0).any():
            converted = pd.array(converted, dtype="boolean")
        return pd.api.extensions.take(converted, taken, allow_fill=True)

    def _has_codes(self, cells: Iterable[str]) -> bool:
        plain = (cell for cell in cells if self.mark != "," or not literals.GROUPED.fullmatch(cell))
        return any(map(literals.is_spelled_code, plain))

    @property
    def _is_weighing(self) -> bool:
        return not (self.settled or self.verbatim or self._evidence.is_conclusive)

    def _forms(self, cells: Iterable[str]) -> Iterator[str]:
        return ("text" for _ in cells) if self._declared_text else _forms_of(cells, self.hints)

    def _weigh(self, cells: list[str], counts: list[int]) -> list[str]:
        """Add cells to the evidence, and give their forms unless the column is surely text."""
        if not self._is_weighing:
            return [] if self.kind == "text" else list(self._forms(cells))
        if not self.hints.marks_text or any(cell[0] == literals.STORED for cell in cells):
            self._evidence.all_marked_text = False
        return self._evidence.add(cells, self._forms(cells), counts)

    def _judge(self, gap_words: Collection[str]) -> None:
        """Take the type from the evidence so far, and see whether the rows before still stand."""
        earlier = self.kind
        if not (self.settled or self._declared_text):
            has_doubtful = any(word.lower() in DOUBTFUL for word in gap_words)
            self.kind = self._evidence.kind() or ("text" if has_doubtful else earlier)
        for word in gap_words:
            self._gap_words.setdefault(word, self._is_gap(word))
        gaps_stand = all(self._is_gap(word) == was for word, was in self._gap_words.items())
        if earlier not in (None, self.kind) or not gaps_stand:
            self.doubt = self.doubt or DataError(
                f"Column {self.name!r} of {self.where} begins with cells of another kind than "
                f"follow. Pass text=[{self.name!r}] if it holds labels, or list the cells that "
                "mean missing in na_values=."
            )

    def _is_gap(self, word: str) -> bool:
        """Whether a word that means missing among numbers does so in this column."""
        if not self._holds_words:
            return True
        if self.verbatim or self.hints.has_null or word not in self._missing:
            return False
        return word != "NA" or not self._evidence.names_places()

    def _warn_of_gaps(self, gaps: dict[int, str]) -> None:
        for at, cell in gaps.items():
            if self._warned:
                break
            if not self._holds_words and cell.lower() in DOUBTFUL:
                self._warned = True
                warn(
                    f"Column {self.name!r} of {self.where} has {cell!r} among {self.kind}, first "
                    f"in {self._locate(at)}; it was read as missing, not as zero. Pass "
                    f"na_values=[{cell!r}] to confirm that, or write 0 where it means zero."
                )
            is_unexplained = cell in self._missing and not (self.verbatim or self.hints.has_null)
            if is_unexplained and not self._is_gap(cell):
                self._warned = True
                warn(
                    f"Column {self.name!r} of {self.where} has 'NA' among codes or regions, where "
                    "it may be Namibia or North America, so it was kept as a level. Pass "
                    "na_values=['NA'] if it means missing, or "
                    f"text=[{self.name!r}] to confirm the level."
                )

    def _converted(self, values: dict[int, str], forms: list[str]) -> Any:
        if self.kind == "text":
            words = [tidied(cell.removeprefix(literals.STORED)) for cell in values.values()]
            return pd.Categorical(words, categories=pd.Index(sorted(set(words)), dtype=str))
        strays = {form for form in set(forms) if self._evidence.kind_of(form) != self.kind}
        if strays:
            at = next(at for at, form in zip(values, forms, strict=True) if form in strays)
            raise self._stray(at, values[at], _EXPECTED[str(self.kind)])
        if self.kind == "booleans":
            return np.array([cell.lower() == "true" for cell in values.values()], dtype=bool)
        return self._numbers(values) if self.kind == "numbers" else self._dates(values)

    def _refuse(self, at: int, cell: str, problem: str) -> DataError:
        return DataError(
            f"Column {self.name!r} of {self.where} has {_shown(cell)!r} in {self._locate(at)}, "
            + problem
        )

    def _stray(self, at: int, cell: str, expected: str) -> DataError:
        return self._refuse(
            at,
            cell,
            f"which is not {expected}. Correct it, or pass na_values=[{_shown(cell)!r}] if it "
            f"means missing, or text=[{self.name!r}] if the column holds labels.",
        )

    def _agrees_on_zone(self, zoned: bool) -> bool:
        """Whether a time is like the first in having a time zone, or none."""
        if self._zoned is None:
            self._zoned = zoned
        return self._zoned == zoned

    def _numbers(self, values: dict[int, str]) -> Any:
        cells = dict(values)
        likely = self.mark or "."
        fitting = map(literals.PATTERNS[likely].fullmatch, values.values())
        odd = [at for at, fit in zip(values, fitting, strict=True) if not fit]
        for at in odd:
            if not literals.looks_numeric(cells[at]):
                cells[at], currency = literals.undressed(cells[at])
                self._currency = self._currency or currency
                if currency not in ("", self._currency):
                    raise self._stray(at, values[at], "a number like the rest")
        decimal = self._decimal_mark(cells)
        unchecked = odd if decimal == likely else cells
        for at in unchecked:
            if not literals.fits(cells[at], decimal):
                raise self._refuse(
                    at,
                    values[at],
                    f'which is not a number with decimal="{decimal}". Use one decimal mark '
                    'throughout, and name it with decimal="," or decimal=".".',
                )
        written = [literals.plain(cell, decimal) for cell in cells.values()]
        floats = np.array(list(map(float, written)))
        if not all(map(literals.WHOLE.fullmatch, written)):
            return floats
        if np.abs(floats).max(initial=0) < EXACT_IN_FLOAT:
            return floats.astype(np.int64)
        for (at, cell), number in zip(cells.items(), written, strict=True):
            if literals.too_long(number):
                raise self._stray(at, cell, "a number that can be held with all its digits")
        return pd.array([int(cell) for cell in written], dtype="Int64")

    def _decimal_mark(self, cells: dict[int, str]) -> str:
        if self.decimal is None:
            self.decimal = next(literals.marks_shown(cells.values()), self.hints.decimal)
        if self.decimal is None:
            for at, cell in cells.items():
                doubtful = "," in cell or ("." in cell and not self.hints.trust_point)
                if doubtful and not cell.startswith(literals.STORED):
                    mark = "," if "," in cell else "."
                    raise self._refuse(
                        at,
                        cell,
                        f"where {mark!r} may mark decimals or thousands. Pass "
                        f'decimal="{mark}" or thousands="{mark}".',
                    )
            if self.hints.trust_point and any("." in cell for cell in cells.values()):
                self.decimal = "."
        return self.decimal or "."

    def _dates(self, values: dict[int, str]) -> Any:
        parts = {}
        for at, cell in values.items():
            date = literals.date_parts(cell)
            if not self._agrees_on_zone(bool(date["zone"])):
                raise self._refuse(
                    at,
                    cell,
                    "but only some of its times have a time zone. Give one to all or none.",
                )
            if self.dayfirst is None:
                self.dayfirst = literals.dayfirst_shown(date)
            parts[at] = date
        for at, date in parts.items():
            order_matters = "first" in date and int(date["first"]) != int(date["second"])
            if order_matters and self.dayfirst is None:
                raise self._refuse(
                    at,
                    values[at],
                    "where the day or the month may come first. Pass dayfirst=True or "
                    "dayfirst=False.",
                )
        written = [literals.iso(date, bool(self.dayfirst)) for date in parts.values()]
        times = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=bool(self._zoned))
        if times.hasnans:
            at = list(parts)[times.isna().argmax()]
            order = f" with dayfirst={self.dayfirst}" if "first" in parts[at] else ""
            raise self._stray(at, values[at], f"a valid date{order}")
        return times.array


def reader_for(
    readers: dict[str, ColumnReader], name: str, options: ReadOptions, text: Collection[str]
) -> ColumnReader:
    """Find the reader that earlier files of the table used for a column, or make it."""
    if name not in readers:
        readers[name] = ColumnReader(name, options, text)
    return readers[name]


def tidied(word: str) -> str:
    """Undo differences that cannot be seen: split accents and no-break spaces."""
    return word if word.isascii() else unicodedata.normalize("NFC", word).replace("\xa0", " ")


def _shown(cell: str) -> str:
    return cell.removeprefix(literals.STORED)[:80]


# The evidence on a column's type: its cells, counted by form over the whole table.

_NUMBERS = ("whole", "long", "fraction", "decimal comma")
# A number as it is written back, and codes and versions whose zeros would be lost.
_READS_BACK = re.compile(r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?|-?\d(\.\d+)?e[-+]\d\d+", re.ASCII)
_PADDED_WITH_ZEROS = re.compile(r"0\d[\d.]*|\d+\.\d0")
# "50-" may be the ages from 50 on, or minus 50 in a ledger. It is read as a number only in a
# column that has at least _MANY_NUMBERS different ones.
_BAND = re.compile(r"\d+([.,]\d)?-")
_MANY_NUMBERS = 10


class _Evidence:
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
                self._numbers.add(cell.removeprefix(literals.STORED))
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


def _forms_of(cells: Iterable[str], hints: Hints) -> Iterator[str]:
    """Yield each cell's form. Short cells that differ only in the digits 1 to 9 share one."""
    by_shape: dict[bytes, str] = {}
    for cell in cells:
        shape = cell.encode(errors="replace").translate(literals.SHAPE)
        if shape not in by_shape or len(shape) > 18:
            by_shape[shape] = _form_of(cell, hints)
        yield by_shape[shape]


def _form_of(cell: str, hints: Hints) -> str:
    """Say how a cell is written. `_Evidence.kind_of` says what the form is in its column."""
    form = _number_form(cell, hints)
    if form is None:
        if cell.lower() in ("true", "false"):
            return "booleans"
        return "dates" if literals.date_parts(cell) else "text"
    if not hints.marks_text or cell.startswith(literals.STORED) or _READS_BACK.fullmatch(cell):
        return form
    if _PADDED_WITH_ZEROS.fullmatch(cell):
        return "text"
    if form == "pair":
        return "marked pair"
    # A workbook stores 1320,05 as text when its program expects a point.
    return form if form == "decimal comma" and not hints.has_null else "marked number"


def _number_form(cell: str, hints: Hints) -> str | None:
    bare = cell.removeprefix(literals.STORED)
    if literals.WHOLE.fullmatch(bare):
        return "long" if literals.too_long(bare) else "whole"
    if hints.commas_may_list and literals.PAIR.fullmatch(cell):
        return "pair"
    if literals.fits(cell, "."):
        return "fraction"
    if literals.fits(cell, ","):
        return "decimal comma"
    if not literals.looks_numeric(literals.undressed(cell)[0]):
        return None
    if _BAND.fullmatch(cell):
        return "band"
    return "accounting" if literals.NEGATIVE.fullmatch(cell) else "fraction"
