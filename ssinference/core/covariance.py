"""The joint covariance of every group's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.influence import Influence
from ssinference.core.label_strata import centred_labeling, centred_total
from ssinference.core.matrices import (
    Matrix,
    block_diagonal,
    dense,
    diagonal_matrix,
    sandwich,
    stacked_rows,
)
from ssinference.core.sampling_design import SamplingDesign, Sandwich
from ssinference.core.terms import InfluenceTerms

_MOST_DECOMPOSED = 2_000  # estimates
_ROUNDING = 1e-12  # in an eigenvalue, with variances of about 1


@dataclass(frozen=True)
class Covariance:
    """The covariance of K estimates, with what planning and the guarded interval need of it."""

    total: Matrix  # (K, K)
    from_labels: Matrix  # (K, K), the part that shrinks as 1/n when N is held
    terms: Matrix | None  # U of each labeled row or cluster, a column for each estimate
    one_way: tuple[Matrix, ...] = ()  # under two-way CR3, covariances that no variance may be below


def covariance(groups: Sequence[GroupEstimates], cov_type: CovType) -> Covariance:
    """Return the covariance of every group's estimates."""
    if cov_type.sandwich:
        joint = sandwich_covariance([group.influence for group in groups], cov_type)
    else:
        joint = _classical(groups)
    return _held_above_floors(joint, groups)


def sandwich_covariance(influences: Sequence[Influence], cov_type: CovType) -> Covariance:
    """Return the sandwich of some groups' influences under their design, whatever it is."""
    if influences[0].design.ways < 2:
        return _one_way(influences, cov_type)
    designs = [influence.design.one_way_designs() for influence in influences]
    first, second, crossing = (
        _one_way(list(map(Influence.under, influences, way)), cov_type)
        for way in zip(*designs, strict=True)
    )
    widths = [influence.labeled.shape[1] for influence in influences]
    return two_way_covariance(first, second, crossing, cov_type, widths)


def _classical(groups: Sequence[GroupEstimates]) -> Covariance:
    """Return the paper's covariance V, which for a population of P rows is V - var(y) / P."""
    blocks = []
    for group in groups:
        model = group.model_variance
        drawn = group.sample.design.draw_chances[0]
        total = (1 - drawn) * model.total
        if drawn and not group.sample.ideal:
            total += drawn * (1 - group.sample.label_chances[0]) * model.from_labels
        blocks.append(total)
    from_labels = block_diagonal([group.model_variance.from_labels for group in groups])
    return Covariance(block_diagonal(blocks), from_labels, None)


def _one_way(influences: Sequence[Influence], cov_type: CovType) -> Covariance:
    """Return the sum of U U' over rows or clusters.

    In a finite population a unit drawn with chance c adds (1 - c) U U', and a row labeled with
    chance p also adds c (1 - p) (a r)^2. Subtracting an estimate of var(y) / P instead can leave
    noise, or less than nothing.
    """
    design = SamplingDesign.joined([influence.design for influence in influences])
    unit_counts = np.repeat(
        [influence.design.unit_count for influence in influences],
        [influence.labeled.shape[1] for influence in influences],
    )

    def add_up(terms: InfluenceTerms, design: SamplingDesign) -> Sandwich:
        return design.covariance(terms, cov_type, unit_counts)

    totals = []
    labelings = []
    second_phases = []
    for influence in influences:
        corrected = influence.corrected_residuals(cov_type)
        totals.append(influence.total(corrected, cov_type))
        if design.fractions is not None:
            drawn = influence.design.draw_chances
            influence = influence.under(replace(influence.design, fractions=None))
            if not influence.sample.ideal:
                scale = np.sqrt(drawn * (1 - influence.sample.label_chances))
                second_phases.append(influence.labeling(corrected, scale))
        labelings.append(influence.labeling(corrected))
    with_replacement = replace(design, fractions=None)
    labeling = InfluenceTerms.joined(labelings)
    total, unit_terms = add_up(
        centred_total(InfluenceTerms.joined(totals), labeling, design), design
    )
    if second_phases:
        terms = centred_labeling(InfluenceTerms.joined(second_phases), design)
        second_phase = add_up(terms, with_replacement.unstratified())
        total = total + second_phase.matrix
        unit_terms = stacked_rows(unit_terms, second_phase.unit_terms)
    from_labels = add_up(centred_labeling(labeling, design), with_replacement).matrix
    return Covariance(total, from_labels, unit_terms)


