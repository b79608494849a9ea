"""The plot of the intervals."""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.errors import DataError, import_extra
from ssinference.inference.projection import Projection
from ssinference.postestimation.adjustments import Component
from ssinference.results.tables import figures

OURS = "tab:blue"
THEIRS = "tab:gray"
_COLOURS = (OURS, THEIRS, "tab:red")  # of the series, in order
_GUARDED = "tab:orange"
_ROOMY = 12  # estimates; more get thinner rows and smaller marks
_MOST_ROWS = 400
_LONGEST = 40  # letters in a name, beyond which it is shortened
_LONGEST_SHARED = 12  # letters that every name may keep at either end
_MOST_STRETCH = 2  # of the axis, for an intercept's sake
_MOST_BARS = 15


def plain_text(text: object) -> str:
    """Keep matplotlib from reading a name's dollars as mathematics, and keep it short."""
    name = str(text)
    if len(name) > _LONGEST:  # its end has its group, which is what tells it from the others
        name = f"{name[:14]}...{name[-23:]}"
    return _without_mathematics(name)


def _without_mathematics(name: str) -> str:
    return name.replace("$", r"\$")


def distinct_labels(names: list[str]) -> list[str]:
    """Shorten long names, but never so that two come to look alike."""
    if max(map(len, names)) > _LONGEST and len(names) > 1:
        names = _without_shared_words(names)
    short = [plain_text(name) for name in names]
    if len(set(short)) == len(short):
        return short
    return [_without_mathematics(name) for name in names]


def _without_shared_words(names: list[str]) -> list[str]:
    """Put dots for a long beginning or end that all the names share."""
    words = [re.findall(r"\w+|\W", name) for name in names]
    first_words = os.path.commonprefix(words)
    last_words = os.path.commonprefix([name[len(first_words) :][::-1] for name in words])[::-1]
    head = "".join(first_words)
    tail = "".join(last_words)
    middles = [name[len(head) : len(name) - len(tail)] for name in names]
    if len(head) > _LONGEST_SHARED and len(first_words) > 2:
        head = "".join(first_words[:2]) + "..."
    if len(tail) > _LONGEST_SHARED:
        tail = "...]" if tail.endswith("]") else "..."
    return [head + middle + tail for middle in middles]


def subplots(rows: int, columns: int, size: tuple[float, float]) -> Any:
    """Return the axes of a new figure."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


@dataclass(frozen=True)
class PlottedEstimator:
    """One estimator's k estimates."""

    label: str
    params: Array  # (k,)
    limits: Array  # (k, 2)


