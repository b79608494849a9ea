"""The ideal setting from `population_means`: given means, matched to the features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssinference.design.features import Features
from ssinference.errors import DataError, listing
from ssinference.estimation.regression_estimator import WorkingRegression
from ssinference.estimation.sample import UnlabeledMoments


def known_means(
    given: Any, features: Features, regressions: Sequence[WorkingRegression]
) -> UnlabeledMoments:
    """Return the features' known means; an aliased column's may be left out."""
    names = list(dict.fromkeys(features.map.names))
    means = _by_name(given, names)
    if "Intercept" not in names and means.pop("Intercept", 1) != 1:
        raise DataError("population_means gives the Intercept a mean other than 1.")
    unknown = [name for name in means if name not in names]
    if unknown:
        raise DataError(
            f"population_means has {listing(unknown)}, but the design's columns are "
            f"{listing(names, 20)}. Give the mean of each of those, or the rows as population=."
        )
    gaps = np.array([means.get(name, np.nan) for name in features.map.names]) - features.shift
    for regression in regressions:
        regressors, columns = regression.fit.regressors, regression.columns
        kept, aliased = regressors.kept, regressors.aliased
        if len(aliased):
            moved = gaps[columns[kept]] - regressors.means[kept]
            implied = regressors.means[aliased] - moved @ regressors.aliases()[kept]
            stated = gaps[columns[aliased]]
            gaps[columns[aliased]] = np.where(np.isnan(stated), implied, stated)
    if np.isnan(gaps).any():
        absent = [name for name in names if name not in means]
        raise DataError(
            f"population_means lacks the mean of {listing(absent, 20)}. Give the mean of every "
            "design column, or the rows as population=."
        )
    return UnlabeledMoments.known(gaps)


def _by_name(given: Any, names: list[str]) -> dict[str, float]:
    try:
        if hasattr(given, "items"):
            means = {name: float(value) for name, value in given.items()}
        else:
            means = dict(zip(names, np.asarray(given, dtype=float).ravel(), strict=True))
    except (TypeError, ValueError):
        raise DataError(
            f"population_means must give one number for each of {listing(names, 20)}, by name or "
            "in that order."
        ) from None
    for name, value in means.items():
        if not np.isfinite(value):
            raise DataError(f"population_means gives {name!r} the mean {value}; it must be finite.")
    return means
