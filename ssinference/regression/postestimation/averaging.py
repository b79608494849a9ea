"""Averages of the marginal effects over rows, and the error that comes of which rows those are."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.cov_types import CorrectedResiduals, CovType, jackknife_type
from ssinference.core.influence import Influence
from ssinference.core.matrices import group_sums
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.sums import Coordinates, Sums
from ssinference.core.terms import InfluenceTerms
from ssinference.engine.design_columns import cell_ids
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums
from ssinference.engine.reading import Reading
from ssinference.formula.features import FeatureMap
from ssinference.regression.estimator.jackknife import CellLookup
from ssinference.tables.rows import Rows

_CHUNK_ROWS = 8_192
_LARGE_CLUSTER = 0.1  # of the labeled rows


class Summand(Protocol):
    """What is summed over some rows. It must pickle."""

    def __call__(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return features (p, n) that are wanted by cell, and any other weighted sums."""


@dataclass
class _RowSums:
    features: Sums
    totals: Array

    def merge(self, other: _RowSums) -> _RowSums:
        self.features.merge(other.features)
        self.totals = self.totals + other.totals
        return self


@dataclass(frozen=True)
class _Summer(BlockSummer):
    summands: Mapping[Key, Summand] = field(kw_only=True)

    def _plain_sums(self, frame: pd.DataFrame) -> None:
        return None

    def _add(self, key: Key, rows: Rows, summed: PassSums) -> None:
        ids = None if rows.clusters is None else cell_ids(rows.clusters)
        for start in range(0, rows.size, _CHUNK_ROWS):
            chunk = rows.take(slice(start, start + _CHUNK_ROWS))
            weights = np.ones(chunk.size) if chunk.weights is None else chunk.weights
            with np.errstate(all="ignore"):
                features, totals = self.summands[key](chunk, weights)
                sums = Sums.of(features, chunk.weights)
            if chunk.clusters is not None and ids is not None:
                codes, present = pd.factorize(chunk.clusters.codes)
                add_cells = sums.add_clusters if self.design_columns.clusters else sums.add_strata
                add_cells(ids[present], codes, features, chunk.weights)
            part: Any = _RowSums(sums, totals)
            summed.add(key, part)


@dataclass(frozen=True)
class Averages:
    """One group's sample of a summand's features, and the means of its other sums."""

    sample: TwoPhaseSample
    means: Array


@dataclass(frozen=True)
class Averager:
    """The rows over which effects are averaged: all, or without a `reading` the labeled ones."""

    labeled: Mapping[Key, Rows]
    designs: Mapping[Key, SamplingDesign]
    reading: Reading | None

    def __call__(self, summands: Mapping[Key, Summand]) -> dict[Key, Averages]:
        """Average each group's summand."""
        others: Mapping[Key, Any] = {}
        if self.reading is not None:
            groups: Any = dict.fromkeys(summands, (FeatureMap([]), None))
            others = self.reading.read(partial(_Summer, groups=groups, summands=summands)).sums
        cells = next(iter(self.designs.values())).cells
        lookup = CellLookup(cells.ids) if others and cells and cells.ids is not None else None
        return {key: self._group(key, summands[key], others.get(key), lookup) for key in summands}

    def _group(
        self, key: Key, summand: Summand, others: _RowSums | None, lookup: CellLookup | None
    ) -> Averages:
        design = self.designs[key]
        if self.reading is None:  # the labeled rows stand for all, by their chances of a label
            design = replace(design, weights=design.fit_weights)
        with np.errstate(all="ignore"):
            features, totals = summand(self.labeled[key], design.weights)
        count = len(features)
        sums = others.features if others else Sums.empty(count)
        cells = sums.cell_counts()
        codes = lookup.codes(cells[0]) if cells and lookup else np.empty(0, int)
        moments = sums.moments(Coordinates(None, None, np.eye(count + 1)), codes)
        if others and self.reading is not None and self.reading.tables.options.ideal:
            population = replace(moments, count=np.inf)
            sample = TwoPhaseSample(features.T, np.zeros(count), design, population)
            return Averages(sample, others.totals / moments.total[0])
        sample = TwoPhaseSample(features.T, np.zeros(count), design, moments)
        if others:
            totals = totals + others.totals
        return Averages(sample, totals / sample.total_weight)


