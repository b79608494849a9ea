"""The files that a command reads, which it must not write."""

from __future__ import annotations

import os
from collections.abc import Iterable

from ssinference.errors import DataError
from ssinference.io.files import scan_table
from ssinference.io.sources import as_source


def files_of(table: str, role: str = "labeled") -> tuple[str, ...]:
    """List the files that a name, a folder or a pattern stands for."""
    return as_source(scan_table(table), role).paths


def require_writable(flag: str, path: str, other_files: Iterable[str]) -> None:
    """Refuse, before a long pass, a file that cannot or must not be written."""
    target = os.path.realpath(os.path.expanduser(path))
    if not os.path.isdir(os.path.dirname(target)) or os.path.isdir(target):
        raise DataError(f"{flag} {path}: not a file in a folder that exists.")
    if target in map(os.path.realpath, other_files):
        raise DataError(f"{flag} {path} would overwrite another file of this command.")
