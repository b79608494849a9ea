"""Excel workbooks. A sheet is read whole, and its cells are typed as a text file's are.

python-calamine is not used: it gives a formula with no saved value as an empty cell, whose row
would count as unlabeled.
"""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from ssinference.errors import DataError, import_extra, listing
from ssinference.io.readers import layout, limits
from ssinference.io.readers.base import File, ReadOptions, parsing
from ssinference.io.readers.cells import ColumnReader, Hints, reader_for
from ssinference.io.readers.layout import Row
from ssinference.io.readers.literals import PAIR, UNSAVED, as_cell, marks_shown, mostly_numeric
from ssinference.io.readers.totals import Totals, heading_columns

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")

# A workbook stores a carriage return as _x000D_. The first three codes are our own marks.
_ESCAPED = re.compile(r"_x(000[3-9A-F]|001[0-9A-F]|005F)_", re.IGNORECASE)
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=.([A-Z]+\d+:[A-Z]+\d+)")
# A merged range's first column, and its first and last rows. Columns count from 0, rows from 1.
_Merged = tuple[int, int, int]


class ExcelFile(File):
    """One sheet of a workbook."""

    def __init__(
        self,
        path: str,
        where: str,
        options: ReadOptions,
        readers: dict[str, ColumnReader],
        old: bool,
    ) -> None:
        self.where, self.options, self.readers = where, options, readers
        read_sheet = _read_xls if old else _read_xlsx
        with parsing(where), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
            rows, merged = read_sheet(path, options.sheet, where)
        sample = rows[: layout.SAMPLE_ROWS + (options.header or 0)]
        # Cells beyond the table's width are notes, and have no say in where the table begins.
        upper_half = sample[: len(sample) // 2 + 1]
        width = max((len(cells) for _, cells in upper_half), default=0)
        rows = [(line, cells) for line, cells in rows if any(cells[:width])]
        widest = max((len(cells) for _, cells in rows), default=0)
        limits.check_cells(widest * len(rows), f"row {len(rows):,}", where)
        for _, cells in rows:
            cells += [""] * (widest - len(cells))
        sample = [(line, cells[:width]) for line, cells in rows[: len(sample)]]
        at, start = layout.find_header(sample, options, where)
        self.body = rows[start:]
        self.fields = layout.header_names(rows[at][1], self.body)
        self.names = list(self.fields.values())
        _fill_merged(dict(self.body), merged)

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        headed = heading_columns(self.body, max(self.fields) + 1)
        totals = Totals(headed, self.fields, self.options, self.where)
        body = totals.remove(self.body, True, self.options.decimal_mark)
        places = {name: at for at, name in self.fields.items()}
        columns_of_sample = layout.columns_of(body[: layout.SAMPLE_ROWS])
        has_decimal_commas = any(map(_shows_decimal_comma, columns_of_sample))
        hints = Hints(commas_may_list=not has_decimal_commas, marks_text=True)
        readers = {}
        for name in columns:
            if unsaved := [line for line, cells in body if cells[places[name]] == UNSAVED]:
                raise DataError(
                    f"Column {name!r} of {self.where} has formulas with no saved value, "
                    f"{len(unsaved):,} in all and first in row {unsaved[0]:,}. A program wrote "
                    "them without calculating: open the workbook in Excel, and save it again."
                )
            reader = reader_for(self.readers, name, self.options, text)
            readers[places[name]] = reader.begin_file(hints, self.where)
        yield layout.typed_rows(body, readers, "row")
        totals.report()


def _fill_merged(by_line: dict[int, list[str]], merged: list[_Merged]) -> None:
    """Give each row of a merged range the value of its first."""
    end = max(by_line, default=0)
    for column, first, last in merged:
        if first in by_line and column < len(by_line[first]):
            for line in by_line.keys() & range(first, min(last, end) + 1):
                by_line[line][column] = by_line[first][column]


def _shows_decimal_comma(column: Sequence[str]) -> bool:
    cells = list(filter(None, column))
    unlike_pairs = itertools.filterfalse(PAIR.fullmatch, cells)
    return "," in marks_shown(unlike_pairs) and mostly_numeric(cells)


def _filled_rows(rows: Iterable[Sequence[Any]], where: str) -> Iterator[Row]:
    """Write the rows that are not empty as text, within the limits."""
    count = 0
    for line, values in enumerate(rows, 1):
        count += len(values)
        if line > limits.SHEET_ROWS:
            raise DataError(
                f"The sheet of {where} has over {limits.SHEET_ROWS:,} rows, which is the limit. "
                "Export the data as CSV."
            )
        limits.check_cells(count, f"row {line:,}, which is {len(values):,} columns wide", where)
        if values.count(None) == len(values):
            continue
        cells = [as_cell(_unescaped(value)) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _unescaped(value: Any) -> Any:
    if isinstance(value, str) and "_x00" in value:
        return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), value)
    return value


