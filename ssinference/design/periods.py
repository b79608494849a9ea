"""Periods of time, whose errors may be serially correlated.

With U_t the sum of the influence values of period t, labeled or not, the HAC covariance is

    the sum over s and t of w(|s - t|) U_s U_t'

where the weights w end at L = `maxlags`. With Bartlett's weights that is the estimator of Newey and
West (1987) for a row a period, and of Driscoll and Kraay (1998) for many.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.arrays.matrices import Matrix, scaled_rows
from ssinference.errors import DataError, counted, listing
from ssinference.io.identifiers import meaning

_SHORTEST_MONTH = np.timedelta64(25, "D")  # between the last working days of two months
_DAYS_APART = 5  # in their months, of dates that mark whole months
_COMMON_STEP = 0.4  # of the steps between periods
_FEWEST_STEPS = 5
_MONTH_OR_QUARTER = re.compile(r"(1[7-9]|2[01])\d\d(-0[1-9]|-1[0-2]|Q[1-4])")
# Whole numbers that spell a date, as 20204, 202012 and 20201231 do.
_DATE_CODE = re.compile(r"(1[5-9]|2[01])\d\d([1-4]|[0-4]\d|5[0-3]|(0\d|1[0-2])[0-3]\d)")


@dataclass(frozen=True)
class Periods:
    """Each of C clusters' place in time (C,), and the weights (L + 1,) of the lags from 0."""

    times: Array
    lag_weights: Array

    @classmethod
    def of(cls, ids: Array, lag_weights: Sequence[float], name: str) -> Periods:
        """Count the periods `ids` of the column `name` in their own unit. A gap stays a gap."""
        times = _steps(_as_times(ids, name), name)
        maxlags = len(lag_weights) - 1
        if maxlags >= times.max():
            raise DataError(
                f"maxlags={maxlags} reaches over all the {counted(times.max() + 1, 'period')}, "
                "which leaves nothing to estimate a variance from. Use far fewer lags."
            )
        return cls(times, np.array(lag_weights))

    def autocovariances(self, units: Matrix, clusters: Array) -> Matrix:
        """Return the sum (K, K) above without its terms s = t, for U (c, K) of some `clusters`."""
        order = np.argsort(self.times[clusters])
        times = self.times[clusters][order]
        units = units[order]
        weights = np.append(self.lag_weights, 0)
        total = units[:0].T @ units[:0]
        # Periods that are k places apart are at least k lags apart.
        for apart in range(1, min(len(self.lag_weights), len(times))):
            lags = np.minimum(times[apart:] - times[:-apart], len(self.lag_weights))
            total = total + scaled_rows(units[apart:], weights[lags]).T @ units[:-apart]
        return total + total.T

    @property
    def window(self) -> float:
        """The integral of the kernel over all lags, which is L + 1 for Bartlett's."""
        return float(2 * self.lag_weights.sum() - 1)

    @property
    def squared_window(self) -> float:
        """That of its square, taken as linear between lags: 2 (L + 1) / 3 for Bartlett's."""
        left = self.lag_weights
        right = np.append(left[1:], 0)
        return float(2 * np.sum(left**2 + left * right + right**2) / 3)

    def spans(self, groups: Grouping, clusters: Array) -> Array:
        """Return each group's number of periods T (G,), given the group and period of some rows.

        A gap counts for at most L + 1 periods.
        """
        order = np.lexsort([self.times[clusters], groups.codes])
        codes = groups.codes[order]
        steps = np.minimum(np.diff(self.times[clusters][order]), len(self.lag_weights))
        return 1 + np.bincount(codes[1:], steps * (np.diff(codes) == 0), groups.count)


def _as_times(ids: Array, name: str) -> pd.Index:
    """Return the IDs as whole numbers or as dates."""
    values = pd.Index(ids.tolist() if ids.dtype.kind == "O" else ids)
    if values.inferred_type in ("string", "date"):
        values = pd.Index([_meaning(value) for value in values])
    if isinstance(values, pd.PeriodIndex):
        return pd.Index(values.asi8)
    if isinstance(values, pd.DatetimeIndex) and not values.hasnans:
        return values
    if not is_numeric_dtype(values) or values.hasnans or (values.to_numpy(float) % 1).any():
        raise DataError(
            f"The time {name!r} must hold whole numbers or dates, and has {listing(ids, 3)}. "
            "Number the periods, or convert the column with pandas.to_datetime."
        )
    codes = values.astype(np.int64).astype(str)
    if all(map(_DATE_CODE.fullmatch, codes)) and codes.str[:4].nunique() > 1:
        raise DataError(
            f"The time {name!r} seems to spell dates as numbers, as in {codes[0]}, which are not "
            "evenly spaced from one year to the next. Convert it to dates, or number the periods."
        )
    return values.astype(np.int64)


def _meaning(value: Any) -> Any:
    if _MONTH_OR_QUARTER.fullmatch(str(value)):
        return pd.Period(value).to_timestamp()
    return meaning(value)


def _steps(times: pd.Index, name: str) -> Array:
    """Return how many steps each time lies after the first, in the first unit that fits."""
    for ticks in _clocks(times):
        ticks = ticks - ticks.min()
        gaps = np.diff(np.sort(ticks))
        if not len(gaps):
            return np.asarray(ticks)
        # Dates may be counted in nanoseconds, of which any gap is a multiple.
        step = gaps.min() if isinstance(times, pd.DatetimeIndex) else np.gcd.reduce(gaps)
        _, counts = np.unique(gaps, return_counts=True)
        is_usual = counts >= max(_COMMON_STEP * len(gaps), _FEWEST_STEPS)
        has_stray_time = not is_usual[0] and is_usual.any()
        if gaps.all() and not (gaps % step).any() and not has_stray_time:
            return np.asarray(ticks // step)
    ordered = times.sort_values()
    closest = int(np.argmin(ordered[1:] - ordered[:-1]))
    raise DataError(
        f"The time {name!r} is not evenly spaced: {ordered[closest]} and {ordered[closest + 1]} "
        "are closest, and the other periods do not lie at steps of that size. Round it to whole "
        "periods, or number them."
    )


def _clocks(times: pd.Index) -> Iterator[Array]:
    """Yield the times as whole numbers: dates by months, by the local clock, and in UTC."""
    if not isinstance(times, pd.DatetimeIndex):
        yield times.to_numpy()
        return
    local = times.tz_localize(None)
    days = local.day.to_numpy()
    to_month_end = local.days_in_month.to_numpy() - days
    same_day = min(np.ptp(days), np.ptp(to_month_end)) <= _DAYS_APART
    if same_day and (np.diff(local.sort_values()) >= _SHORTEST_MONTH).all():
        yield np.asarray(12 * local.year + local.month, np.int64)
    yield local.asi8
    yield times.asi8
