"""Checks that a covariate varies as much on the labeled rows as on the others, and no more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ssinference.core import Array
from ssinference.core.balance import means_and_variances
from ssinference.core.grouping import ratio
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.fit import Fit, WorkingFit
from ssinference.errors import counted, listing

_SPREAD_PVALUE = 5e-4
_PREDICTS = 0.5  # a column's least correlation with the response, to be taken for a prediction
_WIDER = 1.1  # the least ratio of variances that is worth a warning
_LEAST_OTHER_ROWS = 10
_WILD = 10  # times the variance of the response
_LEAST_LABELS = 20  # fewer do not show that variance


def trained_on_labels(fit: Fit) -> Iterator[str]:
    """Report predictions that follow the labels' noise, and so vary more on the labeled rows."""
    if fit.options.learner is not None or not fit.nobs_unlabeled:
        return
    level = _SPREAD_PVALUE / sum(working.sample.groups.count for working in fit.working_fits)
    for working in fit.working_fits:
        sample = working.sample
        if sample.others.gram is None:
            continue
        tested = _likely_predictions(working) & (sample.others.count >= _LEAST_OTHER_ROWS)[:, None]
        columns = np.flatnonzero(tested.any(axis=0))
        if not len(columns):
            continue
        tested = tested[:, columns]
        ratios, pvalues = _spread_test(sample, columns)
        wider = tested & (ratios > _WIDER) & (pvalues * tested.sum(axis=1, keepdims=True) < level)
        for group in np.flatnonzero(wider.any(axis=1)).tolist():
            # A 0/1 column's variance follows from its mean, which the balance test compares.
            values = working.features.centred[sample.groups.members[group][:200]][:, columns]
            marked = wider[group] & [len(np.unique(column)) > 2 for column in values.T]
            if marked.any():
                terms = dict.fromkeys(working.features.map.terms[each] for each in columns[marked])
                yield (
                    f"{listing(terms)} has {ratios[group, marked].max():.1f} times as much "
                    f"variance on the labeled rows{working.place(group)} as on the others. If it "
                    "is a prediction that was trained on those rows, the interval is too short: "
                    "train it on other rows, or pass the model as learner=, which cross-fits it. "
                    "If labels were chosen by its value, pass label_strata= or label_prob=."
                )


def wild_values(fit: Fit) -> Iterator[str]:
    """Report covariates that lie so far out on some other rows that those move the estimate."""
    found = list(fit.flagged(_wild_features)) if fit.other_rows else []
    if found:
        terms = [each.working.features.map.terms[at] for each in found for at in each.marked]
        places = list(dict.fromkeys(each.working.place(each.group) for each in found))
        more = f" (and in {counted(len(places) - 1, 'other group')})" if places[1:] else ""
        yield (
            f"Some rows without a label{places[0]}{more} have values of "
            f"{listing(dict.fromkeys(terms))} far beyond the labeled ones, which may move the "
            "estimate by more than its usual error. Correct any misread value. If they are right, "
            "limit the column with np.clip() or take its logarithm."
        )


def _wild_features(working: WorkingFit, regression: WorkingRegression) -> Array:
    """Mark the feature (G, p) that is most to blame, where predictions vary far too much.

    A sound prediction varies less than its response. One wild row in N, with the deviation d, adds
    d^2 / N to the predictions' mean square, and moves the estimate by d / N.
    """
    sample = working.sample
    others = sample.others
    marks = np.zeros((sample.groups.count, sample.width), bool)
    if others.gram is None or not sample.width:
        return marks
    groups = regression.groups
    slopes = regression.slopes(sample.width).copy()
    slopes[:, list(working.features.after_treatment)] = 0  # the other arms may lie far from these
    squares = np.diagonal(sample.quadratic(others.gram, sample.centred(slopes)), 0, 1, 2)
    squares = ratio(squares, others.total[:, :1])
    if not (squares > _WILD * regression.mean_square).any():  # which is quicker to tell
        return marks
    _, deviations = groups.demean(regression.responses)
    variances = groups.weighted_mean(deviations**2)
    labels = groups.sizes[:, None]
    wild = (squares > _WILD * variances) & (variances > 0) & (labels >= _LEAST_LABELS)
    if not wild.any():
        return marks
    rows = others.count[:, None]
    wild &= squares * rows / (rows + labels) ** 2 > regression.mean_square / labels
    spreads = np.diagonal(sample.second_moment(sample.centred(np.eye(sample.width))), 0, 1, 2)
    blame = spreads * np.sum(slopes**2 * wild[:, None], axis=2)
    marks[np.arange(len(marks)), blame.argmax(axis=1)] = wild.any(axis=1)
    return marks


def _likely_predictions(working: WorkingFit) -> Array:
    """Mark the features (G, p) that are closely correlated with a response, in the first arm."""
    regression = working.regressions[0]
    groups = replace(regression.groups, weights=np.ones(len(regression.responses)))
    _, x = groups.demean(working.features.centred[regression.rows])
    _, y = groups.demean(regression.responses)
    lengths = (
        np.sqrt(groups.sums_of_squares(x))[:, :, None] * np.sqrt(groups.sums_of_squares(y))[:, None]
    )
    likely = (np.abs(groups.cross_sums(x, y)) > _PREDICTS * lengths).any(axis=2)
    return np.asarray(likely & working.compared)


@np.errstate(all="ignore")  # a group may have no other rows, or lack one of the columns
def _spread_test(sample: TwoPhaseSample, columns: Array) -> tuple[Array, Array]:
    """Return the labeled variances over the others', and the p-values of their being larger.

    Every array has a row for each group and a column for each of these features.
    """
    groups = sample.groups
    design = sample.design
    others = sample.others
    assert others.gram is not None
    loadings = sample.centred(np.eye(sample.width)[:, columns])
    of_all = np.diagonal(sample.second_moment(loadings), axis1=1, axis2=2)
    loadings[:, 0] = -others.total[:, columns + 1] / others.total[:, :1]
    of_others = np.diagonal(sample.quadratic(others.gram, loadings), axis1=1, axis2=2)

    _, deviations = groups.demean(sample.features[:, columns])
    ours, variances = means_and_variances(deviations**2, design)
    # Rows chosen unevenly leave an uneven rest, so only all rows together are comparable.
    uneven = groups.varies(design.fit_weights / design.weights, 1e-12)[:, None]
    theirs = np.where(uneven, of_all, of_others / others.total[:, :1])
    variances = variances * np.where(uneven, 1, 1 + (groups.sizes / others.count)[:, None])
    ratios = ours / np.maximum(theirs, 1e-12 * ours)
    # The smaller of the two forms holds its level both with long tails and with short ones.
    on_logs = np.log(ratios) * ours / np.sqrt(np.maximum(variances, 1e-12 * ours**2))
    on_variances = 1.3 * (ours - theirs) / np.sqrt(variances + 1e-300)
    df = design.unit_counts[:, None] - 1
    return ratios, special.stdtr(df, -np.minimum(on_logs, on_variances))
