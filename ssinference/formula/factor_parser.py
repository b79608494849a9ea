"""Parsing one factor: which of its names are columns, and what its code may do with them."""

from __future__ import annotations

import ast
import builtins
import numbers
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ssinference.errors import DataError
from ssinference.formula.advice import advice_on_name, advice_on_response_name, advice_on_syntax
from ssinference.formula.polynomials import poly
from ssinference.formula.portable import Portable
from ssinference.formula.splines import bs
from ssinference.formula.syntax import called_name, name_of, parse_code, python_name, quoted_name
from ssinference.formula.terms import Expression
from ssinference.tables.columns import as_term
from ssinference.tables.rows import suggestion

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
PATSY_NAMES |= {"bs": bs, "poly": poly}
_DEFAULT_NAMES = PATSY_NAMES | {"np": np, "pd": pd}

# Strings are matched first, so that the names within them are passed over.
_DOTTED_NAME = re.compile(
    r"""
    '(?:\\.|[^'\\])*'
    | "(?:\\.|[^"\\])*"
    | (?<![\w.]) (?P<name> [^\W\d]\w* (?:\.[^\W\d]\w*)+ )
    """,
    re.VERBOSE,
)

# Code that has only these nodes cannot reach other rows, unless a function that it calls does.
_ROW_WISE_SYNTAX = (
    ast.Expression,
    ast.Name,
    ast.Load,
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.Call,
    ast.keyword,
    ast.BinOp,
    ast.operator,
    ast.UnaryOp,
    ast.unaryop,
    ast.Compare,
    ast.cmpop,
)


class FactorParser:
    """Reads factors against the labeled table's columns and the caller's names."""

    def __init__(self, columns: Sequence[str], table: str, scope: Mapping[str, Any]) -> None:
        self.columns = columns
        self.table = table  # its name in messages
        self.scope = scope
        self._column_set = set(columns)
        # Python reads the name dose_µg with a Greek letter in the place of the micro sign.
        self._column_read_as = {
            python_name(name): name
            for name in columns
            if isinstance(name, str) and not name.isascii()
        }

    def column_or_expression(self, text: str) -> Expression:
        """Parse an option that may name a column, in any spelling, or be Python code."""
        if not isinstance(text, str):
            raise DataError(
                f"Expected a column's name or an expression, not {type(text).__name__}."
            )
        if text in self._column_set:
            return Expression.of_column(text)
        return self.expression(text)

    def expression(self, code: str, *, is_response: bool = False) -> Expression:
        """Parse one factor."""
        if code.isidentifier() and code in self._column_set:
            return Expression(code, columns=(code,), column=code, is_response=is_response)
        code = self._with_dotted_names_quoted(code)
        try:
            tree = parse_code(code)
        except SyntaxError:
            hint = self._advice_on_quoting(code) or advice_on_syntax(code)
            raise DataError(f"The term {code!r} is not valid Python.{hint}") from None
        nodes = list(ast.walk(tree))
        columns, scope = self._resolve(code, nodes, is_response)

        subject = _subject_of_c(tree.body)
        categorical = subject is not None
        column = name_of(subject or tree.body)
        foreign = any(_is_foreign(name, value) for name, value in scope.items())
        return Expression(
            code=code,
            columns=tuple(columns),
            column=column if column in columns else None,
            categorical=categorical,
            typed=categorical or foreign or "pd" in scope or _handles_text(nodes),
            row_wise=not foreign and all(_is_row_wise(node, scope) for node in nodes),
            foreign=foreign,
            scope={name: Portable(name, value) for name, value in scope.items()},
            is_response=is_response,
        )

    def _with_dotted_names_quoted(self, code: str) -> str:
        """Write a column such as judge.score as Q('judge.score')."""

        def quote(match: re.Match[str]) -> str:
            if match["name"] is None:
                return match[0]
            parts = match["name"].split(".")
            longest = len(parts)
            # With a column x, x.max( is its method, whatever other columns there are.
            if code[match.end() :].lstrip().startswith("("):
                longest -= 1
            for count in range(longest, 1, -1):
                name = ".".join(parts[:count])
                if name in self._column_set:
                    return ".".join([as_term(name), *parts[count:]])
            return match[0]

        return _DOTTED_NAME.sub(quote, code)

    def _resolve(
        self, code: str, nodes: list[ast.AST], is_response: bool
    ) -> tuple[list[str], dict[str, Any]]:
        """Sort an expression's names into the table's columns and the caller's objects."""
        columns: list[str] = []
        scope: dict[str, Any] = {}
        for name, is_called in _free_names(nodes):
            if name in self._column_set and not is_called:
                columns.append(name)
            elif name in self._column_read_as and not is_called:
                columns.append(self._column_read_as[name])
            else:
                scope[name] = self._look_up(name, is_called, code, is_response)
        if columns:
            return list(dict.fromkeys(columns)), scope
        if any(hasattr(value, "__len__") for value in scope.values()):
            raise DataError(
                f"The term {code!r} takes its values from the calling scope, not from a column "
                f"of {self.table}, so it has none for other rows. Put it in a column of each "
                "table."
            )
        raise self._absent_column(code, code)

    def _look_up(self, name: str, is_called: bool, code: str, is_response: bool) -> Any:
        """Return what a name that is no column stands for: the caller's, ours or Python's."""
        if name in self.scope:
            value = self.scope[name]
            if value is patsy.bs:
                return bs  # patsy's refuses values outside the labeled range
            if not (is_called and _is_namesake(name, value)):
                return value
        if name in _DEFAULT_NAMES:
            return _DEFAULT_NAMES[name]
        if hasattr(builtins, name):
            return getattr(builtins, name)
        if is_called:
            hint = advice_on_response_name(name) if is_response else advice_on_name(name)
            raise DataError(f"The function {name!r} in the term {code!r} is not defined.{hint}")
        raise self._absent_column(name, code)

    def _absent_column(self, name: str, code: str) -> DataError:
        hint = self._advice_on_quoting(code) or f" {suggestion(name, self.columns)}"
        if name != code and name in ("TRUE", "FALSE", "T", "F"):
            hint = advice_on_name(name)
        if "Q(" not in hint and len(name) >= 2:
            hint += _advice_to_quote([column for column in self._odd_columns() if name in column])
        within = "" if name == code else f", in the term {code!r},"
        return DataError(f"Column {name!r}{within} is absent from {self.table}.{hint}")

    def _advice_on_quoting(self, code: str) -> str:
        """Point to Q() if some code spells out a column that needs it, or return ""."""
        code = _without_spaces(code)
        meant = [name for name in self._odd_columns() if _without_spaces(name) in code]
        return _advice_to_quote(meant)

    def _odd_columns(self) -> list[str]:
        """Return the columns whose names are not Python names."""
        return [name for name in self.columns if isinstance(name, str) and not name.isidentifier()]


