"""The balance test: that a mark on some rows, a label or an arm, is unrelated to some columns.

A row's mark m is 0, or one over its probability of being marked, scaled to a mean of 1 among the
rows with which it is compared. With z its columns less their means there, the statistic is the sum
of d z, where d = m - 1.

The permutation covariance is sure with skewed columns, and the sandwich with clusters or unequal
probabilities. Where there are such, the statistic must be large by each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special, stats
from scipy.sparse.csgraph import connected_components

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, numbered, ratio, row_dots
from ssinference.arrays.matrices import Matrix, dense, group_sums
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.variance.cov_types import HC0
from ssinference.variance.meat import Sandwich, hc0_variances, meat

_MOST_DECOMPOSED = 100  # gaps
_ROUNDING = 1e-10  # of the largest eigenvalue of a correlation matrix
_LEAST_EXPECTED = 5  # marks in a level, below which chi-squared is a poor guide
_MOST_LEVELS = 100
_MOST_BINS = 20
_LABELS_A_BIN = 25


@dataclass(frozen=True)
class Balance:
    """A chi-squared statistic, or an array of them. With no degrees of freedom it is no test."""

    statistic: Any
    df: Any

    @property
    def pvalue(self) -> Any:
        pvalues = np.where(np.greater(self.df, 0), special.chdtrc(self.df, self.statistic), 1)
        return pvalues if np.ndim(pvalues) else float(pvalues)

    @classmethod
    def added(cls, tests: Sequence[Balance]) -> Balance:
        """Return the joint test of independent ones."""
        statistic = sum(np.sum(test.statistic) for test in tests)
        return cls(float(statistic), int(sum(np.sum(test.df) for test in tests)))


@dataclass(frozen=True)
class Comparison:
    """Sets of labeled rows to compare with all rows, on the columns of features @ slopes.

    `slopes` is (G, p, q), with a column of zeros where a group has fewer than q to compare.
    """

    sample: TwoPhaseSample
    arms: Sequence[slice | Array]
    slopes: Array
    alike: bool  # whether the features are computed in the same way on every row


def balance(comparisons: Sequence[Comparison]) -> Balance | None:
    """Test every group at once; None if none has anything to compare.

    The permutation covariance is not upset by skewed covariates, since all rows estimate it, but it
    knows no clusters. The sandwich knows any design, but rests on the labeled rows. Where the
    design is not simple, a gap must be large by both.
    """
    gaps = [gap for gap in map(_Gaps, comparisons) if gap.tested.any()]
    if not gaps:
        return None
    tests = []
    if gaps[0].has_rows:
        tests.append(Balance.added([quadratic_form(gap.values, gap.permuted()) for gap in gaps]))
    if gaps[0].sample.design.cluster_dimensions:
        tests.append(_across_clusters(gaps))
    elif not (tests and all(gap.simple for gap in gaps)):
        tests.append(Balance.added([gap.across_rows() for gap in gaps]))
    return max(tests, key=lambda test: test.pvalue)


class _Gaps:
    """Each arm's means less those of all rows: k values in each of G groups.

    Attributes
    ----------
    values, tested : (G, k)
        The gaps, and marks of those that a group has.
    """

    def __init__(self, comparison: Comparison) -> None:
        design = comparison.sample.design.unstratified().one_way_designs()[0]
        groups = design.groups
        self.sample = sample = comparison.sample.under(design)
        self.has_rows = sample.others.gram is not None
        self.loadings = sample.centred(comparison.slopes)
        self.arms = np.ones((groups.count, len(comparison.arms)), bool)
        # With no other rows, the last arm's gap follows from the others'.
        self.arms[:, -1] = sample.unlabeled > 0
        tested = self.arms[:, :, None] & comparison.slopes.any(axis=1, keepdims=True)
        self.tested = tested.reshape(groups.count, -1)

        self.arm_shares = np.zeros((design.nobs, len(comparison.arms)), order="F")
        for column, rows in zip(self.arm_shares.T, comparison.arms, strict=True):
            column[rows] = groups.take(rows).shares
        self.weights = (self.arm_shares - sample.shares[:, None]) * groups.by_row(self.arms)
        self.arm_shares *= groups.by_row(self.arms)
        means = groups.cross_sums(self.arm_shares, sample.features) - sample.mean[:, None]
        self.values = (means @ comparison.slopes).reshape(groups.count, -1) * self.tested

        uneven = groups.varies(design.weights) | groups.varies(design.two_phase_weights)
        self.simple = comparison.alike and not self.tested[uneven].any()

    def permuted(self) -> Array:
        """Return the covariances (G, k, k) under random relabeling of the rows."""
        sample = self.sample
        squares = sample.groups.cross_sums(self.weights, self.weights)
        of_others = (1 - sample.groups.sum(sample.shares)) ** 2 / np.maximum(sample.unlabeled, 1)
        overlap = (squares + of_others[:, None, None]) / (1 - 1 / sample.size[:, None, None])
        overlap *= self.arms[:, None] & self.arms[:, :, None]
        spread = sample.second_moment(self.loadings)
        products = overlap[:, :, None, :, None] * spread[:, None, :, None, :]
        return products.reshape(*self.values.shape, -1)

    def influence(self, centred: bool) -> tuple[Array, Array]:
        """Return the labeled rows' terms (n, k), and the loadings (G, p + 1, k) of the others'.

        Unless they are `centred`, the terms add up to the gaps, which caps the test.
        """
        sample = self.sample
        labeled = self.weights[:, :, None] * sample.evaluate(self.loadings)[:, None]
        if centred:
            values = self.values.reshape(-1, *labeled.shape[1:])
            labeled -= self.arm_shares[:, :, None] * sample.groups.by_row(values)
        loadings = np.tile(self.loadings, self.arms.shape[1]) * self.tested[:, None]
        return labeled.reshape(len(labeled), -1), -loadings / sample.total_weight[:, None, None]

    def across_rows(self) -> Balance:
        """Return each group's test on the sandwich covariance, where rows are the units."""
        sample = self.sample
        labeled, loadings = self.influence(centred=False)
        matrices = sample.groups.cross_sums(labeled, labeled)
        if sample.others.scatter is not None and not sample.ideal:
            matrices += sample.quadratic(sample.others.scatter, loadings)
        test = quadratic_form(self.values, matrices)
        if self.has_rows:
            return test
        directions = (np.linalg.pinv(matrices, _ROUNDING, True) @ self.values[:, :, None])[:, :, 0]
        along = row_dots(self.influence(centred=True)[0], sample.groups.by_row(directions))
        return _tempered(test, along, sample.groups)


