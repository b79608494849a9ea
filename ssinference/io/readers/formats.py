"""From paths to opened files: which files a table has, and the format and the reader of each."""

from __future__ import annotations

import glob
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

from ssinference.errors import DataError, import_extra, listing, warn
from ssinference.io.readers.base import File, ReadOptions, empty
from ssinference.io.readers.cells import ColumnReader
from ssinference.io.readers.decoding import utf8_chunks
from ssinference.io.readers.delimited import DelimitedFile
from ssinference.io.readers.json_file import JsonFile, RecordParser
from ssinference.io.readers.spreadsheets import ExcelFile
from ssinference.io.readers.statistical import ReadstatFile, StataFile

# The format of one file.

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
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zip)$", re.IGNORECASE)
_UNREAD = re.compile(r"\.(rds|rdata|pkl|pickle|ods|xlsb|html?|xml)$", re.IGNORECASE)
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')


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
    from ssinference.io.readers.arrow import FeatherFile, ParquetFile

    file = ParquetFile(path, where) if format_name == "Parquet" else FeatherFile(path, where)
    if not (file.names or file.rows):
        raise empty(where)
    return file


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


def named_format(path: str) -> str | None:
    """Tell the format that a file's name suggests. Only text may be compressed."""
    suffix = Path(_COMPRESSED.sub("", path)).suffix.lower()
    format_name = _SUFFIXES.get(suffix)
    if _COMPRESSED.search(path) and format_name not in ("text", "JSON", "JSON Lines"):
        return None
    return format_name


def _begins_as_json(path: str, where: str, options: ReadOptions) -> bool:
    with closing(utf8_chunks(path, options.encoding, where, 1 << 12)) as chunks:
        return bool(_JSON.match(next(chunks, b"")))


# The files that a path, a folder, a pattern or a list of them stands for.

_NOT_DATA = re.compile(
    r"^(_|~\$)|^(readme|licen[sc]e)(\.txt)?$|\.(md|crc|sas7bcat)$", re.IGNORECASE
)
# A folder's table is in the first of these groups that it has. JSON is often metadata.
_PRECEDENCE = [
    {"text", "Parquet", "Feather", "Excel", "old Excel", "Stata"},
    {"JSON Lines", "SPSS", "SPSS portable", "SAS", "SAS transport"},
    {"JSON"},
]


def find_files(paths: Sequence[str], label: str) -> dict[str, dict[str, str]]:
    """List the files in order, each with the values that folders named `key=value` give it."""
    # Each file comes with the part of its path in which to look for keys.
    files: list[tuple[str, str]] = []
    named_singly = []
    for path in paths:
        if os.path.isdir(path):
            within = _data_files(_walk(path), path, label)
            files += [(file, os.path.relpath(file, path)) for file in within]
        elif os.path.isfile(path):
            files.append((path, path if len(paths) > 1 else ""))
            named_singly.append(path)
        elif os.path.exists(path):
            raise DataError(f"Cannot read {label} from a pipe or device: save it as a file first.")
        elif matches := glob.glob(path, recursive=True):
            matching = _data_files(_matched(path, matches), path, label)
            files += [(file, file) for file in matching]
        else:
            remote = " Only local files are read: download it first." if "://" in path else ""
            raise DataError(f"Cannot read {label}: there is no file {path!r}.{remote}")
    if not files:
        raise DataError(f"Cannot read {label}: there are no data files in {listing(paths)}.")
    refuse_lakes(named_singly, label, chosen=True)
    refuse_repeats((os.path.realpath(file) for file, _ in files), label)
    return {file: _hive_keys(keyed_part) for file, keyed_part in files}


def refuse_repeats(files: Iterable[str], label: str) -> None:
    """Refuse a table that has a file more than once. The paths must be real ones."""
    for file, count in Counter(files).items():
        if count > 1:
            raise DataError(f"{file!r} is in {label} {count} times. List each file once.")


def _matched(pattern: str, matches: list[str]) -> Iterator[str]:
    """Keep the matches that a folder would give, and those whose odd names the pattern spells."""
    spelled = set(Path(pattern).parts)
    for match in matches:
        if not any(map(_is_left_out, set(Path(match).parts) - spelled)):
            if os.path.isfile(match):
                yield match
            elif os.path.isdir(match) and "**" not in pattern:
                yield from _walk(match)


