"""Parsing a formula into its responses and its terms, from the columns' names and no rows.

patsy reads the formula's own operators. Each factor is Python code, whose names are then sorted
into the table's columns and the caller's objects.
"""

from __future__ import annotations

import ast
import builtins
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ssinference.errors import DataError
from ssinference.formula import operators
from ssinference.formula.bases import bs, poly
from ssinference.formula.limits import bound_on_terms
from ssinference.formula.patsy_adapter import Node, describe, error_message, syntax_tree
from ssinference.formula.pitfalls import advice_on_name, advice_on_response_name, advice_on_syntax
from ssinference.formula.portable import Portable
from ssinference.formula.syntax import called_name, name_of, parse_code, python_name, quoted_name
from ssinference.formula.terms import Expression, Formula, Terms, columns_of
from ssinference.io.columns import as_term
from ssinference.io.rows import suggestion

# What patsy says when it meets arithmetic among a formula's own operators.
_ARITHMETIC_ERRORS = re.compile("numbers besides|Unary minus|intercept term cannot")
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PATSY_NAMES |= {"bs": bs, "poly": poly}
_DEFAULT_NAMES = _PATSY_NAMES | {"np": np, "pd": pd}
# Strings are matched first, so that the names within them are passed over.
_DOTTED_NAME = re.compile(
    r"""
    '(?:\\.|[^'\\])*'
    | "(?:\\.|[^"\\])*"
    | (?<![\w.]) (?P<name> [^\W\d]\w* (?:\.[^\W\d]\w*)+ )
    """,
    re.VERBOSE,
)


