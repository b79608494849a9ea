"""Keep the rows of a stream in a temporary file, for fits that pass over them several times."""

from __future__ import annotations

import itertools
import os
import pickle
import tempfile
import weakref
from collections.abc import Collection
from typing import IO

from ssinference.errors import DataError, listing
from ssinference.tables.base import Pieces, Source, sliced


def spooled(source: Source) -> Source:
    """Return a source whose first pass can be repeated. Most sources are returned as they are."""
    return SpooledSource(source) if source.one_shot or source.may_be_one_shot else source


def _cut(pieces: Pieces, rows: int) -> Pieces:
    for part, frame in pieces:
        for block in sliced(frame, "", 0, rows):
            yield part, block.frame


class SpooledSource(Source):
    """A one-shot source, with a copy on disk of the columns that its first pass read."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.label)
        self.name, self.uniform = source.name, source.uniform
        self._source = source
        self._kept: list[str] = []
        self._unread: Pieces | None = None
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []
        self._failure: str | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return self._source.paths

    def read_names(self) -> list[str]:
        return self._source.columns

    def where(self, part: str | None) -> str:
        return self._source.where(part)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        needs_more = not set(columns) <= set(self._kept)
        if self._unread is None or (needs_more and not self._source.one_shot):
            self._kept = columns
            self._unread = _cut(self._source.pieces(columns, text, rows), rows)
            self._offsets = []
            self._failure = None
        if lacking := [name for name in columns if name not in self._kept]:
            raise DataError(
                f"Cannot read {listing(lacking)} from {self.name}: it is an iterator or stream, "
                "which gives its rows only once, and only the columns of the first fit were kept. "
                "Make a new model with a new iterator, or pass a path or a list of frames."
            )
        # A pass that was given up leaves the rest of the stream to the next one.
        for number in itertools.count():
            piece = self._load(number) if number < len(self._offsets) else self._advance()
            if piece is None:
                return
            part, frame = piece
            yield part, frame if columns == self._kept else frame[columns]

    def _load(self, number: int) -> tuple:
        assert self._file is not None
        self._file.seek(self._offsets[number])
        return pickle.load(self._file)  # safe, as no other process can open the file by name

    def _advance(self) -> tuple | None:
        """Take the next piece from the stream and store it; None at the end."""
        assert self._unread is not None
        if self._failure is not None:
            raise DataError(
                f"Cannot read {self.name} again: it is an iterator or stream, which gives its rows "
                f"only once, and the first reading failed ({self._failure}). Make a new "
                "model with a new iterator."
            )
        try:
            piece = next(self._unread, None)
            if piece is not None:
                self._store(piece)
        except BaseException as error:
            self._failure = str(error) or type(error).__name__
            raise
        return piece

    def _store(self, piece: tuple) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="ssinference-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(piece, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot keep the rows of {self.name} in a temporary file: {error}. Set TMPDIR to "
                "a folder with room, or pass a path or a list of frames."
            ) from error
        self._offsets.append(offset)
