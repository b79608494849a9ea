"""The labeled rows of one group and the moments of its unlabeled rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssinference.core import Array


class CellMoments(NamedTuple):
    """The rows, the sums of w z z' and those of (w z)(w z)' in each of some cells."""

    counts: Array
    grams: Array
    scatters: Array


class Codes(NamedTuple):
    """A division into strata or clusters: of the labeled rows, and of the others' summed cells."""

    labeled: Array
    unlabeled: Array


@dataclass(frozen=True)
class UnlabeledMoments:
    """Sums of z = (1, features) over the unlabeled rows, or over a known population.

    `gram`, `scatter` and `clusters` stay in the coordinates they were summed in; `basis`
    turns those into z.
    """

    count: float  # infinite in the ideal setting
    total: Array  # the sum of w z
    basis: Array
    gram: Array | None  # the sum of w z z'; None when only the means are known
    scatter: Array | None  # the sum of (w z)(w z)' over the rows in no listed cluster
    clusters: tuple[Array, Array] | None = None  # their codes, and each one's sum of w z
    least_weight: float = math.inf
    strata: CellMoments | None = None  # where there are strata and no clusters

    @classmethod
    def known(cls, means: Array) -> UnlabeledMoments:
        return cls(math.inf, np.concatenate([[1.0], means]), np.eye(len(means) + 1), None, None)

    def quadratic(self, matrix: Array | None, loadings: Array) -> Array:
        """Turn `gram` or `scatter` into the same sum for the columns of z @ loadings."""
        summed = self.basis @ loadings
        return np.zeros((summed.shape[1],) * 2) if matrix is None else summed.T @ matrix @ summed


@dataclass(frozen=True)
class Sample:
    """A group's labeled features, less `shift`, and the moments of its other rows."""

    features: Array
    shift: Array
    weights: Array  # sampling weights
    fit_weights: Array  # sampling weights divided by the chance of a label
    clusters: Array | None
    unlabeled: UnlabeledMoments
    strata: Codes | None = None
    crossed: tuple[Codes, ...] = ()  # with two-way clusters: the second way, and the crossings

    @property
    def ideal(self) -> bool:
        return math.isinf(self.unlabeled.count)

    @property
    def size(self) -> float:
        """N, the number of all rows."""
        return len(self.weights) + self.unlabeled.count

    @cached_property
    def cluster_count(self) -> int:
        """The number of labeled clusters, or of labeled rows if there are no clusters."""
        if self.clusters is None:
            return len(self.weights)
        return min(len(np.unique(way)) for way in (self.clusters, *(c[0] for c in self.crossed)))

    @property
    def strata_df(self) -> int:
        """The labeled degrees of freedom that centring within strata takes, beyond the mean's.

        That is one a stratum if every unit is labeled, and otherwise the labeled share of it.
        """
        if self.strata is None:
            return 0
        (own, others), rest = self.strata, self.unlabeled
        size = max(own.max(), others.max(initial=0)) + 1
        if self.clusters is None:
            units = labeled = np.bincount(own, minlength=size)
            if rest.strata is not None:
                units = labeled + np.bincount(others, rest.strata.counts, size)
        else:
            first = np.unique(self.clusters, return_index=True)[1]
            units = labeled = np.bincount(own[first], minlength=size)
            if rest.clusters is not None:
                units = labeled + np.bincount(
                    others, ~np.isin(rest.clusters[0], self.clusters), size
                )
        return max(round(float(np.sum(labeled / np.maximum(units, 1)))) - 1, 0)

    def ways(self) -> list[Sample]:
        """Return the sample as clustered in each way alone, and then by their crossings."""
        rest, found = self.unlabeled, [replace(self, crossed=())]
        for labeled, unlabeled in self.crossed:
            others = replace(rest, clusters=rest.clusters and (unlabeled, rest.clusters[1]))
            found.append(replace(self, clusters=labeled, unlabeled=others, crossed=()))
        return found

    @cached_property
    def total_weight(self) -> float:
        return math.inf if self.ideal else float(self.weights.sum() + self.unlabeled.total[0])

    @cached_property
    def shares(self) -> Array:
        """Each labeled row's share of all rows: 1/N without weights."""
        return self.weights / self.total_weight

    @cached_property
    def mean(self) -> Array:
        """The mean of the features over all rows, or the population's."""
        total = self.unlabeled.total
        if self.ideal:
            return np.asarray(total[1:] / total[0])
        return np.asarray((self.weights @ self.features + total[1:]) / self.total_weight)

    def labeled_mean(self, rows: slice | Array) -> Array:
        weights = self.fit_weights[rows]
        return np.asarray(weights @ self.features[rows] / weights.sum())

    def evaluate(self, loadings: Array) -> Array:
        """Return z @ loadings on the labeled rows."""
        return np.asarray(self.features @ loadings[1:] + loadings[0])

    def centred(self, slopes: Array) -> Array:
        """Return the loadings of (features - mean) @ slopes."""
        return np.vstack([-self.mean @ slopes, slopes])

    def second_moment(self, loadings: Array) -> Array:
        """Return the mean of the products of z @ loadings, over the rows that `mean` is of."""
        rest = self.unlabeled.quadratic(self.unlabeled.gram, loadings)
        if self.ideal:
            return np.asarray(rest / self.unlabeled.total[0])
        values = self.evaluate(loadings)
        return np.asarray((rest + (values.T * self.weights) @ values) / self.total_weight)

    def cluster_parts(self) -> Array:
        """Return each cluster's part of the mean of z, in the row of its code."""
        codes, rest = np.asarray(self.clusters), self.unlabeled
        sums = np.column_stack([self.weights, self.features * self.weights[:, None]])
        if rest.clusters is not None:
            codes = np.concatenate([codes, rest.clusters[0]])
            sums = np.vstack([sums, rest.clusters[1] @ rest.basis])
        return (
            np.column_stack([np.bincount(codes, column) for column in sums.T]) / self.total_weight
        )

    def largest_cluster(self) -> float:
        """Return the greatest share of all rows that one cluster holds."""
        return float(self.mixed(np.empty((len(self.shift), 0))).cluster_parts()[:, 0].max())

    def mixed(self, mixing: Array) -> Sample:
        """Return the sample whose features are these times a matrix."""
        full = np.zeros((len(mixing) + 1, mixing.shape[1] + 1))
        full[0, 0], full[1:, 1:] = 1, mixing
        rest = self.unlabeled
        rest = replace(rest, total=rest.total @ full, basis=rest.basis @ full)
        return replace(
            self, features=self.features @ mixing, shift=self.shift @ mixing, unlabeled=rest
        )

    def labels_only(self) -> Sample:
        """Return the labeled rows with no features, on which the estimator is the plain mean."""
        nothing = np.empty(0)
        return replace(
            self,
            features=self.features[:, :0],
            shift=nothing,
            unlabeled=UnlabeledMoments.known(nothing),
        )
