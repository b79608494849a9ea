"""The pass that finds each group's fixed effects, before its coefficients can be learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.engine.options import Key
from ssinference.engine.reading import Reading
from ssinference.errors import DataError
from ssinference.formula.features import FeatureMap
from ssinference.regression.absorb import CellSummer, CellSums, FixedEffects
from ssinference.regression.coefficients import Coefficients
from ssinference.regression.whole_fit import Observer
from ssinference.tables.rows import Rows, Tally


@dataclass(frozen=True)
class _Variables:
    """The design and each stand-in response, less `shift`, to be summed by the factors' levels."""

    factors: Sequence[str]
    observers: Sequence[Observer]
    shift: Array
    names: list[str]

    @property
    def terms(self) -> list[str]:
        return self.names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        each = [observer(rows, earlier) for observer in self.observers]
        out[...] = np.vstack([each[0].design, *(data.response for data in each)])
        out -= self.shift[:, None]


def fixed_effects(
    reading: Reading, estimands: Mapping[Key, Coefficients]
) -> dict[Key, list[FixedEffects]]:
    """Return each group's effects, one set for each stand-in response.

    The pass reads the fit's clusters too, as a stream must keep them for the passes that follow.
    """
    maps: dict[Key, Any] = {}
    parts, values = {}, {}
    for key, estimand in estimands.items():
        values[key], columns = estimand.variables(), estimand.columns
        names = columns.terms + ["the response"] * (len(values[key]) - columns.width)
        shift = values[key].mean(axis=1)
        parts[key] = _Variables(estimand.regression.absorb, estimand.observers, shift, names)
        inputs = estimand.inputs.map
        maps[key] = FeatureMap([*inputs.parts, parts[key]], hidden=len(inputs.names)), None
    tables, summer = reading.tables, partial(CellSummer, groups=maps)
    others: Mapping[Key, Any] = reading.read(summer).sums
    options, found = tables.options, {}
    if options.label_prob is not None and not others:
        raise DataError(
            "absorb= cannot be used with label_prob= and no unlabeled rows: the groups' means "
            "must come from every row. Give the unlabeled rows too."
        )
    for key, estimand in estimands.items():
        part, width, rows = parts[key], estimand.columns.width, estimand.group.rows
        if not others:  # the response's own means are known
            values[key][width:] = estimand.group.responses.T
        cells = CellSums.of(rows, part.factors, values[key] - part.shift[:, None])
        if key in others:
            cells = others[key] if options.ideal else others[key].merge(cells)
        effects = FixedEffects(part.factors, cells, part.shift)
        found[key] = [effects.of([*range(width), row]) for row in range(width, len(part.shift))]
    return found
