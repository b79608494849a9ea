"""The numeric and categorical factors of a formula, learned from the labeled rows."""

from __future__ import annotations

import keyword
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, listing
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.patsy_adapter import as_categorical, contrast_matrix
from ssinference.formula.terms import Expression
from ssinference.io.columns import Coded, ColumnType, as_term, encode, in_order
from ssinference.io.rows import Rows, Tally

_NAMED_NEW_LEVELS = 20  # a chunk names this many; the rest are only counted
_MOST_LEVELS_TO_TRY = 1_000  # a contrast of more is too large to try; the size limit comes later


class NumericFactor:
    """A factor of one or more numeric columns."""

    def __init__(self, evaluator: Evaluator, width: int) -> None:
        self.evaluator = evaluator
        self.width = width
        self.name = evaluator.expression.code

    def evaluate(self, rows: Rows) -> NDArray[Any]:
        """Return the factor's columns, (width, n)."""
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
    """A categorical factor of L levels, learned from G groups of labeled rows.

    A row at a level that no labeled row of its group has is given the position L + its group.

    Attributes
    ----------
    shares : (G, L)
        The share of each group's labeled rows at each level.
    """

    def __init__(self, evaluator: Evaluator, rows: Rows) -> None:
        self.evaluator = evaluator
        self.name = evaluator.expression.code
        data = evaluator.run(rows)
        call = as_categorical(data)  # the arguments of C(), if the factor has it
        if call is not None:
            data = call.data

        coded = self._encode(rows)
        if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
            seen = coded.used()
            declared = data.dtype.categories.tolist()
        else:
            seen = in_order(coded.used())
            declared = coded.values
        if all(type_.whole for type_ in evaluator.types.values()):
            seen = [_as_integer_if_whole(level) for level in seen]
        labeled = set(seen)

        if call is not None and call.levels is not None:
            declared = list(call.levels)
            if not labeled <= set(declared):
                strays = listing(level for level in seen if level not in declared)
                raise DataError(f"The term {self.name!r} meets {strays}, not among its levels=.")
            seen = [level for level in declared if level in labeled]

        # Levels without labels stay only if the contrast refers to them.
        self.levels = seen
        if call is not None and not _can_code(seen, call.contrast):
            self.levels = declared
        self.positions = {
            level: position for position, level in enumerate(self.levels) if level in labeled
        }
        count = len(self.levels)
        cells = rows.cells.get("group", 0) * count + self._positions(coded).take(coded.codes)
        counts = np.bincount(cells, minlength=(cells.max() // count + 1) * count).reshape(-1, count)
        self.shares = counts / counts.sum(axis=1, keepdims=True)

    def contrast(self, rows: Rows) -> Any:
        """Return the coding that the formula asks for, which is not kept: it does not pickle."""
        two_rows = rows.take(slice(0, 2))
        call = as_categorical(self.evaluator.run(two_rows))
        return None if call is None else call.contrast

    def _encode(self, rows: Rows) -> Coded:
        column = rows.columns.get(self.evaluator.expression.column or "")
        if isinstance(column, Coded):
            return column
        values = self.evaluator.values(rows)
        if values.ndim != 1:
            raise DataError(f"The categorical term {self.name!r} has more than one column.")
        coded = encode(values)
        if coded.codes.min() < 0:
            row = int(coded.codes.argmin())
            raise DataError(
                f"The term {self.name!r} has no level for {rows.place(row)}. "
                "Make it cover every value of its columns."
            )
        return coded

    def _positions(self, coded: Coded) -> NDArray[Any]:
        """Return the position of each value, or L if no labeled row has it."""
        unseen = len(self.levels)
        return np.array([self.positions.get(value, unseen) for value in coded.values])

    def evaluate(self, rows: Rows, tally: Tally) -> NDArray[Any]:
        """Return each row's position among the levels, (n,)."""
        coded = self._encode(rows)
        count = len(self.levels)
        position_of_code = self._positions(coded)
        if position_of_code.max() < count and self.shares.all():
            in_order = np.array_equal(position_of_code, np.arange(len(position_of_code)))
            return coded.codes if in_order else position_of_code.take(coded.codes)
        positions = position_of_code.take(coded.codes)
        groups = rows.cells["group"] if len(self.shares) > 1 else np.zeros(rows.size, np.intp)
        is_unseen = np.pad(self.shares == 0, [(0, 0), (0, 1)], constant_values=True)
        unseen = np.flatnonzero(is_unseen.take(groups * (count + 1) + positions))
        positions[unseen] = count + groups[unseen]
        self._tally_unseen(coded[unseen], groups[unseen], tally)
        return positions

    def _tally_unseen(self, coded: Coded, groups: NDArray[Any], tally: Tally) -> None:
        """Count some rows by level and group. A group's rarest levels go together under `...`."""
        pairs, counts = np.unique(groups * len(coded.values) + coded.codes, return_counts=True)
        named = Counter[int]()
        for index in np.argsort(-counts, kind="stable").tolist():
            group, code = divmod(int(pairs[index]), len(coded.values))
            named[group] += 1
            level = coded.values[code] if named[group] <= _NAMED_NEW_LEVELS else ...
            tally["unseen", self.name, level, group] += int(counts[index])


def _as_integer_if_whole(level: Any) -> Any:
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level


def _can_code(levels: list[Any], contrast: Any) -> bool:
    """Tell whether a contrast makes sense for these levels alone."""
    if contrast is None or len(levels) > _MOST_LEVELS_TO_TRY:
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
        if evaluator.types[expression.column].kind in ("levels", "boolean"):
            return LevelFactor(evaluator, rows)
        return NumericFactor(evaluator, width=1)
    sample = rows.take(slice(0, 2)) if expression.row_wise else rows
    if as_categorical(evaluator.run(sample)) is not None:
        return LevelFactor(evaluator, rows)
    values = evaluator.values(sample)
    if values.ndim == 2:
        return NumericFactor(evaluator, width=values.shape[1])
    if _is_numeric(values):
        return NumericFactor(evaluator, width=1)
    return LevelFactor(evaluator, rows)


def learn_number(
    expression: Expression,
    types: Mapping[str, ColumnType],
    rows: Rows,
    role: str,
    *,
    takes_classes: bool = False,
) -> NumericFactor:
    """Learn a response, an offset or a score: one column of numbers, in which true counts as 1.

    Text is refused. `takes_classes` says that the model would accept it within C().
    """
    if role == "response":
        _require_fixed_scale(expression)
    evaluator = Evaluator(expression, types, rows)
    values = np.asarray(evaluator.values(rows))
    if expression.categorical or not (_is_numeric(values) or _is_boolean(values)):
        raise _not_numbers(expression, values, role, takes_classes)
    if values.size != rows.size:
        raise DataError(f"The {role} {expression.code!r} must be one column.")
    return NumericFactor(evaluator, width=1)


def _require_fixed_scale(response: Expression) -> None:
    if response.learns_scale:
        raise DataError(
            f"The response {response.code!r} would be centred or scaled by the labeled rows, and "
            "the interval would ignore their error. Use fixed numbers, as in I((y - 50) / 10)."
        )
    if response.learns_knots:
        raise DataError(
            f"The response {response.code!r} would take its knots or its scale from the labeled "
            "rows, and the interval would ignore their error. Use fixed numbers, as in I(y**2)."
        )


def _not_numbers(
    expression: Expression, values: NDArray[Any], role: str, takes_classes: bool
) -> DataError:
    level = listing(values.flat[:1])
    subject = as_term(expression.column) if expression.column else expression.code
    if keyword.iskeyword(subject):  # a column named class may stand alone, but not in code
        subject = f"Q({subject!r})"
    if takes_classes:
        advice = (
            f"For a share of each class, write C({subject}). For the share of one level, "
            f"write I({subject} == {level})."
        )
    else:
        advice = (
            f"To count one level as 1 and the others as 0, write I({subject} == {level}). To give "
            f"each level its own number, use {subject}.map() with a dict."
        )
    return DataError(
        f"The {role} {expression.code!r} holds text or categories, such as {level}, and must "
        f"be numeric or boolean. {advice}"
    )


def _is_numeric(values: Any) -> bool:
    if values.dtype == np.dtype(object) and values.ndim == 1:
        return pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float")
    return bool(values.dtype.kind in "fiu")


def _is_boolean(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "b" or pd.api.types.infer_dtype(values.ravel()) == "boolean"
