"""Sandwich covariances: the joint covariance of every group's estimates, from their influence.

`meat` adds up the influence values of one cluster dimension. This file puts around it what the
design further asks: two-way clusters, a finite population, few periods, and strata of labeling.

Where labels were drawn in fixed numbers within strata, a row's labeling probability is
p = n_h / N_h, its stratum's labeled share. Let m be the stratum's mean of the phase-two terms a r.
As n_h was fixed, only their spread about m is error. What m stands for belongs to all the stratum's
rows, whose number N_h is random:

    labeled row:   a r becomes (a r - m) sqrt(n_h / (n_h - 1))
    every row:     p m is added

A stratum with one label has no spread, and its term is left as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import (
    Matrix,
    block_diagonal,
    dense,
    group_sums,
    rescaled,
    scaled_columns,
    stacked_rows,
)
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.periods import Periods
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.variance.cov_types import CovType
from ssinference.variance.influence import Influence, InfluenceFunction
from ssinference.variance.meat import Sandwich, meat
from ssinference.variance.satterthwaite import Satterthwaite

_MOST_DECOMPOSED = 2_000  # estimates
_ROUNDING = 1e-12  # in an eigenvalue, with variances of about 1


@dataclass(frozen=True)
class Covariance:
    """The covariance of K estimates, with what planning and the guarded interval need of it."""

    total: Matrix  # (K, K)
    phase_two: Matrix  # (K, K), the part that shrinks as 1/n when N is held
    terms: Matrix | None  # U of each labeled row or cluster, a column for each estimate
    one_way: tuple[Matrix, ...] = ()  # under two-way CR3, covariances that no variance may be below
    satterthwaite: Satterthwaite | None = None  # if each estimate has degrees of freedom of its own
    most_df: Array | float = np.inf  # (K,), what serial correlation leaves the guarded interval

    def rescaled(self, scale: Array) -> Covariance:
        """Return the covariance with each standard error times its `scale` (K,)."""
        return replace(
            self,
            total=rescaled(self.total, scale),
            phase_two=rescaled(self.phase_two, scale),
            terms=scaled_columns(self.terms, scale),
        )

    @classmethod
    def joined(cls, parts: Sequence[Covariance]) -> Covariance:
        """Return the covariance of some independent sets of estimates."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            block_diagonal([part.total for part in parts]),
            block_diagonal([part.phase_two for part in parts]),
            block_diagonal([part.terms for part in parts]),
        )


def sandwich_covariance(
    functions: Sequence[InfluenceFunction], designs: Sequence[SamplingDesign], cov_type: CovType
) -> Covariance:
    """Return the sandwich of some influence functions under their designs, whatever those are."""
    by_dimension = []
    for dimension in zip(*(design.one_way_designs() for design in designs), strict=True):
        influences = [
            function(own, cov_type) for function, own in zip(functions, dimension, strict=True)
        ]
        counts = [design.group_count for design in dimension]
        widths = [influence.total.labeled.shape[1] for influence in influences]
        group_widths = np.repeat(np.floor_divide(widths, counts), counts)
        samples = [function.sample for function in functions]
        by_dimension.append(_one_way(influences, samples, dimension, group_widths, cov_type))
    if len(by_dimension) == 1:
        return by_dimension[0]
    first, second, crossing = by_dimension
    return two_way_covariance(first, second, crossing, cov_type, group_widths)


