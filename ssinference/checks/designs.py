"""Checks that the rows were drawn as the model was told: weights, clusters and populations."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ssinference.engine.fit import Fit
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.options import Options
from ssinference.errors import DataError


def require_robust_errors(options: Options, arguments: FitOptions) -> None:
    """Refuse the paper's covariance where rows count unequally."""
    if not arguments.cov_type.sandwich and options.weighted:
        raise DataError(
            'cov_type="nonrobust" assumes that labeled rows count equally, so it cannot be '
            'used with weights=, label_prob= or label_strata=. Use "HC3".'
        )


def require_two_clusters_each_way(fit: Fit) -> None:
    """Refuse a group that lies in one cluster of the second way."""
    if fit.design.ways < 2:
        return
    for working in fit.working_fits:
        counts = working.sample.design.unit_counts
        group = int(counts.argmin())
        if counts[group] < 2:
            raise DataError(
                f"The labeled rows{working.place(group)} lie in a single cluster of one of the two "
                "ways, from which no variance can be estimated. Cluster on the other way alone."
            )


def implausible_label_prob(fit: Fit) -> Iterator[str]:
    """Report chances of a label that do not fit the number of rows."""
    has_pool = fit.options.label_prob and 0 < fit.nobs_unlabeled < math.inf
    if not has_pool or fit.arguments.groups is not None:
        return
    weights, fit_weights = fit.design.weights, fit.design.fit_weights
    total = sum(sample.total_weight.sum() for sample in fit.samples)
    error = np.sqrt(np.sum(fit_weights * (fit_weights - weights)))
    implied = fit_weights.sum() / total
    varies = np.ptp(weights / fit_weights) > 1e-12
    allowed = 0.5 if implied < 1 else 0.2  # a sample often lacks the few heaviest rows
    if varies and abs(implied - 1) > max(5 * error / total, allowed):
        yield (
            f"label_prob implies {implied:.3g} times as many rows as were given. The labeled and "
            "unlabeled rows together must be the pool that labels were drawn from; if the "
            "unlabeled rows are a separate sample, pass them as population=."
        )


def unweighted_strata(fit: Fit) -> Iterator[str]:
    """Report strata that were drawn at different rates, and whose rows count equally."""
    cells = fit.design.cells
    sizes = fit.arguments.stratum_sizes
    if sizes is None or cells is None or fit.options.weighted or fit.options.ideal:
        return
    drawn = cells.stratum_sizes
    population = np.array([sizes[name] for name in cells.stratum_names])
    in_proportion = population * drawn.sum() / population.sum()
    if (np.abs(drawn - in_proportion) > 1 + 0.05 * in_proportion).any():
        yield (
            "By population_size the strata were drawn at different rates, but their rows count "
            "equally, so the estimate is biased. Pass each stratum's size over its sample's size "
            "as weights=."
        )
