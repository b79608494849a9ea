"""A formula's own operators: the dot, and arithmetic that patsy would read as something else."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence

from ssinference.errors import warn
from ssinference.formula.patsy_adapter import Node


def walk(tree: Node) -> Iterator[Node]:
    """Yield a node and everything below it, from right to left."""
    pending = [tree]
    while pending:
        node = pending.pop()
        pending.extend(node.operands)
        yield node


def expand_dots(formula: str, dots: Sequence[Node], terms: Sequence[str]) -> str:
    """Write the sum of some terms in the place of each dot."""
    starts = [dot.start for dot in dots]
    for start in sorted(starts, reverse=True):  # the last first, so that the others stay in place
        formula = formula[:start] + _sum(terms) + formula[start + 1 :]
    return formula


def _sum(terms: Sequence[str]) -> str:
    """Bracket a sum by halves, since patsy recurses once for each + of a flat one."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})"


def lists_responses(left: Node) -> bool:
    """Tell whether a left side is only different factors joined by +."""
    nodes = [node for node in walk(left) if node.symbol != "+"]
    symbols = {node.symbol for node in nodes}
    return all(node.is_factor for node in nodes) and len(symbols) == len(nodes)


def warn_of_split_comparison(left: Node, text: str) -> None:
    """Warn of `a + b > 1 ~ x`, which is two responses to patsy and one to Python."""
    if len(left.operands) < 2:
        return
    try:
        as_python = ast.parse(text, mode="eval").body
    except SyntaxError:
        return
    if isinstance(as_python, ast.Compare) and len(as_python.ops) == 1:
        warn(
            f"On the left of ~, + separates responses, so {text} is more than one. For a single "
            f"response, write I({text}); for several, put the comparison in I()."
        )


def warn_of_vanishing_terms(right: Node, passed_over: Sequence[str]) -> None:
    """Warn where arithmetic outside I() drops a term. `passed_over` is what a dot left out."""
    for node in walk(right):
        if len(node.operands) != 2 or node.symbol == "+":
            continue
        first, second = node.operands
        if node.symbol == "**":
            _warn_of_idle_power(first)
        elif node.symbol == "-":
            _warn_of_idle_removal(first, second, passed_over)
        elif first.is_factor and first.symbol == second.symbol:
            code = first.symbol
            warn(
                f"In a formula, {code} {node.symbol} {code} is just {code}. For a square, write "
                f"I({code} ** 2)."
            )


def _warn_of_idle_power(base: Node) -> None:
    """Warn of `x ** 2`, which asks for the interactions of a single term."""
    terms = base.terms()
    if len(terms) == 1:
        code = _as_operand(base)
        warn(
            f"In a formula, {code} ** k is just {terms[0].name()}. For a power, write "
            f"I({code} ** k)."
        )


def _warn_of_idle_removal(first: Node, second: Node, passed_over: Sequence[str]) -> None:
    """Warn of `first - second` if it removes nothing."""
    removed = {term for term in second.terms() if term.name() not in passed_over}
    if not removed or not removed.isdisjoint(first.terms()):
        return
    code = _as_operand(second)
    if code.startswith("C("):
        advice = "Spell it as it stands there; a dot gives plain names."
    else:
        last_term = first.operands[-1] if first.symbol == "+" else first
        advice = f"For a difference, write I({_as_arithmetic(last_term)} - {code})."
    warn(
        f"In a formula, - removes a term, and {code} is not among those before it, so "
        f"it plays no part. {advice}"
    )


def quotients(right: Node) -> dict[str, str]:
    """Return {a: b} for each pair of factors written as `a / b`, which nests b within a."""
    divisors = {}
    for node in walk(right):
        if node.symbol == "/" and all(operand.is_factor for operand in node.operands):
            dividend, divisor = node.operands
            divisors[dividend.symbol] = divisor.symbol
    return divisors


def _as_operand(node: Node) -> str:
    """Write a part of a formula as Python arithmetic, in brackets unless it is one factor."""
    code = _as_arithmetic(node)
    return code if node.is_factor else f"({code})"


def _as_arithmetic(node: Node) -> str:
    """Write a part of a formula as Python arithmetic."""
    operands = []
    for operand in node.operands:
        code = _as_arithmetic(operand)
        operands.append(f"({code})" if operand.operands else code)
    if len(operands) < 2:  # a factor, a number, or a sign before one
        return node.symbol + "".join(operands)
    sign = "*" if node.symbol == ":" else node.symbol
    return f" {sign} ".join(operands)
