"""The generalised regression estimator (GREG) of a mean, in each of G groups.

With equal weights it is the least squares estimator of Zhang, Brown and Cai (2019). With unequal
ones it is the two-phase regression estimator (Sarndal, Swensson and Wretman, 1992, chapter 9).

A working regression has an intercept for each of L levels, and slopes b. A level holds the share W
of its group's rows, and

    estimate = the sum over the levels of W (labeled mean of y)  +  b' gap
    gap = mean of x over all rows  -  the sum over the levels of W (labeled mean of x)

For a plain mean the levels are the groups. An effect has such an estimator for each arm, whose
levels may be blocks. Pooled groups share their slopes.

The estimate is the sum of a y over the labeled rows, where a is a label's g-weight. With w its
share of the labels' two-phase weight and S the labeled covariance of x, a plain mean has

    a = w (1 + (x - labeled mean of x)' S^-1 gap)

With f a row's prediction, r its residual and s its share of its group's rows, the influence is

    labeled row:     u = (a - s) r + s (y - estimate)
    unlabeled row:   u = s (f - estimate)

The jackknife has a closed form. Let a unit hold the share Q of the group's rows, and let the
predictions fall by d when it leaves the fit. With r = (I - H)^-1 e, the estimate falls by

    (the sum over the unit's rows of a r + s (f - estimate) - s d) / (1 - Q)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import (
    Grouping,
    apply_by_code,
    blocks_matrix,
    crossed,
    numbered,
    row_dots,
    sums_by_code,
)
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.fitting.hat import Hat, inflation
from ssinference.fitting.least_squares import EXACT_FIT
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.inference.estimate import Adjustment, Estimate, LabelSummary, ModelVariance
from ssinference.inference.estimates import Proportions
from ssinference.variance.cov_types import CovType
from ssinference.variance.influence import Influence, LinearInfluence, ResidualTerm


@dataclass(frozen=True)
class RowSets:
    """All the rows, in m sets of which the first n are the labeled rows.

    Attributes
    ----------
    groups, levels, cells : (m,)
        Codes. A cell is one of the sampling design.
    shares, means : (m,), (m, p)
        Each set's share s of its group's rows, and its mean features.
    """

    groups: Array
    levels: Array
    cells: Array
    shares: Array
    means: Array

    @classmethod
    def of(cls, sample: TwoPhaseSample, levels: Array | None = None) -> RowSets:
        """Return a sample's sets. The labeled rows get no share if a population holds them."""
        sets = sample.sets()
        groups = sets.key("group")
        weights = sets.total[:, 0]
        if sample.ideal:
            shares = weights / sample.others.total[groups, 0]
            shares[: sample.design.nobs] = 0
        else:
            shares = weights / sample.total_weight.take(groups)
        means = sets.total[:, 1:] / weights[:, None]
        return cls(groups, groups if levels is None else levels, sets.key("cell"), shares, means)


