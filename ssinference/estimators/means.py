"""The means of the responses in each group: the estimator on which the others build."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.errors import listing
from ssinference.estimators.greg import Greg, regression_estimator, sample_means
from ssinference.fitting.working_regression import EVERY_ROW, WorkingRegression
from ssinference.formula.covariates import Covariates, FeatureMap, Features
from ssinference.inference.estimate import Estimate
from ssinference.inference.transforms import Transform
from ssinference.io.rows import Tally


class Means:
    """The regression estimator of each response's mean, in each arm if there are arms.

    Parameters
    ----------
    batch
        The labeled rows.
    transform
        A function of the means to report in their place, such as a difference or a ratio.
    arms
        The rows of each arm. Each learns its own covariates, so that no spline is continued far
        past its labels, unless the covariates' means are known.
    repeated
        Terms that we may have added a second time, which the summary does not call dropped.
    """

    def __init__(
        self,
        batch: Batch,
        transform: Transform | None = None,
        arms: Mapping[Any, Array] | None = None,
        repeated: Collection[str] = (),
    ) -> None:
        members: dict[Any, Any] = dict(arms) if arms else {None: EVERY_ROW}
        self.features, learned = _learn_features(batch, list(members.values()))
        self.regressions = []
        self.details = []
        for (arm, rows), (covariates, start) in zip(members.items(), learned, strict=True):
            regression = regress(self.features, batch.responses, covariates, start, rows)
            self.regressions.append(replace(regression, arm=arm))
            self.details.append(describe(self.features, regression, covariates, start, repeated))
        self._mean_names = mean_names(batch.response_names, arms or ())
        self._transform = transform
        self._ranges = batch.ranges
        self.names = self._mean_names if transform is None else transform.names
        # A response that is also a term of the formula is known on every row, so it hides no error.
        terms = set(self.features.map.terms)
        gold = [terms.isdisjoint([name, f"C({name})"]) for name in batch.response_names]
        self._gold = np.tile(gold, len(members))

    def finished(self, sample: TwoPhaseSample) -> Means:
        """Return the estimator whose regressions know the moments of all rows."""
        finished = copy.copy(self)
        finished.regressions = [regression.finished(sample) for regression in self.regressions]
        return finished

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Return the means, adjusted by the covariates of all rows."""
        estimate = regression_estimator(sample, self.regressions, self._mean_names)
        names = self.features.map.names
        terms = self.features.map.terms
        adjustments = []
        for index, regression in enumerate(self.regressions):
            greg = Greg.of(regression, sample.features, sample.mean)
            adjustments += greg.adjustments(index, names, terms, sample.shift)
        labels = estimate.labels.of_means(self._ranges, sample.groups)
        if not self._gold.all():
            labels = replace(labels, error_effects=labels.error_effects * self._gold)
        return replace(estimate, adjustments=adjustments, transform=self._transform, labels=labels)

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the sample means."""
        estimate = sample_means(sample, self.regressions, self._mean_names)
        labels = estimate.labels.of_means(self._ranges, sample.groups)
        return replace(estimate, transform=self._transform, labels=labels)


class PostStratifiedMeans(Means):
    """Means whose covariates include the dummies of the strata of labeling.

    Their residuals sum to zero in each stratum, so only the sample means' need centring.
    """

    def __init__(self, batch: Batch, strata: Sequence[str]) -> None:
        factors = [f"C({name})" for name in strata]
        super().__init__(batch, repeated=[*strata, *factors])

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Return the means, adjusted by the covariates of all rows."""
        design = sample.design
        estimate = super().estimate(sample.under(design.without_label_strata()))
        assert design.cells is not None
        levels = len(np.unique(np.asarray(design.cells.label_strata)[design.cell_codes]))
        return replace(estimate, labels=replace(estimate.labels, levels=levels))


def learn_covariates(batch: Batch, rows: slice | Array = EVERY_ROW) -> tuple[Covariates, Array]:
    """Learn the knots, levels, series terms and learner from some labeled rows, with the values."""
    return batch.working_model.learn(
        batch.rows.take(rows),
        batch.responses[rows],
        batch.weights[rows],
        design=batch.design,
        clusters=None if batch.clusters is None else batch.clusters[rows],
    )


