"""The fit of the stand-ins' model to every row: a pass for each step, and one for its scores."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.least_squares import PartialHat
from ssinference.core.products import mix
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import Predictor
from ssinference.engine.estimand import LabeledGroup, Pass
from ssinference.errors import DataError
from ssinference.formula.features import Features
from ssinference.regression.absorb import FixedEffects
from ssinference.regression.columns import ModelColumns
from ssinference.regression.equations import Curvature, Equation, Observations
from ssinference.regression.labeled_fit import (
    CONVERGED,
    Form,
    LabeledFit,
    cause,
    constant_model,
)
from ssinference.regression.newton import NoSolution, Search, Solution
from ssinference.regression.predict_then_debias import WholeFit
from ssinference.tables.rows import Rows, Tally

# Beyond this many rows, an unlabeled row's leverage is taken as 0, and the search stops early: the
# last pass takes one more step, which leaves an error of about the cube of this one.
MANY_ROWS = 200_000
_NEARLY_CONVERGED = 1e-3
_LEVERAGE_POWERS = tuple(sorted({each.leverage_power for each in COV_TYPES.values()} - {0}))
_FAR_WORSE = 100  # times the labeled rows' deviance about a constant


@dataclass(frozen=True)
class Observer:
    """Reads the stand-ins' design and response from the features of some rows. It pickles."""

    columns: ModelColumns
    response: int | Predictor  # a feature, or a regression on the features
    limits: tuple[float, float] | None = None  # of the family's range
    effects: FixedEffects | None = None

    def __call__(self, rows: Rows, features: Array) -> Observations:
        """Return what the model is fitted to."""
        source = self.response
        response = features[source] if isinstance(source, int) else source(features)[0]
        if self.limits is not None:
            response = response.clip(*self.limits)
        data = self.columns.observations(features, response)
        if self.effects is None:
            return data
        values = np.vstack([data.design, response]) - self.effects.shift[:, None]
        values -= self.effects.fitted(self.effects.places(rows))
        return Observations(values[:-1], values[-1])


@dataclass(frozen=True)
class StandInModel:
    """The model with the stand-ins in it, and its fit to the labeled rows."""

    observer: Observer
    fit: LabeledFit

    def search(self, form: Form, weights: Array) -> Search:
        """Start from the labeled rows' fit, or nearer to a constant if that is wild elsewhere."""
        equation, data, family = self.fit.equation, self.fit.data, form.family
        if equation.linear or family is None:
            return Search(equation, equation.standardised)
        level = np.full(len(weights), np.mean(family.given.starting_mu(data.response)))
        with np.errstate(all="ignore"):
            fallback = constant_model(equation.basis, family, data)
            spread = np.average(family.deviance(data.response, level), weights=weights)
        least = self.fit.curvature.deviance
        reach = 1 if family.name == "Binomial" else _FAR_WORSE  # only counts have long tails
        return Search(equation, fallback, least + reach * (abs(spread) + abs(least)))


@dataclass(frozen=True)
class _CurvatureFeatures:
    observer: Observer
    equation: Equation

    @property
    def names(self) -> list[str]:
        return ["information"] * self.equation.width

    terms = names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.fill(rows, self.observer(rows, earlier), out)

    def fill(self, rows: Rows, data: Observations, out: Array) -> None:
        self.equation.write(data, out)


@dataclass(frozen=True)
class _ScoreFeatures:
    """Each row's score, and then the same over each power of one less its leverage."""

    observer: Observer
    solution: Solution
    total_weight: float
    powers: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        return ["score"] * (len(self.solution.equation.basis) * (1 + len(self.powers)))

    terms = names

    @property
    def whitening(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.solution.curvature.expected))

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.fill(rows, self.observer(rows, earlier), out)

    def fill(self, rows: Rows, data: Observations, out: Array) -> None:
        scores, effects = self.solution.equation.scores(data), self.observer.effects
        plain, *corrected = np.split(out, 1 + len(self.powers))
        np.multiply(scores.columns, scores.residuals * (scores.root / scores.deviation), out=plain)
        if scores.extra is not None:
            plain += scores.extra
        if not self.powers:
            return
        weights = 1.0 if rows.weights is None else rows.weights
        axes = mix(self.whitening, scores.columns)
        leverage = np.einsum("ij,ij->j", axes, axes) * scores.root**2 * weights / self.total_weight
        if effects is not None:
            leverage += effects.leverage(effects.places(rows), weights)
        room = np.where(leverage > 1 - 1e-9, 1, 1 - leverage)
        for target, power in zip(corrected, self.powers, strict=True):
            np.divide(plain, room**power, out=target)


