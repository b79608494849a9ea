"""Which of a design's columns are curved, so that a ridge penalty may shrink those harder.

Splines, polynomials, powers and products are curved. Any other column is plain: a number, its
logarithm, or a level's dummy. So is the straight line that a curved term holds, as bs(x) holds x.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.fitting.ridge import Penalty
from ssinference.formula.factors import LevelFactor
from ssinference.formula.matrix import Design, Factor
from ssinference.formula.portable import unwrapped
from ssinference.formula.syntax import name_of, parse_code
from ssinference.formula.terms import Expression
from ssinference.formula.transforms import BASES, called_transform
from ssinference.io.rows import Rows

_POWER_FUNCTIONS = ("power", "float_power", "pow")
_ROUNDING = 1e-10  # of a standardised column's variance


@dataclass(frozen=True)
class PenaltyRule:
    """How each group's penalty follows from its columns."""

    responses: Sequence[slice]  # of each ridge fit
    free_factors: Collection[str] = ()  # the table's columns whose dummies have no penalty

    def on(self, design: Design, rows: Rows, values: Array) -> Penalty:
        """Sort the columns `values` (n, p) of the labeled rows: the design's, then series terms."""
        width = values.shape[1]
        terms = np.array(design.terms)
        free = np.zeros(width, dtype=bool)
        curved = np.arange(width) >= len(terms)
        lines = []
        for term, factors in design.factors_of_terms.items():
            columns = np.flatnonzero(terms == term)
            if all(map(self._is_free, factors)):
                free[columns] = True
            elif len(factors) > 1 or _is_curved(factors[0]):
                curved[columns] = True
                lines += [(columns, line) for factor in factors for line in _lines(factor, rows)]
        return Penalty(free, curved, _straight_parts(values, curved, lines), self.responses)

    def _is_free(self, factor: Factor) -> bool:
        column = factor.evaluator.expression.column
        return isinstance(factor, LevelFactor) and column in self.free_factors


def _straight_parts(values: Array, curved: Array, lines: list[tuple[Array, Array]]) -> Array:
    """Return slopes (p, s) by which `values` (n, p) give lines that are not yet among them.

    `lines` pairs a curved term's columns with a line (n,) that they may hold.
    """
    size, width = values.shape
    parts = np.empty((width, 0))
    plain = _standardised(values[:, ~curved])
    for columns, line in lines:
        line = _standardised(line)
        correlations = line @ plain / size
        if (correlations**2 > 1 - _ROUNDING).any():
            continue
        slopes = _exact_slopes(values[:, columns], line)
        if slopes is not None:
            part = np.zeros(width)
            part[columns] = slopes
            parts = np.column_stack([parts, part])
            plain = np.column_stack([plain, line])
    return parts


def _is_curved(factor: Factor) -> bool:
    expression = factor.evaluator.expression
    if isinstance(factor, LevelFactor) or expression.column is not None:
        return False
    nodes = ast.walk(parse_code(expression.code))
    return any(_is_basis(node, expression) or _is_power(node, expression) for node in nodes)


def _is_basis(node: ast.AST, expression: Expression) -> bool:
    """Tell whether a node calls a spline or a polynomial."""
    if not isinstance(node, ast.Call):
        return False
    return called_transform(node, unwrapped(expression.scope)) in BASES


def _is_power(node: ast.AST, expression: Expression) -> bool:
    """Tell whether a node raises columns to a power above 1, or multiplies them together."""

    def has_column(operand: ast.AST) -> bool:
        return any(name_of(part) in expression.columns for part in ast.walk(operand))

    def raises(base: ast.AST, exponent: ast.AST) -> bool:
        value = exponent.value if isinstance(exponent, ast.Constant) else None
        return has_column(base) and isinstance(value, int | float) and value > 1

    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return has_column(node.left) and has_column(node.right)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return raises(node.left, node.right)
    if not isinstance(node, ast.Call):
        return False
    function = ast.unparse(node.func).rpartition(".")[2]
    if function in _POWER_FUNCTIONS and len(node.args) == 2:
        return raises(*node.args)
    return function == "square"


def _lines(factor: Factor, rows: Rows) -> list[Array]:
    """Return the plain columns, each (n,), that a term with this factor may hold."""
    if isinstance(factor, LevelFactor):
        return []
    if not _is_curved(factor):
        return list(factor.evaluate(rows))
    return factor.evaluator.transformed_columns(rows)


def _standardised(columns: Array) -> Array:
    """Give columns (n, p) a mean of 0 and a variance of 1, unless they are constant."""
    return ratio(columns - columns.mean(axis=0), columns.std(axis=0))


def _exact_slopes(columns: Array, line: Array) -> Array | None:
    """Return the slopes by which columns (n, p) give a standardised line (n,), if any do."""
    standardised = _standardised(columns)
    slopes = np.linalg.lstsq(standardised, line, rcond=1e-10)[0]
    if not line.any() or np.mean((line - standardised @ slopes) ** 2) > _ROUNDING:
        return None
    return ratio(slopes, columns.std(axis=0))
