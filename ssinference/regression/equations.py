"""The estimating equations of least squares, two-stage least squares and GLMs.

Each says which features of a row must be averaged for a step of Newton's method, so that the same
code fits the labeled rows in memory and all rows in passes. Arrays have a row for each column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import Regressors, independent_columns
from ssinference.core.products import mix
from ssinference.regression.families import Family

_NEARLY_COLLINEAR = 1e-2


@dataclass(frozen=True)
class Observations:
    """What a model is fitted to."""

    design: Array
    response: Array
    offset: Array | float = 0.0


@dataclass(frozen=True)
class Basis:
    """Some of a design's columns, moved and scaled so that their sums of squares keep digits."""

    kept: Array  # their places in the design; aliased ones are left out
    intercept: bool
    centre: Array
    scale: Array
    rotation: Array | None = None  # for columns that are nearly collinear

    @classmethod
    def learn(cls, design: Array, columns: Array, intercept: bool, weights: Array) -> Basis:
        """Choose it from the labeled rows."""
        values, shares = design[columns].T, weights / weights.sum()
        if intercept:
            regressors = Regressors(values, weights)
            kept, triangle = regressors.kept, regressors.triangle
            centre, scale = regressors.means[kept], regressors.scale[kept]
        else:
            kept = independent_columns(values) if len(columns) else columns
            centre, scale = np.zeros(len(kept)), np.sqrt(shares @ values[:, kept] ** 2)
            triangle = np.linalg.qr(values[:, kept] / scale * np.sqrt(shares)[:, None])[1]
        collinear = np.abs(np.diagonal(triangle)).min(initial=1) < _NEARLY_COLLINEAR
        rotation = np.linalg.inv(triangle).T if collinear else None
        return cls(columns[kept], intercept, centre, scale, rotation)

    def __len__(self) -> int:
        return self.intercept + len(self.kept)

    @property
    def back(self) -> Array:
        """The matrix that turns coefficients of the basis into those of the design."""
        first = int(self.intercept)
        back = np.diag(np.concatenate([[1.0] * first, 1 / self.scale]))
        back[:first, first:] = -self.centre / self.scale
        return back if self.rotation is None else back @ self.rotation.T

    def combine(self, design: Array, standardised: Array) -> Array:
        """Return a linear predictor, without forming the basis if that would save no digits."""
        if self.rotation is not None or (np.abs(self.centre) > 100 * self.scale).any():
            return np.asarray(mix(standardised[None], self(design))[0])
        coefficients, slopes = self.back @ standardised, np.zeros(len(design))
        slopes[self.kept] = coefficients[int(self.intercept) :]
        return np.asarray(mix(slopes[None], design)[0] + coefficients[0] * self.intercept)

    def __call__(self, design: Array, out: Array | None = None) -> Array:
        """Return the basis on some rows, in `out` if that is given."""
        out = np.empty((len(self), design.shape[1])) if out is None else out
        out[: int(self.intercept)] = 1
        each = zip(out[int(self.intercept) :], self.kept, self.centre, self.scale, strict=True)
        for row, index, centre, scale in each:  # a row at a time stays in the processor's cache
            np.subtract(design[index], centre, out=row)
            row *= 1 / scale
        if self.rotation is not None:
            out[...] = mix(self.rotation, out)
        return out


@dataclass(frozen=True)
class Curvature:
    """The means over some rows that Newton's method needs, at one value of the coefficients."""

    score: Array
    information: Array  # the observed one
    expected: Array
    deviance: float = 0.0  # infinite if some row's mean is outside the family's range
    first_stage: Array | None = None  # the slopes of the regressors on the instruments


@dataclass(frozen=True)
class Scores:
    """Each row's score: columns * root * residuals / deviation."""

    columns: Array
    residuals: Array
    root: Array | float = 1.0  # of the working weight
    deviation: Array | float = 1.0  # the root of the variance function
    extra: Array | None = None  # a further term, which sums to zero


