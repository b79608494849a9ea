"""One group's statistic: its three values, and their bootstrap replicates.

Theta is the function's value on the labeled rows. With the proxies in the gold-standard columns'
places, gamma_labeled is its value on those rows, and gamma_all on every row.

A resample is the number of times that each unit is taken. A unit is a cluster, or else a row.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.errors import DataError, listing
from ssinference.estimators.statistic.function import (
    FunctionFailure,
    UserFunction,
    counting_warnings,
)
from ssinference.estimators.statistic.rows import RowsInMemory
from ssinference.io.base import Progress

THETA, GAMMA_LABELED, GAMMA_ALL = range(3)
_WITH_PREDICTIONS = " with the predictions in the gold-standard columns' places"


class GroupStatistic:
    """The function on one group's rows.

    Attributes
    ----------
    labeled, all_rows
        The places of its labeled rows, and of the rows behind gamma_all.
    names, values : (k,), (3, k)
        The function's names, and theta, gamma_labeled and gamma_all.
    """

    def __init__(
        self, function: UserFunction, rows: RowsInMemory, members: Array, ideal: bool
    ) -> None:
        self.function = function
        self.rows = rows
        self.labeled = members[members < rows.nobs]
        self.all_rows = members[len(self.labeled) :] if ideal else members
        self.has_others = len(members) > len(self.labeled)
        self.weighted = bool(
            np.ptp(rows.two_phase_weights[self.labeled]) > 0
            or np.ptp(rows.weights[self.all_rows]) > 0
        )
        if self.weighted and not function.takes_weights:
            raise DataError(
                "The rows have unequal weights or labeling probabilities, which reach the function "
                "as sample_weight=, and it takes no such argument. Write it as function(rows, "
                "sample_weight), and pass that on to every sum, metric and fit in it."
            )
        # A resample's labeling probabilities differ even if the sample's do not.
        if rows.label_strata is not None:
            self.weighted = function.takes_weights
        self.names, self.values = self._first_values()

    def _first_values(self) -> tuple[list[str], Array]:
        rows = self.rows
        where = "On the labeled rows"
        try:
            frame = fresh_frame(rows.true, self.labeled)
            theta = self.function.named_values(frame, self.weights_of(self.labeled))
            self.names = list(theta)
            values = np.tile(list(theta.values()), (3, 1))
            if self.has_others:
                where += _WITH_PREDICTIONS
                values[GAMMA_LABELED] = self.call(
                    rows.predicted, self.labeled, rows.two_phase_weights
                )
                where = "On all rows" + _WITH_PREDICTIONS
                values[GAMMA_ALL] = self.call(rows.predicted, self.all_rows, rows.weights)
        except FunctionFailure as failure:
            message = f"{where}, the function {failure}."
            raise DataError(message + self._advice(failure)) from failure.__cause__
        return self.names, values

    def _advice(self, failure: FunctionFailure) -> str:
        for name, advice in self.rows.withheld.items():
            if f"'{name}'" in str(failure):
                return f" {advice}"
        if isinstance(failure.__cause__, KeyError | AttributeError) or "NameError" in str(failure):
            return f" It sees only columns that every row has: {listing(self.rows.true, 12)}."
        if "other names" in str(failure):
            return " Make it return the same names on any rows, or label rows of every level."
        return ""

    def weights_of(self, labeled: Array) -> Array | None:
        """Return the weights of some labeled rows, or None if the function is to get none."""
        return self.rows.two_phase_weights[labeled] if self.weighted else None

    def call(self, frame: pd.DataFrame, places: Array, weights: Array) -> Array:
        """Return the function's values (k,) on some rows, given the weights of all."""
        own_weights = weights[places] if self.weighted else None
        return self.function.values(fresh_frame(frame, places), own_weights, self.names)

    def resampled(self, labeled: Array, all_rows: Array | None, two_phase_weights: Array) -> Array:
        """Return the values (3, k) on a resample. Without `all_rows`, gamma_all is held fixed."""
        if not len(labeled):
            raise FunctionFailure("had no labeled row to work on")
        values = self.values.copy()
        values[THETA] = self.call(self.rows.true, labeled, two_phase_weights)
        if not self.has_others:
            return np.tile(values[THETA], (3, 1))
        try:
            values[GAMMA_LABELED] = self.call(self.rows.predicted, labeled, two_phase_weights)
            if all_rows is not None:
                values[GAMMA_ALL] = self.call(self.rows.predicted, all_rows, self.rows.weights)
        except FunctionFailure as failure:
            raise FunctionFailure(f"{failure} with the predictions") from failure.__cause__
        return values


