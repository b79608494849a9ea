"""One group's quantiles, read from the means of 1{y <= t} at thresholds t near each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import jackknife_type
from ssinference.core.estimate import Adjustment, Estimate, LabelSummary
from ssinference.core.greg import Greg, MeanInfluence, regression_estimator, sample_means
from ssinference.core.hat import Hat
from ssinference.core.influence import (
    EVERY_ESTIMATE,
    EVERY_ROW,
    InfluenceFunction,
    ResidualTerm,
)
from ssinference.core.sample import LabeledFeatures, TwoPhaseSample
from ssinference.core.working_regression import Predictor, WorkingRegression
from ssinference.engine.estimand import Batch
from ssinference.formula.features import Derived
from ssinference.means.copula import Copula
from ssinference.means.distribution import NEARBY, distribution
from ssinference.means.estimand import Means
from ssinference.means.inversion import Inversion


@dataclass(frozen=True)
class _Tents:
    """Tent functions of the working regression's prediction."""

    copula: Copula
    predictor: Predictor

    def __call__(self, earlier: Array, out: Array) -> None:
        self.copula.write_tents(self.predictor(earlier)[0], out)


class _Thresholds(NamedTuple):
    """The thresholds near the quantiles. Each has one feature, its control, and one regression."""

    sample: TwoPhaseSample
    regressions: list[WorkingRegression]
    inversion: Inversion

    @property
    def names(self) -> list[str]:
        """Their estimates are never shown, so they have empty names."""
        return [""] * len(self.regressions)


