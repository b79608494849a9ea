"""Sums over unlabeled rows that merge across chunks, threads and machines.

Rows are summed as z = (1, x - shift), with the labeled mean as the shift, so that covariates near
1e9 keep their digits and merging is plain addition.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssinference.estimation import Array


@dataclass(frozen=True)
class Coordinates:
    """The shift, and for nearly collinear features a rotation, applied before summing."""

    shift: Array
    rotation: Array | None = None
    inverse: Array | None = None

    @classmethod
    def decorrelating(cls, shift: Array, centred: Array) -> Coordinates:
        """Sum along the labeled rows' principal axes: squares would lose the small ones."""
        scale = np.sqrt((centred**2).mean(axis=0))
        scale[scale == 0] = 1
        axes = np.linalg.svd(np.linalg.qr(centred / scale, mode="r"))[2]
        return cls(shift, axes / scale, axes * scale)

    def apply(self, features: Array) -> None:
        """Transform, in place, an array with a row a feature."""
        features -= self.shift[:, None]
        if self.rotation is not None:
            features[...] = self.rotation @ features

    @property
    def basis(self) -> Array:
        """The matrix B with z = (summed z) @ B."""
        basis = np.eye(len(self.shift) + 1)
        if self.inverse is not None:
            basis[1:, 1:] = self.inverse
        return basis


def sum_by(codes: Array, count: int, values: Array) -> Array:
    """Add up the rows of `values` that share a code."""
    totals = np.empty((values.shape[1], count))
    for total, column in zip(totals, values.T, strict=True):
        total[...] = np.bincount(codes, column, minlength=count)
    return totals.T


@dataclass
class Sums:
    """What some rows contribute."""

    count: int
    gram: Array  # the sum of w z z'
    squared: Array | None = None  # the sum of w^2 z z', where there are weights
    clusters: list[tuple[Array, Array]] = field(default_factory=list)  # IDs and their sums of w z

    @classmethod
    def empty(cls, width: int) -> Sums:
        return cls(0, np.zeros((width + 1, width + 1)))

    @classmethod
    def of(cls, z: Array, weights: Array | None, clusters: tuple[Array, Array] | None) -> Sums:
        """Sum z, which has a row a feature; `clusters` is each row's code and each code's ID."""
        weighted = z if weights is None else z * weights
        sums = cls(z.shape[1], weighted @ z.T)
        if weights is not None:
            sums.squared = weighted @ weighted.T
        if clusters is not None:
            codes, ids = clusters
            sums.clusters.append((ids, sum_by(codes, len(ids), weighted.T)))
        return sums

    def merge(self, other: Sums) -> Sums:
        """Add another's rows to these, in place."""
        self.count += other.count
        self.gram += other.gram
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
