"""A pass over unlabeled rows: each block becomes sums where it lies, and only sums merge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.area_sums import AreaSums
from ssinference.core.sums import Coordinates, Sums, SumsById
from ssinference.engine.design_columns import DesignColumns, cell_ids, census
from ssinference.engine.label_search import LabelColumns
from ssinference.engine.labeled import groups_in
from ssinference.engine.options import Key
from ssinference.errors import DataError
from ssinference.formula.features import FeatureMap
from ssinference.labeling.keys.columns import MatchedKeys
from ssinference.tables.rows import Rows, Schema, Tally, read_clusters
from ssinference.tables.sources import Block

_CHUNK_CELLS = 400_000
_LEAST_CHUNK_ROWS = 2_048
_MOST_CHUNK_ROWS = 65_536


@dataclass
class PassSums:
    """Each group's sums over some blocks of rows, and counts of what happened to the rows."""

    sums: dict[Key, Sums] = field(default_factory=dict)
    areas: AreaSums = field(default_factory=AreaSums)  # in their place, for many groups at once
    events: defaultdict[Key, Tally] = field(default_factory=lambda: defaultdict(Tally))
    tally: Tally = field(default_factory=Tally)
    unused: Tally = field(default_factory=Tally)  # complete rows, by a group that is not summed
    seen: set[Key] = field(default_factory=set)  # groups of blocks in which rows were dropped
    census: SumsById = field(default_factory=SumsById)  # of the cells, where the sums lack rows
    blocks: list[pd.DataFrame] = field(default_factory=list)  # kept only while there is room
    room: int = 0  # in rows

    def add(self, key: Key, sums: Sums) -> None:
        """Add to a group's sums."""
        self.sums[key] = self.sums[key].merge(sums) if key in self.sums else sums

    def merge(self, other: PassSums) -> PassSums:
        """Add another's rows to these, in place."""
        for key, sums in other.sums.items():
            self.add(key, sums)
        for key, events in other.events.items():
            self.events[key].update(events)
        self.areas.merge(other.areas)
        self.tally.update(other.tally)
        self.unused.update(other.unused)
        self.seen |= other.seen
        self.census.merge(other.census)
        self.room = self.room - sum(map(len, other.blocks)) if other.blocks else -1
        self.blocks = self.blocks + other.blocks if self.room >= 0 else []
        return self


