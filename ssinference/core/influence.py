"""The influence of each row on a group's estimates, from which every sandwich follows.

To first order an estimate's error is the sum of u over all rows, where

    labeled row:     u = labeled + the sum over the residual terms of (weights - shares) r
    unlabeled row:   u = w z @ loadings

Here r is a residual as the covariance type corrects it, w the sampling weight, and z the row's
features with a leading 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CorrectedResiduals, CovType
from ssinference.core.hat import Hat
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.terms import InfluenceTerms

EVERY_ROW = slice(None)
EVERY_ESTIMATE = slice(None)


@dataclass(frozen=True)
class ResidualTerm:
    """The residuals of one fit, with their weights in some of the estimates.

    `weights` is a, which alone matters if the N rows are held fixed and only the labeling is
    repeated. `shares` is the weight with which the same residuals enter a mean over all N rows.
    Each array has a row for each of `rows`, and one column or a column for each of `estimates`.
    """

    rows: slice | Array
    estimates: slice
    residuals: Array
    hat: Hat  # of the fit that shrank the residuals
    weights: Array
    shares: Array | float = 0.0

    def unseen_variance(self, corrected: CorrectedResiduals, weights: Array) -> Array:
        """Let the mean squared error stand in where the fit reproduces the responses exactly."""
        root = self.hat.root
        scaled = self.residuals * root[:, None]
        mse = scaled.T @ scaled / (root @ root) * self.hat.size / (self.hat.size - self.hat.rank)
        exposures = corrected.exposures(root, weights)
        return np.asarray(exposures.T @ exposures * mse)


@dataclass(frozen=True)
class Influence:
    """The parts of u in this module's formula, for k estimates.

    An estimator for which these first-order terms fall short of the jackknife overrides `total`.
    """

    sample: TwoPhaseSample
    residual_terms: Sequence[ResidualTerm]
    labeled: Array  # (n, k)
    loadings: Array  # (p + 1, k)

    @staticmethod
    def of_fit(design: SamplingDesign, weights: Array, residuals: Array, hat: Hat) -> Influence:
        """Return the influence u = weights * r of a fit to the labeled rows alone.

        `weights` has the shape (n, k), and `residuals` (n, 1) or (n, k).
        """
        term = ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights)
        no_loadings = np.zeros((1, weights.shape[1]))
        sample = TwoPhaseSample.of_labels(design)
        return Influence(sample, [term], np.zeros(weights.shape), no_loadings)

    @property
    def design(self) -> SamplingDesign:
        """The sample's design."""
        return self.sample.design

    def under(self, design: SamplingDesign) -> Influence:
        """Return the influence under another view of the design, such as one way of clustering."""
        return replace(self, sample=self.sample.under(design))

    def corrected_residuals(self, cov_type: CovType) -> list[CorrectedResiduals]:
        """Return r for each residual term."""
        clusters = self.design.clusters
        corrected = []
        for term in self.residual_terms:
            own_clusters = None if clusters is None else clusters[term.rows]
            corrected.append(cov_type.correct(term.residuals, term.hat, own_clusters))
        return corrected

    def corrected_loadings(self, cov_type: CovType) -> Array:
        """Return the loadings, corrected for the unlabeled rows' leverage if they were fitted."""
        return self.loadings

    def total(self, corrected: Sequence[CorrectedResiduals], cov_type: CovType) -> InfluenceTerms:
        """Return the terms u."""
        weights = [term.weights - term.shares for term in self.residual_terms]
        labeled = self.labeled + self.weighted_residuals(corrected, weights)
        terms = self.sample.terms(labeled, self.corrected_loadings(cov_type))
        return replace(terms, products=terms.products + self._unseen_variance(corrected, weights))

    def labeling(
        self, corrected: Sequence[CorrectedResiduals], scale: Array | None = None
    ) -> InfluenceTerms:
        """Return the terms a r, each row's times `scale` (n,), that vary with the labeling."""
        weights = [term.weights for term in self.residual_terms]
        if scale is not None:
            weights = [term.weights * scale[term.rows, None] for term in self.residual_terms]
        terms = InfluenceTerms.of_labels(self.weighted_residuals(corrected, weights))
        return replace(terms, products=self._unseen_variance(corrected, weights))

    def weighted_residuals(
        self, corrected: Sequence[CorrectedResiduals], weights: Sequence[Array]
    ) -> Array:
        """Return the sum of weights * r over the residual terms, of shape (n, k)."""
        sums = np.zeros(self.labeled.shape)
        for term, residuals, a in zip(self.residual_terms, corrected, weights, strict=True):
            sums[term.rows, term.estimates] += a * residuals.values
        return sums

    def _unseen_variance(
        self, corrected: Sequence[CorrectedResiduals], weights: Sequence[Array]
    ) -> Array:
        """Return the covariance (k, k) that residuals of exactly zero cannot show."""
        count = self.labeled.shape[1]
        variance = np.zeros((count, count))
        for term, residuals, a in zip(self.residual_terms, corrected, weights, strict=True):
            if residuals.exact_directions:
                not_drawn = np.sqrt(1 - self.design.draw_chances[term.rows, None])
                unseen = term.unseen_variance(residuals, a * not_drawn)
                variance[term.estimates, term.estimates] += unseen
        return variance
