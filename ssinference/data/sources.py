"""Recognise a table of any kind, without importing the libraries of the other kinds."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.data.base import Block, Source
from ssinference.data.frames import FrameSource
from ssinference.data.streams import ChunkSource
from ssinference.errors import DataError

__all__ = ["Block", "Source", "as_source"]


def as_source(table: Any, role: str) -> Source:
    """Wrap a user's table. `role` is "labeled", "unlabeled", "population" or "new"."""
    return _open_table(table, f"the {role} table")


def _open_table(table: Any, label: str) -> Source:
    if isinstance(table, pd.DataFrame | pd.Series | Mapping):
        return FrameSource(table, label)
    if isinstance(table, Source):
        return table
    if isinstance(table, np.ndarray) and table.dtype.names:
        return FrameSource(table, label)
    #KINDS
    if isinstance(table, Iterable) and not (
        hasattr(table, "shape") or hasattr(table, "readline") or isinstance(table, bytes | set)
    ):
        return ChunkSource(table, label, _open_table)
    raise DataError(
        f"Cannot use an object of type {type(table).__name__} as {label}. Pass a pandas, Polars, "
        "Arrow or Dask table with named columns, a DuckDB query, a path, or an iterable of tables."
    )
