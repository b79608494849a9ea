"""Recognise a table of any kind, without importing the libraries of the other kinds."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, import_extra, listing
from ssinference.io.base import Source
from ssinference.io.streams import ChunkSource, FrameSource, holds_records

# The module, its classes, and their reader in arrow_sources.
_ARROW_KINDS = [
    ("polars", ["DataFrame", "LazyFrame"], "PolarsSource"),
    ("pyarrow", ["Table", "RecordBatch"], "TableSource"),
    ("pyarrow", ["RecordBatchReader"], "StreamSource"),
    ("pyarrow.dataset", ["Dataset"], "DatasetSource"),
    ("pyarrow.dataset", ["Scanner"], "ScannerSource"),
    ("datasets", ["Dataset"], "HuggingFaceSource"),
    ("duckdb", ["DuckDBPyRelation"], "RelationSource"),
    ("duckdb", ["DuckDBPyConnection"], "cursor_source"),
]


def as_source(table: Any, role: str) -> Source:
    """Wrap a user's table. `role` is "labeled", "unlabeled", "population" or "new"."""
    return _open_table(table, f"the {role} table")


def _open_table(table: Any, label: str) -> Source:
    if _is_a(table, "datasets", "DatasetDict", "IterableDatasetDict"):
        raise DataError(f"Cannot use {label}: it has the splits {listing(table)}. Choose one.")
    if isinstance(table, pd.DataFrame | pd.Series | Mapping) or holds_records(table):
        return FrameSource(table, label)
    if isinstance(table, Source):
        return table
    if isinstance(table, np.ndarray) and table.dtype.names:
        return FrameSource(table, label)
    if _is_path(table) or _is_a(table, "ssinference.io.files", "TableScan"):
        from ssinference.io.files import FileSource, TableScan, scan_table

        if isinstance(table, TableScan):
            return FileSource(table, label)
        return FileSource(scan_table(table), label, bare=True)
    if _is_a(table, "dask.dataframe", "DataFrame", "Series"):
        from ssinference.io.partitions import DaskSource

        return DaskSource(table, label)
    if _is_a(table, "polars", "Series"):
        table = table.to_frame()
    for module, classes, reader in _ARROW_KINDS:
        if _is_a(table, module, *classes):
            return _through_arrow(reader, table, label)
    if hasattr(type(table), "__arrow_c_stream__"):
        return _through_arrow("StreamSource", table, label)
    is_array_or_file = hasattr(table, "shape") or hasattr(table, "readline")
    if isinstance(table, Iterable) and not (is_array_or_file or isinstance(table, bytes | set)):
        return ChunkSource(table, label, _open_table)
    raise DataError(
        f"Cannot use an object of type {type(table).__name__} as {label}. Pass a pandas, Polars, "
        "Arrow or Dask table with named columns, a list of dicts, a DuckDB query, a path, or an "
        "iterable of tables."
    )


def _is_path(table: Any) -> bool:
    items = table if isinstance(table, list | tuple) else [table]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _is_a(table: Any, module: str, *classes: str) -> bool:
    """Test against a library's classes. If it was never imported, the table is not of them."""
    members = (getattr(sys.modules.get(module), name, None) for name in classes)
    # A user's own module may have the library's name.
    return any(isinstance(member, type) and isinstance(table, member) for member in members)


def _through_arrow(reader: str, table: Any, label: str) -> Source:
    import_extra("pyarrow", "arrow", f"Reading a {type(table).__name__}")
    from ssinference.io import arrow_sources

    return getattr(arrow_sources, reader)(table, label)
