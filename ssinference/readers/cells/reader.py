"""Give a column of text cells its type, and hold it to that type from chunk to chunk."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.readers.base import EXACT_IN_FLOAT
from ssinference.readers.cells import dates, numerals
from ssinference.readers.cells.missing import (
    DOUBTFUL,
    MISSING,
    stands_for_missing,
    suggests_na_is_a_place,
)
from ssinference.readers.options import ReadOptions

_WHOLE = re.compile(r"[-+]?\d+")
# A column's type is judged on about this many of its distinct cells.
_JUDGED = 2_000


@dataclass(frozen=True)
class Hints:
    """What a whole file says about its columns."""

    # The decimal mark for a column whose own values leave it open.
    decimal: str | None = None
    # In a file separated by commas, 1.234 is a fraction unless something says otherwise.
    trust_point: bool = False
    # NA stands among numbers too, as in R's files.
    writes_na: bool = False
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


class ColumnReader:
    """Reads one column of one table, through all its chunks and files.

    `text` names the columns that the labeled rows hold as text, and may map each to its levels.
    """

    def __init__(self, name: str, options: ReadOptions, text: Collection[str]) -> None:
        self.name, self.options = name, options
        self.verbatim = name in options.text
        self.kind: str | None = "text" if name in text or self.verbatim else None
        known = text.get(name, ()) if isinstance(text, Mapping) else ()
        self._missing = MISSING.difference(known) | {""}
        self._currency = ""
        self._zoned: bool | None = None
        self._levels_seen: set[str] = set()
        self._na_is_level: bool | None = None
        # A word that was read as missing before anything showed whether the column is text.
        self._lost: str | None = None
        self._warned = False
        self.begin_file(Hints(), "")

    def begin_file(self, hints: Hints, where: str) -> ColumnReader:
        self.hints, self.where = hints, where
        self.decimal = self.options.decimal_mark
        self.dayfirst = self.options.dayfirst
        return self

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the options, the column or the file have settled it."""
        return self.decimal or self.hints.decimal

    @property
    def dropped_na(self) -> bool:
        """Whether NA was read as missing among text, in a file that gives no ground for that."""
        return self.kind == "text" and self._na_is_level is False and not self.hints.writes_na

    def accepts(self, column: Converted) -> bool:
        """Whether a library's reading is the one that `read` would give. If so, it stands."""
        if self.kind not in (None, column.kind):
            return False
        if column.kind == "text" and not self._accepts_text(column.values):
            return False
        if column.kind == "dates" and not self._agrees_on_zone(column.values.tz is not None):
            return False
        if column.decimal:
            trusted = "." if self.hints.trust_point and not column.grouped else None
            if (self.mark or trusted) != column.decimal:
                return False
            self.decimal = column.decimal
        self.kind = column.kind
        return True

    def _accepts_text(self, words: Any) -> bool:
        step = len(words) // _JUDGED + 1
        codes, distinct = pd.factorize(words[::step])
        cells = enumerate(distinct.tolist())
        values = {at: cell for at, cell in cells if not stands_for_missing(cell)}
        if self.kind is None:
            counts = np.bincount(codes[codes >= 0])
            if not values or _kind(values, counts) != "text":
                return False
        if not self.verbatim:
            self._keeps_na(set(values.values()))
        return True

    def _agrees_on_zone(self, zoned: bool) -> bool:
        """Whether a time is like the first in having a time zone, or none."""
        if self._zoned is None:
            self._zoned = zoned
        return self._zoned == zoned

    def read(self, cells: Any, place: Callable[[int], str]) -> Any:
        """Convert cells. `place` names a row for a message. Each distinct cell is read once."""
        codes, distinct = pd.factorize(cells)
        trimmed = [cell.strip() for cell in distinct.tolist()]
        self._locate = lambda at: place(int(np.argmax(codes == at)))
        absent = {"", *self.options.na_words}
        absent.update([numerals.STORED + word for word in absent])
        present = {at: cell for at, cell in enumerate(trimmed) if cell not in absent}
        values = {at: cell for at, cell in present.items() if not stands_for_missing(cell)}
        if self.kind is None and values:
            self.kind = _kind(values, np.bincount(codes))
        elif self.kind is None:
            self._note_gaps(present.values())
        if self.kind is None:
            return np.full(len(codes), np.nan)

        if self.kind == "text":
            kept, converted = self._levels(present)
        else:
            self._warn_of_doubtful({at: present[at] for at in sorted(present.keys() - values)})
            convert = {"numbers": self._numbers, "dates": self._dates, "booleans": self._booleans}
            kept = list(values)
            converted = convert[self.kind](values)
        slots = np.full(len(trimmed), -1)
        slots[kept] = np.arange(len(kept))
        taken = slots[codes]
        if self.kind == "booleans" and (taken < 0).any():
            converted = pd.array(converted, dtype="boolean")
        return pd.api.extensions.take(converted, taken, allow_fill=True)

    def _note_gaps(self, cells: Collection[str]) -> None:
        """Remember words that only a later chunk can show to have been levels."""
        word = next((cell for cell in cells if cell not in MISSING), None)
        if word and word.lower() == "none":
            self.kind = "text"
            self._lost = None
            return
        self._lost = word or self._lost
        if "NA" in cells:
            self._na_is_level = False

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

    def _warn_of_doubtful(self, present: dict[int, str]) -> None:
        for at, cell in present.items():
            if not self._warned and cell.lower() in DOUBTFUL:
                self._warned = True
                warn(
                    f"Column {self.name!r} of {self.where} has {cell!r} among {self.kind}, first "
                    f"in {self._locate(at)}; it was read as missing, not as zero. Pass "
                    f"na_values=[{cell!r}] to confirm that, or write 0 where it means zero."
                )

    def _levels(self, present: dict[int, str]) -> tuple[list[int], pd.Categorical]:
        if not (self.verbatim or self.hints.has_null):
            keeps_na = self._keeps_na(set(present.values()))
            missing = self._missing - {"NA"} if keeps_na else self._missing
            present = {at: cell for at, cell in present.items() if cell not in missing}
        words = [tidied(cell.removeprefix(numerals.STORED)) for cell in present.values()]
        levels = pd.Index(sorted(set(words)), dtype=str)
        return list(present), pd.Categorical(words, categories=levels)

    def _keeps_na(self, cells: set[str]) -> bool:
        """Decide, when NA is first seen, whether it is a level, from the levels seen with it."""
        if "NA" not in self._missing:
            return True
        others = cells - MISSING
        began_with_na = not self._levels_seen and self._na_is_level is False
        if began_with_na and others and suggests_na_is_a_place(others):
            self._lost = "NA"
        if len(self._levels_seen) < _JUDGED:
            self._levels_seen |= others
        if self._lost:
            raise DataError(
                f"Column {self.name!r} of {self.where} begins with {self._lost!r} alone, which "
                f"may be a level or mean missing. Pass text=[{self.name!r}] if it is a level, or "
                f"na_values=[{self._lost!r}] if it means missing."
            )
        if self._na_is_level is None and "NA" in cells:
            self._na_is_level = suggests_na_is_a_place(self._levels_seen)
            if self._na_is_level:
                warn(
                    f"Column {self.name!r} of {self.where} has 'NA' among codes or regions, where "
                    "it may be Namibia or North America, so it was kept as a level. Pass "
                    "na_values=['NA'] if it means missing, or "
                    f"text=[{self.name!r}] to confirm the level."
                )
        return bool(self._na_is_level)

    def _booleans(self, values: dict[int, str]) -> np.ndarray:
        for at, cell in values.items():
            if cell.lower() not in ("true", "false"):
                raise self._stray(at, cell, "TRUE or FALSE")
        return np.array([cell.lower() == "true" for cell in values.values()], dtype=bool)

    def _numbers(self, values: dict[int, str]) -> Any:
        cells = dict(values)
        likely = self.mark or "."
        fitting = map(numerals.PATTERNS[likely].fullmatch, values.values())
        odd = [at for at, fit in zip(values, fitting, strict=True) if not fit]
        for at in odd:
            if not numerals.looks_numeric(cells[at]):
                cells[at], currency = numerals.undressed(cells[at])
                self._currency = self._currency or currency
                if not numerals.looks_numeric(cells[at]) or currency not in ("", self._currency):
                    raise self._stray(at, values[at], "a number like the rest")
        decimal = self._decimal_mark(cells)
        unchecked = odd if decimal == likely else cells
        for at in unchecked:
            if not numerals.fits(cells[at], decimal):
                raise self._refuse(
                    at,
                    values[at],
                    f'which is not a number with decimal="{decimal}". Use one decimal mark '
                    'throughout, and name it with decimal="," or decimal=".".',
                )
        written = [numerals.plain(cell, decimal) for cell in cells.values()]
        floats = np.array(list(map(float, written)))
        if not all(map(_WHOLE.fullmatch, written)):
            return floats
        if np.abs(floats).max(initial=0) < EXACT_IN_FLOAT:
            return floats.astype(np.int64)
        for (at, cell), number in zip(cells.items(), written, strict=True):
            if _too_long(number):
                raise self._stray(at, cell, "a number that can be held with all its digits")
        return pd.array([int(cell) for cell in written], dtype="Int64")

    def _decimal_mark(self, cells: dict[int, str]) -> str:
        if self.decimal is None:
            self.decimal = next(numerals.marks_shown(cells.values()), self.hints.decimal)
        if self.decimal is None:
            for at, cell in cells.items():
                doubtful = "," in cell or ("." in cell and not self.hints.trust_point)
                if doubtful and not cell.startswith(numerals.STORED):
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
            if (date := dates.date_parts(cell)) is None:
                raise self._stray(at, cell, "a date")
            if len(date["year"]) == 2:
                raise self._refuse(
                    at,
                    cell,
                    "which is not a date with its century. Write the years with four digits, or "
                    f"pass text=[{self.name!r}] to keep the column as text.",
                )
            if not self._agrees_on_zone(bool(date["zone"])):
                raise self._refuse(
                    at,
                    cell,
                    "but only some of its times have a time zone. Give one to all or none.",
                )
            if self.dayfirst is None:
                self.dayfirst = dates.dayfirst_shown(date)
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
        written = [dates.iso(date, bool(self.dayfirst)) for date in parts.values()]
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
    return cell.removeprefix(numerals.STORED)[:80]


