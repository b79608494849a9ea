"""A title, tables and notes, as statsmodels' two styles of summary hold them."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2

from ssinference.results.display.markup import csv_lines, figure_or_text, html_text, latex_text
from ssinference.results.display.table import WIDTH, Table


class Document:
    """HTML, LaTeX and CSV of a summary as it stands. A subclass gives its parts and plain text."""

    title: str | None
    _captioned = False  # whether the user added the title

    def _parts(self) -> tuple[list[Table], list[str]]:
        """Return the tables, the first of which has the title, and the lines below them."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def add_title(self, title: str | None = None, results: Any = None) -> None:
        """Set the title, which is the caption in LaTeX."""
        summary2.Summary.add_title(self, title, results)
        self._captioned = bool(self.title)

    def as_html(self) -> str:
        """Return HTML."""
        tables, lines = self._parts()
        notes = "<br/>\n".join(map(html_text, lines))
        return "\n<br/>\n".join(table.as_html() for table in tables) + f"\n<p>{notes}</p>"

    def as_csv(self) -> str:
        """Return CSV."""
        tables, lines = self._parts()
        notes = csv_lines([line] for line in lines if line)
        return "\n".join([*(table.as_csv() for table in tables), notes])

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX, which needs booktabs. With a label or an added title, it is a float."""
        tables, lines = self._parts()
        title = latex_text(self.title or "")
        floats = self._captioned or bool(label)
        blocks = [table.as_latex_tabular(center=False) for table in tables]
        if title and not floats:
            blocks.insert(0, rf"\textbf{{{title}}}")
        tabulars = "\n\n\\medskip\n".join(blocks)
        body = [r"\begin{center}\small", tabulars, r"\end{center}", *_latex_notes(lines)]
        if floats:
            labels = [rf"\label{{{label}}}"] if label else []
            body = [r"\begin{table}", rf"\caption{{{title}}}", *labels, *body, r"\end{table}"]
        return "\n".join(body) + "\n"


def _latex_notes(lines: list[str]) -> list[str]:
    """Set the notes in small type. Short ones are centred, to stand under a narrow table."""
    notes = "\\\\\n".join(latex_text(line) for line in lines if line.strip())
    alignment = r"\centering" if all(len(line) <= WIDTH for line in lines) else r"\noindent"
    return [rf"{{\footnotesize{alignment}", rf"{notes}\par}}"]


class SSSummary(Document, summary.Summary):
    """A statsmodels `Summary` that fits 80 columns and keeps users' text as text."""

    def __init__(self, title: str, tables: Sequence[Table], lines: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.title = title
        self.add_extra_txt([" ".join(line.splitlines()) for line in lines])

    @property
    def title(self) -> str | None:
        """The title, which statsmodels keeps on the first table."""
        return self.tables[0].title

    @title.setter
    def title(self, title: str | None) -> None:
        self.tables[0].title = title

    def add_text(self, string: str) -> None:
        """Add a line below the notes. `add_extra_txt` replaces them, as in statsmodels."""
        self.add_extra_txt([*self._lines, string])

    @property
    def _lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def _parts(self) -> tuple[list[Table], list[str]]:
        return self.tables, self._lines

    def as_text(self) -> str:
        """Return plain text."""
        wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        notes = "\n".join(map(wrapper.fill, self._lines))
        return f"{summary.summary_return(self.tables)}\n\n{notes}"


class FrameSummary(Document, summary2.Summary):
    """A summary in statsmodels' second style, whose `tables` are data frames."""

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Replace the notes, as in statsmodels' first style. `add_text` adds to them."""
        self.extra_txt = list(etext)

    def _formatted(self) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
        """Return each table's cells as text, with its settings."""
        return [
            (_as_cells(frame, settings["float_format"]), settings)
            for frame, settings in zip(self.tables, self.settings, strict=True)
        ]

    def _parts(self) -> tuple[list[Table], list[str]]:
        tables = []
        for frame, settings in self._formatted():
            rows = list(frame.itertuples(index=settings["index"], name=None))
            corner = [""] if settings["index"] else []
            header = [*corner, *frame.columns] if settings["header"] else None
            tables.append(Table(header, rows))
        tables[0].title = self.title
        return tables, "\n".join(self.extra_txt).splitlines()

    def as_text(self) -> str:
        """Return plain text."""
        plain = summary2.Summary()
        plain.title = self.title
        plain.extra_txt = self.extra_txt
        for frame, settings in self._formatted():
            plain.add_df(frame, **settings)
        return str(plain.as_text())


def _as_cells(frame: pd.DataFrame, float_format: str) -> pd.DataFrame:
    def cell(value: Any) -> str:
        return figure_or_text(float_format % value if pd.api.types.is_number(value) else value)

    def names(index: pd.Index) -> list[str]:
        return [" ".join(str(name).splitlines()) for name in index]

    rows = [list(map(cell, row)) for row in frame.itertuples(index=False)]
    return pd.DataFrame(rows, names(frame.index), names(frame.columns), dtype=object)
