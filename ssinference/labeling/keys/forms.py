"""The forms that a key takes when a spreadsheet saves it again, and a quick search for them."""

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
from ssinference.errors import DataError
from ssinference.labeling.sheets.cells import SHOWN_DIGITS
from ssinference.tables.columns import encode

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([, \u202f]\d{3})+", re.ASCII)
_ZERO_DECIMALS = re.compile(r"(-?\d+),00?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?", re.ASCII)
# Text with a space, an apostrophe, a comma or a character beyond ASCII, or a date.
_MAY_BE_RESPELLED = r"[^!-&(-+\--~]|^\d{4}-\d\d-\d\d"
_LONGEST_NUMBER = 100


def canonical(value: Any) -> Hashable:
    """Give a value the form that it keeps through a spreadsheet, where 007 and 7.0 become 7."""
    if isinstance(value, numbers.Integral):
        return int(value)
    if not isinstance(value, float):
        return _canonical_text(str(value))
    if value.is_integer():
        return int(value)
    return value if np.isfinite(value) else str(value)


def _canonical_text(text: str) -> Hashable:
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()
    text = text.removeprefix("'").strip()
    if _THOUSANDS.fullmatch(text):
        text = re.sub(r"[^-0-9]", "", text)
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
class KeyPart:
    """One column of a sheet's keys."""

    column: str
    values: list[Any]
    forms: list[Hashable]  # canonical

    @classmethod
    def of(cls, column: str, values: list[Any]) -> KeyPart:
        """Give the values their canonical forms."""
        return cls(column, values, [canonical(value) for value in values])

    def comparable(self, others: list[Any]) -> tuple[list[Any], list[Any]]:
        """Return these values and another table's, in the forms in which they are compared."""
        # Where every key is there to the letter, no spreadsheet has been at them: 07 is not 7.
        all_text = all(isinstance(value, str) for value in self.values)
        if all_text and set(self.values) <= set(others):
            return self.values, others
        return self.forms, [canonical(value) for value in others]

    def candidates(self, column: pd.Series) -> Array:
        """Mark, quickly, the rows of another table that may have one of these keys."""
        numeric = [form for form in self.forms if not isinstance(form, str)]
        if column.dtype.kind in "iu":
            return _among_integers(column, numeric)
        floats = np.array(numeric, dtype=float)
        if column.dtype.kind == "f":
            return np.isin(column.to_numpy(dtype=float, na_value=np.nan), floats)
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = self.candidates(pd.Series(column.cat.categories))
            return _by_code(levels, column.cat.codes)
        if pd.api.types.infer_dtype(column) != "string":
            try:
                coded = encode(column)
            except TypeError:
                raise DataError(f"The key {self.column!r} holds nested values.") from None
            return _by_code(self._have_forms(coded.values), coded.codes)

        # Plain words are their own canonical form, so only the others need a closer look.
        words = {str(key) for key in (*self.forms, *self.values)}
        marked = np.array(column.isin(words), dtype=bool)
        respelled = column.str.contains(_MAY_BE_RESPELLED, na=False).to_numpy(dtype=bool)
        marked[respelled] = self._have_forms(column[respelled].tolist())
        if numeric:
            parsed = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            marked |= _near(parsed, np.sort(floats))
        return marked

    def _have_forms(self, values: Any) -> Array:
        forms = set(self.forms)
        return np.array([canonical(value) in forms for value in values], dtype=bool)


def _among_integers(column: pd.Series, wanted: list[Any]) -> Array:
    """Compare in the column's own type, as floats would lose the last digits of long keys."""
    dtype = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
    limits = np.iinfo(dtype)
    whole = [key for key in wanted if isinstance(key, int) and limits.min <= key <= limits.max]
    return np.asarray(column.isin(np.array(whole, dtype=dtype)), dtype=bool)


def _by_code(marked_levels: Array, codes: Any) -> Array:
    """Mark the rows of the marked levels. A gap has the code -1, and is not marked."""
    return np.asarray(np.append(marked_levels, False)[codes])


def _near(values: Array, sorted_wanted: Array) -> Array:
    """Mark values within rounding error of a wanted one, as parsers differ in the last digit."""
    slack = 1e-14 * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    first = np.searchsorted(sorted_wanted, values - slack, "left")
    last = np.searchsorted(sorted_wanted, values + slack, "right")
    return np.asarray(last > first)
