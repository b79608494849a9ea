"""Group means with slopes that are pooled over the groups.

One regression with an intercept a group gives the slopes b. In group g,

    estimate = labeled mean of y + b' gap,    gap = mean of x over all rows - labeled mean of x
    variance = (1 - w) O + w P + gap' Cov(b) gap + var(x'b) / N,    w = 5 / (5 + n - 1)

on 5 + n - 1 degrees of freedom. O and P are the group's own and the pooled variance of its mean
residual, and n is Kish's effective number of its labeled rows or clusters.

HC3 and CR3 are the jackknife. Where its O is below P, they add w (P - O), and so borrowing never
shortens their intervals: a group may well be noisier than the rest. Leaving out a unit changes an
estimate as it does any regression estimator, and by gap' (the change in b) even in a group where
the unit has no row.

In group g, a labeled row has the weight a and the residual e, and there are n_g effective units.
Its own variance is n_g / (n_g - 1) times the sandwich of the terms a e. Its pooled variance is

    P_g = s^2 f_g,    f_g = sum of a^2

where s^2 makes the P_g agree with the own variances on average. With clusters, a part rho of s^2
lies between them, and counts with the sum of S^2 over the group's clusters in place of the sum of
a^2. Groups that share clusters are correlated in proportion to their overlap, sum of S_g S_h.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from ssinference.arrays import Array
from ssinference.arrays.grouping import blocks_matrix, ratio, row_dots
from ssinference.arrays.matrices import (
    Matrix,
    plus_low_rank,
    rescaled,
    scaled_columns,
    stacked_rows,
)
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.estimators.greg import Greg, RowSets
from ssinference.fitting.hat import AdjustedResiduals
from ssinference.fitting.working_regression import EVERY_ROW, WorkingRegression
from ssinference.inference.estimate import Borrowed, Estimate, LabelSummary, OwnCovariance
from ssinference.inference.estimates import Proportions
from ssinference.inference.guarded import effective_df, effective_units, unseen_error
from ssinference.variance.cov_types import HC0, CovType, jackknife_type
from ssinference.variance.influence import EVERY_ESTIMATE, Influence, ResidualTerm, with_unseen
from ssinference.variance.meat import Sandwich, meat
from ssinference.variance.sandwich import Covariance

PRIOR_DF = 5  # the weight of the pooled variance in each group's own
_ENOUGH_UNITS = 10  # for a jackknife that stands by itself
_NOISIER_PVALUE = 0.01  # for all groups together
_ROUNDING = 1e-10  # of the largest eigenvalue


class PooledSlopes:
    """The estimator above, for the responses (n, r) of a batch.

    `within` is the regression of their deviations from the groups' means on those of the features.
    """

    def __init__(self, sample: TwoPhaseSample, batch: Batch, within: WorkingRegression) -> None:
        self.sample = sample
        self.design = sample.design
        self.responses = responses = batch.responses
        self.ranges = batch.ranges
        self.fit = within.fit
        regression = replace(within, responses=responses)
        self.greg = Greg.of(regression, sample.features, sample.mean, sample.groups)
        self.df_within = len(responses) - int(np.count_nonzero(sample.groups.sizes))
        self.df_resid = self.df_within - (int(self.fit.rank[0]) - 1)
        df_factor = self.df_within / self.df_resid
        self.variance = PooledVariance(sample.design, self.fit.residuals, df_factor)

    def estimate(self, names: list[str], cov_type: CovType) -> Estimate:
        """Return the estimates of every group, with their covariance."""
        robust = self._jackknife_covariance
        chosen = robust if cov_type == self._jackknife_type else self._blended_covariance(cov_type)
        borrowed = Borrowed(
            self._df,
            self._df_of_fit,
            self._effective_df().ravel(),
            self._rule_of_three_unit(robust).ravel(),
        )
        own = OwnCovariance(self.sample, chosen, robust)
        return self.as_estimate(names, self.greg.params, own, borrowed)

    def as_estimate(
        self, names: list[str], params: Array, own: OwnCovariance, borrowed: Borrowed
    ) -> Estimate:
        """Return these estimates (G, r), or some that were made from them, as an `Estimate`."""
        no_weights = np.zeros(self.responses.shape)  # `borrowed` has all that follows from them
        labels = LabelSummary.of_one_arm(self.sample, self.df_resid, no_weights, no_weights)
        ends = self.ranges.least.min(axis=0), self.ranges.greatest.max(axis=0)
        support = np.tile(ends, len(params))
        labels = replace(
            labels, proportions=self._proportions(params), borrowed=borrowed, support=support
        )
        return Estimate.with_own_covariance(names, params.ravel(), own, labels)

    def _proportions(self, params: Array) -> Proportions:
        """Return what Wilson's interval needs, at a proportion pooled as the variance is."""
        effective = self.design.effective_counts
        own_weight = (effective / (effective + PRIOR_DF))[:, None]
        share = own_weight * params.clip(0, 1) + (1 - own_weight) * self.responses.mean(axis=0)
        (binary,) = self.fit.groups.is_binary(self.responses)
        variance = np.where(binary, share * (1 - share), np.nan).ravel()
        return Proportions(variance, np.zeros(len(variance)), self._by_estimate(effective))

    def pooled_variances(self, cov_type: CovType) -> Array:
        """Return P + gap' Cov(b) gap (K,): the variance D if all groups had the pooled one."""
        return np.asarray(self.variance.covariance.diagonal() + self._slopes_variances(cov_type))

    @cached_property
    def unlabeled_covariance(self) -> Matrix:
        """The covariance (K, K) of the groups' means of x'b over all rows."""
        sample = self.sample
        loadings = sample.centred(self.greg.slopes)
        labeled = sample.shares[:, None] * sample.evaluate(loadings)
        terms = sample.terms(labeled, loadings / sample.total_weight[:, None, None])
        return meat(self.design, terms, HC0).matrix

    def may_share_variance(self) -> Array:
        """Mark the estimates (K,) with few labels, whose O is not above P by more than chance."""
        effective = self._by_estimate(self.design.effective_counts)
        own = self.variance.own_sandwich.diagonal() * effective  # (n - 1) O
        pooled = self.variance.covariance.diagonal()
        df = np.maximum(effective - 1, 1)
        ratios = ratio(own / df, pooled)
        pvalues = special.chdtrc(df, df * ratios)
        few = self._by_estimate(self.design.unit_counts) < _ENOUGH_UNITS
        return np.asarray(few & (pvalues > _NOISIER_PVALUE / len(pvalues)))

    def _by_estimate(self, values: Array) -> Array:
        """Repeat a value for each group (G,) for each of its responses: (K,)."""
        return values.repeat(self.responses.shape[1])

    def _scaled(self, covariance: Matrix, factors: Array) -> Matrix:
        """Multiply the variances by `factors` (K,), and keep the correlations."""
        return rescaled(covariance, np.sqrt(factors))

    # The slopes

    @cached_property
    def _gaps(self) -> Array:
        """The weight (K, q r) in each estimate of the slopes on q uncorrelated columns."""
        return np.kron(self.greg.gaps @ self.greg.factor[0], np.eye(self.responses.shape[1]))

    @cached_property
    def _slope_weights(self) -> Array:
        """Each label's weight (n, q) in those slopes."""
        return np.asarray(self.fit.basis[:, 1:] * self.fit.columns.root[:, None])

    def _slopes_sandwich(self, cov_type: CovType, adjusted: AdjustedResiduals) -> Sandwich:
        """Return the sandwich (q r, q r) of the slopes, given the adjusted residuals."""
        hat = self.greg.hat
        design = self.design.in_groups(self.fit.groups)
        width = self.responses.shape[1]
        count = self._slope_weights.shape[1]
        terms = self._slope_weights.repeat(width, axis=1) * np.tile(adjusted.values, count)
        of_labels = InfluenceTerms.of_labels(terms)
        if adjusted.leverage_one:  # they are those of the columns as stretched within groups
            shares = self.fit.groups.shares[:, None]
            power = 0.5 * cov_type.is_jackknife
            weights = hat.stretched(self._slope_weights / shares, power, design.clusters) * shares
            residuals = np.tile(hat.stretched(self.fit.residuals, 0.5, design.clusters), count)
            term = ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights.repeat(width, 1))
            influence = Influence(of_labels, of_labels)
            of_labels = with_unseen(influence, [term], [adjusted], design).phase_two
        return meat(design, of_labels, cov_type)

    def _adjusted(self, cov_type: CovType) -> AdjustedResiduals:
        return cov_type.adjust(self.fit.residuals, self.greg.hat, self.design.clusters)

    def _slopes_factor(self, cov_type: CovType) -> Array:
        """Return F (K, q r), with F F' = gap' Cov(b) gap."""
        if not self._gaps.shape[1]:
            return self._gaps
        if cov_type == self._jackknife_type:
            covariance = self._slopes_jackknife.matrix
        elif cov_type.sandwich:
            covariance = self._slopes_sandwich(cov_type, self._adjusted(cov_type)).matrix
        else:
            mse = self.fit.residuals.T @ self.fit.residuals / self.df_resid
            covariance = np.kron(self._slope_weights.T @ self._slope_weights, mse)
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(self._gaps @ (axes * np.sqrt(np.maximum(variances, 0))))

    def _slopes_variances(self, cov_type: CovType) -> Array:
        """Return the diagonal (K,) of that."""
        factor = self._slopes_factor(cov_type)
        return row_dots(factor, factor)

    # The covariances

    def _blended_covariance(self, cov_type: CovType) -> Covariance:
        effective = self._by_estimate(self.design.effective_counts)
        df = PRIOR_DF + effective - 1
        own = self._scaled(self.variance.own_sandwich, effective / df)  # (1 - w) O
        phase_two = own + self._scaled(self.variance.covariance, PRIOR_DF / df)
        total = phase_two + self.unlabeled_covariance
        factor = self._slopes_factor(cov_type)
        if not factor.shape[1]:
            return Covariance(total, phase_two, None)
        return Covariance(plus_low_rank(total, factor), plus_low_rank(phase_two, factor), None)

    @property
    def _jackknife_type(self) -> CovType:
        return jackknife_type(self.design.cluster_dimensions > 0)

    @cached_property
    def _left_out_residuals(self) -> AdjustedResiduals:
        return self._adjusted(self._jackknife_type)

    @cached_property
    def _slopes_jackknife(self) -> Sandwich:
        return self._slopes_sandwich(self._jackknife_type, self._left_out_residuals)

    def _own_changes(self) -> tuple[Sandwich, Sandwich]:
        """Return the jackknife without gap' (the change in b): of the labeling, and in all."""
        sample = self.sample
        design = self.design
        residuals = self._left_out_residuals.values
        phase_two = sample.terms_of_sets(design.groups.shares[:, None] * residuals)
        of_labels = meat(design, phase_two, self._jackknife_type)
        if sample.ideal:
            return of_labels, of_labels
        sets = RowSets.of(sample)
        if design.cluster_dimensions:
            changes = self.greg.changes(sets, design.cluster_of(sets.cells), residuals)
            terms = sample.terms_of_sets(changes)
        else:
            changes = self.greg.changes(sets, np.arange(len(sets.cells)), residuals)
            loadings = sample.centred(self.greg.slopes) / sample.total_weight[:, None, None]
            terms = sample.terms(changes[: design.nobs], loadings)
        return of_labels, meat(design, terms, self._jackknife_type)

    def _with_slopes(self, own: Sandwich) -> Matrix:
        """Add the slopes' error to one of those, with its covariance with that.

        For very many estimates, the products of the two go into the variances alone.
        """
        if not self._gaps.shape[1]:
            return own.matrix
        independent = plus_low_rank(own.matrix, self._slopes_factor(self._jackknife_type))
        with_slopes = own.unit_terms.T @ self._slopes_jackknife.unit_terms  # (K, q r)
        if isinstance(independent, np.ndarray):
            products = with_slopes @ self._gaps.T
            return independent + products + products.T
        ratios = 1 + 2 * ratio(row_dots(with_slopes, self._gaps), independent.diagonal())
        return self._scaled(independent, np.maximum(ratios, 0))

    @cached_property
    def _borrowed_df(self) -> Array:
        """What stands for the 5 in the jackknife's w, in each group.

        A group with ten labeled clusters or more borrows only the share that its rows would.
        """
        for_few_units = np.clip(_ENOUGH_UNITS - self.design.unit_counts, 0, PRIOR_DF)
        squares = self.variance.squares
        df_of_rows = 1 / np.where(squares > 0, squares, 1) - 1
        df_of_units = self.design.effective_counts - 1
        as_for_rows = ratio(PRIOR_DF * df_of_units, df_of_rows)
        return np.asarray(np.maximum(for_few_units, np.minimum(as_for_rows, PRIOR_DF)))

    @cached_property
    def _jackknife_covariance(self) -> Covariance:
        of_labels, of_all_rows = self._own_changes()
        w = self._by_estimate(
            self._borrowed_df / (self._borrowed_df + self.design.effective_counts - 1)
        )
        own = of_labels.matrix.diagonal()
        pooled = self.variance.covariance.diagonal()
        shortfall = ratio(np.maximum(pooled - own, 0), pooled)
        borrowed = self._scaled(self.variance.covariance, w * shortfall)
        # Third moments are pooled too, through one made-up term for each estimate.
        own_terms = scaled_columns(of_all_rows.unit_terms, np.cbrt(1 - w))
        made_up = sparse.diags(np.cbrt(w * self.variance.third_moments().ravel()))
        return Covariance(
            self._with_slopes(of_all_rows) + borrowed,
            self._with_slopes(of_labels) + borrowed,
            stacked_rows(own_terms, made_up),
        )

    # Degrees of freedom, and unseen errors

    @cached_property
    def _kept_by_strata(self) -> float:
        """The share of the labeled units' degrees of freedom that is left within strata."""
        sample = self.sample
        design = self.design.in_groups(self.fit.groups)
        others = None if sample.ideal or not design.stratified else sample.totals
        (taken,) = design.strata_df(others and others.sum_by("cell"))
        return float(1 - taken / (design.unit_count - 1))

    @cached_property
    def _df(self) -> Array:
        """5 + n - 1 for each group, and at most what the whole fit has."""
        own = (self.design.effective_counts - 1) * self._kept_by_strata
        return np.asarray(np.minimum(PRIOR_DF + own, self._df_of_fit))

    @property
    def _df_of_fit(self) -> int:
        """G - 1 with clusters, and otherwise `df_resid`, less what any strata take."""
        design = self.design
        unstratified = design.unit_count - 1 if design.cluster_dimensions else self.df_resid
        return max(round(unstratified * self._kept_by_strata), 1)

    def _effective_df(self) -> Array:
        """Return the guarded interval's degrees of freedom (G, r).

        A group has those of its own labels and those that it borrows, but no more than the pooled
        variance has. They are joined with the slopes' by Satterthwaite's rule.
        """
        groups = self.design.groups
        design = self.design
        own = effective_units(groups.spread(groups.shares[:, None]), design) - 1
        own = np.where(groups.sizes > 0, own * self._kept_by_strata, 0)
        df_per_square = (self.design.effective_counts - 1)[groups.codes]
        df_per_square /= self.variance.squares[groups.codes]
        in_pooled_variance = groups.shares * np.sqrt(np.maximum(df_per_square, 0))
        most = effective_df(in_pooled_variance[:, None], design, self._df)
        df = np.clip(own + self._borrowed_df, 1, most)[:, None] * np.ones(self.greg.params.shape)
        if not self._gaps.shape[1]:
            return np.asarray(df)

        (factor,) = self.greg.factor
        weights = self._slope_weights @ factor[factor.any(axis=1)].T
        df_of_slopes = effective_df(weights, design, np.array(np.inf)).min()
        variances = self._jackknife_covariance.total.diagonal()
        share = self._slopes_variances(self._jackknife_type)
        share = ratio(share, variances).clip(0, 1).reshape(df.shape)
        joined = 1 / ((1 - share) ** 2 / df + share**2 / df_of_slopes)
        return np.asarray(np.minimum(joined, df))

    def _rule_of_three_unit(self, covariance: Covariance) -> Array:
        """Return the size (G, r) of an unseen error, of which the pooled variance has its share."""
        groups = self.design.groups
        effects = groups.spread(groups.shares[:, None] * self.ranges.error_sizes)
        sizes = unseen_error(effects, self.design, covariance.phase_two.diagonal())
        effective = self.design.effective_counts
        own_weight = effective / (effective + self._borrowed_df)
        return np.asarray(sizes.reshape(self.greg.params.shape) * own_weight[:, None])


