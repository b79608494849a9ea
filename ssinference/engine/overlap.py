"""Evidence that the labeled rows stand among the unlabeled ones as well."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array

_MOST_COLUMNS = 12
_MOST_PROBES = 1_000
# Where rows match by chance, the count of a row's matches is Poisson or more spread than that.
_ONCE_BY_CHANCE = np.exp(-1)


def rows_worth_comparing(labeled: int) -> int:
    """Return the number of unlabeled rows beyond which counting the labels twice does no harm."""
    return max(min(100 * labeled, 200_000), 10 * labeled)


def count_repeated(labeled: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]) -> int:
    """Estimate how many labeled rows `other` repeats in these columns; 0 if chance explains it."""
    labeled_prints, other_prints = fingerprints([labeled, other], columns[:_MOST_COLUMNS])
    values, counts = np.unique(labeled_prints, return_counts=True)
    step = math.ceil(len(labeled) / _MOST_PROBES)
    probes = values[counts == 1][::step]
    share = _share_by_values(probes, np.sort(other_prints))
    if share or len(values) == len(labeled):
        return round(share * len(labeled))
    return _count_by_index(labeled.index, other.index, labeled_prints, other_prints)


def fingerprints(frames: Sequence[pd.DataFrame], columns: Iterable[Any]) -> list[Array]:
    """Give each row one number, which two rows share only if they agree in every column."""
    prints = [np.zeros(len(frame), np.uint64) for frame in frames]
    for name in columns:
        codes = _codes([frame[name] for frame in frames])
        if codes is None:
            continue
        for total, code in zip(prints, codes, strict=True):
            total += code
            total ^= total >> np.uint64(32)
            total *= np.uint64(0x9E3779B97F4A7C15)
    return prints


def _codes(parts: list[pd.Series]) -> list[Array] | None:
    """Turn each table's part of a column into whole numbers, or None if it cannot be compared."""
    if any(isinstance(part, pd.DataFrame) for part in parts):  # a repeated name
        return None
    if all(part.dtype == np.int64 for part in parts):  # floats would merge long IDs
        return [part.to_numpy().view(np.uint64) for part in parts]
    if all(part.dtype.kind in "fiub" for part in parts):
        return [part.to_numpy(float, na_value=np.nan).view(np.uint64) for part in parts]
    try:
        return [pd.util.hash_array(part.to_numpy(object)) for part in parts]
    except (TypeError, ValueError):  # nested values
        return None


def _share_by_values(probes: Array, sorted_others: Array) -> float:
    """Return the share of rows with a match, if too many have exactly one for that to be chance."""
    first = np.searchsorted(sorted_others, probes, "left")
    last = np.searchsorted(sorted_others, probes, "right")
    matches = last - first
    expected = _ONCE_BY_CHANCE * len(probes)
    std_dev = np.sqrt(expected * (1 - _ONCE_BY_CHANCE))
    if np.sum(matches == 1) <= expected + 4 * std_dev:
        return 0.0
    return float(np.mean(matches > 0))


def _count_by_index(
    index: pd.Index, other_index: pd.Index, prints: Array, other_prints: Array
) -> int:
    """Count rows that have the same index and the same values, where values alone are common."""
    if not other_index.is_unique or index.nlevels != other_index.nlevels:
        return 0
    places = other_index.get_indexer(index)
    shared = places >= 0
    if not shared.any() or (prints[shared] != other_prints[places[shared]]).any():
        return 0
    _, counts = np.unique(prints[shared], return_counts=True)
    log_chance = counts @ np.log(counts / counts.sum())
    return int(shared.sum()) if log_chance < np.log(1e-8) else 0
