"""The test that a mark on some rows, such as a label or an arm, is unrelated to some columns.

A row's mark m is 0, or one over its probability of being marked, scaled to a mean of 1 among the
rows with which it is compared. With z its columns less their means there, the statistic is the sum
of d z, where d = m - 1.

The permutation covariance is sure with skewed columns, and the sandwich with clusters or unequal
probabilities. Where there are such, the statistic must be large by each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.balance import Balance, quadratic_form
from ssinference.core.grouping import Grouping, numbered, ratio

_LEAST_EXPECTED = 5  # marks in a level, below which chi-squared is a poor guide
_MOST_LEVELS = 100


@dataclass(frozen=True)
class MarkedRows:
    """Some rows, in m sets that each have one mark and one cluster. Arrays are (m,).

    Attributes
    ----------
    groups
        The G groups that each get a test, with the sets' numbers of rows as weights.
    within
        Codes of the parts of those groups within which the marks should be random.
    clusters
        None if the rows were marked one by one.
    """

    groups: Grouping
    marks: Array
    within: Array
    clusters: Array | None = None

    def test_each(self, totals: Array, squares: Array | None, sandwich: Array | bool) -> Balance:
        """Test each column by itself (G, k), from its sums and sums of squares (m, k) in each set.

        `sandwich` marks the groups in which that counts, even with no clusters.
        """
        columns = totals / self.groups.weights[:, None]
        scatter = 0.0 if squares is None else np.maximum(squares - columns * totals, 0)
        sums, variances = self._sums(columns, scatter, sandwich, _products)
        largest = np.max(variances, axis=0)
        return Balance(ratio(sums**2, largest), 1 * (largest > 0))

    def test_levels(self, levels: Array) -> Balance:
        """Test a factor (G,), given each set's code. Levels too small to test are merged."""
        groups = self.groups
        counts = groups.weights
        codes, examples = numbered(groups.codes, levels)
        sizes = np.bincount(codes, counts)
        level_groups = groups.codes[examples]
        order = np.lexsort([levels[examples], -sizes])
        ranks = Grouping(level_groups[order], groups.count, sizes).positions()[np.argsort(order)]
        share = ratio(groups.sum(counts * (self.marks > 0)), groups.sum(counts))
        expected = sizes * np.minimum(share, 1 - share)[level_groups]
        ranks[(ranks >= _MOST_LEVELS) | (expected < _LEAST_EXPECTED)] = -1
        columns = 1.0 * (ranks[codes, None] == np.arange(max(ranks.max(initial=0), 0) + 1))

        sums, covariances = self._sums(columns, 0.0, self.has_unequal_marks, Grouping.cross_sums)
        tests = [quadratic_form(sums, covariance) for covariance in covariances]
        statistics, df = np.transpose([(test.statistic, test.df) for test in tests], (1, 0, 2))
        pvalues = np.where(df > 0, Balance(statistics, df).pvalue, -1)
        chosen = pvalues.argmax(axis=0), np.arange(groups.count)
        return Balance(statistics[chosen], df[chosen].astype(int))

    @cached_property
    def has_unequal_marks(self) -> Array:
        """Mark the groups whose marked rows had unequal probabilities."""
        return self.groups.count_distinct(pd.factorize(self.marks)[0]) > 2

    @cached_property
    def share_of_variance_seen(self) -> Array:
        """The share (G,) of the clusters' variance that is left after centring in each part."""
        if self.clusters is None:
            return np.ones(self.groups.count)
        counts = self._parts.count_distinct(self.clusters)
        of_parts = Grouping(self._parts.any_row(self.groups.codes), self.groups.count, counts)
        return np.asarray(1 - ratio(of_parts.sum(counts > 1), of_parts.sum(counts * (counts > 1))))

    @cached_property
    def _parts(self) -> Grouping:
        codes, examples = numbered(self.groups.codes, self.within)
        return Grouping(codes, len(examples), self.groups.weights)

    def _sums(
        self,
        columns: Array,
        scatter: Array | float,
        sandwich: Array | bool,
        products: Callable[[Grouping, Array, Array], Array],
    ) -> tuple[Array, list[Array]]:
        """Return the sums of d z (G, k), and their variances or covariances by each method."""
        groups = self.groups
        parts = self._parts
        counts = groups.weights
        mean_marks = parts.by_row(parts.sum(parts.shares * self.marks))
        excess = np.where(mean_marks > 0, ratio(self.marks, mean_marks) - 1, 0)
        deviations = columns - parts.by_row(parts.weighted_mean(columns))
        deviations *= np.abs(deviations) > 1e-9 * groups.by_row(groups.maxima(np.abs(columns)))
        terms = (counts * excess)[:, None] * deviations
        has_terms = groups.by_row(groups.sum(np.count_nonzero(terms, axis=1)) > 0)

        def spread(weights: Array) -> Array:
            """Return the sum over all rows of weight * z z'."""
            weights = (weights * has_terms)[:, None]
            between = products(groups, deviations * (weights * counts[:, None]), deviations)
            return between + groups.sum(weights * scatter) if np.ndim(scatter) else between

        mean_squares = parts.sum(counts * excess**2) / np.maximum(parts.sum(counts) - 1, 1)
        covariances = [spread(parts.by_row(mean_squares) * np.ones(len(counts)))]
        if self.clusters is None:
            counted = groups.by_row(np.broadcast_to(sandwich, groups.count))
            return groups.sum(terms), [*covariances, spread(excess**2 * counted)]

        # These are the sandwich, and the covariance if whole clusters were marked at random.
        codes, examples = numbered(groups.codes, self.clusters)
        clusters = Grouping(codes, len(examples), counts)
        of_clusters = Grouping(groups.codes[examples], groups.count, np.ones(len(examples)))
        mean_square = of_clusters.weighted_mean(clusters.weighted_mean(excess[:, None]) ** 2)
        totals = clusters.sum((counts * has_terms)[:, None] * deviations)
        for sums in clusters.sum(terms), totals * np.sqrt(of_clusters.by_row(mean_square)):
            covariances.append(products(of_clusters, sums, sums))
        return groups.sum(terms), covariances


def _products(groups: Grouping, left: Array, right: Array) -> Array:
    """Return the diagonal (G, k) of each group's left' right."""
    return groups.sum(left * right)
