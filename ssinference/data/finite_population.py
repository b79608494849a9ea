"""From `population_size` to the sampling fractions of the finite population correction.

A stratum h from whose N_h units n_h were drawn has the fraction f_h = n_h / N_h, and its variance
is multiplied by 1 - f_h. With neither strata nor clusters, each row's fraction is its inclusion
probability, in inverse proportion to its weight.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.sample import TwoPhaseSample
from ssinference.data.tables import Tables
from ssinference.design.columns import DesignColumns
from ssinference.design.sampling_design import DesignCells, SamplingFractions
from ssinference.errors import DataError, listing
from ssinference.io.identifiers import as_written

# The option: a number, one for each stratum, or a column.


def read_population_size(
    given: Any, tables: Tables, columns: DesignColumns
) -> tuple[float | None, dict[Any, float] | None]:
    """Return the population's number of units, and each stratum's if those are given."""
    if given is None:
        return None, None
    if isinstance(given, str) and given in tables.with_column(given).labeled.columns:
        given = _from_column(given, tables, columns.strata)
    if not isinstance(given, Mapping | pd.Series):
        return _positive(given), None
    if not columns.strata:
        raise DataError(
            'population_size has a size for each stratum, which needs cov_kwds={"strata": column}.'
        )
    sizes = {stratum: _positive(size) for stratum, size in given.items()}
    if len(sizes) < len(given):
        raise DataError("population_size gives a stratum twice. Give each once, or name a column.")
    return sum(sizes.values()), sizes


def _positive(size: Any) -> float:
    if not isinstance(size, numbers.Real) or not 0 < float(size) < math.inf:
        raise DataError(
            "population_size must be a positive number, or with strata one for each, in a mapping "
            f"or a column. It is not {size!r}."
        )
    if float(size) < 1:
        raise DataError(
            f"population_size counts units, and {float(size):g} looks like a sampling fraction. "
            "Give the number of units drawn divided by that fraction."
        )
    return float(size)


def _from_column(name: str, tables: Tables, strata: tuple[str, ...]) -> Any:
    """Read a column that repeats each stratum's size on its rows, as survey's `fpc` does."""
    columns = list(dict.fromkeys([name, *strata]))
    sources = [tables.with_column(name).labeled, *tables.outside]
    sources = [source for source in sources if set(columns) <= set(source.columns)]
    frames = [source.collect(columns, as_written(columns[1:])) for source in sources]
    distinct = pd.concat(frames).dropna().drop_duplicates()
    if not strata:
        if len(distinct) != 1:
            raise DataError(
                f"The column {name!r} in population_size must hold one number, as there are no "
                f"strata, and it holds {listing(distinct[name].tolist()) or 'none'}."
            )
        return distinct[name].iloc[0]
    sizes = distinct.set_index(list(strata), drop=False)[name]
    if sizes.index.has_duplicates:
        varying = sizes.index[sizes.index.duplicated()].unique().tolist()
        raise DataError(
            f"The column {name!r} in population_size varies within the stratum "
            f"{listing(varying)}. It must repeat the stratum's size on each row."
        )
    return sizes


# The sampling fractions.


def sampling_fractions(
    samples: Sequence[TwoPhaseSample], size: float, stratum_sizes: Mapping[Any, float] | None
) -> list[SamplingFractions]:
    """Return each sample's fractions, where the population has `size` rows or clusters."""
    design = samples[0].design
    if design.cells is None or not (design.cluster_dimensions or design.stratified):
        return _of_single_rows(samples, size)
    by_stratum = _of_strata(design.cells, size, stratum_sizes)
    if design.cluster_dimensions and _has_population_rows(samples[0]):
        # Labels on part of each cluster leave an error even if every cluster was drawn.
        labels = sum(sample.design.nobs for sample in samples)
        rows = sum(sample.others.total[:, 0].sum() for sample in samples)
        overall = design.cells.stratum_sizes.sum() / size
        by_stratum = by_stratum * min(labels / rows / overall, 1)
    return [SamplingFractions(by_stratum[s.design.strata], by_stratum) for s in samples]


def fractions_of_labels(fractions: SamplingFractions, sample: TwoPhaseSample) -> SamplingFractions:
    """Return the probabilities of being both drawn and labeled, for the labels-only fit."""
    cells = sample.design.cells
    if sample.ideal:
        return fractions
    if cells is None or not len(fractions.strata):
        has_others = sample.groups.by_row(sample.unlabeled > 0)
        return replace(
            fractions, rows=fractions.rows * np.where(has_others, sample.label_probabilities, 1)
        )
    rows = np.bincount(cells.cell_strata, cells.rows)
    by_stratum = fractions.strata * np.bincount(cells.cell_strata, cells.labels) / rows
    return SamplingFractions(by_stratum[sample.design.strata], by_stratum)


def _has_population_rows(sample: TwoPhaseSample) -> bool:
    return sample.ideal and sample.others.gram is not None


def _of_single_rows(samples: Sequence[TwoPhaseSample], size: float) -> list[SamplingFractions]:
    """Give each row the inclusion probability 1 / w, with the weights w scaled to sum to `size`."""
    designs = [sample.design for sample in samples]
    if samples[0].ideal or not any(sample.unlabeled.any() for sample in samples):
        _require_room(size, sum(design.nobs for design in designs), "rows")
        totals = [design.groups.sum(design.two_phase_weights) for design in designs]
        if _has_population_rows(samples[0]):  # they tell how large each group is
            totals = [sample.others.total[:, 0] for sample in samples]
        scale = sum(own.sum() for own in totals) / size
        by_part = [
            scale / design.groups.shares / design.groups.by_row(own)
            for design, own in zip(designs, totals, strict=True)
        ]
        return [SamplingFractions(np.minimum(rows, 1), np.empty(0)) for rows in by_part]

    _require_room(size, sum(sample.size.sum() for sample in samples), "rows")
    least = [min(sample.design.weights.min(), sample.least_weight) for sample in samples]
    scaled_to_size = sum(sample.total_weight.sum() for sample in samples) / size
    certain = min(scaled_to_size, *least)  # no probability is above 1
    return [SamplingFractions(certain / design.weights, np.empty(0), certain) for design in designs]


def _of_strata(cells: DesignCells, size: float, given: Mapping[Any, float] | None) -> Array:
    """Return f_h = n_h / N_h. Unless the N_h are given, the weights share `size` out among them."""
    drawn = cells.stratum_sizes
    units = "clusters" if cells.clusterings else "rows"
    if given is None:
        _require_room(size, drawn.sum(), units)
        weighted = drawn * cells.mean_weights
        sizes = size * weighted / weighted.sum()
        return np.asarray(drawn / np.maximum(sizes, drawn))
    names = list(cells.stratum_names)
    absent = [name for name in names if name not in given]
    if absent:
        raise DataError(
            f"population_size has no size for the stratum {listing(absent)}. Its strata are "
            f"{listing(given)}."
        )
    sizes = np.array([given[name] for name in names])
    if (sizes < drawn).any():
        smallest = int(np.argmin(sizes - drawn))
        raise DataError(
            f"population_size gives the stratum {listing([names[smallest]])} "
            f"{sizes[smallest]:,.0f} {units}, which is less than the {drawn[smallest]:,.0f} drawn "
            "from it."
        )
    return np.asarray(drawn / sizes)


def _require_room(size: float, drawn: float, units: str) -> None:
    if size < drawn:
        raise DataError(
            f"population_size={size:,.0f} is less than the {drawn:,.0f} {units} drawn from it."
        )
