"""The test that labeled rows have the covariate means of all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from ssinference.core import Array
from ssinference.core.cov_types import HC0
from ssinference.core.grouping import Grouping
from ssinference.core.matrices import Matrix, dense
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign, Sandwich
from ssinference.core.terms import InfluenceTerms


@dataclass(frozen=True)
class Balance:
    """A chi-squared statistic."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))


@dataclass(frozen=True)
class Comparison:
    """Sets of labeled rows to compare with all rows, on the columns of features @ slopes."""

    sample: TwoPhaseSample
    arms: Sequence[slice | Array]
    slopes: Array
    alike: bool  # whether the features are computed in the same way on every row


def balance(comparisons: Sequence[Comparison]) -> Balance | None:
    """Test every sample at once; None if no sample has anything to compare.

    The pooled covariance is not upset by skewed covariates, since all rows estimate it, but it
    knows no clusters. The sandwich knows any design, but rests on the labeled rows. Where the
    design is not simple, a gap must be large by both.
    """
    gaps = [gap for gap in map(_Gaps, comparisons) if len(gap.values)]
    if not gaps:
        return None
    tests = []
    if gaps[0].has_rows:
        tests.append(_added([quadratic_form(gap.values, gap.pooled()) for gap in gaps]))
    if gaps[0].sample.design.ways:
        tests.append(_across_clusters(gaps))
    elif not (tests and all(gap.simple for gap in gaps)):
        tests.append(_added([_wald([gap], centred=False)[0] for gap in gaps]))
    return least_significant(tests)


def least_significant(tests: Sequence[Balance]) -> Balance:
    """Return the test with the largest p-value."""
    return tests[0] if len(tests) == 1 else max(tests, key=lambda test: test.pvalue)


def relabeling_factor(squares: Array, labeled_share: Any, others: Any, size: Any) -> Array:
    """Return the variance of a gap under random relabeling, over that of one row.

    `squares` is the sum of the labeled rows' squared weights in the gap. They hold `labeled_share`
    of all `size` rows, and there are `others` rows without a label.
    """
    return np.asarray((squares + (1 - labeled_share) ** 2 / np.maximum(others, 1)) / (1 - 1 / size))


def _across_clusters(gaps: list[_Gaps]) -> Balance:
    values = np.concatenate([gap.values for gap in gaps])
    count = SamplingDesign.joined([gap.sample.design for gap in gaps]).unit_count
    if gaps[0].has_rows:
        return hotelling_test(values, _sandwich(gaps, centred=True).matrix, count)
    wald, matrix = _wald(gaps, centred=True)
    return hotelling_test(values, matrix, count, wald)


def hotelling_test(
    values: Array, matrix: Matrix, count: int, wald: Balance | None = None
) -> Balance:
    """Test gaps (k,) with a sandwich (k, k) on `count` clusters, and restate that as chi-squared.

    `wald` is the test that takes the sandwich for exact, unless that is just the quadratic form.
    """
    wald = wald or _quadratic_form_by_blocks(values, matrix)
    if count > len(values):
        ratio = wald.statistic * (count - wald.df) / (count * wald.df)
        pvalue = stats.f.sf(ratio, wald.df, count - wald.df)
    else:  # too few clusters for a joint test: Bonferroni's bound on the separate ones
        # A column that is the same in every cluster has neither a gap nor a variance.
        variances = np.where(matrix.diagonal() > 1e-20, matrix.diagonal(), np.inf)
        largest = np.sqrt(np.max(values**2 / variances) * (count - 1) / count)
        pvalue = 2 * len(values) * stats.t.sf(largest, count - 1)
    return Balance(float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1), wald.df)), wald.df)


def _quadratic_form_by_blocks(gap: Array, matrix: Matrix) -> Balance:
    """Return `quadratic_form`, taking apart a sparse matrix of groups that share no cluster."""
    if isinstance(matrix, np.ndarray):
        return quadratic_form(gap, matrix)
    matrix = sparse.csr_array(matrix)
    count, blocks = connected_components(matrix, directed=False)
    if count == 1:
        return quadratic_form(gap, dense(matrix))
    order = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)[blocks[order]]
    tests = []
    for size in np.unique(sizes):
        places = order[sizes == size].reshape(-1, size)
        entries = matrix[places.repeat(size, axis=1).ravel(), np.tile(places, size).ravel()]
        tests.append(quadratic_form(gap[places], np.asarray(entries).reshape(-1, size, size)))
    return _added(tests)


def _sandwich(gaps: list[_Gaps], centred: bool) -> Sandwich:
    design = SamplingDesign.joined([gap.sample.design for gap in gaps])
    return design.covariance(InfluenceTerms.joined([gap.terms(centred) for gap in gaps]), HC0)


