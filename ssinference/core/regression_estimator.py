"""The regression estimator of a mean, on which the other estimands build.

estimate = labeled mean of y + slopes @ (mean of x over all rows - labeled mean of x)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.influence import Influence, Jackknife, ResidualTerm, effect_of_one_error
from ssinference.core.least_squares import EXACT_FIT, Hat, LeastSquares, Regressors, average
from ssinference.core.products import mix
from ssinference.core.sample import Sample
from ssinference.core.wilson import Proportions

EVERY_ROW = slice(None)
_LARGE_CLUSTER = 0.1 + 1e-9  # of all rows


@dataclass(frozen=True)
class WorkingRegression:
    """The least squares fit of some responses, a column each, on some of a group's features."""

    responses: Array
    rows: slice | Array  # of the group's labeled rows: a treatment's arm, or all
    columns: Array
    offset: int | None  # the feature whose slope is fixed at 1
    fit: LeastSquares
    arm: Any = None  # the treatment's level
    intercept: bool = True  # False if the formula's own columns make up the constant
    earlier_hat: Hat | None = None  # of a fit from which its features were made

    @classmethod
    def of(
        cls,
        features: Array,
        shift: Array,
        weights: Array,
        responses: Array,
        columns: Array,
        rows: slice | Array = EVERY_ROW,
        offset: int | None = None,
        resample: bool = False,
    ) -> WorkingRegression:
        """Fit it. `features` has every labeled row of the group, with `shift` taken off."""
        features, weights = features[rows], weights[rows]
        regressors = Regressors(features[:, columns], weights, shift[columns])
        explained = 0.0 if offset is None else features[:, [offset]]
        fit = LeastSquares(regressors, responses - explained, weights, resample)
        return cls(responses, rows, columns, offset, fit)

    @property
    def size(self) -> int:
        return len(self.responses)

    @property
    def hat(self) -> Hat:
        """The projection that shrank the residuals."""
        return self.earlier_hat or self.fit.hat

    @property
    def used(self) -> Array:
        """The positions of its features, the offset last."""
        return self.columns if self.offset is None else np.append(self.columns, self.offset)

    @cached_property
    def rsquared(self) -> Array:
        shares = self.fit.regressors.shares
        total = shares @ (self.responses - average(self.responses, shares)) ** 2
        return np.asarray(1 - shares @ self.fit.residuals**2 / np.where(total > 0, total, np.nan))

    def slopes(self, width: int) -> Array:
        """Return the slopes on all `width` features, the offset's 1 included."""
        slopes = np.zeros((width, self.responses.shape[1]))
        slopes[self.columns] = self.fit.slopes
        if self.offset is not None:
            slopes[self.offset] = 1
        return slopes

    def without_features(self, weights: Array) -> WorkingRegression:
        """Return the fit on a constant alone."""
        nothing = np.empty((len(weights), 0))
        plain = self.of(nothing, np.empty(0), weights, self.responses, self.columns[:0], self.rows)
        return replace(plain, arm=self.arm)


@dataclass(frozen=True)
class Predictor:
    """A working regression as a function of features, which come a row each."""

    shift: Array
    slopes: Array
    level: Array

    def __call__(self, features: Array) -> Array:
        centred = features[: len(self.shift)] - self.shift[:, None]
        return np.asarray(mix(self.slopes.T, centred) + self.level[:, None])


def regression_estimator(
    sample: Sample, regressions: Sequence[WorkingRegression], names: list[str]
) -> Influence:
    """Estimate the mean of each response of each regression, in that regression's arm.

    With f the prediction and s a row's share of all rows, a labeled row has the influence
    (a - s) r + s (y - estimate), and an unlabeled one s (f - estimate).
    """
    count, width = regressions[0].responses.shape[1], len(sample.shift)
    estimates, slopes, terms = [], [], []
    residuals = np.zeros((len(sample.weights), len(names)))
    for index, regression in enumerate(regressions):
        rows, fit = regression.rows, regression.fit
        span = slice(index * count, (index + 1) * count)
        gap = sample.mean - sample.labeled_mean(rows)
        slopes.append(regression.slopes(width))
        estimates.append(average(regression.responses, sample.fit_weights[rows]) + gap @ slopes[-1])
        weights = fit.row_weights(gap[regression.columns])[:, None]
        terms.append(
            ResidualTerm(
                rows, span, fit.residuals, regression.hat, weights, sample.shares[rows, None]
            )
        )
        residuals[rows, span] = fit.residuals
    responses = [regression.responses for regression in regressions]
    arms = {regression.arm: regression for regression in regressions}
    loadings = sample.centred(np.hstack(slopes))
    predicted = sample.shares[:, None] * sample.evaluate(loadings)
    return Influence(
        names=names,
        estimate=np.concatenate(estimates),
        sample=sample,
        terms=terms,
        labeled=predicted + sample.shares[:, None] * residuals,
        loadings=loadings / sample.total_weight,
        classical=_classical_covariance(
            sample, terms, np.hstack(responses) if len(arms) == 1 else None, loadings
        ),
        df_resid=sum(regression.size - regression.hat.rank for regression in arms.values()),
        arms=np.repeat([list(arms).index(regression.arm) for regression in regressions], count),
        arm_sizes=np.array([regression.size for regression in arms.values()]),
        one_error=np.concatenate(
            [effect_of_one_error(y, t.weights) for y, t in zip(responses, terms, strict=True)]
        ),
        proportions=Proportions(*np.hstack([_proportions(sample, r) for r in regressions])),
        jackknife=_jackknife(sample, regressions, terms, predicted),
    )


