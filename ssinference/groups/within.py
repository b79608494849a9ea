"""The one regression that pooled groups share, with an intercept for each of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment
from ssinference.core.least_squares import average
from ssinference.core.regressors import Regressors
from ssinference.core.sample import TwoPhaseSample, UnlabeledMoments
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.working_fits import WorkingFit
from ssinference.errors import DataError, counted
from ssinference.formula.features import FeatureMap, Features
from ssinference.groups.areas import Areas
from ssinference.groups.fay_herriot import SPARE_GROUPS
from ssinference.groups.labeled_areas import LabeledAreas
from ssinference.groups.reading import AreaReading
from ssinference.means.estimand import describe, regress
from ssinference.tables.columns import Coded


class WithinRegression:
    """The regression of the responses on the features, each less its own group's labeled mean.

    The overall means are added back, so that messages and plots show values of the usual size.
    """

    def __init__(self, labeled: LabeledRows, clusters: Coded | None) -> None:
        rows = labeled.group((), np.arange(labeled.rows.size), clusters)
        covariates, values = rows.working_model.learn(
            rows.rows, rows.responses, rows.weights, clusters=rows.clusters
        )
        areas = LabeledAreas.of(labeled, FeatureMap([covariates]), values)
        _, deviations = areas.grouping.demean(rows.responses)
        responses = deviations + average(rows.responses, rows.weights)
        features = Features(areas.map, areas.features, average(values, rows.weights), rows.weights)

        self.rows = rows
        self.areas = areas
        self.features = features
        self.regression = replace(regress(features, responses, covariates, 0), intercept=True)
        self.details = describe(features, self.regression, covariates, 0)
        self._require_residuals()
        if labeled.specification.options.pool == "shrink":
            self._require_groups_to_shrink(values)

    def _require_residuals(self) -> None:
        size = self.regression.size
        groups = self.areas.grouping.count
        slopes = self.regression.hat.rank - 1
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
        groups = self.areas.grouping.count
        needed = Regressors(values, self.rows.weights).rank + SPARE_GROUPS
        if groups >= needed:
            return
        room = groups - SPARE_GROUPS - 1
        or_fewer_terms = f", or at most {counted(room, 'covariate column')}" if room > 0 else ""
        raise DataError(
            f'pool="shrink" needs labels in at least {needed} groups for this formula, and '
            f'{groups} have them. Use pool="slopes"{or_fewer_terms}.'
        )


@dataclass
class WithinFit(WorkingFit):
    """That regression, beside the other rows' spread within their groups. It estimates nothing."""

    within: WithinRegression
    reading: AreaReading
    moves: Iterable[Adjustment]
    has_other_rows: bool  # False if only their means are known

    def __post_init__(self) -> None:
        areas = self.reading.areas
        self.labeled = self.within.rows
        self.events = self.reading.events[()]
        self.other_rows = int(areas.others.counts.sum())
        moments = UnlabeledMoments.known(np.zeros(areas.features.shape[1]))
        if self.has_other_rows:
            moments = replace(moments, gram=_expected_gram(areas))
        design = areas.design.labels_only()
        self.sample = TwoPhaseSample(areas.deviations, self.features.shift, design, moments)

    @property
    def features(self) -> Features:
        return self.within.features

    @property
    def regressions(self) -> list[WorkingRegression]:
        return [self.within.regression]

    @property
    def adjustments(self) -> Iterable[Adjustment]:
        return self.moves


def _expected_gram(areas: Areas) -> Array:
    """Return the mean of z z' (p + 1, p + 1) that labels drawn at random within groups would have.

    Here z is 1 and a row's features, less their means over all the rows of its group.
    """
    weights = areas.grouping.sum(areas.grouping.weights)
    gram = np.eye(areas.features.shape[1] + 1)
    gram[1:, 1:] = np.tensordot(weights / weights.sum(), areas.spreads, 1)
    return gram
