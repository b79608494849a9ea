"""The semi-supervised distribution function, from which quantiles are read.

At each threshold t, the mean of 1{y <= t} is adjusted by a control: the chance of y <= t given the
prediction, under a normal copula. The controls of all thresholds are mixtures of a few tent
functions of the prediction, so one pass over the unlabeled rows serves every t.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ssinference.core import Array
from ssinference.core.least_squares import average
from ssinference.core.matrices import Matrix
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.transforms import Linearization

NEARBY = 3  # thresholds from which each quantile's variance is judged
_KNOTS = 24
_THRESHOLDS_AT_ONCE = 20_000


def _mid_ranks(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the distinct values, each row's place among them, and their normal scores."""
    distinct, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights) / weights.sum()
    return distinct, place, ndtri(np.cumsum(mass) - mass / 2)


@dataclass(frozen=True)
class Copula:
    """Knots of the prediction, and how closely its ranks follow the response's."""

    knots: Array
    scores: Array
    correlation: float

    @classmethod
    def learn(cls, prediction: Array, response: Array, weights: Array) -> Copula:
        spread, centre = np.std(response), np.mean(response)
        if np.ptp(prediction) <= 1e-7 * spread or spread == 0:
            return cls(np.empty(0), np.empty(0), 0.0)
        # Rounding ties the predictions that differ only in their last digits.
        distinct, place, scores = _mid_ranks(np.round((prediction - centre) / spread, 9), weights)
        chosen = np.arange(len(distinct))
        if len(distinct) > _KNOTS:
            wanted = ndtri(np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2)  # denser in the tails
            chosen = np.unique(np.searchsorted(scores, wanted).clip(max=len(distinct) - 1))
        _, own_place, own_scores = _mid_ranks(response, weights)
        moments = np.cov(scores[place], own_scores[own_place], aweights=weights)
        correlation = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])
        knots = distinct[chosen] * spread + centre
        return cls(knots, scores[chosen], float(np.clip(correlation, 0.05, 0.995)))

    def write_tents(self, prediction: Array, out: Array) -> None:
        """Fill `out` with a row a knot: 1 at that knot, falling to 0 at its neighbours."""
        if not len(self.knots):
            return
        position = np.interp(prediction, self.knots, np.arange(len(self.knots)))
        np.subtract(position, np.arange(len(self.knots))[:, None], out=out)
        np.subtract(1, np.abs(out, out=out), out=out)
        np.maximum(out, 0, out=out)

    def mixing(self, levels: Array) -> Array:
        """Return the tents' weights in the controls of thresholds at these labeled levels."""
        reach = ndtri(levels) - self.correlation * self.scores[:, None]
        return np.asarray(ndtr(reach / np.sqrt(1 - self.correlation**2)))


@dataclass(frozen=True)
class Distribution:
    """A distribution function on the distinct labeled responses."""

    values: Array
    labeled: Array  # from the labels alone
    adjusted: Array  # not decreasing, and 1 at the last value
    counts: Array  # of the labels at each value
    labels: float  # Kish's effective number of them

    def position(self, level: float | Array) -> Array:
        """Return the place of the first value at which the function reaches a level."""
        return np.searchsorted(self.adjusted, np.asarray(level) - 1e-12).clip(
            max=len(self.values) - 1
        )

    def quantiles(self, levels: Array) -> Array:
        """Return the first value at which the function reaches each level."""
        return np.asarray(self.values[self.position(levels)])

    def places_near(self, levels: Array) -> Array:
        """Return places just below, at and just above each quantile, where F is short of 1."""
        step, at = np.sqrt(levels * (1 - levels) / self.counts.sum()), self.position(levels)
        below = np.minimum(self.position(levels - step), at - 1)
        places = np.column_stack([below, at, self.position(levels + step)])
        return np.asarray(places.ravel().clip(0, max(len(self.values) - 2, 0)))


