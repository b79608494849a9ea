"""Checks on whether the default interval can be trusted.

A thin arm, a rare level, a few treated states, uneven clusters and heavy weights all come to the
same thing: a small effective number of units, which the guarded interval's t distribution has. So
they share one message.

A response with a long tail has a warning of its own. No interval can be read from such labels
alone, the guarded one included: a sample that misses the tail looks like one of a tamer population.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.errors import counted, listing
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.estimators.small_areas.pooling import PooledMeans
from ssinference.fitting.least_squares import EXACT_FIT
from ssinference.inference.guarded import Guard

MUCH_LONGER = 1.5
_BY_CHANCE = 13  # over the clusters: what their noisy variance and skewness may add to that
SKEWNESS = 2.0
LABELS_PER_SQUARED_SKEWNESS = 200
_TOO_FEW_FOR_ANY = 2.5  # units, on which even the guarded interval may be short
_TOO_FEW = 4.5
_FEW = 9.5
_FEW_WITHOUT_JACKKNIFE = 19.5  # clusters
_OVERSTATED = 0.6  # effective over usual degrees of freedom
LEAST_LABELS = 20
MOST_EXCEPTIONS = 6


def _of(fit: Fit, which: Array) -> str:
    return f" for {names_of(fit, which, 3)}" if len(which) > 1 else ""


def much_longer_guarded(fit: Fit) -> Iterator[str]:
    """Report intervals that the guarded one exceeds by half, and by more than chance."""
    if fit.inference.estimates.bounds is not None:  # a quantile's limits jump from label to label
        return
    ratio = _guarded_ratio(fit)
    by_chance = _BY_CHANCE / fit.design.unit_count if fit.design.cluster_dimensions else 0
    longer = ratio >= MUCH_LONGER + by_chance
    longer &= ~rests_on_too_few(fit)  # that message names the cause
    varying = (each.groups.varies(each.responses).all() for _, each in fit.regressions())
    if longer.any() and not all(varying):
        longer &= fit.inference.estimates.bse > 0  # a constant response has its own warning
    if longer.any():
        largest = ratio[longer].max()
        by = f"{largest:.1f} times as long" if largest < 100 else "far longer"
        yield (
            f"The default interval{_of(fit, longer)} is probably too short, as the guarded one is "
            f"{by}. That happens with few labels, a skewed or rare response, or a prediction that "
            'agrees with nearly every label. Use conf_int(method="guarded").'
        )


def _guarded_ratio(fit: Fit) -> Array:
    """Return each guarded interval's length over the default's, as evidence against that.

    Under pooling, what only the chance spread of a group's few labels adds is left out.
    """
    ratio = fit.inference.guarded_ratio()
    pooled = fit.batches[0].estimator
    if isinstance(pooled, PooledMeans):
        errors = fit.inference.estimates.bse
        robust = fit.inference.require_guard().robust.bse
        by_chance = pooled.direct.may_share_variance() & (errors > 0) & (errors < robust)
        ratio[by_chance] *= errors[by_chance] / robust[by_chance]
    return ratio


def truncated_estimate(fit: Fit) -> Iterator[str]:
    """Report estimates that `truncate` moved."""
    if not fit.arguments.truncate or fit.labels_only:
        return
    for batch, reported in zip(fit.batches, fit.estimates, strict=True):
        moved = (reported.params != batch.estimates.params).reshape(len(batch.labeled.keys), -1)
        for key in itertools.compress(batch.labeled.keys, moved.any(axis=1)):
            yield (
                f"The estimate{fit.options.place(key)} lay far outside the labeled responses and "
                "was truncated, so its interval means nothing. Look for outlying covariates."
            )


def impossible_limits(fit: Fit) -> Iterator[str]:
    """Report proportions whose default interval leaves [0, 1]."""
    estimates = fit.inference.estimates
    if estimates.effective_sizes is None:
        return
    lower, upper = estimates.interval(0.025)
    outside = ~np.isnan(estimates.effective_sizes) & ((lower < -1e-9) | (upper > 1 + 1e-9))
    if outside.any():
        yield (
            f"The default interval{_of(fit, outside)} reaches outside [0, 1], which no proportion "
            f"can. Use {safer_interval(fit)}."
        )


def understated_error(fit: Fit) -> Iterator[str]:
    """Report a standard error of the paper's that is far below HC3's."""
    estimates = fit.inference.estimates
    guard = fit.inference.guard
    if fit.arguments.cov_type.sandwich or fit.options.pool or not isinstance(guard, Guard):
        return
    ratio = guard.robust.bse / np.where(estimates.bse > 0, estimates.bse, np.inf)
    labels_only = (fit.supervised or fit.inference).estimates
    ratio[estimates.bse < 1e-7 * labels_only.bse] = 1  # an exact fit's rounding
    far_above = ratio > 1.1 + 1.5 / np.sqrt(estimates.nobs)  # beyond the ratio's own noise
    if far_above.any():
        yield (
            f"The HC3 standard error is {ratio.max() - 1:.0%} above the one shown"
            f"{_of(fit, far_above)}, so this interval is probably too short. Use "
            'fit(cov_type="HC3").'
        )


def skewed_residuals(fit: Fit) -> Iterator[str]:
    """Report means whose residuals are too skewed for the number of labels."""
    worst = 0.0
    deviations = fit.labeled.responses.std(axis=0)
    for grouping, in_units in fit.residuals_of_means():
        residuals = in_units / np.where(deviations > 0, deviations, np.inf)  # so cubes stay finite
        squares = grouping.shares[:, None] * residuals**2
        spread = np.sqrt(grouping.sum(squares))
        skewness = grouping.sum(squares * residuals) / np.where(spread > 1e-7, spread, np.inf) ** 3
        too_few = grouping.sizes[:, None] < LABELS_PER_SQUARED_SKEWNESS * skewness**2
        worst = max([worst, *skewness[too_few]], key=abs)
    if abs(worst) > SKEWNESS:
        yield (
            f"The residuals are very skewed (skewness {worst:.1f}), so the default interval may "
            'miss on one side. Use conf_int(method="guarded").'
        )


# Wording that several checks share.


def names_of(fit: Fit, which: Array, limit: int = 6) -> str:
    """Quote the names of the marked estimates."""
    names = fit.inference.estimates.names
    return listing([names[index] for index in np.flatnonzero(which)], limit)


def safer_interval(fit: Fit) -> str:
    """Name the guarded interval, and Wilson's too where every estimate can have it."""
    effective_sizes = fit.inference.estimates.effective_sizes
    # With unequal weights, Wilson's interval is blind to the rows that count most.
    wilson = (
        effective_sizes is not None
        and not np.isnan(effective_sizes).any()
        and not fit.options.weighted
    )
    if wilson:
        return 'conf_int(method="guarded") or conf_int(method="wilson")'
    return 'conf_int(method="guarded")'


