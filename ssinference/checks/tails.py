"""Warnings about responses whose variance rests on a few rows that a sample may well have missed.

No interval can be read from such labels alone, the guarded one included: the sample that misses
those rows looks like a sample of a tamer population.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import EXACT_FIT
from ssinference.engine.fit import Fit
from ssinference.errors import counted

LEAST_LABELS, MOST_EXCEPTIONS = 20, 6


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
    responses, found = fit.labeled.responses, []
    numeric = [i for i, y in enumerate(responses.T) if not (fit.labeled.observed[i] or is_scale(y))]
    for group, regression, place in fit.regressions() if numeric else ():
        if regression.size < LEAST_LABELS:
            continue
        features, used = group.estimand.features, regression.used
        covariates = features.centred[regression.rows][:, used] + features.shift[used]
        for index in numeric:
            y, name = regression.responses[:, index], group.labeled.response_names[index]
            median = np.median(y)
            count, usual = _exceptions(y, np.full((len(y), 1), median))[0], f"{median:g}"
            if len(used) and not fit.labels_only:
                inexact = regression.rsquared[index] <= EXACT_FIT
                fewest = _exceptions(y, covariates).min() if inexact else 0
                # Errors on 3 rows in n, of twice the spread, beside the other rows' own noise.
                matters = fewest or 3 / len(y) > 1 / np.sqrt(group.sample.size)
                if fewest < count and matters:
                    count, usual = fewest, "what the covariates predict"
            if count <= min(MOST_EXCEPTIONS, len(y) // 3) and np.ptp(y):
                but = f"all but {count}" if count else "all"
                found.append(
                    f"{name!r} is exactly {usual} on {but} of the {len(y):,} labeled rows{place}"
                )
    if found:
        more = f", and likewise in {counted(len(found) - 1, 'other fit')}" * (len(found) > 1)
        yield (
            f"{found[0]}{more}. The labels cannot show how large the exceptions are, so any "
            "interval may be too short. Label more rows, until ten or more are exceptions."
        )


def _exceptions(response: Array, columns: Array) -> Array:
    """Count the rows on which the response differs from each column, or else give all rows."""
    counts, tolerance = np.full(columns.shape[1], len(response)), 1e-9 * np.abs(response).max()
    start = (np.abs(columns[:LEAST_LABELS] - response[:LEAST_LABELS, None]) > tolerance).sum(axis=0)
    for column in np.flatnonzero(start <= MOST_EXCEPTIONS):
        counts[column] = np.sum(np.abs(columns[:, column] - response) > tolerance)
    return counts
