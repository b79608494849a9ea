"""A statistic's fit, in the form that the results and the shared checks read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from ssinference.core import Array
from ssinference.core.covariance import Covariance
from ssinference.core.effective_units import effective_df, unseen_error
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.inference import Inference
from ssinference.core.joint import guard_of, require_finite_estimates
from ssinference.core.matrices import (
    block_diagonal,
    rescaled,
    scaled_columns,
)
from ssinference.engine.fit import Fit, Overview
from ssinference.engine.options import suffix
from ssinference.errors import DataError
from ssinference.results.estimators import StoredEstimators
from ssinference.results.operations import Operations
from ssinference.statistic.estimator import Resampled, Tuned
from ssinference.statistic.groups import THETA
from ssinference.statistic.resampling import deviations


@dataclass(frozen=True)
class ResamplingFacts:
    """What the resamples showed, for the summary and the checks. Arrays are (K,)."""

    reps: int
    omega: Array
    failures: list[Counter[str]]  # of each group
    warnings: Counter[str]
    constant: Array  # whether theta was the same on every resample
    one_sided: Array  # whether it varied, but only in one direction


@dataclass(frozen=True, kw_only=True)
class StatisticFit(Fit):
    """A statistic's estimates. It holds neither the rows nor the function, so it pickles.

    Its `batches` are the engine's fits of the costly columns on their stand-ins. Those carry the
    design, the counts of rows, and the test that labels were drawn as the model was told.
    """

    estimators: StoredEstimators
    facts: ResamplingFacts

    @property
    def inference(self) -> Inference:
        """The estimates of every group, with their joint covariance."""
        return self.estimators.inference

    @property
    def supervised(self) -> Inference:
        """The same from the labels alone."""
        return self.estimators.supervised or self.inference

    @property
    def naive(self) -> Inference | None:
        """The same with the stand-ins taken for true values."""
        return self.estimators.naive

    def overview(self) -> Overview:
        """Count what the summary's header states."""
        overview = super().overview()
        df = overview.df_resid_supervised
        return replace(overview, df_resid=df, regressors=0, rsquared=[], details=[])


def statistic_fit(
    fit: Fit, groups: Sequence[Tuned], resampled: Sequence[Resampled], reps: int
) -> StatisticFit:
    """Put the estimates together. `fit` is the engine's, and has the same groups."""
    omega = np.concatenate([group.omega for group in groups])
    one = np.ones(len(omega))
    zero = np.zeros(len(omega))
    if fit.labels_only:
        estimators = StoredEstimators(_infer(fit, groups, resampled, np.array([one, zero, zero])))
    else:
        mixes = np.array([[one, -omega, omega], [one, zero, zero], [zero, zero, one]])
        estimators = StoredEstimators(*(_infer(fit, groups, resampled, mix) for mix in mixes))

    theta = np.concatenate([group.statistic.values[THETA] for group in groups])
    replicates = np.hstack([part.replicates.values[THETA] for part in resampled])
    rounding = 1e-10 * np.abs(theta)
    above = (replicates > theta + rounding).any(axis=0)
    below = (replicates < theta - rounding).any(axis=0)
    facts = ResamplingFacts(
        reps,
        omega,
        [failures for part in resampled for failures in part.replicates.failures],
        sum((part.replicates.warnings for part in resampled), Counter()),
        constant=np.linalg.norm(deviations(replicates), axis=0) <= rounding,
        one_sided=above != below,
    )
    return StatisticFit(**fit.parts(), estimators=estimators, facts=facts)


