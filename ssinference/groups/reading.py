"""Reading many groups at once, where they all share one set of features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.least_squares import average
from ssinference.core.sums import CellMoments, Sums, cell_moments, cell_totals, unpack_moments
from ssinference.engine.design_columns import cell_ids, cross
from ssinference.engine.fit import Omissions
from ssinference.engine.known_means import means_by_group, no_row_for
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums, require_finite_sums
from ssinference.engine.reading import Reading
from ssinference.errors import DataError
from ssinference.formula.features import FeatureMap
from ssinference.groups.areas import AreaClusters, Areas, Grouping
from ssinference.tables.columns import Coded, ColumnType, in_order
from ssinference.tables.rows import Rows, Tally

_CHUNK_CELLS = 2_000_000
_NO_IDS: Array = np.empty(0, object)


@dataclass(frozen=True)
class LabeledAreas:
    """The groups of the labeled rows, in order, and the features' deviations within them."""

    keys: list[Key]
    grouping: Grouping
    map: FeatureMap
    features: Array
    shifts: Array

    @classmethod
    def of(cls, labeled: LabeledRows, feature_map: FeatureMap, values: Array) -> LabeledAreas:
        """Group the labeled rows, whose features are `values`."""
        by = labeled.specification.options.by
        groups = cross([labeled.rows.keys[name] for name in by])
        keys, codes = groups.values, groups.codes
        if len(by) > 1:
            order = _order(keys, [labeled.schema.keys[name] for name in by])
            keys, codes = [keys[place] for place in order], np.argsort(order)[codes]
        grouping = Grouping(codes, len(keys), labeled.fit_weights)
        shifts, features = grouping.demean(values)
        return cls(keys, grouping, feature_map, features, shifts)

    @property
    def overall_mean(self) -> Array:
        """The shift of a group with no label."""
        return average(self.shifts, self.grouping.sizes)


def _order(keys: Sequence[Key], types: Sequence[ColumnType]) -> Array:
    """Order groups by each column's categories, or else by its values."""
    ranks = []
    for values, type_ in zip(zip(*keys, strict=True), types, strict=True):
        declared = [] if type_.categories is None else type_.categories.categories.tolist()
        levels = dict.fromkeys([*declared, *in_order(set(values))])
        places = {level: place for place, level in enumerate(levels)}
        ranks.append([places[value] for value in values])
    return np.lexsort(ranks[::-1])


