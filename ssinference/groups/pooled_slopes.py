"""Group means with slopes that are pooled over the groups.

One regression with an intercept a group gives the slopes b and the variance s^2. In group g,

    estimate = labeled mean of y + b' gap,    gap = mean of x over all rows - labeled mean of x
    variance = D + S,    D = s_g^2 / n + gap' Cov(b) gap,    S = var(x'b) / N
    s_g^2 = (5 s^2 + RSS) / (5 + n - 1),    on 5 + n - 1 degrees of freedom

With weights or clusters, n is Kish's effective number of rows or clusters, RSS / n^2 is the group's
sum of u^2, and s^2 is scaled so that it has the same design effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.cov_types import HC0, CovType
from ssinference.core.covariance import Covariance
from ssinference.core.effective_units import least_steps
from ssinference.core.estimates import Estimates
from ssinference.core.grouping import blocks_matrix
from ssinference.core.inference import Inference
from ssinference.core.joint import guard_of, require_finite_estimates
from ssinference.core.matrices import Matrix, group_sums, plus_low_rank, scaled_columns
from ssinference.core.terms import InfluenceTerms
from ssinference.core.working_regression import WorkingRegression
from ssinference.groups.areas import Areas

PRIOR_DF = 5  # the weight of the pooled variance in each group's own


@dataclass(frozen=True)
class AreaEstimates:
    """Estimates for each group and response, with the parts of their covariance."""

    params: Array  # a row for each group
    own: Matrix  # from each group's own labels
    shared: Array  # F, where F F' comes from what is fitted on all groups
    unlabeled: Matrix  # S
    terms: Matrix  # whose cubes sum to the third moments
    one_error: Array
    df: Array
    smoothed: Array  # the diagonal of `own`, were every group's variance the pooled one

    @property
    def sampling_variances(self) -> tuple[Array, Array]:
        """D, the variance from labeling: with each group's own s^2, and with the pooled one."""
        shared = np.einsum("ij,ij->i", self.shared, self.shared)
        return self.own.diagonal() + shared, self.smoothed + shared

    @property
    def covariance(self) -> Covariance:
        total, labeling = (
            plus_low_rank(part, self.shared) for part in (self.own + self.unlabeled, self.own)
        )
        return Covariance(total, labeling, self.terms)


