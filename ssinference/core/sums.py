"""Sums over unlabeled rows that merge across chunks, threads and machines.

Rows are summed as z = (1, x - shift), with the labeled mean as the shift where it is large, so that
covariates near 1e9 keep their digits and merging is plain addition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.products import cross_products, mix, row_sums
from ssinference.core.sample import CellMoments, UnlabeledMoments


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
        """Transform an array with a row for each feature, into `out` if there is anything to do."""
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


def cell_moments(codes: Array, count: int, features: Array, weights: Array | None) -> Array:
    """Return, for each of `count` cells, the sums of w z z' and of (w z)(w z)', and its rows.

    The result has the shape (cells, 2 k^2 + 1), which `unpack_moments` takes apart.
    """
    width, sizes = len(features) + 1, np.bincount(codes, minlength=count)
    grams = np.empty((count, 2, width, width))
    scales = [None] if weights is None else [weights, weights**2]
    if width * width * len(codes) > 5_000 * count and width > 6:  # then BLAS repays a loop
        order = np.argsort(codes, kind="stable")
        rows, edges = np.vstack([np.ones(len(codes)), features]).T[order], np.cumsum([0, *sizes])
        for power, scale in enumerate(scales):
            left = rows if scale is None else rows * scale[order, None]
            for cell, span in enumerate(map(slice, edges, edges[1:])):
                grams[cell, power] = left[span].T @ rows[span]
    else:
        for power, scale in enumerate(scales):
            gram = grams[:, power]
            gram[:, 0, 0] = sizes if scale is None else np.bincount(codes, scale, count)
            for i, row in enumerate(features, 1):
                left = row if scale is None else row * scale
                gram[:, 0, i] = gram[:, i, 0] = np.bincount(codes, left, count)
                for j, other in enumerate(features[:i], 1):
                    gram[:, i, j] = gram[:, j, i] = np.bincount(codes, left * other, count)
    if weights is None:
        grams[:, 1] = grams[:, 0]
    return np.column_stack([grams.reshape(count, -1), sizes])


def unpack_moments(packed: Array) -> CellMoments:
    """Take apart what `cell_moments` returns, or a sum of such."""
    width = math.isqrt(packed.shape[1] // 2)
    grams = packed[:, :-1].reshape(len(packed), 2, width, width)
    return CellMoments(packed[:, -1], grams[:, 0], grams[:, 1])


def cell_totals(codes: Array, count: int, features: Array, weights: Array | None) -> Array:
    """Return the sum of w z in each of `count` cells."""
    weighted = features if weights is None else features * weights
    totals = [np.bincount(codes, row, minlength=count) for row in (weights, *weighted)]
    return np.column_stack(totals).astype(float, copy=False)


@dataclass
class SumsById:
    """Sums for each of some IDs, such as clusters, held in parts until those are worth merging."""

    parts: list[tuple[Array, Array]] = field(default_factory=list)  # IDs, and a row for each

    def merge(self, other: SumsById) -> None:
        """Add another's sums to these, in place."""
        self.parts += other.parts
        # Compacting only once the rest has outgrown the first part keeps the cost linear.
        if sum(len(ids) for ids, _ in self.parts[1:]) > len(self.parts[0][0] if self.parts else ()):
            self.whole()

    def whole(self) -> tuple[Array, Array] | None:
        """Return the IDs, each once, with their sums; None if there are none."""
        if len(self.parts) > 1:
            codes, ids = pd.factorize(np.concatenate([ids for ids, _ in self.parts]))
            totals, start = np.zeros((len(ids), self.parts[0][1].shape[1])), 0
            while self.parts:
                part = self.parts.pop(0)[1]
                totals[codes[start : start + len(part)]] += part  # a part has each ID once
                start += len(part)
            self.parts = [(ids, totals)]
        return self.parts[0] if self.parts else None


@dataclass
class Sums:
    """The count, sums and cross-products of some rows' features."""

    count: int
    gram: Array  # the sum of w z z'
    squared: Array | None = None  # the sum of w^2 z z', where there are weights
    least_weight: float = np.inf
    clusters: SumsById = field(default_factory=SumsById)  # of `cell_totals`
    strata: SumsById = field(default_factory=SumsById)  # of `cell_moments`, if rows are the units

    @classmethod
    def empty(cls, width: int) -> Sums:
        return cls(0, np.zeros((width + 1, width + 1)))

    @classmethod
    def of(cls, features: Array, weights: Array | None) -> Sums:
        """Sum an array with a row for each feature."""
        size = features.shape[1]
        if weights is None:
            return cls(size, _gram(size, features, features, features), None, 1.0)
        weighted = features * weights
        return cls(
            size,
            _gram(weights.sum(), weighted, weighted, features),
            _gram(np.square(weights).sum(), weighted * weights, weighted, weighted),
            float(weights.min()),
        )

    def merge(self, other: Sums) -> Sums:
        """Add another's rows to these, in place."""
        self.count += other.count
        self.gram += other.gram
        self.least_weight = min(self.least_weight, other.least_weight)
        if other.squared is not None:
            self.squared = other.squared + (0 if self.squared is None else self.squared)
        self.clusters.merge(other.clusters)
        self.strata.merge(other.strata)
        return self

    @property
    def cell_ids(self) -> Array | None:
        """The IDs of the clusters, or else of the strata."""
        found = self.clusters.whole() or self.strata.whole()
        return None if found is None else found[0]

    def moments(self, coordinates: Coordinates, cluster_codes: Array | None) -> UnlabeledMoments:
        """Return the finished sums as the estimators take them."""
        basis, clusters, strata = coordinates.basis, self.clusters.whole(), self.strata.whole()
        scatter = self.gram if self.squared is None else self.squared
        return UnlabeledMoments(
            self.count,
            self.gram[0] @ basis,
            basis,
            self.gram,
            None if clusters else scatter,
            None if clusters is None or cluster_codes is None else (cluster_codes, clusters[1]),
            self.least_weight,
            strata and unpack_moments(strata[1]),
        )
