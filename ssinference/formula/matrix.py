"""The design matrix: patsy chooses its columns, and we compute them for each chunk of rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, warn
from ssinference.formula.factors import LevelFactor, NumericFactor, learn_factor
from ssinference.formula.parser import Terms
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import Rows, Tally

MAX_COLUMNS = 2_000  # that a formula may add to the columns it names
MAX_CELLS = 250_000_000  # in the labeled design matrix: 2 GB


class _Outline:
    """A learned factor as patsy needs it to choose codings: its name and shape, with no rows."""

    origin = None

    def __init__(self, index: int, factor: NumericFactor | LevelFactor, rows: Rows) -> None:
        self.index, self._name = index, factor.name
        if isinstance(factor, LevelFactor):
            self._value = patsy.builtins.C([], factor.contrast(rows), factor.levels)
        else:
            self._value = np.zeros((1, factor.width))

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._value


@dataclass(frozen=True)
class _Product:
    """Adjacent columns that are all the products of some factors' columns."""

    columns: slice
    # Each factor's index, and for a categorical one its coding, as columns by levels.
    factors: list[tuple[int, NDArray[Any] | None]]

    @cached_property
    def indicated(self) -> NDArray[Any] | None:
        """The level that each column marks, if the first factor is coded by plain dummies."""
        coding = self.factors[0][1]
        if coding is None or coding.shape[1] > 256:
            return None
        known = coding[:, :-1]  # the last is for levels with no label
        levels = known.argmax(axis=1)[:, None]
        plain = (known == (levels == np.arange(known.shape[1]))).all()
        return levels.astype(np.uint8) if plain else None


