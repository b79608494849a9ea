"""The fit of the proxies' model to every row: a pass for each step, and one for its scores."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import mix
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import DataError
from ssinference.estimators.fit import Pass
from ssinference.estimators.regression.instruments import FirstStage, FirstStageTest
from ssinference.estimators.regression.labeled_fit import CONVERGED, LabeledFit, constant_model
from ssinference.estimators.regression.predicted_response import ProxyData
from ssinference.fitting.equations import Equation, Observations, ScoreAndHessian
from ssinference.fitting.hat import Hat
from ssinference.fitting.newton import Form, NewtonState, NoSolution, Solution, cause
from ssinference.formula.covariates import Features
from ssinference.inference.estimate import Estimate
from ssinference.io.rows import Rows, Tally
from ssinference.variance.cov_types import HC0, CovType, correcting_types
from ssinference.variance.meat import meat

# Beyond this many rows, an unlabeled row's leverage is taken as 0, and the search stops early: the
# last pass takes one more step, which leaves an error of about the cube of this one.
MANY_ROWS = 200_000
_NEARLY_CONVERGED = 1e-3
_FAR_WORSE = 100  # times the labeled rows' deviance about a constant


@dataclass(frozen=True)
class FullSampleFit:
    """The proxies' model on every row, with the parts of its influence phi_all.

    On a labeled row that is weights * residuals + misfit, and on any other w z @ loadings.

    Attributes
    ----------
    weights, residuals, misfit
        As in `LabeledFit`, but with the labeled rows as parts of all rows.
    corrected_loadings
        The loadings of the terms corrected for leverage, by the covariance type's name.
    leverage_loadings
        With clusters, those (p + 1, 1) of a row's leverage over its share of all rows.
    first_stage
        The test of its instruments, if it has any.
    """

    proxies: ProxyData
    equation: Equation
    coefficients: Array
    sample: TwoPhaseSample
    weights: Array
    residuals: Array
    hat: Hat
    loadings: Array
    corrected_loadings: Mapping[str, Array]
    leverage_loadings: Array
    misfit: Array | float = 0.0
    first_stage: FirstStageTest | None = None

    def cluster_leverage(self, design: SamplingDesign) -> Array:
        """Return the sum of the leverages in each cluster of a one-way design, (G,)."""
        constant, slopes = np.split(self.leverage_loadings, [1])
        shares, parts = self.sample.under(design).mixed(slopes).cluster_parts().T
        return np.asarray(shares * constant.item() + parts)

    def covariance(self, design: SamplingDesign) -> Array:
        """Return the plain sandwich of phi_all."""
        labeled = self.weights * self.residuals + self.misfit
        terms = self.sample.under(design).terms(labeled, self.loadings)
        return np.asarray(meat(design, terms, HC0).matrix)


@dataclass(frozen=True)
class ProxyModel:
    """The model with the proxies in it, and its fit to the labeled rows."""

    proxies: ProxyData
    fit: LabeledFit

    def state(self, form: Form, weights: Array) -> NewtonState:
        """Start from the labeled rows' fit, or nearer to a constant if that is wild elsewhere."""
        equation = self.fit.equation
        family = form.family
        if equation.linear or family is None:
            return NewtonState(equation, equation.standardised)
        data = self.fit.data
        level = np.full(len(weights), np.mean(family.given.starting_mu(data.response)))
        with np.errstate(all="ignore"):
            fallback = constant_model(equation.basis, family, data)
            null_deviance = np.average(family.deviance(data.response, level), weights=weights)
        deviance = self.fit.solution.derivatives.deviance
        reach = 1 if family.name == "Binomial" else _FAR_WORSE  # only counts have long tails
        return NewtonState(
            equation, fallback, deviance + reach * (abs(null_deviance) + abs(deviance))
        )


@dataclass(frozen=True)
class _NewtonFeatures:
    """The features that give a step of Newton's method."""

    proxies: ProxyData
    equation: Equation

    @property
    def names(self) -> list[str]:
        return ["information"] * self.equation.width

    terms = names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.fill(rows, self.proxies.on(rows, earlier), out)

    def fill(self, rows: Rows, data: Observations, out: Array) -> None:
        self.equation.write(data, out)


