"""Matching the labeled table's rows to their twins in the other table, by a key column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, counted, listing
from ssinference.estimation import Array
from ssinference.tables.columns import encode, has_value


def _canonical(value: Any) -> Any:
    """Give a key the form that it keeps through a spreadsheet, where 007 and 7.0 become 7."""
    if isinstance(value, str):
        text = value.strip().removeprefix("'")
        for number in (int, float):
            try:
                return _canonical(number(text)) if "_" not in text else text
            except ValueError:
                continue
        return text
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if np.isfinite(value) else str(value)
    return value


@dataclass(frozen=True)
class Keys:
    """The keys of every row of the labeled table, with or without a label."""

    column: str
    values: list[Any]
    places: dict[Any, int]

    @classmethod
    def read(cls, keys: pd.Series, table: str) -> Keys:
        """Refuse keys that are missing or repeated."""
        column, present = str(keys.name), has_value(keys)
        if not present.all():
            raise DataError(
                f"The key {column!r} is missing in row {present.argmin() + 1:,} of {table}. Every "
                "row needs its key, or it cannot be matched to its twin."
            )
        values = keys.tolist()
        places = {_canonical(value): place for place, value in enumerate(values)}
        repeated = [v for place, v in enumerate(values) if places[_canonical(v)] != place]
        if repeated:
            raise DataError(
                f"The key {column!r} repeats {listing(dict.fromkeys(repeated))} in {table}. Keep "
                "one row for each key."
            )
        return cls(column, values, places)

    def find(self, keys: pd.Series) -> Array:
        """Return the place of each row's twin in the labeled table, or -1."""
        if isinstance(keys.dtype, np.dtype) and keys.dtype.kind == "i":
            whole = {k: p for k, p in self.places.items() if type(k) is int and abs(k) < 2**63}
            codes = pd.Index(list(whole), dtype=np.int64).get_indexer(keys)
            return np.array([*whole.values(), -1])[codes]
        coded = encode(keys)
        lookup = [self.places.get(_canonical(value), -1) for value in coded.values]
        return np.array([*lookup, -1])[coded.codes]

    def require_one_twin_each(self, found: list[int], table: str) -> None:
        """Refuse labeled rows with no twin among the places found, or with several."""
        counts = np.bincount(np.array(found, dtype=int), minlength=len(self.values))
        for wrong, fault, advice in (
            (
                counts == 0,
                "are not in",
                "Correct them; a spreadsheet rounds keys of over 15 digits",
            ),
            (counts > 1, "occur more than once in", "Use a column that identifies each row"),
        ):
            if wrong.any():
                named = listing(self.values[place] for place in np.flatnonzero(wrong))
                raise DataError(
                    f"Keys of the labeled table {fault} the column {self.column!r} of {table} "
                    f"({counted(int(wrong.sum()), 'key')}: {named}). {advice}."
                )