def _one_way(
    influences: Sequence[Influence],
    samples: Sequence[TwoPhaseSample],
    designs: Sequence[SamplingDesign],
    widths: Array,
    cov_type: CovType,
) -> Covariance:
    """Return the sum of U U' over rows or clusters. `widths` counts each group's estimates.

    In a finite population a unit drawn with probability c adds (1 - c) U U', and a row labeled
    with probability p also adds c (1 - p) (a r)^2. Subtracting an estimate of var(y) / P instead
    can leave noise, or less than nothing.
    """
    design = SamplingDesign.joined(designs)
    unit_counts = np.concatenate([own.unit_counts for own in designs]).repeat(widths)

    def add_up(terms: InfluenceTerms, design: SamplingDesign) -> Sandwich:
        return meat(design, terms, cov_type, unit_counts)

    phase_two = InfluenceTerms.joined([influence.phase_two for influence in influences])
    terms = InfluenceTerms.joined([influence.total for influence in influences])
    total, unit_terms = add_up(centred_total(terms, phase_two, design), design)
    with_replacement = design if design.fractions is None else replace(design, fractions=None)
    if design.fractions is not None and not samples[0].ideal:
        unlabeled = 1 - np.concatenate([sample.label_probabilities for sample in samples])
        terms = centred_labeling(
            phase_two.scaled(np.sqrt(design.draw_probabilities * unlabeled)), design
        )
        second_phase = add_up(terms, with_replacement.unstratified())
        total = total + second_phase.matrix
        unit_terms = stacked_rows(unit_terms, second_phase.unit_terms)
    phase_two_cov = add_up(centred_labeling(phase_two, design), with_replacement).matrix
    covariance = Covariance(total, phase_two_cov, unit_terms)
    if cov_type.satterthwaite:
        return replace(covariance, satterthwaite=Satterthwaite.of(influences, designs, cov_type))
    if design.periods is not None and cov_type.is_jackknife:
        counts = np.concatenate([sample.period_counts for sample in samples])
        return _for_few_periods(covariance, design.periods, counts.repeat(widths))
    return covariance


def _for_few_periods(covariance: Covariance, periods: Periods, counts: Array) -> Covariance:
    """Correct a HAC covariance for its bandwidth, given each estimate's number of periods T (K,).

    Under Bartlett's kernel, with b = (L + 1) / T, residuals that sum to zero leave it short by
    about b, and by 2/3 at the most. It varies as a chi-squared on 1.5 / b degrees of freedom does.
    """
    scale = np.maximum(1 - periods.window / counts, 1 / 3) ** -0.5
    return replace(
        covariance.rescaled(scale), most_df=np.maximum(counts / periods.squared_window, 1)
    )


def two_way_covariance(
    first: Covariance,
    second: Covariance,
    crossing: Covariance,
    cov_type: CovType,
    widths: Array,
) -> Covariance:
    """Return V1 + V2 - V12 of Cameron, Gelbach and Miller (2011), kept positive semi-definite.

    `widths` has the number of estimates in each group. Each group's block is mended by itself, so
    that it does not depend on the other groups.
    """
    one_way = (first.total, second.total) if cov_type.is_jackknife else ()
    both = first.total + second.total
    if both.shape[0] > _MOST_DECOMPOSED:  # the sum errs on the wide side
        return Covariance(both, first.phase_two + second.phase_two, first.terms, one_way)
    scale = np.sqrt(np.where(both.diagonal() > 0, both.diagonal(), 1))
    units = np.outer(scale, scale)
    raw = dense(both - crossing.total) / units
    least = np.maximum(first.total.diagonal(), second.total.diagonal()) / scale**2
    starts = np.cumsum(widths) - widths
    spans = [starts[widths == width, None] + np.arange(width) for width in np.unique(widths)]
    total = raw.copy()
    for span in spans:
        total[_blocks(span)] = _nearest_psd(raw[_blocks(span)], least[span], cov_type)
    if len(widths) > 1:
        total = _keeping_blocks(total, spans)
    raw_phase_two = dense(first.phase_two + second.phase_two - crossing.phase_two)
    return Covariance(total * units, raw_phase_two + (total - raw) * units, first.terms, one_way)


def _blocks(spans: Array) -> tuple[Array, Array]:
    """Return the index of a matrix's diagonal blocks (g, k, k), given their places (g, k)."""
    return spans[:, :, None], spans[:, None, :]


def _nearest_psd(blocks: Array, least: Array, cov_type: CovType) -> Array:
    """Set the negative eigenvalues of some covariances (g, k, k) to zero.

    A variance may then be far too small, so none is left below `least` (g, k), the larger of its
    one-way variances. CR3 always has that bound (MacKinnon, Nielsen and Webb, 2024).
    """
    indefinite = np.linalg.eigvalsh(blocks)[:, 0] < -_ROUNDING
    blocks[indefinite] = _power(blocks[indefinite], 1)
    shortfall = np.maximum(least - np.diagonal(blocks, axis1=1, axis2=2), 0)
    shortfall *= (indefinite | cov_type.is_jackknife)[:, None]
    return np.asarray(blocks + shortfall[:, None] * np.eye(least.shape[1]))


