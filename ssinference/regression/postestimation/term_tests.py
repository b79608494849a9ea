"""Tests of the differences between a factor's levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from ssinference.core import Array
from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.errors import DataError, listing
from ssinference.formula.factors import LevelFactor
from ssinference.regression.estimator.coefficients import Coefficients, by_group
from ssinference.tables.rows import Tally


def t_test_pairwise(
    results: Any, fit: Fit, term: str, method: Any, alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Test the difference between each two levels of a factor that is a term by itself."""
    estimand, places, factor = _find_factor(fit, term, len(results.params))
    design = estimand.columns.design
    columns = [index for index, name in enumerate(design.terms) if name == factor.name]
    names = [design.names[index] for index in columns]
    lost = [name for name in names if name not in estimand.names]
    if lost:
        raise DataError(f"The levels cannot be compared, as {listing(lost)} has no coefficient.")
    levels, examples = np.unique(factor.evaluate(estimand.group.rows, Tally()), return_index=True)
    if labels is None:
        labels = [str(factor.levels[level]) for level in levels]
    labels = list(labels)
    if len(labels) != len(levels):
        raise DataError(f"factor_labels must name each of the {len(levels)} levels.")

    coefficients = places[[estimand.names.index(name) for name in names]]
    coding = np.zeros((len(levels), len(results.params)))
    coding[:, coefficients] = estimand.true_values[columns][:, examples].T
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([coding[later] - coding[earlier] for earlier, later in pairs])
    shown = [f"{labels[later]}-{labels[earlier]}" for earlier, later in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=shown)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=shown,
        term_encoding_matrix=coding[:, coefficients],
    )


def _find_factor(fit: Fit, term: str, count: int) -> tuple[Coefficients, Array, LevelFactor]:
    """Return a term's group, that group's places among the `count` estimates, and its factor."""
    factors = {}
    for estimand, places in by_group(fit, np.arange(count)):
        design = estimand.columns.design
        for factor in design.factors:
            if isinstance(factor, LevelFactor) and factor.name in design.terms:
                factors[factor.name + suffix(estimand.group.key)] = estimand, places, factor
    if term not in factors:
        known = f"Choose from {listing(factors)}." if factors else "The model has none."
        raise DataError(f"{term!r} is not a categorical term by itself. {known}")
    return factors[term]
