"""Sums over unlabeled rows that merge across chunks, threads and machines.

Rows are summed as z = (1, x - shift), with the labeled mean as the shift where it is large, so that
covariates near 1e9 keep their digits and merging is plain addition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.arm_sums import ArmSums
from ssinference.core.products import cross_products, mix, row_sums
from ssinference.core.sample import CellTotals, UnlabeledMoments


@dataclass(frozen=True)
class Coordinates:
    """What is done to features before they are summed, and the matrix that undoes it."""

    shift: Array | None
    rotation: Array | None
    basis: Array  # (1, features - labeled mean) = (summed z) @ basis

    @classmethod
    def suited_to(cls, mean: Array, centred: Array, nearly_collinear: bool) -> Coordinates:
        """Do only what the labeled features, of this mean (p,) and deviations (n, p), call for."""
        basis = np.eye(len(mean) + 1)
        scale = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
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
        """Transform features of shape (p, rows), into `out` if there is anything to do."""
        if self.shift is not None:
            features = np.subtract(features, self.shift[:, None], out=out)
        if self.rotation is not None:
            features = mix(self.rotation, features)
        return features


def _gram(corner: float, border: Array, left: Array, right: Array) -> Array:
    """Return left @ right.T, with the row sums of `border` along two sides and `corner` first."""
    gram = np.empty((len(left) + 1, len(left) + 1))
    gram[0, 0] = corner
    gram[0, 1:] = gram[1:, 0] = row_sums(border)
    gram[1:, 1:] = cross_products(left, right)
    return gram


class CellMoments(NamedTuple):
    """The rows, the sums of w z z' and those of (w z)(w z)' in each of some cells."""

    counts: Array  # (cells,)
    grams: Array  # (cells, p + 1, p + 1)
    scatters: Array  # (cells, p + 1, p + 1)


def cell_moments(codes: Array, count: int, features: Array, weights: Array | None) -> Array:
    """Sum features (p, rows) in each of `count` cells, into a row that `unpack_moments` reads."""
    grams = cell_grams(codes, count, features, weights).reshape(count, -1)
    if weights is None:
        return np.column_stack([grams, grams, grams[:, 0]])
    scatters = cell_grams(codes, count, features, weights**2).reshape(count, -1)
    return np.column_stack([grams, scatters, np.bincount(codes, minlength=count)])


def cell_grams(codes: Array, count: int, features: Array, weights: Array | None) -> Array:
    """Return the sum of w z z' in each cell, of shape (count, p + 1, p + 1)."""
    width = len(features) + 1
    grams = np.empty((count, width, width))
    if width * width * len(codes) > 5_000 * count and width > 6:  # then BLAS repays a loop
        order = np.argsort(codes, kind="stable")
        rows = np.vstack([np.ones(len(codes)), features]).T[order]
        weighted = rows if weights is None else rows * weights[order, None]
        edges = np.cumsum([0, *np.bincount(codes, minlength=count)])
        for cell, span in enumerate(map(slice, edges, edges[1:])):
            grams[cell] = weighted[span].T @ rows[span]
        return grams
    grams[:, 0, 0] = np.bincount(codes, weights, count)
    for i, feature in enumerate(features, 1):
        weighted = feature if weights is None else feature * weights
        grams[:, 0, i] = grams[:, i, 0] = np.bincount(codes, weighted, count)
        for j, other in enumerate(features[:i], 1):
            grams[:, i, j] = grams[:, j, i] = np.bincount(codes, weighted * other, count)
    return grams


