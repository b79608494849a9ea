"""Evidence that the labeled rows stand among the unlabeled ones as well."""

from __future__ import annotations

from collections.abc import Sequence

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
    step = -(-len(labeled) // _MOST_PROBES)
    ours, theirs = _fingerprints(labeled, other, columns[:_MOST_COLUMNS])
    values, counts = np.unique(ours, return_counts=True)
    by_values = _by_values(values[counts == 1][::step], np.sort(theirs))
    if by_values or len(values) == len(ours):
        return round(by_values * len(labeled))
    return _by_index(labeled.index, other.index, ours, theirs)


def _fingerprints(
    labeled: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]
) -> tuple[Array, Array]:
    """Give each row one number, which two rows share only if they agree in every column."""
    prints = np.zeros(len(labeled), np.uint64), np.zeros(len(other), np.uint64)
    for name in columns:
        pair = labeled[name], other[name]
        if any(isinstance(column, pd.DataFrame) for column in pair):  # a repeated name
            continue
        if all(column.dtype.kind in "fiub" for column in pair):
            codes = [column.to_numpy(float, na_value=np.nan).view(np.uint64) for column in pair]
        else:
            try:
                codes = [pd.util.hash_array(column.to_numpy(object)) for column in pair]
            except (TypeError, ValueError):  # nested values
                continue
        for total, code in zip(prints, codes, strict=True):
            total += code
            total ^= total >> np.uint64(32)
            total *= np.uint64(0x9E3779B97F4A7C15)
    return prints


def _by_values(unique: Array, others: Array) -> float:
    """Return the share of rows with a twin, if too many have exactly one for that to be chance."""
    matches = np.searchsorted(others, unique, "right") - np.searchsorted(others, unique)
    expected = _ONCE_BY_CHANCE * len(unique)
    if np.sum(matches == 1) <= expected + 4 * np.sqrt(expected * (1 - _ONCE_BY_CHANCE)):
        return 0.0
    return float(np.mean(matches > 0))


def _by_index(index: pd.Index, other_index: pd.Index, ours: Array, theirs: Array) -> int:
    """Count rows that have the same index and the same values, where values alone are common."""
    if not other_index.is_unique or index.nlevels != other_index.nlevels:
        return 0
    places = other_index.get_indexer(index)
    shared = places >= 0
    if not shared.any() or (ours[shared] != theirs[places[shared]]).any():
        return 0
    shares = np.unique(ours[shared], return_counts=True)[1] / shared.sum()
    log_chance = shared.sum() * (shares @ np.log(shares))
    return int(shared.sum()) if log_chance < np.log(1e-8) else 0
