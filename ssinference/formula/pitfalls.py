"""Refusing Python's operators inside a factor where they do not mean what they seem to."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Literal

from ssinference.errors import DataError
from ssinference.formula.syntax import parse_code

# A column of True and False, one of 0 and 1, one of other numbers, or anything else.
OperandKind = Literal["boolean", "binary", "number", "other"]
KindOf = Callable[[ast.AST], OperandKind]


def refuse_misread_operators(code: str, kind_of: KindOf) -> None:
    """Refuse operators that would run, but give something else than they seem to."""
    problem = _first_problem(code, kind_of)
    if problem is not None:
        raise DataError(f"In the term {code!r}, {problem}")


def _first_problem(code: str, kind_of: KindOf) -> str | None:
    body = parse_code(code).body
    if _is_operation(body, ast.BitOr) and _has_number(body, kind_of):
        return (
            "| is Python's bitwise OR, and does not bring in random effects, fixed effects or "
            "instruments. For fixed effects, add C(group), or pass absorb= to SSOLS or SSIV. For "
            f"the OR, write I({code})."
        )
    masks: set[ast.AST] = set()  # the sides of an &: in `flags & ~4`, the ~ is meant for bits
    for node in ast.walk(body):
        sides = _operands(node)
        if _is_operation(node, ast.Add) and all(_is_boolean(side, kind_of) for side in sides):
            return (
                "+ between two booleans is OR and not a count. Write 1 * a + b to count, or a | b "
                "for either."
            )
        if _is_operation(node, ast.BitXor) and not _are_logical(sides, kind_of):
            left, right = map(ast.unparse, sides)
            return (
                f"^ is Python's XOR and not a power. Write I({left} ** {right}), or "
                f"np.bitwise_xor({left}, {right}) for the XOR."
            )
        if _is_operation(node, ast.BitAnd) and not all(map(_is_inverted, sides)):
            masks.update(sides)
        if _is_inverted(node) and node not in masks and _has_number(node, kind_of):
            subject = ast.unparse(node).removeprefix("~")
            return f"~ turns the integers 0 and 1 into -1 and -2. For not, write ({subject} == 0)."
        if any(_has_number(side, kind_of) for side in _unbracketed_logic(node)):
            return (
                "& and | are applied before the comparison. Put each comparison in brackets, as in "
                "I((x > 1) & (z < 2))."
            )
    return None


def _is_boolean(node: ast.AST, kind_of: KindOf) -> bool:
    """Tell whether a node surely gives True and False."""
    if _is_inverted(node) or _is_operation(node, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult):
        return all(_is_boolean(side, kind_of) for side in _operands(node))
    return isinstance(node, ast.Compare) or kind_of(node) == "boolean"


def _has_number(node: ast.AST, kind_of: KindOf) -> bool:
    """Tell whether a node is a number, or has one among the operands of its ~, & and |."""
    if _is_inverted(node) or _is_operation(node, ast.BitAnd, ast.BitOr):
        return any(_has_number(side, kind_of) for side in _operands(node))
    if isinstance(node, ast.BinOp):
        return not _is_boolean(node, kind_of)
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, bool)
    return kind_of(node) in ("binary", "number")


def _are_logical(sides: list[ast.expr], kind_of: KindOf) -> bool:
    """Tell whether the sides of a ^ show that it is meant as XOR."""
    if any(isinstance(side, ast.Compare) for side in sides):
        return True
    return all(_is_boolean(side, kind_of) or kind_of(side) == "binary" for side in sides)


def _unbracketed_logic(node: ast.AST) -> list[ast.expr]:
    """Return a comparison's sides that are a bare `a & b` or `a | b`.

    The tree keeps no brackets, but a side without them starts or ends where the comparison does.
    """
    if not isinstance(node, ast.Compare):
        return []
    first, *inner, last = _operands(node)
    # `flags & 4 > 0` means what it says.
    is_mask = any(isinstance(side, ast.Constant) for side in _operands(first)[1:])
    bare = []
    if first.col_offset == node.col_offset and not is_mask:
        bare.append(first)
    bare.extend(inner)
    if last.end_col_offset == node.end_col_offset:
        bare.append(last)
    return [side for side in bare if _is_operation(side, ast.BitAnd, ast.BitOr)]


def _is_operation(node: ast.AST, *operators: type) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_inverted(node: ast.AST) -> bool:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)


def _operands(node: ast.AST) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
