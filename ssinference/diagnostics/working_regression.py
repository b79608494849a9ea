"""Checks on what the labeled rows can and cannot teach a working regression."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.data.labeled import Batch, GroupError
from ssinference.data.specification import Specification
from ssinference.diagnostics.intervals import safer_interval
from ssinference.errors import DataError, counted, listing
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.fitting.least_squares import EXACT_FIT
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.io.columns import in_order
from ssinference.variance.cov_types import jackknife_type

_OF_EACH_LABEL = 10
_COMMON = 0.2  # of the labels
_LEAST_STRAY = 7  # a count that is mostly 0 or 1 seldom jumps that far
_MISSING_CODES = (-1, -2, -9, -88, -99, -100, -999, -9999, 88, 98, 99, 255, 888, 999, 9999, 99999)
LEAST_GAIN = 1.01
OVERFIT = 1.5  # times the residual variance; even leverages give under 1 + 1 / sqrt(n)


def require_rows(batch: Batch, counts: Array, arm: Any = None) -> None:
    """Refuse groups with fewer than two labeled rows (G,), before any term learns from them."""

    def refusal(group: int, place: str) -> GroupError:
        rows = counted(counts[group], "labeled row")
        place += batch.options.place((), arm)
        return GroupError(
            f"With {rows}{place} there are no residual degrees of freedom. Label more rows.",
            f"with {rows} there are no residual degrees of freedom",
        )

    batch.refuse(counts < 2, refusal)


def require_constant(
    spec: Specification, batch: Batch, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a regression whose columns do not span a constant."""
    if regression.constants is not None:
        message = (
            f"The formula {spec.formula!r} has no constant among its columns, and the estimator "
            "needs one. Remove the '- 1' or '0 +'."
        )
        batch.refuse(regression.constants < 0, lambda group, place: DataError(message))


