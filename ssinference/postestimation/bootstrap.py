"""The studentized bootstrap's limits, for means and for functions of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import cross_sums_by_code
from ssinference.arrays.matrices import Matrix, sandwich, symmetric_root
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import DesignCells, SamplingDesign
from ssinference.errors import DataError, counted, warn
from ssinference.estimators.fit import Fit
from ssinference.estimators.greg import regression_estimator
from ssinference.fitting.working_regression import EVERY_ROW, LabeledFeatures, WorkingRegression
from ssinference.inference.estimate import Estimate, covariance
from ssinference.inference.infer import Inference
from ssinference.variance.cov_types import CovType


def bootstrap_limits(
    fit: Fit, labels_only: bool, inference: Inference, tail: float, reps: int, seed: Any
) -> tuple[Array, Array]:
    """Return the lower and upper limits of K estimates, each of shape (K,).

    With t* = (estimate* - estimate) / se* in each resample, the limits are the estimate less the
    upper and the lower quantile of t* times the standard error.
    """
    if (reps + 1) * min(tail, 1 - tail) < 1:
        raise DataError(f"reps={reps} is too few for this alpha. Use {int(10 / tail)} or so.")
    problems = _problems(fit, labels_only or fit.labels_only)
    resamples = draws(problems, fit.arguments.cov_type, reps, np.random.default_rng(seed))
    statistics = _t_statistics(resamples, inference)
    usable = len(statistics)
    if usable < reps / 2:
        raise DataError(
            f"Only {usable} of {reps} resamples could be fitted: a group or arm has too "
            'few labeled rows or clusters. Use method="guarded".'
        )
    if usable < reps:
        warn(f"{counted(reps - usable, 'resample')} of {reps} could not be fitted.")
    rank = int(np.clip((usable + 1) * tail + 1e-9, 1, usable))
    low, high = np.sort(statistics, axis=0)[[rank - 1, -rank]]
    if np.isinf([low, high]).any():
        warn(
            "Many resamples have no variation left, so a bootstrap limit is infinite. For a "
            'rare 0/1 response, use method="guarded".'
        )
    estimates = inference.estimates
    return estimates.params - high * estimates.bse, estimates.params - low * estimates.bse


def _problems(fit: Fit, labels_only: bool) -> list[MeanProblem]:
    """Return what is to be resampled in each batch."""
    problems = []
    for working in fit.working_fits:
        problem = MeanProblem(working.sample, working.regressions)
        if labels_only:
            plain = [regression.without_features() for regression in working.regressions]
            problem = MeanProblem(working.sample.labels_only(), plain)
        problems.append(problem)
    return problems


def _t_statistics(resamples: Iterable[tuple[Array, Matrix]], inference: Inference) -> Array:
    """Return t* of each reported estimate, with a row for each resample in which all have one."""
    estimates = inference.estimates
    transforms = [
        (step.transform, step.source.estimates.critical(0.025))
        for step in inference.steps()
        if step.transform and step.source
    ]
    statistics = []
    for params, cov in resamples:
        for transform, critical in transforms:
            function = transform(params, cov, critical)
            params = function.values
            cov = sandwich(function.jacobian, cov)
        bse = np.sqrt(np.abs(cov.diagonal()))
        bse = np.where(bse > 1e-7 * estimates.bse, bse, 0)  # less is only rounding
        with np.errstate(all="ignore"):
            statistic = (params - estimates.params) / bse
        statistic = np.where(estimates.bse > 0, statistic, 0)
        if not np.isnan(statistic).any():
            statistics.append(statistic)
    return np.array(statistics)


# The studentized bootstrap: the whole estimator again, on resampled labeled rows or clusters.


class MeanProblem(NamedTuple):
    """A batch's sample, and the regression of each of its arms."""

    sample: TwoPhaseSample
    regressions: Sequence[WorkingRegression]


