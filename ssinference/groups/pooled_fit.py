"""Means in groups that borrow from each other: `pool="slopes"` and `pool="shrink"`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance, Comparison, balance
from ssinference.core.group_estimates import Adjustment, GroupEstimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.least_squares import Regressors, average
from ssinference.core.regression_estimator import regression_estimator, sample_means
from ssinference.core.sample import TwoPhaseSample, UnlabeledMoments
from ssinference.engine.fit import Fit, GroupFit, Overview
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key, suffix
from ssinference.errors import DataError, counted, listing
from ssinference.formula.features import FeatureMap, Features
from ssinference.groups.areas import Areas
from ssinference.groups.fay_herriot import SPARE_GROUPS, FayHerriot, filled_in
from ssinference.groups.labeled_areas import LabeledAreas
from ssinference.groups.pooled_slopes import PooledSlopes
from ssinference.groups.reading import AreaReading
from ssinference.means.estimand import describe, regress
from ssinference.tables.columns import Coded


class PooledMeans:
    """One regression with an intercept a group, learned from all labeled rows.

    To the checks it is the estimand of a single group, in which everything is a deviation from
    its own group's mean.
    """

    def __init__(self, labeled: LabeledRows, clusters: Coded | None) -> None:
        self.group = group = labeled.group((), np.arange(labeled.rows.size), clusters)
        covariates, values = group.working_model.learn(
            group.rows, group.responses, group.weights, clusters=group.clusters
        )
        self.areas = areas = LabeledAreas.of(labeled, FeatureMap([covariates]), values)
        self.features = Features(
            areas.map, areas.features, average(values, group.weights), group.weights
        )
        responses = areas.grouping.demean(group.responses)[1] + average(
            group.responses, group.weights
        )
        within = replace(regress(self.features, responses, covariates, 0), intercept=True)
        self.regressions, self.names = [within], group.response_names
        self.details = [describe(self.features, within, covariates, 0)]
        self._require_rows(labeled, values)

    def _require_rows(self, labeled: LabeledRows, values: Array) -> None:
        size, count = labeled.rows.size, self.areas.grouping.count
        slopes = self.regressions[0].hat.rank - 1
        if size <= count + slopes:
            raise DataError(
                f"There are no residual degrees of freedom: {counted(size, 'labeled row')} for the "
                f"intercepts of {counted(count, 'group')} and {counted(slopes, 'slope')}. Pooling "
                "needs groups with several labels: label more rows, or use fewer terms."
            )
        if labeled.specification.options.pool != "shrink":
            return
        if len(self.names) > 1:
            raise DataError(
                'pool="shrink" takes one numeric response, and not several or a set of classes. '
                'Fit a model for each response, or use pool="slopes".'
            )
        needed = Regressors(values, self.group.weights).rank + SPARE_GROUPS
        if count < needed:
            room = count - SPARE_GROUPS - 1
            raise DataError(
                f'pool="shrink" needs labels in at least {needed} groups for this formula, and '
                f'{count} have them. Use pool="slopes"'
                + f", or at most {counted(room, 'covariate column')}" * (room > 0)
                + "."
            )

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the mean deviation, whose residuals the checks read."""
        return regression_estimator(sample, self.regressions, self.names)

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the same from the labels alone."""
        return sample_means(sample, self.regressions, self.names)

    def fit(self, labeled: LabeledRows, reading: AreaReading, arguments: FitOptions) -> PooledFit:
        """Return the fit."""
        areas, options = reading.areas, labeled.specification.options
        direct = PooledSlopes(areas, self.group.responses, self.regressions[0])
        if direct.units.effective.max() < 1 + 1e-9:
            raise DataError(
                "The labeled rows of every group lie in a single cluster, from which no variance "
                "can be estimated. Groups are independent as they are: leave the clusters out."
            )
        shrunk = None
        if options.pool == "shrink":
            _require_nested_clusters(areas)
            shrunk = FayHerriot.fit(direct, arguments.cov_type)
        sample = self._within_sample(areas, options.population_means is None)
        moves = _Adjustments(self.features.map, direct, shrunk)
        estimates = replace(self.estimate(sample), adjustments=moves)
        rows = int(areas.others.counts.sum())
        whole = GroupFit(self.group, self, sample, estimates, reading.events, rows)
        common = labeled.specification, arguments, labeled, [whole], reading.omissions
        return PooledFit(*common, reading.keys, direct, shrunk)

    def _within_sample(self, areas: Areas, has_rows: bool) -> TwoPhaseSample:
        """Return the labeled deviations from the groups' means, and their expected spread."""
        weights, width = areas.grouping.weights, len(self.features.shift)
        moments = UnlabeledMoments.known(np.zeros(width))
        if has_rows:
            gram, shares = np.eye(width + 1), areas.grouping.sum(weights) / weights.sum()
            gram[1:, 1:] = np.tensordot(shares, areas.spreads(), 1)
            moments = replace(moments, gram=gram)
        design = areas.design.labels_only()
        return TwoPhaseSample(areas.deviations, self.features.shift, design, moments)


def _require_nested_clusters(areas: Areas) -> None:
    if areas.design.clusters is None:
        return
    codes, clusters = areas.grouping.codes, areas.design.clusters
    home = np.zeros(clusters.max() + 1, dtype=int)
    home[clusters] = codes
    if (home[clusters] != codes).any():
        raise DataError(
            'pool="shrink" takes the groups\' errors to be independent, so it cannot be used with '
            'clusters that span several groups. Use pool="slopes".'
        )


