"""A sheet as an Excel workbook."""

from __future__ import annotations

import gc
import io
import re
import sys
import warnings
import zipfile
from typing import Any

import pandas as pd

from ssinference.errors import DataError, counted, import_extra, listing, warn
from ssinference.labeling.sheets import cells
from ssinference.labeling.sheets.layout import (
    TITLE,
    Line,
    as_table,
    header_position,
    mark_of_chances,
    not_a_sheet,
    typed_table,
)
from ssinference.readers import limits
from ssinference.readers.base import parsing
from ssinference.readers.options import ROW_NUMBER, ReadOptions

COMMENTS = "cell comments"  # the column that gathers a workbook's comments
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# What XML cannot hold or would change, and an underscore that would be read as such an escape.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_LEADING_ZERO = re.compile(r"0\d+")
_LONGEST_CELL = 32_767
_EXCEL_DIGITS = 15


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
    decimal = mark_of_chances(table)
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
