"""Keys that identify rows, and the forms that they take when a spreadsheet saves them again."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.tables.columns import EXACT_FLOATS, encode, has_value

SHOWN_DIGITS = 11  # a spreadsheet writes longer numbers as 1.23457E+11

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+", re.ASCII)
_ZERO_DECIMALS = re.compile(r"(-?\d+),00?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?", re.ASCII)
_LONGEST_NUMBER = 100


def canonical(value: Any) -> Hashable:
    """Give a value the form that it keeps through a spreadsheet, where 007 and 7.0 become 7."""
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if np.isfinite(value) else str(value)
    text = unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip()
    text = text.removeprefix("'").strip()
    if _THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    elif whole := _ZERO_DECIMALS.fullmatch(text):
        text = whole[1]
    if len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        number = Decimal(text)
        # With its last digits lost, it must not be taken for a round number of another row.
        if number.adjusted() >= SHOWN_DIGITS and int(number.as_tuple().exponent) > 0:
            return text
        return int(number) if number == int(number) else float(number)
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return str(pd.Timestamp(text))
    return text


@dataclass(frozen=True)
class Keys:
    """The keys of every row of a labeling sheet, with or without a label."""

    column: str
    table: str
    values: list[Any]
    forms: list[Hashable]  # canonical

    @classmethod
    def read(cls, keys: pd.Series, table: str) -> Keys:
        """Refuse keys that are missing or repeated."""
        column = str(keys.name)
        try:
            present, repeated = has_value(keys), keys[keys.duplicated()]
        except TypeError:
            raise DataError(f"The key {column!r} holds lists or other nested values.") from None
        if not present.all():
            raise DataError(
                f"The key {column!r} is missing in row {present.argmin() + 1:,} of {table}. Every "
                "row needs its key, or it cannot be matched to its twin."
            )
        found = cls(column, table, keys.tolist(), [canonical(value) for value in keys.tolist()])
        if len(repeated):
            raise found._repeated(repeated.tolist())
        return found

    @property
    def shown(self) -> list[Any]:
        """The keys as a message names them."""
        return [_shown(value) for value in self.values]

    def _repeated(self, values: list[Any]) -> DataError:
        return DataError(
            f"The key {self.column!r} repeats {listing(dict.fromkeys(map(_shown, values)))} in "
            f"{self.table}. Keep one row for each key; a later round's sheet holds the earlier "
            f"rows already.{self._rounding(values)}"
        )

    def _rounding(self, values: list[Any]) -> str:
        long = any(re.search(r"\d{12}|\d[eE]\+\d\d", str(value)) for value in values)
        return long * (
            f' A spreadsheet rounds long numbers; key="{ROW_NUMBER}" matches a sheet from '
            "'ssinference choose' without them."
        )

    def candidates(self, keys: pd.Series) -> Array:
        """Mark, quickly, the rows of another table that may have one of these keys."""
        numeric = [form for form in self.forms if not isinstance(form, str)]
        if keys.dtype.kind in "iu":
            kind = np.dtype(getattr(keys.dtype, "numpy_dtype", keys.dtype))
            limits = np.iinfo(kind)
            whole = [n for n in numeric if isinstance(n, int) and limits.min <= n <= limits.max]
            return np.asarray(keys.isin(np.array(whole, dtype=kind)), dtype=bool)
        floats = np.array(numeric, dtype=float)
        if keys.dtype.kind == "f":
            return np.isin(keys.to_numpy(dtype=float, na_value=np.nan), floats)
        if isinstance(keys.dtype, pd.CategoricalDtype):
            levels = self.candidates(pd.Series(keys.cat.categories))
            return np.asarray(np.append(levels, False)[keys.cat.codes])
        if pd.api.types.infer_dtype(keys) != "string":
            try:
                coded, forms = encode(keys), set(self.forms)
            except TypeError:
                raise DataError(f"The key {self.column!r} holds nested values.") from None
            return np.array([*(canonical(v) in forms for v in coded.values), False])[coded.codes]
        # Plain words are their own canonical form, so only the others need a closer look.
        words = {str(key) for key in (*self.forms, *self.values)}
        found = np.array(keys.isin(words), dtype=bool)
        odd = keys.str.contains(r"[^!-&(-+\--~]|^\d{4}-\d\d-\d\d", na=False).to_numpy(dtype=bool)
        found[odd] = self._among(keys[odd])
        if numeric:
            parsed = pd.to_numeric(keys, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            found |= _near(parsed, np.sort(floats))
        return found

    def _among(self, keys: pd.Series) -> list[bool]:
        forms = set(self.forms)
        return [canonical(value) in forms for value in keys.tolist()]

    def twins(self, keys: pd.Series, table: str) -> Array:
        """Return the place of each row's twin among another table's keys, or say who has none."""
        theirs = keys.tolist()
        # Where every key is there to the letter, no spreadsheet has been at them: 07 is not 7.
        exact = all(isinstance(value, str) for value in self.values) and (
            set(self.values) <= set(theirs)
        )
        ours = self.values if exact else self.forms
        places: dict[Hashable, list[int]] = {}
        for place, value in enumerate(theirs):
            places.setdefault(value if exact else canonical(value), []).append(place)
        if len(set(ours)) < len(ours):
            twice = np.flatnonzero(pd.Series(ours, dtype=object).duplicated())
            raise self._repeated([self.values[place] for place in twice])
        counts = np.array([len(places.get(key, ())) for key in ours], dtype=int)
        if keys.dtype.kind != "f":  # a float this large stands for many whole numbers
            counts[[isinstance(v, float) and abs(v) > EXACT_FLOATS for v in self.values]] = 0
        self._refuse(counts == 0, f"matches no row of {table}", "Correct them, or the table.")
        self._refuse(
            counts > 1, f"matches several rows of {table}", "Use a column that tells rows apart."
        )
        return np.array([places[key][0] for key in ours], dtype=int)

    def _refuse(self, wrong: Array, fault: str, advice: str) -> None:
        if wrong.any():
            values = [self.values[place] for place in np.flatnonzero(wrong)]
            raise DataError(
                f"The key {self.column!r} {fault} for {counted(len(values), 'row')} of "
                f"{self.table}: {listing(map(_shown, values))}. {advice}{self._rounding(values)}"
            )


def _near(values: Array, wanted: Array) -> Array:
    """Mark values within rounding error of a wanted one, as parsers differ in the last digit."""
    slack = 1e-14 * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    low, high = (
        np.searchsorted(wanted, values - slack),
        np.searchsorted(wanted, values + slack, "right"),
    )
    return np.asarray(high > low)


def _shown(value: Any) -> Any:
    """Show a number as one, though it was read as text."""
    form = canonical(value)
    return form if isinstance(value, float) or str(form) == value else value
