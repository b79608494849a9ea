"""Options that are given as a value for each row, and not as a column's name.

Weights, labeling probabilities and offsets become columns of the tables. `subset=` becomes a mask,
and the frames stay whole, since the sample design counts the rows outside the subset too.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.errors import DataError
from ssinference.io.base import Source
from ssinference.io.sources import as_source

# Options with a value for each row become columns.

_AS_COLUMNS = ("weights", "label_prob", "offset")


def with_row_values(
    labeled: Any, unlabeled: Any, keywords: Mapping[str, Any], also: Iterable[str] = ()
) -> tuple[Any, Any, dict[str, Any]]:
    """Read statsmodels' `data` and `subset`, and turn per-row options into columns.

    The tables stay whole. The subset becomes a `Subset` among the options, for `Tables` to apply.
    """
    options = dict(keywords)
    data = options.pop("data", None)
    if (data is None) == (labeled is None):
        raise TypeError("Give the table that has the labels once, as labeled or as data.")
    if data is not None:
        labeled = data
    names = [name for name in (*_AS_COLUMNS, *also) if _has_rows(options.get(name))]
    subset = options.get("subset")
    if not names and (subset is None or isinstance(subset, Subset)):
        return labeled, unlabeled, options

    population = options.get("population")
    other = unlabeled
    if population is not None:
        other = None if population is labeled else population
    if subset is not None:
        if not isinstance(subset, Subset):
            subset = _read_subset(subset, labeled, other, options.get("key") is not None)
        options["subset"] = subset
        labeled, other = _attach_to_subset(labeled, other, subset, options, names)
    labeled, other = attach(labeled, other, options, names)

    if population is None:
        return labeled, other, options
    options["population"] = labeled if other is None else other
    return labeled, unlabeled, options


def attach(
    labeled: Any, other: Any, options: dict[str, Any], names: Iterable[str]
) -> tuple[Any, Any]:
    """Move options that have a value for each row into columns, and leave the columns' names."""
    tables = {"labeled": labeled, "other": other}
    for option in names:
        values = options.get(option)
        if values is None or isinstance(values, str):
            continue
        roles = _tables_covered(option, options, tables["labeled"], tables["other"])
        frames = [tables[role] for role in roles]
        if not all(isinstance(frame, pd.DataFrame) for frame in frames):
            raise _needs_frames(option)
        parts = split_by_table(values, frames, option)
        # A sheet's own column of labeling probabilities must not hide the table's.
        hidden_by_sheet = option == "label_prob" and roles == ["other"]
        is_taken = hidden_by_sheet or any(option in frame for frame in frames)
        options[option] = f"({option})" if is_taken else option
        for role, frame, part in zip(roles, frames, parts, strict=True):
            tables[role] = with_values(frame, options[option], part)
    return tables["labeled"], tables["other"]


