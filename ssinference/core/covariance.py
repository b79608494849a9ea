"""The joint covariance of every group's estimates, from their influence terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.influence import Influence, ResidualTerm
from ssinference.core.matrices import (
    Matrix,
    block_diagonal,
    dense,
    diagonal_matrix,
    sandwich,
)
from ssinference.core.residuals import CORRECTIONS, Corrected
from ssinference.core.sample import Sample
from ssinference.core.sandwich import Terms, stratified_products, sum_of_products

COV_TYPES = ("nonrobust", *CORRECTIONS)
CLUSTERED = ("cluster", "CR3")
_MOST_DECOMPOSED = 2_000  # estimates


@dataclass(frozen=True)
class Covariance:
    """A covariance, with what planning and the guarded interval need of its parts."""

    total: Matrix
    from_labels: Matrix  # the part that shrinks as 1/n when N is held
    terms: Matrix | None  # u of each labeled row or cluster, a column for each estimate


def covariance(
    influences: Sequence[Influence], cov_type: str, population_size: float | None = None
) -> Covariance:
    """Return the covariance, about the mean of a finite population if its size is given."""
    samples = [influence.sample for influence in influences]
    chances = None if population_size is None else _chances(samples, population_size)
    if cov_type == "nonrobust":
        found = _classical(influences, chances)
    elif samples[0].crossed:
        found = _two_way(influences, cov_type)
    else:
        found = _sandwich(influences, cov_type, chances)
    return _held_above_model(found, influences) if chances is None else found


@dataclass(frozen=True)
class _Chances:
    """How the rows came from a finite population."""

    unit: float  # a row of weight w was drawn with chance unit / w; infinite if all are in hand
    of_label: list[Array]  # for each group, its labeled rows' chances of a label once drawn

    def of_draw(self, sample: Sample) -> Array:
        return np.minimum(self.unit / sample.weights, 1)


def _chances(samples: Sequence[Sample], population_size: float) -> _Chances:
    if samples[0].ideal:
        unit = sum(sample.fit_weights.sum() for sample in samples) / population_size
        return _Chances(np.inf, [np.minimum(unit / s.fit_weights, 1) for s in samples])
    # The weights have no scale of their own, and no row's chance can be above 1.
    unit = sum(sample.total_weight for sample in samples) / population_size
    least = min(min(s.weights.min(), s.unlabeled.least_weight) for s in samples)
    of_label = [s.shares * s.fit_weights.sum() / s.fit_weights for s in samples]
    return _Chances(min(unit, least), [np.minimum(chance, 1) for chance in of_label])


def _classical(influences: Sequence[Influence], chances: _Chances | None) -> Covariance:
    """Return the paper's covariance, which for a finite population is V - var(y) / P."""
    blocks = []
    for index, influence in enumerate(influences):
        labeling, total = influence.classical
        if chances is not None:
            drawn, labeled = chances.of_draw(influence.sample)[0], chances.of_label[index][0]
            total = (1 - drawn) * total + drawn * (1 - labeled) * labeling
        blocks.append(total)
    from_labels = block_diagonal([influence.classical[0] for influence in influences])
    return Covariance(block_diagonal(blocks), from_labels, None)


def _sandwich(
    influences: Sequence[Influence], cov_type: str, chances: _Chances | None
) -> Covariance:
    """Return the sum of u u' over rows or clusters.

    In a finite population a row drawn with chance c adds (1 - c) u u', and if it is labeled, with
    chance p, also c (1 - p) (a r)^2. Subtracting an estimate of var(y) / P instead can leave
    noise, or less than nothing.
    """
    parts = [_CorrectedTerms(influence, cov_type) for influence in influences]
    stratified, factors = influences[0].sample.strata is not None, None
    if cov_type in CLUSTERED:
        counts = np.concatenate([[i.sample.cluster_count] * len(i.estimate) for i in influences])
        # Within strata, each stratum's own n / (n - 1) takes the place of G / (G - 1).
        power = (1 if cov_type == "cluster" else -1) - stratified
        factors = np.sqrt(counts / (counts - 1)) ** power
    add_up = stratified_products if stratified else sum_of_products
    from_labels = add_up([part.labeling() for part in parts], factors)[0]
    if chances is None:
        total, terms = add_up([part.total() for part in parts], factors)
    else:
        pairs = zip(parts, chances.of_label, strict=True)
        total, terms = sum_of_products([part.finite(chances, chance) for part, chance in pairs])
    return Covariance(total, from_labels, terms)


