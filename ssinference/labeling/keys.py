"""The keys of a sheet's rows, and their match among those of another table."""

from __future__ import annotations

import json
import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError, counted, listing
from ssinference.io.base import Source
from ssinference.io.columns import encode, has_value
from ssinference.io.readers.base import EXACT_IN_FLOAT, ROW_NUMBER
from ssinference.io.rows import require_columns
from ssinference.labeling.cells import SHOWN_DIGITS
from ssinference.labeling.columns import read_as_text

_LONG_OR_ROUNDED = re.compile(r"\d{12}|\d[eE]\+\d\d")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([, \u202f]\d{3})+", re.ASCII)
_ZERO_DECIMALS = re.compile(r"(-?\d+),00?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?", re.ASCII)
# Text with a space, an apostrophe, a comma or a character beyond ASCII, or a date.
_MAY_BE_RESPELLED = r"[^!-&(-+\--~]|^\d{4}-\d\d-\d\d"
_LONGEST_NUMBER = 100
_NAME_THE_INDEX = 'name it in both tables, as with rename_axis("id"), and pass key="id"'


@dataclass(frozen=True)
class Keys:
    """The keys of every row of a labeling sheet, with or without a label."""

    parts: list[KeyPart]  # one for each column of the key
    table: str
    advice_on_repeats: str = ""

    @classmethod
    def read(cls, columns: Sequence[pd.Series], table: str, advice_on_repeats: str = "") -> Keys:
        """Refuse keys that are missing or repeated."""
        parts = []
        for column in columns:
            name = str(column.name)
            try:
                present = has_value(column)
                set(column.tolist())
            except TypeError:
                raise DataError(f"The key {name!r} holds lists or other nested values.") from None
            if not present.all():
                raise DataError(
                    f"The key {name!r} is missing in row {present.argmin() + 1:,} of {table}. "
                    "Every row needs its key, or it cannot be found in the other table."
                )
            parts.append(KeyPart.of(name, column.tolist()))
        keys = cls(parts, table, advice_on_repeats)
        keys._refuse_repeats(_by_row(part.values for part in parts))
        return keys

    def __len__(self) -> int:
        return len(self.parts[0].values)

    @property
    def name(self) -> str:
        """The key's columns, as a message names them."""
        names = listing(part.column for part in self.parts)
        return names if len(self.parts) == 1 else f"({names})"

    @property
    def shown(self) -> list[Any]:
        """The keys as a message names them: a value each, or a tuple if there are several parts."""
        parts = [[_shown(value) for value in part.values] for part in self.parts]
        return parts[0] if len(parts) == 1 else _by_row(parts)

    def take(self, rows: Array) -> Keys:
        """Return the keys of some of the sheet's rows."""
        parts = [KeyPart.of(p.column, [p.values[row] for row in rows]) for p in self.parts]
        return Keys(parts, self.table, self.advice_on_repeats)

    def candidates(self, columns: Sequence[pd.Series]) -> Array:
        """Return, quickly, the rows of another table that may have one of these keys."""
        rows = np.flatnonzero(self.parts[0].candidates(columns[0]))
        for part, column in zip(self.parts[1:], columns[1:], strict=True):
            rows = rows[part.candidates(column.take(rows))]
        if len(rows) <= len(self):
            return rows
        # Each part may be that of another key. And two rows show that a key repeats.
        wanted = set(_by_row(part.forms for part in self.parts))
        seen = Counter[Hashable]()
        kept = []
        spelled = _by_row(column.take(rows).tolist() for column in columns)
        for row, key in zip(rows, spelled, strict=True):
            seen[key] += 1
            if seen[key] <= 2 and tuple(map(canonical, key)) in wanted:
                kept.append(row)
        return np.array(kept, dtype=int)

    def match(self, columns: Sequence[pd.Series], table: str) -> Array:
        """Return the row of each key among another table's keys, or say which has none."""
        pairs = [
            part.comparable(column.tolist())
            for part, column in zip(self.parts, columns, strict=True)
        ]
        sheet_keys = _by_row(in_sheet for in_sheet, _ in pairs)
        table_keys = _by_row(in_table for _, in_table in pairs)
        self._refuse_repeats(sheet_keys)

        rows_by_key = defaultdict(list)
        for row, key in enumerate(table_keys):
            rows_by_key[key].append(row)
        counts = np.array([len(rows_by_key[key]) for key in sheet_keys], dtype=int)
        for part, column in zip(self.parts, columns, strict=True):
            if column.dtype.kind != "f":
                counts[[_has_lost_digits(value) for value in part.values]] = 0
        self._refuse(counts == 0, f"matches no row of {table}", "Correct them, or the table.")
        self._refuse(
            counts > 1,
            f"matches several rows of {table}",
            "Use a column that tells rows apart, or list several in key=.",
        )
        return np.array([rows_by_key[key][0] for key in sheet_keys], dtype=int)

    def _refuse_repeats(self, keys: list[Any]) -> None:
        if len(set(keys)) == len(keys):
            return
        is_repeat = pd.Series(keys, dtype=object).duplicated().to_numpy()
        repeated = dict.fromkeys(self._shown_where(is_repeat))
        raise DataError(
            f"The key {self.name} repeats {listing(repeated)} in {self.table}. Keep one row for "
            "each key; a later round's sheet holds the earlier rows already."
            + self.advice_on_repeats
            + self._advice_on_rounding(is_repeat)
        )

    def _refuse(self, wrong: Array, fault: str, advice: str) -> None:
        if wrong.any():
            raise DataError(
                f"The key {self.name} {fault} for {counted(int(wrong.sum()), 'row')} of "
                f"{self.table}: {listing(self._shown_where(wrong))}. {advice}"
                + self._advice_on_rounding(wrong)
            )

    def _shown_where(self, mask: Array) -> list[Any]:
        return self.take(np.flatnonzero(mask)).shown

    def _advice_on_rounding(self, mask: Array) -> str:
        values = [part.values[row] for part in self.parts for row in np.flatnonzero(mask)]
        if not any(_LONG_OR_ROUNDED.search(str(value)) for value in values):
            return ""
        return (
            f' A spreadsheet rounds long numbers; key="{ROW_NUMBER}" matches a sheet from '
            "'ssinference choose' without them."
        )


