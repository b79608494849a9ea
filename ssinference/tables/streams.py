"""Lists and iterators of tables."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ssinference.errors import DataError
from ssinference.tables.base import Pieces, Source
from ssinference.tables.checks import positions

_WAY_OUT = "Make a new one, or pass something that can be read again: a path or a list of frames."


@dataclass
class Claim:
    """What has been taken from a one-shot stream. Every source made from the stream shares it."""

    key: int
    peeked: list[Any] = field(default_factory=list)
    started: bool = False
    # Keeps the key from being reused, for streams that allow no weak reference.
    stream: object = None

    def start(self, name: str) -> None:
        if self.started:
            raise DataError(
                f"Cannot read {name} again: it is an iterator or stream, which gives its rows "
                f"only once, and they have been taken. {_WAY_OUT}"
            )
        self.started = True

    def finish(self) -> None:
        """Forget an exhausted stream: whoever reads it next finds it empty, and says so."""
        _claims.pop(self.key, None)


_claims: dict[int, Claim] = {}


def claim_on(stream: object) -> Claim:
    """Find the claim on a stream, so that a second model cannot read just what is left of it."""
    key = id(stream)
    if key not in _claims:
        _claims[key] = Claim(key)
        try:
            weakref.finalize(stream, _claims.pop, key, None)
        except TypeError:
            _claims[key].stream = stream
    return _claims[key]


def nothing_in(name: str) -> DataError:
    """Word the error for an iterable that gave no tables."""
    return DataError(
        f"Nothing came from {name}: it is empty, or it is an iterator or stream that has already "
        f"been read, and those give their rows only once. {_WAY_OUT}"
    )


class ChunkSource(Source):
    """An iterable whose items are tables of any kind."""

    def __init__(
        self, chunks: Iterable[Any], label: str, open_table: Callable[[Any, str], Source]
    ) -> None:
        super().__init__(label)
        self._chunks = chunks
        self._open_table = open_table
        self.one_shot = isinstance(chunks, Iterator)
        self._claim = claim_on(chunks) if self.one_shot else Claim(0)
        self._opened: Iterator[Any] | None = None
        self._paths: dict[int, tuple[str, ...]] = {}

    @property
    def paths(self) -> tuple[str, ...]:
        if isinstance(self._chunks, list | tuple):
            for number, chunk in enumerate(self._chunks, 1):
                if number not in self._paths:
                    self._open(chunk, number)
        return tuple(itertools.chain.from_iterable(self._paths.values()))

    def read_names(self) -> list[str]:
        if self._claim.started:
            self._claim.start(self.name)
        if not self._claim.peeked:
            # The first pass goes on from here, as an iterable may hide a single iterator.
            self._opened = iter(self._chunks)
            self._claim.peeked = self._take(self._opened, 1)
        if not self._claim.peeked:
            self._claim.finish()
            raise nothing_in(self.name)
        return self._open(self._claim.peeked[0], 1).columns

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        if self.one_shot:
            self._claim.start(self.name)
        iterator = iter(self._chunks) if self._opened is None else self._opened
        taken, self._claim.peeked, self._opened = self._claim.peeked, [], None
        for number in itertools.count(1):
            taken = taken or self._take(iterator, number)
            if not taken:
                break
            chunk = self._open(taken.pop(), number)
            if not chunk.columns and chunk.known_rows() == 0:
                continue
            positions(chunk.columns, columns, chunk.name)
            for part, frame in chunk.pieces(columns, text, rows):
                yield f"chunk {number}" + (f", {part}" if part else ""), frame
        self._claim.finish()
        if number == 1:
            raise nothing_in(self.name)

    def _open(self, chunk: Any, number: int) -> Source:
        where = self.where(f"chunk {number}")
        if isinstance(chunk, list | tuple):
            raise DataError(
                f"Cannot use {where}: it is a {type(chunk).__name__}, and each item of a list or "
                "iterator must be a table. Put rows in a pandas DataFrame first."
            )
        source = self._open_table(chunk, where)
        self._paths[number] = source.paths
        return source

    def _take(self, iterator: Iterator[Any], number: int) -> list[Any]:
        try:
            return list(itertools.islice(iterator, 1))
        except DataError:
            raise
        except (ValueError, OSError, EOFError) as error:
            if "closed file" in str(error) and number == 1:
                raise nothing_in(self.name) from error
            raise DataError(f"Cannot read {self.where(f'chunk {number}')}: {error}") from error