@dataclass(frozen=True)
class IntervalPlot:
    """Each estimator's estimates and limits, side by side. An open end runs off the plot."""

    names: list[str]
    rows: Array  # the positions of the estimates to draw, from the top down
    series: list[PlottedEstimator]  # the first is the one that is reported
    guarded: Array | None  # (k, 2): limits to draw behind that one's, or NaN
    description: str  # of the intervals
    unlabeled: Array  # (k,): these get a star, and no second estimator
    intercepts: Array  # (k,): these do not set the scale
    zero_line: bool

    def draw(self, ax: Any) -> Any:
        """Draw on the axes, or on new ones, and return the figure."""
        ticks, labels = self._ticks()
        if ax is None:
            ax = subplots(1, 1, self._size(labels))
        if self.zero_line:
            ax.axvline(0, color="black", linewidth=0.8, zorder=0)
        for place in range(len(self.series)):
            self._draw_series(ax, place)
        self._draw_guarded(ax)
        self._write_beyond_edges(ax)
        description = f"estimate and {self.description}"
        if self.unlabeled[self.rows].any():
            description += " (* model-based, with no label)"
        ax.set_yticks(ticks, labels)
        ax.set(xlim=self._edges, ylim=(len(self.rows) - 0.5, -0.5), xlabel=description)
        legend_height = 1.0
        if not self._roomy:
            ax.tick_params(axis="y", labelsize=8)
            ax.tick_params(axis="x", top=True, labeltop=True)
            ax.grid(axis="x", alpha=0.3)
            legend_height += 0.3 / ax.figure.get_figheight()  # above the second scale
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, legend_height), ncols=4, frameon=False)
        return ax.figure

    @property
    def _roomy(self) -> bool:
        return len(self.rows) <= _ROOMY

    def _ticks(self) -> tuple[range, list[str]]:
        """Return the heights that get a name, and those names."""
        count = len(self.rows)
        ticks = range(0, count, math.ceil(count / _MOST_ROWS))
        names = distinct_labels(self.names)
        named = self.rows[ticks]
        return ticks, [f"{names[row]} *" if self.unlabeled[row] else names[row] for row in named]

    def _size(self, labels: list[str]) -> tuple[float, float]:
        """Return the figure's width and height, in inches."""
        count = len(self.rows)
        width = 7 + 0.08 * max(max(map(len, labels)) - _LONGEST, 0)
        roomy_rows = 0.55 * min(count, _ROOMY)
        return width, 1.6 + max(roomy_rows, 0.2 * min(count, _MOST_ROWS))

    def _values(self, place: int) -> Array:
        """Return a series' estimate and limits (rows, 3), with NaN where it is not drawn."""
        series = self.series[place]
        values = np.column_stack([series.params, series.limits])
        if place > 0:
            values[self.unlabeled] = np.nan
        return np.asarray(values[self.rows])

    @cached_property
    def _edges(self) -> tuple[float, float]:
        """The ends of the scale, which leave out intercepts that would flatten the rest."""
        columns = [self._values(place) for place in range(len(self.series))]
        if self.guarded is not None:
            columns.append(self.guarded[self.rows])
        values = np.hstack(columns)
        least, greatest = self._span(values)
        slopes = ~self.intercepts[self.rows]
        if slopes.any():
            low, high = self._span(values[slopes])
            if greatest - least > _MOST_STRETCH * (high - low):
                least, greatest = low, high
        margin = 0.06 * (greatest - least or 1)
        return least - margin, greatest + margin

    def _span(self, values: Array) -> tuple[float, float]:
        finite = values[np.isfinite(values)]
        if self.zero_line:
            finite = np.append(finite, 0)
        return finite.min(), finite.max()

    def _heights(self, place: int) -> Array:
        spacing = 0.28 if self._roomy else 0.4
        if len(self.series) > 2:
            spacing = 0.24
        return np.arange(len(self.rows)) + spacing * (place - (len(self.series) - 1) / 2)

    def _closed(self, limits: Array) -> Array:
        """Put an open end at the edge."""
        left, right = self._edges
        return np.asarray(np.nan_to_num(limits, nan=np.nan, neginf=left, posinf=right))

    def _draw_series(self, ax: Any, place: int) -> None:
        values = self._values(place)
        lower, upper = self._closed(values[:, 1:]).T
        heights = self._heights(place)
        colour = _COLOURS[place]
        marks = {"capsize": 3} if self._roomy else {"elinewidth": 1}
        # The bars hang from their middles, as an estimate may lie outside limits held in [0, 1].
        middle = (lower + upper) / 2
        reach = np.abs(upper - lower) / 2
        ax.errorbar(middle, heights, xerr=reach, fmt="none", color=colour, **marks)
        size = 6 if self._roomy else 3
        ax.plot(values[:, 0], heights, "o", color=colour, label=self.series[place].label, ms=size)

    def _draw_guarded(self, ax: Any) -> None:
        if self.guarded is None or np.isnan(self.guarded[self.rows]).all():
            return
        lower, upper = self._closed(self.guarded[self.rows]).T
        width = 6 if self._roomy else 3
        style = {"color": _GUARDED, "alpha": 0.45, "linewidth": width, "zorder": 1}
        ax.hlines(self._heights(0), lower, upper, label="guarded", **style)

    def _write_beyond_edges(self, ax: Any) -> None:
        """Give in figures the intercepts that the scale does not hold."""
        left, right = self._edges
        reported = self._values(0)
        drawn = np.hstack([self._values(place) for place in range(len(self.series))])
        beyond = np.isfinite(drawn) & ((drawn < left) | (drawn > right))
        for height in np.flatnonzero(beyond.any(axis=1)):
            estimate, lower, upper = reported[height]
            reach = min(estimate - lower, upper - estimate)
            text = "{} ({} to {})".format(*figures([estimate, lower, upper], reach))
            on_right = estimate > (left + right) / 2
            ax.annotate(
                f"{text} \u2192" if on_right else f"\u2190 {text}",
                (0.99 if on_right else 0.01, height),
                xycoords=ax.get_yaxis_transform(),
                ha="right" if on_right else "left",
                va="center",
                color=OURS,
                fontsize=9 if self._roomy else 7,
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
            )


# The four diagnostic panels of an estimate.


def plot_diagnostics(
    name: str,
    components: list[Component],
    model_residuals: Array | None,
    projections: Mapping[str, Projection],
    index: int,
    ax: Any,
) -> Any:
    """Draw the four diagnostic panels of one estimate, which is at `index` in each projection."""
    axes = np.ravel(subplots(2, 2, (10, 7.5)) if ax is None else ax)
    if len(axes) != 4:
        raise DataError("plot_diagnostics draws four panels: pass four axes as ax, or none.")
    _balance(axes[0], components)
    _contributions(axes[1], components)
    _residuals(axes[2], components, model_residuals)
    _widths(axes[3], projections, index)
    if ax is None:
        axes[0].figure.suptitle(f"Diagnostics for {plain_text(name)}")
    return axes[0].figure


