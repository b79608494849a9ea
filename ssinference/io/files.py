"""Files as one table, which `read_table` loads and `scan_table` lets a model stream."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.io.base import Pieces, Source, T, uncoded
from ssinference.io.columns import folded, positions
from ssinference.io.identifiers import undecided
from ssinference.io.readers.base import (
    EmptyFileError,
    File,
    ReadOptions,
    codes,
    strings,
)
from ssinference.io.readers.cells import ColumnReader, Hints, reader_for
from ssinference.io.readers.formats import find_files, named_format, open_file
from ssinference.io.readers.literals import is_code, without_codes

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
# Separators as they are typed in a shell.
_SPELLED = {"\\t": "\t", "tab": "\t", "space": " ", r"\s+": " "}
_WHERE_OPTIONS_GO = " To give options, pass scan_table(path, ...) in place of the path."


@dataclass(frozen=True)
class TableScan:
    """Files and the options to read them with, as `scan_table` returns. It holds no data."""

    paths: tuple[str, ...]
    options: ReadOptions = ReadOptions()


class _Opened(NamedTuple):
    path: str
    stamp: tuple[int, int]  # the file's time and size when it was opened
    file: File


class FileSource(Source):
    """Files of any format, read one after another. A `bare` path came with no options."""

    # Whether numbers or dates with several words among them are kept as text, and not refused.
    keeps_mixed = False
    # Whether every row and column is to be held in memory.
    whole = False

    def __init__(self, scan: TableScan, label: str, bare: bool = False) -> None:
        super().__init__(label)
        self._advice = _WHERE_OPTIONS_GO if bare else ""
        self.options = scan.options
        paths = [os.path.expanduser(path) for path in scan.paths]
        self.name = f"{label} ({paths[0]}{', ...' if len(paths) > 1 else ''})"
        keys_by_file = find_files(paths, label)
        # Shown as given, but opened by absolute path in case the working folder changes.
        self._files = {path: os.path.abspath(path) for path in keys_by_file}
        self._keys = pd.DataFrame(list(keys_by_file.values()), list(keys_by_file), dtype=object)
        self._readers: dict[str, ColumnReader] = {}
        self._is_second_pass = False
        self._first: _Opened | None = None  # the first file that has names
        self.factors: set[str] = set()
        self._reported: set[str] = set()

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(map(self._real_path, self._files.values()))

    def _real_path(self, path: str) -> str:
        """Add the sheet or key to the path, since two sheets are two tables."""
        has_sheets = named_format(path) in ("Excel", "JSON") or path.endswith(".xls")
        if has_sheets and self.options.sheet is not None:
            return f"{os.path.realpath(path)} [{self.options.sheet}]"
        return os.path.realpath(path)

    def read_names(self) -> list[str]:
        with self._advising():
            _, _, file = next(self._opened())
        names = self._names(file)
        return names + [key for key in self._keys.columns if key not in names]

    def known_rows(self) -> int | None:
        if self._first and len(self._files) == 1:
            return self._rows_read or self._first.file.rows
        return self._rows_read or None

    def collect(
        self, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        self.whole = columns is None
        try:
            return self._until_settled(partial(super().collect, columns, text))
        finally:
            self.whole = False

    def _until_settled(self, one_pass: Callable[[], T]) -> T:
        try:
            return super()._until_settled(one_pass)
        finally:
            self._is_second_pass = False

    def _has_unsettled_types(self) -> bool:
        return not self._is_second_pass and bool(self._doubts())

    def _settle_types(self) -> None:
        for reader in self._readers.values():
            reader.settle(self.keeps_mixed)
        self._is_second_pass = True

    def _doubts(self) -> list[DataError]:
        return [reader.doubt for reader in self._readers.values() if reader.doubt]

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        if not self._is_second_pass:
            self._readers.clear()
        if isinstance(text, Mapping):
            for name in undecided(text):
                reader_for(self._readers, name, self.options, ()).identifies = True
            text = {name: levels for name, levels in text.items() if levels is not None}
        with self._advising():
            for piece in self._pieces(columns, text, rows):
                if not self._doubts():  # otherwise the rest is read only for its evidence
                    yield piece
            if doubts := self._doubts():
                raise doubts[0]
        self.report_na([name for name, reader in self._readers.items() if reader.dropped_na])

    def report_na(self, columns: list[str]) -> None:
        """Say where NA was taken as missing among text, since a model loses those rows unseen."""
        if new := [name for name in columns if name not in self._reported]:
            self._reported.update(new)
            warn(
                f"'NA' was read as missing in {listing(new)} of {self.name}. If it is a level, "
                f"such as North America, pass text={new!r}. To confirm that it means missing, "
                f"pass na_values=['NA'].{self._advice}"
            )

    @contextmanager
    def _advising(self) -> Iterator[None]:
        """Tell someone who gave a model a bare path where the options that an error names go."""
        try:
            yield
        except DataError as error:
            if any(f" {option}=" in str(error) for option in vars(self.options)):
                error.args = (f"{error}{self._advice}",)
            raise

    def _pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        self._check_names(columns)
        keys = {name: self._key_values(name, text) for name in columns if name in self._keys}
        for number, path, file in self._opened():
            names = self._names(file)
            if self.whole and self._first:  # a later file's extra column would be lost
                known = set(self.columns)
                extra = [name for name in names if name not in known]
                positions(self.columns, extra, self.where(self._first.path))
            in_path = self._keys.iloc[number].dropna() if keys else ()
            stored = [name for name in columns if name not in in_path or name in names]
            places = positions(names, stored, self.where(path))
            spelling = {name: file.names[at] for name, at in zip(stored, places, strict=True)}
            for frame in file.read(list(spelling.values()), text, rows):
                data = {}
                for name in columns:
                    if name in spelling:
                        data[name] = self._with_options(name, frame[spelling[name]])
                    else:
                        data[name] = keys[name].take(np.full(len(frame), number))
                yield path, pd.DataFrame(data, index=frame.index, copy=False)
            self.factors.update(name.strip() for name in file.factors)
            self.note_binary(file.binary)

    @staticmethod
    def _names(file: File) -> list[str]:
        """Trim the names, but for those that only their spaces tell apart."""
        counts = Counter(name.strip() for name in file.names)
        return [name.strip() if counts[name.strip()] == 1 else name for name in file.names]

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
        first = self._first
        if first and first.path == path and first.stamp == stamp:
            return first.file
        file = open_file(
            self._files[path],
            self.where(path),
            self.options,
            self._readers,
            whole=self.whole,
            alone=len(self._files) == 1,
        )
        if first is None or first.path == path:
            self._first = _Opened(path, stamp, file)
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
        reader.identifies = name in self._readers and self._readers[name].identifies
        reader.begin_file(Hints(trust_point=True), self.name)
        cells = self._keys[name].to_numpy(dtype=object, na_value="")
        values = reader.read(cells, lambda at: f"the path {self._keys.index[at]!r}")
        if reader.doubt:
            raise reader.doubt
        return values

    def _with_options(self, name: str, values: pd.Series) -> pd.Series:
        """Apply na_values and text, which also hold for formats that have types."""
        reader = self._readers.get(name)
        options = self.options.for_column(name)
        values = without_codes(values, options, reader.mark if reader else None)
        if options.na_values and reader and reader.holds_codes and not reader.verbatim:
            numbers = pd.to_numeric(uncoded(values), errors="coerce")  # -99 stands for -99.00 too
            values = values.mask(is_code(numbers, options, reader.mark))
        if name in self.options.text and values.dtype.kind in "biuf":
            levels = values.astype("category").cat
            words = [str(level).removesuffix(".0") for level in levels.categories]
            values = levels.rename_categories(words).cat.reorder_categories(sorted(words))
        return values


class _WholeTable(FileSource):
    keeps_mixed = True

    def report_na(self, columns: list[str]) -> None:
        """Say nothing, as whoever reads the whole table sees its missing values."""


def read_table(
    path: Paths,
    *,
    columns: str | Iterable[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
    dayfirst: bool | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    r"""Read a CSV, JSON Lines, Parquet, Feather, Excel, Stata, SPSS or SAS file.

    The layout, encoding and number format are found from the file. Where it is ambiguous, the
    error names the option that settles it.

    Parameters
    ----------
    path : str, os.PathLike or list of them
        A file, a folder or a glob pattern. Subfolders named ``key=value`` become columns. Text
        files may be compressed.
    columns : str or list of str, optional
        The columns to read, by default all. The values in other columns are not checked.
    sep : str, optional
        The character between fields, such as ``";"`` or ``"\t"``. With ``" "``, columns may
        be aligned with several spaces.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'"}, optional
        The mark between thousands.
    encoding : str, optional
        The encoding of text that is not UTF-8, UTF-16 or Windows-1252, such as ``"cp1251"``. A
        byte-order mark overrides it.
    header : int, optional
        The line, or row of a sheet, that holds the column names, counted from 1.
    sheet : str, optional
        The name of the sheet, needed when several sheets of a workbook have content. In a JSON
        file of one object, the key under which the rows lie.
    na_values : str, float or list of them, optional
        Words or numbers that mean missing in any column, besides empty cells, ``NA``, ``NULL``
        and the like.
    text : str or list of str, optional
        The columns to keep as text, such as postcodes. Only empty cells and ``na_values`` are
        missing in them.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    value_labels : bool, default True
        Whether the value labels of Stata, SPSS and SAS become levels. If not, the codes are read.

    Returns
    -------
    pandas.DataFrame
        The table. Columns with value labels and Arrow's dictionary columns are categorical.

    Raises
    ------
    DataError
        If the file is ambiguous, ragged or damaged, or one cell among numbers or dates is a word.
    ImportError
        If the format needs an extra that is not installed. The message says how to install it.

    Warns
    -----
    DataWarning
        If rows of totals, units or notes are left out, a cell may or may not mean missing, or a
        column of mostly numbers is kept as text.

    See Also
    --------
    scan_table : Give a model a file with these options, without loading it.

    Examples
    --------
    >>> from ssinference import datasets, read_table
    >>> datasets.judged_posts(seed=0).to_csv("posts.csv", sep=";", decimal=",", index=False)
    >>> read_table("posts.csv", columns=["post", "judge_prob"]).head(2)
       post  judge_prob
    0     0       1.000
    1     1       0.969
    """
    scan = scan_table(
        path,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        header=header,
        sheet=sheet,
        na_values=na_values,
        text=text,
        dayfirst=dayfirst,
        value_labels=value_labels,
    )
    source = _WholeTable(scan, "the table")
    source.whole = columns is None
    positions(source.columns, scan.options.text, source.name)
    frame = source.collect(None if columns is None else strings(columns, "columns"))
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and name not in source.factors:
            frame[name] = uncoded(frame[name])
    return frame


def scan_table(
    path: Paths,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
    dayfirst: bool | None = None,
    value_labels: bool = True,
) -> TableScan:
    """Describe files for a model to stream, without reading them.

    A model takes the result wherever it takes a table, and reads only the columns that it needs,
    a chunk at a time. A bare path given to a model means ``scan_table(path)``.

    Parameters
    ----------
    path : str, os.PathLike or list of them
        A file, a folder or a glob pattern.
    sep, decimal, thousands, encoding : str, optional
        The separator, the marks in numbers and the encoding, as in :func:`read_table`.
    header : int, optional
        The line, or row of a sheet, that holds the column names, counted from 1.
    sheet : str, optional
        The sheet of a workbook, or the key under which the rows of a JSON object lie.
    na_values : str, float or list of them, optional
        Further words or numbers that mean missing in any column.
    text : str or list of str, optional
        The columns to keep as text.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    value_labels : bool, default True
        Whether the value labels of Stata, SPSS and SAS become levels.

    Returns
    -------
    TableScan
        The paths and options. It can be pickled, and used any number of times.

    Raises
    ------
    DataError
        If an option is not valid. Faults in the files are raised when a model reads them.

    See Also
    --------
    read_table : Read a file into memory.

    Examples
    --------
    >>> from ssinference import SSMean, datasets, scan_table
    >>> posts = datasets.judged_posts(seed=0)
    >>> posts[300:].to_csv("unlabeled.csv", sep=";", index=False)
    >>> unlabeled = scan_table("unlabeled.csv", sep=";")
    >>> SSMean.from_formula("spam ~ judge", posts[:300], unlabeled).fit().params.round(3)
    spam    0.289
    dtype: float64
    """
    several = isinstance(path, Iterable) and not isinstance(path, str) and not hasattr(path, "read")
    paths = list(path) if several else [path]  # type: ignore[arg-type]
    if not paths or not all(isinstance(item, str | os.PathLike) for item in paths):
        raise DataError(
            "path must be the name of a file, a folder or a pattern, or a list of one or more "
            f"names. It is of type {type(path).__name__}."
        )
    if isinstance(sep, str):
        sep = _SPELLED.get(sep, sep)
    options = ReadOptions(
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        header=header,
        sheet=sheet,
        na_values=codes(na_values),
        text=strings(text, "text"),
        dayfirst=dayfirst,
        value_labels=value_labels,
    )
    return TableScan(tuple(os.fspath(item) for item in paths), options)  # type: ignore[arg-type]
