"""Checks on what the labeled rows can and cannot teach a working regression."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssinference.checks.advice import safer_interval
from ssinference.checks.rich_formula import may_penalise
from ssinference.core import Array
from ssinference.core.least_squares import EXACT_FIT
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.estimand import GroupError, LabeledGroup
from ssinference.engine.fit import Fit
from ssinference.engine.specification import Specification
from ssinference.engine.working_fits import UnseenLevels
from ssinference.errors import DataError, counted, listing
from ssinference.formula.features import Features
from ssinference.tables.columns import in_order

_OF_EACH_LABEL = 10
_LEAST_STRAY = 7  # a count that is mostly 0 or 1 seldom jumps that far
_MISSING_CODES = (-1, -2, -9, -88, -99, -100, -999, -9999, 88, 98, 99, 255, 888, 999, 9999, 99999)


def require_rows(count: int, place: str) -> None:
    """Refuse fewer than two labeled rows, before any term tries to learn from them."""
    if count < 2:
        rows = counted(count, "labeled row")
        raise GroupError(
            f"With {rows}{place} there are no residual degrees of freedom. Label more rows.",
            f"with {rows} there are no residual degrees of freedom",
        )


def require_constant(
    spec: Specification, group: LabeledGroup, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a regression whose columns do not span a constant."""
    if not regression.intercept and features.constant_column(regression) is None:
        raise DataError(
            f"The formula {spec.formula!r} has no constant among its columns, and the estimator "
            "needs one. Remove the '- 1' or '0 +'."
        )


