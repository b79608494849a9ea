"""Predict-then-debias for any statistic, with the bootstrap's covariance.

    estimate = theta + omega (gamma_all - gamma_labeled)

Resampling the labeled rows gives the variances V_t and V_g of theta and gamma_labeled, and their
covariance C. Each value has its own omega = C / V_g, held in [0, 1]. In a simple sample

    V = V_t - (1 - n/N) (2 omega C - omega^2 V_g)

so the whole table is evaluated once. In any other design the units of both tables are resampled
together, and V is the variance of the estimate's replicates.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import block_diagonal, rescaled, scaled_columns
from ssinference.data.options import suffix
from ssinference.errors import DataError
from ssinference.estimators.fit import Fit, Overview
from ssinference.estimators.statistic import probes
from ssinference.estimators.statistic.replicates import (
    GAMMA_ALL,
    GAMMA_LABELED,
    THETA,
    GroupStatistic,
    Replicates,
    ResampledUnits,
    bootstrap_counts,
    describe_failures,
    deviations,
    jackknife_counts,
    jackknife_variances,
    replicate,
    satterthwaite_df,
    unit_terms,
)
from ssinference.estimators.statistic.rows import RowsInMemory
from ssinference.inference.estimates import Cells, Estimates
from ssinference.inference.guarded import effective_df, unseen_error
from ssinference.inference.infer import Inference, guard_of, require_finite_estimates
from ssinference.io.base import Progress
from ssinference.results.estimators import StoredEstimators
from ssinference.results.operations import Operations
from ssinference.variance.sandwich import Covariance

MOST_JACKKNIFED = 200  # clusters; with more, CR3 and the bootstrap hardly differ


@dataclass(frozen=True)
class Bootstrap:
    """The number of resamples, their seed, and whether to show progress."""

    reps: int
    seed: int
    progress: bool | None

    def bar(self, what: str, total: int) -> Progress:
        """Return a progress bar."""
        return Progress(f"Resampling {what}", total, "resamples", self.progress)

    def run(
        self, groups: Sequence[GroupStatistic], units: ResampledUnits, bar: Progress
    ) -> Replicates:
        """Return the groups' replicates."""
        return replicate(groups, units, bootstrap_counts(units.strata, self.reps, self.seed), bar)

    def require_enough(self, failures: Counter[str], place: str = "") -> None:
        """Refuse a function that fails on most resamples."""
        if 2 * failures.total() > self.reps:
            raise DataError(
                f"The function failed{place} on {describe_failures(failures, self.reps)}. That "
                "leaves too few for a variance. Label more rows, or merge rare levels."
            )


@dataclass(frozen=True)
class Tuned:
    """A group, with the replicates of its labeled rows alone and what is learned from them."""

    statistic: GroupStatistic
    replicates: Replicates
    omega: Array  # (k,)
    error_effects: Array  # (n, k)


def tune(
    group: GroupStatistic, stand_ins: dict[str, str], bootstrap: Bootstrap, bar: Progress
) -> Tuned:
    """Resample a group's labeled rows one by one, so that omega does not depend on the clusters."""
    count = len(group.labeled)
    levels = group.rows.label_strata
    strata = np.zeros(count, int) if levels is None else levels[group.labeled]
    replicates = bootstrap.run([group], ResampledUnits(strata, [np.arange(count)], [None]), bar)
    bootstrap.require_enough(replicates.failures[0])
    theta = deviations(replicates.values[THETA])
    gamma = deviations(replicates.values[GAMMA_LABELED])
    probes.require_scale_free(group, np.linalg.norm(theta, axis=0))
    probes.require_weights_used(group, replicates)
    variance = np.sum(gamma**2, axis=0)
    varies = variance > (1e-12 * group.values[GAMMA_LABELED]) ** 2
    omega = np.sum(theta * gamma, axis=0) / np.where(varies, variance, np.inf)
    effects = probes.error_effects(group, stand_ins, bootstrap.seed)
    return Tuned(group, replicates, omega.clip(0, 1), effects)


@dataclass(frozen=True)
class Spread:
    """The covariance of K estimates, with what the guarded interval and CR3 need. Each is (K,)."""

    covariance: Covariance
    df: Array  # Satterthwaite's
    jackknife: Array  # CR3's variances, or 0 where they were not worked out


