"""The marginal effects of a generalised linear model's columns, with their derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.matrices import Matrix
from ssinference.core.transforms import Linearization
from ssinference.regression.fitting.families import Family

METHODS = ("dydx", "eydx", "dyex", "eyex")


@dataclass(frozen=True)
class Margins:
    """The effects of some columns at some coefficients.

    A row's effect e_j has the derivative slope_j * x + own_j * (the j-th unit vector).

    Attributes
    ----------
    columns
        The places of the columns whose effects are wanted.
    dummies
        Those that go from 0 to 1 in one step, each with the dummies of its factor, itself too.
    """

    family: Family
    coefficients: Array
    columns: Array
    method: str
    dummies: Mapping[int, Array]

    def _response(self, linear: Array) -> tuple[Array, Array, Array]:
        """Return the mean or its log, with two derivatives."""
        family = self.family
        mean, slope, bend = family.mean(linear), family.slope(linear), family.bend(linear)
        if self.method.startswith("dy"):
            return mean, slope, bend
        return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2

    def terms(self, design: Array, offset: Array | float) -> Array:
        """Return the effects, the slopes and the own terms, each with a row for each column."""
        linear = self.coefficients @ design + offset
        _, slope, bend = self._response(linear)
        out = np.empty((3, len(self.columns), design.shape[1]))
        for place, column in enumerate(self.columns.tolist()):
            coefficient = self.coefficients[column]
            if column in self.dummies:
                factor = self.dummies[column]
                without = linear - self.coefficients[factor] @ design[factor]
                low, high = self._response(without), self._response(without + coefficient)
                out[:, place] = high[0] - low[0], high[1] - low[1], high[1]
            else:
                out[:, place] = coefficient * slope, coefficient * bend, slope
                out[:, place] *= design[column] if self.method.endswith("ex") else 1
        return out

    def linearization(self, means: Array, slopes: Array) -> Linearization:
        """Combine the means of `terms` with those of each slope times the design."""
        jacobian = slopes.copy()
        for place, column in enumerate(self.columns.tolist()):
            jacobian[place, self.dummies.get(column, [])] = 0
            jacobian[place, column] += means[2, place]
        return Linearization(means[0], jacobian)


@dataclass(frozen=True)
class Linearized:
    """A function that is known, with its Jacobian, at one value of the estimates."""

    names: list[str]
    at: Array
    values: Array
    jacobian: Matrix

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        return Linearization(self.values + self.jacobian @ (params - self.at), self.jacobian)
