"""What a fit needs to know of a statsmodels family and its link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from ssinference.core import Array

_CANONICAL = {"Binomial": "logit", "Poisson": "log", "Gaussian": "identity"}
_LEAST_VARIANCE = np.finfo(float).eps
_LARGEST_MEAN = 1e100  # its square must be finite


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
        chance = isinstance(link, links.Logit)  # statsmodels derives every such link from it
        return chance or isinstance(link, links.Log), chance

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
            chance = mean.clip(_LEAST_VARIANCE, 1 - _LEAST_VARIANCE)
            return np.asarray(-2 * (response * np.log(chance) + (1 - response) * np.log1p(-chance)))
        # statsmodels' next two are infinite at a response of 0, where a stand-in may be held.
        if self.name == "Gamma":
            return np.asarray(2 * (response / mean + np.log(mean)))
        if self.name == "InverseGaussian":
            return np.asarray((response / mean - 2) / mean)
        return np.asarray(self.given.resid_dev(response, mean) ** 2)
