"""The one pass over the unlabeled rows of many groups that share their features."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssinference.core import Array
from ssinference.core.area_sums import AreaCellSums, AreaSums
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.sums import CellMoments, unpack_moments
from ssinference.engine.fit import Omissions
from ssinference.engine.known_means import means_by_group, no_row_for
from ssinference.engine.options import Key, Options
from ssinference.engine.passes import PassSums
from ssinference.engine.reading import Reading
from ssinference.errors import DataError
from ssinference.groups.areas import AreaCells, Areas
from ssinference.groups.labeled_areas import LabeledAreas
from ssinference.groups.levels import GroupLevels
from ssinference.groups.summing import AreaSummer
from ssinference.tables.rows import Tally


@dataclass(frozen=True)
class AreaReading:
    """The outcome of the pass."""

    keys: list[Key]
    areas: Areas
    omissions: Omissions
    events: defaultdict[Key, Tally]  # unseen levels, by group, or under () if groups share them
    least_weight: float  # among the other rows


def read_areas(
    reading: Reading, labeled: LabeledAreas, levels: Sequence[GroupLevels] = ()
) -> AreaReading:
    """Make the pass. Groups with no label are kept only where they are to get an estimate.

    `levels` has the factors of which each group knows only its own labeled levels.
    """
    options = reading.tables.options
    summer = partial(
        AreaSummer,
        groups={},
        feature_map=labeled.map,
        places=labeled.places,
        shifts=labeled.shifts_with_default,
        levels=levels,
    )
    summed = reading.read(summer)
    if options.population_means is None:
        keys, moments = _summed_moments(summed.areas, labeled)
    else:
        keys, moments = _known_moments(options, labeled)

    without_labels = np.flatnonzero(labeled.places_of(keys) < 0).tolist()
    if options.pool != "shrink":
        summed.unused.update({keys[row]: int(moments.counts[row]) for row in without_labels})
    elif without_labels:
        labeled = labeled.with_empty_groups([keys[row] for row in without_labels], reading.labeled)
    others = _in_places(moments, labeled.places_of(keys), len(labeled.keys))
    if options.ideal:
        _require_population(options, labeled.keys, others)

    design, cells = _design(reading, summed, labeled)
    areas = Areas(
        labeled.grouping, labeled.features, labeled.shifts, design, others, cells, options.ideal
    )
    omissions = reading.omissions(labeled.places, design.nobs, {}, summed)
    return AreaReading(labeled.keys, areas, omissions, summed.events, summed.areas.least_weight)


def _summed_moments(sums: AreaSums, labeled: LabeledAreas) -> tuple[Sequence[Key], CellMoments]:
    """Return the groups that the pass met, with their moments."""
    by_group = sums.moments.whole()
    if by_group is None:
        return [], _no_moments(0, len(labeled.map.names) + 1)
    keys, packed = by_group
    return keys.tolist(), unpack_moments(packed)


def _known_moments(options: Options, labeled: LabeledAreas) -> tuple[Sequence[Key], CellMoments]:
    """Return the groups of `population_means`, with moments that hold those means alone."""
    keys, means = means_by_group(options, labeled.map.names)
    moments = _no_moments(len(keys), means.shape[1] + 1)
    moments.grams[:, 0, 0] = 1
    moments.grams[:, 0, 1:] = means - labeled.shifts_with_default[labeled.places_of(keys)]
    return keys, moments


def _no_moments(count: int, width: int) -> CellMoments:
    shape = count, width, width
    return CellMoments(np.zeros(count), np.zeros(shape), np.zeros(shape))


def _in_places(moments: CellMoments, places: Array, count: int) -> CellMoments:
    """Move each group's moments to its place among `count`, and drop those whose place is -1."""
    kept = places >= 0
    ordered = _no_moments(count, moments.grams.shape[1])
    for target, source in zip(ordered, moments, strict=True):
        target[places[kept]] = source[kept]
    return ordered


def _require_population(options: Options, keys: list[Key], population: CellMoments) -> None:
    empty = np.flatnonzero(population.grams[:, 0, 0] == 0)
    if not len(empty):
        return
    key = keys[empty[0]]
    if options.population_means is not None:
        raise no_row_for(key, options)
    raise DataError(f"The population table has no complete rows{options.place(key)}.")


def _design(
    reading: Reading, summed: PassSums, labeled: LabeledAreas
) -> tuple[SamplingDesign, AreaCells | None]:
    """Return the design, and the other rows' sums in its cells."""
    if not summed.areas.by_cell:
        return reading.design(summed, [None])[0], None
    groups, cell_ids, sums = AreaCellSums.joined(summed.areas.by_cell)
    places = labeled.places_of(groups.distinct)[groups.codes]
    if reading.cells.columns.clusters:
        cells = AreaCells(places, cell_ids.codes, sums[:, 0], sums[:, 1:])
    else:
        counts, grams, scatters = unpack_moments(sums)
        cells = AreaCells(places, cell_ids.codes, counts, grams[:, 0], scatters)
    if places.min() < 0:
        cells = cells.take(places >= 0)
    if not len(cells.codes):
        return reading.design(summed, [None])[0], None

    rows = np.bincount(cells.codes, cells.counts, len(cell_ids.distinct))
    occupied = rows > 0
    design, (codes,) = reading.design(summed, [(cell_ids.distinct[occupied], rows[occupied])])
    code_of_id = np.zeros(len(rows), np.intp)
    code_of_id[occupied] = codes
    return design, cells._replace(codes=code_of_id[cells.codes])
