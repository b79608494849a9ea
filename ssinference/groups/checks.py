"""Notes on groups with few labels, and on what pooling them assumes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.checks import Checks
from ssinference.checks.advice import names_of
from ssinference.checks.populations import is_indicator
from ssinference.engine.design_columns import ways_of
from ssinference.engine.fit import Fit
from ssinference.engine.fit_options import FitOptions
from ssinference.engine.options import Options
from ssinference.errors import DataError, counted, listing
from ssinference.groups.pooled_fit import PooledFit
from ssinference.means.estimand import Means

_LABELS_PER_COEFFICIENT = 5


def thin_groups(fit: Fit) -> Iterator[str]:
    """Point to `pool=` where a group's own regression rests on few labels."""
    first = fit.groups[0]
    means = isinstance(first.estimand, Means) and first.estimates.transform is None
    if not (means and fit.options.by) or fit.labels_only:
        return
    nobs = fit.inference.estimates.cells.nobs
    coefficients = max(regression.hat.rank for _, regression, _ in fit.regressions())
    thin = int(np.sum(nobs < _LABELS_PER_COEFFICIENT * coefficients))
    if thin and coefficients > 1 and len(nobs) > 1:
        yield (
            f"Each group has a regression of its own, and {thin:,} of the "
            f"{counted(len(nobs), 'group')} have fewer than "
            f"{_LABELS_PER_COEFFICIENT * coefficients} labels for it, so their estimates may be "
            'worse than the sample means. pool="slopes" fits one set of slopes to all groups.'
        )


def shrunken_intervals(fit: Fit) -> Iterator[str]:
    """Say what the intervals of shrunken estimates mean, and mark those with no label."""
    estimates = fit.inference.estimates
    if not estimates.shrunken:
        return
    yield (
        "The estimates are shrunk towards a line through the groups' means. Their intervals hold "
        "on average over the groups, and not for each: an unusual group's misses more often. For "
        'a claim about one group, use pool="slopes".'
    )
    alone = estimates.nobs == 0
    if alone.any():
        yield (
            f"The estimates marked * are model-based ({names_of(fit, alone, 12)}): their groups "
            "have no labels, so they rest on that line alone. In place of a sample mean they "
            "show the average of the other groups' sample means."
        )
    if isinstance(fit, PooledFit) and fit.shrunk is not None and len(fit.shrunk.unlearned):
        names = fit.groups[0].estimand.features.map.names
        yield (
            f"Over the groups with labels, {listing(names[j] for j in fit.shrunk.unlearned)} is "
            "constant or repeats other columns, but not over those with none, so their estimates "
            "and intervals cannot allow for it. Label rows in a group where it differs."
        )


def far_means(fit: Fit) -> Iterator[str]:
    """Report known means of pooled groups that the labeled rows of all groups belie."""
    if not isinstance(fit, PooledFit) or fit.options.population_means is None:
        return
    areas, names = fit.direct.areas, fit.groups[0].estimand.features.map.names
    codes, means = areas.grouping.codes, areas.shifts + areas.gaps
    for name, own, given, within, gaps in zip(
        names, areas.shifts.T, means.T, areas.features.T, areas.gaps.T, strict=True
    ):
        values = own[codes] + within
        low, high = values.min(), values.max()
        binary = is_indicator(values)
        least, most = (-1e-9, 1 + 1e-9) if binary else (2 * low - high, 2 * high - low)
        outside = np.flatnonzero((given < least) | (given > most))
        gap = np.average(gaps[codes], weights=areas.grouping.weights)
        spread = np.sqrt(within @ within / fit.direct.df_within)
        if len(outside) and (binary or low < high):
            fault = (
                f"the mean {given[outside[0]]:g} for {fit.options.group_name(fit.keys[outside[0]])}"
                f", but on the labeled rows of all groups it runs from {low:g} to {high:g}"
            )
        elif not binary and 0 < max(2, 10 / len(codes) ** 0.5) * spread < abs(gap):
            fault = f"means that differ from those of the labeled rows by {gap:g} on average"
        else:
            continue
        yield (
            f"population_means gives {name!r} {fault}. The estimates depend on those means, so "
            "check their units and their names."
        )


def require_plain_design_to_pool(options: Options, arguments: FitOptions) -> None:
    """Refuse arguments of `fit` for which pooled estimates have no method."""
    given = {
        "truncate": arguments.truncate,
        "population_size": arguments.population_size,
        "strata": arguments.strata is not None,
        "two-way clusters": len(ways_of(arguments.groups)) > 1,
    }
    for name in (name for name, value in given.items() if value and options.pool):
        raise DataError(f"pool= cannot be used with {name}. Leave one of them out.")


CHECKS = Checks(
    argument_refusals=(require_plain_design_to_pool,),
    warnings=(far_means,),
    notes=(shrunken_intervals, thin_groups),
)
