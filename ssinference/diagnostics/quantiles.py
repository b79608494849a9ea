"""Checks on quantiles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.diagnostics import Checks, balance
from ssinference.diagnostics.intervals import names_of
from ssinference.estimators.fit import Fit


def open_quantile(fit: Fit) -> Iterator[str]:
    """Report intervals that the labels cannot close."""
    lower, upper = fit.inference.estimates.interval(0.025)
    unbounded = np.isinf(upper - lower)
    if unbounded.any():
        yield (
            f"There are too few labels to bound {names_of(fit, unbounded)} on "
            "both sides, so its interval is infinite and its standard error too small. Label more "
            "rows, or take q further from 0 and 1."
        )


def tied_quantile(fit: Fit) -> Iterator[str]:
    """Report quantiles that lie on a value that many labels share."""
    response = fit.labeled.responses[:, 0]
    values, counts = np.unique(response, return_counts=True)
    ties = counts[np.searchsorted(values, fit.inference.estimates.params)]
    # The interval spans about 2 sqrt(n) labels, of which these would be a quarter.
    tied = ties > max(np.sqrt(len(response)) / 2, 2)
    if tied.any():
        # The guarded p-values invert the interval.
        doubtful = "errors" if fit.arguments.interval == "guarded" else "errors, p-values"
        yield (
            f"Many labels are tied at {names_of(fit, tied)}. conf_int() holds, but standard "
            f"{doubtful} and transforms do not: report the interval."
        )


# A quantile's features are bounded, so no wild covariate can move it.
CHECKS = Checks(
    warnings=(open_quantile,), notes=(tied_quantile,), inapplicable=(balance.wild_values,)
)
