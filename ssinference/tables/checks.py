"""What every chunk of a table must share: its column names and the family of each type."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.readers.cells.numerals import looks_numeric

_OBJECT_FAMILIES = {
    **dict.fromkeys(
        ["integer", "floating", "mixed-integer-float", "decimal", "boolean"], "numbers"
    ),
    **dict.fromkeys(["datetime", "datetime64", "date"], "dates"),
    **dict.fromkeys(["timedelta", "timedelta64"], "durations"),
}
_KIND_FAMILIES = {**dict.fromkeys("biuf", "numbers"), "M": "dates", "m": "durations"}
_UNSEEN = re.compile("[\u0300-\u036f\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_TYPOGRAPHY = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
_JOINER = re.compile(r"(?<=[^\W\d])[-_.'](?=[^\W\d])")


def folded(value: Any) -> Any:
    """Give the form that names or levels share when they differ only in case or spaces."""
    return "".join(value.split()).casefold() if isinstance(value, str) else value


def skeleton(value: Any) -> Any:
    """Fold further: the width and accents of letters, invisible marks and stray punctuation."""
    if not isinstance(value, str):
        return value
    letters = _UNSEEN.sub("", unicodedata.normalize("NFKD", value)).translate(_TYPOGRAPHY)
    joined = _JOINER.sub("", folded(letters))
    return joined.rstrip(".,;:!。").strip("'\"") or value


def positions(names: Sequence[str], columns: Sequence[str], where: str) -> list[int]:
    """Find each needed column, which must be there exactly once."""
    counts = Counter(names)
    for column in columns:
        count = counts[column]
        if count > 1:
            raise DataError(
                f"Column {column!r} appears {count} times in {where}. Rename or drop all but one."
            )
        if count == 0:
            alike = [name for name in names if folded(name) == folded(column)]
            advice = (
                f"It has {listing(alike)}, which differs only in case or spaces: rename it."
                if alike
                else f"Its columns are {listing(names, 12) or 'none'}."
            )
            raise DataError(f"Column {column!r} is missing from {where}. {advice}")
    position = {name: at for at, name in enumerate(names)}
    return [position[column] for column in columns]


def family(values: pd.Series) -> str | None:
    """Say whether a column holds numbers, text, dates or durations; None if it holds nothing."""
    if len(values) == 0:
        return None
    if pd.isna(values.array[:1])[0] and values.isna().all():  # the first cell mostly settles it
        return None
    typed = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if typed.dtype.kind in _KIND_FAMILIES:
        return _KIND_FAMILIES[typed.dtype.kind]
    if typed.dtype == object:
        return _OBJECT_FAMILIES.get(pd.api.types.infer_dtype(typed, skipna=True), "text")
    return "numbers" if pd.api.types.is_numeric_dtype(typed.dtype) else "text"


class _Sighting(NamedTuple):
    family: str
    example: str
    where: str

    def __str__(self) -> str:
        return f"{self.family}{self.example} in {self.where}"


class Families:
    """The family of each column, and where it was first seen."""

    def __init__(self) -> None:
        self.seen: dict[str, _Sighting] = {}

    def check(self, frame: pd.DataFrame, where: str) -> None:
        for column, values in frame.items():
            held = family(values)
            first = self.seen.get(str(column))
            if held is None or (first and first.family == held):
                continue
            example = _example(values) if held == "text" else ""
            self._record(str(column), _Sighting(held, example, where))

    def absorb(self, later: Families) -> None:
        for column, sighting in later.seen.items():
            self._record(column, sighting)

    def _record(self, column: str, sighting: _Sighting) -> None:
        first = self.seen.setdefault(column, sighting)
        if first.family != sighting.family:
            raise DataError(
                f"Column {column!r} holds {first} but {sighting}. Give it one type throughout."
            )


def _example(values: pd.Series) -> str:
    """Show a value that makes a column text: a word, if there is one among its numbers."""
    try:
        distinct = values.iloc[:20_000].dropna().unique()[:2_000].tolist()
    except (TypeError, NotImplementedError):  # lists, which cannot be hashed
        return ""
    words = (word for word in distinct if isinstance(word, str) and not looks_numeric(word.strip()))
    return f" (such as {str(next(words, distinct[0]))[:80]!r})"
