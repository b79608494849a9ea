"""Tests of equality in a factor's code, and the reasons why one may never hold."""

from __future__ import annotations

import ast
import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from ssinference.errors import listing
from ssinference.formula.syntax import method_name, name_of, operands_of, parse_code
from ssinference.tables.checks import folded

_TRUTH_VALUES = {"true": True, "false": False}
_SEARCHES = ("contains", "startswith", "endswith", "match", "fullmatch")
_SPELL_ALIKE = "Spell them alike, in case and in spaces."


class Mismatch(NamedTuple):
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
) -> Iterator[Mismatch]:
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
) -> Iterator[Mismatch]:
    """Find a search such as `a.str.contains("b")` that only the letters' case keeps from a hit."""
    accessor, sought, *_ = map(ast.unparse, sides)
    if values_of(ast.unparse(search)) != [False]:
        return
    if True in values_of(f"{accessor}.lower().str.{method_name(search)}({sought}.lower())"):
        subject = accessor.removesuffix(".str")
        yield Mismatch(f"{subject} has {sought} only in another case", _SPELL_ALIKE)


def _mismatch(
    subject: str, own: list[Any], others: list[Any], classes: Collection[Any]
) -> Mismatch | None:
    values = [*own, *others]
    if not own or not others or not all(isinstance(each, str | numbers.Real) for each in values):
        return None  # a date may well equal a text
    own_text = {value for value in own if isinstance(value, str)}
    other_text = {value for value in others if isinstance(value, str)}
    unmatched = {folded(value): value for value in sorted(other_text - own_text)}
    for value in sorted(own_text - other_text):
        if folded(value) in unmatched:
            cause = f"{subject} has {value!r}, which is not {unmatched[folded(value)]!r}"
            return Mismatch(cause, _SPELL_ALIKE)
    if not (own_text or other_text) or not set(own).isdisjoint(others):
        return None
    cause = f"{subject} is {listing(own, 4)} on the labeled rows, and never {listing(others, 4)}"
    if not own_text or not other_text:
        return Mismatch(cause, "Text never equals a number or a boolean: give both sides one type.")
    if ".str" in subject and max(map(len, own_text)) == 1 < min(map(len, other_text)):
        return Mismatch(cause, "A list of one is read as its item, so .str[0] takes one letter.")
    if not other_text.isdisjoint(classes):
        return None
    remedy = "Check the spelling. If it is a rare class, make it one of the column's categories."
    return Mismatch(cause, remedy, is_certain=False)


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
