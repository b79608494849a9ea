"""Averages of the marginal effects over rows, and the error that comes of which rows those are."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType, jackknife_type
from ssinference.core.influence import Influence, InfluenceFunction
from ssinference.core.matrices import group_sums
from ssinference.core.moments import Moments
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.options import Key
from ssinference.engine.passes import FeatureSummand
from ssinference.engine.reading import Reading
from ssinference.formula.features import FeatureMap
from ssinference.tables.rows import Rows, Tally

_CHUNK_ROWS = 8_192
_LARGE_CLUSTER = 0.1  # of the labeled rows


class RowFunction(Protocol):
    """What is summed over some rows. It must pickle."""

    def __call__(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return features (p, n) that are wanted by cell, and any other weighted sums."""


@dataclass(frozen=True)
class _Summand:
    """Sums a function's features as those of any sample are, and its "other" sums beside them."""

    function: RowFunction

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        of_features = FeatureSummand(FeatureMap([]))
        for start in range(0, rows.size, _CHUNK_ROWS):
            chunk = rows.take(slice(start, start + _CHUNK_ROWS))
            weights = np.ones(chunk.size) if chunk.weights is None else chunk.weights
            with np.errstate(all="ignore"):
                features, totals = self.function(chunk, weights)
                sums = of_features.sums(chunk, features.T)
            yield from sums.items()
            yield "other", Moments({}, np.ones(1), totals[None])


@dataclass(frozen=True)
class Averages:
    """One group's sample of a function's features, and the means of its other sums."""

    sample: TwoPhaseSample
    means: Array


@dataclass(frozen=True)
class Averager:
    """The rows over which effects are averaged: all, or without a `reading` the labeled ones."""

    labeled: Mapping[Key, Rows]
    designs: Mapping[Key, SamplingDesign]
    reading: Reading | None

    def __call__(self, functions: Mapping[Key, RowFunction]) -> dict[Key, Averages]:
        """Average each group's function."""
        others: list[dict[Hashable, Moments]] = [{} for _ in functions]
        if self.reading is not None:
            summands = list(map(_Summand, functions.values()))
            summed = self.reading.aggregate([[key] for key in functions], summands)
            others = summed.by_summand(len(summands))
        pairs = zip(functions.items(), others, strict=True)
        return {key: self._group(key, function, sums) for (key, function), sums in pairs}

    def _group(self, key: Key, function: RowFunction, sums: Mapping[Hashable, Moments]) -> Averages:
        design = self.designs[key]
        if self.reading is None:  # the labeled rows stand for all, by their chances of a label
            design = replace(design, weights=design.fit_weights)
        with np.errstate(all="ignore"):
            features, totals = function(self.labeled[key], design.weights)
        labeled = features.T, np.zeros((1, len(features))), design
        if self.reading is None or not sums:
            return Averages(TwoPhaseSample.of_sums(*labeled), totals / design.weights.sum())
        sample = self.reading.sample(*labeled, sums)
        of_others = sums["other"].total.sum(axis=0)
        if sample.ideal:
            return Averages(sample, of_others / sample.others.total[0, 0])
        return Averages(sample, (totals + of_others) / sample.total_weight[0])


@dataclass(frozen=True)
class EffectInfluence:
    """The influence on effects: the coefficients' through the Jacobian, and that of the average.

    Attributes
    ----------
    sample, labeled, loadings
        The average's rows and terms. A term is a row's share times its effect less their mean.
    coefficients, jacobian
        The influence on the k coefficients, and the J effects' derivatives (J, k).
    over_labels
        Whether the average is over the labeled rows, so that it varies with the labeling.
    remainders : (G, J), optional
        What the first-order terms miss of the change without each cluster. They go with the
        `clustering` (C,) that gives each cell's cluster.
    """

    sample: TwoPhaseSample
    labeled: Array
    loadings: Array
    coefficients: InfluenceFunction
    jacobian: Array
    over_labels: bool
    remainders: Array | None = None
    clustering: Array | None = None

    @classmethod
    def of(
        cls,
        coefficients: InfluenceFunction,
        jacobian: Array,
        sample: TwoPhaseSample,
        over_labels: bool,
    ) -> EffectInfluence:
        """Return it, given the `sample` of the J features that are averaged."""
        loadings = sample.centred(np.eye(len(jacobian))) / sample.total_weight
        labeled = sample.design.weights[:, None] * sample.evaluate(loadings)
        return cls(sample, labeled, loadings, coefficients, jacobian, over_labels)

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        total, labeling = (
            each.mapped(self.jacobian) for each in self.coefficients(design, cov_type)
        )
        sample = self.sample.under(replace(design, weights=self.sample.design.weights))
        average = sample.terms(self.labeled, self.loadings)
        if cov_type.clustered and not sample.ideal:  # a cluster's leverage is its share
            inflation = cov_type.inflation(sample.cluster_shares())[:, None]
            average = replace(
                average,
                labeled=average.labeled * inflation[design.clusters],
                cell_sums=average.cell_sums * inflation[design.cluster_of(average.cells)],
            )
        cells = [total.cells, average.cells]
        cell_sums = [total.cell_sums, average.cell_sums]
        if self.remainders is not None and cov_type.is_jackknife:
            assert design.cells is not None and self.clustering is not None
            if np.array_equal(self.clustering, design.cells.clusterings[0]):
                cells.append(np.unique(self.clustering, return_index=True)[1])
                cell_sums.append(self.remainders)
        total = replace(
            total,
            labeled=total.labeled + average.labeled,
            products=total.products + average.products,
            cells=np.concatenate(cells),
            cell_sums=np.vstack(cell_sums),
        )
        if self.over_labels:
            labeling = replace(labeling, labeled=labeling.labeled + self.labeled)
        return Influence(total, labeling)

    def with_remainders(
        self, effects: Callable[[Array, Array], tuple[Array, Array]]
    ) -> EffectInfluence:
        """Allow for the effects' curvature, where a large cluster moves the coefficients far.

        `effects(fall, weights)` gives the effects (J,) and their Jacobian over the labeled rows, at
        coefficients lowered by `fall`. Those rows stand for all in this second-order term.
        """
        design = self.coefficients.sample.design.one_way_designs()[0]
        if not design.ways:
            return self
        assert design.cells is not None and design.clusters is not None
        weights = design.fit_weights
        shares = np.bincount(design.clusters, weights) / weights.sum()
        if shares.max() <= _LARGE_CLUSTER:
            return self
        terms, _ = self.coefficients(design, jackknife_type(clustered=True))
        clustering = design.cells.clusterings[0]
        count = clustering.max() + 1
        falls = group_sums(design.clusters, terms.labeled, count)
        falls += group_sums(clustering[terms.cells], terms.cell_sums, count)
        no_fall = np.zeros(falls.shape[1])
        _, jacobian = effects(no_fall, weights)
        remainders = np.zeros((count, len(jacobian)))
        for cluster in np.flatnonzero(shares > _LARGE_CLUSTER / 5):
            others = weights * (design.clusters != cluster)
            change = effects(no_fall, others)[0] - effects(falls[cluster], others)[0]
            remainders[cluster] = np.nan_to_num(change - jacobian @ falls[cluster])
        return replace(self, remainders=remainders, clustering=clustering)

    def without_average(self) -> EffectInfluence:
        """Return the influence that the effects would have if the rows were held fixed."""
        labeled = np.zeros_like(self.labeled)
        loadings = np.zeros_like(self.loadings)
        return replace(self, labeled=labeled, loadings=loadings, remainders=None)
