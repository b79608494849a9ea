"""The test that a mark on some rows, such as a label or an arm, is unrelated to some columns.

A row's mark m is 0, or one over its chance of being marked, scaled to a mean of 1 in its group.
With z its columns less their means in the group, the statistic is the sum of d z, where d = m - 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance, quadratic_form
from ssinference.core.matrices import group_sums

_LEAST_EXPECTED = 5  # marks in a level, below which chi-squared is a poor guide
_MOST_LEVELS = 100


@dataclass(frozen=True)
class MarkedRows:
    """Some rows, in m sets that each have one mark, one group and one cluster. Arrays are (m,).

    A set may be a single row. `clusters` is None if the rows were marked one by one.
    """

    counts: Array
    marks: Array
    groups: Array
    clusters: Array | None = None

    def test(self, columns: Array, scatter: Array | None = None) -> Balance | None:
        """Test columns (m, k), which are each set's means; None if none of them varies.

        `scatter` (m, k) has the sums of squares about those means, where a set's rows differ.
        The permutation covariance is sure with skewed columns, and the sandwich with clusters or
        unequal chances. Where there are such, the statistic must be large by each.
        """
        sums, covariances = self._sums(columns, scatter, len(np.unique(self.marks)) > 2)
        tests = [quadratic_form(sums, covariance) for covariance in covariances]
        return max((test for test in tests if test.df), key=lambda test: test.pvalue, default=None)

    def test_each(self, columns: Array, scatter: Array) -> list[Balance | None]:
        """Test each column by itself. The sandwich counts too, as a column may be rare."""
        sums, covariances = self._sums(columns, scatter, sandwich=True)
        variances = np.max([np.zeros(len(sums)), *map(np.diagonal, covariances)], axis=0)
        pairs = zip(sums.tolist(), variances.tolist(), strict=True)
        return [Balance(total**2 / variance, 1) if variance else None for total, variance in pairs]

    def _sums(
        self, columns: Array, scatter: Array | None, sandwich: bool
    ) -> tuple[Array, list[Array]]:
        """Return the sums of d z (k,), and their covariances (k, k) by each method."""
        sizes = self._in_group(self.counts)
        marked = self._in_group(self.counts * self.marks)
        excess = np.where(marked > 0, self.marks * sizes / np.where(marked > 0, marked, 1) - 1, 0)
        means = self._in_group(self.counts[:, None] * columns) / sizes[:, None]
        rounding = 1e-9 * np.abs(columns).max(axis=0, initial=0)
        deviations = np.where(np.abs(columns - means) > rounding, columns - means, 0)
        terms = (self.counts * excess)[:, None] * deviations
        if not terms.any():
            return terms.sum(axis=0), []

        def spread(weights: Array) -> Array:
            """Return the sum over all rows of weight * z z'."""
            within = 0 if scatter is None else np.diag(weights @ scatter)
            return np.asarray((deviations.T * (weights * self.counts)) @ deviations + within)

        covariances = [spread(self._in_group(self.counts * excess**2) / np.maximum(sizes - 1, 1))]
        if self.clusters is not None:
            covariances += self._between_clusters(self.clusters, excess, deviations)
        elif sandwich:
            covariances.append(spread(excess**2))
        return terms.sum(axis=0), covariances

    def _between_clusters(self, clusters: Array, excess: Array, deviations: Array) -> list[Array]:
        """Return the sandwich, and the covariance if whole clusters were marked at random."""

        def summed(values: Array) -> Array:
            return np.asarray(
                group_sums(clusters, self.counts[:, None] * values, clusters.max() + 1)
            )

        terms = summed(excess[:, None] * deviations)
        totals = summed(deviations)
        sizes, excesses = summed(np.column_stack([np.ones(len(excess)), excess])).T
        mean_square = np.mean((excesses[sizes > 0] / sizes[sizes > 0]) ** 2)
        return [terms.T @ terms, mean_square * totals.T @ totals]

    def test_levels(self, levels: Array) -> Balance | None:
        """Test a factor, given each set's code. Levels too small to show anything are merged."""
        sizes = np.bincount(levels, self.counts)
        share = self.counts[self.marks > 0].sum() / self.counts.sum()
        large = np.argsort(-sizes, kind="stable")[:_MOST_LEVELS]
        large = large[sizes[large] * min(share, 1 - share) >= _LEAST_EXPECTED]
        return self.test(1.0 * (levels[:, None] == large))

    def _in_group(self, values: Array) -> Array:
        """Return, for each set, the sum of some values over its group."""
        return np.asarray(group_sums(self.groups, values, self.groups.max() + 1)[self.groups])