@dataclass(frozen=True)
class PooledVariance:
    """The covariances (K, K) above, for r responses in each of G groups.

    Attributes
    ----------
    residuals : (n, r)
        Those of the regression with an intercept for each group.
    df_factor
        What makes up for the degrees of freedom that its slopes took.
    """

    design: SamplingDesign
    residuals: Array
    df_factor: float

    @cached_property
    def own_sandwich(self) -> Matrix:
        """The sandwich of the terms a e."""
        terms = self.design.groups.shares[:, None] * self.residuals
        return meat(
            self.design, InfluenceTerms.of_labels(self.design.groups.spread(terms)), HC0
        ).matrix

    @cached_property
    def squares(self) -> Array:
        """The sum of a^2 in each group."""
        groups = self.design.groups
        return groups.sum(groups.shares**2)

    @cached_property
    def covariance(self) -> Matrix:
        """The pooled covariance, whose diagonal is P."""
        count = self.design.groups.count
        standardised = blocks_matrix(np.tile(self._s_squared, (count, 1, 1)))
        if self.design.cluster_dimensions:
            standardised = standardised + self._between_groups()
        return rescaled(standardised, np.sqrt(self._factors).ravel())

    def third_moments(self) -> Array:
        """Return the third moment (G, r) that each mean would have with the pooled skewness."""
        groups = self.design.groups
        sizes = np.maximum(groups.sizes, 1)
        df = max(np.sum((sizes - 1) * (sizes - 2) / sizes), len(self.residuals) / 4)
        of_one_row = np.sum(self.residuals**2 * self.residuals, axis=0) / df
        return np.outer(groups.sum(groups.shares**2 * groups.shares), of_one_row)

    @cached_property
    def _s_squared(self) -> Array:
        """The pooled variance s^2 (r, r)."""
        effective = self.design.effective_counts
        total = self._sum_of_blocks(ratio(effective, self.squares)[:, None], same_group=True)
        return np.asarray(total / np.sum(effective - 1) * self.df_factor)

    @cached_property
    def _factors(self) -> Array:
        """The factors f (G, r), by which s^2 becomes each group's variance."""
        by_row = np.outer(self.squares, np.ones(self.residuals.shape[1]))
        if self.design.pieces.count == self.design.nobs:
            return by_row
        effective = self.design.effective_counts
        rows_in_a_cluster = ratio(1 / effective, self.squares)
        typical = np.average(rows_in_a_cluster, weights=effective - 1)
        by_cluster = by_row * (rows_in_a_cluster / typical)[:, None]
        rho = 1 - ratio(self._variance_within_clusters(), self._s_squared.diagonal()).clip(0, 1)
        return np.asarray(rho * by_cluster + (1 - rho) * by_row)

    def _variance_within_clusters(self) -> Array:
        """Return the residuals' variance (r,) among the rows of one group and cluster."""
        groups = self.design.groups
        deviations = self.design.pieces.demean(self.residuals)[1]
        df = 1 - groups.shares / self.design.unit_shares
        return np.asarray(groups.weights @ deviations**2 / (groups.weights @ df))

    def _between_groups(self) -> Matrix:
        """Return the pooled covariances between different groups, in the units of s^2."""
        effective = self.design.effective_counts
        overlap = self._overlap()
        root_df = np.sqrt(effective - 1)
        expected = root_df @ (overlap @ root_df)
        if expected <= 0:
            return sparse.csr_array(self.own_sandwich.shape)
        total = self._sum_of_blocks(ratio(effective[:, None], self._factors), same_group=False)
        # No eigenvalue of the overlap is above its largest row sum, so the whole stays definite.
        least = -1 / max(overlap.sum(axis=1).max(), 1)
        shared = _held_between(total / expected * self.df_factor, self._s_squared, least)
        return sparse.csr_array(sparse.kron(overlap, shared))

    def _overlap(self) -> Matrix:
        """Return the correlations (G, G) that the means would have if errors were by cluster."""
        groups = self.design.groups
        terms = InfluenceTerms.of_labels(groups.spread(groups.shares[:, None]))
        products = meat(self.design.unstratified(), terms, HC0).matrix
        above = sparse.triu(rescaled(products, np.sqrt(self.design.effective_counts)), 1)
        return sparse.csr_array(above + above.T)

    def _sum_of_blocks(self, weights: Array, same_group: bool) -> Array:
        """Add up the own sandwich's (r, r) blocks on its diagonal, or those off it.

        An entry counts by the roots of its two estimates' `weights`, (G, 1) or (G, r).
        """
        width = self.residuals.shape[1]
        roots = np.sqrt(weights * np.ones(width)).ravel()
        entries = sparse.coo_array(self.own_sandwich)
        group, response = np.divmod(entries.row, width)
        other_group, other_response = np.divmod(entries.col, width)
        values = entries.data * roots[entries.row] * roots[entries.col]
        values = np.where((group == other_group) == same_group, values, 0)
        sums = np.bincount(response * width + other_response, values, width * width)
        return sums.reshape(width, width)


def _held_between(part: Array, whole: Array, least: float) -> Array:
    """Hold a covariance (r, r) between `least` and 1 times another, in every direction."""
    scale = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))
    eigenvalues, axes = np.linalg.eigh(whole / np.outer(scale, scale))
    real = eigenvalues > _ROUNDING * eigenvalues.max()
    root = scale[:, None] * axes[:, real] * np.sqrt(eigenvalues[real])
    whitening = axes[:, real] / scale[:, None] / np.sqrt(eigenvalues[real])
    ratios, directions = np.linalg.eigh(whitening.T @ part @ whitening)
    factor = root @ directions
    return np.asarray(factor * ratios.clip(least, 1) @ factor.T)
