"""Every difference between two estimates, tested at once by the largest |t| among them.

There are m = k (k - 1) / 2 differences of k estimates, so nothing here is larger than (m,).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.guarded import LOST_MOMENTS, Guard
from ssinference.core.levels import (
    DF_PER_ESTIMATE,
    FEWEST_BEYOND,
    independent_tail,
    normal_draws,
    tail_of_maximum,
)
from ssinference.core.matrices import Matrix, dense
from ssinference.core.pointwise import Pointwise
from ssinference.errors import DataError

_MOST_SIMULATED = 150  # estimates; for more, Sidak's bound is used, which errs on the wide side
_DRAWS_AT_ONCE = 2_000  # so that the processor's cache holds them


@dataclass(frozen=True)
class Differences:
    """The differences a - b between estimates, for each a that comes before b."""

    estimates: Estimates

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The positions of a and of b."""
        first, second = np.triu_indices(len(self.estimates.params), 1)
        return first, second

    @cached_property
    def wald(self) -> Pointwise:
        """Wald's interval of each difference, on the lesser of the two degrees of freedom."""
        first, second = self.pairs
        params = self.estimates.params
        df = self.estimates.reference_df
        return Pointwise(
            params[first] - params[second],
            np.sqrt(self._variances(self._cov)),
            None if df is None else np.minimum(df[first], df[second]),
        )

    def guarded(self, guard: Guard) -> Pointwise:
        """Return the guarded interval of each difference, where the estimates are the guard's."""
        if guard.moments.most_mixed < 2:
            raise DataError(LOST_MOMENTS.reason)
        first, second = self.pairs
        least, greatest = guard.support
        support = least[first] - greatest[second], greatest[first] - least[second]
        if guard.robust.bounds is not None:
            bounds = guard.bounds_of(self.wald.params, self._contrasts())
            return replace(self.wald, support=support, bounds=bounds)
        return replace(
            self.wald,
            skewness=guard.moments.skewness_of_differences(first, second, self.wald.bse),
            floor=np.sqrt(self._variances(dense(guard.floor))),
            support=support,
        )

    def tail(self, alpha: float) -> float:
        """Return the tail at which all the differences' intervals hold at once."""
        count = len(self.pairs[0])
        if self._largest is None:
            return independent_tail(count, alpha / 2, 2)
        return tail_of_maximum(self._largest, count, alpha / 2, 2)

    def adjusted(self, pvalues: Array) -> Array:
        """Return, for each p-value, the chance that the least of them all is as small."""
        count = len(pvalues)
        largest = self._largest
        if largest is None:  # Sidak's 1 - (1 - p)^count
            return np.asarray(-np.expm1(count * np.log1p(-np.minimum(pvalues, 1 - 1e-16))))
        beyond = len(largest) - np.searchsorted(largest, -special.ndtri(pvalues / 2))
        simulated = np.maximum(beyond, FEWEST_BEYOND) / len(largest)
        bonferroni = np.minimum(count * pvalues, 1)
        return np.asarray(np.clip(simulated, pvalues, bonferroni))

    @cached_property
    def _cov(self) -> Array:
        return dense(self.estimates.cov)

    def _contrasts(self) -> Matrix:
        """Return the (m, k) matrix with 1 at a and -1 at b."""
        first, second = self.pairs
        identity = sparse.csr_array(sparse.identity(len(self.estimates.params)))
        return identity[first] - identity[second]

    def _variances(self, cov: Array) -> Array:
        """Return V_aa + V_bb - 2 V_ab, or 0 where that is rounding error."""
        first, second = self.pairs
        apart = cov[first, first] + cov[second, second]
        variances = apart - 2 * cov[first, second]
        return np.asarray(np.where(variances > 1e-13 * apart, variances, 0))

    @cached_property
    def _largest(self) -> Array | None:
        """Seeded draws of the largest standardised difference, in order; None for Sidak's bound."""
        count = len(self._cov)
        correlated = self._cov[self.pairs].any()
        noisy = correlated and self.estimates.df.min() < DF_PER_ESTIMATE * count
        if count > _MOST_SIMULATED or noisy:
            return None
        unit = self.wald.bse.max() or 1.0  # so that single precision holds any scale
        errors = self.wald.bse / unit
        inverse_errors = np.zeros((count, count), np.float32)
        inverse_errors[self.pairs] = 1 / np.where(errors > 0, errors, np.inf)
        largest = []
        for batch in normal_draws(self._cov / unit**2):
            for start in range(0, len(batch), _DRAWS_AT_ONCE):
                draws = np.ascontiguousarray(batch[start : start + _DRAWS_AT_ONCE].T, np.float32)
                largest.append(_largest_difference(draws, inverse_errors))
        return np.sort(np.concatenate(largest)).astype(float)


def _largest_difference(draws: Array, inverse_errors: Array) -> Array:
    """Return the largest |z_a - z_b| / s_ab of each draw, from z (k, draws) and 1 / s (k, k)."""
    largest = np.zeros(draws.shape[1], np.float32)
    for first in range(len(draws) - 1):
        gaps = draws[first + 1 :] - draws[first]
        np.abs(gaps, out=gaps)
        gaps *= inverse_errors[first, first + 1 :, None]
        np.maximum(largest, gaps.max(axis=0), out=largest)
    return largest
