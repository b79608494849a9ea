"""Arrow, Polars and DuckDB tables, which all arrive as Arrow record batches."""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
import warnings
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssinference.errors import DataError
from ssinference.io.base import Pieces, Source
from ssinference.io.columns import positions
from ssinference.io.readers.arrow import CHECKSUMS, ParquetFile, column_names, frames, reading
from ssinference.io.readers.base import first_line
from ssinference.io.readers.formats import refuse_lakes
from ssinference.io.streams import claim_on, duckdb_cuts_streams, nothing_in, warn_if_cut_short


class _BatchSource(Source):
    """A table with one schema. A kind defines `batches`."""

    uniform = True

    def __init__(self, table: Any, label: str) -> None:
        super().__init__(label)
        self.table = table

    def read_names(self) -> list[str]:
        return column_names(self.table.schema)

    def batches(self, columns: list[str], rows: int) -> Iterable[Any]:
        raise NotImplementedError

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        with reading(self.name):
            # With no columns asked for, one is still read, to count the rows.
            batches = self.batches(columns or self.columns[:1], max(rows, 10_000))
            for frame in frames(batches, columns, rows):
                yield None, frame


class TableSource(_BatchSource):
    """An Arrow Table or RecordBatch."""

    def known_rows(self) -> int:
        return int(self.table.num_rows)

    def batches(self, columns: list[str], rows: int) -> Iterable[Any]:
        return [self.table] if isinstance(self.table, pa.RecordBatch) else self.table.to_batches()


class HuggingFaceSource(_BatchSource):
    """A Hugging Face Dataset. A nested field has a dotted name, as in a JSON file."""

    def __init__(self, dataset: Any, label: str) -> None:
        # Not its `data`, which still has the rows and order from before `select` or `shuffle`.
        super().__init__(dataset.with_format("arrow"), label)

    def read_names(self) -> list[str]:
        return column_names(_flattened(self.table[:0]).schema)

    def known_rows(self) -> int:
        return len(self.table)

    def batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        features = self.table.features
        parents = [name for name in features if any(column.startswith(name) for column in columns)]
        for batch in self.table.select_columns(parents).iter(rows):
            table = _flattened(batch).select(columns)
            for at, name in enumerate(columns):
                if hasattr(features.get(name), "int2str"):  # a ClassLabel, in which -1 is no label
                    codes = table[name]
                    table = table.set_column(at, name, pc.if_else(pc.equal(codes, -1), None, codes))
            yield from table.combine_chunks().to_batches()


def _flattened(table: Any) -> Any:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


class ScannerSource(_BatchSource):
    """An Arrow Scanner, whose columns and read-ahead are its maker's choice."""

    def read_names(self) -> list[str]:
        return column_names(self.table.projected_schema)

    def batches(self, columns: list[str], rows: int) -> Iterable[Any]:
        return self._checked_batches(self.table, columns, verify=bool(CHECKSUMS))

    def _checked_batches(self, scanner: Any, columns: list[str], verify: bool) -> Iterator[Any]:
        """Check each file as its rows arrive, since Arrow fills a column it lacks with nulls."""
        import pyarrow.dataset as ds

        in_schema = set(scanner.dataset_schema.names)
        plain = [name for name in columns if name in in_schema]
        seen = set()
        for batch, fragment in scanner.scan_batches():
            if isinstance(fragment, ds.FileFragment) and fragment.path not in seen:
                seen.add(fragment.path)
                stored, _ = self._stored(fragment, plain)
                if verify and isinstance(fragment, ds.ParquetFileFragment):
                    # The scanner is made already, so only a reading of our own tests checksums.
                    deque(parquet_frames(fragment, stored, 0, self.where(fragment.path)), maxlen=0)
            yield batch

    def _stored(self, fragment: Any, columns: list[str]) -> tuple[list[str], dict[str, Any]]:
        """Split the columns into those in a file and the values that its path gives."""
        import pyarrow.dataset as ds

        where = self.where(fragment.path)
        if _is_local(fragment):
            refuse_lakes([fragment.path], self.label, chosen=True)
        keys = ds.get_partition_keys(fragment.partition_expression)
        with reading(where):
            names = fragment.physical_schema.names
        stored = [name for name in columns if name not in keys or name in names]
        positions(names, stored, where)
        return stored, keys


def _is_local(dataset: Any) -> bool:
    filesystem = getattr(dataset, "filesystem", None)
    return getattr(filesystem, "type_name", "") == "local"


