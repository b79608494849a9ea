"""Checks on least squares with `collapse`, with `absorb`, or with a factor's dummies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from ssinference.diagnostics import regression
from ssinference.diagnostics.working_regression import rich_formula
from ssinference.errors import DataError, counted, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.coefficients import estimators
from ssinference.estimators.regression.pairs import FEWEST_PAIRS
from ssinference.estimators.regression.panel import panels

_MOST_UNSEEN = 0.01  # of the rows, at levels with no label; the slopes' bias grows with that share


def require_labeled_levels(fit: Fit) -> None:
    """Refuse dummies of a factor whose levels without a label hold more than a few rows."""
    for batch, estimator in zip(fit.batches, estimators(fit), strict=True):
        if not estimator.regression.gold_regressors and not estimator.regression.collapse:
            continue
        unseen = Counter[str]()
        for (_, factor, _, _, part), count in batch.events.items():
            unseen[factor] += count * (part == 0)  # later parts are the auxiliary terms
        for factor, count in unseen.items():
            share = count / (batch.sample.others.count.sum() + batch.sample.design.nobs)
            if share > _MOST_UNSEEN:
                raise DataError(
                    f"{factor!r} has no labeled row{batch.labeled.place} at levels that hold "
                    f"{share:.0%} of the rows. Those get no dummy, which biases the other "
                    "coefficients. Name the column in absorb= instead, which needs no label at a "
                    "level; or merge rare levels."
                )


def require_every_row(fit: Fit) -> None:
    """Refuse rows that have no unit, and labeled rows without the others that they came from."""
    tally = fit.labeled.tally + fit.dropped_rows.tally
    for name in panels(fit)[0].regression.collapse:
        if tally["gaps", name]:
            raise DataError(
                f"Column {name!r} is missing in {counted(tally['gaps', name], 'row')}, but with "
                "collapse= every row needs its unit. Fill it in, or leave those rows out."
            )
    if fit.labels_only and (fit.labeled.two_phase_weights > fit.labeled.weights).any():
        raise DataError(
            "collapse= and absorb= cannot be used with label_prob= and no unlabeled rows: the "
            "means must come from every row. Give the unlabeled rows too."
        )


def too_few_pairs(fit: Fit) -> Iterator[str]:
    """Report the classes of pairs of rows whose errors are taken to be unrelated."""
    for estimator in panels(fit):
        for factor, count in estimator.too_few_pairs.items():
            where = "a unit"
            if factor is not None:
                where = f"a level of {listing([estimator.regression.absorb[factor]])}"
            pairs = f"Only {counted(count, 'pair')}" if count else "No pair"
            yield (
                f"{pairs} of labeled rows{estimator.group.place} can show how the machine errs "
                f"within {where}, and {FEWEST_PAIRS} are needed. So its errors there are assumed "
                "to be unrelated, and the estimate is biased if they are not. Label several rows "
                "of each chosen group, as choose_labels(groups=, per_group=4) does."
            )


OLS_CHECKS = replace(
    regression.CHECKS, refusals=(*regression.CHECKS.refusals, require_labeled_levels)
)
PANEL_CHECKS = replace(
    OLS_CHECKS,
    refusals=(require_every_row, *OLS_CHECKS.refusals),
    warnings=(*OLS_CHECKS.warnings, too_few_pairs),
    # These judge a fit to the labeled rows, which this estimator does not use.
    inapplicable=(regression.long_tailed_regression, rich_formula),
)
