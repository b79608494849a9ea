"""Text made safe for HTML, LaTeX and CSV, and tables written in each."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a line break, a bracket or a star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


class Figure(str):
    """A number that we formatted, as against text that may be the user's."""


@dataclass(frozen=True)
class Table:
    """Rows of cells. The first column names the rows."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    if isinstance(text, Figure):
        return re.sub(r"^-", "$-$", text)
    return re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in text))


def html_text(text: str) -> str:
    """Escape text for HTML, and keep a notebook from reading dollars as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def csv_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and not isinstance(text, Figure) else text


def as_csv(rows: Iterable[Sequence[str]]) -> str:
    """Write rows as CSV."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([csv_text(cell) for cell in row] for row in rows)
    return out.getvalue()


def as_html(table: Table, caption: str | None) -> str:
    """Write a table as HTML, in the class that statsmodels gives its own."""
    lines = ['<table class="simpletable">']
    if caption:
        lines.append(f"<caption>{html_text(caption)}</caption>")
    for row in [table.header, *table.rows] if table.header else table.rows:
        cells = []
        for index, cell in enumerate(row):
            names_row = index == 0 if table.header else index % 2 == 0
            tag = "th" if names_row or row is table.header else "td"
            style = f"text-align: {'left' if names_row else 'right'}; padding: 0.1em 0.6em"
            cells.append(f'<{tag} style="{style}">{html_text(cell)}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])


def as_latex(table: Table) -> str:
    """Write a table as a LaTeX tabular with booktabs rules."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    width = len(table.rows[0])
    alignment = "l" + "r" * (width - 1) if table.header else "lr" * (width // 2)
    head = [line(table.header), r"\midrule"] if table.header else []
    body = [r"\toprule", *head, *map(line, table.rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}"])