def sample_means(
    sample: Sample, regressions: Sequence[WorkingRegression], names: list[str]
) -> Influence:
    """Estimate the same means from the labels alone."""
    plain = [regression.without_features(sample.fit_weights) for regression in regressions]
    return regression_estimator(sample.labels_only(), plain, names)


def _classical_covariance(
    sample: Sample, terms: Sequence[ResidualTerm], responses: Array | None, loadings: Array
) -> tuple[Array, Array]:
    """Return MSE / n, and the paper's Theorem 3, or with no `responses` Theorem 8 for arms."""
    scaled = np.zeros((len(sample.weights), loadings.shape[1]))
    for term in terms:
        size = len(term.residuals)
        scaled[term.rows, term.estimates] = term.residuals / np.sqrt(
            size * max(size - term.hat.rank, 1)
        )
    mse_over_n = scaled.T @ scaled  # zero between arms, which share no row
    if sample.ideal:
        return mse_over_n, mse_over_n
    if responses is None:
        return mse_over_n, mse_over_n + sample.second_moment(loadings) / sample.size
    count, moved = len(responses), responses - responses[0]
    moved -= moved.mean(axis=0)
    variance = moved.T @ moved / (count - 1)
    return mse_over_n, (1 - count / sample.size) * mse_over_n + variance / sample.size


def mean_hat(root: Array) -> Hat:
    """Return the projection of a fit on a constant, given the roots of the rows' shares."""
    return Hat(root[:, None], root)


def _proportions(sample: Sample, regression: WorkingRegression) -> Array:
    responses, rows, size = regression.responses, regression.rows, regression.size
    binary = ((responses == 0) | (responses == 1)).all(axis=0)
    if not binary.any():
        return np.full((3, len(binary)), np.nan)
    weights = sample.fit_weights[rows]
    share = average(responses, weights)
    units = weights if sample.clusters is None else np.bincount(sample.clusters[rows], weights)
    # A fit with no error on n labels may still err on 3 rows in n: allow that at two errors' reach.
    exact = weights @ regression.fit.residuals**2 <= (1 - EXACT_FIT) * share * weights.sum()
    return np.array(
        [
            np.where(binary, share * (1 - share) * size / (size - 1), np.nan),
            exact * (1 - size / sample.size) * (1.5 / size) ** 2,
            np.full(len(binary), units.sum() ** 2 / (units @ units)),
        ]
    )


def _jackknife(
    sample: Sample,
    regressions: Sequence[WorkingRegression],
    terms: Sequence[ResidualTerm],
    predicted: Array,
) -> Jackknife | None:
    """Return the exact change when a cluster leaves both the fit and the means of all rows.

    The usual terms drop what is of the order of a cluster's share. With a few uneven clusters
    that would make CR3's interval shorter than "cluster"'s.
    """
    if sample.clusters is None or sample.ideal or sample.largest_cluster() <= _LARGE_CLUSTER:
        return None
    parts, exact = sample.cluster_parts(), []
    for regression, term in zip(regressions, terms, strict=True):
        own = parts[sample.clusters[term.rows]]
        gaps = own[:, 1:] - own[:, :1] * sample.labeled_mean(term.rows)
        leaving = regression.fit.row_weights(gaps[:, regression.columns], own[:, 0])
        exact.append(replace(term, shares=leaving[:, None]))
    return Jackknife(exact, predicted, 1 / (1 - parts[:, 0]))


def truncated(estimate: Array, regressions: Sequence[WorkingRegression]) -> Array:
    """Hold means within n times the labeled range of the labeled extremes, as the paper does."""
    limits = [
        (y.min(axis=0) - len(y) * np.ptp(y, axis=0), y.max(axis=0) + len(y) * np.ptp(y, axis=0))
        for y in (regression.responses for regression in regressions)
    ]
    return np.asarray(np.clip(estimate, *np.hstack(limits)))