def require_residuals(
    spec: Specification, batch: Batch, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a regression with no residual degrees of freedom."""
    sizes = regression.groups.sizes

    def refusal(group: int, place: str) -> GroupError:
        columns = regression.columns[regression.used[group]]
        ((widest, count),) = Counter(features.map.terms[i] for i in columns).most_common(1)
        share = f" ({count:,} from {widest!r})" if count > 1 else ""
        cause = f"There are no residual degrees of freedom: {counted(sizes[group], 'labeled row')}"
        need = f"{spec.options.place((), regression.arm)} for {len(columns) + 1:,} design columns"
        remedy = "Use fewer terms, or label more rows."
        if may_penalise(spec):
            remedy = 'Pass penalty="auto", use fewer terms, or label more rows.'
        return GroupError(f"{cause}{place}{need}{share}. {remedy}", f"{cause}{need}{share}")

    batch.refuse(regression.fit.rank >= sizes, refusal)


def require_clusters(
    spec: Specification, batch: Batch, features: Features, regression: WorkingRegression
) -> None:
    """Refuse a group or an arm whose labeled rows are all of one cluster."""
    arm = spec.options.place((), regression.arm)
    cause = "lie in a single cluster, from which no variance can be estimated"

    def refusal(group: int, place: str) -> GroupError:
        return GroupError(
            f"The labeled rows{place}{arm} {cause}. Label rows in more clusters.",
            f"the labeled rows{arm} {cause}",
        )

    if batch.clusters is not None:
        batch.refuse(~regression.groups.varies(batch.clusters[regression.rows]), refusal)


def require_distinct_names(fit: Fit) -> None:
    """Refuse estimates that cannot be told apart."""
    names = fit.inference.estimates.names
    if len(set(names)) < len(names):
        raise DataError(
            "Two groups or arms print alike, so their estimates have one name. Recode them."
        )


def constant_response(fit: Fit) -> Iterator[str]:
    """Report responses that never vary."""
    has_range = (fit.labeled.ranges.error_sizes.min(axis=0) > 0) & fit.estimates_means
    for found in fit.flagged(lambda _, regression: ~regression.groups.varies(regression.responses)):
        row = found.regression.groups.members[found.group][0]
        for response in found.marked:
            value = found.regression.responses[row, response]
            proportion = value in (0, 1) and fit.estimates_means
            if has_range[response] and fit.arguments.interval == "guarded":
                continue  # it allows for unseen errors
            name = fit.labeled.response_names[response]
            advice = f" For a proportion, use {safer_interval(fit)}." if proportion else ""
            yield (
                f"The response {name!r} is constant ({value:g}) on the labeled "
                f"rows{found.place}, so its zero-width interval means nothing.{advice}"
            )


def stray_label(fit: Fit) -> Iterator[str]:
    """Report labels that look like a typing error, or like a code for no label."""
    labeled = fit.labeled
    for index, name in enumerate(labeled.response_names):
        values = labeled.responses[:, index]
        stray = _typing_errors(values) | _missing_codes(values, fit)
        stray &= np.isinf(labeled.ranges.least[:, index])  # or else the formula can give them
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
    # Loss, tie and win are -1, 0 and 1 too. Then the judge's verdicts have a -1, or it is a common
    # label while other rows have none.
    columns = fit.labeled.rows.columns
    predictions = [columns[name] for name in fit.specification.shared_columns]
    judged = any(
        isinstance(prediction, np.ndarray) and prediction.min() == -1 for prediction in predictions
    )
    common = high == 1 and np.mean(values == -1) > _COMMON and fit.nobs_unlabeled
    if judged or common or low == high == 1:
        stray &= values != -1
    return np.asarray(stray)


def exact_fit(fit: Fit) -> Iterator[str]:
    """Report labels that the covariates give exactly, unless they are covariates themselves."""
    if fit.labels_only:
        return
    for found in fit.flagged(lambda _, each: (each.rsquared > EXACT_FIT) & ~fit.labeled.observed):
        responses = found.regression.responses[found.regression.groups.members[found.group]]
        for response in found.marked:
            advice = "Check that no covariate is made from the response"
            if np.isin(responses[:, response], (0, 1)).all():
                if fit.arguments.interval == "guarded":
                    continue  # its floor makes that allowance
                advice = 'Use conf_int(method="guarded")'
            name = fit.labeled.response_names[response]
            yield (
                f"The covariates give {name!r} exactly on every labeled row{found.place}, so "
                f"the interval makes no allowance for rows on which they do not. {advice}."
            )


def unseen_levels(fit: Fit) -> Iterator[str]:
    """Report levels that a regression's labeled rows never showed it."""
    for working in fit.working_fits:
        sample = working.sample
        others = sample.others.count
        # A population holds the labeled rows.
        sizes = others + sample.groups.sizes * ~((others > 0) & sample.ideal)
        for (group, factor, arm), counts in _unseen_counts(working):
            named = [level for level in counts if level is not ...]  # that stands for the rest
            levels = sorted(in_order(named), key=counts.__getitem__, reverse=True)
            noun, verb = ("levels", "hold") if len(counts) > 1 else ("level", "holds")
            yield (
                f"{factor!r} has no labeled row{working.place(group, working.regressions[arm])} at "
                f"the {noun} {listing(levels)}, which {verb} "
                f"{100 * sum(counts.values()) / sizes[group]:.3g}% of the rows. These rows take "
                "the factor's labeled mean; label some of them, or merge rare levels."
            )


def _unseen_counts(working: WorkingFit) -> list[tuple[tuple[int, str, int], dict[Any, int]]]:
    """Count the rows at each unseen level, by the group, factor and arm that never saw it."""
    counts: dict[tuple[int, str, int], dict[Any, int]] = defaultdict(dict)
    has_arms = len(working.regressions) > 1
    for (_, factor, level, group, part), count in (
        working.features.events + working.events
    ).items():
        counts[group, factor, part if has_arms else 0][level] = count
    return sorted(counts.items(), key=lambda item: item[0][0])


def broken_aliases(fit: Fit) -> Iterator[str]:
    """Report columns that repeat others on the labeled rows only."""
    for found in fit.flagged(_broken_aliases):
        columns = found.regression.columns[found.marked]
        names = listing(found.working.features.map.names[column] for column in columns)
        yield (
            f"On the labeled rows{found.place}, {names} is constant or repeats other columns, "
            "but not on the other rows, so the adjustment cannot allow for it. Label rows "
            "where it differs, or take it out of the formula."
        )


def _broken_aliases(working: WorkingFit, regression: WorkingRegression) -> Array:
    """Mark the aliased columns (G, c) that repeat the others on the labeled rows only."""
    broken = regression.aliased
    if not broken.any():
        return broken
    sample = working.sample
    fit = regression.fit
    columns = fit.columns
    slopes = regression.widened(fit.aliases, sample.width)
    loadings = np.concatenate([-columns.means[:, None] @ fit.aliases, slopes], axis=1)
    if sample.others.gram is None:
        departure = np.abs(loadings[:, 0] + (sample.mean[:, None] @ slopes)[:, 0])
    else:
        departure = np.sqrt(np.abs(np.diagonal(sample.second_moment(loadings), axis1=1, axis2=2)))
    rounding = (1e-6 * columns.spread + 10 * columns.noise)[:, None] @ np.abs(fit.aliases)
    broken[:, ~fit.kept.all(axis=0)] &= departure > rounding[:, 0] + 1e-12
    return broken


# The one note on a working regression that asks more of the labels than they can tell.


def may_penalise(specification: Specification) -> bool:
    """Tell whether the model could take `penalty=`, and does not yet."""
    options = specification.options
    in_the_way = options.penalty, options.pool, options.learner
    has_terms = bool(specification.covariates.terms)
    return specification.takes_penalty and has_terms and in_the_way == (None, None, None)


def rich_formula(fit: Fit) -> Iterator[str]:
    """Report too many regressors, or else a large leave-one-out error, or else no gain."""
    if fit.labels_only:
        return
    regressions = [regression for _, regression in fit.regressions()]
    regressors = np.concatenate([regression.fit.rank - 1 for regression in regressions])
    sizes = np.concatenate([regression.groups.sizes for regression in regressions])
    richest = np.argmax(regressors**2 / sizes)
    p = regressors[richest]
    n = sizes[richest]
    cov_type = fit.arguments.cov_type
    penalised = fit.options.penalty is not None
    no_gain = gains_nothing(fit)
    advisable = may_penalise(fit.specification) and p > 1
    remedy = 'penalty="auto" or fewer terms' if advisable else "fewer terms"

    if p * p > n and not (penalised and cov_type.is_jackknife):
        jackknife = f'fit(cov_type="{jackknife_type(cov_type.clustered).name}")'
        if cov_type.is_jackknife:
            advice = f"This covariance allows for that, but {remedy} may give a shorter interval."
        elif penalised:
            advice = f"That p is what the penalty leaves. Use {jackknife}."
        elif advisable:
            advice = f"Use {jackknife}, {remedy}."
        else:
            advice = f"Use {jackknife} or {remedy}."
        also = " They did not reduce the standard error." if no_gain else ""
        yield (
            f"There are many regressors for the labels: p = {p} exceeds sqrt(n) = {n**0.5:.1f}, "
            f"beyond which the classical interval is too short.{also} {advice}"
        )
    elif no_gain:
        yield (
            "The covariates did not reduce the standard error. Use covariates that predict the "
            f"response better, {'more labels' if penalised else remedy}, or more unlabeled rows."
        )
    elif advisable:
        ratio = max(map(_overfit, regressions))
        if ratio > OVERFIT:
            yield (
                f"The formula is too rich for the labels: its leave-one-out error is {ratio:.1f} "
                f"times its residual variance, as a few rows decide some slopes. Use {remedy}."
            )


def gains_nothing(fit: Fit) -> bool:
    """Tell whether there are covariates, and they shorten no interval."""
    used = (each.used.any() or each.offset is not None for _, each in fit.regressions())
    if fit.labels_only or not any(used):
        return False
    if fit.options.label_strata:  # the labels alone already have the gain from the strata
        return False
    adjusted = fit.inference.estimates.bse**2
    plain = (fit.supervised or fit.inference).estimates.bse ** 2
    return bool(plain.any() and (plain < LEAST_GAIN * adjusted)[plain > 0].all())


def _overfit(regression: WorkingRegression) -> float:
    """Return the greatest ratio of a response's leave-one-out error to its residual variance."""
    sizes = regression.groups.sizes
    variance = regression.mean_square * (sizes / (sizes - regression.fit.rank))[:, None]
    inexact = regression.rsquared <= EXACT_FIT
    return float(np.max(regression.press[inexact] / variance[inexact], initial=0))
