"""One table of cells, written as text that fits 80 columns, or as HTML, LaTeX or CSV."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from ssinference.results.display.markup import csv_lines, html_text, latex_text

WIDTH = 78
_HALF_WIDTH = WIDTH // 2 - 2  # of each column of facts
_ROOMIEST_FIGURE = 11  # the spacing of statsmodels' own tables


class Table(SimpleTable):
    """A statsmodels table that keeps users' text as text. Its first column names the rows.

    Without a header, each row holds facts: a label, its value, another label, and so on. A row
    with no name belongs to the one above, as a standard error does to its coefficient. Given any
    of statsmodels' format options, a method leaves the writing to statsmodels.
    """

    def __init__(
        self, header: Sequence[str] | None, rows: Sequence[Sequence[str]], title: str = ""
    ) -> None:
        super().__init__(rows, header, title=title)

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _has_header(self) -> bool:
        return bool(self[0].datatype == "header")

    @property
    def _cells(self) -> list[list[str]]:
        """The rows as they are now, since a user may have changed a cell's `data`."""
        return [[cell if isinstance(cell, str) else str(cell) for cell in row] for row in self.data]

    def as_text(self, **options: Any) -> str:
        """Return plain text."""
        if options:
            return str(super().as_text(**options))
        title = [self.title.center(WIDTH)] if self.title else []
        rows = [[" ".join(cell.splitlines()) for cell in row] for row in self._cells]
        lines = _figure_lines(rows) if self._has_header else list(map(_fact_line, rows))
        return "\n".join([*title, "=" * WIDTH, *lines, "-" * WIDTH])

    def as_csv(self, **options: Any) -> str:
        """Return CSV."""
        if options:
            return str(super().as_csv(**options))
        title = [[self.title]] if self.title else []
        return csv_lines([*title, *self._cells])

    def as_html(self, **options: Any) -> str:
        """Return HTML, in the class that statsmodels gives its own."""
        if options:
            return str(super().as_html(**options))
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html_text(self.title)}</caption>")
        for number, row in enumerate(self._cells):
            cells = []
            for index, cell in enumerate(row):
                names_row = index == 0 if self._has_header else index % 2 == 0
                tag = "th" if names_row or (self._has_header and number == 0) else "td"
                style = f"text-align: {'left' if names_row else 'right'}; padding: 0.1em 0.6em"
                cells.append(f'<{tag} style="{style}">{html_text(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return a LaTeX tabular, which needs the booktabs package. It leaves out the title."""
        if options:
            return str(super().as_latex_tabular(center, **options))
        rows = self._cells
        lines = [" & ".join(map(latex_text, row)) + r" \\" for row in rows]
        width = len(rows[0])
        alignment = ("lr" * width)[:width]
        if self._has_header:
            continued = [number for number, row in enumerate(rows) if number and not row[0]]
            if continued and continued[-1] + 1 < len(rows):  # what follows is no coefficient
                lines.insert(continued[-1] + 1, r"\midrule")
            lines.insert(1, r"\midrule")
            alignment = "l" + ("c" if continued else "r") * (width - 1)
        ruled = [r"\toprule", *lines, r"\bottomrule"]
        tabular = "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *ruled, r"\end{tabular}"])
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular


def _figure_lines(rows: list[list[str]]) -> list[str]:
    """Lay out a header and its rows. A line with no figures may use the whole page."""
    widths = _figure_widths(list(zip(*rows, strict=True)))
    room = WIDTH - sum(widths)

    def line(name: str, figures: list[str]) -> str:
        text = name.ljust(room) + "".join(map(str.rjust, figures, widths))
        return text.rstrip().ljust(WIDTH)

    header, *body = rows
    lines = [line(header[0], header[1:]), "-" * WIDTH]
    for name, *figures in body:
        *above, last = _name_lines(name, room)
        lines += [line(part, []) for part in above]
        lines.append(line(last, figures))
    return lines


def _figure_widths(columns: list[tuple[str, ...]]) -> list[int]:
    """Return the width of each column after the names. Spare room is shared among them."""
    names, *figures = columns
    widths = [max(map(len, column)) + 1 for column in figures]
    spare = (WIDTH - sum(widths) - max(map(len, names))) // len(widths)
    return [width + max(min(spare, _ROOMIEST_FIGURE - width), 0) for width in widths]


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


def _fact_line(row: list[str]) -> str:
    return (" " * 4).join(map(_fact, row[::2], row[1::2]))


def _fact(label: str, value: str) -> str:
    room = _HALF_WIDTH - len(label) - 1
    if len(value) > room:
        value = value[: room - 3] + "..."
    return f"{label} {value.rjust(room)}"
