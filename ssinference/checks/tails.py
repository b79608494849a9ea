"""Warnings about responses whose variance rests on a few rows that a sample may well have missed.

No interval can be read from such labels alone, the guarded one included: the sample that misses
those rows looks like a sample of a tamer population.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import sums_by_code
from ssinference.core.least_squares import EXACT_FIT
from ssinference.engine.fit import Fit
from ssinference.engine.working_fits import RegressionSet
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
    cases: list[str] = []
    for regressions in fit.regression_sets:
        for index in numeric:
            cases += _nearly_exact(fit, regressions, index)
    if cases:
        more = f", and likewise in {counted(len(cases) - 1, 'other fit')}" if cases[1:] else ""
        yield (
            f"{cases[0]}{more}. The labels cannot show how large the exceptions are, so any "
            "interval may be too short. Label more rows, until ten or more are exceptions."
        )


def _nearly_exact(fit: Fit, regressions: RegressionSet, index: int) -> Iterator[str]:
    """Say what one response equals on all but a few labeled rows, in each group where it does."""
    grouping = regressions.grouping
    sizes = grouping.sizes
    if sizes.max() < LEAST_LABELS:
        return
    response = regressions.responses[:, [index]]
    medians = grouping.medians(response)
    tolerance = grouping.by_row(1e-9 * grouping.maxima(np.abs(response)))

    def exceptions(usual: Array) -> Array:
        """Count each group's rows on which the response differs from each column of `usual`.

        A column is counted only on the first rows, if those rule it out in every group.
        """
        first = slice(LEAST_LABELS * grouping.count)
        differs = np.abs(usual[first] - response[first]) > tolerance[first]
        counts = sums_by_code(grouping.codes[first], differs, grouping.count)
        possible = (counts <= MOST_EXCEPTIONS).any(axis=0)
        counts[:, possible] = grouping.sum(np.abs(usual[:, possible] - response) > tolerance)
        return counts

    counts = exceptions(grouping.by_row(medians))[:, 0]
    is_predicted = np.zeros(grouping.count, bool)
    columns = np.flatnonzero(regressions.used.any(axis=0))
    if len(columns) and not fit.labels_only:
        by_column = exceptions(regressions.values(columns))
        fewest = np.where(regressions.used[:, columns], by_column, sizes[:, None]).min(axis=1)
        fewest[regressions.rsquared[:, index] > EXACT_FIT] = 0
        # Errors on 3 rows in n, of twice the spread, beside the other rows' own noise.
        matters = (fewest > 0) | (3 / sizes > 1 / np.sqrt(regressions.sizes))
        is_predicted = (fewest < counts) & matters
        counts = np.where(is_predicted, fewest, counts)

    few = (sizes >= LEAST_LABELS) & (counts <= np.minimum(MOST_EXCEPTIONS, sizes // 3))
    name = fit.labeled.response_names[index]
    for group in np.flatnonzero(few & grouping.varies(response)[:, 0]).tolist():
        usual = "what the covariates predict" if is_predicted[group] else f"{medians[group, 0]:g}"
        rows = f"all but {counts[group]:.0f}" if counts[group] else "all"
        place = fit.options.place(regressions.keys[group], regressions.arm)
        yield f"{name!r} is exactly {usual} on {rows} of the {sizes[group]:,} labeled rows{place}"
