"""What a total needs of the estimates, and what its reader should know."""

from __future__ import annotations

from collections.abc import Iterator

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


def refuse_one_size_for_groups(report: Report, estimates: Estimates) -> None:
    """Refuse one size where the estimates are of several groups. Arms share their population."""
    cells_are_groups = not report.experiment or report.detail(GROUPS) is not None
    if cells_are_groups and len(estimates.cells.nobs) > 1 and len(estimates.names) > 1:
        raise DataError(
            "Each group's total needs that group's own size, and one number was given. Pass a "
            "size for each, as data[column].value_counts(), or with weights= leave the size out."
        )


def size_taken_as_known(report: Report) -> Iterator[str]:
    """Note that a weighted total's size may be an estimate, whose error is then left out."""
    if report.detail(WEIGHTS) is not None and report.setting != "ideal":
        yield (
            "The size is taken as known. If it is the sum of the weights, the interval leaves out "
            "its error: call total() with no size."
        )
