"""The keys of a sheet's rows, and their match among those of another table."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing
from ssinference.labeling.keys.forms import KeyPart, canonical
from ssinference.readers.options import ROW_NUMBER
from ssinference.tables.columns import EXACT_FLOATS, has_value

_LONG_OR_ROUNDED = re.compile(r"\d{12}|\d[eE]\+\d\d")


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
    return isinstance(value, float) and abs(value) > EXACT_FLOATS


def _shown(value: Any) -> Any:
    """Show a number as one, though it was read as text."""
    form = canonical(value)
    return form if isinstance(value, float) or str(form) == value else value