def _too_long(whole: str) -> bool:
    return len(whole) > 40 or abs(int(whole)) >= 2**63


def _kind(values: dict[int, str], counts: np.ndarray) -> str:
    """Judge a column by most of its cells, so that a stray word is refused and not made a level."""
    if all(cell.lower() in ("true", "false") for cell in values.values()):
        return "booleans"
    bare = [cell.removeprefix(numerals.STORED) for cell in values.values()]
    if all(map(_WHOLE.fullmatch, bare)):
        return "text" if any(map(_too_long, bare)) else "numbers"
    if len(values) > 2 * _JUDGED:
        step = len(values) // _JUDGED
        kept = {at: cell for at, cell in values.items() if counts[at] >= step}
        counts = np.maximum(counts, step)  # a rare cell stands for those that are skipped
        values = dict(itertools.islice(values.items(), 0, None, step)) | kept
    cells = list(values.values())
    varied = len(cells) > 20
    numbers = [
        at
        for at, cell in values.items()
        if numerals.looks_numeric(cell)
        or numerals.is_dressed(cell, varied)
        or numerals.looks_numeric(numerals.undressed(cell)[0])
    ]
    total = counts[list(values)].sum()
    few_words = len(numbers) >= 10 and len(cells) - len(numbers) <= 3
    if 2 * counts[numbers].sum() >= total or few_words:
        return "numbers"
    days = [at for at, cell in values.items() if dates.date_parts(cell)]
    return "dates" if 2 * counts[days].sum() > total else "text"
