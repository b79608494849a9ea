"""Checks on what is given as known: a population's rows, or its means."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ssinference.core import Array
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import listing

_IGNORED_VARIANCE = 0.15  # of that reported; more takes a point and a half off the coverage
_SMALL = 5  # times the labeled rows
_RATHER_SMALL = 100
_ROUNDING = 0.02  # published shares need not sum to 1 exactly


def _populations_of_size(fit: Fit, least: int, most: int) -> Iterator[str]:
    told = fit.arguments.population_size is not None
    if not fit.options.ideal or told or fit.omissions.repeated:
        return
    for group, regression, _ in fit.regressions():
        sample = group.sample
        rows = group.other_rows
        labels = len(group.labeled.members)
        if not (rows and least * labels <= rows < most * labels):
            continue
        loadings = sample.centred(regression.slopes(len(sample.shift)))
        ignored = np.diagonal(sample.second_moment(loadings)) / rows
        counted = regression.fit.regressors.shares**2 @ regression.fit.residuals**2
        if (ignored > _IGNORED_VARIANCE * counted).any():
            yield (
                f"The population has only {rows:,} rows beside the {labels:,} labeled "
                f"ones{group.labeled.place}, and does not seem to hold them. Its means count as "
                "exact, so if it is a sample the interval is too short: give it as the unlabeled "
                "table. If it is the whole population, say so with population_size=."
            )
            return


def sample_as_population(fit: Fit) -> Iterator[str]:
    """Report a population that is hardly larger than the labeled sample."""
    return _populations_of_size(fit, 0, _SMALL)


def small_population(fit: Fit) -> Iterator[str]:
    """Report a larger one, whose noise would still matter if it were a sample."""
    return _populations_of_size(fit, _SMALL, _RATHER_SMALL)


def impossible_means(fit: Fit) -> Iterator[str]:
    """Report known means that the columns cannot have, or that the labeled rows belie."""
    if fit.options.population_means is None or fit.options.pool:
        return
    for group in fit.groups:
        faults = list(dict.fromkeys(_faults(group)))
        if faults:
            yield (
                f"population_means {'; and it '.join(faults)}. The estimate depends on those "
                "means, so check their units and their names."
            )


def is_indicator(values: Array) -> bool:
    """Tell whether values are all 0 or 1, but for rounding."""
    return bool((np.minimum(np.abs(values), np.abs(values - 1)) < 1e-9).all())


def _faults(group: GroupFit) -> Iterator[str]:
    """Yield what is wrong with a group's known means, as the ends of sentences."""
    sample = group.sample
    features = group.features.map
    values = sample.features + sample.shift
    means = dict(zip(features.names, sample.mean + sample.shift, strict=True))
    indicators: dict[str, dict[str, Array]] = defaultdict(dict)
    for name, term, column in zip(features.names, features.terms, values.T, strict=True):
        if is_indicator(column):
            indicators[term][name] = column
        fault = _fault_of_column(name, column, means)
        if fault is not None:
            yield fault
    for dummies in indicators.values():
        exclusive = len(dummies) > 1 and np.sum(list(dummies.values()), axis=0).max() < 1.5
        total = sum(means[name] for name in dummies)
        if exclusive and total > 1 + _ROUNDING:
            yield f"gives {listing(dummies)} shares that sum to {total:g}, above 1"


def _fault_of_column(name: str, column: Array, means: dict[str, float]) -> str | None:
    mean = means[name]
    binary = is_indicator(column)
    if binary and not -1e-9 <= mean <= 1 + 1e-9:
        return f"gives {name!r} the mean {mean:g}, but it is the share of a 0/1 column"
    square = re.fullmatch(r"I\((.*) \*\* 2\)", name)
    if square and square[1] in means and mean <= means[square[1]] ** 2 * (1 + 1e-3):
        return f"gives {name!r} a mean that leaves {square[1]!r} no variance"
    low = column.min()
    high = column.max()
    if binary or low == high:
        return None
    outside = len(column) >= 20 and not low <= mean <= high
    far = abs(mean - column.mean()) > max(2, 20 / len(column) ** 0.5) * column.std()
    if not (outside or far):
        return None
    return (
        f"gives {name!r} the mean {mean:g}, but on the labeled rows it runs from "
        f"{low:g} to {high:g}, with the mean {column.mean():g}"
    )