class Design:
    """The columns of a right-hand side, without the intercept. It pickles."""

    def __init__(self, terms: Terms, types: Mapping[str, ColumnType], rows: Rows) -> None:
        expressions = terms.expressions
        self.intercept = terms.intercept
        self.factors = [learn_factor(expression, types, rows) for expression in expressions]
        _warn_of_quotients(self.factors)
        index = {expression: position for position, expression in enumerate(expressions)}
        members = [[index[expression] for expression in term] for term in terms.terms]
        _refuse_if_huge([[self.factors[i] for i in term] for term in members], rows.size)

        outlines = [_Outline(i, factor, rows) for i, factor in enumerate(self.factors)]
        termlist = [patsy.INTERCEPT] if terms.intercept else []
        termlist += [patsy.Term([outlines[i] for i in term]) for term in members]
        try:
            (info,) = patsy.design_matrix_builders(
                [termlist], lambda: iter([None]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError) as error:
            cause = getattr(error, "message", error)
            raise DataError(f"The formula's terms cannot be coded: {cause}.") from None
        self._interacting = {index for term in members if len(term) > 1 for index in term}
        self.names: list[str] = info.column_names[int(terms.intercept) :]
        self.terms: list[str] = []  # the term of each column
        self._products: list[_Product] = []
        for term, subterms in info.term_codings.items():
            for subterm in subterms if term.factors else ():
                codings = [(f.index, self._coding(f, subterm, rows)) for f in subterm.factors]
                columns = slice(len(self.terms), len(self.terms) + subterm.num_columns)
                self._products.append(_Product(columns, codings))
                self.terms += [term.name()] * subterm.num_columns

    @property
    def single_level_factors(self) -> list[str]:
        """The names of the categorical factors that have one level on the labeled rows."""
        return [f.name for f in self.factors if isinstance(f, LevelFactor) and len(f.positions) < 2]

    @property
    def plain_columns(self) -> list[str] | None:
        """The table's columns, in the design's order, if each term is one numeric column."""
        columns = []
        for product in self._products:
            factor = self.factors[product.factors[0][0]]
            column = factor.evaluator.expression.column
            if len(product.factors) > 1 or isinstance(factor, LevelFactor) or column is None:
                return None
            if factor.evaluator.types[column].kind != "number":
                return None
            columns.append(column)
        return columns

    def _coding(self, outline: _Outline, subterm: Any, rows: Rows) -> NDArray[Any] | None:
        factor = self.factors[outline.index]
        if not isinstance(factor, LevelFactor):
            return None
        coding = subterm.contrast_matrices[outline].matrix
        if len(coding) != len(factor.levels):
            raise DataError(
                f"The contrast in {factor.name!r} has {len(coding)} rows for "
                f"{len(factor.levels)} levels. Give it a row for each level."
            )
        shares = np.bincount(factor.evaluate(rows, Tally()), minlength=len(coding)) / rows.size
        return np.ascontiguousarray(np.vstack([coding, shares @ coding]).T)

    def fill(self, rows: Rows, out: NDArray[Any], tally: Tally) -> None:
        """Write the design into `out`, which has a row for each design column."""
        values = {
            index: factor.evaluate(rows, tally)
            if isinstance(factor, LevelFactor)
            else factor.evaluate(rows)
            for index, factor in enumerate(self.factors)
            if factor.evaluator.spline is None or index in self._interacting
        }
        for product in self._products:
            target = out[product.columns]
            (index, coding), *others = product.factors
            if index not in values:
                self.factors[index].evaluator.write_spline(rows, target)
                continue
            if coding is not None and not others:
                _write_coded(values[index], coding, product.indicated, target)
                continue
            columns = _coded(values[index], coding)
            for index, coding in others:
                # As in patsy, the first factor's columns vary fastest.
                columns = (_coded(values[index], coding)[:, None] * columns).reshape(-1, rows.size)
            target[...] = columns

    def matrix(self, rows: Rows) -> NDArray[Any]:
        """Return the design of some rows, with a column for each design column."""
        out = np.empty((len(self.names), rows.size))
        with np.errstate(all="ignore"):
            self.fill(rows, out, Tally())
        require_finite(out, self.terms, rows)
        return out.T


def _coded(values: NDArray[Any], coding: NDArray[Any] | None) -> NDArray[Any]:
    return values if coding is None else coding.take(values, axis=1)


def _write_coded(
    levels: NDArray[Any], coding: NDArray[Any], indicated: NDArray[Any] | None, out: NDArray[Any]
) -> None:
    if indicated is not None and levels.max(initial=0) < coding.shape[1] - 1:
        np.equal(levels.astype(np.uint8), indicated, out=out)  # twice as quick as a look-up
    else:
        coding.take(levels, axis=1, out=out, mode="clip")


def require_finite(columns: NDArray[Any], terms: Sequence[str], rows: Rows) -> None:
    """Refuse NaN and infinity that a term made of good values, such as the log of zero."""
    finite = np.isfinite(columns)
    if not finite.all():
        column, row = np.argwhere(~finite)[0]
        state = "not a number" if np.isnan(columns[column, row]) else "infinite"
        raise DataError(
            f"The term {terms[column]!r} is {state} in {rows.place(int(row))}. Change the term so "
            "that it is finite on every row, or correct the value."
        )


def _warn_of_quotients(factors: list[NumericFactor | LevelFactor]) -> None:
    """Warn of `a / b` on numbers, where nesting is seldom what was meant."""
    numeric = {f.name: f.evaluator.expression for f in factors if isinstance(f, NumericFactor)}
    for a, b in ((name, e.divisor) for name, e in numeric.items() if e.divisor in numeric):
        warn(
            f"In a formula, {a} / {b} is the two terms {a} + {a}:{b}. For the ratio, write "
            f"I({a} / {b}); otherwise write out those terms."
        )


def _refuse_if_huge(terms: list[list[NumericFactor | LevelFactor]], size: int) -> None:
    """Stop before patsy allocates a contrast matrix, let alone the design."""
    widths = [
        math.prod(len(f.levels) if isinstance(f, LevelFactor) else f.width for f in term)
        for term in terms
    ]
    if sum(widths) - len(terms) <= MAX_COLUMNS and sum(widths) * size <= MAX_CELLS:
        return
    widest = ":".join(factor.name for factor in terms[widths.index(max(widths))])
    raise DataError(
        f"The formula would expand to about {sum(widths):,} columns on {size:,} labeled rows, "
        f"{max(widths):,} of them from the term {widest!r}. The limit is {MAX_COLUMNS:,} added "
        f"columns and {MAX_CELLS:,} cells. If that term is an ID, leave it out, or use it as the "
        'cluster: cov_kwds={"groups": ...}.'
    )
