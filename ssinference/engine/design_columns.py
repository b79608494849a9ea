"""From the columns of clusters and strata to the sampling design, matching IDs across tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.sampling_design import DesignCells, SamplingDesign
from ssinference.errors import DataError, listing
from ssinference.tables.columns import Coded, encode, warn_of_lookalikes
from ssinference.tables.sources import Source

# The IDs of the cells that some rows lie in, and the number of those rows in each.
CellCounts = tuple[Array, Array]
# The same with more for each cell: its rows, labels, sum of weights, and rows with some weight.
Census = tuple[Array, Array]
ROWS, LABELS, WEIGHT, WEIGHTED_ROWS = range(4)


def ways_of(groups: Any) -> list[Any]:
    """List the ways of clustering, each a column's name or a value for each row."""
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    is_short_list = isinstance(groups, list | tuple) and 0 < len(groups) < 4
    if is_short_list and all(isinstance(way, str) for way in groups):
        return list(groups)
    # A tuple of arrays has one for each table.
    if is_short_list and isinstance(groups, list) and all(np.ndim(way) == 1 for way in groups):
        return groups
    return [groups]


def cross(columns: Sequence[Coded]) -> Coded:
    """Return each row's combination of some columns' values, as a tuple."""
    combined = _crossed_codes([column.codes.astype(np.intp) for column in columns])
    counts = np.bincount(combined)
    present = np.flatnonzero(counts)
    codes_present: list[Array] = [present]
    if len(columns) > 1:
        example_row = np.zeros(len(counts), np.intp)
        example_row[combined] = np.arange(len(combined))
        codes_present = [column.codes[example_row[present]] for column in columns]
    values = [
        [column.values[code] for code in codes.tolist()]
        for column, codes in zip(columns, codes_present, strict=True)
    ]
    if len(present) < len(counts):
        combined = np.searchsorted(present, np.arange(len(counts))).take(combined)
    return Coded(combined, list(zip(*values, strict=True)))


def cell_ids(cells: Coded) -> Array:
    """Return the IDs in a form that compares alike from every table: 7.0 is 7."""
    ids = pd.Index(cells.values, tupleize_cols=False).to_numpy()
    if ids.dtype.kind == "f" and np.all((ids == np.floor(ids)) & (np.abs(ids) < 2**63)):
        return np.asarray(ids.astype(np.int64))
    return np.asarray(ids)


def census(cells: Coded, weights: Array | None, labeled: Array | bool) -> Census:
    """Count some rows by cell, given their weights and which of them are labeled."""
    codes, present = pd.factorize(cells.codes)
    weights = np.ones(len(codes)) if weights is None else weights
    columns = [np.ones(len(codes)), np.broadcast_to(labeled, len(codes)), weights, weights > 0]
    counts = np.column_stack([np.bincount(codes, column) for column in columns])
    return cell_ids(cells)[present], counts


@dataclass(frozen=True)
class DesignColumns:
    """The names of the columns of clusters and strata. A cell is a combination of their values."""

    clusters: tuple[str, ...] = ()
    strata: str | None = None
    digest: bytes = b""  # tells apart values that were given as arrays, under one column's name
    label_strata: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns of clusters, then of strata, and then of the strata of labeling."""
        return [*self.clusters, *filter(None, [self.strata]), *self.label_strata]

    @property
    def counts_every_row(self) -> bool:
        """Whether the design needs each cell's number of rows, in the domain or not."""
        return self.strata is not None or bool(self.label_strata)

    def require_in(self, source: Source) -> None:
        """Refuse a table that lacks one of the columns."""
        absent = [name for name in self.names if name not in source.columns]
        if not absent:
            return
        wanted = "cluster, or an ID of its own if unlabeled rows were drawn one by one"
        if absent[0] not in self.clusters:
            wanted = "stratum"
        raise DataError(
            f"Column {absent[0]!r} is absent from {source.name}. Give every row its {wanted}."
        )

    def census_of(self, frame: pd.DataFrame, weights: str | None, labeled: Array) -> list[Census]:
        """Count rows that are in no pass. One that lacks a cluster or a stratum is in no cell."""
        known = frame[self.names].notna().all(axis=1).to_numpy()
        if not known.any():
            return []
        frame = frame[known]
        values = None
        if weights is not None:
            values = pd.to_numeric(frame[weights], errors="coerce").fillna(0).to_numpy(float)
        cells = self.cells([encode(frame[name]) for name in self.names])
        return [census(cells, values, labeled[known])]

    @staticmethod
    def cells(values: Sequence[Coded]) -> Coded:
        """Return each row's cell, from its values of the columns."""
        return values[0] if len(values) == 1 else cross(values)


