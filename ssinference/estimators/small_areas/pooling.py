"""Means in groups that borrow from each other: `pool="slopes"` and `pool="shrink"`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.moments import Moments
from ssinference.data.known_means import means_by_group, with_spelled_groups
from ssinference.data.labeled import Batch, LabeledRows
from ssinference.data.options import Key
from ssinference.data.passes import Coordinates, FeatureSummand
from ssinference.data.reading import DroppedRows, Passes, Sampled
from ssinference.data.sample import TwoPhaseSample
from ssinference.errors import DataError, counted, listing
from ssinference.estimators.fit import BatchFit, WorkingFit
from ssinference.estimators.means import describe, learn_covariates, regress
from ssinference.estimators.small_areas.fay_herriot import SPARE_GROUPS, FayHerriot, filled_in
from ssinference.estimators.small_areas.pooled_slopes import PooledSlopes
from ssinference.fitting.least_squares import factorise
from ssinference.formula.covariates import FeatureMap, Features
from ssinference.inference.estimate import Adjustment, Estimate
from ssinference.io.columns import in_order
from ssinference.io.rows import Tally
from ssinference.variance.cov_types import CovType

_MOST_SLOPES_SHOWN = 12


def pooled_batch(within: WithinRegression, rows: PooledRows, cov_type: CovType) -> BatchFit:
    """Estimate every group's mean. All the groups are one batch, with one working regression."""
    means = PooledMeans(within, rows.sample, cov_type)
    working = WorkingFit(
        within.rows,
        means.features,
        means.regressions,
        means.details,
        _within_groups(rows.sample, means.features),
        rows.events,
        means.adjustments(),
    )
    estimate = means.estimate(rows.sample)
    return BatchFit(rows.batch, means, rows.sample, estimate, rows.events, working)


class PooledMeans:
    """The groups' means under pooled slopes: `direct`, and under `pool="shrink"` also `shrunk`."""

    def __init__(self, within: WithinRegression, sample: TwoPhaseSample, cov_type: CovType) -> None:
        design = sample.design
        if design.unit_counts.max() < 2:
            raise DataError(
                "The labeled rows of every group lie in a single cluster, from which no variance "
                "can be estimated. Groups are independent as they are: leave the clusters out."
            )
        self.within = within
        self._cov_type = cov_type
        self.direct = PooledSlopes(sample, within.batch, within.regression)
        self.shrunk = None
        if within.batch.options.pool == "shrink":
            if design.cluster_dimensions and design.unit_counts.sum() > design.unit_count:
                raise DataError(
                    'pool="shrink" takes the groups\' errors to be independent, so it cannot be '
                    'used with clusters that span several groups. Use pool="slopes".'
                )
            self.shrunk = FayHerriot.fit(self.direct, cov_type)
        self.names = within.batch.response_names
        self.features = within.features
        self.regressions = [within.regression]
        self.details = [[list(self._details())]]

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Return the estimates of every group, with their joint covariance."""
        if self.shrunk is None:
            return self.direct.estimate(self.names, self._cov_type)
        return self.shrunk.estimate(self.names)

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the groups' sample means, with variances that are pooled in the same way."""
        constant = self.within.regression.without_features()
        plain = PooledSlopes(sample.labels_only(), self.within.batch, constant)
        return filled_in(plain, plain.estimate(self.names, self._cov_type))

    def _details(self) -> Iterator[str]:
        """Yield the summary's lines on the regression and on the shrinking."""
        names = self.features.map.names
        (slopes,) = self.direct.greg.slopes
        groups = self.direct.design.group_count
        yield f"Pooled: one regression with an intercept for each of {groups:,} groups."
        if 0 < len(slopes) <= _MOST_SLOPES_SHOWN and slopes.shape[1] == 1:
            shown = [f"{name} {slope:.4g}" for name, slope in zip(names, slopes[:, 0], strict=True)]
            yield f"Slopes within groups: {', '.join(shown)}"
        if self.shrunk is None:
            yield from self.within.details
            return
        gamma = self.shrunk.gamma[self.direct.design.groups.sizes > 0]
        yield (
            "Shrinkage: Fay-Herriot, with a standard deviation of "
            f"{self.shrunk.between**0.5:.4g} between groups. A group's own labels have a "
            f"weight of {gamma.min():.2f} to {gamma.max():.2f}."
        )
        yield from self.within.details
        regression = self.within.regression
        with_slopes = regression.columns[regression.fit.kept[0]]
        in_line_only = [
            names[column] for column in self.shrunk.columns if column not in with_slopes
        ]
        if in_line_only:
            yield f"Used in the line through the groups only: {listing(in_line_only)}."

    def adjustments(self) -> list[Adjustment]:
        """Say how each estimate was moved from its group's labeled mean."""
        greg = self.direct.greg
        features = self.features.map
        adjustments = greg.adjustments(0, features.names, features.terms, self.direct.sample.shift)
        if self.shrunk is None:
            return adjustments
        # The pull towards the line is one more column, whose slope is 1 - gamma.
        has_labels = self.direct.design.groups.sizes > 0
        unshrunk = np.where(
            has_labels, greg.params[:, 0], greg.response_means[has_labels, 0].mean()
        )
        direct = adjustments[0]._replace(slopes=adjustments[0].slopes * has_labels[:, None])
        pull = 1 - self.shrunk.gamma
        return [direct.with_column("shrinkage", pull, unshrunk, self.shrunk.line - unshrunk)]