def fresh_frame(frame: pd.DataFrame, places: Array) -> pd.DataFrame:
    """Return some rows as a frame that shares no memory, with an index that has no duplicate."""
    rows = frame.take(places)
    if len(places) == len(frame) and (np.diff(places) == 1).all():  # pandas then gives a view
        rows = rows.copy()
    rows.index = pd.RangeIndex(len(places))
    return rows


@dataclass(frozen=True)
class ResampledUnits:
    """The U units that are resampled together, and the unit of each row of some groups.

    Attributes
    ----------
    strata : (U,)
        Each unit's stratum.
    labeled, all_rows
        For each group, the units of its labeled rows, and of the rows behind gamma_all. The latter
        are None if only the labeled rows are resampled.
    reweigh
        From the units' counts, the weights (n,) of the labeled rows, if resampling moves those.
    """

    strata: Array
    labeled: Sequence[Array]
    all_rows: Sequence[Array | None]
    reweigh: Callable[[Array], Array] | None = None

    @property
    def with_labels(self) -> Array:
        """The units that hold a labeled row."""
        return np.unique(np.concatenate(self.labeled))


@dataclass
class Replicates:
    """Some groups' K values on B resamples.

    Attributes
    ----------
    values : (3, B, K)
        Theta, gamma_labeled and gamma_all; NaN where the function failed on that group.
    counts : (B, labeled units)
        How often each unit with labels was taken.
    failures, warnings
        Each group's reasons for those failures, and the function's own warnings, with their counts.
    """

    values: Array
    counts: Array
    failures: list[Counter[str]]
    warnings: Counter[str] = field(default_factory=Counter)


def replicate(
    groups: Sequence[GroupStatistic],
    units: ResampledUnits,
    resamples: Iterable[Array],
    bar: Progress,
) -> Replicates:
    """Evaluate each group on resamples, which are given as the units' counts."""
    with_labels = units.with_labels
    failures = [Counter[str]() for _ in groups]
    warnings = Counter[str]()
    values = []
    label_counts = []
    with counting_warnings(warnings):
        for counts in resamples:
            two_phase_weights = (
                units.reweigh(counts) if units.reweigh else groups[0].rows.two_phase_weights
            )
            by_group = []
            for index, group in enumerate(groups):
                labeled = np.repeat(group.labeled, counts[units.labeled[index]])
                all_rows = units.all_rows[index]
                if all_rows is not None:
                    all_rows = np.repeat(group.all_rows, counts[all_rows])
                try:
                    by_group.append(group.resampled(labeled, all_rows, two_phase_weights))
                except FunctionFailure as failure:
                    failures[index][str(failure)] += 1
                    by_group.append(np.full(group.values.shape, np.nan))
            values.append(np.hstack(by_group))
            label_counts.append(counts[with_labels].astype(np.uint8))
            bar.advance(1)
    return Replicates(np.stack(values, axis=1), np.array(label_counts), failures, warnings)


def describe_failures(reasons: Counter[str], reps: int) -> str:
    """Say on how many resamples the function failed, and the commonest reasons."""
    common = reasons.most_common(3)
    parts = [f"{reason} on {count:,}" for reason, count in common]
    if rest := reasons.total() - sum(count for _, count in common):
        parts.append(f"failed otherwise on {rest:,}")
    return f"{reasons.total():,} of {reps:,} resamples: it {'; it '.join(parts)}"


