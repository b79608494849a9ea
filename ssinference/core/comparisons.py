"""Every difference between two estimates, tested at once by the largest |t| among them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ssinference.core import Array
from ssinference.core.levels import (
    DF_PER_ESTIMATE,
    independent_tail,
    normal_draws,
    tail_of_maximum,
)
from ssinference.core.matrices import Matrix, compact

_MOST_SIMULATED = 150  # estimates; for more, Sidak's bound is used, which errs on the wide side


@dataclass(frozen=True)
class Differences:
    """The differences a - b between estimates, for each a that comes before b."""

    cov: Array
    df: float  # the least of the estimates' degrees of freedom

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The positions of a and of b."""
        first, second = np.triu_indices(len(self.cov), 1)
        return first, second

    @property
    def matrix(self) -> Matrix:
        """The contrasts, a row for each difference."""
        first, second = self.pairs
        places = np.tile(np.arange(len(first)), 2), np.concatenate([first, second])
        signs = np.repeat([1.0, -1.0], len(first))
        return compact(sparse.csr_array((signs, places), (len(first), len(self.cov))))

    def variances(self, cov: Array) -> Array:
        """Return the differences' variances, given the estimates' covariance."""
        first, second = self.pairs
        apart = cov[first, first] + cov[second, second]
        variances = apart - 2 * cov[first, second]
        return np.asarray(np.where(variances > 1e-13 * apart, variances, 0))

    @cached_property
    def _largest(self) -> Array | None:
        """Seeded draws of the largest standardised difference, in order."""
        count = len(self.cov)
        noisy = self.df < DF_PER_ESTIMATE * count and self.cov[self.pairs].any()
        if count > _MOST_SIMULATED or noisy:
            return None
        errors = np.sqrt(self.variances(self.cov))
        inverse = np.zeros((count, count), np.float32)
        inverse[self.pairs] = 1 / np.where(errors > 0, errors, np.inf)
        found = []
        for batch in normal_draws(self.cov):
            draws = np.ascontiguousarray(batch.T, np.float32)
            largest = np.zeros(len(batch), np.float32)
            for first in range(count - 1):
                gaps = np.abs(draws[first + 1 :] - draws[first]) * inverse[first, first + 1 :, None]
                np.maximum(largest, gaps.max(axis=0), out=largest)
            found.append(largest)
        return np.sort(np.concatenate(found)).astype(float)

    def tail(self, alpha: float) -> float:
        """Return the tail at which all the differences' intervals hold at once."""
        count = len(self.pairs[0])
        if self._largest is None:
            return independent_tail(count, alpha / 2, 2)
        return tail_of_maximum(self._largest, count, alpha / 2, 2)

    def adjusted(self, pvalues: Array) -> Array:
        """Return, for each p-value, the chance that the least of them all is as small."""
        count, largest = len(pvalues), self._largest
        if largest is None:
            return np.asarray(-np.expm1(count * np.log1p(-np.minimum(pvalues, 1 - 1e-16))))
        beyond = len(largest) - np.searchsorted(largest, -special.ndtri(pvalues / 2))
        # Past the last fifty draws, only Bonferroni's bound can be trusted.
        simulated = np.maximum(beyond, 50) / len(largest)
        return np.asarray(np.clip(simulated, pvalues, np.minimum(count * pvalues, 1)))
