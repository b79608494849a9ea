"""The sums by cluster from which a fit can be made again without any one cluster."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.matrices import group_sums
from ssinference.core.moments import Moments
from ssinference.regression.fitting.equations import Equation, Observations
from ssinference.regression.fitting.leave_out import ClusterProducts, LevelShifts

_NESTED = 1 - 1e-9  # a cluster's share of a level that lies wholly within it


@dataclass(frozen=True)
class Way:
    """One way of clustering, and the clusters that are to be left out in turn.

    Attributes
    ----------
    clusters : (C,)
        The cluster of each of the design's cells.
    slots : (C,)
        Its place among the `count` chosen clusters. All the others share the slot `count`.
    factors
        The places of the absorbed factors whose levels may cross these clusters.
    """

    clusters: Array
    slots: Array
    count: int
    factors: Sequence[int]

    @classmethod
    def of(cls, clusters: Array, chosen: Array, factors: Sequence[int]) -> Way:
        """Give each of the `chosen` clusters a slot, in their order."""
        slots = np.full(clusters.max() + 1, len(chosen))
        slots[chosen] = np.arange(len(chosen))
        return cls(clusters, slots[clusters], len(chosen), factors)

    def levels(self, places: Sequence[Array]) -> Iterator[Array]:
        """Yield some rows' levels of each factor, and of several also their shared constant."""
        for factor in self.factors:
            yield places[factor]
        if len(self.factors) > 1:
            yield np.zeros_like(places[0])

    @property
    def multiples(self) -> list[int]:
        """How often each of `levels` counts: the constant is in every factor, but absorbed once."""
        count = len(self.factors)
        return [1] * count + [1 - count] if count > 1 else [1] * count


@dataclass(frozen=True)
class FitRows:
    """Some rows of one fit.

    Attributes
    ----------
    auxiliary : (q, n)
        The features whose slopes make a trained response, or none.
    places
        Their levels of each absorbed factor.
    """

    equation: Equation
    data: Observations
    auxiliary: Array
    weights: Array
    places: Sequence[Array]

    def features(self) -> Array:
        """Return the equation's features, and the auxiliary ones on the scale of its residual."""
        width = self.equation.width
        features = np.empty((width + len(self.auxiliary), len(self.weights)))
        with np.errstate(all="ignore"):
            self.equation.write(self.data, features[:width])
            if len(self.auxiliary):
                features[width:] = self.auxiliary / self.equation.scores(self.data).deviation
        return features

    def sums(self, ways: Sequence[Way], cells: Array) -> Iterator[tuple[tuple[int, ...], Moments]]:
        """Yield what `FitSums` holds of the rows, which lie in these `cells` (n,)."""
        features = self.features()
        for index, way in enumerate(ways):
            slots = way.slots[cells]
            yield (index,), Moments.with_grams({"slot": slots}, features.T, self.weights)
            for factor, levels in enumerate(way.levels(self.places)):
                variables = np.vstack([self.data.design, self.data.response, self.auxiliary])
                keys = {"level": levels, "slot": slots}
                yield (
                    (index, factor),
                    Moments.of_rows(keys, variables.T, self.weights).merged(),
                )


class FitSums(NamedTuple):
    """One fit's sums over some rows.

    Under the place of each way, `moments` has the features' products by slot. Under that and the
    place of each of its `levels`, it has the totals of the design, the response and the auxiliary
    features, by level and slot.
    """

    equation: Equation
    moments: Mapping[tuple[int, ...], Moments]


def cluster_products(
    sums: FitSums, absorbed: FitSums, index: int, way: Way, cov_type: CovType
) -> ClusterProducts:
    """Return what each chosen cluster of the way at `index` takes from a fit.

    `sums` are over the fit's own rows, and `absorbed` over those that gave the fixed effects.
    """
    by_slot = np.asarray(sums.moments[index,].by_code("slot", way.count + 1).gram)[:, 1:, 1:]
    width = by_slot.shape[1]
    removed = by_slot[: way.count].copy()
    for factor, multiple in enumerate(way.multiples):
        key = index, factor
        shifts = _level_shifts(sums, key, absorbed, way.count, width - sums.equation.width)
        removed -= multiple * shifts.products(way.count, cov_type)
    return ClusterProducts(sums.equation, by_slot.sum(axis=0), removed)


def _level_shifts(
    sums: FitSums, key: tuple[int, int], absorbed: FitSums, count: int, auxiliary: int
) -> LevelShifts:
    """Work out how each level's means move without each of `count` clusters.

    The variables sum to zero in a level, so without a cluster the others' mean is minus that
    cluster's sum over their weight. Taking that mean out raises them by as much. The fit's last
    `auxiliary` features were never demeaned, and stay as they are.
    """
    pairs = absorbed.moments[key]
    of_fit = sums.moments[key]
    totals = pairs.total
    levels = pairs.keys["level"]
    slots = pairs.keys["slot"]
    modelled = slice(1, of_fit.total.shape[1] - auxiliary)  # the design and the response
    level_weights = np.bincount(levels, totals[:, 0])
    shares = totals[:, 0] / level_weights[levels]
    crossing = (slots < count) & (shares < _NESTED)

    others_weights = (level_weights[levels] - totals[:, 0])[crossing]
    shifts = _features(sums.equation, totals[crossing, modelled] / others_weights[:, None])
    shifts = np.pad(shifts, [(0, 0), (0, auxiliary)])

    by_level = of_fit.by_code("level", len(level_weights)).total
    ids, fit_ids = (
        each.keys["level"] * (count + 1) + each.keys["slot"] for each in (pairs, of_fit)
    )
    by_pair = group_sums(pd.Index(ids).get_indexer(fit_ids), of_fit.total, len(ids))
    others = by_level[levels[crossing]] - by_pair[crossing]
    features = [_features(sums.equation, others[:, modelled]), others[:, modelled.stop :]]
    return LevelShifts(slots[crossing], shares[crossing], shifts, others[:, 0], np.hstack(features))


def _features(equation: Equation, variables: Array) -> Array:
    """Turn sums (m, p + 1) of a design and its response into a linear equation's features."""
    features = np.empty((equation.width, len(variables)))
    equation.write(Observations(variables.T[:-1], variables.T[-1]), features)
    return features.T
