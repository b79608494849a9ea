"""What every kind of table shares: one checked pass over its rows, a block at a time.

A pass is a map and a reduce. Blocks are worked on in a few threads, and their results are merged
in row order, so that the figures do not depend on which thread ends first.
"""

from __future__ import annotations

import itertools
import os
import sys
import time
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from ssinference.errors import DataError, counted
from ssinference.io.columns import Families, positions
from ssinference.io.readers.base import EXACT_IN_FLOAT, WarningGuard, map_ahead

T = TypeVar("T")
# The key of `DataFrame.attrs` under which a collected frame keeps `Source.binary`.
BINARY_LABELS = "binary_value_labels"
# A piece of a table, after the name of the file or chunk that it came from, if there are several.
Pieces = Iterator[tuple[str | None, pd.DataFrame]]
_BLOCK_ROWS = 250_000
_FEWEST_CELLS = 1_000_000
_MOST_CELLS = 4_000_000
_MOST_THREADS = 4


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a table. The frame may be a view, and its index means nothing."""

    frame: pd.DataFrame
    where: str
    start: int


class Source:
    """A table that is read a block at a time. A new kind defines `read_names` and `pieces`."""

    one_shot = False
    # Whether the table may turn out to give its rows only once, though it is no iterator.
    may_be_one_shot = False
    # Whether reading the table runs a query on a connection.
    is_query = False
    frame: pd.DataFrame | None = None
    # Whether the table is known to have the same types throughout.
    uniform = False

    def __init__(self, label: str) -> None:
        self.label = self.name = label
        self._rows_read: int | None = None
        # For each column read whose levels are value labels of 0 and 1, each level's number.
        self.binary: dict[str, dict[str, int]] = {}

    def read_names(self) -> list[str]:
        raise NotImplementedError

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        """Yield the columns in row order, about `rows` rows at a time."""
        raise NotImplementedError

    def known_rows(self) -> int | None:
        """Give the number of rows, if it is known without reading them."""
        return self._rows_read

    @property
    def paths(self) -> tuple[str, ...]:
        """The real paths of the files that are read. An iterator's are known as it gives them."""
        return ()

    @cached_property
    def columns(self) -> list[str]:
        return self.read_names()

    def note_binary(self, binary: dict[str, dict[str, int]]) -> None:
        for name, numbers in binary.items():
            self.binary[name] = self.binary.get(name, {}) | numbers

    def as_response(self, values: pd.Series) -> pd.Series:
        """Give a column whose levels are value labels of 0 and 1 as numbers; any other as it is."""
        numbers = self.binary.get(str(values.name))
        if numbers and values.dropna().isin(list(numbers)).all():
            return uncoded(values).map(numbers).astype(float)
        return values

    def where(self, part: str | None) -> str:
        return self.name if part is None else f"{self.label} ({part})"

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
        """Run `work` on each block and merge the results in row order; None if there are no rows.

        `text` names the columns to read as text from files that have no types. It may be a mapping.
        Where it gives a column's known levels, a word such as NA is not missing if it is one of
        them. Where it gives None, the column holds identifiers: it is read as numbers, unless that
        would lose the spelling of a cell such as 007.
        """
        columns = list(dict.fromkeys(columns))
        rows = block_rows(chunk_size, len(columns))

        def one_pass() -> T | None:
            total: T | None = None
            with (
                Progress(f"Reading {self.label}", self.known_rows(), "rows", progress) as bar,
                closing(self._blocks(columns, text, rows)) as blocks,
                closing(map_ahead(work, blocks, _usable_cores() if threads else 1)) as results,
            ):
                for block, result in results:
                    total = merge(total, result) if bar.done else result  # type: ignore[arg-type]
                    bar.advance(len(block.frame))
            return total

        return self._until_settled(one_pass)

    def collect(
        self, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        """Read every row into memory, of every column or of those named."""
        names = self.columns if columns is None else list(dict.fromkeys(columns))
        checked = self._checked(names, text, block_rows(None, len(names)))
        with WarningGuard():
            whole = stacked([frame for _, frame in checked], names)
        if self.binary:
            whole.attrs[BINARY_LABELS] = self.binary
        return whole

    def _until_settled(self, one_pass: Callable[[], T]) -> T:
        """Make a pass, and start again if its later rows changed the type of a column."""
        with WarningGuard() as messages:
            while True:
                try:
                    return one_pass()
                except DataError:
                    if not self._has_unsettled_types():
                        raise
                messages.clear()  # they were about the types that are now given up
                self._settle_types()

    def _has_unsettled_types(self) -> bool:
        """Tell whether the pass that failed learned something of a type that another could use."""
        return False

    def _settle_types(self) -> None:
        """Have the next pass read each column by what the last one learned."""

    def _checked(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        positions(self.columns, columns, self.name)
        families = Families()
        count = 0
        for part, frame in self.pieces(columns, text, rows):
            if not self.uniform:
                families.check(frame, self.where(part))
            count += len(frame)
            yield part, frame
        self._note_rows(count)

    def _note_rows(self, count: int) -> None:
        if self._rows_read not in (None, count):
            raise DataError(
                f"There were {counted(self._rows_read or 0, 'row')} in {self.name} when it was "
                f"first read, and now there are {count:,}. It must give the same rows each time: "
                "pass a list of frames, or a file that nothing is writing to."
            )
        self._rows_read = count

    def _blocks(self, columns: list[str], text: Collection[str], rows: int) -> Generator[Block]:
        starts: dict[str | None, int] = {}
        for part, frame in self._checked(columns, text, rows):
            start = starts.get(part, 0)
            yield from sliced(frame, self.where(part), start, rows)
            starts[part] = start + len(frame)


def block_rows(chunk_size: int | None, width: int) -> int:
    """Choose the rows in a block, fewer when there are many columns."""
    if chunk_size is None:
        fewest = _FEWEST_CELLS // max(width, 1)
        most = _MOST_CELLS // max(width, 1)
        return max(1_000, fewest, min(_BLOCK_ROWS, most))
    if not pd.api.types.is_integer(chunk_size) or chunk_size < 1:
        raise DataError(f"chunk_size must be a whole number of rows above 0, not {chunk_size!r}.")
    return int(chunk_size)


def _usable_cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


# Cutting a frame into blocks, and joining pieces into one.


def sliced(frame: pd.DataFrame, where: str, start: int, rows: int) -> Iterator[Block]:
    """Cut a frame into blocks that are views of it."""
    for first in range(0, len(frame), rows):
        part = frame if len(frame) <= rows else frame.iloc[first : first + rows]
        yield Block(part, where, start + first)


def stacked(frames: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """Join pieces that have the same columns."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    if not frames:
        return pd.DataFrame(columns=names)
    if len(frames) == 1 or not names:
        return pd.concat(frames, ignore_index=True)
    joined = {name: _joined([frame[name] for frame in frames]) for name in names}
    return pd.DataFrame(joined, copy=False)


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Join a column's pieces, whose levels may differ and some of which may hold nothing."""
    kind = parts[0].dtype
    if not isinstance(kind, pd.CategoricalDtype) and all(part.dtype == kind for part in parts):
        return pd.concat(parts, ignore_index=True)
    ends = list(itertools.accumulate(len(part) for part in parts))
    filled = [
        part.set_axis(pd.RangeIndex(end - len(part), end))
        for part, end in zip(parts, ends, strict=True)
        if part.notna().any()
    ]
    if not filled:
        return pd.concat(parts, ignore_index=True)
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in filled):
        orders = [part.cat.categories for part in filled]
        levels = orders[0].append(orders[1:]).unique()
        if all(order.is_monotonic_increasing for order in orders):
            levels = levels.sort_values()
        filled = [part.cat.set_categories(levels) for part in filled]
    elif len({part.dtype for part in parts}) > 1 and any(map(_needs_nullable, filled)):
        filled = [part.convert_dtypes() for part in filled]
    elif any(isinstance(part.dtype, pd.CategoricalDtype) for part in filled):
        filled = list(map(uncoded, filled))
    return pd.concat(filled).reindex(pd.RangeIndex(ends[-1]))


def uncoded(values: pd.Series) -> pd.Series:
    """Turn a categorical column into one of its values; leave any other as it is."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    categories = values.cat.categories
    is_plain = categories.dtype == object or categories.dtype.kind in "biuf"
    levels = categories.to_numpy() if is_plain else categories.array
    codes = values.cat.codes.to_numpy().astype(np.intp)
    taken = pd.api.extensions.take(levels, codes, allow_fill=True)
    return pd.Series(taken, index=values.index, name=values.name, dtype=taken.dtype)


def _needs_nullable(part: pd.Series) -> bool:
    """Whether missing values would turn booleans into objects, or cost an ID its last digits."""
    kind = part.dtype.kind
    return kind == "b" or (kind in "iu" and part.abs().max() >= EXACT_IN_FLOAT)


# The progress bar.

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 24


class Progress:
    """Count work done. With `show=None`, draw only on a terminal and once the pass is long."""

    def __init__(self, label: str, total: int | None, unit: str, show: bool | None) -> None:
        self.label, self.total, self.unit = label, total, unit
        self.show = show
        self.done = 0
        self.next_draw = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self.drawn = False

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.drawn:
            self._draw("\n")

    def wanted(self) -> bool:
        if self.show is None:
            self.show = sys.stderr is not None and sys.stderr.isatty()
        return self.show

    def advance(self, amount: int) -> None:
        self.done += amount
        if time.monotonic() >= self.next_draw and self.wanted():
            self._draw("")

    def _draw(self, end: str) -> None:
        status = f"{self.done:,} {self.unit}"
        if self.total:
            share = min(self.done / self.total, 1.0)
            status = f"[{'#' * int(share * _WIDTH):<{_WIDTH}}] {share:4.0%} {status}"
        sys.stderr.write(f"\r{self.label} {status}{end}")
        sys.stderr.flush()
        self.drawn = True
        self.next_draw = time.monotonic() + _REDRAW_SECONDS