@dataclass(frozen=True)
class _Adjustments:
    """How each estimate was moved from its group's labeled mean, worked out only when asked."""

    features: FeatureMap
    direct: PooledSlopes
    shrunk: FayHerriot | None

    def __iter__(self) -> Iterator[Adjustment]:
        areas, slopes, shrunk = self.direct.areas, self.direct.slopes, self.shrunk
        names, terms = self.features.names, self.features.terms
        if shrunk is None:
            for means, gaps in zip(areas.shifts, areas.gaps, strict=True):
                for response, own in enumerate(slopes.T):
                    yield Adjustment(0, response, names, terms, own, means, gaps)
            return
        has_labels = areas.grouping.sizes > 0
        sample_mean = self.direct.labeled_means[has_labels, 0].mean()
        found = np.where(has_labels, self.direct.params[:, 0], sample_mean)
        extra = np.column_stack([1 - shrunk.gamma, found, shrunk.line - found])
        for place, last in enumerate(extra):
            columns = slopes[:, 0] * has_labels[place], areas.shifts[place], areas.gaps[place]
            shown = [*names, "shrinkage"], [*terms, "shrinkage"]
            yield Adjustment(0, 0, *shown, *map(np.append, columns, last))


@dataclass(frozen=True)
class PooledFit(Fit):
    """The fit of all groups together. Its one `GroupFit` is that of `PooledMeans`."""

    keys: list[Key]
    direct: PooledSlopes
    shrunk: FayHerriot | None

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows; infinite in the ideal setting."""
        return math.inf if self.options.ideal else self.groups[0].other_rows

    @property
    def labels_only(self) -> bool:
        """Whether there is nothing to adjust by, and nothing is shrunk."""
        return not self.nobs_unlabeled and self.shrunk is None

    @property
    def weights(self) -> tuple[Array, Array, float]:
        """The labeled rows' two kinds of weight, and the total weight of all rows."""
        areas = self.direct.areas
        return areas.design.weights, areas.grouping.weights, float(areas.total_weight.sum())

    @property
    def feature_names(self) -> list[str]:
        """The names of the covariates' columns."""
        return self.groups[0].estimand.features.map.names

    @cached_property
    def _names(self) -> list[str]:
        return [name + suffix(key) for key in self.keys for name in self.labeled.response_names]

    @cached_property
    def inference(self) -> Inference:
        """The estimates of every group, with their joint covariance."""
        if self.labels_only:
            return self.supervised
        direct = self.direct
        use_t = bool(self.arguments.use_t)
        if self.shrunk is None:
            estimates = direct.estimates(self.arguments.cov_type)
            return direct.infer(self._names, estimates, direct.guarded, use_t)
        inference = direct.infer(self._names, self.shrunk.estimates(), self.shrunk.guarded(), use_t)
        return replace(inference, estimates=replace(inference.estimates, shrunken=True))

    @cached_property
    def supervised(self) -> Inference:
        """The groups' sample means, with variances that are pooled in the same way."""
        areas = self.direct.areas.labels_only()
        within = self.direct.within.without_features(areas.grouping.weights)
        plain = PooledSlopes(areas, self.direct.responses, within)
        means = plain.estimates(self.arguments.cov_type)
        guarded = plain.guarded
        has_labels = areas.grouping.sizes > 0
        if not has_labels.all():
            means, guarded = filled_in(means, guarded, has_labels)
        return plain.infer(self._names, means, guarded, bool(self.arguments.use_t))

    @cached_property
    def balance(self) -> Balance | None:
        """The test that, within groups, labeled and other rows share their covariates' means."""
        (group,) = self.groups
        slopes = np.eye(len(group.sample.shift))[:, group.compared_columns()]
        comparison = Comparison(group.sample, [slice(None)], slopes, alike=False)
        return balance([comparison]) if self.nobs_unlabeled else None

    def guarded_ratio(self) -> Array:
        """Leave out of the ratio what only the chance spread of a group's few labels adds."""
        ratio = super().guarded_ratio()
        guard = self.inference.guard
        assert isinstance(guard, Guard)
        errors = self.inference.estimates.bse
        by_chance = self.direct.may_share_variance() & (errors > 0) & (errors < guard.robust.bse)
        ratio[by_chance] *= errors[by_chance] / guard.robust.bse[by_chance]
        return ratio

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        direct, whole = self.direct, super().overview()
        names = self.groups[0].estimand.features.map.names
        slopes = [
            f"{name} {slope:.4g}" for name, slope in zip(names, direct.slopes[:, 0], strict=True)
        ]
        lines = [f"Pooled: one regression with an intercept for each of {len(self.keys):,} groups."]
        if slopes and len(slopes) <= 12 and direct.slopes.shape[1] == 1:
            lines.append(f"Slopes within groups: {', '.join(slopes)}")
        if self.shrunk is not None:
            gamma = self.shrunk.gamma[direct.areas.grouping.sizes > 0]
            lines.append(
                "Shrinkage: Fay-Herriot, with a standard deviation of "
                f"{self.shrunk.between**0.5:.4g} between groups. A group's own labels have a "
                f"weight of {gamma.min():.2f} to {gamma.max():.2f}."
            )
        lines += whole.details[""]
        if self.shrunk is not None:
            within = direct.within.columns[direct.within.fit.regressors.kept]
            between = [names[column] for column in self.shrunk.columns if column not in within]
            if between:
                lines.append(f"Used in the line through the groups only: {listing(between)}.")
        whole = replace(whole, details={"": lines})
        if whole.clusters:
            return whole
        return replace(whole, df_resid=direct.df_resid, df_resid_supervised=direct.df_within)
