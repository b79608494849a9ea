"""Running the Python code of one factor on a chunk of rows."""

from __future__ import annotations

import ast
import functools
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.errors import DataError, listing
from ssinference.formula import integers
from ssinference.formula.parser import Expression, name_of, python_name
from ssinference.formula.patsy_adapter import as_categorical, transform_class
from ssinference.formula.pitfalls import refuse_misread_operators
from ssinference.formula.portable import Portable
from ssinference.formula.splines import TailedSpline, bs
from ssinference.formula.transforms import learn_transforms
from ssinference.tables.columns import EXACT_FLOATS, Coded, Column, ColumnType
from ssinference.tables.rows import Rows, flag_name


class Evaluator:
    """Runs an expression's code on rows, with its transforms learned from the labeled rows."""

    def __init__(self, expression: Expression, types: Mapping[str, ColumnType], rows: Rows) -> None:
        self.expression, self.code, self.scope = expression, expression.code, expression.scope
        self.types = {
            name: types.get(name, ColumnType(name, "number")) for name in expression.columns
        }
        self.is_plain = expression.column is not None and not expression.categorical
        self.bitwise = self.needs_digits = self.exact = False
        self.spline: TailedSpline | None = None  # set if the code is bs() of one numeric column
        if self.is_plain:
            return
        tree = ast.parse(self.code.strip(), mode="eval")
        refuse_misread_operators(self.code, lambda node: self._kind(name_of(node), rows))
        self.bitwise = integers.is_bitwise(tree)
        self.needs_digits = expression.categorical or integers.needs_every_digit(tree)
        # Plain arithmetic on integers of ordinary size is as right on floats, and quicker.
        self.exact = any(type_.large for type_ in self.types.values()) or (
            expression.column is None
            and (self.needs_digits or not expression.row_wise)
            and any(type_.kind == "number" for type_ in self.types.values())
        )
        if any(transform_class(held.value) for held in self.scope.values()):
            self._learn_transforms(rows)
            self.spline = self._lone_spline(tree.body)
        if not expression.row_wise:
            self._require_row_wise(rows)

    def _lone_spline(self, call: ast.expr) -> TailedSpline | None:
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.args):
            return None
        taught = [
            held.value for name, held in self.scope.items() if name not in self.expression.scope
        ]
        lone = len(taught) == 1 and [name_of(call.args[0])] == list(self.types)
        numeric = all(type_.kind == "number" for type_ in self.types.values())
        return taught[0] if lone and numeric and self.scope[call.func.id].value is bs else None

    def write_spline(self, rows: Rows, out: NDArray[Any]) -> None:
        """Write `spline` into its place in a design, which spares a copy of every column."""
        assert self.spline is not None
        try:
            self.spline.write(np.asarray(rows.columns[self.expression.columns[0]]), out)
        except DataError as error:
            raise self._failure(error, rows) from error

    def _kind(self, name: str | None, rows: Rows) -> str:
        if name not in self.types or self.types[name].kind not in ("number", "boolean"):
            return "other"
        if self.types[name].kind == "boolean":
            return "boolean"
        return "binary" if np.isin(self._rounded(name, rows), (0, 1)).all() else "number"

    def _learn_transforms(self, rows: Rows) -> None:
        data = self._data(rows)
        scope = {name: held.value for name, held in self.scope.items()}
        try:
            with np.errstate(all="ignore"):
                self.code, taught = learn_transforms(
                    self.code, scope, lambda code, more: self._evaluate(code, {**data, **more})
                )
        except Warning:  # one that the caller has turned into an error
            raise
        except Exception as error:
            raise self._failure(error, rows) from error
        self.scope = self.scope | {
            name: Portable(self.expression.code, transform) for name, transform in taught.items()
        }

    def _evaluate(self, code: str, data: Mapping[str, Any]) -> Any:
        names = {name: held.value for name, held in self.scope.items()}
        return eval(_compiled(code, self.exact), {**names, **data, integers.MODULE: integers})

    def _data(self, rows: Rows) -> dict[str, Any]:
        data = {
            name: _as_argument(self._column(name, rows), type_, self.expression)
            for name, type_ in self.types.items()
        }
        return {python_name(name): data[name] for name in data if not name.isascii()} | data

    def _rounded(self, name: str, rows: Rows) -> Any:
        """Return a column in which the mean that fills its gaps is a whole number."""
        column: Any = rows.columns[name]
        filled: Any = rows.columns.get(flag_name(name), 0)
        return np.where(filled, np.rint(column), column)

    def _column(self, name: str, rows: Rows) -> Column:
        """Return a column, as integers if it holds those and the code may tell them from floats."""
        column, type_ = rows.columns[name], self.types[name]
        if not self.exact or type_.kind != "number" or isinstance(column, Coded):
            return column
        if name in rows.integers:
            return rows.integers[name]
        column = self._rounded(name, rows) if self.bitwise else column
        if not type_.whole:
            return column
        if self.needs_digits and np.abs(column).max(initial=0) > EXACT_FLOATS:
            raise DataError(
                f"The term {self.expression.code!r} needs every digit of {name!r}, but "
                f"{rows.place(int(np.abs(column).argmax()))} is past 2**53, where floats lose "
                'the last ones. Read the column as integers ("Int64" allows gaps), and label '
                "some rows with values that large."
            )
        return np.asarray(integers.as_integers(column))

    def _failure(self, error: BaseException, rows: Rows) -> DataError:
        cause = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        text = [name for name, type_ in self.types.items() if type_.is_text]
        hint = f" Note that {listing(text)} holds text." if text else ""
        if self.bitwise and isinstance(error, TypeError) and not text:
            hint = " Bitwise operators take whole numbers, booleans, or comparisons in brackets."
        return DataError(
            f"The term {self.expression.code!r} fails on {rows.where}: {cause.rstrip('.')}.{hint}"
        )

    def run(self, rows: Rows) -> Any:
        """Return whatever the code gives, C()'s wrapper included."""
        data = self._data(rows)
        if self.is_plain:
            return data[self.expression.columns[0]]
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(self.code, data)
        except Exception as error:
            raise self._failure(error, rows) from error

    def values(self, rows: Rows) -> Any:
        """Return one value, or one row of values, for each row."""
        value = self.run(rows)
        marked = as_categorical(value)
        value = value if marked is None else marked.data
        if not isinstance(value, pd.Series | pd.Categorical):
            value = np.asarray(value)
        if value.ndim not in (1, 2) or len(value) != rows.size:
            raise self._not_row_wise("does not give one value for each row")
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
def _compiled(code: str, exact: bool) -> CodeType:
    return compile(integers.rewritten(code) if exact else code.strip(), "<formula>", "eval")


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
