"""One or many files as one table."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.readers.base import EmptyFileError, File
from ssinference.readers.cells.missing import without_codes
from ssinference.readers.cells.reader import ColumnReader, Hints
from ssinference.readers.formats import named_format, open_file
from ssinference.readers.options import Options
from ssinference.readers.paths import find_files
from ssinference.tables.base import Pieces, Source
from ssinference.tables.checks import folded, positions

_WHERE_OPTIONS_GO = " To give options, pass scan_table(path, ...) in place of the path."


@dataclass(frozen=True)
class TableScan:
    """Files and the options to read them with, as `scan_table` returns. It holds no data."""

    paths: tuple[str, ...]
    options: Options = Options()


class FileSource(Source):
    """Files of any format, read one after another."""

    def __init__(self, scan: TableScan, label: str, bare: bool = False) -> None:
        super().__init__(label)
        self._bare = bare
        self.options = scan.options
        paths = [os.path.expanduser(path) for path in scan.paths]
        self.name = f"{label} ({paths[0]}{', ...' if len(paths) > 1 else ''})"
        found = find_files(paths, label)
        # Shown as given, but opened by absolute path in case the working folder changes.
        self._files = {path: os.path.abspath(path) for path in found}
        self._keys = pd.DataFrame(list(found.values()), index=list(found), dtype=object)
        self._readers: dict[str, ColumnReader] = {}
        # The first file that has names, with its time and size when it was opened.
        self._first: tuple[str, tuple[int, int], File] | None = None
        self.factors: set[str] = set()
        self._reported: set[str] = set()

    @property
    def paths(self) -> tuple[str, ...]:
        sheet = "" if self.options.sheet is None else f" [{self.options.sheet}]"
        return tuple(
            os.path.realpath(path) + sheet * (named_format(path) == "Excel" or path[-4:] == ".xls")
            for path in self._files.values()
        )

    def read_names(self) -> list[str]:
        with self._advising():
            names = self._names(next(self._opened())[2])
        return names + [key for key in self._keys.columns if key not in names]

    def known_rows(self) -> int | None:
        single = self._first[2].rows if self._first and len(self._files) == 1 else None
        return self._rows_read or single

    def collect(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        if columns is None and self.columns and self._first:
            for _, _, file in self._opened():
                extra = [name for name in self._names(file) if name not in self.columns]
                positions(self.columns, extra, self.where(self._first[0]))
        return super().collect(columns)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        try:
            with self._advising():
                yield from self._pieces(columns, text, rows)
            self.report_na([name for name, reader in self._readers.items() if reader.dropped_na])
        finally:
            self._readers.clear()  # each pass learns the types anew

    def report_na(self, columns: list[str]) -> None:
        """Say where NA was taken as missing among text, since a model loses those rows unseen."""
        if new := [name for name in columns if name not in self._reported]:
            self._reported.update(new)
            warn(
                f"'NA' was read as missing in {listing(new)} of {self.name}. If it is a level, "
                f"such as North America, pass text={new!r}. To confirm that it means missing, "
                f"pass na_values=['NA'].{_WHERE_OPTIONS_GO * self._bare}"
            )

    @contextmanager
    def _advising(self) -> Iterator[None]:
        """Tell someone who gave a model a bare path where the options that an error names go."""
        try:
            yield
        except DataError as error:
            if self._bare and any(f" {option}=" in str(error) for option in vars(self.options)):
                error.args = (f"{error}{_WHERE_OPTIONS_GO}",)
            raise

    def _pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        self._check_names(columns)
        keys = {name: self._key_values(name, text) for name in columns if name in self._keys}
        for number, path, file in self._opened():
            names = self._names(file)
            given = self._keys.iloc[number].dropna() if keys else ()
            stored = [name for name in columns if name in names or name not in given]
            spelled = [file.names[at] for at in positions(names, stored, self.where(path))]
            for frame in file.read(spelled, text, rows):
                data = {
                    name: self._with_options(name, frame[own])
                    for name, own in zip(stored, spelled, strict=True)
                }
                for name in set(columns) - set(stored):
                    data[name] = keys[name].take(np.full(len(frame), number))
                ordered = {name: data[name] for name in columns}
                yield path, pd.DataFrame(ordered, index=frame.index, copy=False)
            self.factors.update(name.strip() for name in file.factors)
            self.note_binary(file.binary)

    @staticmethod
    def _names(file: File) -> list[str]:
        return [name.strip() for name in file.names]

    def _opened(self) -> Iterator[tuple[int, str, File]]:
        """Open the files in turn. One with nothing in it is passed over, unless all are so."""
        empty = []
        for number, path in enumerate(self._files):
            try:
                file = self._open(path)
            except EmptyFileError as error:
                empty.append(error)
            else:
                yield number, path, file
        if len(empty) == len(self._files):
            raise empty[0]

    def _open(self, path: str) -> File:
        """Open a file. The first is kept while it is unchanged, as a workbook is slow to load."""
        try:
            status = os.stat(self._files[path])
        except OSError as error:
            raise DataError(f"Cannot open {self.where(path)}: {error}.") from error
        stamp = (status.st_mtime_ns, status.st_size)
        if self._first and self._first[:2] == (path, stamp):
            return self._first[2]
        file = open_file(self._files[path], self.where(path), self.options, self._readers)
        if self._first is None or self._first[0] == path:
            self._first = (path, stamp, file)
        return file

    def _check_names(self, columns: list[str]) -> None:
        alike: dict[str, list[str]] = {}
        for name in self.columns:
            alike.setdefault(folded(name), []).append(name)
        for key in dict.fromkeys(map(folded, columns)):
            if len(alike[key]) > 1:
                warn(
                    f"Columns {listing(alike[key])} of {self.name} differ only in case or spaces, "
                    "and were read as different columns. Check that you named the right one, or "
                    "rename one."
                )

    def _key_values(self, name: str, text: Collection[str]) -> Any:
        """Type the values that the folders give a column, one for each file."""
        reader = ColumnReader(name, self.options, text)
        reader.begin_file(Hints(trust_point=True), self.name)
        cells = self._keys[name].to_numpy(dtype=object, na_value="")
        return reader.read(cells, lambda at: f"the path {self._keys.index[at]!r}")

    def _with_options(self, name: str, values: pd.Series) -> pd.Series:
        """Apply na_values and text, which also hold for formats that have types."""
        reader = self._readers.get(name)
        values = without_codes(values, self.options, reader.mark if reader else None)
        if name in self.options.text and values.dtype.kind in "biuf":
            levels = values.astype("category").cat
            words = [str(level).removesuffix(".0") for level in levels.categories]
            values = levels.rename_categories(words).cat.reorder_categories(sorted(words))
        return values