def _advice_to_quote(columns: list[str]) -> str:
    if not columns:
        return ""
    return f" The column {columns[0]!r} must be written {as_term(columns[0])} in a formula."


def _without_spaces(text: str) -> str:
    return re.sub(r"\s", "", text)


def _free_names(nodes: list[ast.AST]) -> list[tuple[str, bool]]:
    """Return each name that code needs from outside itself, and whether it is called there."""
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    # A comprehension or a lambda has variables of its own.
    local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    bare = [(node.id, node in functions) for node in names if node.id not in local]
    quoted = [(name, False) for name in map(quoted_name, nodes) if name is not None]
    return bare + quoted


def _subject_of_c(node: ast.expr) -> ast.expr | None:
    """Return x if a node is C(x, ...)."""
    if isinstance(node, ast.Call) and called_name(node) == "C" and node.args:
        return node.args[0]
    return None


def _is_namesake(name: str, value: Any) -> bool:
    """Tell whether a caller's object only happens to be named like a function of formulas."""
    return name in PATSY_NAMES and (not callable(value) or value is np.poly)


def _is_foreign(name: str, value: Any) -> bool:
    """Tell whether a value is a function or an array of the caller's, which may do anything."""
    if isinstance(value, ModuleType | numbers.Number):
        return False
    return PATSY_NAMES.get(name) is not value


def _is_row_wise(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.MatMult):
        return False
    return isinstance(node, _ROW_WISE_SYNTAX) or _is_elementwise_ufunc(node, scope)


def _is_elementwise_ufunc(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    """Tell whether a node is a function such as np.log, and not one such as np.matmul."""
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    if scope.get(node.value.id) is not np:
        return False
    function = getattr(np, node.attr, None)
    return isinstance(function, np.ufunc) and function.signature is None


def _handles_text(nodes: list[ast.AST]) -> bool:
    """Tell whether code uses an accessor such as .dt, or a string that is data."""
    # The strings in constraints="center" and Q("name") are not data.
    settings = {node.value for node in nodes if isinstance(node, ast.keyword)}
    settings |= {node.args[0] for node in nodes if isinstance(node, ast.Call) and quoted_name(node)}
    for node in nodes:
        if isinstance(node, ast.Attribute) and node.attr in ("dt", "str", "cat"):
            return True
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in settings:
            return True
    return False