def rests_on_too_few(fit: Fit) -> Array:
    """Mark the estimates whose interval cannot be trusted."""
    guarded = fit.arguments.interval == "guarded"
    return (_units(fit) < (_TOO_FEW_FOR_ANY if guarded else _TOO_FEW)) & _overstated(fit)


def too_few_units(fit: Fit) -> Iterator[str]:
    """Report estimates whose interval cannot be trusted."""
    return _report(fit, rests_on_too_few(fit))


def few_units(fit: Fit) -> Iterator[str]:
    """Report estimates that rest on more units than that, but still on few."""
    how = fit.arguments
    has_clusters = how.groups is not None
    allowed_for = how.cov_type.is_jackknife or how.interval == "guarded"
    enough = _FEW_WITHOUT_JACKKNIFE if has_clusters and not allowed_for else _FEW
    few_in_all = has_clusters and fit.design.unit_count < enough
    few = (_units(fit) < enough) & (_overstated(fit) | few_in_all)
    return _report(fit, few & ~rests_on_too_few(fit))


def _effective_df(fit: Fit) -> Array:
    """Return the least of those behind each estimate, which no lucky variance can raise."""
    inference = fit.inference
    guard = (inference.source or inference).guard
    if not isinstance(guard, Guard):
        return inference.estimates.df
    if inference.function is None:
        return guard.robust.df
    return guard.robust.mapped(inference.estimates.names, inference.function).df


def _units(fit: Fit) -> Array:
    return _effective_df(fit) + 1


def _overstated(fit: Fit) -> Array:
    """Mark the estimates that have far fewer degrees of freedom than their count suggests."""
    return np.asarray(_effective_df(fit) < _OVERSTATED * fit.inference.estimates.df)


def _report(fit: Fit, which: Array) -> Iterator[str]:
    if not which.any():
        return
    unit = "labeled rows" if fit.arguments.groups is None else "labeled clusters"
    cause = (
        "Few clusters, a thin arm, a rare level and uneven weights have that effect: label more of "
        "those rows, or merge rare levels."
    )
    if fit.design.periods is not None:
        unit = "independent stretches of time"
        cause = "A short series has that effect, and the more so with many lags."
    fewest, most = np.round(np.quantile(_units(fit)[which], [0, 1]))
    count = f"about {fewest:.0f}" if fewest == most else f"{fewest:.0f} to {most:.0f}"
    if most <= 2:
        count = "one or two"
    doubt = 'so the default interval may be too short. Use fit(interval="guarded")'
    if fewest <= 2:
        doubt = "so no interval for those can be trusted, though the guarded one is the safest"
        doubt += "" if which.all() else ". This does not bear on the other estimates"
    elif fit.arguments.interval == "guarded":
        doubt = "which the guarded interval allows for"
    yield (
        f"The variance of {names_of(fit, which, 3)} effectively rests on only {count} {unit}, "
        f"{doubt}. {cause}"
    )


