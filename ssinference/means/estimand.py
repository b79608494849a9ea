"""The means of the responses in one group: the estimand on which the others build."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment, GroupEstimates
from ssinference.core.influence import EVERY_ROW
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
    """

    def __init__(
        self,
        group: LabeledGroup,
        transform: Transform | None = None,
        arms: Mapping[Any, Array] | None = None,
    ) -> None:
        members: dict[Any, Any] = dict(arms) if arms else {None: EVERY_ROW}
        learned = [
            group.working_model.learn(
                group.rows.take(rows),
                group.responses[rows],
                group.weights[rows],
                design=group.design,
                clusters=None if group.clusters is None else group.clusters[rows],
            )
            for rows in members.values()
        ]
        feature_map, events = FeatureMap([covariates for covariates, _ in learned]), Tally()
        starts = np.cumsum([0, *(values.shape[1] for _, values in learned)]).tolist()
        values = feature_map.matrix(group.rows, events) if arms else learned[0][1]
        for rows, (_, own), start in zip((arms or {}).values(), learned, starts, strict=False):
            values[rows, start : start + own.shape[1]] = own  # predictions stay out of fold
        self.features = replace(Features.of(feature_map, values, group.weights), events=events)
        self.regressions, self.details = [], []
        for (arm, rows), (covariates, _), start in zip(
            members.items(), learned, starts, strict=False
        ):
            regression = regress(self.features, group.responses, covariates, start, rows)
            self.regressions.append(replace(regression, arm=arm))
            self.details.append(describe(self.features, regression, covariates, start))
        marks = [f"[{arm}]" for arm in arms] if arms else [""]
        self._means = [name + mark for mark in marks for name in group.response_names]
        self._transform = transform
        # A response that is also a term of the formula is known on every row, so it hides no error.
        terms = set(feature_map.terms)
        costly = [terms.isdisjoint([name, f"C({name})"]) for name in group.response_names]
        self._costly = np.tile(costly, len(marks))
        self.names = self._means if transform is None else transform.names

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the means, adjusted by the covariates of all rows."""
        estimates = regression_estimator(sample, self.regressions, self._means)
        names, terms, adjustments = self.features.map.names, self.features.map.terms, []
        for index, regression in enumerate(self.regressions):
            used, means = regression.used, sample.labeled_mean(regression.rows)
            shown = [names[i] for i in used], [terms[i] for i in used]
            moves = (means + sample.shift)[used], (sample.mean - means)[used]
            for response, slopes in enumerate(regression.slopes(len(names)).T):
                adjustments.append(Adjustment(index, response, *shown, slopes[used], *moves))
        labels = estimates.labels
        labels = replace(labels, error_effects=labels.error_effects * self._costly)
        return replace(estimates, adjustments=adjustments, transform=self._transform, labels=labels)

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the sample means."""
        estimates = sample_means(sample, self.regressions, self._means)
        return replace(estimates, transform=self._transform)


def regress(
    features: Features,
    responses: Array,
    covariates: Covariates,
    start: int,
    rows: slice | Array = EVERY_ROW,
    first: int | None = None,
) -> WorkingRegression:
    """Fit the responses on the covariates that begin at `start`, and on any from `first` on."""
    stop = start + len(covariates.names) - (covariates.offset is not None)
    regression = WorkingRegression.of(
        features.centred,
        features.shift,
        features.weights,
        responses[rows],
        np.arange(start if first is None else first, stop),
        rows,
        None if covariates.offset is None else stop,
    )
    intercept = covariates.design.intercept or not covariates.linear
    return regression if intercept else replace(regression, intercept=False)


def describe(
    features: Features, regression: WorkingRegression, covariates: Covariates, start: int
) -> list[str]:
    """Say for the summary what became of the covariates that begin at `start`."""
    constant, aliased = features.constant_column(regression), regression.fit.regressors.aliased
    dropped = [regression.columns[index] for index in aliased if index != constant]
    names = [features.map.names[column] for column in dropped if column >= start]
    return covariates.details + [f"Aliased columns dropped: {listing(names, 20)}."] * bool(names)
