"""Options that are given as a value for each row, and not as a column's name."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError


def split_by_table(values: Any, frames: list[pd.DataFrame], name: str) -> list[Any]:
    """Share out one value a row, given as one array or as an array a table.

    A Series is matched to the tables by its index, and anything else by position.
    """
    sizes = [len(frame) for frame in frames]
    paired = isinstance(values, tuple) and all(np.ndim(part) == 1 for part in values)
    if paired and [len(part) for part in values] == sizes:
        parts = list(values)
    elif not paired and np.ndim(values) == 1 and len(values) == sum(sizes):
        parts = [values] if len(frames) == 1 else _split_in_two(values, frames, name)
    else:
        raise DataError(
            f"{name} needs a value for each of the {' + '.join(f'{size:,}' for size in sizes)} "
            "rows: one array with the labeled table's rows first, or a tuple of an array a table."
        )
    for part, frame in zip(parts, frames, strict=True):
        if not isinstance(part, pd.Series) or part.index.equals(frame.index):
            continue
        # A frame made from arrays has no index to match, unless the Series holds its very rows.
        if not _unindexed(frame) or part.index.isin(frame.index).all():
            raise _misaligned(name)
    return [pd.Series(part).array for part in parts]


def _split_in_two(values: Any, frames: list[pd.DataFrame], name: str) -> list[Any]:
    whole, first = pd.Series(values), len(frames[0])
    index = frames[0].index.append(frames[1].index)
    if isinstance(values, pd.Series) and not whole.index.equals(index):
        if index.is_unique and whole.index.is_unique and index.isin(whole.index).all():
            whole = whole.reindex(index)
        else:
            # Where a table's index says nothing, the other's must bear the order out.
            halves = zip((whole.index[:first], whole.index[first:]), frames, strict=True)
            if not all(_unindexed(frame) or half.equals(frame.index) for half, frame in halves):
                raise _misaligned(name)
    return [whole.array[:first], whole.array[first:]]


def _unindexed(frame: pd.DataFrame) -> bool:
    return bool(frame.index.equals(pd.RangeIndex(len(frame))))


def _misaligned(name: str) -> DataError:
    return DataError(
        f"The index of {name} differs from its table's. Align them first, or put the values in a "
        "column and give its name."
    )
