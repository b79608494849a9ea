"""The means of the responses in one group: the estimand on which the others build."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment, GroupEstimates
from ssinference.core.influence import EVERY_ROW
from ssinference.core.penalised_regression import PenalisedRegression
from ssinference.core.regression_estimator import regression_estimator, sample_means
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.transforms import Transform
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import LabeledGroup
from ssinference.errors import listing
from ssinference.formula.covariates import Covariates
from ssinference.formula.features import FeatureMap, Features
from ssinference.tables.rows import Tally


class Means:
    """The regression estimator of each response's mean, in each arm if there are arms.

    Parameters
    ----------
    group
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
        group: LabeledGroup,
        transform: Transform | None = None,
        arms: Mapping[Any, Array] | None = None,
        repeated: Collection[str] = (),
    ) -> None:
        members: dict[Any, Any] = dict(arms) if arms else {None: EVERY_ROW}
        learned = [learn_covariates(group, rows) for rows in members.values()]
        self.features, starts = side_by_side(group, learned)
        self.regressions = []
        self.details = []
        for arm, (covariates, _, rows), start in zip(members, learned, starts, strict=True):
            regression = regress(self.features, group.responses, covariates, start, rows)
            self.regressions.append(replace(regression, arm=arm))
            self.details.append(describe(self.features, regression, covariates, start, repeated))
        self._mean_names = mean_names(group.response_names, arms or ())
        self._transform = transform
        self.names = self._mean_names if transform is None else transform.names
        # A response that is also a term of the formula is known on every row, so it hides no error.
        terms = set(self.features.map.terms)
        costly = [terms.isdisjoint([name, f"C({name})"]) for name in group.response_names]
        self._costly = np.tile(costly, len(members))

    def finished(self, sample: TwoPhaseSample) -> Means:
        """Return the estimand whose regressions know the moments of all rows."""
        finished = copy.copy(self)
        finished.regressions = [regression.finished(sample) for regression in self.regressions]
        return finished

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the means, adjusted by the covariates of all rows."""
        estimates = regression_estimator(sample, self.regressions, self._mean_names)
        error_effects = estimates.labels.error_effects * self._costly
        return replace(
            estimates,
            adjustments=list(self._adjustments(sample)),
            transform=self._transform,
            labels=replace(estimates.labels, error_effects=error_effects),
        )

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the sample means."""
        estimates = sample_means(sample, self.regressions, self._mean_names)
        return replace(estimates, transform=self._transform)

    def _adjustments(self, sample: TwoPhaseSample) -> Iterator[Adjustment]:
        """Yield, for each mean, the columns that moved it from the sample mean."""
        feature_map = self.features.map
        for index, regression in enumerate(self.regressions):
            used = regression.used
            names = [feature_map.names[column] for column in used]
            terms = [feature_map.terms[column] for column in used]
            centred_means = sample.labeled_mean(regression.rows)
            means = (centred_means + sample.shift)[used]
            gaps = (sample.mean - centred_means)[used]
            for response, slopes in enumerate(regression.slopes(len(sample.shift)).T):
                yield Adjustment(index, response, names, terms, slopes[used], means, gaps)


class PostStratifiedMeans(Means):
    """Means whose covariates include the dummies of the strata of labeling.

    Their residuals sum to zero in each stratum, so only the sample means' need centring.
    """

    def __init__(self, group: LabeledGroup, strata: Sequence[str]) -> None:
        factors = [f"C({name})" for name in strata]
        super().__init__(group, repeated=[*strata, *factors])

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the means, adjusted by the covariates of all rows."""
        return super().estimate(sample.under(sample.design.without_label_strata()))


class LearnedCovariates(NamedTuple):
    """Covariates, and their values (n, p) on the labeled rows from which they were learned."""

    covariates: Covariates
    values: Array
    rows: slice | Array


def learn_covariates(group: LabeledGroup, rows: slice | Array) -> LearnedCovariates:
    """Learn the knots, levels, series terms and learner from some of a group's labeled rows."""
    covariates, values = group.working_model.learn(
        group.rows.take(rows),
        group.responses[rows],
        group.weights[rows],
        design=group.design,
        clusters=None if group.clusters is None else group.clusters[rows],
    )
    return LearnedCovariates(covariates, values, rows)


def side_by_side(
    group: LabeledGroup, learned: Sequence[LearnedCovariates]
) -> tuple[Features, list[int]]:
    """Return every arm's covariates as one set of features, and the column where each begins."""
    feature_map = FeatureMap([arm.covariates for arm in learned])
    if len(learned) == 1:
        return Features.of(feature_map, learned[0].values, group.weights), [0]
    events = Tally()
    values = feature_map.matrix(group.rows, events)
    starts = []
    start = 0
    for arm in learned:
        stop = start + arm.values.shape[1]
        values[arm.rows, start:stop] = arm.values  # a learner's predictions stay out of fold
        starts.append(start)
        start = stop
    features = Features.of(feature_map, values, group.weights)
    return replace(features, events=events), starts


def mean_names(responses: Sequence[str], arms: Collection[Any]) -> list[str]:
    """Name each response's mean, arm after arm if there are arms."""
    if not arms:
        return list(responses)
    return [f"{response}[{arm}]" for arm in arms for response in responses]


def regress(
    features: Features,
    responses: Array,
    covariates: Covariates,
    start: int,
    rows: slice | Array = EVERY_ROW,
    first: int | None = None,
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
    data = features.centred, features.shift, features.weights, responses[rows]
    if covariates.penalty is None:
        regression = WorkingRegression.of(*data, columns, rows, offset)
    else:
        penalty = covariates.penalty.carried_over(np.arange(start, stop), columns)
        regression = PenalisedRegression.under(penalty, *data, columns, rows, offset)
    if covariates.linear and not covariates.design.intercept:
        return replace(regression, intercept=False)
    return regression


def describe(
    features: Features,
    regression: WorkingRegression,
    covariates: Covariates,
    start: int,
    repeated: Collection[str] = (),
) -> list[str]:
    """Say for the summary what became of the covariates that begin at `start`.

    `repeated` has the terms that we may have put in a second time, so that nothing is lost by them.
    """
    constant = features.constant_column(regression)
    aliased = regression.fit.regressors.aliased
    dropped = [regression.columns[index] for index in aliased if index != constant]
    dropped = [column for column in dropped if features.map.terms[column] not in repeated]
    names = [features.map.names[column] for column in dropped if column >= start]
    return [*covariates.details, *aliased_details(names)]


def aliased_details(names: list[str]) -> list[str]:
    """Return the summary's line on the columns that were dropped, if any were."""
    return [f"Aliased columns dropped: {listing(names, 20)}."] if names else []
