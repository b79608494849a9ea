"""Numbers, dates and missing values, as people and spreadsheets write them in a cell."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from ssinference.io.readers.base import EXACT_IN_FLOAT, ReadOptions

# Marks a cell that a workbook or JSON stores as a number, so that its point is a decimal point.
STORED = "\x01"
# Stands in the cell of a formula that was never calculated.
UNSAVED = "\x02"


# Numbers.

_SPACES = " '\xa0\u2009\u202f\u2019"
_CURRENCY = re.compile(r"^([-+(]?)\s*([$€£¥₹])\s*|\s?([$€£¥₹])$")
WHOLE = re.compile(r"[-+]?\d+")
_PLAIN_FRACTION = re.compile(r"-?\d+\.\d+")
NEGATIVE = re.compile(r"\(([\d.,\s]+)\)|([\d.,\s]+)-")
# Either a fraction with a decimal comma, or two ticked answers.
PAIR = re.compile(r"\d\d?,(0|[1-9]\d?)")
GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # a whole number, beside decimal commas
# Digits that a number would not give back: 007, 3.10 and 1E2.
_CODE = re.compile(r"0\d+(\.\d+)?|\d+\.\d+0|\d+[eE]\d+", re.ASCII)
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
# For `bytes.translate`: to make numbers plain, and to leave only what PATTERNS looks at.
PLAIN_BYTES = {".": (None, b", '"), ",": (bytes.maketrans(b",", b"."), b". '")}
SHAPE = bytes.maketrans(b"23456789", b"11111111")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    group = f"[{thousands}{_SPACES}]"
    western = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else western
    digits = rf"(?:\d+|{western}|{indian})(?:{point}\d*)?|{point}\d+"
    stored = rf"{STORED}-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
    infinite = "[iI][nN][fF](?:inity|INITY)?"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|{infinite})|{stored}")


# By decimal mark. Arrow's regular expressions must be able to read these too.
PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def fits(cell: str, decimal: str) -> bool:
    """Whether a cell is a number when `decimal` is the decimal mark."""
    return PATTERNS[decimal].fullmatch(cell) is not None


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return fits(cell, ".") or fits(cell, ",")


def is_spelled_code(cell: str) -> bool:
    """Whether a cell that names something would lose its spelling as a number."""
    return _CODE.fullmatch(cell) is not None


def mostly_numeric(cells: Collection[str]) -> bool:
    """Whether more than half of the cells are numbers."""
    return 2 * sum(map(looks_numeric, cells)) > len(cells)


def too_long(whole: str) -> bool:
    """Whether a whole number has more digits than an integer of 64 bits holds."""
    return len(whole) > 18 and (len(whole) > 40 or abs(int(whole)) >= 2**63)


def undressed(cell: str) -> tuple[str, str]:
    """Split off a currency sign, and write an accountant's or typographer's minus plainly."""
    cell = cell.replace("\u2212", "-")
    currency = ""
    if match := _CURRENCY.search(cell):
        currency = match[2] or match[3]
        cell = cell[: match.start()].rstrip() + (match[1] or "") + cell[match.end() :]
    if match := NEGATIVE.fullmatch(cell):
        cell = "-" + (match[1] or match[2]).strip()
    return cell, currency


def marks_shown(cells: Iterable[str]) -> Iterator[str]:
    """Yield the decimal mark of each cell that is a number under one mark only."""
    for cell in cells:
        if ("." in cell or "," in cell) and fits(cell, ".") != fits(cell, ","):
            yield "." if fits(cell, ".") else ","


def plain(cell: str, decimal: str) -> str:
    """Write a number as Python does."""
    return cell[1:] if cell.startswith(STORED) else cell.translate(_PLAIN[decimal])


def value_of(cell: str, decimal: str | None) -> float | None:
    """Read a cell under `decimal`, or else under the mark that fits it; None if it is no number."""
    if decimal != "," and _PLAIN_FRACTION.fullmatch(cell):  # the usual case, and quick
        return float(cell)
    cell = undressed(cell)[0]
    for mark in (decimal or ".", ".", ","):
        if fits(cell, mark):
            written = plain(cell, mark)
            return int(written) if re.fullmatch(r"[-+]?\d{1,19}", written) else float(written)
    return None


def as_cell(value: object) -> str:
    """Write a value from a workbook or JSON as the text of a cell."""
    if isinstance(value, str):
        # JSON may hold half of a surrogate pair, which Arrow's strings cannot.
        return value.strip() if value.isascii() else value.encode(errors="replace").decode().strip()
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    return str(value) if value in (math.inf, -math.inf) else STORED + str(value)


def as_array(values: list[object]) -> np.ndarray | None:
    """Gather values from JSON, if all are numbers that a float holds or are null."""
    types = set(map(type, values))
    if not types & {int, float} or types - {int, float, type(None)}:
        return None
    try:
        numbers = np.array(values, dtype=np.int64 if types == {int} else float)
    except OverflowError:
        return None
    return None if int in types and (np.abs(numbers) >= EXACT_IN_FLOAT).any() else numbers


# Dates.

_MONTHS = (  # noqa: SIM905
    "january february march april may june july august september october november december"
).split()
_MONTH_NUMBERS = {name[:3]: str(number) for number, name in enumerate(_MONTHS, 1)}
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + "|sept"
_TIME = (
    r"(?:[T ] *(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)? ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<year>\d{4})",
        rf"(?P<day>\d\d?)[- ]?(?P<month>{_MONTH})\.?[- ]?(?P<year>\d{{4}})",
        rf"(?P<month>{_MONTH})\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_Parts = dict[str, str]


def date_parts(cell: str) -> _Parts:
    """Split a date, or give no parts. `first` and `second` are a day and a month in some order."""
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return match.groupdict("")
    return {}


def dayfirst_shown(parts: _Parts) -> bool | None:
    """Whether a date proves that the day comes first, or second; None if it proves neither."""
    if "first" not in parts or max(int(parts["first"]), int(parts["second"])) <= 12:
        return None
    return int(parts["first"]) > 12


def iso(parts: _Parts, dayfirst: bool) -> str:
    """Write a date in ISO 8601."""
    if "first" not in parts:
        day, month = parts["day"], parts["month"]
    elif dayfirst:
        day, month = parts["first"], parts["second"]
    else:
        month, day = parts["first"], parts["second"]
    if month.isalpha():
        month = _MONTH_NUMBERS[month[:3].lower()]
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour %= 12
    if parts["half"].upper() == "PM":
        hour += 12
    minutes = parts["rest"] or ":00"
    zone = "Z" if parts["zone"].isalpha() else parts["zone"]
    return f"{parts['year']}-{month:0>2}-{day:0>2}T{hour:02}{minutes}{zone}"


# Words and codes that mean missing.

# Missing in a column of any type.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Missing among numbers and dates, in any case; among words they can be levels.
_MISSING_VALUE = re.compile(r"n[./]?a\.?|-?nan|nat|null|\.[.a-z]|\?", re.IGNORECASE)
# As those, but they may also stand for zero.
DOUBTFUL = frozenset({"none", "-", "--", "\u2013", "\u2014"})
_MISSING_CODE = re.compile(r"[A-Z]{2,5}")
_REGION = re.compile(
    r"emea|apac|apj|latam|amer|anz|mena|eu|europe|asia([- ]pacific)?|africa|oceania", re.IGNORECASE
)


def stands_for_missing(cell: str) -> bool:
    """Whether a cell that is not empty means missing among numbers, dates or booleans."""
    if cell[-1].isdigit():  # settles most cells quickly
        return False
    return cell in MISSING or cell.lower() in DOUBTFUL or bool(_MISSING_VALUE.fullmatch(cell))


def suggests_na_is_a_place(levels: Collection[str]) -> bool:
    """Whether NA beside these levels is likely to be Namibia or North America."""
    all_codes = all(map(_MISSING_CODE.fullmatch, levels)) and any(
        len(level) == 2 for level in levels
    )
    return all_codes or any(map(_REGION.fullmatch, levels))


def is_code(values: pd.Series | pd.Index, options: ReadOptions, decimal: str | None) -> np.ndarray:
    """Mark the values that `na_values` names. Numbers match by value, so -99 matches -99.0."""
    if values.dtype.kind == "M":
        days = [word for word in options.na_words if re.match(r"\d{4}-\d\d-\d\d", word)]
        dates = pd.to_datetime(days, format="ISO8601", errors="coerce", utc=True).dropna()
        return np.asarray(pd.to_datetime(values, utc=True).isin(dates))
    if values.dtype.kind not in "iuf":
        return np.asarray(values.isin(options.na_words))
    given = [
        value_of(code, decimal) if isinstance(code, str) else code for code in options.na_values
    ]
    codes = [code for code in given if code is not None]
    if values.dtype.kind != "f":
        return np.asarray(values.isin([int(code) for code in codes if code % 1 == 0]))
    return _is_nearest_float(values.to_numpy(na_value=np.nan), codes)


def _is_nearest_float(floats: np.ndarray, codes: list[float]) -> np.ndarray:
    """Match codes as the nearest floats of the column's size, which may since have been widened."""
    with np.errstate(all="ignore"):
        exact = np.array(codes, dtype=float)
        may_be_rounded = (exact % 1 != 0) | (np.abs(exact) >= EXACT_IN_FLOAT)
        widened = exact[may_be_rounded].astype(np.float32)
        nearest = np.concatenate([exact.astype(floats.dtype), widened])
    return np.isin(floats, [*nearest[np.isfinite(nearest)], *exact[np.isinf(exact)]])


def without_codes(values: pd.Series, options: ReadOptions, decimal: str | None = None) -> pd.Series:
    """Make the values that `na_values` names missing."""
    if not options.na_values:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        return values.cat.set_categories(levels[~is_code(levels, options, decimal)])
    missing = is_code(values, options, decimal)
    if not missing.any():
        return values
    if values.dtype.kind in "iu":
        too_long_for_floats = (np.abs(values[~missing]) >= EXACT_IN_FLOAT).any()
        values = values.convert_dtypes() if too_long_for_floats else values.astype(float)
    return values.mask(missing)
