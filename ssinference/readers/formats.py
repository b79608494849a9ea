"""Tell a file's format, and open it with the reader of that format."""

from __future__ import annotations

import os
import re
import zipfile
from contextlib import closing
from pathlib import Path

from ssinference.errors import DataError, import_extra
from ssinference.readers.base import File, empty
from ssinference.readers.cells.reader import ColumnReader
from ssinference.readers.options import ReadOptions
from ssinference.readers.spreadsheets import ExcelFile
from ssinference.readers.statistical.readstat import ReadstatFile
from ssinference.readers.statistical.stata import StataFile
from ssinference.readers.text.decoding import utf8_chunks
from ssinference.readers.text.delimited import DelimitedFile
from ssinference.readers.text.json_file import JsonFile
from ssinference.readers.text.json_records import RecordParser

_SUFFIXES = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], "Feather"),
    **dict.fromkeys([".xlsx", ".xlsm"], "Excel"),
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", ".xls"], "text"),
    **dict.fromkeys([".jsonl", ".ndjson"], "JSON Lines"),
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    ".json": "JSON",
    ".dta": "Stata",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_MAGIC = {
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Feather",
    b"<stata_dta>": "Stata",
    b"\xd0\xcf\x11\xe0": "old Excel",
    b"$FL2@(#)": "SPSS",
    b"$FL3@(#)": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zip)$", re.IGNORECASE)
_UNREAD = re.compile(r"\.(rds|rdata|pkl|pickle|ods|xlsb|html?|xml)$", re.IGNORECASE)
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')


def named_format(path: str) -> str | None:
    """Tell the format that a file's name suggests. Only text may be compressed."""
    suffix = Path(COMPRESSED.sub("", path)).suffix.lower()
    format_name = _SUFFIXES.get(suffix)
    if COMPRESSED.search(path) and format_name not in ("text", "JSON", "JSON Lines"):
        return None
    return format_name


def file_format(path: str, where: str) -> str:
    """Tell the format by the first bytes, or else by the name."""
    try:
        with open(path, "rb") as file:
            magic = file.read(32)
        if magic.startswith(b"PK") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return "Excel"
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot open {where}: {error}.") from error
    for start, format_name in _MAGIC.items():
        if magic.startswith(start):
            return format_name
    if unread := _UNREAD.search(path):
        raise DataError(
            f"Cannot read {where}: {unread[0]} files are not supported. Save it as CSV, Parquet "
            "or Excel (.xlsx), or load it with pandas and pass the frame."
        )
    return named_format(path) or "text"


def open_file(
    path: str,
    where: str,
    options: ReadOptions,
    readers: dict[str, ColumnReader],
    *,
    whole: bool,
    alone: bool,
) -> File:
    """Open a file. `readers` carries the types of columns from one file of a table to the next.

    `whole` says that every row and column will be held in memory, and `alone` that the table has no
    other file.
    """
    format_name = file_format(path, where)
    if format_name == "text" and not _begins_as_json(path, where, options):
        return DelimitedFile(path, where, options, readers)
    if format_name in ("text", "JSON", "JSON Lines"):
        by_lines = format_name == "JSON Lines"
        parser = RecordParser(path, where, options, by_lines, alone)
        return JsonFile(parser, readers, whole)
    if not os.path.getsize(path):
        raise empty(where)
    if format_name.endswith("Excel"):
        return ExcelFile(path, where, options, readers, old=format_name == "old Excel")
    if format_name == "Stata":
        return StataFile(path, where, options)
    if format_name.startswith(("SPSS", "SAS")):
        return ReadstatFile(path, where, options, format_name)
    import_extra("pyarrow", "arrow", f"Reading a {format_name} file")
    from ssinference.readers.arrow import FeatherFile, ParquetFile

    file = ParquetFile(path, where) if format_name == "Parquet" else FeatherFile(path, where)
    if not (file.names or file.rows):
        raise empty(where)
    return file


def _begins_as_json(path: str, where: str, options: ReadOptions) -> bool:
    with closing(utf8_chunks(path, options.encoding, where, 1 << 12)) as chunks:
        return bool(_JSON.match(next(chunks, b"")))
