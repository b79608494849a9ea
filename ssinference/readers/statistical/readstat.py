"""SPSS and SAS files, through pyreadstat, which makes their missing codes missing."""

from __future__ import annotations

import itertools
import mmap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ssinference.errors import DataError, import_extra
from ssinference.readers.base import damaged, parsing
from ssinference.readers.options import ReadOptions
from ssinference.readers.statistical import labels

_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# A transport file is written in lines of this many bytes.
_RECORD_BYTES = 80
_ROWS_HEADER = b"HEADER RECORD*******OBS"  # the record after which a data set's rows begin
_DECLARED_ROWS = slice(48, 63)  # of that record; zeros before version 8


class ReadstatFile(labels.LabelledFile):
    """One .sav, .zsav, .por, .sas7bdat or .xpt file."""

    def __init__(self, path: str, where: str, options: ReadOptions, form: str) -> None:
        super().__init__(path, where, options)
        library = import_extra("pyreadstat", form.split()[0].lower(), f"Reading {form} files")
        self._read = partial(getattr(library, _READERS[form]), path)
        if options.encoding and form != "SPSS portable":
            self._read = partial(self._read, encoding=options.encoding)
        with parsing(where):
            metadata = self._read(metadataonly=True)[1]
            if form == "SAS transport":
                _require_whole_rows(path, sum(metadata.variable_storage_width.values()), where)
            sets = metadata.value_labels
            if form.startswith("SAS") and (catalog := _catalog(Path(path))):
                sets = library.read_sas7bcat(str(catalog))[1].value_labels
        self.names = list(metadata.column_names)
        self.rows = metadata.number_rows if (metadata.number_rows or 0) > 0 else None
        keys: dict[str, Any] = metadata.variable_to_label
        self.labels = {name: sets[key] for name, key in keys.items() if key in sets}

    def chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        # Large chunks, as a compressed file is unpacked from its start for each.
        rows = max(4 * labels.CHUNK_CELLS // len(columns), 100)
        for start in itertools.count(0, rows):
            with parsing(self.where):
                frame = self._read(
                    usecols=columns, row_offset=start, row_limit=rows, dates_as_pandas_datetime=True
                )[0]
            if len(frame):
                yield frame
            if len(frame) < rows or start + rows == self.rows:
                break
        count = start + len(frame)
        if self.rows not in (None, count):
            raise damaged(self.where, f"it declares {self.rows:,} rows and holds {count:,}")


def _require_whole_rows(path: str, row_bytes: int, where: str) -> None:
    """Refuse a transport file that does not end with one data set's last row, and then blanks.

    ReadStat would read the rows before a cut, and take a second data set for rows of the first.
    """
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        header = data.find(_ROWS_HEADER)
        start = header + _RECORD_BYTES
        if data.find(_ROWS_HEADER, start) >= 0:
            raise DataError(f"There are several data sets in {where}. Export each by itself.")
        rows, rest = divmod(len(data) - start, row_bytes)
        padding = data[len(data) - rest :]
        if len(data) % _RECORD_BYTES or rest >= _RECORD_BYTES or padding.strip(b" "):
            raise EOFError("its last row is incomplete")
        declared = data[header:start][_DECLARED_ROWS].strip()
        if declared.isdigit() and int(declared) > rows:
            raise EOFError(f"it declares {int(declared):,} rows and holds {rows:,}")


def _catalog(path: Path) -> Path | None:
    """Find the file in which SAS keeps a data set's value labels."""
    places = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((place for place in places if place.is_file()), None)