def _tempered(test: Balance, along: Array, groups: Grouping) -> Balance:
    """Allow for skewness in a test against known means, which no other test can check.

    A sample that misses a long tail has both a low mean and a low variance, so the root c of the
    statistic is taken from t = c + 2 |g| c^2 / 3, as in the guarded interval. Here g is the
    skewness of the units' terms `along` the gap's direction.
    """
    skewness = np.minimum(ratio(groups.sum(along**3), groups.sum(along**2) ** 1.5), 0)
    root = np.sqrt(test.statistic)
    return Balance((2 * root / (1 + np.sqrt(1 - 8 / 3 * skewness * root))) ** 2, test.df)


def _across_clusters(gaps: list[_Gaps]) -> Balance:
    """Return Hotelling's test of all groups together, restated as chi-squared."""
    places = np.flatnonzero(np.concatenate([gap.tested.ravel() for gap in gaps]))
    values = np.concatenate([gap.values[gap.tested] for gap in gaps])
    matrix, unit_terms = _sandwich(gaps)
    if len(places) < matrix.shape[0]:
        matrix = matrix[places][:, places]
    wald = _quadratic_form_by_blocks(values, matrix)
    if not gaps[0].has_rows:
        along = unit_terms[:, places] @ np.linalg.lstsq(dense(matrix), values, _ROUNDING)[0]
        wald = Balance.added([_tempered(wald, along, Grouping.single(along))])

    if not wald.df:  # every cluster has the same means
        return wald

    with_gaps = [np.asarray(gap.tested.any(axis=1))[gap.sample.groups.codes] for gap in gaps]
    designs = [gap.sample.design.take(rows) for gap, rows in zip(gaps, with_gaps, strict=True)]
    count = SamplingDesign.joined(designs).unit_count
    if count > len(values):
        statistic = wald.statistic * (count - wald.df) / (count * wald.df)
        pvalue = special.fdtrc(wald.df, count - wald.df, statistic)
    else:  # too few clusters for a joint test: Bonferroni's bound on the separate ones
        # A column that is the same in every cluster has neither a gap nor a variance.
        variances = np.where(matrix.diagonal() > 1e-20, matrix.diagonal(), np.inf)
        largest = np.sqrt(np.max(values**2 / variances) * (count - 1) / count)
        pvalue = 2 * len(values) * special.stdtr(count - 1, -largest)
    return Balance(float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1), wald.df)), wald.df)