@dataclass(frozen=True)
class LabeledCells:
    """The labeled rows' values of those columns."""

    columns: DesignColumns = DesignColumns()
    values: list[Coded] = field(default_factory=list)

    def fewest_first(self) -> LabeledCells:
        """Of two ways of clustering, put first the one that limits the degrees of freedom."""
        counts = [len(column.used()) for column in self.values]
        if len(self.columns.clusters) < 2 or counts[0] <= counts[1]:
            return self
        swapped = replace(self.columns, clusters=self.columns.clusters[::-1])
        return LabeledCells(swapped, [self.values[1], self.values[0], *self.values[2:]])

    @property
    def clusters(self) -> Coded | None:
        """Each labeled row's cluster in the first way. Clusters are numbered within strata."""
        if not self.columns.clusters:
            return None
        return self.values[0] if self.columns.strata is None else cross(self.values[:2])

    @property
    def text_columns(self) -> list[str]:
        """The columns that must be read as text from other files."""
        pairs = zip(self.columns.names, self.values, strict=True)
        return [name for name, column in pairs if isinstance(column.values[0], str)]

    def design(
        self,
        weights: Array,
        fit_weights: Array,
        summed: Sequence[CellCounts | None],
        others: Sequence[Census] = (),
    ) -> tuple[SamplingDesign, list[Array]]:
        """Return the design of all labeled rows, and the codes that it gives the IDs in `summed`.

        `summed` has the cells of each group's sums. `others` counts the rows that are not among
        the labeled ones, in or out of the domain; it may leave out those that `summed` has,
        unless there are strata.
        """
        if not self.values:
            return SamplingDesign(weights, fit_weights), [np.empty(0, int)] * len(summed)
        labeled = self.columns.cells(self.values)
        counted = [census(labeled, weights, True), *others]
        no_cells = (np.empty(0), np.empty(0))
        parts = [*counted, *(counts or no_cells for counts in summed)]
        id_lists = [ids for ids, _ in parts if len(ids)]
        if len(self.values) == 1:
            _require_one_type([ids[0] for ids in id_lists], self.columns.names[0])
        codes, distinct_ids = pd.factorize(np.concatenate(id_lists))
        codes_by_part = np.split(codes, np.cumsum([len(ids) for ids, _ in parts])[:-1])
        summed_codes = codes_by_part[len(counted) :]
        totals = np.zeros((len(distinct_ids), 4))
        for own_codes, (_, counts) in zip(codes_by_part, counted, strict=False):
            np.add.at(totals, own_codes, counts)
        rows_in_sums = np.zeros(len(distinct_ids))
        for own_codes, (_, counts) in zip(summed_codes, parts[len(counted) :], strict=True):
            np.add.at(rows_in_sums, own_codes, counts)
        totals[:, ROWS] = np.maximum(totals[:, ROWS], totals[:, LABELS] + rows_in_sums)
        cell_codes = codes_by_part[0][pd.factorize(labeled.codes)[0]]
        cells = self._cells(distinct_ids, totals)
        return SamplingDesign(weights, fit_weights, cells, cell_codes), summed_codes

    def _cells(self, ids: Array, totals: Array) -> DesignCells:
        """Say which cluster and stratum each of the cells with these IDs lies in."""
        each_cell = np.arange(len(ids))
        factors = [(each_cell, ids)]
        if len(self.values) > 1:
            by_column = zip(*ids, strict=True)
            factors = [pd.factorize(np.array(values, dtype=object)) for values in by_column]
        for name, (_, levels) in zip(self.columns.names, factors, strict=True):
            if levels.dtype.kind == "O":
                _require_one_type([levels[0], levels[-1]], name)
                warn_of_lookalikes(levels, f"The cluster column {name!r}")
        codes = [codes for codes, _ in factors]
        ways = len(self.columns.clusters)
        cells = DesignCells(totals[:, ROWS], totals[:, LABELS], tuple(codes[:ways]), ids=ids)
        if self.columns.label_strata:
            of_labeling = codes[-len(self.columns.label_strata) :]
            cells = replace(cells, label_strata=_crossed_codes(of_labeling))
        if self.columns.strata is None:
            return cells
        strata, names = factors[ways]
        weighted_rows = np.bincount(strata, totals[:, WEIGHTED_ROWS])
        cells = replace(
            cells,
            clusterings=(_crossed_codes(codes[:2]),) if ways else (),
            strata=strata,
            stratum_names=names.tolist(),
            mean_weights=np.bincount(strata, totals[:, WEIGHT]) / np.maximum(weighted_rows, 1),
        )
        self._require_two_units(names[(cells.stratum_sizes == 1) & (weighted_rows > 0)])
        return cells

    def _require_two_units(self, lonely_strata: Array) -> None:
        """Refuse strata that hold one row or cluster, as they show no variance."""
        if len(lonely_strata):
            unit = "cluster" if self.columns.clusters else "row"
            raise DataError(
                f"The stratum {listing(lonely_strata.tolist())} of {self.columns.strata!r} has "
                f"only one {unit}, from which no variance can be estimated. Merge it with a "
                "similar stratum."
            )


def _crossed_codes(factors: Sequence[Array]) -> Array:
    """Return codes for the combinations of some factors' codes."""
    combined = factors[0]
    for codes in factors[1:]:
        combined = pd.factorize(combined * (codes.max() + 1) + codes)[0]
    return combined


def _require_one_type(examples: Sequence[object], name: str) -> None:
    if len({isinstance(example, str) for example in examples}) > 1:
        raise DataError(
            f"The values of {name!r} are text in one table and numbers in the other. Give them "
            "the same type, or rows of one cluster or stratum will not be matched."
        )