@dataclass(frozen=True)
class AreaSummer(BlockSummer):
    """Sums a block by group, as strata are summed, and by group and cluster if there are any."""

    places: Mapping[Key, int] = field(default_factory=dict)
    shifts: Any = None  # a column for each group; the last is for those that `places` lacks

    def _add_groups(self, rows: Rows, found: PassSums) -> None:
        feature_map = self.groups[()][0]
        step = max(_CHUNK_CELLS // (len(self.shifts) + 1), 1_000)
        for start in range(0, rows.size, step):
            chunk = rows.take(slice(start, start + step))
            groups = cross(list(chunk.keys.values()))
            buffer = np.empty((len(self.shifts), chunk.size))
            features = feature_map.fill(chunk, buffer, found.events[()])
            shifts = self.shifts[:, [self.places.get(key, -1) for key in groups.values]]
            with np.errstate(all="ignore"):
                for row, shift in zip(features, shifts, strict=True):
                    row -= shift.take(groups.codes)
                moments = cell_moments(groups.codes, len(groups.values), features, chunk.weights)
            require_finite_sums(moments, feature_map, chunk)
            sums = Sums(chunk.size, np.zeros(0))
            if chunk.weights is not None:
                sums.least_weight = float(chunk.weights.min())
            sums.strata.parts.append((cell_ids(groups), moments))
            if chunk.clusters is not None:
                cells = cross([groups, chunk.clusters])
                totals = cell_totals(cells.codes, len(cells.values), features, chunk.weights)
                sums.clusters.parts.append((cell_ids(cells), totals))
            found.add((), sums)


@dataclass(frozen=True)
class AreaReading:
    """The outcome of the pass."""

    keys: list[Key]
    areas: Areas
    omissions: Omissions
    events: Tally  # among the other rows, such as levels that no labeled row has
    least_weight: float


def read_areas(reading: Reading, own: LabeledAreas) -> AreaReading:
    """Make the pass. Groups with no label are kept only where they are to get an estimate."""
    labeled, options = reading.labeled, reading.tables.options
    places = {key: place for place, key in enumerate(own.keys)}
    shifts = np.vstack([own.shifts, own.overall_mean])
    maps: Any = {(): (own.map, None)}
    summer = partial(AreaSummer, groups=maps, places=places, shifts=shifts.T.copy())
    found = reading.read(summer)
    sums = found.sums.get(()) or Sums.empty(0)
    ids, packed = sums.strata.whole() or (_NO_IDS, np.empty((0, _packed(shifts.shape[1]))))
    others = [_as_labeled(key, own.keys[0]) if key not in places else key for key in ids]
    if options.population_means is not None:
        others, means = means_by_group(options, own.map.names)
        packed = np.zeros((len(others), packed.shape[1]))
        packed[:, 0] = 1
        packed[:, 1 : 1 + means.shape[1]] = means - shifts[[places.get(k, -1) for k in others]]

    keys, codes = own.keys, own.grouping.codes
    extra = {
        key: int(size) for key, size in zip(others, packed[:, -1], strict=True) if key not in places
    }
    if options.pool != "shrink":
        found.unused.update(extra)
    elif extra:
        keys = [*keys, *extra]
        order = _order(keys, [labeled.schema.keys[name] for name in options.by])
        keys, codes = [keys[place] for place in order], np.argsort(order)[codes]
        shifts = shifts[np.minimum(order, len(own.keys))]
        places = {key: place for place, key in enumerate(keys)}
    moments = np.zeros((len(keys) + 1, packed.shape[1]))
    moments[[places.get(key, -1) for key in others]] = packed
    unlabeled = unpack_moments(moments[:-1])
    if options.ideal:
        _require_population(reading, keys, unlabeled)
    # With no other rows the labeled ones must stand for them all, by their chances of a label.
    weights = labeled.weights if sums.count else labeled.fit_weights
    grouping = replace(own.grouping, codes=codes, count=len(keys))
    clusters = _number_clusters(reading, sums, places, shifts.shape[1])
    areas = Areas(
        grouping, own.features, shifts[: len(keys)], weights, unlabeled, options.ideal, clusters
    )
    omissions = reading.omissions(places, labeled.rows.size, {}, found)
    least = sums.least_weight if options.weights else 1.0
    return AreaReading(keys, areas, omissions, found.events[()], least)


def _packed(width: int) -> int:
    return 2 * (width + 1) ** 2 + 1


def _as_labeled(key: Key, example: Key) -> Key:
    """Write a new group as the labeled ones are written: 7.0 is 7 among integers."""
    return tuple(
        int(value)
        if type(like) is int and isinstance(value, float) and value.is_integer()
        else value
        for value, like in zip(key, example, strict=True)
    )


def _require_population(reading: Reading, keys: list[Key], unlabeled: CellMoments) -> None:
    options = reading.tables.options
    for place in np.flatnonzero(unlabeled.grams[:, 0, 0] == 0)[:1]:
        if options.population_means is not None:
            raise no_row_for(keys[place], options)
        raise DataError(f"The population table has no complete rows{options.place(keys[place])}.")


def _number_clusters(
    reading: Reading, sums: Sums, places: Mapping[Key, int], width: int
) -> AreaClusters | None:
    if reading.cells.clusters is None:
        return None
    ids, totals = sums.clusters.whole() or (_NO_IDS, np.empty((0, width + 1)))
    groups = np.array([places.get(key, -1) for key, _ in ids], dtype=np.intp)
    codes, distinct = pd.factorize(pd.Index([cluster for _, cluster in ids]))
    others = (cell_ids(Coded(codes, distinct.tolist())), np.bincount(codes)) if len(ids) else None
    labeled, used = reading.labeled, groups >= 0
    design, (cell_codes,) = reading.cells.design(labeled.weights, labeled.fit_weights, [others])
    clusters = cell_codes[codes]
    return AreaClusters(np.asarray(design.clusters), groups[used], clusters[used], totals[used])
