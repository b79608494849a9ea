"""The range of a discrete response, which says how large an error the labels may have missed.

It spans the labels of every group and arm, and whatever else the response's formula can give. So
the difference of two 0/1 columns lies in [-1, 1], though no label may be -1.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, numbered
from ssinference.errors import DataError
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import NumericFactor
from ssinference.formula.terms import Expression
from ssinference.io.columns import Coded, Column, ColumnType
from ssinference.io.rows import Rows

FEW_VALUES = 20  # of a discrete response
_FEW_ERRORS = 6
_MOST_CROSSED = 12  # columns


class Ranges(NamedTuple):
    """What is known of r responses on n labeled rows. Each array is (n, r).

    Attributes
    ----------
    error_sizes
        The distance from each label to the farther end of its range, times `unseen_share`. That is
        0 for a continuous response.
    least, greatest
        The ends, where no value can lie beyond them, and otherwise infinities.
    """

    error_sizes: Array
    least: Array
    greatest: Array

    def take(self, rows: Array) -> Ranges:
        """Select some of the rows."""
        return Ranges(*(values[rows] for values in self))


def response_range(
    response: Expression,
    values: Array,
    types: Mapping[str, ColumnType],
    rows: Rows,
    groups: Grouping,
    covariates: Sequence[Column],
) -> Array:
    """Return the three fields of `Ranges`, (3, n, r), for one response's `values` (n, r).

    If the labels of all groups together are continuous, each group has a range of its own.
    """
    possible = np.empty(0)
    known = False
    if response.column and not response.categorical:
        signed = any(_is_signed_verdict(column, values[:, 0]) for column in covariates)
        possible = np.array([-1.0, 1.0] if signed else [])
    elif not response.categorical and len(response.columns) <= _MOST_CROSSED:
        number = NumericFactor(Evaluator(response, types, rows), width=1)
        with suppress(DataError):  # the code may refuse values that no row has together
            (possible,) = number.evaluate(_corners(rows, response.columns))
            known = all(_is_among(rows.columns[name], (0, 1)) for name in response.columns)
    possible = possible[np.isfinite(possible)]

    own = groups
    together = Grouping.single(groups.weights)
    if known or groups.count == 1 or count_steps(values, together).all():
        groups = together
    steps = np.maximum(count_steps(values, groups), known)
    least = np.minimum(-groups.maxima(-values), possible.min(initial=np.inf))
    greatest = np.maximum(groups.maxima(values), possible.max(initial=-np.inf))
    binary = groups.is_binary(values) & (least >= 0) & (greatest <= 1)
    least[binary] = 0
    greatest[binary] = 1
    sizes = np.maximum(values - groups.by_row(least), groups.by_row(greatest) - values)
    ends = np.where(binary | known, [least, greatest], [[[-np.inf]], [[np.inf]]])
    errors = own.by_row(_fewest_errors(values[:, 0], own, covariates)) if steps.max() > 1 else 0
    shares = unseen_share(np.reshape(errors, (-1, 1)), groups.by_row(steps))
    return np.array(np.broadcast_arrays(sizes * shares, *map(groups.by_row, ends)))


def unseen_share(errors: Array | int, steps: Array | int) -> Array:
    """Return how much of a range of so many steps an unseen error spans, after some were seen.

    That is all of it at first. Many errors show their own size, so it then fades to one step.
    """
    share = np.clip(_FEW_ERRORS / np.maximum(errors, 1), 1 / np.maximum(steps, 1), 1)
    return np.where(steps, share, 0)


def _fewest_errors(labels: Array, groups: Grouping, covariates: Sequence[Column]) -> Array:
    """Count each group's labels (G,) that the best discrete column, or a constant, gets wrong."""
    fewest = groups.sizes
    answers, _ = pd.factorize(labels)
    for column in (np.zeros(len(labels)), *covariates):
        codes, levels = pd.factorize(column.codes if isinstance(column, Coded) else column)
        if len(levels) <= FEW_VALUES:  # each level predicts its commonest label
            cells, examples = numbered(groups.codes, codes)
            pairs, _ = numbered(cells, answers)
            by_cell = Grouping(cells, len(examples), groups.weights)
            right = by_cell.maxima(1.0 * np.bincount(pairs)[pairs, None])[:, 0]
            fewest = np.minimum(fewest, groups.sizes - groups.take(examples).sum(right))
    return fewest


def count_steps(values: Array, groups: Grouping) -> Array:
    """Count the steps (G, r) between each group's `values` (n, r): at least 1, or 0 if continuous.

    Values are discrete if they are few, and come twice each on average.
    """
    distinct = np.transpose([groups.count_distinct(pd.factorize(each)[0]) for each in values.T])
    discrete = distinct <= np.clip(groups.sizes // 2, 2, FEW_VALUES)[:, None]
    return np.asarray(np.maximum(distinct - 1, 1) * discrete)


def _corners(rows: Rows, names: Iterable[str]) -> Rows:
    """Return rows that cross the ends of some columns. Those of a 0/1 column are 0 and 1."""
    ends = {}
    for name in names:
        column = rows.columns[name]
        values = column.codes if isinstance(column, Coded) else column
        last = max(pd.notna(values).sum() - 1, 0)  # gaps are sorted after it
        ends[name] = column[np.argsort(values)[[0, last]]]
        if _is_among(column, (0, 1)):
            ends[name] = np.array([0, 1], values.dtype)
    picks = np.array(list(itertools.product((0, 1), repeat=len(ends))))
    columns = {name: ends[name][pick] for name, pick in zip(ends, picks.T, strict=True)}
    return replace(rows.take(np.zeros(len(picks), np.intp)), columns=columns, integers={})


def _is_signed_verdict(column: Column, labels: Array) -> bool:
    """Tell whether a column predicts the labels as a loss, a tie or a win, and has a loss."""
    has_loss = _is_among(column, (-1, 0, 1)) and not _is_among(column, (0, 1))
    return has_loss and bool(np.mean(column == labels) > 0.5)


def _is_among(column: Column, values: tuple[int, ...]) -> bool:
    if isinstance(column, Coded) or column.dtype.kind not in "biuf":
        return False
    return bool(np.isin(column, values).all())