def _sandwich(gaps: list[_Gaps]) -> Sandwich:
    design = SamplingDesign.joined([gap.sample.design for gap in gaps])
    terms = [gap.sample.terms(*gap.influence(centred=True)) for gap in gaps]
    return meat(design, InfluenceTerms.joined(terms), HC0)


def _quadratic_form_by_blocks(gap: Array, matrix: Matrix) -> Balance:
    """Return `quadratic_form`, taking apart a sparse matrix of groups that share no cluster."""
    if isinstance(matrix, np.ndarray):
        return Balance.added([quadratic_form(gap[None], matrix[None])])
    matrix = sparse.csr_array(matrix)
    count, blocks = connected_components(matrix, connection="strong")
    if count == 1:
        return _quadratic_form_by_blocks(gap, dense(matrix))
    order = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)[blocks[order]]
    tests = []
    for size in np.unique(sizes):
        places = order[sizes == size].reshape(-1, size)
        entries = matrix[places.repeat(size, axis=1).ravel(), np.tile(places, size).ravel()]
        tests.append(quadratic_form(gap[places], np.asarray(entries).reshape(-1, size, size)))
    return Balance.added(tests)


def quadratic_form(gaps: Array, matrices: Array) -> Balance:
    """Return gap' matrix^-1 gap for gaps (G, k), in the directions that have any variance."""
    scale = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0))
    scale = np.where(scale > 0, scale, 1)
    correlations = matrices / scale[:, :, None]
    correlations /= scale[:, None]
    gaps = gaps / scale
    if len(gaps) == 1 and gaps.size > _MOST_DECOMPOSED:  # Cholesky's method is then far quicker
        triangle, singular = linalg.lapack.dpotrf(correlations[0].T)
        norm = linalg.lapack.dlange("1", correlations[0].T)
        if not singular and linalg.lapack.dpocon(triangle, norm)[0] > 100 * _ROUNDING:
            whitened = linalg.solve_triangular(triangle, gaps[0], "T", check_finite=False)
            return Balance(np.array([whitened @ whitened]), np.array([gaps.size]))
    eigenvalues, axes = np.linalg.eigh(correlations)
    real = eigenvalues > _ROUNDING * eigenvalues[:, -1:]
    along_axes = (gaps[:, None] @ axes)[:, 0]
    return Balance(ratio(along_axes**2, eigenvalues * real).sum(axis=1), real.sum(axis=1))


def level_balance(levels: Array, shares: Array, design: SamplingDesign) -> Balance:
    """Test the labeled rows' levels (n,) against each level's share (L,) of all rows.

    Neighbouring levels are merged into bins. Pearson's statistic is divided by the largest design
    effect of the weights and clusters, which is Rao and Scott's (1981) conservative correction.
    """
    count = min(max(design.nobs // _LABELS_A_BIN, 2), _MOST_BINS)
    middles = np.cumsum(shares) - shares / 2
    bins = np.unique((count * middles).astype(int), return_inverse=True)[1]
    expected = np.bincount(bins, shares)
    weights = design.groups.shares
    dummies = np.eye(len(expected))[bins[levels]]
    observed = weights @ dummies
    terms = weights[:, None] * (dummies - observed) / np.sqrt(expected)
    dimensions = [
        np.asarray(dimension.clusters)
        for dimension in design.one_way_designs()[: design.cluster_dimensions]
    ]
    by_unit = [
        terms,
        *(dense(group_sums(dimension, terms, dimension.max() + 1)) for dimension in dimensions),
    ]
    variance = max(weights @ weights, *(np.linalg.norm(each, 2) ** 2 for each in by_unit))
    tested = expected >= _LEAST_EXPECTED * variance
    return Balance(
        np.sum((observed - expected) ** 2 / expected, where=tested) / variance, tested.sum()
    )


def means_and_variances(values: Array, design: SamplingDesign) -> tuple[Array, Array]:
    """Return the weighted means (G, k) of `values` (n, k) by group, and their variances."""
    design = design.unstratified().one_way_designs()[0]
    groups = design.groups
    means = groups.weighted_mean(values)
    terms = groups.shares[:, None] * (values - groups.by_row(means))
    variances = hc0_variances(design, groups.spread(terms)).reshape(means.shape)
    counts = design.unit_counts[:, None]
    return means, variances * counts / np.maximum(counts - 1, 1)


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