def _learn_features(
    batch: Batch, arms: Sequence[slice | Array]
) -> tuple[Features, list[tuple[Covariates, int]]]:
    """Return the features of all arms, and each arm's covariates with the column where they begin.

    Arms that have nothing of their own to learn share their columns.
    """
    if len(arms) == 1 or batch.working_model.is_shared(batch.design):
        covariates, values = learn_covariates(batch)
        if len(arms) == 1 or batch.design or not covariates.design.has_levels:
            features = Features.of(FeatureMap([covariates]), values, batch.groups, covariates.used)
            return features, [(covariates, 0)] * len(arms)

    by_arm, own_values = zip(*(learn_covariates(batch, rows) for rows in arms), strict=True)
    feature_map = FeatureMap(by_arm)
    events = Tally()
    values = feature_map.matrix(batch.rows, events)
    starts = np.cumsum([0, *(own.shape[1] for own in own_values)]).tolist()
    for rows, own, start in zip(arms, own_values, starts, strict=False):
        values[rows, start : start + own.shape[1]] = own  # a learner's predictions stay out of fold
    used = np.hstack([covariates.used for covariates in by_arm])
    features = Features.of(feature_map, values, batch.groups, used)
    return replace(features, events=events), list(zip(by_arm, starts, strict=False))


def mean_names(responses: Sequence[str], arms: Collection[Any]) -> list[str]:
    """Name each response's mean, arm after arm if there are arms."""
    if not arms:
        return list(responses)
    return [f"{response}[{arm}]" for arm in arms for response in responses]


def regress(
    features: Features,
    responses: Array,
    covariates: Covariates,
    start: int = 0,
    rows: slice | Array = EVERY_ROW,
    first: int | None = None,
    absorb: Grouping | None = None,
) -> WorkingRegression:
    """Fit the responses (n, r) on the covariates that begin at the feature `start`.

    If `first` is given, the features from there to `start` are regressors too, with no penalty.
    """
    stop = start + len(covariates.names)
    offset = None
    if covariates.offset is not None:  # it is the last of the covariates
        stop -= 1
        offset = stop
    columns = np.arange(start if first is None else first, stop)
    penalty = covariates.penalty
    if penalty is not None:
        penalty = penalty.carried_over(np.arange(start, stop), columns)
    regression = WorkingRegression.of(
        features, responses[rows], columns, rows, offset, penalty, absorb
    )
    if covariates.linear and not covariates.design.intercept:
        return replace(regression, constants=_constant_columns(features, regression))
    return regression


def _constant_columns(features: Features, regression: WorkingRegression) -> Array:
    """In a formula with no intercept, find each group's column that completes its own constant.

    Each aliased column has slopes b under which x @ b is the same on every labeled row. If that
    value is not zero, as for a full set of dummies, the columns span the constant.
    """
    columns = regression.columns
    fit = WorkingRegression.of(features, regression.responses[:, :0], columns, regression.rows).fit
    means = (fit.columns.means + features.shift[:, columns])[:, None]
    spans = np.abs(means @ fit.aliases) > 1e-7 * (np.abs(means) @ np.abs(fit.aliases))
    completing = np.zeros((len(means), len(columns) + 1), bool)
    completing[:, 1:][:, ~fit.kept.all(axis=0)] = spans[:, 0]
    completing[:, 1:] &= regression.used
    return np.asarray(completing.argmax(axis=1) - 1)


def describe(
    features: Features,
    regression: WorkingRegression,
    covariates: Covariates,
    start: int = 0,
    repeated: Collection[str] = (),
) -> list[list[str]]:
    """Say for each group's summary what became of the covariates that begin at `start`.

    `repeated` has the terms that we may have put in a second time, so that nothing is lost by them.
    """
    columns = regression.columns
    dropped = regression.aliased & (columns >= start)
    dropped &= np.array([features.map.terms[column] not in repeated for column in columns], bool)
    if regression.constants is not None:
        dropped &= np.arange(len(columns)) != regression.constants[:, None]
    lines = [covariates.details] * len(dropped)
    for group in np.flatnonzero(dropped.any(axis=1)):
        names = [features.map.names[column] for column in columns[dropped[group]]]
        lines[group] = [*covariates.details, *aliased_details(names)]
    return lines


def aliased_details(names: list[str]) -> list[str]:
    """Return the summary's line on the columns that were dropped, if any were."""
    return [f"Aliased columns dropped: {listing(names, 20)}."] if names else []
