"""The studentized bootstrap: the whole estimator again, on resampled labeled rows or clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.covariance import covariance
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.influence import EVERY_ROW
from ssinference.core.matrices import Matrix, symmetric_root
from ssinference.core.regression_estimator import regression_estimator
from ssinference.core.sample import CellTotals, TwoPhaseSample, UnlabeledMoments
from ssinference.core.sampling_design import DesignCells, SamplingDesign
from ssinference.core.working_regression import WorkingRegression


class MeanProblem(NamedTuple):
    """A group's sample, and the regression of each of its arms."""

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
        groups = [group for group in attempts if group is not None]
        if len(groups) == len(problems):
            params = np.concatenate([group.params for group in groups])
            yield params, covariance(groups, cov_type).total


class _Resampler:
    """Draws one group's rows again, and repeats its fit.

    `clusters` (G,) has the codes of the labeled clusters of every group. Below, `picks` (G,) has
    the positions among them that a resample drew, or is None if rows are drawn one by one.
    """

    def __init__(self, problem: MeanProblem, clusters: Array | None) -> None:
        self.sample = problem.sample
        self.regressions = problem.regressions
        self.unlabeled = _UnlabeledResampler(self.sample, clusters)
        design = self.sample.design
        self.arms = np.zeros(design.nobs, dtype=int)
        self.place_in_arm = np.zeros(design.nobs, dtype=int)
        for arm, regression in enumerate(self.regressions):
            self.arms[regression.rows] = arm
            self.place_in_arm[regression.rows] = np.arange(regression.size)
        self.rows_by_arm = [np.flatnonzero(self.arms == arm) for arm in np.unique(self.arms)]
        if clusters is not None and design.clusters is not None:
            positions = np.searchsorted(clusters, design.clusters)
            self.rows_by_cluster = np.argsort(positions, kind="stable")
            self.cluster_sizes = np.bincount(positions, minlength=len(clusters))

    def draw(self, rng: np.random.Generator, picks: Array | None) -> GroupEstimates | None:
        """Return a resample's estimates, or None if it has too few rows or clusters."""
        rows, design = self._draw_rows(rng) if picks is None else self._take_clusters(picks)
        features = self.sample.features.T.take(rows, axis=1).T  # keeps each column contiguous
        unlabeled = self.unlabeled.draw(rng, picks)
        if design.unit_count < 2:
            return None
        sample = TwoPhaseSample(features, self.sample.shift, design, unlabeled)
        refits = []
        for arm in range(len(self.regressions)):
            refit = self._refit(arm, sample, rows)
            if refit is None:
                return None
            refits.append(refit)
        count = sum(refit.responses.shape[1] for refit in refits)
        return regression_estimator(sample, refits, [""] * count)

    def _draw_rows(self, rng: np.random.Generator) -> tuple[Array, SamplingDesign]:
        """Draw labeled rows with replacement within each arm, and return them with their design."""
        drawn = [arm[rng.integers(len(arm), size=len(arm))] for arm in self.rows_by_arm]
        rows = np.concatenate(drawn)
        return rows, self.sample.design.of_single_rows().take(rows)

    def _take_clusters(self, picks: Array) -> tuple[Array, SamplingDesign]:
        """Return the picked clusters' rows, with a design in which each pick is a new cluster."""
        sizes = self.cluster_sizes[picks]
        old_starts = (np.cumsum(self.cluster_sizes) - self.cluster_sizes)[picks]
        new_starts = np.cumsum(sizes) - sizes
        places = np.arange(sizes.sum()) + np.repeat(old_starts - new_starts, sizes)
        rows = self.rows_by_cluster[places]
        codes = np.arange(len(picks))
        cells = DesignCells(np.ones(len(picks)), sizes, (codes,))
        design = self.sample.design.of_single_rows().take(rows)
        return rows, replace(design, cells=cells, cell_codes=np.repeat(codes, sizes))

    def _refit(self, arm: int, sample: TwoPhaseSample, rows: Array) -> WorkingRegression | None:
        """Fit an arm's regression to a resample, whose rows are `rows` of the original sample."""
        regression = self.regressions[arm]
        members = np.flatnonzero(self.arms[rows] == arm)
        if len(members) < 2:
            return None
        responses = regression.responses[self.place_in_arm[rows[members]]]
        own_rows = EVERY_ROW if len(members) == len(rows) else members
        refit = regression.resampled(sample, responses, own_rows)
        return refit if refit.fit.hat.rank < len(members) else None


class _UnlabeledResampler:
    """Draws the unlabeled rows' sums again, without reading the rows.

    Those in a labeled cluster travel with it. The sum of the others gets normal noise of its own
    variance.

    Attributes
    ----------
    cluster_totals : (G, p + 1), optional
        The sum of w z over the unlabeled rows of each labeled cluster.
    scatter : (p + 1, p + 1), optional
        The sum of squares of w z over the other units.
    noise : (p, p), optional
        The root of the covariance of the other units' sum.
    """

    def __init__(self, sample: TwoPhaseSample, clusters: Array | None) -> None:
        self.moments = sample.unlabeled
        self.scatter = self.moments.scatter
        self.cluster_totals = None
        cells = self.moments.cells
        if clusters is not None and cells is not None:
            codes = sample.design.cluster_of(cells.codes)
            labeled = np.isin(codes, clusters)
            self.cluster_totals = np.zeros((len(clusters), cells.totals.shape[1]))
            self.cluster_totals[np.searchsorted(clusters, codes[labeled])] = cells.totals[labeled]
            others = cells.totals[~labeled]
            self.scatter = others.T @ others
        self.noise = None
        if self.scatter is not None and not sample.ideal:
            loadings = sample.centred(np.eye(len(sample.shift)))
            variance = self.moments.quadratic(self.scatter, loadings)
            sizes = np.sqrt(self.scatter.diagonal()) @ np.abs(self.moments.basis) @ np.abs(loadings)
            self.noise = symmetric_root(variance, rounding=1e-13 * sizes**2).T

    def draw(self, rng: np.random.Generator, picks: Array | None) -> UnlabeledMoments:
        """Return a resample's moments."""
        if self.noise is None:
            return self.moments
        total = self.moments.total.copy()
        total[1:] += self.noise @ rng.standard_normal(len(self.noise))
        if self.cluster_totals is None or picks is None:
            return replace(self.moments, total=total)
        drawn = self.cluster_totals[picks]
        change = drawn.sum(axis=0) - self.cluster_totals.sum(axis=0)
        total += change @ self.moments.basis
        cells = CellTotals(np.arange(len(picks)), np.ones(len(picks)), drawn)
        return replace(self.moments, total=total, scatter=self.scatter, cells=cells)
