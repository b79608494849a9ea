"""Tables that Python itself holds: frames, and lists and iterators of tables.

An iterator gives its rows only once. A second reading is therefore refused, and never given just
the rows that are left. For fits that need several passes, its rows are spooled to a temporary file.
"""

from __future__ import annotations

import itertools
import os
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.io.base import BINARY_LABELS, Block, Pieces, Source, T, block_rows, sliced
from ssinference.io.columns import family, positions
from ssinference.io.identifiers import undecided
from ssinference.io.readers import nested
from ssinference.io.readers.base import EmptyFileError
from ssinference.io.readers.formats import refuse_repeats

# Frames in memory, and what converts to one.

# Up to this many cells, copying columns is quicker than making views of them.
_SMALL_CELLS = 50_000


class FrameSource(Source):
    """A table in memory, which is sliced and never copied. Its index's named levels are columns."""

    uniform = True
    frame: pd.DataFrame

    def __init__(self, table: Any, label: str) -> None:
        super().__init__(label)
        frame = table if isinstance(table, pd.DataFrame) else _to_frame(table, label)
        # The shallow copy keeps later changes to the caller's columns out of a model, and pandas
        # selects from an index of objects quicker than from one of Arrow strings.
        self.frame = frame.copy(deep=False)
        self.binary = frame.attrs.get(BINARY_LABELS, {})
        self.frame.attrs = {}
        self.columns = [str(name) for name in frame.columns.tolist()]
        self.frame.columns = pd.Index(self.columns, dtype=object)
        for level, name in enumerate(frame.index.names):
            if name is not None and str(name) not in self.columns:
                self.columns.append(str(name))
                self.frame[str(name)] = frame.index.get_level_values(level)

    def known_rows(self) -> int:
        return len(self.frame)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        yield None, self.collect(columns)

    def collect(
        self, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        if columns is None:
            return nested.with_single_items(self.frame)
        return nested.with_single_items(select(self.frame, self.columns, columns, self.name))

    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Block], T],
        merge: Callable[[T, T], T],
        **options: Any,
    ) -> T | None:
        rows = block_rows(options.get("chunk_size"), len(columns))
        if 0 < len(self.frame) <= rows and not options.get("progress"):
            return work(Block(self.collect(columns), self.name, 0))
        return super().reduce(columns, work, merge, **options)


def select(
    frame: pd.DataFrame, names: list[str], columns: Sequence[str], where: str
) -> pd.DataFrame:
    """Take columns without copying them, which `frame[columns]` does not promise."""
    columns = list(dict.fromkeys(columns))
    places = positions(names, columns, where)
    if columns == names:
        return frame
    if len(frame) * len(places) <= _SMALL_CELLS:
        return frame.take(np.array(places, dtype=np.intp), axis=1)
    first = places[0] if places else 0
    if places == list(range(first, first + len(places))):
        return frame.iloc[:, first : first + len(places)]
    views = {name: frame.iloc[:, at] for name, at in zip(columns, places, strict=True)}
    return pd.DataFrame(views, copy=False)


def _to_frame(table: Any, label: str) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        if table.name is None:
            raise DataError(f"The Series given as {label} has no name. Name it with .rename('x').")
        return table.to_frame()
    if isinstance(table, list | tuple):
        return _from_records(table, label)
    names = table.dtype.names if hasattr(table, "dtype") else table
    try:
        return pd.DataFrame({name: table[name] for name in names}, copy=False)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Cannot use {label}: its columns must be 1-D and of one length ({error})."
        ) from error


def holds_records(table: Any) -> bool:
    """Whether a table is a list with a dict for each row, and not one of dicts of columns."""
    if not isinstance(table, list | tuple) or not all(isinstance(row, Mapping) for row in table):
        return False
    values = (value for row in table for value in row.values())
    return any(
        isinstance(value, Mapping) or not pd.api.types.is_list_like(value) for value in values
    )


def _from_records(table: Sequence[Mapping], label: str) -> pd.DataFrame:
    """Make a frame of dicts. A nested field gets a dotted name, as it does in a JSON file."""
    records = [row if type(row) is dict else dict(row) for row in table]
    columns = {}
    for path in nested.column_paths(nested.field_types(records)):
        name = nested.dotted(path)
        if name in columns:
            raise DataError(f"The field {name!r} of {label} is spelled in two ways. Rename one.")
        columns[name] = nested.as_series(nested.field_values(records, path))
    return pd.DataFrame(columns, index=pd.RangeIndex(len(records)), copy=False)


# Streams that give their rows only once.

_WAY_OUT = "Make a new iterator, or pass a path or a list of frames, which can be read again."
_claims: dict[int, _Claim] = {}


@dataclass
class _Claim:
    """What has been taken from a one-shot stream. Every source made from the stream shares it."""

    key: int
    peeked: list[Any] = field(default_factory=list)
    started: bool = False
    # Keeps the key from being reused, for streams that allow no weak reference.
    stream: object = None
    # An iterable may hide a single iterator. To notice that, the repr of its first table is kept
    # until it has been read to the end. It becomes None if another start gives another table.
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


def claim_on(stream: object) -> _Claim:
    """Find the claim on a stream, so that a second model cannot read just what is left of it."""
    key = id(stream)
    if key not in _claims:
        _claims[key] = _Claim(key)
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


# Lists and iterators of tables.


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
        self._claim = claim_on(chunks) if self.one_shot else _Claim(0)
        self._opened: Iterator[Any] | None = None
        self._paths: dict[int, tuple[str, ...]] = {}
        # One file may have codes such as 09, and the next only 10. So an identifier that any chunk
        # has given as text is read as text from every chunk, from the next pass on.
        self._seen_as_text: set[str] = set()
        self._read_as_text: set[str] = set()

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
        peeked = self._claim.peeked
        while not (names := _names_of(self._open(peeked[-1], len(peeked)))):
            following = self._take(self._opened or iter(self._chunks), len(peeked) + 1)
            if not following:
                break
            peeked += following
        return names

    def _begin(self) -> tuple[Iterator[Any], list[Any]]:
        """Start on the tables, and refuse an iterable that goes on where an earlier look ended."""
        iterator = iter(self._chunks)
        taken = self._take(iterator, 1)
        if self.may_be_one_shot and taken:
            shared = claim_on(self._chunks)
            opening = repr(taken[0])
            shared.opening = opening if shared.opening in ("", opening) else None
        return iterator, taken

    def _has_unsettled_types(self) -> bool:
        return not self.one_shot and not self._seen_as_text <= self._read_as_text

    def _settle_types(self) -> None:
        self._read_as_text |= self._seen_as_text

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
        self._settle_types()
        identifiers = set(undecided(text)).intersection(columns)
        if isinstance(text, Mapping):
            text = {**text, **dict.fromkeys(identifiers & self._read_as_text, ())}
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
                as_text = [name for name in identifiers if family(frame[name]) == "text"]
                self._seen_as_text.update(as_text)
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


def _names_of(chunk: Source) -> list[str]:
    try:
        return chunk.columns
    except EmptyFileError:
        return []


# A stream's rows in a temporary file, for fits that pass over them several times.


def spooled(source: Source) -> Source:
    """Return a source whose first pass can be repeated. Most sources are returned as they are."""
    return SpooledSource(source) if source.one_shot or source.may_be_one_shot else source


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


def _cut(pieces: Pieces, rows: int) -> Pieces:
    for part, frame in pieces:
        for block in sliced(frame, "", 0, rows):
            yield part, block.frame
