"""Keys that identify rows, and the forms that they take when a spreadsheet saves them again."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import defaultdict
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
from ssinference.labeling.sheets.cells import SHOWN_DIGITS
from ssinference.tables.columns import EXACT_FLOATS, encode, has_value

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+", re.ASCII)
_ZERO_DECIMALS = re.compile(r"(-?\d+),00?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?", re.ASCII)
_LONG_OR_ROUNDED = re.compile(r"\d{12}|\d[eE]\+\d\d")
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
    def read(cls, column: pd.Series, table: str) -> Keys:
        """Refuse keys that are missing or repeated."""
        name = str(column.name)
        try:
            present = has_value(column)
            repeated = column[column.duplicated()]
        except TypeError:
            raise DataError(f"The key {name!r} holds lists or other nested values.") from None
        if not present.all():
            raise DataError(
                f"The key {name!r} is missing in row {present.argmin() + 1:,} of {table}. Every "
                "row needs its key, or it cannot be matched to its twin."
            )
        values = column.tolist()
        keys = cls(name, table, values, [canonical(value) for value in values])
        if len(repeated):
            raise keys._repeated(repeated.tolist())
        return keys

    @property
    def shown(self) -> list[Any]:
        """The keys as a message names them."""
        return [_shown(value) for value in self.values]

    def _repeated(self, values: list[Any]) -> DataError:
        distinct = dict.fromkeys(map(_shown, values))
        return DataError(
            f"The key {self.column!r} repeats {listing(distinct)} in {self.table}. Keep one row "
            "for each key; a later round's sheet holds the earlier rows already."
            + _advice_on_rounding(values)
        )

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

    def match(self, column: pd.Series, table: str) -> Array:
        """Return the row of each key among another table's keys, or say which has none."""
        sheet_keys = self.values
        table_keys = column.tolist()
        # Where every key is there to the letter, no spreadsheet has been at them: 07 is not 7.
        all_text = all(isinstance(value, str) for value in sheet_keys)
        if not (all_text and set(sheet_keys) <= set(table_keys)):
            sheet_keys = self.forms
            table_keys = [canonical(value) for value in table_keys]
        if len(set(sheet_keys)) < len(sheet_keys):
            repeats = np.flatnonzero(pd.Series(sheet_keys, dtype=object).duplicated())
            raise self._repeated([self.values[row] for row in repeats])

        rows_by_key = defaultdict(list)
        for row, key in enumerate(table_keys):
            rows_by_key[key].append(row)
        counts = np.array([len(rows_by_key[key]) for key in sheet_keys], dtype=int)
        if column.dtype.kind != "f":
            counts[[_has_lost_digits(value) for value in self.values]] = 0
        self._refuse(counts == 0, f"matches no row of {table}", "Correct them, or the table.")
        self._refuse(
            counts > 1, f"matches several rows of {table}", "Use a column that tells rows apart."
        )
        return np.array([rows_by_key[key][0] for key in sheet_keys], dtype=int)

    def _refuse(self, wrong: Array, fault: str, advice: str) -> None:
        if not wrong.any():
            return
        values = [self.values[row] for row in np.flatnonzero(wrong)]
        raise DataError(
            f"The key {self.column!r} {fault} for {counted(len(values), 'row')} of "
            f"{self.table}: {listing(map(_shown, values))}. {advice}{_advice_on_rounding(values)}"
        )


def _has_lost_digits(value: Any) -> bool:
    """Tell a float so large that it stands for many whole numbers."""
    return isinstance(value, float) and abs(value) > EXACT_FLOATS


def _advice_on_rounding(values: list[Any]) -> str:
    if not any(_LONG_OR_ROUNDED.search(str(value)) for value in values):
        return ""
    return (
        f' A spreadsheet rounds long numbers; key="{ROW_NUMBER}" matches a sheet from '
        "'ssinference choose' without them."
    )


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


def _shown(value: Any) -> Any:
    """Show a number as one, though it was read as text."""
    form = canonical(value)
    return form if isinstance(value, float) or str(form) == value else value
