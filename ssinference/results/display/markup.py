"""Text made safe for HTML, LaTeX and CSV, and tables written in each."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


def _greek_name(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.title() if letter.isupper() else name


# Signs and Greek letters at which pdflatex would stop.
_SIGNS = {
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "≡": r"\equiv", "∼": r"\sim"},
    **{"∞": r"\infty", "−": "-", "√": r"\surd", "∑": r"\sum", "∈": r"\in", "′": "'"},
    **{"≦": r"\leq", "≧": r"\geq", "⩽": r"\leq", "⩾": r"\geq", "⇒": r"\Rightarrow"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_MATHEMATICS = _SIGNS | {letter: "\\" + _greek_name(letter) for letter in _GREEK}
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
    **{sign: f"${command}$" for sign, command in _MATHEMATICS.items()},
}


class Figure(str):
    """A number that we formatted, as against text that may be the user's."""


@dataclass(frozen=True)
class Table:
    """Rows of cells. The first column names the rows."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]

    @property
    def lines(self) -> list[Sequence[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    if isinstance(text, Figure):
        return re.sub(r"^-", "$-$", text)
    escaped = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"-(?=-)", "-{}", escaped)  # or two hyphens would become a dash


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


def _html_table(table: Table, title: str) -> str:
    """Write a table as HTML, in the class that statsmodels gives its own."""
    lines = ['<table class="simpletable">']
    if title and not table.header:  # the table of facts
        lines.append(f"<caption>{html_text(title)}</caption>")
    for row in table.lines:
        cells = []
        for index, cell in enumerate(row):
            names_row = index == 0 if table.header else index % 2 == 0
            tag = "th" if names_row or row is table.header else "td"
            style = f"text-align: {'left' if names_row else 'right'}; padding: 0.1em 0.6em"
            cells.append(f'<{tag} style="{style}">{html_text(cell)}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])


def _latex_table(table: Table) -> str:
    """Write a table as a LaTeX tabular with booktabs rules."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    width = len(table.rows[0])
    alignment = "l" + "r" * (width - 1) if table.header else "lr" * (width // 2)
    head = [line(table.header), r"\midrule"] if table.header else []
    body = [r"\toprule", *head, *map(line, table.rows), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}"])


class Document:
    """A title, tables and lines of text, in each markup. A subclass gives the plain text."""

    def __init__(self, title: str, tables: Sequence[Table], lines: Sequence[str]) -> None:
        self._title = title
        self._tables = tables
        self._lines = lines

    def __repr__(self) -> str:
        return str(self)

    def as_html(self) -> str:
        """Return HTML."""
        tables = [_html_table(table, self._title) for table in self._tables]
        lines = "<br/>\n".join(map(html_text, self._lines))
        return "\n<br/>\n".join(tables) + f"\n<p>{lines}</p>"

    def as_latex(self) -> str:
        """Return LaTeX, which needs the booktabs package."""
        title = [rf"\textbf{{{latex_text(self._title)}}}"] if self._title else []
        body = "\n\n\\medskip\n".join([*title, *map(_latex_table, self._tables)])
        lines = "\n\n".join(rf"\noindent {latex_text(line)}" for line in self._lines if line)
        centred = f"\\begin{{center}}\\small\n{body}\n\\end{{center}}"
        return f"{centred}\n\n{{\\footnotesize\n{lines}\\par}}\n"

    def as_csv(self) -> str:
        """Return CSV."""
        rows: list[Sequence[str]] = [[self._title]] if self._title else []
        for table in self._tables:
            rows += [*table.lines, []]
        return as_csv([*rows, *([line] for line in self._lines if line)])
