"""A regression's fit to the n labeled rows, with each row's influence on its k coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.regression.linear_model import OLS

from ssinference.arrays import Array
from ssinference.arrays.matrices import cross_products
from ssinference.fitting.equations import (
    Basis,
    Equation,
    Family,
    GeneralisedEquation,
    Observations,
    ScoreAndHessian,
    TwoStageEquation,
)
from ssinference.fitting.hat import Hat
from ssinference.fitting.newton import (
    FitFailure,
    Form,
    NewtonState,
    NoSolution,
    Solution,
    cause,
    require_order,
    require_residuals,
    separation,
)

CONVERGED = 1e-9  # of a standardised coefficient


@dataclass(frozen=True)
class LabeledFit:
    """A model fitted to the labeled rows. A row's influence is weights * residuals + misfit.

    Attributes
    ----------
    weights : (n, k)
        Each response's weight in each coefficient: the bread times the row's x and its share.
    residuals : (n, 1)
    misfit : (n, k), optional
        The further influence through a first stage; see `TwoStageEquation`.
    """

    data: Observations
    solution: Solution
    weights: Array
    residuals: Array
    hat: Hat
    misfit: Array | None = None

    @classmethod
    def of(cls, solution: Solution, data: Observations, shares: Array) -> LabeledFit:
        """Work out the influence at a solution, given each row's share (n,) of the fit."""
        scores = solution.equation.scores(data)
        bread = solution.bread
        columns = scores.columns * scores.root
        weights = (bread @ columns * (shares / scores.deviation)).T
        axes = np.linalg.qr((columns * np.sqrt(shares)).T)[0]
        hat = Hat.of(axes, np.sqrt(shares) / scores.deviation)
        misfit = None if scores.misfit is None else (bread @ scores.misfit * shares).T
        return cls(data, solution, weights, scores.residuals[:, None], hat, misfit)

    @property
    def equation(self) -> Equation:
        """The equation at the fitted coefficients."""
        return self.solution.equation

    @property
    def fitted(self) -> Array:
        """The fitted means (n,)."""
        return np.asarray(self.data.response - self.residuals[:, 0])

    @property
    def influence(self) -> Array:
        """Each row's influence (n, k), not corrected for leverage."""
        influence = self.weights * self.residuals
        return np.asarray(influence if self.misfit is None else influence + self.misfit)

    def influence_under(self, shares: Array, dfbeta: Array, response: Array | None = None) -> Array:
        """Return the influence (n, k) under shares that lower the coefficients by `dfbeta`."""
        equation = self.equation
        data = self.data if response is None else replace(self.data, response=response)
        moved = equation.standardised - np.linalg.solve(equation.basis.to_design, dfbeta)
        derivatives = derivatives_on(equation.at(moved), data, shares)
        return self.of(
            Solution(equation.at(moved, derivatives), derivatives), data, shares
        ).influence

    def influence_with(self, data: Observations, shares: Array) -> Array:
        """Return the influence (n, k) that each row would have, were its data these."""
        with np.errstate(all="ignore"):
            parts = self.equation.scores(data)
            scores = parts.columns * (parts.root / parts.deviation * parts.residuals)
        return np.asarray((self.solution.bread @ scores * shares).T)


def fit_equation(form: Form, data: Observations, weights: Array) -> LabeledFit:
    """Fit a model to the labeled rows, leaving out aliased columns, or raise `FitFailure`."""
    shares = weights / weights.sum()
    basis = independent_basis(data, form.regressors, form.intercept, weights, form.references)
    require_residuals(form, basis, len(weights))
    with np.errstate(all="ignore"):
        solution = _solve(form, _start(form, basis, data, weights), data, shares)
        if form.instruments is not None:  # a second step recovers the digits that squaring lost
            solution = _solve(
                form, NewtonState(solution.equation, np.zeros(len(basis))), data, shares
            )
        return LabeledFit.of(solution, data, shares)


def derivatives_on(equation: Equation, data: Observations, shares: Array) -> ScoreAndHessian:
    """Return the curvature on rows that are in memory."""
    features = np.empty((equation.width, len(shares)))
    equation.write(data, features)
    return equation.derivatives(features @ shares, cross_products(features * shares, features))


def constant_model(basis: Basis, family: Family, data: Observations) -> Array:
    """Return the coefficients that come nearest to giving every row the same valid mean."""
    mean = np.mean(family.given.starting_mu(data.response), keepdims=True)
    level = np.nan_to_num(family.given.link(mean), posinf=0, neginf=0) - np.mean(data.offset)
    return _projection(basis, data, np.broadcast_to(level, data.response.shape))


def _projection(basis: Basis, data: Observations, values: Array) -> Array:
    columns = basis(data.design)
    return np.linalg.solve(cross_products(columns, columns), columns @ values)


def independent_basis(
    data: Observations, columns: Array, intercept: bool, weights: Array, references: Sequence[int]
) -> Basis:
    """Leave out aliased columns: the `references` if that will do, and otherwise the later ones."""
    basis = Basis.learn(data.design, columns, intercept, weights)
    is_reference = np.isin(columns, references)
    if len(basis.kept) == len(columns) or not is_reference.any():
        return basis
    references_last = columns[np.argsort(is_reference, kind="stable")]
    kept = Basis.learn(data.design, references_last, intercept, weights).kept
    return Basis.learn(data.design, np.sort(kept), intercept, weights)


def _start(form: Form, basis: Basis, data: Observations, weights: Array) -> NewtonState:
    zero = np.zeros(len(basis))
    family = form.family
    if form.instruments is not None:
        dropped = [column for column in form.references if column not in basis.kept]
        instruments = independent_basis(data, form.instruments, form.intercept, weights, dropped)
        require_order(form, basis, instruments, len(weights))
        first_stage = np.zeros((len(instruments), len(basis)))
        return NewtonState(TwoStageEquation(basis, zero, instruments, first_stage), zero)
    if family is None or family.linear:
        root = np.sqrt(weights / weights.sum())
        endog = (data.response - data.offset) * root
        fitted = OLS(endog, (basis(data.design) * root).T, hasconst=False).fit()
        return NewtonState(Equation(basis, fitted.params), zero)
    fallback = constant_model(basis, family, data)
    linear = family.given.link(family.given.starting_mu(data.response)) - data.offset
    start = _projection(basis, data, linear) if np.isfinite(linear).all() else fallback
    return NewtonState(GeneralisedEquation(basis, start, family), fallback)


def _solve(
    form: Form, state: NewtonState | Solution, data: Observations, shares: Array
) -> Solution:
    basis = state.equation.basis
    try:
        while isinstance(state, NewtonState):
            state = state.advance(derivatives_on(state.equation, data, shares), CONVERGED)
    except NoSolution as failure:
        raise FitFailure(separation(form, basis, data) or cause(form, failure)) from None
    return state
