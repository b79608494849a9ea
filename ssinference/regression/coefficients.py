"""The coefficients of a regression in one group, as an estimand."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.effective_units import least_steps
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.least_squares import PartialHat
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.estimand import GroupError, LabeledGroup, Pass
from ssinference.errors import DataError, listing
from ssinference.regression.absorb import FixedEffects
from ssinference.regression.arguments import Regression
from ssinference.regression.equations import Observations
from ssinference.regression.instruments import first_stage_f, with_misfit
from ssinference.regression.labeled_fit import Form, LabeledFit, fit_equation
from ssinference.regression.predict_then_debias import (
    WholeFit,
    binary_floor,
    labels_only,
    naive_fit,
    predict_then_debias,
    slope_on_stand_in,
)
from ssinference.regression.rare_errors import rare_errors
from ssinference.regression.stand_in_response import StandInResponse
from ssinference.regression.stand_ins import StandInColumns
from ssinference.regression.whole_fit import Observer, StandInModel, WholePass

_ABSORBED = 1e-7  # of a column's spread is all that the fixed effects leave


class Coefficients:
    """The coefficients that a model would have if every row had a label, by predict-then-debias.

    Parameters
    ----------
    group, regression, columns
        The labeled rows, the model, and its columns as learned from every group.
    effects
        The fixed effects of the stand-in response, and then of the guessed one if that is another.

    Attributes
    ----------
    theta
        The fit to the labels.
    observers, models
        The stand-ins' model; and after it the naive one, where `auxiliary` has improved on that.
    """

    def __init__(
        self,
        group: LabeledGroup,
        regression: Regression,
        columns: StandInColumns,
        effects: list[FixedEffects] | None = None,
    ) -> None:
        self.group, self.regression, self.columns = group, regression, columns.columns
        self.stand_in_columns, model = columns, columns.columns
        intercept = model.design.intercept
        self.form = Form(
            model.names, model.regressors, intercept, regression.family, model.instruments
        )
        self.true_values = model.values(group.rows)
        data = model.observations(self.true_values, group.responses[:, 0])
        self.theta = self._fit(data)
        columns.require_like_truth(group.rows, group.place)
        self._response = response = StandInResponse(group, regression, columns, self.theta)
        self.inputs, self.observers = response.features, response.observers
        self.regressions, self.details = [response.working], [response.details]
        self.effects = effects[0] if effects else None
        if effects:
            self._absorb(data, effects)
        self.names = self.form.labels(self.theta.equation.basis)
        self.models = [self._fit_stand_ins(each) for each in self.observers * regression.adjusted]
        states = [each.search(self.form, group.weights) for each in self.models]
        self._first = WholePass(group, self.form, self.inputs, self.models, self._finish, states)
        self.features = self._first.features if self.models else self.inputs

    def _fit(self, data: Observations, form: Form | None = None, rows: str = "") -> LabeledFit:
        try:
            return fit_equation(form or self.form, data, self.group.weights)
        except DataError as error:
            message = f"On the labeled rows{self.group.place}{rows}, {error}."
            raise GroupError(message, f"on the labeled rows{rows}, {error}") from error

    def variables(self) -> Array:
        """Return the labeled design and each stand-in response, whose fixed effects are wanted."""
        each = [
            observer(self.group.rows, self._response.values).response for observer in self.observers
        ]
        return np.vstack([self.true_values, *(each or self.group.responses.T)])

    def _absorb(self, data: Observations, effects: list[FixedEffects]) -> None:
        """Take the fixed effects out, and with them the constant and what they account for."""
        rows, form = self.group.rows, self.form
        effects[0].require_known(rows)
        values = np.vstack([data.design, data.response]) - effects[0].shift[:, None]
        spread = np.linalg.norm(values, axis=1) + 1e-6 * np.abs(effects[0].shift)
        values -= effects[0].fitted(effects[0].places(rows))
        varies = np.linalg.norm(values, axis=1) > _ABSORBED * spread
        if not varies[form.regressors].any():
            raise DataError(
                f"On the labeled rows{self.group.place}, {listing(self.columns.design.names)} does "
                f"not vary within the levels of {listing(effects[0].factors)}, so it has no "
                "coefficient. Absorb a coarser factor."
            )
        instruments = (
            None if form.instruments is None else form.instruments[varies[form.instruments]]
        )
        regressors = form.regressors[varies[form.regressors]]
        self.form = replace(form, regressors=regressors, intercept=False, instruments=instruments)
        self.theta = self._fit(Observations(values[:-1], values[-1]))
        pairs = zip(self.observers, effects, strict=False)
        self.observers = [replace(observer, effects=own) for observer, own in pairs]

    def _fit_stand_ins(self, observer: Observer) -> StandInModel:
        kept, stand_ins = self.theta.equation.basis.kept, self.regression.stand_ins
        rows = f", with the stand-in {listing(stand_ins.values())}" if stand_ins else ""
        data = observer(self.group.rows, self._response.values)
        try:
            fit = self._fit(data, replace(self.form, regressors=kept), rows or ", with auxiliary=")
        except DataError as error:
            if self.regression.costly_regressors or not stand_ins or self.form.family is None:
                raise
            raise DataError(
                f"{error} Or pass the stand-in as auxiliary=, in place of predicted=."
            ) from error
        lost = [self.form.names[index] for index in np.setdiff1d(kept, fit.equation.basis.kept)]
        if lost:
            raise DataError(
                f"On the labeled rows{self.group.place}{rows}, {listing(lost)} is constant or "
                "repeats other columns, though not with the true values. Merge rare levels, drop "
                "the term, or label more rows."
            )
        return StandInModel(observer, with_misfit(fit, self.theta, self.group.weights))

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
        equation, data = self.theta.equation, self.theta.data
        move = np.linalg.solve(equation.basis.back, coefficients - equation.coefficients)
        with np.errstate(all="ignore"):
            fitted = equation.at(equation.standardised + move).mean(data.design, data.offset)
        return np.asarray(data.response - fitted)

    def first_stage_f(self, fit: LabeledFit, design: SamplingDesign) -> dict[str, float]:
        """Return the first-stage F of each endogenous column in a fit to the labeled rows."""
        found = {} if self.form.instruments is None else first_stage_f(fit, design)
        return {self.form.names[index]: value for index, value in found.items()}

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the model's fit to the labeled rows."""
        theta, effects = self.theta, self.effects
        if effects is not None and not sample.unlabeled.count:  # the labels fitted the effects too
            places, hat = effects.places(self.group.rows), theta.hat
            absorbed = (
                effects.rank(places, sample.design.clusters),
                effects.leverage(places, sample.design.weights),
            )
            theta = replace(theta, hat=PartialHat(hat.basis, hat.root, hat.size, *absorbed))
        error_effects = np.abs(theta.levers) * least_steps(self.group.responses)
        return labels_only(sample, theta, self.names, error_effects)

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates | Pass:
        """Take the first step of fitting the stand-ins on every row."""
        return self._first.estimate(sample) if self.models else self.labels_only(sample)

    def spread_ratio(self, sample: TwoPhaseSample) -> float:
        """Return how many times as much the regressors vary on all rows as on the labeled ones.

        That is in the direction where it is most, and for a GLM with its weights or without.
        """
        equation = self.models[0].fit.equation
        basis, shares = (
            equation.exogenous,
            sample.design.fit_weights / sample.design.fit_weights.sum(),
        )
        each = [self._first.loadings(sample, 0)[:, : len(basis)]]
        if not equation.linear:
            at_labeled_mean = basis(sample.shift[:, None])
            unmoved = replace(basis, centre=0 * basis.centre)
            slopes = unmoved(np.eye(len(sample.shift))) - unmoved(0 * sample.shift[:, None])
            each.append(np.hstack([at_labeled_mean, slopes]).T)
        ratios = []
        for loadings in each:
            values = sample.evaluate(loadings)
            relative = np.linalg.solve((values.T * shares) @ values, sample.second_moment(loadings))
            ratios.append(np.linalg.eigvals(relative).real.max())
        return float(max(ratios))

    def _finish(self, wholes: list[WholeFit]) -> GroupEstimates:
        base, trained = self.labels_only(wholes[0].sample), self._response.trained
        found = predict_then_debias(base, self.theta, self.models[0].fit, wholes[0], trained)
        naive = naive_fit(base, wholes[-1]) if self.regression.guessed else None
        return replace(self._with_floors(found, wholes[0]), naive=naive)

    def _with_floors(self, found: GroupEstimates, whole: WholeFit) -> GroupEstimates:
        """Allow for errors of discrete stand-ins that the labeled rows happened to miss."""
        regression, theta, gamma = self.regression, self.theta, self.models[0].fit
        trained, omega, floors = (
            regression.auxiliary is not None,
            slope_on_stand_in(theta, gamma),
            [],
        )
        binary = self.form.instruments is None and np.isin(theta.data.response, (0, 1)).all()
        if binary:
            floors.append(binary_floor(theta, gamma, whole, trained))
        names = regression.costly_regressors if binary or trained else list(regression.stand_ins)
        group = self.group
        rare = list(rare_errors(self.stand_in_columns, names, group.rows, gamma, group.weights))
        if any(each.count for each in rare):
            unlabeled = 1 - group.rows.size / whole.sample.size
            errors = sum(each.variance for each in rare)
            floors.append(omega**2 * unlabeled * errors + whole.variance(omega))
        effects = [found.labels.error_effects * regression.response_is_costly]
        effects += [omega * np.abs(each.effects) for each in rare]
        least = np.max(floors, axis=0) if floors else None
        return replace(
            found,
            model_variance=replace(found.model_variance, floor=least),
            labels=replace(found.labels, error_effects=np.max(effects, axis=0)),
        )