def _infer(
    fit: Fit, groups: Sequence[Tuned], resampled: Sequence[Resampled], mix: Array
) -> Inference:
    """Return the inference on the sum of mix (3, K) times theta, gamma_labeled and gamma_all."""
    params = np.sum(mix * np.hstack([group.statistic.values for group in groups]), axis=0)
    drawn = _labeled_shares_of_population(fit)
    widths = [part.replicates.values.shape[2] for part in resampled]
    mixes = np.split(mix, np.cumsum(widths)[:-1], axis=1)
    spreads = list(map(Resampled.spread, resampled, mixes, drawn))
    plain = Covariance(
        block_diagonal([spread.covariance.total for spread in spreads]),
        block_diagonal([spread.covariance.from_labels for spread in spreads]),
        block_diagonal([spread.covariance.terms for spread in spreads]),
    )
    require_finite_estimates(params, plain)
    robust = _at_least(plain, np.concatenate([spread.jackknife for spread in spreads]))
    chosen = robust if fit.arguments.cov_type.is_jackknife else plain

    names: list[str] = []
    df = []
    one_error = []
    for group, tuned, labels_only, share in zip(
        fit.batches, groups, fit.baseline, drawn, strict=True
    ):
        design = group.sample.design
        span = slice(len(names), len(names) + len(tuned.omega))
        names += [name + suffix(group.labeled.key) for name in tuned.statistic.names]
        of_design = effective_df(design.fit_weights[:, None], design, labels_only.df)
        df.append(np.repeat(of_design, len(tuned.omega)))
        effects = tuned.error_effects * mix[THETA, span] * (1 - share)
        one_error.append(unseen_error(effects, design, robust.from_labels.diagonal()[span]))
    of_terms = np.concatenate([spread.df for spread in spreads])
    effective = np.minimum(np.concatenate(df), of_terms).clip(1)
    cells = _cells(fit, groups)
    estimates = Estimates(
        names, params, chosen.total, chosen.from_labels, cells, fit.arguments.use_t
    )
    return Inference(estimates, guard_of(estimates, robust, effective, np.concatenate(one_error)))


def _labeled_shares_of_population(fit: Fit) -> Array:
    """Return each group's n / P, which is 0 in an infinite population."""
    size = fit.arguments.population_size
    labels = np.array([group.sample.design.nobs for group in fit.batches])
    if size is None:
        return np.zeros(len(labels))
    if fit.options.ideal:
        return np.full(len(labels), labels.sum() / size)
    rows = np.concatenate([sample.size for sample in fit.samples])
    return np.asarray(labels / rows * rows.sum() / size)


def _at_least(covariance: Covariance, floors: Array) -> Covariance:
    """Raise the variances to these floors (K,), keeping the correlations."""
    variances = covariance.total.diagonal()
    scale = np.sqrt(np.maximum(floors / np.where(variances > 0, variances, np.inf), 1))
    total, from_labels = (
        rescaled(each, scale) for each in (covariance.total, covariance.from_labels)
    )
    return Covariance(total, from_labels, scaled_columns(covariance.terms, scale))


def _cells(fit: Fit, groups: Sequence[Tuned]) -> Cells:
    return Cells(
        block_diagonal([np.ones((len(group.omega), 1)) for group in groups]),
        np.array([float(group.sample.design.nobs) for group in fit.batches]),
        np.concatenate([sample.size for sample in fit.samples]),
        np.concatenate([labels_only.df for labels_only in fit.baseline]).astype(float),
    )


class StatisticOperations(Operations):
    """Refusals of everything that is about a working regression."""

    @staticmethod
    def _refuse(what: str) -> NoReturn:
        raise DataError(f"{what} cannot be used with SSStatistic, which fits no regression itself.")

    def bootstrap(self, *arguments: object) -> NoReturn:
        """Refuse."""
        raise DataError(
            'method="bootstrap" cannot be used with SSStatistic, whose standard errors are the '
            'bootstrap\'s already. For an interval that allows for skewness, use method="guarded".'
        )

    def ols_results(self) -> NoReturn:
        """Refuse."""
        self._refuse("ols_results")

    def components(self, inference: Inference, labels_only: bool, what: str) -> NoReturn:
        """Refuse."""
        self._refuse(what)

    def residuals(self, coefficients: Inference | None, what: str) -> NoReturn:
        """Refuse."""
        self._refuse(what)

    def predict(self, coefficients: Inference | None, data: object) -> NoReturn:
        """Refuse."""
        self._refuse("predict()")
