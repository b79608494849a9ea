"""The one check of the declared design: that having a label is unrelated to what every row has.

That is the covariates, and the design's own columns: the strata and the weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np

from ssinference.core import Array
from ssinference.core.balance import Balance, means_and_variances
from ssinference.core.grouping import Grouping
from ssinference.core.independence import MarkedRows
from ssinference.core.moments import Moments
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.fit import Fit
from ssinference.errors import listing

IMBALANCE_PVALUE = 1e-3


class Imbalance(NamedTuple):
    """A test that failed, the column that it blames, and what would mend that."""

    test: Balance
    column: str
    advice: str


def imbalance(fit: Fit) -> Iterator[str]:
    """Report labeled rows that are not the random sample that the model takes them for."""
    failed = design_imbalance(fit) or _covariate_imbalance(fit)
    if failed is not None:
        pvalue = max(failed.test.pvalue, 1e-300)
        yield (
            f"The labeled rows differ from the others in {failed.column} (balance test: p = "
            f"{pvalue:.1g}), so the estimate may be biased. {failed.advice}"
        )


def design_imbalance(fit: Fit) -> Imbalance | None:
    """Test the strata and then the weights, and return the first that fails."""
    strata = fit.arguments.strata
    weights = fit.options.weights
    if fit.options.ideal or not fit.nobs_unlabeled or (strata is None and weights is None):
        return None
    design = fit.design
    sets = _all_rows(fit)
    cells = sets.key("cell")
    rows = MarkedRows(
        Grouping.single(sets.count),
        marks=sets.keys["mark"],
        within=sets.keys["group"],
        clusters=design.cluster_of(cells) if design.ways else None,
    )
    if strata is not None and design.cells is not None:
        test = Balance.added([rows.test_levels(design.cells.cell_strata[cells])])
        if _fails(test):
            advice = (
                "Its strata were labeled at different rates, which cov_kwds does not allow for. "
                f'Pass label_strata="{strata}" as well, or the chances as label_prob=.'
            )
            return Imbalance(test, repr(strata), advice)
    if weights is not None:
        test = Balance.added([rows.test_each(sets.total, sets.squares, rows.has_unequal_marks)])
        if _fails(test):
            advice = (
                "weights= is for how all the rows were drawn. For how the labels were drawn among "
                "them, pass label_strata= with the columns, or the chances as label_prob=."
            )
            return Imbalance(test, repr(weights), advice)
    return None


def _all_rows(fit: Fit) -> Moments:
    """Return the weights of each labeled row, and of the other rows by group and cell."""
    parts = []
    first_group = 0
    for sample in fit.samples:
        sets = sample.sets()
        nobs = sample.design.nobs
        own_row = np.minimum(np.arange(len(sets.count)), nobs)
        keys = {"group": first_group + sets.key("group"), "cell": sets.key("cell"), "row": own_row}
        squares = None if sets.squares is None else sets.squares[:, :1]
        part = Moments(keys, sets.count, sets.total[:, :1], squares).merged()
        marks = label_marks(sample.design)[part.keys["row"]]
        parts.append(replace(part, keys={**part.keys, "mark": marks}))
        first_group += sample.groups.count
    return Moments.joined(parts)


def label_marks(design: SamplingDesign) -> Array:
    """Return one over each labeled row's probability of a label, and then a 0 for other rows."""
    return np.append((design.fit_weights / design.weights).round(9), 0)


def _fails(test: Balance | None) -> TypeGuard[Balance]:
    return test is not None and test.pvalue < IMBALANCE_PVALUE


def _covariate_imbalance(fit: Fit) -> Imbalance | None:
    test = fit.balance
    if not _fails(test):
        return None
    advice = (
        "Check that labels were drawn at random from the same population. If they were drawn "
        "within the levels of a column, name it in label_strata=; if with known chances, pass "
        "label_prob=; if by whole clusters, pass those. If they were picked by their true class, "
        "or come from another period, use SSPrevalence."
    )
    return Imbalance(test, f"their covariates, most of all in {_largest_gap(fit)}", advice)


def _largest_gap(fit: Fit) -> str:
    """Name the column whose labeled mean lies furthest from that of all rows."""
    squared_gaps: dict[str, float] = {}
    for working, regression in fit.regressions():
        sample = working.sample
        columns = np.flatnonzero(working.compared.any(axis=0))
        design = sample.design.of_single_rows()
        _, variances = means_and_variances(sample.features[:, columns], design)
        gaps = (sample.mean - sample.labeled_mean(regression.rows))[:, columns]
        totals = np.sum(
            gaps**2 / np.maximum(variances, 1e-200), 0, where=working.compared[:, columns]
        )
        for column, total in zip(columns.tolist(), totals, strict=True):
            name = working.features.map.names[column]
            squared_gaps[name] = squared_gaps.get(name, 0) + total
    return listing(sorted(squared_gaps, key=squared_gaps.__getitem__)[-1:])
