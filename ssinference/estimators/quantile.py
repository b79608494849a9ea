"""One group's quantiles, read from the semi-supervised distribution function F.

At each threshold t, F is the regression estimator of the mean of 1{y <= t} on one covariate c_t:

    F(t) = labeled mean of 1{y <= t} + slope_t (mean of c_t over all rows - labeled mean of c_t)

c_t is the probability that y <= t given the prediction f, under a normal copula. With s(f) the
prediction's normal score, L(t) the labeled share of y <= t, and rho the correlation of the two
normal scores,

    c_t = Phi((Phi^-1(L(t)) - rho s(f)) / sqrt(1 - rho^2))

It is interpolated between a few knots of f. So for every t it is a combination of the same linear
B-splines, and one pass over the unlabeled rows serves all thresholds.

The interval for the quantile q is that of Woodruff (1952). It runs between the values at which F
reaches q - z sigma and q + z sigma, where sigma is the standard error of F where it equals q.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, ndtri

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import Matrix
from ssinference.data.labeled import Batch
from ssinference.data.sample import TwoPhaseSample
from ssinference.estimators.greg import Greg, MeanInfluence, regression_estimator, sample_means
from ssinference.estimators.means import Means
from ssinference.fitting.hat import Hat
from ssinference.fitting.working_regression import (
    EVERY_ROW,
    LabeledFeatures,
    Predictor,
    WorkingRegression,
)
from ssinference.formula.covariates import Derived
from ssinference.inference.estimate import Adjustment, Estimate, LabelSummary
from ssinference.inference.transforms import Linearization
from ssinference.variance.cov_types import jackknife_type
from ssinference.variance.influence import EVERY_ESTIMATE, ResidualTerm

NEARBY = 3  # thresholds from which each quantile's variance is judged
_THRESHOLDS_AT_ONCE = 20_000
_KNOTS = 24


@dataclass(frozen=True)
class _LinearSplines:
    """The linear B-spline basis of the working regression's prediction."""

    copula: Copula
    predictor: Predictor

    def __call__(self, earlier: Array, out: Array) -> None:
        self.copula.write_splines(self.predictor(earlier)[0], out)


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
        spline_names = ["prediction"] * len(self._copula.knots)
        splines = Derived(
            spline_names, _LinearSplines(self._copula, working.predictor(means.features))
        )
        values = np.empty((len(spline_names), len(prediction)))
        self._earlier_hat: Hat | None = None
        if held_out is None:
            splines.function(means.features.values.T, values)
            self._earlier_hat = working.hat  # it drew the fitted values towards the responses
        else:
            self._copula.write_splines(held_out, values)
        self.features = means.features.followed_by([splines], values)
        self._splines = np.arange(means.features.width, self.features.width)

    def finished(self, sample: TwoPhaseSample) -> Quantiles:
        """Return the estimator on a penalised fit's final predictions, which need a pass."""
        means = self._means.finished(sample)
        working = means.regressions[0]
        if working.ridge is None:
            return self
        return Quantiles(self._batch, self._levels, means, _held_out_predictions(working, sample))

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        """Return the sample quantiles."""
        thresholds = self._thresholds(sample, None)
        estimates = sample_means(thresholds.sample, thresholds.regressions, thresholds.names)
        labels = _of_indicators(estimates.labels)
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
            influence=self._influence(thresholds, estimates),
            adjustments=adjustments,
            transform=replace(thresholds.inversion, attribution=attribution),
            labels=_of_indicators(estimates.labels),
        )

    def _thresholds(self, sample: TwoPhaseSample, copula: Copula | None) -> _Thresholds:
        """Regress each threshold's indicator on its control, a mixture of the splines."""
        function = distribution(sample, self._response, copula, self._splines)
        places = function.places_near(self._levels)
        mixing = np.zeros((sample.width, len(places)))
        mixing[self._splines] = self._copula.mixing(function.labeled[places])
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

    def _influence(self, thresholds: _Thresholds, estimates: Estimate) -> MeanInfluence:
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
        influence = cast(MeanInfluence, estimates.influence)
        linear = influence.linear
        labeled = linear.labeled - shares * deviations
        terms = [*linear.residual_terms, own_term]
        return replace(influence, linear=replace(linear, residual_terms=terms, labeled=labeled))

    def _attribution(
        self, sample: TwoPhaseSample, inversion: Inversion, adjustments: list[Adjustment]
    ) -> Array:
        """Return how far each quantile moved, for each unit that F moved at it: (Q,)."""
        unadjusted = distribution(sample, self._response, None, self._splines)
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
    jackknife = jackknife_type(design.cluster_dimensions > 0)
    residuals = jackknife.adjust(regression.fit.residuals, regression.hat, design.clusters).values
    moves = Greg.of(regression, sample.features, sample.mean).g_weights * residuals[:, 0]
    of_units = design.pieces.sum(moves)[design.pieces.codes]
    return np.asarray(regression.responses[:, 0] - residuals[:, 0] + of_units)


