"""Find the rows in a JSON file that is one object, such as the log of an evaluation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ssinference.errors import DataError, listing
from ssinference.readers.nested import FieldPath, Record, dotted

# A list that is this short, and under half as long as another, describes the run.
_FEW_ROWS = 10


def rows_of(document: Record, wanted: str | None, where: str, alone: bool) -> list[Record]:
    """Give the rows under the key `wanted`, or else the long table that is nearest the top.

    A file that is not `alone` in its table is itself a row, if it has only short lists.
    """
    by_path = dict(_tables(document, ()))
    tables = {dotted(path): rows for path, rows in by_path.items()}
    longest = max(map(len, tables.values()), default=0)
    is_row = longest <= (0 if alone else _FEW_ROWS)
    if wanted == "" or (wanted is None and is_row):
        return [document]
    if wanted is not None:
        if wanted not in tables:
            raise DataError(
                f"There are no rows under the key {wanted!r} in {where}. It has rows under "
                f"{listing(tables) or 'no key'}."
            )
        return tables[wanted]
    half = longest / 2
    depth = min(len(path) for path, rows in by_path.items() if len(rows) >= half)
    least = min(_FEW_ROWS + 1, half)
    keys = [
        dotted(path) for path, rows in by_path.items() if len(path) <= depth and len(rows) >= least
    ]
    if len(keys) > 1:
        raise DataError(
            f"There are rows under several keys in {where}: {listing(keys)}. Choose one, as in "
            f"sheet={keys[0]!r}, or pass sheet='' if the whole object is one row."
        )
    return tables[keys[0]]


def _tables(value: Any, path: FieldPath) -> Iterator[tuple[FieldPath, list[Record]]]:
    if isinstance(value, list) and _all_of(dict, value):
        yield path, value
    elif isinstance(value, dict):
        rows = _as_pandas_writes(value)
        if len(rows) > (_FEW_ROWS if path else 0):
            yield path, rows
            return
        for key, inner in value.items():
            yield from _tables(inner, (*path, key))


def _as_pandas_writes(table: Record) -> list[Record]:
    """Give the rows of an object of rows or of columns, as `to_json` writes; none for another."""
    parts = list(table.values())
    if {"columns", "data"} <= table.keys() and _all_of(list, table["data"]):
        return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    if _all_of(list, parts) and len(set(map(len, parts))) == 1 and len(parts[0]) > 1:
        if any(_all_of(dict, part) for part in parts):
            return []
        return [dict(zip(table, row, strict=True)) for row in zip(*parts, strict=True)]
    if not _all_of(dict, parts) or any(part.keys() != parts[0].keys() for part in parts):
        return []
    # Row numbers, or else the more numerous keys, name the rows.
    outer = list(table)
    inner = list(parts[0])
    if all(map(str.isdigit, outer)) or len(outer) > max(len(inner), _FEW_ROWS):
        return [{"index": key} | row for key, row in table.items()]
    if all(map(str.isdigit, inner)) or len(inner) > max(len(outer), _FEW_ROWS):
        return [{"index": key} | {name: table[name][key] for name in table} for key in inner]
    return []


def _all_of(kind: type, items: Any) -> bool:
    return isinstance(items, list) and set(map(type, items)) == {kind}
