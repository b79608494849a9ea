"""The estimating equations of least squares, two-stage least squares and GLMs.

Each says which features of a row must be averaged for a step of Newton's method, so that the same
code fits the labeled rows in memory and all rows in passes. There are k coefficients and n rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.products import mix
from ssinference.regression.fitting.basis import Basis
from ssinference.regression.fitting.families import Family

# The last three features of a GLM.
_PEARSON_RESIDUAL = -3
_DEVIANCE = -2
_OUT_OF_RANGE = -1
_LARGEST_FEATURE = 1e120  # its square must be finite


@dataclass(frozen=True)
class Observations:
    """What a model is fitted to: a design (p, n), a response (n,) and an offset."""

    design: Array
    response: Array
    offset: Array | float = 0.0


@dataclass(frozen=True)
class Curvature:
    """The means over some rows that Newton's method needs, at one value of the coefficients."""

    score: Array  # (k,)
    information: Array  # (k, k), the observed one
    expected: Array  # (k, k), the expected one
    deviance: float = 0.0  # infinite if some row's mean is outside the family's range
    first_stage: Array | None = None  # the slopes of the regressors on the instruments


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

    def at(self, standardised: Array, curvature: Curvature | None = None) -> Equation:
        """Return the equation at other coefficients, found from the rows of `curvature`."""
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

    def curvature(self, means: Array, products: Array) -> Curvature:
        """Read the means of those features (width,), and of their products (width, width).

        Given a stack of such products, the score and the information are stacks too.
        """
        information = products[..., :-1, :-1]
        return Curvature(products[..., :-1, -1], information, information)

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

    def at(self, standardised: Array, curvature: Curvature | None = None) -> Equation:
        if curvature is None or curvature.first_stage is None:
            return replace(self, standardised=standardised)
        return replace(self, standardised=standardised, first_stage=curvature.first_stage)

    def write(self, data: Observations, out: Array) -> None:
        count = len(self.instruments)
        self.instruments(data.design, out[:count])
        super().write(data, out[count:])

    def curvature(self, means: Array, products: Array) -> Curvature:
        count = len(self.instruments)
        zz = products[..., :count, :count]
        zx = products[..., :count, count:-1]
        ze = products[..., :count, -1:]
        first_stage = np.linalg.solve(zz, zx)
        information = first_stage.swapaxes(-1, -2) @ zx
        score = (first_stage.swapaxes(-1, -2) @ ze)[..., 0]
        return Curvature(score, information, information, first_stage=first_stage)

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

    def curvature(self, means: Array, products: Array) -> Curvature:
        count = len(self.basis)
        score = products[..., :count, _PEARSON_RESIDUAL]
        expected = observed = products[..., :count, :count]
        if not self.family.canonical:
            observed = products[..., :count, count:_PEARSON_RESIDUAL]
        deviance = np.inf if means[_OUT_OF_RANGE] > 1e-10 else float(means[_DEVIANCE])
        return Curvature(score, (observed + observed.swapaxes(-1, -2)) / 2, expected, deviance)

    def scores(self, data: Observations) -> Scores:
        columns = self.basis(data.design)
        linear = self._linear(columns, data.offset)
        mean = self.family.mean(linear)
        deviation, root = self.family.weights(linear, mean)
        return Scores(columns, data.response - mean, root, deviation)