def _two_way(influences: Sequence[Influence], cov_type: str) -> Covariance:
    """Return V1 + V2 - V12 of Cameron, Gelbach and Miller (2011), kept positive semi-definite.

    Negative eigenvalues are set to zero. A variance may then be far too small, so none is left
    below either one-way variance; CR3 always has that bound (MacKinnon, Nielsen and Webb, 2024).
    """
    ways = zip(*(influence.sample.ways() for influence in influences), strict=True)
    first, second, both = (
        _sandwich(
            [replace(i, sample=s, jackknife=None) for i, s in zip(influences, way, strict=True)],
            cov_type,
            None,
        )
        for way in ways
    )
    from_labels = first.from_labels + second.from_labels - both.from_labels
    total, bounded = first.total + second.total, cov_type == "CR3"
    if total.shape[0] <= _MOST_DECOMPOSED:  # for more, the sum errs on the wide side
        scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1))
        total = dense(total - both.total)
        sizes, axes = np.linalg.eigh(total / np.outer(scale, scale))
        if sizes[0] < -1e-12:
            root = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
            total, bounded = root @ root.T, True
    if bounded:
        least = np.maximum(first.total.diagonal(), second.total.diagonal())
        total = total + diagonal_matrix(np.maximum(least - total.diagonal(), 0))
    return Covariance(total, from_labels, first.terms)


def _held_above_model(found: Covariance, influences: Sequence[Influence]) -> Covariance:
    """Raise variances to their model-based floors, keeping the correlations."""
    if all(influence.least_variance is None for influence in influences):
        return found
    floors = np.concatenate(
        [0 * i.estimate if i.least_variance is None else i.least_variance for i in influences]
    )
    variances = found.total.diagonal()
    scale = np.sqrt(np.maximum(floors / np.where(variances > 0, variances, np.inf), 1))
    total = sandwich(diagonal_matrix(scale), found.total)
    return Covariance(total, found.from_labels + (total - found.total), found.terms)


class _CorrectedTerms:
    """One group's influence terms, with the residuals corrected as a covariance type says."""

    def __init__(self, influence: Influence, cov_type: str) -> None:
        self.influence, self.sample, self.cov_type = influence, influence.sample, cov_type
        clusters, correct = self.sample.clusters, CORRECTIONS[cov_type]
        self.corrected = [
            correct(term.residuals, term.hat, None if clusters is None else clusters[term.rows])
            for term in influence.terms
        ]

    def _weighted(self, weights: Sequence[Array]) -> tuple[Array, Array]:
        """Return the sum of weights * r over the terms, and the variance that r cannot show."""
        count = len(self.influence.estimate)
        labeled, blind = np.zeros((len(self.sample.weights), count)), np.zeros((count, count))
        for term, corrected, a in zip(self.influence.terms, self.corrected, weights, strict=True):
            labeled[term.rows, term.estimates] += a * corrected.values
            if corrected.blind:
                blind[term.estimates, term.estimates] += _blind_variance(term, corrected, a)
        return labeled, blind

    def labeling(self, scale: Array | None = None) -> Terms:
        """Return the terms a r, which are all that varies when the N rows are held."""
        terms = self.influence.terms
        weights = [t.weights if scale is None else t.weights * scale[t.rows, None] for t in terms]
        labeled, blind = self._weighted(weights)
        return Terms(self.sample, labeled, settled=blind)

    def total(self) -> Terms:
        influence = self.influence
        labeled, blind = self._weighted([term.weights - term.shares for term in influence.terms])
        loadings = influence.corrected_loadings.get(self.cov_type, influence.loadings)
        exact = influence.jackknife if self.cov_type == "CR3" and not self.sample.strata else None
        if exact is None:
            return Terms(self.sample, labeled + influence.labeled, loadings, blind)
        labeled = self._weighted([term.weights - term.shares for term in exact.terms])[0]
        return Terms(self.sample, labeled + exact.labeled, loadings, blind, exact.enlargement)

    def finite(self, chances: _Chances, of_label: Array) -> Terms:
        sample, drawn = self.sample, chances.of_draw(self.sample)
        labeling = self.labeling(np.sqrt(drawn * (1 - of_label)))
        if sample.ideal:
            return labeling
        total, rest = self.total(), sample.unlabeled
        assert total.loadings is not None
        others = rest.quadratic(rest.scatter, total.loadings)
        others -= chances.unit * rest.quadratic(rest.gram, total.loadings)
        return Terms(
            sample,
            np.vstack([np.sqrt(1 - drawn)[:, None] * total.labeled, labeling.labeled]),
            settled=others + labeling.settled + (1 - drawn.mean()) * total.settled,
        )


def _blind_variance(term: ResidualTerm, corrected: Corrected, weights: Array) -> Array:
    """Let the mean squared error stand in where the fit reproduces the responses exactly."""
    size, root = term.hat.size, term.hat.root
    scaled = term.residuals * root[:, None]
    mse = scaled.T @ scaled / (root @ root) * size / (size - term.hat.rank)
    exposure = np.zeros((weights.shape[1],) * 2)
    for rows, axis in corrected.blind:
        # The fit's own residual along this axis would be its projection of the errors.
        along = (axis / root[rows]) @ weights[rows]
        exposure += np.outer(along, along) * np.sum((axis * root[rows]) ** 2)
    return np.asarray(exposure * mse)
