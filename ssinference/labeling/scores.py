"""The score of each row, which says how wrong its guess may be."""

from __future__ import annotations

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError
from ssinference.formula.factors import learn_number
from ssinference.formula.parser import Expression
from ssinference.tables.columns import ColumnType, has_value, learn_type
from ssinference.tables.rows import Rows, Schema
from ssinference.tables.sources import Block


def require_fixed(score: Expression) -> None:
    """Refuse a score that would learn from whichever rows are read together."""
    if score.learns_scale or score.learns_knots:
        raise DataError(
            f"The score {score.code!r} would learn a centre, a scale or knots from the rows. Use "
            "fixed numbers, as in abs(x - 50); the scale of a score does not matter."
        )


def scores_of(score: Expression, block: Block) -> Array:
    """Return a block's scores, refusing any that is missing, negative or infinite."""
    types = {name: _column_type(name, score, block) for name in score.columns}
    rows = Schema(types).convert(block.frame, block.where, block.start)
    scores = learn_number(score, types, rows, "score").evaluate(rows)[0]
    valid = (scores >= 0) & (scores < np.inf)
    if not valid.all():
        row = int(valid.argmin())
        raise DataError(
            f"The score {score.code!r} is {_fault(scores[row])} in {_place(block, row)}. Every "
            "row needs a finite score of 0 or more: the likely size of its guess's error."
        )
    return np.asarray(scores)


def _column_type(name: str, score: Expression, block: Block) -> ColumnType:
    """Return the type of a column that the score reads, refusing gaps that it cannot fill."""
    column = block.frame[name]
    present = has_value(column)
    column_type = ColumnType(name, "number")
    if present.any():
        column_type = learn_type(name, column, score.typed)
    # Code such as x.fillna(1) sees to gaps itself, but a comparison would hide them.
    may_fill_gaps = column_type.kind == "number" and not score.row_wise
    if not present.all() and not may_fill_gaps:
        raise DataError(
            f"Column {name!r} is missing in {_place(block, int(present.argmin()))}, and every row "
            "needs a score. Fill the gaps, as the score x.fillna(1) would."
        )
    return column_type


def _fault(value: float) -> str:
    if np.isnan(value):
        return "missing"
    return "negative" if value < 0 else "infinite"


def _place(block: Block, row: int) -> str:
    return Rows(len(block.frame), block.where, block.start, {}).place(row)
