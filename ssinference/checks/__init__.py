"""Every statistical refusal, warning and note. Each is a small function, listed here once.

A refusal raises DataError. A warning or a note yields sentences that name the cause and say what
to do: `fit` issues the warnings, and the summary prints both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

from ssinference.checks import covariates, designs, intervals, labels, populations, rows, tails
from ssinference.checks.labels import require_rows
from ssinference.core.balance import Balance
from ssinference.engine.estimand import Estimand, LabeledGroup
from ssinference.engine.fit import Fit
from ssinference.engine.options import FitOptions, Options
from ssinference.engine.specification import Specification
from ssinference.groups import checks as groups
from ssinference.labeling import checks as sheets
from ssinference.means import experiment_checks as experiments
from ssinference.regression import checks as coefficients

__all__ = ["Findings", "refuse_arguments", "refuse_estimand", "require_rows"]

Check = Callable[[Fit], Iterator[str]]

ESTIMAND_REFUSALS = (labels.require_constant, labels.require_residuals, labels.require_clusters)
ARGUMENT_REFUSALS = (designs.require_robust_errors, designs.require_plain_design_to_pool)
FIT_REFUSALS = (
    designs.require_room_in_population,
    designs.require_two_clusters_each_way,
    *coefficients.REFUSALS,
    labels.require_distinct_names,
)
WARNINGS: tuple[Check, ...] = (
    rows.dropped_rows,
    rows.unmatched_gaps,
    rows.partly_labeled,
    sheets.blank_labels,
    sheets.changed_cells,
    sheets.unused_chances,
    rows.repeated_labels,
    rows.groups_left_out,
    designs.implausible_label_prob,
    populations.impossible_means,
    populations.far_means,
    populations.sample_as_population,
    experiments.control_passed_over,
    experiments.arm_of_few_clusters,
    experiments.covariate_after_treatment,
    covariates.trained_on_labels,
    labels.constant_response,
    labels.stray_label,
    labels.unseen_levels,
    labels.broken_aliases,
    *coefficients.WARNINGS,
    intervals.truncated_estimate,
    intervals.open_quantile,
    intervals.much_longer_guarded,
    tails.few_exceptions,
    tails.long_tailed_regression,
)
NOTES: tuple[Check, ...] = (
    labels.exact_fit,
    intervals.tied_quantile,
    *coefficients.NOTES,
    covariates.imbalance,
    sheets.lost_chances,
    populations.small_population,
    experiments.arm_of_rather_few_clusters,
    intervals.impossible_limits,
    groups.shrunken_intervals,
    groups.thin_groups,
    intervals.many_regressors,
    intervals.understated_error,
    intervals.no_gain,
    intervals.skewed_residuals,
    designs.few_clusters,
)


def refuse_estimand(specification: Specification, group: LabeledGroup, estimand: Estimand) -> None:
    """Refuse, before any unlabeled row is read, an estimand that its labels cannot support."""
    for regression in estimand.regressions:
        for refusal in ESTIMAND_REFUSALS:
            refusal(specification, group, estimand.features, regression)


def refuse_arguments(options: Options, arguments: FitOptions) -> None:
    """Refuse arguments of `fit` that have no valid method under the model's options."""
    for refusal in ARGUMENT_REFUSALS:
        refusal(options, arguments)


class Findings:
    """What the checks say of a fit. The notes wait until asked for, as some are slow."""

    def __init__(self, fit: Fit) -> None:
        fit = fit.examined
        for refusal in FIT_REFUSALS:
            refusal(fit)
        self._fit = fit
        self.warnings = [message for check in WARNINGS for message in check(fit)]

    @cached_property
    def notes(self) -> list[str]:
        """The warnings, and then the notes."""
        return [*self.warnings, *(message for check in NOTES for message in check(self._fit))]

    @property
    def balance(self) -> Balance | None:
        """The balance test, where there are rows to compare."""
        return self._fit.balance
