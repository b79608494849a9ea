"""The labeled rows of many groups that all share one set of features."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.core.least_squares import average
from ssinference.engine.design_columns import cross
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key
from ssinference.formula.features import FeatureMap
from ssinference.tables.columns import in_order


@dataclass(frozen=True)
class LabeledAreas:
    """The groups in order, and the labeled features within them.

    Attributes
    ----------
    features, shifts : (n, p), (G, p)
        The labeled features less their group's labeled mean, and those means.
    """

    keys: list[Key]
    grouping: Grouping
    map: FeatureMap
    features: Array
    shifts: Array

    @classmethod
    def of(cls, labeled: LabeledRows, feature_map: FeatureMap, values: Array) -> LabeledAreas:
        """Group the labeled rows, whose features are `values` (n, p)."""
        by = labeled.specification.options.by
        groups = cross([labeled.rows.keys[name] for name in by])
        grouping = Grouping(groups.codes, len(groups.values), labeled.fit_weights)
        shifts, features = grouping.demean(values)
        areas = cls(groups.values, grouping, feature_map, features, shifts)
        return areas._sorted(labeled) if len(by) > 1 else areas  # one column's codes are in order

    @cached_property
    def places(self) -> dict[Key, int]:
        """Each group's place among the keys."""
        return {key: place for place, key in enumerate(self.keys)}

    def places_of(self, keys: Iterable[Key]) -> Array:
        """Return the places of some groups, with -1 for each that is not among these."""
        places = self.places
        return np.array([places.get(key, -1) for key in keys], dtype=np.intp)

    @cached_property
    def shifts_with_default(self) -> Array:
        """The shifts (G + 1, p). The last is the overall mean, for any group with no label."""
        return np.vstack([self.shifts, average(self.shifts, self.grouping.sizes)])

    def with_empty_groups(self, keys: Sequence[Key], labeled: LabeledRows) -> LabeledAreas:
        """Return these groups and some that have no label, all in order."""
        all_keys = [*self.keys, *(_written_like(key, self.keys[0]) for key in keys)]
        grouping = replace(self.grouping, count=len(all_keys))
        shifts = self.shifts_with_default[self.places_of(all_keys)]
        return replace(self, keys=all_keys, grouping=grouping, shifts=shifts)._sorted(labeled)

    def _sorted(self, labeled: LabeledRows) -> LabeledAreas:
        """Order the groups by each column's categories, or else by its values."""
        ranks = []
        by = labeled.specification.options.by
        for name, values in zip(by, zip(*self.keys, strict=True), strict=True):
            categories = labeled.schema.keys[name].categories
            declared = [] if categories is None else categories.categories.tolist()
            levels = dict.fromkeys([*declared, *in_order(set(values))])
            rank_of = {level: rank for rank, level in enumerate(levels)}
            ranks.append([rank_of[value] for value in values])
        order = np.lexsort(ranks[::-1])
        keys = [self.keys[place] for place in order]
        grouping = replace(self.grouping, codes=np.argsort(order)[self.grouping.codes])
        return replace(self, keys=keys, grouping=grouping, shifts=self.shifts[order])


def _written_like(key: Key, example: Key) -> Key:
    """Write a new group as the labeled ones are written: 7.0 is 7 among integers."""
    values = []
    for value, like in zip(key, example, strict=True):
        is_whole_float = isinstance(value, float) and value.is_integer()
        values.append(int(value) if is_whole_float and type(like) is int else value)
    return tuple(values)
