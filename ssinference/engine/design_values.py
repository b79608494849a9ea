"""Clusters and strata that are given to `fit` as a value for each row, and not by name."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.engine.design_columns import DesignColumns, ways_of
from ssinference.engine.per_row import split_by_table
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.tables.sources import as_source


def with_design_columns(tables: Tables, groups: Any, strata: Any) -> tuple[Tables, DesignColumns]:
    """Return tables that hold the clusters and strata in columns, and those columns' names."""
    ways = ways_of(groups)
    if len(ways) > 2 or (len(ways) == 2 and strata is not None):
        raise DataError("cov_kwds takes one or two columns of clusters, or one with strata.")
    given = dict(zip(("groups", "second groups"), ways, strict=False))
    if strata is not None:
        given["strata"] = strata
    names = {}
    digest = hashlib.sha256()
    for role, values in given.items():
        if isinstance(values, str):
            names[role] = values
            tables = tables.with_column(values)
            continue
        names[role] = f"({role})"
        tables, parts = _with_values(tables, names[role], values, f'cov_kwds["{role}"]')
        for part in parts:
            digest.update(pd.util.hash_array(np.asarray(part)).tobytes())
    if len(set(names.values())) < len(names):
        raise DataError(f"cov_kwds names the column {names['groups']!r} twice.")
    strata_name = names.pop("strata", None)
    return tables, DesignColumns(tuple(names.values()), strata_name, digest.digest())


def _with_values(tables: Tables, name: str, values: Any, role: str) -> tuple[Tables, list[Any]]:
    """Return the tables with the values in a new column, and each table's part of them."""
    sources = [tables.labeled]
    if tables.other is not None and not tables.options.ideal:
        sources.append(tables.other)
    frames = [source.frame for source in sources if source.frame is not None]
    if len(frames) < len(sources):
        raise DataError(f"With tables that are not in memory, {role} must name a column.")
    parts = split_by_table(values, frames, role)
    tables = replace(tables, labeled=as_source(frames[0].assign(**{name: parts[0]}), "labeled"))
    if len(frames) > 1:
        tables = replace(tables, other=as_source(frames[1].assign(**{name: parts[1]}), "unlabeled"))
    return tables, parts
