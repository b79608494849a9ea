"""The plot of the intervals."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.errors import DataError, import_extra, listing

OURS, THEIRS, _GUARDED = "tab:blue", "tab:gray", "tab:orange"
_ROOMY = 12  # estimates; more get thinner rows and smaller marks
_MOST_ROWS = 400
_LONGEST = 40  # letters in a name, beyond which it is shortened


def plain_text(text: object) -> str:
    """Keep matplotlib from reading a name's dollars as mathematics, and keep it short."""
    name = str(text)
    # The end of a name has its group, which is what tells it from the others.
    return (name if len(name) <= _LONGEST else f"{name[:14]}...{name[-23:]}").replace("$", r"\$")


def distinct_labels(names: list[str]) -> list[str]:
    """Shorten long names by the words that they all share, so that no two come to look alike."""
    if max(map(len, names)) > _LONGEST and len(names) > 1:
        words = [re.findall(r"\w+|\W", name) for name in names]
        start = len(os.path.commonprefix(words))
        end = len(os.path.commonprefix([each[start:][::-1] for each in words]))
        head, tail = "".join(words[0][:start]), "".join(words[0][len(words[0]) - end :])
        before = head if len(head) <= 12 or start <= 2 else "".join(words[0][:2]) + "..."
        after = tail if len(tail) <= 12 else "..." + "]" * tail.endswith("]")
        names = [before + name[len(head) : len(name) - len(tail)] + after for name in names]
    short = [plain_text(name) for name in names]
    if len(set(short)) == len(short):
        return short
    return [name.replace("$", r"\$") for name in names]


def subplots(rows: int, columns: int, size: tuple[float, float]) -> Any:
    """Return the axes of a new figure."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def choose_rows(names: list[str], params: Array, sort: bool, select: Any) -> Array:
    """Return the positions of the estimates to draw, from the top down."""
    rows = np.arange(len(names))
    if select is not None and not isinstance(select, slice):
        wanted, places = _wanted(names, select), {name: place for place, name in enumerate(names)}
        unknown = [name for name in wanted if name not in places]
        if unknown:
            raise DataError(f"select has {listing(unknown)}; the estimates are {listing(names)}.")
        rows = np.array([places[name] for name in wanted], dtype=int)
    if sort:
        rows = rows[np.argsort(-params[rows], kind="stable")]
    rows = rows[select] if isinstance(select, slice) else rows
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


def intervals(
    names: list[str],
    rows: Array,
    series: Mapping[str, tuple[Array, Array]],
    guarded: Array | None,
    description: str,
    ax: Any,
    alone: Array,
) -> Any:
    """Draw each estimator's estimates and limits side by side; an open end runs off the plot.

    The estimates marked in `alone` have no label, so they get a star and no second estimator.
    """
    series = dict(series)
    for label in list(series)[1:]:
        params, limits = series[label]
        series[label] = np.where(alone, np.nan, params), np.where(alone[:, None], np.nan, limits)
    description += " (* model-based, with no label)" * bool(alone[rows].any())
    count, roomy = len(rows), len(rows) <= _ROOMY
    ticks, labels = range(0, count, -(-count // _MOST_ROWS)), distinct_labels(names)
    labels = [labels[rows[tick]] + " *" * bool(alone[rows[tick]]) for tick in ticks]
    if ax is None:
        height = 0.55 * count if roomy else max(0.55 * _ROOMY, 0.2 * min(count, _MOST_ROWS))
        ax = subplots(1, 1, (7 + 0.08 * max(max(map(len, labels)) - _LONGEST, 0), 1.6 + height))
    drawn = [part[rows].ravel() for pair in series.values() for part in pair]
    values = np.concatenate(drawn if guarded is None else [*drawn, guarded[rows].ravel()])
    finite = values[np.isfinite(values)]
    margin = 0.06 * (np.ptp(finite) or 1)
    edges = finite.min() - margin, finite.max() + margin
    nudge = (len(series) - 1) * (0.14 if roomy else 0.2)
    marks = {"capsize": 3} if roomy else {"elinewidth": 1}
    each = zip(series.items(), (OURS, THEIRS), (-nudge, nudge), strict=False)
    for (label, (params, limits)), colour, shift in each:
        lower, upper = limits[rows].clip(*edges).T
        # An estimate may lie outside limits that are held between 0 and 1.
        middle, heights = (lower + upper) / 2, np.arange(count) + shift
        reach = np.abs(upper - lower) / 2
        ax.errorbar(middle, heights, xerr=reach, fmt="none", color=colour, **marks)
        ax.plot(params[rows], heights, "o", color=colour, label=label, ms=6 if roomy else 3)
    if guarded is not None and not np.isnan(guarded[rows]).all():
        style = {"color": _GUARDED, "alpha": 0.45, "linewidth": 6 if roomy else 3, "zorder": 1}
        ax.hlines(np.arange(count) - nudge, *guarded[rows].clip(*edges).T, label="guarded", **style)
    ax.set_yticks(ticks, labels)
    ax.set(xlim=edges, ylim=(count - 0.5, -0.5), xlabel=f"estimate and {description}")
    if not roomy:
        ax.tick_params(axis="y", labelsize=8)
        ax.tick_params(axis="x", top=True, labeltop=True)
        ax.grid(axis="x", alpha=0.3)
    above = 1 + (not roomy) * 0.3 / ax.figure.get_figheight()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, above), ncols=3, frameon=False)
    return ax.figure