class Quantiles:
    """The quantiles of one response at some levels (Q,), sharpened by the predictions of `means`.

    `held_out` (n,) has the labeled rows' predictions, if those are not to be the fitted values.
    """

    def __init__(
        self, batch: Batch, levels: Array, means: Means, held_out: Array | None = None
    ) -> None:
        self._batch = batch
        self._means = means
        self.regressions = means.regressions
        self.details = means.details
        self.names = [f"{batch.response_names[0]}[q={q:.12g}]" for q in levels]
        self._levels = levels
        self._response = batch.responses[:, 0]
        working = means.regressions[0]
        fitted = self._response - working.fit.residuals[:, 0]
        prediction = fitted if held_out is None else held_out
        self._copula = Copula.learn(prediction, self._response, batch.weights)
        tent_names = ["prediction"] * len(self._copula.knots)
        tents = Derived(tent_names, _Tents(self._copula, working.predictor(means.features)))
        values = np.empty((len(tent_names), len(prediction)))
        self._earlier_hat: Hat | None = None
        if held_out is None:
            tents.function(means.features.values.T, values)
            self._earlier_hat = working.hat  # it drew the fitted values towards the responses
        else:
            self._copula.write_tents(held_out, values)
        self.features = means.features.followed_by([tents], values)
        self._tents = np.arange(means.features.width, self.features.width)

    def finished(self, sample: TwoPhaseSample) -> Quantiles:
        """Return the estimand on a penalised fit's final predictions, whose tents need a pass."""
        means = self._means.finished(sample)
        working = means.regressions[0]
        if working.ridge is None:
            return self
        return Quantiles(self._batch, self._levels, means, _held_out_predictions(working, sample))

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the sample quantiles."""
        thresholds = self._thresholds(sample, None)
        estimates = sample_means(thresholds.sample, thresholds.regressions, thresholds.names)
        labels = _continuous(estimates.labels)
        return replace(estimates, transform=thresholds.inversion, labels=labels)

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        """Return the quantiles of the adjusted distribution function."""
        thresholds = self._thresholds(sample, self._copula)
        estimates = regression_estimator(
            thresholds.sample, thresholds.regressions, thresholds.names
        )
        adjustments = _adjustments(thresholds)
        attribution = self._attribution(sample, thresholds.inversion, adjustments)
        return replace(
            estimates,
            influence=self._influence(thresholds, estimates.influence),
            adjustments=adjustments,
            transform=replace(thresholds.inversion, attribution=attribution),
            labels=_continuous(estimates.labels),
        )

    def _thresholds(self, sample: TwoPhaseSample, copula: Copula | None) -> _Thresholds:
        """Regress each threshold's indicator on its control, a mixture of the tents."""
        function = distribution(sample, self._response, copula, self._tents)
        places = function.places_near(self._levels)
        mixing = np.zeros((sample.width, len(places)))
        mixing[self._tents] = self._copula.mixing(function.labeled[places])
        controls = sample.mixed(mixing)
        used = np.ones(controls.shift.shape, bool)
        features = LabeledFeatures(controls.features, controls.shift, sample.groups, used)
        regressions = []
        for column, threshold in enumerate(function.values[places]):
            indicator = (self._response[:, None] <= threshold).astype(float)
            regression = WorkingRegression.of(features, indicator, np.array([column]))
            regressions.append(replace(regression, earlier_hat=self._earlier_hat))
        no_attribution = np.zeros(len(self._levels))
        inversion = Inversion(self.names, function, self._levels, places, no_attribution)
        return _Thresholds(controls, regressions, inversion)

    def _influence(self, thresholds: _Thresholds, influence: InfluenceFunction) -> MeanInfluence:
        """Give a labeled row's own term s (1{y <= t} - F) the correction of a sample mean's."""
        sample = thresholds.sample
        indicators = np.hstack([regression.responses for regression in thresholds.regressions])
        _, deviations = sample.groups.demean(indicators)
        shares = sample.shares[:, None]
        root = self.regressions[0].hat.root
        hat = Hat.of(root[:, None], root)
        # A term enters u with `weights - shares`, and the labeling's variance with `weights` alone.
        own_term = ResidualTerm(
            EVERY_ROW, EVERY_ESTIMATE, deviations, hat, np.zeros_like(shares), -shares
        )
        assert isinstance(influence, MeanInfluence)
        linear = influence.linear
        labeled = linear.labeled - shares * deviations
        terms = [*linear.residual_terms, own_term]
        return replace(influence, linear=replace(linear, residual_terms=terms, labeled=labeled))

    def _attribution(
        self, sample: TwoPhaseSample, inversion: Inversion, adjustments: list[Adjustment]
    ) -> Array:
        """Return how far each quantile moved, for each unit that F moved at it: (Q,)."""
        unadjusted = distribution(sample, self._response, None, self._tents)
        moves = inversion.function.quantiles(self._levels) - unadjusted.quantiles(self._levels)
        middles = adjustments[NEARBY // 2 :: NEARBY]
        function_moves = np.ravel([middle.slopes * middle.gaps for middle in middles])
        return np.asarray(moves / np.where(function_moves == 0, np.inf, function_moves))


def _adjustments(thresholds: _Thresholds) -> list[Adjustment]:
    """Say how its control moved F at each threshold."""
    sample = thresholds.sample
    names = ["control"] * sample.width
    return [
        Greg.of(regression, sample.features, sample.mean).adjustments(
            0, names, names, sample.shift
        )[0]
        for regression in thresholds.regressions
    ]


def _held_out_predictions(regression: WorkingRegression, sample: TwoPhaseSample) -> Array:
    """Return each row's prediction (n,) by the slopes that were fitted without it.

    A fit with more columns than rows may all but reproduce its responses, and so tell nothing of
    how it predicts other rows. With r the jackknife's residual, leaving a row's unit out makes its
    prediction y - r. It also moves the mean prediction by minus the unit's sum of a r, which is put
    back so that all predictions compare.
    """
    design = sample.design
    jackknife = jackknife_type(design.ways > 0)
    residuals = jackknife.adjust(regression.fit.residuals, regression.hat, design.clusters).values
    moves = Greg.of(regression, sample.features, sample.mean).g_weights * residuals[:, 0]
    of_units = design.pieces.sum(moves)[design.pieces.codes]
    return np.asarray(regression.responses[:, 0] - residuals[:, 0] + of_units)


def _continuous(labels: LabelSummary) -> LabelSummary:
    """Drop what is for 0/1 responses, as the indicators' means are not what is reported."""
    return replace(labels, proportions=None, error_effects=np.zeros_like(labels.error_effects))
