"""Turn a path, folder, pattern or list of them into files, and tell each file's format."""

from __future__ import annotations

import glob
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from ssinference.errors import DataError, listing, warn

_SUFFIXES = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], "Feather"),
    **dict.fromkeys([".xlsx", ".xlsm"], "Excel"),
    ".dta": "Stata",
}
_MAGIC = {
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Feather",
    b"<stata_dta>": "Stata",
    b"\xd0\xcf\x11\xe0": "old Excel",
}
_TEXT_NAME = re.compile(r"\.(csv|tsv|tab|txt|dat|psv|xls)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_NOT_DATA = re.compile(r"^([._]|~\$)|^(readme|licen[sc]e)(\.txt)?$|\.(md|crc)$", re.IGNORECASE)
_UNREAD = re.compile(r"\.(jsonl?|sav|rds|rdata|sas7bdat|pkl|pickle|ods|xlsb|html?|xml)$", re.I)


def file_format(path: str, where: str) -> str:
    """Tell the format by the first bytes, or else by the name."""
    try:
        with open(path, "rb") as file:
            magic = file.read(12)
        if magic.startswith(b"PK") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return "Excel"
    except (OSError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot open {where}: {error}") from error
    for start, found in _MAGIC.items():
        if magic.startswith(start):
            return found
    if unread := _UNREAD.search(path):
        raise DataError(
            f"Cannot read {where}: {unread[0]} files are not supported. Save it as CSV, Parquet, "
            "Feather, Stata or Excel, or load it with pandas."
        )
    return _SUFFIXES.get(Path(path).suffix.lower(), "text")


def find_files(paths: Sequence[str], label: str) -> dict[str, dict[str, str]]:
    """List the files in order, each with the values that folders named `key=value` give it."""
    found: list[tuple[str, str]] = []
    for path in paths:
        if os.path.isdir(path):
            found += [(file, os.path.relpath(file, path)) for file in _folder(path, label)]
        elif os.path.isfile(path):
            found.append((path, path if len(paths) > 1 else ""))
        elif os.path.exists(path):
            raise DataError(f"Cannot read {label} from a pipe or device: save it as a file first.")
        elif matches := sorted(glob.glob(path, recursive=True), key=_natural):
            for match in matches:
                if os.path.isfile(match) and not os.path.basename(match).startswith(("_", "~$")):
                    found.append((match, match))
                elif os.path.isdir(match) and "**" not in path:
                    found += [(file, file) for file in _folder(match, label)]
        else:
            remote = " Only local files are read: download it first." if "://" in path else ""
            raise DataError(f"Cannot read {label}: there is no file {path!r}.{remote}")
    if not found:
        raise DataError(f"Cannot read {label}: there are no data files in {listing(paths)}.")
    for file, count in Counter(os.path.realpath(file) for file, _ in found).items():
        if count > 1:
            raise DataError(f"{file!r} is in {label} {count} times. List each file once.")
    return {file: _hive_keys(keyed) for file, keyed in found}


def _folder(folder: str, label: str) -> list[str]:
    if os.path.isdir(os.path.join(folder, "_delta_log")):
        raise DataError(
            f"Cannot read {label}: {folder!r} is a Delta table, whose files include deleted rows. "
            "Open it with Polars or DuckDB and pass that."
        )
    files: list[str] = []
    skipped: list[str] = []
    for path in sorted(_walk(folder), key=_natural):
        known = _TEXT_NAME.search(path) or Path(path).suffix.lower() in _SUFFIXES
        bare = not Path(path).suffix and file_format(path, path) != "text"
        (files if known or bare else skipped).append(path)
    formats = {
        _SUFFIXES.get(Path(path).suffix.lower(), "text") for path in files if Path(path).suffix
    }
    if len(formats) > 1:
        raise DataError(
            f"Cannot read {label}: {folder!r} holds files of several formats "
            f"({', '.join(sorted(formats))}), which may repeat the same rows. Choose with a "
            f"pattern, such as {os.path.join(folder, '*' + Path(files[0]).suffix)!r}."
        )
    if files and skipped:
        warn(f"Files of unknown format were left out of {label}: {listing(skipped)}.")
    return files


def _walk(folder: str) -> Iterator[str]:
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise DataError(f"Cannot list the folder {folder!r}: {error}") from error
    for name in names:
        path = os.path.join(folder, name)
        if "=" in name and not name.startswith(".") or not _NOT_DATA.search(name):
            yield from _walk(path) if os.path.isdir(path) else [path]


def _natural(path: str) -> list[str | int]:
    """Sort part-2 before part-10."""
    return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"(\d+)", path))]


def _hive_keys(path: str) -> dict[str, str]:
    pairs = [part.split("=", 1) for part in Path(path).parent.parts if "=" in part]
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
