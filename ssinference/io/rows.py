"""Blocks of a table to clean rows: typed, complete and finite, with every loss counted."""

from __future__ import annotations

import difflib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssinference.arrays.grouping import Grouping, numbered
from ssinference.errors import DataError, listing
from ssinference.io.columns import (
    Coded,
    Column,
    ColumnType,
    encode_ids,
    exact_integers,
    folded,
    gaps,
    row_number,
)
from ssinference.io.identifiers import Spelling, is_gap, text_of

# Counts of what happened to rows, keyed by an event and its details: ("filled", "age").
Tally = Counter[tuple[Any, ...]]


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, as arrays."""

    size: int
    where: str
    position: int | NDArray[Any]  # the first row's position in its table, or every row's
    columns: dict[str, Column]
    keys: dict[str, Coded] = field(default_factory=dict)  # the columns of `by` and the treatment
    weights: NDArray[Any] | None = None
    # Codes of each row's group, cluster or stratum, and for some of those what they stand for.
    cells: dict[str, NDArray[Any]] = field(default_factory=dict)
    ids: dict[str, NDArray[Any]] = field(default_factory=dict)
    # Columns of large integers once more, with the digits that their floats lack.
    integers: dict[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def positions(self) -> NDArray[Any]:
        if isinstance(self.position, int):
            return np.arange(self.position, self.position + self.size)
        return self.position

    def take(self, rows: slice | NDArray[Any]) -> Rows:
        """Select rows by a slice, which copies nothing, or by their positions."""
        position: int | NDArray[Any]
        if isinstance(rows, slice) and isinstance(self.position, int):
            start, stop, _ = rows.indices(self.size)
            size = stop - start
            position = self.position + start
        else:
            position = self.positions[rows]
            size = len(position)
        return Rows(
            size,
            self.where,
            position,
            {name: column[rows] for name, column in self.columns.items()},
            {name: key[rows] for name, key in self.keys.items()},
            None if self.weights is None else self.weights[rows],
            {name: codes[rows] for name, codes in self.cells.items()},
            self.ids,
            {name: column[rows] for name, column in self.integers.items()},
        )

    def place(self, row: int) -> str:
        """Name a row for a message."""
        return f"row {row_number(self.position, row)} of {self.where}"

    def groups(self, names: Sequence[str]) -> Coded:
        """Return each row's combination of the named keys; no keys give one group."""
        if not names:
            return Coded(np.zeros(self.size, np.intp), [()])
        return cross([self.keys[name] for name in names])

    def grouped(self, names: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], NDArray[Any]]]:
        """Yield each of those combinations with its rows."""
        if self.size:
            groups = self.groups(names)
            members = Grouping(groups.codes, len(groups.values), groups.codes).members
            yield from zip(groups.values, members, strict=True)


def cross(columns: Sequence[Coded]) -> Coded:
    """Return each row's combination of some columns' values, as a tuple, in the columns' order."""
    codes, examples = numbered(*(column.codes for column in columns))
    order = np.lexsort([column.codes[examples] for column in reversed(columns)])
    if (np.diff(order) < 0).any():
        codes = np.argsort(order).take(codes)
    values = [
        [column.values[code] for code in column.codes[examples[order]].tolist()]
        for column in columns
    ]
    return Coded(codes, list(zip(*values, strict=True)))


def flag_name(column: str) -> str:
    """Name a column's missing indicator, which marks the rows where it was imputed."""
    return f"missing({column})"