@dataclass(frozen=True)
class Greg:
    """The estimator above for r responses, from one working regression.

    Attributes
    ----------
    levels
        The level of each of the regression's rows.
    level_groups
        The group of each level, weighted by W.
    feature_means, response_means : (L, p), (L, r)
        The means over the regression's rows in each level.
    target : (G, p)
        The mean of the features over all rows.
    has_own_error : (L,), optional
        False for a level whose intercept's error the residuals are not to show.
    """

    regression: WorkingRegression
    levels: Grouping
    level_groups: Grouping
    feature_means: Array
    response_means: Array
    target: Array
    has_own_error: Array | None = None

    @classmethod
    def of(
        cls,
        regression: WorkingRegression,
        features: Array,
        target: Array,
        levels: Grouping | None = None,
        level_groups: Grouping | None = None,
    ) -> Greg:
        """Return it, given `features` (n, p) that include the regression's rows.

        By default each of the regression's groups is a level, and each level a group.
        """
        levels = levels or regression.groups
        each_alone = Grouping(np.arange(levels.count), levels.count, np.ones(levels.count))
        feature_means = levels.weighted_mean(features[regression.rows])
        response_means, _ = levels.demean(regression.responses)
        return cls(
            regression, levels, level_groups or each_alone, feature_means, response_means, target
        )

    @cached_property
    def rows(self) -> Array:
        """The positions of the regression's rows among the sets of all rows."""
        rows = self.regression.rows
        return np.arange(len(self.levels.codes)) if isinstance(rows, slice) else rows

    @cached_property
    def slopes(self) -> Array:
        """The slopes b, (G, p, r), or (1, p, r) if the groups share them."""
        return self.regression.slopes(self.target.shape[1])

    @cached_property
    def factor(self) -> Array:
        """The fit's factor F on all the features, (G, p, q) or (1, p, q)."""
        return self.regression.widened(self.regression.fit.factor, self.target.shape[1])

    @cached_property
    def hat(self) -> Hat:
        """The hat matrix, with the levels' intercepts."""
        regression = self.regression
        if self.levels is regression.groups:
            return regression.hat
        return regression.fit.hat_within(self.levels)

    @cached_property
    def gaps(self) -> Array:
        """Each group's gap, (G, p)."""
        return np.asarray(self.target - self.level_groups.weighted_mean(self.feature_means))

    @cached_property
    def params(self) -> Array:
        """The estimates, (G, r)."""
        labeled_means, _ = self.level_groups.demean(self.response_means)
        return np.asarray(labeled_means + (self.gaps[:, None] @ self.slopes)[:, 0])

    @cached_property
    def intercepts(self) -> Array:
        """Each level's intercept, (L, r)."""
        groups = self.level_groups.codes
        return self.response_means - apply_by_code(groups, self.feature_means, self.slopes)

    def predict(self, features: Array, levels: Array) -> Array:
        """Return f (m, r) at some features (m, p) in some levels (m,)."""
        groups = self.level_groups.codes.take(levels)
        return apply_by_code(groups, features, self.slopes) + self.intercepts.take(levels, axis=0)

    @property
    def g_weights(self) -> Array:
        """Each label's weight a in its group's estimate, if the groups have their own slopes."""
        return np.asarray(self._in_intercepts(self.level_groups.shares) + self.slope_weights)

    @property
    def residual_weights(self) -> Array:
        """The same, without the intercepts that have no error of their own."""
        return np.asarray(
            self._in_intercepts(self._with_error(self.level_groups.shares)) + self.slope_weights
        )

    @property
    def slope_weights(self) -> Array:
        """The part of each label's weight that comes through the slopes."""
        return self.regression.fit.slope_weights(self.gaps[:, self.regression.columns])

    def _in_intercepts(self, level_shares: Array) -> Array:
        return np.asarray(self.levels.by_row(level_shares) * self.levels.shares)

    def _with_error(self, values: Array) -> Array:
        return values if self.has_own_error is None else values * self.has_own_error

    def dfbetas(
        self, sets: RowSets, units: Array, adjusted: Array, points: Array, origins: Array
    ) -> Array:
        """Return s d (m, r): the delete-one change in each set's part of the mean.

        `units` (m,) has a code for each set's unit, which differs between groups that have fits of
        their own. `adjusted` is the regression's (I - H)^-1 e, and `points` (m, p) has the features
        at which each set is predicted. The slopes turn about `origins` (L, p) in each level.
        """
        fit = self.regression.fit
        has_rows = np.zeros(units.max() + 1, bool)
        has_rows[units[self.rows]] = True
        moved = np.flatnonzero(has_rows.take(units))  # the other units' sets stay as they are
        rows = np.searchsorted(moved, self.rows)
        levels = sets.levels[moved]
        in_fit, of_units = numbered(units[moved])
        in_level, of_pieces = numbered(in_fit, levels)

        shares = self._in_intercepts(self._with_error(np.ones(self.levels.count)))
        dfbetas = sums_by_code(in_level[rows], shares[:, None] * adjusted, len(of_pieces))[in_level]
        deviations = points[moved] - origins[levels]
        whitened = apply_by_code(sets.groups[moved], deviations, self.factor)
        scores = fit.basis[:, 1:] * fit.columns.root[:, None]
        for response, residuals in enumerate(adjusted.T):
            in_slopes = sums_by_code(in_fit[rows], scores * residuals[:, None], len(of_units))
            dfbetas[:, response] += row_dots(whitened, in_slopes[in_fit])

        by_set = np.zeros((len(units), adjusted.shape[1]))
        by_set[moved] = sets.shares[moved, None] * dfbetas
        return by_set

    def spread_terms(self, sets: RowSets) -> Array:
        """Return the sum of s (f - estimate) over each set, (m, r)."""
        terms = apply_by_code(sets.groups, sets.means, self.slopes)
        terms += (self.intercepts - self.params[self.level_groups.codes]).take(sets.levels, axis=0)
        terms *= sets.shares[:, None]
        return terms

    def cluster_terms(
        self, sets: RowSets, units: Array, adjusted: Array, cov_type: CovType
    ) -> Array:
        """Return terms (m, r) whose sums in a cluster are corrected for its leverage.

        Short of the jackknife, that is a r + s (f - estimate) (1 - S)^-power.
        """
        if cov_type.is_jackknife:
            terms = self.changes(sets, units, adjusted)
            terms[self.rows] += self.slope_weights[:, None] * adjusted
            return terms
        pieces, _ = crossed(sets.groups, units)
        gains = cov_type.inflation(np.bincount(pieces, sets.shares))
        terms = self.spread_terms(sets) * gains[pieces, None]
        terms[self.rows] += self.g_weights[:, None] * adjusted
        return terms

    def changes(self, sets: RowSets, units: Array, adjusted: Array) -> Array:
        """Return terms (m, r) whose sum in a unit and a group is the jackknife's change.

        They leave out gap' (the DFBETA of b), which reaches every group that shares the slopes.
        """
        pieces, _ = crossed(sets.groups, units)
        of_levels = self.level_groups.codes
        changes = self.spread_terms(sets)
        in_fits = pieces if len(self.factor) > 1 else units
        origins = self.feature_means + self.gaps[of_levels]
        changes -= self.dfbetas(sets, in_fits, adjusted, sets.means, origins)
        changes[self.rows] += self._in_intercepts(self.level_groups.shares)[:, None] * adjusted
        changes *= inflation(np.bincount(pieces, sets.shares), 1).take(pieces)[:, None]
        return changes

    def adjustments(
        self, index: int, names: Sequence[str], terms: Sequence[str], shift: Array
    ) -> list[Adjustment]:
        """Say how the features moved each response's mean, in the regression at `index`."""
        regression = self.regression
        used = regression.marks(regression.used, len(names))
        columns = regression.columns[regression.used.any(axis=0)].tolist()
        if regression.offset is not None:
            columns.append(regression.offset)
        names = [names[column] for column in columns]
        terms = [terms[column] for column in columns]
        gaps = self.gaps[:, columns]
        means = (self.target + shift)[:, columns] - gaps
        slopes = np.broadcast_to(self.slopes[:, columns], (*gaps.shape, self.slopes.shape[2]))
        return [
            Adjustment(index, response, names, terms, of_response, means, gaps, used[:, columns])
            for response, of_response in enumerate(slopes.transpose(2, 0, 1))
        ]


