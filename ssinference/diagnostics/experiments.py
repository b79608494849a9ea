"""Checks on an experiment: its control, and whether it has the design that was declared."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats

from ssinference.arrays import Array
from ssinference.arrays.moments import Moments
from ssinference.diagnostics import Checks, balance
from ssinference.diagnostics.balance import IMBALANCE_PVALUE, ColumnTests, Marking, label_marks
from ssinference.errors import listing
from ssinference.estimators.experiments.arms import Arms
from ssinference.estimators.experiments.effects import Experiment
from ssinference.estimators.fit import BatchFit, Fit
from ssinference.formula.covariates import Features
from ssinference.inference.balance import Balance

_SOUNDS_LIKE_CONTROL = re.compile(
    r"(?<![a-z])(controls?|ctrl|ctl|placebo|sham|untreated|baseline|comparison|hold.?out|"
    r"wait.?list|no.?treatment|usual.?care|standard.?care|status.?quo|none|"
    r"old|current|existing|original)(?![a-z])",
    re.IGNORECASE,
)


def _covariate_columns(features: Features) -> Array:
    """Return the covariates' positions. Of the arms' copies of one, the first stands."""
    names = features.map.names[: features.width - len(features.after_treatment)]
    return np.sort(np.unique(names, return_index=True)[1])


def _in_groups_with_others(sets: Moments) -> Moments:
    """Return the sets of the groups that have any without a label."""
    groups = sets.key("group")
    return sets.take(np.flatnonzero(np.bincount(groups, sets.keys["mark"] == 0).take(groups)))


@dataclass(frozen=True)
class DesignTests:
    """The tests of an experiment's design, by kind of column, in the order in which to blame."""

    fit: Fit

    @cached_property
    def arms(self) -> Arms:
        """The treatment's levels."""
        return Arms.of(self.fit.labeled)

    @property
    def is_plain(self) -> bool:
        """Whether it has neither blocks nor proxies."""
        return not isinstance(self.fit.batches[0].estimator, Experiment)

    @cached_property
    def row_sets(self) -> list[Moments]:
        """Each batch's rows, with the "mark" of a label. Other rows count if they were coded."""
        by_batch = []
        for batch in self.fit.batches:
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
        return defaultdict(partial(ColumnTests, not self.fit.design.cluster_dimensions))

    @cached_property
    def assignment(self) -> dict[str, ColumnTests]:
        """The tests that the arm is unrelated to the strata, the weights and the covariates."""
        evidence = self._no_evidence()
        count = len(self.arms.levels)
        for batch, all_sets in zip(self.fit.batches, self.row_sets, strict=True):
            sets = self.with_arms(all_sets)
            # Labels drawn with unequal probabilities may differ between the arms by design.
            if self.fit.options.label_prob or self.fit.options.label_strata:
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
        for batch, all_sets in zip(self.fit.batches, self.row_sets, strict=True):
            self._test_labels_in_arms(
                batch, _in_groups_with_others(self.with_arms(all_sets)), evidence
            )
            # A known population has no weights, clusters or strata to compare with the labels'.
            comparable = not self.fit.options.ideal or not (
                self.fit.options.weights or self.fit.design.cells
            )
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
        features = batch.estimator.features
        if features.after_treatment:
            in_arms = marked(blocks * len(self.arms.levels) + sets.keys["arm"])
            in_arms.test_features(
                evidence["predictions"], features, np.array(features.after_treatment)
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
        if self.fit.arguments.strata is not None:
            marking.test_strata(evidence["strata"], self.fit.arguments.strata)
        if self.fit.options.weights is not None:
            marking.test_weights(evidence["weights"], self.fit.options.weights)
        features = batch.estimator.features
        if len(columns := _covariate_columns(features)):
            marking.test_features(evidence["covariates"], features, columns)


def control_passed_over(fit: Fit) -> Iterator[str]:
    """Report an arm with a control's name, when another became the control by sorting first."""
    arms = Arms.of(fit.labeled)
    control = arms.control
    named = [arm for arm in arms.levels if _SOUNDS_LIKE_CONTROL.search(str(arm))]
    if named and control not in named and fit.specification.control is None:
        yield (
            f"The arm {control!r} is taken as the control, because it comes first, and not "
            f"{named[0]!r}. So the effects may have the opposite sign to what you expect. Pass "
            f"control={named[0]!r}, or control={control!r} to keep them as they are."
        )


def undeclared_design(fit: Fit) -> Iterator[str]:
    """Report arms or labels that were not drawn at random in the way that the model was told."""
    tests = DesignTests(fit)
    messages = [*_assignment(tests), *_labeling(tests)]
    if not messages and tests.is_plain:
        return balance.imbalance(fit)
    return iter(messages)


def _first_failure(questions: dict[str, ColumnTests]) -> tuple[str, list[str], str]:
    """Return the first kind of column to fail, those columns, and the p-value for a message."""
    for kind, evidence in questions.items():
        pvalues = evidence.pvalues()
        failed = [column for column, pvalue in pvalues.items() if pvalue < IMBALANCE_PVALUE]
        if failed:
            return kind, failed, f"p = {max(min(pvalues.values()), 1e-300):.1g}"
    return "", [], ""


def _assignment(tests: DesignTests) -> Iterator[str]:
    kind, columns, pvalue = _first_failure(tests.assignment)
    if not columns:
        return
    specification = tests.fit.specification
    blocks = f'blocks="{columns[0]}"'
    if specification.blocks:
        blocks = f"it in blocks= beside {listing(specification.blocks)}"
    advice = {
        "strata": (
            "The probability of an arm seems to differ between its strata, which cov_kwds does not "
            f"allow for. Pass {blocks} as well."
        ),
        "weights": (
            "If the arms had other probabilities in some parts of the sample, name the column of "
            "those parts in blocks=. weights= is for how the rows were drawn."
        ),
        "covariates": (
            "If it was measured after treatment, adjusting for it removes part of the effect: take "
            "it out of the formula, and if it is a machine's prediction of the outcome, name it in "
            "predicted=. If the arms were assigned within the levels of a column, name that in "
            "blocks=; if to whole clusters, pass those."
        ),
    }
    within = " within the blocks" if specification.blocks else ""
    yield (
        f"{listing(columns)} differs between the arms{within} by more than chance ({pvalue}), so "
        f"the effect may be biased. {advice[kind]}"
    )


def _labeling(tests: DesignTests) -> Iterator[str]:
    kind, columns, pvalue = _first_failure(tests.labeling)
    if kind == "arms":
        yield (
            f"The outcome is missing at different rates in the arms of {columns[0]!r}"
            f"{_labeled_shares(tests)} ({pvalue}). If labels were drawn at random within each arm, "
            f'pass label_strata="{columns[0]}". If the treatment changes who has an outcome, the '
            "effect is biased: fill in those that are known, such as a 0 for no purchase."
        )
    elif columns:
        yield (
            f"Having a label depends on {listing(columns)} ({pvalue}), so the effect may be "
            "biased. If labels were drawn within the levels of a column, name it in label_strata=; "
            "if with known probabilities, pass label_prob=; if by whole clusters, pass those."
        )


def _labeled_shares(tests: DesignTests) -> str:
    """Say what share of each arm has an outcome, unless the test was on something finer."""
    options = tests.fit.options
    if tests.fit.specification.blocks or options.by or options.label_prob or options.label_strata:
        return ""
    sets = tests.with_arms(tests.row_sets[0])
    arms = sets.keys["arm"]
    shares = np.bincount(arms, sets.keys["mark"] > 0) / np.bincount(arms, sets.count)
    least = tests.arms.levels[shares.argmin()]
    most = tests.arms.levels[shares.argmax()]
    return (
        f": {100 * shares.min():.3g}% of the arm {least!r} have one, and "
        f"{100 * shares.max():.3g}% of the arm {most!r}"
    )


def strata_that_are_blocks(fit: Fit) -> Iterator[str]:
    """Report strata that the arms fill as evenly as they can, which only blocking brings about."""
    cells = fit.design.cells
    if fit.specification.blocks or cells is None or cells.strata is None:
        return
    tests = DesignTests(fit)
    counts = np.zeros((cells.strata.max() + 1, len(tests.arms.levels)))
    for sets in map(tests.with_arms, tests.row_sets):
        np.add.at(counts, (cells.strata[sets.key("cell")], sets.keys["arm"]), sets.count)
    even = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    if len(counts) > 1 and (np.abs(counts - even) < 1).all():
        strata = fit.arguments.strata
        yield (
            f"The arms have the same shares in every stratum of {strata!r}. If they were assigned "
            f'within those strata, pass blocks="{strata}", which may shorten the interval.'
        )


def balance_test(fit: Fit) -> Balance | None:
    """Return the balance test. With blocks or proxies it is Bonferroni's bound on the above."""
    tests = DesignTests(fit)
    if tests.is_plain:
        return balance.balance_test(fit)
    kinds = [kind for kind in (*tests.assignment.values(), *tests.labeling.values()) if kind.tests]
    if not kinds:
        return None
    pvalue = len(kinds) * min(min(kind.pvalues().values()) for kind in kinds)
    return Balance(float(stats.chi2.isf(np.clip(pvalue, 1e-300, 1), 1)), 1)


CHECKS = Checks(
    balance_test=balance_test,
    warnings=(control_passed_over, undeclared_design),
    notes=(strata_that_are_blocks,),
    inapplicable=(balance.imbalance,),  # undeclared_design asks it, if nothing else is amiss
)
