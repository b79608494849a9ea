"""The coefficients of a regression in one group, as an estimand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssinference.design.features import Derived, FeatureMap, Features
from ssinference.design.matrix import Design
from ssinference.errors import DataError
from ssinference.estimation import Array
from ssinference.estimation.glm import Equation, LabeledFit, fit_equation
from ssinference.estimation.influence import Influence
from ssinference.estimation.regression_estimator import Predictor
from ssinference.estimation.sample import Sample
from ssinference.estimation.twin import WholeFit, labels_only, twin_fit
from ssinference.fitting.estimand import LabeledGroup, Pass
from ssinference.fitting.means import describe, regress
from ssinference.tables.rows import Rows, Tally

_MOST_PASSES = 50
_CONVERGED = 1e-9  # of a standardised coefficient


@dataclass(frozen=True)
class _ModelColumns:
    """The design whose coefficients are wanted, as features."""

    design: Design

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def terms(self) -> list[str]:
        return self.design.terms

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.design.fill(rows, out, tally)


@dataclass(frozen=True)
class _FittedMean:
    """A GLM's own fitted mean, so that the working regression starts from it."""

    equation: Equation

    def __call__(self, earlier: Array, out: Array) -> None:
        out[0] = self.equation.mean(earlier)


@dataclass(frozen=True)
class _Scoring:
    """The features of one step of Fisher scoring: the information's root, and then the score."""

    equation: Equation
    predictor: Predictor

    def stand_in(self, features: Array) -> Array:
        """Return the working regression's prediction, held in the family's range."""
        family = type(self.equation.family).__name__
        low = -np.inf if family in ("NoneType", "Gaussian") else 0
        return np.asarray(
            self.predictor(features)[0].clip(low, 1 if family == "Binomial" else None)
        )

    def __call__(self, earlier: Array, out: Array) -> None:
        equation, count = self.equation, len(out) // 2
        out[:count] = equation.information_root(earlier)
        out[count:] = equation.direction(earlier) * (
            self.stand_in(earlier) - equation.mean(earlier)
        )

    def part(self) -> Derived:
        count = len(self.equation.back)
        return Derived(["information"] * count + ["score"] * count, self)


class Coefficients:
    """The coefficients that a model would have if every row had a label, by the twin fit."""

    def __init__(self, group: LabeledGroup, design: Design, family: Any) -> None:
        self.design, self._group, self._family = design, group, family
        matrix = design.matrix(group.rows)
        self.theta = self._fit(matrix, group.responses[:, 0])
        kept = [design.names[index] for index in self.theta.equation.kept]
        self.names = ["Intercept"] * design.intercept + kept
        parts: list[Any] = [_ModelColumns(design)]
        own = matrix
        if family is not None:
            parts.append(Derived(["fitted mean"], _FittedMean(self.theta.equation)))
            own = np.hstack([matrix, group.responses - self.theta.residuals])
        auxiliary, values = group.working_model.learn(
            group.rows, group.responses, group.weights, beside=own
        )
        values, start = np.hstack([own, values]), own.shape[1]
        self._inputs = Features.of(FeatureMap([*parts, auxiliary]), values, group.weights)
        working = regress(self._inputs, group.responses, auxiliary, start, first=0)
        self.regressions = [working]
        self.details = [describe(self._inputs, working, auxiliary, start)]
        scoring = _Scoring(self.theta.equation, self._inputs.predictor(working))
        self._values, self._stand_in = values.T, scoring.stand_in(values.T)
        self.gamma = self._fit(matrix, self._stand_in)
        self._scoring = replace(scoring, equation=self.gamma.equation)
        self.features = self._inputs.extended(self._scoring.part())

    def _fit(self, matrix: Array, response: Array) -> LabeledFit:
        design, group = self.design, self._group
        try:
            return fit_equation(
                matrix, design.names, design.intercept, response, group.weights, self._family
            )
        except DataError as error:
            raise DataError(f"On the labeled rows{group.place}, {error}.") from error

    def labels_only(self, sample: Sample) -> Influence:
        """Return the model's fit to the labeled rows."""
        return labels_only(sample, self.theta, self._group.responses, self.names)

    def influence(self, sample: Sample) -> Influence | Pass:
        """Take the first step of fitting the stand-in on every row."""
        return self.step(sample, self._scoring, 1)

    def informations(self, sample: Sample) -> tuple[Array, Array]:
        """Return the mean information of the labeled rows, and of all rows, in a pass."""
        count = len(self.names)
        loadings = np.vstack([sample.shift, np.eye(len(sample.shift))])[:, -2 * count : -count]
        values, shares = sample.evaluate(loadings), sample.fit_weights / sample.fit_weights.sum()
        return (values.T * shares) @ values, sample.second_moment(loadings)

    def step(self, sample: Sample, scoring: _Scoring, passes: int) -> Influence | Pass:
        """Take a step of Fisher scoring from a pass's sums; finish if it is negligible."""
        count, equation = len(self.names), scoring.equation
        inverse = np.linalg.pinv(self.informations(sample)[1], hermitian=True)
        step = inverse @ (sample.mean + sample.shift)[-count:]
        moved = replace(equation, standardised=equation.standardised + step)
        size = np.abs(equation.standardised).max() + np.std(self._stand_in) * (not self._family)
        if not np.abs(step).max() <= _CONVERGED * size:
            if passes == _MOST_PASSES or not np.isfinite(step).all():
                raise DataError(
                    f"The fit to all rows{self._group.place} does not converge. Try another link "
                    "or fewer terms, and check the unlabeled rows for outlying values."
                )
            scoring = replace(scoring, equation=moved)
            return _NextStep(self._inputs.replaced_by(scoring.part()), self, scoring, passes + 1)
        bread = equation.back @ inverse
        levers = (bread @ equation.direction(self._values) * sample.shares).T
        loadings = sample.centred(np.eye(len(sample.shift))[:, -count:] @ bread.T)
        whole = WholeFit(moved, sample, levers, loadings)
        stand_in = self._stand_in[:, None]
        return twin_fit(self.theta, self.gamma, whole, self.regressions[0], stand_in, self.names)


@dataclass(frozen=True)
class _NextStep:
    """A further pass of the fit to all rows."""

    features: Features
    estimand: Coefficients
    scoring: _Scoring
    passes: int

    def influence(self, sample: Sample) -> Influence | Pass:
        return self.estimand.step(sample, self.scoring, self.passes)
