"""Predict-then-debias for any statistic, with the bootstrap's covariance.

    estimate = theta + omega (gamma_all - gamma_labeled)

Resampling the labeled rows gives the variances V_t and V_g of theta and gamma_labeled, and their
covariance C. Each value has its own omega = C / V_g, held in [0, 1], and shrunk if the labeled
rows show far less of V_g than other samples of the rows do. In a simple sample

    V = V_t - (1 - n/N) (2 omega C - omega^2 V_g)

so the whole table is evaluated once. In any other design the units of both tables are resampled
together, and V is the variance of the estimate's replicates.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.data.sample import TwoPhaseSample
from ssinference.errors import DataError
from ssinference.estimators.fit import Fit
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
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.inference.estimate import Estimate, LabelSummary, OwnCovariance
from ssinference.io.base import Progress
from ssinference.variance.sandwich import Covariance

_LEAST_SHOWN = 2 / 3  # of V_g among samples of all the rows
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
    size_bias: Array  # (k,), in standard errors


def tune(
    group: GroupStatistic, proxies: dict[str, str], bootstrap: Bootstrap, bar: Progress
) -> Tuned:
    """Resample a group's labeled rows one by one, so that omega does not depend on the clusters."""
    count = len(group.labeled)
    levels = group.rows.label_strata
    strata = np.zeros(count, int) if levels is None else levels[group.labeled]
    replicates = bootstrap.run([group], ResampledUnits(strata, [np.arange(count)], [None]), bar)
    bootstrap.require_enough(replicates.failures[0])
    theta = deviations(replicates.values[THETA])
    gamma = deviations(replicates.values[GAMMA_LABELED])
    errors = np.linalg.norm(theta, axis=0)
    probes.require_scale_free(group, errors)
    probes.require_weights_used(group, replicates)
    variance = np.sum(gamma**2, axis=0)
    on_subsamples = probes.on_subsamples(group, bootstrap.seed)
    if not group.weighted:  # labels that missed the predictions' rare errors show too little of it
        variance = np.maximum(variance, _LEAST_SHOWN * on_subsamples.var(axis=0))
    varies = variance > (1e-12 * group.values[GAMMA_LABELED]) ** 2
    omega = np.sum(theta * gamma, axis=0) / np.where(varies, variance, np.inf)
    effects = probes.error_effects(group, proxies, bootstrap.seed)
    size_bias = probes.size_bias(group, on_subsamples, errors)
    return Tuned(group, replicates, omega.clip(0, 1), effects, size_bias)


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
        of_labeling = np.einsum("ik,ibk->bk", mix[:GAMMA_ALL], each[:GAMMA_ALL])
        phase_two = of_labeling.T @ of_labeling
        proxies = mix[GAMMA_ALL] * each[GAMMA_LABELED]
        total = combined.T @ combined + share * (1 - share) * proxies.T @ proxies
        of_population = of_labeling + proxies if share else of_labeling
        total -= drawn * of_population.T @ of_population
        terms = unit_terms(self.replicates.counts, combined)
        variances = np.sum(combined**2, axis=0)
        # The rest of the variance comes from the many unlabeled rows, and is as good as known.
        known = np.maximum(ratio(total.diagonal(), variances), 1)
        df = satterthwaite_df(terms, variances, len(combined)) * known**2
        terms *= np.sqrt(np.minimum(ratio(total.diagonal().clip(0), variances), 1))
        jackknife = np.zeros(len(total))
        if self.changes is not None and self.strata is not None:
            changes = np.einsum("ik,igk->gk", mix, self.changes)
            jackknife = jackknife_variances(changes, self.strata)
        return Spread(Covariance(total, phase_two, terms), df, jackknife)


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
        return Resampled(group.replicates, len(statistic.labeled) / len(statistic.all_rows))
    each_row = np.arange(len(statistic.all_rows))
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
        [None if ideal else codes[group.all_rows] for group in groups],
        reweigh,
    )


