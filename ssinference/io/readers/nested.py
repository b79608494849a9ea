"""Records with nested fields, as JSON and lists of dicts hold them, as flat columns."""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ssinference.io.readers.base import EXACT_IN_FLOAT

Record = dict[Any, Any]
# The keys that lead from a record to one of its fields.
FieldPath = tuple[Any, ...]

FieldTypes = dict[FieldPath, frozenset[type]]

_LISTS = (list, np.ndarray)

_PROBE = 2_000


class _LongList:
    """Among a field's types, it says that some list has several items."""


def field_types(records: list[Record], parent: FieldPath = ()) -> FieldTypes:
    """Find every field, with the types of its values other than None."""
    # Only the values that are present are gathered, as there may be thousands of rare keys.
    by_key = defaultdict(list)
    for key, value in itertools.chain.from_iterable(map(dict.items, records)):
        by_key[key].append(value)
    types = {}
    for key, values in by_key.items():
        path = (*parent, key)
        types[path] = frozenset(map(type, values)) - {type(None)}
        if list in types[path]:
            values = list(map(_sole_object, values))
            if any(type(value) is list and len(value) > 1 for value in values):
                types[path] |= {_LongList}
        if types[path] & {dict, list}:
            types |= field_types([value for value in values if type(value) is dict], path)
    return types


def _sole_object(value: Any) -> Any:
    """Give the object in a list of one, and any other value as it is."""
    is_sole = type(value) is list and len(value) == 1 and type(value[0]) is dict
    return value[0] if is_sole else value


def field_values(records: list[Record], path: FieldPath) -> list[Any]:
    """Give each record's value of a field, or None where it has an object there or nothing."""
    values: list[Any] = records
    for key in path:
        if list in set(map(type, values)):
            values = list(map(_sole_object, values))
        values = [outer.get(key) if type(outer) is dict else None for outer in values]
    return [None if type(value) is dict else value for value in values]


def dotted(path: FieldPath) -> str:
    """Name a field. JSON may hold half of a surrogate pair, which Arrow's strings cannot."""
    return ".".join(map(str, path)).encode(errors="replace").decode()


def column_paths(types: FieldTypes) -> list[FieldPath]:
    """List the columns. An object's fields are columns; it is not one, even if sometimes null."""
    parents = {path[:-1] for path in types}
    paths = [path for path, held in types.items() if held - {dict} or path not in parents]
    # Fields of only the lists of one would leave out, unseen, the rows that have longer ones.
    uneven = {path for path, held in types.items() if _LongList in held and dict not in held}
    return [path for path in paths if uneven.isdisjoint(path[:end] for end in range(len(path)))]


def unwrapped(value: Any) -> Any:
    """Give the item of a list of one, and None for an empty list. A list of objects stays."""
    item = value.tolist() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    while isinstance(item, _LISTS) and len(item) <= 1:
        item = item[0] if len(item) else None
    return value if isinstance(item, (dict, *_LISTS)) else item


def with_single_items(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a frame in which each list of one is its item, and each empty list is missing."""
    result = frame
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O" and _holds_lists(column := frame.iloc[:, at]):
            if result is frame:
                result = frame.copy(deep=False)
            result.isetitem(at, as_series(list(map(unwrapped, column))).set_axis(frame.index))
    return result


def _holds_lists(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.type is list
    if column.dtype != object:
        return False
    values = column.to_numpy()
    if pd.api.types.infer_dtype(values[:: len(values) // _PROBE + 1]) == "string":
        return False  # spares a long column of words a look at every row
    return any(issubclass(kind, _LISTS) for kind in set(map(type, values)))


def as_series(values: list[Any]) -> pd.Series:
    """Let pandas type some values, unless missing ones would cost integers their last digits."""
    series = pd.Series(values)
    if series.dtype.kind == "f" and series.abs().max() >= EXACT_IN_FLOAT:
        return pd.Series(values, dtype=object)
    return series
