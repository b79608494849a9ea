"""Column types: learned from the labeled rows, then imposed on every other table.

Within one table, every chunk must have the needed names, and keep each column in one family of
types: numbers, text, dates or durations.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types as dtypes

from ssinference.errors import DataError, listing, warn
from ssinference.io.identifiers import ISO_DATE, Spelling, as_days, has_gap, is_gap
from ssinference.io.readers.base import EXACT_IN_FLOAT
from ssinference.io.readers.literals import looks_numeric

# Columns of levels, as integer codes.

_PROBE = 2_000


@dataclass(frozen=True)
class Coded:
    """A column of levels: each row's position in `values`, or -1 if it is missing."""

    codes: NDArray[np.integer[Any]]
    values: list[Any]

    def __getitem__(self, rows: Any) -> Coded:
        return Coded(self.codes[rows], self.values)

    def __len__(self) -> int:
        return len(self.codes)

    def used(self) -> list[Any]:
        """Return the values that some row holds, in order."""
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))
        return [value for value, count in zip(self.values, counts, strict=True) if count]

    def renamed(self, values: list[Any]) -> Coded:
        """Put other values in the place of its own. Equal ones merge, and None means missing."""
        if values is self.values:
            return self
        distinct = [value for value in dict.fromkeys(values) if value is not None]
        positions = {value: position for position, value in enumerate(distinct)}
        lookup = np.array([*(positions.get(value, -1) for value in values), -1])
        return Coded(lookup.take(self.codes, mode="wrap"), distinct)


# Numbers and booleans are float64, with NaN for missing. Dates and durations are in microseconds.
Column = NDArray[Any] | Coded


def encode(values: Any) -> Coded:
    """Code any one-dimensional data, keeping a categorical's order."""
    dtype = values.dtype
    if isinstance(values, pd.Series):
        values = values.to_numpy() if isinstance(dtype, np.dtype) else values.array
    if isinstance(dtype, pd.CategoricalDtype):
        return Coded(values.codes, values.categories.tolist())
    if isinstance(dtype, pd.StringDtype):
        if dtype.storage != "python":
            return _encode_arrow(values.__arrow_array__())
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype.kind == "O" and len(values) > _PROBE:
        return _encode_objects(values)
    codes, distinct = pd.factorize(values)
    return Coded(codes, pd.Index(distinct).tolist())


def _encode_arrow(text: Any) -> Coded:
    """Do what pandas would, without the copies that triple its time."""
    coded = text.dictionary_encode().combine_chunks()
    codes = coded.indices.fill_null(-1) if coded.null_count else coded.indices
    return Coded(codes.to_numpy(), coded.dictionary.to_pylist())


def _encode_objects(values: NDArray[Any]) -> Coded:
    """Hash addresses first: a column of levels mostly repeats a few objects."""
    addresses = np.frombuffer(values.tobytes(), dtype=np.intp)
    if len(pd.unique(addresses[:_PROBE])) > _PROBE // 2:
        codes, distinct = pd.factorize(values)
        return Coded(codes, distinct.tolist())
    same_object, objects = pd.factorize(addresses)
    example = np.empty(len(objects), dtype=np.intp)
    example[same_object] = np.arange(len(values))
    codes, distinct = pd.factorize(values[example])
    return Coded(codes.take(same_object), distinct.tolist())


def _encode_singles(name: str, series: pd.Series) -> Coded:
    try:
        return encode(series)
    except TypeError:  # pandas cannot hash them
        raise DataError(
            f"Column {name!r} holds lists or other nested values. Give each row a single value, "
            "or a list of one."
        ) from None


def encode_ids(series: pd.Series, spelling: Spelling | None = None, where: str = "") -> Coded:
    """Code a column of identifiers by the labeled rows' spelling. A blank is missing."""
    coded = _encode_singles(str(series.name), series)
    if series.dtype.kind in "fiub" and (spelling is None or spelling.is_numbers):
        return coded
    if series.dtype.kind == "O" and has_gap(coded.values):
        coded = coded.renamed([None if is_gap(value) else value for value in coded.values])
    return coded if spelling is None else coded.renamed(spelling.of(coded.values, where))


