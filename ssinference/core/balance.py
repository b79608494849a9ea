"""The test that labeled rows have the covariate means of all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ssinference.core import Array
from ssinference.core.cov_types import HC0
from ssinference.core.matrices import dense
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
    return max(tests, key=lambda test: test.pvalue)


def _across_clusters(gaps: list[_Gaps]) -> Balance:
    """Make Hotelling's test on the labeled clusters, and restate it as chi-squared."""
    values = np.concatenate([gap.values for gap in gaps])
    count = SamplingDesign.joined([gap.sample.design for gap in gaps]).unit_count
    wald, matrix = _wald(gaps, centred=True)
    if count > len(values):
        ratio = wald.statistic * (count - wald.df) / (count * wald.df)
        pvalue = stats.f.sf(ratio, wald.df, count - wald.df)
    else:  # too few clusters for a joint test: Bonferroni's bound on the separate ones
        # A column that is the same in every cluster has neither a gap nor a variance.
        variances = np.where(np.diagonal(matrix) > 1e-20, np.diagonal(matrix), np.inf)
        largest = np.sqrt(np.max(values**2 / variances) * (count - 1) / count)
        pvalue = 2 * len(values) * stats.t.sf(largest, count - 1)
    return Balance(float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1), wald.df)), wald.df)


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
        others = (1 - sample.shares.sum()) ** 2 / max(sample.unlabeled.count, 1)
        overlap = (self.weights.T @ self.weights + others) / (1 - 1 / sample.size)
        return np.kron(overlap, sample.second_moment(self.loadings))

    def terms(self, centred: bool) -> InfluenceTerms:
        """Return their terms. Unless `centred`, those add up to the gaps, which caps the test."""
        labeled = self.weights[:, :, None] * self.deviations[:, None, :]
        if centred:
            labeled -= self.arm_shares[:, :, None] * self.values.reshape(labeled.shape[1:])
        loadings = -np.tile(self.loadings, self.weights.shape[1]) / self.sample.total_weight
        return self.sample.terms(labeled.reshape(-1, len(self.values)), loadings)


def quadratic_form(gap: Array, matrix: Array) -> Balance:
    """Return gap' matrix^-1 gap, in the directions that have any variance."""
    scale = np.sqrt(np.diagonal(matrix))
    scale = np.where(scale > 0, scale, 1)
    eigenvalues, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    real = eigenvalues > 1e-10 * eigenvalues.max()
    statistic = ((gap / scale) @ axes[:, real]) ** 2 / eigenvalues[real]
    return Balance(float(statistic.sum()), int(real.sum()))


def mean_and_variance(values: Array, design: SamplingDesign) -> tuple[Array, Array]:
    """Return the weighted mean of each column of `values` (n, k), and its sandwich variance."""
    design = design.unstratified().one_way_designs()[0]
    shares = design.fit_weights / design.fit_weights.sum()
    means = shares @ values
    terms = InfluenceTerms.of_labels(shares[:, None] * (values - means))
    variances = design.covariance(terms, HC0).matrix.diagonal()
    return means, variances * design.unit_count / max(design.unit_count - 1, 1)
