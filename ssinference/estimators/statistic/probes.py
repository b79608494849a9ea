"""Further calls of the function on altered labeled rows, which show what its source cannot."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, ratio
from ssinference.data.ranges import count_steps, unseen_share
from ssinference.errors import DataError, listing
from ssinference.estimators.statistic.function import FunctionFailure, counting_warnings
from ssinference.estimators.statistic.replicates import (
    GAMMA_ALL,
    THETA,
    GroupStatistic,
    Replicates,
    fresh_frame,
)

_CHANGED_LABELS = 60  # of each column
_SUBSAMPLES = 50
_ROUNDING = 1e-9


def require_scale_free(group: GroupStatistic, errors: Array) -> None:
    """Refuse values that change when every row is taken twice, given their standard errors (k,).

    A sum, a count or a p-value on n rows is no estimate of the same on N rows. A variance's n - 1
    changes it by far less than its standard error, and passes.
    """
    theta = group.values[THETA]
    with suppress(FunctionFailure), counting_warnings(Counter()):
        doubled = group.call(
            group.rows.true, np.repeat(group.labeled, 2), group.rows.two_phase_weights
        )
        change = np.abs(doubled - theta)
        is_sum = np.isclose(doubled, 2 * theta, rtol=_ROUNDING, atol=0)
        grows = change > np.where(is_sum, 1e-6, 2) * errors + _ROUNDING * (1 + np.abs(theta))
        if grows.any():
            raise DataError(
                f"{_names(group, grows)} changes when every row is taken twice, as a sum, a count "
                "or a p-value does, so its value on the labeled rows is no estimate of that on "
                "all rows. Return a mean, a share or a coefficient; total() scales a mean up."
            )


def on_subsamples(group: GroupStatistic, seed: int) -> Array:
    """Return the predictions' values (B, k) on samples of as few rows as were labeled.

    If there are no such samples, or most fail, the values on all rows take their place.
    """
    rng = np.random.default_rng(seed)
    count = len(group.labeled)
    weights = group.rows.weights * (len(group.all_rows) / count)
    values = []
    for _ in range(_SUBSAMPLES if len(group.all_rows) > count else 0):
        places = np.sort(rng.choice(group.all_rows, count, replace=False))
        with suppress(FunctionFailure), counting_warnings(Counter()):
            values.append(group.call(group.rows.predicted, places, weights))
    return np.array(values if 2 * len(values) >= _SUBSAMPLES else [group.values[GAMMA_ALL]])


def size_bias(group: GroupStatistic, values: Array, errors: Array) -> Array:
    """Return how far (k,) the mean of the `values` on subsamples lies from that on all rows.

    The distance is in their standard deviations, or in the standard `errors` if those are larger.
    """
    all_rows = group.values[GAMMA_ALL]
    spread = np.maximum(np.std(values, axis=0), errors) + _ROUNDING * np.abs(all_rows)
    return ratio(np.abs(np.mean(values, axis=0) - all_rows), spread)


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
        weights = group.rows.two_phase_weights.copy()
        weights[group.labeled] *= replicates.counts[farthest] + 1e-3
        with suppress(FunctionFailure), counting_warnings(Counter()):
            moved = group.call(group.rows.true, group.labeled, weights) != theta
            untested &= ~moved
            ignored[index] = not moved[index]
    if ignored.any():
        raise DataError(
            f"{_names(group, ignored)} does not change with sample_weight=, so it would ignore the "
            "weights or the labeling probabilities. Pass that on to every sum, metric and fit in "
            "the function."
        )


def _names(group: GroupStatistic, which: Array) -> str:
    return "The value of " + listing(np.array(group.names)[which].tolist(), 3)


def error_effects(group: GroupStatistic, proxies: dict[str, str], seed: int) -> Array:
    """Return (n, k): how far each value moves if a row's label is at the far end of its range.

    Some labels are changed in turn. With d a move per unit of weight, every row is then taken to
    have sum(d^2) / sum(d) times its weight, as the large moves are the ones that matter. The moves
    by a continuous column count only if they are all alike, as those of a poverty rate are.
    """
    rng = np.random.default_rng(seed)
    rows = group.rows
    weights = rows.two_phase_weights[group.labeled]
    labeled = fresh_frame(rows.true, group.labeled)
    typical = np.zeros(len(group.names))
    for name in proxies:
        far, steps = _far_values(rows.true[name], rows.predicted[name], rng)
        moves = [np.zeros(len(typical))]
        for row in rng.permutation(len(labeled))[:_CHANGED_LABELS]:
            frame = labeled.copy()
            frame.loc[row, name] = far[group.labeled[row]]
            with suppress(FunctionFailure), counting_warnings(Counter()):
                values = group.function.values(frame, group.weights_of(group.labeled), group.names)
                moves.append(np.abs(values - group.values[THETA]) / weights[row])
        size = np.sum(moves * ratio(np.array(moves), np.sum(moves, axis=0)), axis=0)
        alike = np.isclose(size, np.max(moves, axis=0), atol=0)
        predictions = rows.predicted[name].take(group.labeled).to_numpy()
        share = unseen_share(int(np.sum(labeled[name].to_numpy() != predictions)), steps)
        typical = np.maximum(typical, size * np.where(alike, 1, share))
    return np.outer(weights, typical)


def _far_values(
    true: pd.Series, predicted: pd.Series, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return the value furthest from each label, or any other class, and `count_steps`.

    The predictions show the range too, unless they may be scores for a discrete label.
    """
    if true.dtype.kind not in "biuf":
        levels = pd.Index(true.unique())
        levels = levels if len(levels) > 1 else levels.union(pd.Index(predicted.unique()))
        turns = rng.integers(1, max(len(levels), 2), len(true))
        return levels.take((levels.get_indexer(true) + turns) % len(levels)).to_numpy(), 1
    labels = true.to_numpy(float)
    scale = np.append(labels, predicted.to_numpy(float))
    if np.isin(labels, (0, 1)).all():
        scale = np.array([0, 1, 0, 1])
    elif np.ptp(labels) and _steps(labels):
        scale = labels
    least = scale.min()
    greatest = scale.max()
    far = np.where(labels - least > greatest - labels, least, greatest)
    return pd.Series(far).astype(true.dtype).to_numpy(), _steps(scale)


def _steps(values: Array) -> int:
    return int(count_steps(values[:, None], Grouping.single(np.ones(len(values)))).item())
