"""The pass that finds each group's fixed effects, before its coefficients can be learned."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.moments import Moments
from ssinference.data.options import Key
from ssinference.data.passes import chunks
from ssinference.data.reading import Passes
from ssinference.errors import DataError
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.fixed_effects import FixedEffects, sums_by_levels
from ssinference.estimators.regression.predicted_response import ProxyData
from ssinference.formula.covariates import FeatureMap
from ssinference.formula.matrix import require_finite
from ssinference.io.rows import Rows, Tally


@dataclass(frozen=True)
class _Variables:
    """The summand of the design and each proxy response, less `shift`, by level."""

    inputs: FeatureMap
    proxies: Sequence[ProxyData]
    shift: Array
    factors: Sequence[str]

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        for chunk, features in chunks(rows, self.inputs, tally):
            require_finite(features, self.inputs.terms, chunk)
            observed = [data.on(chunk, features) for data in self.proxies]
            values = np.vstack([observed[0].design, *(data.response for data in observed)])
            yield "cells", sums_by_levels(chunk, self.factors, values - self.shift[:, None])


def fixed_effects(
    passes: Passes, factors: Sequence[str], estimators: Mapping[Key, Coefficients]
) -> dict[Key, list[FixedEffects]]:
    """Return each group's effects on its design and a proxy response, for each such response.

    The pass reads the fit's clusters too, as a stream must keep them for the passes that follow.
    """
    options = passes.tables.options
    labeled = {key: estimator.variables() for key, estimator in estimators.items()}
    shifts = {key: values.mean(axis=1) for key, values in labeled.items()}
    summands = [
        _Variables(estimator.inputs.map, estimator.proxies, shifts[key], factors)
        for key, estimator in estimators.items()
    ]
    summed = passes.aggregate([[key] for key in estimators], summands)
    by_summand = zip(estimators, summed.by_summand(len(summands)), strict=True)
    others = {key: sums["cells"] for key, sums in by_summand if sums}
    if options.label_prob is not None and not others:
        raise DataError(
            "absorb= cannot be used with label_prob= and no unlabeled rows: the groups' means "
            "must come from every row. Give the unlabeled rows too."
        )
    by_group = {}
    for key, estimator in estimators.items():
        values = labeled[key]
        width = estimator.columns.width
        if not others:  # the response's own means are known
            values[width:] = estimator.group.responses.T
        cells = sums_by_levels(estimator.group.rows, factors, values - shifts[key][:, None])
        if key in others:
            cells = others[key] if options.ideal else Moments.joined([others[key], cells])
        effects = FixedEffects(factors, cells.merged(), shifts[key])
        responses = range(width, len(values))
        by_group[key] = [effects.of([*range(width), response]) for response in responses]
    return by_group


def counted_rows(size: int, estimators: Iterable[Coefficients]) -> Array:
    """Mark the labeled rows that count for their cluster, as the effects do not fit them."""
    counted = np.ones(size, bool)
    for estimator in estimators:
        effects = estimator.effects
        assert effects is not None
        counted[estimator.group.members] = ~effects.is_idle(effects.places(estimator.group.rows))
    return counted
