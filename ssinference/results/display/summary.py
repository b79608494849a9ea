"""The summary: one set of tables, shown as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.errors import DataError, counted, listing
from ssinference.regression.statistics import DF_MODEL, FIRST_STAGE, RSQUARED, first_stage_f
from ssinference.results.display.markup import Document, Figure, Table
from ssinference.results.estimators import Estimators
from ssinference.results.intervals import Interval
from ssinference.results.report import Report

WIDTH = 78
_WIDEST_FIGURE = 13
_GUARDED = (
    "The guarded interval is over a tenth longer than the default one, so the default is probably "
    'too short. Report the guarded one, from conf_int(method="guarded"). It allows for few '
    "labels, skewness, and errors of the prediction that the labels happened to miss."
)
_NOT_LISTED = " For the estimates that its table does not list, the two are much the same."
_EXTRA_LABELS = (
    'The column "labels" says how many more labels the labels-only estimate would need to be as '
    "precise as ours."
)
_NAIVE = (
    "The naive fit takes the machine's labels for true ones on every row. Its intervals do not "
    "allow for their errors; the last column is its distance from our estimate, in our standard "
    "errors."
)


@dataclass(frozen=True)
class Layout:
    """The arguments of `summary` that rename or shorten it."""

    yname: str | None = None
    xname: Sequence[str] | Mapping[str, str] | None = None
    title: str | None = None
    slim: bool = False

    def names(self, own: Sequence[str]) -> list[str]:
        """Return the names to show for the estimates."""
        if self.xname is None:
            return list(own)
        if isinstance(self.xname, Mapping):
            if unknown := [name for name in self.xname if name not in own]:
                raise DataError(f"xname has {listing(unknown)}; the estimates are {listing(own)}.")
            return [str(self.xname.get(name, name)) for name in own]
        names = [self.xname] if isinstance(self.xname, str) else list(map(str, self.xname))
        if len(names) != len(own):
            raise DataError(f"xname must give a name for each of {counted(len(own), 'estimate')}.")
        return names

    def heading(self, report: Report) -> tuple[str, Table]:
        """Return the title, and the table of facts under it."""
        if self.yname is not None:
            report = replace(report, responses=[str(self.yname)])
        return f"{report.title} Results" if self.title is None else str(self.title), _facts(report)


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
        *above, last = _name_lines(" ".join(name.splitlines()), room)
        cells += [*([part] + [""] * len(figures) for part in above), [last, *figures]]
    return _TextTable(cells, list(table.header), [room, *widths])


def _name_lines(name: str, room: int) -> list[str]:
    """Lay out a name that is too long for its column on lines of its own, above its figures."""
    if len(name) <= room:
        return [name]
    lines = [""]
    for word in re.findall(r"[^ \[(:]*[ \[(:]?", name):
        if lines[-1] and len(lines[-1] + word) > WIDTH:
            lines.append("")
        lines[-1] += word
    # Only a word that is wider than the page is cut.
    lines = [line[at : at + WIDTH] for line in lines for at in range(0, len(line), WIDTH)]
    return lines if len(lines[-1]) <= room else [*lines, ""]


class _TextTable(SimpleTable):
    """A table of fixed widths, in which a line with no figures may use the whole page."""

    def __init__(self, cells: list[list[str]], headers: list[str], widths: list[int]) -> None:
        super().__init__(cells, headers=headers, txt_fmt=_format(widths, ""))
        self._lines, self._widths = [headers, *cells], widths

    def as_text(self, **options: object) -> str:
        """Return the table as plain text."""
        first, *others = self._widths
        header, *body = (
            (name.ljust(first) + "".join(map(str.rjust, figures, others))).rstrip().ljust(WIDTH)
            for name, *figures in self._lines
        )
        return "\n".join(["=" * WIDTH, header, "-" * WIDTH, *body, "-" * WIDTH])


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
    }
    own = report.statistics
    if DF_MODEL in own:
        rsquared = _short(own[RSQUARED], 3) if RSQUARED in own else ""
        right |= {"Df Model:": f"{own[DF_MODEL]:,.0f}", "R-squared:": rsquared}
    else:
        right |= {"Regressors (p):": f"{report.regressors:,}", "R-squared:": rsquared}
    return Table(None, [(*a, *b) for a, b in zip(left.items(), right.items(), strict=True)])


def description(report: Report) -> list[str]:
    """Return the lines that say what was fitted."""
    found = first_stage_f(report)
    each = ", ".join(f"{_short(value, 1)} for {name}" for name, value in found.items())
    first_stage = [f"{FIRST_STAGE} (robust, on the labeled rows): {each}"] * bool(found)
    return [f"Formula: {report.formula}", *first_stage, *report.details]


def _naive_table(naive: Estimates, ours: Estimates, interval: Interval, ends: list[str]) -> Table:
    """Tabulate the fit that trusts the machine, and its distance from ours."""
    limits = np.column_stack(naive.interval(interval.tail))
    limits = np.where(np.equal(interval.levels, (0, 1)), (-np.inf, np.inf), limits)
    errors = np.where(naive.bse > 1e-2 * ours.bse, naive.bse, ours.bse)
    gaps = (naive.params - ours.params) / np.where(ours.bse > 0, ours.bse, np.nan)
    each = zip(ours.names, _rows(naive, limits, errors), gaps.round(2) + 0.0, strict=True)
    rows = [[name, *shown, _short(gap, 2)] for name, shown, gap in each]
    return Table(["", "naive", "std err", *ends, "gap / se"], rows)


def _rows(estimates: Estimates, limits: Array, errors: Array) -> list[list[Figure]]:
    """Format each estimate, its standard error and its limits, to the precision of `errors`."""
    values = np.column_stack([estimates.params, estimates.bse, limits])
    return [figures(row.tolist(), error) for row, error in zip(values, errors, strict=True)]


def summarise(
    report: Report,
    estimators: Estimators,
    limits: tuple[Array, Array | None],
    notes: Sequence[str],
    interval: Interval,
    layout: Layout,
) -> SSSummary:
    """Build the summary; `limits` are ours, and the labels-only ones if those differ."""
    inference, ours = estimators.inference, estimators.inference.estimates
    ends = [f"[{interval.levels[0]:.6g}", f"{interval.levels[1]:.6g}]"]
    (title, facts), ours = layout.heading(report), replace(ours, names=layout.names(ours.names))
    tables, lines = [facts, _main_table(ours, limits[0], interval, ends)], []
    guarded = interval.longer_guarded(inference, limits[0])
    if guarded is not None:
        tables.append(_guarded_table(ours, guarded, ends))
        lines.append(_GUARDED + _NOT_LISTED * bool(np.isnan(guarded).any()))
    alone = layout.slim or (report.setting == "labels only" and DF_MODEL in report.statistics)
    if estimators.supervised is not None and limits[1] is not None and not alone:
        theirs = estimators.supervised.estimates
        ratios = efficiency(ours, theirs)
        gained = (ratios - 1) * ours.nobs
        errors = np.where(ratios < 1e4, np.minimum(ours.bse, theirs.bse), theirs.bse)
        each = zip(ours.names, _rows(theirs, limits[1], errors), ratios, gained, strict=True)
        rows = [[name, *shown, _short(ratio, 2), _gain(gain)] for name, shown, ratio, gain in each]
        tables.append(Table(["", report.baseline, "std err", *ends, "rel. eff.", "labels"], rows))
        lines += _worth(report, ours, gained)
    if estimators.naive is not None and not layout.slim:
        tables.append(_naive_table(estimators.naive.estimates, ours, interval, ends))
        lines.append(_NAIVE)
    lines += description(report)
    if interval.method != "wald" or interval.simultaneous:
        kind = "simultaneous " * interval.simultaneous + interval.method
        planned = f", for {interval.planned:,.0f} planned labels" if interval.planned else ""
        lines.append(f"Intervals: {kind}{planned}. The p-values are Wald's, one at a time.")
    if any(getattr(interval, name, None) != value for name, value in report.interval.items()):
        options = ", ".join(f"{name}={value!r}" for name, value in report.interval.items())
        lines.append(f"The command that saved these results used another interval: {options}.")
    if isinstance(inference.guard, str):
        lines.append(inference.guard)
    if notes:
        lines += ["", "Notes:", *(f"[{number}] {note}" for number, note in enumerate(notes, 1))]
    return SSSummary(title, tables, lines)


def _main_table(estimates: Estimates, limits: Array, interval: Interval, ends: list[str]) -> Table:
    letter = "t" if estimates.use_t else "z"
    chance = f"P>|{letter}|" if interval.sides == 2 else f"P{'<>'[interval.levels[1] == 1]}{letter}"
    shown, pvalues = _rows(estimates, limits, estimates.bse), interval.pvalues(estimates)
    names = [name + " *" * (not n) for name, n in zip(estimates.names, estimates.nobs, strict=True)]
    rows = [
        [name, estimate, error, _short(statistic, 3), _short(pvalue, 3), *bounds]
        for name, (estimate, error, *bounds), statistic, pvalue in zip(
            names, shown, estimates.statistics, pvalues, strict=True
        )
    ]
    return Table(["", "estimate", "std err", letter, chance, *ends], rows)


def _guarded_table(estimates: Estimates, limits: Array, ends: list[str]) -> Table:
    rows = []
    for index in np.flatnonzero(~np.isnan(limits[:, 0])):
        values = [estimates.params[index], *limits[index]]
        reach = min(abs(limit - values[0]) or math.inf for limit in values[1:]) / 2
        error = estimates.bse[index] if estimates.bse[index] > 1e-3 * reach else reach
        rows.append([estimates.names[index], *figures(values, error if error < math.inf else 0)])
    return Table(["guarded interval", "estimate", *ends], rows)


def _worth(report: Report, estimates: Estimates, gained: Array) -> list[str]:
    if len(gained) > 1 and np.isfinite(gained).any():
        return [_EXTRA_LABELS]
    if not np.isfinite(gained[0]) or abs(gained[0]) < 0.5:
        return []
    if report.nobs_unlabeled is None:
        source = "The known means were"
    elif report.nobs_unlabeled == 0 or report.model == "SSATE":
        source = "Adjusting for the covariates was"
    else:
        source = f"The {counted(report.nobs_unlabeled, 'unlabeled row')} were"
    more = f"{abs(gained[0]):,.0f} {'more' if gained[0] > 0 else 'fewer'} labels"
    return [f"{source} worth {more} ({estimates.nobs[0] + gained[0]:,.0f} in all)."]
