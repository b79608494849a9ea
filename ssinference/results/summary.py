"""The summary: one set of tables, shown as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ssinference.errors import counted
from ssinference.estimation import Array
from ssinference.results.estimates import Estimates
from ssinference.results.intervals import Interval
from ssinference.results.markup import Document, Figure, Table
from ssinference.results.report import Report

WIDTH = 78
_WIDEST_FIGURE = 13


class SSSummary(Document, Summary):
    """A statsmodels `Summary` that fits 80 columns and keeps users' text as text."""

    def __init__(self, title: str, tables: Sequence[Table], lines: Sequence[str]) -> None:
        Summary.__init__(self)
        Document.__init__(self, title, tables, lines)
        self.tables = [_text_table(table, None if table.header else title) for table in tables]
        wrap = textwrap.TextWrapper(WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        self.add_extra_txt([wrap.fill(line) for line in lines])


def _text_table(table: Table, title: str | None) -> SimpleTable:
    if table.header is None:
        cells = [[_pair(row[0], row[1]), _pair(row[2], row[3])] for row in table.rows]
        return SimpleTable(cells, title=title, txt_fmt=_format([WIDTH // 2 - 2] * 2, " " * 4))
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [max(map(len, column)) + 1 for column in columns[1:]]
    # Spare room goes to the figures, up to the spacing of statsmodels' own tables.
    spare = WIDTH - sum(widths) - max(map(len, columns[0]))
    widths = [width + max(min(spare // len(widths), 11 - width), 0) for width in widths]
    room, cells = WIDTH - sum(widths), []
    for name, *figures in table.rows:
        name = " ".join(name.splitlines())
        *above, last = [name[start : start + room] for start in range(0, len(name) or 1, room)]
        cells += [*([part] + [""] * len(figures) for part in above), [last, *figures]]
    return SimpleTable(cells, headers=list(table.header), txt_fmt=_format([room, *widths], ""))


def _pair(label: str, value: str) -> str:
    room = WIDTH // 2 - 2 - len(label) - 1
    return f"{label} " + (value if len(value) <= room else value[: room - 3] + "...").rjust(room)


def _format(widths: list[int], separator: str) -> dict[str, object]:
    aligns = "l" + "r" * (len(widths) - 1)
    return {"colwidths": widths, "colsep": separator, "data_aligns": aligns, "header_align": "r"}


def figures(values: Sequence[float], error: float) -> list[Figure]:
    """Format numbers to one precision, fine enough to show their standard error."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    scale = error if error > 1e-13 * largest else largest or 1
    needed = 2 - math.floor(math.log10(scale))
    for decimals in dict.fromkeys(
        [max(needed, 4 if largest < 1e3 else 1), max(needed, 0), max(needed - 1, 0)]
    ):
        texts = [f"{value:.{decimals}f}" for value in values]
        if max(map(len, texts)) <= _WIDEST_FIGURE - (decimals >= 4 and largest < 1e-3) * 3:
            return [Figure(text) for text in texts]
    digits = min(max(math.ceil(math.log10(largest / scale or 1)) + 2, 3), _WIDEST_FIGURE - 7)
    return [Figure(f"{value:.{digits}e}") for value in values]


def _gain(labels: float) -> Figure:
    return Figure(f"{round(labels):+d}" if abs(labels) < 1e7 else f"{labels:.0e}")


def _short(value: float, decimals: int) -> Figure:
    return Figure(f"{value:.{decimals}f}" if not abs(value) >= 1e4 else f"{value:.3g}")


def efficiency(estimates: Estimates, supervised: Estimates) -> Array:
    """Return the labels-only variances over ours."""
    with np.errstate(all="ignore"):
        return np.asarray(supervised.bse**2 / estimates.bse**2)


def _facts(report: Report) -> Table:
    low, high = min(report.rsquared, default=math.nan), max(report.rsquared, default=math.nan)
    rsquared = f"{low:.3f}" if len(report.rsquared) < 2 else f"{low:.3f} to {high:.3f}"
    unlabeled = "means known" if report.nobs_unlabeled is None else f"{report.nobs_unlabeled:,}"
    left = {
        "Dep. Variable:": ", ".join(report.responses),
        "Model:": report.model,
        "Setting:": report.setting,
        "Covariance Type:": report.cov_type,
        "Labeled clusters:"
        if report.clusters
        else "Df Residuals:": f"{report.clusters or report.df_resid:,}",
    }
    right = {
        "Labeled rows (n):": f"{report.nobs:,}",
        "Unlabeled rows (m):": unlabeled,
        "Dropped rows:": f"{report.nobs_dropped:,}",
        "Regressors (p):": f"{report.regressors:,}",
        "R-squared:": rsquared,
    }
    return Table(None, [(*a, *b) for a, b in zip(left.items(), right.items(), strict=True)])


def _rows(estimates: Estimates, limits: Array, errors: Array) -> list[list[Figure]]:
    """Format each estimate, its standard error and its limits, to the precision of `errors`."""
    values = np.column_stack([estimates.params, estimates.bse, limits])
    return [figures(row.tolist(), error) for row, error in zip(values, errors, strict=True)]


def summarise(
    report: Report,
    fits: Sequence[tuple[Estimates, Array]],
    notes: Sequence[str],
    interval: Interval,
) -> SSSummary:
    """Build the summary from our estimates and limits, then the labels-only ones if they differ."""
    (ours, limits), *baseline = fits
    letter, ends = "t" if ours.use_t else "z", ["[{:.6g}", "{:.6g}]"]
    ends = [end.format(level) for end, level in zip(ends, interval.levels, strict=True)]
    rows = [
        [name, estimate, error, _short(statistic, 3), _short(pvalue, 3), *bounds]
        for name, (estimate, error, *bounds), statistic, pvalue in zip(
            ours.names, _rows(ours, limits, ours.bse), ours.statistics, ours.pvalues, strict=True
        )
    ]
    header = ["", "estimate", "std err", letter, f"P>|{letter}|", *ends]
    tables, lines = [_facts(report), Table(header, rows)], []
    for theirs, their_limits in baseline:
        ratios = efficiency(ours, theirs)
        gained = (ratios - 1) * ours.nobs
        errors = np.where(ratios < 1e4, np.minimum(ours.bse, theirs.bse), theirs.bse)
        rows = [
            [
                name,
                *shown,
                _short(ratio, 2),
                _gain(gain),
            ]
            for name, shown, ratio, gain in zip(
                ours.names, _rows(theirs, their_limits, errors), ratios, gained, strict=True
            )
        ]
        tables.append(Table(["", report.baseline, "std err", *ends, "rel. eff.", "labels"], rows))
        lines += _worth(report, ours, gained)
    lines += [f"Formula: {report.formula}", *report.details]
    if interval.method != "wald":
        lines.append(f"Intervals: {interval.method}. The p-values are Wald's.")
    if notes:
        lines += ["", "Notes:", *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]
    return SSSummary(f"{report.title} Results", tables, lines)


def _worth(report: Report, estimates: Estimates, gained: Array) -> list[str]:
    if report.nobs_unlabeled is None:
        source = "The known means were"
    elif report.nobs_unlabeled == 0 or report.model == "SSATE":
        source = "The adjustment was"
    else:
        source = f"The {counted(report.nobs_unlabeled, 'unlabeled row')} were"
    if len(gained) > 1 and np.isfinite(gained).any():
        return [f"{source} worth as many more labels as the last column says."]
    if not np.isfinite(gained[0]) or abs(gained[0]) < 0.5:
        return []
    more = f"{abs(gained[0]):,.0f} {'more' if gained[0] > 0 else 'fewer'} labels"
    return [f"{source} worth {more} ({estimates.nobs[0] + gained[0]:,.0f} in all)."]
