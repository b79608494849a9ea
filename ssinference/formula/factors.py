"""The numeric and categorical factors of a formula, learned from the labeled rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, listing
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.parser import Expression
from ssinference.formula.patsy_adapter import as_categorical, contrast_matrix
from ssinference.tables.columns import Coded, ColumnType, encode, in_order
from ssinference.tables.rows import Rows, Tally

_NAMED_NEW_LEVELS = 20  # a chunk names this many; the rest are only counted


def _is_numeric(values: Any) -> bool:
    if values.dtype == np.dtype(object) and values.ndim == 1:
        return pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float")
    return bool(values.dtype.kind in "fiu")


class NumericFactor:
    """A factor of one or more numeric columns."""

    def __init__(self, evaluator: Evaluator, width: int) -> None:
        self.evaluator, self.width, self.name = evaluator, width, evaluator.expression.code

    def evaluate(self, rows: Rows) -> NDArray[Any]:
        """Return an array with a row for each of the factor's columns."""
        values = self.evaluator.values(rows)
        try:
            if isinstance(values, pd.Series):
                values = values.to_numpy(dtype=float, na_value=np.nan)
            return np.asarray(values, dtype=float).reshape(rows.size, self.width).T
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The term {self.name!r} does not give the same kind of numbers on {rows.where} as "
                f"on the labeled rows: {error}."
            ) from None


class LevelFactor:
    """A categorical factor. A level with no labeled row is given the position `len(levels)`."""

    def __init__(self, evaluator: Evaluator, rows: Rows) -> None:
        self.evaluator, self.name = evaluator, evaluator.expression.code
        value = evaluator.run(rows)
        marked = as_categorical(value)
        coded, data = self._encode(rows), value if marked is None else marked.data
        has_order = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
        seen = coded.used() if has_order else in_order(coded.used())
        if all(type_.whole for type_ in evaluator.types.values()):
            seen = [int(v) if isinstance(v, float) and v.is_integer() else v for v in seen]
        present = set(seen)
        declared = data.dtype.categories.tolist() if has_order else coded.values
        if marked is not None and marked.levels is not None:
            declared = list(marked.levels)
            if not present <= set(declared):
                strays = listing(level for level in seen if level not in declared)
                raise DataError(f"The term {self.name!r} meets {strays}, not among its levels=.")
            seen = [level for level in declared if level in present]
        # Levels without labels stay only if the contrast refers to them.
        self.levels = seen if marked is None or _can_code(seen, marked.contrast) else declared
        self.positions = {v: position for position, v in enumerate(self.levels) if v in present}

    def contrast(self, rows: Rows) -> Any:
        """Return the coding that the formula asks for, which is not kept: it does not pickle."""
        marked = as_categorical(self.evaluator.run(rows.take(slice(0, 2))))
        return None if marked is None else marked.contrast

    def _encode(self, rows: Rows) -> Coded:
        column = rows.columns.get(self.evaluator.expression.column or "")
        if isinstance(column, Coded):
            return column
        values = self.evaluator.values(rows)
        if values.ndim != 1:
            raise DataError(f"The categorical term {self.name!r} has more than one column.")
        coded = encode(values)
        if coded.codes.min() < 0:
            raise DataError(
                f"The term {self.name!r} has no level for {rows.place(int(coded.codes.argmin()))}. "
                "Make it cover every value of its columns."
            )
        return coded

    def evaluate(self, rows: Rows, tally: Tally) -> NDArray[Any]:
        """Return each row's position among the levels."""
        coded, unseen = self._encode(rows), len(self.levels)
        lookup = np.array([self.positions.get(value, unseen) for value in coded.values])
        if (lookup == unseen).any():
            counts = np.bincount(coded.codes, minlength=len(lookup)) * (lookup == unseen)
            for rank, position in enumerate(np.argsort(-counts)[: np.count_nonzero(counts)]):
                level = coded.values[position] if rank < _NAMED_NEW_LEVELS else ...
                tally["unseen", self.name, level] += int(counts[position])
        elif np.array_equal(lookup, np.arange(len(lookup))):
            return coded.codes
        return lookup.take(coded.codes)


def _can_code(levels: list[Any], contrast: Any) -> bool:
    if contrast is None or len(levels) > 1000:  # too large to try; the size limit comes later
        return True
    try:
        coding = contrast_matrix(contrast, levels)
    except (patsy.PatsyError, ValueError):
        return False
    return len(coding) == len(levels)


def learn_factor(
    expression: Expression, types: Mapping[str, ColumnType], rows: Rows
) -> NumericFactor | LevelFactor:
    """Learn a factor from the labeled rows, which also show whether it is categorical."""
    evaluator = Evaluator(expression, types, rows)
    if expression.column and not expression.categorical:
        numeric = evaluator.types[expression.column].kind not in ("levels", "boolean")
        return NumericFactor(evaluator, 1) if numeric else LevelFactor(evaluator, rows)
    sample = rows.take(slice(0, 2)) if expression.row_wise else rows
    if as_categorical(evaluator.run(sample)) is not None:
        return LevelFactor(evaluator, rows)
    values = evaluator.values(sample)
    if _is_numeric(values) or values.ndim == 2:
        return NumericFactor(evaluator, 1 if values.ndim == 1 else values.shape[1])
    return LevelFactor(evaluator, rows)


def learn_number(
    expression: Expression, types: Mapping[str, ColumnType], rows: Rows, role: str
) -> NumericFactor:
    """Learn a response or an offset: one column of numbers, in which true counts as 1."""
    if role == "response" and expression.learns_scale:
        raise DataError(
            f"The response {expression.code!r} would be centred or scaled by the labeled rows, and "
            "the interval would ignore their error. Use fixed numbers, as in I((y - 50) / 10)."
        )
    if role == "response" and expression.learns_knots:
        raise DataError(
            f"The response {expression.code!r} would take its knots or its scale from the labeled "
            "rows, and the interval would ignore their error. Use fixed numbers, as in I(y**2)."
        )
    evaluator = Evaluator(expression, types, rows)
    values = evaluator.values(rows)
    held = np.asarray(values)
    if expression.categorical or not (_is_numeric(held) or _is_boolean(held)):
        level, subject = listing(held.flat[:1]), expression.column or expression.code
        shares = f" For a share of each class, write C({expression.code})." * (role == "response")
        raise DataError(
            f"The {role} {expression.code!r} holds text or categories, such as {level}, and must "
            f"be numeric or boolean.{shares} For the share of one level, write "
            f"I({subject} == {level})."
        )
    if held.size != rows.size:
        raise DataError(f"The {role} {expression.code!r} must be one column.")
    return NumericFactor(evaluator, 1)


def _is_boolean(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "b" or pd.api.types.infer_dtype(values.ravel()) == "boolean"
