"""Wilson's interval for a proportion, on an effective number of trials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array


@dataclass(frozen=True)
class Proportions:
    """Facts about the labels of each mean; `variance` is NaN unless the response is 0/1."""

    variance: Array  # the sample variance of the labels
    allowance: Array  # added to the estimate's variance where the covariates made no error
    units: Array  # Kish's effective number of labeled rows or clusters

    def trials(self, variances: Array) -> Array:
        """Return how many coin tosses would give each estimate's variance V: var(y) / V."""
        variances = variances + self.allowance
        informative = (self.variance > 0) & (variances > 0)
        matched = self.variance / np.where(informative, variances, 1)
        trials = np.where(informative, matched, self.units)
        return np.where(np.isnan(self.variance), np.nan, trials)


def wilson_limits(share: Array, trials: Array, critical: Array) -> tuple[Array, Array]:
    """Return the proportions p at which |share - p| = critical sqrt(p (1 - p) / trials)."""
    pull = critical**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    reach = critical * np.sqrt((share * (1 - share) + pull / 4) / trials) / (1 + pull)
    # At 0 and 1 the limit is exact, where rounding would leave it just short.
    lower = np.where((share == 0) & (critical > 0), 0, centre - reach)
    upper = np.where((share == 1) & (critical > 0), 1, centre + reach)
    return lower.clip(0, 1), upper.clip(0, 1)