@dataclass(frozen=True)
class _ScoreFeatures:
    """Each row's score, and then the same as each of `cov_types` corrects it for leverage.

    Any first stage's scores follow. With `clustered` rows, the last feature is the row's leverage
    over its share of all rows.
    """

    proxies: ProxyData
    solution: Solution
    total_weight: float
    cov_types: Sequence[CovType]
    clustered: bool

    @property
    def score_count(self) -> int:
        return len(self.solution.equation.basis) * (1 + len(self.cov_types))

    @cached_property
    def first_stage(self) -> FirstStage | None:
        return None if self.solution.derivatives.first_stage is None else FirstStage(self.solution)

    @property
    def of_first_stage(self) -> slice:
        count = self.first_stage.effects.size if self.first_stage else 0
        return slice(self.score_count, self.score_count + count)

    @property
    def names(self) -> list[str]:
        names = ["score"] * self.of_first_stage.stop
        return [*names, "leverage"] if self.clustered else names

    terms = names

    @cached_property
    def whitening(self) -> Array:
        """The matrix (k, k) that makes the information the identity."""
        return np.linalg.inv(np.linalg.cholesky(self.solution.derivatives.expected))

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.fill(rows, self.proxies.on(rows, earlier), out)

    def fill(self, rows: Rows, data: Observations, out: Array) -> None:
        scores = self.solution.equation.scores(data)
        plain, *corrected = np.split(out[: self.score_count], 1 + len(self.cov_types))
        np.multiply(scores.columns, scores.residuals * (scores.root / scores.deviation), out=plain)
        if scores.misfit is not None:
            plain += scores.misfit
        if self.first_stage:
            out[self.of_first_stage] = self.first_stage.scores(data.design)
        if not (corrected or self.clustered):
            return
        axes = mix(self.whitening, scores.columns)
        distance = np.einsum("ij,ij->j", axes, axes) * scores.root**2
        if self.clustered:
            out[-1] = distance
            return
        weights = 1.0 if rows.weights is None else rows.weights
        leverage = distance * weights / self.total_weight
        effects = self.proxies.effects
        if effects is not None:
            leverage += effects.leverage(effects.places(rows), weights)
        for target, cov_type in zip(corrected, self.cov_types, strict=True):
            np.multiply(plain, cov_type.inflation(leverage), out=target)