def parquet_frames(
    fragment: Any, columns: list[str], rows: int, where: str
) -> Iterator[pd.DataFrame]:
    """Read one Parquet file of a dataset, or the row groups of it that the dataset has."""
    with reading(where), fragment.open() as opened:
        file = ParquetFile(opened, where, [group.id for group in fragment.row_groups])
        positions(file.names, columns, where)
        yield from file.read(columns, (), rows)


class DatasetSource(ScannerSource):
    """An Arrow Dataset. Parquet files are read directly, as its own scanner reads far ahead."""

    uniform = False

    def read_names(self) -> list[str]:
        return column_names(self.table.schema)

    def _fragments(self) -> list[Any]:
        try:
            return list(self.table.get_fragments())
        except ValueError:  # a filtered dataset does not show its files
            return []

    @property
    def paths(self) -> tuple[str, ...]:
        # Two filters may well take different rows from the same files.
        if not (_is_local(self.table) and self._fragments()):
            return ()
        return tuple(map(os.path.realpath, self.table.files))

    def batches(self, columns: list[str], rows: int) -> Iterable[Any]:
        import pyarrow.dataset as ds

        options = {"batch_size": rows, "batch_readahead": 1, "fragment_readahead": 1}
        file_format: Any = getattr(self.table, "format", None)
        is_parquet = isinstance(file_format, ds.ParquetFileFormat)
        usual = ds.ParquetFragmentScanOptions()
        if is_parquet and file_format.default_fragment_scan_options.equals(usual):
            options["fragment_scan_options"] = ds.ParquetFragmentScanOptions(**CHECKSUMS)
        scanner = self.table.scanner(columns=columns, **options)
        verify = bool(CHECKSUMS) and "fragment_scan_options" not in options
        return self._checked_batches(scanner, columns, verify)

    def pieces(self, columns: list[str], text: Collection[str], rows: int) -> Pieces:
        import pyarrow.dataset as ds

        fragments = self._fragments()
        if not fragments or not all(isinstance(f, ds.ParquetFileFragment) for f in fragments):
            yield from super().pieces(columns, text, rows)
            return
        for fragment in fragments:
            stored, keys = self._stored(fragment, columns)
            for frame in parquet_frames(fragment, stored, rows, self.where(fragment.path)):
                for name in set(columns) - set(stored):
                    frame[name] = pd.Series([keys[name]]).repeat(len(frame)).array
                yield fragment.path, frame[columns]


class StreamSource(_BatchSource):
    """An Arrow RecordBatchReader, or any object that exports an Arrow stream."""

    one_shot = True

    def __init__(self, stream: Any, label: str) -> None:
        self._stream = stream  # kept alive, as the claim goes with it
        self._claim = claim_on(stream)
        with reading(label):
            super().__init__(_as_reader(stream), label)

    def batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        self._claim.start(self.name)
        opening = list(itertools.islice(self.table, 1))
        if not opening:
            raise nothing_in(self.name)
        sizes = {opening[0].num_rows}
        yield opening.pop()
        for batch in self.table:
            sizes.add(batch.num_rows)
            yield batch
        self._claim.finish()
        warn_if_cut_short(sizes, self.name)


def _as_reader(stream: Any) -> Any:
    if isinstance(stream, pa.RecordBatchReader):
        return stream
    if hasattr(pa.RecordBatchReader, "from_stream"):
        return pa.RecordBatchReader.from_stream(stream)
    return pa.table(stream).to_reader()  # pyarrow 14 can only take it whole


@contextmanager
def _querying(library: str, name: str) -> Iterator[None]:
    module = sys.modules[library]
    failure = module.Error if library == "duckdb" else module.exceptions.PolarsError
    try:
        yield
    except (failure, OSError) as error:
        raise DataError(f"Cannot read {name}: {first_line(error)}") from error


