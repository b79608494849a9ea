"""Solved groups to named estimates with their joint covariance."""

from __future__ import annotations

import numpy as np

from ssinference.errors import DataError
from ssinference.estimation import Array
from ssinference.estimation.core import Solution, Solved, truncated
from ssinference.estimation.covariance import Covariance, cluster_count
from ssinference.estimation.least_squares import EXACT_FIT, average
from ssinference.estimation.sample import Sample
from ssinference.models.options import Inference
from ssinference.results.estimates import Cells, Estimates


def degrees_of_freedom(group: Solved) -> int:
    """Return G - 1 with clusters, and otherwise the sum of the arms' n - k."""
    if group.sample.clusters is not None:
        return cluster_count(group.sample) - 1
    return sum({s.target.arm: s.df_resid for s in group.solutions}.values())


def collect(groups: list[Solved], names: list[str], how: Inference, of_means: bool) -> Estimates:
    """Put every group's estimates together."""
    covariance = Covariance(groups, how.cov_type)
    total = covariance.total(how.population_size)
    variances = np.diagonal(total)
    cells: dict[tuple[int, int], tuple[float, float, float]] = {}
    params, trials, cell_of = [], [], list[int]()
    for index, group in enumerate(groups):
        sample, df = group.sample, degrees_of_freedom(group)
        for solution in group.solutions:
            size, count = len(solution.target.responses), len(solution.estimate)
            cells[index, solution.target.arm] = size, sample.size * size / len(sample.weights), df
            params.append(truncated(solution) if how.truncate else solution.estimate)
            if of_means:
                trials.append(
                    _effective_trials(sample, solution, variances[len(cell_of) :][:count])
                )
            cell_of += [len(cells) - 1] * count
    estimate = np.concatenate(params)
    if not (np.isfinite(estimate).all() and np.isfinite(total).all()):
        raise DataError("The data's values are too large to square. Rescale them.")
    if len(set(names)) < len(names) and of_means:
        raise DataError(
            "Two groups or arms print alike, so their estimates have one name. Recode them."
        )
    nobs, sizes, dfs = np.array(list(cells.values())).T
    return Estimates(
        names,
        estimate,
        total,
        covariance.from_labels(),
        Cells(np.eye(len(cells), dtype=bool)[cell_of], nobs, sizes, dfs),
        how.use_t,
        trials=np.concatenate(trials) if of_means else None,
    )


def _effective_trials(sample: Sample, solution: Solution, variances: Array) -> Array:
    """Return how many coin tosses would give each 0/1 response's variance; NaN for others."""
    responses, rows = solution.target.responses, solution.target.rows
    binary = ((responses == 0) | (responses == 1)).all(axis=0)
    if not binary.any():
        return np.full(len(binary), np.nan)
    weights, size = sample.fit_weights[rows], len(responses)
    share = average(responses, weights)
    # With no variance to go by, fall back on Kish's count of the labeled rows or clusters.
    units = weights if sample.clusters is None else np.bincount(sample.clusters[rows], weights)
    informative = (share > 0) & (share < 1)
    # A fit with no error on n labels may still err on 3 rows in n: allow that at two errors' reach.
    exact = weights @ solution.fit.residuals**2 <= (1 - EXACT_FIT) * share * weights.sum()
    variances = variances + exact * (1 - size / sample.size) * (1.5 / size) ** 2
    informative &= variances > 0
    matched = share * (1 - share) * size / (size - 1) / np.where(informative, variances, 1)
    return np.where(
        binary, np.where(informative, matched, units.sum() ** 2 / (units @ units)), np.nan
    )