@dataclass(frozen=True)
class BlockSummer:
    """Turns a block of rows into sums. It pickles, so it can run on any worker."""

    schema: Schema
    groups: Mapping[Key, tuple[FeatureMap, Coordinates]]
    design_columns: DesignColumns
    labels: LabelColumns | None = None  # rows that have these are labeled, and are skipped
    skip: MatchedKeys | None = None  # so are the rows that a key finds to be labeled
    keep: int = 0  # the most rows to keep, for comparison with the labeled ones

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        columns = [*self.schema.names, *self.design_columns.names]
        if self.labels is not None:
            return [*columns, *self.labels.columns]
        if self.skip is not None:
            return [*columns, *self.skip.key.columns]
        return columns

    def __call__(self, block: Block) -> PassSums:
        """Sum one block."""
        summed = PassSums(room=self.keep - len(block.frame))
        if summed.room >= 0:
            summed.blocks.append(block.frame)
        plain = self._plain_sums(block.frame)
        if plain is not None:
            summed.add((), plain)
            return summed
        typed = self._typed_rows(block, summed.tally)
        rows = self.schema.complete(typed, summed.tally)
        some_dropped = rows.size < typed.size
        # Rows that get into no group's sums are still units of the design.
        if typed.clusters is not None and (some_dropped or self.design_columns.counts_every_row):
            summed.census.add(*census(typed.clusters, typed.weights, labeled=False))
        if self.schema.keys and some_dropped:
            summed.seen = groups_in(typed)
        self._add_groups(rows, summed)
        return summed

    def _typed_rows(self, block: Block, tally: Tally) -> Rows:
        """Return the block's unlabeled rows with their cells, and with any gaps still in them."""
        frame = block.frame
        position: int | Array = block.start
        skipped = self._skipped(block)
        if skipped is not None:
            kept = np.flatnonzero(~skipped)
            frame = frame.take(kept)
            position = kept + block.start
        typed = self.schema.convert(frame, block.where, position)
        # A row that a gap will drop, as one in an absorbed factor does, needs no cluster there.
        required = self.schema.types.keys() - self.schema.fills.keys()
        for name in required.intersection(self.design_columns.names):
            if (gaps := frame[name].isna().to_numpy()).any():
                self.schema.complete(typed.take(np.flatnonzero(gaps)), tally)
                frame = frame[~gaps]
                typed = typed.take(np.flatnonzero(~gaps))
        if not self.design_columns.names or not typed.size:
            return typed
        values = [read_clusters(frame[name], typed) for name in self.design_columns.names]
        return replace(typed, clusters=self.design_columns.cells(values))

    def _add_groups(self, rows: Rows, summed: PassSums) -> None:
        if not self.schema.keys:
            self._add((), rows, summed)
            return
        for key, members in rows.grouped(list(self.schema.keys)):
            if key in self.groups:
                self._add(key, rows.take(members), summed)
            else:
                summed.unused[key] += len(members)

    def _skipped(self, block: Block) -> Array | None:
        if self.labels is not None:
            return np.asarray(self.labels.present(block.frame).all(axis=0))
        return None if self.skip is None else self.skip.rows(block)

    def _plain_sums(self, frame: pd.DataFrame) -> Sums | None:
        """Sum a block as it lies, if its columns are the features and prove to have no gaps."""
        schema = self.schema
        roles = schema.keys, schema.weights, schema.label_prob, self.design_columns.names
        if self.labels or self.skip or schema.fills or any(roles):
            return None
        feature_map, coordinates = self.groups[()]
        plain = feature_map.plain_columns == list(frame.columns)
        if not plain or any(dtype != np.float64 for dtype in frame.dtypes):
            return None
        values = frame.to_numpy().T
        sums = Sums.empty(len(values))
        step = _chunk_rows(len(values))
        if coordinates.shift is None:  # nothing is copied, so the cache matters less
            step *= 4
        with np.errstate(all="ignore"):
            for start in range(0, len(frame), step):
                sums.merge(Sums.of(coordinates.apply(values[:, start : start + step]), None))
        return sums if np.isfinite(sums.gram).all() else None

    def _add(self, key: Key, rows: Rows, summed: PassSums) -> None:
        feature_map, coordinates = self.groups[key]
        width = feature_map.hidden + len(feature_map.names)
        step = _chunk_rows(width)
        buffer = np.empty((width, min(step, rows.size)))
        ids = None if rows.clusters is None else cell_ids(rows.clusters)
        for start in range(0, rows.size, step):
            chunk = rows.take(slice(start, start + step))
            features = feature_map.fill(chunk, buffer[:, : chunk.size], summed.events[key])
            with np.errstate(all="ignore"):
                features = coordinates.apply(features, features)
                sums = Sums.of(features, chunk.weights)
            require_finite_sums(sums.gram, feature_map, chunk)
            if chunk.clusters is not None and ids is not None:
                codes, present = pd.factorize(chunk.clusters.codes)
                add_cells = sums.add_clusters if self.design_columns.clusters else sums.add_strata
                add_cells(ids[present], codes, features, chunk.weights)
            self._add_arms(sums, chunk, features, coordinates, ids)
            summed.add(key, sums)

    def _add_arms(
        self, sums: Sums, rows: Rows, features: Array, coordinates: Coordinates, ids: Array | None
    ) -> None:
        """Sum by block and arm too. Only an experiment's summer does."""


def require_finite_sums(sums: Array, feature_map: FeatureMap, rows: Rows) -> None:
    """Refuse rows whose features do not sum to finite numbers, naming the cause."""
    if not np.isfinite(sums).all():
        feature_map.matrix(rows)  # names the term and the row
        raise DataError(f"The values in {rows.where} are too large to square. Rescale them.")


def _chunk_rows(width: int) -> int:
    """Choose how many rows' features fit the processor's cache, yet outweigh Python's overhead."""
    rows = min(max(_CHUNK_CELLS // (width + 1), _LEAST_CHUNK_ROWS), _MOST_CHUNK_ROWS)
    return rows // 1024 * 1024
