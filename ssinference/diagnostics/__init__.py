"""The statistical refusals, warnings and notes that every model shares, each listed here once.

A refusal raises DataError. A warning or a note yields sentences that name the cause and say what
to do: `fit` issues the warnings, and the summary prints both. A model adds its own in `_checks`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from ssinference.data.labeled import Batch
from ssinference.data.specification import Specification
from ssinference.diagnostics import (
    balance,
    designs,
    intervals,
    predictions,
    rows,
    working_regression,
)
from ssinference.diagnostics.working_regression import require_rows
from ssinference.estimators.fit import Estimator, Fit
from ssinference.inference.balance import Balance

__all__ = ["Checks", "Diagnostics", "require_estimable", "require_rows"]

Check = Callable[[Fit], Iterator[str]]


@dataclass(frozen=True)
class Checks:
    """Some checks, by when they run and what they do."""

    refusals: tuple[Callable[[Fit], None], ...] = ()
    warnings: tuple[Check, ...] = ()
    notes: tuple[Check, ...] = ()
    inapplicable: tuple[Check, ...] = ()  # shared warnings and notes that are not about this model
    balance_test: Callable[[Fit], Balance | None] | None = balance.balance_test


ESTIMATOR_CHECKS = (
    working_regression.require_constant,
    working_regression.require_residuals,
    working_regression.require_clusters,
)
# A model's own checks come between those on the rows and those on the intervals.
ON_THE_ROWS = Checks(
    refusals=(designs.require_two_clusters_each_way,),
    warnings=(
        rows.dropped_rows,
        rows.unmatched_gaps,
        rows.partly_labeled,
        rows.blank_labels,
        rows.changed_cells,
        rows.unused_probabilities,
        rows.duplicate_labels,
        rows.repeated_labels,
        rows.groups_left_out,
        designs.implausible_label_prob,
        designs.unrepresented_rows,
        designs.unweighted_strata,
        designs.impossible_means,
        designs.means_of_a_domain,
        designs.unknown_fractions,
        designs.sample_as_population,
        predictions.pasted_labels,
        balance.trained_on_labels,
        balance.wild_values,
        working_regression.constant_response,
        working_regression.stray_label,
        working_regression.unseen_levels,
        working_regression.broken_aliases,
        balance.imbalance,
    ),
    notes=(
        working_regression.exact_fit,
        rows.lost_probabilities,
        designs.small_population,
    ),
)
ON_THE_INTERVALS = Checks(
    refusals=(working_regression.require_distinct_names,),
    warnings=(intervals.truncated_estimate, intervals.too_few_units, intervals.few_exceptions),
    notes=(
        working_regression.rich_formula,
        intervals.few_units,
    ),
)

# These only advise the guarded interval, so a fit that has chosen it is spared them.
ON_THE_WALD_INTERVAL = Checks(
    warnings=(intervals.much_longer_guarded,),
    notes=(intervals.impossible_limits, intervals.understated_error, intervals.skewed_residuals),
)


def require_estimable(specification: Specification, batch: Batch, estimator: Estimator) -> None:
    """Refuse, before any unlabeled row is read, an estimator that its labels cannot support."""
    for regression in estimator.regressions:
        for refusal in ESTIMATOR_CHECKS:
            refusal(specification, batch, estimator.features, regression)


class Diagnostics:
    """What the checks say of a fit. The notes wait until asked for, as some are slow."""

    def __init__(self, fit: Fit, own: Checks) -> None:
        self._own = own
        self._fit = fit
        self._checks = [ON_THE_ROWS, own, ON_THE_INTERVALS]
        if fit.arguments.interval == "wald":
            self._checks.append(ON_THE_WALD_INTERVAL)
        for checks in self._checks:
            for refusal in checks.refusals:
                refusal(self._fit)
        warnings = [check for checks in self._checks for check in checks.warnings]
        self.warnings = self._run(warnings)

    def _run(self, checks: list[Check]) -> list[str]:
        applicable = [check for check in checks if check not in self._own.inapplicable]
        return [message for check in applicable for message in check(self._fit)]

    @cached_property
    def notes(self) -> list[str]:
        """The warnings, and then the notes."""
        notes = self._run([check for checks in self._checks for check in checks.notes])
        return [*self.warnings, *notes]

    @cached_property
    def balance(self) -> Balance | None:
        """The balance test, if the model has one."""
        return None if self._own.balance_test is None else self._own.balance_test(self._fit)