def unpack_moments(packed: Array) -> CellMoments:
    """Take apart what `cell_moments` returns, or a sum of such."""
    width = math.isqrt(packed.shape[1] // 2)
    matrices = packed[:, :-1].reshape(len(packed), 2, width, width)
    return CellMoments(packed[:, -1], matrices[:, 0], matrices[:, 1])


def cell_totals(codes: Array, count: int, features: Array, weights: Array | None) -> Array:
    """Return the sum of w z in each cell, of shape (count, p + 1)."""
    weighted = features if weights is None else features * weights
    totals = [np.bincount(codes, row, minlength=count) for row in (weights, *weighted)]
    return np.column_stack(totals).astype(float, copy=False)


@dataclass
class SumsById:
    """Sums for each of some IDs, such as clusters, held in parts until those are worth merging."""

    parts: list[tuple[Array, Array]] = field(default_factory=list)  # IDs, and a row for each

    def add(self, ids: Array, sums: Array) -> None:
        """Add a row of sums for each of some distinct IDs."""
        self.merge(SumsById([(ids, sums)]))

    def merge(self, other: SumsById) -> None:
        """Add another's sums to these, in place."""
        self.parts += other.parts
        sizes = [len(ids) for ids, _ in self.parts]
        # Compacting only once the rest has outgrown the first part keeps the cost linear.
        if sizes and sum(sizes[1:]) > sizes[0]:
            self.whole()

    def whole(self) -> tuple[Array, Array] | None:
        """Return the IDs, each once, with their sums; None if there are none."""
        if len(self.parts) > 1:
            codes, ids = pd.factorize(np.concatenate([ids for ids, _ in self.parts]))
            totals = np.zeros((len(ids), self.parts[0][1].shape[1]))
            start = 0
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
    clusters: SumsById = field(default_factory=SumsById)  # each cell's rows, and its sum of w z
    strata: SumsById = field(default_factory=SumsById)  # `cell_moments`, if rows are the units
    arms: ArmSums | None = None  # in an experiment, the sums by block and arm

    @classmethod
    def empty(cls, width: int) -> Sums:
        """Return the sums of no rows."""
        return cls(0, np.zeros((width + 1, width + 1)))

    @classmethod
    def of(cls, features: Array, weights: Array | None) -> Sums:
        """Sum features of shape (p, rows)."""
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

    def add_clusters(
        self, ids: Array, codes: Array, features: Array, weights: Array | None
    ) -> None:
        """Also keep these rows' sums by cluster; `codes` gives each row's place in `ids`."""
        totals = cell_totals(codes, len(ids), features, weights)
        self.clusters.add(ids, np.column_stack([np.bincount(codes), totals]))

    def add_strata(self, ids: Array, codes: Array, features: Array, weights: Array | None) -> None:
        """Also keep these rows' moments by stratum; `codes` gives each row's place in `ids`."""
        self.strata.add(ids, cell_moments(codes, len(ids), features, weights))

    def merge(self, other: Sums) -> Sums:
        """Add another's rows to these, in place."""
        self.count += other.count
        self.gram += other.gram
        self.least_weight = min(self.least_weight, other.least_weight)
        if other.squared is not None:
            self.squared = other.squared + (0 if self.squared is None else self.squared)
        self.clusters.merge(other.clusters)
        self.strata.merge(other.strata)
        if other.arms is not None:
            self.arms = other.arms if self.arms is None else self.arms.merge(other.arms)
        return self

    def cell_counts(self) -> tuple[Array, Array] | None:
        """Return the IDs of the design's cells that hold rows, and the number of rows in each."""
        if by_cluster := self.clusters.whole():
            return by_cluster[0], by_cluster[1][:, 0]
        if by_stratum := self.strata.whole():
            return by_stratum[0], unpack_moments(by_stratum[1]).counts
        return None

    def moments(self, coordinates: Coordinates, cell_codes: Array) -> UnlabeledMoments:
        """Return the finished sums, given the code of each ID that `cell_counts` lists."""
        scatter: Array | None = self.gram if self.squared is None else self.squared
        cells = None
        if by_cluster := self.clusters.whole():
            cells = CellTotals(cell_codes, by_cluster[1][:, 0], by_cluster[1][:, 1:])
            scatter = None
        elif by_stratum := self.strata.whole():
            counts, grams, scatters = unpack_moments(by_stratum[1])
            cells = CellTotals(cell_codes, counts, grams[:, 0], scatters)
        basis = coordinates.basis
        total = self.gram[0] @ basis
        arms = None if self.arms is None else self.arms.totals(self.cell_counts(), cell_codes)
        return UnlabeledMoments(
            self.count, total, basis, self.gram, scatter, cells, self.least_weight, arms
        )
