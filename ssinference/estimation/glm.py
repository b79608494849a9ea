"""Least squares and generalised linear models on the labeled rows, with their influence terms."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import WLS

from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.estimation.least_squares import Hat, Regressors, independent_columns
from ssinference.estimation.products import mix


@dataclass(frozen=True)
class Equation:
    """A fitted estimating equation, as a function of a design that has a row for each column."""

    family: Any  # a statsmodels family, or None for least squares
    kept: Array
    intercept: bool
    centre: Array
    scale: Array
    standardised: Array  # the coefficients of the standardised columns
    back: Array  # turns standardised coefficients into the original ones

    def standardise(self, design: Array) -> Array:
        columns = (design[self.kept] - self.centre[:, None]) / self.scale[:, None]
        return np.vstack([np.ones(design.shape[1]), columns]) if self.intercept else columns

    def _linear(self, columns: Array) -> Array:
        return np.asarray(mix(self.standardised[None], columns)[0])

    def mean(self, design: Array) -> Array:
        linear = self._linear(self.standardise(design))
        return np.asarray(linear if self.family is None else self.family.link.inverse(linear))

    def information_root(self, design: Array) -> Array:
        """Return columns whose mean products are the expected information."""
        columns = self.standardise(design)
        return np.asarray(columns * _root_weight(self.family, self._linear(columns)))

    def direction(self, design: Array) -> Array:
        """Return the columns that, times a row's residual, are its score."""
        columns = self.standardise(design)
        return np.asarray(columns * _score_factor(self.family, self._linear(columns)))

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.back @ self.standardised)


@dataclass(frozen=True)
class LabeledFit:
    """A model fitted to the labeled rows. A row's influence is its lever times its residual."""

    equation: Equation
    levers: Array  # a row a labeled row, a column a coefficient
    residuals: Array  # one column
    hat: Hat


def _root_weight(family: Any, linear: Array) -> Array | float:
    """Return the square root of a row's weight in the expected information."""
    if family is None:
        return 1.0
    return np.sqrt(np.abs(family.link.inverse_deriv(linear) * _score_factor(family, linear)))


def _score_factor(family: Any, linear: Array) -> Array | float:
    if family is None or type(family.link).__name__.lower() == _CANONICAL.get(
        type(family).__name__
    ):
        return 1.0
    variance = family.variance(family.link.inverse(linear))
    return np.asarray(family.link.inverse_deriv(linear) / variance)


# With these links the factor is 1, and computing it would divide zero by zero far out.
_CANONICAL = {"Binomial": "logit", "Poisson": "log", "Gaussian": "identity"}


def fit_equation(
    design: Array,
    names: Sequence[str],
    intercept: bool,
    response: Array,
    weights: Array,
    family: Any,
) -> LabeledFit:
    """Fit a model to the labeled rows, leaving out aliased columns."""
    shares = weights / weights.sum()
    if intercept:
        regressors = Regressors(design, weights)
        kept = regressors.kept
        centre, scale = regressors.means[kept], regressors.scale[kept]
    else:
        kept = independent_columns(design)
        centre, scale = np.zeros(len(kept)), np.sqrt(shares @ design[:, kept] ** 2)
    back = np.diag(np.concatenate([[1.0] * intercept, 1 / scale]))
    if not 0 < len(back) < len(response):
        raise DataError(
            f"there are no residual degrees of freedom, or no columns: {len(response):,} labeled "
            f"rows for {design.shape[1] + intercept:,} design columns"
        )
    back[: int(intercept), int(intercept) :] = -centre / scale
    blank = Equation(family, kept, intercept, centre, scale, np.empty(0), back)
    columns = blank.standardise(design.T).T
    if family is None:
        fitted, root = (
            WLS(response, columns, shares, hasconst=intercept).fit().params,
            np.sqrt(shares),
        )
        basis, triangle = np.linalg.qr(columns * root[:, None])
        half = np.linalg.inv(triangle)
        inverse = half @ half.T
    else:
        labels = ["Intercept"] * intercept + [names[index] for index in kept]
        fitted, inverse = _fit_glm(columns, labels, response, shares, family)
        linear = columns @ fitted
        root = np.sqrt(shares / family.variance(family.link.inverse(linear)))
        basis = np.linalg.qr(columns * (np.sqrt(shares) * _root_weight(family, linear))[:, None])[0]
    equation = replace(blank, standardised=fitted)
    levers = (back @ inverse @ equation.direction(design.T) * shares).T
    residuals = (response - equation.mean(design.T))[:, None]
    return LabeledFit(equation, levers, residuals, Hat(basis, root))


def _fit_glm(
    columns: Array, names: list[str], response: Array, shares: Array, family: Any
) -> tuple[Array, Array]:
    """Return the coefficients and the inverse of the mean observed information."""
    from statsmodels.genmod.generalized_linear_model import GLM

    size = len(response)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # each of statsmodels' warnings here becomes an error below
        try:
            model = GLM(response, columns, family, var_weights=shares * size)
            fit = model.fit(tol=1e-11, rtol=1e-13, maxiter=200, scale=1.0)
            information = -model.hessian(fit.params, scale=1.0, observed=True) / size
            inverse = np.linalg.inv(information)
            step = inverse @ model.score(fit.params, scale=1.0) / size
        except Exception as error:
            raise DataError(
                f"the fit failed to converge, perhaps through separation ({error})"
            ) from error
    # At a maximum a further Newton step goes nowhere; under separation it never shrinks.
    linear = columns @ fit.params
    if not np.abs(columns @ step).max() <= 1e-5 * max(np.abs(linear).max(), 1e-3):
        if type(family).__name__ in ("Binomial", "Poisson", "NegativeBinomial"):
            moving = [
                n
                for n, s in zip(names, np.abs(step), strict=True)
                if not s < np.abs(step).max() / 4
            ]
            raise DataError(
                f"the fit does not converge, through separation: {listing(moving)} predicts some "
                "labeled responses perfectly, so its coefficient is infinite. Merge rare levels, "
                "drop the term, or label more rows"
            )
        raise DataError("the fit does not converge. Try another link or fewer terms")
    return fit.params + step, inverse
