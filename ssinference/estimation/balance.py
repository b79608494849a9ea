"""The test that labeled rows have the covariate means of all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ssinference.estimation import Array
from ssinference.estimation.covariance import Contributions, sum_of_products
from ssinference.estimation.sample import Sample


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

    sample: Sample
    arms: Sequence[slice | Array]
    slopes: Array
    alike: bool  # whether the features are computed in the same way on every row


def balance(comparisons: Sequence[Comparison]) -> Balance | None:
    """Test every sample at once; None if no sample has anything to compare."""
    gaps, parts, samples = [], [], []
    for comparison in comparisons:
        sample = comparison.sample
        # With no other rows, the last arm's gap follows from the others'.
        arms = comparison.arms if sample.unlabeled.count else comparison.arms[:-1]
        if arms and comparison.slopes.size:
            gap, part = _contributions(comparison, arms)
            gaps.append(gap)
            parts.append(part)
            samples.append(sample)
    if not gaps:
        return None
    if samples[0].clusters is not None:
        return _quadratic_form(np.concatenate(gaps), sum_of_products(samples, parts))
    tests = [
        _quadratic_form(gap, sum_of_products([sample], [part]))
        for gap, sample, part in zip(gaps, samples, parts, strict=True)
    ]
    return Balance(sum(test.statistic for test in tests), sum(test.df for test in tests))


def _contributions(
    comparison: Comparison, arms: Sequence[slice | Array]
) -> tuple[Array, Contributions]:
    """Return the gaps, and their covariance with deviations taken from the null's mean."""
    sample, loadings = comparison.sample, comparison.sample.centred(comparison.slopes)
    values, weights = sample.evaluate(loadings), np.zeros((len(sample.weights), len(arms)))
    for column, rows in zip(weights.T, arms, strict=True):
        column[rows] = sample.fit_weights[rows] / sample.fit_weights[rows].sum()
    gap = (weights.T @ values).ravel()
    exchangeable = comparison.alike and sample.clusters is None and np.ptp(sample.fit_weights) == 0
    if exchangeable and np.ptp(sample.weights) == 0 and sample.unlabeled.gram is not None:
        # The permutation covariance. All rows estimate it, so skewed covariates do not upset it.
        overlap = (weights.T @ weights - 1 / sample.size) / (1 - 1 / sample.size)
        return gap, Contributions(np.kron(overlap, sample.second_moment(loadings)))
    weights -= sample.shares[:, None]
    labeled = (weights[:, :, None] * values[:, None, :]).reshape(len(values), -1)
    unlabeled = -np.tile(loadings, len(arms)) / sample.total_weight
    return gap, Contributions(np.zeros((len(gap), len(gap))), labeled, unlabeled)


def _quadratic_form(gap: Array, matrix: Array) -> Balance:
    scale = np.sqrt(np.diagonal(matrix))
    scale = np.where(scale > 0, scale, 1)
    sizes, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    real = sizes > 1e-10 * sizes.max()
    statistic = ((gap / scale) @ axes[:, real]) ** 2 / sizes[real]
    return Balance(float(statistic.sum()), int(real.sum()))