def _of_indicators(labels: LabelSummary) -> LabelSummary:
    """Allow for an indicator's unseen errors, but give no Wilson's interval for its mean."""
    return replace(labels, proportions=None, error_effects=np.abs(labels.weights))


@dataclass(frozen=True)
class Distribution:
    """A distribution function on the T distinct labeled responses. Each array is (T,)."""

    values: Array
    labeled: Array  # from the labels alone
    adjusted: Array  # not decreasing, and 1 at the last value
    counts: Array  # of the labels at each value
    effective_labels: float  # Kish's

    def position(self, level: float | Array) -> Array:
        """Return the place of the first value at which the function reaches a level."""
        places = np.searchsorted(self.adjusted, np.asarray(level) - 1e-12)
        return places.clip(max=len(self.values) - 1)

    def quantiles(self, levels: Array) -> Array:
        """Return the first value at which the function reaches each level."""
        return np.asarray(self.values[self.position(levels)])

    def places_near(self, levels: Array) -> Array:
        """Return places just below, at and just above each quantile, where F is short of 1."""
        step = np.sqrt(levels * (1 - levels) / self.counts.sum())
        at = self.position(levels)
        below = np.minimum(self.position(levels - step), at - 1)
        above = self.position(levels + step)
        places = np.column_stack([below, at, above]).ravel()
        last = max(len(self.values) - 2, 0)
        return np.asarray(places.clip(0, last))


def distribution(
    sample: TwoPhaseSample, response: Array, copula: Copula | None, splines: Array
) -> Distribution:
    """Estimate the distribution function of `response` (n,), in time linear in the labeled rows.

    `splines` has the positions of the copula's basis among the features. With no copula,
    the function is the labels' own.
    """
    shares = sample.groups.shares
    order = np.argsort(response, kind="stable")
    values, counts = np.unique(response, return_counts=True)
    last_rows = np.cumsum(counts) - 1  # of each value, in that order
    labeled = np.minimum(np.cumsum(shares[order])[last_rows], 1)
    adjusted = labeled.copy()
    if copula is not None and len(splines):
        spline_values = sample.features[:, splines]
        _, centred = sample.groups.demean(spline_values)
        gaps = (sample.mean - sample.labeled_mean())[0, splines]
        spline_cov = (centred.T * shares) @ centred
        # A running sum in the order of y gives the splines' covariance with every 1{y <= t}.
        indicator_cov = np.cumsum((centred * shares[:, None])[order], axis=0)
        for start in range(0, len(values) - 1, _THRESHOLDS_AT_ONCE):
            span = slice(start, min(start + _THRESHOLDS_AT_ONCE, len(values) - 1))
            mixing = copula.mixing(labeled[span])
            variances = np.einsum("kt,kt->t", mixing, spline_cov @ mixing)
            covariances = np.einsum("kt,tk->t", mixing, indicator_cov[last_rows[span]])
            slopes = covariances / np.where(variances > 1e-14, variances, np.inf)
            adjusted[span] += slopes * (gaps @ mixing)
    adjusted[-1] = 1
    # Sorting is the rearrangement that makes the function monotone, so quantiles never cross.
    monotone = np.sort(adjusted.clip(0, 1))
    return Distribution(values, labeled, monotone, counts, 1 / (shares @ shares))


class _NormalScores(NamedTuple):
    """The normal scores of a column's mid-ranks."""

    distinct: Array  # (d,), the values in order
    of_distinct: Array  # (d,)
    of_rows: Array  # (n,)

    @classmethod
    def of(cls, values: Array, weights: Array) -> _NormalScores:
        distinct, codes = np.unique(values, return_inverse=True)
        shares = np.bincount(codes, weights) / weights.sum()
        scores = ndtri(np.cumsum(shares) - shares / 2)
        return cls(distinct, scores, scores[codes])


