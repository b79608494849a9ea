"""Two views of groups that were fitted all at once: as one set of arrays, and as objects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import left_out_residuals
from ssinference.core.sample import CellTotals, TwoPhaseSample, UnlabeledMoments
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import GroupFit
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.working_fits import ComparedRows, RegressionSet
from ssinference.formula.features import FeatureMap, Features
from ssinference.groups.areas import AreaCells
from ssinference.groups.reading import AreaReading
from ssinference.groups.separate_slopes import SeparateRegressions
from ssinference.means.estimand import Means
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Tally


class SeparateSet(RegressionSet):
    """Every group's regression, as the checks read it."""

    def __init__(
        self,
        reading: AreaReading,
        feature_map: FeatureMap,
        regressions: SeparateRegressions,
        groups: Sequence[GroupFit],
    ) -> None:
        self._areas = reading.areas
        self._groups = groups
        self._regressions = regressions
        self.keys = reading.keys
        self.grouping = regressions.grouping
        self.responses = regressions.response[:, None]
        self.residuals = regressions.residuals[:, None]
        self.rsquared = regressions.rsquared[:, None]
        self.ranks = regressions.ranks
        self.sizes = reading.areas.size
        self.names = feature_map.names
        self.terms = feature_map.terms
        self.used = regressions.used
        self.compared = regressions.kept
        self.has_aliases = np.asarray(regressions.aliased.any(axis=1))
        self.tests_spread = True

    def press(self) -> Array:
        centred = self._regressions.deviations[:, None]
        errors = left_out_residuals(self.residuals, self._regressions.hat, centred)
        return self.grouping.sum(self.grouping.shares[:, None] * errors**2)

    def values(self, columns: Array) -> Array:
        areas = self._areas
        return np.asarray(
            areas.features[:, columns] + self.grouping.by_row(areas.shifts[:, columns])
        )

    def gaps(self, columns: Array) -> Array:
        return np.asarray(self._areas.gaps[:, columns])

    def compared_rows(self, columns: Array) -> ComparedRows:
        areas = self._areas
        deviations = areas.features[:, columns]
        return ComparedRows(self.grouping, areas.design, deviations, areas.others.counts)

    def variances(self, columns: Array) -> tuple[Array, Array]:
        grams = self._areas.others.grams
        weights = np.where(grams[:, :1, 0] > 0, grams[:, :1, 0], np.inf)
        means = grams[:, 0, columns + 1] / weights
        of_others = grams[:, columns + 1, columns + 1] / weights - means**2
        return of_others, self._areas.spreads[:, columns, columns]

    def regression(self, index: int) -> tuple[GroupFit, WorkingRegression]:
        group = self._groups[index]
        return group, group.regressions[0]


class LazyGroups(Sequence[GroupFit]):
    """Each group's own fit, made on first use from the sums of the pass.

    `used` (G, p) marks the shared features that each group's own design has.
    """

    def __init__(self, labeled: LabeledRows, reading: AreaReading, used: Array) -> None:
        self._labeled = labeled
        self._reading = reading
        self._used = used
        self._made: dict[int, GroupFit] = {}

    def __len__(self) -> int:
        return len(self._reading.keys)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        if places not in self._made:
            self._made[places] = self._make(places)
        return self._made[places]

    def _make(self, place: int) -> GroupFit:
        reading = self._reading
        design = reading.areas.design
        key = reading.keys[place]
        members = self._members[place]
        clusters = None if design.clusters is None else Coded(design.clusters, [])
        group = self._labeled.group(key, members, clusters)
        means = Means(group)
        features = means.features
        moments = self._moments(place, features)
        sample = TwoPhaseSample(features.centred, features.shift, design.take(members), moments)
        events = reading.events.get(key, Tally())
        return GroupFit(group, means, sample, means.estimate(sample), events, int(moments.count))

    def _moments(self, place: int, features: Features) -> UnlabeledMoments:
        """Return the moments of a group's other rows, with the basis of its own features."""
        areas = self._reading.areas
        count, gram, scatter = (part[place] for part in areas.others)
        used = self._used[place]
        basis = np.eye(len(gram))[:, np.append(True, used)]
        basis[0, 1:] = areas.shifts[place, used] - features.shift
        cells = None
        if areas.other_cells is not None and count:
            merged, by_group = self._cells
            of_group = merged.take(by_group[place])
            cells = CellTotals(of_group.codes, of_group.counts, of_group.totals)
            scatter = None
        least_weight = self._reading.least_weight
        return UnlabeledMoments(
            int(count), gram[0] @ basis, basis, gram, scatter, cells, least_weight
        )

    @cached_property
    def _members(self) -> list[Array]:
        return _places_by_group(self._reading.areas.grouping.codes, len(self))

    @cached_property
    def _cells(self) -> tuple[AreaCells, list[Array]]:
        """The other rows' sums by group and cluster, and the places of each group's."""
        cells = self._reading.areas.other_cells
        assert cells is not None
        merged = cells.merged()
        return merged, _places_by_group(merged.groups, len(self))


def _places_by_group(groups: Array, count: int) -> list[Array]:
    ends = np.cumsum(np.bincount(groups, minlength=count))
    return np.split(np.argsort(groups, kind="stable"), ends[:-1])
