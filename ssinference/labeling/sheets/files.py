"""Reading a sheet cell by cell, and checking a new one before it replaces anything."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ssinference.errors import DataError, DataWarning, import_extra
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.reading import read_as_text
from ssinference.labeling.sheets import cells
from ssinference.labeling.sheets.layout import TITLE, not_a_sheet
from ssinference.labeling.sheets.rounds import lost_labels
from ssinference.labeling.sheets.text_files import read_text_file, text_file_content
from ssinference.labeling.sheets.workbooks import read_workbook, workbook_content
from ssinference.readers.formats import file_format
from ssinference.readers.options import ROW_NUMBER, ReadOptions
from ssinference.tables.file_source import TableScan
from ssinference.tables.files import scan_table
from ssinference.tables.sources import as_source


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
