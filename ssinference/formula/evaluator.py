"""Running the Python code of one factor on a chunk of rows.

The factor must be a function of its own row. One such as `x - x.mean()` would be one function on
the labeled rows and another on each chunk of the rest, so the difference of its means would not
measure what the estimator needs. Where the syntax leaves that open, the factor is computed again
on subsets of the labeled rows, and refused if its values change.
"""

from __future__ import annotations

import ast
import contextlib
import functools
from collections.abc import Iterable, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.errors import DataError, listing
from ssinference.formula import integers
from ssinference.formula.bases import TailedSpline, bs
from ssinference.formula.patsy_adapter import as_categorical
from ssinference.formula.pitfalls import (
    RESPONSE_OF_ONE_ROW,
    OperandKind,
    refuse_misread_operators,
    with_truth_values,
)
from ssinference.formula.portable import Portable, unwrapped
from ssinference.formula.syntax import called_name, calls_in, name_of, parse_code, python_name
from ssinference.formula.terms import Expression
from ssinference.formula.transforms import learn_transforms
from ssinference.io.columns import Coded, Column, ColumnType
from ssinference.io.readers.base import EXACT_IN_FLOAT
from ssinference.io.rows import Rows, flag_name


class Evaluator:
    """Runs an expression's code on rows, with its transforms learned from the labeled rows."""

    def __init__(self, expression: Expression, types: Mapping[str, ColumnType], rows: Rows) -> None:
        self.expression = expression
        # These two differ from the expression's once its truth values and transforms are learned.
        self.code = expression.code
        self.scope = expression.scope
        self.types = {
            name: types.get(name, ColumnType(name, "number")) for name in expression.columns
        }
        self.is_plain = expression.column is not None and not expression.categorical
        self.bitwise = False  # the code has an operation that only integers have
        self.needs_digits = False  # its result may turn on an integer's last digit
        self.exact = False  # it is given integers as integers, and not as floats
        self.spline: TailedSpline | None = None  # set if the code is bs() of one numeric column
        if self.is_plain:
            return

        booleans = [name for name, type_ in self.types.items() if type_.kind == "boolean"]
        if booleans:
            self.code = with_truth_values(self.code, booleans)
        tree = parse_code(self.code)
        refuse_misread_operators(self.code, lambda node: self._operand_kind(node, rows))
        self.bitwise = integers.is_bitwise(tree)
        self.needs_digits = expression.categorical or integers.needs_every_digit(tree)
        self.exact = self._needs_integers()
        if expression.is_stateful:
            self._learn_transforms(rows)
            self.spline = self._lone_spline(tree.body)
        if not expression.row_wise:
            self._require_row_wise(rows)

    def run(self, rows: Rows) -> Any:
        """Return whatever the code gives, C()'s wrapper included."""
        arguments = self._arguments(rows)
        if self.is_plain:
            return arguments[self.expression.columns[0]]
        try:
            return self._evaluate(self.code, arguments)
        except Exception as error:
            raise self._failure(error, rows) from error

    def values(self, rows: Rows) -> Any:
        """Return one value for each row, (n,), or one row of values, (n, p)."""
        values = self.run(rows)
        categorical = as_categorical(values)
        if categorical is not None:
            values = categorical.data
        if not isinstance(values, pd.Series | pd.Categorical):
            values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != rows.size:
            raise self._not_row_wise("does not give one value for each row")
        if values.dtype.kind in "Mm" and not self.expression.categorical:  # dates or durations
            return _as_days(values)
        return values

    def distinct_values(self, part: str, rows: Rows) -> list[Any]:
        """Return the values that a part of the code takes, or none if it cannot stand alone."""
        if part in self.types and isinstance(column := rows.columns[part], Coded):
            return column.used()
        with contextlib.suppress(ValueError, TypeError):
            return [ast.literal_eval(part)]
        try:
            values = self._evaluate(part, self._arguments(rows))
            return list(pd.Series(values).dropna().unique().tolist())
        except Exception:  # such as a part of a lambda
            return []

    def write_spline(self, rows: Rows, out: NDArray[Any]) -> None:
        """Write `spline` into its place in a design, (p, n), which spares a copy of it."""
        assert self.spline is not None
        x = np.asarray(rows.columns[self.expression.columns[0]])
        try:
            self.spline.write(x, out)
        except DataError as error:
            raise self._failure(error, rows) from error

    def transformed_columns(self, rows: Rows) -> list[NDArray[Any]]:
        """Return the numeric columns, each (n,), to which the code applies learned transforms."""
        taught = [f"{name}.transform" for name in self.scope if name not in self.expression.scope]
        arguments = self._arguments(rows)
        columns = []
        for call in calls_in(parse_code(self.code)):
            if ast.unparse(call.func) in taught:
                given = ast.Tuple(
                    [*call.args, *(named.value for named in call.keywords)], ast.Load()
                )
                values = self._evaluate(ast.unparse(given), arguments)
                columns += [value for value in values if np.shape(value) == (rows.size,)]
        return [np.asarray(column, dtype=float) for column in columns]

    def _operand_kind(self, node: ast.AST, rows: Rows) -> OperandKind:
        name = name_of(node)
        if name not in self.types:
            return "other"
        if self.types[name].kind == "boolean":
            return "boolean"
        if self.types[name].kind != "number":
            return "other"
        is_binary = np.isin(_with_whole_fills(name, rows), (0, 1)).all()
        return "binary" if is_binary else "number"

    def _needs_integers(self) -> bool:
        """Tell whether the code might give another result on floats than on integers."""
        types = self.types.values()
        if any(type_.large for type_ in types):
            return True
        if self.expression.column is not None:
            return False
        if not any(type_.kind == "number" for type_ in types):
            return False
        # Plain arithmetic on integers of ordinary size is as right on floats, and quicker.
        return self.needs_digits or not self.expression.row_wise

    def _learn_transforms(self, rows: Rows) -> None:
        arguments = self._arguments(rows)

        def evaluate(code: str, more_names: Mapping[str, Any]) -> Any:
            return self._evaluate(code, {**arguments, **more_names})

        try:
            with np.errstate(all="ignore"):
                self.code, taught = learn_transforms(self.code, unwrapped(self.scope), evaluate)
        except Warning:  # one that the caller has turned into an error
            raise
        except Exception as error:
            raise self._failure(error, rows) from error
        self.scope = dict(self.scope)
        for name, transform in taught.items():
            self.scope[name] = Portable(self.expression.code, transform)

    def _lone_spline(self, body: ast.expr) -> TailedSpline | None:
        """Return the learned spline if the whole code is bs() of one numeric column."""
        function = called_name(body)
        if function is None or not isinstance(body, ast.Call) or not body.args:
            return None
        taught = [name for name in self.scope if name not in self.expression.scope]
        if len(taught) != 1 or list(self.types) != [name_of(body.args[0])]:
            return None
        if any(type_.kind != "number" for type_ in self.types.values()):
            return None
        if self.scope[function].value is not bs:
            return None
        return self.scope[taught[0]].value

    def _require_row_wise(self, rows: Rows) -> None:
        """Check that rows keep their values when the rows around them change."""
        values = np.asarray(self.values(rows))
        columns = [rows.columns[name] for name in self.types]
        for subset in _trial_subsets(values, columns):
            try:
                recomputed = np.asarray(self.values(rows.take(subset)))
            except DataError as error:
                raise self._not_row_wise("cannot be computed on a part of the rows") from error
            if not _keeps_values(values, subset, recomputed):
                raise self._not_row_wise("changes with the other rows")

    def _evaluate(self, code: str, arguments: Mapping[str, Any]) -> Any:
        names = unwrapped(self.scope)
        names.update(arguments)
        names[integers.MODULE] = integers
        with np.errstate(all="ignore"):
            return eval(_compiled(code, self.exact), names)

    def _arguments(self, rows: Rows) -> dict[str, Any]:
        """Return the columns that the code uses, by name."""
        arguments = {}
        for name, type_ in self.types.items():
            column = self._column(name, rows)
            arguments[name] = _as_argument(column, type_, self.expression)
        # Q() asks for a column's own name, and bare code for the name as Python reads it.
        for name in self.types:
            if not name.isascii():
                arguments.setdefault(python_name(name), arguments[name])
        return arguments

    def _column(self, name: str, rows: Rows) -> Column:
        """Return a column, as integers if it holds those and the code may tell them from floats."""
        column = rows.columns[name]
        type_ = self.types[name]
        if not self.exact or type_.kind != "number" or isinstance(column, Coded):
            return column
        if self.expression.is_response and np.isnan(column).any():  # integers cannot be NaN
            return column
        if name in rows.integers:
            return rows.integers[name]
        if self.bitwise:
            column = np.asarray(_with_whole_fills(name, rows))
        if not type_.whole:
            return column
        if self.needs_digits and np.abs(column).max(initial=0) > EXACT_IN_FLOAT:
            largest = int(np.abs(column).argmax())
            raise DataError(
                f"The term {self.expression.code!r} needs every digit of {name!r}, but "
                f"{rows.place(largest)} is past 2**53, where floats lose "
                'the last ones. Read the column as integers ("Int64" allows gaps), and label '
                "some rows with values that large."
            )
        return np.asarray(integers.as_integers(column))

    def _failure(self, error: BaseException, rows: Rows) -> DataError:
        cause = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        text_columns = [name for name, type_ in self.types.items() if type_.is_text]
        hint = ""
        if text_columns:
            hint = f" Note that {listing(text_columns)} holds text."
        elif self.bitwise and isinstance(error, TypeError):
            hint = " Bitwise operators take whole numbers, booleans, or comparisons in brackets."
        return DataError(
            f"The term {self.expression.code!r} fails on {rows.where}: {cause.rstrip('.')}.{hint}"
        )

    def _not_row_wise(self, symptom: str) -> DataError:
        if self.expression.is_response:
            return DataError(
                f"The response {self.expression.code!r} {symptom}, so it is not a function of its "
                "own row, and the interval would ignore the error in what it takes from the "
                f"others. {self._advice_on_arrays()}{RESPONSE_OF_ONE_ROW}"
            )
        return DataError(
            f"The term {self.expression.code!r} {symptom}, so it is not a function of its own row "
            "and would cancel or bias the adjustment. Use center(), standardize() or bs(), which "
            "learn from the labeled rows, or put the values in a column of each table."
        )

    def _advice_on_arrays(self) -> str:
        """Point out the caller's arrays, which do not follow the table's rows, or return ""."""
        scope = unwrapped(self.expression.scope)
        arrays = [name for name in scope if isinstance(scope[name], np.ndarray | pd.Series)]
        if not arrays:
            return ""
        return f"If {listing(arrays)} holds data on each row, add it to the table. "


