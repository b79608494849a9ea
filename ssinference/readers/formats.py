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
from ssinference.readers.options import Options
from ssinference.readers.spreadsheets import ExcelFile
from ssinference.readers.statistical.readstat import ReadstatFile
from ssinference.readers.statistical.stata import StataFile
from ssinference.readers.text.decoding import utf8_chunks
from ssinference.readers.text.delimited import DelimitedFile
from ssinference.readers.text.json_lines import JsonFile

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
    found = _SUFFIXES.get(Path(COMPRESSED.sub("", path)).suffix.lower())
    return (
        None if COMPRESSED.search(path) and found not in ("text", "JSON", "JSON Lines") else found
    )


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
    for start, found in _MAGIC.items():
        if magic.startswith(start):
            return found
    if unread := _UNREAD.search(path):
        raise DataError(
            f"Cannot read {where}: {unread[0]} files are not supported. Save it as CSV, Parquet "
            "or Excel (.xlsx), or load it with pandas and pass the frame."
        )
    return named_format(path) or "text"


def open_file(path: str, where: str, options: Options, readers: dict[str, ColumnReader]) -> File:
    """Open a file. `readers` carries the types of columns from one file of a table to the next."""
    found = file_format(path, where)
    if found == "text":
        with closing(utf8_chunks(path, options.encoding, where, 1 << 12)) as chunks:
            found = "JSON" if _JSON.match(next(chunks, b"")) else found
    if found == "text" or found.startswith("JSON"):
        return (DelimitedFile if found == "text" else JsonFile)(path, where, options, readers)
    if not os.path.getsize(path):
        raise empty(where)
    if found.endswith("Excel"):
        return ExcelFile(path, where, options, readers, old=found != "Excel")
    if found == "Stata":
        return StataFile(path, where, options)
    if found.startswith(("SPSS", "SAS")):
        return ReadstatFile(path, where, options, found)
    import_extra("pyarrow", "arrow", f"Reading a {found} file")
    from ssinference.readers.arrow import FeatherFile, ParquetFile

    file = ParquetFile(path, where) if found == "Parquet" else FeatherFile(path, where)
    if not (file.names or file.rows):
        raise empty(where)
    return file
