"""The responses of the labeled rows: numbers, or a 0/1 column for each class of `C(topic)`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import LevelFactor, learn_number
from ssinference.formula.matrix import require_finite
from ssinference.formula.parser import Expression
from ssinference.formula.patsy_adapter import as_categorical
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import Rows, Tally

_MOST_CLASSES = 1_000


def read_response(
    response: Expression, types: Mapping[str, ColumnType], rows: Rows, takes_classes: bool
) -> tuple[list[str], Array]:
    """Return the names of a response's columns, and their values, a row for each column."""
    if not response.categorical:
        number = learn_number(response, types, rows, "response", takes_classes=takes_classes)
        values = number.evaluate(rows)
        require_finite(values, [response.code], rows)
        return [response.code], values
    evaluator = Evaluator(response, types, rows)
    factor = LevelFactor(evaluator, rows)
    marked = as_categorical(evaluator.run(rows))
    # A class that is listed in levels= gets a share, with its bound, even if no label has it.
    classes = factor.levels if marked is None or marked.levels is None else list(marked.levels)
    if len(classes) > _MOST_CLASSES:
        raise DataError(
            f"The response {response.code!r} has {len(classes):,} classes, and at most "
            f"{_MOST_CLASSES:,} can have shares. Merge some, or take off C() if it is a number."
        )
    places = np.array([factor.positions.get(name, -1) for name in classes])
    subject = response.column or response.code
    values = 1.0 * (factor.evaluate(rows, Tally()) == places[:, None])
    if all(isinstance(name, float) and name.is_integer() for name in classes):
        classes = [int(name) for name in classes]  # gaps make floats of a column of integers
    return [f"{subject}[{name}]" for name in classes], values