def _keeping_blocks(matrix: Array, spans: Sequence[Array]) -> Array:
    """Make a matrix positive semi-definite, and scale it back to its own diagonal blocks."""
    if np.linalg.eigvalsh(matrix)[0] >= -_ROUNDING:
        return matrix
    projected = _power(matrix, 1)
    back = np.zeros(matrix.shape)
    for blocks in map(_blocks, spans):
        back[blocks] = _power(matrix[blocks], 0.5) @ _power(projected[blocks], -0.5)
    projected = back @ projected @ back.T
    for blocks in map(_blocks, spans):
        projected[blocks] = matrix[blocks]
    return projected


def _power(matrices: Array, exponent: float) -> Array:
    """Return a power of some symmetric matrices, without their negative and zero eigenvalues."""
    eigenvalues, axes = np.linalg.eigh(matrices)
    positive = eigenvalues > _ROUNDING
    powers = np.where(positive, eigenvalues, 1) ** exponent * positive
    return np.asarray(axes * powers[..., None, :] @ axes.swapaxes(-1, -2))


def centred_labeling(phase_two: InfluenceTerms, design: SamplingDesign) -> InfluenceTerms:
    """Return the terms a r, centred within the strata of labeling if there are any."""
    if design.cells is None or design.cells.label_strata is None:
        return phase_two
    strata = design.cells.label_strata[design.cell_codes]
    sizes, means = _sizes_and_means(phase_two, design.cells.label_strata, strata)
    factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
    centred = (dense(phase_two.labeled) - means[strata]) * factors[strata, None]
    return replace(phase_two, labeled=centred, cell_sums=dense(phase_two.cell_sums))


def centred_total(
    total: InfluenceTerms, phase_two: InfluenceTerms, design: SamplingDesign
) -> InfluenceTerms:
    """Return the influence values u, given their part a r, as in this module's formula."""
    cells = design.cells
    if cells is None or cells.label_strata is None:
        return total
    labeled = dense(total.labeled - phase_two.labeled) + centred_labeling(phase_two, design).labeled
    total = replace(total, labeled=labeled, cell_sums=dense(total.cell_sums))
    if (cells.rows == cells.labels).all():  # a known population gave the N_h
        return total
    strata = cells.label_strata[design.cell_codes]
    sizes, means = _sizes_and_means(phase_two, cells.label_strata, strata)
    probabilities = sizes / np.bincount(cells.label_strata, cells.rows)
    return _with_constants(total, (probabilities[:, None] * means)[cells.label_strata], design)


def _sizes_and_means(
    phase_two: InfluenceTerms, cell_strata: Array, strata: Array
) -> tuple[Array, Array]:
    """Return each stratum's n_h (L,) and its m (L, K)."""
    sizes = np.bincount(strata, minlength=cell_strata.max() + 1)
    sums = dense(group_sums(strata, phase_two.labeled, len(sizes)))
    return sizes, sums / np.where(sizes > 1, sizes, np.inf)[:, None]


def _with_constants(
    terms: InfluenceTerms, constants: Array, design: SamplingDesign
) -> InfluenceTerms:
    """Add to every row's term the constant of its cell, given in an array of shape (C, K)."""
    cells = design.cells
    assert cells is not None and design.cell_codes is not None
    count = len(cells.rows)
    others = cells.rows - np.bincount(design.cell_codes, minlength=count)
    sums = dense(group_sums(terms.cells, terms.cell_sums, count))
    added = others[:, None] * constants
    products = terms.products
    if not design.cluster_dimensions:
        # Each row is a unit, and (u + c)(u + c)' = u u' + u c' + c u' + c c'.
        factors = np.full(count, 1 - design.draw_probabilities.mean())
        if design.stratified:
            factors = design.stratum_factors()[cells.cell_strata]
        half = (constants.T * factors) @ (sums + added / 2)
        products = dense(products) + half + half.T
    labeled = terms.labeled + constants[design.cell_codes]
    by_cell = {"cells": np.arange(count), "cell_sums": sums + added}
    return replace(terms, labeled=labeled, products=products, **by_cell)
