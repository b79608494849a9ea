"""Clusters and strata that are given to `fit` as a value for each row, and not by name."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.engine.design_columns import DesignColumns, ways_of
from ssinference.engine.per_row import count_values, split_by_table, with_values
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.tables.sources import as_source


def with_design_columns(tables: Tables, groups: Any, strata: Any) -> tuple[Tables, DesignColumns]:
    """Return tables that hold the clusters and strata in columns, and those columns' names."""
    ways = ways_of(groups)
    if len(ways) > 2 or (len(ways) == 2 and strata is not None):
        raise DataError("cov_kwds takes one or two columns of clusters, or one with strata.")
    given = dict(zip(("groups", "second groups"), ways, strict=False))
    if _lists_columns(strata):
        given |= {f"strata {index}": name for index, name in enumerate(strata)}
    elif strata is not None:
        given["strata"] = strata
    names = {}
    digest = hashlib.sha256()
    for role, values in given.items():
        if isinstance(values, str):
            names[role] = values
            tables = tables.with_column(values, identifies=True)
            continue
        names[role] = f"({role})"
        tables, parts = _with_values(tables, names[role], values, f'cov_kwds["{role}"]')
        for part in parts:
            digest.update(pd.util.hash_array(np.asarray(part)).tobytes())
    if len(set(names.values())) < len(names):
        raise DataError(f"cov_kwds names the column {names['groups']!r} twice.")
    columns = tuple(names.values())
    return tables, DesignColumns(columns[: len(ways)], columns[len(ways) :], digest.digest())


def _lists_columns(strata: Any) -> bool:
    """Tell columns' names from a name for each row, among which every stratum comes twice."""
    is_text = isinstance(strata, list | tuple) and all(isinstance(name, str) for name in strata)
    return is_text and 0 < len(set(strata)) == len(strata)


def _with_values(tables: Tables, name: str, values: Any, role: str) -> tuple[Tables, list[Any]]:
    """Return the tables with the values in a new column, and each table's part of them."""
    sources = [tables.labeled]
    if tables.other is not None and not tables.options.ideal:
        sources.append(tables.other)
    frames = [source.frame for source in sources if source.frame is not None]
    if len(frames) < len(sources):
        raise DataError(f"With tables that are not in memory, {role} must name a column.")

    count = count_values(values)
    if tables.join is not None and count != sum(map(len, frames)):
        frames = frames[1:]  # with a key, the unlabeled table's values are enough
    if tables.sampled_selections and count != sum(map(len, frames)):
        tables, given = _with_whole_values(tables, name, values, role)
        selections = tables.sampled_selections
        parts = [part[selection.mask] for part, selection in zip(given, selections, strict=True)]
    else:
        given = parts = split_by_table(values, frames, role)

    if tables.join is not None:
        in_sheet = parts[0] if len(parts) > 1 else None
        return tables.with_join(tables.join.with_values(name, parts[-1], in_sheet)), given
    tables = replace(tables, labeled=as_source(with_values(frames[0], name, parts[0]), "labeled"))
    if len(frames) > 1:
        other = as_source(with_values(frames[1], name, parts[1]), "unlabeled")
        tables = replace(tables, other=other)
    return tables, given


def _with_whole_values(
    tables: Tables, name: str, values: Any, role: str
) -> tuple[Tables, list[Any]]:
    """Give values that cover the whole frames to the rows outside the subset too."""
    frames = [selection.frame for selection in tables.sampled_selections]
    sheet = tables.labeled_selection if tables.join is not None else None
    if sheet is not None and count_values(values) != len(frames[0]):
        parts = split_by_table(values, [sheet.frame, *frames], role)[1:]
    else:
        parts = split_by_table(values, frames, role)
    for selection, part in zip(tables.sampled_selections, parts, strict=True):
        if selection is tables.labeled_selection:
            tables = replace(tables, labeled_selection=selection.with_values(name, part))
        else:
            tables = replace(tables, other_selection=selection.with_values(name, part))
    return tables, parts
