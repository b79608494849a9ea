"""The working regression of a regression model, and the stand-in response that comes of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import Hat, leave_one_out_errors
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import LabeledGroup
from ssinference.formula.features import Derived, FeatureMap, Features
from ssinference.means.estimand import describe, regress
from ssinference.regression.arguments import Regression
from ssinference.regression.columns import ModelColumns
from ssinference.regression.equations import Equation
from ssinference.regression.labeled_fit import LabeledFit
from ssinference.regression.stand_ins import StandInColumns
from ssinference.regression.whole_fit import Observer


@dataclass(frozen=True)
class _FittedMean:
    """A GLM's own fitted mean, so that the working regression starts from it."""

    columns: ModelColumns
    equation: Equation
    limits: tuple[float, float]

    def __call__(self, earlier: Array, out: Array) -> None:
        data = self.columns.observations(earlier, out[0])
        with np.errstate(all="ignore"):
            mean = self.equation.mean(data.design, data.offset)
        out[0] = np.nan_to_num(mean).clip(*self.limits)


class StandInResponse:
    """The features that every row has, and the responses that are made of them.

    Attributes
    ----------
    features, values
        The stand-ins' design, any guessed response, a GLM's fitted mean and the auxiliary terms;
        and their values on the labeled rows, a row for each feature.
    working, details
        The regression of the response on all of those, and its lines for the summary.
    observers
        What the estimator uses; and after it the machine's own guess, if that is something else.
    trained
        The projection of the regression that made the first, if one did.
    """

    def __init__(
        self,
        group: LabeledGroup,
        regression: Regression,
        columns: StandInColumns,
        theta: LabeledFit,
    ) -> None:
        family, trains = regression.family, regression.auxiliary is not None
        limits = None if family is None or family.linear else family.limits
        parts: list[Any] = [columns]
        own = FeatureMap(parts).matrix(group.rows)
        if limits is not None and trains:
            reach = 1e6 * np.abs(theta.fitted).max()  # a wild row elsewhere must not overflow
            held = max(limits[0], -reach), min(limits[1], reach)
            fitted, mean = (
                _FittedMean(columns.columns, theta.equation, held),
                np.empty((1, len(own))),
            )
            fitted(own.T, mean)
            parts.append(Derived(["fitted mean"], fitted))
            own = np.hstack([own, mean.T])
        auxiliary, values = group.working_model.learn(
            group.rows, group.responses, group.weights, beside=own
        )
        self.values, start = np.hstack([own, values]).T, own.shape[1]
        self.features = Features.of(FeatureMap([*parts, auxiliary]), self.values.T, group.weights)
        self.working = regress(self.features, group.responses, auxiliary, start, first=0)
        self.details = describe(self.features, self.working, auxiliary, start)
        sources: list[Any] = [len(columns.names) - 1] if regression.guessed else []
        self.trained: Hat | None = None
        if trains:
            unbounded = limits is not None and np.isinf(limits[1])
            chosen = self._with_or_without(start - 1) if unbounded else self.working
            sources.insert(0, self.features.predictor(chosen))
            self.trained = chosen.hat
        self.observers = [Observer(columns.columns, source, limits) for source in sources]

    def _with_or_without(self, mean: int) -> WorkingRegression:
        """Leave out an unbounded fitted mean, unless it clearly helps to predict.

        Beside the linear columns it acts as a square, whose slope a few far rows decide, and which
        is then carried to unlabeled rows that lie further still. The penalty is Schwarz's.
        """
        features, responses = self.features, self.working.responses
        others, size = np.delete(self.working.columns, mean), len(responses)
        ordered, widths = features.centred[:, [*others, mean]], [len(others), len(others) + 1]
        without, with_mean = leave_one_out_errors(ordered, responses, features.weights, widths)
        if without - with_mean > np.log(size) / size:
            return self.working
        return WorkingRegression.of(
            features.centred, features.shift, features.weights, responses, others
        )
