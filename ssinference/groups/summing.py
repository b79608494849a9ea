"""From a block of unlabeled rows to the sums of all its groups at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.area_sums import AreaCellSums, AreaSums, Ids
from ssinference.core.grouping import number_pairs
from ssinference.core.sums import cell_moments
from ssinference.engine.design_columns import cell_ids, cross
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums, require_finite_sums
from ssinference.formula.features import FeatureMap
from ssinference.groups.levels import GroupLevels
from ssinference.tables.rows import Rows, Tally

_CHUNK_CELLS = 2_000_000
_LEAST_CHUNK_ROWS = 1_000


@dataclass(frozen=True, kw_only=True)
class AreaSummer(BlockSummer):
    """Turns a block of rows into `AreaSums`.

    Attributes
    ----------
    places, shifts : dict and (G + 1, p)
        The place of each group that has labels, and what is taken off its features. The last
        shift is for every other group.
    levels
        The factors of which each group knows only its own labeled levels.
    """

    feature_map: FeatureMap
    places: dict[Key, int]
    shifts: Array
    levels: Sequence[GroupLevels]

    def _add_groups(self, rows: Rows, summed: PassSums) -> None:
        width = self.shifts.shape[1]
        step = max(_CHUNK_CELLS // (width + 1), _LEAST_CHUNK_ROWS)
        for start in range(0, rows.size, step):
            summed.areas.merge(self._sum(rows.take(slice(start, start + step)), summed))

    def _sum(self, rows: Rows, summed: PassSums) -> AreaSums:
        keys = cross(list(rows.keys.values()))
        groups = Ids(keys.codes, cell_ids(keys))
        places = np.array([self.places.get(key, -1) for key in keys.values])
        shifts = self.shifts[places]
        buffer = np.empty((shifts.shape[1], rows.size))
        events = Tally()
        features = self.feature_map.fill(rows, buffer, events)
        summed.events[()].update(events)
        for factor_levels in self.levels:
            if events or not factor_levels.shares.all():
                factor_levels.recode(rows, places[groups.codes], features, summed.events)
        with np.errstate(all="ignore"):
            for feature, shift in zip(features, shifts.T, strict=True):
                feature -= shift.take(groups.codes)
            moments = cell_moments(groups.codes, len(shifts), features, rows.weights)
        require_finite_sums(moments, self.feature_map, rows)

        least_weight = 1.0 if rows.weights is None else float(rows.weights.min())
        sums = AreaSums(rows.size, least_weight)
        sums.moments.add(groups.distinct, moments)
        if rows.clusters is not None:
            cells = Ids(rows.clusters.codes, cell_ids(rows.clusters))
            by_cell = _by_cluster if self.design_columns.clusters else _by_stratum
            sums.by_cell.append(by_cell(groups, cells, features, rows.weights))
        return sums


def _by_cluster(groups: Ids, cells: Ids, features: Array, weights: Array | None) -> AreaCellSums:
    """Return a count of 1 and w z for each row. Few rows may share both a group and a cluster."""
    sums = np.ones((len(features) + 2, len(groups.codes)))
    sums[2:] = features
    if weights is not None:
        sums[1:] *= weights
    return AreaCellSums(groups, cells, sums.T)


def _by_stratum(groups: Ids, cells: Ids, features: Array, weights: Array | None) -> AreaCellSums:
    """Return the moments of `features` (p, rows) by group and stratum."""
    codes, pair_groups, pair_cells = number_pairs(groups.codes, cells.codes)
    moments = cell_moments(codes, len(pair_groups), features, weights)
    return AreaCellSums(Ids(pair_groups, groups.distinct), Ids(pair_cells, cells.distinct), moments)
