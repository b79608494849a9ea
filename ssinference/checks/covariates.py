"""The check that no covariate is a prediction which was trained on the labeled rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ssinference.core import Array
from ssinference.core.balance import mean_and_variance
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import listing

_SPREAD_PVALUE = 5e-4
_PREDICTS = 0.5  # a column's least correlation with the response, to be taken for a prediction
_WIDER = 1.1  # the least ratio of variances that is worth a warning


def trained_on_labels(fit: Fit) -> Iterator[str]:
    """Report predictions that follow the labels' noise, and so vary more on the labeled rows."""
    if fit.options.learner is not None:
        return
    for group in fit.groups:
        columns = _likely_predictions(group)
        if not len(columns):
            continue
        ratios, pvalues = _spread_test(group, columns)
        wider = (ratios > _WIDER) & (pvalues < _SPREAD_PVALUE / len(columns) / len(fit.groups))
        if wider.any():
            names = dict.fromkeys(group.estimand.features.map.terms[i] for i in columns[wider])
            yield (
                f"{listing(names)} has {ratios[wider].max():.1f} times as much variance on the "
                f"labeled rows{group.labeled.place} as on the others. If it is a prediction that "
                "was trained on those rows, the interval is too short: train it on other rows, or "
                "pass the model as learner=, which cross-fits it. If labels were chosen by its "
                "value, pass label_strata= or label_prob=."
            )


def _likely_predictions(group: GroupFit) -> Array:
    """List the features that are closely correlated with a response."""
    sample = group.sample
    regression = group.estimand.regressions[0]
    columns = group.compared_columns()
    if sample.unlabeled.gram is None or group.other_rows < 10:
        return columns[:0]
    x = sample.features[regression.rows][:, columns]
    x = x - x.mean(axis=0)
    y = regression.responses - regression.responses.mean(axis=0)
    sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0))
    return np.asarray(columns[(np.abs(x.T @ y) > _PREDICTS * sizes).any(axis=1)])


def _spread_test(group: GroupFit, columns: Array) -> tuple[Array, Array]:
    """Return the labeled variances over the others', and the p-values of their being larger."""
    sample = group.sample
    design = sample.design
    others = sample.unlabeled
    chosen = np.eye(len(sample.shift))[:, columns]
    values = sample.features[:, columns]
    squares = (values - sample.labeled_mean(slice(None))[columns]) ** 2
    ours, variances = mean_and_variance(squares, design)
    if np.ptp(design.fit_weights / design.weights) > 1e-12:
        # Rows chosen unevenly leave an uneven rest, so only all rows together are comparable.
        theirs = np.diagonal(sample.second_moment(sample.centred(chosen)))
    else:
        about_their_means = np.vstack([-others.total[columns + 1] / others.total[0], chosen])
        theirs = np.diagonal(others.quadratic(others.gram, about_their_means)) / others.total[0]
        variances = variances * (1 + len(values) / group.other_rows)
    ratios = ours / np.maximum(theirs, 1e-12 * ours)
    # The smaller of the two forms holds its level both with long tails and with short ones.
    on_logs = np.log(ratios) * ours / np.sqrt(np.maximum(variances, 1e-12 * ours**2))
    on_variances = 1.3 * (ours - theirs) / np.sqrt(variances + 1e-300)
    pvalues = special.stdtr(design.unit_count - 1, -np.minimum(on_logs, on_variances))
    # A 0/1 column's variance follows from its mean, which the balance test compares.
    continuous = np.array([len(np.unique(column[:200])) > 2 for column in values.T])
    return ratios, np.where(continuous, pvalues, 1)
