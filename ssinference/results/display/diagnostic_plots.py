"""The four diagnostic panels of an estimate."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ssinference.core.estimates import Estimates
from ssinference.errors import DataError
from ssinference.results.diagnostics import Component
from ssinference.results.display.plots import OURS, THEIRS, plain_text, subplots

_MOST_BARS = 15


def plot_diagnostics(
    components: list[Component], estimates: Estimates, supervised: Estimates, index: int, ax: Any
) -> Any:
    """Draw the four diagnostic panels of one estimate."""
    axes = np.ravel(subplots(2, 2, (10, 7.5)) if ax is None else ax)
    if len(axes) != 4:
        raise DataError("plot_diagnostics draws four panels: pass four axes as ax, or none.")
    labels = [part.label for part in components]
    _balance(axes[0], components, labels)
    _contributions(axes[1], components)
    _residuals(axes[2], components, labels)
    _widths(axes[3], estimates, supervised, index)
    if ax is None:
        axes[0].figure.suptitle(f"Diagnostics for {plain_text(estimates.names[index])}")
    return axes[0].figure


def _largest(values: dict[str, float]) -> list[str]:
    kept = set(sorted(values, key=lambda name: -abs(values[name]))[:_MOST_BARS])
    return [name for name in values if name in kept]


def _name_rows(ax: Any, names: list[str], total: int, title: str) -> None:
    ax.set_yticks(range(len(names)), [plain_text(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.set_title(title + (f" (largest {len(names)} of {total})" if total > len(names) else ""))


def _balance(ax: Any, components: list[Component], labels: list[str]) -> None:
    gaps: list[dict[str, float]] = []
    for part in components:
        sample, columns = part.group.sample, part.group.compared_columns()
        excess = sample.labeled_mean(part.regression.rows) - sample.mean
        spread = sample.features[:, columns].std(axis=0)
        scaled = excess[columns] / np.where(spread > 0, spread, np.inf)
        names = part.group.estimand.features.map.names
        gaps.append({names[c]: g for c, g in zip(columns, scaled, strict=True)})
    worst = {name: max(abs(other.get(name, 0)) for other in gaps) for gap in gaps for name in gap}
    names = _largest(worst)
    for gap, label in zip(gaps, labels, strict=True):
        ax.plot(
            [gap.get(name, np.nan) for name in names],
            range(len(names)),
            "o",
            label=plain_text(label),
        )
    chance = max(1 / s.regression.size - 1 / s.group.sample.size for s in components) ** 0.5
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


def _residuals(ax: Any, components: list[Component], labels: list[str]) -> None:
    for part, label in zip(components, labels, strict=True):
        residuals = part.regression.fit.residuals[:, part.adjustment.response]
        fitted = part.regression.responses[:, part.adjustment.response] - residuals
        ax.plot(
            fitted,
            residuals,
            ".",
            alpha=0.5,
            label=plain_text(label),
            rasterized=len(fitted) > 5000,
        )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(title="Residuals of the working regression", xlabel="fitted value", ylabel="residual")
    if len(components) > 1:
        ax.legend()


def _widths(ax: Any, estimates: Estimates, supervised: Estimates, index: int) -> None:
    now = estimates.nobs[index]
    labels = np.linspace(now / 2, 4 * now, 100)
    for these, name, colour in (
        (estimates, "semi-supervised", OURS),
        (supervised, "labels only", THEIRS),
    ):
        critical = these.critical(0.025)[index]
        widths = 2 * critical * np.sqrt(these.variance_with(labels[:, None])[:, index])
        ax.plot(labels, widths, color=colour, label=name)
        ax.plot(now, 2 * critical * these.bse[index], "o", color=colour)
    ax.set(
        title="Projected width of the 95% interval",
        xlabel="labeled rows (dots: this fit)",
        ylabel="width",
    )
    ax.set_ylim(bottom=0)
    ax.legend()
