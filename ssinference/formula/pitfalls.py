"""Mistakes in the Python code of a factor, and what to write instead.

Some code runs but means something else than it seems to, as `x ^ 2` does. Some is R's and does not
run. And some compares values that can never be equal, such as text and a number.
"""

from __future__ import annotations

import ast
import numbers
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ssinference.errors import DataError, listing
from ssinference.formula.syntax import method_name, name_of, operands_of, parse_code
from ssinference.io.columns import folded

# Operators that do not mean what they seem to.

# A column of True and False, one of 0 and 1, one of other numbers, or anything else.
OperandKind = Literal["boolean", "binary", "number", "other"]
_KindOf = Callable[[ast.AST], OperandKind]


def refuse_misread_operators(code: str, kind_of: _KindOf) -> None:
    """Refuse operators that would run, but give something else than they seem to."""
    problem = _first_problem(code, kind_of)
    if problem is not None:
        raise DataError(f"In the term {code!r}, {problem}")


def _first_problem(code: str, kind_of: _KindOf) -> str | None:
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


def _is_boolean(node: ast.AST, kind_of: _KindOf) -> bool:
    """Tell whether a node surely gives True and False."""
    if _is_inverted(node) or _is_operation(node, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult):
        return all(_is_boolean(side, kind_of) for side in _operands(node))
    return isinstance(node, ast.Compare) or kind_of(node) == "boolean"


def _has_number(node: ast.AST, kind_of: _KindOf) -> bool:
    """Tell whether a node is a number, or has one among the operands of its ~, & and |."""
    if _is_inverted(node) or _is_operation(node, ast.BitAnd, ast.BitOr):
        return any(_has_number(side, kind_of) for side in _operands(node))
    if isinstance(node, ast.BinOp):
        return not _is_boolean(node, kind_of)
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, bool)
    return kind_of(node) in ("binary", "number")


def _are_logical(sides: list[ast.expr], kind_of: _KindOf) -> bool:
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


# What to write in place of a name or a syntax that Python lacks, most of it from R.

# A rank or a mean that the user computes beforehand comes from the labels too, so it is no cure.
RESPONSE_OF_ONE_ROW = (
    "Use fixed numbers, as in I(y > 50). For a median or another quantile, use SSQuantile. For a "
    "variance or a ratio, estimate means such as y + I(y**2), and combine them with transform(). "
    "For a Gini or any other statistic of the whole column, use SSStatistic. "
    "Do not compute ranks or means beforehand: their error would still be ignored."
)
_WHOLE_COLUMN_FUNCTIONS = (
    "rank",
    "percent_rank",
    "ntile",
    "ecdf",
    "mean",
    "median",
    "quantile",
    "sd",
    "var",
)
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
    if isinstance(getattr(np, name, None), np.ufunc):
        return f" Write np.{name}."
    return ""


def advice_on_response_name(name: str) -> str:
    """Say what to write for an undefined function in a response, or return ""."""
    if name in _WHOLE_COLUMN_FUNCTIONS:
        return f" A response must be a function of its own row. {RESPONSE_OF_ONE_ROW}"
    return advice_on_name(name)


def advice_on_syntax(code: str) -> str:
    """Say what to write for R's syntax in code that Python cannot read, or return ""."""
    # R's as.factor and is.na begin with words that Python reserves.
    dotted = re.search(r"\b(as|is)\s*\.\s*(\w+)", code)
    if dotted:
        return advice_on_name(".".join(dotted.groups()))
    for pattern, advice in _R_SYNTAX.items():
        if re.search(pattern, code):
            return f" {advice}"
    return ""


# Tests of equality that can never hold.

_TRUTH_VALUES = {"true": True, "false": False}
_SEARCHES = ("contains", "startswith", "endswith", "match", "fullmatch")
_SPELL_ALIKE = "Spell them alike, in case and in spaces."


class _Mismatch(NamedTuple):
    """Why two sides are not equal where they seem meant to be."""

    cause: str
    remedy: str
    is_certain: bool = True  # and not a class that is too rare to have been labeled