@dataclass(frozen=True)
class MeanInfluence:
    """The influence function of means. Under CR3 a cluster's term is its exact change.

    Each of `estimators` has one of the residual terms of `linear`, which may have further ones.
    """

    linear: LinearInfluence
    estimators: Sequence[Greg]

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.linear.sample

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        sample = self.sample
        # With known means, and for HC3 up to a factor 1 - s, the first-order terms are the changes.
        if sample.ideal or not (cov_type.clustered and cov_type.leverage_power):
            return self.linear(design, cov_type)
        sets = RowSets.of(sample)
        units = design.cluster_of(sets.cells)
        adjusted = [term.adjusted(cov_type, design.clusters) for term in self.linear.residual_terms]
        by_estimator = [
            greg.cluster_terms(sets, units, residuals.values, cov_type)
            for greg, residuals in zip(self.estimators, adjusted, strict=False)
        ]
        total = sample.under(design).terms_of_sets(np.hstack(by_estimator), self.linear.loadings)
        return self.linear.with_total(total, adjusted)


def regression_estimator(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], names: list[str]
) -> Estimate:
    """Estimate the mean of each response of each regression, in that regression's arm."""
    parts = [part for regression in regressions for part in regression.parts]
    estimators = [Greg.of(part, sample.features, sample.mean) for part in parts]
    terms = residual_terms(estimators, [greg.g_weights for greg in estimators])
    terms = [replace(term, shares=sample.shares[term.rows, None]) for term in terms]

    loadings = sample.centred(np.concatenate([greg.slopes for greg in estimators], axis=2))
    labeled = sample.evaluate(loadings)
    for term in terms:
        labeled[term.rows, term.estimates] += term.residuals
    labeled *= sample.shares[:, None]
    linear = LinearInfluence(sample, terms, labeled, loadings / sample.total_weight[:, None, None])
    return Estimate(
        names,
        np.hstack([greg.params for greg in estimators]).ravel(),
        MeanInfluence(linear, estimators),
        _classical_covariance(sample, parts, terms, loadings),
        summarise_labels(sample, parts, [term.weights[:, 0] for term in terms]),
    )


def sample_means(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], names: list[str]
) -> Estimate:
    """Estimate the same means from the labels alone."""
    plain = [regression.without_features() for regression in regressions]
    return regression_estimator(sample.labels_only(), plain, names)


