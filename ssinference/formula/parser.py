"""Parsing a formula into terms, and finding the columns and other names that each one uses."""

from __future__ import annotations

import ast
import builtins
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ssinference.errors import DataError
from ssinference.formula import operators, transforms
from ssinference.formula.patsy_adapter import Node, describe, syntax_tree
from ssinference.formula.pitfalls import advice_on_name, advice_on_syntax
from ssinference.formula.polynomials import poly
from ssinference.formula.portable import Portable
from ssinference.formula.splines import bs
from ssinference.tables.columns import as_term
from ssinference.tables.rows import suggestion

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
PATSY_NAMES |= {"bs": bs, "poly": poly}
_DEFAULT_NAMES = PATSY_NAMES | {"np": np, "pd": pd}
# Strings are matched first, so that the names within them are passed over.
_DOTTED_NAME = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w.])([^\W\d]\w*(?:\.[^\W\d]\w*)+)"""
)
_ROW_WISE_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Constant, ast.Call, ast.keyword, ast.Load, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Tuple),
)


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
    scope: dict[str, Portable] = field(default_factory=dict, compare=False)
    divisor: str | None = field(default=None, compare=False)  # b, if the formula has `this / b`

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, (name,), name)

    @property
    def learns_scale(self) -> bool:
        """Whether it takes a centre or a scale from the labeled rows."""
        return any(
            held.value is f for held in self.scope.values() for f in (patsy.center, patsy.scale)
        )

    @property
    def learns_knots(self) -> bool:
        """Whether the labeled rows choose its knots, its bounds or its orthogonal polynomials."""
        scope = {name: held.value for name, held in self.scope.items()}
        return bool(scope) and transforms.learns_knots(self.code, scope, self.columns)


Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula."""

    terms: tuple[Term, ...]
    intercept: bool = True

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def joined(self, terms: Iterable[Term]) -> Terms:
        """Add the terms that are not here yet."""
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
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def caller_scope(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """Capture the names visible to whoever called the function that calls this."""
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise DataError("eval_env must be a stack depth or a patsy.EvalEnvironment.")
    if eval_env == -1:  # as in statsmodels: none of the caller's names
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


class Parser:
    """Reads formulas against the labeled table's columns and the caller's names."""

    def __init__(self, columns: Sequence[str], table: str, scope: Mapping[str, Any]) -> None:
        self.columns, self.table, self.scope = columns, table, scope
        self._present = set(columns)
        # Python reads the name dose_µg with a Greek letter in the place of the micro sign.
        self._as_read = {
            python_name(n): n for n in columns if isinstance(n, str) and not n.isascii()
        }
        self._taken: set[str] = set()  # columns that a dot does not stand for

    def formula(self, text: str, reserved: Collection[str] = ()) -> Formula:
        """Parse `responses ~ terms`.

        A dot stands for every column but the responses' and the `reserved` ones, which options use.
        """
        with self._reading(text):
            code = self._with_dotted_names_quoted(text)
            tree = syntax_tree(code)
            responses = self._responses(code, tree)
            self._taken = {*reserved, *columns_of(responses)}
            rhs = self._terms(code, tree)
        self._taken |= {term[0].column or "" for term in rhs.terms if len(term) == 1}
        return Formula(text, responses, rhs)

    def terms(self, text: str, reserved: Collection[str] = ()) -> Terms:
        """Parse a right-hand side given alone.

        A dot also passes over the last formula's responses, reserved columns and plain terms.
        """
        with self._reading(text):
            text = self._with_dotted_names_quoted(text)
            tree = syntax_tree(text)
            if len(tree.operands) == 2:
                raise DataError(f"{text!r} must be terms alone, with no response before a '~'.")
            self._taken |= set(reserved)
            return self._terms(text, tree)

    def column_or_expression(self, text: str) -> Expression:
        """Parse an option that may name a column, in any spelling, or be Python code."""
        if not isinstance(text, str):
            raise DataError(
                f"Expected a column's name or an expression, not {type(text).__name__}."
            )
        return Expression.of_column(text) if text in self._present else self.expression(text)

    @contextmanager
    def _reading(self, text: str) -> Iterator[None]:
        """Turn patsy's errors about a formula into ours."""
        if not isinstance(text, str):
            raise DataError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
        try:
            yield
        except (patsy.PatsyError, SyntaxError, TokenError) as error:
            cause, hint = getattr(error, "message", error), self._quoting(text)
            if re.search("numbers besides|Unary minus|intercept term cannot", str(cause)):
                hint = hint or " Arithmetic goes inside I(), as in I(x / 100)."
            raise DataError(
                f"Cannot read {text!r}: {cause}.{hint or advice_on_syntax(text)}"
            ) from None
        except RecursionError:
            raise DataError("The formula has too many terms for patsy. Pass arrays.") from None

    def _responses(self, text: str, tree: Node) -> tuple[Expression, ...]:
        if len(tree.operands) < 2:
            raise DataError(
                f"The formula {text!r} needs responses on its left, as in 'y ~ x' or 'y1 + y2 ~ x'."
            )
        left, written = tree.operands[0], text[: tree.start].strip()
        if written.count("(") > written.count(")"):  # the whole formula is in brackets
            written = written[1:].strip()
        if left.symbol == "~":
            raise DataError(f"The formula {text!r} has more than one ~. Write 'y ~ x + z'.")
        if not operators.lists_responses(left):
            raise DataError(
                f"The formula {text!r} needs responses on its left, where + separates them and no "
                f"sign does arithmetic.{self._quoting(written)} To compute one response, write "
                f"I({written.replace(':', '*') if left.symbol == ':' else written})."
            )
        operators.warn_of_split_comparison(left, written)
        factors = [node for node in operators.walk(left) if node.is_factor]
        return tuple(self.expression(node.symbol) for node in reversed(factors))

    def _terms(self, text: str, tree: Node) -> Terms:
        factors = [node for node in operators.walk(tree.operands[-1]) if node.is_factor]
        dots, left_out = [node for node in factors if node.symbol == "."], []
        if dots:
            # A column keeps the spelling that it has elsewhere, so that `. - Q("a")` removes it.
            named = [self.expression(node.symbol) for node in factors if node.symbol != "."]
            spelled = {e.column: e.code for e in named if e.column and not e.categorical}
            left_out = [code for name, code in spelled.items() if name in self._taken]
            others = [spelled.get(name) or as_term(name) for name in self._other_columns(text)]
            tree = syntax_tree(operators.expand_dots(text, dots, others))
        termlist = describe(tree).rhs_termlist
        terms = [term.factors for term in termlist if term.factors]
        codes = dict.fromkeys(factor.code for term in terms for factor in term)
        # patsy keeps the name Intercept for the constant.
        parsed = {c: self.expression("Q('Intercept')" if c == "Intercept" else c) for c in codes}
        operators.warn_of_vanishing_terms(tree.operands[-1], left_out)
        for code, divisor in operators.quotients(tree.operands[-1]).items():
            if code in parsed and code != divisor:
                parsed[code] = replace(parsed[code], divisor=divisor)
        return Terms(
            tuple(tuple(parsed[factor.code] for factor in term) for term in terms),
            intercept=len(terms) < len(termlist),
        )

    def _other_columns(self, text: str) -> list[str]:
        """Return the columns that a dot stands for."""
        others = [name for name in self.columns if name not in self._taken]
        if not others:
            raise DataError(f"The dot in {text!r} stands for no column: {self.table} has no other.")
        for name in others:
            if not isinstance(name, str):
                raise DataError(
                    f"The dot in {text!r} takes in the column {name!r} of {self.table}, whose name "
                    "is not text. Rename the columns, as with table.rename(columns=str)."
                )
        return others

    def _quoting(self, code: str, containing: str = "") -> str:
        """Point to Q() if a column whose name is not a Python name seems to be meant."""
        for name in self.columns:
            if not isinstance(name, str) or name.isidentifier() or containing not in name:
                continue
            if containing or re.sub(r"\s", "", name) in re.sub(r"\s", "", code):
                return f" The column {name!r} must be written {as_term(name)} in a formula."
        return ""

    def expression(self, code: str) -> Expression:
        """Parse one factor."""
        if code.isidentifier() and code in self._present:
            return Expression.of_column(code)
        code = self._with_dotted_names_quoted(code)
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError:
            hint = self._quoting(code) or advice_on_syntax(code)
            raise DataError(f"The term {code!r} is not valid Python.{hint}") from None
        nodes = list(ast.walk(tree))
        columns, scope = self._resolve(code, nodes)
        body = tree.body
        categorical = isinstance(body, ast.Call) and _calls(body, "C") and bool(body.args)
        subject = body.args[0] if categorical and isinstance(body, ast.Call) else body
        column = name_of(subject)
        foreign = any(
            not isinstance(value, ModuleType | numbers.Number)
            and PATSY_NAMES.get(name) is not value
            for name, value in scope.items()
        )
        plain = all(isinstance(n, _ROW_WISE_SYNTAX) or _is_ufunc(n, scope) for n in nodes)
        return Expression(
            code,
            tuple(columns),
            column if column in columns else None,
            categorical,
            typed=categorical or foreign or "pd" in scope or _handles_text(nodes),
            row_wise=plain and not foreign and not any(isinstance(n, ast.MatMult) for n in nodes),
            foreign=foreign,
            scope={name: Portable(name, value) for name, value in scope.items()},
        )

    def _with_dotted_names_quoted(self, code: str) -> str:
        """Write a column such as judge.score as Q('judge.score')."""

        def quoted(found: re.Match[str]) -> str:
            parts = (found[1] or "").split(".")
            # With a column x, x.max( is its method, whatever other columns there are.
            called = found.string[found.end() :].lstrip().startswith("(")
            for count in range(len(parts) - called, 1, -1):
                if (name := ".".join(parts[:count])) in self._present:
                    return ".".join([as_term(name), *parts[count:]])
            return found[0]

        return _DOTTED_NAME.sub(quoted, code)

    def _resolve(self, code: str, nodes: list[ast.AST]) -> tuple[list[str], dict[str, Any]]:
        """Sort an expression's names into the table's columns and the caller's objects."""
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        wanted = [(node.id, id(node) in called) for node in names if node.id not in bound]
        wanted += [(name, False) for name in map(_quoted, nodes) if name is not None]
        columns, scope = dict[str, None](), {}
        for name, is_called in wanted:
            if name in self._present and not is_called:
                columns[name] = None
            elif name in self._as_read and not is_called:
                columns[self._as_read[name]] = None
            elif name in self.scope and not (is_called and _hides_ours(name, self.scope[name])):
                scope[name] = bs if self.scope[name] is patsy.bs else self.scope[name]
            elif name in _DEFAULT_NAMES or hasattr(builtins, name):
                scope[name] = _DEFAULT_NAMES.get(name, getattr(builtins, name, None))
            elif is_called:
                hint = advice_on_name(name)
                raise DataError(f"The function {name!r} in the term {code!r} is not defined.{hint}")
            else:
                raise self._absent(name, code)
        if not columns:
            if any(hasattr(value, "__len__") for value in scope.values()):
                raise DataError(
                    f"The term {code!r} takes its values from the calling scope, not from a column "
                    f"of {self.table}, so it has none for other rows. Put it in a column of each "
                    "table."
                )
            raise self._absent(code, code)
        return list(columns), scope

    def _absent(self, name: str, code: str) -> DataError:
        hint = self._quoting(code) or f" {suggestion(name, self.columns)}"
        if name != code and name in ("TRUE", "FALSE", "T", "F"):
            hint = advice_on_name(name)
        hint += "" if "Q(" in hint or len(name) < 2 else self._quoting(code, containing=name)
        within = "" if name == code else f", in the term {code!r},"
        return DataError(f"Column {name!r}{within} is absent from {self.table}.{hint}")


def _hides_ours(name: str, value: Any) -> bool:
    """Tell whether a caller's object only happens to be named like a function of formulas."""
    return name in PATSY_NAMES and (not callable(value) or value is np.poly)


def python_name(column: str) -> str:
    """Return a column's name as Python reads it in code."""
    return unicodedata.normalize("NFKC", column)


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node is, bare or in Q()."""
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def _calls(node: ast.Call, name: str) -> bool:
    return isinstance(node.func, ast.Name) and node.func.id == name


def _quoted(node: ast.AST) -> str | None:
    """Return the name in Q("name")."""
    if isinstance(node, ast.Call) and _calls(node, "Q") and len(node.args) == 1:
        argument = node.args[0]
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
            return argument.value
    return None


def _is_ufunc(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    function = getattr(np, node.attr, None) if scope.get(node.value.id) is np else None
    return isinstance(function, np.ufunc) and function.signature is None


def _handles_text(nodes: list[ast.AST]) -> bool:
    """Tell whether code uses an accessor such as .dt, or a string that is data."""
    settings = {id(node.value) for node in nodes if isinstance(node, ast.keyword)}
    settings |= {id(node.args[0]) for node in nodes if isinstance(node, ast.Call) and _quoted(node)}
    return any(
        (isinstance(node, ast.Attribute) and node.attr in ("dt", "str", "cat"))
        or (isinstance(node, ast.Constant) and type(node.value) is str and id(node) not in settings)
        for node in nodes
    )
