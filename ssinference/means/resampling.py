"""The studentized bootstrap: the whole estimator again, on resampled labeled rows or clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.covariance import covariance
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.influence import EVERY_ROW
from ssinference.core.matrices import Matrix, symmetric_root
from ssinference.core.regression_estimator import regression_estimator
from ssinference.core.sample import CellTotals, TwoPhaseSample, UnlabeledMoments
from ssinference.core.sampling_design import DesignCells
from ssinference.core.working_regression import WorkingRegression

# A group's sample, and the regression of each of its arms.
MeanProblem = tuple[TwoPhaseSample, Sequence[WorkingRegression]]


def draws(
    groups: Sequence[MeanProblem], cov_type: CovType, reps: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Matrix] | None]:
    """Yield each resample's estimates and covariance, or None where it cannot be fitted.

    Unlabeled rows are not read again. Those in a labeled cluster travel with it; the sum of the
    others gets normal noise of its own variance.
    """
    codes = [s.design.clusters for s, _ in groups if s.design.clusters is not None]
    clusters = np.unique(np.concatenate(codes)) if codes else None
    resamplers = [_Resampler(*group, clusters) for group in groups]
    for _ in range(reps):
        picks = None if clusters is None else rng.integers(len(clusters), size=len(clusters))
        solved = [resampler.draw(rng, picks) for resampler in resamplers]
        usable = [group for group in solved if group is not None]
        if len(usable) < len(solved):
            yield None
        else:
            estimate = np.concatenate([group.params for group in usable])
            yield estimate, covariance(usable, cov_type).total


class _Resampler:
    def __init__(
        self,
        sample: TwoPhaseSample,
        regressions: Sequence[WorkingRegression],
        clusters: Array | None,
    ) -> None:
        self.sample, self.regressions = sample, regressions
        rest, size = sample.unlabeled, sample.design.nobs
        self.arm_of, self.place = np.zeros(size, dtype=int), np.zeros(size, dtype=int)
        for arm, regression in enumerate(regressions):
            self.arm_of[regression.rows] = arm
            self.place[regression.rows] = np.arange(regression.size)
        self.arms = [np.flatnonzero(self.arm_of == arm) for arm in np.unique(self.arm_of)]
        self.scatter, self.linked = rest.scatter, None
        if clusters is not None and sample.design.clusters is not None:
            own = np.searchsorted(clusters, sample.design.clusters)
            self.by_cluster = np.argsort(own, kind="stable")
            self.sizes = np.bincount(own, minlength=len(clusters))
            if rest.cells is not None:
                codes, totals = sample.design.cluster_of(rest.cells.codes), rest.cells.totals
                joined = np.isin(codes, clusters)
                self.linked = np.zeros((len(clusters), totals.shape[1]))
                positions = np.searchsorted(clusters, codes[joined])
                self.linked[positions] = totals[joined]
                self.scatter = totals[~joined].T @ totals[~joined]
        self.noise = None
        if self.scatter is not None and not sample.ideal:
            loadings = sample.centred(np.eye(len(sample.shift)))
            spread = rest.quadratic(self.scatter, loadings)
            sizes = np.sqrt(self.scatter.diagonal()) @ np.abs(rest.basis) @ np.abs(loadings)
            self.noise = symmetric_root(spread, rounding=1e-13 * sizes**2).T

    def _rows(self, rng: np.random.Generator, picks: Array | None) -> tuple[Array, Array | None]:
        if picks is None:
            parts = [arm[rng.integers(len(arm), size=len(arm))] for arm in self.arms]
            return np.concatenate(parts), None
        sizes = self.sizes[picks]
        first = (np.cumsum(self.sizes) - self.sizes)[picks] - (np.cumsum(sizes) - sizes)
        rows = self.by_cluster[np.repeat(first, sizes) + np.arange(sizes.sum())]
        return rows, np.repeat(np.arange(len(picks)), sizes)

    def _unlabeled(self, rng: np.random.Generator, picks: Array | None) -> UnlabeledMoments:
        rest = self.sample.unlabeled
        if self.noise is None:
            return rest
        total = rest.total.copy()
        total[1:] += self.noise @ rng.standard_normal(len(self.noise))
        if self.linked is None or picks is None:
            return replace(rest, total=total)
        drawn = self.linked[picks]
        total += (drawn.sum(axis=0) - self.linked.sum(axis=0)) @ rest.basis
        cells = CellTotals(np.arange(len(picks)), np.ones(len(picks)), drawn)
        return replace(rest, total=total, scatter=self.scatter, cells=cells)

    def draw(self, rng: np.random.Generator, picks: Array | None) -> GroupEstimates | None:
        old = self.sample
        rows, clusters = self._rows(rng, picks)
        features = old.features.T.take(rows, axis=1).T
        rest = self._unlabeled(rng, picks)
        design = old.design.of_single_rows().take(rows)
        if picks is not None and clusters is not None:
            labels = np.bincount(clusters, minlength=len(picks))
            cells = DesignCells(np.ones(len(picks)), labels, (np.arange(len(picks)),))
            design = replace(design, cells=cells, cell_codes=clusters)
        sample = TwoPhaseSample(features, old.shift, design, rest)
        if sample.design.unit_count < 2:
            return None
        refits = []
        for arm, regression in enumerate(self.regressions):
            own = np.flatnonzero(self.arm_of[rows] == arm)
            if len(own) < 2:
                return None
            refit = WorkingRegression.of(
                features,
                old.shift,
                sample.design.fit_weights,
                regression.responses[self.place[rows[own]]],
                regression.columns,
                EVERY_ROW if len(own) == len(rows) else own,
                regression.offset,
                resample=True,
            )
            if refit.fit.hat.rank >= len(own):
                return None
            refits.append(replace(refit, arm=regression.arm))
        return regression_estimator(sample, refits, [""] * len(refits) * refit.responses.shape[1])