def residual_terms(estimators: Sequence[Greg], weights: Sequence[Array]) -> list[ResidualTerm]:
    """Return each estimator's residuals with their weights, one's estimates after another's."""
    terms = []
    span = slice(0, 0)
    for greg, own_weights in zip(estimators, weights, strict=True):
        residuals = greg.regression.fit.residuals
        span = slice(span.stop, span.stop + residuals.shape[1])
        terms.append(
            ResidualTerm(greg.regression.rows, span, residuals, greg.hat, own_weights[:, None])
        )
    return terms


def _classical_covariance(
    sample: TwoPhaseSample,
    regressions: Sequence[WorkingRegression],
    terms: Sequence[ResidualTerm],
    loadings: Array,
) -> ModelVariance:
    """Return the paper's covariance.

    That is (1 - n/N) MSE / n + var(y) / N by its Theorem 3, and with arms MSE / n + var(f) / N by
    its Theorem 8.
    """
    groups = sample.groups
    scaled = np.zeros((sample.design.nobs, loadings.shape[2]), order="F")
    for term in terms:
        hat = term.hat
        divisors = hat.groups.by_row(np.sqrt(hat.size * np.maximum(hat.size - hat.rank, 1)))
        scaled[term.rows, term.estimates] = term.residuals / divisors[:, None]
    mse_over_n = groups.cross_sums(scaled, scaled)  # zero between arms, which share no row
    size = sample.size[:, None, None]
    if sample.ideal:
        total = mse_over_n
    elif len({regression.arm for regression in regressions}) > 1:
        total = mse_over_n + sample.second_moment(loadings) / size
    else:
        nobs = groups.sizes[:, None, None]
        _, deviations = groups.demean(np.hstack([each.responses for each in regressions]))
        variance = groups.cross_sums(deviations, deviations) / (nobs - 1)
        total = (1 - nobs / size) * mse_over_n + variance / size
    return ModelVariance(blocks_matrix(mse_over_n), blocks_matrix(total))


def summarise_labels(
    sample: TwoPhaseSample, regressions: Sequence[WorkingRegression], g_weights: Sequence[Array]
) -> LabelSummary:
    """Return what intervals need of the labels, whose g-weights come first in each array."""
    df_resid: dict[object, Array] = {}
    sizes = {}
    arms: list[int] = []
    count = sum(regression.responses.shape[1] for regression in regressions)
    weights = np.zeros((sample.design.nobs, count), order="F")
    for regression, own_weights in zip(regressions, g_weights, strict=True):
        groups = regression.groups
        own_df = regression.df_resid  # an arm's richest fit sets its degrees of freedom
        df_resid[regression.arm] = np.minimum(own_df, df_resid.get(regression.arm, own_df))
        sizes[regression.arm] = groups.sizes
        nobs, width = regression.responses.shape
        weights[regression.rows, len(arms) : len(arms) + width] = own_weights[:nobs, None]
        arms += [len(sizes) - 1] * width
    proportions = np.concatenate([_proportions(sample, each) for each in regressions], axis=2)
    return LabelSummary(
        df_resid=sum(df_resid.values()),
        arms=np.array(arms),
        arm_sizes=np.column_stack(list(sizes.values())),
        weights=weights,
        error_effects=np.broadcast_to(0.0, weights.shape),
        proportions=Proportions(*proportions.reshape(3, -1)),
    )


def _proportions(sample: TwoPhaseSample, regression: WorkingRegression) -> Array:
    """Return the three fields of `Proportions`, each for every group and response: (3, G, r)."""
    groups = regression.groups
    binary = groups.is_binary(regression.responses)
    if not binary.any():
        return np.full((3, *binary.shape), np.nan)
    nobs = groups.sizes[:, None]
    share, _ = groups.demean(regression.responses)
    variance = np.where(binary, share * (1 - share) * nobs / (nobs - 1), np.nan)
    # A fit with no error on n labels may still err on 3 rows in n: allow that at two errors' reach.
    exact = regression.mean_square <= (1 - EXACT_FIT) * share
    allowance = np.where(exact, (1 - nobs / sample.size[:, None]) * (1.5 / nobs) ** 2, 0)
    units = sample.design.take(regression.rows).effective_counts
    return np.array([variance, allowance, np.broadcast_to(units[:, None], binary.shape)])


def truncated(params: Array, regressions: Sequence[WorkingRegression]) -> Array:
    """Hold means within n times the labeled range of the labeled extremes, as the paper does."""
    lowest = []
    highest = []
    for regression in regressions:
        groups = regression.groups
        least = -groups.maxima(-regression.responses)
        greatest = groups.maxima(regression.responses)
        reach = groups.sizes[:, None] * (greatest - least)
        lowest.append(least - reach)
        highest.append(greatest + reach)
    return np.asarray(np.clip(params, np.hstack(lowest).ravel(), np.hstack(highest).ravel()))
