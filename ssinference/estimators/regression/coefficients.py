"""The estimator of a regression's coefficients in one group."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ssinference.arrays import Array
from ssinference.data.labeled import Batch, GroupError
from ssinference.data.sample import TwoPhaseSample
from ssinference.errors import listing
from ssinference.estimators.fit import BatchFit, Fit, Pass
from ssinference.estimators.regression.arguments import Regression
from ssinference.estimators.regression.columns import ProxyColumns, group_error
from ssinference.estimators.regression.fixed_effects import FixedEffects
from ssinference.estimators.regression.floors import binary_floor, rare_errors, response_errors
from ssinference.estimators.regression.full_sample import FullSampleFit, FullSamplePass, ProxyModel
from ssinference.estimators.regression.instruments import (
    FirstStageTest,
    with_first_stage,
    with_misfit,
)
from ssinference.estimators.regression.labeled_fit import LabeledFit, fit_equation
from ssinference.estimators.regression.predict_then_debias import (
    ThreeFits,
    Tuning,
    labels_only,
    naive_fit,
    predict_then_debias,
    three_fits,
    with_influence,
)
from ssinference.estimators.regression.predicted_response import (
    ProxyData,
    ProxyResponse,
    within_levels,
)
from ssinference.fitting.equations import Observations
from ssinference.fitting.newton import FitFailure, Form
from ssinference.inference.estimate import Estimate, covariance
from ssinference.variance.cov_types import HC0, CovType

_ABSORBED = 1e-7  # of a column's spread is all that the fixed effects leave


class Coefficients:
    """The coefficients that a model would have if every row had a label, by predict-then-debias.

    Parameters
    ----------
    group, regression, columns
        The labeled rows, the model, and its columns as learned from every group.
    effects
        The fixed effects of the proxy response, and then of the predicted one if that is another.
    input_sample
        The moments of `inputs` over all rows, by which a penalty standardises them.

    Attributes
    ----------
    true_values, theta
        The model's columns on the labeled rows, (p, n), and its fit to those.
    proxies, models
        The proxies' model; and after it the naive one, where `auxiliary` has improved on that.
    inputs
        The features of which those models are made.
    """

    def __init__(
        self,
        group: Batch,
        regression: Regression,
        columns: ProxyColumns,
        effects: list[FixedEffects] | None = None,
        input_sample: TwoPhaseSample | None = None,
    ) -> None:
        self.group = group
        self.regression = regression
        self.proxy_columns = columns
        self.columns = model = columns.columns
        self.effects = effects[0] if effects else None
        self._baseline: Estimate | None = None
        self.form = Form(
            model.names,
            model.regressors,
            model.design.intercept,
            regression.family,
            model.instruments,
            model.references,
        )
        self.true_values = model.labeled_values(group.rows)
        data = model.observations(self.true_values, group.responses[:, 0])
        self.theta = self._fit(self.form, data)

        columns.require_like_truth(group.rows, group.place)
        self.response = ProxyResponse(group, regression, columns, self.theta, input_sample)
        self.proxies = self.response.proxies
        if effects:
            self._absorb(effects)
        self.names = self.form.labels(self.theta.equation.basis)
        self.models = self._fit_models()

        self.inputs = self.response.features
        self.regressions = [self.response.working]
        self.details = [self.response.details]
        states = [model.state(self.form, group.weights) for model in self.models]
        self._first = FullSamplePass(
            group, self.form, self.inputs, self.models, self._finish, states
        )
        self.features = self._first.features if self.models else self.inputs

    def _refusal(self, reason: str) -> GroupError:
        return group_error("On the labeled rows", self.group.place, f", {reason}")

    def _absorbed_refusal(self) -> GroupError:
        return self._refusal(
            f"{listing(self.columns.design.names)} does not vary within the levels of "
            f"{listing(self.regression.absorb)}, so it has no coefficient. Absorb a coarser factor."
        )

    def _fit(self, form: Form, data: Observations) -> LabeledFit:
        try:
            return fit_equation(form, data, self.group.weights)
        except FitFailure as failure:
            raise self._refusal(f"{failure}.") from failure

    def variables(self) -> Array:
        """Return the labeled design and each proxy response, whose fixed effects are wanted."""
        rows = self.group.rows
        responses = [data.on(rows, self.response.values).response for data in self.proxies]
        return np.vstack([self.true_values, *(responses or self.group.responses.T)])

    def _absorb(self, effects: list[FixedEffects]) -> None:
        """Take the fixed effects out, and with them the constant and what they account for."""
        rows = self.group.rows
        effects[0].require_known(rows)
        data = self.theta.data
        within = within_levels(data, effects[0], rows)
        means = effects[0].shift[:-1]
        spread = np.linalg.norm(data.design - means[:, None], axis=1) + 1e-6 * np.abs(means)
        varies = np.linalg.norm(within.design, axis=1) > _ABSORBED * spread
        regressors = self.form.regressors[varies[self.form.regressors]]
        if not len(regressors):
            raise self._absorbed_refusal()
        instruments = self.form.instruments
        if instruments is not None:
            instruments = instruments[varies[instruments]]
        self.form = replace(
            self.form, regressors=regressors, intercept=False, instruments=instruments
        )
        self.theta = self._fit(self.form, within)
        self.proxies = [
            replace(data, effects=effects[index]) for index, data in enumerate(self.proxies)
        ]

    def _fit_models(self) -> list[ProxyModel]:
        """Fit the proxies' model, and the naive one, to the labeled rows."""
        if not self.proxies:
            return []
        try:
            model = self._fit_proxies(self.proxies[0])
        except FitFailure as failure:
            model = self._fit_smoothed(failure)
        models = [model]
        for naive in self.proxies[1:]:
            try:
                models.append(self._fit_proxies(naive))
            except FitFailure:  # its fit to all rows needs only somewhere to start
                data = naive.on(self.group.rows, self.response.values)
                models.append(ProxyModel(naive, replace(model.fit, data=data)))
        return models

    def _fit_smoothed(self, failure: FitFailure) -> ProxyModel:
        """Go on where only the proxies have no fit, as when a judge flags no row of some level.

        Any function of the columns that every row has will serve as the proxy response. One
        that follows theta's fitted means has a fit where theta has.
        """
        if self.regression.family is not None and self.response.trained is None:
            arguments = self.group, self.regression, self.proxy_columns, self.theta
            self.response = ProxyResponse(*arguments, smoothed=True)
            self.proxies = self.response.proxies
            with suppress(FitFailure):
                return self._fit_proxies(self.proxies[0])
        raise self._refusal(f"{self._source}, {failure}.") from failure

    @property
    def _source(self) -> str:
        predictions = self.regression.proxies.values()
        return f"with the prediction {listing(predictions)}" if predictions else "with auxiliary="

    def _fit_proxies(self, proxies: ProxyData) -> ProxyModel:
        """Fit gamma_lab, in which every column of theta's must have a coefficient."""
        kept = self.theta.equation.basis.kept
        data = proxies.on(self.group.rows, self.response.values)
        gamma = fit_equation(replace(self.form, regressors=kept), data, self.group.weights)
        lost = [self.form.names[index] for index in np.setdiff1d(kept, gamma.equation.basis.kept)]
        if lost:
            raise self._refusal(
                f"{self._source}, {listing(lost)} is constant or repeats other columns, though not "
                "with the true values. Merge rare levels, drop the term, or label more rows."
            )
        if self.regression.known_first_stage and proxies is self.proxies[0]:
            return ProxyModel(proxies, gamma)  # its calibration leaves no misfit of its own
        return ProxyModel(proxies, with_misfit(gamma, self.theta, self.group.weights))

    @cached_property
    def has_constant(self) -> bool:
        """Whether the model's columns span a constant, as a factor's dummies may."""
        basis = self.theta.equation.basis
        if basis.intercept or self.effects is not None:
            return basis.intercept
        columns = basis(self.theta.data.design).T
        fitted = columns @ np.linalg.lstsq(columns, np.ones(len(columns)), rcond=None)[0]
        return bool(np.abs(fitted - 1).max() < 1e-8)

    def residuals(self, coefficients: Array) -> Array:
        """Return the labeled responses less the model's means at some coefficients."""
        equation = self.theta.equation
        data = self.theta.data
        move = np.linalg.solve(equation.basis.to_design, coefficients - equation.coefficients)
        with np.errstate(all="ignore"):
            fitted = equation.at(equation.standardised + move).mean(data.design, data.offset)
        return np.asarray(data.response - fitted)

    def sums_of_squares(self, coefficients: Array) -> tuple[float, float, int]:
        """Return the squared error at some coefficients, that of a constant, and their rows."""
        weights = self.group.weights
        response = self.theta.data.response
        centred = self.has_constant or not self.theta.equation.linear
        level = np.average(response, weights=weights) if centred else 0
        error = weights @ self.residuals(coefficients) ** 2
        return error, weights @ (response - level) ** 2, len(response)

    def first_stage_f(
        self, fit: LabeledFit, batch: BatchFit, cov_type: CovType
    ) -> dict[str, float]:
        """Return each endogenous column's F: on all rows if they have it, or else in `fit`."""
        if self.form.instruments is None:
            return {}
        sample = batch.sample
        test = FirstStageTest.of_labels(self._among_all_rows(fit, sample), sample.design)
        within_clusters = test.lies_within_clusters()
        fits = three_fits(batch.estimates)
        if fits and self.regression.known_first_stage and sample.unlabeled.any():
            test = fits.full_fits[0].first_stage or test
        names = [self.form.names[place] for place in test.stage.places]
        return dict(zip(names, test.f_statistics(cov_type, within_clusters).tolist(), strict=True))

    def _among_all_rows(self, fit: LabeledFit, sample: TwoPhaseSample) -> LabeledFit:
        """Allow, in a fit to the labeled rows, for their part in any fixed effects."""
        if self.effects is None or sample.ideal:
            return fit
        errors = fit.residuals[:, 0]
        if sample.unlabeled.any():
            errors = fit.data.response - self.models[0].fit.data.response
        places = self.effects.places(self.group.rows)
        return self.effects.in_labeled_fit(fit, errors, places, sample.design)

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the model's fit to the labeled rows."""
        if self._baseline is not None:
            return self._baseline
        return self._estimate_of(self.theta, sample)

    def _estimate_of(self, theta: LabeledFit, sample: TwoPhaseSample) -> Estimate:
        theta = self._among_all_rows(theta, sample)
        error_effects = response_errors(theta.weights, self.group.ranges.error_sizes)
        return labels_only(sample.design, theta, self.names, error_effects)

    def with_baseline(self, baseline: Estimate) -> Coefficients:
        """Return a copy for one fit, whose labels-only estimates know that fit's clusters."""
        estimator = copy.copy(self)
        estimator._baseline = baseline
        return estimator

    def estimate(self, sample: TwoPhaseSample) -> Estimate | Pass:
        """Take the first step of fitting the proxies on every row."""
        return self._first.estimate(sample) if self.models else self.labels_only(sample)

    def spread_ratio(self, sample: TwoPhaseSample) -> float:
        """Return how many times as much the regressors vary on all rows as on the labeled ones.

        That is in the direction where it is most, and for a GLM with its weights or without.
        """
        equation = self.models[0].fit.equation
        basis = equation.exogenous
        weighted = self._first.loadings(sample, 0)[:, : len(basis)]
        ratio = _largest_ratio(sample, weighted)
        if equation.linear:
            return ratio
        at_labeled_mean = basis(sample.shift.T)
        uncentred = replace(basis, centre=np.zeros_like(basis.centre))
        count = sample.width
        slopes = uncentred(np.eye(count)) - uncentred(np.zeros((count, 1)))
        return max(ratio, _largest_ratio(sample, np.hstack([at_labeled_mean, slopes]).T))

    def _finish(self, full_fits: list[FullSampleFit]) -> Estimate:
        """Combine the fits, once those to every row are made."""
        full_fit = full_fits[0]
        sample = full_fit.sample
        theta, gamma = self.theta, self.models[0].fit
        base = self.labels_only(sample)
        if self.regression.known_first_stage:
            weights = self.group.weights
            theta, gamma = (
                with_first_stage(fit, full_fit.equation, weights) for fit in (theta, gamma)
            )
            base = replace(self._estimate_of(theta, sample), params=base.params)
            gamma_lab = base.params - (theta.data.response - gamma.data.response) @ theta.weights
            tuning = Tuning.at_one(theta.weights.shape)
        else:
            gamma_lab = gamma.equation.coefficients
            tuning = Tuning.of(theta.influence, gamma.influence, sample)
        omega = tuning.omega
        psi, phi = (self._among_all_rows(fit, sample) for fit in (theta, gamma))
        trained = self.response.trained
        estimates = predict_then_debias(base, psi, phi, gamma_lab, full_fit, omega, trained)
        has_naive = self.regression.predicted and len(full_fits) == len(self.models)
        naive = naive_fit(base, full_fits[-1]) if has_naive else None
        estimates = replace(self._with_floors(estimates, gamma, full_fit, omega), naive=naive)
        return with_influence(estimates, fits=ThreeFits(theta, gamma, full_fits, tuning))

    def _with_floors(
        self, estimates: Estimate, gamma: LabeledFit, full_fit: FullSampleFit, omega: Array
    ) -> Estimate:
        """Allow for errors of discrete proxies that the labeled rows happened to miss."""
        regression = self.regression
        sample = full_fit.sample
        trained = self.response.trained is not None
        if regression.known_first_stage:  # a calibration alone leaves the machine's errors as rare
            trained = regression.auxiliary is not None
        response = self.theta.data.response
        two_values = len(np.unique(response)) == 2 or np.isin(response, (0, 1)).all()
        binary = self.form.instruments is None and two_values
        gold = regression.gold_regressors if binary or trained else list(regression.proxies)
        rare = list(rare_errors(self.proxy_columns, gold, self.group, gamma))

        floors = []
        if binary:
            floors.append(binary_floor(self.theta, gamma, sample, omega, trained))
        if any(errors.count for errors in rare):
            unlabeled_share = 1 - sample.design.nobs / sample.size
            floors.append(omega**2 * unlabeled_share * sum(errors.variance for errors in rare))
        variance = estimates.model_variance
        if floors:
            design = sample.design.unstratified().one_way_designs()[0]
            of_draw = omega**2 * full_fit.covariance(design).diagonal()
            floor = np.max(floors, axis=0) + of_draw
            if design.cluster_dimensions:
                # A few clusters' sandwich is often below the floor by chance, and not for want of
                # errors. So it is raised by no more than the rows' own sandwich would be.
                shortfall = np.max(floors, axis=0) - variance.phase_two.diagonal()
                plain = covariance([estimates], [design], HC0).total
                floor = np.minimum(floor, plain.diagonal() + np.maximum(shortfall, 0))
            variance = replace(variance, floor=floor, floor_of_draw=of_draw)

        effects = estimates.labels.error_effects
        if not regression.response_is_gold:
            effects = np.zeros_like(effects)
        for errors in rare:
            effects = np.maximum(effects, omega * np.abs(errors.effects))
        return replace(
            estimates,
            model_variance=variance,
            labels=replace(estimates.labels, error_effects=effects),
        )


def _largest_ratio(sample: TwoPhaseSample, loadings: Array) -> float:
    """Return the greatest ratio of a direction's mean square on all rows to the labeled ones'."""
    values = sample.evaluate(loadings)
    weights = sample.design.two_phase_weights
    labeled = (values.T * weights) @ values / weights.sum()
    relative = np.linalg.solve(labeled, sample.second_moment(loadings)[0])
    return float(np.linalg.eigvals(relative).real.max())


def estimators(fit: Fit) -> list[Coefficients]:
    """Return each group's estimator in a regression's fit."""
    return [cast(Coefficients, group.estimator) for group in fit.batches]


def by_group(fit: Fit, values: Array) -> Iterator[tuple[Coefficients, Array]]:
    """Share out a value for each coefficient among the groups."""
    start = 0
    for estimator in estimators(fit):
        stop = start + len(estimator.names)
        yield estimator, values[start:stop]
        start = stop
