"""The chance that y <= t given a prediction f, under a normal copula.

With s(f) the prediction's normal score, F(t) the labeled share of y <= t, and rho the correlation
of the two normal scores, that chance is

    Phi((Phi^-1(F(t)) - rho s(f)) / sqrt(1 - rho^2))

It is interpolated between a few knots of f. So for every t it is a mixture of the same tent
functions, and one pass over the unlabeled rows serves all thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ssinference.core import Array

_KNOTS = 24


class _NormalScores(NamedTuple):
    """The normal scores of a column's mid-ranks."""

    distinct: Array  # (d,), the values in order
    of_distinct: Array  # (d,)
    of_rows: Array  # (n,)

    @classmethod
    def of(cls, values: Array, weights: Array) -> _NormalScores:
        distinct, codes = np.unique(values, return_inverse=True)
        shares = np.bincount(codes, weights) / weights.sum()
        scores = ndtri(np.cumsum(shares) - shares / 2)
        return cls(distinct, scores, scores[codes])


@dataclass(frozen=True)
class Copula:
    """The k knots of the prediction, their normal scores, and the correlation rho."""

    knots: Array
    scores: Array
    correlation: float

    @classmethod
    def learn(cls, prediction: Array, response: Array, weights: Array) -> Copula:
        """Learn it from the labeled rows. Each array has the shape (n,)."""
        centre = np.mean(response)
        spread = np.std(response)
        if np.ptp(prediction) <= 1e-7 * spread or spread == 0:
            return cls(np.empty(0), np.empty(0), 0.0)
        # Rounding ties the predictions that differ only in their last digits.
        standardised = np.round((prediction - centre) / spread, 9)
        predicted = _NormalScores.of(standardised, weights)
        observed = _NormalScores.of(response, weights)
        cov = np.cov(predicted.of_rows, observed.of_rows, aweights=weights)
        correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
        chosen = _choose_knots(predicted.of_distinct)
        return cls(
            knots=predicted.distinct[chosen] * spread + centre,
            scores=predicted.of_distinct[chosen],
            correlation=float(np.clip(correlation, 0.05, 0.995)),
        )

    def write_tents(self, prediction: Array, out: Array) -> None:
        """Fill `out`, (k, rows), with each knot's tent: 1 at it, falling to 0 at its neighbours."""
        if not len(self.knots):
            return
        knot_numbers = np.arange(len(self.knots))
        position = np.interp(prediction, self.knots, knot_numbers)
        # This is max(1 - |position - knot number|, 0), in place.
        np.subtract(position, knot_numbers[:, None], out=out)
        np.abs(out, out=out)
        np.subtract(1, out, out=out)
        np.maximum(out, 0, out=out)

    def mixing(self, levels: Array) -> Array:
        """Return the chance at each knot, (k, T), for thresholds whose F(t) is `levels` (T,)."""
        distance = ndtri(levels) - self.correlation * self.scores[:, None]
        return np.asarray(ndtr(distance / np.sqrt(1 - self.correlation**2)))


def _choose_knots(scores: Array) -> Array:
    """Return the positions of the knots among sorted scores. They are denser in the tails."""
    if len(scores) <= _KNOTS:
        return np.arange(len(scores))
    levels = np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2
    positions = np.searchsorted(scores, ndtri(levels))
    return np.unique(positions.clip(max=len(scores) - 1))
