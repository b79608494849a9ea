"""Checks that the rows were drawn as the model was told: weights, clusters and populations."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ssinference.checks.advice import names_of
from ssinference.engine.fit import Fit
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.options import Options
from ssinference.errors import DataError

_FEW_CLUSTERS = 20
_FEW_CLUSTERS_FOR_JACKKNIFE = 10


def require_robust_errors(options: Options, arguments: FitOptions) -> None:
    """Refuse the paper's covariance where rows count unequally."""
    if not arguments.cov_type.sandwich and options.weighted:
        raise DataError(
            'cov_type="nonrobust" assumes that labeled rows count equally, so it cannot be '
            'used with weights= or label_prob=. Use "HC3".'
        )


def require_room_in_population(fit: Fit) -> None:
    """Refuse a population that is smaller than the sample."""
    samples, size = [group.sample for group in fit.groups], fit.arguments.population_size
    rows = sum(sample.design.nobs if sample.ideal else sample.size for sample in samples)
    if size is not None and size < rows:
        raise DataError(
            f"population_size={size:,.0f} is less than the {rows:,.0f} rows drawn from it."
        )


def require_two_clusters_each_way(fit: Fit) -> None:
    """Refuse a group that lies in one cluster of the second way."""
    if fit.groups[0].sample.design.ways < 2:
        return
    for group in fit.groups:
        if group.sample.design.unit_count < 2:
            raise DataError(
                f"The labeled rows{group.labeled.place} lie in a single cluster of one of the two "
                "ways, from which no variance can be estimated. Cluster on the other way alone."
            )


def implausible_label_prob(fit: Fit) -> Iterator[str]:
    """Report chances of a label that do not fit the number of rows."""
    pooled = fit.options.label_prob and 0 < fit.nobs_unlabeled < math.inf
    if not pooled or fit.arguments.groups is not None:
        return
    weights, fit_weights, total = fit.weights
    error = np.sqrt(np.sum(fit_weights * (fit_weights - weights)))
    implied = fit_weights.sum() / total
    varies = np.ptp(weights / fit_weights) > 1e-12
    if varies and abs(implied - 1) > max(5 * error / total, 0.2, 0.5 * (implied < 1)):
        yield (
            f"label_prob implies {implied:.3g} times as many rows as were given. The labeled and "
            "unlabeled rows together must be the pool that labels were drawn from; if the "
            "unlabeled rows are a separate sample, pass them as population=."
        )


def few_clusters(fit: Fit) -> Iterator[str]:
    """Report too few clusters for the covariance type."""
    estimates, cov_type = fit.inference.estimates, fit.arguments.cov_type
    least = min(group.sample.design.unit_count - group.sample.strata_df for group in fit.groups)
    enough = _FEW_CLUSTERS_FOR_JACKKNIFE if cov_type.is_jackknife else _FEW_CLUSTERS
    few = np.maximum(estimates.df + 1, least) < enough
    if fit.arguments.groups and few.any():
        advice = 'Use fit(cov_type="CR3")' if not cov_type.is_jackknife else "Label more clusters"
        fewest = min(group.sample.design.unit_count for group in fit.groups)
        which = "this interval" if few.all() else f"the interval for {names_of(fit, few)}"
        yield (f"With only {fewest} labeled clusters {which} may be short. {advice}.")
