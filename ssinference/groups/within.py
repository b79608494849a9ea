"""The one regression that pooled groups share, and the pass over their other rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.linear_fit import factorise
from ssinference.core.sample import TwoPhaseSample
from ssinference.engine.fit import Omissions
from ssinference.engine.known_means import means_by_group, with_spelled_groups
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key
from ssinference.engine.passes import Coordinates, FeatureSummand
from ssinference.engine.reading import Reading, Sampled
from ssinference.errors import DataError, counted
from ssinference.formula.features import FeatureMap, Features
from ssinference.groups.fay_herriot import SPARE_GROUPS
from ssinference.means.estimand import describe, learn_covariates, regress
from ssinference.tables.columns import in_order
from ssinference.tables.rows import Tally


class WithinRegression:
    """The regression of the responses on the features, each less its own group's labeled mean.

    Attributes
    ----------
    batch, by_group
        The labeled rows and their features, in their groups.
    features, regression
        Those deviations as one group, and their fit. The overall means are added back, so that
        messages and plots show values of the usual size.
    """

    def __init__(self, labeled: LabeledRows, clusters: Array | None) -> None:
        self.batch = labeled.batch(clusters)
        self.rows = rows = replace(self.batch, design=None).as_one_group()
        covariates, values = learn_covariates(rows)
        self.by_group = Features.of(FeatureMap([covariates]), values, self.batch.groups)
        overall = Features.of(self.by_group.map, values, rows.groups)
        self.features = replace(overall, centred=self.by_group.centred)
        _, deviations = self.batch.groups.demean(rows.responses)
        responses = deviations + rows.groups.demean(rows.responses)[0]
        self.regression = replace(regress(self.features, responses, covariates), constants=None)
        (self.details,) = describe(self.features, self.regression, covariates)
        self._require_residuals()
        if rows.options.pool == "shrink":
            self._require_groups_to_shrink(values)

    def _require_residuals(self) -> None:
        size = len(self.rows.members)
        groups = len(self.batch.keys)
        slopes = int(self.regression.fit.rank[0]) - 1
        if size <= groups + slopes:
            raise DataError(
                f"There are no residual degrees of freedom: {counted(size, 'labeled row')} for the "
                f"intercepts of {counted(groups, 'group')} and {counted(slopes, 'slope')}. Pooling "
                "needs groups with several labels: label more rows, or use fewer terms."
            )

    def _require_groups_to_shrink(self, values: Array) -> None:
        if len(self.rows.response_names) > 1:
            raise DataError(
                'pool="shrink" takes one numeric response, and not several or a set of classes. '
                'Fit a model for each response, or use pool="slopes".'
            )
        groups = len(self.batch.keys)
        needed = int(factorise(values, self.rows.weights).rank[0]) + SPARE_GROUPS
        if groups >= needed:
            return
        room = groups - SPARE_GROUPS - 1
        or_fewer_terms = f", or at most {counted(room, 'covariate column')}" if room > 0 else ""
        raise DataError(
            f'pool="shrink" needs labels in at least {needed} groups for this formula, and '
            f'{groups} have them. Use pool="slopes"{or_fewer_terms}.'
        )

    def read(self, reading: Reading) -> PooledRows:
        """Make the pass. Groups with no label are kept only where they are to get an estimate."""
        batch = self.batch
        features = self.by_group
        options = batch.options
        shrink = options.pool == "shrink"
        # The last shift is for every group with no label.
        shifts = np.vstack([features.shift, np.average(features.shift, 0, batch.groups.sizes)])
        shared = Coordinates.suited_to(self.features, self.regression.nearly_collinear, centre=True)
        summand = FeatureSummand(features.map, replace(shared, shift=shifts))
        summed = reading.aggregate([batch.keys], [summand], adopts=shrink)
        (sums,) = summed.by_summand(1)
        if shrink:
            met = [] if not sums else sums["grams"].ids["group"].tolist()
            if options.population_means is not None:
                spelled = with_spelled_groups(options, reading.labeled.schema.keys)
                met, _ = means_by_group(spelled, features.map.names)
            keys = _in_order(batch.keys, met, reading.labeled)
            places = {key: place for place, key in enumerate(keys)}
            for name, moments in sums.items():
                codes = np.array([places[key] for key in moments.ids["group"]])[
                    moments.keys["group"]
                ]
                sums[name] = replace(moments, keys={**moments.keys, "group": codes})
            of_labeled = np.array([places[key] for key in batch.keys])
            batch = batch.in_groups(keys, of_labeled[batch.groups.codes])
            shift = np.tile(shifts[-1], (len(keys), 1))
            shift[of_labeled] = features.shift
            features = replace(features, shift=shift, groups=batch.groups)
        (sample,) = reading.assemble([Sampled(batch, features)], [sums], [shared.basis], summed)
        return PooledRows(
            batch.keys, sample, summed.events[0], reading.omissions([batch], {}, summed)
        )


class PooledRows(NamedTuple):
    """The outcome of the pass: the groups, their rows, and what happened to those on the way."""

    keys: list[Key]
    sample: TwoPhaseSample
    events: Tally
    omissions: Omissions


def _in_order(labeled_keys: list[Key], met: list[Key], labeled: LabeledRows) -> list[Key]:
    """Add other groups to the labeled ones, in the order of each column's categories or values."""
    known = set(labeled_keys)
    others = [_written_like(key, labeled_keys[0]) for key in met if key not in known]
    if not others:
        return labeled_keys
    keys = [*labeled_keys, *others]
    ranks = []
    for name, values in zip(labeled.specification.options.by, zip(*keys, strict=True), strict=True):
        categories = labeled.schema.keys[name].categories
        declared = [] if categories is None else categories.categories.tolist()
        levels = dict.fromkeys([*declared, *in_order(set(values))])
        rank_of = {level: rank for rank, level in enumerate(levels)}
        ranks.append([rank_of[value] for value in values])
    return [keys[place] for place in np.lexsort(ranks[::-1])]


def _written_like(key: Key, example: Key) -> Key:
    """Write a new group as the labeled ones are written: 7.0 is 7 among integers."""
    values = []
    for value, like in zip(key, example, strict=True):
        is_whole_float = isinstance(value, float) and value.is_integer()
        values.append(int(value) if is_whole_float and type(like) is int else value)
    return tuple(values)