@dataclass(frozen=True)
class FullSamplePass:
    """One pass of the fits of some models to every row of a group."""

    group: Batch
    form: Form
    inputs: Features
    models: Sequence[ProxyModel]
    finish: Callable[[list[FullSampleFit]], Estimate]
    states: Sequence[NewtonState | Solution | None]  # None for a naive model that has no fit
    earlier: TwoPhaseSample | None = None  # of the pass before; the first one sums the inputs too

    @cached_property
    def _parts(self) -> dict[int, _NewtonFeatures | _ScoreFeatures]:
        """The features of each model that has work in this pass, by its place."""
        searching = any(isinstance(state, NewtonState) for state in self.states)
        parts: dict[int, _NewtonFeatures | _ScoreFeatures] = {}
        for index, state in enumerate(self.states):
            proxies = self.models[index].proxies
            if isinstance(state, NewtonState):
                parts[index] = _NewtonFeatures(proxies, state.equation)
            elif state is not None and not searching:
                parts[index] = self._score_features(proxies, state)
        return parts

    def _score_features(self, proxies: ProxyData, solution: Solution) -> _ScoreFeatures:
        sample = self.earlier
        assert sample is not None
        clustered = sample.design.cluster_dimensions > 0
        rows_have_leverage = sample.size[0] <= MANY_ROWS or proxies.effects is not None
        cov_types = []
        if rows_have_leverage and not clustered and not sample.ideal:
            cov_types = correcting_types(clustered=False)
        return _ScoreFeatures(proxies, solution, sample.total_weight[0], cov_types, clustered)

    @cached_property
    def features(self) -> Features:
        """The features to sum."""
        rows = self.group.rows
        blocks = []
        for index, part in self._parts.items():
            block = np.empty((len(part.names), rows.size))
            with np.errstate(all="ignore"):
                part.fill(rows, self.models[index].fit.data, block)
            blocks.append(block)
        parts = list(self._parts.values())
        if self.earlier is None:
            return self.inputs.followed_by(parts, np.vstack(blocks))
        return self.inputs.replaced_by(parts, np.vstack(blocks))

    def loadings(self, sample: TwoPhaseSample, index: int) -> Array:
        """Return the loadings that give one model's features, with their shift put back."""
        count = sample.width
        from_here = sum(len(part.names) for place, part in self._parts.items() if place >= index)
        start = count - from_here
        span = slice(start, start + len(self._parts[index].names))
        return np.vstack([sample.shift[0, span], np.eye(count)[:, span]])

    def estimate(self, sample: TwoPhaseSample) -> Estimate | Pass:
        """Take a step in each search, or finish if this was the pass for the scores."""
        states = list(self.states)
        full_fits = []
        for index, part in self._parts.items():
            state = states[index]
            loadings = self.loadings(sample, index)
            means = loadings[0] + sample.mean[0] @ loadings[1:]
            if isinstance(part, _ScoreFeatures):
                data = self.models[index].fit.data
                full_fits.append(self._full_fit(part, data, sample, loadings, means))
            elif isinstance(state, NewtonState):
                derivatives = part.equation.derivatives(means, sample.second_moment(loadings)[0])
                states[index] = self._advance(state, derivatives, sample, is_naive=index > 0)
        if full_fits:
            return self.finish(full_fits)
        return replace(self, states=states, earlier=sample)

    def _advance(
        self,
        state: NewtonState,
        derivatives: ScoreAndHessian,
        sample: TwoPhaseSample,
        is_naive: bool,
    ) -> NewtonState | Solution | None:
        many = MANY_ROWS < sample.size[0] < np.inf
        try:
            return state.advance(derivatives, _NEARLY_CONVERGED if many else CONVERGED)
        except NoSolution as failure:
            if is_naive:  # it is only for comparison
                return None
            raise DataError(
                f"The labeled rows{self.group.place} can be fitted, but on all rows "
                f"{cause(self.form, failure)}."
            ) from None

    def _full_fit(
        self,
        part: _ScoreFeatures,
        data: Observations,
        sample: TwoPhaseSample,
        loadings: Array,
        means: Array,
    ) -> FullSampleFit:
        """Finish a fit, given its labeled `data` and the loadings and means of its scores."""
        equation = part.solution.equation
        bread = part.solution.bread
        with np.errstate(all="ignore"):
            scores = equation.scores(data)
        columns = scores.columns * scores.root
        axes = (part.whitening @ columns * np.sqrt(sample.shares)).T
        blocks = np.split(loadings[:, : part.score_count], 1 + len(part.cov_types), axis=1)
        plain, *corrected = (block @ bread.T / sample.total_weight for block in blocks)
        names = [cov_type.name for cov_type in part.cov_types]
        mean_score = means[: len(equation.basis)]
        hat = self._hat(part.proxies, sample, axes, scores.deviation)
        first_stage = None
        if part.first_stage:
            of_scores = loadings[:, part.of_first_stage] / sample.total_weight
            first_stage = FirstStageTest(
                part.first_stage,
                data.design,
                hat,
                sample.shares,
                sample.with_every_unit(),
                of_scores,
            )
        return FullSampleFit(
            part.proxies,
            equation,
            equation.coefficients + bread @ mean_score,
            sample,
            (bread @ columns * (sample.shares / scores.deviation)).T,
            scores.residuals[:, None],
            hat,
            plain,
            dict(zip(names, corrected, strict=True)),
            loadings[:, part.of_first_stage.stop :],
            0.0 if scores.misfit is None else (bread @ scores.misfit * sample.shares).T,
            first_stage,
        )

    def _hat(
        self, proxies: ProxyData, sample: TwoPhaseSample, axes: Array, deviation: Array | float
    ) -> Hat:
        """Return the labeled rows of the projection of the fit to all rows."""
        design = sample.design
        if sample.ideal:  # its terms are then zero, but their corrections must be finite
            return Hat.of(axes, np.sqrt(design.weights) / deviation).within_larger_fit(
                2 * design.nobs
            )
        hat = Hat.of(axes, np.sqrt(sample.shares) / deviation).within_larger_fit(
            int(sample.size[0])
        )
        effects = proxies.effects
        if effects is None:
            return hat
        return effects.hat(hat, effects.places(self.group.rows), design)
