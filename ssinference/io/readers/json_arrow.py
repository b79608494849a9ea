"""Parse a run of JSON Lines with pyarrow, if it has only the fields and types seen before.

Arrow is given every type, as it would take text for dates and round long whole numbers. A run that
it refuses goes to Python's parser, which then shows the new field or names the fault.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ssinference.io.readers.base import EXACT_IN_FLOAT
from ssinference.io.readers.nested import FieldPath, FieldTypes

_ARROW_TYPES = {
    frozenset(): pa.null(),
    frozenset([bool]): pa.bool_(),
    frozenset([str]): pa.string(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
}
# With more fields than this, most are rare, and Arrow would fill every row of each.
_MOST_FIELDS = 500


def parse(data: bytes, types: FieldTypes) -> tuple[int, dict[FieldPath, Any]] | None:
    """Give the number of rows and each field's values: an array of numbers, or else a list."""
    rows = data.count(b"}\n{") + 1
    # Arrow crashes on a line that is null.
    if len(types) > _MOST_FIELDS or not data.startswith(b"{") or rows != data.count(b"\n"):
        return None
    try:
        schema = pa.schema(_fields(types, ()))
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(schema, unexpected_field_behavior="error"),
        )
        columns = dict(_columns(table.column_names, table.columns, ()))
    except (KeyError, ValueError, pa.ArrowException):
        return None
    return (rows, columns) if table.num_rows == rows else None


def _fields(types: FieldTypes, parent: FieldPath) -> list[tuple[str, Any]]:
    """List the fields within one. A list, or a mix of types, raises KeyError."""
    fields = []
    for path, held in types.items():
        if path[:-1] == parent:
            is_object = held == {dict}
            arrow_type = pa.struct(_fields(types, path)) if is_object else _ARROW_TYPES[held]
            fields.append((path[-1], arrow_type))
    return fields


def _columns(names: list[str], arrays: list[Any], parent: FieldPath) -> Iterator[tuple]:
    for name, array in zip(names, arrays, strict=True):
        path = (*parent, name)
        if pa.types.is_struct(array.type):
            yield from _columns([field.name for field in array.type], array.flatten(), path)
        elif array.type not in (pa.int64(), pa.float64()):
            yield path, array.to_numpy().tolist()
        elif (np.abs(numbers := array.to_numpy()) >= EXACT_IN_FLOAT).any():
            raise ValueError("digits may have been lost")
        else:
            yield path, numbers
