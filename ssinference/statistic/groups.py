"""One group's statistic: its three values, and their replicates on resamples.

The function is called three times. Theta is its value on the labeled rows. With the stand-ins in
the costly columns' places, gamma_labeled is its value on those rows, and gamma_all on every row.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, listing
from ssinference.statistic.function import FunctionFailure, UserFunction, counting_warnings
from ssinference.statistic.rows import RowsInMemory
from ssinference.tables.progress import Progress

THETA, GAMMA_LABELED, GAMMA_ALL = range(3)
_WITH_STAND_INS = " with the stand-ins in the costly columns' places"


class GroupStatistic:
    """The function on one group's rows.

    Attributes
    ----------
    labeled, whole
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
        self.whole = members[len(self.labeled) :] if ideal else members
        self.has_others = len(members) > len(self.labeled)
        self.weighted = bool(
            np.ptp(rows.fit_weights[self.labeled]) > 0 or np.ptp(rows.weights[self.whole]) > 0
        )
        if self.weighted and not function.takes_weights:
            raise DataError(
                "The rows have unequal weights or chances of a label, which reach the function as "
                "sample_weight=, and it takes no such argument. Write it as function(rows, "
                "sample_weight), and pass that on to every sum, metric and fit in it."
            )
        if rows.label_strata is not None:  # a resample's chances differ even if the sample's do not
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
                where += _WITH_STAND_INS
                values[GAMMA_LABELED] = self.call(rows.guessed, self.labeled, rows.fit_weights)
                where = "On all rows" + _WITH_STAND_INS
                values[GAMMA_ALL] = self.call(rows.guessed, self.whole, rows.weights)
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
        return self.rows.fit_weights[labeled] if self.weighted else None

    def call(self, frame: pd.DataFrame, places: Array, weights: Array) -> Array:
        """Return the function's values (k,) on some rows, given the weights of all."""
        own_weights = weights[places] if self.weighted else None
        return self.function.values(fresh_frame(frame, places), own_weights, self.names)

    def resampled(self, labeled: Array, whole: Array | None, fit_weights: Array) -> Array:
        """Return the values (3, k) on a resample. Without `whole`, gamma_all is held fixed."""
        if not len(labeled):
            raise FunctionFailure("had no labeled row to work on")
        values = self.values.copy()
        values[THETA] = self.call(self.rows.true, labeled, fit_weights)
        if not self.has_others:
            return np.tile(values[THETA], (3, 1))
        try:
            values[GAMMA_LABELED] = self.call(self.rows.guessed, labeled, fit_weights)
            if whole is not None:
                values[GAMMA_ALL] = self.call(self.rows.guessed, whole, self.rows.weights)
        except FunctionFailure as failure:
            raise FunctionFailure(f"{failure} with the stand-ins") from failure.__cause__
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
    labeled, whole
        For each group, the units of its labeled rows, and of the rows behind gamma_all. The latter
        are None if only the labeled rows are resampled.
    reweigh
        From the units' counts, the weights (n,) of the labeled rows, if resampling moves those.
    """

    strata: Array
    labeled: Sequence[Array]
    whole: Sequence[Array | None]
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
            fit_weights = units.reweigh(counts) if units.reweigh else groups[0].rows.fit_weights
            by_group = []
            for index, group in enumerate(groups):
                labeled = np.repeat(group.labeled, counts[units.labeled[index]])
                whole = units.whole[index]
                if whole is not None:
                    whole = np.repeat(group.whole, counts[whole])
                try:
                    by_group.append(group.resampled(labeled, whole, fit_weights))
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