class PolarsSource(_BatchSource):
    """A Polars DataFrame or LazyFrame."""

    def read_names(self) -> list[str]:
        with _querying("polars", self.name):
            return list(self.table.collect_schema().names())

    def known_rows(self) -> int | None:
        is_eager = hasattr(type(self.table), "height")
        return self.table.height if is_eager else None

    def batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        import polars as pl

        with _querying("polars", self.name):
            for frame in self._frames(self._selected(columns), rows):
                # Unlike an Enum's, the order of a Categorical's levels is an accident.
                plain = frame.with_columns(pl.col(pl.Categorical).cast(pl.String))
                yield from plain.to_arrow().to_batches()

    def _selected(self, columns: list[str]) -> Any:
        import polars as pl

        # By position, as Polars takes some names for patterns.
        selected = self.table.select(pl.nth(positions(self.columns, columns, self.name)))
        types = selected.collect_schema()
        objects = [name for name, kind in types.items() if kind == pl.Object]
        if objects:  # Arrow would be given their addresses
            raise DataError(
                f"Column {objects[0]!r} of {self.name} holds Python objects. Give it a type of "
                "Polars' own, such as String or Float64, with map_elements()."
            )
        # Arrow has no integers of 128 bits. The cast refuses a value that does not fit.
        wide = {kind for kind in types.values() if str(kind) in ("Int128", "UInt128")}
        return selected.cast(dict.fromkeys(wide, pl.Int64)) if wide else selected

    def _frames(self, table: Any, rows: int) -> Iterator[Any]:
        import polars as pl

        if isinstance(table, pl.DataFrame):
            yield from table.iter_slices(rows)
        elif hasattr(table, "collect_batches"):
            yield from table.collect_batches(chunk_size=rows)
        else:
            yield from _through_file(table, rows)


def _through_file(lazy: Any, rows: int) -> Iterator[Any]:
    """Stream a query in older Polars, which streams only into a file, and only some queries."""
    import polars as pl
    import pyarrow.parquet as pq

    schema = lazy.collect_schema()
    coded = {name: kind for name, kind in schema.items() if kind in (pl.Enum, pl.Categorical)}
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "rows.parquet")
        try:
            lazy.cast(dict.fromkeys(coded, pl.String)).sink_parquet(path, compression="lz4")
        except pl.exceptions.InvalidOperationError:
            yield from lazy.collect().iter_slices(rows)
            return
        with pq.ParquetFile(path) as file:
            for batch in file.iter_batches(rows):
                yield pl.from_arrow(batch).cast(coded)


def _duckdb_reader(query: Any, rows: int) -> Any:
    for method in ("to_arrow_reader", "fetch_arrow_reader", "fetch_record_batch"):
        if hasattr(type(query), method):
            return getattr(query, method)(rows)
    raise DataError("This version of DuckDB cannot stream to Arrow: pass query.df().")


class RelationSource(_BatchSource):
    """A DuckDB relation, which runs again for each pass."""

    is_query = True

    def read_names(self) -> list[str]:
        return list(self.table.columns)

    def batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        count = 0
        with _querying("duckdb", self.name):
            query, names = self._selected(columns)
            places = positions(names, columns, self.name)
            with _duckdb_reader(query, rows) as reader:
                for batch in reader:
                    count += batch.num_rows
                    arrays = [batch.column(at) for at in places]
                    yield pa.RecordBatch.from_arrays(arrays, names=columns)
            # A query that samples has no one count, which a second count shows.
            whole = self._count() if duckdb_cuts_streams() else count
            if count < whole and whole == self._count():
                raise DataError(
                    f"Only {count:,} of the {whole:,} rows of {self.name} arrived, as another "
                    "query ran on its connection. Give that query its own connection.cursor()."
                )

    def _selected(self, columns: list[str]) -> tuple[Any, list[str]]:
        """Give a query that has the columns, and the names of its columns in order."""
        caseless = Counter(name.lower() for name in self.columns)
        if any(caseless[name.lower()] > 1 for name in columns):  # DuckDB cannot tell those apart
            return self.table, self.columns
        quoted = ('"' + name.replace('"', '""') + '"' for name in columns)
        return self.table.project(", ".join(quoted)), columns

    def _count(self) -> int:
        return int(self.table.aggregate("count(*)").fetchall()[0][0])


def cursor_source(cursor: Any, label: str) -> Source:
    """Take a DuckDB cursor's result now, before another query replaces it."""
    try:
        with _querying("duckdb", label), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # DuckDB advises relations here, as the docs do
            reader = _duckdb_reader(cursor, 100_000)
        if reader is None:
            raise DataError(f"Cannot read {label}: no result is open")
        return StreamSource(reader, label)
    except DataError as error:
        raise DataError(
            f"{error}. A DuckDB cursor gives the rows of its last query only once: pass "
            "connection.sql(query), which can be read again."
        ) from error
