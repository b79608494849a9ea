"""The regression estimator in each of many groups, for one response.

The notation and the figures are those of `core.regression_estimator`, with a row of an array where
that has an object. The rows were drawn one by one, or in one way of clusters.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CorrectedResiduals, CovType, jackknife_type
from ssinference.core.covariance import Covariance
from ssinference.core.effective_units import effective_df, unseen_error
from ssinference.core.estimates import Estimates
from ssinference.core.grouping import blocks_matrix
from ssinference.core.inference import Inference
from ssinference.core.joint import guard_of, require_finite_estimates
from ssinference.core.matrices import diagonal_matrix, scaled_rows
from ssinference.core.regression_estimator import classical_total, proportions_of
from ssinference.core.sampling_design import Sandwich
from ssinference.core.terms import InfluenceTerms
from ssinference.groups.area_units import LabeledUnits, UnitParts
from ssinference.groups.areas import Areas
from ssinference.groups.separate_slopes import SeparateRegressions


class SeparateEstimator:
    """Every group's estimate, from its own regression.

    Attributes
    ----------
    params, df : (G,)
    weights : (n, 1)
        Each label's weight a in its group's estimate.
    """

    def __init__(self, areas: Areas, units: LabeledUnits, regressions: SeparateRegressions) -> None:
        self.areas = areas
        self.units = units
        self.regressions = regressions
        self.params = regressions.means + np.sum(areas.gaps * regressions.slopes[:, :, 0], axis=1)
        self.weights = regressions.row_weights(areas.gaps)[:, None]
        self.df = (units.counts - 1 if areas.design.ways else regressions.df_resid).astype(float)

    def infer(self, names: list[str], cov_type: CovType, use_t: bool) -> Inference:
        """Return the estimates with their joint covariance and their guard."""
        design = self.areas.design
        grouping = self.areas.grouping
        robust_type = jackknife_type(design.ways > 0)
        robust = self._sandwich(robust_type)
        if cov_type == robust_type:
            chosen = robust
        else:
            chosen = self._sandwich(cov_type) if cov_type.sandwich else self._classical()
        require_finite_estimates(self.params, chosen)
        trials = self._trials(chosen.total.diagonal())
        cells = self.areas.as_cells(self.df)
        estimates = Estimates(
            names, self.params, chosen.total, chosen.from_labels, cells, use_t, trials
        )

        df = effective_df(grouping.spread(self.weights), design, self.df)
        steps = grouping.least_steps(self.regressions.response)
        effects = grouping.spread(np.abs(self.weights) * steps[grouping.codes, None])
        one_error = unseen_error(effects, design, robust.from_labels.diagonal())
        return Inference(estimates, guard_of(estimates, robust, df, one_error))

    def _trials(self, variances: Array) -> Array:
        regressions = self.regressions
        grouping = self.areas.grouping
        proportions = proportions_of(
            grouping.is_binary(regressions.response),
            regressions.means,
            regressions.unexplained,
            grouping.sizes,
            self.areas.size,
            self.units.effective,
        )
        return proportions.trials(variances)

    def _classical(self) -> Covariance:
        nobs = self.areas.grouping.sizes
        mse_over_n = self.regressions.unexplained / self.regressions.df_resid
        variance = self.regressions.variance * nobs / (nobs - 1)
        total = classical_total(mse_over_n, variance, nobs, self.areas.size)
        return Covariance(diagonal_matrix(total), diagonal_matrix(mse_over_n), None)

    def _sandwich(self, cov_type: CovType) -> Covariance:
        areas = self.areas
        residuals = self.regressions.residuals[:, None]
        corrected = cov_type.correct(residuals, self.regressions.hat, self.units.codes)

        def add_up(terms: InfluenceTerms, weights: Array) -> Sandwich:
            if corrected.exact_directions:
                unseen = blocks_matrix(self._unseen_variance(corrected, weights)[:, None, None])
                terms = replace(terms, products=terms.products + unseen)
            return areas.design.covariance(terms, cov_type, self.units.counts)

        labeling = add_up(areas.labeled_terms(self.weights * corrected.values), self.weights)
        if areas.ideal:
            return Covariance(labeling.matrix, labeling.matrix, labeling.unit_terms)
        net_weights = self.weights - areas.shares[:, None]
        labeled = self._predicted + areas.shares[:, None] * residuals
        labeled += net_weights * corrected.values
        if cov_type.clustered and cov_type.is_jackknife:
            terms = self._leaving_out_clusters(labeled, corrected)
        else:
            terms = areas.terms(labeled, areas.loadings_of_mean(self.regressions.slopes))
        total = add_up(terms, net_weights)
        return Covariance(total.matrix, labeling.matrix, total.unit_terms)

    @cached_property
    def _predicted(self) -> Array:
        """Each labeled row's s (f - estimate): (n, 1)."""
        areas = self.areas
        slopes = self.regressions.slopes[areas.grouping.codes, :, 0]
        return np.asarray(areas.shares * np.einsum("ij,ij->i", areas.deviations, slopes))[:, None]

    def _unseen_variance(self, corrected: CorrectedResiduals, weights: Array) -> Array:
        """Return the variance (G,) that residuals of exactly zero cannot show."""
        regressions = self.regressions
        grouping = self.areas.grouping
        exposures = corrected.exposures(regressions.root, weights)[:, 0]
        groups = grouping.codes[[direction.rows[0] for direction in corrected.exact_directions]]
        mse = regressions.unexplained * grouping.sizes / regressions.df_resid
        return np.asarray(np.bincount(groups, exposures**2, grouping.count) * mse)

    def _leaving_out_clusters(
        self, labeled: Array, corrected: CorrectedResiduals
    ) -> InfluenceTerms:
        """Give the groups that have a large cluster the exact terms of `MeanInfluence`."""
        areas = self.areas
        parts = UnitParts.of(areas, width=areas.features.shape[1] + 1)
        shares = parts.of_labeled[:, :1]
        cells = areas.other_cells
        b = self.regressions.row_weights_at(parts.of_labeled[:, 1:], shares[:, 0])[:, None]
        exact = (self._predicted + (self.weights - b) * corrected.values) / (1 - shares)
        terms = areas.terms(exact, areas.loadings_of_mean(self.regressions.slopes))
        if cells is None:
            return terms
        factors = 1 / (1 - parts.of_others[:, 0])
        return replace(terms, cell_sums=scaled_rows(terms.cell_sums, factors))
