"""Parsing a formula into its responses and its terms."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from tokenize import TokenError
from typing import Any

import patsy

from ssinference.errors import DataError
from ssinference.formula import operators
from ssinference.formula.advice import advice_on_syntax
from ssinference.formula.factor_parser import FactorParser
from ssinference.formula.limits import bound_on_terms
from ssinference.formula.patsy_adapter import Node, describe, error_message, syntax_tree
from ssinference.formula.terms import Expression, Formula, Terms, columns_of
from ssinference.tables.columns import as_term

__all__ = ["Expression", "Formula", "Parser", "Terms", "caller_scope", "columns_of"]

# What patsy says when it meets arithmetic among a formula's own operators.
_ARITHMETIC_ERRORS = re.compile("numbers besides|Unary minus|intercept term cannot")


def caller_scope(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """Capture the names visible to whoever called the function that calls this."""
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise DataError("eval_env must be a stack depth or a patsy.EvalEnvironment.")
    if eval_env == -1:  # as in statsmodels: none of the caller's names
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


class Parser(FactorParser):
    """Reads whole formulas, as well as single factors."""

    def __init__(self, columns: Sequence[str], table: str, scope: Mapping[str, Any]) -> None:
        super().__init__(columns, table, scope)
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