@dataclass(frozen=True)
class Resampled:
    """The replicates of K values, of one group or of groups that share their units.

    Attributes
    ----------
    labeled_share
        In a simple sample, n / N, or 0 if the other rows are the population. Otherwise None.
    changes, strata : (3, G, K), (G,)
        The changes when each cluster is left out, and its stratum, if there are few clusters.
    """

    replicates: Replicates
    labeled_share: float | None = None
    changes: Array | None = None
    strata: Array | None = None

    def spread(self, mix: Array, drawn: float = 0.0) -> Spread:
        """Return the spread of the sum of mix (3, K) times theta, gamma_labeled and gamma_all.

        `drawn` is the labeled rows' share of a finite population, whose own value is the target.
        """
        each = np.array([deviations(values) for values in self.replicates.values])
        share = self.labeled_share or 0.0
        if self.labeled_share is not None:  # the labeled rows are that share of gamma_all
            each[GAMMA_ALL] = share * each[GAMMA_LABELED]
        combined = np.einsum("ik,ibk->bk", mix, each)
        labeling = np.einsum("ik,ibk->bk", mix[:GAMMA_ALL], each[:GAMMA_ALL])
        from_labels = labeling.T @ labeling
        stand_ins = mix[GAMMA_ALL] * each[GAMMA_LABELED]
        total = combined.T @ combined + share * (1 - share) * stand_ins.T @ stand_ins
        of_population = labeling + stand_ins if share else labeling
        total -= drawn * of_population.T @ of_population
        terms = unit_terms(self.replicates.counts, combined)
        variances = np.sum(combined**2, axis=0)
        # The rest of the variance comes from the many unlabeled rows, and is as good as known.
        known = np.maximum(total.diagonal() / np.where(variances > 0, variances, np.inf), 1)
        df = satterthwaite_df(terms, variances, len(combined)) * known**2
        jackknife = np.zeros(len(total))
        if self.changes is not None and self.strata is not None:
            changes = np.einsum("ik,igk->gk", mix, self.changes)
            jackknife = jackknife_variances(changes, self.strata)
        return Spread(Covariance(total, from_labels, terms), df, jackknife)


def resample_designs(
    groups: Sequence[Tuned], stratum_sizes: Array | None, ideal: bool, bootstrap: Bootstrap
) -> list[Resampled]:
    """Return the replicates of each group, or of all together if they share units or strata."""
    rows = groups[0].statistic.rows
    if rows.clusters is None and rows.strata is None and rows.label_strata is None:
        weighted = sum(group.statistic.weighted and not ideal for group in groups)
        with bootstrap.bar("all rows", weighted * bootstrap.reps) as bar:
            return [_resample_alone(group, ideal, bootstrap, bar) for group in groups]
    statistics = [group.statistic for group in groups]
    units = _design_units(rows, statistics, stratum_sizes, ideal)
    count = len(units.strata)
    jackknifed = count if rows.clusters is not None and count <= MOST_JACKKNIFED else 0
    with bootstrap.bar("all rows", bootstrap.reps + jackknifed) as bar:
        resampled = Resampled(bootstrap.run(statistics, units, bar))
        if not jackknifed:
            return [resampled]
        left_out = replicate(statistics, units, jackknife_counts(count), bar)
    values = np.hstack([group.values for group in statistics])
    return [replace(resampled, changes=left_out.values - values[:, None], strata=units.strata)]


def _resample_alone(group: Tuned, ideal: bool, bootstrap: Bootstrap, bar: Progress) -> Resampled:
    statistic = group.statistic
    if ideal:
        return Resampled(group.replicates, labeled_share=0.0)
    if not statistic.weighted:
        return Resampled(group.replicates, len(statistic.labeled) / len(statistic.whole))
    each_row = np.arange(len(statistic.whole))
    units = ResampledUnits(0 * each_row, [each_row[: len(statistic.labeled)]], [each_row])
    return Resampled(bootstrap.run([statistic], units, bar))


def _design_units(
    rows: RowsInMemory, groups: Sequence[GroupStatistic], stratum_sizes: Array | None, ideal: bool
) -> ResampledUnits:
    """Return the clusters or rows of the whole sample, within their strata."""
    sampled = rows.nobs if ideal else len(rows.groups)
    codes = np.arange(sampled) if rows.clusters is None else rows.clusters
    strata = np.zeros(codes.max() + 1, int)
    if rows.strata is not None and stratum_sizes is not None:
        strata[codes] = rows.strata
        # Units outside a subset, or dropped for gaps, hold no row but were drawn all the same.
        absent = stratum_sizes.astype(int) - np.bincount(strata, minlength=len(stratum_sizes))
        strata = np.concatenate([strata, np.repeat(np.arange(len(absent)), absent.clip(0))])
    reweigh = None
    if rows.label_strata is not None:
        reweigh = partial(_weights_by_level, rows, codes, ideal)
    return ResampledUnits(
        strata,
        [codes[group.labeled] for group in groups],
        [None if ideal else codes[group.whole] for group in groups],
        reweigh,
    )


def _weights_by_level(rows: RowsInMemory, units: Array, ideal: bool, counts: Array) -> Array:
    """Return the labels' weights (n,), each chance being its level's labeled share in a resample.

    That takes out the variance of the numbers of labels, which the design had fixed.
    """
    levels = rows.label_strata
    assert levels is not None
    taken = counts[units]
    size = levels.max() + 1
    labeled = levels[: rows.nobs]
    growth = 1 if ideal else np.bincount(levels, taken) / np.bincount(levels)
    labels = np.bincount(labeled, minlength=size)
    labels_taken = np.bincount(labeled, taken[: rows.nobs], size)
    return np.asarray(rows.fit_weights * (growth * labels / labels_taken.clip(1))[labeled])


# A statistic's fit, in the form that the results and the shared checks read.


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
