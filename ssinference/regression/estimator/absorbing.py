"""The pass that finds each group's fixed effects, before its coefficients can be learned."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.design_columns import CellCounts
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums
from ssinference.engine.reading import Reading
from ssinference.errors import DataError
from ssinference.formula.features import FeatureMap
from ssinference.formula.matrix import require_finite
from ssinference.regression.absorbed.cell_sums import CellSums
from ssinference.regression.absorbed.effects import FixedEffects
from ssinference.regression.estimator.coefficients import Coefficients
from ssinference.regression.estimator.stand_in_response import StandInData
from ssinference.tables.rows import Rows, Tally

_CHUNK_CELLS = 2_000_000
_LEAST_CHUNK_ROWS = 1_000


@dataclass(frozen=True)
class _Variables:
    """The design and each stand-in response, less `shift`, to be summed by the factors' levels."""

    stand_ins: Sequence[StandInData]
    shift: Array
    names: list[str]

    @property
    def terms(self) -> list[str]:
        return self.names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        observed = [data.on(rows, earlier) for data in self.stand_ins]
        out[...] = np.vstack([observed[0].design, *(data.response for data in observed)])
        out -= self.shift[:, None]


@dataclass(frozen=True)
class _CellSummer(BlockSummer):
    """Turns a block of rows into the sums of its cells."""

    factors: Sequence[str] = ()

    def _add(self, key: Key, rows: Rows, summed: PassSums) -> None:
        feature_map, _ = self.groups[key]
        for chunk, values in chunks_of(rows, feature_map):
            sums: Any = CellSums.of(chunk, self.factors, values)
            summed.add(key, sums)


def chunks_of(rows: Rows, feature_map: FeatureMap) -> Iterator[tuple[Rows, Array]]:
    """Yield some rows in parts, each with its features (p, n)."""
    width = feature_map.hidden + len(feature_map.names)
    step = max(_CHUNK_CELLS // width, _LEAST_CHUNK_ROWS)
    for start in range(0, rows.size, step):
        chunk = rows.take(slice(start, start + step))
        values = feature_map.fill(chunk, np.empty((width, chunk.size)), Tally())
        require_finite(values, feature_map.terms, chunk)
        yield chunk, values


def fixed_effects(
    reading: Reading, factors: Sequence[str], estimands: Mapping[Key, Coefficients]
) -> dict[Key, list[FixedEffects]]:
    """Return each group's effects on its design and a stand-in response, for each such response.

    The pass reads the fit's clusters too, as a stream must keep them for the passes that follow.
    """
    options = reading.tables.options
    labeled = {key: estimand.variables() for key, estimand in estimands.items()}
    shifts = {key: values.mean(axis=1) for key, values in labeled.items()}
    maps: Any = {key: (_feature_map(estimands[key], shifts[key]), None) for key in estimands}
    others: Any = reading.read(partial(_CellSummer, groups=maps, factors=factors)).sums
    if options.label_prob is not None and not others:
        raise DataError(
            "absorb= cannot be used with label_prob= and no unlabeled rows: the groups' means "
            "must come from every row. Give the unlabeled rows too."
        )
    by_group = {}
    for key, estimand in estimands.items():
        values = labeled[key]
        width = estimand.columns.width
        if not others:  # the response's own means are known
            values[width:] = estimand.group.responses.T
        cells = CellSums.of(estimand.group.rows, factors, values - shifts[key][:, None])
        if key in others:
            cells = others[key] if options.ideal else others[key].merge(cells)
        effects = FixedEffects(factors, cells.total(), shifts[key])
        responses = range(width, len(values))
        by_group[key] = [effects.of([*range(width), response]) for response in responses]
    return by_group


def _feature_map(estimand: Coefficients, shift: Array) -> FeatureMap:
    responses = len(shift) - estimand.columns.width
    names = estimand.columns.terms + ["the response"] * responses
    inputs = estimand.inputs.map
    variables = _Variables(estimand.stand_ins, shift, names)
    return FeatureMap([*inputs.parts, variables], hidden=len(inputs.names))


@dataclass(frozen=True)
class ReadingWithin(Reading):
    """A reading in which the labeled rows that fixed effects fit exactly count for no cluster."""

    counted: Array | None = None

    @classmethod
    def beside(cls, reading: Reading, estimands: Iterable[Coefficients]) -> ReadingWithin:
        """Find those rows in each group."""
        counted = np.ones(reading.labeled.rows.size, bool)
        for estimand in estimands:
            effects = estimand.effects
            assert effects is not None
            counted[estimand.group.members] = ~effects.is_idle(effects.places(estimand.group.rows))
        return cls(reading.tables, reading.labeled, reading.cells, counted)

    def design(
        self, summed: PassSums, others: Sequence[CellCounts | None]
    ) -> tuple[SamplingDesign, list[Array]]:
        design, codes = super().design(summed, others)
        return replace(design, counted=self.counted), codes
