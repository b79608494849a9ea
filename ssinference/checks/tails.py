"""Warnings about responses whose variance rests on a few rows that a sample may well have missed.

No interval can be read from such labels alone, the guarded one included: the sample that misses
those rows looks like a sample of a tamer population.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping
from ssinference.core.linear_fit import EXACT_FIT
from ssinference.engine.fit import Fit, WorkingFit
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
    cases = [
        case
        for working in fit.working_fits
        for *_, case in sorted(_nearly_exact(fit, working, numeric))
    ]
    if cases:
        more = f", and likewise in {counted(len(cases) - 1, 'other fit')}" if cases[1:] else ""
        yield (
            f"{cases[0]}{more}. The labels cannot show how large the exceptions are, so any "
            "interval may be too short. Label more rows, until ten or more are exceptions."
        )


def _nearly_exact(
    fit: Fit, working: WorkingFit, responses: list[int]
) -> Iterator[tuple[int, int, int, str]]:
    """Say what a response equals on all but a few labeled rows, by group, arm and response."""
    for (arm, regression), index in itertools.product(enumerate(working.regressions), responses):
        groups = regression.groups
        sizes = groups.sizes
        if sizes.max() < LEAST_LABELS:
            continue
        response = regression.responses[:, index]
        medians = groups.medians(response)
        counts = _exceptions(groups, response, groups.by_row(medians)[:, None])[:, 0]
        is_predicted = np.zeros(groups.count, bool)
        used = regression.marks(regression.used, working.features.width)
        if used.any() and not fit.labels_only:
            features = working.features
            by_column = _exceptions(
                groups, response, features.centred[regression.rows], features.shift
            )
            fewest = np.where(used, by_column, sizes[:, None]).min(axis=1)
            fewest[regression.rsquared[:, index] > EXACT_FIT] = 0
            # Errors on 3 rows in n, of twice the spread, beside the other rows' own noise.
            matters = (fewest > 0) | (3 / sizes > 1 / np.sqrt(working.sample.size))
            is_predicted = (fewest < counts) & matters
            counts = np.where(is_predicted, fewest, counts)

        few = (sizes >= LEAST_LABELS) & (counts <= np.minimum(MOST_EXCEPTIONS, sizes // 3))
        name = fit.labeled.response_names[index]
        for group in np.flatnonzero(few & groups.varies(response)).tolist():
            usual = "what the covariates predict" if is_predicted[group] else f"{medians[group]:g}"
            rows = f"all but {counts[group]:.0f}" if counts[group] else "all"
            rows += f" of the {sizes[group]:,} labeled rows{working.place(group, regression)}"
            yield group, arm, index, f"{name!r} is exactly {usual} on {rows}"


def _exceptions(groups: Grouping, response: Array, usual: Array, shift: Array | float = 0) -> Array:
    """Count each group's rows (G, k) on which a response differs from each column of usual + shift.

    A column is counted only on the first rows, if those rule it out in every group.
    """
    tolerance = 1e-9 * groups.maxima(np.abs(response[:, None]))
    shift = np.broadcast_to(shift, (groups.count, usual.shape[1]))

    def count(rows: slice, columns: slice | Array) -> Array:
        own = groups.take(rows)
        values = usual[rows, columns] + own.by_row(shift[:, columns])
        return own.sum(np.abs(values - response[rows, None]) > own.by_row(tolerance))

    counts = count(slice(LEAST_LABELS * groups.count), slice(None))
    possible = (counts <= MOST_EXCEPTIONS).any(axis=0)
    counts[:, possible] = count(slice(None), np.asarray(possible))
    return counts
