"""Parsing: which columns and which of the caller's names each part of a formula uses."""

from __future__ import annotations

import ast
import builtins
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

from ssinference.design.portable import Portable
from ssinference.design.splines import bs
from ssinference.errors import DataError, warn
from ssinference.tables.columns import as_term
from ssinference.tables.rows import suggestion

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"bs": bs}
_DEFAULT_NAMES = PATSY_NAMES | {"np": np, "pd": pd}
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

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, (name,), name)

    @property
    def learns_scale(self) -> bool:
        """Whether it takes a centre or a scale from the labeled rows."""
        return any(
            held.value is f for held in self.scope.values() for f in (patsy.center, patsy.scale)
        )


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
    """Responses and terms."""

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

    def formula(self, text: str, reserved: Collection[str] = ()) -> Formula:
        """Parse `responses ~ terms`. `reserved` names the columns that options use."""
        description = self._describe(text)
        if not description.lhs_termlist or any(
            len(term.factors) != 1 for term in description.lhs_termlist
        ):
            raise DataError(
                f"The formula {text!r} needs responses on its left, as in 'y ~ x' or "
                "'y1 + y2 ~ x'. Write a product as I(y1 * y2)."
            )
        responses = [self.expression(term.factors[0].code) for term in description.lhs_termlist]
        return Formula(text, tuple(responses), self._terms(description))

    def terms(self, text: str) -> Terms:
        """Parse a right-hand side given alone."""
        description = self._describe(text)
        if description.lhs_termlist:
            raise DataError(f"{text!r} must be terms alone, with no response before a '~'.")
        return self._terms(description)

    def column_or_expression(self, text: str) -> Expression:
        """Parse an option that may name a column, in any spelling, or be Python code."""
        if not isinstance(text, str):
            raise DataError(
                f"Expected a column's name or an expression, not {type(text).__name__}."
            )
        return Expression.of_column(text) if text in self._present else self.expression(text)

    def _describe(self, text: str) -> patsy.ModelDesc:
        if not isinstance(text, str):
            raise DataError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
        try:
            tree = parse_formula(text)
            _warn_of_idle_powers(tree)
            return patsy.ModelDesc.from_formula(tree)
        except (patsy.PatsyError, SyntaxError) as error:
            cause = getattr(error, "message", error)
            raise DataError(f"Cannot read {text!r}: {cause}.{self._quoting(text)}") from None
        except RecursionError:
            raise DataError("The formula has too many terms for patsy. Pass arrays.") from None

    def _terms(self, description: patsy.ModelDesc) -> Terms:
        terms = [term.factors for term in description.rhs_termlist if term.factors]
        codes = dict.fromkeys(factor.code for term in terms for factor in term)
        parsed = {code: self.expression(code) for code in codes}
        return Terms(
            tuple(tuple(parsed[factor.code] for factor in term) for term in terms),
            intercept=len(terms) < len(description.rhs_termlist),
        )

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
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError:
            raise DataError(
                f"The term {code!r} is not valid Python.{self._quoting(code)}"
            ) from None
        nodes = list(ast.walk(tree))
        columns, scope = self._resolve(code, nodes)
        for node in nodes:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                _refuse_caret(code, node)
        body = tree.body
        categorical = isinstance(body, ast.Call) and _calls(body, "C") and bool(body.args)
        subject = body.args[0] if categorical and isinstance(body, ast.Call) else body
        column = subject.id if isinstance(subject, ast.Name) else _quoted(subject)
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
            elif name in self.scope:
                scope[name] = bs if self.scope[name] is patsy.bs else self.scope[name]
            elif name in _DEFAULT_NAMES or hasattr(builtins, name):
                scope[name] = _DEFAULT_NAMES.get(name, getattr(builtins, name, None))
            elif is_called:
                hint = f" Write np.{name}." if hasattr(np, name) else ""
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
        hint += "" if "Q(" in hint or len(name) < 2 else self._quoting(code, containing=name)
        within = "" if name == code else f", in the term {code!r},"
        return DataError(f"Column {name!r}{within} is absent from {self.table}.{hint}")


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


def _refuse_caret(code: str, node: ast.BinOp) -> None:
    if not any(isinstance(side, ast.Compare) for side in (node.left, node.right)):
        power = f"I({ast.unparse(node.left)} ** {ast.unparse(node.right)})"
        raise DataError(
            f"In the term {code!r}, ^ is Python's XOR and not a power. Write {power}; for the "
            "XOR of two booleans, use !=."
        )


def refuse_boolean_sum(code: str, booleans: Sequence[str]) -> None:
    """Refuse a + b on booleans, which numpy takes as OR where people mean a count."""

    def is_boolean(node: ast.AST) -> bool:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return is_boolean(node.operand)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
            return is_boolean(node.left) and is_boolean(node.right)
        name = node.id if isinstance(node, ast.Name) else _quoted(node)
        return isinstance(node, ast.Compare) or name in booleans

    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add)
            and is_boolean(node.left)
            and is_boolean(node.right)
        ):
            raise DataError(
                f"In the term {code!r}, + between two booleans is OR and not a count. Write "
                "1 * a + b to count, or a | b for either."
            )


def _warn_of_idle_powers(tree: Any) -> None:
    pending = [tree]
    while pending:
        node = pending.pop()
        pending.extend(node.args)
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            code = node.args[0].token.extra
            warn(f"In a formula, {code} ** k is just {code}. For a power, write I({code} ** k).")
