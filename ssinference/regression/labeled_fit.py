"""A regression's fit to the labeled rows with its influence terms, or the reason why it fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import Hat
from ssinference.core.products import cross_products
from ssinference.errors import DataError, counted, listing
from ssinference.regression.equations import (
    Basis,
    Curvature,
    Equation,
    GeneralisedEquation,
    Observations,
    TwoStageEquation,
)
from ssinference.regression.families import Family
from ssinference.regression.newton import NoSolution, Search, Solution

CONVERGED = 1e-9  # of a standardised coefficient


@dataclass(frozen=True)
class Form:
    """Which of a design's columns a model uses, and how."""

    names: Sequence[str]  # of the design's columns
    regressors: Array
    intercept: bool
    family: Family | None = None
    instruments: Array | None = None  # the exogenous regressors are among them

    def labels(self, basis: Basis) -> list[str]:
        """Name the coefficients."""
        return ["Intercept"] * basis.intercept + [self.names[index] for index in basis.kept]


@dataclass(frozen=True)
class LabeledFit:
    """A model fitted to the labeled rows. A row's influence is its lever times its residual."""

    data: Observations
    equation: Equation
    curvature: Curvature
    levers: Array  # a row for each labeled row, a column for each coefficient
    residuals: Array  # one column
    hat: Hat
    extra: Array | None = None  # a further part of each row's influence

    @property
    def fitted(self) -> Array:
        return np.asarray(self.data.response - self.residuals[:, 0])


def fit_equation(form: Form, data: Observations, weights: Array) -> LabeledFit:
    """Fit a model to the labeled rows, leaving out aliased columns.

    The message of its DataError is the end of a sentence that says which rows these are.
    """
    shares = weights / weights.sum()
    basis = Basis.learn(data.design, form.regressors, form.intercept, weights)
    if not 0 < len(basis) < len(shares):
        raise DataError(
            f"there are no residual degrees of freedom, or no columns: {len(shares):,} labeled "
            f"rows for {len(form.regressors) + form.intercept:,} design columns"
        )
    with np.errstate(all="ignore"):
        solution = _solve(form, _start(form, basis, data, weights), data, shares)
        if solution.equation.linear:  # a second step recovers the digits that squaring lost
            solution = _solve(form, Search(solution.equation, np.zeros(len(basis))), data, shares)
        return labeled_fit(solution, data, shares)


def labeled_fit(solution: Solution, data: Observations, shares: Array) -> LabeledFit:
    """Return the influence terms of a solution."""
    equation, curvature = solution.equation, solution.curvature
    scores = equation.scores(data)
    weighted = scores.columns * scores.root
    bread = equation.basis.back @ np.linalg.inv(curvature.information)
    levers = (bread @ weighted * (shares / scores.deviation)).T
    axes = np.linalg.qr((weighted * np.sqrt(shares)).T)[0]
    hat = Hat(axes, np.sqrt(shares) / scores.deviation)
    extra = None if scores.extra is None else (bread @ scores.extra * shares).T
    return LabeledFit(data, equation, curvature, levers, scores.residuals[:, None], hat, extra)


def influence_terms(fit: LabeledFit, data: Observations, weights: Array) -> Array:
    """Return the influence that each labeled row would have on a fit, were its data these."""
    with np.errstate(all="ignore"):
        scores = fit.equation.scores(data)
        each = scores.columns * (scores.root / scores.deviation * scores.residuals)
    bread = fit.equation.basis.back @ np.linalg.inv(fit.curvature.information)
    return np.asarray((bread @ each * weights / weights.sum()).T)


def curvature_on(equation: Equation, data: Observations, shares: Array) -> Curvature:
    """Return the curvature on rows that are in memory."""
    features = np.empty((equation.width, len(shares)))
    equation.write(data, features)
    return equation.curvature(features @ shares, cross_products(features * shares, features))