@functools.lru_cache(maxsize=512)
def _compiled(code: str, exact: bool) -> CodeType:
    source = integers.rewritten(code) if exact else code.strip()
    return compile(source, "<formula>", "eval")


# From a stored column to the array or the Series that the code is given.


def _as_argument(column: Column, type_: ColumnType, expression: Expression) -> Any:
    """Hand a column to a formula's code: as a Series, unless plain arithmetic needs none."""
    if isinstance(column, Coded):
        return _decoded(column, type_)
    if type_.kind == "boolean":
        has_gaps = expression.is_response and np.isnan(column).any()
        column = column if has_gaps else column.astype(bool)
    elif type_.kind != "number":  # a date or a duration
        if expression.typed:
            return _as_times(column, type_)
        column = _as_days(column)
    if expression.row_wise:
        return column
    # A copy, because the caller's function may write to its argument.
    return pd.Series(column, copy=True)


def _decoded(column: Coded, type_: ColumnType) -> pd.Series:
    """Return each row's level, as a categorical if the labeled table had one."""
    if not column.values:  # a rater who was never needed
        return pd.Series(np.nan, range(len(column)), dtype=object)
    if type_.categories is None:
        values = pd.Series(pd.Index(column.values).take(column.codes))
        return values if column.codes.min(initial=0) >= 0 else values.where(column.codes >= 0)
    declared = type_.categories.categories.tolist()
    categories = list(dict.fromkeys([*declared, *column.values]))
    positions = pd.Index(categories).get_indexer(column.values)
    codes = np.append(positions, -1)[column.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, type_.categories.ordered))


