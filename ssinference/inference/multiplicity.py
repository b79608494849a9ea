"""Multiple comparisons: intervals that stay valid over many estimates, or over many looks.

All the differences between two estimates are tested at once, by the largest |t| among them. There
are m = k (k - 1) / 2 differences of k estimates, so no array for them is larger than (m,).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.special import ndtr

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import Matrix, dense, row_maxima, symmetric_root
from ssinference.errors import DataError
from ssinference.inference.estimates import Estimates
from ssinference.inference.guarded import LOST_MOMENTS, Guard
from ssinference.inference.pointwise import Pointwise

_DRAWS = 40_000
_CELLS_AT_ONCE = 2_000_000
FEWEST_BEYOND = 50  # draws; further out than these, only Bonferroni's bound can be trusted
MOST_SIMULATED = 1_000  # estimates; for more, independence is assumed, which errs on the wide side
# With fewer degrees of freedom for each estimate, correlations look stronger than they are, and
# simulating from them would allow for too few comparisons. Independence is assumed there too.
DF_PER_ESTIMATE = 5
_MOST_SIMULATED = 150  # estimates; for more, Sidak's bound is used, which errs on the wide side
_DRAWS_AT_ONCE = 2_000  # so that the processor's cache holds them


def sequential_tail(progress: Array, tail: float, sides: int) -> Array:
    """Return the tail to use at each look, where `progress` is n over the planned number.

    This is Robbins' normal-mixture boundary. With alpha = 2 tail,
    r = progress (-2 log alpha + log(1 - 2 log alpha)) and c^2 = (r + 1) / r log((r + 1) / alpha^2).
    For one side the mixture is over a half-normal, which adds 1 to sqrt(r + 1) / alpha.
    """
    alpha = min(2 * tail, 0.99)
    r = progress * (-2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha)))
    odds = np.sqrt(r + 1) / alpha
    if sides == 1:
        odds = odds + 1
    boundary = np.sqrt(2 * (r + 1) / r * np.log(odds))
    return np.asarray(np.maximum(ndtr(-boundary), 1e-100))


def independent_tail(count: int, tail: float, sides: int) -> float:
    """Return Sidak's tail for independent estimates, which two-sided holds for any correlation.

    It solves (1 - sides * result)^count = 1 - sides * tail.
    """
    return float(-np.expm1(np.log1p(-tail * sides) / max(count, 1)) / sides)


def normal_draws(cov: Array) -> Iterator[Array]:
    """Yield seeded normal draws with the covariance (k, k), in batches of (draws, k)."""
    root = symmetric_root(cov)
    rng = np.random.default_rng(0)
    batches = math.ceil(_DRAWS * len(cov) / _CELLS_AT_ONCE)
    for _ in range(batches):
        yield rng.standard_normal((_DRAWS // batches, len(cov))) @ root


def tail_of_maximum(largest: Array, count: int, tail: float, sides: int) -> float:
    """Turn draws of the largest of `count` statistics into each one's tail.

    Simulation error is held between the two things that are known: no adjustment, and Bonferroni's.
    """
    bonferroni = tail / count
    if tail * sides * len(largest) < FEWEST_BEYOND:
        return bonferroni
    critical = np.quantile(largest, 1 - tail * sides)
    return float(np.clip(ndtr(-critical), bonferroni, tail))


def simultaneous_tail(cov: Matrix, df: float, tail: float, sides: int) -> float:
    """Return the tail at which every estimate's interval holds at once, from the largest |t|."""
    variances = cov.diagonal()
    count = len(variances)
    bound = independent_tail(count, tail, sides) if sides == 2 else tail / count
    if count > MOST_SIMULATED:
        return bound
    # An estimate with no variance may still have an interval, so it counts as independent.
    scale = np.where(variances > 0, np.sqrt(np.abs(variances)), np.inf)
    correlation = dense(cov) / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    uncorrelated = np.count_nonzero(correlation) == count
    if uncorrelated:
        return independent_tail(count, tail, sides)
    if df < DF_PER_ESTIMATE * count:
        return bound
    largest = []
    for draws in normal_draws(correlation):
        statistics = np.abs(draws) if sides == 2 else draws
        largest.append(statistics.max(axis=1))
    return tail_of_maximum(np.concatenate(largest), count, tail, sides)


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
            np.sqrt(self.estimates.largest_variances(lambda cov: self._variances(dense(cov)))),
            None if df is None else np.minimum(df[first], df[second]),
        )

    def guarded(self, guard: Guard) -> Pointwise:
        """Return the guarded interval of each difference, where the estimates are the guard's."""
        if guard.moments.most_mixed < 2:
            raise DataError(LOST_MOMENTS.reason)
        first, second = self.pairs
        least, greatest = guard.support
        support = least[first] - greatest[second], greatest[first] - least[second]
        contrasts = self._contrasts()
        plain = replace(self.wald, df=self._satterthwaite_df(guard), support=support)
        if guard.robust.bounds is not None:
            return replace(plain, bounds=guard.bounds_of(plain.params, contrasts))
        return replace(
            plain,
            skewness=guard.moments.skewness_of_differences(first, second, plain.bse),
            floor=row_maxima(abs(contrasts @ sparse.csr_array(guard.errors))),
            unbiased=guard.unbiased,
        )

    def _satterthwaite_df(self, guard: Guard) -> Array:
        """Return what `satterthwaite_df` would, with no matrix of all the differences."""
        pairs = np.array(self.pairs)
        df = guard.robust.df[pairs]
        reach = guard.reach[pairs]
        a, b = ratio(reach, np.hypot(*reach)) ** 2 / np.sqrt(df)
        inverse = a**2 + b**2 + 2 * a * b * dense(guard.linked)[self.pairs]
        return np.maximum(ratio(np.ones(len(a)), inverse), df.min(axis=0))

    def tail(self, alpha: float) -> float:
        """Return the tail at which all the differences' intervals hold at once."""
        count = len(self.pairs[0])
        if self._largest is None:
            return independent_tail(count, alpha / 2, 2)
        return tail_of_maximum(self._largest, count, alpha / 2, 2)

    def adjusted(self, pvalues: Array) -> Array:
        """Return, for each p-value, the probability that the least of them all is as small."""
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
        inverse_errors[self.pairs] = ratio(1, errors)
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
