"""The pass over unlabeled rows: each block becomes sums where it lies, and only sums merge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssinference.design.features import Stack
from ssinference.errors import DataError
from ssinference.estimation import Array
from ssinference.estimation.sample import Unlabeled
from ssinference.estimation.sums import Coordinates, Sums
from ssinference.models.labeled import Labels
from ssinference.models.options import describe_group
from ssinference.tables.columns import Coded, warn_of_lookalikes
from ssinference.tables.rows import Rows, Schema, Tally
from ssinference.tables.sources import Block

Key = tuple[Any, ...]

_CHUNK_CELLS = 400_000
_CHUNK_ROWS = (2_048, 65_536)


@dataclass
class Totals:
    """What some blocks contribute: sums and events by group, and counts of lost rows."""

    sums: dict[Key, Sums] = field(default_factory=dict)
    events: defaultdict[Key, Tally] = field(default_factory=lambda: defaultdict(Tally))
    tally: Tally = field(default_factory=Tally)

    def add(self, key: Key, sums: Sums) -> None:
        """Add a group's sums."""
        self.sums[key] = self.sums[key].merge(sums) if key in self.sums else sums

    def merge(self, other: Totals) -> Totals:
        """Add another's rows to these, in place."""
        for key, sums in other.sums.items():
            self.add(key, sums)
            self.events[key].update(other.events[key])
        self.tally.update(other.tally)
        return self


@dataclass(frozen=True)
class Reducer:
    """Turns a block into totals. It pickles, so it can run on any worker."""

    schema: Schema
    groups: Mapping[Key, tuple[Stack, Coordinates]]
    skip: Labels | None = None  # set for a table that holds the labeled rows too

    def __call__(self, block: Block) -> Totals:
        """Reduce one block."""
        frame, totals = block.frame, Totals()
        plain = self._plain_sums(frame)
        if plain is not None:
            totals.add((), plain)
            return totals
        position: int | Array = block.start
        if self.skip is not None:
            position = np.flatnonzero(~self.skip.present(frame).all(axis=0))
            frame, position = frame.take(position), position + block.start
        rows = self.schema.complete(self.schema.convert(frame, block.where, position), totals.tally)
        by = list(self.schema.keys)
        if not by:
            self._add((), rows, totals)
        for key, members in rows.grouped(by) if by else ():
            if key not in self.groups:
                raise DataError(
                    f"The group {describe_group(by, key)} occurs in {rows.place(members[0])} but "
                    "has no labeled rows, so nothing can be estimated for it. Label some of its "
                    "rows, merge it with another group, or filter it out."
                )
            self._add(key, rows.take(members), totals)
        return totals

    def _plain_sums(self, frame: pd.DataFrame) -> Sums | None:
        """Sum a block as it lies, if its columns are the features and prove to have no gaps."""
        schema = self.schema
        roles = schema.keys, schema.weights, schema.label_prob, schema.clusters
        if self.skip or schema.fills or any(roles):
            return None
        stack, coordinates = self.groups[()]
        if stack.plain_columns != list(frame.columns) or any(t != np.float64 for t in frame.dtypes):
            return None
        values, sums = frame.to_numpy().T, Sums.empty(frame.shape[1])
        step = _chunk_rows(len(values)) * (4 if coordinates.shift is None else 1)
        with np.errstate(all="ignore"):
            for start in range(0, len(frame), step):
                sums.merge(Sums.of(coordinates.apply(values[:, start : start + step]), None, None))
        return sums if np.isfinite(sums.gram).all() else None

    def _add(self, key: Key, rows: Rows, totals: Totals) -> None:
        stack, coordinates = self.groups[key]
        step = _chunk_rows(len(stack.names))
        buffer = np.empty((len(stack.names), min(step, rows.size)))
        ids = None if rows.clusters is None else cluster_ids(rows.clusters)
        for start in range(0, rows.size, step):
            chunk = rows.take(slice(start, start + step))
            features, clusters = buffer[:, : chunk.size], None
            if chunk.clusters is not None and ids is not None:
                codes, present = pd.factorize(chunk.clusters.codes)
                clusters = codes, ids[present]
            stack.fill(chunk, features, totals.events[key])
            with np.errstate(all="ignore"):
                sums = Sums.of(coordinates.apply(features, features), chunk.weights, clusters)
            if not np.isfinite(sums.gram).all():
                stack.matrix(chunk)  # names the term and the row
                raise DataError(
                    f"The values in {rows.where} are too large to square. Rescale them."
                )
            totals.add(key, sums)


def _chunk_rows(width: int) -> int:
    """Choose how many rows' features fit the processor's cache, yet outweigh Python's overhead."""
    return min(max(_CHUNK_CELLS // (width + 1), _CHUNK_ROWS[0]), _CHUNK_ROWS[1]) // 1024 * 1024


def cluster_ids(clusters: Coded) -> Array:
    """Return the IDs in a form that compares alike from every table: 7.0 is 7."""
    ids = pd.Index(clusters.values).to_numpy()
    whole = ids.dtype.kind == "f" and bool(np.all((ids == np.floor(ids)) & (np.abs(ids) < 2**63)))
    return np.asarray(ids.astype(np.int64) if whole else ids)


def number_clusters(labeled: Coded, sums: Sequence[Sums], name: str) -> tuple[Array, list[Array]]:
    """Give the labeled rows' clusters and those of each group's sums one set of codes."""
    for part in sums:
        part.compact()
    ids = [cluster_ids(labeled), *(part.clusters[0][0] if part.clusters else None for part in sums)]
    found = [part for part in ids if part is not None]
    if len({isinstance(part[0], str) for part in found}) > 1:
        raise DataError(
            f"The clusters in {name!r} are text in one table and numbers in the other. Give them "
            "the same type, or rows of one cluster will not be matched."
        )
    codes, distinct = pd.factorize(np.concatenate(found))
    if distinct.dtype.kind == "O":
        warn_of_lookalikes(distinct, f"The cluster column {name!r}")
    own, *others = np.split(
        codes, np.cumsum([0 if part is None else len(part) for part in ids[:-1]])
    )
    return own[labeled.codes], others


def as_unlabeled(sums: Sums, coordinates: Coordinates, codes: Array | None) -> Unlabeled:
    """Present a finished pass's sums to the estimator."""
    basis = coordinates.basis
    total = sums.gram[0] @ basis
    if sums.clusters:
        return Unlabeled(sums.count, total, basis, sums.gram, None, codes, sums.clusters[0][1])
    scatter = sums.gram if sums.squared is None else sums.squared
    return Unlabeled(sums.count, total, basis, sums.gram, scatter)
