"""The estimating equations of least squares, two-stage least squares and GLMs.

Each says which features of a row must be averaged for a step of Newton's method, so that the same
code fits the labeled rows in memory and all rows in passes. There are k coefficients and n rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.genmod.families import links

from ssinference.arrays import Array
from ssinference.arrays.matrices import mix
from ssinference.fitting.least_squares import factorise, independent_columns

# The last three features of a GLM.
_PEARSON_RESIDUAL = -3
_DEVIANCE = -2
_OUT_OF_RANGE = -1
_LARGEST_FEATURE = 1e120  # its square must be finite
_NEARLY_COLLINEAR = 1e-2
_FAR_FROM_ZERO = 100  # standard deviations
_CANONICAL = {"Binomial": "logit", "Poisson": "log", "Gaussian": "identity"}
_LEAST_VARIANCE = np.finfo(float).eps
_LARGEST_MEAN = 1e100  # its square must be finite


@dataclass(frozen=True)
class Observations:
    """What a model is fitted to: a design (p, n), a response (n,) and an offset."""

    design: Array
    response: Array
    offset: Array | float = 0.0


@dataclass(frozen=True)
class ScoreAndHessian:
    """The means over some rows that Newton's method needs, at one value of the coefficients."""

    score: Array  # (k,)
    information: Array  # (k, k), the observed one
    expected: Array  # (k, k), the expected one
    deviance: float = 0.0  # infinite if some row's mean is outside the family's range
    first_stage: Array | None = None  # the slopes of the regressors on the instruments
    instrument_products: Array | None = None


@dataclass(frozen=True)
class Scores:
    """Each row's score, which is columns * root * residuals / deviation + misfit."""

    columns: Array  # (k, n)
    residuals: Array  # (n,)
    root: Array | float = 1.0  # of the working weight
    deviation: Array | float = 1.0  # the root of the variance function
    misfit: Array | None = None  # (k, n), which sums to zero; see `TwoStageEquation`


@dataclass(frozen=True)
class Equation:
    """Least squares at some coefficients. Subclasses are the other models.

    Its features are the basis x and the residual e. The score is the mean of x e, and the
    information that of x x'.
    """

    basis: Basis
    standardised: Array  # the coefficients of the basis

    linear = True  # whether one step solves it
    residual_feature = -1  # its place, counted from the end

    @property
    def coefficients(self) -> Array:
        """The coefficients of the design's own columns."""
        return np.asarray(self.basis.to_design @ self.standardised)

    @property
    def width(self) -> int:
        """The number of features that `write` fills."""
        return len(self.basis) + 1

    @property
    def exogenous(self) -> Basis:
        """The columns with which the features begin."""
        return self.basis

    @property
    def unit(self) -> float:
        """The size against which a step is judged."""
        return float(np.linalg.norm(self.standardised))

    @property
    def usual_information(self) -> float:
        """A size beside which a row's information may vanish altogether; 0 if it has units."""
        return 0.0

    def at(self, standardised: Array, derivatives: ScoreAndHessian | None = None) -> Equation:
        """Return the equation at other coefficients, found from the rows of `derivatives`."""
        return replace(self, standardised=standardised)

    def _linear(self, columns: Array, offset: Array | float) -> Array:
        return np.asarray(mix(self.standardised[None], columns)[0] + offset)

    def mean(self, design: Array, offset: Array | float = 0.0) -> Array:
        """Return the model's mean (n,) on some rows."""
        return np.asarray(self.basis.combine(design, self.standardised) + offset)

    def write(self, data: Observations, out: Array) -> None:
        """Fill `out` (width, n) with the features whose mean products give the curvature."""
        columns = self.basis(data.design, out[:-1])
        out[-1] = data.response - self._linear(columns, data.offset)

    def derivatives(self, means: Array, products: Array) -> ScoreAndHessian:
        """Read the means of those features (width,), and of their products (width, width).

        Given a stack of such products, the score and the information are stacks too.
        """
        information = products[..., :-1, :-1]
        return ScoreAndHessian(products[..., :-1, -1], information, information)

    def scores(self, data: Observations) -> Scores:
        """Return the parts of each row's score."""
        columns = self.basis(data.design)
        return Scores(columns, data.response - self._linear(columns, data.offset))


