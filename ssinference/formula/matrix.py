"""The design matrix. patsy chooses its columns and builds it for the labeled rows.

For chunks of other rows we compute the same columns ourselves, which is several times as quick.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from ssinference.errors import DataError, warn
from ssinference.formula.factors import LevelFactor, NumericFactor, learn_factor
from ssinference.formula.limits import MAX_CELLS, MAX_COLUMNS
from ssinference.formula.patsy_adapter import error_message
from ssinference.formula.terms import Terms
from ssinference.io.columns import ColumnType
from ssinference.io.rows import Rows, Tally

_MOST_LEVELS_IN_A_BYTE = 256
_MOST_SHARED = 200_000  # labels times squared columns in a group; beyond that, each is fitted alone

Factor = NumericFactor | LevelFactor


class _PatsyFactor:
    """A learned factor as patsy takes it. Given no rows, it shows patsy only its shape."""

    origin = None

    def __init__(self, index: int, factor: Factor, rows: Rows) -> None:
        self.index = index  # among the design's factors
        self._factor = factor
        self._name = factor.name
        if isinstance(factor, LevelFactor):
            self._shape = patsy.builtins.C([], factor.contrast(rows), factor.levels)
        else:
            self._shape = np.zeros((1, factor.width))

    def __repr__(self) -> str:
        return repr(self._name)  # patsy's errors quote this

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, rows: Rows | None) -> Any:
        if rows is None:
            return self._shape
        if isinstance(self._factor, NumericFactor):
            return self._factor.evaluate(rows).T
        levels = pd.Index(self._factor.levels, dtype=object, tupleize_cols=False)
        return pd.Categorical.from_codes(self._factor.evaluate(rows, Tally()), levels)


@dataclass(frozen=True)
class _Product:
    """Adjacent columns that are all the products of some factors' columns."""

    columns: slice
    # Each factor's index, and for a categorical one its coding, (columns, levels + groups).
    # The last of those are for the levels that have no label in each group.
    factors: list[tuple[int, NDArray[Any] | None]]
    group_count: int

    def write(self, values: Mapping[int, NDArray[Any]], out: NDArray[Any]) -> None:
        """Write the columns into `out`, (columns, n), given each factor's values by its index."""
        (index, coding), *others = self.factors
        if coding is not None and not others:
            self._write_levels(values[index], coding, out)
            return
        columns = _columns_of_factor(values[index], coding)
        for index, coding in others:
            # As in patsy, the first factor's columns vary fastest.
            later = _columns_of_factor(values[index], coding)
            columns = (later[:, None] * columns).reshape(-1, out.shape[1])
        out[...] = columns

    def _write_levels(self, levels: NDArray[Any], coding: NDArray[Any], out: NDArray[Any]) -> None:
        dummy_levels = self._dummy_levels
        unseen = coding.shape[1] - self.group_count
        if dummy_levels is not None and levels.max(initial=0) < unseen:
            np.equal(levels.astype(np.uint8), dummy_levels, out=out)  # twice as quick as a look-up
        else:
            coding.take(levels, axis=1, out=out, mode="clip")

    @cached_property
    def _dummy_levels(self) -> NDArray[Any] | None:
        """The level that each column marks, (columns, 1), if the first factor has plain dummies."""
        _, coding = self.factors[0]
        if coding is None or coding.shape[1] - self.group_count >= _MOST_LEVELS_IN_A_BYTE:
            return None
        known = coding[:, : -self.group_count]
        levels = known.argmax(axis=1)[:, None]
        dummies = levels == np.arange(known.shape[1])
        return levels.astype(np.uint8) if (known == dummies).all() else None


def _columns_of_factor(values: NDArray[Any], coding: NDArray[Any] | None) -> NDArray[Any]:
    """Return (columns, n): a numeric factor's values, or the coding of each row's level."""
    return values if coding is None else coding.take(values, axis=1)


