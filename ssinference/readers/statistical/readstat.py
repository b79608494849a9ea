"""SPSS and SAS files, through pyreadstat, which makes their missing codes missing."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ssinference.errors import import_extra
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


class ReadstatFile(labels.LabelledFile):
    """One .sav, .zsav, .por, .sas7bdat or .xpt file."""

    def __init__(self, path: str, where: str, options: ReadOptions, form: str) -> None:
        super().__init__(path, where, options)
        library = import_extra("pyreadstat", form.split()[0].lower(), f"Reading {form} files")
        self._read = partial(getattr(library, _READERS[form]), path)
        if options.encoding and form != "SPSS portable":
            self._read = partial(self._read, encoding=options.encoding)
        with parsing(where):
            if form == "SAS transport" and os.path.getsize(path) % _RECORD_BYTES:
                raise EOFError("its last record is incomplete")
            metadata = self._read(metadataonly=True)[1]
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


def _catalog(path: Path) -> Path | None:
    """Find the file in which SAS keeps a data set's value labels."""
    places = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((place for place in places if place.is_file()), None)
