"""The responses of the labeled rows: numbers, or a 0/1 column for each class of `C(topic)`."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import partial

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing, warn
from ssinference.formula.comparisons import mismatches
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import LevelFactor, learn_number
from ssinference.formula.matrix import require_finite
from ssinference.formula.parser import Expression
from ssinference.formula.patsy_adapter import as_categorical
from ssinference.formula.syntax import parse_code
from ssinference.tables.columns import Coded, ColumnType
from ssinference.tables.rows import Rows, Tally

_MOST_CLASSES = 1_000
_WORDS_FOR_NO_LABEL = {
    *("skip", "skipped", "abstain", "pending", "todo", "tbd", "?", "-", "--"),
    *("n/a", "#n/a", "null", "missing", "unlabeled", "unlabelled", "unrated", "not rated"),
    *("unknown", "unsure", "not sure", "don't know", "can't tell", "cannot tell"),
}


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


def check_comparisons(
    response: Expression, types: Mapping[str, ColumnType], rows: Rows, values: Array
) -> None:
    """Report a comparison that cannot hold, and refuse it if the response's `values` rest on it."""
    has_text = response.typed or any(types[name].is_text for name in response.columns)
    if response.column or not has_text:
        return
    evaluator = Evaluator(response, types, rows)
    # A class that a judge gives, or that is declared, may well have no label.
    judged = [type_.levels for name, type_ in types.items() if name not in response.columns]
    declared = [type_.categories.categories for type_ in types.values() if type_.categories]
    classes = {level for levels in (*judged, *declared) for level in levels}
    values_of = partial(evaluator.distinct_values, rows=rows)
    for cause, remedy, is_certain in mismatches(evaluator.code, values_of, classes):
        if is_certain and not np.ptp(values, axis=1).any():
            raise DataError(f"The response {response.code!r} never varies, as {cause}. {remedy}")
        warn(f"In the response {response.code!r}, a comparison fails because {cause}. {remedy}")


def warn_of_words_for_gaps(
    name: str, labels: Coded, responses: list[Expression], has_real_gaps: bool
) -> None:
    """Report labels such as "Skip", unless the column's `responses` name them."""
    suspects = set() if has_real_gaps else {"None"}  # beside real gaps, that word is a class
    hiding = [response for response in responses if not response.categorical]
    if hiding:  # C() shows each class by its name
        texts = [value for value in labels.values if isinstance(value, str)]
        suspects |= {text for text in texts if text.strip().lower() in _WORDS_FOR_NO_LABEL}
    words = [value for value in labels.used() if value in suspects]
    if not words:
        return
    nodes = [node for response in hiding for node in ast.walk(parse_code(response.code))]
    named = [node.value for node in nodes if isinstance(node, ast.Constant)]
    if words := [word for word in words if word not in named]:
        count = np.isin(labels.codes, [labels.values.index(word) for word in words]).sum()
        warn(
            f"Column {name!r} has the text {listing(words)} on {counted(count, 'row')}, which "
            "count as labeled. If it stands for a gap, make it missing. If it is a class, rename "
            "it, or give it a number in the response with .map()."
        )
