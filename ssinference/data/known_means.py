"""Known population means, from `population_means`, matched to the features and the groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.options import Key, Options
from ssinference.errors import DataError, listing
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.io.columns import ColumnType


def known_means(
    options: Options,
    keys: Sequence[Key],
    features: Features,
    regressions: Sequence[WorkingRegression],
) -> Array:
    """Return the known means (G, p) of some groups' features, less their labeled means."""
    if not options.by:
        return _known_differences(options.population_means, features, regressions)[None]
    groups, means = means_by_group(options, features.map.names)
    rows = {key: row for row, key in enumerate(groups)}
    for key in keys:
        if key not in rows:
            given = _indexed_by_group(options.population_means, list(options.by)).index.tolist()
            raise DataError(  # its groups are shown, as they may be text for numbers
                f"population_means has no row{options.place(key)}. Its groups are {listing(given)}."
            )
    return np.asarray(means[[rows[key] for key in keys]] - features.shift)


def _known_differences(
    given: Any, features: Features, regressions: Sequence[WorkingRegression]
) -> Array:
    """Return the known less the labeled means (p,) of one group. Aliased columns need none."""
    names = list(dict.fromkeys(features.map.names))
    means = _by_name(given, names)
    if "Intercept" not in names and means.pop("Intercept", 1) != 1:
        raise DataError("population_means gives the Intercept a mean other than 1.")
    unknown = [name for name in means if name not in names]
    if unknown:
        raise DataError(
            f"population_means has {listing(unknown)}, but the design's columns are "
            f"{listing(names, 20)}. Give the mean of each of those, or the rows as population=."
        )
    differences = (
        np.array([means.get(name, np.nan) for name in features.map.names]) - features.shift[0]
    )
    for regression in regressions:
        _fill_aliased(differences, regression)
    if np.isnan(differences).any():
        absent = [name for name in names if name not in means]
        raise DataError(
            f"population_means lacks the mean of {listing(absent, 20)}. Give the mean of every "
            "design column, or the rows as population=."
        )
    return np.asarray(differences)


def _fill_aliased(differences: Array, regression: WorkingRegression) -> None:
    """Fill in each aliased column's difference (p,), if NaN, by what the other columns imply."""
    fit = regression.fit
    kept = fit.kept[0]
    means = fit.columns.means[0]
    moved = differences[regression.columns[kept]] - means[kept]
    implied = means[~kept] - moved @ fit.aliases[0, kept]
    stated = differences[regression.columns[~kept]]
    differences[regression.columns[~kept]] = np.where(np.isnan(stated), implied, stated)


def means_by_group(options: Options, names: Sequence[str]) -> tuple[list[Key], Array]:
    """Return the groups in a table's rows, and their means of the named columns."""
    by = list(options.by)
    table = _indexed_by_group(options.population_means, by)
    absent = [name for name in dict.fromkeys(names) if name not in table.columns]
    if absent:
        raise DataError(
            f"population_means lacks the mean of {listing(absent, 20)}. Give it a column for every "
            "design column, or give the rows as population=."
        )
    # Other columns are passed over, but a level's share would go to the reference level.
    factors = tuple(name.partition("[")[0] + "[" for name in names if "[" in name)
    levels = [name for name in table.columns if str(name).startswith(factors) and name not in names]
    if levels:
        raise DataError(
            f"population_means has {listing(levels)}, but the design's columns are "
            f"{listing(names, 20)}. Leave out the reference level, and merge a level that no "
            "labeled row has with another."
        )
    keys = [key if len(by) > 1 else (key,) for key in table.index.tolist()]
    numeric = table[list(names)].apply(pd.to_numeric, errors="coerce")
    means = numeric.to_numpy(float, na_value=np.nan)
    if not np.isfinite(means).all():
        row, column = np.argwhere(~np.isfinite(means))[0]
        raise DataError(
            f"population_means has no finite mean of {names[column]!r}{options.place(keys[row])}."
        )
    return keys, means


def with_spelled_groups(options: Options, types: Mapping[str, ColumnType]) -> Options:
    """Return options whose table of means, if any, spells its groups as the labeled rows do."""
    if options.population_means is None or not options.by:
        return options
    table = _indexed_by_group(options.population_means, list(options.by))
    groups = {}
    for level, name in enumerate(options.by):
        given = table.index.get_level_values(level).tolist()
        groups[name] = types[name].spelling.of(given, "population_means")
    index = pd.DataFrame(groups).set_index(list(options.by)).index
    return replace(options, population_means=table.set_axis(index))


def _indexed_by_group(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    if all(name in table.columns for name in by):
        table = table.set_index(by)
    elif set(table.index.names) == set(by) and len(by) > 1:
        table = table.reorder_levels(by)
    # Row numbers would match numbered groups, whatever the order of the rows.
    numbered = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    if table.index.nlevels != len(by) or numbered:
        columns = "columns" if len(by) > 1 else "column"
        raise DataError(
            f"population_means must have the {columns} {listing(by)}, or an "
            "index so named, to say which group each row is for."
        )
    if table.index.to_frame().isna().any(axis=None):
        raise DataError(f"population_means has a row with a gap in {listing(by)}. Leave it out.")
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()].tolist()
        raise DataError(f"population_means has more than one row for {listing(twice)}.")
    return table


def _by_name(given: Any, names: list[str]) -> dict[str, float]:
    try:
        if hasattr(given, "items"):
            means = {name: float(value) for name, value in given.items()}
        else:
            means = dict(zip(names, np.asarray(given, dtype=float).ravel(), strict=True))
    except (TypeError, ValueError):
        raise DataError(
            f"population_means must give one number for each of {listing(names, 20)}, by name or "
            "in that order."
        ) from None
    for name, value in means.items():
        if not np.isfinite(value):
            raise DataError(f"population_means gives {name!r} the mean {value}; it must be finite.")
    return means
