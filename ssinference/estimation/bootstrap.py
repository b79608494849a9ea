"""The studentized bootstrap: the whole estimator again, on resampled labeled rows or clusters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ssinference.estimation import Array
from ssinference.estimation.core import Solved, regress, solve
from ssinference.estimation.covariance import cluster_count, covariance
from ssinference.estimation.sample import Sample, Unlabeled


def draws(
    groups: Sequence[Solved], cov_type: str, reps: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array] | None]:
    """Yield each resample's estimates and covariance, or None where it cannot be fitted.

    Unlabeled rows are not read again. Those in a labeled cluster travel with it; the sum of the
    others gets normal noise of its own variance.
    """
    codes = [group.sample.clusters for group in groups if group.sample.clusters is not None]
    clusters = np.unique(np.concatenate(codes)) if codes else None
    resamplers = [_Resampler(group, clusters) for group in groups]
    for _ in range(reps):
        picks = None if clusters is None else rng.integers(len(clusters), size=len(clusters))
        solved = [resampler.draw(rng, picks) for resampler in resamplers]
        usable = [group for group in solved if group is not None]
        if len(usable) < len(solved):
            yield None
        else:
            estimate = np.concatenate([group.estimate for group in usable])
            yield estimate, covariance(usable, cov_type)


class _Resampler:
    def __init__(self, group: Solved, clusters: Array | None) -> None:
        self.group, sample = group, group.sample
        rest, size = sample.unlabeled, len(sample.weights)
        self.arm_of, self.place = np.zeros(size, dtype=int), np.zeros(size, dtype=int)
        for solution in group.solutions:
            self.arm_of[solution.target.rows] = solution.target.arm
            self.place[solution.target.rows] = np.arange(len(solution.target.responses))
        self.arms = [np.flatnonzero(self.arm_of == arm) for arm in np.unique(self.arm_of)]
        self.scatter, self.linked = rest.scatter, None
        if clusters is not None and sample.clusters is not None:
            own = np.searchsorted(clusters, sample.clusters)
            self.by_cluster = np.argsort(own, kind="stable")
            self.sizes = np.bincount(own, minlength=len(clusters))
            if rest.cluster_codes is not None and rest.cluster_totals is not None:
                joined = np.isin(rest.cluster_codes, clusters)
                self.linked = np.zeros((len(clusters), rest.cluster_totals.shape[1]))
                positions = np.searchsorted(clusters, rest.cluster_codes[joined])
                self.linked[positions] = rest.cluster_totals[joined]
                self.scatter = rest.cluster_totals[~joined].T @ rest.cluster_totals[~joined]
        self.noise = None
        if self.scatter is not None and not sample.ideal:
            spread = rest.quadratic(self.scatter, sample.centred(np.eye(len(sample.shift))))
            scale = np.sqrt(np.maximum(np.diagonal(spread), np.finfo(float).tiny))
            sizes, axes = np.linalg.eigh(spread / scale / scale[:, None])
            self.noise = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))

    def _rows(self, rng: np.random.Generator, picks: Array | None) -> tuple[Array, Array | None]:
        if picks is None:
            parts = [arm[rng.integers(len(arm), size=len(arm))] for arm in self.arms]
            return np.concatenate(parts), None
        sizes = self.sizes[picks]
        first = (np.cumsum(self.sizes) - self.sizes)[picks] - (np.cumsum(sizes) - sizes)
        rows = self.by_cluster[np.repeat(first, sizes) + np.arange(sizes.sum())]
        return rows, np.repeat(np.arange(len(picks)), sizes)

    def _unlabeled(self, rng: np.random.Generator, picks: Array | None) -> Unlabeled:
        rest = self.group.sample.unlabeled
        if self.noise is None:
            return rest
        total = rest.total.copy()
        total[1:] += self.noise @ rng.standard_normal(len(self.noise))
        if self.linked is None or picks is None:
            return replace(rest, total=total)
        drawn = self.linked[picks]
        total += (drawn.sum(axis=0) - self.linked.sum(axis=0)) @ rest.basis
        codes = np.arange(len(picks))
        return replace(
            rest, total=total, scatter=self.scatter, cluster_codes=codes, cluster_totals=drawn
        )

    def draw(self, rng: np.random.Generator, picks: Array | None) -> Solved | None:
        old = self.group.sample
        rows, clusters = self._rows(rng, picks)
        features = old.features.T.take(rows, axis=1).T
        rest = self._unlabeled(rng, picks)
        sample = Sample(
            features, old.shift, old.weights[rows], old.fit_weights[rows], clusters, rest
        )
        if cluster_count(sample) < 2:
            return None
        solutions = []
        for solution in self.group.solutions:
            target, own = solution.target, np.flatnonzero(self.arm_of[rows] == solution.target.arm)
            if len(own) < 2:
                return None
            responses = target.responses[self.place[rows[own]]]
            everyone = len(own) == len(rows)
            target = replace(target, responses=responses, rows=slice(None) if everyone else own)
            fit = regress(features, old.shift, sample.fit_weights, target, resample=True)
            solutions.append(solve(sample, target, fit))
            if solutions[-1].df_resid < 1:
                return None
        return Solved(sample, solutions)
