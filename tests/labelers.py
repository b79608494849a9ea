"""What people do to a sheet, done with csv and openpyxl and none of our own readers."""

import csv

import pytest

openpyxl = pytest.importorskip("openpyxl")
unescape = pytest.importorskip("openpyxl.utils.escape").unescape


def read_rows(path, separator=None):
    """Return the header and the rows, with None for a blank cell."""
    if path.endswith(".xlsx"):
        rows = openpyxl.load_workbook(path).active.values
        return [[unescape(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows = csv.reader(file, delimiter=separator or _separator(path))
        return [[cell or None for cell in row] for row in rows]


def read_column(path, name, separator=None):
    """Return a column's filled cells by their row numbers."""
    header, *rows = read_rows(path, separator)
    records = [dict(zip(header, row, strict=False)) for row in rows]
    return {int(row["row_number"]): row[name] for row in records if row.get(name) is not None}


def write_rows(path, rows, separator=None):
    if not path.endswith(".xlsx"):
        with open(path, "w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file, delimiter=separator or _separator(path)).writerows(rows)
        return
    book = openpyxl.Workbook()
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            _store(book.active.cell(line, column), value)
    book.save(path)


def fill_in(path, name, cell_for_row, separator=None):
    """Fill in a column's blanks by each row's number, and return its filled cells."""
    if path.endswith(".xlsx"):
        book = openpyxl.load_workbook(path)
        header, *rows = book.active.iter_rows()
        at = [cell.value for cell in header].index(name)
        for row in rows:
            if row[at].value is None:
                _store(row[at], cell_for_row(int(row[0].value)))
        book.save(path)
    else:
        header, *rows = read_rows(path, separator)
        at = header.index(name)
        for row in rows:
            if row[at] is None:
                row[at] = cell_for_row(int(row[0]))
        write_rows(path, [header, *rows], separator)
    return read_column(path, name, separator)


def _store(cell, value):
    cell.value = value
    if isinstance(value, str):
        cell.data_type = "s"


def _separator(path):
    return "\t" if path.endswith(".tsv") else ","
