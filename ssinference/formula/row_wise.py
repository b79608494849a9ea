"""Finding out by trial whether a factor's value on a row depends on the other rows.

A factor such as `x - x.mean()` would be one function on the labeled rows and another on each chunk
of the rest, so the difference of its means would not measure what the estimator needs.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.tables.columns import Coded, Column


def trial_subsets(values: NDArray[Any], columns: Iterable[Column]) -> list[NDArray[Any]]:
    """Return the positions of some subsets of rows on which to compute a factor again.

    `values`, (n,) or (n, p), is the factor on all rows, and `columns` are those that it uses.
    """
    size = len(values)
    positions = np.arange(size)
    alternate_rows_backwards = positions[::-2]
    first_half = positions[: size // 2 + 1]

    # A lone row shows up statistics, such as a median, that large subsets may share.
    lone_rows = {0, size - 1}
    first_column = values.reshape(size, -1)[:, 0]
    for column in (first_column, *columns):
        sortable = _sortable(column)
        lone_rows.add(int(sortable.argmin()))
        lone_rows.add(int(sortable.argmax()))
    doubled_rows = [np.array([row, row]) for row in sorted(lone_rows)]
    return [alternate_rows_backwards, first_half, *doubled_rows]


def _sortable(column: Column) -> NDArray[Any]:
    values = column.codes if isinstance(column, Coded) else np.asarray(column)
    if values.dtype.kind in "fiuMm":  # numbers, dates and durations
        return values
    codes, _ = pd.factorize(values)
    return np.asarray(codes)


def keeps_values(values: NDArray[Any], subset: NDArray[Any], recomputed: NDArray[Any]) -> bool:
    """Tell whether a factor that is `recomputed` on a subset alone equals `values[subset]`."""
    expected = values[subset]
    if expected.shape != recomputed.shape:
        return False
    if values.dtype.kind == "f" and recomputed.dtype.kind in "fiu":
        # Matrix products round differently on different numbers of rows.
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        rounding = 100 * np.finfo(values.dtype).eps * largest
        return bool(np.allclose(recomputed, expected, rtol=0, atol=rounding, equal_nan=True))
    missing = pd.isna(expected)
    if (missing != pd.isna(recomputed)).any():
        return False
    return bool((expected[~missing].astype(object) == recomputed[~missing]).all())
