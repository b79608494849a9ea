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

import numpy as np

from ssinference.core import Array
from ssinference.core.covariance import Covariance
from ssinference.errors import DataError
from ssinference.statistic import probes, resampling
from ssinference.statistic.groups import (
    GAMMA_ALL,
    GAMMA_LABELED,
    THETA,
    GroupStatistic,
    Replicates,
    ResampledUnits,
    describe_failures,
    replicate,
)
from ssinference.statistic.resampling import bootstrap_counts, deviations
from ssinference.statistic.rows import RowsInMemory
from ssinference.tables.progress import Progress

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
        terms = resampling.unit_terms(self.replicates.counts, combined)
        variances = np.sum(combined**2, axis=0)
        # The rest of the variance comes from the many unlabeled rows, and is as good as known.
        known = np.maximum(total.diagonal() / np.where(variances > 0, variances, np.inf), 1)
        df = resampling.satterthwaite_df(terms, variances, len(combined)) * known**2
        jackknife = np.zeros(len(total))
        if self.changes is not None and self.strata is not None:
            changes = np.einsum("ik,igk->gk", mix, self.changes)
            jackknife = resampling.jackknife_variances(changes, self.strata)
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
        left_out = replicate(statistics, units, resampling.jackknife_counts(count), bar)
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