def is_scale(values: Array) -> bool:
    """Tell whether values are a few evenly spaced ones, which the guarded interval allows for."""
    if len(set(values[:40].tolist())) > 11:
        return False
    steps = np.diff(np.unique(values))
    whole = bool((values % 1 == 0).all() and steps.sum() <= 10)
    return whole or not len(steps) or bool(np.allclose(steps, steps[0]))


def few_exceptions(fit: Fit) -> Iterator[str]:
    """Report a numeric response that equals one value, or one covariate, on nearly every row."""
    if fit.inference.estimates.bounds is not None:  # a quantile's interval holds under ties
        return
    labeled = fit.labeled
    numeric = [
        index
        for index, response in enumerate(labeled.responses.T)
        if not (labeled.observed[index] or is_scale(response))
    ]
    if not numeric:
        return
    cases = [
        case
        for working in fit.working_fits
        for *_, case in sorted(_nearly_exact(fit, working, numeric))
    ]
    if cases:
        more = f", and likewise in {counted(len(cases) - 1, 'other fit')}" if cases[1:] else ""
        yield (
            f"{cases[0]}{more}. The labels cannot show how large the exceptions are, so any "
            "interval may be too short. Label more rows, until ten or more are exceptions."
        )


def _nearly_exact(
    fit: Fit, working: WorkingFit, responses: list[int]
) -> Iterator[tuple[int, int, int, str]]:
    """Say what a response equals on all but a few labeled rows, by group, arm and response."""
    for (arm, regression), index in itertools.product(enumerate(working.regressions), responses):
        groups = regression.groups
        sizes = groups.sizes
        if sizes.max() < LEAST_LABELS:
            continue
        response = regression.responses[:, index]
        medians = groups.medians(response)
        counts = _exceptions(groups, response, groups.by_row(medians)[:, None])[:, 0]
        is_predicted = np.zeros(groups.count, bool)
        used = regression.marks(regression.used, working.features.width)
        if used.any() and not fit.labels_only:
            features = working.features
            by_column = _exceptions(
                groups, response, features.centred[regression.rows], features.shift
            )
            fewest = np.where(used, by_column, sizes[:, None]).min(axis=1)
            fewest[regression.rsquared[:, index] > EXACT_FIT] = 0
            # Errors on 3 rows in n, of twice the spread, beside the other rows' own noise.
            matters = (fewest > 0) | (3 / sizes > 1 / np.sqrt(working.sample.size))
            is_predicted = (fewest < counts) & matters
            counts = np.where(is_predicted, fewest, counts)

        few = (sizes >= LEAST_LABELS) & (counts <= np.minimum(MOST_EXCEPTIONS, sizes // 3))
        name = fit.labeled.response_names[index]
        for group in np.flatnonzero(few & groups.varies(response)).tolist():
            usual = "what the covariates predict" if is_predicted[group] else f"{medians[group]:g}"
            rows = f"all but {counts[group]:.0f}" if counts[group] else "all"
            rows += f" of the {sizes[group]:,} labeled rows{working.place(group, regression)}"
            yield group, arm, index, f"{name!r} is exactly {usual} on {rows}"


def _exceptions(groups: Grouping, response: Array, usual: Array, shift: Array | float = 0) -> Array:
    """Count each group's rows (G, k) on which a response differs from each column of usual + shift.

    A column is counted only on the first rows, if those rule it out in every group.
    """
    tolerance = 1e-9 * groups.maxima(np.abs(response[:, None]))
    shift = np.broadcast_to(shift, (groups.count, usual.shape[1]))

    def count(rows: slice, columns: slice | Array) -> Array:
        own = groups.take(rows)
        values = usual[rows, columns] + own.by_row(shift[:, columns])
        return own.sum(np.abs(values - response[rows, None]) > own.by_row(tolerance))

    counts = count(slice(LEAST_LABELS * groups.count), slice(None))
    possible = (counts <= MOST_EXCEPTIONS).any(axis=0)
    counts[:, possible] = count(slice(None), np.asarray(possible))
    return counts