def require_residuals(
    spec: Specification, group: LabeledGroup, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a regression with no residual degrees of freedom."""
    columns = regression.columns
    size = regression.size
    if regression.fit.hat.rank >= size:
        ((widest, count),) = Counter(features.map.terms[i] for i in columns).most_common(1)
        share = f" ({count:,} from {widest!r})" if count > 1 else ""
        cause = f"There are no residual degrees of freedom: {counted(size, 'labeled row')}"
        need = f"{spec.options.place((), regression.arm)} for {len(columns) + 1:,} design columns"
        remedy = "Use fewer terms, or label more rows."
        if may_penalise(spec):
            remedy = 'Pass penalty="auto", use fewer terms, or label more rows.'
        raise GroupError(
            f"{cause}{group.place}{need}{share}. {remedy}",
            f"{cause}{need}{share}",
        )


def require_clusters(
    spec: Specification, group: LabeledGroup, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a group or an arm whose labeled rows are all of one cluster."""
    if group.clusters is not None and np.ptp(group.clusters[regression.rows]) == 0:
        arm = spec.options.place((), regression.arm)
        cause = "lie in a single cluster, from which no variance can be estimated"
        raise GroupError(
            f"The labeled rows{group.place}{arm} {cause}. Label rows in more clusters.",
            f"the labeled rows{arm} {cause}",
        )


def require_distinct_names(fit: Fit) -> None:
    """Refuse estimates that cannot be told apart."""
    names = fit.inference.estimates.names
    if len(set(names)) < len(names):
        raise DataError(
            "Two groups or arms print alike, so their estimates have one name. Recode them."
        )


def constant_response(fit: Fit) -> Iterator[str]:
    """Report responses that never vary."""
    for regressions in fit.regression_sets:
        varies = regressions.grouping.varies(regressions.responses)
        if varies.all():
            continue
        values = regressions.grouping.any_row(regressions.responses)
        for_a_proportion = f" For a proportion, use {safer_interval(fit)}."
        for group, response in np.argwhere(~varies):
            value = values[group, response]
            proportion = value in (0, 1) and fit.estimates_means
            if proportion and fit.arguments.interval == "guarded":
                continue  # its floor is made for this
            name = fit.labeled.response_names[response]
            place = fit.options.place(regressions.keys[group], regressions.arm)
            advice = for_a_proportion if proportion else ""
            yield (
                f"The response {name!r} is constant ({value:g}) on the labeled "
                f"rows{place}, so its zero-width interval means nothing.{advice}"
            )


def stray_label(fit: Fit) -> Iterator[str]:
    """Report labels that look like a typing error, or like a code for no label."""
    labeled = fit.labeled
    for name, values in zip(labeled.response_names, labeled.responses.T, strict=True):
        stray = _typing_errors(values) | _missing_codes(values, fit)
        if stray.any():
            shown = " and ".join(f"{value:g}" for value in np.unique(values[stray]))
            low, high = np.quantile(values[~stray], [0, 1]) + 0.0  # which turns -0 into 0
            yield (
                f"The response {name!r} is {shown} on {counted(stray.sum(), 'labeled row')}, and "
                f"from {low:g} to {high:g} on the others. If that is a typing error, correct it, "
                "and if it is a code for no label, make it missing, as it moves the estimate."
            )


def _typing_errors(values: Array) -> Array:
    """Mark one or two labels that lie far from an otherwise 0/1 response."""
    odd = (values != 0) & (values != 1)
    both = min(np.sum(values == 0), np.sum(values == 1)) >= _OF_EACH_LABEL
    far = (values < 0) | (values >= _LEAST_STRAY)
    if both and odd.sum() <= 2 and far[odd].all():
        return np.asarray(odd)
    return np.zeros(len(values), bool)


def _missing_codes(values: Array, fit: Fit) -> Array:
    """Mark the usual codes for a missing value, where the other labels lie well apart from them."""
    coded = np.isin(values, _MISSING_CODES)
    others = values[~coded]
    if not coded.any() or len(others) < _OF_EACH_LABEL:
        return np.zeros(len(values), bool)
    low, high = np.quantile(others, [0, 1])
    reach = 3 * max(high - low, 1)
    stray = coded & (((values < 0) & (low >= 0)) | (values < low - reach) | (values > high + reach))
    # Loss, tie and win are -1, 0 and 1 too, but then the judge's verdicts have all three.
    columns = fit.labeled.rows.columns
    guesses = [columns[name] for name in fit.specification.shared_columns]
    if any(isinstance(guess, np.ndarray) and guess.min() == -1 for guess in guesses):
        stray &= values != -1
    return np.asarray(stray)


def exact_fit(fit: Fit) -> Iterator[str]:
    """Report labels that the covariates give exactly, unless they are covariates themselves."""
    if fit.labels_only:
        return
    for regressions in fit.regression_sets:
        exact = (regressions.rsquared > EXACT_FIT) & ~fit.labeled.observed
        if not exact.any():
            continue
        binary = regressions.grouping.is_binary(regressions.responses)
        for group, response in np.argwhere(exact):
            advice = "Check that no covariate is made from the response"
            if binary[group, response]:
                if fit.arguments.interval == "guarded":
                    continue  # its floor makes that allowance
                advice = 'Use conf_int(method="guarded")'
            name = fit.labeled.response_names[response]
            place = fit.options.place(regressions.keys[group], regressions.arm)
            yield (
                f"The covariates give {name!r} exactly on every labeled row{place}, so "
                f"the interval makes no allowance for rows on which they do not. {advice}."
            )


def unseen_levels(fit: Fit) -> Iterator[str]:
    """Report levels that a regression's labeled rows never showed it."""
    for group in fit.unseen_levels():
        for (factor, arm), counts in _unseen_counts(group).items():
            named = [level for level in counts if level is not ...]  # that stands for the rest
            levels = sorted(in_order(named), key=counts.__getitem__, reverse=True)
            noun, verb = ("levels", "hold") if len(counts) > 1 else ("level", "holds")
            yield (
                f"{factor!r} has no labeled row{fit.options.place(group.key, arm)} at the "
                f"{noun} {listing(levels)}, which {verb} "
                f"{100 * sum(counts.values()) / group.size:.3g}% of the rows. These rows take the "
                "factor's labeled mean; label some of them, or merge rare levels."
            )


def _unseen_counts(group: UnseenLevels) -> dict[tuple[str, Any], dict[Any, int]]:
    """Count the rows at each unseen level, by the factor and the arm that never saw it."""
    counts: dict[tuple[str, Any], dict[Any, int]] = defaultdict(dict)
    for (_, factor, level, part), count in group.events.items():
        arm = group.arms[part] if len(group.arms) > 1 else None
        counts[factor, arm][level] = count
    return counts


def broken_aliases(fit: Fit) -> Iterator[str]:
    """Report columns that repeat others on the labeled rows only."""
    for regressions in fit.regression_sets:
        for group in np.flatnonzero(regressions.has_aliases).tolist():
            working, regression = regressions.regression(group)
            broken = _broken_aliases(regression, working.sample)
            if len(broken):
                names = listing(working.features.map.names[column] for column in broken)
                place = fit.options.place(regressions.keys[group], regressions.arm)
                yield (
                    f"On the labeled rows{place}, {names} is constant or repeats other columns, "
                    "but not on the other rows, so the adjustment cannot allow for it. Label rows "
                    "where it differs, or take it out of the formula."
                )


def _broken_aliases(regression: WorkingRegression, sample: TwoPhaseSample) -> Array:
    """List the aliased features whose relation to the others fails beyond the labeled rows."""
    regressors = regression.fit.regressors
    columns = regression.columns
    relations = regressors.aliases()
    slopes = np.zeros((len(sample.shift), len(regressors.aliased)))
    slopes[columns] = relations
    loadings = np.vstack([-regressors.means @ relations, slopes])
    if sample.unlabeled.gram is None:
        departure = np.abs(loadings[0] + sample.mean @ slopes)
    else:
        departure = np.sqrt(np.abs(np.diagonal(sample.second_moment(loadings))))
    rounding = (1e-6 * regressors.spread + 10 * regressors.noise) @ np.abs(relations)
    return np.asarray(columns[regressors.aliased[departure > rounding + 1e-12]])
