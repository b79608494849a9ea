"""Arrays to the tables, formula and options that every model works from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ssinference.design.formula import Expression, Formula, Terms
from ssinference.errors import DataError, listing
from ssinference.models.tables import split_by_table

_PER_ROW = ("by", "offset", "weights", "label_prob")


def from_arrays(
    endog: Any, exog: Any, exog_unlabeled: Any, options: dict[str, Any]
) -> tuple[Formula, pd.DataFrame, Any, dict[str, Any]]:
    """Return the formula, the labeled and unlabeled tables, and options that name columns."""
    responses = _frame(endog, "endog", "y")
    covariates = responses.iloc[:, :0] if exog is None else _frame(exog, "exog", "x")
    if len(covariates) != len(responses):
        raise DataError(f"endog has {len(responses):,} rows and exog has {len(covariates):,}.")
    if _is_pandas(endog) and _is_pandas(exog) and not endog.index.equals(exog.index):
        raise DataError("The indices of endog and exog differ. Align them first.")
    shared = set(responses) & set(covariates)
    if shared:
        raise DataError(f"{listing(shared)} is in both endog and exog. Take it out of exog.")
    index = covariates.index if _is_pandas(exog) else responses.index
    labeled = pd.concat([responses.set_axis(index), covariates.set_axis(index)], axis=1)

    options, names = dict(options), covariates.columns.tolist()
    role = "exog_unlabeled" if options.get("population") is None else "population"
    other = exog_unlabeled if role == "exog_unlabeled" else options["population"]
    if other is not None and _is_array(other):
        other = _like(other, role, names, by_name=_names(exog) is not None)
    labeled, other = _attach(labeled, other, options)
    if role == "population":
        options["population"], other = other, exog_unlabeled

    values = covariates.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan)
    has_constant = len(values) > 1 and ((values == values[0]).all(axis=0) & (values[0] != 0)).any()
    terms = Terms(tuple((Expression.of_column(name),) for name in names), not has_constant)
    shown = names if len(names) <= 12 else [*names[:3], "...", names[-1]]
    text = f"{' + '.join(responses)} ~ {' + '.join(shown) or 1}"
    return (
        Formula(text, tuple(map(Expression.of_column, responses)), terms),
        labeled,
        other,
        options,
    )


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
    return (
        None if columns is None or isinstance(columns, pd.RangeIndex) else list(map(str, columns))
    )


def _frame(data: Any, role: str, stem: str) -> pd.DataFrame:
    names = _names(data)
    if not _is_pandas(data):
        try:
            data = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        except ValueError:
            raise DataError(f"The rows of {role} differ in length.") from None
        if data.ndim not in (1, 2):
            raise DataError(f"{role} must be an array of one or two dimensions, not {data.ndim}.")
    frame = pd.DataFrame(data, copy=False)
    count = frame.shape[1]
    default = [stem] if stem == "y" and count == 1 else [f"{stem}{i + 1}" for i in range(count)]
    return _relabel(frame, names or default)


def _relabel(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame.columns = pd.Index(names)
    return frame


def _like(data: Any, role: str, names: list[str], by_name: bool) -> pd.DataFrame:
    """Give another table exog's names, unless both have their own to be matched by."""
    if not len(data):
        return pd.DataFrame(columns=names, dtype=float)
    frame = _frame(data, role, "x")
    if by_name and _names(data) is not None:
        return frame
    if frame.shape[1] != len(names):
        raise DataError(
            f"exog has {len(names)} columns and {role} has {frame.shape[1]}. They must have the "
            "same columns, a constant too if there is one."
        )
    return _relabel(frame, names)


def _attach(labeled: pd.DataFrame, other: Any, options: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
    """Move options that have a value a row into columns, and leave the columns' names."""
    for option in _PER_ROW:
        values = options.get(option)
        if values is None or isinstance(values, str):
            continue
        optional = option == "label_prob" or (
            option == "weights" and options.get("population") is not None
        )
        alone = other is None or (optional and len(values) == len(labeled))
        if not alone and not isinstance(other, pd.DataFrame):
            raise DataError(f"{option} can be an array only when the other rows are arrays too.")
        parts = split_by_table(values, [labeled] if alone else [labeled, other], option)
        name = option if option not in labeled else f"({option})"
        labeled, options[option] = labeled.assign(**{name: parts[0]}), name
        if not alone:
            other = other.copy(deep=False)
            other[name] = parts[1]
    return labeled, other