@dataclass(frozen=True)
class EffectInfluence(Influence):
    """The influence on effects: the coefficients' through the Jacobian, and that of the average.

    The inherited fields are those of the average, whose term is a row's share of the rows times its
    effect less their mean.

    Attributes
    ----------
    coefficients, jacobian
        The influence on the k coefficients, and the J effects' derivatives (J, k).
    over_labels
        Whether the average is over the labeled rows, so that it varies with the labeling.
    remainders : (G, J), optional
        What the first-order terms miss of the change without each cluster. They go with the
        `clustering` (C,) that gives each cell's cluster.
    """

    coefficients: Influence
    jacobian: Array
    over_labels: bool
    remainders: Array | None = None
    clustering: Array | None = None

    @classmethod
    def of(
        cls, coefficients: Influence, jacobian: Array, sample: TwoPhaseSample, over_labels: bool
    ) -> EffectInfluence:
        """Return it, given the `sample` of the J features that are averaged."""
        loadings = sample.centred(np.eye(len(jacobian))) / sample.total_weight
        labeled = sample.design.weights[:, None] * sample.evaluate(loadings)
        return cls(sample, [], labeled, loadings, coefficients, jacobian, over_labels)

    @property
    def design(self) -> SamplingDesign:
        return self.coefficients.design

    def under(self, design: SamplingDesign) -> EffectInfluence:
        averaged = self.sample.under(replace(design, weights=self.sample.design.weights))
        return replace(self, sample=averaged, coefficients=self.coefficients.under(design))

    def corrected_residuals(self, cov_type: CovType) -> list[CorrectedResiduals]:
        return self.coefficients.corrected_residuals(cov_type)

    def total(self, corrected: Sequence[CorrectedResiduals], cov_type: CovType) -> InfluenceTerms:
        mapped = self._mapped(self.coefficients.total(corrected, cov_type))
        average = self.sample.terms(self.labeled, self.loadings)
        if cov_type.clustered and not self.sample.ideal:  # a cluster's leverage is its share
            inflation = cov_type.inflation(self.sample.cluster_shares())[:, None]
            average = replace(
                average,
                labeled=average.labeled * inflation[self.design.clusters],
                cell_sums=average.cell_sums * inflation[self.design.cluster_of(average.cells)],
            )
        cells = [mapped.cells, average.cells]
        cell_sums = [mapped.cell_sums, average.cell_sums]
        if self.remainders is not None and cov_type.is_jackknife:
            assert self.design.cells is not None and self.clustering is not None
            if np.array_equal(self.clustering, self.design.cells.clusterings[0]):
                cells.append(np.unique(self.clustering, return_index=True)[1])
                cell_sums.append(self.remainders)
        return InfluenceTerms(
            mapped.labeled + average.labeled,
            mapped.products + average.products,
            np.concatenate(cells),
            np.vstack(cell_sums),
        )

    def with_remainders(
        self, effects: Callable[[Array, Array], tuple[Array, Array]]
    ) -> EffectInfluence:
        """Allow for the effects' curvature, where a large cluster moves the coefficients far.

        `effects(fall, weights)` gives the effects (J,) and their Jacobian over the labeled rows, at
        coefficients lowered by `fall`. Those rows stand for all in this second-order term.
        """
        if not self.design.ways:
            return self
        influence = self.coefficients.under(self.design.one_way_designs()[0])
        design = influence.design
        assert design.cells is not None and design.clusters is not None
        weights = design.fit_weights
        shares = np.bincount(design.clusters, weights) / weights.sum()
        if shares.max() <= _LARGE_CLUSTER:
            return self
        jackknife = jackknife_type(clustered=True)
        terms = influence.total(influence.corrected_residuals(jackknife), jackknife)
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

    def labeling(
        self, corrected: Sequence[CorrectedResiduals], scale: Array | None = None
    ) -> InfluenceTerms:
        terms = self._mapped(self.coefficients.labeling(corrected, scale))
        if not self.over_labels:
            return terms
        average = self.labeled if scale is None else self.labeled * scale[:, None]
        return replace(terms, labeled=terms.labeled + average)

    def _mapped(self, terms: InfluenceTerms) -> InfluenceTerms:
        jacobian = self.jacobian
        return InfluenceTerms(
            terms.labeled @ jacobian.T,
            jacobian @ terms.products @ jacobian.T,
            terms.cells,
            terms.cell_sums @ jacobian.T,
        )

    def without_average(self) -> EffectInfluence:
        """Return the influence that the effects would have if the rows were held fixed."""
        labeled = np.zeros_like(self.labeled)
        loadings = np.zeros_like(self.loadings)
        return replace(self, labeled=labeled, loadings=loadings, remainders=None)
