"""Arrays to the specification and tables that every model works from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.per_row import attach
from ssinference.data.specification import Specification
from ssinference.data.tables import Tables
from ssinference.errors import DataError, listing
from ssinference.estimators.regression.arguments import Arguments, Regression, specify
from ssinference.formula.terms import Expression, Terms
from ssinference.io.columns import as_term

_PER_ROW = ("by", "offset", "weights", "label_prob", "label_strata")
_REGRESSION_PER_ROW = ("by", "offset", "exposure", "weights", "label_prob", "label_strata")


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


# A regression from arrays, as statsmodels takes them.


def regression_from_arrays(
    endog: Any, exog: Any, exog_unlabeled: Any, arguments: Arguments, options: Mapping[str, Any]
) -> tuple[Specification, Tables, Regression]:
    """Return what a formula without an intercept would give on the same data."""
    predicted = {} if arguments.predicted is None else arguments.predicted
    if not isinstance(predicted, Mapping):
        raise DataError(
            'predicted must map each gold-standard column to its predictions, as {"y": values}.'
        )
    predictions = {f"{name}_predicted": values for name, values in predicted.items()}
    auxiliary = _split_columns(arguments.auxiliary, "auxiliary")
    absorb = _split_columns(arguments.absorb, "absorb")
    collapse = _split_columns(arguments.collapse, "collapse")
    added = predictions | auxiliary | absorb | collapse
    for name, values in added.items():
        if isinstance(values, str):
            raise DataError(
                f"With arrays, {name} takes a value for each row. Names need from_formula."
            )

    # `array_tables` puts these values in the tables, and their columns' names in `given`.
    given = {**options, "exposure": arguments.exposure, **added}
    labeled, other, outcomes, names = array_tables(
        endog, exog, exog_unlabeled, given, [*_REGRESSION_PER_ROW, *added], _statsmodels_names(exog)
    )
    columns = {name: given.pop(name) for name in [*added, "exposure"]}
    arguments = replace(
        arguments,
        predicted={name: columns[f"{name}_predicted"] for name in predicted},
        auxiliary=" + ".join(as_term(columns[name]) for name in auxiliary) or None,
        absorb=[columns[name] for name in absorb],
        collapse=[columns[name] for name in collapse],
        exposure=columns["exposure"],
    )

    tables = Tables.open(labeled, other, given).rereadable()
    parser = tables.parser({})
    offset = tables.options.offset
    parsed = Specification(
        formula_text(outcomes, ["0", *names]),
        tuple(map(Expression.of_column, outcomes)),
        Terms(plain_terms(names), intercept=False),
        tables.options,
        None if offset is None else parser.column_or_expression(offset),
    )
    specification, regression = specify(parsed, None, arguments, parser)
    return specification, tables, regression


def _split_columns(values: Any, option: str) -> dict[str, Any]:
    """Split values that have one column or several, in one array or in an array a table."""
    if values is None:
        return {}
    paired = isinstance(values, tuple) and all(np.ndim(part) for part in values)
    parts = list(values) if paired else [values]
    if all(np.ndim(part) < 2 for part in parts):
        return {option: values}
    widths = {np.shape(part)[1:] for part in parts}
    if len(widths) > 1 or np.ndim(parts[0]) > 2:
        raise DataError(f"{option} must have the same columns on labeled and unlabeled rows.")
    columns = {}
    for index in range(np.shape(parts[0])[1]):
        by_table = tuple(_column(part, index) for part in parts)
        columns[f"{option}{index + 1}"] = by_table if paired else by_table[0]
    return columns


def _column(table: Any, index: int) -> Any:
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, index]
    return np.asarray(table)[:, index]


def _statsmodels_names(exog: Any) -> list[str] | None:
    """Call a constant column "const", and number the others."""
    try:
        values = np.asarray(exog, dtype=float)
        constant = np.flatnonzero(np.ptp(values, axis=0) == 0)
    except (TypeError, ValueError):
        return None
    if values.ndim != 2 or not len(constant):
        return None
    names = [f"x{index}" for index in range(1, values.shape[1])]
    names.insert(constant[0], "const")
    return names
