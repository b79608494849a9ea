"""Checks that the rows were drawn as the model was told: weights, clusters and populations."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, row_dots
from ssinference.errors import DataError, listing
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.fitting.working_regression import WorkingRegression

_IGNORED_VARIANCE = 0.15  # of that reported; more takes a point and a half off the coverage
_SMALL = 5  # times the labeled rows
_RATHER_SMALL = 100
_ROUNDING = 0.02  # published shares need not sum to 1 exactly


def require_two_clusters_each_way(fit: Fit) -> None:
    """Refuse a group that lies in one cluster of the second dimension."""
    if fit.design.cluster_dimensions < 2:
        return
    for working in fit.working_fits:
        counts = working.sample.design.unit_counts
        group = int(counts.argmin())
        if counts[group] < 2:
            raise DataError(
                f"The labeled rows{working.place(group)} lie in a single cluster of one of the two "
                "dimensions, from which no variance can be estimated. Cluster on the other "
                "dimension alone."
            )


def implausible_label_prob(fit: Fit) -> Iterator[str]:
    """Report labeling probabilities that do not fit the number of rows."""
    has_pool = fit.options.label_prob and 0 < fit.nobs_unlabeled < math.inf
    if not has_pool or fit.design.cluster_dimensions:
        return
    weights, two_phase_weights = fit.design.weights, fit.design.two_phase_weights
    total = sum(sample.total_weight.sum() for sample in fit.samples)
    error = np.sqrt(np.sum(two_phase_weights * (two_phase_weights - weights)))
    implied = two_phase_weights.sum() / total
    varies = np.ptp(weights / two_phase_weights) > 1e-12
    allowed = 0.5 if implied < 1 else 0.2  # a sample often lacks the few heaviest rows
    if varies and abs(implied - 1) > max(5 * error / total, allowed):
        yield (
            f"label_prob implies {implied:.3g} times as many rows as were given. The labeled and "
            "unlabeled rows together must be the pool that labels were drawn from; if the "
            "unlabeled rows are a separate sample, pass them as population=."
        )


def unrepresented_rows(fit: Fit) -> Iterator[str]:
    """Report rows whose probability of a label is under half that of every labeled row.

    If they differ from the rest by a standard deviation, the bias is about their share in those,
    and the standard error 1 / sqrt(n).
    """
    least = np.min(fit.design.weights / fit.design.two_phase_weights)
    tally = fit.dropped_rows.tally
    probabilities = [event for event in tally if event[0] == "label_prob"]
    count = sum(tally[event] for event in probabilities if event[1] < least / 2)
    share = count / (fit.design.nobs + fit.other_rows)
    if share > 0.5 / np.sqrt(fit.design.nobs):
        yield (
            f"On {share:.0%} of the rows, label_prob is under half that of every labeled row. No "
            "label stands for those rows, so the estimate may be biased. Raise their "
            "probabilities, and draw more labels."
        )


def unweighted_strata(fit: Fit) -> Iterator[str]:
    """Report strata that were drawn at different rates, and whose rows count equally."""
    cells = fit.design.cells
    sizes = fit.arguments.stratum_sizes
    if sizes is None or cells is None or fit.options.weighted or fit.options.ideal:
        return
    drawn = cells.stratum_sizes
    population = np.array([sizes[name] for name in cells.stratum_names])
    in_proportion = population * drawn.sum() / population.sum()
    if (np.abs(drawn - in_proportion) > 1 + 0.05 * in_proportion).any():
        yield (
            "By population_size the strata were drawn at different rates, but their rows count "
            "equally, so the estimate is biased. Pass each stratum's size over its sample's size "
            "as weights=."
        )


# Checks on what is given as known: a population's rows, or its means.


def _populations_of_size(fit: Fit, least: int, most: int) -> Iterator[str]:
    told = fit.arguments.population_size is not None
    if not fit.options.ideal or told or fit.dropped_rows.repeated:
        return

    def is_noisy(working: WorkingFit, regression: WorkingRegression) -> Array:
        sample = working.sample
        rows = sample.others.count[:, None]
        labels = sample.groups.sizes[:, None]
        in_range = (rows > 0) & (least * labels <= rows) & (rows < most * labels)
        if not in_range.any():
            return np.asarray(in_range)
        loadings = sample.centred(regression.slopes(sample.width))
        ignored = np.diagonal(sample.second_moment(loadings), axis1=1, axis2=2) / rows
        groups = regression.groups
        counted = groups.sums_of_squares(groups.shares[:, None] * regression.fit.residuals)
        return np.asarray(in_range & (ignored > _IGNORED_VARIANCE * counted))

    for working, _, group, _ in itertools.islice(fit.flagged(is_noisy), 1):
        sample = working.sample
        yield (
            f"The population has only {sample.others.count[group]:,.0f} rows beside the "
            f"{sample.groups.sizes[group]:,} labeled ones{working.place(group)}, and does not seem "
            "to hold them. Its means count as exact, so if it is a sample the interval is too "
            "short: give it as the unlabeled table. If it is the whole population, say so with "
            "population_size=."
        )


def sample_as_population(fit: Fit) -> Iterator[str]:
    """Report a population that is hardly larger than the labeled sample."""
    return _populations_of_size(fit, 0, _SMALL)


def small_population(fit: Fit) -> Iterator[str]:
    """Report a larger one, whose noise would still matter if it were a sample."""
    return _populations_of_size(fit, _SMALL, _RATHER_SMALL)


def means_of_a_domain(fit: Fit) -> Iterator[str]:
    """Report a domain that was picked from the sample, and not from what is known."""
    options = fit.options
    by_subset = options.rows_outside and options.population_means is not None
    by_weights = fit.labeled.tally["weightless",] and not fit.dropped_rows.tally["weightless",]
    if options.ideal and (by_subset or by_weights) and fit.working_fits[0].features.width:
        yield (
            "subset= or weights of zero pick a domain, so the known means must be that domain's "
            "own. If they are the whole population's, the estimate is biased: give the domain's, "
            "or leave them out."
        )


def unknown_fractions(fit: Fit) -> Iterator[str]:
    """Report groups among which nothing says how a finite population is shared."""
    options = fit.options
    one_size = fit.arguments.population_size is not None and fit.arguments.stratum_sizes is None
    if not one_size or options.population_means is None or options.weighted:
        return
    if sum(sample.design.group_count for sample in fit.samples) > 1:
        yield (
            "One population_size does not tell the groups' sizes, so every group is taken to be "
            "sampled at the same rate. If one was sampled more thinly, its interval is too short: "
            "make the groups the strata, and give population_size for each."
        )


def impossible_means(fit: Fit) -> Iterator[str]:
    """Report known means that the columns cannot have, or that the labeled rows belie."""
    if fit.options.population_means is None or fit.options.pool:
        return
    for working in fit.working_fits:
        by_group: dict[int, dict[str, None]] = defaultdict(dict)
        for group, fault in _faults(working):
            by_group[group][fault] = None
        for group in sorted(by_group):
            yield (
                f"population_means {'; and it '.join(by_group[group])}. The estimate depends on "
                "those means, so check their units and their names."
            )


def is_indicator(values: Array, groups: Grouping) -> Array:
    """Mark the groups whose values, (n,) or (n, p), are all 0 or 1 but for rounding."""
    return np.asarray(groups.sum(np.minimum(np.abs(values), np.abs(values - 1)) >= 1e-9) == 0)


def _faults(working: WorkingFit) -> Iterator[tuple[int, str]]:
    """Yield each group whose known means are wrong, with the fault as the end of a sentence."""
    features = working.features
    names = features.map.names
    values = features.values
    groups = replace(features.groups, weights=np.ones(len(values)))
    means = working.sample.mean + features.shift
    binary = is_indicator(values, groups)
    no_share = binary & ((means < -1e-9) | (means > 1 + 1e-9))

    no_variance = np.zeros(means.shape, bool)
    for column, name in enumerate(names):
        square = re.fullmatch(r"I\((.*) \*\* 2\)", name)
        if square and square[1] in names:
            least = means[:, names.index(square[1])] ** 2 * (1 + 1e-3)
            no_variance[:, column] = means[:, column] <= least

    sizes = groups.sizes[:, None]
    low = -groups.maxima(-values)
    high = groups.maxima(values)
    labeled_means, deviations = groups.demean(values)
    spread = np.sqrt(groups.weighted_mean(deviations**2))
    outside = (sizes >= 20) & ((means < low) | (means > high))
    far = np.abs(means - labeled_means) > np.maximum(2, 20 / np.sqrt(sizes)) * spread
    belied = ~binary & (low < high) & (outside | far)

    for at in map(tuple, np.argwhere(no_share | no_variance | belied)):
        group, column = at
        name = names[column]
        if no_share[at]:
            fault = f"the mean {means[at]:g}, but it is the share of a 0/1 column"
        elif no_variance[at]:
            fault = f"a mean that leaves {name[2:-6]!r} no variance"
        else:
            fault = (
                f"the mean {means[at]:g}, but on the labeled rows it runs from {low[at]:g} to "
                f"{high[at]:g}, with the mean {labeled_means[at]:g}"
            )
        yield group, f"gives {name!r} {fault}"

    is_first = np.array([names.index(name) == column for column, name in enumerate(names)], bool)
    for term in dict.fromkeys(features.map.terms):
        dummies = binary & is_first & (np.array(features.map.terms) == term)
        overlap = groups.sum(row_dots(values, groups.by_row(dummies)) >= 1.5) > 0
        totals = row_dots(means, dummies)
        too_large = (dummies.sum(axis=1) > 1) & ~overlap & (totals > 1 + _ROUNDING)
        for group in np.flatnonzero(too_large).tolist():
            shown = listing(itertools.compress(names, dummies[group]))
            yield group, f"gives {shown} shares that sum to {totals[group]:g}, above 1"
