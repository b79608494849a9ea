"""Newton's method with step-halving, one evaluation at a time, as each may be a pass over rows.

The reason for a failure is the end of a sentence, whose beginning says which rows were fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError, counted, listing
from ssinference.fitting.equations import Basis, Equation, Family, Observations, ScoreAndHessian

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
    derivatives: ScoreAndHessian

    @property
    def bread(self) -> Array:
        """The matrix (k, k) that turns a mean score into a change in the design's coefficients."""
        inverse = np.linalg.inv(self.derivatives.information)
        return np.asarray(self.equation.basis.to_design @ inverse)


@dataclass(frozen=True)
class NewtonState:
    """The coefficients to try next, and those to fall back on if they prove worse."""

    equation: Equation
    fallback: Array
    deviance: float = np.inf  # the most that will be accepted
    evaluations: int = 0
    halvings: int = 0
    boundary: bool = False  # whether the last step, at its full length, left the family's range
    started: bool = False  # whether any coefficients have been accepted

    def advance(self, derivatives: ScoreAndHessian, tolerance: float) -> NewtonState | Solution:
        """Take the curvature at the coefficients that were tried, and step on or back."""
        equation = self.equation
        tried = equation.standardised
        outside = not np.isfinite(derivatives.deviance)
        boundary = outside or (self.boundary and self.halvings > 0)
        evaluations = self.evaluations + 1
        if evaluations > _MOST_EVALUATIONS:
            raise NoSolution(self.boundary or outside)
        moved = np.linalg.norm(tried - self.fallback) > _NO_WORSE * equation.unit
        if outside or (derivatives.deviance > self.deviance and moved):
            return replace(self, evaluations=evaluations, boundary=boundary)._step_back()
        if _singular(derivatives.expected, equation.usual_information):
            raise NoSolution(boundary)
        observed = derivatives.information
        concave = observed is derivatives.expected or not _singular(observed)
        step = np.linalg.solve(observed if concave else derivatives.expected, derivatives.score)
        if equation.linear:
            return Solution(equation.at(tried + step, derivatives), derivatives)
        # Where the likelihood is nearly flat, a long step means little.
        longest = max(_LONGEST * equation.unit, float(np.linalg.norm(tried)), 1e-300)
        step /= max(float(np.linalg.norm(step)) / longest, 1)
        stepped = equation.at(tried + step, derivatives)
        if concave and np.linalg.norm(step) <= tolerance * stepped.unit:
            return Solution(stepped, derivatives)
        return NewtonState(
            stepped, tried, derivatives.deviance, evaluations, boundary=boundary, started=True
        )

    def _step_back(self) -> NewtonState:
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


class FitFailure(DataError):
    """A model has no fit on some rows."""


@dataclass(frozen=True)
class Form:
    """Which of a design's columns a model uses, and how."""

    names: Sequence[str]  # of the design's columns
    regressors: Array
    intercept: bool
    family: Family | None = None
    instruments: Array | None = None  # the exogenous regressors are among them
    references: Sequence[int] = ()  # the columns that are the first to go, if some are aliased

    def labels(self, basis: Basis) -> list[str]:
        """Name the coefficients."""
        names = [self.names[index] for index in basis.kept]
        return ["Intercept", *names] if basis.intercept else names


def require_residuals(form: Form, basis: Basis, size: int) -> None:
    """Refuse a model with no columns, or with as many as it has rows."""
    if not 0 < len(basis) < size:
        raise FitFailure(
            f"there are no residual degrees of freedom, or no columns: {size:,} labeled "
            f"rows for {len(form.regressors) + form.intercept:,} design columns"
        )


def require_order(form: Form, basis: Basis, instruments: Basis, size: int) -> None:
    """Refuse too many instruments for the rows, or too few for the endogenous columns."""
    assert form.instruments is not None
    if len(instruments) >= size:
        raise FitFailure(
            f"the first stage has no residual degrees of freedom: {size:,} labeled rows for "
            f"{len(form.instruments) + form.intercept:,} design columns"
        )
    if len(instruments) >= len(basis):
        return
    endogenous = [form.names[index] for index in basis.kept if index not in form.instruments]
    used = {*instruments.kept, *basis.kept}
    idle = [form.names[index] for index in form.instruments if index not in used]
    count = len(endogenous) + len(instruments) - len(basis)
    reason = f", as {listing(idle)} is constant or repeats other columns" if idle else ""
    raise FitFailure(
        f"the model is not identified: it has {counted(count, 'instrument')} for "
        f"{listing(endogenous)}{reason}. Give at least one for each endogenous column"
    )


def cause(form: Form, failure: NoSolution) -> str:
    """Say why a search failed on rows that are not known to be separated."""
    family = form.family
    if form.instruments is not None:
        return (
            "the model is not identified, as the instruments do not move each endogenous "
            "regressor in a way of its own. Use other instruments"
        )
    if family is None or family.linear:
        return "the regressors are collinear, or a few rows dwarf the rest. Check for outliers"
    if not failure.boundary or all(family.asymptotes) or family.canonical:
        return "the fit does not converge. Check for outliers, or try another link or fewer terms"
    advice = "Use the log link"
    if family.name == "Binomial":
        advice = (
            'Use the logit link; or family="poisson" for risk ratios, and SSOLS for risk '
            "differences"
        )
    return (
        f"the fit does not converge: with the {family.link_name} link it runs into a boundary, "
        f"beyond which some rows' means are outside the {family.name} family's range. {advice}"
    )


def separation(form: Form, basis: Basis, data: Observations) -> str | None:
    """Name the columns that separate the responses, if any do."""
    if form.family is None:
        return None
    direction = _separating_direction(form.family, basis(data.design).T, data.response)
    if direction is None:
        return None
    slopes = np.abs((basis.to_design @ direction)[basis.slopes] * basis.scale)
    large = slopes > max(slopes.max(initial=0) / 4, 1e-9)
    separating = [form.names[index] for index in basis.kept[large]]
    if np.ptp(data.response) == 0 or not separating:
        return (
            f"the fit does not converge, through separation: the response is always "
            f"{data.response[0]:g}, so the intercept is infinite. Label more rows"
        )
    return (
        f"the fit does not converge, through separation: {listing(separating)} predicts some "
        "responses perfectly, so its coefficient is infinite. Merge rare levels, drop the term, "
        "or label more rows"
    )


def _separating_direction(family: Family, columns: Array, response: Array) -> Array | None:
    """Look for a direction (k,) that raises the likelihood for ever (Konis, 2007).

    It moves each row of `columns` (n, k) whose response is at an asymptote towards that, or not at
    all, and it moves no other row.
    """
    from scipy.optimize import linprog

    sides = np.zeros(len(response))
    for side, limit, asymptote in zip((-1, 1), family.limits, family.asymptotes, strict=True):
        if asymptote:
            sides[response == limit] = side
    if not sides.any():
        return None
    outward = (columns * sides[:, None])[sides != 0]
    fixed = columns[sides == 0]
    program = linprog(
        -outward.sum(axis=0),
        A_ub=-outward,
        b_ub=np.zeros(len(outward)),
        A_eq=fixed,
        b_eq=np.zeros(len(fixed)),
        bounds=(-1, 1),
    )
    if not program.success or (outward @ program.x).max() < 1e-5:
        return None
    return np.asarray(program.x)
