"""From the columns of clusters and strata to the sampling design, matching IDs across tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import crossed, numbered
from ssinference.arrays.moments import Moments
from ssinference.design.periods import Periods
from ssinference.design.sampling_design import DesignCells, SamplingDesign
from ssinference.errors import DataError, listing, warn
from ssinference.io.base import Source
from ssinference.io.columns import Coded, encode_ids, warn_of_lookalikes
from ssinference.io.identifiers import Spelling, text_of
from ssinference.io.rows import Rows, cross, read_clusters

_ROWS, _LABELS, _WEIGHT, _WEIGHTED_ROWS = range(4)  # the totals that are counted in each cell


def cluster_dimensions_of(groups: Any) -> list[Any]:
    """List the cluster dimensions, each a column's name or a value for each row."""
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    is_short_list = isinstance(groups, list | tuple) and 0 < len(groups) < 4
    if is_short_list and all(isinstance(dimension, str) for dimension in groups):
        return list(groups)
    # A tuple of arrays has one for each table.
    if (
        is_short_list
        and isinstance(groups, list)
        and all(np.ndim(dimension) == 1 for dimension in groups)
    ):
        return groups
    return [groups]


def cell_ids(cells: Coded) -> Array:
    """Return the IDs in a form that compares alike from every table: 7.0 is 7."""
    ids = np.array(cells.values if type(cells.values[0]) is int else [])  # the quicker way
    if ids.dtype.kind != "i":
        ids = pd.Index(cells.values, tupleize_cols=False).to_numpy()
    if ids.dtype.kind == "f" and np.all((ids == np.floor(ids)) & (np.abs(ids) < 2**63)):
        return np.asarray(ids.astype(np.int64))
    return np.asarray(ids)


def combined(columns: Sequence[Coded]) -> Coded:
    """Return one column as it is, or the combinations of several as tuples."""
    return cross(columns) if len(columns) > 1 else columns[0]


def cell_counts(
    cells: Mapping[str, Array],
    ids: Mapping[str, Array],
    weights: Array | None,
    labeled: Array | bool,
) -> Moments:
    """Count some rows for the design: all, the labeled, their weight, and those with a weight."""
    size = len(next(iter(cells.values())))
    weights = np.ones(size) if weights is None else weights
    columns = np.array([np.broadcast_to(labeled, size), weights, weights > 0]).T
    return replace(Moments.of_rows(cells, columns, None), ids=ids)


