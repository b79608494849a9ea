"""Population quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import Adjustment, GroupEstimates, LabelSummary
from ssinference.core.influence import EVERY_ROW, Influence, ResidualTerm
from ssinference.core.least_squares import average
from ssinference.core.regression_estimator import mean_hat, regression_estimator, sample_means
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import Predictor, WorkingRegression
from ssinference.engine.estimand import LabeledGroup
from ssinference.engine.options import refuse_options
from ssinference.engine.specification import Specification
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.formula.features import Derived
from ssinference.formula.parser import caller_scope
from ssinference.means import quantile_checks
from ssinference.means.distribution import NEARBY, Copula, Inversion, distribution
from ssinference.means.estimand import Means
from ssinference.model import Model


@dataclass(frozen=True)
class _Tents:
    """Tent functions of the working regression's prediction."""

    copula: Copula
    predictor: Predictor

    def __call__(self, earlier: Array, out: Array) -> None:
        self.copula.write_tents(self.predictor(earlier)[0], out)


class Quantiles:
    """One group's quantiles, read from the means of 1{y <= t} at thresholds t near each."""

    def __init__(self, group: LabeledGroup, levels: Array) -> None:
        means = Means(group)
        self.regressions, self.details = means.regressions, means.details
        self.names = [f"{group.response_names[0]}[q={q:.12g}]" for q in levels]
        self._levels, self._response, working = levels, group.responses, means.regressions[0]
        prediction = self._response - working.fit.residuals
        self._copula = Copula.learn(prediction[:, 0], self._response[:, 0], group.weights)
        tents = _Tents(self._copula, means.features.predictor(working))
        self.features = means.features.extended(
            Derived(["prediction"] * len(tents.copula.knots), tents)
        )
        self._tents = np.arange(len(means.features.shift), len(self.features.shift))

    def _thresholds(
        self, sample: TwoPhaseSample, copula: Copula | None
    ) -> tuple[Inversion, TwoPhaseSample, list[WorkingRegression]]:
        """Regress each threshold's indicator on its control, a mixture of the tents."""
        function = distribution(sample, self._response[:, 0], copula, self._tents)
        places = function.places_near(self._levels)
        mixing = np.zeros((len(sample.shift), len(places)))
        mixing[self._tents] = self._copula.mixing(function.labeled[places])
        sample, regressions = sample.mixed(mixing), []
        for column, threshold in enumerate(function.values[places]):
            below = 1.0 * (self._response <= threshold)
            regression = WorkingRegression.of(
                sample.features, sample.shift, sample.design.fit_weights, below, np.array([column])
            )
            regressions.append(replace(regression, earlier_hat=self.regressions[0].hat))
        inversion = Inversion(self.names, function, self._levels, places, 0 * self._levels)
        return inversion, sample, regressions

    def labels_only(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the sample quantiles."""
        inversion, sample, regressions = self._thresholds(sample, None)
        estimates = sample_means(sample, regressions, [""] * len(regressions))
        return replace(estimates, transform=inversion, labels=_continuous(estimates.labels))

    def estimate(self, sample: TwoPhaseSample) -> GroupEstimates:
        """Return the quantiles of the adjusted distribution function."""
        plain = distribution(sample, self._response[:, 0], None, self._tents)
        inversion, sample, regressions = self._thresholds(sample, self._copula)
        estimates = regression_estimator(sample, regressions, [""] * len(regressions))
        # A labeled row's own share of the mean gets the correction that a sample mean's would.
        below, shares = np.hstack([r.responses for r in regressions]), sample.shares[:, None]
        below -= average(below, sample.design.fit_weights)
        hat = mean_hat(self.regressions[0].hat.root)
        own = ResidualTerm(EVERY_ROW, slice(None), below, hat, 0 * shares, -shares)

        means = sample.labeled_mean(EVERY_ROW)
        slopes = np.concatenate([regression.fit.slopes[0] for regression in regressions])
        gaps, label = sample.mean - means, ["control"]
        columns = np.column_stack([slopes, means + sample.shift, gaps])[:, :, None]
        moved = (slopes * gaps)[NEARBY // 2 :: NEARBY]
        shifts = inversion.function.quantiles(self._levels) - plain.quantiles(self._levels)
        influence = estimates.influence
        terms = [*influence.residual_terms, own]
        labeled = influence.labeled - shares * below
        return replace(
            estimates,
            influence=Influence(sample, terms, labeled, influence.loadings),
            adjustments=[Adjustment(0, 0, label, label, *column) for column in columns],
            transform=replace(inversion, attribution=shifts / np.where(moved == 0, np.inf, moved)),
            labels=_continuous(estimates.labels),
        )


def _continuous(labels: LabelSummary) -> LabelSummary:
    """Drop what is for 0/1 responses, as the indicators' means are not what is reported."""
    return replace(labels, proportions=None, error_effects=0 * labels.error_effects)


class SSQuantile(Model):
    """Quantiles of a response. Build it with `from_formula`.

    An estimate is the smallest labeled value at which the semi-supervised distribution function
    reaches q. Intervals invert that function, so they hold for discrete and tied responses too.
    """

    _title = "Semi-supervised Quantile"
    _baseline = "sample quantile"

    _checks = quantile_checks.CHECKS
    _levels: Array

    def _estimand(self, group: LabeledGroup) -> Quantiles:
        return Quantiles(group, self._levels)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        q: float | Sequence[float] = 0.5,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSQuantile:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The response, and the terms that help to predict it. The quantiles are those of the
            whole population, not conditional ones.
        labeled, unlabeled : table
            As in `SSMean.from_formula`.
        q : float or sequence of float
            Levels strictly between 0 and 1.
        eval_env, **options
            As in `SSMean.from_formula`, except `population_means` and `learner`.

        Returns
        -------
        SSQuantile
        """
        reason = "with SSQuantile, which needs the population's rows: pass population="
        refuse_options(options, reason, "population_means")
        reason = "with SSQuantile. Put its predictions in a column of the formula"
        refuse_options(options, reason, "learner")
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        specification = Specification.parse(formula, parser, tables.options)
        specification.require_one_response("SSQuantile")
        model = cls._blank()
        model._levels = _read_levels(q)
        return model._build(specification, tables)


def _read_levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    inside = levels.ndim == 1 and len(levels) and ((levels > 0) & (levels < 1)).all()
    if not inside or len(set(levels)) < len(levels):
        raise DataError(
            f"q must be one or more distinct levels strictly between 0 and 1, not {q!r}."
        )
    return levels
