"""Sums over unlabeled rows that merge across chunks, threads and machines.

Rows are summed as z = (1, x - shift), with the labeled mean as the shift where it is large, so that
covariates near 1e9 keep their digits and merging is plain addition.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssinference.estimation import Array
from ssinference.estimation.products import cross_products, mix, row_sums
from ssinference.estimation.sample import UnlabeledMoments


@dataclass(frozen=True)
class Coordinates:
    """What is done to features before they are summed, and the matrix that undoes it."""

    shift: Array | None
    rotation: Array | None
    basis: Array  # (1, features - labeled mean) = (summed z) @ basis

    @classmethod
    def suited_to(cls, mean: Array, centred: Array, nearly_collinear: bool) -> Coordinates:
        """Do only what the labeled rows show to be needed."""
        basis, scale = (
            np.eye(len(mean) + 1),
            np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred)),
        )
        if nearly_collinear:  # squares would lose the short axes, so sum along the axes
            scale[scale == 0] = 1
            axes = np.linalg.svd(np.linalg.qr(centred / scale)[1])[2]
            basis[1:, 1:] = axes * scale
            return cls(mean, axes / scale, basis)
        if (np.abs(mean) > 4 * scale).any():
            return cls(mean, None, basis)
        basis[0, 1:] = -mean
        return cls(None, None, basis)

    def apply(self, features: Array, out: Array | None = None) -> Array:
        """Transform an array with a row a feature, into `out` if there is anything to do."""
        if self.shift is not None:
            features = np.subtract(features, self.shift[:, None], out=out)
        if self.rotation is not None:
            features = mix(self.rotation, features)
        return features


def _gram(corner: float, border: Array, left: Array, right: Array) -> Array:
    gram = np.empty((len(left) + 1, len(left) + 1))
    gram[0, 0], gram[1:, 1:] = corner, cross_products(left, right)
    gram[0, 1:] = gram[1:, 0] = row_sums(border)
    return gram


@dataclass
class Sums:
    """The count, sums and cross-products of some rows' features."""

    count: int
    gram: Array  # the sum of w z z'
    squared: Array | None = None  # the sum of w^2 z z', where there are weights
    clusters: list[tuple[Array, Array]] = field(default_factory=list)  # IDs and their sums of w z
    least_weight: float = np.inf

    @classmethod
    def empty(cls, width: int) -> Sums:
        return cls(0, np.zeros((width + 1, width + 1)))

    @classmethod
    def of(
        cls, features: Array, weights: Array | None, clusters: tuple[Array, Array] | None
    ) -> Sums:
        """Sum an array with a row a feature; `clusters` is each row's code and each code's ID."""
        size = features.shape[1]
        if weights is None:
            weighted, sums = features, cls(size, _gram(size, features, features, features))
        else:
            weighted = features * weights
            sums = cls(size, _gram(weights.sum(), weighted, weighted, features))
            sums.squared = _gram(np.square(weights).sum(), weighted * weights, weighted, weighted)
        sums.least_weight = 1.0 if weights is None else float(weights.min())
        if clusters is not None:
            codes, ids = clusters
            totals = [np.bincount(codes, row, minlength=len(ids)) for row in (weights, *weighted)]
            sums.clusters.append((ids, np.column_stack(totals).astype(float, copy=False)))
        return sums

    def merge(self, other: Sums) -> Sums:
        """Add another's rows to these, in place."""
        self.count += other.count
        self.gram += other.gram
        self.least_weight = min(self.least_weight, other.least_weight)
        if other.squared is not None:
            self.squared = other.squared + (0 if self.squared is None else self.squared)
        self.clusters += other.clusters
        # Compacting only once the rest has outgrown the first part keeps the cost linear.
        if len(self.clusters) > 1:
            first, *rest = (len(ids) for ids, _ in self.clusters)
            if sum(rest) > first:
                self.compact()
        return self

    def compact(self) -> None:
        """Bring each cluster's parts into one row."""
        if len(self.clusters) < 2:
            return
        codes, ids = pd.factorize(np.concatenate([ids for ids, _ in self.clusters]))
        totals, start = np.zeros((len(ids), len(self.gram))), 0
        while self.clusters:
            part = self.clusters.pop(0)[1]
            totals[codes[start : start + len(part)]] += part  # a part has each ID once
            start += len(part)
        self.clusters = [(ids, totals)]

    def moments(self, coordinates: Coordinates, cluster_codes: Array | None) -> UnlabeledMoments:
        """Return the finished sums as the estimators take them."""
        basis, clusters = coordinates.basis, None
        scatter: Array | None = self.gram if self.squared is None else self.squared
        if self.clusters and cluster_codes is not None:
            scatter, clusters = None, (cluster_codes, self.clusters[0][1])
        total = self.gram[0] @ basis
        return UnlabeledMoments(
            self.count, total, basis, self.gram, scatter, clusters, self.least_weight
        )