@dataclass(frozen=True)
class TwoStageEquation(Equation):
    """Two-stage least squares, whose features are the instruments z, and then x and e.

    With the first stage P = mean(z z')^-1 mean(z x'), the score is P' mean(z e), and the
    information P' mean(z x').

    `misfit` is the slopes of the residuals on the instruments, where the model is known to leave
    some. The first stage's error then reaches the coefficients too (Lee, 2018).
    """

    instruments: Basis
    first_stage: Array
    misfit: Array | None = None

    @property
    def width(self) -> int:
        return len(self.instruments) + super().width

    @property
    def exogenous(self) -> Basis:
        return self.instruments

    def at(self, standardised: Array, derivatives: ScoreAndHessian | None = None) -> Equation:
        if derivatives is None or derivatives.first_stage is None:
            return replace(self, standardised=standardised)
        return replace(self, standardised=standardised, first_stage=derivatives.first_stage)

    def write(self, data: Observations, out: Array) -> None:
        count = len(self.instruments)
        self.instruments(data.design, out[:count])
        super().write(data, out[count:])

    def derivatives(self, means: Array, products: Array) -> ScoreAndHessian:
        count = len(self.instruments)
        zz = products[..., :count, :count]
        zx = products[..., :count, count:-1]
        ze = products[..., :count, -1:]
        first_stage = np.linalg.solve(zz, zx)
        information = first_stage.swapaxes(-1, -2) @ zx
        score = (first_stage.swapaxes(-1, -2) @ ze)[..., 0]
        return ScoreAndHessian(score, information, information, 0.0, first_stage, zz)

    def scores(self, data: Observations) -> Scores:
        plain = super().scores(data)
        instruments = self.instruments(data.design)
        projected = mix(self.first_stage.T, instruments)
        if self.misfit is None:
            return Scores(projected, plain.residuals)
        misfit = (plain.columns - projected) * mix(self.misfit[None], instruments)
        return Scores(projected, plain.residuals, misfit=misfit)


@dataclass(frozen=True)
class GeneralisedEquation(Equation):
    """A generalised linear model's quasi-score.

    Its features are x times the root of the working weight; for a link that is not canonical, x
    times the observed weight over that root; and then Pearson's residual, the deviance, and a mark
    on the rows whose mean is out of range.
    """

    family: Family

    linear = False
    residual_feature = _PEARSON_RESIDUAL

    @property
    def width(self) -> int:
        copies = 1 if self.family.canonical else 2
        return copies * len(self.basis) + 3

    @property
    def unit(self) -> float:
        return super().unit if self.family.has_units else 1.0

    @property
    def usual_information(self) -> float:
        return float(self.family.canonical or self.family.name == "Binomial")

    def mean(self, design: Array, offset: Array | float = 0.0) -> Array:
        return self.family.mean(super().mean(design, offset))

    def write(self, data: Observations, out: Array) -> None:
        family = self.family
        count = len(self.basis)
        columns = self.basis(data.design, out[:count])
        linear = self._linear(columns, data.offset)
        mean = family.mean(linear)
        deviation, root = family.weights(linear, mean)
        residuals = data.response - mean
        if not family.canonical:
            observed = family.observed_weight(linear, mean, residuals)
            factor = np.where(root != 0, observed / root, 0)
            np.multiply(columns, factor, out=out[count:_PEARSON_RESIDUAL])
        columns *= root
        out[_PEARSON_RESIDUAL] = residuals / deviation
        out[_DEVIANCE] = family.deviance(data.response, mean)
        size = np.abs(out[_PEARSON_RESIDUAL]) + np.abs(out[_DEVIANCE]) + np.abs(root)
        outside = family.outside(linear, mean) | ~(size < _LARGEST_FEATURE)
        if outside.any():
            out[:, outside] = 0
        out[_OUT_OF_RANGE] = outside

    def derivatives(self, means: Array, products: Array) -> ScoreAndHessian:
        count = len(self.basis)
        score = products[..., :count, _PEARSON_RESIDUAL]
        expected = observed = products[..., :count, :count]
        if not self.family.canonical:
            observed = products[..., :count, count:_PEARSON_RESIDUAL]
        deviance = np.inf if means[_OUT_OF_RANGE] > 1e-10 else float(means[_DEVIANCE])
        return ScoreAndHessian(
            score, (observed + observed.swapaxes(-1, -2)) / 2, expected, deviance
        )

    def scores(self, data: Observations) -> Scores:
        columns = self.basis(data.design)
        linear = self._linear(columns, data.offset)
        mean = self.family.mean(linear)
        deviation, root = self.family.weights(linear, mean)
        return Scores(columns, data.response - mean, root, deviation)


