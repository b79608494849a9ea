"""Stand-ins: a machine's guesses, which `predicted` pairs with the costly columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ssinference.engine.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.parser import Parser, columns_of
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import suggestion


def read_predicted(predicted: Any, parser: Parser) -> dict[str, str]:
    """Check that `predicted` pairs columns of the labeled table."""
    if predicted is None:
        return {}
    named = isinstance(predicted, Mapping) and all(
        isinstance(name, str) for pair in predicted.items() for name in pair
    )
    if not named:
        raise DataError(
            'predicted must map each costly column to the column of its stand-in, as {"y": '
            f'"y_llm"}}, not {str(predicted)[:60]}.'
        )
    for name, stand_in in predicted.items():
        for column, role in ((name, "Column"), (stand_in, "The stand-in")):
            if column not in parser.columns:
                raise DataError(
                    f"{role} {column!r} in predicted= is absent from {parser.table}, whose rows "
                    f"need both the true value and the guess. {suggestion(column, parser.columns)}"
                )
        if stand_in in predicted:
            raise DataError(
                f"In predicted=, {stand_in!r} is both a costly column and a stand-in. A stand-in "
                "must be another column, which every row has."
            )
    if len(set(predicted.values())) < len(predicted):
        twice = max(predicted.values(), key=list(predicted.values()).count)
        raise DataError(f"In predicted=, {twice!r} stands in for two columns. Give each its own.")
    return dict(predicted)


def describe_stand_ins(stand_ins: Mapping[str, str]) -> str:
    """Say for the summary which column is predicted by which."""
    return ", ".join(f"{name} by {stand_in}" for name, stand_in in stand_ins.items())


def stand_in_types(
    specification: Specification, types: Mapping[str, ColumnType], frame: Mapping[str, pd.Series]
) -> dict[str, ColumnType]:
    """Give each stand-in the type of its true column, so that the same terms serve both."""
    response = specification.responses[0]
    regressors = columns_of(specification.regressors)
    changed = {}
    for name, stand_in in specification.stand_ins.items():
        type_ = types[name]
        only_the_response = response.column == name and name not in regressors
        if type_.kind == "boolean" and only_the_response:
            type_ = changed[name] = ColumnType(name, "number")  # the guess may be a probability
        changed[stand_in] = replace(type_, name=stand_in)
        try:
            changed[stand_in].convert(frame[stand_in], "")
        except DataError:
            raise _coded_otherwise(frame, name, stand_in, type_) from None
    return changed


def _coded_otherwise(
    frame: Mapping[str, pd.Series], name: str, stand_in: str, type_: ColumnType
) -> DataError:
    true_values = listing(frame[name].dropna().unique(), 4)
    guesses = listing(frame[stand_in].dropna().unique(), 4)
    message = (
        f"The stand-in {stand_in!r} holds {guesses}, but {name!r} holds {true_values}. Code it as "
        "the true column is coded."
    )
    if type_.kind == "boolean":
        message += f" To use a probability, store {name!r} as 0 and 1."
    return DataError(message)
