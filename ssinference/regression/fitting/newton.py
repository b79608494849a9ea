"""Newton's method with step-halving, one evaluation at a time, as each may be a pass over rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.regression.fitting.equations import Curvature, Equation

_MOST_EVALUATIONS = 80
_MOST_HALVINGS = 12
_SINGULAR = 1e-13  # the information's least eigenvalue over its greatest
_LONGEST = 10  # step, in the equation's unit
_NO_WORSE = 1e-5  # after a step this short, the deviance differs by rounding error


class NoSolution(Exception):
    """The search was given up. `boundary` tells whether the family's range held it back."""

    def __init__(self, boundary: bool) -> None:
        self.boundary = boundary


@dataclass(frozen=True)
class Solution:
    """An equation at its root, with the curvature from which the last step was taken."""

    equation: Equation
    curvature: Curvature

    @property
    def bread(self) -> Array:
        """The matrix (k, k) that turns a mean score into a change in the design's coefficients."""
        inverse = np.linalg.inv(self.curvature.information)
        return np.asarray(self.equation.basis.to_design @ inverse)


@dataclass(frozen=True)
class Search:
    """The coefficients to try next, and those to fall back on if they prove worse."""

    equation: Equation
    fallback: Array
    deviance: float = np.inf  # the most that will be accepted
    evaluations: int = 0
    halvings: int = 0
    boundary: bool = False  # whether the last step, at its full length, left the family's range
    started: bool = False  # whether any coefficients have been accepted

    def advance(self, curvature: Curvature, tolerance: float) -> Search | Solution:
        """Take the curvature at the coefficients that were tried, and step on or back."""
        equation = self.equation
        tried = equation.standardised
        outside = not np.isfinite(curvature.deviance)
        boundary = outside or (self.boundary and self.halvings > 0)
        evaluations = self.evaluations + 1
        if evaluations > _MOST_EVALUATIONS:
            raise NoSolution(self.boundary or outside)
        moved = np.linalg.norm(tried - self.fallback) > _NO_WORSE * equation.unit
        if outside or (curvature.deviance > self.deviance and moved):
            return replace(self, evaluations=evaluations, boundary=boundary)._step_back()
        if _singular(curvature.expected, equation.usual_information):
            raise NoSolution(boundary)
        observed = curvature.information
        concave = observed is curvature.expected or not _singular(observed)
        step = np.linalg.solve(observed if concave else curvature.expected, curvature.score)
        if equation.linear:
            return Solution(equation.at(tried + step, curvature), curvature)
        # Where the likelihood is nearly flat, a long step means little.
        longest = max(_LONGEST * equation.unit, float(np.linalg.norm(tried)), 1e-300)
        step /= max(float(np.linalg.norm(step)) / longest, 1)
        stepped = equation.at(tried + step, curvature)
        if concave and np.linalg.norm(step) <= tolerance * stepped.unit:
            return Solution(stepped, curvature)
        return Search(
            stepped, tried, curvature.deviance, evaluations, boundary=boundary, started=True
        )

    def _step_back(self) -> Search:
        most_halvings = 2 * _MOST_HALVINGS if self.started else _MOST_HALVINGS
        if self.halvings < most_halvings:
            halfway = (self.equation.standardised + self.fallback) / 2
            return replace(self, equation=self.equation.at(halfway), halvings=self.halvings + 1)
        if self.started or np.array_equal(self.equation.standardised, self.fallback):
            raise NoSolution(self.boundary)
        return replace(self, equation=self.equation.at(self.fallback), deviance=np.inf)


def _singular(information: Array, usual: float = 0.0) -> bool:
    if not np.isfinite(information).all():
        return True
    sizes = np.linalg.eigvalsh(information)
    return not sizes[0] > _SINGULAR * max(sizes[-1], usual)
