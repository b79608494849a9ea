"""Arrays to the specification and tables that every model works from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.per_row import attach
from ssinference.engine.specification import Specification
from ssinference.engine.tables import Tables
from ssinference.errors import DataError, listing
from ssinference.formula.parser import Expression, Terms

_PER_ROW = ("by", "offset", "weights", "label_prob", "label_strata")


def from_arrays(
    endog: Any, exog: Any, exog_unlabeled: Any, options: dict[str, Any]
) -> tuple[Specification, Tables]:
    """Return the specification and the tables that a formula on the same data would give."""
    options = dict(options)
    labeled, other, outcomes, names = array_tables(endog, exog, exog_unlabeled, options)
    covariates = labeled.iloc[:, len(outcomes) : len(outcomes) + len(names)]
    terms = Terms(plain_terms(names), intercept=not _has_constant(covariates))
    tables = Tables.open(labeled, other, options)
    offset = None
    if tables.options.offset is not None:
        offset = tables.parser({}).column_or_expression(tables.options.offset)
    expressions = tuple(map(Expression.of_column, outcomes))
    text = formula_text(outcomes, names)
    return Specification(text, expressions, terms, tables.options, offset), tables


def plain_terms(names: Sequence[str]) -> tuple[tuple[Expression], ...]:
    """Make a term of each column."""
    return tuple((Expression.of_column(name),) for name in names)


def formula_text(outcomes: Sequence[str], names: Sequence[str]) -> str:
    """Write the formula that arrays stand for, shortened if it is long."""
    shown = names if len(names) <= 12 else [*names[:3], "...", names[-1]]
    return f"{' + '.join(outcomes)} ~ {' + '.join(shown) or 1}"


def array_tables(
    endog: Any,
    exog: Any,
    exog_unlabeled: Any,
    options: dict[str, Any],
    per_row: Sequence[str] = _PER_ROW,
    default_names: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, Any, list[str], list[str]]:
    """Return the two tables, and the names of the responses and of the covariates.

    The `per_row` options become columns, whose names take their places in `options`.
    """
    responses = _values(endog, "endog")
    covariates = np.empty((len(responses), 0)) if exog is None else _values(exog, "exog")
    if len(covariates) != len(responses):
        raise DataError(f"endog has {len(responses):,} rows and exog has {len(covariates):,}.")
    if _is_pandas(endog) and _is_pandas(exog) and not endog.index.equals(exog.index):
        raise DataError("The indices of endog and exog differ. Align them first.")
    count = responses.shape[1]
    outcomes = _names(endog) or (["y"] if count == 1 else [f"y{i + 1}" for i in range(count)])
    numbered = default_names or [f"x{i + 1}" for i in range(covariates.shape[1])]
    names = _names(exog) or list(numbered)
    if set(outcomes) & set(names):
        shared = listing(set(outcomes) & set(names))
        raise DataError(f"{shared} is in both endog and exog. Take it out of exog.")
    index = next((data.index for data in (exog, endog) if _is_pandas(data)), None)
    labeled = _frame(_side_by_side(responses, covariates), [*outcomes, *names], index)

    role = "exog_unlabeled" if options.get("population") is None else "population"
    other = exog_unlabeled if role == "exog_unlabeled" else options["population"]
    if other is not None and _is_array(other):
        other = _like(other, role, names, by_name=_names(exog) is not None)
    labeled, other = attach(labeled, other, options, per_row)
    if role == "population":
        options["population"] = other
        other = exog_unlabeled
    return labeled, other, outcomes, names


def _is_pandas(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | pd.Series)


def _is_array(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return not data or not (isinstance(data[0], str) or hasattr(data[0], "columns"))
    return isinstance(data, np.ndarray) or _is_pandas(data)


def _names(data: Any) -> list[str] | None:
    if isinstance(data, pd.Series):
        return None if data.name is None else [str(data.name)]
    columns = getattr(data, "columns", None)
    if columns is None or isinstance(columns, pd.RangeIndex):
        return None
    return list(map(str, columns))


def _values(data: Any, role: str) -> Array | pd.DataFrame:
    """Return a matrix of floats, or a frame where the columns have types to keep."""
    if _is_pandas(data):
        types = [data.dtype] if isinstance(data, pd.Series) else data.dtypes.tolist()
        if any(dtype != np.float64 for dtype in types):
            return pd.DataFrame(data)
    try:
        values = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError:
        raise DataError(f"The rows of {role} differ in length.") from None
    if values.ndim not in (1, 2):
        raise DataError(f"{role} must be an array of one or two dimensions, not {values.ndim}.")
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values if values.ndim == 2 else values[:, None]
    return pd.DataFrame(values, copy=False)


def _side_by_side(*parts: Array | pd.DataFrame) -> Array | pd.DataFrame:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return pd.concat([pd.DataFrame(part).reset_index(drop=True) for part in parts], axis=1)


def _frame(values: Array | pd.DataFrame, names: list[str], index: Any) -> pd.DataFrame:
    columns = pd.Index(names, dtype=object)
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values, index, columns, copy=False)
    frame = values.copy(deep=False)
    frame.columns = columns
    if index is not None:
        frame.index = index
    return frame


def _has_constant(frame: pd.DataFrame) -> bool:
    covariates = frame.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan)
    if len(covariates) < 2:
        return False
    constant = (covariates == covariates[0]).all(axis=0)
    return bool(covariates[0, constant].any())


def _like(data: Any, role: str, names: list[str], by_name: bool) -> pd.DataFrame:
    """Give another table exog's names, unless both have their own to be matched by."""
    if not len(data):
        return pd.DataFrame(columns=names, dtype=float)
    if by_name and _names(data) is not None:
        return pd.DataFrame(data)
    values = data if isinstance(data, pd.DataFrame) else _values(data, role)
    if values.shape[1] != len(names):
        raise DataError(
            f"exog has {len(names)} columns and {role} has {values.shape[1]}. They must have the "
            "same columns, a constant too if there is one."
        )
    return _frame(values, names, data.index if _is_pandas(data) else None)