@dataclass(frozen=True)
class DesignColumns:
    """The names of the columns of clusters and strata. A cell is a combination of their values."""

    clusters: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()  # a stratum is a combination of their values
    digest: bytes = b""  # tells apart values that were given as arrays, under one column's name
    label_strata: tuple[str, ...] = ()
    lag_weights: tuple[float, ...] = ()  # of the lags from 0, if the clusters are periods
    units: tuple[str, ...] = ()  # if the clusters are a fit's own units, all the columns of those
    spellings: Mapping[str, Spelling] = field(default_factory=dict, compare=False)  # by name

    @property
    def names(self) -> list[str]:
        """The columns of clusters, then of strata, and then of the strata of labeling."""
        return [*self.clusters, *self.units[1:], *self.strata, *self.label_strata]

    @property
    def roles(self) -> dict[str, tuple[str, ...]]:
        """The keys under which sums have those columns, each with its columns."""
        roles: dict[str, tuple[str, ...]] = dict(
            zip(("cluster", "second cluster"), zip(self.clusters), strict=False)
        )
        if self.units:
            roles["cluster"] = self.units
        roles["stratum"] = self.strata
        roles |= {f"label stratum {at}": (name,) for at, name in enumerate(self.label_strata)}
        return {role: names for role, names in roles.items() if names}

    @property
    def counts_every_row(self) -> bool:
        """Whether the design needs each cell's number of rows, in the domain or not."""
        return bool(self.strata or self.label_strata)

    @property
    def text(self) -> dict[str, Any]:
        """The `text` of a pass that reads the columns."""
        return text_of(self.spellings.values())

    def require_in(self, source: Source) -> None:
        """Refuse a table that lacks one of the columns."""
        absent = [name for name in self.names if name not in source.columns]
        if not absent:
            return
        wanted = "cluster, or an ID of its own if unlabeled rows were drawn one by one"
        if absent[0] not in self.clusters:
            wanted = "stratum"
        elif self.lag_weights:
            wanted = "time"
        raise DataError(
            f"Column {absent[0]!r} is absent from {source.name}. Give every row its {wanted}."
        )

    def cell_counts_of(
        self, frame: pd.DataFrame, weights: str | None, labeled: Array
    ) -> list[Moments]:
        """Count rows that are in no pass. One that lacks a cluster or a stratum is in no cell."""
        columns = [
            encode_ids(frame[name], self.spellings[name], "its other rows") for name in self.names
        ]
        known = np.all([column.codes >= 0 for column in columns], axis=0)
        if not known.any():
            return []
        frame = frame[known]
        values = None
        if weights is not None:
            values = pd.to_numeric(frame[weights], errors="coerce").fillna(0).to_numpy(float)
        cells, ids = self.coded([column[known] for column in columns])
        return [cell_counts(cells, ids, values, labeled[known])]

    def read(self, frame: pd.DataFrame, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return what `coded` does for the rows of a frame, each of which must have every value."""
        return self.coded(
            [read_clusters(frame[name], rows, self.spellings[name]) for name in self.names]
        )

    def coded(self, values: Sequence[Coded]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return some rows' codes of the columns, and the IDs behind the codes, by their roles."""
        by_name = dict(zip(self.names, values, strict=True))
        by_role = {
            role: combined([by_name[n] for n in names]) for role, names in self.roles.items()
        }
        codes = {role: column.codes for role, column in by_role.items()}
        return codes, {role: cell_ids(column) for role, column in by_role.items()}


@dataclass(frozen=True)
class CellIndex:
    """The design's C cells, each with its code (C,) of every role, and the IDs behind the codes."""

    keys: Mapping[str, Array] = field(default_factory=dict)
    ids: Mapping[str, Array] = field(default_factory=dict)

    def located(self, moments: Moments) -> Moments:
        """Put the design's own codes of cells and strata in the place of a pass's keys."""
        keys = {name: codes for name, codes in moments.keys.items() if name not in self.keys}
        if self.keys and self.keys.keys() <= moments.keys.keys():
            keys["cell"] = self.cells(moments.keys, moments.ids)
        if "stratum" in moments.keys:
            keys["stratum"] = self._codes("stratum", moments.keys, moments.ids)
        ids = {name: ids for name, ids in moments.ids.items() if name not in self.keys}
        return replace(moments, keys=keys, ids=ids)

    def cells(self, keys: Mapping[str, Array], ids: Mapping[str, Array]) -> Array:
        """Return the cells of some rows, given their own codes and IDs."""
        known = len(next(iter(self.keys.values())))
        both = [np.append(self.keys[role], self._codes(role, keys, ids)) for role in self.keys]
        codes, count = crossed(*both)
        cell_of_code = np.full(count, -1)
        cell_of_code[codes[:known]] = np.arange(known)
        cells = cell_of_code.take(codes[known:])
        if cells.min(initial=0) < 0:
            raise DataError(
                "The clusters or strata of the unlabeled rows changed while they were being read. "
                "Pass a table that gives the same rows each time."
            )
        return cells

    def _codes(self, role: str, keys: Mapping[str, Array], ids: Mapping[str, Array]) -> Array:
        places, _ = pd.factorize(np.concatenate([self.ids[role], ids[role]]))
        return np.asarray(places[len(self.ids[role]) :].take(keys[role]))


@dataclass(frozen=True)
class LabeledCells:
    """The labeled rows' values of those columns."""

    columns: DesignColumns = DesignColumns()
    values: list[Coded] = field(default_factory=list)

    @classmethod
    def of(cls, columns: DesignColumns, values: list[Coded]) -> LabeledCells:
        """Learn how the labeled rows spell each column."""
        pairs = zip(columns.names, values, strict=True)
        spellings = {name: Spelling(name, column.values) for name, column in pairs}
        return cls(replace(columns, spellings=spellings), values)._fewest_first()

    def _fewest_first(self) -> LabeledCells:
        """Of two cluster dimensions, put first the one that limits the degrees of freedom."""
        counts = [len(column.used()) for column in self.values]
        if len(self.columns.clusters) < 2 or counts[0] <= counts[1]:
            return self
        swapped = replace(self.columns, clusters=self.columns.clusters[::-1])
        return LabeledCells(swapped, [self.values[1], self.values[0], *self.values[2:]])

    @property
    def clusters(self) -> Array | None:
        """Each labeled row's cluster in the first dimension, numbered within strata."""
        if not self.columns.clusters:
            return None
        within = self.values[: max(len(self.columns.units), 1) + len(self.columns.strata)]
        if len(within) == 1:
            return within[0].codes
        return _in_order_of_coming(*(column.codes for column in within))

    def design(
        self,
        weights: Array,
        two_phase_weights: Array,
        summed: Sequence[Moments],
        others: Sequence[Moments],
    ) -> tuple[SamplingDesign, CellIndex]:
        """Return the design of all labeled rows, and the index of its cells.

        `summed` has the unlabeled rows' sums by cell. `others` counts by cell the rows that are not
        among the labeled ones, in or out of the domain. It may leave out those that `summed` has,
        unless there are strata.
        """
        if not self.values:
            return SamplingDesign(weights, two_phase_weights), CellIndex()
        roles = self.columns.roles
        parts = [cell_counts(*self.columns.coded(self.values), weights, True), *others]
        for sums in summed:
            rows = Moments(sums.keys, sums.count, sums.total[:, :0], ids=sums.ids).sum_by(*roles)
            parts.append(replace(rows, total=np.zeros((len(rows.count), 4))))
        counted = Moments.joined(parts)

        # Numbering in the order of coming puts the labeled rows' clusters first, in every pass.
        codes = _in_order_of_coming(*(counted.keys[role] for role in roles))
        by_cell = replace(counted, keys={"cell": codes}).by_code("cell", codes.max() + 1)
        _, examples = numbered(codes)
        keys = {}
        ids = {}
        for role, names in roles.items():
            name = ", ".join(names)
            keys[role], present = pd.factorize(counted.keys[role][examples])
            ids[role] = counted.ids[role][present]
            if ids[role].dtype.kind == "O":
                firsts = [part.ids[role][part.keys[role][0]] for part in parts]
                _require_one_type([*firsts, ids[role][-1]], name)
            if ids[role].dtype.kind == "O" and len(names) == 1:
                warn_of_lookalikes(ids[role], f"The cluster column {name!r}")
                of_others = (id_ for sums in summed for id_ in sums.ids[role])
                _warn_of_unmatched(self.columns.spellings[name].unmatched(of_others), name)
        index = CellIndex(keys, ids)
        cells = self._cells(index, by_cell)
        return SamplingDesign(weights, two_phase_weights, cells, codes[: len(weights)]), index

    def _cells(self, index: CellIndex, counted: Moments) -> DesignCells:
        """Say which cluster and stratum each cell lies in, given each one's counts."""
        codes = list(index.keys.values())
        totals = counted.total
        in_sums = counted.count - totals[:, _ROWS]
        rows = np.maximum(totals[:, _ROWS], totals[:, _LABELS] + in_sums)
        dimensions = len(self.columns.clusters)
        cells = DesignCells(rows, totals[:, _LABELS], tuple(codes[:dimensions]))
        cells = replace(cells, are_units=bool(self.columns.units))
        if self.columns.lag_weights:
            periods = Periods.of(
                index.ids["cluster"], self.columns.lag_weights, self.columns.names[0]
            )
            cells = replace(cells, periods=periods)
        if self.columns.label_strata:
            of_labeling = codes[-len(self.columns.label_strata) :]
            cells = replace(cells, label_strata=_in_order_of_coming(*of_labeling))
        if not self.columns.strata:
            return cells

        strata = index.keys["stratum"]
        names = pd.Index(index.ids["stratum"], tupleize_cols=False)
        weighted_rows = np.bincount(strata, totals[:, _WEIGHTED_ROWS])
        cells = replace(
            cells,
            clusterings=(_in_order_of_coming(*codes[:2]),) if dimensions else (),
            strata=strata,
            stratum_names=names.tolist(),
            mean_weights=np.bincount(strata, totals[:, _WEIGHT]) / np.maximum(weighted_rows, 1),
        )
        self._require_two_units(names[(cells.stratum_sizes == 1) & (weighted_rows > 0)])
        return cells

    def _require_two_units(self, lonely_strata: pd.Index) -> None:
        """Refuse strata that hold one row or cluster, as they show no variance."""
        if len(lonely_strata):
            unit = "cluster" if self.columns.clusters else "row"
            raise DataError(
                f"The stratum {listing(lonely_strata.tolist())} of {listing(self.columns.strata)} "
                f"has only one {unit}, from which no variance can be estimated. Merge it with a "
                "similar stratum."
            )


def _in_order_of_coming(*factors: Array) -> Array:
    """Give the combinations of some codes numbers, in the order of their first rows."""
    return np.asarray(pd.factorize(crossed(*factors)[0])[0])


def _warn_of_unmatched(pairs: list[tuple[Any, Any]], name: str) -> None:
    if pairs:
        warn(
            f"Column {name!r} has {pairs[0][0]!r} in the labeled rows and {pairs[0][1]!r} in the "
            "others, which are taken as different. If they are one cluster or stratum, spell them "
            "alike."
        )


def _require_one_type(examples: Sequence[object], name: str) -> None:
    combinations = [each if isinstance(each, tuple) else (each,) for each in examples]
    if len({tuple(isinstance(value, str) for value in each) for each in combinations}) > 1:
        raise DataError(
            f"The values of {name!r} are text in one table and numbers in the other. Give them "
            "the same type, or rows of one cluster or stratum will not be matched."
        )
