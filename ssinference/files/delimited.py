"""CSV and TSV files. pandas parses the plain numbers; other cells go through a ColumnReader."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError
from ssinference.files import layout
from ssinference.files.cells import MISSING, ColumnReader, Hints
from ssinference.files.decoding import not_text, utf8_chunks
from ssinference.files.numerals import looks_numeric, marks_shown
from ssinference.files.options import Options
from ssinference.files.records import Records, check_widths, split_records
from ssinference.tables.base import EXACT_IN_FLOAT
from ssinference.tables.checks import positions

# Before 3.1, pandas' default parser drops the last digits of a float.
_PANDAS = tuple(int(number) for number in re.findall(r"\d+", pd.__version__)[:2])
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_SWAP_BYTES, _SWAP_TEXT = bytes.maketrans(b".,", b",."), str.maketrans(".,", ",.")
_SAMPLE_BYTES = 1 << 18


class DelimitedFile:
    """One text file, with its layout learned from the opening lines."""

    rows: int | None = None
    factors: Collection[str] = ()

    def __init__(
        self, path: str, where: str, options: Options, readers: dict[str, ColumnReader]
    ) -> None:
        self.path, self.where, self.options, self.readers = path, where, options, readers
        sample, declared = self._opening()
        self.sep = options.sep or declared or layout.find_separator(sample, options.header)
        rows = layout.split_rows(sample, self.sep, layout.SAMPLE_ROWS + (options.header or 0))
        at = layout.find_header(rows, options.header, where)
        (self.header_line, header), self.sample = rows[at], rows[at + 1 :]
        # The header or the rows, but not both, may end in a separator.
        width = layout.usual_width(self.sample)
        if 0 < width < len(header) and not any(header[width:]):
            header = header[:width]
        self.width = len(header)
        self.spare = width == self.width + 1 and not any(row[-1] for _, row in self.sample)
        self.fields = layout.header_names(header, self.sample)
        self.names = list(self.fields.values())
        self.hints = self._hints()

    def _opening(self) -> tuple[str, str | None]:
        """Read the first lines, and the separator that a line for Excel declares."""
        opening = b""
        with closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks:
            for chunk in chunks:
                opening += chunk
                if len(opening) > _SAMPLE_BYTES and opening.count(b"\n") > 20:
                    break
        if b"\0" in opening:
            raise not_text(self.where)
        wanted = layout.SAMPLE_ROWS * 3 + (self.options.header or 0)
        sample = b"\n".join(opening.split(b"\n", wanted)[:wanted]).decode()
        if declared := re.match(r'"?sep=([\t -~])"?[;,\t ]*(?=\n|$)', sample, re.IGNORECASE):
            return sample[declared.end() :], declared[1]
        return sample, None

    def _hints(self) -> Hints:
        shown: set[str] = set()
        for column in itertools.zip_longest(*(row for _, row in self.sample), fillvalue=""):
            cells = [cell for cell in column if cell not in MISSING]
            marks = marks_shown(cells)
            if not shown.issuperset(marks) and 2 * sum(map(looks_numeric, cells)) > len(cells):
                shown.update(marks)
        if self.sep == "," and "," in shown:
            return Hints()  # "1,2" may as well be a list, so it settles no other column
        return Hints(min(shown) if len(shown) == 1 else None, trust_point=self.sep == ",")

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        places = list(self.fields)
        readers = {}
        for name, at in zip(columns, positions(self.names, columns, self.where), strict=True):
            reader = self.readers.setdefault(name, ColumnReader(name, self.options, name in text))
            reader.begin_file(self.hints, self.where)
            readers[places[at]] = reader
        for records in self._records():
            check_widths(records, self.width, self.spare, self.sep, self.where)
            yield self._frame(records, readers)

    def _records(self) -> Iterator[Records]:
        """Yield the rows below the header, without a last row of totals."""
        with closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks:
            runs = split_records(chunks, self.sep, self.header_line - 1, self.where)
            held = next(runs, None)
            if held is None:
                raise DataError(f"There is nothing in {self.where} any more.")
            held = held.only(np.arange(len(held.ends)) > 0)
            for records in runs:
                if len(held.ends):
                    yield held
                held = records
        if count := len(held.ends):
            cells = layout.split_rows(held.text(count - 1), self.sep)
            last = (int(held.lines[-1]), cells[0][1] if cells else [])
            if layout.is_total(last, self.sample, self.where):
                held = held.only(np.arange(count) < count - 1)
        if len(held.ends):
            yield held

    def _frame(self, records: Records, readers: dict[int, ColumnReader]) -> pd.DataFrame:
        decimal = self.options.decimal_mark or self.hints.decimal or "."
        # Try the quick ways first, and read again as strings the columns that they do not suit.
        types = {
            at: None if reader.kind in (None, "numbers") else "category"
            for at, reader in readers.items()
        }
        table = _SWAP_TEXT if decimal == "," else {}
        numbers, cells = {}, {}
        for at, values in self._parse(records, types, table).items():
            if types[at] is None:
                if self._is_plain(values.to_numpy(), readers[at], decimal, records.data):
                    numbers[at] = values.to_numpy()
            elif values.cat.categories.inferred_type == "string" and not values.hasnans:
                words = [cell.translate(table) for cell in values.cat.categories.tolist()]
                cells[at] = values.array.rename_categories(words) if table else values.array
        again = {at: object for at in readers if at not in numbers and at not in cells}
        cells.update(self._parse(records, again, {}).items())
        data = {
            reader.name: numbers[at]
            if at in numbers
            else reader.read(cells[at], lambda row: f"line {records.lines[row]:,}")
            for at, reader in readers.items()
        }
        return pd.DataFrame(data, index=pd.RangeIndex(len(records.ends)), copy=False)

    def _parse(self, records: Records, types: dict[int, Any], swap: dict[int, int]) -> pd.DataFrame:
        """Parse fields. `swap` trades points for commas, as pandas would accept either mark."""
        if not types:
            return pd.DataFrame()
        missing = [cell.translate(swap) for cell in (*MISSING, *self.options.na_values)]
        # Numbers among them are matched later, when their decimal mark is certain.
        missing = [cell for cell in missing if not looks_numeric(cell)]
        try:
            frame = pd.read_csv(
                # The empty line keeps pandas from taking the first cell's start for a BOM.
                io.BytesIO(b"\n" + (records.data.translate(_SWAP_BYTES) if swap else records.data)),
                sep=self.sep.translate(swap),
                header=None,
                names=range(self.width + self.spare),
                usecols=list(types),
                dtype={at: kind for at, kind in types.items() if kind},
                na_values={at: missing for at, kind in types.items() if not kind},
                keep_default_na=False,
                skipinitialspace=self.sep != " ",
                low_memory=False,
                engine="c",
                **_EXACT,
            )
        except (ValueError, OverflowError) as error:
            raise DataError(f"Cannot read {self.where}: {error}") from error
        if len(frame) != len(records.ends):
            raise DataError(
                f"Cannot tell the rows of {self.where} apart after line {records.lines[0]:,}. "
                "Check its quotes."
            )
        return frame

    def _is_plain(self, values: np.ndarray, reader: ColumnReader, mark: str, data: bytes) -> bool:
        """Whether pandas' reading of a column can stand. If so, the column is one of numbers."""
        if values.dtype.kind not in "if":
            return False
        if values.dtype.kind == "f":
            sizes = np.abs(values[~np.isnan(values)])
            if not len(sizes):
                return False
            whole = bool((sizes == np.floor(sizes)).all())
            if whole and sizes.max() >= EXACT_IN_FLOAT:
                return False
            if mark.encode() in data:
                trusted = "." if self.hints.trust_point else None
                if (reader.decimal or self.hints.decimal or trusted) != mark:
                    return False
                reader.decimal = reader.decimal if whole else mark
        reader.kind = "numbers"
        return True