def constant_model(basis: Basis, family: Family, data: Observations) -> Array:
    """Return the coefficients that come nearest to giving every row the same valid mean."""
    level = family.given.link(np.mean(family.given.starting_mu(data.response), keepdims=True))
    level = np.nan_to_num(level, posinf=0, neginf=0) - np.mean(data.offset)
    return _projection(basis, data, np.broadcast_to(level, data.response.shape))


def _projection(basis: Basis, data: Observations, values: Array) -> Array:
    columns = basis(data.design)
    return np.linalg.solve(cross_products(columns, columns), columns @ values)


def _start(form: Form, basis: Basis, data: Observations, weights: Array) -> Search:
    zero, family = np.zeros(len(basis)), form.family
    if form.instruments is not None:
        instruments = Basis.learn(data.design, form.instruments, form.intercept, weights)
        _require_order(form, basis, instruments, len(weights))
        slopes = np.zeros((len(instruments), len(basis)))
        return Search(TwoStageEquation(basis, zero, instruments, slopes), zero)
    if family is None or family.linear:
        return Search(Equation(basis, zero), zero)
    fallback = constant_model(basis, family, data)
    linear = family.given.link(family.given.starting_mu(data.response)) - data.offset
    start = _projection(basis, data, linear) if np.isfinite(linear).all() else fallback
    return Search(GeneralisedEquation(basis, start, family), fallback)


def _require_order(form: Form, basis: Basis, instruments: Basis, size: int) -> None:
    assert form.instruments is not None
    if len(instruments) >= size:
        raise DataError(
            f"the first stage has no residual degrees of freedom: {size:,} labeled rows for "
            f"{len(form.instruments) + form.intercept:,} design columns"
        )
    if len(instruments) < len(basis):
        endogenous = [form.names[i] for i in basis.kept if i not in form.instruments]
        idle = [
            form.names[i] for i in form.instruments if i not in (*instruments.kept, *basis.kept)
        ]
        count = len(endogenous) + len(instruments) - len(basis)
        raise DataError(
            f"the model is not identified: it has {counted(count, 'instrument')} for "
            f"{listing(endogenous)}"
            + f", as {listing(idle)} is constant or repeats other columns" * bool(idle)
            + ". Give at least one for each endogenous column"
        )


def _solve(form: Form, search: Search | Solution, data: Observations, shares: Array) -> Solution:
    basis = search.equation.basis
    try:
        while isinstance(search, Search):
            search = search.advance(curvature_on(search.equation, data, shares), CONVERGED)
    except NoSolution as failure:
        raise DataError(_separation(form, basis, data) or cause(form, failure)) from None
    return search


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


def _separation(form: Form, basis: Basis, data: Observations) -> str | None:
    """Look for a direction that raises the likelihood for ever (Konis, 2007)."""
    from scipy.optimize import linprog

    if form.family is None:
        return None
    sides = zip((-1, 1), form.family.limits, form.family.asymptotes, strict=True)
    sign = sum(side * asymptote * (data.response == limit) for side, limit, asymptote in sides)
    columns, free = basis(data.design).T, np.asarray(sign != 0)
    if not free.any():
        return None
    toward, fixed = (columns * np.reshape(sign, (-1, 1)))[free], columns[~free]
    found = linprog(
        -toward.sum(axis=0), -toward, np.zeros(len(toward)), fixed, np.zeros(len(fixed)), (-1, 1)
    )
    if not found.success or (toward @ found.x).max() < 1e-5:
        return None
    slopes = np.abs((basis.back @ found.x)[int(basis.intercept) :] * basis.scale)
    moving = [
        form.names[index] for index in basis.kept[slopes > max(slopes.max(initial=0) / 4, 1e-9)]
    ]
    if np.ptp(data.response) == 0 or not moving:
        return (
            f"the fit does not converge, through separation: the response is always "
            f"{data.response[0]:g}, so the intercept is infinite. Label more rows"
        )
    return (
        f"the fit does not converge, through separation: {listing(moving)} predicts some "
        "responses perfectly, so its coefficient is infinite. Merge rare levels, drop the term, "
        "or label more rows"
    )
