"""Clusters and strata: the columns that name them, and their IDs matched across tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.sample import Codes, Sample
from ssinference.errors import DataError, listing
from ssinference.tables.columns import Coded, warn_of_lookalikes


def ways_of(groups: Any) -> list[Any]:
    """List the ways of clustering, each a column's name or a value for each row."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    named = isinstance(groups, list | tuple) and 0 < len(groups) < 4
    if named and all(isinstance(name, str) for name in groups):
        return list(groups)
    return [] if groups is None else [groups]


def cross(columns: Sequence[Coded]) -> Coded:
    """Return each row's combination of some columns' values, as a tuple."""
    combined = columns[0].codes.astype(np.intp)
    for column in columns[1:]:
        combined = pd.factorize(combined * len(column.values) + column.codes)[0]
    present = np.flatnonzero(np.bincount(combined))
    example = np.zeros(present[-1] + 1, np.intp)
    example[combined] = np.arange(len(combined))
    values = ([c.values[code] for code in c.codes[example[present]].tolist()] for c in columns)
    if len(present) < len(example):
        combined = np.searchsorted(present, np.arange(len(example))).take(combined)
    return Coded(combined, list(zip(*values, strict=True)))


def cell_ids(cells: Coded) -> Array:
    """Return the IDs in a form that compares alike from every table: 7.0 is 7."""
    ids = pd.Index(cells.values, tupleize_cols=False).to_numpy()
    whole = ids.dtype.kind == "f" and bool(np.all((ids == np.floor(ids)) & (np.abs(ids) < 2**63)))
    return np.asarray(ids.astype(np.int64) if whole else ids)


@dataclass(frozen=True)
class SamplingUnits:
    """The columns of clusters and strata. A cell is a combination of their values."""

    clusters: tuple[str, ...] = ()
    strata: str | None = None
    digest: bytes = b""  # tells apart values that were given as arrays, under one column's name

    @property
    def columns(self) -> list[str]:
        """The columns, the strata last."""
        return [*self.clusters, *filter(None, [self.strata])]

    @staticmethod
    def cells(values: Sequence[Coded]) -> Coded:
        """Return each row's cell, from its values of the columns."""
        return values[0] if len(values) == 1 else cross(values)


@dataclass(frozen=True)
class LabeledUnits:
    """The labeled rows' values of those columns."""

    units: SamplingUnits = SamplingUnits()
    values: list[Coded] = field(default_factory=list)

    def fewest_first(self) -> LabeledUnits:
        """Of two ways of clustering, put first the one that limits the degrees of freedom."""
        counts = [len(column.used()) for column in self.values]
        if len(self.units.clusters) < 2 or counts[0] <= counts[1]:
            return self
        units = replace(self.units, clusters=self.units.clusters[::-1])
        return LabeledUnits(units, self.values[::-1])

    @property
    def clusters(self) -> Coded | None:
        """Each labeled row's cluster in the first way. Clusters are numbered within strata."""
        if not self.units.clusters:
            return None
        return self.values[0] if self.units.strata is None else cross(self.values)

    @property
    def text(self) -> list[str]:
        """The columns that must be read as text from other files."""
        each = zip(self.units.columns, self.values, strict=True)
        return [name for name, column in each if isinstance(column.values[0], str)]

    def number(self, others: Sequence[Array | None]) -> Numbering:
        """Give the labeled rows' cells and the IDs of each group's sums one set of codes."""
        labeled = self.units.cells(self.values)
        ids = [cell_ids(labeled), *others]
        found = [part for part in ids if part is not None]
        if len(self.values) == 1:
            _require_one_type([part[0] for part in found], self.units.columns[0])
        codes, distinct = pd.factorize(np.concatenate(found))
        columns = [(np.arange(len(distinct)), distinct)]
        if len(self.values) > 1:
            each = zip(*distinct, strict=True)
            columns = [pd.factorize(np.array(values, dtype=object)) for values in each]
        for name, (_, values) in zip(self.units.columns, columns, strict=True):
            if values.dtype.kind == "O":
                _require_one_type([values[0], values[-1]], name)
                warn_of_lookalikes(values, f"The cluster column {name!r}")
        edges = np.cumsum([0 if part is None else len(part) for part in ids[:-1]])
        own, *rest = np.split(codes, edges)
        return Numbering(self.units, own[labeled.codes], rest, columns)


def _require_one_type(examples: Sequence[object], name: str) -> None:
    if len({isinstance(example, str) for example in examples}) > 1:
        raise DataError(
            f"The values of {name!r} are text in one table and numbers in the other. Give them "
            "the same type, or rows of one cluster or stratum will not be matched."
        )


@dataclass(frozen=True)
class Numbering:
    """The cell of each labeled row and of each group's sums, and each cell's column values."""

    units: SamplingUnits
    labeled: Array
    others: list[Array]
    columns: list[tuple[Array, Array]]  # for each column, every cell's code and the codes' values

    def _codes(self, mapping: Array, members: Array, group: int) -> Codes:
        return Codes(mapping[self.labeled[members]], mapping[self.others[group]])

    def of_group(
        self, members: Array, group: int
    ) -> tuple[Codes | None, Codes | None, tuple[Codes, ...]]:
        """Return a group's clusters, its strata, and any other ways of clustering it."""
        cells = Codes(self.labeled[members], self.others[group])
        ways = [self._codes(mapping, members, group) for mapping, _ in self.columns]
        if len(self.units.clusters) == 2:
            return ways[0], None, (ways[1], cells)
        return cells if self.units.clusters else None, ways[-1] if self.units.strata else None, ()

    def require_two_units(self, samples: Sequence[Sample]) -> None:
        """Refuse strata that hold one row or cluster, as they show no variance."""
        if self.units.strata is None:
            return
        mapping, names = self.columns[-1]
        if self.units.clusters:
            cells = np.unique(np.concatenate([self.labeled, *self.others]))
            counts = np.bincount(mapping[cells], minlength=len(names)) * 1.0
        else:
            counts = np.bincount(self.labeled, minlength=len(names)) * 1.0
            for sample, codes in zip(samples, self.others, strict=True):
                if sample.unlabeled.strata is not None:
                    counts += np.bincount(codes, sample.unlabeled.strata.counts, len(names))
        if (counts == 1).any():
            raise DataError(
                f"The stratum {listing(names[counts == 1].tolist())} of {self.units.strata!r} has "
                f"only one {'cluster' if self.units.clusters else 'row'}, from which no variance "
                "can be estimated. Merge it with a similar stratum."
            )
