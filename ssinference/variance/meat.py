"""The meat of a sandwich: influence values, added up over the units of a sampling design.

With U the sum of a unit's influence values, the covariance is the sum of U U'. With strata it is,
as in R's survey package (Lumley, 2004),

    the sum over strata h of (1 - f_h) n_h / (n_h - 1) times the sum of (U - mean U)(U - mean U)'

where the stratum has n_h units, labeled or not and of every group, and f_h is its sampling
fraction, or 0 in an infinite population.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.matrices import (
    Matrix,
    column_sums,
    compact,
    dense,
    gram,
    group_sums,
    rescaled,
    scaled_columns,
    scaled_rows,
    sums_of_parts,
)
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.variance.cov_types import CovType, bessel_factor

_MOST_DENSE_TERMS = 2_000_000


class Sandwich(NamedTuple):
    """A covariance (K, K), and the labeled units' sums U of influence values, a row each."""

    matrix: Matrix
    unit_terms: Matrix


def meat(
    design: SamplingDesign,
    terms: InfluenceTerms,
    cov_type: CovType,
    unit_counts: Array | None = None,
) -> Sandwich:
    """Add up influence values over the units of the first cluster dimension.

    Their residuals must be adjusted already. Where estimates rest on different groups,
    `unit_counts` (K,) gives each one's number of labeled clusters.
    """
    if len(terms.unseen_rows):
        unseen = scaled_rows(
            terms.unseen, np.sqrt(1 - design.draw_probabilities[terms.unseen_rows])
        )
        terms = replace(terms, products=terms.products + unseen.T @ unseen)
    units, labeled = _unit_terms(design, terms)
    if design.stratified:
        matrix, units = _within_strata(design, units, terms)
    else:
        units = _without_replacement(design, units)
        matrix = compact(gram(units) + terms.products)
    if design.periods is not None:
        clusters = design.labeled_clusters[0] if labeled is None else np.arange(units.shape[0])
        matrix = compact(matrix + design.periods.autocovariances(units, clusters))
    if labeled is not None:
        units = units[labeled]
    if not cov_type.clustered:
        return Sandwich(matrix, units)
    if unit_counts is None:
        unit_counts = np.full(matrix.shape[0], design.unit_count)
    factors = cov_type.cluster_factor(unit_counts) * np.ones(len(unit_counts))
    if design.stratified:  # each stratum's own n / (n - 1) has taken the place of G / (G - 1)
        factors = factors / bessel_factor(unit_counts)
    roots = np.sqrt(factors)
    return Sandwich(rescaled(matrix, roots), scaled_columns(units, roots))


def hc0_variances(design: SamplingDesign, labeled: Matrix) -> Array:
    """Return the diagonal of HC0 for the terms (n, K) of labeled rows, ignoring any strata."""
    units, _ = _unit_terms(design, InfluenceTerms.of_labels(labeled))
    units = _without_replacement(design, units)
    return column_sums(units * units if isinstance(units, np.ndarray) else units.power(2))


def _unit_terms(design: SamplingDesign, terms: InfluenceTerms) -> tuple[Matrix, Array | None]:
    """Return U of every cluster and the labeled ones' codes, or U of each labeled unit alone."""
    if design.cells is None or design.clusters is None:
        return terms.labeled, None
    labeled, places = design.labeled_clusters
    if not len(terms.cells) and not design.stratified:  # the other clusters add nothing
        return sums_of_parts([(places, terms.labeled)], len(labeled)), None
    count = len(design.cells.cluster_strata)
    parts = [(design.clusters, terms.labeled), (design.cluster_of(terms.cells), terms.cell_sums)]
    return sums_of_parts(parts, count), labeled


def _without_replacement(design: SamplingDesign, units: Matrix) -> Matrix:
    """Multiply each unit's term by the root of its probability of not being drawn."""
    if design.fractions is None:
        return units
    if design.cluster_dimensions:
        return units * np.sqrt(1 - design.fractions.strata[0])
    return scaled_rows(units, np.sqrt(1 - design.fractions.rows))


def _within_strata(
    design: SamplingDesign, units: Matrix, terms: InfluenceTerms
) -> tuple[Array, Matrix]:
    """Return the stratified covariance, and the units' terms less their strata's means."""
    cells = design.cells
    assert cells is not None and cells.strata is not None
    sizes = cells.stratum_sizes
    strata = cells.cluster_strata if design.cluster_dimensions else design.strata
    totals = dense(group_sums(strata, units, len(sizes)))
    if len(terms.cells) and not design.cluster_dimensions:
        totals += dense(group_sums(cells.strata[terms.cells], terms.cell_sums, len(sizes)))
    means = totals / np.where(sizes > 1, sizes, np.inf)[:, None]  # a lone unit is not centred
    factors = design.stratum_factors()
    squares = dense(scaled_rows(units, factors[strata]).T @ units)
    matrix = dense(terms.products) + squares - (totals.T * factors) @ means
    centred = _less_means(units, strata, means)
    if design.fractions is not None:
        centred = scaled_rows(centred, np.sqrt(1 - design.fractions.strata[strata]))
    return matrix, centred


def _less_means(units: Matrix, strata: Array, means: Array) -> Matrix:
    """Centre the terms for their third moments; a huge sparse matrix keeps its zeros."""
    if isinstance(units, np.ndarray) or np.prod(units.shape) <= _MOST_DENSE_TERMS:
        return np.asarray(dense(units) - means[strata])
    entries = sparse.coo_array(units)
    values = entries.data - means[strata[entries.row], entries.col]
    return sparse.csr_array((values, (entries.row, entries.col)), units.shape)
