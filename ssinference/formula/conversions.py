"""Turning a stored column into the array or the Series that a factor's code is given."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.formula.terms import Expression
from ssinference.tables.columns import Coded, Column, ColumnType
from ssinference.tables.rows import Rows, flag_name


def as_argument(column: Column, type_: ColumnType, expression: Expression) -> Any:
    """Hand a column to a formula's code: as a Series, unless plain arithmetic needs none."""
    if isinstance(column, Coded):
        return _decoded(column, type_)
    if type_.kind == "boolean":
        has_gaps = expression.is_response and np.isnan(column).any()
        column = column if has_gaps else column.astype(bool)
    elif type_.kind != "number":  # a date or a duration
        if expression.typed:
            return _as_times(column, type_)
        column = as_days(column)
    if expression.row_wise:
        return column
    # A copy, because the caller's function may write to its argument.
    return pd.Series(column, copy=True)


def _decoded(column: Coded, type_: ColumnType) -> pd.Series:
    """Return each row's level, as a categorical if the labeled table had one."""
    if not column.values:  # a rater who was never needed
        return pd.Series(np.nan, range(len(column)), dtype=object)
    if type_.categories is None:
        values = pd.Series(pd.Index(column.values).take(column.codes))
        return values if column.codes.min(initial=0) >= 0 else values.where(column.codes >= 0)
    declared = type_.categories.categories.tolist()
    categories = list(dict.fromkeys([*declared, *column.values]))
    positions = pd.Index(categories).get_indexer(column.values)
    codes = np.append(positions, -1)[column.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, type_.categories.ordered))


def _as_times(column: NDArray[Any], type_: ColumnType) -> pd.Series:
    times = pd.Series(column)
    if type_.timezone is None:
        return times
    return times.dt.tz_localize("UTC").dt.tz_convert(type_.timezone)


def as_days(times: Any) -> NDArray[Any]:
    """Return durations in days, and dates in days since the start of 1970."""
    if getattr(times.dtype, "tz", None) is not None:
        times = times.dt.tz_convert(None)
    times = np.asarray(times)
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "D")
    return np.asarray(times / np.timedelta64(1, "D"))


def with_whole_fills(name: str, rows: Rows) -> Any:
    """Return a column in which the mean that fills its gaps is rounded to a whole number."""
    column: Any = rows.columns[name]
    was_filled: Any = rows.columns.get(flag_name(name), 0)
    return np.where(was_filled, np.rint(column), column)
