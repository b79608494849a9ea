"""The rows on which a response has a value, although some of its columns have gaps.

Its result cannot tell, since `a == b` is False where b is missing. So its syntax decides: every
part needs all of its operands, unless it is one of the few functions that are made for gaps.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.formula.portable import unwrapped
from ssinference.formula.syntax import method_name, name_of, operands_of, parse_code
from ssinference.formula.terms import Expression

_NEED_EITHER = ("fillna", "combine_first", "fmax", "fmin")
_NEED_ANY_LISTED = ("nanmean", "nanmedian", "nanmax", "nanmin", "nansum")
_NEED_NONE = ("isna", "notna", "isnull", "notnull", "isnan")
_MADE_FOR_GAPS = (*_NEED_EITHER, *_NEED_ANY_LISTED, *_NEED_NONE, "where")


def allows_gaps(response: Expression) -> bool:
    """Tell whether a response may do without some of its columns."""
    return any(method_name(node) in _MADE_FOR_GAPS for node in ast.walk(parse_code(response.code)))


def rows_with_value(
    response: Expression, frame: pd.DataFrame, filled: Mapping[str, Array]
) -> Array:
    """Mark the rows that have a response. `filled` marks those that have each costly column."""
    # A row with no costly column has no label, whatever the code would fill in.
    rows = np.flatnonzero(np.any(list(filled.values()), axis=0))
    columns = {name: _plain(frame[name].take(rows), marks[rows]) for name, marks in filled.items()}
    present = np.zeros(len(frame), bool)
    present[rows] = _has_value(parse_code(response.code).body, response, columns)
    return present


def _plain(column: pd.Series, filled: Array) -> pd.Series:
    """Return a column that compares with any other, with NaN for its gaps."""
    dtype = float if column.dtype.kind in "fiub" else object
    return pd.Series(column.to_numpy(dtype, na_value=np.nan)).where(filled)


def _has_value(node: ast.AST, response: Expression, columns: Mapping[str, pd.Series]) -> Any:
    """Mark the rows on which a part of the code has a value, or return True for all."""
    name = name_of(node)
    if name is not None and name in columns:
        return columns[name].notna().to_numpy()

    def of_each(parts: Any) -> list[Any]:
        return list(np.broadcast_arrays(*(_has_value(part, response, columns) for part in parts)))

    function = method_name(node)
    operands = operands_of(node)
    if function in _NEED_NONE:
        return True
    if function in _NEED_EITHER and len(operands) == 2:
        return np.any(of_each(operands), axis=0)
    if function in _NEED_ANY_LISTED and operands and isinstance(operands[0], ast.List | ast.Tuple):
        return np.any(of_each(operands[0].elts), axis=0)
    if function == "where" and len(operands) == 3 and operands == getattr(node, "args", None):
        condition, first, second = of_each(operands)  # of np.where; a Series' has another order
        holds = _condition(operands[0], response, columns)
        return condition & (first & second if holds is None else np.where(holds, first, second))
    return np.all(of_each(ast.iter_child_nodes(node)), axis=0)


def _condition(
    node: ast.expr, response: Expression, columns: Mapping[str, pd.Series]
) -> Array | None:
    """Evaluate a condition, or return None if the costly columns as they were read cannot."""
    # The caller's own functions are left out, as they may not be safe on threads.
    scope = unwrapped(response.scope).items()
    names = {name: each for name, each in scope if not callable(each) or inspect.isbuiltin(each)}
    try:
        with np.errstate(all="ignore"):
            holds = eval(ast.unparse(node), {**names, **columns})
        return np.asarray(holds, bool)
    except Exception:  # any real fault is reported when the typed rows meet it
        return None
