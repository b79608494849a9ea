"""Excel workbooks. A sheet has at most a million rows, and is read whole."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, import_extra, listing
from ssinference.files import layout
from ssinference.files.cells import ColumnReader, Hints
from ssinference.files.numerals import STORED
from ssinference.files.options import Options
from ssinference.tables.checks import positions


class ExcelFile:
    """One sheet, whose cells are typed by the same rules as a text file's."""

    factors: Collection[str] = ()

    def __init__(
        self, path: str, where: str, options: Options, readers: dict[str, ColumnReader], old: bool
    ) -> None:
        self.where, self.options, self.readers = where, options, readers
        sheet = _read_sheet(path, "xlrd" if old else "openpyxl", options.sheet, where)
        rows = [(line, [_text(cell) for cell in row]) for line, row in enumerate(sheet, 1)]
        rows = [row for row in rows if any(row[1])]
        sample = rows[: layout.SAMPLE_ROWS + (options.header or 0)]
        at = layout.find_header(sample, options.header, where)
        self.body = rows[at + 1 :]
        header = [name.removeprefix(STORED) for name in rows[at][1]]
        self.fields = layout.header_names(header, self.body)
        self.names = list(self.fields.values())
        self.rows: int | None = len(self.body)

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        body = self.body
        if body and layout.is_total(body[-1], body, self.where):
            body = body[:-1]
        places = list(self.fields)
        data = {}
        for name, at in zip(columns, positions(self.names, columns, self.where), strict=True):
            reader = self.readers.setdefault(name, ColumnReader(name, self.options, name in text))
            reader.begin_file(Hints(), self.where)
            cells = np.array([row[places[at]] for _, row in body], dtype=object)
            data[name] = reader.read(cells, lambda row: f"row {body[row][0]:,}")
        yield pd.DataFrame(data, index=pd.RangeIndex(len(body)))


def _read_sheet(path: str, engine: str, wanted: str | None, where: str) -> list[list[Any]]:
    import_extra(engine, "excel", "Reading an Excel file")
    try:
        with warnings.catch_warnings(), open(path, "rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
            book = pd.ExcelFile(file, engine=engine)
            names = book.sheet_names
            if wanted is None:
                tops = {name: pd.read_excel(book, name, header=None, nrows=100) for name in names}
                filled = [name for name, top in tops.items() if not top.empty]
                if len(filled) > 1:
                    raise DataError(
                        f"There are several sheets in {where}: {listing(filled)}. Choose one, as "
                        f"in sheet={filled[0]!r}."
                    )
                wanted = (filled or names)[0]
            elif str(wanted) in names:
                wanted = str(wanted)
            else:
                raise DataError(
                    f"There is no sheet named {wanted!r} in {where}. It has {listing(names)}."
                )
            cells = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
            return cells.to_numpy().tolist()
    except (DataError, ImportError):
        raise
    except Exception as error:  # the parsers have no common class of error
        raise DataError(
            f"Cannot read {where}; it may be cut short, damaged or protected by a password: {error}"
        ) from error


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell):
        return ""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return STORED + str(cell if abs(cell) < 2**63 else float(cell))
    return str(cell)
