"""Code inside a term that does not mean in Python what its writer meant, most of it from R."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable

import numpy as np

from ssinference.errors import DataError

_NATURAL_SPLINE = "For a natural cubic spline, write cr(x, df=4, constraints='center')."
_R_NAMES = {
    **dict.fromkeys(["factor", "as.factor", "as.character"], "For categories, write C(x)."),
    **dict.fromkeys(["ordered", "as.ordered"], "For ordered categories, write C(x, Poly)."),
    **dict.fromkeys(["ns", "rcs"], _NATURAL_SPLINE),
    **dict.fromkeys(["s", "lo", "pspline"], "For a smooth term, write bs(x, df=5)."),
    **dict.fromkeys(["as.numeric", "as.integer"], "For true as 1, write I(1 * (x > 0))."),
    **dict.fromkeys(["mean", "sd"], "To centre or scale, write center(x) or standardize(x)."),
    **dict.fromkeys(["lag", "lead", "diff", "rank"], "Put its values in a column of each table."),
    **dict.fromkeys(["TRUE", "FALSE", "T", "F"], "Python spells them True and False."),
    "relevel": "To choose the reference level, write C(x, Treatment('level')).",
    "interaction": "For every combination of levels, write C(a):C(b).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with breaks that cover every value.",
    "c": "Write a list in square brackets, as in [1, 2].",
    "cbind": "For several responses, write y1 + y2 ~ x.",
    "offset": "An offset is an option of the model: pass offset=.",
    "is.na": 'To keep rows with gaps and mark them, pass missing="indicator".',
    "polym": "Write poly(x, z, degree=2).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum.",
    "pmax": "Write np.maximum.",
    "ceiling": "Write np.ceil.",
    "ln": "Write np.log.",
    **dict.fromkeys(["logit", "qlogis"], "Write np.log(p / (1 - p))."),
    **{f"a{name}": f"Write np.arc{name}." for name in ("sin", "cos", "tan", "sinh", "tanh")},
    **{name: f"Write np.{name}." for name in ("where", "clip")},
}
_R_SYNTAX = {
    r"[\u2010-\u2015\u2212\u00d7\u00f7\u02dc\u223c\u2018\u2019\u201c\u201d]": (
        "Retype its dashes, quotation marks and other signs as plain - \" ' ~ * /."
    ),
    r"^\s*\.\s*$|\(\s*\.\s*[,)]": "A dot must be a term of its own, after the ~.",
    r"`": 'Write a name in backticks as Q("name").',
    r"%\s*in\s*%": "For %in%, write x.isin([1, 2]).",
    r"%\s*/\s*%": "For %/%, write I(x // 2).",
    r"%\s*%": "For %%, write I(x % 2).",
    r"&\s*&|\|\s*\|": "Write & for and, | for or, and each comparison in brackets.",
    r"!(?!=)": "For not, write I(x == 0).",
    r"[.)]\s*\^": "For interactions up to an order, write ** in place of ^, as in (a + b)**2.",
    r":\s*:": "Leave out the name of the R package.",
    r"\$": "Name the column alone, without its table.",
}


def advice_on_name(name: str) -> str:
    """Say what to write for an undefined name that R or numpy has, or return ""."""
    if name in _R_NAMES:
        return f" {_R_NAMES[name]}"
    return f" Write np.{name}." if isinstance(getattr(np, name, None), np.ufunc) else ""


def advice_on_syntax(code: str) -> str:
    """Say what to write for R's syntax in code that Python cannot read, or return ""."""
    dotted = re.search(r"\b(as|is)\s*\.\s*(\w+)", code)
    if dotted:
        return advice_on_name(".".join(dotted.groups()))
    return next((f" {text}" for pattern, text in _R_SYNTAX.items() if re.search(pattern, code)), "")


def refuse_misread_operators(code: str, kind_of: Callable[[ast.AST], str]) -> None:
    """Refuse operators that would run, but give something else than they seem to.

    `kind_of` says whether a node is a "boolean" column, a "binary" one of 0 and 1, another
    "number" column, or "other".
    """

    def is_boolean(node: ast.AST) -> bool:
        if _is_inverted(node):
            return all(map(is_boolean, _operands(node)))
        if _is_operation(node, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult):
            return all(map(is_boolean, _operands(node)))
        return isinstance(node, ast.Compare) or kind_of(node) == "boolean"

    def has_number(node: ast.AST) -> bool:
        if _is_inverted(node) or _is_operation(node, ast.BitAnd, ast.BitOr):
            return any(map(has_number, _operands(node)))
        if isinstance(node, ast.BinOp | ast.Constant):
            return not is_boolean(node) and not isinstance(getattr(node, "value", 0), bool)
        return kind_of(node) in ("binary", "number")

    def refuse(problem: str) -> None:
        raise DataError(f"In the term {code!r}, {problem}")

    body = ast.parse(code.strip(), mode="eval").body
    if _is_operation(body, ast.BitOr) and has_number(body):
        refuse(
            "| is Python's bitwise OR, and does not bring in random effects, fixed effects or "
            "instruments. For fixed effects, add C(group), or pass absorb= to SSOLS or SSIV. For "
            f"the OR, write I({code})."
        )
    masks = set[ast.AST]()
    for node in ast.walk(body):
        sides = _operands(node)
        if _is_operation(node, ast.Add) and all(map(is_boolean, sides)):
            refuse(
                "+ between two booleans is OR and not a count. Write 1 * a + b to count, or a | b "
                "for either."
            )
        if _is_operation(node, ast.BitXor) and not (
            any(isinstance(side, ast.Compare) for side in sides)
            or all(is_boolean(side) or kind_of(side) == "binary" for side in sides)
        ):
            left, right = map(ast.unparse, sides)
            refuse(
                f"^ is Python's XOR and not a power. Write I({left} ** {right}), or "
                f"np.bitwise_xor({left}, {right}) for the XOR."
            )
        if _is_operation(node, ast.BitAnd) and not all(map(_is_inverted, sides)):
            masks.update(sides)
        if _is_inverted(node) and node not in masks and has_number(node):
            subject = ast.unparse(node).removeprefix("~")
            refuse(f"~ turns the integers 0 and 1 into -1 and -2. For not, write ({subject} == 0).")
        if isinstance(node, ast.Compare) and any(map(has_number, _unbracketed_logic(node))):
            refuse(
                "& and | are applied before the comparison. Put each comparison in brackets, as in "
                "I((x > 1) & (z < 2))."
            )


def _is_operation(node: ast.AST, *operators: type) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_inverted(node: ast.AST) -> bool:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)


def _operands(node: ast.AST) -> list[ast.expr]:
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _unbracketed_logic(comparison: ast.Compare) -> list[ast.expr]:
    """Return the sides that are a bare `a & b` or `a | b`, but for a mask such as `flags & 4`."""
    first, *inner, last = _operands(comparison)
    masked = any(isinstance(side, ast.Constant) for side in _operands(first)[1:])
    bare = [first] * (first.col_offset == comparison.col_offset and not masked)
    bare += [*inner, *[last] * (last.end_col_offset == comparison.end_col_offset)]
    return [side for side in bare if _is_operation(side, ast.BitAnd, ast.BitOr)]