def draws(
    problems: Sequence[MeanProblem], cov_type: CovType, reps: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Matrix]]:
    """Yield the estimates (K,) and covariance (K, K) of each resample that can be fitted.

    Groups may share clusters, so one draw of clusters serves them all.
    """
    designs = [problem.sample.design for problem in problems]
    codes = [design.clusters for design in designs if design.clusters is not None]
    clusters = np.unique(np.concatenate(codes)) if codes else None
    resamplers = [_Resampler(problem, clusters) for problem in problems]
    for _ in range(reps):
        picks = None if clusters is None else rng.integers(len(clusters), size=len(clusters))
        attempts = [resampler.draw(rng, picks) for resampler in resamplers]
        parts = [part for part in attempts if part is not None]
        if len(parts) == len(problems):
            params = np.concatenate([part.params for part in parts])
            yield params, covariance(parts, [part.sample.design for part in parts], cov_type).total


class _Resampler:
    """Draws a batch's rows again, and repeats its fit.

    `clusters` (C,) has the codes of the labeled clusters of every group. Below, `picks` (C,) has
    the positions among them that a resample drew, or is None if rows are drawn one by one.
    """

    def __init__(self, problem: MeanProblem, clusters: Array | None) -> None:
        self.sample = problem.sample
        self.regressions = problem.regressions
        self.unlabeled = _UnlabeledResampler(problem, clusters)
        design = self.sample.design
        self.arms = np.zeros(design.nobs, dtype=int)
        self.place_in_arm = np.zeros(design.nobs, dtype=int)
        for arm, regression in enumerate(self.regressions):
            self.arms[regression.rows] = arm
            self.place_in_arm[regression.rows] = np.arange(len(regression.responses))
        arms = range(len(self.regressions))
        self.members = [
            [rows[self.arms[rows] == arm] for arm in arms] for rows in design.groups.members
        ]
        if clusters is not None and design.clusters is not None:
            positions = np.searchsorted(clusters, design.clusters)
            self.rows_by_cluster = np.argsort(positions, kind="stable")
            self.cluster_sizes = np.bincount(positions, minlength=len(clusters))

    def draw(self, rng: np.random.Generator, picks: Array | None) -> Estimate | None:
        """Return a resample's estimates, or None if it has too few rows or clusters."""
        drawn = []
        normals = []
        for by_arm, noise in zip(self.members, self.unlabeled.noise, strict=True):
            if picks is None:  # rows are drawn with replacement within each group and arm
                drawn += [rows[rng.integers(len(rows), size=len(rows))] for rows in by_arm]
            normals.append(noise @ rng.standard_normal(noise.shape[1]))
        if picks is None:
            rows = np.concatenate(drawn)
            design = self.sample.design.of_single_rows().take(rows)
        else:
            rows, design = self._take_clusters(picks)
        if design.unit_counts.min() < 2:
            return None
        features = self.sample.features.T.take(rows, axis=1).T  # keeps each column contiguous
        sample = self.unlabeled.draw(np.array(normals), picks)
        sample = replace(sample, features=features, design=design)
        refits = []
        for arm in range(len(self.regressions)):
            refit = self._refit(arm, sample, rows)
            if refit is None:
                return None
            refits.append(refit)
        count = sum(refit.responses.shape[1] for refit in refits)
        return regression_estimator(sample, refits, [""] * count)

    def _take_clusters(self, picks: Array) -> tuple[Array, SamplingDesign]:
        """Return the picked clusters' rows, with a design in which each pick is a new cluster."""
        sizes = self.cluster_sizes[picks]
        places, codes = _runs(self.cluster_sizes, picks)
        rows = self.rows_by_cluster[places]
        cells = DesignCells(np.ones(len(picks)), sizes, (np.arange(len(picks)),))
        design = self.sample.design.of_single_rows().take(rows)
        return rows, replace(design, cells=cells, cell_codes=codes)

    def _refit(self, arm: int, sample: TwoPhaseSample, rows: Array) -> WorkingRegression | None:
        """Fit an arm's regression to a resample, whose rows are `rows` of the original sample."""
        regression = self.regressions[arm]
        members = np.flatnonzero(self.arms[rows] == arm)
        own_rows = EVERY_ROW if len(members) == len(rows) else members
        sizes = sample.groups.take(own_rows).sizes
        if sizes.min() < 2:
            return None
        responses = regression.responses[self.place_in_arm[rows[members]]]
        used = regression.marks(regression.used, sample.width)
        features = LabeledFeatures(sample.features, sample.shift, sample.groups, used)
        refit = regression.resampled(features, responses, own_rows)
        return refit if (refit.fit.rank < sizes).all() else None


