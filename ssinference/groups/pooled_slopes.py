"""Group means with slopes that are pooled over the groups.

One regression with an intercept a group gives the slopes b. In group g,

    estimate = labeled mean of y + b' gap,    gap = mean of x over all rows - labeled mean of x
    variance = (1 - w) O + w P + gap' Cov(b) gap + var(x'b) / N,    w = 5 / (5 + n - 1)

on 5 + n - 1 degrees of freedom. O and P are the group's own and the pooled variance of its mean
residual, and n is Kish's effective number of its labeled rows or clusters.

HC3 and CR3 are the jackknife. Where its O is below P, they add w (P - O), and so borrowing never
shortens their intervals: a group may well be noisier than the rest.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse, special

from ssinference.core import Array
from ssinference.core.cov_types import HC0, CovType, jackknife_type
from ssinference.core.covariance import Covariance
from ssinference.core.effective_units import (
    effective_df,
    effective_units,
    least_steps,
    unseen_error,
)
from ssinference.core.estimates import Estimates
from ssinference.core.inference import Inference
from ssinference.core.joint import guard_of, require_finite_estimates
from ssinference.core.matrices import (
    Matrix,
    diagonal_matrix,
    plus_low_rank,
    sandwich,
    scaled_columns,
    stacked_rows,
)
from ssinference.core.working_regression import WorkingRegression
from ssinference.groups import slopes_error
from ssinference.groups.area_estimates import AreaEstimates, GuardedAreas
from ssinference.groups.area_units import LabeledUnits
from ssinference.groups.areas import Areas
from ssinference.groups.pooled_jackknife import PooledJackknife
from ssinference.groups.pooled_variance import PooledVariance

PRIOR_DF = 5  # the weight of the pooled variance in each group's own
_ENOUGH_UNITS = 10  # for a jackknife that stands by itself
_NOISIER_PVALUE = 0.01  # for all groups together


class PooledSlopes:
    """The estimator above, for the `responses` (n, r).

    `within` is the regression of their deviations from the groups' means on those of the features.
    """

    def __init__(self, areas: Areas, responses: Array, within: WorkingRegression) -> None:
        self.areas = areas
        self.responses = responses
        self.within = within
        self.units = LabeledUnits.of(areas)
        self.slopes = within.slopes(areas.features.shape[1])
        self.df_within = len(responses) - int(np.count_nonzero(areas.grouping.sizes))
        self.df_resid = self.df_within - (within.hat.rank - 1)
        df_factor = self.df_within / self.df_resid
        self.variance = PooledVariance(areas, self.units, within.fit.residuals, df_factor)

    @cached_property
    def labeled_means(self) -> Array:
        """Each group's labeled mean of each response: (G, r)."""
        return self.areas.grouping.demean(self.responses)[0]

    @cached_property
    def params(self) -> Array:
        """The estimates: (G, r)."""
        return np.asarray(self.labeled_means + self.areas.gaps @ self.slopes)

    def estimates(self, cov_type: CovType) -> AreaEstimates:
        """Return the estimates with their covariance."""
        if cov_type == self._jackknife_type:
            covariance = self._jackknife_covariance
        else:
            covariance = self._blended_covariance(cov_type)
        return AreaEstimates(self.params, covariance, self._df)

    @cached_property
    def guarded(self) -> GuardedAreas:
        """What the guarded interval needs."""
        covariance = self._jackknife_covariance
        return GuardedAreas(covariance, self._effective_df(), self._one_error(covariance))

    def pooled_variances(self, cov_type: CovType) -> Array:
        """Return P + gap' Cov(b) gap (K,): the variance D if all groups had the pooled one."""
        return np.asarray(self.variance.covariance.diagonal() + self._slopes_variances(cov_type))

    @cached_property
    def unlabeled_covariance(self) -> Matrix:
        """The covariance (K, K) of the groups' means of x'b over all rows."""
        areas = self.areas
        labeled = areas.shares[:, None] * (areas.deviations @ self.slopes)
        terms = areas.terms(labeled, areas.loadings_of_mean(self.slopes))
        return areas.design.covariance(terms, HC0).matrix

    def may_share_variance(self) -> Array:
        """Mark the estimates (K,) with few labels, whose O is not above P by more than chance."""
        effective = self._by_estimate(self.units.effective)
        own = self.variance.own_sandwich.diagonal() * effective  # (n - 1) O
        pooled = self.variance.covariance.diagonal()
        df = np.maximum(effective - 1, 1)
        ratios = own / df / np.where(pooled > 0, pooled, np.inf)
        pvalues = special.chdtrc(df, df * ratios)
        few = self._by_estimate(self.units.counts) < _ENOUGH_UNITS
        return np.asarray(few & (pvalues > _NOISIER_PVALUE / len(pvalues)))

    def infer(
        self, names: list[str], chosen: AreaEstimates, guarded: GuardedAreas, use_t: bool
    ) -> Inference:
        """Name these estimates, or ones that were made from them, and give them their guard."""
        params = chosen.params.ravel()
        total = chosen.covariance.total
        require_finite_estimates(params, chosen.covariance)
        cells = self.areas.as_cells(chosen.df, self.responses.shape[1])
        trials = self._trials(chosen).ravel()
        from_labels = chosen.covariance.from_labels
        estimates = Estimates(names, params, total, from_labels, cells, use_t, trials)
        df = np.minimum(guarded.df, chosen.df[:, None]).ravel()
        guard = guard_of(estimates, guarded.covariance, df, guarded.one_error.ravel())
        return Inference(estimates, guard)

    def _trials(self, estimates: AreaEstimates) -> Array:
        """Return Wilson's trials (G, r), at a proportion that is pooled as the variance is."""
        effective = self.units.effective[:, None]
        own_weight = effective / (effective + PRIOR_DF)
        overall = self.responses.mean(axis=0)
        share = own_weight * estimates.params.clip(0, 1) + (1 - own_weight) * overall
        variances = estimates.covariance.total.diagonal().reshape(share.shape)
        trials = share * (1 - share) / np.where(variances > 0, variances, np.inf)
        binary = ((self.responses == 0) | (self.responses == 1)).all(axis=0)
        return np.where(binary, np.where(trials > 0, trials, effective), np.nan)

    def _by_estimate(self, values: Array) -> Array:
        """Repeat a value for each group (G,) for each of its responses: (K,)."""
        return values.repeat(self.responses.shape[1])

    def _scaled(self, covariance: Matrix, factors: Array) -> Matrix:
        """Multiply the variances by `factors` (K,), and keep the correlations."""
        return sandwich(diagonal_matrix(np.sqrt(factors)), covariance)

    # The slopes

    @cached_property
    def _whitening(self) -> Array:
        """The matrix (p, q) that turns the features into the fit's uncorrelated columns."""
        fit = self.within.fit
        whitening = np.zeros((len(self.slopes), fit.hat.basis.shape[1] - 1))
        whitening[self.within.columns] = fit.factor
        return whitening

    @cached_property
    def _gaps(self) -> Array:
        """The weight (K, q r) of each slope on those columns in each estimate."""
        return np.kron(self.areas.gaps @ self._whitening, np.eye(self.responses.shape[1]))

    def _slopes_error(self, cov_type: CovType) -> slopes_error.SlopesError:
        fit = self.within.fit
        if not cov_type.sandwich:
            return slopes_error.classical_covariance(fit, self.df_resid)
        if cov_type == self._jackknife_type:
            return self._jackknife.slopes_error
        return slopes_error.sandwich_covariance(fit, self.units, self.areas.design, cov_type)

    def _slopes_variances(self, cov_type: CovType) -> Array:
        """Return gap' Cov(b) gap (K,)."""
        factor = self._slopes_error(cov_type).factor(self._gaps)
        return np.asarray(np.einsum("kj,kj->k", factor, factor))

    # The covariances

    def _blended_covariance(self, cov_type: CovType) -> Covariance:
        effective = self._by_estimate(self.units.effective)
        df = PRIOR_DF + effective - 1
        own = self._scaled(self.variance.own_sandwich, effective / df)  # (1 - w) O
        labeling = own + self._scaled(self.variance.covariance, PRIOR_DF / df)
        total = labeling + self.unlabeled_covariance
        factor = self._slopes_error(cov_type).factor(self._gaps)
        if not factor.shape[1]:
            return Covariance(total, labeling, None)
        return Covariance(plus_low_rank(total, factor), plus_low_rank(labeling, factor), None)

    @property
    def _jackknife_type(self) -> CovType:
        return jackknife_type(self.areas.design.ways > 0)

    @cached_property
    def _jackknife(self) -> PooledJackknife:
        fit = self.within.fit
        cov_type = self._jackknife_type
        return PooledJackknife(
            self.areas,
            self.units,
            self.slopes,
            fit.residuals,
            self._whitening,
            self._gaps,
            slopes_error.sandwich_covariance(fit, self.units, self.areas.design, cov_type),
            cov_type,
        )

    @cached_property
    def _borrowed_df(self) -> Array:
        """What stands for the 5 in the jackknife's w, in each group.

        A group with ten labeled clusters or more borrows only the share that its rows would.
        """
        for_few_units = np.clip(_ENOUGH_UNITS - self.units.counts, 0, PRIOR_DF)
        squares = self.variance.squares
        df_of_rows = 1 / np.where(squares > 0, squares, 1) - 1
        df_of_units = self.units.effective - 1
        as_for_rows = PRIOR_DF * df_of_units / np.where(df_of_rows > 0, df_of_rows, np.inf)
        return np.asarray(np.maximum(for_few_units, np.minimum(as_for_rows, PRIOR_DF)))

    @cached_property
    def _jackknife_covariance(self) -> Covariance:
        jackknife = self._jackknife
        w = self._by_estimate(self._borrowed_df / (self._borrowed_df + self.units.effective - 1))
        own = jackknife.of_labels.matrix.diagonal()
        pooled = self.variance.covariance.diagonal()
        shortfall = np.maximum(pooled - own, 0) / np.where(pooled > 0, pooled, np.inf)
        borrowed = self._scaled(self.variance.covariance, w * shortfall)
        # Third moments are pooled too, through one made-up term for each estimate.
        own_terms = scaled_columns(jackknife.of_all_rows.unit_terms, np.cbrt(1 - w))
        made_up = sparse.diags(np.cbrt(w * self.variance.third_moments().ravel()))
        return Covariance(
            jackknife.with_first_part(jackknife.of_all_rows) + borrowed,
            jackknife.with_first_part(jackknife.of_labels) + borrowed,
            stacked_rows(own_terms, made_up),
        )

    # Degrees of freedom, and unseen errors

    @cached_property
    def _kept_by_strata(self) -> float:
        """The share of the labeled units' degrees of freedom that is left within strata."""
        design = self.areas.design
        others = self.areas.other_cells
        if others is None:
            taken = design.strata_df(np.empty(0, int), np.empty(0))
        else:
            taken = design.strata_df(others.codes, others.counts)
        return 1 - taken / (design.unit_count - 1)

    @cached_property
    def _df(self) -> Array:
        """5 + n - 1 for each group, and at most what the whole fit has."""
        own = (self.units.effective - 1) * self._kept_by_strata
        return np.asarray(np.minimum(PRIOR_DF + own, self.df_of_fit(self.df_resid)))

    def df_of_fit(self, df_resid: int) -> int:
        """Return G - 1 with clusters, and otherwise `df_resid`, less what any strata take."""
        design = self.areas.design
        unstratified = design.unit_count - 1 if design.ways else df_resid
        return max(round(unstratified * self._kept_by_strata), 1)

    def _effective_df(self) -> Array:
        """Return the guarded interval's degrees of freedom (G, r).

        A group has those of its own labels and those that it borrows, but no more than the pooled
        variance has. They are joined with the slopes' by Satterthwaite's rule.
        """
        grouping = self.areas.grouping
        design = self.areas.design
        own = effective_units(grouping.spread(grouping.shares[:, None]), design) - 1
        own = np.where(grouping.sizes > 0, own * self._kept_by_strata, 0)
        df_per_square = (self.units.effective - 1)[grouping.codes]
        df_per_square /= self.variance.squares[grouping.codes]
        in_pooled_variance = grouping.shares * np.sqrt(np.maximum(df_per_square, 0))
        most = effective_df(in_pooled_variance[:, None], design, self._df)
        df = np.clip(own + self._borrowed_df, 1, most)[:, None] * np.ones(self.params.shape)
        if not self._gaps.shape[1]:
            return np.asarray(df)

        weights = slopes_error.slope_weights(self.within.fit) @ self._whitening.T
        used = self._whitening.any(axis=1)
        df_of_slopes = effective_df(weights[:, used], design, np.array(np.inf)).min()
        variances = self._jackknife_covariance.total.diagonal()
        share = self._slopes_variances(self._jackknife_type)
        share = (share / np.where(variances > 0, variances, np.inf)).clip(0, 1).reshape(df.shape)
        joined = 1 / ((1 - share) ** 2 / df + share**2 / df_of_slopes)
        return np.asarray(np.minimum(joined, df))

    def _one_error(self, covariance: Covariance) -> Array:
        """Return the size (G, r) of an unseen error, of which the pooled variance has its share."""
        steps = least_steps(self.responses)
        if not steps.any():
            return np.zeros(self.params.shape)
        grouping = self.areas.grouping
        effects = grouping.spread(np.outer(grouping.shares, steps))
        sizes = unseen_error(effects, self.areas.design, covariance.from_labels.diagonal())
        effective = self.units.effective
        own_weight = effective / (effective + self._borrowed_df)
        return np.asarray(sizes.reshape(self.params.shape) * own_weight[:, None])
