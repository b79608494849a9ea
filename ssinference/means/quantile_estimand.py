"""One group's quantiles, read from the means of 1{y <= t} at thresholds t near each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CorrectedResiduals, CovType
from ssinference.core.group_estimates import Adjustment, GroupEstimates, LabelSummary
from ssinference.core.hat import Hat
from ssinference.core.influence import EVERY_ESTIMATE, EVERY_ROW, Influence, ResidualTerm
from ssinference.core.least_squares import average
from ssinference.core.penalised_regression import PenalisedRegression
from ssinference.core.regression_estimator import (
    MeanInfluence,
    mean_hat,
    regression_estimator,
    sample_means,
)
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.terms import InfluenceTerms
from ssinference.core.working_regression import Predictor, WorkingRegression
from ssinference.engine.estimand import LabeledGroup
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


@dataclass(frozen=True)
class _ThresholdInfluence(Influence):
    """The influence on F at the thresholds. Its last residual term is the labeled rows' own.

    CR3 takes the exact changes of the indicators' means, as for any mean.
    """

    of_means: MeanInfluence

    def total(self, corrected: Sequence[CorrectedResiduals], cov_type: CovType) -> InfluenceTerms:
        """Return the terms u."""
        of_means = replace(self.of_means, sample=self.sample)
        if of_means.leaves_out_clusters(cov_type):
            return of_means.total(corrected[:-1], cov_type)
        return super().total(corrected, cov_type)


class Quantiles:
    """The quantiles of one response at some levels (Q,), sharpened by the predictions of `means`.

    `held_out` (n,) has the labeled rows' predictions, if those are not to be the fitted values.
    """

    def __init__(
        self, group: LabeledGroup, levels: Array, means: Means, held_out: Array | None = None
    ) -> None:
        self._group = group
        self._means = means
        self.regressions = means.regressions
        self.details = means.details
        self.names = [f"{group.response_names[0]}[q={q:.12g}]" for q in levels]
        self._levels = levels
        self._response = group.responses[:, 0]
        working = means.regressions[0]
        fitted = self._response - working.fit.residuals[:, 0]
        prediction = fitted if held_out is None else held_out
        self._copula = Copula.learn(prediction, self._response, group.weights)
        tent_names = ["prediction"] * len(self._copula.knots)
        tents = Derived(tent_names, _Tents(self._copula, means.features.predictor(working)))
        self._earlier_hat: Hat | None = None
        if held_out is None:
            self.features = means.features.extended(tents)
            self._earlier_hat = working.hat  # it drew the fitted values towards the responses
        else:
            values = np.empty((len(tent_names), len(held_out)))
            self._copula.write_tents(held_out, values)
            self.features = means.features.followed_by([tents], values)
        self._tents = np.arange(len(means.features.shift), len(self.features.shift))

    def finished(self, sample: TwoPhaseSample) -> Quantiles:
        """Return the estimand on a penalised fit's final predictions, whose tents need a pass."""
        means = self._means.finished(sample)
        working = means.regressions[0]
        if not isinstance(working, PenalisedRegression):
            return self
        held_out = working.held_out_predictions(sample)[:, 0]
        return Quantiles(self._group, self._levels, means, held_out)

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the sample quantiles."""
        thresholds = self._thresholds(sample, None)
        estimates = sample_means(thresholds.sample, thresholds.regressions, thresholds.names)
        labels = _continuous(estimates.labels)
        return replace(estimates, transform=thresholds.inversion, labels=labels)

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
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
        mixing = np.zeros((len(sample.shift), len(places)))
        mixing[self._tents] = self._copula.mixing(function.labeled[places])
        controls = sample.mixed(mixing)
        weights = sample.design.fit_weights
        regressions = []
        for column, threshold in enumerate(function.values[places]):
            indicator = (self._response[:, None] <= threshold).astype(float)
            regression = WorkingRegression.of(
                controls.features, controls.shift, weights, indicator, np.array([column])
            )
            regressions.append(replace(regression, earlier_hat=self._earlier_hat))
        no_attribution = np.zeros(len(self._levels))
        inversion = Inversion(self.names, function, self._levels, places, no_attribution)
        return _Thresholds(controls, regressions, inversion)

    def _influence(self, thresholds: _Thresholds, influence: Influence) -> Influence:
        """Give a labeled row's own term s (1{y <= t} - F) the correction of a sample mean's."""
        sample = thresholds.sample
        indicators = np.hstack([regression.responses for regression in thresholds.regressions])
        deviations = indicators - average(indicators, sample.design.fit_weights)
        shares = sample.shares[:, None]
        hat = mean_hat(self.regressions[0].hat.root)
        # A term enters u with `weights - shares`, and the labeling's variance with `weights` alone.
        own_term = ResidualTerm(
            EVERY_ROW, EVERY_ESTIMATE, deviations, hat, np.zeros_like(shares), -shares
        )
        labeled = influence.labeled - shares * deviations
        terms = [*influence.residual_terms, own_term]
        assert isinstance(influence, MeanInfluence)
        return _ThresholdInfluence(sample, terms, labeled, influence.loadings, influence)

    def _attribution(
        self, sample: TwoPhaseSample, inversion: Inversion, adjustments: list[Adjustment]
    ) -> Array:
        """Return how far each quantile moved, for each unit that F moved at it: (Q,)."""
        unadjusted = distribution(sample, self._response, None, self._tents)
        moves = inversion.function.quantiles(self._levels) - unadjusted.quantiles(self._levels)
        middles = adjustments[NEARBY // 2 :: NEARBY]
        function_moves = np.concatenate([middle.slopes * middle.gaps for middle in middles])
        return np.asarray(moves / np.where(function_moves == 0, np.inf, function_moves))


def _adjustments(thresholds: _Thresholds) -> list[Adjustment]:
    """Say how its control moved F at each threshold."""
    sample = thresholds.sample
    centred_means = sample.labeled_mean(EVERY_ROW)
    means = centred_means + sample.shift
    gaps = sample.mean - centred_means
    names = ["control"]
    return [
        Adjustment(0, 0, names, names, regression.fit.slopes[0], means[[column]], gaps[[column]])
        for column, regression in enumerate(thresholds.regressions)
    ]


def _continuous(labels: LabelSummary) -> LabelSummary:
    """Drop what is for 0/1 responses, as the indicators' means are not what is reported."""
    return replace(labels, proportions=None, error_effects=np.zeros_like(labels.error_effects))
