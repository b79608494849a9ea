"""A formula's own operators: the dot, and arithmetic that patsy would read as something else."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence

from ssinference.errors import warn
from ssinference.formula.patsy_adapter import Node


def walk(tree: Node) -> Iterator[Node]:
    """Yield a node and everything below it."""
    pending = [tree]
    while pending:
        node = pending.pop()
        pending.extend(node.operands)
        yield node


def expand_dots(formula: str, dots: Sequence[Node], terms: Sequence[str]) -> str:
    """Write the sum of some terms in the place of each dot."""
    for start in sorted((dot.start for dot in dots), reverse=True):
        formula = formula[:start] + _sum(terms) + formula[start + 1 :]
    return formula


def _sum(terms: Sequence[str]) -> str:
    """Bracket a sum by halves, since patsy recurses once for each + of a flat one."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})" if half else terms[0]


def lists_responses(left: Node) -> bool:
    """Tell whether a left side is only different factors joined by +."""
    nodes = [node for node in walk(left) if node.symbol != "+"]
    return all(node.is_factor for node in nodes) and len({n.symbol for n in nodes}) == len(nodes)


def warn_of_split_comparison(left: Node, text: str) -> None:
    """Warn of `a + b > 1 ~ x`, which is two responses to patsy and one to Python."""
    if len(left.operands) < 2:
        return
    try:
        whole = ast.parse(text, mode="eval").body
    except SyntaxError:
        return
    if isinstance(whole, ast.Compare) and len(whole.ops) == 1:
        warn(
            f"On the left of ~, + separates responses, so {text} is more than one. For a single "
            f"response, write I({text}); for several, put the comparison in I()."
        )


def warn_of_vanishing_terms(right: Node, left_out: Sequence[str]) -> None:
    """Warn where arithmetic outside I() drops a term. `left_out` is what a dot passed over."""
    for node in walk(right):
        if len(node.operands) != 2 or node.symbol == "+":
            continue
        first, second = node.operands
        if node.symbol == "**":
            terms = first.terms()
            if len(terms) == 1:
                code = _spelled(first) if first.is_factor else f"({_spelled(first)})"
                warn(
                    f"In a formula, {code} ** k is just {terms[0].name()}. For a power, write "
                    f"I({code} ** k)."
                )
        elif node.symbol == "-":
            removed = [term for term in second.terms() if term.name() not in left_out]
            if removed and not set(removed) & set(first.terms()):
                code = _spelled(second) if second.is_factor else f"({_spelled(second)})"
                advice = f"For a difference, write I({_last_term(first)} - {code})."
                if code.startswith("C("):
                    advice = "Spell it as it stands there; a dot gives plain names."
                warn(
                    f"In a formula, - removes a term, and {code} is not among those before it, so "
                    f"it plays no part. {advice}"
                )
        elif first.is_factor and first.symbol == second.symbol:
            code = first.symbol
            warn(
                f"In a formula, {code} {node.symbol} {code} is just {code}. For a square, write "
                f"I({code} ** 2)."
            )


def quotients(right: Node) -> dict[str, str]:
    """Return each pair of factors written as `a / b`, which nests b within a."""
    return {
        node.operands[0].symbol: node.operands[1].symbol
        for node in walk(right)
        if node.symbol == "/" and all(operand.is_factor for operand in node.operands)
    }


def _last_term(node: Node) -> str:
    return _spelled(node.operands[-1] if node.symbol == "+" else node)


def _spelled(node: Node) -> str:
    """Write a part of a formula as Python arithmetic."""
    parts = [f"({_spelled(part)})" if part.operands else part.symbol for part in node.operands]
    if len(parts) < 2:
        return node.symbol + "".join(parts)
    return f" {node.symbol.replace(':', '*')} ".join(parts)