def _within_groups(sample: TwoPhaseSample, features: Features) -> TwoPhaseSample:
    """Return all groups as one, in which each row's features are less their means in its group.

    Its population has the moments that labels drawn at random within the groups would have.
    """
    loadings = sample.centred(np.eye(sample.width))
    gram = None
    if sample.others.gram is not None:
        weights = sample.groups.sum(sample.groups.weights)
        gram = np.eye(sample.width + 1)[None]
        gram[0, 1:, 1:] = np.average(sample.second_moment(loadings), 0, weights)
    count = sample.others.count.sum() + (0 if sample.ideal else sample.design.nobs)
    population = Moments({}, np.array([count]), np.eye(1, sample.width + 1), gram=gram)
    design = sample.design.labels_only().in_groups(features.groups)
    return TwoPhaseSample(sample.evaluate(loadings), features.shift, design, population, ideal=True)


# The one regression that pooled groups share, and the pass over their other rows.


class WithinRegression:
    """The regression of the responses on the features, each less its own group's labeled mean.

    Attributes
    ----------
    batch, by_group
        The labeled rows and their features, in their groups.
    features, regression
        Those deviations as one group, and their fit. The overall means are added back, so that
        messages and plots show values of the usual size.
    """

    def __init__(self, labeled: LabeledRows, clusters: Array | None) -> None:
        self.batch = labeled.batch(clusters)
        self.rows = rows = replace(self.batch, design=None).as_one_group()
        covariates, values = learn_covariates(rows)
        self.by_group = Features.of(FeatureMap([covariates]), values, self.batch.groups)
        overall = Features.of(self.by_group.map, values, rows.groups)
        self.features = replace(overall, centred=self.by_group.centred)
        _, deviations = self.batch.groups.demean(rows.responses)
        responses = deviations + rows.groups.demean(rows.responses)[0]
        self.regression = replace(regress(self.features, responses, covariates), constants=None)
        (self.details,) = describe(self.features, self.regression, covariates)
        self._require_residuals()
        if rows.options.pool == "shrink":
            self._require_groups_to_shrink(values)

    def _require_residuals(self) -> None:
        size = len(self.rows.members)
        groups = len(self.batch.keys)
        slopes = int(self.regression.fit.rank[0]) - 1
        if size <= groups + slopes:
            raise DataError(
                f"There are no residual degrees of freedom: {counted(size, 'labeled row')} for the "
                f"intercepts of {counted(groups, 'group')} and {counted(slopes, 'slope')}. Pooling "
                "needs groups with several labels: label more rows, or use fewer terms."
            )

    def _require_groups_to_shrink(self, values: Array) -> None:
        if len(self.rows.response_names) > 1:
            raise DataError(
                'pool="shrink" takes one numeric response, and not several or a set of classes. '
                'Fit a model for each response, or use pool="slopes".'
            )
        groups = len(self.batch.keys)
        needed = int(factorise(values, self.rows.weights).rank[0]) + SPARE_GROUPS
        if groups >= needed:
            return
        room = groups - SPARE_GROUPS - 1
        or_fewer_terms = f", or at most {counted(room, 'covariate column')}" if room > 0 else ""
        raise DataError(
            f'pool="shrink" needs labels in at least {needed} groups for this formula, and '
            f'{groups} have them. Use pool="slopes"{or_fewer_terms}.'
        )

    def read(self, passes: Passes) -> PooledRows:
        """Make the pass. Groups with no label are kept only where they are to get an estimate."""
        batch = self.batch
        features = self.by_group
        options = batch.options
        shrink = options.pool == "shrink"
        # The last shift is for every group with no label.
        shifts = np.vstack([features.shift, np.average(features.shift, 0, batch.groups.sizes)])
        shared = Coordinates.suited_to(self.features, self.regression.nearly_collinear, centre=True)
        summand = FeatureSummand(features.map, replace(shared, shift=shifts))
        summed = passes.aggregate([batch.keys], [summand], adopts=shrink)
        (sums,) = summed.by_summand(1)
        if shrink:
            met = [] if not sums else sums["grams"].ids["group"].tolist()
            if options.population_means is not None:
                spelled = with_spelled_groups(options, passes.labeled.schema.keys)
                met, _ = means_by_group(spelled, features.map.names)
            keys = _in_order(batch.keys, met, passes.labeled)
            places = {key: place for place, key in enumerate(keys)}
            for name, moments in sums.items():
                codes = np.array([places[key] for key in moments.ids["group"]])[
                    moments.keys["group"]
                ]
                sums[name] = replace(moments, keys={**moments.keys, "group": codes})
            of_labeled = np.array([places[key] for key in batch.keys])
            batch = batch.in_groups(keys, of_labeled[batch.groups.codes])
            shift = np.tile(shifts[-1], (len(keys), 1))
            shift[of_labeled] = features.shift
            features = replace(features, shift=shift, groups=batch.groups)
        (sample,) = passes.assemble([Sampled(batch, features)], [sums], [shared.basis], summed)
        return PooledRows(batch, sample, summed.events[0], passes.dropped_rows([batch], {}, summed))


