"""The public readers of files."""

from __future__ import annotations

import os
from collections.abc import Iterable

import pandas as pd

from ssinference.errors import DataError
from ssinference.readers.options import ReadOptions, codes, strings
from ssinference.tables.base import uncoded
from ssinference.tables.checks import positions
from ssinference.tables.file_source import FileSource, TableScan

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
# Separators as they are typed in a shell.
_SPELLED = {"\\t": "\t", "tab": "\t", "space": " ", r"\s+": " "}


class _WholeTable(FileSource):
    keeps_mixed = True

    def report_na(self, columns: list[str]) -> None:
        """Say nothing, as whoever reads the whole table sees its gaps."""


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
