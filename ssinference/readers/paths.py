"""Turn a path, folder, pattern or list of them into files."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from ssinference.errors import DataError, listing, warn
from ssinference.readers.formats import COMPRESSED, file_format, named_format
from ssinference.readers.lakes import refuse_lakes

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
    unpacked = Counter(COMPRESSED.sub("", path) for path in files)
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
