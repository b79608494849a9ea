"""The four diagnostic panels of an estimate."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssinference.core.projection import Projection
from ssinference.errors import DataError
from ssinference.results.diagnostics import Component
from ssinference.results.display.plots import OURS, THEIRS, plain_text, subplots
from ssinference.results.operations import Operations

_MOST_BARS = 15


def plot_diagnostics(
    name: str,
    components: list[Component],
    operations: Operations,
    labels_only: bool,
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
    _residuals(axes[2], components, operations, labels_only)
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
    gaps = excess[columns] / np.where(spread > 0, spread, np.inf)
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
    chance = max(
        (1 / part.regression.groups.sizes - 1 / part.working.sample.size)[part.group] ** 0.5
        for part in components
    )
    ax.axvspan(-1.96 * chance, 1.96 * chance, color=THEIRS, alpha=0.15, linewidth=0)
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


def _residuals(
    ax: Any, components: list[Component], operations: Operations, labels_only: bool
) -> None:
    # Several coefficients of one group have the same residuals.
    distinct = {component.label: component for component in components}
    for label, component in distinct.items():
        fitted, residuals = operations.plotted_residuals(component, labels_only)
        many = len(fitted) > 5000
        ax.plot(fitted, residuals, ".", alpha=0.5, label=plain_text(label), rasterized=many)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(title=operations.residuals_title, xlabel="fitted value", ylabel="residual")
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
