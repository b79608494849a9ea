"""Lists and iterators of tables."""

from __future__ import annotations

import itertools
import sys
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ssinference.errors import DataError, warn
from ssinference.readers.base import EmptyFileError
from ssinference.readers.paths import refuse_repeats
from ssinference.tables.base import Block, Pieces, Source, T
from ssinference.tables.checks import family, positions
from ssinference.tables.frames import holds_records
from ssinference.tables.identifiers import undecided

_WAY_OUT = "Make a new iterator, or pass a path or a list of frames, which can be read again."


@dataclass
class Claim:
    """What has been taken from a one-shot stream. Every source made from the stream shares it."""

    key: int
    peeked: list[Any] = field(default_factory=list)
    started: bool = False
    # Keeps the key from being reused, for streams that allow no weak reference.
    stream: object = None
    # For an iterable that may hide one iterator: how its first table prints, until it is read
    # to the end. None once it has proved not to start afresh.
    opening: str | None = ""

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


def duckdb_cuts_streams() -> bool:
    """Whether a DuckDB is in use that ends a stream silently when its connection is used again."""
    version = getattr(sys.modules.get("duckdb"), "__version__", "")
    return version.startswith(("0.", "1."))


def warn_if_cut_short(sizes: set[int], name: str) -> None:
    """Warn of Arrow batches that end as DuckDB's do when they are cut off: on a full batch."""
    size = max(sizes)
    is_round = size > 0 and (size % 1000 == 0 or size % 1024 == 0)
    if duckdb_cuts_streams() and len(sizes) == 1 and is_round:
        warn(
            f"The last batch of {name} is a full one of {size:,} rows. If the batches come from "
            "DuckDB, another query on the same connection may have ended them early. Check the "
            "number of rows, or pass connection.sql(query), whose rows are counted."
        )


def _names_of(chunk: Source) -> list[str]:
    try:
        return chunk.columns
    except EmptyFileError:
        return []


class ChunkSource(Source):
    """An iterable whose items are tables of any kind."""

    def __init__(
        self, chunks: Iterable[Any], label: str, open_table: Callable[[Any, str], Source]
    ) -> None:
        super().__init__(label)
        self._chunks = chunks
        self._open_table = open_table
        self.one_shot = isinstance(chunks, Iterator)
        self.may_be_one_shot = not (self.one_shot or isinstance(chunks, Collection))
        self._claim = claim_on(chunks) if self.one_shot else Claim(0)
        self._opened: Iterator[Any] | None = None
        self._paths: dict[int, tuple[str, ...]] = {}
        self._written: set[str] = set()  # the identifiers that some chunk gave as text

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
            self._opened, self._claim.peeked = self._begin()
        if not self._claim.peeked:
            self._claim.finish()
            raise nothing_in(self.name)
        # Parts with nothing in them do not name the columns.
        while not (names := self._names(self._claim.peeked)):
            count = len(self._claim.peeked)
            self._claim.peeked += self._take(self._opened or iter(self._chunks), count + 1)
            if len(self._claim.peeked) == count:
                break
        return names

    def _names(self, peeked: list[Any]) -> list[str]:
        return _names_of(self._open(peeked[-1], len(peeked)))

    def _begin(self) -> tuple[Iterator[Any], list[Any]]:
        """Start on the tables, and refuse an iterable that goes on where an earlier look ended."""
        iterator = iter(self._chunks)
        taken = self._take(iterator, 1)
        if self.may_be_one_shot and taken:
            shared = claim_on(self._chunks)
            opening = repr(taken[0])
            shared.opening = opening if shared.opening in ("", opening) else None
        return iterator, taken

    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Block], T],
        merge: Callable[[T, T], T],
        **options: Any,
    ) -> T | None:
        """Make a pass, and another if one file had codes such as 09 and the next only 10."""
        known = len(self._written)
        try:
            return super().reduce(columns, work, merge, **options)
        except DataError:
            if self.one_shot or len(self._written) == known:
                raise
        return self.reduce(columns, work, merge, **options)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        if self.one_shot:
            self._claim.start(self.name)
        iterator = self._opened or iter(self._chunks)
        taken = self._claim.peeked
        if not taken:
            iterator, taken = self._begin()
        self._claim.peeked = []
        self._opened = None
        if self.may_be_one_shot and claim_on(self._chunks).opening is None:
            raise DataError(
                f"Cannot read {self.name}: it does not start from the same table each time, so it "
                f"may give its rows only once, and some have already been taken. {_WAY_OUT}"
            )
        identifiers = set(undecided(text)).intersection(columns)
        if isinstance(text, Mapping):
            text = {**text, **dict.fromkeys(identifiers & self._written, ())}
        files: set[str] = set()
        sizes: set[int] = set()  # of Arrow batches, and 0 for any other table
        for number in itertools.count(1):
            taken = taken or self._take(iterator, number)
            if not taken:
                break
            sizes.add(taken[0].num_rows if hasattr(type(taken[0]), "num_rows") else 0)
            chunk = self._open(taken.pop(0), number)
            refuse_repeats([*chunk.paths, *files.intersection(chunk.paths)], self.name)
            files.update(chunk.paths)
            if not _names_of(chunk) and not chunk.known_rows():
                continue
            positions(chunk.columns, columns, chunk.name)
            for part, frame in chunk.pieces(columns, text, rows):
                self._written.update(name for name in identifiers if family(frame[name]) == "text")
                yield f"chunk {number}" + (f", {part}" if part else ""), frame
            self.note_binary(chunk.binary)
        claim = claim_on(self._chunks) if self.may_be_one_shot else self._claim
        claim.finish()
        if number == 1:
            raise nothing_in(self.name)
        if self.one_shot:
            warn_if_cut_short(sizes, self.name)

    def _open(self, chunk: Any, number: int) -> Source:
        where = self.where(f"chunk {number}")
        if isinstance(chunk, list | tuple) and not chunk:  # a page of no records
            chunk = {}
        if isinstance(chunk, list | tuple) and not holds_records(chunk):
            raise DataError(
                f"Cannot use {where}: it is a {type(chunk).__name__}, and each item of a list or "
                "iterator must be a table. Put rows in a pandas DataFrame first."
            )
        if holds_records([chunk]) and not any(getattr(cell, "ndim", 0) for cell in chunk.values()):
            raise DataError(
                f"Cannot use {where}: it is one row, and each item of an iterator must be a table. "
                "Pass a list of the rows, as in list(rows)."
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