def _weights_by_level(rows: RowsInMemory, units: Array, ideal: bool, counts: Array) -> Array:
    """Return the two-phase weights (n,) of a resample, from each stratum's labeled share in it.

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
    return np.asarray(rows.two_phase_weights * (growth * labels / labels_taken.clip(1))[labeled])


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
    size_bias: Array


@dataclass
class Statistic:
    """One group's statistic. It holds neither the rows nor the function, so it pickles.

    Its features and regressions are those of the gold-standard columns on their proxies. They give
    the counts of rows, and the test that labels were drawn as the model was told.
    """

    names: list[str]
    features: Features
    regressions: list[WorkingRegression]
    details: list[list[list[str]]]
    debiased: Estimate
    theta: Estimate
    facts: ResamplingFacts  # of all the groups

    def estimate(self, sample: TwoPhaseSample) -> Estimate:
        return self.debiased

    def labels_only(self, sample: TwoPhaseSample) -> Estimate:
        return self.theta


def with_statistics(
    fit: Fit, groups: Sequence[Tuned], resampled: Sequence[Resampled], reps: int
) -> Fit:
    """Put each group's statistic in the place of its estimates in `fit`."""
    omega = np.concatenate([group.omega for group in groups])
    one = np.ones(len(omega))
    zero = np.zeros(len(omega))
    labeled = [sample.labels_only() for sample in fit.samples]
    estimates = partial(_estimates, fit, groups, resampled)
    theta = debiased = estimates(np.array([one, zero, zero]), labeled)
    if not fit.labels_only:
        ours = estimates(np.array([one, -omega, omega]), fit.samples)
        naive = estimates(np.array([zero, zero, one]), fit.samples)
        debiased = [replace(each, naive=own) for each, own in zip(ours, naive, strict=True)]
    facts = _facts(groups, resampled, reps)
    batches = []
    for batch, estimate, labels_only in zip(fit.batches, debiased, theta, strict=True):
        means = batch.estimator
        statistic = Statistic(
            estimate.names, means.features, means.regressions, [[[]]], estimate, labels_only, facts
        )
        batches.append(replace(batch, estimator=statistic, estimates=estimate))
    return replace(fit, batches=batches)


def _facts(groups: Sequence[Tuned], resampled: Sequence[Resampled], reps: int) -> ResamplingFacts:
    theta = np.concatenate([group.statistic.values[THETA] for group in groups])
    replicates = np.hstack([part.replicates.values[THETA] for part in resampled])
    rounding = 1e-10 * np.abs(theta)
    above = (replicates > theta + rounding).any(axis=0)
    below = (replicates < theta - rounding).any(axis=0)
    return ResamplingFacts(
        reps,
        np.concatenate([group.omega for group in groups]),
        [failures for part in resampled for failures in part.replicates.failures],
        sum((part.replicates.warnings for part in resampled), Counter()),
        constant=np.linalg.norm(deviations(replicates), axis=0) <= rounding,
        one_sided=above != below,
        size_bias=np.concatenate([group.size_bias for group in groups]),
    )


def _estimates(
    fit: Fit,
    groups: Sequence[Tuned],
    resampled: Sequence[Resampled],
    mix: Array,
    samples: Sequence[TwoPhaseSample],
) -> list[Estimate]:
    """Return each group's sum of mix (3, K) times theta, gamma_labeled and gamma_all."""
    widths = [part.replicates.values.shape[2] for part in resampled]
    mixes = np.split(mix, np.cumsum(widths)[:-1], axis=1)
    spreads = list(map(Resampled.spread, resampled, mixes, _labeled_shares_of_population(fit)))
    plain = Covariance.joined([spread.covariance for spread in spreads])
    robust = _at_least(plain, np.concatenate([spread.jackknife for spread in spreads]))
    chosen = robust if fit.arguments.cov_type.is_jackknife else plain
    most_df = np.concatenate([spread.df for spread in spreads]).clip(1)

    estimates = []
    span = slice(0, 0)
    for group, sample in zip(groups, samples, strict=True):
        span = slice(span.stop, span.stop + len(group.omega))
        design = sample.design
        weights = np.broadcast_to(design.two_phase_weights[:, None], group.error_effects.shape)
        effects = group.error_effects * mix[THETA, span]
        labels = LabelSummary.of_one_arm(sample, design.nobs - 1, weights, effects)
        estimates.append(
            Estimate.with_own_covariance(
                group.statistic.names,
                np.sum(mix[:, span] * group.statistic.values, axis=0),
                OwnCovariance(sample, chosen, robust),
                replace(labels, most_df=most_df[span]),
            )
        )
    return estimates


def resampling_facts(fit: Fit) -> ResamplingFacts:
    """Return what the resamples of a statistic's fit showed."""
    return cast(Statistic, fit.batches[0].estimator).facts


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
    scale = np.sqrt(np.maximum(ratio(floors, variances), 1))
    return covariance.rescaled(scale)
