"""The one check of the declared design: that having a label is unrelated to what every row has.

That is the covariates, and the design's own columns: the strata and the weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeGuard

import numpy as np

from ssinference.core.balance import Balance, group_means_and_variances
from ssinference.core.independence import MarkedRows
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
    groups, others = fit.row_counts()
    if not len(others.counts):
        return None
    cells = None if design.cell_codes is None else np.append(design.cell_codes, others.cells)
    rows = MarkedRows(
        counts=np.append(np.ones(design.nobs), others.counts),
        marks=np.append(design.fit_weights / design.weights, 0 * others.counts).round(9),
        groups=np.append(groups, others.groups),
        clusters=design.cluster_of(cells) if design.ways else None,
    )
    if strata is not None and design.cells is not None:
        test = rows.test_levels(design.cells.cell_strata[cells])
        if _fails(test):
            advice = (
                "Its strata were labeled at different rates, which cov_kwds does not allow for. "
                f'Pass label_strata="{strata}" as well, or the chances as label_prob=.'
            )
            return Imbalance(test, repr(strata), advice)
    if weights is not None:
        means = others.weights / others.counts
        scatter = np.maximum(others.squared_weights - means * others.weights, 0)
        test = rows.test(
            np.append(design.weights, means)[:, None],
            np.append(np.zeros(design.nobs), scatter)[:, None],
        )
        if _fails(test):
            advice = (
                "weights= is for how all the rows were drawn. For how the labels were drawn among "
                "them, pass label_strata= with the columns, or the chances as label_prob=."
            )
            return Imbalance(test, repr(weights), advice)
    return None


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
    for regressions in fit.regression_sets:
        columns = np.flatnonzero(regressions.compared.any(axis=0))
        rows = regressions.compared_rows(columns)
        design = rows.design.of_single_rows()
        _, variances = group_means_and_variances(rows.deviations, rows.grouping, design)
        squares = regressions.gaps(columns) ** 2 / np.maximum(variances, 1e-200)
        totals = np.where(regressions.compared[:, columns], squares, 0).sum(axis=0)
        for column, total in zip(columns.tolist(), totals, strict=True):
            name = regressions.names[column]
            squared_gaps[name] = squared_gaps.get(name, 0) + total
    return listing(sorted(squared_gaps, key=squared_gaps.__getitem__)[-1:])
