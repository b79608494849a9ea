"""Factors: an expression with what it learned from the labeled rows, ready for any chunk."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray
from patsy.categorical import _CategoricalBox
from patsy.contrasts import code_contrast_matrix

from ssinference.design.formula import Expression, refuse_boolean_sum
from ssinference.design.portable import Portable
from ssinference.errors import DataError, listing
from ssinference.tables.columns import Coded, Column, ColumnType, encode, in_order
from ssinference.tables.rows import Rows, Tally

_NAMED_NEW_LEVELS = 20  # a chunk names this many; the rest are only counted


class Evaluator:
    """Runs an expression's code on rows, with patsy's transforms taught by the labeled rows."""

    def __init__(self, expression: Expression, types: Mapping[str, ColumnType], rows: Rows) -> None:
        self.expression, self.code, self.scope = expression, expression.code, expression.scope
        self.types = {
            name: types.get(name, ColumnType(name, "number")) for name in expression.columns
        }
        if "+" in self.code and expression.column is None:
            refuse_boolean_sum(self.code, [n for n, t in self.types.items() if t.kind == "boolean"])
        if any(hasattr(v.value, "__patsy_stateful_transform__") for v in self.scope.values()):
            self._memorize(rows)
        if not expression.row_wise:
            self._require_row_wise(rows)

    def _memorize(self, rows: Rows) -> None:
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        names = {name: held.value for name, held in self.scope.items()}
        data = self._data(rows)
        try:
            with np.errstate(all="ignore"):
                for number in range(
                    factor.memorize_passes_needed(state, patsy.EvalEnvironment([names]))
                ):
                    factor.memorize_chunk(state, number, data)
                    factor.memorize_finish(state, number)
        except Exception as error:
            raise self._failure(error.__cause__ or error, rows) from error
        self.code = state["eval_code"]
        self.scope = self.scope | {
            name: Portable(self.expression.code, transform)
            for name, transform in state["transforms"].items()
        }

    def _data(self, rows: Rows) -> dict[str, Any]:
        return {
            name: _as_argument(rows.columns[name], type_, self.expression)
            for name, type_ in self.types.items()
        }

    def _failure(self, error: BaseException, rows: Rows) -> DataError:
        cause = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        text = [name for name, type_ in self.types.items() if type_.is_text]
        hint = f" Note that {listing(text)} holds text." if text else ""
        return DataError(
            f"The term {self.expression.code!r} fails on {rows.where}: {cause.rstrip('.')}.{hint}"
        )

    def run(self, rows: Rows) -> Any:
        """Return whatever the code gives, C()'s wrapper included."""
        data = self._data(rows)
        if self.expression.column is not None and not self.expression.categorical:
            return data[self.expression.column]
        names = {name: held.value for name, held in self.scope.items()} | data
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), names)
        except Exception as error:
            raise self._failure(error, rows) from error

    def values(self, rows: Rows) -> Any:
        """Return one value, or one row of values, for each row."""
        value = self.run(rows)
        value = value.data if isinstance(value, _CategoricalBox) else value
        if not isinstance(value, pd.Series | pd.Categorical):
            value = np.asarray(value)
        if value.ndim not in (1, 2) or len(value) != rows.size:
            raise self._not_row_wise("does not give one value a row")
        return (
            _as_days(value)
            if value.dtype.kind in "Mm" and not self.expression.categorical
            else value
        )

    def _not_row_wise(self, symptom: str) -> DataError:
        return DataError(
            f"The term {self.expression.code!r} {symptom}, so it is not a function of its own row "
            "and would cancel or bias the adjustment. Use center(), standardize() or bs(), which "
            "learn from the labeled rows, or put the values in a column of each table."
        )

    def _require_row_wise(self, rows: Rows) -> None:
        """Check that rows keep their values when the rows around them change."""
        whole = np.asarray(self.values(rows))
        everyone = np.arange(rows.size)
        probes = [everyone[::-2], everyone[: rows.size // 2 + 1]]
        # A lone row shows up statistics, such as a median, that large subsets may share.
        lone = {0, rows.size - 1}
        for column in (whole.reshape(rows.size, -1)[:, 0], *map(rows.columns.get, self.types)):
            order = column.codes if isinstance(column, Coded) else np.asarray(column)
            order = pd.factorize(order)[0] if order.dtype.kind not in "fiuMm" else order
            lone |= {int(order.argmin()), int(order.argmax())}
        for probe in probes + [np.array([row, row]) for row in sorted(lone)]:
            try:
                part = np.asarray(self.values(rows.take(probe)))
            except DataError as error:
                raise self._not_row_wise("cannot be computed on a part of the rows") from error
            if not _agree(whole, probe, part):
                raise self._not_row_wise("changes with the other rows")


def _agree(whole: NDArray[Any], probe: NDArray[Any], part: NDArray[Any]) -> bool:
    expected = whole[probe]
    if expected.shape != part.shape:
        return False
    if whole.dtype.kind == "f" and part.dtype.kind in "fiu":
        finite = whole[np.isfinite(whole)]
        # Matrix products round differently on different numbers of rows.
        rounding = 100 * np.finfo(whole.dtype).eps * np.abs(finite).max(initial=0)
        return bool(np.allclose(part, expected, rtol=0, atol=rounding, equal_nan=True))
    present = ~pd.isna(expected)
    same_gaps = (present == ~pd.isna(part)).all()
    return bool(same_gaps and (expected[present].astype(object) == part[present]).all())


@functools.lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    return compile(code.strip(), "<formula>", "eval")


def _as_days(times: Any) -> NDArray[Any]:
    if getattr(times.dtype, "tz", None) is not None:
        times = times.dt.tz_convert(None)
    times = np.asarray(times)
    elapsed = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
    return np.asarray(elapsed / np.timedelta64(1, "D"))


def _as_argument(column: Column, type_: ColumnType, expression: Expression) -> Any:
    """Hand a column to a formula's code: as a Series, unless plain arithmetic needs none."""
    if isinstance(column, Coded):
        if type_.categories is None:
            return pd.Series(pd.Index(column.values).take(column.codes))
        declared = type_.categories.categories.tolist()
        categories = list(dict.fromkeys([*declared, *column.values]))
        codes = pd.Index(categories).get_indexer(column.values)[column.codes]
        return pd.Series(pd.Categorical.from_codes(codes, categories, type_.categories.ordered))
    if type_.kind == "boolean":
        column = column.astype(bool)
    elif type_.kind != "number":
        if expression.typed:
            times = pd.Series(column)
            zone = type_.timezone
            return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
        column = _as_days(column)
    # A copy, because the caller's function may write to its argument.
    return column if expression.row_wise else pd.Series(column, copy=True)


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
        box = evaluator.run(rows)
        boxed = isinstance(box, _CategoricalBox)
        coded, data = self._encode(rows), box.data if boxed else box
        has_order = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
        seen = coded.used() if has_order else in_order(coded.used())
        if all(type_.whole for type_ in evaluator.types.values()):
            seen = [int(v) if isinstance(v, float) and v.is_integer() else v for v in seen]
        present = set(seen)
        declared = data.dtype.categories.tolist() if has_order else coded.values
        if boxed and box.levels is not None:
            declared = list(box.levels)
            if not present <= set(declared):
                strays = listing(level for level in seen if level not in declared)
                raise DataError(f"The term {self.name!r} meets {strays}, not among its levels=.")
            seen = [level for level in declared if level in present]
        # Levels without labels stay only if the contrast refers to them.
        self.levels = seen if not boxed or _can_code(seen, box.contrast) else declared
        self.positions = {v: position for position, v in enumerate(self.levels) if v in present}

    def contrast(self, rows: Rows) -> Any:
        """Return the coding that the formula asks for, which is not kept: it does not pickle."""
        return getattr(self.evaluator.run(rows.take(slice(0, 2))), "contrast", None)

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
        coding = code_contrast_matrix(False, levels, contrast, default=patsy.Treatment)
    except (patsy.PatsyError, ValueError):
        return False
    return len(coding.matrix) == len(levels)


def learn_factor(
    expression: Expression, types: Mapping[str, ColumnType], rows: Rows
) -> NumericFactor | LevelFactor:
    """Teach an expression its state, and see whether it is numeric or categorical."""
    evaluator = Evaluator(expression, types, rows)
    if expression.column and not expression.categorical:
        numeric = evaluator.types[expression.column].kind not in ("levels", "boolean")
        return NumericFactor(evaluator, 1) if numeric else LevelFactor(evaluator, rows)
    sample = rows.take(slice(0, 2)) if expression.row_wise else rows
    if isinstance(evaluator.run(sample), _CategoricalBox):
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
    evaluator = Evaluator(expression, types, rows)
    values = evaluator.values(rows)
    held = np.asarray(values)
    if expression.categorical or not (_is_numeric(held) or _is_boolean(held)):
        level, subject = listing(held.flat[:1]), expression.column or expression.code
        raise DataError(
            f"The {role} {expression.code!r} holds text or categories, such as {level}, and must "
            f"be numeric or boolean. For the share of one level, write I({subject} == {level})."
        )
    if held.size != rows.size:
        raise DataError(f"The {role} {expression.code!r} must be one column.")
    return NumericFactor(evaluator, 1)


def _is_boolean(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "b" or pd.api.types.infer_dtype(values.ravel()) == "boolean"
