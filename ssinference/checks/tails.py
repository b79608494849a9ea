"""Warnings about responses whose variance rests on a few rows that a sample may well have missed.

No interval can be read from such labels alone, the guarded one included: the sample that misses
those rows looks like a sample of a tamer population.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import EXACT_FIT
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import counted

LEAST_LABELS = 20
MOST_EXCEPTIONS = 6


def is_scale(values: Array) -> bool:
    """Tell whether values are a few evenly spaced ones, which the guarded interval allows for."""
    if len(set(values[:40].tolist())) > 11:
        return False
    steps = np.diff(np.unique(values))
    whole = bool((values % 1 == 0).all() and steps.sum() <= 10)
    return whole or not len(steps) or bool(np.allclose(steps, steps[0]))


def few_exceptions(fit: Fit) -> Iterator[str]:
    """Report a numeric response that equals one value, or one covariate, on nearly every row."""
    if fit.inference.estimates.bounds is not None:  # a quantile's interval holds under ties
        return
    labeled = fit.labeled
    numeric = [
        index
        for index, response in enumerate(labeled.responses.T)
        if not (labeled.observed[index] or is_scale(response))
    ]
    if not numeric:
        return
    cases = []
    for group, regression, place in fit.regressions():
        for index in numeric:
            case = _nearly_exact(fit, group, regression, index)
            if case is not None:
                cases.append(case + place)
    if cases:
        more = f", and likewise in {counted(len(cases) - 1, 'other fit')}" if cases[1:] else ""
        yield (
            f"{cases[0]}{more}. The labels cannot show how large the exceptions are, so any "
            "interval may be too short. Label more rows, until ten or more are exceptions."
        )


def _nearly_exact(
    fit: Fit, group: GroupFit, regression: WorkingRegression, index: int
) -> str | None:
    """Say what one response equals on all but a few labeled rows, if there is such a thing."""
    response = regression.responses[:, index]
    size = len(response)
    if size < LEAST_LABELS or not np.ptp(response):
        return None
    median = np.median(response)
    count = _exceptions(response, np.full((size, 1), median))[0]
    usual = f"{median:g}"
    used = regression.used
    if len(used) and not fit.labels_only:
        features = group.estimand.features
        covariates = features.centred[regression.rows][:, used] + features.shift[used]
        exact = regression.rsquared[index] > EXACT_FIT
        fewest = 0 if exact else _exceptions(response, covariates).min()
        # Errors on 3 rows in n, of twice the spread, beside the other rows' own noise.
        matters = fewest or 3 / size > 1 / np.sqrt(group.sample.size)
        if fewest < count and matters:
            count = fewest
            usual = "what the covariates predict"
    if count > min(MOST_EXCEPTIONS, size // 3):
        return None
    rows = f"all but {count}" if count else "all"
    name = group.labeled.response_names[index]
    return f"{name!r} is exactly {usual} on {rows} of the {size:,} labeled rows"


def _exceptions(response: Array, columns: Array) -> Array:
    """Count the rows on which the response differs from each column, or else give all rows."""
    counts = np.full(columns.shape[1], len(response))
    tolerance = 1e-9 * np.abs(response).max()
    start = (np.abs(columns[:LEAST_LABELS] - response[:LEAST_LABELS, None]) > tolerance).sum(axis=0)
    for column in np.flatnonzero(start <= MOST_EXCEPTIONS):
        counts[column] = np.sum(np.abs(columns[:, column] - response) > tolerance)
    return counts