def with_truth_values(code: str, booleans: Collection[str]) -> str:
    """Write `flag == "true"` as `flag == True`, since a file's true and false are booleans."""
    tree = parse_code(code)
    changed = False
    for subject, other in _equality_tests(tree):
        if name_of(subject) not in booleans or not isinstance(other, ast.Constant):
            continue
        if isinstance(other.value, str) and other.value.lower() in _TRUTH_VALUES:
            other.value = _TRUTH_VALUES[other.value.lower()]
            changed = True
    return ast.unparse(tree) if changed else code


def mismatches(
    code: str, values_of: Callable[[str], list[Any]], classes: Collection[Any]
) -> Iterator[_Mismatch]:
    """Find the comparisons that fail for the way in which their sides are written.

    `values_of` gives the distinct values of a piece of the code on the labeled rows, and `classes`
    has values that are known to exist, though no label may have them.
    """
    compared: dict[str, list[Any]] = defaultdict(list)  # `(a == 1) | (a == 2)` is one test
    for subject, other in _equality_tests(parse_code(code)):
        compared[ast.unparse(subject)] += values_of(ast.unparse(other))
    for part, others in compared.items():
        if found := _mismatch(part, values_of(part), others, classes):
            yield found
    for node in ast.walk(parse_code(code)):
        if method_name(node) in _SEARCHES and len(sides := operands_of(node)) > 1:
            yield from _missed_for_case(node, sides, values_of)


def _missed_for_case(
    search: ast.AST, sides: list[ast.expr], values_of: Callable[[str], list[Any]]
) -> Iterator[_Mismatch]:
    """Find a search such as `a.str.contains("b")` that only the letters' case keeps from a hit."""
    accessor, sought, *_ = map(ast.unparse, sides)
    if values_of(ast.unparse(search)) != [False]:
        return
    if True in values_of(f"{accessor}.lower().str.{method_name(search)}({sought}.lower())"):
        subject = accessor.removesuffix(".str")
        yield _Mismatch(f"{subject} has {sought} only in another case", _SPELL_ALIKE)


def _mismatch(
    subject: str, own: list[Any], others: list[Any], classes: Collection[Any]
) -> _Mismatch | None:
    values = [*own, *others]
    if not own or not others or not all(isinstance(each, str | numbers.Real) for each in values):
        return None  # a date may well equal a text
    own_text = {value for value in own if isinstance(value, str)}
    other_text = {value for value in others if isinstance(value, str)}
    unmatched = {folded(value): value for value in sorted(other_text - own_text)}
    for value in sorted(own_text - other_text):
        if folded(value) in unmatched:
            cause = f"{subject} has {value!r}, which is not {unmatched[folded(value)]!r}"
            return _Mismatch(cause, _SPELL_ALIKE)
    if not (own_text or other_text) or not set(own).isdisjoint(others):
        return None
    cause = f"{subject} is {listing(own, 4)} on the labeled rows, and never {listing(others, 4)}"
    if not own_text or not other_text:
        remedy = "Text never equals a number or a boolean: give both sides one type."
        return _Mismatch(cause, remedy)
    if ".str" in subject and max(map(len, own_text)) == 1 < min(map(len, other_text)):
        return _Mismatch(cause, "A list of one is read as its item, so .str[0] takes one letter.")
    if not other_text.isdisjoint(classes):
        return None
    remedy = "Check the spelling. If it is a rare class, make it one of the column's categories."
    return _Mismatch(cause, remedy, is_certain=False)


def _equality_tests(tree: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Yield (a, b) for each of `a == b`, `a != b`, `a.eq(b)` and `a.isin([b])`, a constant last."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            left = node.left
            right = node.comparators[0]
            yield (right, left) if isinstance(left, ast.Constant) else (left, right)
        elif method_name(node) in ("eq", "ne", "isin") and len(sides := operands_of(node)) == 2:
            subject, other = sides
            yield from ((subject, each) for each in getattr(other, "elts", [other]))
