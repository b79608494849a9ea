"""Evidence that rows of the labeled table are copies of each other, as after a bad export or merge.

Rows of few distinct values are often alike by chance. If they are drawn independently, the number
f_k of distinct rows that occur k times follows a mixture of Poisson laws, for which

    f_k^2 <= (k + 1) / k  f_(k-1) f_(k+1)

in expectation. Copies break that bound: there are many pairs, say, and no triples.

Rows that were drawn again with replacement keep it, so they show only in a continuous column.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.overlap import fingerprints

_MARGIN = 1.5  # three standard deviations of the square root of a count
_AGREEMENT = 0.98  # the least share of rows with equal covariates whose labels are equal too
_LEAST_REPEATED = 0.25  # of the distinct rows; a bootstrap sample repeats 0.42 of them
_LEAST_CHANGES = 8
_UNEVEN = 5  # the median step between a continuous column's values, over the least


def may_have_duplicates(columns: Sequence[Array]) -> bool:
    """Screen the labeled rows quickly, by the model's own (rows,) columns of numbers or codes."""
    cells = np.zeros(len(columns[0]), dtype=np.int64)
    most_levels = 0
    for column in columns:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) == len(column):
            return False
        if column.dtype.kind == "f":
            most_levels = max(most_levels, len(levels))
        cells, _ = pd.factorize(cells * len(levels) + codes)
    counts = np.bincount(cells)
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
    (prints,) = fingerprints([frame], frame.columns)
    return np.bincount(pd.factorize(prints)[0])


def _is_resampled(rows: pd.DataFrame, labels: Collection[str], counts: Array) -> bool:
    """Tell whether many values of a continuous column recur, each time in the very same row.

    The label must often change from one value to the next, or the value might simply decide it.
    """
    if np.mean(counts > 1) < _LEAST_REPEATED or len(counts) <= _LEAST_CHANGES:
        return False
    (label_prints,) = fingerprints([rows], [name for name in labels if name in rows])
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