class _UnlabeledResampler:
    """Draws the unlabeled rows' sums again, without reading the rows.

    Those in a labeled cluster travel with it. The sum of the others gets normal noise of its own
    variance.

    Attributes
    ----------
    travelling, counts : optional
        The sums by group and labeled cluster, in the order of the clusters, and how many each has.
    noise
        For each group, the matrix (p, q) that turns q normal numbers into that noise.
    """

    def __init__(self, problem: MeanProblem, clusters: Array | None) -> None:
        sample = self.sample = problem.sample
        count = len(sample.shift)
        self.travelling = None
        self.noise = [np.empty((sample.width, 0))] * count
        scatter = sample.others.scatter
        basis = sample.basis
        if sample.ideal:
            return
        if clusters is not None and sample.totals is not None:
            codes = sample.design.cluster_of(sample.totals.key("cell"))
            keys = {"group": sample.totals.key("group"), "cluster": codes}
            sums = replace(sample.totals, keys=keys).merged()
            labeled = np.isin(sums.keys["cluster"], clusters)
            others = sums.take(np.flatnonzero(~labeled))
            scatter = cross_sums_by_code(others.keys["group"], others.total, others.total, count)
            basis = None  # totals are never summed in other coordinates
            sums = sums.take(np.flatnonzero(labeled))
            positions = np.searchsorted(clusters, sums.keys["cluster"])
            self.travelling = sums.take(np.argsort(positions, kind="stable"))
            self.counts = np.bincount(positions, minlength=len(clusters))
            self.sample = replace(
                sample, others=replace(sample.others, scatter=scatter), basis=None
            )
        if scatter is None:  # there are no other rows
            scatter = np.zeros((count, sample.width + 1, sample.width + 1))
        loadings = sample.centred(np.eye(sample.width))
        sizes = np.sqrt(np.diagonal(scatter, axis1=1, axis2=2))[:, None]
        sizes = (sizes if basis is None else sizes @ np.abs(basis)) @ np.abs(loadings)
        marks = [each.marks(each.used, sample.width) for each in problem.regressions]
        for group, variance in enumerate(self.sample.quadratic(scatter, loadings)):
            own = np.concatenate([np.flatnonzero(of_arm[group]) for of_arm in marks])
            self.noise[group] = np.zeros((sample.width, len(own)))
            root = symmetric_root(variance[np.ix_(own, own)], 1e-13 * sizes[group, 0, own] ** 2)
            self.noise[group][own] = root.T

    def draw(self, noise: Array, picks: Array | None) -> TwoPhaseSample:
        """Return the sample with a resample's sums, given each group's noise (G, p)."""
        others = self.sample.others
        total = others.total.copy()
        total[:, 1:] += noise
        totals = None
        if self.travelling is not None and picks is not None:
            places, codes = _runs(self.counts, picks)
            totals = self.travelling.take(places)
            totals = replace(totals, keys={"group": totals.keys["group"], "cell": codes})
            total += totals.by_code("group", len(total)).total
            total -= self.travelling.by_code("group", len(total)).total
        return replace(self.sample, others=replace(others, total=total), totals=totals, keys={})


def _runs(sizes: Array, picks: Array) -> tuple[Array, Array]:
    """Of items that lie in runs of these sizes, list the picked runs' with each one's pick."""
    picked = sizes[picks]
    old_starts = (np.cumsum(sizes) - sizes)[picks]
    new_starts = np.cumsum(picked) - picked
    places = np.arange(picked.sum()) + np.repeat(old_starts - new_starts, picked)
    return places, np.repeat(np.arange(len(picks)), picked)
