"""Plots of the intervals and of the diagnostics."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ssinference.errors import DataError, import_extra
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Component, Evidence

_OURS, _THEIRS = "tab:blue", "tab:gray"
_MOST_BARS = 15


def _plain(text: object) -> str:
    """Keep matplotlib from reading a name's dollars as mathematics, and keep it short."""
    name = str(text)
    return (name if len(name) <= 40 else name[:37] + "...").replace("$", r"\$")


def _subplots(rows: int, columns: int, size: tuple[float, float]) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def intervals(
    estimates: Estimates, supervised: Estimates | None, baseline: str, alpha: float, ax: Any
) -> Any:
    """Draw each interval beside the labels-only one."""
    count = len(estimates.names)
    ax = _subplots(1, 1, (7, 1.6 + 0.55 * count)) if ax is None else ax
    shown = [(estimates, baseline, _THEIRS, 0.0)]
    if supervised is not None:
        shown = [
            (estimates, "semi-supervised", _OURS, -0.14),
            (supervised, baseline, _THEIRS, 0.14),
        ]
    limits = np.array([(*these.interval(alpha / 2), these.params) for these, *_ in shown])
    finite = limits[np.isfinite(limits)]
    margin = 0.06 * (np.ptp(finite) or 1)
    edges = finite.min() - margin, finite.max() + margin
    for (these, label, colour, nudge), bounds in zip(shown, limits.clip(*edges), strict=True):
        reach = [these.params - bounds[0], bounds[1] - these.params]
        heights = np.arange(count) + nudge
        ax.errorbar(
            these.params, heights, xerr=reach, fmt="o", color=colour, capsize=3, label=label
        )
    ax.set_yticks(range(count), [_plain(name) for name in estimates.names])
    ax.set(xlim=edges, ylim=(count - 0.5, -0.5))
    ax.set_xlabel(f"estimate and {100 * (1 - alpha):g}% interval")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax.figure


def diagnostics(
    evidence: Evidence, estimates: Estimates, supervised: Estimates, index: int, ax: Any
) -> Any:
    """Draw the four diagnostic panels of one estimate."""
    axes = np.ravel(_subplots(2, 2, (10, 7.5)) if ax is None else ax)
    if len(axes) != 4:
        raise DataError("plot_diagnostics draws four panels: pass four axes as ax, or none.")
    components = evidence.components(index)
    labels = [
        ", ".join(map(str, evidence.label(s.plan, s.working, s.response))) for s in components
    ]
    _balance(axes[0], evidence, components, labels)
    _contributions(axes[1], components)
    _residuals(axes[2], components, labels)
    _widths(axes[3], estimates, supervised, index)
    if ax is None:
        axes[0].figure.suptitle(f"Diagnostics for {_plain(estimates.names[index])}")
    return axes[0].figure


def _largest(values: dict[str, float]) -> list[str]:
    kept = set(sorted(values, key=lambda name: -abs(values[name]))[:_MOST_BARS])
    return [name for name in values if name in kept]


def _name_rows(ax: Any, names: list[str], total: int, title: str) -> None:
    ax.set_yticks(range(len(names)), [_plain(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.set_title(title + (f" (largest {len(names)} of {total})" if total > len(names) else ""))


def _balance(ax: Any, evidence: Evidence, components: list[Component], labels: list[str]) -> None:
    gaps: list[dict[str, float]] = []
    for part in components:
        sample, columns = part.sample, evidence.compared_columns(part.plan)
        excess = sample.labeled_mean(part.working.target.rows) - sample.mean
        spread = sample.features[:, columns].std(axis=0)
        scaled = excess[columns] / np.where(spread > 0, spread, np.inf)
        gaps.append({part.plan.stack.names[c]: g for c, g in zip(columns, scaled, strict=True)})
    worst = {name: max(abs(other.get(name, 0)) for other in gaps) for gap in gaps for name in gap}
    names = _largest(worst)
    for gap, label in zip(gaps, labels, strict=True):
        ax.plot(
            [gap.get(name, np.nan) for name in names], range(len(names)), "o", label=_plain(label)
        )
    chance = max(1 / len(s.working.target.responses) - 1 / s.sample.size for s in components) ** 0.5
    ax.axvspan(-1.96 * chance, 1.96 * chance, color=_THEIRS, alpha=0.15, linewidth=0)
    ax.set_xlabel(
        "labeled mean less full mean, in standard deviations\n(band: 95% of simple random samples)"
    )
    _name_rows(ax, names, len(worst), "Covariate balance")
    if len(components) > 1:
        ax.legend()


def _contributions(ax: Any, components: list[Component]) -> None:
    totals: dict[str, float] = defaultdict(float)
    for part in components:
        for column, contribution in part.contributions().items():
            totals[part.feature(column, of_term=True)] += contribution
    names = _largest(totals)
    ax.barh(range(len(names)), [totals[name] for name in names], color=_OURS, height=0.6)
    ax.set_xlabel(f"contribution to the adjustment of {sum(totals.values()):.3g}")
    _name_rows(ax, names, len(totals), "Each term's contribution")


def _residuals(ax: Any, components: list[Component], labels: list[str]) -> None:
    for part, label in zip(components, labels, strict=True):
        residuals = part.working.fit.residuals[:, part.response]
        fitted = part.working.target.responses[:, part.response] - residuals
        ax.plot(
            fitted, residuals, ".", alpha=0.5, label=_plain(label), rasterized=len(fitted) > 5000
        )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(title="Residuals of the working regression", xlabel="fitted value", ylabel="residual")
    if len(components) > 1:
        ax.legend()


def _widths(ax: Any, estimates: Estimates, supervised: Estimates, index: int) -> None:
    now = estimates.nobs[index]
    labels = np.linspace(now / 2, 4 * now, 100)
    for these, name, colour in (
        (estimates, "semi-supervised", _OURS),
        (supervised, "labels only", _THEIRS),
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