def _choose(names: list[str], wanted: str | None, is_filled: Callable, where: str) -> str:
    if wanted is None:
        filled = list(filter(is_filled, names)) if len(names) > 1 else names
        if len(filled) > 1:
            raise DataError(
                f"There are several sheets in {where}: {listing(filled)}. Choose one, as in "
                f"sheet={filled[0]!r}."
            )
        return (filled or names)[0]
    if str(wanted) not in names:
        raise DataError(f"There is no sheet named {wanted!r} in {where}. It has {listing(names)}.")
    return str(wanted)


def _read_xls(path: str, wanted: str | None, where: str) -> tuple[list[Row], list[_Merged]]:
    xlrd = import_extra("xlrd", "excel", "Reading an Excel file")
    with xlrd.open_workbook(path, io.StringIO(), formatting_info=True, ragged_rows=True) as book:

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value % 1 == 0:
                return int(cell.value) if abs(cell.value) < 2**63 else cell.value
            if cell.ctype == xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

        def rows(name: str) -> Iterator[Row]:
            cells = book.sheet_by_name(name).get_rows()
            return _filled_rows((list(map(value, row)) for row in cells), where)

        name = _choose(book.sheet_names(), wanted, lambda name: any(rows(name)), where)
        merged = book.sheet_by_name(name).merged_cells
        return list(rows(name)), [(left, top + 1, end) for top, end, left, _ in merged]


def _read_xlsx(path: str, wanted: str | None, where: str) -> tuple[list[Row], list[_Merged]]:
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        limits.check_unpacked(archive, where)
        reader = openpyxl.reader.excel.ExcelReader(file, True, data_only=True, keep_links=False)
        reader.read()

        def sheet_of(book: Any, name: str) -> Any:
            book[name].reset_dimensions()  # some programs declare too few rows
            return book[name]

        def is_filled(name: str) -> bool:
            with closing(sheet_of(reader.wb, name).values) as values:
                return any(_filled_rows(values, where))

        name = _choose([sheet.title for sheet in reader.wb.worksheets], wanted, is_filled, where)
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        has_formulas, ranges = _scan(archive, parts[name])
        values = sheet_of(reader.wb, name).values
        if has_formulas:
            written = sheet_of(openpyxl.load_workbook(file, True, keep_links=False), name)
            stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
            values = _marking_unsaved(reader.wb[name].rows, written.rows, stale, where)
        bounds = map(openpyxl.utils.range_boundaries, ranges)
        merged = [(left - 1, top, bottom) for left, top, _, bottom in bounds if bottom > top]
        return list(_filled_rows(values, where)), merged


def _scan(archive: zipfile.ZipFile, part: str) -> tuple[bool, set[str]]:
    """Find what openpyxl's streaming reader hides: whether there are formulas, and merged cells."""
    has_formulas = False
    ranges: set[str] = set()
    text = b""
    with archive.open(part) as file:
        while chunk := file.read(1 << 22):
            text = text[-200:] + chunk
            has_formulas = has_formulas or bool(_FORMULA.search(text))
            ranges.update(cells.decode() for cells in _MERGED.findall(text))
    return has_formulas, ranges


def _marking_unsaved(saved: Iterable, written: Iterable, stale: bool, where: str) -> list[list]:
    """Give a sheet's values, with a mark for each formula that has none."""
    rows: list[list] = []
    results = []  # the row and column of each formula
    count = 0
    for cells, sources in zip(saved, written, strict=True):
        count += len(cells)
        limits.check_cells(count, f"row {len(rows) + 1:,}", where)
        rows.append([cell.value for cell in cells])
        for at, source in enumerate(sources):
            if source.data_type != "f":
                continue
            # A formula whose result is empty text has the type "str".
            if rows[-1][at] is not None or cells[at].data_type != "str":
                results.append((rows[-1], at))
        if len(rows) > limits.SHEET_ROWS:
            break
    # XlsxWriter saves 0 for every formula, and asks Excel to calculate them on opening.
    placeholders = stale and not any(row[at] for row, at in results)
    for row, at in results:
        if placeholders or row[at] is None:
            row[at] = UNSAVED
    return rows
