"""Options that are given as a value for each row, and not as a column's name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError

_AS_COLUMNS = ("weights", "label_prob", "offset")


def with_row_values(
    labeled: Any, unlabeled: Any, keywords: Mapping[str, Any], also: Iterable[str] = ()
) -> tuple[Any, Any, dict[str, Any]]:
    """Apply statsmodels' `data` and `subset`, and turn per-row options into columns."""
    options = dict(keywords)
    data, subset = options.pop("data", None), options.pop("subset", None)
    if (data is None) == (labeled is None):
        raise TypeError("Give the table that has the labels once, as labeled or as data.")
    labeled = labeled if data is None else data
    names = [name for name in (*_AS_COLUMNS, *also) if _has_rows(options.get(name))]
    if subset is None and not names:
        return labeled, unlabeled, options
    population = options.get("population")
    other = unlabeled if population is None else None if population is labeled else population
    if not isinstance(labeled, pd.DataFrame):
        raise _needs_frames([*names, "subset"][0])
    if subset is not None:
        frames = [labeled] if other is None else [labeled, other]
        chosen = _chosen_rows(subset, frames)
        # statsmodels wants weights for the chosen rows only, and its users expect either to work.
        count = sum(mask.sum() for mask in chosen), chosen[0].sum()
        early = [n for n in names if _length(options[n]) not in count]
        labeled, other = attach(labeled, other, options, early)
        labeled, other = labeled[chosen[0]], None if other is None else other[chosen[1]]
    labeled, other = attach(labeled, other, options, names)
    if population is None:
        return labeled, other, options
    return labeled, unlabeled, options | {"population": labeled if other is None else other}


def attach(
    labeled: pd.DataFrame, other: Any, options: dict[str, Any], names: Iterable[str]
) -> tuple[pd.DataFrame, Any]:
    """Move options that have a value for each row into columns, and leave the columns' names."""
    for option in names:
        values = options.get(option)
        if values is None or isinstance(values, str):
            continue
        optional = option == "label_prob" or (
            option == "weights" and options.get("population") is not None
        )
        tables = [labeled, other]
        places = [0] if other is None or (optional and _length(values) == len(labeled)) else [0, 1]
        if not all(isinstance(tables[place], pd.DataFrame) for place in places):
            raise _needs_frames(option)
        if options.get("key") is not None and len(places) == 2 and _length(values) == len(other):
            places = [1]  # the labeled rows take theirs from their twins
        parts = split_by_table(values, [tables[place] for place in places], option)
        taken = any(option in tables[place] for place in places)
        options[option] = f"({option})" if taken else option
        for place, part in zip(places, parts, strict=True):
            tables[place] = tables[place].copy(deep=False)
            tables[place][options[option]] = part
        labeled, other = tables
    return labeled, other


def _has_rows(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping)


def _length(values: Any) -> int:
    if not _has_rows(values):
        return -1
    paired = isinstance(values, tuple) and all(map(_has_rows, values))
    return sum(map(len, values)) if paired else len(values)


def _needs_frames(option: str) -> DataError:
    advice = "Filter the tables first" if option == "subset" else "Otherwise it must name a column"
    return DataError(
        f"{option} can be an array only when the tables are pandas frames or arrays too. {advice}."
    )


def _chosen_rows(subset: Any, frames: list[Any]) -> list[Any]:
    """Mark each table's rows in a subset, which is a mask or some labels of their index."""
    if not all(isinstance(frame, pd.DataFrame) for frame in frames):
        raise _needs_frames("subset")
    if not _has_rows(subset):
        raise DataError("subset must be true or false for each row, or list labels of the index.")
    first = subset[0] if isinstance(subset, tuple) and subset and _has_rows(subset[0]) else subset
    if pd.api.types.infer_dtype(first, skipna=True) == "boolean":
        masks = split_by_table(subset, frames, "subset")
        if any(pd.isna(mask).any() for mask in masks):
            raise DataError("subset is missing on some rows. Make it true or false on each.")
        return [np.asarray(mask, dtype=bool) for mask in masks]
    wanted, index = pd.Index(subset), frames[0].index.append([frame.index for frame in frames[1:]])
    if not (index.is_unique and wanted.is_unique and wanted.isin(index).all()):
        raise DataError(
            "subset must be true or false for each row, or list labels that each name one row of "
            "the tables, once."
        )
    masks = [frame.index.isin(wanted) for frame in frames]
    if len(masks) == 2 and len(frames[1]) and not masks[1].any():
        raise DataError("subset names no row of the second table. It must select from both alike.")
    return masks


def split_by_table(values: Any, frames: list[pd.DataFrame], name: str) -> list[Any]:
    """Share out one value for each row, given as one array or as an array for each table.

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
