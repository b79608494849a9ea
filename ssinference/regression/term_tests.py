"""Tests of the differences between a factor's levels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.errors import DataError, listing
from ssinference.formula.factors import LevelFactor
from ssinference.regression.statistics import by_group
from ssinference.tables.rows import Tally


def t_test_pairwise(
    results: Any, fit: Fit, term: str, method: Any, alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    """Test the difference between each two levels of a factor that is a term by itself."""
    count, factors = len(results.params), {}
    for estimand, places in by_group(fit, np.arange(count)):
        for factor in estimand.columns.design.factors:
            if isinstance(factor, LevelFactor) and factor.name in estimand.columns.design.terms:
                factors[factor.name + suffix(estimand.group.key)] = estimand, places, factor
    if term not in factors:
        known = f"Choose from {listing(factors)}." if factors else "The model has none."
        raise DataError(f"{term!r} is not a categorical term by itself. {known}")
    estimand, places, factor = factors[term]
    design = estimand.columns.design
    columns = [index for index, own in enumerate(design.terms) if own == factor.name]
    lost = [design.names[index] for index in columns if design.names[index] not in estimand.names]
    if lost:
        raise DataError(f"The levels cannot be compared, as {listing(lost)} has no coefficient.")
    levels, examples = np.unique(factor.evaluate(estimand.group.rows, Tally()), return_index=True)
    names = [str(factor.levels[level]) for level in levels] if labels is None else list(labels)
    if len(names) != len(levels):
        raise DataError(f"factor_labels must name each of the {len(levels)} levels.")
    coding = np.zeros((len(levels), count))
    own = places[[estimand.names.index(design.names[index]) for index in columns]]
    coding[:, own] = estimand.true_values[columns][:, examples].T
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([coding[later] - coding[earlier] for earlier, later in pairs])
    shown = [f"{names[later]}-{names[earlier]}" for earlier, later in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=shown)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=shown,
        term_encoding_matrix=coding[:, own],
    )
