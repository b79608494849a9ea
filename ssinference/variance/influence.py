"""Influence functions: each row's term in an estimate's error, from which every sandwich follows.

To first order the error is the sum of u over all rows. For an estimate that is linear in some fits,

    labeled row:     u = labeled + the sum over the residual terms of (weights - shares) r
    unlabeled row:   u = w z @ loadings

Here r is a residual as the covariance type adjusts it, w the sampling weight, and z the row's
features with a leading 1. The loadings are the coefficients of u on z. With them, the sum of u u'
over the unlabeled rows follows from their scatter, the sum of w^2 z z', and needs no second pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import in_group_columns
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.fitting.hat import AdjustedResiduals, Hat, LeverageOne
from ssinference.fitting.working_regression import EVERY_ROW
from ssinference.variance.cov_types import CovType

EVERY_ESTIMATE = slice(None)


class Influence(NamedTuple):
    """The influence values u under one covariance type, their phase-two part a r, and its fits."""

    total: InfluenceTerms
    phase_two: InfluenceTerms
    residual_terms: Sequence[ResidualTerm] = ()

    def padded(self, width: int) -> Influence:
        """Return one group's influence on k estimates, as the first k of `width`."""
        count = self.total.labeled.shape[1]
        padding = np.eye(width, count)
        terms = [
            replace(term, estimates=slice(*term.estimates.indices(count)))
            for term in self.residual_terms
        ]
        return Influence(self.total.mapped(padding), self.phase_two.mapped(padding), terms)


class InfluenceFunction(Protocol):
    """What gives the influence on some estimates, under any view of their design. It pickles."""

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        """Return the terms, for a design with at most one cluster dimension."""


@dataclass(frozen=True)
class ResidualTerm:
    """The residuals of one fit, with their weights in some of a group's k estimates.

    `weights` is the g-weight a, which alone matters if the N rows are held fixed and only the
    labeling is repeated. `shares` is the weight with which the same residuals enter a mean over all
    N rows. Each array has a row for each of `rows`, and one column or one for each of `estimates`.
    """

    rows: slice | Array
    estimates: slice
    residuals: Array
    hat: Hat  # of the fit that shrank the residuals
    weights: Array
    shares: Array | float = 0.0

    def adjusted(self, cov_type: CovType, units: Array | None) -> AdjustedResiduals:
        """Return r, given the unit of every labeled row, or None if each is its own."""
        return cov_type.adjust(
            self.residuals, self.hat, None if units is None else units[self.rows]
        )

    def unseen(self, directions: list[LeverageOne], weights: Array) -> tuple[Array, Array]:
        """Let the mean squared error stand in along directions with leverage one.

        The result is one of the fit's rows for each of u independent terms, and the terms (u, k).
        The fit's own residual along an axis would be its projection of the errors.
        """
        hat = self.hat
        rows, axes = map(np.concatenate, zip(*directions, strict=True))
        lengths = [len(direction.rows) for direction in directions]
        starts = np.cumsum(lengths) - lengths
        along = np.add.reduceat((axes / hat.root[rows])[:, None] * weights[rows], starts)
        variances = np.add.reduceat((axes * hat.root[rows]) ** 2, starts)
        exposures = along * np.sqrt(variances)[:, None]

        scaled = self.residuals * hat.root[:, None]
        factors = hat.size / (hat.size - hat.rank) / hat.groups.sum(hat.root**2)
        mse = hat.groups.cross_sums(scaled, scaled) * factors[:, None, None]
        scale = np.sqrt(np.diagonal(mse, axis1=1, axis2=2))
        divisor = np.where(scale > 0, scale, 1)
        eigenvalues, vectors = np.linalg.eigh(mse / divisor[:, None] / divisor[:, :, None])
        roots = vectors.transpose(0, 2, 1) * np.sqrt(np.maximum(eigenvalues, 0))[:, :, None]
        terms = exposures[:, None] * (roots * scale[:, None])[hat.groups.codes[rows[starts]]]
        return rows[starts].repeat(terms.shape[1]), terms.reshape(-1, terms.shape[2])


def weighted_residuals(
    terms: Sequence[ResidualTerm],
    adjusted: Sequence[AdjustedResiduals],
    shape: tuple[int, ...],
    net: bool = False,
) -> Array:
    """Return the sum (n, k) over the terms of weights * r, or if `net` of (weights - shares) r."""
    sums = np.zeros(shape, order="F")
    for term, residuals in zip(terms, adjusted, strict=True):
        weights = term.weights - term.shares if net else term.weights
        sums[term.rows, term.estimates] += weights * residuals.values
    return sums


def with_unseen(
    influence: Influence,
    terms: Sequence[ResidualTerm],
    adjusted: Sequence[AdjustedResiduals],
    design: SamplingDesign,
) -> Influence:
    """Add the variance that residuals of exactly zero cannot show."""
    if not any(residuals.leverage_one for residuals in adjusted):
        return influence
    groups = design.groups
    width = influence.total.labeled.shape[1] // groups.count

    def added(to: InfluenceTerms, net: bool) -> InfluenceTerms:
        all_rows = []
        all_values = []
        for term, (_, directions) in zip(terms, adjusted, strict=True):
            if directions:
                weights = term.weights - term.shares if net else term.weights
                rows, values = term.unseen(directions, weights)
                all_rows.append(np.arange(design.nobs)[term.rows][rows])
                all_values.append(np.zeros((len(rows), width)))
                all_values[-1][:, term.estimates] = values
        rows = np.concatenate(all_rows)
        unseen = in_group_columns(groups.codes[rows], np.vstack(all_values), groups.count)
        return replace(to, unseen_rows=rows, unseen=unseen)

    total = added(influence.total, net=True)
    return influence._replace(total=total, phase_two=added(influence.phase_two, net=False))


@dataclass(frozen=True)
class LinearInfluence:
    """The influence function in this module's formula, for k estimates in each group."""

    sample: TwoPhaseSample
    residual_terms: Sequence[ResidualTerm]
    labeled: Array  # (n, k)
    loadings: Array  # (G, p + 1, k)

    @classmethod
    def of_fit(
        cls, design: SamplingDesign, weights: Array, residuals: Array, hat: Hat
    ) -> LinearInfluence:
        """Return the influence u = weights * r of a fit to the labeled rows alone.

        `weights` has the shape (n, k), and `residuals` (n, 1) or (n, k).
        """
        term = ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights)
        no_loadings = np.zeros((1, weights.shape[1]))
        return cls(TwoPhaseSample.of_labels(design), [term], np.zeros(weights.shape), no_loadings)

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        terms = self.residual_terms
        adjusted = [term.adjusted(cov_type, design.clusters) for term in terms]
        labeled = self.labeled + weighted_residuals(terms, adjusted, self.labeled.shape, net=True)
        total = self.sample.under(design).terms(labeled, self.loadings)
        return self.with_total(total, adjusted)

    def with_total(self, total: InfluenceTerms, adjusted: Sequence[AdjustedResiduals]) -> Influence:
        """Return the influence that has these values u, given each residual term's r."""
        terms = self.residual_terms
        phase_two = self.sample.terms_of_sets(
            weighted_residuals(terms, adjusted, self.labeled.shape)
        )
        return with_unseen(Influence(total, phase_two, terms), terms, adjusted, self.sample.design)
