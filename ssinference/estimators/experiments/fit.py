"""An experiment's finished fit, with the tests of its design, and what its results can do."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssinference.arrays import Array
from ssinference.arrays.moments import Moments
from ssinference.diagnostics.balance import ColumnTests, Marking, design_imbalance, label_marks
from ssinference.errors import DataError
from ssinference.estimators.experiments.arms import Arms
from ssinference.estimators.experiments.effects import Experiment
from ssinference.estimators.fit import BatchFit, Fit
from ssinference.formula.covariates import Features
from ssinference.inference.balance import Balance
from ssinference.inference.infer import Inference
from ssinference.results.operations import Operations


def _covariate_columns(features: Features) -> Array:
    """Return the covariates' positions. Of the arms' copies of one, the first stands."""
    names = features.map.names[: features.width - len(features.after_treatment)]
    return np.sort(np.unique(names, return_index=True)[1])


def _in_groups_with_others(sets: Moments) -> Moments:
    """Return the sets of the groups that have any without a label."""
    groups = sets.key("group")
    return sets.take(np.flatnonzero(np.bincount(groups, sets.keys["mark"] == 0).take(groups)))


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
        return not isinstance(self.batches[0].estimand, Experiment)

    @cached_property
    def row_sets(self) -> list[Moments]:
        """Each batch's rows, with the "mark" of a label. Other rows count if they were coded."""
        by_batch = []
        for batch in self.batches:
            sample = batch.sample
            sets = sample.sets()
            nobs = sample.design.nobs
            if sample.totals is None or not sample.keys:
                sets = sets.take(np.arange(nobs))
                keys = {**sets.keys, "arm": self.arms.of_rows(batch.labeled.rows)}
                sets = replace(sets, keys=keys, squares=None)
            marks = label_marks(sample.design)[np.minimum(np.arange(len(sets.count)), nobs)]
            by_batch.append(replace(sets, keys={**sets.keys, "mark": marks}))
        return by_batch

    def with_arms(self, sets: Moments) -> Moments:
        """Return those of some sets that have an arm."""
        return sets.take(np.flatnonzero(sets.keys["arm"] != self.arms.none))

    def _no_evidence(self) -> dict[str, ColumnTests]:
        return defaultdict(partial(ColumnTests, not self.design.ways))

    @cached_property
    def assignment(self) -> dict[str, ColumnTests]:
        """The tests that the arm is unrelated to the strata, the weights and the covariates."""
        evidence = self._no_evidence()
        count = len(self.arms.levels)
        for batch, all_sets in zip(self.batches, self.row_sets, strict=True):
            sets = self.with_arms(all_sets)
            # Labels that were drawn with unequal chances may differ between the arms by design.
            if self.options.label_prob or self.options.label_strata:
                sets = _in_groups_with_others(sets)
            for arm in [1] if count == 2 else range(count):  # of two, each mirrors the other
                self._test_columns(batch, sets, 1.0 * (sets.keys["arm"] == arm), arm, evidence)
        return evidence

    @cached_property
    def labeling(self) -> dict[str, ColumnTests]:
        """The tests that having a label is unrelated to the arm, and to whatever else rows have.

        For a plain fit, the balance test of every model sees to the other columns.
        """
        evidence = self._no_evidence()
        for batch, all_sets in zip(self.batches, self.row_sets, strict=True):
            self._test_labels_in_arms(
                batch, _in_groups_with_others(self.with_arms(all_sets)), evidence
            )
            # A known population has no weights, clusters or strata to compare with the labels'.
            comparable = not self.options.ideal or not (self.options.weights or self.design.cells)
            if not self.is_plain and comparable:
                sets = _in_groups_with_others(all_sets)
                self._test_columns(batch, sets, sets.keys["mark"], None, evidence)
        return evidence

    def _test_labels_in_arms(
        self, batch: BatchFit, sets: Moments, evidence: dict[str, ColumnTests]
    ) -> None:
        if not len(sets.count):
            return
        marked = partial(Marking.of, sets, batch.sample.design, sets.keys["mark"])
        blocks = sets.key("block")
        marked(blocks).test_levels(evidence["arms"], self.arms.treatment, sets.keys["arm"])
        features = batch.estimand.features
        if features.after_treatment:
            in_arms = marked(blocks * len(self.arms.levels) + sets.keys["arm"])
            in_arms.test_features(
                evidence["stand-ins"], features, np.array(features.after_treatment)
            )

    def _test_columns(
        self,
        batch: BatchFit,
        sets: Moments,
        marks: Array,
        name: Any,
        evidence: dict[str, ColumnTests],
    ) -> None:
        if not len(sets.count):
            return
        marking = Marking.of(sets, batch.sample.design, marks, sets.key("block"), name)
        if self.arguments.strata is not None:
            marking.test_strata(evidence["strata"], self.arguments.strata)
        if self.options.weights is not None:
            marking.test_weights(evidence["weights"], self.options.weights)
        features = batch.estimand.features
        if len(columns := _covariate_columns(features)):
            marking.test_features(evidence["covariates"], features, columns)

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