class PooledRows(NamedTuple):
    """The outcome of the pass: the groups, their rows, and what happened to those on the way."""

    batch: Batch
    sample: TwoPhaseSample
    events: Tally
    dropped_rows: DroppedRows


def _in_order(labeled_keys: list[Key], met: list[Key], labeled: LabeledRows) -> list[Key]:
    """Add other groups to the labeled ones, in the order of each column's categories or values."""
    known = set(labeled_keys)
    others = [_written_like(key, labeled_keys[0]) for key in met if key not in known]
    if not others:
        return labeled_keys
    keys = [*labeled_keys, *others]
    ranks = []
    for name, values in zip(labeled.specification.options.by, zip(*keys, strict=True), strict=True):
        categories = labeled.schema.keys[name].categories
        declared = [] if categories is None else categories.categories.tolist()
        levels = dict.fromkeys([*declared, *in_order(set(values))])
        rank_of = {level: rank for rank, level in enumerate(levels)}
        ranks.append([rank_of[value] for value in values])
    return [keys[place] for place in np.lexsort(ranks[::-1])]


def _written_like(key: Key, example: Key) -> Key:
    """Write a new group as the labeled ones are written: 7.0 is 7 among integers."""
    values = []
    for value, like in zip(key, example, strict=True):
        is_whole_float = isinstance(value, float) and value.is_integer()
        values.append(int(value) if is_whole_float and type(like) is int else value)
    return tuple(values)
