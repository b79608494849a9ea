"""Checks that the rows were drawn as the model was told: weights, clusters and populations."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ssinference.errors import DataError
from ssinference.fitting.fit import Fit
from ssinference.fitting.options import FitOptions, Options

IMBALANCE_PVALUE = 1e-3
FEW_CLUSTERS = {"cluster": 20, "CR3": 10}


def require_robust_errors(options: Options, arguments: FitOptions) -> None:
    """Refuse the paper's covariance where rows count unequally."""
    if arguments.cov_type == "nonrobust" and options.weighted:
        raise DataError(
            'cov_type="nonrobust" assumes that labeled rows count equally, so it cannot be '
            'used with weights= or label_prob=. Use "HC3".'
        )


def require_room_in_population(fit: Fit) -> None:
    """Refuse a population that is smaller than the sample."""
    samples, size = [group.sample for group in fit.groups], fit.arguments.population_size
    rows = sum(len(sample.weights) if sample.ideal else sample.size for sample in samples)
    if size is not None and size < rows:
        raise DataError(
            f"population_size={size:,.0f} is less than the {rows:,.0f} rows drawn from it."
        )


def implausible_label_prob(fit: Fit) -> Iterator[str]:
    """Report chances of a label that do not fit the number of rows."""
    samples = [group.sample for group in fit.groups]
    pooled = fit.options.label_prob and 0 < fit.nobs_unlabeled < math.inf
    if not pooled or samples[0].clusters is not None:
        return
    weights = np.concatenate([sample.weights for sample in samples])
    fit_weights = np.concatenate([sample.fit_weights for sample in samples])
    total = sum(sample.total_weight for sample in samples)
    error = np.sqrt(np.sum(fit_weights * (fit_weights - weights)))
    implied = fit_weights.sum() / total
    varies = np.ptp(weights / fit_weights) > 1e-12
    if varies and abs(implied - 1) > max(5 * error / total, 0.2, 0.5 * (implied < 1)):
        yield (
            f"label_prob implies {implied:.3g} times as many rows as were given. The labeled and "
            "unlabeled rows together must be the pool that labels were drawn from; if the "
            "unlabeled rows are a separate sample, pass them as population=."
        )


def imbalance(fit: Fit) -> Iterator[str]:
    """Report labeled rows whose covariates differ from the others'."""
    if fit.balance is not None and fit.balance.pvalue < IMBALANCE_PVALUE:
        arms = fit.specification.treatment is not None
        advice = "arms and labels were assigned" if arms else "labels were drawn"
        yield (
            "The labeled rows differ from the others in their covariates (balance test: p = "
            f"{max(fit.balance.pvalue, 1e-300):.1g}), so the estimate may be biased. Check "
            f"that {advice} at random from the same population; if not evenly, pass "
            "label_prob= or the clusters."
        )


def few_clusters(fit: Fit) -> Iterator[str]:
    """Report too few clusters for the covariance type."""
    count, cov_type = fit.inference.estimates.df.min() + 1, fit.arguments.cov_type
    if count < FEW_CLUSTERS.get(cov_type, 0):
        advice = 'Use fit(cov_type="CR3")' if cov_type == "cluster" else "Label more clusters"
        yield f"With only {count:.0f} labeled clusters this interval may be short. {advice}."
