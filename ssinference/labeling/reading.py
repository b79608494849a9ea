"""Taking a few rows from a table, with their cells as they are spelled."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from ssinference.core import Array
from ssinference.readers.cells.missing import MISSING
from ssinference.tables.base import stacked, uncoded
from ssinference.tables.sources import Block, Source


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
