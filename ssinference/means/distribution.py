"""The semi-supervised distribution function, from which quantiles are read.

At each threshold t it is the regression estimator of the mean of 1{y <= t}, with one covariate c_t,
the copula's chance that y <= t:

    F(t) = labeled mean of 1{y <= t} + slope_t (mean of c_t over all rows - labeled mean of c_t)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.sample import TwoPhaseSample
from ssinference.means.copula import Copula

NEARBY = 3  # thresholds from which each quantile's variance is judged
_THRESHOLDS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Distribution:
    """A distribution function on the T distinct labeled responses. Each array is (T,)."""

    values: Array
    labeled: Array  # from the labels alone
    adjusted: Array  # not decreasing, and 1 at the last value
    counts: Array  # of the labels at each value
    effective_labels: float  # Kish's

    def position(self, level: float | Array) -> Array:
        """Return the place of the first value at which the function reaches a level."""
        places = np.searchsorted(self.adjusted, np.asarray(level) - 1e-12)
        return places.clip(max=len(self.values) - 1)

    def quantiles(self, levels: Array) -> Array:
        """Return the first value at which the function reaches each level."""
        return np.asarray(self.values[self.position(levels)])

    def places_near(self, levels: Array) -> Array:
        """Return places just below, at and just above each quantile, where F is short of 1."""
        step = np.sqrt(levels * (1 - levels) / self.counts.sum())
        at = self.position(levels)
        below = np.minimum(self.position(levels - step), at - 1)
        above = self.position(levels + step)
        places = np.column_stack([below, at, above]).ravel()
        last = max(len(self.values) - 2, 0)
        return np.asarray(places.clip(0, last))


def distribution(
    sample: TwoPhaseSample, response: Array, copula: Copula | None, tents: Array
) -> Distribution:
    """Estimate the distribution function of `response` (n,), in time linear in the labeled rows.

    `tents` has the positions of the copula's tents among the sample's features. With no copula,
    the function is the labels' own.
    """
    shares = sample.groups.shares
    order = np.argsort(response, kind="stable")
    values, counts = np.unique(response, return_counts=True)
    last_rows = np.cumsum(counts) - 1  # of each value, in that order
    labeled = np.minimum(np.cumsum(shares[order])[last_rows], 1)
    adjusted = labeled.copy()
    if copula is not None and len(tents):
        tent_values = sample.features[:, tents]
        _, centred = sample.groups.demean(tent_values)
        gaps = (sample.mean - sample.labeled_mean())[0, tents]
        tent_cov = (centred.T * shares) @ centred
        # A running sum in the order of y gives the tents' covariance with every 1{y <= t}.
        indicator_cov = np.cumsum((centred * shares[:, None])[order], axis=0)
        for start in range(0, len(values) - 1, _THRESHOLDS_AT_ONCE):
            span = slice(start, min(start + _THRESHOLDS_AT_ONCE, len(values) - 1))
            mixing = copula.mixing(labeled[span])
            variances = np.einsum("kt,kt->t", mixing, tent_cov @ mixing)
            covariances = np.einsum("kt,tk->t", mixing, indicator_cov[last_rows[span]])
            slopes = covariances / np.where(variances > 1e-14, variances, np.inf)
            adjusted[span] += slopes * (gaps @ mixing)
    adjusted[-1] = 1
    # Sorting is the rearrangement that makes the function monotone, so quantiles never cross.
    monotone = np.sort(adjusted.clip(0, 1))
    return Distribution(values, labeled, monotone, counts, 1 / (shares @ shares))