@dataclass(frozen=True)
class Equation:
    """Least squares at some coefficients. Subclasses are the other models."""

    basis: Basis
    standardised: Array  # the coefficients of the basis

    linear = True  # whether one step solves it

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.basis.back @ self.standardised)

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
        return np.asarray(self.basis.combine(design, self.standardised) + offset)

    def write(self, data: Observations, out: Array) -> None:
        """Fill `out` with the features whose mean products give the curvature."""
        out[-1] = data.response - self._linear(self.basis(data.design, out[:-1]), data.offset)

    def curvature(self, means: Array, products: Array) -> Curvature:
        """Read the means of those features, and of their products."""
        return Curvature(products[:-1, -1], products[:-1, :-1], products[:-1, :-1])

    def scores(self, data: Observations) -> Scores:
        columns = self.basis(data.design)
        return Scores(columns, data.response - self._linear(columns, data.offset))


@dataclass(frozen=True)
class TwoStageEquation(Equation):
    """Two-stage least squares.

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
        slopes = None if curvature is None else curvature.first_stage
        slopes = self.first_stage if slopes is None else slopes
        return replace(self, standardised=standardised, first_stage=slopes)

    def write(self, data: Observations, out: Array) -> None:
        self.instruments(data.design, out[: len(self.instruments)])
        super().write(data, out[len(self.instruments) :])

    def curvature(self, means: Array, products: Array) -> Curvature:
        count = len(self.instruments)
        slopes = np.linalg.solve(products[:count, :count], products[:count, count:-1])
        information = slopes.T @ products[:count, count:-1]
        return Curvature(slopes.T @ products[:count, -1], information, information, 0, slopes)

    def scores(self, data: Observations) -> Scores:
        plain, instruments = super().scores(data), self.instruments(data.design)
        projected, extra = mix(self.first_stage.T, instruments), None
        if self.misfit is not None:
            extra = (plain.columns - projected) * mix(self.misfit[None], instruments)
        return Scores(projected, plain.residuals, extra=extra)


@dataclass(frozen=True)
class GeneralisedEquation(Equation):
    """A generalised linear model's quasi-score."""

    family: Family

    linear = False

    @property
    def width(self) -> int:
        return len(self.basis) * (1 if self.family.canonical else 2) + 3

    @property
    def unit(self) -> float:
        return super().unit if self.family.has_units else 1.0

    @property
    def usual_information(self) -> float:
        return float(self.family.canonical or self.family.name == "Binomial")

    def mean(self, design: Array, offset: Array | float = 0.0) -> Array:
        return self.family.mean(super().mean(design, offset))

    def write(self, data: Observations, out: Array) -> None:
        family, count = self.family, len(self.basis)
        columns = self.basis(data.design, out[:count])
        linear = self._linear(columns, data.offset)
        mean = family.mean(linear)
        deviation, root = family.weights(linear, mean)
        residuals, outside = data.response - mean, family.outside(linear, mean)
        if not family.canonical:
            weight = family.observed_weight(linear, mean, residuals)
            np.multiply(columns, np.where(root != 0, weight / root, 0), out=out[count:-3])
        columns *= root
        out[-3], out[-2] = residuals / deviation, family.deviance(data.response, mean)
        outside |= ~(np.abs(out[-3]) + np.abs(out[-2]) + np.abs(root) < 1e120)
        if outside.any():
            out[:, outside] = 0
        out[-1] = outside

    def curvature(self, means: Array, products: Array) -> Curvature:
        count = len(self.basis)
        expected = products[:count, :count]
        observed = expected if self.family.canonical else products[:count, count:-3]
        deviance = np.inf if means[-1] > 1e-10 else float(means[-2])
        return Curvature(products[:count, -3], (observed + observed.T) / 2, expected, deviance)

    def scores(self, data: Observations) -> Scores:
        columns = self.basis(data.design)
        linear = self._linear(columns, data.offset)
        mean = self.family.mean(linear)
        deviation, root = self.family.weights(linear, mean)
        return Scores(columns, data.response - mean, root, deviation)
