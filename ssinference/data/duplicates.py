"""Evidence that rows are counted twice: within the labeled table, or in both tables.

A bad export or merge copies labeled rows. But rows of few distinct values are also often alike by
chance. If they are drawn independently, the number f_k of distinct rows that occur k times follows
a mixture of Poisson laws. By the Cauchy-Schwarz inequality, as in Chao's (1987) lower bound,

    f_k^2 <= (k + 1) / k  f_(k-1) f_(k+1)

in expectation. Copies break that bound: there are many pairs, say, and no triples. Rows that were
drawn again with replacement keep it, so they show only in a continuous column.

The unlabeled table holds the labeled rows too if more of those have exactly one match in it than
chance allows, or if they match in both their index and their values.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array

# Labeled rows that copy each other.

_MARGIN = 1.5  # three standard deviations of the square root of a count
_AGREEMENT = 0.98  # the least share of rows with equal covariates whose labels are equal too
_LEAST_REPEATED = 0.25  # of the distinct rows; a bootstrap sample repeats 0.42 of them
_LEAST_CHANGES = 8
_UNEVEN = 5  # the median step between a continuous column's values, over the least


def may_have_duplicates(columns: Sequence[Array]) -> bool:
    """Screen the labeled rows quickly, by the model's own (rows,) columns of numbers or codes."""
    patterns = np.zeros(len(columns[0]), dtype=np.int64)
    most_levels = 0
    for column in columns:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) == len(column):
            return False
        if column.dtype.kind == "f":
            most_levels = max(most_levels, len(levels))
        patterns, _ = pd.factorize(patterns * len(levels) + codes)
    counts = np.bincount(patterns)
    has_continuous_column = 2 * most_levels > len(counts)
    # A design may put two rows in each of its cells, but then some pairs differ in their labels.
    return bool(counts.max() > 1 and (has_continuous_column or np.gcd.reduce(counts) > 1))


def count_duplicates(rows: pd.DataFrame, labels: Collection[str]) -> int:
    """Count the labeled rows that copy an earlier one; 0 if chance or the design explains them.

    Every column at hand is compared, as an ID tells rows apart that the model's columns do not.
    """
    counts = _multiplicities(rows)
    if not (_exceeds_chance(counts) or _is_resampled(rows, labels, counts)):
        return 0
    duplicates = len(rows) - len(counts)
    covariates = rows.drop(columns=list(labels), errors="ignore")
    if len(covariates.columns):
        alike_but_for_labels = len(rows) - len(_multiplicities(covariates))
        if np.gcd.reduce(counts) == 1 and duplicates < _AGREEMENT * alike_but_for_labels:
            return 0
    return duplicates


def _multiplicities(frame: pd.DataFrame) -> Array:
    """Return how often each distinct row occurs."""
    (prints,) = _fingerprints([frame], frame.columns)
    return np.bincount(pd.factorize(prints)[0])


def _is_resampled(rows: pd.DataFrame, labels: Collection[str], counts: Array) -> bool:
    """Tell whether many values of a continuous column recur, each time in the very same row.

    The label must often change from one value to the next, or the value might simply decide it.
    """
    if np.mean(counts > 1) < _LEAST_REPEATED or len(counts) <= _LEAST_CHANGES:
        return False
    (label_prints,) = _fingerprints([rows], [name for name in labels if name in rows])
    for _, column in rows.select_dtypes("floating").items():
        values, firsts = np.unique(column.to_numpy(float, na_value=np.nan), return_index=True)
        if len(values) < len(counts):
            continue
        steps = np.diff(values)
        is_continuous = np.nanmedian(steps) > _UNEVEN * np.nanmin(steps)
        if is_continuous and np.count_nonzero(np.diff(label_prints[firsts])) >= _LEAST_CHANGES:
            return True
    return False


def _exceeds_chance(counts: Array) -> bool:
    """Test the bound on f_k, for each k from 2, with a margin on each side."""
    roots = np.sqrt(np.bincount(counts, minlength=counts.max() + 2))
    k = np.arange(2, counts.max() + 1)
    least = np.maximum(roots[k] - _MARGIN, 0) ** 2
    most = np.sqrt((k + 1) / k) * (roots[k - 1] + _MARGIN) * (roots[k + 1] + _MARGIN)
    return bool(np.any(least > most))


# Labeled rows that stand among the unlabeled ones as well.

_MOST_COLUMNS = 12
_MOST_PROBES = 1_000
# Where rows match by chance, the count of a row's matches is Poisson or more spread than that.
_ONCE_BY_CHANCE = np.exp(-1)


def rows_worth_comparing(labeled: int) -> int:
    """Return the number of unlabeled rows beyond which counting the labels twice does no harm."""
    return max(min(100 * labeled, 200_000), 10 * labeled)


def count_repeated(labeled: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]) -> int:
    """Estimate how many labeled rows `other` repeats in these columns; 0 if chance explains it."""
    labeled_prints, other_prints = _fingerprints([labeled, other], columns[:_MOST_COLUMNS])
    values, counts = np.unique(labeled_prints, return_counts=True)
    step = math.ceil(len(labeled) / _MOST_PROBES)
    probes = values[counts == 1][::step]
    share = _share_by_values(probes, np.sort(other_prints))
    if share or len(values) == len(labeled):
        return round(share * len(labeled))
    return _count_by_index(labeled.index, other.index, labeled_prints, other_prints)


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
    positions = other_index.get_indexer(index)
    shared = positions >= 0
    if not shared.any() or (prints[shared] != other_prints[positions[shared]]).any():
        return 0
    _, counts = np.unique(prints[shared], return_counts=True)
    log_probability = counts @ np.log(counts / counts.sum())
    return int(shared.sum()) if log_probability < np.log(1e-8) else 0


# Comparing whole rows.


def _fingerprints(frames: Sequence[pd.DataFrame], columns: Iterable[Any]) -> list[Array]:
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
