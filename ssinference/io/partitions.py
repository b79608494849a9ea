"""Dask DataFrames: each partition is reduced on its worker, and the results merge in a tree."""

from __future__ import annotations

import copy
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import pandas as pd
from dask.callbacks import Callback

from ssinference.errors import DataError
from ssinference.io.base import Block, Pieces, Progress, Source, T, block_rows, sliced
from ssinference.io.columns import Families, positions
from ssinference.io.readers.base import WarningGuard
from ssinference.io.streams import FrameSource

_FAN_IN = 8
# Dask's workers give freed memory back at once, so every block pays for fresh pages.
_LARGER_BLOCKS = 4
# Set on errors of `work`, to tell them from Dask's failures to read a partition.
_FROM_WORK = "raised_by_work"


class _Partial:
    """The result of some consecutive partitions."""

    def __init__(self) -> None:
        self.rows = 0
        self.value: Any = None
        self.families = Families()


class _Job:
    """What a worker needs. It is no dataclass, because Dask takes those apart."""

    def __init__(
        self, label: str, columns: list[str], rows: int, work: Callable, merge: Callable
    ) -> None:
        self.label, self.columns, self.rows = label, columns, rows
        self.work, self.merge = work, merge

    def add(self, total: _Partial, value: Any, rows: int) -> None:
        total.value = self.merge(total.value, value) if total.rows else value
        total.rows += rows


def _reduce_partition(job: _Job, partition: Any, number: int) -> _Partial:
    """Reduce a frame that Dask has computed, or a Parquet file as it is read."""
    where = f"{job.label} (partition {number})"
    if isinstance(partition, pd.DataFrame):
        frames: Iterable[pd.DataFrame] = [FrameSource(partition, where).collect(job.columns)]
    else:
        from ssinference.io.arrow_sources import parquet_frames

        where = f"{job.label} (partition {number}, {partition.path})"
        frames = parquet_frames(partition, job.columns, job.rows, where)
    total = _Partial()
    for frame in frames:
        total.families.check(frame, where)
        try:
            for block in sliced(frame, where, total.rows, job.rows):
                job.add(total, job.work(block), len(block.frame))
        except Exception as error:
            setattr(error, _FROM_WORK, True)
            raise
    return total


def parquet_files(table: Any) -> list[Any]:
    """Find the files of a frame that is just `read_parquet`, in its order; none for any other.

    Workers stream such files in half the time that Dask takes to load them. Dask has no public
    way to tell, so this is our one use of its private members, and it gives up if they change.
    """
    try:
        query = table.expr.simplify()
        chosen = [query.operand(name) for name in ("filters", "categories", "_partitions")]
        if type(query).__name__ != "ReadParquetFSSpec" or chosen != [None] * 3:
            return []
        dataset = query._dataset_info
        if any(query.operand("kwargs").values()) or set(dataset["partition_names"]) & set(table):
            return []
        by_path = {file.path: file for file in dataset["ds"].get_fragments()}
        # Arrow puts part.10 before part.2, so the order must be that of Dask's own plan.
        pieces = [part["piece"] for part in query._plan["parts"]]
        files = [by_path[path] for path, row_groups, _ in pieces if row_groups in (None, [None])]
    except (AttributeError, KeyError, TypeError, ValueError):
        return []
    return files if len(files) == len(by_path) == table.npartitions else []


def _merge_partials(job: _Job, *partials: _Partial) -> _Partial:
    total = _Partial()
    for partial in partials:
        total.families.absorb(partial.families)
        if partial.rows:
            # Dask may run this task again on the same inputs, so `merge` must not change them.
            job.add(total, copy.deepcopy(partial.value), partial.rows)
    return total


class DaskSource(Source):
    """A Dask DataFrame, computed by whichever scheduler is current."""

    def __init__(self, table: Any, label: str) -> None:
        super().__init__(label)
        self.table = table.to_frame() if table.ndim == 1 else table
        index_name = self.table.index.name
        self._index_names = [] if index_name in (None, *self.table.columns) else [str(index_name)]

    def read_names(self) -> list[str]:
        return [str(name) for name in self.table.columns] + self._index_names

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        with self._reading():
            computed = dask.compute(*self._selected(columns).to_delayed())
        for number, frame in enumerate(computed):
            part = f"partition {number}"
            yield part, FrameSource(frame, self.where(part)).collect(columns)

    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Block], T],
        merge: Callable[[T, T], T],
        *,
        text: Collection[str] = (),
        chunk_size: int | None = None,
        threads: bool = True,
        progress: bool | None = None,
    ) -> T | None:
        columns = list(dict.fromkeys(columns))
        rows = block_rows(chunk_size, len(columns))
        if chunk_size is None:
            rows *= _LARGER_BLOCKS
        plan = _Job(self.label, columns, rows, work, merge)
        job = dask.delayed(plan, traverse=False, pure=False)
        with WarningGuard(), self._reading():
            table = self._selected(columns)
            files = [] if set(columns) & set(self._index_names) else parquet_files(table)
            level = leaves = [
                dask.delayed(_reduce_partition, pure=False)(job, partition, number)
                for number, partition in enumerate(files or table.to_delayed())
            ]
            while len(level) > 1:
                level = [
                    dask.delayed(_merge_partials, pure=False)(job, *level[at : at + _FAN_IN])
                    for at in range(0, len(level), _FAN_IN)
                ]
            with Progress(f"Reading {self.label}", len(leaves), "partitions", progress) as bar:
                total = _compute(level[0], leaves, bar)
        self._note_rows(total.rows)
        return total.value

    def _selected(self, columns: list[str]) -> Any:
        """Select some columns, or else the first. The index comes with them."""
        places = positions(self.columns, columns, self.name)
        stored = [name for at, name in enumerate(self.table.columns) if at in places]
        return self.table[stored or list(self.table.columns[:1])]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, OSError, EOFError) as error:
            if isinstance(error, DataError) or hasattr(error, _FROM_WORK):
                raise
            raise DataError(f"Dask could not read a partition of {self.name}: {error}") from error


def _compute(root: Any, leaves: list[Any], bar: Progress) -> _Partial:
    if not bar.wanted():
        return root.compute()
    scheduler = getattr(dask.base.get_scheduler(collections=[root]), "__self__", None)
    if not isinstance(scheduler, getattr(sys.modules.get("distributed"), "Client", ())):
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: bar.advance(int(key in keys))):
            return root.compute(optimize_graph=False)
    client: Any = scheduler
    result, *parts = client.compute([root, *leaves])
    try:
        while not result.done():
            time.sleep(0.02)
            bar.advance(sum(part.done() for part in parts) - bar.done)
        total = result.result()
        bar.advance(len(parts) - bar.done)
        return total
    finally:
        client.cancel([result, *parts])
