"""The joint covariance of every group's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.influence import Influence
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


@dataclass(frozen=True)
class Covariance:
    """The covariance of K estimates, with what planning and the guarded interval need of it."""

    total: Matrix  # (K, K)
    from_labels: Matrix  # (K, K), the part that shrinks as 1/n when N is held
    terms: Matrix | None  # U of each labeled row or cluster, a column for each estimate


def covariance(groups: Sequence[GroupEstimates], cov_type: CovType) -> Covariance:
    """Return the covariance of every group's estimates."""
    if cov_type.sandwich:
        joint = sandwich_covariance([group.influence for group in groups], cov_type)
    else:
        joint = _classical(groups)
    if groups[0].sample.design.fractions is not None:
        return joint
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
    return _two_way(first, second, crossing, cov_type)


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

    def add_up(terms: list[InfluenceTerms], design: SamplingDesign) -> Sandwich:
        return design.covariance(InfluenceTerms.joined(terms), cov_type, unit_counts)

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
    total, unit_terms = add_up(totals, design)
    if second_phases:
        second_phase = add_up(second_phases, with_replacement.unstratified())
        total = total + second_phase.matrix
        unit_terms = stacked_rows(unit_terms, second_phase.unit_terms)
    return Covariance(total, add_up(labelings, with_replacement).matrix, unit_terms)


def _two_way(
    first: Covariance, second: Covariance, crossing: Covariance, cov_type: CovType
) -> Covariance:
    """Return V1 + V2 - V12 of Cameron, Gelbach and Miller (2011), kept positive semi-definite.

    Negative eigenvalues are set to zero. A variance may then be far too small, so none is left
    below either one-way variance; CR3 always has that bound (MacKinnon, Nielsen and Webb, 2024).
    """
    from_labels = first.from_labels + second.from_labels - crossing.from_labels
    total = first.total + second.total
    bounded = cov_type.is_jackknife
    if total.shape[0] <= _MOST_DECOMPOSED:  # for more, the sum errs on the wide side
        scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1))
        total = dense(total - crossing.total)
        eigenvalues, axes = np.linalg.eigh(total / np.outer(scale, scale))
        if eigenvalues[0] < -1e-12:
            root = scale[:, None] * axes * np.sqrt(np.maximum(eigenvalues, 0))
            total = root @ root.T
            bounded = True
    if bounded:
        least = np.maximum(first.total.diagonal(), second.total.diagonal())
        total = total + diagonal_matrix(np.maximum(least - total.diagonal(), 0))
    return Covariance(total, from_labels, first.terms)


def _held_above_floors(joint: Covariance, groups: Sequence[GroupEstimates]) -> Covariance:
    """Raise variances to their model-based floors, keeping the correlations."""
    if all(group.model_variance.floor is None for group in groups):
        return joint
    floors = np.concatenate([_floor(group) for group in groups])
    variances = joint.total.diagonal()
    scale = np.sqrt(np.maximum(floors / np.where(variances > 0, variances, np.inf), 1))
    total = sandwich(diagonal_matrix(scale), joint.total)
    return Covariance(total, joint.from_labels + (total - joint.total), joint.terms)


def _floor(group: GroupEstimates) -> Array:
    floor = group.model_variance.floor
    return np.zeros(len(group.params)) if floor is None else floor
