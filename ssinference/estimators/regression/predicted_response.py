"""The working regression of a regression model, and the proxy response that comes of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.arrays import Array
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.estimators.means import describe, regress
from ssinference.estimators.regression.arguments import Regression
from ssinference.estimators.regression.columns import ModelColumns, ProxyColumns
from ssinference.estimators.regression.fixed_effects import FixedEffects
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.fitting.equations import Equation, Observations
from ssinference.fitting.working_regression import Predictor, WorkingRegression
from ssinference.formula.covariates import Derived, FeatureMap, Features, Part
from ssinference.io.rows import Rows

_FARTHEST_MEAN = 1e6  # times the largest labeled one, so that a wild row cannot overflow


@dataclass(frozen=True)
class ProxyData:
    """How the proxies' design and response follow from the features of any row. It pickles."""

    columns: ModelColumns
    response: int | Predictor  # a feature, or a regression on the features
    limits: tuple[float, float] | None = None  # of the family's range
    effects: FixedEffects | None = None

    def on(self, rows: Rows, features: Array) -> Observations:
        """Return what the model is fitted to, given some rows' features (p, n)."""
        if isinstance(self.response, int):
            response = features[self.response]
        else:
            response = self.response(features)[0]
        if self.limits is not None:
            response = response.clip(*self.limits)
        data = self.columns.observations(features, response)
        return data if self.effects is None else within_levels(data, self.effects, rows)

    def gradient(self, features: Array) -> Array:
        """Return the derivatives (q, n) of a trained response by its constant and its slopes."""
        size = features.shape[1]
        if isinstance(self.response, int):
            return np.empty((0, size))
        gradient = np.vstack([np.ones(size), features - self.response.shift[:, None]])
        if self.limits is not None:
            response = self.response(features)[0]
            gradient[:, response != response.clip(*self.limits)] = 0
        return gradient


def within_levels(data: Observations, effects: FixedEffects, rows: Rows) -> Observations:
    """Take the fixed effects out of a design and its response."""
    values = effects.demeaned(np.vstack([data.design, data.response]), effects.places(rows))
    return Observations(values[:-1], values[-1])


@dataclass(frozen=True)
class _FittedMean:
    """A GLM's own fitted mean, so that the working regression starts from it."""

    columns: ModelColumns
    equation: Equation
    limits: tuple[float, float]

    @classmethod
    def of(
        cls, columns: ModelColumns, theta: LabeledFit, limits: tuple[float, float]
    ) -> _FittedMean:
        reach = _FARTHEST_MEAN * np.abs(theta.fitted).max()
        return cls(columns, theta.equation, (max(limits[0], -reach), min(limits[1], reach)))

    def __call__(self, earlier: Array, out: Array) -> None:
        data = self.columns.observations(earlier, out[0])
        with np.errstate(all="ignore"):
            mean = self.equation.mean(data.design, data.offset)
        out[0] = np.nan_to_num(mean).clip(*self.limits)


class ProxyResponse:
    """The features that every row has, and the responses that are made of them.

    `sample` has those features' moments over all rows, once a penalty has asked for them. A
    `smoothed` response is drawn towards theta's fitted means, though no auxiliary terms were given.

    Attributes
    ----------
    features, values
        The proxies' design, any predicted response, a GLM's fitted mean and the auxiliary terms;
        and their values on the labeled rows, (p, n).
    working, details
        The regression of the response on all of those, and its lines for the summary.
    proxies
        What the estimator uses; and after it the machine's own prediction, if that is something
        else.
    trained
        The regression that made the first, if one did.
    """

    def __init__(
        self,
        group: Batch,
        regression: Regression,
        columns: ProxyColumns,
        theta: LabeledFit,
        sample: TwoPhaseSample | None = None,
        smoothed: bool = False,
    ) -> None:
        self.smoothed = smoothed
        family = regression.family
        limits = None if family is None or family.linear else family.limits
        trains = regression.auxiliary is not None or regression.known_first_stage
        trains |= smoothed and regression.response_is_gold
        parts: list[Part] = [columns]
        if limits is not None and (trains or smoothed):
            parts.append(Derived(["fitted mean"], _FittedMean.of(columns.columns, theta, limits)))
        of_model = FeatureMap(parts).matrix(group.rows)
        auxiliary, of_auxiliary = group.working_model.learn(
            group.rows, group.responses, group.weights, beside=of_model
        )
        first_auxiliary = of_model.shape[1]
        self.values = np.hstack([of_model, of_auxiliary]).T
        self.features = Features.of(FeatureMap([*parts, auxiliary]), self.values.T, group.groups)
        self.working = regress(self.features, group.responses, auxiliary, first_auxiliary, first=0)
        if sample is not None:
            self.working = self.working.finished(sample)
        self.details = describe(self.features, self.working, auxiliary, first_auxiliary)

        responses: list[int | Predictor] = []
        self.trained: WorkingRegression | None = None
        if trains:
            self.trained = self.working
            if limits is not None and np.isinf(limits[1]):
                self.trained = self._with_or_without(first_auxiliary - 1, sample)
            responses.append(self.trained.predictor(self.features))
        prediction = len(columns.names) - 1
        if smoothed and not trains:  # a regression would only return the response itself
            responses.append(self._halfway_between(prediction, first_auxiliary - 1))
        if regression.predicted:
            responses.append(prediction)
        self.proxies = [ProxyData(columns.columns, source, limits) for source in responses]

    def _halfway_between(self, first: int, second: int) -> Predictor:
        """Return the mean of two of the features."""
        (shift,) = self.features.shift
        slopes = np.zeros((len(shift), 1))
        slopes[[first, second]] = 0.5
        return Predictor(shift, slopes, shift @ slopes)

    def label_weights(self) -> Array:
        """Return each label's weight (q, n) in a trained response's constant and slopes."""
        width, size = self.values.shape
        if self.trained is None:
            return np.empty((0, size))
        fit = self.trained.fit
        (factor,) = self.trained.widened(fit.factor, width)
        return np.vstack([fit.groups.shares, factor @ fit.basis[:, 1:].T * fit.columns.root])

    def _with_or_without(self, mean: int, sample: TwoPhaseSample | None) -> WorkingRegression:
        """Leave out an unbounded fitted mean, the feature at `mean`, unless it clearly helps.

        Beside the linear columns it acts as a square, whose slope a few far rows decide, and which
        is then carried to unlabeled rows that lie further still. The penalty is Schwarz's.
        """
        working = self.working
        others = np.delete(working.columns, mean)
        without = working.refitted(self.features, others)
        if sample is not None:
            without = without.finished(sample)
        size = len(working.responses)
        schwarz = size ** (1 / size)
        return working if without.press[0, 0] > schwarz * working.press[0, 0] else without
