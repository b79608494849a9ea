"""Reading a sheet cell by cell, so that its labels can be carried over as they are.

The general readers must guess at titles, totals and types. Nothing is guessed here: the header is
the row that has `row_number`, and the column of chances shows the decimal mark.
"""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from ssinference.errors import DataError, import_extra, listing, warn
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.labeling.reading import read_as_text
from ssinference.labeling.sheets import cells
from ssinference.readers import limits
from ssinference.readers.base import parsing
from ssinference.readers.cells import numerals
from ssinference.readers.formats import file_format
from ssinference.readers.options import ReadOptions
from ssinference.readers.text.decoding import utf8_chunks
from ssinference.readers.text.records import split_rows, split_runs
from ssinference.tables.files import scan_table
from ssinference.tables.sources import as_source

UNNAMED = "Unnamed: "  # begins the name of a column that has cells and no header
COMMENTS = "cell comments"  # the column that gathers a workbook's comments

_SEPARATORS = ",;\t| "
_HEADER_LINES = 300
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


class NotASheetError(DataError):
    """A file has no header with `row_number` in it."""


@dataclass(frozen=True)
class _Line:
    number: int  # counted from 1
    cells: list[Any]


def read_sheet(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    """Return a sheet's cells, with None for a blank, and a column for every cell that is filled."""
    kind = file_format(path, where)
    if kind == "text":
        return _read_text_file(path, options, where)
    if kind == "Excel":
        return _read_workbook(path, options, where)
    # We write no other format, but a sheet may have been converted to one.
    source = as_source(scan_table(path, sheet=options.sheet, header=options.header), "labeled")
    if ROW_NUMBER not in source.columns:
        raise _not_a_sheet(where)
    columns = {}
    for name in source.columns:
        try:
            column = source.collect([name])[name]
        except DataError:  # words among numbers
            column = read_as_text(source, [name])[name]
        columns[name] = cells.cells_of(column)
    return pd.DataFrame(columns, dtype=object)


def _not_a_sheet(where: str) -> NotASheetError:
    return NotASheetError(
        f"Column {ROW_NUMBER!r} is absent from {where}. Labels are carried over by it, so it must "
        "stay in the sheet under that name."
    )


def _as_table(lines: list[_Line], where: str) -> pd.DataFrame:
    """Name the columns by the header, and keep the rows of the sheet that lie below it."""
    start = _header_position(lines)
    if start is None:
        raise _not_a_sheet(where)
    header = lines[start].cells
    rows = _numbered_rows(header, lines[start + 1 :], where)
    columns: dict[str, list[Any]] = {}
    for position, (title, *column) in enumerate(zip_longest(header, *rows)):
        if title is None and all(cell is None for cell in column):
            continue
        name = f"{UNNAMED}{position}" if title is None else cells.without_apostrophe(str(title))
        while name in columns:
            name += " (again)"
        columns[name] = column
    return pd.DataFrame(columns, dtype=object)


def _header_position(lines: list[_Line]) -> int | None:
    return next((at for at, line in enumerate(lines) if ROW_NUMBER in line.cells), None)


def _numbered_rows(header: list[Any], lines: list[_Line], where: str) -> list[list[Any]]:
    """Leave out lines that belong to no row, and refuse a row that has lost its number."""
    records = [dict(zip(header, line.cells, strict=False)) for line in lines]
    rows = []
    for line, record in zip(lines, records, strict=True):
        filled = [cell for cell in line.cells if cell is not None]
        if not filled or line.cells == header:
            continue
        if _is_row(record):
            if record.get(ROW_NUMBER) is None:
                raise DataError(
                    f"Line {line.number:,} of {where} has lost its {ROW_NUMBER}, so its labels "
                    "belong to no row. Put the number back, or delete the line if it is a total."
                )
            rows.append(line.cells)
        else:
            warn(
                f"Line {line.number:,} of {where} belongs to no chosen row, and is not carried "
                f"over: {listing(filled)}. To keep a note, put it beside a row."
            )
    return rows


def _is_row(record: dict[Any, Any]) -> bool:
    """Tell a chosen row, which has a number or a chance, from a total or a footnote."""
    if numerals.looks_numeric(cells.without_apostrophe(str(record.get(ROW_NUMBER)))):
        return True
    chance = numerals.value_of(str(record.get(LABEL_PROB)), None)
    return chance is not None and 0 < chance <= 1


def _read_text_file(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    with closing(utf8_chunks(path, options.encoding, where)) as chunks:
        opening = next(chunks, b"")
        separator = _separator(opening.decode(), options, where)
        data = opening + b"".join(chunks)
    lines = []
    for run in split_runs(iter([data]), separator, 0, where):
        for number, texts in split_rows(run.data.decode(), separator, run.line):
            lines.append(_Line(number, [text or None for text in texts]))
    _refuse_long_lines(lines, separator, where)

    table = _as_table(lines, where)
    decimal = _mark_of_chances(table) or options.decimal_mark
    if decimal is None and separator == ",":
        decimal = "."
    return _typed_table(table, decimal, options, where)


def _mark_of_chances(table: pd.DataFrame) -> str | None:
    """Return the decimal mark of chances that are held as text. No thousands begin with 0."""
    chances = table[LABEL_PROB] if LABEL_PROB in table.columns else []
    marks = cells.marks_in([cell for cell in chances if isinstance(cell, str)])
    return marks.pop() if len(marks) == 1 else None


def _typed_table(
    table: pd.DataFrame, decimal: str | None, options: ReadOptions, where: str
) -> pd.DataFrame:
    columns = {name: _typed(table[name], decimal, options, where) for name in table.columns}
    return pd.DataFrame(columns, dtype=object)


def _separator(opening: str, options: ReadOptions, where: str) -> str:
    """Find the separator that makes `row_number` one cell among several."""
    lines = opening.split("\n")[: _HEADER_LINES + (options.header or 0)]
    for line in lines:
        if ROW_NUMBER not in line:
            continue
        for separator in (options.sep or "") + _SEPARATORS:
            ((_, names),) = split_rows(line, separator)
            if ROW_NUMBER in names and len(names) > 1:
                return separator
    raise _not_a_sheet(where)


def _refuse_long_lines(lines: list[_Line], separator: str, where: str) -> None:
    """Refuse more fields than the header has, as a label such as 1,5 may have been cut in two."""
    start = _header_position(lines) or 0
    width = len(lines[start].cells)
    for line in lines[start:]:
        if any(line.cells[width:]):
            raise DataError(
                f"Line {line.number:,} of {where} has more fields than its header. Put quotes "
                f"around a label or note with {separator!r} in it, or give its column a name."
            )


def _typed(column: pd.Series, decimal: str | None, options: ReadOptions, where: str) -> list[Any]:
    """Read the numbers and truth values that a column holds as text."""
    bare = [cells.without_apostrophe(cell) if isinstance(cell, str) else cell for cell in column]
    if column.name in options.text:
        return bare
    texts = [cell for cell in bare if isinstance(cell, str)]
    shown = cells.marks_in(texts)
    if decimal is None and len(shown) == 1:
        (decimal,) = shown
    ambiguous = [text for text in texts if cells.is_ambiguous(text)]
    if decimal is None and ambiguous:
        raise DataError(
            f"Column {column.name!r} of {where} has {ambiguous[0]!r}, whose mark may stand before "
            'decimals or between thousands. Pass decimal="." or decimal=",".'
        )
    # Where the column's own cells speak against the sheet's mark, 1,125 stays as it is spelled.
    doubtful = set(ambiguous) if shown - {decimal} else set()
    values = {text: cells.parsed(text, decimal or ".") for text in set(texts) - doubtful}
    return [values.get(cell, cell) for cell in bare]


def _read_workbook(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    page = _page_of(_load_workbook(path, where, data_only=False), options, where)
    formulas = [cell for row in _rows(page, where) for cell in row if cell.data_type == "f"]
    if formulas:
        page = _load_workbook(path, where, data_only=True)[page.title]
        _refuse_unsaved([page[cell.coordinate] for cell in formulas], page.parent, where)

    lines = [_Line(row[0].row, [_stored(cell.value) for cell in row]) for row in _rows(page, where)]
    for merged in page.merged_cells.ranges:  # a label that spans rows is each one's
        left = merged.min_col - 1
        for line in lines[merged.min_row : merged.max_row]:
            line.cells[left] = lines[merged.min_row - 1].cells[left]
    _add_comments(lines, page, where)
    table = _as_table(lines, where)
    decimal = _mark_of_chances(table)
    if decimal is not None:  # a text file's cells were put into the workbook as they stood
        return _typed_table(table, decimal, options, where)
    if options.decimal_mark == ",":
        for name in table.columns.difference(list(options.text)):
            table[name] = pd.Series(_with_points_read(table[name].tolist()), dtype=object)
    return table


def _load_workbook(path: str, where: str, data_only: bool) -> Any:
    """Load a workbook with its formulas, or with their saved values if `data_only`."""
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
    with parsing(where), warnings.catch_warnings(), open(path, "rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        with zipfile.ZipFile(file) as archive:
            limits.check_unpacked(archive, where)
        return openpyxl.load_workbook(file, data_only=data_only, keep_links=False)


def _rows(page: Any, where: str) -> Iterator[tuple[Any, ...]]:
    limits.check_cells(page.max_row * page.max_column, f"row {page.max_row:,}", where)
    yield from page.iter_rows(min_row=1, min_col=1)


def _page_of(book: Any, options: ReadOptions, where: str) -> Any:
    pages = [
        page
        for page in book.worksheets
        if any(_stored(cell.value) == ROW_NUMBER for row in _rows(page, where) for cell in row)
    ]
    if not pages:
        raise _not_a_sheet(where)
    titles = [page.title for page in pages]
    if options.sheet in titles:
        return book[options.sheet]
    if len(pages) > 1:
        raise DataError(
            f"There are several sheets of chosen rows in {where}: {listing(titles)}. Choose one, "
            f"as in sheet={titles[0]!r}."
        )
    return pages[0]


def _stored(value: Any) -> Any:
    """Return a workbook's value as a cell. Its text spells a control character as _x000D_."""
    if not isinstance(value, str):
        return value
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value).strip() or None


def _refuse_unsaved(calculated: list[Any], book: Any, where: str) -> None:
    # A formula whose result is empty text has the type "str".
    unsaved = [cell for cell in calculated if cell.value is None and cell.data_type != "str"]
    # XlsxWriter saves 0 for every formula, and asks Excel to calculate them on opening.
    settings = book.calculation
    if settings and settings.fullCalcOnLoad and all(cell.value == 0 for cell in calculated):
        unsaved = calculated
    if unsaved:
        raise DataError(
            f"Cell {unsaved[0].coordinate} of {where} has a formula with no saved value. Open the "
            "workbook in Excel, and save it again."
        )


def _add_comments(lines: list[_Line], page: Any, where: str) -> None:
    """Put the comments on each row's cells into one more column, if there are any."""
    start = _header_position(lines) or 0
    header = lines[start].cells
    comments = []
    for row in list(_rows(page, where))[start + 1 :]:
        texts = [cell.comment.text.strip() for cell in row if cell.comment]
        comments.append("\n".join(texts) or None)
    if any(comments):
        header.append(COMMENTS)
        for line, comment in zip(lines[start + 1 :], comments, strict=True):
            line.cells.append(comment)


def _with_points_read(column: list[Any]) -> list[Any]:
    """Read a column of text such as "1.125" as numbers, which decimal commas would make 1125."""
    numbers = [cells.parsed(cell, ".") if isinstance(cell, str) else cell for cell in column]
    for cell, number in zip(column, numbers, strict=True):
        reads_back = cells.is_number(number) and str(cells.value_of(number)) == cell
        if isinstance(cell, str) and not reads_back:
            return column
    return numbers
