"""Further calls of the function on altered labeled rows, which show what its source cannot."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import FEW_VALUES, Grouping, ratio
from ssinference.errors import DataError, listing
from ssinference.estimators.statistic.function import FunctionFailure, counting_warnings
from ssinference.estimators.statistic.replicates import (
    GAMMA_ALL,
    THETA,
    GroupStatistic,
    Replicates,
    fresh_frame,
)

_CHANGED_LABELS = 60  # of each discrete column
_SUBSAMPLES = 50
_ROUNDING = 1e-9


def require_scale_free(group: GroupStatistic, errors: Array) -> None:
    """Refuse values that change when every row is taken twice, given their standard errors (k,).

    A sum, a count or a p-value on n rows is no estimate of the same on N rows. A variance's n - 1
    changes it by far less than its standard error, and passes.
    """
    theta = group.values[THETA]
    with suppress(FunctionFailure), counting_warnings(Counter()):
        doubled = group.call(group.rows.true, np.repeat(group.labeled, 2), group.rows.fit_weights)
        change = np.abs(doubled - theta)
        is_sum = np.isclose(doubled, 2 * theta, rtol=_ROUNDING, atol=0)
        grows = change > np.where(is_sum, 1e-6, 2) * errors + _ROUNDING * (1 + np.abs(theta))
        if grows.any():
            raise DataError(
                f"{_names(group, grows)} changes when every row is taken twice, as a sum, a count "
                "or a p-value does, so its value on the labeled rows is no estimate of that on "
                "all rows. Return a mean, a share or a coefficient; total() scales a mean up."
            )


def size_bias(group: GroupStatistic, errors: Array, seed: int) -> Array:
    """Return how far (k,) the values on as few rows as were labeled lie from those on all rows.

    Both are taken on the predictions, and the first is an average over subsamples. The distance is
    in the subsamples' standard deviations, or in the standard `errors` (k,) if those are larger.
    """
    rng = np.random.default_rng(seed)
    count = len(group.labeled)
    weights = group.rows.weights * (len(group.whole) / count)
    values = []
    for _ in range(_SUBSAMPLES if len(group.whole) > count else 0):
        places = np.sort(rng.choice(group.whole, count, replace=False))
        with suppress(FunctionFailure), counting_warnings(Counter()):
            values.append(group.call(group.rows.guessed, places, weights))
    if 2 * len(values) < _SUBSAMPLES:
        return np.zeros(len(errors))
    whole = group.values[GAMMA_ALL]
    spread = np.maximum(np.std(values, axis=0), errors) + _ROUNDING * np.abs(whole)
    return ratio(np.abs(np.mean(values, axis=0) - whole), spread)


def require_weights_used(group: GroupStatistic, replicates: Replicates) -> None:
    """Refuse values that move when rows are resampled, but not when they are weighted so."""
    if not group.weighted:
        return
    theta = group.values[THETA]
    moves = np.abs(np.nan_to_num(replicates.values[THETA] - theta))
    untested = moves.max(axis=0) > _ROUNDING * (1 + np.abs(theta))
    ignored = np.zeros(len(theta), bool)
    for index, farthest in enumerate(moves.argmax(axis=0)):
        if not untested[index]:
            continue
        weights = group.rows.fit_weights.copy()
        weights[group.labeled] *= replicates.counts[farthest] + 1e-3
        with suppress(FunctionFailure), counting_warnings(Counter()):
            moved = group.call(group.rows.true, group.labeled, weights) != theta
            untested &= ~moved
            ignored[index] = not moved[index]
    if ignored.any():
        raise DataError(
            f"{_names(group, ignored)} does not change with sample_weight=, so it would ignore the "
            "weights or the chances of a label. Pass that on to every sum, metric and fit in the "
            "function."
        )


def _names(group: GroupStatistic, which: Array) -> str:
    return "The value of " + listing(np.array(group.names)[which].tolist(), 3)


def error_effects(group: GroupStatistic, stand_ins: dict[str, str], seed: int) -> Array:
    """Return (n, k): how far each value moves if a row's discrete label is a step away.

    Some labels are changed in turn. With d a move per unit of weight, every row is then taken to
    have sum(d^2) / sum(d) times its weight, as the large moves are the ones that matter.
    """
    rng = np.random.default_rng(seed)
    rows = group.rows
    weights = rows.fit_weights[group.labeled]
    labeled = fresh_frame(rows.true, group.labeled)
    typical = np.zeros(len(group.names))
    for name in stand_ins:
        levels = _levels(labeled[name], rows.guessed[name].take(group.labeled))
        moves = [np.zeros(len(typical))]
        for row in rng.permutation(len(labeled))[: _CHANGED_LABELS if len(levels) > 1 else 0]:
            frame = labeled.copy()
            frame.loc[row, name] = _neighbour(levels, frame.loc[row, name], rng)
            with suppress(FunctionFailure), counting_warnings(Counter()):
                values = group.function.values(frame, group.weights_of(group.labeled), group.names)
                moves.append(np.abs(values - group.values[THETA]) / weights[row])
        total = np.sum(moves, axis=0)
        size = np.sum(np.square(moves), axis=0) / np.where(total > 0, total, np.inf)
        typical = np.maximum(typical, size)
    return np.outer(weights, typical)


def _levels(true: pd.Series, guessed: pd.Series) -> pd.Index:
    """Return the values that a discrete column can take, or none if it is continuous."""
    levels = pd.Index(true.unique()).sort_values()
    if true.dtype.kind not in "biuf":
        return levels if len(levels) > 1 else levels.union(pd.Index(guessed.unique()))
    if len(levels) > 1:
        steps = Grouping.single(np.ones(len(true))).least_steps(true.to_numpy(float)[:, None])
        return levels if steps.any() else levels[:0]
    if levels[0] in (0, 1):
        return pd.Index([0, 1]).astype(true.dtype)
    levels = levels.union(pd.Index(guessed.unique()))
    return levels if len(levels) <= FEW_VALUES else levels[:0]


def _neighbour(levels: pd.Index, value: object, rng: np.random.Generator) -> object:
    """Return the next number above or below a value, or any other class."""
    place = levels.get_loc(value)
    others = np.delete(np.arange(len(levels)), place)
    if levels.dtype.kind in "biuf":
        others = others[np.abs(others - place) == 1]
    return levels[others[rng.integers(len(others))]]
