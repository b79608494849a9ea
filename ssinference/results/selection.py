"""Reading which estimates an argument means."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.options import suffix
from ssinference.errors import DataError, listing


def choose_rows(names: list[str], params: Array, sort: bool, select: Any) -> Array:
    """Return the positions of the estimates that `select` means, the largest first if `sort`."""
    rows = np.arange(len(names))
    if select is not None and not isinstance(select, slice):
        wanted = _wanted(names, select)
        places = {name: place for place, name in enumerate(names)}
        unknown = [name for name in wanted if name not in places]
        if unknown:
            raise DataError(f"select has {listing(unknown)}; the estimates are {listing(names)}.")
        rows = np.array([places[name] for name in wanted], dtype=int)
    if sort:
        rows = rows[np.argsort(-params[rows], kind="stable")]
    if isinstance(select, slice):
        rows = rows[select]
    if not len(rows):
        raise DataError("select leaves no estimate.")
    return rows


def _wanted(names: list[str], select: Any) -> list[Any]:
    """Return the names that `select` lists, or marks as true."""
    if isinstance(select, str):
        return [select]
    if not isinstance(select, Iterable):
        raise DataError(f"select takes names, or a slice such as slice(10), not {select!r}.")
    values = list(select)
    if not values or not all(isinstance(value, bool | np.bool_) for value in values):
        return values
    if len(values) != len(names):
        raise DataError(f"select needs true or false for each of the {len(names):,} estimates.")
    marked = select.index if isinstance(select, pd.Series) else names
    return [name for name, value in zip(marked, values, strict=True) if value]


def per_estimate(values: Any, argument: str, names: list[str]) -> Array:
    """Return a number for each estimate, from one number, a list, or a mapping by name or group."""
    keys = []
    try:
        if isinstance(values, Mapping | pd.Series):
            keys = list(values.keys())
            values = _by_name_or_group(dict(values), names)
        numbers = np.broadcast_to(np.asarray(values, dtype=float), len(names))
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isfinite(numbers).all():
        return numbers
    message = f"{argument} must be a number, or one for each of {listing(names)}."
    if keys:
        message += f" Its keys must be those names or their groups, and are {listing(keys)}."
    raise DataError(message)


def _by_name_or_group(values: dict[Any, Any], names: list[str]) -> list[Any] | None:
    """Put values in the estimates' order, or return None if they are not for just those."""
    if values.keys() == set(names):
        return [values[name] for name in names]
    by_suffix = {
        suffix(key if isinstance(key, tuple) else [key]): value for key, value in values.items()
    }
    suffixes = [_longest_ending(name, by_suffix) for name in names]
    if None in suffixes or len(set(suffixes)) != len(values):
        return None
    return [by_suffix[str(ending)] for ending in suffixes]


def _longest_ending(name: str, endings: Mapping[str, Any]) -> str | None:
    """Return the longest of the endings that the name has, as a group's may hold a bracket."""
    return next((name[at:] for at in range(len(name)) if name[at:] in endings), None)
