"""Summaries in statsmodels' second style: of one result, or of several side by side."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from ssinference.results.display.formats import FourDecimals
from ssinference.results.display.markup import Document, Figure, Table
from ssinference.results.display.plugins import TablePlugins
from ssinference.results.display.summary import GUARDED_THROUGHOUT, Layout, description, numbered
from ssinference.results.display.text_tables import WIDTH
from ssinference.results.report import Report

_FIGURE = re.compile(r"\(?-?[\d.,]+(e[-+]?\d+)?\)?\**")


def _cell(value: object) -> str:
    """Mark one of statsmodels' cells as a figure, unless it is text."""
    text = str(value)
    return Figure(text) if _FIGURE.fullmatch(text) else text


class _SideBySide(Document, summary2.Summary):
    def __init__(self, summary: summary2.Summary) -> None:
        self.__dict__.update(summary.__dict__)
        (frame,) = summary.tables
        rows = [[str(name), *map(_cell, cells)] for name, *cells in frame.itertuples()]
        table = Table(["", *map(str, frame.columns)], rows)
        Document.__init__(self, "", [table], summary.extra_txt)


class _SingleSummary(Document, summary2.Summary):
    def __init__(self, title: str, tables: list[Table], lines: list[str]) -> None:
        summary2.Summary.__init__(self)
        Document.__init__(self, title, tables, lines)
        self.add_title(title)
        for line in lines:
            self.add_text(textwrap.fill(line, WIDTH))


def second_summary(
    report: Report,
    frame: pd.DataFrame,
    notes: Sequence[str],
    layout: Layout,
    alpha: float,
    use_t: bool,
    float_format: str | None,
) -> Any:
    """Lay out the columns of `summary_frame` as statsmodels' `summary2` does."""
    title, facts = layout.heading(report)
    letter = "t" if use_t else "z"
    ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *ends]
    frame = frame.iloc[:, : len(header)].set_axis(header, axis=1)
    frame = frame.set_axis(layout.names(frame.index))
    if float_format is None:
        tiny = frame["Std.Err."].between(0, 1e-4, inclusive="neither")
        float_format = "%.4g" if tiny.any() else "%.4f"
    rows = []
    for name, *values in frame.itertuples():
        rows.append([name, *(Figure(float_format % value) for value in values)])
    lines = description(report)
    if report.default_method == "guarded":
        lines.append(GUARDED_THROUGHOUT)
    summary = _SingleSummary(title, [facts, Table(["", *header], rows)], [*lines, *numbered(notes)])
    # statsmodels prints every table in the first one's format.
    facts_frame = pd.DataFrame(facts.rows)
    summary.add_df(facts_frame, index=False, header=False, float_format=float_format, align="l")
    summary.add_df(frame, float_format=float_format)
    return summary


def summary_col(results: Sequence[Any], **options: Any) -> Any:
    """Put results side by side as statsmodels does, but keep names as text in every format.

    Parameters
    ----------
    results : list
        Results of this package and of statsmodels.
    **options
        Those of `statsmodels.iolib.summary2.summary_col`. Without a `float_format`, figures have
        four decimals, and those below 0.001 have three digits and an exponent.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        Print it, or call its `as_html`, `as_latex` or `as_csv`.
    """
    listed = list(results) if isinstance(results, list | tuple) else [results]
    summary = summary2.summary_col(listed, **{"float_format": FourDecimals(), **options})
    guarded = [str(column) for column, fit in enumerate(listed, 1) if _is_guarded(fit)]
    if guarded and options.get("stars"):
        where = ""
        if len(guarded) < len(listed):
            where = f" in {'column' if len(guarded) == 1 else 'columns'} {', '.join(guarded)}"
        summary.add_text(f"Stars{where} follow the guarded interval.")
    return _SideBySide(summary)


def _is_guarded(results: Any) -> bool:
    return isinstance(results, TablePlugins) and results._report.default_method == "guarded"
