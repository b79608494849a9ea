"""Comparisons among the estimates of one result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ssinference.arrays import Array
from ssinference.arrays.matrices import compact
from ssinference.data.options import suffix
from ssinference.errors import DataError, listing, warn
from ssinference.inference.guarded import Guard
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval, at_saved_level
from ssinference.inference.multiplicity import Differences
from ssinference.inference.pointwise import Pointwise
from ssinference.inference.transforms import Linear
from ssinference.results.report import Report

_MOST_COMPARED = 2_000  # estimates
_MOST_WITH_BOUNDS = 100  # as the differences of quantiles are taken one at a time


@dataclass(frozen=True)
class _PairwiseIntervals:
    """An interval for every difference, and the level at which all hold at once."""

    differences: Differences
    pointwise: Pointwise

    def limits(self, alpha: float) -> tuple[Array, Array]:
        return at_saved_level(
            lambda tail: self.pointwise.limits(tail, 2 * tail), self.differences.tail(alpha)
        )

    def pvalues(self) -> Array:
        pvalues = self.pointwise.pvalues()
        adjusted = self.differences.adjusted(np.nan_to_num(pvalues, nan=1))
        return np.where(np.isnan(pvalues), np.nan, adjusted)


class Comparisons:
    """Differences between estimates, and their ranks."""

    _inference: Inference
    _report: Report

    def pairwise(
        self, alpha: float = 0.05, method: str | None = None, *, select: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Compare every two estimates, with intervals and p-values that hold for all at once.

        The differences use the joint covariance, so groups that share clusters, such as systems
        scored on the same documents, are compared as pairs.

        Parameters
        ----------
        alpha : float
            The probability that any of the intervals misses.
        method : {"wald", "guarded"}, optional
            The kind of interval, as in `conf_int`. The p-values are Wald's, unless both the fit
            and this interval are guarded.
        select : list of str, optional
            The names of the estimates to compare. By default, all.

        Returns
        -------
        pandas.DataFrame
            Indexed by the names (a, b), with the `estimate` of a less b, its `std_err`, `lower`
            and `upper` limits, and the `pvalue` of no difference, adjusted for all the pairs.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> res.pairwise()[["estimate", "lower", "upper"]].round(1)
                                     estimate  lower  upper
        a             b
        volume[hills] volume[plain]     -15.3  -28.9   -1.7
        """
        interval = self._comparison_interval(alpha, method)
        chosen = _comparable(self._inference, select)
        wald = _wald_intervals(chosen)
        shown = _intervals(chosen, interval.method, wald)
        guarded_tests = interval.for_tests(self._report.default_method).method == "guarded"
        tested = shown if guarded_tests else wald
        lower, upper = shown.limits(alpha)
        columns = {
            "estimate": wald.pointwise.params,
            "std_err": wald.pointwise.bse,
            "lower": lower,
            "upper": upper,
            "pvalue": tested.pvalues(),
        }
        names = chosen.estimates.names
        index = pd.MultiIndex([names, names], wald.differences.pairs, names=["a", "b"])
        return pd.DataFrame(columns, index)

    def ranks(
        self, alpha: float = 0.05, method: str | None = None, *, select: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Rank the estimates from the largest down, with the ranks that each could truly have.

        An estimate's best rank is 1 plus the number that `pairwise` finds larger, and its worst
        is the last less the number found smaller.

        Parameters
        ----------
        alpha : float
            The probability that any true rank lies outside its limits.
        method, select
            As in `pairwise`.

        Returns
        -------
        pandas.DataFrame
            Indexed as `params`, with the columns `rank`, `best` and `worst`. Rank 1 is the largest.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(2000, random_state=0)  # keep 2,000 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="district").fit()
        >>> res.ranks().head(3)
                   rank  best  worst
        volume[A]     9     6     13
        volume[B]    15    14     16
        volume[C]     1     1      3
        """
        interval = self._comparison_interval(alpha, method)
        chosen = _comparable(self._inference, select)
        intervals = _intervals(chosen, interval.method, _wald_intervals(chosen))
        lower, upper = intervals.limits(alpha)
        first, second = intervals.differences.pairs
        winners = np.concatenate([first[lower > 0], second[upper < 0]])
        losers = np.concatenate([second[lower > 0], first[upper < 0]])
        estimates = chosen.estimates
        count = len(estimates.names)
        columns = {
            "rank": stats.rankdata(-estimates.params, "min").astype(int),
            "best": 1 + np.bincount(losers, minlength=count),
            "worst": count - np.bincount(winners, minlength=count),
        }
        return pd.DataFrame(columns, estimates.names)

    def _comparison_interval(self, alpha: float, method: str | None) -> Interval:
        if method not in (None, "wald", "guarded"):
            raise DataError(f'Comparisons take method="wald" or "guarded", not {method!r}.')
        return Interval(alpha, method or self._report.default_method)


def _comparable(inference: Inference, select: Sequence[str] | None) -> Inference:
    """Return the estimates to compare, or refuse too few or too many."""
    chosen = inference if select is None else _selected(inference, select)
    count = len(chosen.estimates.names)
    has_bounds = isinstance(chosen.guard, Guard) and chosen.guard.robust.bounds is not None
    most = _MOST_WITH_BOUNDS if has_bounds else _MOST_COMPARED
    if not 2 <= count <= most:
        raise DataError(
            f"Comparisons need from 2 to {most:,} estimates, and there are {count:,}. Use by= to "
            "get several, or select= to compare fewer."
        )
    if chosen.estimates.shrunken:
        warn(
            "Shrinking hides the differences of unusual groups, so these comparisons hold only "
            'if the groups scatter normally around one line. Use pool="slopes" to compare them.'
        )
    return chosen


def _selected(inference: Inference, select: Sequence[str]) -> Inference:
    estimates = inference.estimates
    rows = pd.unique(choose_rows(estimates.names, estimates.params, False, select))
    picks = sparse.csr_array(sparse.identity(len(estimates.names)))[rows]
    chosen = inference.transformed(Linear([estimates.names[row] for row in rows], compact(picks)))
    bounds = estimates.bounds and [estimates.bounds[row] for row in rows]
    return replace(chosen, estimates=replace(chosen.estimates, bounds=bounds))


def _wald_intervals(chosen: Inference) -> _PairwiseIntervals:
    differences = Differences(chosen.estimates)
    return _PairwiseIntervals(differences, differences.wald)


def _intervals(chosen: Inference, method: str, wald: _PairwiseIntervals) -> _PairwiseIntervals:
    """Return the intervals of a method. Quantiles' standard errors fail under ties."""
    quantiles = chosen.estimates.bounds is not None and isinstance(chosen.guard, Guard)
    if method == "wald" and not quantiles:
        _warn_if_certain(wald.differences)
        return wald
    guard = chosen.require_guard()
    differences = Differences(guard.robust)
    return _PairwiseIntervals(differences, differences.guarded(guard))


def _warn_if_certain(differences: Differences) -> None:
    gaps = differences.wald
    certain = np.flatnonzero((gaps.bse == 0) & (gaps.params != 0))
    if len(certain):
        names = differences.estimates.names
        pair = listing(names[side[certain[0]]] for side in differences.pairs)
        warn(
            f"The difference between {pair} has a standard error of zero, so it counts as "
            'certain. Use method="guarded".'
        )


# Reading which estimates an argument means.


def choose_rows(names: list[str], params: Array, sort: bool, select: Any) -> Array:
    """Return the positions of the estimates that `select` means, the largest first if `sort`."""
    rows = np.arange(len(names))
    if select is not None and not isinstance(select, slice):
        wanted = _wanted(names, select)
        places = {name: place for place, name in enumerate(names)}
        unknown = [name for name in wanted if name not in places]
        if unknown:
            raise DataError(f"select has {listing(unknown)}; the estimates are {listing(names)}.")
        rows = np.array([places[name] for name in wanted], dtype=int)
    if sort:
        rows = rows[np.argsort(-params[rows], kind="stable")]
    if isinstance(select, slice):
        rows = rows[select]
    if not len(rows):
        raise DataError("select leaves no estimate.")
    return rows


def _wanted(names: list[str], select: Any) -> list[Any]:
    """Return the names that `select` lists, or marks as true."""
    if isinstance(select, str):
        return [select]
    if not isinstance(select, Iterable):
        raise DataError(f"select takes names, or a slice such as slice(10), not {select!r}.")
    values = list(select)
    if not values or not all(isinstance(value, bool | np.bool_) for value in values):
        return values
    if len(values) != len(names):
        raise DataError(f"select needs true or false for each of the {len(names):,} estimates.")
    marked = select.index if isinstance(select, pd.Series) else names
    return [name for name, value in zip(marked, values, strict=True) if value]


def per_estimate(values: Any, argument: str, names: list[str]) -> Array:
    """Return a number for each estimate, from one number, a list, or a mapping by name or group."""
    keys = []
    try:
        if isinstance(values, Mapping | pd.Series):
            keys = list(values.keys())
            values = _by_name_or_group(dict(values), names)
        numbers = np.broadcast_to(np.asarray(values, dtype=float), len(names))
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isfinite(numbers).all():
        return numbers
    message = f"{argument} must be a number, or one for each of {listing(names)}."
    if keys:
        message += f" Its keys must be those names or their groups, and are {listing(keys)}."
    raise DataError(message)


def _by_name_or_group(values: dict[Any, Any], names: list[str]) -> list[Any] | None:
    """Put values in the estimates' order, or return None if they are not for just those."""
    if values.keys() == set(names):
        return [values[name] for name in names]
    by_suffix = {
        suffix(key if isinstance(key, tuple) else [key]): value for key, value in values.items()
    }
    suffixes = [_longest_ending(name, by_suffix) for name in names]
    if None in suffixes or len(set(suffixes)) != len(values):
        return None
    return [by_suffix[str(ending)] for ending in suffixes]


def _longest_ending(name: str, endings: Mapping[str, Any]) -> str | None:
    """Return the longest of the endings that the name has, as a group's may hold a bracket."""
    return next((name[at:] for at in range(len(name)) if name[at:] in endings), None)