@dataclass(frozen=True)
class Copula:
    """The k knots of the prediction, their normal scores, and the correlation rho."""

    knots: Array
    scores: Array
    correlation: float

    @classmethod
    def learn(cls, prediction: Array, response: Array, weights: Array) -> Copula:
        """Learn it from the labeled rows. Each array has the shape (n,)."""
        centre = np.mean(response)
        spread = np.std(response)
        if np.ptp(prediction) <= 1e-7 * spread or spread == 0:
            return cls(np.empty(0), np.empty(0), 0.0)
        # Rounding ties the predictions that differ only in their last digits.
        standardised = np.round((prediction - centre) / spread, 9)
        predicted = _NormalScores.of(standardised, weights)
        observed = _NormalScores.of(response, weights)
        cov = np.cov(predicted.of_rows, observed.of_rows, aweights=weights)
        correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
        chosen = _choose_knots(predicted.of_distinct)
        return cls(
            knots=predicted.distinct[chosen] * spread + centre,
            scores=predicted.of_distinct[chosen],
            correlation=float(np.clip(correlation, 0.05, 0.995)),
        )

    def write_splines(self, prediction: Array, out: Array) -> None:
        """Fill `out`, (k, rows), with each knot's linear B-spline: 1 at it, 0 at its neighbours."""
        if not len(self.knots):
            return
        knot_numbers = np.arange(len(self.knots))
        position = np.interp(prediction, self.knots, knot_numbers)
        # This is max(1 - |position - knot number|, 0), in place.
        np.subtract(position, knot_numbers[:, None], out=out)
        np.abs(out, out=out)
        np.subtract(1, out, out=out)
        np.maximum(out, 0, out=out)

    def mixing(self, levels: Array) -> Array:
        """Return P(y <= t) at each knot, (k, T), for thresholds whose F(t) is `levels` (T,)."""
        distance = ndtri(levels) - self.correlation * self.scores[:, None]
        return np.asarray(ndtr(distance / np.sqrt(1 - self.correlation**2)))


def _choose_knots(scores: Array) -> Array:
    """Return the positions of the knots among sorted scores. They are denser in the tails."""
    if len(scores) <= _KNOTS:
        return np.arange(len(scores))
    levels = np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2
    positions = np.searchsorted(scores, ndtri(levels))
    return np.unique(positions.clip(max=len(scores) - 1))


@dataclass(frozen=True)
class QuantileBounds:
    """One quantile's interval, at any critical value."""

    distribution: Distribution
    q: float
    sigma: float

    def _levels(self, critical: float) -> Array:
        """Return q - z sigma and q + z sigma."""
        return np.asarray(self.q + critical * self.sigma * np.array([-1, 1]))

    def _values(self, critical: float) -> Array:
        """Return the two labeled values at which F reaches those levels."""
        function = self.distribution
        lower, upper = function.position(self._levels(critical))
        # Without ties the true function rises between labeled values, so one alone bounds nothing.
        if lower == upper and critical > 0 and function.counts[lower] == 1:
            lower = max(lower - 1, 0)
        return np.asarray(function.values[[lower, upper]])

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Return the limits, open on a side where every label could well lie short of it."""
        low_level, high_level = self._levels(critical)
        lower, upper = self._values(critical)
        labels = self.distribution.effective_labels
        probability_all_above = (1 - self.q) ** labels
        probability_all_below = self.q**labels
        return (
            lower if low_level > 0 and probability_all_above <= tail else -np.inf,
            upper if high_level < 1 and probability_all_below <= tail else np.inf,
        )

    def standard_error(self, critical: float) -> float:
        """Return the standard error that gives a Wald interval of this one's width."""
        return float(np.ptp(self._values(critical)) / (2 * critical))


@dataclass(frozen=True)
class Inversion:
    """Turns estimates of F into Q quantiles, with their intervals.

    Each quantile has NEARBY estimates of F, at `places` around it. Their variance is pooled as a
    multiple of F (1 - F), and then taken at F = q, as a score test would take it:

        sigma^2 = q (1 - q) (sum of var F) / (sum of F (1 - F))
    """

    names: list[str]
    function: Distribution
    levels: Array  # (Q,)
    places: Array  # (Q * NEARBY,)
    attribution: Array  # (Q,), restates each middle threshold's adjustment in the response's units

    def __call__(self, params: Array, cov: Matrix, critical: Array) -> Linearization:
        levels = self.levels
        pooling = np.kron(np.eye(len(levels)), np.ones(NEARBY))  # sums over each one's thresholds
        labeled = self.function.labeled[self.places]
        binomial = np.maximum(pooling @ (labeled * (1 - labeled)), 1e-12)
        sigmas = np.sqrt(levels * (1 - levels) * (pooling @ cov.diagonal()) / binomial)
        bounds = [
            QuantileBounds(self.function, q, sigma) for q, sigma in zip(levels, sigmas, strict=True)
        ]
        bse = np.array([bound.standard_error(critical[0]) for bound in bounds])
        # The Jacobian is scaled to give those standard errors. A quantile falls as F rises.
        pooled_cov = pooling @ cov @ pooling.T
        pooled_bse = np.sqrt(np.maximum(pooled_cov.diagonal(), 0))
        scale = ratio(bse, pooled_bse)
        is_middle = np.arange(NEARBY) == NEARBY // 2
        return Linearization(
            values=self.function.quantiles(levels),
            jacobian=-pooling * scale[:, None],
            bounds=bounds,
            attribution=np.kron(np.diag(self.attribution), is_middle),
            uses=pooling,
        )
