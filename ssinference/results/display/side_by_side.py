"""Summaries in statsmodels' second style: of one result, or of several side by side."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from ssinference.results.display.markup import Document, Figure, Table
from ssinference.results.display.summary import WIDTH, Layout, description
from ssinference.results.report import Report

_FIGURE = re.compile(r"\(?-?[\d.,]+(e[-+]?\d+)?\)?\**")


class _Comparison(Document, summary2.Summary):
    def __init__(self, summary: summary2.Summary) -> None:
        self.__dict__.update(summary.__dict__)
        (frame,) = summary.tables
        rows = [
            [str(name), *(Figure(c) if _FIGURE.fullmatch(c) else c for c in map(str, cells))]
            for name, *cells in frame.itertuples()
        ]
        table = Table(["", *map(str, frame.columns)], rows)
        Document.__init__(self, "", [table], summary.extra_txt)


class _Single(Document, summary2.Summary):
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
    float_format: str,
) -> Any:
    """Lay out the columns of `summary_frame` as statsmodels' `summary2` does."""
    letter, (title, facts) = "t" if use_t else "z", layout.heading(report)
    header = [
        "Coef.",
        "Std.Err.",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    frame = frame.iloc[:, :6].set_axis(header, axis=1).set_axis(layout.names(frame.index))
    rows = [[name, *(Figure(float_format % v) for v in row)] for name, *row in frame.itertuples()]
    lines = [*description(report), *(f"[{at}] {note}" for at, note in enumerate(notes, 1))]
    summary = _Single(title, [facts, Table(["", *header], rows)], lines)
    summary.add_df(pd.DataFrame(facts.rows), index=False, header=False, align="l")
    summary.add_df(frame, float_format=float_format)
    return summary


def summary_col(results: Sequence[Any], **options: Any) -> Any:
    """Put results side by side as statsmodels does, but keep names as text in every format.

    Parameters
    ----------
    results : list
        Results of this package and of statsmodels.
    **options
        Those of `statsmodels.iolib.summary2.summary_col`.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        Print it, or call its `as_html`, `as_latex` or `as_csv`.
    """
    listed = list(results) if isinstance(results, list | tuple) else [results]
    return _Comparison(summary2.summary_col(listed, **options))
