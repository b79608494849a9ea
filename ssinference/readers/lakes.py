"""Delta, Iceberg and Hudi tables, whose folders also hold rows that were deleted or replaced."""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from urllib.parse import unquote

from ssinference.errors import DataError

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