def _largest(values: dict[str, float]) -> list[str]:
    kept = set(sorted(values, key=lambda name: -abs(values[name]))[:_MOST_BARS])
    return [name for name in values if name in kept]


def _name_rows(ax: Any, names: list[str], total: int, title: str) -> None:
    ax.set_yticks(range(len(names)), [plain_text(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    if total > len(names):
        title += f" (largest {len(names)} of {total})"
    ax.set_title(title)


def _standardised_gaps(component: Component) -> dict[str, float]:
    """Return each column's labeled mean less its full mean, over its standard deviation."""
    working = component.working
    sample = working.sample
    columns = np.flatnonzero(working.compared[component.group])
    excess = (sample.labeled_mean(component.regression.rows) - sample.mean)[component.group]
    spread = sample.features[sample.groups.members[component.group]][:, columns].std(axis=0)
    gaps = ratio(excess[columns], spread)
    names = working.features.map.names
    return {names[column]: gap for column, gap in zip(columns, gaps, strict=True)}


def _balance(ax: Any, components: list[Component]) -> None:
    gaps_by_component = [_standardised_gaps(component) for component in components]
    worst: dict[str, float] = defaultdict(float)
    for gaps in gaps_by_component:
        for name, gap in gaps.items():
            worst[name] = max(worst[name], abs(gap))
    names = _largest(worst)
    for gaps, component in zip(gaps_by_component, components, strict=True):
        shown = [gaps.get(name, np.nan) for name in names]
        ax.plot(shown, range(len(names)), "o", label=plain_text(component.label))
    # A standardised gap has the variance 1 / n - 1 / N.
    probability = max(
        (1 / part.regression.groups.sizes - 1 / part.working.sample.size)[part.group] ** 0.5
        for part in components
    )
    ax.axvspan(-1.96 * probability, 1.96 * probability, color=THEIRS, alpha=0.15, linewidth=0)
    ax.set_xlabel(
        "labeled mean less full mean, in standard deviations\n(band: 95% of simple random samples)"
    )
    _name_rows(ax, names, len(worst), "Covariate balance")
    if len(components) > 1:
        ax.legend()


def _contributions(ax: Any, components: list[Component]) -> None:
    totals: dict[str, float] = defaultdict(float)
    for part in components:
        for term, contribution in zip(part.adjustment.terms, part.contributions, strict=True):
            totals[term] += contribution
    names = _largest(totals)
    ax.barh(range(len(names)), [totals[name] for name in names], color=OURS, height=0.6)
    ax.set_xlabel(f"contribution to the adjustment of {sum(totals.values()):.3g}")
    _name_rows(ax, names, len(totals), "Each term's contribution")


def _residuals(ax: Any, components: list[Component], model_residuals: Array | None) -> None:
    """Draw a regression's own residuals (n, 1), or without them the working regression's."""
    # Several coefficients of one group have the same residuals.
    distinct = {component.label: component for component in components}
    for label, component in distinct.items():
        regression = component.regression
        rows = regression.groups.members[component.group]
        column = component.adjustment.response
        residuals = regression.fit.residuals[rows, column]
        if model_residuals is not None:
            residuals = model_residuals[component.working.labeled.members, 0]
        fitted = regression.responses[rows, column] - residuals
        many = len(fitted) > 5000
        ax.plot(fitted, residuals, ".", alpha=0.5, label=plain_text(label), rasterized=many)
    ax.axhline(0, color="black", linewidth=0.8)
    of_what = "working regression" if model_residuals is None else "labeled rows"
    ax.set(title=f"Residuals of the {of_what}", xlabel="fitted value", ylabel="residual")
    if len(distinct) > 1:
        ax.legend()


def _widths(ax: Any, projections: Mapping[str, Projection], index: int) -> None:
    for (name, projection), colour in zip(projections.items(), (OURS, THEIRS), strict=False):
        nobs = projection.nobs
        labels = np.linspace(0.5, 4, 36)[:, None] * nobs  # (36, estimates)
        with np.errstate(all="ignore"):  # some other estimate may have no label
            widths = 2 * projection.half_widths(labels, 0.05)
            today = 2 * projection.half_widths(nobs, 0.05)
        ax.plot(labels[:, index], widths[:, index], color=colour, label=name)
        ax.plot(nobs[index], today[index], "o", color=colour)
    kind = "guarded interval" if projection.guarded else "interval"
    ax.set(
        title=f"Projected width of the 95% {kind}",
        xlabel="labeled rows (dots: this fit)",
        ylabel="width",
    )
    ax.set_ylim(bottom=0)
    ax.legend()
