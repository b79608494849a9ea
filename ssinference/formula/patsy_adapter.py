"""What we need of patsy beyond its design matrices: syntax trees, contrasts and hypotheses.

patsy does not export most of these. tests/formula/test_patsy_adapter.py fails if a release of patsy
changes one of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix
from patsy.parse_formula import parse_formula

from ssinference.arrays import Array
from ssinference.errors import DataError, listing

_CATEGORICAL_BOX = type(patsy.builtins.C([]))


@dataclass(frozen=True)
class Node:
    """An operator of a formula with its operands, or one factor or number."""

    symbol: str  # such as "+", or the code of a factor
    start: int  # where the symbol stands in the formula
    operands: tuple[Node, ...]
    parsed: Any  # patsy's own node

    @property
    def is_factor(self) -> bool:
        return bool(self.parsed.type == "PYTHON_EXPR")

    def terms(self) -> list[patsy.Term]:
        """Return the terms that this part of a formula stands for, without the intercept."""
        patsy_node = type(self.parsed)
        right_side = patsy_node("~", None, [self.parsed], self.parsed.origin)
        terms = patsy.ModelDesc.from_formula(right_side).rhs_termlist
        return [term for term in terms if term.factors]


def syntax_tree(formula: str) -> Node:
    """Parse a formula. The root is always "~", with one operand if there is no left side."""

    def convert(node: Any) -> Node:
        start = 0 if node.token is None else node.token.origin.start
        symbol = node.type if node.args else node.token.extra
        operands = tuple(map(convert, node.args))
        return Node(symbol, start, operands, node)

    return convert(parse_formula(formula))


def describe(tree: Node) -> patsy.ModelDesc:
    """Expand a parsed formula into its terms."""
    return patsy.ModelDesc.from_formula(tree.parsed)


def error_message(error: Exception) -> str:
    """Return what an error says, without the excerpt of the formula that patsy adds to its own."""
    return str(getattr(error, "message", error))


def as_categorical(value: Any) -> Any:
    """Return a result of C(), which has its `data`, `contrast` and `levels`; None for any other."""
    return value if isinstance(value, _CATEGORICAL_BOX) else None


def contrast_matrix(contrast: Any, levels: list[Any]) -> Any:
    """Return the reduced-rank coding of some levels, a row for each level."""
    return code_contrast_matrix(False, levels, contrast, default=patsy.Treatment).matrix


def transform_class(function: Any) -> Any:
    """Return the class behind a stateful transform such as center(), or None for other values."""
    return getattr(function, "__patsy_stateful_transform__", None)


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R, (m, p), and q, (m,), of the m restrictions R @ params = q on p estimates."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, IndexError, TypeError) as error:
        raise DataError(
            f"Cannot read the hypothesis {hypothesis!r}: {error_message(error)}. The "
            f"estimates are named {listing(names)}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()