# The columns in which a model is solved: those of its design, standardised.


@dataclass(frozen=True)
class Basis:
    """Some of a design's columns, moved and scaled so that their sums of squares keep digits.

    With k columns, the basis on some rows is rotation @ (1, (design[kept] - centre) / scale).
    """

    kept: Array  # their places in the design; aliased ones are left out
    intercept: bool
    centre: Array
    scale: Array
    rotation: Array | None = None  # (k, k), for columns that are nearly collinear

    @classmethod
    def learn(cls, design: Array, columns: Array, intercept: bool, weights: Array) -> Basis:
        """Choose it from the labeled rows' design (p, n), among the places `columns`."""
        values = design[columns].T
        if intercept:
            fit = factorise(values, weights)
            (kept,) = fit.kept
            centre = fit.columns.means[0, kept]
            scale = fit.columns.scale[0, kept]
            inverse = linalg.block_diag(1, fit.factor[0, kept] * scale[:, None])
        else:
            shares = weights / weights.sum()
            kept = independent_columns(values) if len(columns) else columns
            centre = np.zeros(len(kept))
            scale = np.sqrt(shares @ values[:, kept] ** 2)
            triangle = np.linalg.qr(values[:, kept] / scale * np.sqrt(shares)[:, None], "r")
            inverse = np.linalg.inv(triangle)
        collinear = np.abs(np.diagonal(inverse)).max(initial=1) * _NEARLY_COLLINEAR > 1
        return cls(columns[kept], intercept, centre, scale, inverse.T if collinear else None)

    def __len__(self) -> int:
        return self.intercept + len(self.kept)

    @property
    def slopes(self) -> slice:
        """The places of the coefficients other than the intercept."""
        return slice(int(self.intercept), len(self))

    @property
    def to_design(self) -> Array:
        """The matrix (k, k) that turns coefficients of the basis into those of the design."""
        matrix = np.eye(len(self))
        matrix[self.slopes, self.slopes] = np.diag(1 / self.scale)
        if self.intercept:
            matrix[0, self.slopes] = -self.centre / self.scale
        return matrix if self.rotation is None else matrix @ self.rotation.T

    def unstandardised(self, design: Array) -> Array:
        """Return the columns (k, n) that have coefficients, as the design has them."""
        constant = np.ones((int(self.intercept), design.shape[1]))
        return np.vstack([constant, design[self.kept]])

    def combine(self, design: Array, standardised: Array) -> Array:
        """Return a linear predictor, without forming the basis if that would save no digits."""
        far_from_zero = (np.abs(self.centre) > _FAR_FROM_ZERO * self.scale).any()
        if self.rotation is not None or far_from_zero:
            return np.asarray(mix(standardised[None], self(design))[0])
        coefficients = self.to_design @ standardised
        slopes = np.zeros(len(design))
        slopes[self.kept] = coefficients[self.slopes]
        constant = coefficients[0] if self.intercept else 0
        return np.asarray(mix(slopes[None], design)[0] + constant)

    def __call__(self, design: Array, out: Array | None = None) -> Array:
        """Return the basis (k, n) on some rows of the design (p, n), in `out` if that is given."""
        if out is None:
            out = np.empty((len(self), design.shape[1]))
        if self.intercept:
            out[0] = 1
        count = len(self.kept)
        leading = count and self.kept[-1] == count - 1  # then they need no copy
        columns = design[:count] if leading else design[self.kept]
        np.subtract(columns, self.centre[:, None], out=out[self.slopes])
        out[self.slopes] *= 1 / self.scale[:, None]
        if self.rotation is not None:
            out[...] = mix(self.rotation, out)
        return out


