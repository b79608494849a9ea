"""The one way in which the package writes a file: whole, or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ssinference.errors import DataError


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty draft to write, which takes the place of `path` if the block succeeds.

    The draft is a hidden file in the same folder, with the same suffix, so the block may read it
    back to check it. On any failure it is removed, and a file that was at `path` is as it was.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))  # a link stays a link
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {os.fspath(path)}: it is not a regular file.")
    draft = target.with_name(f".draft-{uuid.uuid4().hex}{Path(path).suffix[:20]}")
    try:
        # The draft of a file that exists is private until it gets that file's permissions.
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        try:
            yield draft
            _replace(target, draft)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None:
            raise OSError(f"Cannot write {os.fspath(path)}. {error}") from None
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, draft: Path) -> None:
    with open(draft, "rb+") as file:
        os.fsync(file.fileno())  # or a crash could leave the new name on an empty file
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)
