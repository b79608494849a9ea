"""The words and codes that mean missing."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ssinference.readers.base import EXACT_IN_FLOAT
from ssinference.readers.cells import numerals
from ssinference.readers.options import ReadOptions

# Missing in a column of any type.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Missing among numbers and dates, in any case; among words they can be levels.
_MISSING_VALUE = re.compile(r"n[./]?a\.?|-?nan|nat|null|\.[.a-z]|\?", re.IGNORECASE)
# As those, but they may also stand for zero.
DOUBTFUL = frozenset({"none", "-", "--", "\u2013", "\u2014"})

_CODE = re.compile(r"[A-Z]{2,5}")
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
    all_codes = all(map(_CODE.fullmatch, levels)) and any(len(level) == 2 for level in levels)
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
        numerals.value_of(code, decimal) if isinstance(code, str) else code
        for code in options.na_values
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
