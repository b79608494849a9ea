"""What a total needs of the estimates, and what its reader should know."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssinference.core.estimates import Estimates
from ssinference.errors import DataError, warn
from ssinference.results.report import GROUPS, TOTAL, WEIGHTS, Report


def require_means(report: Report, coefficients: bool) -> None:
    """Refuse estimates that are no means, and warn of those that only the user can vouch for."""
    kinds = {
        "quantiles": report.model == "SSQuantile",
        "coefficients": coefficients,
        "totals already": report.detail(TOTAL) is not None,
    }
    for kind, applies in kinds.items():
        if applies:
            raise DataError(
                f"total() is for means, and these estimates are {kind}. Fit SSMean for a total, "
                "or rescale them with transform()."
            )
    if report.transformed or report.regression or report.model == "SSStatistic":
        warn(
            "A size times these estimates is a total only if each is a mean over that many units. "
            "To rescale anything else, use transform()."
        )


def check_one_size(report: Report, estimates: Estimates, size: Any) -> None:
    """Refuse one size for several groups, unless they have as many rows each. Arms share theirs."""
    cells_are_groups = not report.experiment or report.detail(GROUPS) is not None
    if not cells_are_groups or len(estimates.cells.nobs) < 2 or len(estimates.names) < 2:
        return
    rows = np.where(np.isinf(estimates.size), estimates.nobs, estimates.size)
    advice = (
        "Pass a size for each, as data[column].value_counts(), or with weights= leave the size out."
    )
    if not np.allclose(rows, rows[0]):
        raise DataError(
            f"Each group's total needs that group's own size, and one number was given. {advice}"
        )
    if not np.isclose(rows[0], size):
        warn(f"The one size is taken as that of every group, and not of all together. {advice}")


def size_taken_as_known(report: Report) -> Iterator[str]:
    """Note that a weighted total's size may be an estimate, whose error is then left out."""
    if report.detail(WEIGHTS) is not None and report.setting != "ideal":
        yield (
            "The size is taken as known. If it is the sum of the weights, the interval leaves out "
            "its error: call total() with no size."
        )
