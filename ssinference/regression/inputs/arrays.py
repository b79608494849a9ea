"""A regression from arrays, as statsmodels takes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.engine.arrays import array_tables, formula_text, plain_terms
from ssinference.engine.specification import Specification
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.formula.parser import Expression, Terms
from ssinference.regression.inputs.arguments import Arguments, Regression, specify
from ssinference.tables.columns import as_term

_PER_ROW = ("by", "offset", "exposure", "weights", "label_prob", "label_strata")


def regression_from_arrays(
    endog: Any, exog: Any, exog_unlabeled: Any, arguments: Arguments, options: Mapping[str, Any]
) -> tuple[Specification, Tables, Regression]:
    """Return what a formula without an intercept would give on the same data."""
    predicted = {} if arguments.predicted is None else arguments.predicted
    if not isinstance(predicted, Mapping):
        raise DataError('predicted must map each costly column to its guesses, as {"y": guesses}.')
    guesses = {f"{name}_predicted": values for name, values in predicted.items()}
    auxiliary = _split_columns(arguments.auxiliary, "auxiliary")
    absorb = _split_columns(arguments.absorb, "absorb")
    added = guesses | auxiliary | absorb
    for name, values in added.items():
        if isinstance(values, str):
            raise DataError(
                f"With arrays, {name} takes a value for each row. Names need from_formula."
            )

    # `array_tables` puts these values in the tables, and their columns' names in `given`.
    given = {**options, "exposure": arguments.exposure, **added}
    labeled, other, outcomes, names = array_tables(
        endog, exog, exog_unlabeled, given, [*_PER_ROW, *added], _statsmodels_names(exog)
    )
    columns = {name: given.pop(name) for name in [*added, "exposure"]}
    arguments = replace(
        arguments,
        predicted={name: columns[f"{name}_predicted"] for name in predicted},
        auxiliary=" + ".join(as_term(columns[name]) for name in auxiliary) or None,
        absorb=[columns[name] for name in absorb],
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
