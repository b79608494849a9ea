"""An experiment's finished fit, with the tests of its design, and what its results can do."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssinference.checks.balance import design_imbalance
from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.inference import Inference
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import DataError
from ssinference.means.experiments.arms import Arms
from ssinference.means.experiments.estimand import Experiment
from ssinference.means.experiments.randomness import ColumnTests, Marking
from ssinference.means.experiments.row_sets import RowSets
from ssinference.results.operations import Operations


@dataclass(frozen=True)
class ExperimentGroup(GroupFit):
    """One group's fit. Its stand-ins come after treatment, so the arms may differ in them."""

    def compared_columns(self) -> Array:
        return np.setdiff1d(super().compared_columns(), _stand_in_columns(self))


def _stand_in_columns(group: GroupFit) -> Array:
    if isinstance(group.estimand, Experiment):
        return group.estimand.stand_in_columns
    return np.empty(0, np.intp)


def _covariate_terms(group: GroupFit) -> dict[int, str]:
    """Return the covariates' positions and terms. Of the arms' copies of one, the first stands."""
    feature_map = group.estimand.features.map
    count = len(feature_map.names) - len(_stand_in_columns(group))
    first_columns: dict[str, int] = {}
    for column, name in enumerate(feature_map.names[:count]):
        first_columns.setdefault(name, column)
    return {column: feature_map.terms[column] for column in first_columns.values()}


@dataclass(frozen=True)
class ExperimentFit(Fit):
    """The fit of `SSATE`. Its tests come by kind of column, in the order in which to blame them."""

    @cached_property
    def arms(self) -> Arms:
        """The treatment's levels."""
        return Arms.of(self.labeled)

    @property
    def is_plain(self) -> bool:
        """Whether it has neither blocks nor stand-ins."""
        return not isinstance(self.groups[0].estimand, Experiment)

    @cached_property
    def row_sets(self) -> list[RowSets]:
        """Each group's rows. A plain fit has only the unlabeled rows of tables that give arms."""
        by_group = []
        for group in self.groups:
            if isinstance(group.estimand, Experiment):
                by_group.append(group.estimand.blocks.row_sets(group.sample))
            else:
                arms = self.arms.codes(group.labeled.rows.keys[self.arms.treatment])
                by_group.append(RowSets.of(group.sample, np.zeros_like(arms), arms))
        return by_group

    def _groups_and_sets(self) -> Iterator[tuple[GroupFit, RowSets]]:
        return zip(self.groups, self.row_sets, strict=True)

    def _no_evidence(self) -> dict[str, ColumnTests]:
        return defaultdict(partial(ColumnTests, not self.design.ways))

    @cached_property
    def assignment(self) -> dict[str, ColumnTests]:
        """The tests that the arm is unrelated to the strata, the weights and the covariates."""
        evidence = self._no_evidence()
        unequal_chances = self.options.label_prob or self.options.label_strata
        for group, sets in self._groups_and_sets():
            # Labels that were drawn with unequal chances may differ between the arms by design.
            if unequal_chances and sets.with_arms().labeled.all():
                continue
            for marking in Marking.of_arms(sets, group.sample.design):
                self._test_columns(marking, group, evidence)
        return evidence

    @cached_property
    def labeling(self) -> dict[str, ColumnTests]:
        """The tests that having a label is unrelated to the arm, and to whatever else rows have.

        For a plain fit, the balance test of every model sees to the other columns.
        """
        evidence = self._no_evidence()
        for group, sets in self._groups_and_sets():
            design = group.sample.design
            with_arms = sets.with_arms()
            if not with_arms.labeled.all():
                self._test_labels_in_arms(with_arms, group, evidence)
            # A known population has no weights, clusters or strata to compare with the labels'.
            comparable = not self.options.ideal or not (self.options.weights or design.cells)
            if not self.is_plain and comparable and not sets.labeled.all():
                self._test_columns(Marking.of_labels(sets, design, sets.blocks), group, evidence)
        return evidence

    def _test_labels_in_arms(
        self, sets: RowSets, group: GroupFit, evidence: dict[str, ColumnTests]
    ) -> None:
        design = group.sample.design
        in_blocks = Marking.of_labels(sets, design, sets.blocks)
        in_blocks.test_levels(evidence["arms"], self.arms.treatment, sets.arms)
        terms = group.estimand.features.map.terms
        stand_ins = {int(column): terms[column] for column in _stand_in_columns(group)}
        if stand_ins:
            cells = sets.blocks * len(self.arms.levels) + sets.arms
            Marking.of_labels(sets, design, cells).test_features(evidence["stand-ins"], stand_ins)

    def _test_columns(
        self, marking: Marking, group: GroupFit, evidence: dict[str, ColumnTests]
    ) -> None:
        if self.arguments.strata is not None:
            marking.test_strata(evidence["strata"], self.arguments.strata)
        if self.options.weights is not None:
            marking.test_weights(evidence["weights"], self.options.weights)
        if terms := _covariate_terms(group):
            marking.test_features(evidence["covariates"], terms)

    @cached_property
    def balance(self) -> Balance | None:
        """The balance test. With blocks or stand-ins, it is Bonferroni's bound on those above."""
        if self.is_plain:
            failed = design_imbalance(self)
            return super().balance if failed is None else failed.test
        kinds = [
            kind for kind in (*self.assignment.values(), *self.labeling.values()) if kind.tests
        ]
        if not kinds:
            return None
        pvalue = len(kinds) * min(min(kind.pvalues().values()) for kind in kinds)
        return Balance(float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1), 1)), 1)


class ExperimentOperations(Operations):
    """What results can do with blocks or stand-ins."""

    def bootstrap(
        self, inference: Inference, labels_only: bool, tail: float, reps: int, seed: Any
    ) -> tuple[Array, Array]:
        raise DataError(
            'method="bootstrap" cannot be used with blocks= or predicted=. Use method="guarded".'
        )

    def ols_results(self) -> Any:
        self._refuse_blocks("ols_results")
        return super().ols_results()

    def predict(self, coefficients: Inference | None, data: Any) -> pd.Series | pd.DataFrame:
        if data is not None:
            self._refuse_blocks("predict() on new rows")
        return super().predict(coefficients, data)

    def _refuse_blocks(self, what: str) -> None:
        if self.fit.specification.blocks:
            raise DataError(
                f"{what} cannot be used with blocks=, whose levels are no columns of the "
                "regression. diagnostics() has the slopes, and fittedvalues the labeled rows' fit."
            )
