"""The covariance of the estimates: the paper's, and sandwiches over rows or clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssinference.estimation import Array
from ssinference.estimation.core import Solution, Solved
from ssinference.estimation.least_squares import Hat
from ssinference.estimation.residuals import CORRECTIONS, Corrected
from ssinference.estimation.sample import Sample

COV_TYPES = ("nonrobust", *CORRECTIONS)
CLUSTERED = ("cluster", "CR3")
_LARGE_CLUSTER = 0.1 + 1e-9


def covariance(groups: Sequence[Solved], cov_type: str) -> Array:
    """Return the joint covariance of every group's estimates."""
    return Covariance(groups, cov_type).total()


class Covariance:
    """The joint covariance of every group's estimates, and its parts."""

    def __init__(self, groups: Sequence[Solved], cov_type: str) -> None:
        form = _Paper if cov_type == "nonrobust" else _Sandwich
        self._parts = [form(group, cov_type) for group in groups]
        self._samples = [group.sample for group in groups]
        self._factor: Array | float = 1.0
        if cov_type in CLUSTERED:
            counts = np.concatenate([[cluster_count(g.sample)] * len(g.estimate) for g in groups])
            root = np.sqrt(counts / (counts - 1)) ** (1 if cov_type == "cluster" else -1)
            self._factor = np.outer(root, root)

    def _sum(self, contributions: list[Contributions]) -> Array:
        return sum_of_products(self._samples, contributions) * self._factor

    def total(self, population_size: float | None = None) -> Array:
        """Return the covariance, about the mean of a finite population if its size is given."""
        total, samples = self._sum([part.total() for part in self._parts]), self._samples
        if population_size is None:
            return total
        # V - var(y)/P, as a mixture of V and the variance given the rows in hand. Subtracting
        # an estimate of var(y) from a sandwich can leave noise, or less than nothing.
        if samples[0].ideal:
            sampled = 1.0
            unit = sum(sample.fit_weights.sum() for sample in samples) / population_size
            chances = [unit / sample.fit_weights for sample in samples]
        else:
            sampled = sum(sample.size for sample in samples) / population_size
            chances = [s.shares * s.fit_weights.sum() / s.fit_weights for s in samples]
        return (1 - sampled) * total + sampled * self._from_labeling(chances)

    def from_labels(self) -> Array:
        """Return the part that shrinks as 1/n when N is held."""
        return self._from_labeling([np.zeros(len(sample.weights)) for sample in self._samples])

    def _from_labeling(self, chances: list[Array]) -> Array:
        pairs = zip(self._parts, chances, strict=True)
        return self._sum([part.labeling(np.clip(1 - chance, 0, 1)) for part, chance in pairs])


def cluster_count(sample: Sample) -> int:
    """Count the labeled clusters, or the labeled rows if there are none."""
    return len(sample.weights if sample.clusters is None else np.unique(sample.clusters))


@dataclass(frozen=True)
class Contributions:
    """A sample's terms u, a column an estimate, whose products sum to a covariance."""

    settled: Array  # a covariance that needs no summing
    labeled: Array | None = None  # u on the labeled rows
    loadings: Array | None = None  # u = w z @ loadings on the unlabeled rows
    enlargement: Array | None = None  # a factor on each cluster's sum, by its code


def sum_of_products(samples: Sequence[Sample], contributions: Sequence[Contributions]) -> Array:
    """Sum u u', first adding up u within clusters, which may cut across samples."""
    edges = np.cumsum([0, *(len(part.settled) for part in contributions)])
    total = np.zeros((edges[-1], edges[-1]))
    clustered: list[list[tuple[Array, Array]]] = []
    for start, stop, sample, part in zip(edges, edges[1:], samples, contributions, strict=False):
        block, rest, units = total[start:stop, start:stop], sample.unlabeled, []
        block += part.settled
        if part.labeled is not None and sample.clusters is None:
            block += part.labeled.T @ part.labeled
        elif part.labeled is not None and sample.clusters is not None:
            units.append((sample.clusters, part.labeled))
        if part.loadings is not None and not sample.ideal:
            block += rest.quadratic(rest.scatter, part.loadings)
            if rest.cluster_codes is not None and rest.cluster_totals is not None:
                units.append(
                    (rest.cluster_codes, rest.cluster_totals @ (rest.basis @ part.loadings))
                )
        if part.enlargement is not None:
            units = [(codes, u * part.enlargement[codes, None]) for codes, u in units]
        clustered.append(units)
    return total + _cluster_products(clustered) if any(clustered) else total


def _cluster_products(samples: list[list[tuple[Array, Array]]]) -> Array:
    count = 1 + max(int(codes.max()) for units in samples for codes, _ in units)
    blocks = []
    for units in samples:
        codes, values = (np.concatenate(arrays) for arrays in zip(*units, strict=True))
        distinct, local = np.unique(codes, return_inverse=True)
        member = sparse.csr_matrix((np.ones(len(codes)), (local, np.arange(len(codes)))))
        blocks.append((distinct, member @ values))
    if len(blocks) == 1:
        return np.asarray(blocks[0][1].T @ blocks[0][1])
    columns = [
        sparse.csc_matrix(
            (sums.T.ravel(), np.tile(ids, sums.shape[1]), np.arange(sums.shape[1] + 1) * len(ids)),
            shape=(count, sums.shape[1]),
        )
        for ids, sums in blocks
    ]
    stacked = sparse.hstack(columns)
    return np.asarray((stacked.T @ stacked).toarray())


