"""The limits on a formula's size, and the checks that refuse it before any column is built."""

from __future__ import annotations

import math

from ssinference.errors import DataError
from ssinference.formula.operators import walk
from ssinference.formula.patsy_adapter import Node

MAX_COLUMNS = 2_000  # that a formula may add to the columns it names
MAX_CELLS = 250_000_000  # in the labeled design matrix: 2 GB
# Repeats make a bound on the terms too high. Up to this many, patsy soon gives the exact count.
_MOST_EXPANDED = 10 * MAX_COLUMNS


def require_small_basis(columns: float, rows: int) -> None:
    """Refuse a spline, a polynomial or a series that passes a limit by itself."""
    if columns - 1 > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise DataError(
            f"The basis would have {columns:,.0f} columns on {rows:,} labeled rows. The limit is "
            f"{MAX_COLUMNS:,} added columns and {MAX_CELLS:,} cells. Use a smaller one."
        )


def bound_on_terms(node: Node) -> int:
    """Return the most terms that part of a formula can have, or refuse far too many products."""
    counts = [bound_on_terms(operand) for operand in node.operands]
    if len(counts) < 2:  # a factor, a number, or a sign before one
        return sum(counts) + node.is_factor
    left, right = counts
    if node.symbol == "-":
        return left
    if node.symbol in ("+", "/"):
        return left + right
    if node.symbol == "**":
        power = node.operands[1].symbol
        highest = min(int(power), left) if power.isdecimal() else 1  # patsy refuses any other
        orders = range(1, min(highest, _MOST_EXPANDED.bit_length()) + 1)  # enough to pass the limit
        terms = sum(math.comb(left, order) for order in orders)
    elif node.symbol == "*":
        terms = left + right + left * right
    else:
        terms = left * right
    factors = len({part.symbol for part in walk(node) if part.is_factor})
    terms = min(terms, 2**factors - 1)
    if terms - factors > _MOST_EXPANDED:
        raise DataError(
            f"The products of {factors:,} variables in the formula would make over "
            f"{_MOST_EXPANDED:,} terms. The limit is {MAX_COLUMNS:,} added columns. Write out the "
            "interactions that matter, or let a learner= find them."
        )
    return terms
