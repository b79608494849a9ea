"""Notes on groups with few labels, and on what pooling them assumes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from ssinference.diagnostics import Checks
from ssinference.diagnostics.designs import is_indicator
from ssinference.diagnostics.intervals import names_of
from ssinference.errors import counted, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.small_areas.pooling import PooledMeans

_LABELS_PER_COEFFICIENT = 5
_ROUNDING = 1e-9


def thin_groups(fit: Fit) -> Iterator[str]:
    """Point to `pool=` where a group's own regression rests on few labels."""
    if not fit.options.by or fit.labels_only:
        return
    nobs = fit.inference.estimates.cells.nobs
    coefficients = max(int(regression.fit.rank.max()) for _, regression in fit.regressions())
    enough = _LABELS_PER_COEFFICIENT * coefficients
    thin = int(np.sum(nobs < enough))
    if thin and coefficients > 1 and len(nobs) > 1:
        yield (
            f"Each group has a regression of its own, and {thin:,} of the "
            f"{counted(len(nobs), 'group')} have fewer than {enough} labels for it, so their "
            'estimates may be worse than the sample means. pool="slopes" fits one set of slopes '
            "to all groups."
        )


def _pooled(fit: Fit) -> PooledMeans:
    return cast(PooledMeans, fit.batches[0].estimator)


def shrunken_intervals(fit: Fit) -> Iterator[str]:
    """Say what the intervals of shrunken estimates mean."""
    if fit.options.pool == "shrink":
        yield (
            "The estimates are shrunk towards a line through the groups' means. Their intervals "
            "hold on average over the groups, and not for each: an unusual group's misses more "
            'often. For a claim about one group, use pool="slopes".'
        )


def model_based_estimates(fit: Fit) -> Iterator[str]:
    """Name the shrunken estimates whose groups have no label."""
    without_labels = fit.inference.estimates.nobs == 0
    if without_labels.any():
        yield (
            f"The estimates marked * are model-based ({names_of(fit, without_labels, 12)}): their "
            "groups have no labels, so they rest on that line alone. In place of a sample mean "
            "they show the average of the other groups' sample means."
        )


def unlearned_covariates(fit: Fit) -> Iterator[str]:
    """Report covariates that differ only among the groups with no label."""
    pooled = _pooled(fit)
    if pooled.shrunk is None or not len(pooled.shrunk.unlearned):
        return
    names = listing(pooled.features.map.names[column] for column in pooled.shrunk.unlearned)
    yield (
        f"Over the groups with labels, {names} is constant or repeats other columns, but not over "
        "those with none, so their estimates and intervals cannot allow for it. Label rows in a "
        "group where it differs."
    )


def far_means(fit: Fit) -> Iterator[str]:
    """Report known means of pooled groups that the labeled rows of all groups belie."""
    if fit.options.population_means is None:
        return
    for column, name in enumerate(_pooled(fit).features.map.names):
        fault = _fault_in_means(fit, column)
        if fault is not None:
            yield (
                f"population_means gives {name!r} {fault}. The estimates depend on those means, so "
                "check their units and their names."
            )


def _fault_in_means(fit: Fit, column: int) -> str | None:
    """Say what is wrong with the groups' known means of one feature, if anything is."""
    (sample,) = fit.samples
    codes = sample.groups.codes
    deviations = sample.features[:, column]
    values = sample.shift[codes, column] + deviations
    given = (sample.shift + sample.mean)[:, column]
    low = values.min()
    high = values.max()
    (binary,) = is_indicator(values, _pooled(fit).features.groups)
    if binary:
        outside = (given < -_ROUNDING) | (given > 1 + _ROUNDING)
    else:
        reach = high - low
        outside = (reach > 0) & ((given < low - reach) | (given > high + reach))
    if outside.any():
        place = outside.argmax()
        group = fit.options.group_name(fit.batches[0].labeled.keys[place])
        return (
            f"the mean {given[place]:g} for {group}, but on the labeled rows of all groups it runs "
            f"from {low:g} to {high:g}"
        )

    gap = np.average(sample.mean[codes, column], weights=sample.groups.weights)
    spread = np.sqrt(deviations @ deviations / _pooled(fit).direct.df_within)
    plausible_gap = max(2, 10 / np.sqrt(len(codes))) * spread
    if not binary and 0 < plausible_gap < abs(gap):
        return f"means that differ from those of the labeled rows by {gap:g} on average"
    return None


FITTED_APART = Checks(notes=(thin_groups,))
POOLED = Checks(
    warnings=(far_means,),
    notes=(shrunken_intervals, model_based_estimates, unlearned_covariates),
)