class _Paper:
    """Theorem 3 for one arm and Theorem 8 for several."""

    def __init__(self, group: Solved, cov_type: str) -> None:
        self.group = group
        residuals = np.zeros((len(group.sample.weights), len(group.estimate)))
        for span, solution in group.spans():
            divisor = solution.df_resid * len(solution.target.responses)
            residuals[solution.target.rows, span] = solution.fit.residuals / np.sqrt(divisor)
        self.mse_over_n = residuals.T @ residuals  # zero between arms, which share no row

    def labeling(self, unlabeled_fraction: Array) -> Contributions:
        return Contributions(self.mse_over_n * unlabeled_fraction[0])

    def total(self) -> Contributions:
        group, sample = self.group, self.group.sample
        if sample.ideal:
            return Contributions(self.mse_over_n)
        if group.solutions[-1].target.arm > 0:
            return Contributions(
                self.mse_over_n + sample.second_moment(group.loadings) / sample.size
            )
        responses = np.hstack([solution.target.responses for solution in group.solutions])
        count, moved = len(responses), responses - responses[0]
        moved -= moved.mean(axis=0)
        variance = moved.T @ moved / (count - 1)
        return Contributions((1 - count / sample.size) * self.mse_over_n + variance / sample.size)


class _Sandwich:
    """Labeled rows add (a - share) r + share (y - theta); the others add share (f - theta)."""

    def __init__(self, group: Solved, cov_type: str) -> None:
        self.group, self.cov_type = group, cov_type
        self.terms = [(span, s, s.row_weights(), *self._residuals(s)) for span, s in group.spans()]

    def _correct(self, solution: Solution, residuals: Array, hat: Hat) -> Corrected:
        clusters = self.group.sample.clusters
        own = np.empty(0) if clusters is None else clusters[solution.target.rows]
        return CORRECTIONS[self.cov_type](residuals, hat, own)

    def _residuals(self, solution: Solution) -> tuple[_Residuals, Array]:
        """Return r, and what stands for y - f in a labeled row's own share of the mean."""
        fit, source = solution.fit, solution.target.linearised
        if source is None:
            corrected = self._correct(solution, fit.residuals, fit.hat)
            return _Residuals(
                corrected.values, corrected, fit.residuals, 1.0, fit.hat
            ), fit.residuals
        raw = source.residuals - source.explained * solution.slopes.sum()
        corrected = self._correct(solution, raw, source.working_hat)
        values = fit.residuals + source.lever * (corrected.values - raw)
        own = self._correct(solution, source.residuals, source.hat).values - source.residuals
        residuals = _Residuals(values, corrected, raw, source.lever, source.working_hat)
        return residuals, fit.residuals + source.lever * own

    def _labeled(self, shares: Array, scale: Array) -> tuple[Array, Array]:
        count = len(self.group.estimate)
        labeled, settled = np.zeros((len(shares), count)), np.zeros((count, count))
        for span, solution, row_weights, residuals, own in self.terms:
            rows = solution.target.rows
            weights = (row_weights - shares[rows, None]) * scale[rows, None]
            labeled[rows, span] = weights * residuals.values + shares[rows, None] * own
            settled[span, span] = residuals.blind_variance(weights)
        return settled, labeled

    def labeling(self, unlabeled_fraction: Array) -> Contributions:
        return Contributions(*self._labeled(0 * unlabeled_fraction, np.sqrt(unlabeled_fraction)))

    def total(self) -> Contributions:
        sample, loadings = self.group.sample, self.group.loadings
        settled, labeled = self._labeled(sample.shares, np.ones(len(sample.shares)))
        enlargement = None
        # An influence function's residuals are already corrected for their cluster's share.
        of_means = self.cov_type == "CR3" and self.group.solutions[0].target.linearised is None
        if of_means and not sample.ideal and sample.largest_cluster() > _LARGE_CLUSTER:
            parts = sample.cluster_parts()
            labeled, enlargement = self._leaving_out(parts), 1 / (1 - parts[:, 0])
        labeled += sample.shares[:, None] * sample.evaluate(loadings)
        return Contributions(settled, labeled, loadings / sample.total_weight, enlargement)

    def _leaving_out(self, parts: Array) -> Array:
        """Return the labeled terms of the exact jackknife, where a cluster leaves the means too.

        The usual terms drop what is of the order of a cluster's share. With a few uneven clusters
        that would make CR3's interval shorter than "cluster"'s.
        """
        sample = self.group.sample
        labeled = np.zeros((len(sample.shares), len(self.group.estimate)))
        for span, solution, row_weights, residuals, _ in self.terms:
            rows, columns = solution.target.rows, solution.target.columns
            own = parts[np.asarray(sample.clusters)[rows]]
            gaps = own[:, 1:] - own[:, :1] * sample.labeled_mean(rows)
            leaving = solution.fit.row_weights(gaps[:, columns], own[:, 0])
            labeled[rows, span] = (row_weights - leaving[:, None]) * residuals.values
        return labeled


@dataclass(frozen=True)
class _Residuals:
    """Corrected residuals, as lever * raw, with what their blind directions need."""

    values: Array
    corrected: Corrected
    raw: Array
    lever: Array | float
    hat: Hat

    def blind_variance(self, weights: Array) -> Array | float:
        if not self.corrected.blind:
            return 0.0
        size, root = len(self.raw), self.hat.root
        scaled = self.raw * root[:, None]
        mse = scaled.T @ scaled / (root @ root) * size / (size - self.hat.rank)
        weights, exposure = (weights * self.lever)[:, 0], 0.0
        for rows, axis in self.corrected.blind:
            # The fit's own residual along this axis would be its projection of the errors.
            exposure += (weights[rows] / root[rows] @ axis) ** 2 * np.sum((axis * root[rows]) ** 2)
        return np.asarray(exposure * mse)