@dataclass(frozen=True)
class WholePass:
    """One pass of the fits of some models to every row of a group."""

    group: LabeledGroup
    form: Form
    inputs: Features
    models: Sequence[StandInModel]
    finish: Callable[[list[WholeFit]], GroupEstimates]
    states: Sequence[Search | Solution]
    earlier: TwoPhaseSample | None = None  # of the pass before; the first one sums the inputs too

    @cached_property
    def _parts(self) -> dict[int, _CurvatureFeatures | _ScoreFeatures]:
        """The features of each model that has work in this pass, by its place."""
        each = list(enumerate(zip(self.models, self.states, strict=True)))
        if any(isinstance(state, Search) for state in self.states):
            return {
                index: _CurvatureFeatures(model.observer, state.equation)
                for index, (model, state) in each
                if isinstance(state, Search)
            }
        sample = self.earlier
        assert sample is not None
        matters = sample.size <= MANY_ROWS or self.models[0].observer.effects is not None
        matters &= sample.design.clusters is None and not sample.ideal
        powers = _LEVERAGE_POWERS if matters else ()
        return {
            index: _ScoreFeatures(model.observer, state, sample.total_weight, powers)
            for index, (model, state) in each
            if isinstance(state, Solution)
        }

    @cached_property
    def features(self) -> Features:
        """The features to sum."""
        values, rows = [], self.group.rows
        for index, part in self._parts.items():
            values.append(np.empty((len(part.names), rows.size)))
            with np.errstate(all="ignore"):
                part.fill(rows, self.models[index].fit.data, values[-1])
        join = self.inputs.followed_by if self.earlier is None else self.inputs.replaced_by
        return join(list(self._parts.values()), np.vstack(values))

    def loadings(self, sample: TwoPhaseSample, index: int) -> Array:
        """Return the loadings that give one model's features, with their shift put back."""
        later = sum(len(part.names) for place, part in self._parts.items() if place >= index)
        start = len(sample.shift) - later
        own = slice(start, start + len(self._parts[index].names))
        return np.vstack([sample.shift[own], np.eye(len(sample.shift))[:, own]])

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates | Pass:
        """Take a step in each search, or finish if this was the pass for the scores."""
        states, wholes = list(self.states), []
        for index, part in self._parts.items():
            loadings, state = self.loadings(sample, index), states[index]
            means = loadings[0] + sample.mean @ loadings[1:]
            if isinstance(part, _ScoreFeatures):
                wholes.append(self._whole(part, self.models[index].fit, sample, loadings, means))
            elif isinstance(state, Search):
                curvature = part.equation.curvature(means, sample.second_moment(loadings))
                states[index] = self._advance(state, curvature, sample)
        return self.finish(wholes) if wholes else replace(self, states=states, earlier=sample)

    def _advance(
        self, search: Search, found: Curvature, sample: TwoPhaseSample
    ) -> Search | Solution:
        many = MANY_ROWS < sample.size < np.inf
        try:
            return search.advance(found, _NEARLY_CONVERGED if many else CONVERGED)
        except NoSolution as failure:
            raise DataError(
                f"The labeled rows{self.group.place} can be fitted, but on all rows "
                f"{cause(self.form, failure)}."
            ) from None

    def _whole(
        self,
        part: _ScoreFeatures,
        fit: LabeledFit,
        sample: TwoPhaseSample,
        loadings: Array,
        means: Array,
    ) -> WholeFit:
        equation, effects = part.solution.equation, part.observer.effects
        count, rows = len(equation.basis), self.group.rows
        bread = equation.basis.back @ np.linalg.inv(part.solution.curvature.information)
        with np.errstate(all="ignore"):
            scores = equation.scores(fit.data)
        weighted, root = scores.columns * scores.root, np.sqrt(sample.shares)
        size = rows.size + (self.group.rows.size if sample.ideal else int(sample.unlabeled.count))
        rank, leverage = 0, np.zeros(rows.size)
        if effects is not None and not sample.ideal:
            places = effects.places(rows)
            rank = effects.rank(places, sample.design.clusters)
            leverage = effects.leverage(places, sample.design.weights)
        # Against a known population these terms are zero, but their corrections must be finite.
        scale = (np.sqrt(sample.design.weights) if sample.ideal else root) / scores.deviation
        hat = PartialHat((part.whitening @ weighted * root).T, scale, size, rank, leverage)
        plain, *others = (
            block @ bread.T / sample.total_weight
            for block in np.split(loadings, 1 + len(part.powers), axis=1)
        )
        corrected = dict(zip(part.powers, others, strict=True))
        return WholeFit(
            equation.coefficients + bread @ means[:count],
            sample,
            (bread @ weighted * (sample.shares / scores.deviation)).T,
            scores.residuals[:, None],
            hat,
            plain,
            corrected,
            0.0 if scores.extra is None else (bread @ scores.extra * sample.shares).T,
        )
