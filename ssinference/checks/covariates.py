"""The check that no covariate is a prediction which was trained on the labeled rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ssinference.core import Array
from ssinference.core.balance import group_means_and_variances
from ssinference.engine.fit import Fit
from ssinference.engine.working_fits import ComparedRows, RegressionSet
from ssinference.errors import listing

_SPREAD_PVALUE = 5e-4
_PREDICTS = 0.5  # a column's least correlation with the response, to be taken for a prediction
_WIDER = 1.1  # the least ratio of variances that is worth a warning
_LEAST_OTHER_ROWS = 10


def trained_on_labels(fit: Fit) -> Iterator[str]:
    """Report predictions that follow the labels' noise, and so vary more on the labeled rows."""
    if fit.options.learner is not None or not fit.nobs_unlabeled:
        return
    sets = [regressions for regressions in fit.regression_sets if regressions.tests_spread]
    level = _SPREAD_PVALUE / max(len(fit.working_fits), 1)
    for regressions in sets:
        likely = _likely_predictions(regressions)
        columns = np.flatnonzero(likely.any(axis=0))
        if not len(columns):
            continue
        rows = regressions.compared_rows(columns)
        tested = likely[:, columns] & (rows.other_rows >= _LEAST_OTHER_ROWS)[:, None]
        if not tested.any():
            continue
        ratios, pvalues = _spread_test(rows, *regressions.variances(columns))
        tests = tested.sum(axis=1, keepdims=True)
        wider = tested & (ratios > _WIDER) & (pvalues * tests < level)
        for group in np.flatnonzero(wider.any(axis=1)).tolist():
            # A 0/1 column's variance follows from its mean, which the balance test compares.
            values = rows.deviations[rows.grouping.codes == group][:200]
            marked = wider[group] & [len(np.unique(column)) > 2 for column in values.T]
            if marked.any():
                terms = dict.fromkeys(regressions.terms[column] for column in columns[marked])
                place = fit.options.place(regressions.keys[group])
                yield (
                    f"{listing(terms)} has {ratios[group, marked].max():.1f} times as much "
                    f"variance on the labeled rows{place} as on the others. If it is a prediction "
                    "that was trained on those rows, the interval is too short: train it on other "
                    "rows, or pass the model as learner=, which cross-fits it. If labels were "
                    "chosen by its value, pass label_strata= or label_prob=."
                )


def _likely_predictions(regressions: RegressionSet) -> Array:
    """Mark the features (G, p) that are closely correlated with a response."""
    grouping = regressions.grouping
    columns = np.flatnonzero(regressions.compared.any(axis=0))
    sizes = grouping.sizes[:, None]
    x = regressions.values(columns)
    x = x - grouping.by_row(grouping.sum(x) / sizes)
    y = regressions.responses - grouping.by_row(grouping.sum(regressions.responses) / sizes)
    lengths = np.sqrt(grouping.sum(x**2))[:, :, None] * np.sqrt(grouping.sum(y**2))[:, None]
    likely = np.zeros_like(regressions.compared)
    likely[:, columns] = (np.abs(grouping.cross_sums(x, y)) > _PREDICTS * lengths).any(axis=2)
    return np.asarray(likely & regressions.compared)


@np.errstate(all="ignore")  # a group may have no other rows, or lack one of the columns
def _spread_test(rows: ComparedRows, of_others: Array, of_all: Array) -> tuple[Array, Array]:
    """Return the labeled variances over the others', and the p-values of their being larger.

    Every array has a row for each group and a column for each feature.
    """
    grouping = rows.grouping
    design = rows.design
    ours, variances = group_means_and_variances(rows.deviations**2, grouping, design)
    # Rows chosen unevenly leave an uneven rest, so only all rows together are comparable.
    uneven = grouping.varies((design.fit_weights / design.weights)[:, None], 1e-12)
    theirs = np.where(uneven, of_all, of_others)
    variances = variances * np.where(uneven, 1, 1 + (grouping.sizes / rows.other_rows)[:, None])
    ratios = ours / np.maximum(theirs, 1e-12 * ours)
    # The smaller of the two forms holds its level both with long tails and with short ones.
    on_logs = np.log(ratios) * ours / np.sqrt(np.maximum(variances, 1e-12 * ours**2))
    on_variances = 1.3 * (ours - theirs) / np.sqrt(variances + 1e-300)
    df = grouping.unit_counts(design)[:, None] - 1
    return ratios, special.stdtr(df, -np.minimum(on_logs, on_variances))
