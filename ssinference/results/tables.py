"""One table of cells, written as text that fits 80 columns, or as HTML, LaTeX or CSV."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ssinference.io.markup import Figure, csv_lines, figure_or_text, html_text, latex_text

WIDTH = 78
_HALF_WIDTH = WIDTH // 2 - 2  # of each column of facts
_ROOMIEST_FIGURE = 11  # the spacing of statsmodels' own tables
_WIDEST_FIGURE = 13
_WIDEST_TINY_FIGURE = 10  # beyond that, its zeros are harder to read than an exponent
_TINY = 1e-3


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


# A title, tables and notes, as statsmodels' two styles of summary hold them.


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


# Numbers as the tables print them.


def figures(values: Sequence[float], error: float) -> list[Figure]:
    """Format numbers to one precision, fine enough to show their standard error."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    scale = error if 1e-13 * largest < error < math.inf else largest or 1
    needed = 2 - math.floor(math.log10(scale))  # decimals, for three digits of the error
    usual = 4 if largest < 1e3 else 1
    for decimals in (max(needed, usual), max(needed, 0), max(needed - 1, 0)):
        texts = [f"{value:.{decimals}f}" for value in values]
        tiny = decimals >= 4 and largest < _TINY
        if max(map(len, texts)) <= (_WIDEST_TINY_FIGURE if tiny else _WIDEST_FIGURE):
            return [Figure(text) for text in texts]
    digits = math.ceil(math.log10(largest / scale or 1)) + 2
    digits = min(max(digits, 3), _WIDEST_FIGURE - len("-0.e+00"))
    return [Figure(f"{value:.{digits}e}") for value in values]


def short_figure(value: float, decimals: int) -> Figure:
    """Format a statistic, with an exponent if it is large."""
    return Figure(f"{value:.3g}" if abs(value) >= 1e4 else f"{value:.{decimals}f}")


def signed_count(count: float) -> Figure:
    """Format a gain or a loss."""
    return Figure(f"{round(count):+d}" if abs(count) < 1e7 else f"{count:.0e}")


class FourDecimals(str):
    """A `float_format` like "%.4f", except that a tiny number keeps three digits."""

    def __new__(cls) -> FourDecimals:
        """Return the format."""
        return super().__new__(cls, "%.4f")

    def __mod__(self, value: float) -> str:
        return f"{value:.2e}" if 0 < abs(value) < _TINY else f"{value:.4f}"