class Design:
    """The columns of a right-hand side, without the intercept, for G groups of rows. It pickles.

    Attributes
    ----------
    used : (G, p)
        Marks of the columns that each group would have by itself: a dummy for each of its own
        labeled levels, after the first.
    """

    def __init__(self, terms: Terms, types: Mapping[str, ColumnType], rows: Rows) -> None:
        expressions = terms.expressions
        self.intercept = terms.intercept
        self.factors = [learn_factor(expression, types, rows) for expression in expressions]
        _warn_of_quotients(self.factors)

        index_of = {expression: index for index, expression in enumerate(expressions)}
        indexed_terms = [[index_of[expression] for expression in term] for term in terms.terms]
        _refuse_if_huge(self.factors, indexed_terms, rows.size)
        self._interacting = {index for term in indexed_terms if len(term) > 1 for index in term}

        self._indexed_terms = indexed_terms
        info = self._design_info(rows)
        self._info: patsy.DesignInfo | None = info
        self.names: list[str] = info.column_names[1:] if self.intercept else info.column_names
        self.terms: list[str] = []  # the term of each column
        self.factors_of_terms: dict[str, list[Factor]] = {}
        self._products: list[_Product] = []
        groups = rows.cells.get("group", np.zeros(1, int))
        self.used = np.ones((groups.max() + 1, len(self.names)), bool)
        if len(self.used) > 1 and rows.size * len(self.names) ** 2 > _MOST_SHARED * len(self.used):
            raise DataError("The groups have too many columns to be fitted together.")
        for term, subterms in info.term_codings.items():
            if not term.factors:  # the intercept
                continue
            self.factors_of_terms[term.name()] = [self.factors[part.index] for part in term.factors]
            # To keep full rank, patsy may code one term as several products.
            for subterm in subterms:
                self._add_product(term.name(), subterm, rows)

    def _design_info(self, rows: Rows) -> patsy.DesignInfo:
        """Have patsy order, code and name the columns."""
        factors = [_PatsyFactor(index, factor, rows) for index, factor in enumerate(self.factors)]
        patsy_terms = [patsy.INTERCEPT] if self.intercept else []
        for term in self._indexed_terms:
            patsy_terms.append(patsy.Term([factors[index] for index in term]))
        try:
            # The factors need neither data nor names, so both are empty.
            (info,) = patsy.design_matrix_builders(
                [patsy_terms], lambda: iter([None]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError) as error:
            cause = error_message(error)
            raise DataError(f"The formula's terms cannot be coded: {cause}.") from None
        return info

    def _add_product(self, term: str, subterm: patsy.SubtermInfo, rows: Rows) -> None:
        factors = []
        used = np.ones((len(self.used), 1), bool)
        for patsy_factor in subterm.factors:
            factor = self.factors[patsy_factor.index]
            coding = None
            if isinstance(factor, LevelFactor):
                contrast = subterm.contrast_matrices[patsy_factor].matrix
                coding = _coding(factor, contrast)
                own = _own_columns(factor, contrast, rows)
            else:
                own = np.ones((1, factor.width), bool)
            factors.append((patsy_factor.index, coding))
            used = (own[:, :, None] & used[:, None]).reshape(len(used), -1)
        columns = slice(len(self.terms), len(self.terms) + subterm.num_columns)
        self._products.append(_Product(columns, factors, len(used)))
        self.terms += [term] * subterm.num_columns
        self.used[:, columns] = used

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_info": None}  # patsy's objects do not pickle

    @property
    def has_levels(self) -> bool:
        """Whether any factor is categorical."""
        return any(isinstance(factor, LevelFactor) for factor in self.factors)

    @property
    def single_level_factors(self) -> list[str]:
        """The names of the categorical factors that have one level on the labeled rows."""
        categorical = [factor for factor in self.factors if isinstance(factor, LevelFactor)]
        return [factor.name for factor in categorical if len(factor.positions) < 2]

    @property
    def plain_columns(self) -> list[str] | None:
        """The table's columns, in the design's order, if each term is one numeric column."""
        columns = []
        for product in self._products:
            index, _ = product.factors[0]
            factor = self.factors[index]
            column = factor.evaluator.expression.column
            if len(product.factors) > 1 or isinstance(factor, LevelFactor) or column is None:
                return None
            if factor.evaluator.types[column].kind != "number":
                return None
            columns.append(column)
        return columns

    def fill(self, rows: Rows, out: NDArray[Any], tally: Tally) -> None:
        """Write the design of some rows into `out`, (p, n)."""
        values = {}
        for index, factor in enumerate(self.factors):
            if factor.evaluator.spline is not None and index not in self._interacting:
                continue  # it is written straight into its place, below
            if isinstance(factor, LevelFactor):
                values[index] = factor.evaluate(rows, tally)
            else:
                values[index] = factor.evaluate(rows)
        for product in self._products:
            index, _ = product.factors[0]
            if index in values:
                product.write(values, out[product.columns])
            else:
                self.factors[index].evaluator.write_spline(rows, out[product.columns])

    def matrix(self, rows: Rows) -> NDArray[Any]:
        """Have patsy build the design (n, p) of some of the labeled rows."""
        if not self.names:
            return np.empty((rows.size, 0))
        info = self._info or self._design_info(rows)
        keep_gaps = patsy.NAAction(NA_types=[])  # so that the error below can name the row
        with np.errstate(all="ignore"):
            (built,) = patsy.build_design_matrices([info], rows, NA_action=keep_gaps)
        values = np.asarray(built)[:, int(self.intercept) :]
        require_finite(values.T, self.terms, rows)
        return values


def _own_columns(factor: LevelFactor, contrast: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """Mark the columns (G, k) of a factor's contrast matrix that each group would have alone."""
    seen = factor.shares > 0
    if len(seen) == 1 or seen.all():
        return np.ones((1, contrast.shape[1]), bool)
    if factor.contrast(rows) is not None:
        raise DataError(f"The groups lack levels of {factor.name!r}, so their contrasts differ.")
    if contrast.shape[1] == len(contrast):
        return seen
    seen[np.arange(len(seen)), seen.argmax(axis=1)] = False  # the group's reference level
    return seen[:, 1:]


def _coding(factor: LevelFactor, contrast: NDArray[Any]) -> NDArray[Any]:
    """Turn a contrast matrix, (levels, columns), into a coding, (columns, levels + groups).

    A group's added level stands for all that have no label in it, and is coded as its labeled mean.
    """
    if len(contrast) != len(factor.levels):
        raise DataError(
            f"The contrast in {factor.name!r} has {len(contrast)} rows for "
            f"{len(factor.levels)} levels. Give it a row for each level."
        )
    with_unseen = np.vstack([contrast, factor.shares @ contrast])
    return np.ascontiguousarray(with_unseen.T)


def require_finite(columns: NDArray[Any], terms: Sequence[str], rows: Rows) -> None:
    """Refuse NaN and infinity in `columns`, (p, n), such as a term's log of zero."""
    finite = np.isfinite(columns)
    if not finite.all():
        column, row = np.argwhere(~finite)[0]
        state = "not a number" if np.isnan(columns[column, row]) else "infinite"
        raise DataError(
            f"The term {terms[column]!r} is {state} in {rows.place(int(row))}. Change the term so "
            "that it is finite on every row, or correct the value."
        )


def _warn_of_quotients(factors: list[Factor]) -> None:
    """Warn of `a / b` on numbers, where nesting is seldom what was meant."""
    numeric = {factor.name: factor for factor in factors if isinstance(factor, NumericFactor)}
    for a, factor in numeric.items():
        b = factor.evaluator.expression.divisor
        if b in numeric:
            warn(
                f"In a formula, {a} / {b} is the two terms {a} + {a}:{b}. For the ratio, write "
                f"I({a} / {b}); otherwise write out those terms."
            )


def _full_width(factor: Factor) -> int:
    return len(factor.levels) if isinstance(factor, LevelFactor) else factor.width


def _refuse_if_huge(factors: list[Factor], indexed_terms: list[list[int]], size: int) -> None:
    """Stop before patsy allocates a contrast matrix, let alone the design."""
    terms = [[factors[index] for index in term] for term in indexed_terms]
    widths = [math.prod(map(_full_width, term)) for term in terms]
    columns = sum(widths)
    if columns - len(factors) <= MAX_COLUMNS and columns * size <= MAX_CELLS:
        return
    widest_term = terms[widths.index(max(widths))]
    name = ":".join(factor.name for factor in widest_term)
    source = f", {max(widths):,} of them from the term {name!r}"
    advice = "If that term is an ID, leave it out, or use it as the cluster: "
    advice += 'cov_kwds={"groups": ...}.'
    if max(widths) == 1:  # no one term is to blame
        source = ""
        advice = "Use fewer terms."
    raise DataError(
        f"The formula would expand to about {columns:,} columns on {size:,} labeled rows{source}. "
        f"The limit is {MAX_COLUMNS:,} added columns and {MAX_CELLS:,} cells. {advice}"
    )
