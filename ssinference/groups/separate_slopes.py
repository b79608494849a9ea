"""The regression estimator in each of many groups, computed for all of them at once.

The figures are those of `regression_estimator` and `covariance`, group by group. It serves one
response and rows that were drawn one by one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.cov_types import COV_TYPES, FULL_LEVERAGE, CovType
from ssinference.core.covariance import Covariance
from ssinference.core.effective_units import effective_df, unseen_error
from ssinference.core.estimates import Estimates
from ssinference.core.grouping import Grouping, blocks_matrix
from ssinference.core.inference import Inference
from ssinference.core.joint import guard_of, require_finite_estimates
from ssinference.core.least_squares import EXACT_FIT
from ssinference.core.matrices import diagonal_matrix, scaled_columns
from ssinference.core.sampling_design import Sandwich
from ssinference.core.terms import InfluenceTerms
from ssinference.core.wilson import Proportions
from ssinference.groups.areas import Areas, quadratic_forms

# Between these shares of a column's spread left unexplained, only QR can tell if it is aliased.
_ALIASED, _INDEPENDENT = 1e-12, 1e-6


class SeparateRegressions:
    """Least squares within each group, by Gram-Schmidt on every group at once.

    `features` are centred within groups, and `shifts` is what was taken off them.
    """

    def __init__(self, grouping: Grouping, features: Array, shifts: Array, response: Array) -> None:
        codes, width = grouping.codes, features.shape[1]
        self.grouping, self.response, self.root = grouping, response, np.sqrt(grouping.shares)
        self.basis = np.asfortranarray(features * self.root[:, None])
        self.whitening = np.tile(np.eye(width), (grouping.count, 1, 1))  # features to the basis
        self.kept, self.doubtful = np.ones((grouping.count, width), bool), False
        for j, column in enumerate(self.basis.T):
            spread = np.sqrt(grouping.sum(column**2))
            for i in [*range(j)] * 2:  # the second round removes the first one's rounding
                overlap = grouping.sum(column * self.basis[:, i])
                column -= overlap[codes] * self.basis[:, i]
                self.whitening[:, :, j] -= overlap[:, None] * self.whitening[:, :, i]
            left = np.sqrt(grouping.sum(column**2))
            self.kept[:, j] = left > _INDEPENDENT * spread + 1e-11 * np.abs(shifts[:, j])
            self.doubtful |= bool((~self.kept[:, j] & (left > _ALIASED * spread)).any())
            scale = 1 / np.where(self.kept[:, j], left, np.inf)
            column *= scale[codes]
            self.whitening[:, :, j] *= scale[:, None]
        means, deviations = grouping.demean(response[:, None])
        self.means, self.deviations = means[:, 0], deviations[:, 0]
        reduced = grouping.sum(self.basis * (self.root * self.deviations)[:, None])
        self.slopes = self.whitening @ reduced[:, :, None]
        self.residuals = self.deviations - self._along(reduced) / self.root
        self.df_resid = grouping.sizes - 1 - self.kept.sum(axis=1)
        self.variance = grouping.sum(grouping.shares * self.deviations**2)
        self.unexplained = grouping.sum(grouping.shares * self.residuals**2)

    def _along(self, points: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.basis, points[self.grouping.codes]))

    @property
    def rsquared(self) -> Array:
        return np.asarray(1 - self.unexplained / np.where(self.variance > 0, self.variance, np.nan))

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(self.grouping.shares + np.einsum("ij,ij->i", self.basis, self.basis))

    def row_weights(self, gaps: Array) -> Array:
        """Return each response's weight a in its group's estimate."""
        points = (gaps[:, None] @ self.whitening)[:, 0]
        return np.asarray(self.grouping.shares + self.root * self._along(points))

    def infer(self, areas: Areas, names: list[str], cov_type: CovType, use_t: bool) -> Inference:
        """Return every group's estimate."""
        grouping, weights = self.grouping, self.row_weights(areas.gaps)
        params = self.means + (areas.gaps[:, None] @ self.slopes)[:, 0, 0]
        robust = self._sandwich(areas, weights, COV_TYPES["HC3"])
        if not cov_type.sandwich:
            own = self._classical(areas)
        else:
            own = robust if cov_type.is_jackknife else self._sandwich(areas, weights, cov_type)
        require_finite_estimates(params, own)
        trials = self._proportions(areas).trials(own.total.diagonal())
        cells = areas.as_cells(1.0 * self.df_resid)
        estimates = Estimates(names, params, own.total, own.from_labels, cells, use_t, trials)
        design = areas.design
        a = grouping.spread(weights[:, None])
        df = effective_df(a, design, estimates.df)
        effects = scaled_columns(abs(a), grouping.least_steps(self.response))
        one_error = unseen_error(effects, design, robust.from_labels.diagonal())
        return Inference(estimates, guard_of(estimates, robust, df, one_error))

    def _classical(self, areas: Areas) -> Covariance:
        sizes, labeling = self.grouping.sizes, self.unexplained / self.df_resid
        variance = self.variance * sizes / (sizes - 1)
        total = (1 - sizes / areas.size) * labeling + variance / areas.size
        return Covariance(diagonal_matrix(total), diagonal_matrix(labeling), None)

    def _sandwich(self, areas: Areas, weights: Array, cov_type: CovType) -> Covariance:
        grouping, codes = self.grouping, self.grouping.codes
        alone, inflation = self.leverage > FULL_LEVERAGE, grouping.sizes / self.df_resid
        factors = cov_type.residual_factor(grouping.sizes, grouping.sizes - self.df_resid)
        corrected = self.residuals * cov_type.inflation(self.leverage)
        corrected *= np.sqrt(factors * np.ones(grouping.count))[codes]
        blind = alone * (self.unexplained * inflation)[codes]
        predicted = np.einsum("ij,ij->i", areas.deviations, self.slopes[codes, :, 0])
        net = weights - areas.shares
        labeled = net * corrected + areas.shares * (predicted + self.residuals)

        def add_up(terms: InfluenceTerms, weights: Array) -> Sandwich:
            unseen = blocks_matrix(grouping.sum(weights**2 * blind)[:, None, None])
            terms = replace(terms, products=terms.products + unseen)
            return areas.design.covariance(terms, cov_type)

        total = add_up(areas.terms(labeled[:, None], areas.loadings_of_mean(self.slopes)), net)
        labeling = add_up(areas.labeled_terms((weights * corrected)[:, None]), weights)
        return Covariance(total.matrix, labeling.matrix, total.unit_terms)

    def _proportions(self, areas: Areas) -> Proportions:
        grouping, sizes, share = self.grouping, self.grouping.sizes, self.means
        variance = share * (1 - share) * sizes / (sizes - 1)
        exact = self.unexplained <= (1 - EXACT_FIT) * share
        return Proportions(
            np.where(grouping.is_binary(self.response), variance, np.nan),
            exact * (1 - sizes / areas.size) * (1.5 / sizes) ** 2,
            1 / grouping.sum(grouping.shares**2),
        )

    def balance(self, areas: Areas) -> Balance | None:
        """Return the test of `balance`, which is a sum over the groups."""
        grouping, compared = self.grouping, areas.others.counts > 0
        whitening = self.whitening * compared[:, None, None]
        net = grouping.shares - areas.shares
        others = (1 - grouping.sum(areas.shares)) ** 2 / np.maximum(areas.others.counts, 1)
        overlap = (grouping.sum(net**2) + others) / (1 - 1 / areas.size)
        matrices = [overlap[:, None, None] * areas.spreads()]
        if np.ptp(areas.design.weights) or np.ptp(grouping.weights):
            labeled = grouping.outer_sums(net[:, None] * areas.deviations)
            loadings = areas.loadings_of_mean(np.eye(whitening.shape[1]))
            matrices.append(labeled + quadratic_forms(areas.others.scatters, loadings))
        tests = []
        for matrix in matrices if whitening.any() else ():
            sizes, axes = np.linalg.eigh(whitening.transpose(0, 2, 1) @ matrix @ whitening)
            real = sizes > 1e-10 * sizes[:, -1:]
            along = (areas.gaps[:, None] @ whitening @ axes)[:, 0]
            tests.append(Balance(float(np.sum(along[real] ** 2 / sizes[real])), int(real.sum())))
        return max(tests, key=lambda test: test.pvalue, default=None)