def _as_times(column: NDArray[Any], type_: ColumnType) -> pd.Series:
    times = pd.Series(column)
    if type_.timezone is None:
        return times
    return times.dt.tz_localize("UTC").dt.tz_convert(type_.timezone)


def _as_days(times: Any) -> NDArray[Any]:
    """Return durations in days, and dates in days since the start of 1970."""
    if getattr(times.dtype, "tz", None) is not None:
        times = times.dt.tz_convert(None)
    times = np.asarray(times)
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "D")
    return np.asarray(times / np.timedelta64(1, "D"))


def _with_whole_fills(name: str, rows: Rows) -> Any:
    """Return a column in which the mean that was imputed is rounded to a whole number."""
    column: Any = rows.columns[name]
    was_filled: Any = rows.columns.get(flag_name(name), 0)
    return np.where(was_filled, np.rint(column), column)


# The trial of whether a factor's value on a row depends on other rows.


def _trial_subsets(values: NDArray[Any], columns: Iterable[Column]) -> list[NDArray[Any]]:
    """Return the positions of some subsets of rows on which to compute a factor again.

    `values`, (n,) or (n, p), is the factor on all rows, and `columns` are those that it uses.
    """
    size = len(values)
    positions = np.arange(size)
    alternate_rows_backwards = positions[::-2]
    first_half = positions[: size // 2 + 1]

    # A lone row shows up statistics, such as a median, that large subsets may share.
    lone_rows = {0, size - 1}
    first_column = values.reshape(size, -1)[:, 0]
    for column in (first_column, *columns):
        sortable = _sortable(column)
        lone_rows.add(int(sortable.argmin()))
        lone_rows.add(int(sortable.argmax()))
    doubled_rows = [np.array([row, row]) for row in sorted(lone_rows)]
    return [alternate_rows_backwards, first_half, *doubled_rows]


def _sortable(column: Column) -> NDArray[Any]:
    values = column.codes if isinstance(column, Coded) else np.asarray(column)
    if values.dtype.kind in "fiuMm":  # numbers, dates and durations
        return values
    codes, _ = pd.factorize(values)
    return np.asarray(codes)


def _keeps_values(values: NDArray[Any], subset: NDArray[Any], recomputed: NDArray[Any]) -> bool:
    """Tell whether a factor that is `recomputed` on a subset alone equals `values[subset]`."""
    expected = values[subset]
    if expected.shape != recomputed.shape:
        return False
    if values.dtype.kind == "f" and recomputed.dtype.kind in "fiu":
        # Matrix products round differently on different numbers of rows.
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        rounding = 100 * np.finfo(values.dtype).eps * largest
        return bool(np.allclose(recomputed, expected, rtol=0, atol=rounding, equal_nan=True))
    missing = pd.isna(expected)
    if (missing != pd.isna(recomputed)).any():
        return False
    return bool((expected[~missing].astype(object) == recomputed[~missing]).all())