def two_way_covariance(
    first: Covariance,
    second: Covariance,
    crossing: Covariance,
    cov_type: CovType,
    widths: Sequence[int],
) -> Covariance:
    """Return V1 + V2 - V12 of Cameron, Gelbach and Miller (2011), kept positive semi-definite.

    `widths` has the number of estimates in each group. Each group's block is mended by itself, so
    that it does not depend on the other groups.
    """
    one_way = (first.total, second.total) if cov_type.is_jackknife else ()
    both = first.total + second.total
    if both.shape[0] > _MOST_DECOMPOSED:  # the sum errs on the wide side
        return Covariance(both, first.from_labels + second.from_labels, first.terms, one_way)
    scale = np.sqrt(np.where(both.diagonal() > 0, both.diagonal(), 1))
    units = np.outer(scale, scale)
    raw = dense(both - crossing.total) / units
    least = np.maximum(first.total.diagonal(), second.total.diagonal()) / scale**2
    edges = np.cumsum([0, *widths])
    spans = list(map(slice, edges, edges[1:]))
    blocks = [_mended(raw[span, span], least[span], cov_type) for span in spans]
    total = _with_blocks(raw, blocks, spans)
    raw_from_labels = dense(first.from_labels + second.from_labels - crossing.from_labels)
    return Covariance(total * units, raw_from_labels + (total - raw) * units, first.terms, one_way)


def _mended(block: Array, least: Array, cov_type: CovType) -> Array:
    """Set negative eigenvalues to zero.

    A variance may then be far too small, so none is left below `least`, the larger of its one-way
    variances. CR3 always has that bound (MacKinnon, Nielsen and Webb, 2024).
    """
    if np.linalg.eigvalsh(block)[0] < -_ROUNDING:
        block = _power(block, 1)
    elif not cov_type.is_jackknife:
        return block
    return np.asarray(block + np.diag(np.maximum(least - block.diagonal(), 0)))


def _with_blocks(matrix: Array, blocks: Sequence[Array], spans: Sequence[slice]) -> Array:
    """Put blocks on a matrix's diagonal, and scale the rest as needed to keep it semi-definite."""
    matrix = matrix.copy()
    for block, span in zip(blocks, spans, strict=True):
        matrix[span, span] = block
    if len(blocks) == 1 or np.linalg.eigvalsh(matrix)[0] >= -_ROUNDING:
        return matrix
    matrix = _power(matrix, 1)
    for block, span in zip(blocks, spans, strict=True):
        back_to_block = _power(block, 0.5) @ _power(matrix[span, span], -0.5)
        matrix[span] = back_to_block @ matrix[span]
        matrix[:, span] = matrix[:, span] @ back_to_block.T
        matrix[span, span] = block
    return matrix


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric matrix, without its negative and zero eigenvalues."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    positive = eigenvalues > _ROUNDING
    return np.asarray(axes[:, positive] * eigenvalues[positive] ** exponent @ axes[:, positive].T)


def _held_above_floors(joint: Covariance, groups: Sequence[GroupEstimates]) -> Covariance:
    """Raise variances to their model-based floors, keeping the correlations."""
    if all(group.model_variance.floor is None for group in groups):
        return joint
    floors = np.concatenate([_floor(group) for group in groups])
    variances = joint.total.diagonal()
    scale = np.sqrt(np.maximum(floors / np.where(variances > 0, variances, np.inf), 1))
    total = sandwich(diagonal_matrix(scale), joint.total)
    return replace(joint, total=total, from_labels=joint.from_labels + (total - joint.total))


def _floor(group: GroupEstimates) -> Array:
    """Return a group's floors, less what a finite population takes off them."""
    model = group.model_variance
    if model.floor is None:
        return np.zeros(len(group.params))
    # With a known population, the labeled rows are those that were drawn.
    of_draw = model.floor if group.sample.ideal else model.floor_of_draw
    return np.asarray(model.floor - group.sample.design.draw_chances.mean() * of_draw)
