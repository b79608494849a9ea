"""One group's two phases: its labeled rows, and the moments of its unlabeled rows.

A row has p features x, and z = (1, x). Loadings, of shape (p + 1, k), turn z into k numbers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.arm_sums import ArmTotals
from ssinference.core.matrices import group_sums
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.terms import InfluenceTerms


class CellTotals(NamedTuple):
    """Sums over a group's unlabeled rows, in each of c cells of the design."""

    codes: Array  # (c,)
    counts: Array  # (c,), of rows
    totals: Array  # (c, p + 1), of w z
    scatters: Array | None = None  # (c, p + 1, p + 1), of (w z)(w z)', unless there are clusters


@dataclass(frozen=True)
class UnlabeledMoments:
    """Sums of z over the unlabeled rows, or over a known population.

    `gram`, `scatter` and `cells` stay in the coordinates in which they were summed, and `basis`
    turns those into z.
    """

    count: float  # infinite in the ideal setting
    total: Array  # the sum of w z
    basis: Array
    gram: Array | None  # the sum of w z z'; None when only the means are known
    scatter: Array | None  # the sum of (w z)(w z)' over the rows that were drawn one by one
    cells: CellTotals | None = None
    least_weight: float = math.inf
    arms: ArmTotals | None = None  # in an experiment, the sums by block and arm

    @classmethod
    def known(cls, means: Array) -> UnlabeledMoments:
        """Return the moments of a population whose features have these means."""
        return cls(math.inf, np.concatenate([[1.0], means]), np.eye(len(means) + 1), None, None)

    def quadratic(self, matrix: Array | None, loadings: Array) -> Array:
        """Turn `gram` or `scatter` into the same sum for z @ loadings, of shape (k, k)."""
        as_summed = self.basis @ loadings
        if matrix is None:
            return np.zeros((loadings.shape[1], loadings.shape[1]))
        return np.asarray(as_summed.T @ matrix @ as_summed)


