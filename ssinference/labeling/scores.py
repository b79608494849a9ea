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
    frame, place = block.frame, Rows(len(block.frame), block.where, block.start, {}).place
    types = {}
    for name in score.columns:
        present = has_value(frame[name])
        number = ColumnType(name, "number")
        types[name] = learn_type(name, frame[name], score.typed) if present.any() else number
        # Code such as x.fillna(1) sees to gaps itself, but a comparison would hide them.
        if not present.all() and (score.row_wise or types[name].kind != "number"):
            raise DataError(
                f"Column {name!r} is missing in {place(int(present.argmin()))}, and every row "
                "needs a score. Fill the gaps, as the score x.fillna(1) would."
            )
    rows = Schema(types).convert(frame, block.where, block.start)
    scores = learn_number(score, types, rows, "score").evaluate(rows)[0]
    valid = (scores >= 0) & (scores < np.inf)
    if not valid.all():
        value = scores[valid.argmin()]
        fault = "missing" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise DataError(
            f"The score {score.code!r} is {fault} in {place(int(valid.argmin()))}. Every row needs "
            "a finite score of 0 or more: the likely size of its guess's error."
        )
    return np.asarray(scores)
