"""Give a column of text cells its type, and hold it to that type from chunk to chunk."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.files import dates, numerals
from ssinference.files.options import Options
from ssinference.tables.base import EXACT_IN_FLOAT

# Missing in a column of any type.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Missing among numbers and dates, in any case; among words they can be levels.
_MISSING_VALUE = re.compile(r"n[./]?a\.?|-?nan|nat|null|\.[.a-z]|\?", re.IGNORECASE)
# As those, but they may also stand for zero.
_DOUBTFUL = frozenset({"none", "-", "--", "\u2013", "\u2014"})
_CODE = re.compile(r"[A-Z]{2,5}")
_WHOLE = re.compile(r"[-+]?\d+")


@dataclass
class Hints:
    """What a whole file suggests for a column whose own values leave the decimal mark open."""

    decimal: str | None = None
    # In a file separated by commas, 1.234 is a fraction unless something says otherwise.
    trust_point: bool = False


class ColumnReader:
    """Reads one column of one table, through all its chunks and files."""

    def __init__(self, name: str, options: Options, as_text: bool) -> None:
        self.name, self.options = name, options
        self.verbatim = name in options.text
        self.kind: str | None = "text" if as_text or self.verbatim else None
        self._currency = ""
        self._zoned: bool | None = None
        self._all_codes: bool | None = None
        self._na_is_level: bool | None = None
        self._lost: str | None = None
        self._warned = False
        self.begin_file(Hints(), "")

    def begin_file(self, hints: Hints, where: str) -> None:
        self.hints, self.where = hints, where
        self.decimal, self.dayfirst = self.options.decimal_mark, self.options.dayfirst

    def read(self, cells: Any, place: Callable[[int], str]) -> Any:
        """Convert cells. `place` names a row for a message. Each distinct cell is read once."""
        codes, distinct = pd.factorize(cells)
        trimmed = [cell.strip() for cell in distinct.tolist()]
        self._locate = lambda at: place(int(np.argmax(codes == at)))
        absent = {"", *self.options.na_values}
        present = {
            at: cell
            for at, cell in enumerate(trimmed)
            if cell.removeprefix(numerals.STORED) not in absent
        }
        values = {at: cell for at, cell in present.items() if not _stands_for_missing(cell)}
        if self.kind is None and values:
            self.kind = _kind(values, np.bincount(codes))
        elif self.kind is None and any(cell not in MISSING for cell in present.values()):
            # Only a later chunk can tell whether these were levels.
            self._lost = next(cell for cell in present.values() if cell not in MISSING)
            if self._lost.lower() == "none":
                self.kind, self._lost = "text", None
        if self.kind is None:
            self._na_is_level = False if "NA" in present.values() else self._na_is_level
            return np.full(len(codes), np.nan)

        if self.kind == "text":
            kept, converted = self._levels(present)
        else:
            self._warn_of_doubtful(present)
            convert = {"numbers": self._numbers, "dates": self._dates, "booleans": self._booleans}
            kept, converted = list(values), convert[self.kind](values)
        slots = np.full(len(trimmed), -1)
        slots[kept] = np.arange(len(kept))
        taken = slots[codes]
        if self.kind == "booleans" and (taken < 0).any():
            converted = pd.array(converted, dtype="boolean")
        return pd.api.extensions.take(converted, taken, allow_fill=True)

    def _refuse(self, at: int, cell: str, problem: str) -> DataError:
        return DataError(
            f"Column {self.name!r} of {self.where} has {cell.removeprefix(numerals.STORED)!r} in "
            f"{self._locate(at)}, {problem}"
        )

    def _stray(self, at: int, cell: str, expected: str) -> DataError:
        shown = cell.removeprefix(numerals.STORED)
        return self._refuse(
            at,
            cell,
            f"which is not {expected}. Correct it, or pass na_values=[{shown!r}] if it means "
            f"missing, or text=[{self.name!r}] if the column holds labels.",
        )

    def _warn_of_doubtful(self, present: dict[int, str]) -> None:
        for at, cell in present.items():
            if not self._warned and cell.lower() in _DOUBTFUL:
                self._warned = True
                warn(
                    f"Column {self.name!r} of {self.where} has {cell!r} among {self.kind}, first "
                    f"in {self._locate(at)}; it was read as missing, not as zero. Pass "
                    f"na_values=[{cell!r}] to confirm that."
                )

    def _levels(self, present: dict[int, str]) -> tuple[list[int], pd.Categorical]:
        if not self.verbatim:
            missing = MISSING - {"NA"} if self._keeps_na(set(present.values())) else MISSING
            present = {at: cell for at, cell in present.items() if cell not in missing}
        words = [cell.removeprefix(numerals.STORED) for cell in present.values()]
        composed = [tidied(word) for word in words]
        levels = pd.Index(sorted(set(composed)), dtype=str)
        return list(present), pd.Categorical(composed, categories=levels)

    def _keeps_na(self, cells: set[str]) -> bool:
        """Take NA for a level among codes like it, where it may be Namibia or North America."""
        if others := cells - MISSING:
            codes = all(_CODE.fullmatch(cell) for cell in others)
            if self._all_codes is None:
                self._all_codes = codes and any(len(cell) == 2 for cell in others)
                if self._all_codes and self._na_is_level is False:
                    self._lost = "NA"
            self._all_codes &= codes
        if self._lost:
            raise DataError(
                f"Column {self.name!r} of {self.where} begins with {self._lost!r} alone, which "
                f"may be a level or mean missing. Pass text=[{self.name!r}] or "
                f"na_values=[{self._lost!r}]."
            )
        if self._na_is_level is None and "NA" in cells:
            self._na_is_level = bool(self._all_codes)
            if self._na_is_level:
                warn(
                    f"Column {self.name!r} of {self.where} has 'NA' among codes like it, so it "
                    "was kept as a level. Pass na_values=['NA'] if it means missing, or "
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
        for at, cell in values.items():
            if not numerals.looks_numeric(cell):
                cells[at], currency = numerals.undressed(cell)
                self._currency = self._currency or currency
                if not numerals.looks_numeric(cells[at]) or currency not in ("", self._currency):
                    raise self._stray(at, cell, "a number like the rest")
        decimal = self._decimal_mark(cells)
        written = []
        for at, cell in cells.items():
            if not numerals.fits(cell, decimal):
                raise self._refuse(
                    at,
                    values[at],
                    f'which is not a number with decimal="{decimal}". Use one decimal mark '
                    'throughout, and name it with decimal="," or decimal=".".',
                )
            written.append(numerals.plain(cell, decimal))
        floats = np.array([float(cell) for cell in written])
        if not all(map(_WHOLE.fullmatch, written)):
            return floats
        if np.abs(floats).max(initial=0) < EXACT_IN_FLOAT:
            return floats.astype(np.int64)
        for (at, cell), number in zip(cells.items(), written, strict=True):
            if abs(int(number)) >= 2**63:
                raise self._stray(at, cell, "a number that can be held with all its digits")
        return pd.array([int(cell) for cell in written], dtype="Int64")

    def _decimal_mark(self, cells: dict[int, str]) -> str:
        if self.decimal is None:
            shown = numerals.marks_shown(cells.values())
            self.decimal = next(iter(shown), self.hints.decimal)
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
        return self.decimal or "."

    def _dates(self, values: dict[int, str]) -> Any:
        parts = {}
        for at, cell in values.items():
            if (found := dates.date_parts(cell)) is None:
                raise self._stray(at, cell, "a date")
            if len(found["year"]) == 2:
                raise self._stray(at, cell, "a date with its century")
            self._zoned = bool(found["zone"]) if self._zoned is None else self._zoned
            if self._zoned != bool(found["zone"]):
                raise self._refuse(at, cell, "but only some of its times have a time zone.")
            if self.dayfirst is None:
                self.dayfirst = dates.dayfirst_shown(found)
            parts[at] = found
        for at, found in parts.items():
            if self.dayfirst is None and int(found.get("first", 0)) != int(found.get("second", 0)):
                raise self._refuse(
                    at,
                    values[at],
                    "where the day or the month may come first. Pass dayfirst=True or "
                    "dayfirst=False.",
                )
        written = [dates.iso(found, bool(self.dayfirst)) for found in parts.values()]
        times = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=bool(self._zoned))
        for at in np.array(list(parts), dtype=int)[times.isna()]:
            order = f" with dayfirst={self.dayfirst}" if "first" in parts[at] else ""
            raise self._stray(at, values[at], f"a valid date{order}")
        return times.array


def tidied(word: str) -> str:
    """Undo differences that cannot be seen: split accents and no-break spaces."""
    return word if word.isascii() else unicodedata.normalize("NFC", word).replace("\xa0", " ")


def _stands_for_missing(cell: str) -> bool:
    return not cell[-1].isdigit() and (
        cell in MISSING or cell.lower() in _DOUBTFUL or bool(_MISSING_VALUE.fullmatch(cell))
    )


def _kind(values: dict[int, str], counts: np.ndarray) -> str:
    """Judge a column by most of its cells, so that a stray word is refused and not made a level."""
    cells = list(values.values())
    if all(cell.lower() in ("true", "false") for cell in cells):
        return "booleans"
    if all(map(_WHOLE.fullmatch, cells)):
        return "text" if any(abs(int(cell)) >= 2**63 for cell in cells) else "numbers"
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