def _wald(gaps: list[_Gaps], centred: bool) -> tuple[Balance, Array]:
    """Return the test on the sandwich covariance, and that covariance.

    Against known means no other test can check it. A sample that misses a long tail has both a low
    mean and a low variance, so the root c of the statistic is then taken from
    t = c + 2 |g| c^2 / 3, with g the skewness in the gap's direction, as in the guarded interval.
    """
    values = np.concatenate([gap.values for gap in gaps])
    matrix = dense(_sandwich(gaps, centred).matrix)
    test = quadratic_form(values, matrix)
    if gaps[0].has_rows:
        return test, matrix
    direction = np.linalg.lstsq(matrix, values, rcond=1e-10)[0]
    along = _sandwich(gaps, centred=True).unit_terms @ direction
    skewness = min(np.sum(along**3) / ((along @ along) ** 1.5 or 1), 0)
    root = np.sqrt(test.statistic)
    tempered = 2 * root / (1 + np.sqrt(1 - 8 / 3 * skewness * root))
    return Balance(float(tempered**2), test.df), matrix


def _added(tests: list[Balance]) -> Balance:
    return Balance(sum(test.statistic for test in tests), sum(test.df for test in tests))


class _Gaps:
    """Each arm's means less those of all rows, and their covariance."""

    def __init__(self, comparison: Comparison) -> None:
        design = comparison.sample.design.unstratified().one_way_designs()[0]
        self.sample = sample = comparison.sample.under(design)
        self.has_rows = sample.unlabeled.gram is not None
        # With no other rows, the last arm's gap follows from the others'.
        arms = comparison.arms if sample.unlabeled.count else comparison.arms[:-1]
        self.loadings = sample.centred(comparison.slopes)
        self.deviations = sample.evaluate(self.loadings)
        self.arm_shares = np.zeros((design.nobs, len(arms)))
        for column, rows in zip(self.arm_shares.T, arms, strict=True):
            column[rows] = design.fit_weights[rows] / design.fit_weights[rows].sum()
        self.values = (self.arm_shares.T @ self.deviations).ravel()
        self.weights = self.arm_shares - sample.shares[:, None]
        equal_weights = np.ptp(design.weights) == 0 and np.ptp(design.fit_weights) == 0
        self.simple = bool(comparison.alike and equal_weights)

    def pooled(self) -> Array:
        """Return the covariance under random relabeling of the rows."""
        sample = self.sample
        squares = self.weights.T @ self.weights
        overlap = relabeling_factor(
            squares, sample.shares.sum(), sample.unlabeled.count, sample.size
        )
        return np.kron(overlap, sample.second_moment(self.loadings))

    def terms(self, centred: bool) -> InfluenceTerms:
        """Return their terms. Unless `centred`, those add up to the gaps, which caps the test."""
        labeled = self.weights[:, :, None] * self.deviations[:, None, :]
        if centred:
            labeled -= self.arm_shares[:, :, None] * self.values.reshape(labeled.shape[1:])
        loadings = -np.tile(self.loadings, self.weights.shape[1]) / self.sample.total_weight
        return self.sample.terms(labeled.reshape(-1, len(self.values)), loadings)


def quadratic_form(gap: Array, matrix: Array) -> Balance:
    """Return gap' matrix^-1 gap, in the directions that have any variance.

    The shapes are (k,) and (k, k). Given (G, k) and (G, k, k), it adds up G independent tests.
    """
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 0))
    scale = np.where(scale > 0, scale, 1)
    eigenvalues, axes = np.linalg.eigh(matrix / scale[..., None] / scale[..., None, :])
    real = eigenvalues > 1e-10 * eigenvalues[..., -1:]
    along_axes = np.einsum("...i,...ij->...j", gap / scale, axes)
    return Balance(float(np.sum(along_axes[real] ** 2 / eigenvalues[real])), int(real.sum()))


def group_means_and_variances(
    values: Array, grouping: Grouping, design: SamplingDesign
) -> tuple[Array, Array]:
    """Return the weighted means (G, k) of `values` (n, k) by group, and their variances."""
    design = design.unstratified().one_way_designs()[0]
    shares = grouping.shares[:, None]
    means = grouping.sum(shares * values)
    terms = shares * (values - grouping.by_row(means))
    if grouping.count > 1:
        terms = grouping.spread(terms)
    variances = design.variances(terms).reshape(means.shape)
    counts = grouping.unit_counts(design)[:, None]
    return means, variances * counts / np.maximum(counts - 1, 1)