def _by_row(parts: Iterable[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """Turn a list of values for each part of the key into a tuple for each row."""
    return list(zip(*parts, strict=True))


def _has_lost_digits(value: Any) -> bool:
    """Tell a float so large that it stands for many whole numbers."""
    return isinstance(value, float) and abs(value) > EXACT_IN_FLOAT


def _shown(value: Any) -> Any:
    """Show a number as one, though it was read as text."""
    form = canonical(value)
    return form if isinstance(value, float) or str(form) == value else value


# The forms that a key takes when a spreadsheet saves it again, and a quick search for them.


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


# Reading a sheet's keys: from its columns, or from the index of a frame of chosen rows.


def keys_in_columns(sheet: Source, names: Sequence[str], labels: Sequence[str]) -> Keys:
    """Read the keys. `labels` names the columns to average if several rows have one key."""
    if ROW_NUMBER in names and ROW_NUMBER not in sheet.columns and "Unnamed: 0" in sheet.columns:
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, but its first column has no name, as "
            f"when pandas writes an index. If that counts the table's rows from 0, name it "
            f"{ROW_NUMBER}."
        )
    require_columns(names, sheet.columns, sheet.name)
    frame = read_as_text(sheet, names)
    grouping = _as_code(names[0] if len(names) == 1 else names)
    advice = _how_to_average(f"labeled.groupby({grouping})", labels, ".reset_index()")
    return Keys.read([frame[name] for name in names], sheet.name, advice)


def keys_in_index(sheet: Source, table: Source, labels: Sequence[str], checked: bool) -> Keys:
    """Find the row numbers of a frame that has kept the index of the table it was taken from.

    `checked` says whether the sheet has copies of the table's cells, which will bear them out.
    """
    assert sheet.frame is not None
    index = sheet.frame.index
    has_numbers = index.dtype.kind in "iu"
    if has_numbers and not checked and _looks_renumbered(index):
        remedy = _NAME_THE_INDEX
        if table.frame is None:
            remedy = f'say so with rename_axis("{ROW_NUMBER}")'
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, and its index seems to count its own "
            "rows. Rows chosen from a frame must keep its index, so do not reset it. If the index "
            f"is right, {remedy}."
        )
    if table.frame is not None:
        numbers = _positions(index, table.frame.index, sheet.name, table.name)
    elif has_numbers:
        numbers = index.to_numpy()
    else:
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, and its index holds no row numbers. If "
            f"it holds IDs, {_NAME_THE_INDEX}."
        )
    advice = _how_to_average("labeled.groupby(level=0)", labels, "")
    return Keys.read([pd.Series(numbers, name=ROW_NUMBER)], sheet.name, advice)


def _looks_renumbered(index: pd.Index) -> bool:
    """Tell the index that a merge or a file leaves, perhaps sorted or with some rows dropped."""
    if index.is_monotonic_increasing:
        return bool(index.max() < 2 * len(index))
    return bool(index.max() < len(index))


def _positions(index: pd.Index, table_index: pd.Index, sheet: str, table: str) -> np.ndarray:
    if not table_index.is_unique:
        raise DataError(
            f"The index of {table} repeats, so it cannot say which rows are in {sheet}. Call "
            "reset_index(drop=True) on it before choosing rows, or pass a column of IDs as key=."
        )
    positions = np.full(len(index), -1)
    if index.nlevels == table_index.nlevels:
        positions = table_index.get_indexer(index)
    if (positions < 0).any():
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet}, and its index has "
            f"{listing(index[positions < 0].tolist())}, which that of {table} lacks. Use the very "
            "frame that the rows were chosen from, or a column of IDs as key=."
        )
    return np.asarray(positions)


def _how_to_average(grouped: str, labels: Sequence[str], then: str) -> str:
    return (
        " If several people labeled an item, average their labels, as numbers, first: "
        f"{grouped}[{_as_code(labels)}].mean(){then}."
    )


def _as_code(names: str | Sequence[str]) -> str:
    return json.dumps(names, ensure_ascii=False)
