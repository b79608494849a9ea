"""`population_size` in each form that it takes: a number, one for each stratum, or a column."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ssinference.engine.design_columns import DesignColumns
from ssinference.engine.tables import Tables
from ssinference.errors import DataError, listing
from ssinference.tables.identifiers import as_written


def read_population_size(
    given: Any, tables: Tables, columns: DesignColumns
) -> tuple[float | None, dict[Any, float] | None]:
    """Return the population's number of units, and each stratum's if those are given."""
    if given is None:
        return None, None
    if len(columns.clusters) > 1:
        raise DataError(
            "population_size= cannot be used with two-way clusters, as neither way was drawn from "
            "a list. Leave it out: the interval then errs on the wide side."
        )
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
