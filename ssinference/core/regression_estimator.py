"""The regression estimator of a mean, on which the other estimands build.

    estimate = labeled mean of y + slopes @ (mean of x over all rows - labeled mean of x)

With f a row's prediction, s its share of all rows and a its label's weight in the estimate,

    labeled row:     u = (a - s) r + s (y - estimate)
    unlabeled row:   u = s (f - estimate)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CorrectedResiduals, CovType
from ssinference.core.effective_units import least_steps
from ssinference.core.group_estimates import (
    GroupEstimates,
    LabelSummary,
    ModelVariance,
)
from ssinference.core.hat import Hat
from ssinference.core.influence import Influence, ResidualTerm
from ssinference.core.least_squares import EXACT_FIT, average
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.terms import InfluenceTerms
from ssinference.core.wilson import Proportions
from ssinference.core.working_regression import WorkingRegression


@dataclass(frozen=True)
class MeanInfluence(Influence):
    """The influence on means, which is exact under CR3.

    The first-order terms drop what is of the order of a cluster's share of the rows. With a few
    uneven clusters, that would make CR3's interval shorter than "cluster"'s.
    """

    regressions: Sequence[WorkingRegression]

    def total(self, corrected: Sequence[CorrectedResiduals], cov_type: CovType) -> InfluenceTerms:
        """Return the terms u."""
        terms = super().total(corrected, cov_type)
        if not self.leaves_out_clusters(cov_type):
            return terms
        return self._leaving_out_clusters(terms, corrected)

    def leaves_out_clusters(self, cov_type: CovType) -> bool:
        """Tell whether the terms are the exact changes, as they are under CR3."""
        return cov_type.clustered and cov_type.is_jackknife and not self.sample.ideal

    def _leaving_out_clusters(
        self, terms: InfluenceTerms, corrected: Sequence[CorrectedResiduals]
    ) -> InfluenceTerms:
        """Return terms that sum to the change when a cluster leaves the fit and the means of x.

        For a cluster with the share S of all rows, that is the sum of s (f - estimate) over its
        rows and of (a - b) r over its labeled ones, over 1 - S. Here b is a label's weight in the
        prediction for the cluster's own part of the mean of x.
        """
        sample = self.sample
        clusters = np.asarray(self.design.clusters)
        parts = sample.cluster_parts()
        weights = []
        for regression, term in zip(self.regressions, self.residual_terms, strict=True):
            own_parts = parts[clusters[term.rows]]
            shares = own_parts[:, 0]
            gaps = own_parts[:, 1:] - shares[:, None] * sample.labeled_mean(term.rows)
            b = regression.fit.row_weights(gaps[:, regression.columns], shares)
            weights.append(term.weights - b[:, None])
        predicted = self.design.weights[:, None] * sample.evaluate(self.loadings)
        labeled = predicted + self.weighted_residuals(corrected, weights)
        remaining = 1 - parts[:, :1]
        return replace(
            terms,
            labeled=labeled / remaining[clusters],
            cell_sums=terms.cell_sums / remaining[self.design.cluster_of(terms.cells)],
        )


def regression_estimator(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], names: list[str]
) -> GroupEstimates:
    """Estimate the mean of each response of each regression, in that regression's arm."""
    regressions = [part for regression in regressions for part in regression.parts]
    params = []
    slopes = []
    terms = []
    residuals = np.zeros((sample.design.nobs, len(names)))
    span = slice(0, 0)
    for regression in regressions:
        rows = regression.rows
        fit = regression.fit
        span = slice(span.stop, span.stop + regression.responses.shape[1])
        gap = sample.mean - sample.labeled_mean(rows)
        slopes.append(regression.slopes(len(sample.shift)))
        labeled_means = average(regression.responses, sample.design.fit_weights[rows])
        params.append(labeled_means + gap @ slopes[-1])
        weights = fit.row_weights(gap[regression.columns])[:, None]
        shares = sample.shares[rows, None]
        terms.append(ResidualTerm(rows, span, fit.residuals, regression.hat, weights, shares))
        residuals[rows, span] = fit.residuals
    loadings = sample.centred(np.hstack(slopes))
    labeled = sample.shares[:, None] * (sample.evaluate(loadings) + residuals)
    influence = MeanInfluence(sample, terms, labeled, loadings / sample.total_weight, regressions)
    return GroupEstimates(
        names,
        np.concatenate(params),
        influence,
        _classical_covariance(sample, regressions, terms, loadings),
        summarise_labels(sample, regressions, terms),
    )


def sample_means(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], names: list[str]
) -> GroupEstimates:
    """Estimate the same means from the labels alone."""
    plain = [regression.without_features(sample.design.fit_weights) for regression in regressions]
    return regression_estimator(sample.labels_only(), plain, names)


