"""One or many files as one table."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssinference.errors import DataError, import_extra, listing, warn
from ssinference.files.cells import ColumnReader, Hints
from ssinference.files.delimited import DelimitedFile
from ssinference.files.excel import ExcelFile
from ssinference.files.options import Options
from ssinference.files.paths import file_format, find_files
from ssinference.files.stata import StataFile
from ssinference.tables.base import EXACT_IN_FLOAT, Pieces, Source
from ssinference.tables.checks import folded, positions


@dataclass(frozen=True)
class TableScan:
    """Files and the options to read them with, as `scan_table` returns. It holds no data."""

    paths: tuple[str, ...]
    options: Options = Options()


class _File(Protocol):
    names: list[str]
    rows: int | None

    @property
    def factors(self) -> Collection[str]:
        """The columns whose levels have an order of their own in the file."""

    def read(
        self, columns: list[str], text: Collection[str], rows: int
    ) -> Iterator[pd.DataFrame]: ...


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
        self._first: tuple[tuple[int, int], _File] | None = None
        self.factors: set[str] = set()

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(map(os.path.realpath, self._files.values()))

    def read_names(self) -> list[str]:
        with self._advising():
            names = self._names(self._open(next(iter(self._files))))
        return names + [key for key in self._keys.columns if key not in names]

    def known_rows(self) -> int | None:
        single = self._first[1].rows if self._first and len(self._files) == 1 else None
        return self._rows_read or single

    def collect(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        if columns is None:
            for path in list(self._files)[1:]:
                extra = [n for n in self._names(self._open(path)) if n not in self.columns]
                positions(self.columns, extra, self.where(next(iter(self._files))))
        return super().collect(columns)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        try:
            with self._advising():
                yield from self._pieces(columns, text, rows)
        finally:
            self._readers.clear()  # each pass learns the types anew

    @contextmanager
    def _advising(self) -> Iterator[None]:
        """Tell someone who gave a model a bare path where the options that an error names go."""
        try:
            yield
        except DataError as error:
            if self._bare and any(f" {option}=" in str(error) for option in vars(self.options)):
                error.args = (f"{error} Options go in scan_table(path, ...), in the path's place.",)
            raise

    def _pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        self._check_names(columns)
        keys = {name: self._key_values(name, text) for name in columns if name in self._keys}
        for number, path in enumerate(self._files):
            file = self._open(path)
            names = self._names(file)
            given = self._keys.iloc[number].dropna() if keys else ()
            stored = [name for name in columns if name in names or name not in given]
            spelled = [file.names[at] for at in positions(names, stored, self.where(path))]
            self.factors.update(name.strip() for name in file.factors)
            for frame in file.read(spelled, text, rows):
                data = {
                    name: self._with_options(name, frame[own])
                    for name, own in zip(stored, spelled, strict=True)
                }
                for name in set(columns) - set(stored):
                    data[name] = keys[name].take(np.full(len(frame), number))
                ordered = {name: data[name] for name in columns}
                yield path, pd.DataFrame(ordered, index=frame.index, copy=False)

    @staticmethod
    def _names(file: _File) -> list[str]:
        return [name.strip() for name in file.names]

    def _open(self, path: str) -> _File:
        """Open a file. The first is kept while it is unchanged, as a workbook is slow to load."""
        if path != next(iter(self._files)):
            return self._open_anew(path)
        try:
            status = os.stat(self._files[path])
        except OSError as error:
            raise DataError(f"Cannot open {self.where(path)}: {error}") from error
        stamp = (status.st_mtime_ns, status.st_size)
        if self._first is None or self._first[0] != stamp:
            self._first = (stamp, self._open_anew(path))
        return self._first[1]

    def _open_anew(self, path: str) -> _File:
        where, path = self.where(path), self._files[path]
        found = file_format(path, where)
        if found == "text":
            return DelimitedFile(path, where, self.options, self._readers)
        if found == "Stata":
            return StataFile(path, where, self.options)
        if found.endswith("Excel"):
            return ExcelFile(path, where, self.options, self._readers, old=found != "Excel")
        import_extra("pyarrow", "arrow", f"Reading a {found} file")
        from ssinference.tables.arrow import FeatherFile, ParquetFile

        return ParquetFile(path, where) if found == "Parquet" else FeatherFile(path, where)

    def _check_names(self, columns: list[str]) -> None:
        alike: dict[str, list[str]] = {}
        for name in self.columns:
            alike.setdefault(folded(name), []).append(name)
        for key in dict.fromkeys(map(folded, columns)):
            if len(alike[key]) > 1:
                warn(
                    f"Columns {listing(alike[key])} of {self.name} differ only in case or spaces, "
                    "and were read as different columns. Rename one if that is meant."
                )

    def _key_values(self, name: str, text: Collection[str]) -> Any:
        """Type the values that the folders give a column, one for each file."""
        reader = ColumnReader(name, self.options, name in text)
        reader.begin_file(Hints(trust_point=True), self.name)
        cells = self._keys[name].to_numpy(dtype=object, na_value="")
        return reader.read(cells, lambda at: f"the path {self._keys.index[at]!r}")

    def _with_options(self, name: str, values: pd.Series) -> pd.Series:
        """Apply na_values and text, which also hold for formats that have types."""
        if self.options.na_values:
            numeric = values.dtype.kind in "iuf"
            missing = values.isin(self.options.na_numbers if numeric else self.options.na_values)
            if missing.any():
                exact = values.astype("Int64") if values.dtype.kind == "i" else values
                values = exact.mask(missing)
                if values.dtype == "Int64" and not (values.abs() >= EXACT_IN_FLOAT).any():
                    values = values.astype(float)
                elif isinstance(values.dtype, pd.CategoricalDtype):
                    values = values.cat.remove_unused_categories()
        if name in self.options.text and values.dtype.kind in "biuf":
            levels = values.astype("category").cat
            words = [str(level).removesuffix(".0") for level in levels.categories]
            values = levels.rename_categories(words).cat.reorder_categories(sorted(words))
        return values