def distribution(
    sample: TwoPhaseSample, response: Array, copula: Copula | None, tents: Array
) -> Distribution:
    """Estimate the distribution function, in time linear in the labeled rows."""
    shares, order = (
        sample.design.fit_weights / sample.design.fit_weights.sum(),
        np.argsort(response, kind="stable"),
    )
    values, counts = np.unique(response, return_counts=True)
    ends = np.cumsum(counts) - 1
    labeled = np.minimum(np.cumsum(shares[order])[ends], 1)
    adjusted = labeled.copy()
    if copula is not None and len(tents):
        centred = sample.features[:, tents] - average(sample.features[:, tents], shares)
        gap = (sample.mean - sample.labeled_mean(slice(None)))[tents]
        spread = (centred.T * shares) @ centred
        with_indicator = np.cumsum((centred * shares[:, None])[order], axis=0)
        for start in range(0, len(values) - 1, _THRESHOLDS_AT_ONCE):
            span = slice(start, min(start + _THRESHOLDS_AT_ONCE, len(values) - 1))
            mixing = copula.mixing(labeled[span])
            variance = np.einsum("kt,kt->t", mixing, spread @ mixing)
            slope = np.einsum("kt,tk->t", mixing, with_indicator[ends[span]])
            adjusted[span] += slope / np.where(variance > 1e-14, variance, np.inf) * (gap @ mixing)
    adjusted[-1] = 1
    # Sorting is the rearrangement that makes the function monotone, so quantiles never cross.
    return Distribution(
        values, labeled, np.sort(adjusted.clip(0, 1)), counts, 1 / (shares @ shares)
    )


@dataclass(frozen=True)
class QuantileBounds:
    """A quantile's interval: the values at which the distribution function is within reach of q."""

    distribution: Distribution
    q: float
    error: float  # the function's standard error where it equals q

    def _values(self, critical: float) -> tuple[Array, Array]:
        levels = self.q + critical * self.error * np.array([-1, 1])
        function = self.distribution
        places = function.position(levels)
        # Without ties the true function rises between labeled values, so one alone bounds nothing.
        if places[0] == places[1] and critical > 0 and function.counts[places[0]] == 1:
            places[0] = max(places[0] - 1, 0)
        return levels, function.values[places]

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Return the limits, open on a side where every label could well lie short of it."""
        levels, (lower, upper) = self._values(critical)
        all_above, all_below = np.array([1 - self.q, self.q]) ** self.distribution.labels
        return (
            lower if levels[0] > 0 and all_above <= tail else -np.inf,
            upper if levels[1] < 1 and all_below <= tail else np.inf,
        )

    def standard_error(self, critical: float) -> float:
        """Return the standard error that gives a Wald interval of this one's width."""
        return float(np.ptp(self._values(critical)[1]) / (2 * critical))


@dataclass(frozen=True)
class Inversion:
    """Turns estimates of the distribution function F into quantiles, with their intervals.

    Each quantile has NEARBY estimates of F, at `places` around it. Their variance is pooled as a
    multiple of F (1 - F), and then taken at F = q, as a score test would take it.
    """

    names: list[str]
    function: Distribution
    levels: Array
    places: Array
    attribution: Array  # restates each middle threshold's adjustment in the response's units

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        function, levels, labeled = self.function, self.levels, self.function.labeled[self.places]
        pooling = np.kron(np.eye(len(levels)), np.ones(NEARBY))
        binomial = np.maximum(pooling @ (labeled * (1 - labeled)), 1e-12)
        errors = np.sqrt(levels * (1 - levels) * (pooling @ cov.diagonal()) / binomial)
        bounds = [QuantileBounds(function, *pair) for pair in zip(levels, errors, strict=True)]
        bse = np.array([bound.standard_error(critical[0]) for bound in bounds])
        spread = np.sqrt(np.maximum((pooling @ cov @ pooling.T).diagonal(), 0))
        # A quantile falls as F rises.
        jacobian = -pooling * (bse / np.where(spread > 0, spread, np.inf))[:, None]
        attribution = np.kron(np.diag(self.attribution), np.arange(NEARBY) == NEARBY // 2)
        return Linearization(
            function.quantiles(levels), jacobian, False, bounds, attribution, pooling
        )