def with_values(frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """Return a frame with one more column, and copy none of the others."""
    frame = frame.copy(deep=False)
    frame[name] = values
    return frame


def _tables_covered(option: str, options: Mapping[str, Any], labeled: Any, other: Any) -> list[str]:
    """Say which tables an option's values are for, by their number."""
    count = count_values(options[option])
    has_population = options.get("population") is not None
    only_labels_need_it = option == "label_prob" or (option == "weights" and has_population)
    if other is None or (only_labels_need_it and _has_length(labeled, count)):
        return ["labeled"]
    if options.get("key") is not None and _has_length(other, count):
        return ["other"]  # the labeled rows take theirs by their keys
    return ["labeled", "other"]


def _attach_to_subset(
    labeled: Any, other: Any, subset: Subset, options: dict[str, Any], names: Sequence[str]
) -> tuple[Any, Any]:
    """Attach the options that cover only the subset's rows, as statsmodels' weights must."""
    masks = [subset.labeled, subset.other]
    sizes = [int(mask.sum()) for mask in masks if mask is not None]
    counts = {sum(sizes), sizes[0]}
    if options.get("key") is not None:
        counts.add(sizes[-1])
    names = [name for name in names if count_values(options[name]) in counts]
    if not names:
        return labeled, other

    tables = [labeled, other]
    cut = [t if mask is None else t[mask] for t, mask in zip(tables, masks, strict=True)]
    attached = attach(cut[0], cut[1], options, names)
    for at, mask in enumerate(masks):
        if mask is None:
            tables[at] = attached[at]
            continue
        rows = np.where(mask, mask.cumsum() - 1, -1)
        for column in [name for name in attached[at].columns if name not in cut[at].columns]:
            values = attached[at][column].array.take(rows, allow_fill=True)
            tables[at] = with_values(tables[at], column, values)
    return tables[0], tables[1]


# `subset=` becomes a mask on each table.


@dataclass(frozen=True)
class Subset:
    """`subset=` as a mask on each table's rows, or None for a table that it says nothing of."""

    labeled: Array | None = None
    other: Array | None = None


@dataclass(frozen=True)
class Selection:
    """A whole frame, and a (rows,) mask of those in the subset."""

    frame: pd.DataFrame
    mask: Array
    role: str  # as in `as_source`

    def whole(self) -> Source:
        """Return all the rows."""
        return as_source(self.frame, self.role)

    def inside(self) -> Source:
        """Return the rows in the subset."""
        return as_source(self.frame[self.mask], self.role)

    def outside(self) -> Source:
        """Return the rows that the subset leaves out."""
        return as_source(self.frame[~self.mask], self.role)

    def with_values(self, name: str, values: Any) -> Selection:
        """Add a column, given its value on every row of the whole frame."""
        return Selection(with_values(self.frame, name, values), self.mask, self.role)


def _read_subset(subset: Any, labeled: Any, other: Any, has_key: bool) -> Subset:
    """Read a mask, or some labels of the index. With a key it need only cover the whole table."""
    frames = [labeled] if other is None else [labeled, other]
    if not isinstance(frames[-1], pd.DataFrame):
        raise _needs_frames("subset")
    if not _has_rows(subset):
        raise DataError("subset must be true or false for each row, or list labels of the index.")
    first_part = subset[0] if _is_paired(subset) else subset
    is_mask = pd.api.types.infer_dtype(first_part, skipna=True) == "boolean"
    read = _masks_of_booleans if is_mask else _masks_of_labels

    if has_key and other is not None and not _covers_sheet(subset, is_mask, labeled, other):
        return Subset(None, *read(subset, [other]))
    if not isinstance(labeled, pd.DataFrame):
        raise _needs_frames("subset")
    return Subset(*read(subset, frames))


def _covers_sheet(subset: Any, is_mask: bool, sheet: Any, table: pd.DataFrame) -> bool:
    if not isinstance(sheet, pd.DataFrame):
        return False
    if is_mask:
        return count_values(subset) == len(sheet) + len(table)
    return not pd.Index(subset).isin(table.index).all()


def _masks_of_booleans(subset: Any, frames: list[pd.DataFrame]) -> list[Array]:
    masks = split_by_table(subset, frames, "subset")
    if any(pd.isna(mask).any() for mask in masks):
        raise DataError("subset is missing on some rows. Make it true or false on each.")
    return [np.asarray(mask, dtype=bool) for mask in masks]


def _masks_of_labels(subset: Any, frames: list[pd.DataFrame]) -> list[Array]:
    wanted = pd.Index(subset)
    index = frames[0].index.append([frame.index for frame in frames[1:]])
    if not (index.is_unique and wanted.is_unique and wanted.isin(index).all()):
        raise DataError(
            "subset must be true or false for each row, or list labels that each name one row of "
            "the tables, once."
        )
    masks = [frame.index.isin(wanted) for frame in frames]
    if len(masks) == 2 and len(frames[1]) and not masks[1].any():
        raise DataError("subset names no row of the second table. It must select from both alike.")
    return masks


# Values are matched to the rows of one table or two.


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
        rows = " + ".join(f"{size:,}" for size in sizes)
        forms = ": one array with the labeled table's rows first, or a tuple of an array a table"
        raise DataError(
            f"{name} needs a value for each of the {rows} rows{forms if len(frames) > 1 else ''}."
        )
    for part, frame in zip(parts, frames, strict=True):
        if not isinstance(part, pd.Series) or part.index.equals(frame.index):
            continue
        # A frame made from arrays has no index to match, unless the Series holds its very rows.
        if not _is_unindexed(frame) or part.index.isin(frame.index).all():
            raise _misaligned(name)
    return [pd.Series(part).array for part in parts]


def _split_in_two(values: Any, frames: list[pd.DataFrame], name: str) -> list[Any]:
    series = pd.Series(values)
    cut = len(frames[0])
    index = frames[0].index.append(frames[1].index)
    if isinstance(values, pd.Series) and not series.index.equals(index):
        if index.is_unique and series.index.is_unique and index.isin(series.index).all():
            series = series.reindex(index)
        else:
            # Where a table's index says nothing, the other's must bear the order out.
            halves = zip((series.index[:cut], series.index[cut:]), frames, strict=True)
            if not all(_is_unindexed(frame) or half.equals(frame.index) for half, frame in halves):
                raise _misaligned(name)
    return [series.array[:cut], series.array[cut:]]


def _is_unindexed(frame: pd.DataFrame) -> bool:
    return bool(frame.index.equals(pd.RangeIndex(len(frame))))


def _misaligned(name: str) -> DataError:
    return DataError(
        f"The index of {name} differs from its table's. Align them first, or put the values in a "
        "column and give its name."
    )


def count_values(values: Any) -> int:
    """Count the values in an array, or in a tuple of an array for each table; -1 for neither."""
    if _is_paired(values):
        return sum(map(len, values))
    return len(values) if _has_rows(values) else -1


def _has_rows(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping)


def _has_length(table: Any, count: int) -> bool:
    return isinstance(table, pd.DataFrame) and len(table) == count


def _is_paired(values: Any) -> bool:
    """Tell a tuple of an array for each table from one array."""
    return isinstance(values, tuple) and bool(values) and all(map(_has_rows, values))


def _needs_frames(option: str) -> DataError:
    advice = "Filter the tables first" if option == "subset" else "Otherwise it must name a column"
    return DataError(
        f"{option} can be an array only when the tables are pandas frames or arrays too. {advice}."
    )
