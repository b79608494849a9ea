"""Reading a sheet cell by cell, and checking a new one before it replaces anything."""

from __future__ import annotations

import gc
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ssinference.errors import DataError, DataWarning, counted, import_extra, listing, warn
from ssinference.io.files import TableScan, scan_table
from ssinference.io.readers import limits
from ssinference.io.readers.base import ROW_NUMBER, ReadOptions, parsing
from ssinference.io.readers.decoding import utf8_chunks
from ssinference.io.readers.formats import file_format
from ssinference.io.readers.records import split_rows, split_runs
from ssinference.io.sources import as_source
from ssinference.labeling import cells
from ssinference.labeling.cells import (
    TITLE,
    Line,
    as_table,
    header_position,
    mark_of_probabilities,
    not_a_sheet,
    typed_table,
)
from ssinference.labeling.columns import LABEL_PROB, read_as_text
from ssinference.labeling.rounds import lost_labels

_SEPARATORS = ",;\t| "
_HEADER_LINES = 300
_NOT_IN_TEXT_FILES = re.compile(r"[\x00\ud800-\udfff]")
_NEEDS_QUOTES = re.compile(r'[,;|\t\r\n"]')  # any separator, so that none is taken for the file's
COMMENTS = "cell comments"  # the column that gathers a workbook's comments
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# What XML cannot hold or would change, and an underscore that would be read as such an escape.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_LEADING_ZERO = re.compile(r"0\d+")
_LONGEST_CELL = 32_767
_EXCEL_DIGITS = 15