# What a fit needs to know of a statsmodels family and its link.


@dataclass(frozen=True)
class Family:
    """A generalised linear model's variance function and link."""

    given: Any  # statsmodels' family

    @property
    def name(self) -> str:
        return type(self.given).__name__

    @property
    def link_name(self) -> str:
        return type(self.given.link).__name__

    @property
    def canonical(self) -> bool:
        """Whether a row's score is its regressors times its residual."""
        return self.link_name.lower() == _CANONICAL.get(self.name)

    @property
    def linear(self) -> bool:
        """Whether the fit is least squares."""
        return self.canonical and self.name == "Gaussian"

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that a mean can approach."""
        least = -np.inf if self.name == "Gaussian" else 0
        greatest = 1 if self.name == "Binomial" else np.inf
        return least, greatest

    @property
    def has_units(self) -> bool:
        """Whether the linear predictor changes in scale with the response."""
        return isinstance(self.given.link, links.Power)

    @property
    def asymptotes(self) -> tuple[bool, bool]:
        """Whether each limit is reached only by an infinite linear predictor."""
        link = self.given.link
        probability = isinstance(link, links.Logit)  # statsmodels derives every such link from it
        return probability or isinstance(link, links.Log), probability

    def mean(self, linear: Array) -> Array:
        """Return the mean at each value of the linear predictor."""
        return np.asarray(self.given.link.inverse(linear))

    def slope(self, linear: Array) -> Array:
        """Return the derivative of the mean."""
        return np.asarray(self.given.link.inverse_deriv(linear))

    def bend(self, linear: Array) -> Array:
        """Return the second derivative of the mean."""
        with np.errstate(all="ignore"):  # far out, some links divide zero by zero
            bend = self.given.link.inverse_deriv2(linear)
        return np.where(np.isnan(bend) & ~np.isnan(linear), 0, bend)

    def outside(self, linear: Array, mean: Array) -> Array:
        """Mark the rows whose mean the family does not allow."""
        valid = np.abs(mean) < _LARGEST_MEAN
        least, greatest = self.limits
        never_least, never_greatest = self.asymptotes
        if not never_least:
            valid &= mean > least
        if not never_greatest:
            valid &= mean < greatest
        if self.has_units and least == 0:  # a square has a second, negative, root
            valid &= linear > 0
        return np.asarray(~valid)

    def weights(self, linear: Array, mean: Array) -> tuple[Array, Array]:
        """Return the response's standard deviation, and the root of the working weight."""
        variance = np.abs(self.given.variance(mean))
        if self.canonical:
            deviation = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
            return deviation, deviation
        deviation = np.sqrt(np.maximum(variance, 1e-300))
        return deviation, self.slope(linear) / deviation

    def observed_weight(self, linear: Array, mean: Array, residuals: Array) -> Array:
        """Return each row's weight in the observed information."""
        slope = self.slope(linear)
        variance = self.given.variance(mean)
        change = self.bend(linear) - slope**2 * self.given.variance.deriv(mean) / variance
        return np.asarray((slope**2 - residuals * change) / variance)

    def deviance(self, response: Array, mean: Array) -> Array:
        """Return each row's deviance, but for terms that depend on its response alone."""
        if self.name == "Binomial":  # statsmodels' takes five times as long
            probability = mean.clip(_LEAST_VARIANCE, 1 - _LEAST_VARIANCE)
            return np.asarray(
                -2 * (response * np.log(probability) + (1 - response) * np.log1p(-probability))
            )
        # statsmodels' next two are infinite at a response of 0, where a proxy may be held.
        if self.name == "Gamma":
            return np.asarray(2 * (response / mean + np.log(mean)))
        if self.name == "InverseGaussian":
            return np.asarray((response / mean - 2) / mean)
        return np.asarray(self.given.resid_dev(response, mean) ** 2)
