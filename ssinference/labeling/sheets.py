"""The sheet on which chosen rows are labeled: its columns, earlier labels, and its file."""

from __future__ import annotations

import csv
import io
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ssinference.errors import DataError, counted, import_extra, listing, warn
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.keys.copies import are_other_rows, differences
from ssinference.labeling.keys.forms import SHOWN_DIGITS, Keys, canonical
from ssinference.labeling.keys.numbering import ROW_NUMBER
from ssinference.labeling.reading import read_as_text
from ssinference.readers.options import ReadOptions
from ssinference.results.display.markup import csv_text
from ssinference.tables.columns import has_value
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Source

_NEGATIVE = re.compile(r"-[\d.,]*\d([eE][-+]?\d+)?", re.ASCII)
_LONG_NUMBER = re.compile(rf"-?\d{{{SHOWN_DIGITS + 1},}}", re.ASCII)
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LONGEST_CELL = 32_767
_TITLE = "Rows to label"


def blank_sheet(chosen: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    """Put the rows' numbers first, and the columns to be filled in last."""
    sheet = chosen.reset_index(drop=ROW_NUMBER in chosen.columns)
    Keys.read(sheet[ROW_NUMBER], "the chosen rows")
    for name in labels:
        if name in sheet.columns and (filled := int(has_value(sheet[name]).sum())):
            warn(
                f"The table has a value of {name!r} in {counted(filled, 'chosen row')} already, "
                "and the sheet keeps it. If those are guesses, give the labels another name."
            )
    return sheet.reindex(columns=[*(name for name in sheet.columns if name not in labels), *labels])


def with_earlier_labels(sheet: pd.DataFrame, earlier: Source, labels: list[str]) -> pd.DataFrame:
    """Copy some columns of an earlier round's sheet, whose rows must all have been chosen again."""
    require_columns([ROW_NUMBER], earlier.columns, earlier.name)
    cells = read_as_text(earlier, earlier.columns)
    keys = Keys.read(cells[ROW_NUMBER], earlier.name)
    sheet = sheet.copy()
    lost = set(keys.forms) - set(map(canonical, sheet[ROW_NUMBER].tolist()))
    if lost:
        raise DataError(
            f"The new choice lacks {counted(len(lost), 'row')} of {earlier.name}, numbered "
            f"{listing(sorted(lost, key=str))}. Use the same table, score=, by= and seed= as "
            "before, and an n that counts the earlier rows too."
        )
    places = keys.match(sheet[ROW_NUMBER], "the new choice")
    copied = [n for n in sheet.columns if n in cells and n not in (*labels, ROW_NUMBER, LABEL_PROB)]
    originals = sheet[copied].take(places)
    changed = differences(cells[copied], originals, keys.values)
    if are_other_rows(changed, originals):
        raise DataError(
            f"The row numbers in {earlier.name} lead to other rows of the table: {changed[0]}. Use "
            "the table of the earlier round, or name that column in --label if it holds labels."
        )
    for difference in changed:
        warn(
            f"In {earlier.name}, {difference}. The new sheet has the table's values; name the "
            "column in --label to keep the sheet's."
        )
    for name in set(labels) & set(cells.columns):
        column = sheet[name].to_numpy(dtype=object, copy=True)
        filled = has_value(cells[name])
        column[places[filled]] = cells[name].to_numpy(dtype=object)[filled]
        sheet[name] = column
    return sheet


def sheet_writer(path: str, options: ReadOptions) -> Callable[[pd.DataFrame], None]:
    """Return what writes a sheet so that it can be read with the same options as its table."""
    suffix = path.lower().rpartition(".")[2]
    if suffix == "xlsx":
        import_extra("openpyxl", "excel", "Writing an Excel file")
        return lambda sheet: _write_workbook(_rows(sheet, options), path, options)
    if suffix not in ("csv", "tsv"):
        raise DataError(f"Cannot write {path}: end the name in .csv, .tsv or .xlsx.")
    separator = options.sep or ("\t" if suffix == "tsv" else ",")
    decimal = options.decimal_mark or "."
    return lambda sheet: _write_text(_rows(sheet, options), path, separator, decimal)


def _rows(sheet: pd.DataFrame, options: ReadOptions) -> list[Sequence[Any]]:
    """Return the header and the rows, in which a cell is None, a number or text."""
    titles: list[Sequence[Any]] = [[_TITLE]] * ((options.header or 1) - 1)
    columns = [_cells(sheet[name]) for name in sheet.columns]
    return [*titles, list(sheet.columns), *zip(*columns, strict=True)]


def _cells(column: pd.Series) -> list[Any]:
    values = column.astype(str) if column.dtype.kind in "Mm" else column
    return [
        None if gap else _cell(v) for v, gap in zip(values.tolist(), column.isna(), strict=True)
    ]


def _cell(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        value = int(value)
    if isinstance(value, numbers.Integral):
        return value if abs(int(value)) < 10**SHOWN_DIGITS else str(value)
    return value if isinstance(value, float) and abs(value) < float("inf") else str(value)


def _write_text(rows: list[Sequence[Any]], path: str, separator: str, decimal: str) -> None:
    def written(cell: Any) -> str:
        if not isinstance(cell, str):
            return "" if cell is None else str(cell).replace(".", decimal)
        if _LONG_NUMBER.fullmatch(cell):
            return f"'{cell}"
        return cell if _NEGATIVE.fullmatch(cell) else csv_text(cell)

    out = io.StringIO()
    csv.writer(out, delimiter=separator).writerows(map(written, row) for row in rows)
    text = out.getvalue()
    # Excel takes a file for UTF-8 only if it begins with the mark.
    with open(path, "wb") as file:
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))


def _write_workbook(rows: list[Sequence[Any]], path: str, options: ReadOptions) -> None:
    book = import_extra("openpyxl", "excel", "Writing an Excel file").Workbook()
    page = book.active
    cut = 0
    page.title = options.sheet or _TITLE
    for line, row in enumerate(rows, 1):
        for place, value in enumerate(row, 1):
            if not isinstance(value, str):
                page.cell(line, place, value)
                continue
            cut += len(value) > _LONGEST_CELL
            cell = page.cell(line, place, _NOT_IN_XML.sub("\ufffd", value))
            cell.data_type, cell.number_format = "s", "@"  # text, even if it begins with =
    page.freeze_panes = page.cell((options.header or 1) + 1, 1)
    book.save(path)
    if cut:
        warn(f"Cut {counted(cut, 'cell')} to the {_LONGEST_CELL:,} characters that Excel allows.")
