"""Checks that a prediction is one: that it is no copy of the labels, and is on their scale."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.ranges import FEW_VALUES
from ssinference.estimators.fit import Fit
from ssinference.io.columns import Coded

_HARD_LABELS = 100  # outside the commonest class, on all of which no real judge is right
_OTHER_SCALE = 3.0  # a slope
_CHANCE = 4.0  # standard errors
_FEWEST_LABELS = 40


def _values(column: Array | Coded) -> Array:
    if not isinstance(column, Coded):
        return column
    return np.fromiter([*column.values, None], object)[column.codes]


def _copies(fit: Fit, names: Iterable[str], beyond_chance: bool) -> Iterator[str]:
    """Report columns that equal a gold-standard one: those that no judge would match, or others."""
    columns = fit.labeled.rows.columns
    shared = [] if fit.labels_only else fit.specification.shared_columns
    for name, prediction in product(names, shared):
        first, other = (_values(columns[each][:1]).tolist() for each in (name, prediction))
        if name == prediction or first != other:
            continue
        truth = _values(columns[name])
        if not np.array_equal(truth, _values(columns[prediction])):
            continue
        counts = pd.Series(truth).value_counts()
        if beyond_chance == (len(counts) > FEW_VALUES or counts.iloc[1:].sum() >= _HARD_LABELS):
            yield (
                f"{prediction!r} equals {name!r} on all {len(truth):,} labeled rows, so nothing "
                "corrects its errors on the others. Check that the labels were not copied from it, "
                "nor pasted into it: it must hold the machine's own values on every row."
            )


def pasted_labels(fit: Fit) -> Iterator[str]:
    """Report a prediction that agrees with more labels than a machine would."""
    return _copies(fit, fit.labeled.labels.columns, beyond_chance=True)


def faultless_prediction(fit: Fit) -> Iterator[str]:
    """Report a prediction in a regression that agrees with every label, as a good one may."""
    return _copies(fit, fit.specification.proxies, beyond_chance=False)


def other_scales(fit: Fit, pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Report predictions that take their variables' places, but are not in their units."""
    columns = fit.labeled.rows.columns
    for name, prediction in pairs:
        truth, values = columns[name], columns[prediction]
        if isinstance(truth, Coded) or isinstance(values, Coded) or fit.labels_only:
            continue
        if truth.dtype.kind == "f" and _is_on_another_scale(truth, values):
            yield (
                f"The prediction {prediction!r} seems to be on another scale than {name!r}: on the "
                f"labeled rows it runs from {values.min():.3g} to {values.max():.3g}, against "
                f"{truth.min():.3g} to {truth.max():.3g}, with a correlation of "
                f"{np.corrcoef(truth, values)[0, 1]:.2f}. The intervals hold, but may be longer "
                "than need be, and the naive fit means nothing. Convert it to the same units."
            )


def _is_on_another_scale(truth: Array, prediction: Array) -> bool:
    """Look for a shift, a reversal or a factor that noise does not explain."""
    if len(truth) < _FEWEST_LABELS or not (np.ptp(truth) and np.ptp(prediction)):
        return False
    margin = _CHANCE / np.sqrt(len(truth))
    level = prediction.mean()
    shifted = abs(level - level.clip(truth.min(), truth.max())) > margin * prediction.std()
    correlation = np.corrcoef(truth, prediction)[0, 1]
    margin *= np.sqrt(max(1 - correlation**2, 0))
    # Noise flattens the slope of each on the other, so a steep one shows a factor.
    spreads = truth.std() / prediction.std()
    least_slope = (correlation - margin) * max(spreads, 1 / spreads)
    return bool(shifted or correlation < -margin or least_slope > _OTHER_SCALE)