@dataclass(frozen=True)
class TwoPhaseSample:
    """A group's labeled features (n, p) less `shift`, their design, and the other rows' moments."""

    features: Array
    shift: Array
    design: SamplingDesign
    unlabeled: UnlabeledMoments

    @classmethod
    def of_labels(cls, design: SamplingDesign) -> TwoPhaseSample:
        """Return labeled rows with no features, on which the estimator is the plain mean."""
        nothing = np.empty(0)
        features = np.empty((design.nobs, 0))
        return cls(features, nothing, design.labels_only(), UnlabeledMoments.known(nothing))

    def labels_only(self) -> TwoPhaseSample:
        """Return this sample's labeled rows alone."""
        return self.of_labels(self.design)

    def under(self, design: SamplingDesign) -> TwoPhaseSample:
        """Return the sample under another view of its design, such as one way of clustering."""
        return replace(self, design=design)

    @property
    def ideal(self) -> bool:
        """Whether the features' means are known, which the paper calls the ideal setting."""
        return math.isinf(self.unlabeled.count)

    @property
    def size(self) -> float:
        """N, the number of all rows."""
        return self.design.nobs + self.unlabeled.count

    @cached_property
    def total_weight(self) -> float:
        """The sum of the sampling weights over all rows."""
        if self.ideal:
            return math.inf
        return float(self.design.weights.sum() + self.unlabeled.total[0])

    @cached_property
    def shares(self) -> Array:
        """Each labeled row's share of all rows: 1/N without weights."""
        return self.design.weights / self.total_weight

    @property
    def label_chances(self) -> Array:
        """Each labeled row's chance of a label once it was drawn: n/N if the chances are equal."""
        fit_weights = self.design.fit_weights
        return np.asarray(np.minimum(self.shares * fit_weights.sum() / fit_weights, 1))

    @property
    def strata_df(self) -> int:
        """The labeled degrees of freedom that centring within strata takes, beyond the mean's."""
        others = self.unlabeled.cells
        if others is None:
            return self.design.strata_df(np.empty(0, int), np.empty(0))
        return self.design.strata_df(others.codes, others.counts)

    @cached_property
    def mean(self) -> Array:
        """The mean of the features over all rows, or the population's."""
        total = self.unlabeled.total
        if self.ideal:
            return np.asarray(total[1:] / total[0])
        return np.asarray((self.design.weights @ self.features + total[1:]) / self.total_weight)

    def labeled_mean(self, rows: slice | Array) -> Array:
        """Return the mean of the features over some labeled rows."""
        weights = self.design.fit_weights[rows]
        return np.asarray(weights @ self.features[rows] / weights.sum())

    def evaluate(self, loadings: Array) -> Array:
        """Return z @ loadings on the labeled rows, of shape (n, k)."""
        return np.asarray(self.features @ loadings[1:] + loadings[0])

    def centred(self, slopes: Array) -> Array:
        """Return the loadings of (features - mean) @ slopes, for slopes of shape (p, k)."""
        return np.vstack([-self.mean @ slopes, slopes])

    def second_moment(self, loadings: Array) -> Array:
        """Return the mean of the products of z @ loadings, over the rows that `mean` is of."""
        others = self.unlabeled.quadratic(self.unlabeled.gram, loadings)
        if self.ideal:
            return np.asarray(others / self.unlabeled.total[0])
        values = self.evaluate(loadings)
        return np.asarray((others + (values.T * self.design.weights) @ values) / self.total_weight)

    def terms(self, labeled: Array, loadings: Array) -> InfluenceTerms:
        """Return the terms that are `labeled` (n, k), and w z @ loadings on the other rows."""
        terms = InfluenceTerms.of_labels(labeled)
        if self.ideal:
            return terms
        others = self.unlabeled
        terms = replace(terms, products=others.quadratic(self._scatter_as_drawn(), loadings))
        if others.cells is None or self.design.cells is None:
            return terms
        cell_sums = others.cells.totals @ (others.basis @ loadings)
        return replace(terms, cells=others.cells.codes, cell_sums=cell_sums)

    def _scatter_as_drawn(self) -> Array | None:
        """Return the unlabeled rows' scatter, with each row times its factor in the design."""
        design = self.design
        others = self.unlabeled
        if others.scatter is None:
            return None
        if design.cells is not None and design.cells.strata is not None and others.cells:
            factors = design.stratum_factors()[design.cells.strata[others.cells.codes]]
            return np.tensordot(factors, np.asarray(others.cells.scatters), 1)
        if design.fractions is not None and others.gram is not None:
            # With the chance c = certain_weight / w, (1 - c) w^2 is w^2 - certain_weight w.
            return others.scatter - design.fractions.certain_weight * others.gram
        return others.scatter

    def cluster_parts(self) -> Array:
        """Return each cluster's part of the mean of z, in the row of its code: (G, p + 1)."""
        design = self.design
        assert design.cells is not None and design.clusters is not None
        count = len(design.cells.cluster_strata)
        labeled = np.column_stack([design.weights, self.features * design.weights[:, None]])
        sums = group_sums(design.clusters, labeled, count)
        others = self.unlabeled.cells
        if others is not None:
            totals = others.totals @ self.unlabeled.basis
            sums += group_sums(design.cluster_of(others.codes), totals, count)
        return np.asarray(sums / self.total_weight)

    def cluster_shares(self) -> Array:
        """Return each cluster's share of all rows, in the place of its code: (G,)."""
        without_features = self.mixed(np.empty((len(self.shift), 0)))
        return without_features.cluster_parts()[:, 0]

    def mixed(self, mixing: Array) -> TwoPhaseSample:
        """Return the sample whose features are these times a matrix of shape (p, q)."""
        with_constant = np.zeros((len(mixing) + 1, mixing.shape[1] + 1))
        with_constant[0, 0] = 1
        with_constant[1:, 1:] = mixing
        others = replace(
            self.unlabeled,
            total=self.unlabeled.total @ with_constant,
            basis=self.unlabeled.basis @ with_constant,
        )
        return TwoPhaseSample(self.features @ mixing, self.shift @ mixing, self.design, others)
