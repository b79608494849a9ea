"""Taking a few rows from a table, with their cells as they are spelled."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.arrays import Array
from ssinference.errors import DataError
from ssinference.io.base import Block, Source, stacked, uncoded
from ssinference.io.readers.base import ROW_NUMBER
from ssinference.io.readers.literals import MISSING

LABEL_PROB = "label_prob"


def take_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Take rows, without the text of all the others, which a reader's categories would keep."""
    frame = frame.take(rows)
    for name, dtype in frame.dtypes.items():
        if _is_coded_text(dtype):
            frame[name] = uncoded(frame[name])
    return frame


def _is_coded_text(dtype: Any) -> bool:
    """Tell text that a reader has coded from categories that have an order of their own."""
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.ordered:
        return False
    levels = dtype.categories
    return bool(levels.dtype.kind == "O" and levels.is_monotonic_increasing)


def verbatim(columns: Iterable[str]) -> dict[str, Collection[str]]:
    """Return the `text` of a pass that keeps these columns as they are spelled, even NA."""
    return dict.fromkeys(columns, MISSING)


def read_as_text(source: Source, columns: Sequence[str]) -> pd.DataFrame:
    """Read a small table's columns, as text if its file has no types."""
    frames = source.reduce(columns, _frame_of, operator.iadd, text=verbatim(columns))
    return stacked(frames or [], list(columns))


def _frame_of(block: Block) -> list[pd.DataFrame]:
    return [block.frame]


# The column in which chosen rows carry their probabilities of being chosen.


def has_unequal_probabilities(sheet: Source, within: Sequence[str] = ()) -> bool:
    """Tell whether a table has the column that `choose_labels` adds, and it varies in a stratum."""
    if LABEL_PROB not in sheet.columns:
        return False
    frame = sheet.collect([LABEL_PROB, *within]).reset_index(drop=True)
    probabilities = frame[LABEL_PROB]
    if not within:
        return bool(probabilities.nunique() > 1)
    strata = [frame[name] for name in within]
    return bool((probabilities.groupby(strata, observed=True).nunique() > 1).any())


def require_no_probabilities(names: Collection[str], source: Source) -> None:
    """Refuse a table whose own column would be overwritten."""
    if LABEL_PROB in names:
        raise DataError(
            f"There is a column {LABEL_PROB!r} in {source.name} already. Choose from the whole "
            "table and not from an earlier choice, or leave that column out with columns=."
        )


# Row numbers that run through a whole table, though its parts may be read apart.


def part_sizes(block: Block) -> Counter[str]:
    """Count a block's rows under the name of its file, chunk or partition."""
    return Counter({block.where: len(block.frame)})


@dataclass(frozen=True)
class RowNumbering:
    """The number of the first row of each part of a table, counted from 0."""

    starts: dict[str, int]

    @classmethod
    def of(cls, sizes: Mapping[str, int]) -> RowNumbering:
        """Return the numbering, given the sum of `part_sizes` over a pass."""
        starts = accumulate(sizes.values(), initial=0)
        return cls(dict(zip(sizes, starts, strict=False)))

    def numbers(self, block: Block) -> NDArray[np.int64]:
        """Return the numbers of a block's rows."""
        if block.where not in self.starts:
            raise DataError(
                f"There are rows in {block.where} now, and were none when it was first read. A "
                "table must give the same rows each time."
            )
        first = self.starts[block.where] + block.start
        return first + np.arange(len(block.frame), dtype=np.int64)


# Where a table's keys are: in one or several columns, or in the numbers of its rows.


@dataclass(frozen=True)
class KeyColumns:
    """Reads a table's keys: from columns, or else from its rows' numbers."""

    names: tuple[str, ...]
    numbering: RowNumbering | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [] if self.numbering else list(self.names)

    def of(self, block: Block) -> list[pd.Series]:
        """Return a block's keys, a Series for each of their parts."""
        if self.numbering is None:
            return [block.frame[name] for name in self.names]
        return [pd.Series(self.numbering.numbers(block), name=ROW_NUMBER)]


@dataclass(frozen=True)
class MatchedKeys:
    """The keys of the labeled rows, as the other table spells them. A pass skips their rows."""

    key: KeyColumns
    values: pd.DataFrame  # a column for each part of the key

    def rows(self, block: Block) -> Array:
        """Mark the labeled rows in a block of the other table."""
        parts = self.key.of(block)
        marked = np.ones(len(block.frame), dtype=bool)
        for part in parts:
            marked &= np.asarray(part.isin(self.values[part.name]), dtype=bool)
        if len(parts) > 1:  # each part may be that of another labeled row
            rows = np.flatnonzero(marked)
            candidates = pd.MultiIndex.from_arrays([part.take(rows) for part in parts])
            marked[rows] = candidates.isin(pd.MultiIndex.from_frame(self.values))
        return marked
