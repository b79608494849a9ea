"""Tables as plain text that fits 80 columns."""

from __future__ import annotations

import re

from statsmodels.iolib.table import SimpleTable

from ssinference.results.display.markup import Table

WIDTH = 78
_HALF_WIDTH = WIDTH // 2 - 2  # of each column of facts
_ROOMIEST_FIGURE = 11  # the spacing of statsmodels' own tables


def text_table(table: Table, title: str) -> SimpleTable:
    """Lay out a table. One without a header has two labeled facts a row, under the title."""
    if table.header is None:
        cells = [[_fact(row[0], row[1]), _fact(row[2], row[3])] for row in table.rows]
        return SimpleTable(cells, title=title, txt_fmt=_format([_HALF_WIDTH] * 2, " " * 4))
    widths = _figure_widths(list(zip(table.header, *table.rows, strict=True)))
    room = WIDTH - sum(widths)
    cells = []
    for name, *figures in table.rows:
        *above, last = _name_lines(" ".join(name.splitlines()), room)
        cells += [[part] + [""] * len(figures) for part in above]
        cells.append([last, *figures])
    return _FixedWidthTable(cells, list(table.header), [room, *widths])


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


class _FixedWidthTable(SimpleTable):
    """A table of fixed widths, in which a line with no figures may use the whole page."""

    def __init__(self, cells: list[list[str]], headers: list[str], widths: list[int]) -> None:
        super().__init__(cells, headers=headers, txt_fmt=_format(widths, ""))
        self._lines = [headers, *cells]
        self._widths = widths

    def as_text(self, **options: object) -> str:
        """Return the table as plain text."""
        header, *body = map(self._line, self._lines)
        return "\n".join(["=" * WIDTH, header, "-" * WIDTH, *body, "-" * WIDTH])

    def _line(self, cells: list[str]) -> str:
        name = cells[0].ljust(self._widths[0])
        figures = "".join(map(str.rjust, cells[1:], self._widths[1:]))
        return (name + figures).rstrip().ljust(WIDTH)


def _fact(label: str, value: str) -> str:
    room = _HALF_WIDTH - len(label) - 1
    if len(value) > room:
        value = value[: room - 3] + "..."
    return f"{label} {value.rjust(room)}"


def _format(widths: list[int], separator: str) -> dict[str, object]:
    aligns = "l" + "r" * (len(widths) - 1)
    return {"colwidths": widths, "colsep": separator, "data_aligns": aligns, "header_align": "r"}