def _data_files(candidates: Iterable[str], given: str, label: str) -> list[str]:
    """Choose the table among the files of a folder or pattern."""
    paths = sorted(candidates, key=_natural)
    refuse_lakes(paths, label)
    formats = {path: _known_format(path) for path in paths}
    for group in _PRECEDENCE:
        files = [path for path in paths if formats[path] in group]
        if files:
            break
    if not files and not os.path.isdir(given):
        files = paths  # a pattern may choose files of any name
    kinds = sorted({str(formats[path]) for path in files})
    unpacked = Counter(_COMPRESSED.sub("", path) for path in files)
    if len(kinds) > 1 or len(unpacked) < len(files):
        held = "both packed and unpacked" if len(kinds) == 1 else ", ".join(kinds)
        pattern = os.path.join(os.path.dirname(files[0]), "*" + Path(files[0]).suffix)
        raise DataError(
            f"Cannot read {label}: {given!r} holds files of several formats ({held}), which may "
            f"repeat the same rows. Choose with a pattern, such as {pattern!r}."
        )
    if files and (skipped := sorted(set(paths) - set(files))):
        warn(
            f"Files of another or unknown format were left out of {label}: {listing(skipped)}. "
            "To choose the files yourself, pass a pattern or a list of paths."
        )
    return files


def _known_format(path: str) -> str | None:
    """Tell the format by the name, or by the first bytes if the name has no suffix."""
    if Path(path).suffix:
        return named_format(path)
    format_name = file_format(path, path)
    return None if format_name == "text" else format_name


def _is_left_out(name: str) -> bool:
    return name.startswith(".") or ("=" not in name and bool(_NOT_DATA.search(name)))


def _walk(folder: str) -> Iterator[str]:
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise DataError(f"Cannot list the folder {folder!r}: {error}.") from error
    for name in names:
        path = os.path.join(folder, name)
        if _is_left_out(name):
            continue
        if os.path.isdir(path):
            yield from _walk(path)
        else:
            yield path


def _natural(path: str) -> list[str | int]:
    """Sort part-2 before part-10."""
    runs = re.split(r"([0-9]+)", path)  # every second one is digits
    return [int(run) if at % 2 else run for at, run in enumerate(runs)]


def _hive_keys(path: str) -> dict[str, str]:
    pairs = [part.split("=", 1) for part in Path(path).parent.parts if "=" in part]
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


# Delta, Iceberg and Hudi tables, whose folders also hold rows that were deleted or replaced.

_MARKS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def refuse_lakes(files: Collection[str], label: str, chosen: bool = False) -> None:
    """Refuse the files of such a table. Files `chosen` one by one may be its live ones."""
    folders = {Path(os.path.abspath(file)).parent for file in files}
    ancestors = {ancestor for folder in folders for ancestor in folder.parents}
    for folder in sorted(folders | ancestors):
        for kind, mark in _MARKS.items():
            if not glob.glob(os.path.join(glob.escape(str(folder)), mark)):
                continue
            if not chosen or _removed(folder).intersection(map(os.path.abspath, files)):
                article = "an" if kind == "Iceberg" else "a"
                raise DataError(
                    f"Cannot read {label}: {str(folder)!r} is {article} {kind} table, whose files "
                    f"include deleted rows. Open it with a reader of {kind} tables, and pass the "
                    "result."
                )


def _removed(folder: Path) -> set[str]:
    """Replay a Delta log, to find the files that have lost some or all of their rows."""
    is_stale = {}
    for kind, action in _actions(folder):
        path = os.path.abspath(folder / unquote(action["path"]))
        is_stale[path] = kind == "remove" or bool(action.get("deletionVector"))
    return {path for path, stale in is_stale.items() if stale}


def _actions(folder: Path) -> Iterator[tuple[str, dict]]:
    for commit in sorted(folder.glob("_delta_log/*.json")):
        try:
            entries = [json.loads(line) for line in commit.read_bytes().splitlines() if line]
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot read the Delta log {str(commit)!r}: {error}.") from error
        for kind in ("remove", "add"):
            yield from ((kind, entry[kind]) for entry in entries if entry.get(kind))
