"""How an interval would shorten with more labels.

With n of the N rows labeled, the variance is V(n) = A / n + B. Further labels come with new rows,
and in a population of P rows it is then V(N) (1/n - 1/P) / (1/N - 1/P).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.inference.infer import Inference
from ssinference.inference.pointwise import Pointwise, critical_values

_DOUBLINGS = 60  # of the labels, either way, within which the guarded interval's are sought
_BISECTIONS = 60


@dataclass(frozen=True)
class Projection:
    """The intervals of k estimates at other numbers of labels. Every array is (k,)."""

    today: Pointwise
    nobs: Array  # today's n
    rows: Array  # N, which is infinite with known means
    population: Array  # P, which is seldom finite
    shrinking: Array  # A
    lasting: Array  # B
    guarded: bool

    @classmethod
    def of(
        cls, inference: Inference, guarded: bool, fraction: float = 0.0, most: float = np.inf
    ) -> Projection:
        """Project the guarded intervals, or else Wald's.

        `fraction` is the share of a finite population that was drawn, and `most` its rows.
        """
        estimates = inference.estimates
        if guarded:
            guard = inference.require_guard()
            today, label_cov = guard.pointwise, guard.robust.label_cov
        else:
            today = Pointwise(estimates.params, estimates.bse, estimates.reference_df)
            label_cov = estimates.label_cov
        shrinking = label_cov.diagonal() * estimates.nobs
        lasting = today.bse**2 - label_cov.diagonal()
        lasting[np.abs(lasting) < 1e-12 * today.bse**2] = 0  # that is only rounding
        rows = estimates.size
        population = np.full(len(rows), np.inf)
        if fraction:
            # Where only the labels were drawn, V(n) ends at each estimate's own population.
            ends = np.divide(-shrinking, lasting, out=population, where=lasting < 0)
            population = np.minimum(np.where(np.isinf(rows), ends, rows / fraction), most)
        return cls(today, estimates.nobs, rows, population, shrinking, lasting, guarded)

    @property
    def uncertain(self) -> Array:
        """Whether each estimate has any uncertainty to project."""
        return np.asarray((self.today.bse > 0) | (self.today.floor > 0))

    def variances(self, labels: Array) -> Array:
        """Return V(n), where `labels` is (k,) or (m, k)."""
        within = np.minimum(labels, self.rows)
        in_hand = np.maximum(self.shrinking / within + self.lasting, 0)
        left = np.maximum(1 / labels - 1 / self.population, 0)
        return np.asarray(in_hand * left / np.where(left > 0, 1 / within - 1 / self.population, 1))

    def half_widths(self, labels: Array, alpha: float) -> Array:
        """Return half the length of each interval, with `labels` as in `variances`."""
        today = self.today
        bse = np.sqrt(self.variances(labels))
        critical = critical_values(today.df, alpha / 2)
        if not self.guarded:
            return np.asarray(critical * bse)
        if today.bounds is not None:  # they have no formula, so they keep their shape if closed
            lower, upper = today.limits(alpha / 2, alpha)
            in_errors = (upper - lower) / 2 / today.bse
            return np.asarray(np.where(np.isfinite(in_errors), in_errors, critical) * bse)
        assert today.df is not None
        ratio = self.nobs / labels
        projected = replace(
            today,
            bse=bse,
            df=np.maximum((today.df + 1) / ratio - 1, 1),
            skewness=np.clip(today.skewness * np.sqrt(ratio), -1, 1),
            floor=today.floor * ratio,
        )
        lower, upper = projected.limits(alpha / 2, alpha)
        return np.asarray((upper - lower) / 2)

    def labels_for(self, half_widths: Array, alpha: float) -> Array:
        """Invert `half_widths`. Where no number of labels will do, the result is not finite."""
        with np.errstate(all="ignore"):
            if self.guarded:
                labels = self._search(half_widths, alpha)
            else:
                errors = half_widths / critical_values(self.today.df, alpha / 2)
                labels = self._invert(errors**2)
        return np.asarray(np.fmin(labels, self.population))  # a census is always enough

    def _invert(self, variances: Array) -> Array:
        """Return the n at which V(n) is each of these."""
        all_labeled = self.shrinking / self.rows + self.lasting
        reachable = (variances >= all_labeled) & (variances > self.lasting)
        within = self.shrinking / (variances - self.lasting)
        left = (1 / self.rows - 1 / self.population) * variances / all_labeled
        with_new_rows = 1 / (left + 1 / self.population)
        return np.where(reachable, within, with_new_rows)

    def _search(self, half_widths: Array, alpha: float) -> Array:
        """Bisect on the logarithm of the number of labels."""
        too_few = self.nobs * 2.0**-_DOUBLINGS
        enough = self.nobs * 2.0**_DOUBLINGS
        reachable = self.half_widths(enough, alpha) <= half_widths
        for _ in range(_BISECTIONS):
            middle = np.sqrt(too_few * enough)
            short = self.half_widths(middle, alpha) <= half_widths
            too_few = np.where(short, too_few, middle)
            enough = np.where(short, middle, enough)
        return np.where(reachable, enough, np.inf)
