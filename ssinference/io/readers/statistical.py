"""Stata, SPSS and SAS files, whose value labels become levels."""

from __future__ import annotations

import itertools
import mmap
import os
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ssinference.errors import DataError, import_extra, listing, warn
from ssinference.io.readers.base import File, ReadOptions, damaged, parsing
from ssinference.io.readers.literals import is_code

CHUNK_CELLS = 2_000_000


class _LabelledFile(File):
    """A file with value labels. They are applied here, as libraries' levels vary by chunk."""

    labels: dict[str, dict[Any, str]]

    def __init__(self, path: str, where: str, options: ReadOptions) -> None:
        self.path, self.where, self.options = path, where, options
        self.binary = {}

    def chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """Yield one or more columns as they are stored."""
        raise NotImplementedError

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        missing_codes = {name: self._missing_codes(name) for name in columns if name in self.labels}
        levels = {}
        if missing_codes and self.options.value_labels:
            levels = self._levels(missing_codes, text)
        self.factors = {*self.factors, *levels}
        for frame in self.chunks(columns or self.names[:1]):
            frame = frame[columns].reset_index(drop=True)
            for name in columns:
                if name in levels:
                    codes = pd.Index(list(levels[name])).get_indexer(frame[name])
                    frame[name] = pd.Categorical.from_codes(codes, list(levels[name].values()))
                elif missing_codes.get(name):
                    frame[name] = frame[name].mask(frame[name].isin(missing_codes[name]))
                elif pd.api.types.infer_dtype(frame[name]) == "string":
                    words = frame[name].str.strip()
                    frame[name] = words.mask(words == "")  # these packages' missing text
            yield frame

    def _missing_codes(self, name: str) -> list[Any]:
        """List the codes that `na_values` names by their labels."""
        return [code for code, label in self.labels[name].items() if label in self.options.na_words]

    def _levels(self, absent: dict[str, list], text: Collection[str]) -> dict[str, dict[Any, str]]:
        """Look through the file first, to see which columns have a label for every value."""
        columns = list(absent)
        seen = {name: set[Any]() for name in columns}
        for frame in self.chunks(columns):
            for name in columns:
                seen[name].update(frame[name].dropna().unique().tolist())
        levels = {}
        for name in columns:
            labels = {code: word.strip() for code, word in self.labels[name].items() if word}
            stored = pd.Index(sorted(seen[name] - {"", *absent[name]}))
            values = stored[~is_code(stored, self.options, None)].tolist()
            used = [labels[value] for value in values if value in labels]
            as_text = name in text or name in self.options.text or stored.dtype.kind == "O"
            if as_text or len(used) == len(values):
                bare = [_written(value) for value in values if value not in labels]
                repeats = Counter(used + bare)
                levels[name] = {
                    value: _level(value, labels.get(value), repeats) for value in values
                }
                if values and set(values) <= {0, 1}:
                    self.binary[name] = {word: int(value) for value, word in levels[name].items()}
            elif used:
                warn(
                    f"Only some values of {name!r} in {self.where} have labels ({listing(used)}), "
                    f"so it was read as numbers. Pass text=[{name!r}] for levels, or list codes "
                    "that mean missing in na_values=."
                )
        return levels


def _written(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.17g}" if value % 1 == 0 else str(value)


def _level(value: Any, label: str | None, repeats: Counter[str]) -> str:
    if label is None:
        return _written(value)
    return label if repeats[label] == 1 else f"{label} ({_written(value)})"


# Stata files, which pandas reads with no extra.


class StataFile(_LabelledFile):
    """One .dta file."""

    def __init__(self, path: str, where: str, options: ReadOptions) -> None:
        super().__init__(path, where, options)
        with self._open() as reader:
            self.names = list(reader.variable_labels())
            sets = reader.value_labels()
            pairs = zip(self.names, label_set_names(reader), strict=True)
            self.labels = {name: sets[key] for name, key in pairs if key in sets}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with parsing(self.where), open(self.path, "rb") as file:
            if file.read(11) == b"<stata_dta>":
                file.seek(max(os.path.getsize(self.path) - 64, 0))
                if b"</stata_dta>" not in file.read():
                    raise EOFError("its closing tag is missing")
            with pd.read_stata(
                self.path, iterator=True, convert_categoricals=False, preserve_dtypes=False
            ) as reader:
                yield reader

    def chunks(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        # pandas reads every column of a row, whichever are asked for.
        rows = max(CHUNK_CELLS // len(self.names), 100)
        with self._open() as reader:
            while True:
                try:
                    frame = reader.read(rows, columns=columns)
                except StopIteration:
                    return
                yield frame
                if len(frame) < rows:
                    return


def label_set_names(reader: Any) -> list[str]:
    """Name each variable's set of labels. This is our one use of a private member of pandas."""
    return list(reader._lbllist)


# SPSS and SAS files, through pyreadstat, which makes their missing codes missing.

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


class ReadstatFile(_LabelledFile):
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
        rows = max(4 * CHUNK_CELLS // len(columns), 100)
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
