"""The stricter levels that keep intervals valid over many estimates, or over many looks."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ssinference.core import Array
from ssinference.core.matrices import Matrix, dense, symmetric_root

_DRAWS = 40_000
_CELLS_AT_ONCE = 2_000_000
FEWEST_BEYOND = 50  # draws; further out than these, only Bonferroni's bound can be trusted
MOST_SIMULATED = 1_000  # estimates; for more, independence is assumed, which errs on the wide side
# With fewer degrees of freedom for each estimate, correlations look stronger than they are, and
# simulating from them would allow for too few comparisons. Independence is assumed there too.
DF_PER_ESTIMATE = 5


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
