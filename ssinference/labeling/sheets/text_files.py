"""A sheet as a CSV or TSV file."""

from __future__ import annotations

import re
from contextlib import closing
from typing import Any

import pandas as pd

from ssinference.errors import DataError
from ssinference.labeling.sheets import cells
from ssinference.labeling.sheets.layout import (
    Line,
    as_table,
    header_position,
    mark_of_chances,
    not_a_sheet,
    typed_table,
)
from ssinference.readers.options import ROW_NUMBER, ReadOptions
from ssinference.readers.text.decoding import utf8_chunks
from ssinference.readers.text.records import split_rows, split_runs

_SEPARATORS = ",;\t| "
_HEADER_LINES = 300
_NOT_IN_TEXT_FILES = re.compile(r"[\x00\ud800-\udfff]")
_NEEDS_QUOTES = re.compile(r'[,;|\t\r\n"]')  # any separator, so that none is taken for the file's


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
    decimal = mark_of_chances(table) or options.decimal_mark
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