def caller_scope(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """Capture the names visible to whoever called the function that calls this."""
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise DataError("eval_env must be a stack depth or a patsy.EvalEnvironment.")
    if eval_env == -1:  # as in statsmodels: none of the caller's names
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


class Parser:
    """Reads formulas and factors against the labeled table's columns and the caller's names."""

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
        self._not_in_dot: set[str] = set()  # the columns that a dot does not stand for

    def formula(self, text: str, reserved: Collection[str] = ()) -> Formula:
        """Parse `responses ~ terms`.

        A dot stands for every column but the responses' and the `reserved` ones, which options use.
        """
        with self._reading(text):
            code = self._with_dotted_names_quoted(text)
            tree = syntax_tree(code)
            responses = self._responses(code, tree)
            self._not_in_dot = {*reserved, *columns_of(responses)}
            rhs = self._right_side(code, tree)
        main_effects = [term[0] for term in rhs.terms if len(term) == 1]
        self._not_in_dot |= {factor.column or "" for factor in main_effects}
        return Formula(text, responses, rhs)

    def terms(self, text: str, reserved: Collection[str] = ()) -> Terms:
        """Parse a right-hand side given alone.

        A dot also passes over the last formula's responses, reserved columns and plain terms.
        """
        with self._reading(text):
            code = self._with_dotted_names_quoted(text)
            tree = syntax_tree(code)
            if len(tree.operands) == 2:
                raise DataError(f"{code!r} must be terms alone, with no response before a '~'.")
            self._not_in_dot |= set(reserved)
            return self._right_side(code, tree)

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

    @contextmanager
    def _reading(self, text: str) -> Iterator[None]:
        """Turn patsy's errors about a formula into ours."""
        if not isinstance(text, str):
            raise DataError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
        try:
            yield
        except (patsy.PatsyError, SyntaxError, TokenError) as error:
            cause = error_message(error)
            hint = self._advice_on_quoting(text)
            if not hint and _ARITHMETIC_ERRORS.search(cause):
                hint = " Arithmetic goes inside I(), as in I(x / 100)."
            if not hint:
                hint = advice_on_syntax(text)
            raise DataError(f"Cannot read {text!r}: {cause}.{hint}") from None
        except RecursionError:
            raise DataError("The formula has too many terms for patsy. Pass arrays.") from None

    def _responses(self, text: str, tree: Node) -> tuple[Expression, ...]:
        if len(tree.operands) < 2:
            raise DataError(
                f"The formula {text!r} needs responses on its left, as in 'y ~ x' or 'y1 + y2 ~ x'."
            )
        left = tree.operands[0]
        left_text = text[: tree.start].strip()
        if left_text.count("(") > left_text.count(")"):  # the whole formula is in brackets
            left_text = left_text[1:].strip()
        if left.symbol == "~":
            raise DataError(f"The formula {text!r} has more than one ~. Write 'y ~ x + z'.")
        if not operators.lists_responses(left):
            arithmetic = left_text.replace(":", "*") if left.symbol == ":" else left_text
            raise DataError(
                f"The formula {text!r} needs responses on its left, where + separates them and no "
                f"sign does arithmetic.{self._advice_on_quoting(left_text)} To compute one "
                f"response, write I({arithmetic})."
            )
        operators.warn_of_split_comparison(left, left_text)
        factors = [node for node in operators.walk(left) if node.is_factor]
        return tuple(self.expression(node.symbol, is_response=True) for node in reversed(factors))

    def _right_side(self, text: str, tree: Node) -> Terms:
        tree, passed_over = self._with_dots_expanded(text, tree)
        right = tree.operands[-1]
        bound_on_terms(right)
        patsy_terms = describe(tree).rhs_termlist

        terms = []  # each as the codes of its factors
        expressions: dict[str, Expression] = {}  # by code
        for term in patsy_terms:
            codes = [factor.code for factor in term.factors]
            if codes:  # the intercept has no factors
                terms.append(codes)
            for code in codes:
                if code not in expressions:
                    # patsy keeps the name Intercept for the constant.
                    spelling = "Q('Intercept')" if code == "Intercept" else code
                    expressions[code] = self.expression(spelling)

        operators.warn_of_vanishing_terms(right, passed_over)
        for code, divisor in operators.quotients(right).items():
            if code in expressions and code != divisor:
                expressions[code] = replace(expressions[code], divisor=divisor)
        parsed = [tuple(expressions[code] for code in term) for term in terms]
        return Terms(tuple(parsed), intercept=len(terms) < len(patsy_terms))

    def _with_dots_expanded(self, text: str, tree: Node) -> tuple[Node, list[str]]:
        """Return the tree with columns for its dots, and its factors that the dots pass over."""
        factors = [node for node in operators.walk(tree.operands[-1]) if node.is_factor]
        dots = [node for node in factors if node.symbol == "."]
        if not dots:
            return tree, []
        # A column keeps the spelling that it has elsewhere, so that `. - Q("a")` removes it.
        spellings = {}
        for node in factors:
            if node.symbol == ".":
                continue
            factor = self.expression(node.symbol)
            if factor.column and not factor.categorical:
                spellings[factor.column] = factor.code
        passed_over = [code for name, code in spellings.items() if name in self._not_in_dot]
        codes = [spellings.get(name) or as_term(name) for name in self._columns_in_dot(text)]
        expanded = operators.expand_dots(text, dots, codes)
        return syntax_tree(expanded), passed_over

    def _columns_in_dot(self, text: str) -> list[str]:
        """Return the columns that a dot stands for."""
        names = [name for name in self.columns if name not in self._not_in_dot]
        if not names:
            raise DataError(f"The dot in {text!r} stands for no column: {self.table} has no other.")
        not_text = [name for name in names if not isinstance(name, str)]
        if not_text:
            raise DataError(
                f"The dot in {text!r} takes in the column {not_text[0]!r} of {self.table}, whose "
                "name is not text. Rename the columns, as with table.rename(columns=str)."
            )
        return names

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


# What the code of one factor refers to, and what it may do with its columns.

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
    return name in _PATSY_NAMES and (not callable(value) or value is np.poly)


def _is_foreign(name: str, value: Any) -> bool:
    """Tell whether a value is a function or an array of the caller's, which may do anything."""
    if isinstance(value, ModuleType | numbers.Number):
        return False
    return _PATSY_NAMES.get(name) is not value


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