class PooledSlopes:
    """The estimator above. `within` is the regression of the deviations from the groups' means."""

    def __init__(self, areas: Areas, responses: Array, within: WorkingRegression) -> None:
        self.areas, self.responses, self.within = areas, responses, within
        grouping, clusters = areas.grouping, areas.design.clusters
        self.slopes = within.slopes(areas.features.shape[1])
        self.units = np.arange(len(responses)) if clusters is None else clusters
        self._unit_shares = self._by_unit(grouping.shares[:, None])
        squares = np.asarray(self._unit_shares.power(2).sum(axis=0)).ravel()
        self.effective = 1 / np.where(squares > 0, squares, 1)
        self.df_within = len(responses) - int(np.count_nonzero(grouping.sizes))
        self.df_resid = self.df_within - (within.hat.rank - 1)

    def _by_unit(self, terms: Array) -> Matrix:
        grouping = self.areas.grouping
        return sparse.csr_array(
            group_sums(self.units, grouping.spread(terms), self.units.max() + 1)
        )

    def estimates(self, cov_type: CovType) -> AreaEstimates:
        """Return the estimates; the covariance type bears on Cov(b)."""
        return replace(self._without_slopes_error, shared=self._slopes_error(cov_type))

    @cached_property
    def _without_slopes_error(self) -> AreaEstimates:
        areas, grouping, effective = self.areas, self.areas.grouping, self.effective
        width, df = self.responses.shape[1], PRIOR_DF + effective - 1
        units = self._by_unit(grouping.shares[:, None] * self.within.fit.residuals)
        squares, cubes = (grouping.sum(grouping.shares**power) for power in (2, 3))
        own = scaled_columns(units, np.sqrt(effective / df).repeat(width))
        pooled = self._pooled_variance(units, squares)
        borrowed = (PRIOR_DF / df * squares)[:, None, None] * pooled
        # Third moments are pooled in the same way, through one made-up term for each estimate.
        made_up = np.cbrt(np.outer(PRIOR_DF / df * cubes, self._pooled_third_moment()))
        terms = scaled_columns(units, np.cbrt(effective / df).repeat(width))
        steps = least_steps(self.responses)
        typical = np.sqrt(squares / np.maximum(grouping.sizes, 1))
        limit = self.df_resid if not areas.design.ways else areas.design.unit_count - 1
        return AreaEstimates(
            grouping.demean(self.responses)[0] + areas.gaps @ self.slopes,
            sparse.csr_array(own.T @ own + blocks_matrix(borrowed)),
            np.empty((grouping.count * width, 0)),
            self._unlabeled_variance(),
            sparse.csr_array(sparse.vstack([terms, sparse.diags(made_up.ravel())])),
            np.outer(typical * effective / (effective + PRIOR_DF), steps).ravel(),
            np.minimum(df, limit),
            np.outer(squares, pooled.diagonal()).ravel(),
        )

    def _pooled_variance(self, units: Matrix, squares: Array) -> Array:
        """Return s^2, between every two responses."""
        width, scale = self.responses.shape[1], self.effective / np.where(squares > 0, squares, 1)
        each = [scaled_columns(units[:, j::width], np.sqrt(scale)) for j in range(width)]
        total = np.array([[a.multiply(b).sum() for a in each] for b in each])
        return np.asarray(total / np.sum(self.effective - 1) * self.df_within / self.df_resid)

    def _pooled_third_moment(self) -> Array:
        residuals, sizes = self.within.fit.residuals, np.maximum(self.areas.grouping.sizes, 1)
        df = max(np.sum((sizes - 1) * (sizes - 2) / sizes), len(residuals) / 4)
        return np.asarray(np.sum(residuals * residuals * residuals, axis=0) / df)

    def _unlabeled_variance(self) -> Matrix:
        areas = self.areas
        labeled = areas.shares[:, None] * (areas.deviations @ self.slopes)
        terms = areas.terms(labeled, areas.loadings_of_mean(self.slopes))
        return sparse.csr_array(areas.design.covariance(terms, HC0).matrix)

    def _slopes_error(self, cov_type: CovType) -> Array:
        """Return F, with F F' = gap' Cov(b) gap between every two estimates."""
        fit, areas, width = self.within.fit, self.areas, self.responses.shape[1]
        levers = fit.hat.basis[:, 1:] * fit.hat.root[:, None]  # on whitened columns
        if not cov_type.sandwich:
            middle = np.kron(levers.T @ levers, fit.residuals.T @ fit.residuals / self.df_resid)
        else:
            clusters = areas.design.clusters
            # Taking off a group's mean shrinks a unit's residuals by its share of that mean.
            shares = np.asarray(self._unit_shares[self.units, areas.grouping.codes]).ravel()
            residuals = fit.residuals / np.sqrt(np.maximum(1 - shares, 1e-9))[:, None]
            corrected = cov_type.correct(residuals, fit.hat, clusters).values
            terms = (levers[:, :, None] * corrected[:, None]).reshape(len(levers), -1)
            middle = areas.design.covariance(InfluenceTerms.of_labels(terms), HC0).matrix
        sizes, axes = np.linalg.eigh(middle)
        gaps = areas.gaps[:, self.within.columns[fit.regressors.kept]] @ fit.whitening()
        return np.asarray(np.kron(gaps, np.eye(width)) @ (axes * np.sqrt(np.maximum(sizes, 0))))

    def infer(
        self, names: list[str], own: AreaEstimates, robust: AreaEstimates, use_t: bool
    ) -> Inference:
        """Name the estimates, and give them their guarded interval from `robust`."""
        found, params = own.covariance, own.params.ravel()
        require_finite_estimates(params, found)
        # Wilson's trials, at a proportion that is pooled as the variance is.
        weight = (self.effective / (self.effective + PRIOR_DF))[:, None]
        share = weight * own.params.clip(0, 1) + (1 - weight) * self.responses.mean(axis=0)
        variances = found.total.diagonal().reshape(share.shape)
        trials = share * (1 - share) / np.where(variances > 0, variances, np.inf)
        trials = np.where(trials > 0, trials, self.effective[:, None])
        binary = np.isin(self.responses, (0, 1)).all(axis=0)
        cells = self.areas.as_cells(own.df, self.responses.shape[1])
        trials = np.where(binary, trials, np.nan).ravel()
        estimates = Estimates(names, params, found.total, found.from_labels, cells, use_t, trials)
        guard = guard_of(estimates, robust.covariance, estimates.df, robust.one_error)
        return Inference(estimates, guard)
