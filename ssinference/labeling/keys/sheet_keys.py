"""Reading a sheet's keys: from its columns, or from the index of a frame of chosen rows."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.labeling.keys.matching import Keys
from ssinference.labeling.reading import read_as_text
from ssinference.readers.options import ROW_NUMBER
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Source

_NAME_THE_INDEX = 'name it in both tables, as with rename_axis("id"), and pass key="id"'


def keys_in_columns(sheet: Source, names: Sequence[str], labels: Sequence[str]) -> Keys:
    """Read the keys. `labels` names the columns to average if several rows have one key."""
    if ROW_NUMBER in names and ROW_NUMBER not in sheet.columns and "Unnamed: 0" in sheet.columns:
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, but its first column has no name, as "
            f"when pandas writes an index. If that counts the table's rows from 0, name it "
            f"{ROW_NUMBER}."
        )
    require_columns(names, sheet.columns, sheet.name)
    frame = read_as_text(sheet, names)
    grouping = _as_code(names[0] if len(names) == 1 else names)
    advice = _how_to_average(f"labeled.groupby({grouping})", labels, ".reset_index()")
    return Keys.read([frame[name] for name in names], sheet.name, advice)


def keys_in_index(sheet: Source, table: Source, labels: Sequence[str], checked: bool) -> Keys:
    """Find the row numbers of a frame that has kept the index of the table it was taken from.

    `checked` says whether the sheet has copies of the table's cells, which will bear them out.
    """
    assert sheet.frame is not None
    index = sheet.frame.index
    has_numbers = index.dtype.kind in "iu"
    if has_numbers and not checked and _looks_renumbered(index):
        remedy = _NAME_THE_INDEX
        if table.frame is None:
            remedy = f'say so with rename_axis("{ROW_NUMBER}")'
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, and its index seems to count its own "
            "rows. Rows chosen from a frame must keep its index, so do not reset it. If the index "
            f"is right, {remedy}."
        )
    if table.frame is not None:
        numbers = _positions(index, table.frame.index, sheet.name, table.name)
    elif has_numbers:
        numbers = index.to_numpy()
    else:
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}, and its index holds no row numbers. If "
            f"it holds IDs, {_NAME_THE_INDEX}."
        )
    advice = _how_to_average("labeled.groupby(level=0)", labels, "")
    return Keys.read([pd.Series(numbers, name=ROW_NUMBER)], sheet.name, advice)


def _looks_renumbered(index: pd.Index) -> bool:
    """Tell the index that a merge or a file leaves, perhaps sorted or with some rows dropped."""
    if index.is_monotonic_increasing:
        return bool(index.max() < 2 * len(index))
    return bool(index.max() < len(index))


def _positions(index: pd.Index, table_index: pd.Index, sheet: str, table: str) -> np.ndarray:
    if not table_index.is_unique:
        raise DataError(
            f"The index of {table} repeats, so it cannot say which rows are in {sheet}. Call "
            "reset_index(drop=True) on it before choosing rows, or pass a column of IDs as key=."
        )
    positions = np.full(len(index), -1)
    if index.nlevels == table_index.nlevels:
        positions = table_index.get_indexer(index)
    if (positions < 0).any():
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet}, and its index has "
            f"{listing(index[positions < 0].tolist())}, which that of {table} lacks. Use the very "
            "frame that the rows were chosen from, or a column of IDs as key=."
        )
    return np.asarray(positions)


def _how_to_average(grouped: str, labels: Sequence[str], then: str) -> str:
    return (
        " If several people labeled an item, average their labels, as numbers, first: "
        f"{grouped}[{_as_code(labels)}].mean(){then}."
    )


def _as_code(names: str | Sequence[str]) -> str:
    return json.dumps(names, ensure_ascii=False)
