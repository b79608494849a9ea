"""Checks on an experiment: its control, and whether it has the design that was declared."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ssinference.diagnostics import Checks, balance
from ssinference.diagnostics.balance import IMBALANCE_PVALUE, ColumnTests
from ssinference.errors import listing
from ssinference.estimators.experiments.fit import ExperimentFit

_SOUNDS_LIKE_CONTROL = re.compile(
    r"(?<![a-z])(controls?|ctrl|ctl|placebo|sham|untreated|baseline|comparison|hold.?out|"
    r"wait.?list|no.?treatment|usual.?care|standard.?care|status.?quo|none|"
    r"old|current|existing|original)(?![a-z])",
    re.IGNORECASE,
)


def control_passed_over(fit: ExperimentFit) -> Iterator[str]:
    """Report an arm with a control's name, when another became the control by sorting first."""
    control = fit.arms.control
    named = [arm for arm in fit.arms.levels if _SOUNDS_LIKE_CONTROL.search(str(arm))]
    if named and control not in named and fit.specification.control is None:
        yield (
            f"The arm {control!r} is taken as the control, because it comes first, and not "
            f"{named[0]!r}. So the effects may have the opposite sign to what you expect. Pass "
            f"control={named[0]!r}, or control={control!r} to keep them as they are."
        )


def undeclared_design(fit: ExperimentFit) -> Iterator[str]:
    """Report arms or labels that were not drawn at random in the way that the model was told."""
    messages = [*_assignment(fit), *_labeling(fit)]
    if not messages and fit.is_plain:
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


def _assignment(fit: ExperimentFit) -> Iterator[str]:
    kind, columns, pvalue = _first_failure(fit.assignment)
    if not columns:
        return
    specification = fit.specification
    blocks = f'blocks="{columns[0]}"'
    if specification.blocks:
        blocks = f"it in blocks= beside {listing(specification.blocks)}"
    advice = {
        "strata": (
            "The chance of an arm seems to differ between its strata, which cov_kwds does not "
            f"allow for. Pass {blocks} as well."
        ),
        "weights": (
            "If the arms had other chances in some parts of the sample, name the column of those "
            "parts in blocks=. weights= is for how the rows were drawn."
        ),
        "covariates": (
            "If it was measured after treatment, adjusting for it removes part of the effect: take "
            "it out of the formula, and if it is a machine's guess at the outcome, name it in "
            "predicted=. If the arms were assigned within the levels of a column, name that in "
            "blocks=; if to whole clusters, pass those."
        ),
    }
    within = " within the blocks" if specification.blocks else ""
    yield (
        f"{listing(columns)} differs between the arms{within} by more than chance ({pvalue}), so "
        f"the effect may be biased. {advice[kind]}"
    )


def _labeling(fit: ExperimentFit) -> Iterator[str]:
    kind, columns, pvalue = _first_failure(fit.labeling)
    if kind == "arms":
        yield (
            f"The outcome is missing at different rates in the arms of {columns[0]!r}"
            f"{_labeled_shares(fit)} ({pvalue}). If labels were drawn at random within each arm, "
            f'pass label_strata="{columns[0]}". If the treatment changes who has an outcome, the '
            "effect is biased: fill in those that are known, such as a 0 for no purchase."
        )
    elif columns:
        yield (
            f"Having a label depends on {listing(columns)} ({pvalue}), so the effect may be "
            "biased. If labels were drawn within the levels of a column, name it in label_strata=; "
            "if with known chances, pass label_prob=; if by whole clusters, pass those."
        )


def _labeled_shares(fit: ExperimentFit) -> str:
    """Say what share of each arm has an outcome, unless the test was on something finer."""
    options = fit.options
    if fit.specification.blocks or options.by or options.label_prob or options.label_strata:
        return ""
    sets = fit.with_arms(fit.row_sets[0])
    arms = sets.keys["arm"]
    shares = np.bincount(arms, sets.keys["mark"] > 0) / np.bincount(arms, sets.count)
    least = fit.arms.levels[shares.argmin()]
    most = fit.arms.levels[shares.argmax()]
    return (
        f": {100 * shares.min():.3g}% of the arm {least!r} have one, and "
        f"{100 * shares.max():.3g}% of the arm {most!r}"
    )


def strata_that_are_blocks(fit: ExperimentFit) -> Iterator[str]:
    """Report strata that the arms fill as evenly as they can, which only blocking brings about."""
    cells = fit.design.cells
    if fit.specification.blocks or cells is None or cells.strata is None:
        return
    counts = np.zeros((cells.strata.max() + 1, len(fit.arms.levels)))
    for sets in map(fit.with_arms, fit.row_sets):
        np.add.at(counts, (cells.strata[sets.key("cell")], sets.keys["arm"]), sets.count)
    even = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    if len(counts) > 1 and (np.abs(counts - even) < 1).all():
        strata = fit.arguments.strata
        yield (
            f"The arms have the same shares in every stratum of {strata!r}. If they were assigned "
            f'within those strata, pass blocks="{strata}", which may shorten the interval.'
        )


CHECKS = Checks(
    warnings=(control_passed_over, undeclared_design),
    notes=(strata_that_are_blocks,),
    inapplicable=(balance.imbalance,),  # undeclared_design asks it, if nothing else is amiss
)