@dataclass(frozen=True)
class Schema:
    """Which columns a table must have, their types, and what becomes of missing values."""

    types: dict[str, ColumnType]
    keys: dict[str, ColumnType] = field(default_factory=dict)
    missing: str = "drop"
    fills: dict[str, Any] = field(default_factory=dict)
    flagged: tuple[str, ...] = ()
    weights: str | None = None
    label_prob: str | None = None

    @property
    def names(self) -> list[str]:
        roles = (self.weights, self.label_prob)
        return list(dict.fromkeys([*self.types, *self.keys, *filter(None, roles)]))

    @property
    def text(self) -> dict[str, Any]:
        """The `text` of a pass that reads these columns."""
        return text_of(type_.spelling for type_ in (*self.types.values(), *self.keys.values()))

    def convert(self, frame: Any, where: str, position: int | NDArray[Any]) -> Rows:
        """Type the columns of a frame, or of a dict with `position` for every row.

        Missing values are still in them: `complete` sees to those.
        """
        columns = {n: t.convert(frame[n], where, position) for n, t in self.types.items()}
        keys: dict[str, Any] = {n: t.convert(frame[n], where) for n, t in self.keys.items()}
        exact = {n: exact_integers(frame[n]) for n, t in self.types.items() if t.large}
        integers = {name: column for name, column in exact.items() if column is not None}
        size = len(frame if isinstance(position, int) else position)
        rows = Rows(size, where, position, columns, keys, integers=integers)
        if self.weights is not None:
            rows = replace(rows, weights=_read_weights(frame[self.weights], rows))
        return rows

    def complete(self, rows: Rows, tally: Tally) -> Rows:
        """Drop, impute or refuse the missing values, as `missing` says."""
        columns = dict(rows.columns)
        integers = dict(rows.integers)
        dropped = None
        columns.update({flag_name(name): np.zeros(rows.size) for name in self.flagged})
        for name, column in (*rows.columns.items(), *rows.keys.items()):
            absent = _find_gaps(name, column, rows)
            if absent is None:
                continue
            if self.missing == "raise":
                raise DataError(
                    f"Column {name!r} is missing in {rows.place(int(absent.argmax()))}. Fill the "
                    'gaps, or pass missing="indicator" or missing="drop".'
                )
            if name in self.fills and name not in rows.keys:
                columns[name] = _filled(column, absent, self.fills[name])
                if name in integers:
                    integers[name] = integers[name].copy()
                    integers[name][absent] = int(self.fills[name])
                columns[flag_name(name)] = absent.astype(float)
                tally["filled", name] += int(absent.sum())
            else:
                dropped = absent if dropped is None else dropped | absent
                tally["gaps", name] += int(absent.sum())
        if dropped is not None:
            tally["incomplete",] += int(dropped.sum())
        if rows.weights is not None and not rows.weights.all():
            weightless = rows.weights == 0 if dropped is None else (rows.weights == 0) & ~dropped
            tally["weightless",] += int(weightless.sum())
            dropped = weightless if dropped is None else dropped | weightless
        if self.fills:
            rows = replace(rows, columns=columns, integers=integers)
        return rows if dropped is None else rows.take(np.flatnonzero(~dropped))

    def with_fills(self, labeled: Rows, names: Iterable[str], discrete: Collection[str]) -> Schema:
        """Learn the value to impute in each named column: its labeled mean, or its mode."""
        fills = dict[str, Any]()
        flagged = []
        for name in names:
            column = labeled.columns[name]
            absent = gaps(column)
            seen = column[~absent]
            if isinstance(seen, Coded):
                fills[name] = np.bincount(seen.codes).argmax()
            elif name in discrete or self.types[name].kind != "number":
                exact = labeled.integers[name][~absent] if name in labeled.integers else seen
                values, counts = np.unique(exact, return_counts=True)
                fills[name] = values[counts.argmax()]
            else:
                fills[name] = seen[np.isfinite(seen)].mean()
            if absent.any():
                flagged.append(name)
        return replace(self, fills=fills, flagged=tuple(flagged))


def _find_gaps(name: str, column: Column, rows: Rows) -> NDArray[np.bool_] | None:
    if not isinstance(column, Coded) and column.dtype.kind == "f":
        # One cheap pass clears the usual column; only a suspect one is looked at row by row.
        with np.errstate(all="ignore"):
            if math.isfinite(np.add.reduce(column)):
                return None
        infinite = np.isinf(column)
        if infinite.any():
            raise DataError(
                f"Column {name!r} is infinite in {rows.place(int(infinite.argmax()))}. Correct "
                "the value, or make it missing."
            )
    absent = gaps(column)
    return absent if absent.any() else None


def _filled(column: Column, absent: NDArray[np.bool_], fill: Any) -> Column:
    if isinstance(column, Coded):
        return Coded(np.where(absent, fill, column.codes), column.values)
    return np.where(absent, np.asarray(fill, dtype=column.dtype), column)


def _read_numbers(series: pd.Series, rows: Rows) -> NDArray[Any]:
    column = ColumnType(str(series.name), "number").convert(series, rows.where, rows.position)
    return np.asarray(column)


def _require(valid: NDArray[np.bool_], series: pd.Series, rows: Rows, rule: str) -> None:
    if not valid.all():
        row = int(valid.argmin())
        cell = series.iloc[row]
        value = "missing" if pd.isna(cell) or is_gap(cell) else cell
        raise DataError(f"Column {series.name!r} is {value} in {rows.place(row)}, but {rule}.")


def _read_weights(series: pd.Series, rows: Rows) -> NDArray[Any]:
    weights = _read_numbers(series, rows)
    rule = "weights must be present, finite and not negative on every row"
    _require((weights >= 0) & (weights < np.inf), series, rows, rule)
    return weights


def read_probabilities(series: pd.Series, rows: Rows, required: bool) -> NDArray[Any]:
    """Read `label_prob`, which rows without a label may leave out but may not set to 0."""
    probabilities = _read_numbers(series, rows)
    valid = (probabilities > 0) & (probabilities <= 1)
    rule = "label_prob must be above 0 and at most 1, so that every row could have been labeled"
    _require(valid if required else valid | np.isnan(probabilities), series, rows, rule)
    return probabilities


def read_clusters(series: pd.Series, rows: Rows, spelling: Spelling | None = None) -> Coded:
    """Read the cluster of every row."""
    clusters = encode_ids(series, spelling, rows.where)
    _require(clusters.codes >= 0, series, rows, "every row needs a cluster or stratum, or its time")
    return clusters


def suggestion(name: str, columns: Sequence[str]) -> str:
    """Say what an absent column may have been meant to be."""
    names = [column for column in columns if isinstance(column, str)]
    lookalikes = [column for column in names if folded(column) == folded(name)]
    if lookalikes:
        return (
            f"It has {listing(lookalikes)}, which differs only in case or spaces: spell them alike."
        )
    close = difflib.get_close_matches(name, names, n=2)
    if close:
        return f"Did you mean {listing(close)}?"
    return f"Its columns are {listing(columns, 12)}."


def require_columns(needed: Iterable[str], columns: Sequence[str], table: str) -> None:
    """Refuse a table that lacks a column."""
    present = set(columns)
    for name in needed:
        if name not in present:
            raise DataError(f"Column {name!r} is absent from {table}. {suggestion(name, columns)}")