def _look_up_arrow(series: pd.Series, levels: tuple[Any, ...]) -> Coded | None:
    """Code Arrow text that has no new level, which is quicker than finding its levels anew."""
    is_arrow = isinstance(series.dtype, pd.StringDtype) and series.dtype.storage != "python"
    if not is_arrow or len(series) < max(_PROBE, 20 * len(levels)):
        return None
    import pyarrow as pa
    import pyarrow.compute as pc

    text = series.array.__arrow_array__()
    if not all(type(level) is str and level.isprintable() for level in levels):
        return None
    for part in (text[:_PROBE], text):  # the probe spares most blocks with new levels a second go
        codes = pc.index_in(part, pa.array(levels, text.type))
        if codes.null_count > part.null_count:
            return None
    codes = codes.fill_null(-1) if codes.null_count else codes
    return Coded(codes.to_numpy().astype(np.intp), list(levels))


def chained(parts: Sequence[Coded]) -> Coded:
    """Join the rows of some columns that have no missing values."""
    starts = np.cumsum([0, *(len(part.values) for part in parts)])
    codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=False)])
    values = [value for part in parts for value in part.values]
    return Coded(codes, values).renamed(list(values))


def in_order(levels: Iterable[Any]) -> list[Any]:
    """Sort levels, by type first when they are of types that do not compare."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def has_value(series: pd.Series) -> NDArray[np.bool_]:
    """Mark the rows that are not missing, blank, or text such as "nan" that `str` has made."""
    if series.dtype.kind == "O":
        return encode_ids(series).codes >= 0
    return ~np.asarray(series.array.isna())


def gaps(column: Column) -> NDArray[np.bool_]:
    """Mark a converted column's missing values."""
    return column.codes < 0 if isinstance(column, Coded) else np.isnan(column)


# A column's type, and the conversion of any table's column to it.

_Kind = Literal["number", "boolean", "date", "duration", "levels"]


@dataclass(frozen=True)
class ColumnType:
    """What the labeled rows say that a column is."""

    name: str
    kind: _Kind
    whole: bool = False  # integers, so that their levels are named 1 and not 1.0
    levels: tuple[Any, ...] = ()
    categories: pd.CategoricalDtype | None = None
    timezone: Any = None
    large: bool = False  # integers that floats may not tell apart, such as IDs
    identifies: bool = False  # its levels are groups, arms or the like, so a blank is none of them

    @cached_property
    def spelling(self) -> Spelling:
        return Spelling(self.name, self.levels)

    @property
    def is_text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    def convert(self, series: pd.Series, where: str, start: int | NDArray[Any] = 0) -> Column:
        """Bring a table's column to this type. `start` gives its rows' numbers for messages."""
        try:
            return self._convert(series, where, start)
        except TypeError as error:  # lists and the like, which pandas cannot hash
            raise self._mismatch(where, f"nested values ({error})", "single ones") from error

    def _convert(self, series: pd.Series, where: str, start: int | NDArray[Any]) -> Column:
        if self.kind == "levels":
            return self._levels(series, where)
        if self.kind in ("date", "duration"):
            return self._times(series, where)
        values = self._numbers(series, where, start)
        if self.kind == "boolean" and series.dtype.kind != "b":
            strays = values[(values != 0) & (values != 1) & ~np.isnan(values)]
            if len(strays):
                raise self._mismatch(where, f"the value {strays[0]:g}", "true and false")
        return values

    def _mismatch(self, where: str, held: str, expected: str) -> DataError:
        return DataError(
            f"Column {self.name!r} holds {held} in {where}, but {expected} in the labeled rows. "
            "Give it the same type and coding in every table."
        )

    def _numbers(self, series: pd.Series, where: str, start: int | NDArray[Any]) -> NDArray[Any]:
        if series.dtype.kind in "fiub":
            if isinstance(series.dtype, np.dtype):
                return np.asarray(series.to_numpy(), dtype=float)
            return series.to_numpy(dtype=float, na_value=np.nan)
        if series.dtype.kind in "Mmc" and series.notna().any():
            raise self._mismatch(where, f"values of type {series.dtype}", "numbers")
        coded = encode(series)
        numbers = np.full(len(coded.values) + 1, np.nan)
        for position, value in enumerate(coded.values):
            if is_gap(value):
                continue
            try:
                numbers[position] = float(value)
            except (TypeError, ValueError):
                rows = np.flatnonzero(coded.codes == position)
                if len(rows):
                    raise DataError(
                        f"Column {self.name!r} holds numbers, but row {row_number(start, rows[0])} "
                        f"of {where} has {value!r}. Correct it or make it missing; if the values "
                        f"are categories, write C({as_term(self.name)})."
                    ) from None
        return numbers[coded.codes]

    def _times(self, series: pd.Series, where: str) -> NDArray[Any]:
        unit = "datetime64[us]" if self.kind == "date" else "timedelta64[us]"
        if series.isna().all():
            return np.full(len(series), "NaT", dtype=unit)
        if series.dtype.kind in "fiub":
            raise self._mismatch(where, "numbers", f"{self.kind}s")
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        elif isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype(object)
        try:
            if self.kind == "duration":
                return np.asarray(pd.to_timedelta(series).to_numpy(), dtype=unit)
            dates = pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601"))
        except (TypeError, ValueError) as error:
            raise self._mismatch(where, f"other values ({error})", f"{self.kind}s") from None
        if (dates.tz is None) != (self.timezone is None):
            raise self._mismatch(where, _dates_in(dates.tz), _dates_in(self.timezone))
        if dates.tz is not None:
            dates = dates.tz_convert(None)
        return np.asarray(dates, dtype=unit)

    def _levels(self, series: pd.Series, where: str) -> Coded:
        """Code a column by the labeled levels; new levels follow them."""
        if known := _look_up_arrow(series, self.levels):
            return known
        if self.identifies:
            coded = encode_ids(series, self.spelling, where)
        else:
            coded = encode(series)
            coded = coded.renamed(self.spelling.of(coded.values, where))
        positions = {level: position for position, level in enumerate(self.levels)}
        if any(value not in positions for value in coded.values):
            new = [value for value in coded.used() if value not in positions]
            self._check_new_levels(new, where)
            positions.update({value: len(self.levels) + i for i, value in enumerate(new)})
        if coded.values == list(positions):
            return Coded(coded.codes.astype(np.intp, copy=False), list(positions))
        lookup = np.array([*(positions.get(value, -1) for value in coded.values), -1])
        return Coded(lookup.take(coded.codes, mode="wrap"), list(positions))

    def _check_new_levels(self, new: list[Any], where: str) -> None:
        known = {folded(level): level for level in self.levels}
        all_text = all(isinstance(level, str) for level in self.levels)
        for value in new:
            if folded(value) in known:
                raise DataError(
                    f"Column {self.name!r} has the level {value!r} in {where} and "
                    f"{known[folded(value)]!r} in the labeled rows, which differ only in case or "
                    "spaces. Spell them alike, or rename one if they really differ."
                )
            text_among_numbers = isinstance(value, str) and not self.is_text
            number_among_text = not isinstance(value, str) and all_text
            if text_among_numbers or number_among_text:
                raise self._mismatch(where, repr(value), f"values such as {self.levels[0]!r}")


