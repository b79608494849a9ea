"""Writing a sheet as a text file or a workbook, and reading it back before it replaces anything."""

from __future__ import annotations

import gc
import io
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ssinference.errors import DataError, DataWarning, counted, import_extra, warn
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.labeling.reading import read_as_text
from ssinference.labeling.sheets import cells
from ssinference.labeling.sheets.reading import read_sheet
from ssinference.labeling.sheets.rounds import lost_labels
from ssinference.readers.options import ReadOptions
from ssinference.tables.file_source import TableScan
from ssinference.tables.sources import as_source

_TITLE = "Rows to label"
_NOT_IN_TEXT_FILES = re.compile(r"[\x00\ud800-\udfff]")
_NEEDS_QUOTES = re.compile(r'[,;|\t\r\n"]')  # any separator, so that none is taken for the file's
# What XML cannot hold or would change, and an underscore that would be read as such an escape.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_LEADING_ZERO = re.compile(r"0\d+")
_LONGEST_CELL = 32_767
_EXCEL_DIGITS = 15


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
        titles = [[_TITLE]] * ((self.options.header or 1) - 1)
        rows = [*titles, list(sheet.columns), *sheet.to_numpy(dtype=object).tolist()]
        if self._suffix == "xlsx":
            return _workbook(rows, self.options)
        separator = self.options.sep or ("\t" if self._suffix == "tsv" else ",")
        return _text_file(rows, separator, self.options)

    def check(self, draft: str, sheet: pd.DataFrame, labels: Sequence[str]) -> None:
        """Refuse a draft that does not give every row, chance, label and note back."""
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


def _text_file(rows: list[list[Any]], separator: str, options: ReadOptions) -> bytes:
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


def _workbook(rows: list[list[Any]], options: ReadOptions) -> bytes:
    book = import_extra("openpyxl", "excel", "Writing an Excel file").Workbook()
    page = book.active
    page.title = options.sheet or _TITLE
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
