"""From the distribution function F and its standard error to quantiles and their intervals.

The interval for the quantile q is Woodruff's: it runs between the values at which F reaches
q - z sigma and q + z sigma, where sigma is the standard error of F where it equals q.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.matrices import Matrix
from ssinference.core.transforms import Linearization
from ssinference.means.distribution import NEARBY, Distribution


@dataclass(frozen=True)
class QuantileBounds:
    """One quantile's interval, at any critical value."""

    distribution: Distribution
    q: float
    sigma: float

    def _levels(self, critical: float) -> Array:
        """Return q - z sigma and q + z sigma."""
        return np.asarray(self.q + critical * self.sigma * np.array([-1, 1]))

    def _values(self, critical: float) -> Array:
        """Return the two labeled values at which F reaches those levels."""
        function = self.distribution
        lower, upper = function.position(self._levels(critical))
        # Without ties the true function rises between labeled values, so one alone bounds nothing.
        if lower == upper and critical > 0 and function.counts[lower] == 1:
            lower = max(lower - 1, 0)
        return np.asarray(function.values[[lower, upper]])

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Return the limits, open on a side where every label could well lie short of it."""
        low_level, high_level = self._levels(critical)
        lower, upper = self._values(critical)
        labels = self.distribution.effective_labels
        chance_all_above = (1 - self.q) ** labels
        chance_all_below = self.q**labels
        return (
            lower if low_level > 0 and chance_all_above <= tail else -np.inf,
            upper if high_level < 1 and chance_all_below <= tail else np.inf,
        )

    def standard_error(self, critical: float) -> float:
        """Return the standard error that gives a Wald interval of this one's width."""
        return float(np.ptp(self._values(critical)) / (2 * critical))


@dataclass(frozen=True)
class Inversion:
    """Turns estimates of F into Q quantiles, with their intervals.

    Each quantile has NEARBY estimates of F, at `places` around it. Their variance is pooled as a
    multiple of F (1 - F), and then taken at F = q, as a score test would take it:

        sigma^2 = q (1 - q) (sum of var F) / (sum of F (1 - F))
    """

    names: list[str]
    function: Distribution
    levels: Array  # (Q,)
    places: Array  # (Q * NEARBY,)
    attribution: Array  # (Q,), restates each middle threshold's adjustment in the response's units

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        levels = self.levels
        pooling = np.kron(np.eye(len(levels)), np.ones(NEARBY))  # sums over each one's thresholds
        labeled = self.function.labeled[self.places]
        binomial = np.maximum(pooling @ (labeled * (1 - labeled)), 1e-12)
        sigmas = np.sqrt(levels * (1 - levels) * (pooling @ cov.diagonal()) / binomial)
        bounds = [
            QuantileBounds(self.function, q, sigma) for q, sigma in zip(levels, sigmas, strict=True)
        ]
        bse = np.array([bound.standard_error(critical[0]) for bound in bounds])
        # The Jacobian is scaled to give those standard errors. A quantile falls as F rises.
        pooled_cov = pooling @ cov @ pooling.T
        pooled_bse = np.sqrt(np.maximum(pooled_cov.diagonal(), 0))
        scale = bse / np.where(pooled_bse > 0, pooled_bse, np.inf)
        is_middle = np.arange(NEARBY) == NEARBY // 2
        return Linearization(
            values=self.function.quantiles(levels),
            jacobian=-pooling * scale[:, None],
            bounds=bounds,
            attribution=np.kron(np.diag(self.attribution), is_middle),
            uses=pooling,
        )
