"""How few rows or clusters an estimate rests on, and what errors its labels may have missed.

Both go into the guarded interval. Matrices have a row for each of the n labeled rows and a column
for each of K estimates, and may be sparse.
"""

from __future__ import annotations

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import ratio
from ssinference.core.matrices import Matrix, column_sums, group_sums
from ssinference.core.sampling_design import SamplingDesign


def effective_units(weights: Matrix, design: SamplingDesign) -> Array:
    """Return the effective number of clusters of Carter, Schnepel and Steigerwald (2017).

    That is (sum of v)^2 / sum of v^2, where v is the sum of a^2 over a cluster's labeled rows, and
    `weights` holds a. A row is its own cluster if there are none. Of two ways, the lesser counts.
    """
    squares = _squared(weights)
    total = column_sums(squares)
    counts = []
    for by_unit in _unit_sums(squares, design):
        concentration = ratio(column_sums(_squared(by_unit)), total**2)
        counts.append(1 / np.where(concentration > 0, concentration, 1 / design.nobs))
    return np.asarray(np.min(counts, axis=0))


def effective_df(weights: Matrix, design: SamplingDesign, usual_df: Array) -> Array:
    """Return the effective number of units less one, at least 1 and at most `usual_df` (K,)."""
    return np.asarray(np.minimum(np.maximum(effective_units(weights, design) - 1, 1), usual_df))


def unseen_error(effects: Matrix, design: SamplingDesign, label_variance: Array) -> Array:
    """Return how far one error of the kind that the labels missed would move each estimate.

    `effects` holds e, the size of the move if one row's label were a step away. Errors that the
    labels miss lie on the rows that stand for most others, so a row's error counts as

        one row = sum of e^2 / sum of e,    which is 1/n with equal weights.

    A judge may also fail on a whole cluster, whose size is the same ratio on the clusters' sums of
    e. That is averaged with the m errors that were seen, so it fades as they grow in number:

        (one cluster + m one row) / (1 + m),    m = label_variance / (one row)^2.
    """
    total = column_sums(effects)
    one_row = ratio(column_sums(_squared(effects)), total)
    if not design.ways:
        return one_row
    sizes = [ratio(column_sums(_squared(sums)), total) for sums in _unit_sums(effects, design)]
    seen = ratio(np.maximum(label_variance, 0), one_row**2)
    return np.asarray((np.max(sizes, axis=0) + seen * one_row) / (1 + seen))


def _unit_sums(values: Matrix, design: SamplingDesign) -> list[Matrix]:
    """Add up the rows within the clusters of each way, or leave them be if there are none."""
    if design.cells is None or not design.ways:
        return [values]
    ways = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
    return [group_sums(clusters, values, clusters.max() + 1) for clusters in ways]


def _squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.power(2)
