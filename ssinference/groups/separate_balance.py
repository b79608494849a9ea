"""The test of `core.balance`, for all of many groups at once."""

from __future__ import annotations

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import (
    Balance,
    hotelling_test,
    least_significant,
    quadratic_form,
    relabeling_factor,
)
from ssinference.core.cov_types import HC0
from ssinference.groups.areas import Areas, quadratic_forms
from ssinference.groups.separate_slopes import SeparateRegressions


def separate_balance(areas: Areas, regressions: SeparateRegressions) -> Balance | None:
    """Test the whitened columns of every group that has other rows; None if there are none."""
    grouping = areas.grouping
    design = areas.design
    compared = regressions.kept & (areas.others.counts > 0)[:, None]
    if not compared.any():
        return None
    whitening = regressions.whitening * compared[:, None]
    gaps = -(areas.gaps[:, None] @ whitening)[:, 0]  # the labeled means, less those of all rows
    weights = grouping.shares - areas.shares
    factors = relabeling_factor(
        grouping.sum(weights**2), grouping.sum(areas.shares), areas.others.counts, areas.size
    )
    relabeled = factors[:, None, None] * quadratic_forms(areas.spreads, whitening)
    tests = [quadratic_form(gaps, relabeled)]

    both_weights = np.column_stack([design.weights, design.fit_weights])
    is_uneven = grouping.varies(both_weights).any(axis=1) & compared.any(axis=1)
    if not (design.ways or is_uneven.any()):
        return tests[0]
    whitened = regressions.basis / regressions.root[:, None] * compared[grouping.codes]
    labeled = weights[:, None] * (whitened + gaps[grouping.codes])
    loadings = -areas.loadings_of_mean(whitening)
    if design.ways:
        labeled -= grouping.shares[:, None] * gaps[grouping.codes]
        tests.append(_across_clusters(areas, gaps, compared, labeled, loadings))
    else:
        sandwiches = grouping.outer_sums(labeled) + quadratic_forms(areas.others.scatters, loadings)
        tests.append(quadratic_form(gaps, sandwiches))
    return least_significant(tests)


def _across_clusters(
    areas: Areas, gaps: Array, compared: Array, labeled: Array, loadings: Array
) -> Balance:
    """Test the `gaps` (G, p) that are marked as `compared`, given their centred terms."""
    matrix = areas.design.covariance(areas.terms(labeled, loadings), HC0).matrix
    places = np.flatnonzero(compared)
    rows_compared = compared.any(axis=1).take(areas.grouping.codes)
    clusters = areas.design.take(rows_compared).unit_count
    return hotelling_test(gaps[compared], matrix[places][:, places], clusters)