def _dates_in(timezone: Any) -> str:
    return "dates without a time zone" if timezone is None else "dates with a time zone"


def exact_integers(series: pd.Series) -> NDArray[Any] | None:
    """Return a column's integers, with 0 for missing, or None if it holds anything else."""
    if series.dtype.kind == "i":
        return np.asarray(series.fillna(0), dtype=np.int64)
    if series.dtype.kind not in "uO":
        return None
    coded = encode(series)
    texts = [str(value).strip() or "0" for value in coded.values]
    if not all(re.fullmatch(r"[-+]?\d+", text) for text in texts):
        return None
    values = [*map(int, texts), 0]
    dtype = np.int64 if max(map(abs, values)) < 2**63 else object
    return np.array(values, dtype=dtype)[coded.codes]


def row_number(start: int | NDArray[Any], position: int) -> str:
    """Give a row's number in its table, counted from 1."""
    row = start + position if isinstance(start, int) else start[position]
    return f"{row + 1:,}"


# Learning a type from the labeled rows.

_NUMBER_LIKE = re.compile(r"\s*[-+]?[$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_OTHER_DATE = re.compile(r"\s*\d{1,4}([/.-])\d{1,2}\1\d{2,4}( .*)?")
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_LARGE = 2**40  # labeled integers this large may have fellows past EXACT_IN_FLOAT


def learn_type(name: str, series: pd.Series, keep_text: bool) -> ColumnType:
    """Decide a column's type; `keep_text` is for text that the formula treats as text."""
    dtype = series.dtype
    if dtype.kind in "fiu":
        return _learn_number(name, series, whole=dtype.kind != "f")
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real or imaginary part.")
    held = dtypes.infer_dtype(series, skipna=True) if dtype == np.dtype(object) else ""
    if dtype.kind == "b" or held == "boolean":
        return ColumnType(name, "boolean")
    if held in _NUMBERS:
        return _learn_number(name, series, whole=held == "integer")
    if dtype.kind == "m" or held == "timedelta":
        return ColumnType(name, "duration")
    if dtype.kind == "M" or held in ("date", "datetime") or isinstance(dtype, pd.PeriodDtype):
        first = series.dropna().iloc[0]
        return ColumnType(name, "date", timezone=getattr(first, "tzinfo", None))
    as_levels = learn_levels(name, series, identifies=False)
    declared = as_levels.categories is not None and not as_levels.is_text
    return as_levels if keep_text or declared else _read_text(as_levels)


def _learn_number(name: str, series: pd.Series, whole: bool) -> ColumnType:
    values = series.to_numpy(dtype=float, na_value=np.nan) if whole else np.empty(0)
    return ColumnType(name, "number", whole, large=bool((np.abs(values) > _LARGE).any()))


def learn_levels(name: str, series: pd.Series, identifies: bool = True) -> ColumnType:
    """Take a column's values as levels, whatever their type."""
    categories = series.dtype if isinstance(series.dtype, pd.CategoricalDtype) else None
    used = (encode_ids(series) if identifies else _encode_singles(name, series)).used()
    levels = in_order(used) if categories is None else used
    if identifies:
        levels = as_days(levels)
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        levels = [int(level) for level in levels]
    warn_of_lookalikes(levels, f"Column {name!r} of the labeled table")
    return ColumnType(
        name, "levels", levels=tuple(levels), categories=categories, identifies=identifies
    )


def _read_text(text: ColumnType) -> ColumnType:
    """Recognise numbers and dates held as text, which would otherwise be a dummy a value."""
    name = text.name
    values = [str(level) for level in text.levels if str(level).strip()]
    if values and all(map(ISO_DATE.fullmatch, values)):
        return ColumnType(name, "date", timezone=pd.Timestamp(values[0]).tzinfo)
    if values and all(map(_OTHER_DATE.fullmatch, values)):
        raise DataError(
            f"Column {name!r} holds dates as text, such as {values[0]!r}. Convert it with "
            f"pandas.to_datetime, or write C({as_term(name)}) for one dummy for each date."
        )
    numeric = sum(1 for value in values if _NUMBER_LIKE.fullmatch(value))
    others = len(values) - numeric
    if numeric == 0 or numeric <= 2 * others:
        return text
    if others == 0:
        warn(
            f"Column {name!r} holds numbers as text ({listing(values[:3])}) and is read as "
            f"numbers. If they are codes of categories, write C({as_term(name)})."
        )
    all_digits = all(value.strip().isdecimal() for value in values)
    large = all_digits and max(map(int, values)) > EXACT_IN_FLOAT
    return ColumnType(name, "number", whole=large, large=large)


# Names of columns and levels: finding them, and noticing two spellings of one.

_UNSEEN = re.compile("[\u0300-\u036f\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_TYPOGRAPHY = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
_JOINER = re.compile(r"(?<=[^\W\d])[-_.'](?=[^\W\d])")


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


def as_term(name: str) -> str:
    """Spell a column's name as a formula must."""
    return name if name.isidentifier() else f"Q({name!r})"


def warn_of_lookalikes(values: Iterable[Any], what: str) -> None:
    """Warn when two values look like two spellings of one."""
    first: dict[Hashable, Any] = {}
    for value in values:
        earlier = first.setdefault(_skeleton(value), value)
        if earlier != value:
            slight = folded(earlier) == folded(value)
            how = "case or spaces" if slight else "punctuation or the form of their letters"
            warn(
                f"{what} has both {earlier!r} and {value!r}, which differ only in {how} "
                "and are taken as different. If they are the same, spell them alike."
            )
            return


def folded(value: Any) -> Any:
    """Give the form that names or levels share when they differ only in case or spaces."""
    return "".join(value.split()).casefold() if isinstance(value, str) else value


def _skeleton(value: Any) -> Any:
    """Fold further: the width and accents of letters, invisible marks and stray punctuation."""
    if not isinstance(value, str):
        return value
    letters = _UNSEEN.sub("", unicodedata.normalize("NFKD", value)).translate(_TYPOGRAPHY)
    joined = _JOINER.sub("", folded(letters))
    return joined.rstrip(".,;:!。").strip("'\"") or value


# The family of a type, which every chunk of a table must share.

_OBJECT_FAMILIES = {
    **dict.fromkeys([*_NUMBERS, "boolean"], "numbers"),
    **dict.fromkeys(["datetime", "datetime64", "date"], "dates"),
    **dict.fromkeys(["timedelta", "timedelta64"], "durations"),
}
_KIND_FAMILIES = {**dict.fromkeys("biuf", "numbers"), "M": "dates", "m": "durations"}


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