def read_sheet(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    """Return a sheet's cells, with None for a blank, and a column for every cell that is filled."""
    kind = file_format(path, where)
    if kind == "text":
        return read_text_file(path, options, where)
    if kind == "Excel":
        return read_workbook(path, options, where)
    # We write no other format, but a sheet may have been converted to one.
    source = as_source(scan_table(path, sheet=options.sheet, header=options.header), "labeled")
    if ROW_NUMBER not in source.columns:
        raise not_a_sheet(where)
    columns = {}
    for name in source.columns:
        try:
            column = source.collect([name])[name]
        except DataError:  # words among numbers
            column = read_as_text(source, [name])[name]
        columns[name] = cells.cells_of(column)
    return pd.DataFrame(columns, dtype=object)


@dataclass(frozen=True)
class SheetFile:
    """Where a sheet goes. It is written so that it reads with the same options as its table."""

    path: str
    options: ReadOptions

    def __post_init__(self) -> None:
        if self._suffix not in ("csv", "tsv", "xlsx"):
            raise DataError(f"Cannot write {self.path}: end the name in .csv, .tsv or .xlsx.")
        if self._suffix == "xlsx":
            import_extra("openpyxl", "excel", "Writing an Excel file")

    @property
    def _suffix(self) -> str:
        return self.path.lower().rpartition(".")[2]

    def content(self, sheet: pd.DataFrame) -> bytes:
        """Return the file's bytes."""
        titles = [[TITLE]] * ((self.options.header or 1) - 1)
        rows = [*titles, list(sheet.columns), *sheet.to_numpy(dtype=object).tolist()]
        if self._suffix == "xlsx":
            return workbook_content(rows, self.options)
        separator = self.options.sep or ("\t" if self._suffix == "tsv" else ",")
        return text_file_content(rows, separator, self.options)

    def check(self, draft: str, sheet: pd.DataFrame, labels: Sequence[str]) -> None:
        """Refuse a draft that does not give every row, probability, label and note back."""
        where = f"the new sheet ({self.path})"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                written = read_sheet(draft, self.options, where)
                # A model reads it in another way, which must find the same rows.
                source = as_source(TableScan((draft,), replace(self.options, text=())), "labeled")
                rows = len(read_as_text(source, [ROW_NUMBER]))
        except DataError as error:
            reason = str(error).replace(draft, self.path)
            raise self._not_written(f"it could not be read back. {reason}") from error
        if not rows == len(written) == len(sheet):
            raise self._not_written(f"{rows:,} of its {len(sheet):,} rows were read back.")
        lost = lost_labels(sheet, written, [LABEL_PROB, *labels])
        if lost:
            other = "an .xlsx" if self._suffix != "xlsx" else "a .csv"
            raise self._not_written(
                f"it would change {lost[0]}. Correct that cell, or write {other} sheet."
            )

    def _not_written(self, reason: str) -> DataError:
        return DataError(f"{self.path} was not written, as {reason}")


# A sheet as a CSV or TSV file.


def read_text_file(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    """Return a text file's cells, with each number's value and its spelling."""
    with closing(utf8_chunks(path, options.encoding, where)) as chunks:
        opening = next(chunks, b"")
        separator = _separator(opening.decode(), options, where)
        data = opening + b"".join(chunks)
    lines = []
    for run in split_runs(iter([data]), separator, 0, where):
        for number, texts in split_rows(run.data.decode(), separator, run.line):
            lines.append(Line(number, [text or None for text in texts]))
    _refuse_long_lines(lines, separator, where)

    table = as_table(lines, where)
    decimal = mark_of_probabilities(table) or options.decimal_mark
    if decimal is None and separator == ",":
        decimal = "."
    return typed_table(table, decimal, options, where)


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
    raise not_a_sheet(where)


def _refuse_long_lines(lines: list[Line], separator: str, where: str) -> None:
    """Refuse more fields than the header has, as a label such as 1,5 may have been cut in two."""
    start = header_position(lines) or 0
    width = len(lines[start].cells)
    for line in lines[start:]:
        if any(line.cells[width:]):
            raise DataError(
                f"Line {line.number:,} of {where} has more fields than its header. Put quotes "
                f"around a label or note with {separator!r} in it, or give its column a name."
            )


def text_file_content(rows: list[list[Any]], separator: str, options: ReadOptions) -> bytes:
    """Return the bytes of a text file with these rows of cells."""
    decimal = options.decimal_mark or "."
    texts = [cell for row in rows for cell in row if isinstance(cell, str)]
    # Without an option, a reader trusts the point only among commas, and if no cell has 1,5.
    mark_is_plain = bool(options.decimal_mark) or (
        separator == "," and "," not in cells.marks_in(texts)
    )
    lines = []
    for row in rows:
        fields = [_spelling(cell, decimal, mark_is_plain) for cell in row]
        lines.append(separator.join(_quoted(field, separator) for field in fields) + "\r\n")
    text = _NOT_IN_TEXT_FILES.sub("\ufffd", "".join(lines))
    # Excel takes a file for UTF-8 only if it begins with the mark, which also overrides encoding=.
    reads_alike = text.isascii() and text.encode(options.encoding or "utf-8") == text.encode()
    return text.encode("utf-8" if reads_alike else "utf-8-sig")


def _spelling(cell: Any, decimal: str, mark_is_plain: bool) -> str:
    if cell is None:
        return ""
    if not cells.is_number(cell):
        return cells.with_apostrophe(str(cell))
    value = cells.value_of(cell)
    text = repr(value).replace(".", decimal)
    if isinstance(cell, cells.Spelled) and (cell.decimal == decimal or not {*".,"} & {*cell.text}):
        text = cell.text
    if cells.is_ambiguous(text) and not mark_is_plain:
        # 1.125 becomes 1.1250, and 1,125 becomes 1125.
        return f"{value}0" if isinstance(value, float) else str(value)
    return text


def _quoted(field: str, separator: str) -> str:
    is_lost_among_spaces = separator == " " and not field
    if separator in field or _NEEDS_QUOTES.search(field) or is_lost_among_spaces:
        return '"' + field.replace('"', '""') + '"'
    return field


# A sheet as an Excel workbook.


def read_workbook(path: str, options: ReadOptions, where: str) -> pd.DataFrame:
    """Return the cells of the worksheet that has row numbers, as the workbook types them."""
    page = _page_of(_load_workbook(path, where, data_only=False), options, where)
    formulas = [cell for cell in _filled_cells(page) if cell.data_type == "f"]
    if formulas:
        page = _load_workbook(path, where, data_only=True)[page.title]
        _refuse_unsaved([page[cell.coordinate] for cell in formulas], page.parent, where)

    filled = _filled_cells(page)
    lines = _lines(filled, where)
    for merged in page.merged_cells.ranges:  # a label that spans rows is each one's
        left = merged.min_col - 1
        top = _stored(page.cell(merged.min_row, merged.min_col).value)
        for number in range(merged.min_row, merged.max_row + 1):
            if top is not None and number in lines:
                lines[number].cells[left] = top
    _add_comments(lines, filled)
    table = as_table(list(lines.values()), where)
    decimal = mark_of_probabilities(table)
    if decimal is not None:  # a text file's cells were put into the workbook as they stood
        return typed_table(table, decimal, options, where)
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


def _filled_cells(page: Any) -> list[Any]:
    """Return the cells that have a value or a comment, row by row.

    openpyxl's public ways to walk a sheet make every cell above the last one that has a colour.
    """
    stored = (cell for _, cell in sorted(page._cells.items()))
    return [cell for cell in stored if cell.value is not None or cell.comment]


def _lines(filled: list[Any], where: str) -> dict[int, Line]:
    """Lay out cells as lines of one width, by their numbers. Empty lines are left out."""
    width = max((cell.column for cell in filled), default=0)
    numbers = dict.fromkeys(cell.row for cell in filled)
    limits.check_cells(len(numbers) * width, f"column {width:,}", where)
    lines = {number: Line(number, [None] * width) for number in numbers}
    for cell in filled:
        lines[cell.row].cells[cell.column - 1] = _stored(cell.value)
    return lines


def _page_of(book: Any, options: ReadOptions, where: str) -> Any:
    pages = [
        page
        for page in book.worksheets
        if any(_stored(cell.value) == ROW_NUMBER for cell in _filled_cells(page))
    ]
    if not pages:
        raise not_a_sheet(where)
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


def _add_comments(lines: dict[int, Line], filled: list[Any]) -> None:
    """Put the comments on each row's cells into one more column, if there are any."""
    in_order = list(lines.values())
    header, *below = in_order[header_position(in_order) or 0 :]
    comments: dict[int, list[str]] = {line.number: [] for line in below}
    for cell in filled:
        if cell.comment and cell.row in comments:
            comments[cell.row].append(cell.comment.text.strip())
    texts = ["\n".join(parts) or None for parts in comments.values()]
    if any(texts):
        header.cells.append(COMMENTS)
        for line, text in zip(below, texts, strict=True):
            line.cells.append(text)


def _with_points_read(column: list[Any]) -> list[Any]:
    """Read a column of text such as "1.125" as numbers, which decimal commas would make 1125."""
    numbers = [cells.parsed(cell, ".") if isinstance(cell, str) else cell for cell in column]
    for cell, number in zip(column, numbers, strict=True):
        reads_back = cells.is_number(number) and str(cells.value_of(number)) == cell
        if isinstance(cell, str) and not reads_back:
            return column
    return numbers


def workbook_content(rows: list[list[Any]], options: ReadOptions) -> bytes:
    """Return the bytes of a workbook with these rows of cells."""
    book = import_extra("openpyxl", "excel", "Writing an Excel file").Workbook()
    page = book.active
    page.title = options.sheet or TITLE
    cut = 0
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            value = _storable(cell)
            _store(value, page.cell(line, column))
            if isinstance(value, str) and len(value) > _LONGEST_CELL:
                cut += 1
    page.freeze_panes = page.cell((options.header or 1) + 1, 1)
    if cut:
        warn(f"Cut {counted(cut, 'cell')} to the {_LONGEST_CELL:,} characters that Excel allows.")
    return _saved(book)


def _storable(cell: Any) -> Any:
    """Return the value for a workbook. A number that would lose digits there is kept as text."""
    value = cells.value_of(cell)
    if isinstance(cell, cells.Spelled) and _LEADING_ZERO.fullmatch(cell.text):
        return cell.text
    if isinstance(value, int) and abs(value) >= 10**_EXCEL_DIGITS:
        return str(value)
    if not isinstance(value, str):
        return value
    text = _SURROGATE.sub("\ufffd", value)
    return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _store(value: Any, target: Any) -> None:
    if isinstance(value, float):
        target.value = repr(value)  # openpyxl would round it to 16 digits
        target.data_type = "n"
        return
    target.value = value
    if isinstance(value, str):
        target.data_type = "s"  # text, even if it begins with =
        target.number_format = "@"


def _saved(book: Any) -> bytes:
    buffer = io.BytesIO()
    try:
        book.save(buffer)
    except Exception as error:  # openpyxl's temporary file failed, and lxml's errors are its own
        reason = f"The workbook could not be put together in the temporary folder ({error})"
    else:
        return buffer.getvalue()
    # The abandoned writer fails once more when it is collected, and Python would print that.
    usual_hook = sys.unraisablehook
    sys.unraisablehook = lambda failure: None
    try:
        gc.collect()
    finally:
        sys.unraisablehook = usual_hook
    raise OSError(reason)