def bootstrap_counts(strata: Array, reps: int, seed: int) -> Iterator[Array]:
    """Yield `reps` counts (U,), for units that lie in these `strata` (U,), numbered from 0.

    Each stratum of n units sets one aside at random, and draws n times from the others. That is
    Hesterberg's bootknife. It gives a mean the unbiased variance, of which the plain bootstrap has
    (n - 1) / n, and so only half in a stratum of two. Only whole numbers are drawn, so a seed gives
    the same resamples on every processor.
    """
    rng = np.random.default_rng(seed)
    order = np.argsort(strata, kind="stable")
    sorted_strata = strata[order]
    sizes = np.bincount(strata)
    starts = (np.cumsum(sizes) - sizes)[sorted_strata]
    others = sizes[sorted_strata] - 1
    choices = np.maximum(others, 1) if len(sizes) > 1 else max(len(strata) - 1, 1)
    for _ in range(reps):
        set_aside = rng.integers(np.maximum(sizes, 1))[sorted_strata]
        picks = rng.integers(choices, size=len(strata))
        picks += (picks >= set_aside) & (others > 0)
        yield np.bincount(order[starts + picks], minlength=len(strata))


def jackknife_counts(units: int) -> Iterator[Array]:
    """Yield the counts (U,) that leave out each unit in turn."""
    yield from 1 - np.eye(units, dtype=int)


def deviations(replicates: Array) -> Array:
    """Return D (B, K), with D'D the covariance of B replicates. A NaN counts as no replicate."""
    usable = ~np.isnan(replicates)
    count = usable.sum(axis=0)
    # Measured from one replicate first, so that a constant's deviations are exactly zero.
    offsets = replicates - replicates[usable.argmax(axis=0), np.arange(len(count))]
    centred = np.where(usable, offsets - np.nansum(offsets, axis=0) / count, 0)
    return np.asarray(centred / np.sqrt(np.maximum(count - 1, 1)))


def unit_terms(counts: Array, spread: Array) -> Array:
    """Return each unit's influence u (U, K): the covariance of its count with the replicates.

    That is Efron's infinitesimal jackknife. `counts` is (B, U), and `spread` is D (B, K).
    """
    terms = np.zeros((counts.shape[1], spread.shape[1]))
    for start in range(0, len(counts), 50):  # all the counts as floats might not fit in memory
        terms += counts[start : start + 50].T @ spread[start : start + 50]
    return np.asarray(terms / np.sqrt(len(counts) - 1))


def satterthwaite_df(terms: Array, variances: Array, reps: int) -> Array:
    """Return 2 V^2 / var(V), the degrees of freedom of variances V (K,) with these terms (U, K).

    var(V) is the sum of (u^2 - mean of u^2)^2, less what the bootstrap's noise of V / B in each u
    adds to it. A statistic that rests on a few of the rows, such as a rare class's, has few.
    """
    squares = ratio(terms**2, variances)
    noise = 1 / reps
    signal = np.maximum(squares.sum(axis=0) - len(terms) * noise, 0)
    spread = len(terms) * (squares.var(axis=0) - 2 * noise**2) - 4 * noise * signal
    return np.asarray(2 / np.maximum(spread, 1e-12))


def jackknife_variances(changes: Array, strata: Array) -> Array:
    """Return CR3's variances (K,), from the change (G, K) when each of G clusters is left out."""
    changes = np.nan_to_num(changes)
    kept = 1 - 1 / len(changes)
    if not strata.any():
        return np.asarray(kept * np.sum(changes**2, axis=0))
    within = [changes[strata == stratum] for stratum in np.unique(strata)]
    variances = [len(part) * part.var(axis=0, ddof=1) for part in within if len(part) > 1]
    return np.asarray(kept**2 * np.sum(variances, axis=0))