def _classical_covariance(
    sample: TwoPhaseSample,
    regressions: Sequence[WorkingRegression],
    terms: Sequence[ResidualTerm],
    loadings: Array,
) -> ModelVariance:
    """Return the paper's covariance.

    That is (1 - n/N) MSE / n + var(y) / N by its Theorem 3, and with arms MSE / n + var(f) / N by
    its Theorem 8.
    """
    scaled = np.zeros((sample.design.nobs, loadings.shape[1]))
    for term in terms:
        nobs = len(term.residuals)
        df_resid = max(nobs - term.hat.rank, 1)
        scaled[term.rows, term.estimates] = term.residuals / np.sqrt(nobs * df_resid)
    mse_over_n = scaled.T @ scaled  # zero between arms, which share no row
    if sample.ideal:
        return ModelVariance(mse_over_n, mse_over_n)
    if len({regression.arm for regression in regressions}) > 1:
        return ModelVariance(mse_over_n, mse_over_n + sample.second_moment(loadings) / sample.size)
    responses = np.hstack([regression.responses for regression in regressions])
    deviations = responses - responses[0]  # so that a constant's are exactly zero
    deviations -= deviations.mean(axis=0)
    variance = deviations.T @ deviations / (len(responses) - 1)
    return ModelVariance(
        mse_over_n, classical_total(mse_over_n, variance, len(responses), sample.size)
    )


def classical_total(mse_over_n: Array, variance: Array, nobs: Any, size: Any) -> Array:
    """Return (1 - n/N) MSE / n + var(y) / N, for one sample's matrices or many samples' numbers."""
    return np.asarray((1 - nobs / size) * mse_over_n + variance / size)


def summarise_labels(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], terms: Sequence[ResidualTerm]
) -> LabelSummary:
    """Return what intervals need to know of the labels, given each arm's weights a."""
    by_arm = {regression.arm: regression for regression in regressions}
    for regression in regressions:  # an arm's richest fit sets its degrees of freedom
        if regression.hat.df_resid < by_arm[regression.arm].hat.df_resid:
            by_arm[regression.arm] = regression
    arms = [list(by_arm).index(regression.arm) for regression in regressions]
    steps = np.concatenate([least_steps(regression.responses) for regression in regressions])
    weights = np.zeros((sample.design.nobs, len(steps)))
    for term in terms:
        weights[term.rows, term.estimates] = term.weights
    proportions = np.hstack([_proportions(sample, regression) for regression in regressions])
    return LabelSummary(
        df_resid=sum(regression.hat.df_resid for regression in by_arm.values()),
        arms=np.repeat(arms, [regression.responses.shape[1] for regression in regressions]),
        arm_sizes=np.array([regression.size for regression in by_arm.values()]),
        weights=weights,
        error_effects=np.abs(weights) * steps,
        proportions=Proportions(*proportions),
    )


def mean_hat(root: Array) -> Hat:
    """Return the projection of a fit on a constant, given the roots of the rows' shares."""
    return Hat(root[:, None], root)


def _proportions(sample: TwoPhaseSample, regression: WorkingRegression) -> Array:
    """Return the three fields of `Proportions` as rows, with a column for each response."""
    responses = regression.responses
    binary = ((responses == 0) | (responses == 1)).all(axis=0)
    if not binary.any():
        return np.full((3, len(binary)), np.nan)
    design = sample.design.take(regression.rows)
    weights = design.fit_weights
    unexplained = weights @ regression.fit.residuals**2 / weights.sum()
    unit_weights = weights if design.clusters is None else np.bincount(design.clusters, weights)
    kish_units = np.full(len(binary), unit_weights.sum() ** 2 / (unit_weights @ unit_weights))
    share = average(responses, weights)
    parts = proportions_of(binary, share, unexplained, regression.size, sample.size, kish_units)
    return np.array([parts.variance, parts.allowance, parts.units])


def proportions_of(
    binary: Array, share: Array, unexplained: Array, nobs: Any, size: Any, units: Array
) -> Proportions:
    """Return what Wilson's interval needs of k means, of which those marked as `binary` have one.

    Each has the labeled mean `share` and the mean squared residual `unexplained`, on `nobs` labeled
    rows of `size`, which make Kish's number of `units`.
    """
    variance = np.where(binary, share * (1 - share) * nobs / (nobs - 1), np.nan)
    # A fit with no error on n labels may still err on 3 rows in n: allow that at two errors' reach.
    exact = unexplained <= (1 - EXACT_FIT) * share
    allowance = np.where(exact, (1 - nobs / size) * (1.5 / nobs) ** 2, 0)
    return Proportions(variance, allowance, units)


def truncated(params: Array, regressions: Sequence[WorkingRegression]) -> Array:
    """Hold means within n times the labeled range of the labeled extremes, as the paper does."""
    lowest = []
    highest = []
    for regression in regressions:
        reach = regression.size * np.ptp(regression.responses, axis=0)
        lowest.append(regression.responses.min(axis=0) - reach)
        highest.append(regression.responses.max(axis=0) + reach)
    return np.asarray(np.clip(params, np.concatenate(lowest), np.concatenate(highest)))
