"""The two phases of G groups: their labeled rows, and the moments of their other rows.

A row has p features x, and in group g, z = (1, x - shift[g]). Loadings, of shape (G, p + 1, k),
turn z into k numbers. Loadings of shape (p + 1, k) serve every group.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import (
    Grouping,
    apply_by_code,
    blocks_matrix,
    in_group_columns,
    ratio,
    sums_by_code,
)
from ssinference.arrays.moments import Moments
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign


@dataclass(frozen=True)
class TwoPhaseSample:
    """The labeled rows with their design, and sums over the unlabeled rows or a population.

    Attributes
    ----------
    features, shift : (n, p), (G, p)
        As `centred` and `shift` in `LabeledFeatures`.
    others
        The other rows' sums, one set for each group. They have no gram if only means are known,
        and no scatter unless the rows were drawn one by one.
    ideal
        Whether the other rows' means are the population's, which the paper calls the ideal setting.
    totals, grams
        Their sums by finer keys, where those are needed: totals by cell, block and arm, and
        cross-products by stratum and arm.
    basis : (G, p + 1, p + 1), optional
        What turns the coordinates in which cross-products were summed into z.
    keys
        The labeled rows' codes of the finer keys other than the cell.
    """

    features: Array
    shift: Array
    design: SamplingDesign
    others: Moments
    ideal: bool
    totals: Moments | None = None
    grams: Moments | None = None
    basis: Array | None = None
    keys: Mapping[str, Array] = field(default_factory=dict)
    least_weight: float = math.inf

    @classmethod
    def with_known_means(
        cls, features: Array, shift: Array, design: SamplingDesign, means: Array
    ) -> TwoPhaseSample:
        """Return the sample of a population in whose groups x - shift has these means (G, p)."""
        total = np.column_stack([np.ones(len(means)), means])
        return cls(features, shift, design, Moments({}, np.zeros(len(means)), total), ideal=True)

    @classmethod
    def of_sums(
        cls,
        features: Array,
        shift: Array,
        design: SamplingDesign,
        totals: Moments | None = None,
        grams: Moments | None = None,
        basis: Array | None = None,
    ) -> TwoPhaseSample:
        """Return the sample whose unlabeled rows have these sums, or none if there are no such."""
        if grams is None:
            nothing = np.zeros((1, features.shape[1] + 1, features.shape[1] + 1))
            grams = Moments({}, np.zeros(1), nothing[0, :1], gram=nothing)
        if grams.scatter is None and not design.cluster_dimensions:  # the rows have no weights
            grams = replace(grams, scatter=grams.gram)
        others = grams.by_code("group", len(shift))
        if basis is not None:
            others = replace(others, total=(others.total[:, None] @ basis)[:, 0])
        finer = grams if grams.keys.keys() - {"group"} else None
        return cls(features, shift, design, others, False, totals, finer, basis)

    @classmethod
    def of_labels(cls, design: SamplingDesign) -> TwoPhaseSample:
        """Return labeled rows with no features, on which the estimator is the plain mean."""
        nothing = np.empty((design.group_count, 0))
        features = np.empty((design.nobs, 0))
        return cls.with_known_means(features, nothing, design.labels_only(), nothing)

    def labels_only(self) -> TwoPhaseSample:
        """Return this sample's labeled rows alone."""
        return self.of_labels(self.design)

    def under(self, design: SamplingDesign) -> TwoPhaseSample:
        """Return the sample under another view of its design, such as one cluster dimension."""
        return self if design is self.design else replace(self, design=design)

    def with_every_unit(self) -> TwoPhaseSample:
        """Return a sample of one group as a fit to all its rows has it: every cluster counts."""
        if self.ideal or self.totals is None:
            return self
        return self.under(replace(self.design, other_cells=self.totals.key("cell")))

    def of_single_rows(self) -> TwoPhaseSample:
        """Return the sample without its clusters, whose unlabeled rows get their mean weight."""
        others = self.others
        if others.scatter is None and others.gram is not None:
            mean_weights = ratio(others.total[:, 0], others.count)
            others = replace(others, scatter=others.gram * mean_weights[:, None, None])
        return replace(self, design=self.design.of_single_rows(), others=others)

    @property
    def groups(self) -> Grouping:
        """The group of each labeled row."""
        return self.design.groups

    @property
    def clusters(self) -> Array | None:
        """Each labeled row's cluster in the first dimension."""
        return self.design.clusters

    @property
    def width(self) -> int:
        """The number of features."""
        return int(self.shift.shape[1])

    @property
    def unlabeled(self) -> Array:
        """Each group's number of unlabeled rows, which is infinite in the ideal setting."""
        return np.full(len(self.shift), np.inf) if self.ideal else self.others.count

    @property
    def size(self) -> Array:
        """N, each group's number of rows."""
        return np.asarray(self.groups.sizes + self.unlabeled)

    @cached_property
    def total_weight(self) -> Array:
        """The sum of the sampling weights over each group's rows."""
        if self.ideal:
            return self.unlabeled
        return np.asarray(self.groups.sum(self.design.weights) + self.others.total[:, 0])

    @cached_property
    def shares(self) -> Array:
        """Each labeled row's share of all its group's rows: 1/N without weights."""
        return np.asarray(self.design.weights / self.groups.by_row(self.total_weight))

    @property
    def label_probabilities(self) -> Array:
        """Each labeled row's probability of a label once it was drawn: n/N if those are equal."""
        return np.asarray(np.minimum(self.shares / self.groups.shares, 1))

    @cached_property
    def mean(self) -> Array:
        """The mean (G, p) of x - shift over all rows, or the population's."""
        total = self.others.total
        if self.ideal:
            return np.asarray(total[:, 1:] / total[:, :1])
        labeled = self.groups.cross_sums(self.shares[:, None], self.features)[:, 0]
        return np.asarray(labeled + total[:, 1:] / self.total_weight[:, None])

    def labeled_mean(self, rows: slice | Array = slice(None)) -> Array:
        """Return the mean (G, p) of x - shift over some labeled rows."""
        return self.groups.take(rows).weighted_mean(self.features[rows])

    def centred(self, slopes: Array) -> Array:
        """Return the loadings of (x - mean) @ slopes, for slopes of shape (G, p, k) or (p, k)."""
        loadings = np.empty((len(self.shift), self.width + 1, slopes.shape[-1]))
        loadings[:, :1] = -self.mean[:, None] @ slopes
        loadings[:, 1:] = slopes
        return loadings

    def evaluate(self, loadings: Array) -> Array:
        """Return z @ loadings on the labeled rows, of shape (n, k)."""
        loadings = _stack(loadings)
        values = apply_by_code(self.groups.codes, self.features, loadings[:, 1:])
        values += self.groups.by_row(loadings[:, 0]) if len(loadings) > 1 else loadings[:, 0]
        return values

    def quadratic(self, matrices: Array, loadings: Array) -> Array:
        """Turn the other rows' grams or scatters into the same sums (G, k, k) for z @ loadings."""
        as_summed = _stack(loadings) if self.basis is None else self.basis @ loadings
        return np.asarray(as_summed.transpose(0, 2, 1) @ matrices @ as_summed)

    def second_moment(self, loadings: Array) -> Array:
        """Return the mean (G, k, k) of the products of z @ loadings, over the rows of `mean`."""
        assert self.others.gram is not None
        others = self.quadratic(self.others.gram, loadings)
        if self.ideal:
            return np.asarray(others / self.others.total[:, :1, None])
        values = self.evaluate(loadings)
        values *= np.sqrt(self.shares)[:, None]
        return self.groups.cross_sums(values, values) + others / self.total_weight[:, None, None]

    def covariance(self, columns: Array) -> Array | None:
        """Return one group's covariance of some features, or None if only their means are known."""
        if self.others.gram is None:
            return None
        return np.asarray(self.second_moment(self.centred(np.eye(self.width)[:, columns]))[0])

    def terms(self, labeled: Array, loadings: Array) -> InfluenceTerms:
        """Return the terms that are `labeled` (n, k), and w z @ loadings on the other rows."""
        if self.ideal or self.totals is None or self.design.cells is None:
            return self.terms_of_sets(labeled, loadings)
        sums = apply_by_code(self.totals.key("group"), self.totals.total, _stack(loadings))
        return self.terms_of_sets(np.vstack([labeled, sums]), loadings)

    def terms_of_sets(self, by_set: Array, loadings: Array | None = None) -> InfluenceTerms:
        """Return the terms that add up to `by_set` (m, k) in each of `sets`, or in its first n.

        Unlabeled rows that were drawn one by one have the terms w z @ loadings.
        """
        nobs = self.design.nobs
        terms = InfluenceTerms.of_labels(self.groups.spread(by_set[:nobs]))
        if loadings is not None and self.others.scatter is not None and not self.ideal:
            products = self.quadratic(self._scatter_as_drawn(), loadings)
            terms = replace(terms, products=blocks_matrix(products))
        if len(by_set) == nobs or self.totals is None:
            return terms
        sums = in_group_columns(self.totals.key("group"), by_set[nobs:], len(self.shift))
        return replace(terms, cells=self.totals.key("cell"), cell_sums=sums)

    def _scatter_as_drawn(self) -> Array:
        """Return the unlabeled rows' scatter, with each row times its factor in the design."""
        design = self.design
        others = self.others
        grams = self.grams
        assert others.scatter is not None and others.gram is not None
        if design.stratified and grams is not None:
            factors = design.stratum_factors()[grams.key("stratum")]
            scatters = factors[:, None, None] * grams.scatter
            return sums_by_code(grams.key("group"), scatters, len(self.shift))
        if design.fractions is not None:
            # With the probability c = certain_weight / w, (1 - c) w^2 is w^2 - certain_weight w.
            return others.scatter - design.fractions.certain_weight * others.gram
        return others.scatter

    def sets(self) -> Moments:
        """Return all the rows: each labeled row by itself, and then the sets of other rows."""
        others = self.totals
        if others is None:
            groups = np.flatnonzero(self.others.count)
            scatter = self.others.scatter
            squares = None if scatter is None else scatter[groups, 0, :1]
            others = self.others.take(groups)
            others = Moments({"group": groups}, others.count, others.total, squares)
        keys = {"group": self.groups.codes, **self.keys}
        if self.design.cell_codes is not None:
            keys["cell"] = self.design.cell_codes
        squared = 0 if others.squares is None else others.squares.shape[1]
        labeled = Moments.of_rows(keys, self.features, self.design.weights, squared)
        return Moments.joined([labeled, others])

    @cached_property
    def strata_df(self) -> Array:
        """Each group's labeled degrees of freedom that centring within strata takes."""
        return self.design.strata_df(None if self.ideal else self.totals)

    @cached_property
    def period_counts(self) -> Array:
        """The number of periods (G,) that each group's rows span, under a HAC covariance."""
        assert self.design.periods is not None
        groups = self.groups.codes
        cells = np.asarray(self.design.cell_codes)
        if self.totals is not None and not self.ideal:
            groups = np.append(groups, self.totals.key("group"))
            cells = np.append(cells, self.totals.key("cell"))
        of_rows = Grouping(groups, self.groups.count, groups)
        return self.design.periods.spans(of_rows, self.design.cluster_of(cells))

    def cluster_parts(self) -> Array:
        """Return each cluster's part (C, p + 1) of the mean of z, in a sample of one group."""
        design = self.design
        assert design.cells is not None
        sets = self.sets()
        sums = sums_by_code(
            design.cluster_of(sets.key("cell")), sets.total, len(design.cells.cluster_strata)
        )
        return np.asarray(sums / self.total_weight)

    def cluster_shares(self) -> Array:
        """Return each cluster's share (C,) of all rows, in a sample of one group."""
        return self.mixed(np.empty((self.width, 0))).cluster_parts()[:, 0]

    def mixed(self, mixing: Array) -> TwoPhaseSample:
        """Return the sample whose features are these times a matrix of shape (p, q)."""
        with_constant = np.zeros((len(mixing) + 1, mixing.shape[1] + 1))
        with_constant[0, 0] = 1
        with_constant[1:, 1:] = mixing
        totals = self.totals
        return replace(
            self,
            features=self.features @ mixing,
            shift=self.shift @ mixing,
            others=replace(self.others, total=self.others.total @ with_constant),
            totals=totals and replace(totals, total=totals.total @ with_constant, squares=None),
            basis=_stack(with_constant) if self.basis is None else self.basis @ with_constant,
        )


def _stack(loadings: Array) -> Array:
    return loadings if loadings.ndim == 3 else loadings[None]
