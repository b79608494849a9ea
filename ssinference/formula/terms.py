"""What a parsed formula is made of: factors, terms and two sides.

A response also knows on which rows it has a value. Its result cannot tell, since `a == b` is False
where b is missing. So its syntax decides: every part needs all of its operands, unless it is one
of the few functions that are made for missing values, such as `fillna`.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ssinference.arrays import Array
from ssinference.formula import transforms
from ssinference.formula.patsy_adapter import transform_class
from ssinference.formula.portable import Portable, unwrapped
from ssinference.formula.syntax import method_name, name_of, operands_of, parse_code


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a piece of Python code and what it refers to."""

    code: str
    columns: tuple[str, ...]
    column: str | None = None  # set when the code is one column, bare or as the subject of C()
    categorical: bool = False  # the code is a call of C()
    typed: bool = False  # it wants text and dates as they are, not as numbers
    row_wise: bool = True  # it is known, from its syntax alone, to depend on its own row only
    foreign: bool = False  # it uses functions or arrays of the caller's
    scope: dict[str, Portable] = field(default_factory=dict, compare=False)  # its other names
    divisor: str | None = field(default=None, compare=False)  # b, if the formula has `this / b`
    is_response: bool = field(default=False, compare=False)  # it stands on the left of ~

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(code=name, columns=(name,), column=name)

    @property
    def learns_scale(self) -> bool:
        """Whether it takes a centre or a scale from the labeled rows."""
        values = unwrapped(self.scope).values()
        return any(value is patsy.center or value is patsy.scale for value in values)

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from the labeled rows, as a spline does."""
        return any(transform_class(value) for value in unwrapped(self.scope).values())

    @property
    def learns_knots(self) -> bool:
        """Whether the labeled rows choose its knots, its bounds or its orthogonal polynomials."""
        if not self.scope:
            return False
        return transforms.has_learned_basis(self.code, unwrapped(self.scope), self.columns)


Term = tuple[Expression, ...]  # the product of these factors


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula."""

    terms: tuple[Term, ...]
    intercept: bool = True

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all the terms, each once."""
        factors = (factor for term in self.terms for factor in term)
        return list(dict.fromkeys(factors))

    def joined(self, terms: Iterable[Term]) -> Terms:
        """Add the terms that are not here yet, counting a:b and b:a as one."""
        present = {frozenset(term) for term in self.terms}
        new = tuple(term for term in terms if frozenset(term) not in present)
        return Terms(self.terms + new, self.intercept)


@dataclass(frozen=True)
class Formula:
    """A parsed formula: its text, its responses and its right-hand side."""

    text: str
    responses: tuple[Expression, ...]
    rhs: Terms


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    """List the columns that some expressions use, each once."""
    names = (name for expression in expressions for name in expression.columns)
    return list(dict.fromkeys(names))


# Responses that may have a value although some of their columns are missing.

_NEED_EITHER = ("fillna", "combine_first", "fmax", "fmin")
_NEED_ANY_LISTED = ("nanmean", "nanmedian", "nanmax", "nanmin", "nansum")
_NEED_NONE = ("isna", "notna", "isnull", "notnull", "isnan")
_MADE_FOR_GAPS = (*_NEED_EITHER, *_NEED_ANY_LISTED, *_NEED_NONE, "where")


def allows_gaps(response: Expression) -> bool:
    """Tell whether a response may do without some of its columns."""
    return any(method_name(node) in _MADE_FOR_GAPS for node in ast.walk(parse_code(response.code)))


def rows_with_value(
    response: Expression, frame: pd.DataFrame, filled: Mapping[str, Array]
) -> Array:
    """Mark the rows that have a response. `filled` marks those with each gold-standard variable."""
    # A row with no gold-standard variable has no label, whatever the code would fill in.
    rows = np.flatnonzero(np.any(list(filled.values()), axis=0))
    columns = {name: _plain(frame[name].take(rows), marks[rows]) for name, marks in filled.items()}
    present = np.zeros(len(frame), bool)
    present[rows] = _has_value(parse_code(response.code).body, response, columns)
    return present


def _plain(column: pd.Series, filled: Array) -> pd.Series:
    """Return a column that compares with any other, with NaN for its missing values."""
    dtype = float if column.dtype.kind in "fiub" else object
    return pd.Series(column.to_numpy(dtype, na_value=np.nan)).where(filled)


def _has_value(node: ast.AST, response: Expression, columns: Mapping[str, pd.Series]) -> Any:
    """Mark the rows on which a part of the code has a value, or return True for all."""
    name = name_of(node)
    if name is not None and name in columns:
        return columns[name].notna().to_numpy()

    def of_each(parts: Any) -> list[Any]:
        return list(np.broadcast_arrays(*(_has_value(part, response, columns) for part in parts)))

    function = method_name(node)
    operands = operands_of(node)
    if function in _NEED_NONE:
        return True
    if function in _NEED_EITHER and len(operands) == 2:
        return np.any(of_each(operands), axis=0)
    if function in _NEED_ANY_LISTED and operands and isinstance(operands[0], ast.List | ast.Tuple):
        return np.any(of_each(operands[0].elts), axis=0)
    if function == "where" and len(operands) == 3 and operands == getattr(node, "args", None):
        condition, first, second = of_each(operands)  # of np.where; a Series' has another order
        holds = _condition(operands[0], response, columns)
        return condition & (first & second if holds is None else np.where(holds, first, second))
    return np.all(of_each(ast.iter_child_nodes(node)), axis=0)


def _condition(
    node: ast.expr, response: Expression, columns: Mapping[str, pd.Series]
) -> Array | None:
    """Evaluate a condition on the gold-standard variables as read, or return None if that fails."""
    # The caller's own functions are left out, as they may not be safe on threads.
    scope = unwrapped(response.scope).items()
    names = {name: each for name, each in scope if not callable(each) or inspect.isbuiltin(each)}
    try:
        with np.errstate(all="ignore"):
            holds = eval(ast.unparse(node), {**names, **columns})
        return np.asarray(holds, bool)
    except Exception:  # any real fault is reported when the typed rows meet it
        return None
