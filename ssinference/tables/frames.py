"""pandas frames, and what converts to one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError
from ssinference.readers import nested
from ssinference.tables.base import BINARY_LABELS, Block, Pieces, Source, T, block_rows
from ssinference.tables.checks import positions

# Up to this many cells, copying columns is quicker than making views of them.
_SMALL_CELLS = 50_000


class FrameSource(Source):
    """A table in memory, which is sliced and never copied. Its index's named levels are columns."""

    uniform = True
    frame: pd.DataFrame

    def __init__(self, table: Any, label: str) -> None:
        super().__init__(label)
        frame = table if isinstance(table, pd.DataFrame) else _to_frame(table, label)
        # The shallow copy keeps later changes to the caller's columns out of a model, and pandas
        # selects from an index of objects quicker than from one of Arrow strings.
        self.frame = frame.copy(deep=False)
        self.binary = frame.attrs.get(BINARY_LABELS, {})
        self.frame.attrs = {}
        self.columns = [str(name) for name in frame.columns.tolist()]
        self.frame.columns = pd.Index(self.columns, dtype=object)
        for level, name in enumerate(frame.index.names):
            if name is not None and str(name) not in self.columns:
                self.columns.append(str(name))
                self.frame[str(name)] = frame.index.get_level_values(level)

    def known_rows(self) -> int:
        return len(self.frame)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        yield None, self.collect(columns)

    def collect(
        self, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        if columns is None:
            return nested.with_single_items(self.frame)
        return nested.with_single_items(select(self.frame, self.columns, columns, self.name))

    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Block], T],
        merge: Callable[[T, T], T],
        **options: Any,
    ) -> T | None:
        rows = block_rows(options.get("chunk_size"), len(columns))
        if 0 < len(self.frame) <= rows and not options.get("progress"):
            return work(Block(self.collect(columns), self.name, 0))
        return super().reduce(columns, work, merge, **options)


def select(
    frame: pd.DataFrame, names: list[str], columns: Sequence[str], where: str
) -> pd.DataFrame:
    """Take columns without copying them, which `frame[columns]` does not promise."""
    columns = list(dict.fromkeys(columns))
    places = positions(names, columns, where)
    if columns == names:
        return frame
    if len(frame) * len(places) <= _SMALL_CELLS:
        return frame.take(np.array(places, dtype=np.intp), axis=1)
    first = places[0] if places else 0
    if places == list(range(first, first + len(places))):
        return frame.iloc[:, first : first + len(places)]
    views = {name: frame.iloc[:, at] for name, at in zip(columns, places, strict=True)}
    return pd.DataFrame(views, copy=False)


def _to_frame(table: Any, label: str) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        if table.name is None:
            raise DataError(f"The Series given as {label} has no name. Name it with .rename('x').")
        return table.to_frame()
    if isinstance(table, list | tuple):
        return _from_records(table, label)
    names = table.dtype.names if hasattr(table, "dtype") else table
    try:
        return pd.DataFrame({name: table[name] for name in names}, copy=False)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Cannot use {label}: its columns must be 1-D and of one length ({error})."
        ) from error


def holds_records(table: Any) -> bool:
    """Whether a table is a list with a dict for each row, and not one of dicts of columns."""
    if not isinstance(table, list | tuple) or not all(isinstance(row, Mapping) for row in table):
        return False
    values = (value for row in table for value in row.values())
    return any(
        isinstance(value, Mapping) or not pd.api.types.is_list_like(value) for value in values
    )


def _from_records(table: Sequence[Mapping], label: str) -> pd.DataFrame:
    """Make a frame of dicts. A nested field gets a dotted name, as it does in a JSON file."""
    records = [row if type(row) is dict else dict(row) for row in table]
    columns = {}
    for path in nested.column_paths(nested.field_types(records)):
        name = nested.dotted(path)
        if name in columns:
            raise DataError(f"The field {name!r} of {label} is spelled in two ways. Rename one.")
        columns[name] = nested.as_series(nested.field_values(records, path))
    return pd.DataFrame(columns, index=pd.RangeIndex(len(records)), copy=False)
