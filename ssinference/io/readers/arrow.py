"""Arrow record batches as pandas frames, and the Parquet and Feather files that hold them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssinference.errors import DataError
from ssinference.io.readers.base import EXACT_IN_FLOAT, File, damaged, first_line
from ssinference.io.readers.nested import with_single_items

# Tiny batches are joined up to this many rows, as each conversion has a fixed cost.
_FEW_ROWS = 50_000
_HAS_CHECKSUMS = int(pa.__version__.split(".")[0]) > 14
CHECKSUMS = {"page_checksum_verification": True} if _HAS_CHECKSUMS else {}
_END_OF_STREAM = b"\xff" * 4 + bytes(4)


@contextmanager
def reading(where: str) -> Iterator[None]:
    """Name the table or file in whatever Arrow raises."""
    try:
        yield
    except DataError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = first_line(error)
        if cause.startswith("Unrecognized type"):
            raise DataError(
                f"Reading {where} needs a newer pyarrow ({cause}). Run: "
                "pip install --upgrade pyarrow"
            ) from error
        raise damaged(where, error) from error


def frames(
    batches: Iterable[Any], columns: list[str], rows: int, coded: Collection[str] = ()
) -> Iterator[pd.DataFrame]:
    """Convert the columns of record batches, in pieces of a useful size.

    `coded` names plain text that was read as a dictionary, whose order therefore means nothing.
    """
    held: list[Any] = []
    count = 0
    for batch in batches:
        # Work on many rows at once is no quicker, and the copies grow with it.
        step = max(rows, _FEW_ROWS)
        for first in range(0, batch.num_rows, step):
            held.append(batch.slice(first, step))
            count += held[-1].num_rows
            if count >= _FEW_ROWS:
                yield _frame(held, columns, count, coded)
                held = []
                count = 0
    if held:
        yield _frame(held, columns, count, coded)


def _frame(
    batches: list[Any], columns: list[str], count: int, coded: Collection[str]
) -> pd.DataFrame:
    data = {
        name: _column([batch.column(name) for batch in batches], name in coded) for name in columns
    }
    return with_single_items(pd.DataFrame(data, index=pd.RangeIndex(count), copy=False))


def _column(arrays: list[Any], sort: bool = False) -> Any:
    """Join and convert the pieces of one column. `sort` puts a dictionary's levels in order."""
    arrow_type = arrays[0].type
    if pa.types.is_dictionary(arrow_type):
        parts = [_categorical(array, sort) for array in arrays]
        return pd.api.types.union_categoricals(parts, sort) if len(parts) > 1 else parts[0]
    array = arrays[0] if len(arrays) == 1 else pa.concat_arrays(arrays)
    if _is_text(arrow_type):
        return _categorical(array.cast(pa.large_string()).dictionary_encode(), sort=True)
    if pa.types.is_decimal(arrow_type):
        return _decimals(array)
    if pa.types.is_null(arrow_type):
        return np.full(len(array), np.nan)
    if pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        if lengths.max(initial=0) <= 1 and not pa.types.is_nested(arrow_type.value_type):
            items = pa.array(lengths.cumsum() - 1, mask=lengths == 0)
            return _column([array.flatten().take(items)])
    if array.null_count and pa.types.is_boolean(arrow_type):
        return pd.BooleanDtype().__from_arrow__(array)
    if array.null_count and pa.types.is_integer(arrow_type):
        filled = array.fill_null(0).to_numpy()
        largest = max(int(filled.max()), -int(filled.min()))
        if largest >= EXACT_IN_FLOAT:
            return pd.arrays.IntegerArray(filled, array.is_null().to_numpy(zero_copy_only=False))
    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type):
        return array.to_numpy(zero_copy_only=False)
    return array.to_pandas(date_as_object=False)


def _decimals(array: Any) -> Any:
    """Convert decimals through text, since the direct cast is not correctly rounded."""
    written = array.cast(pa.string())
    if array.type.scale == 0:
        with suppress(pa.ArrowInvalid):  # too long for an integer
            return _column([written.cast(pa.int64())])
    return _column([written.cast(pa.float64())])


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _categorical(array: Any, sort: bool) -> pd.Categorical:
    levels = array.dictionary
    if _is_text(levels.type):
        levels = levels.cast(pa.large_string())
    # A dictionary may hold nulls and repeats, and categories may not.
    recode, categories = pd.factorize(levels.to_pandas(date_as_object=False), sort=sort)
    indices = array.indices.cast(pa.int32())
    if indices.null_count:
        indices = indices.fill_null(-1)
    # The narrow type that pandas keeps codes in spares it a copy.
    code_type = np.min_scalar_type(-len(categories) - 2)
    lookup = np.append(recode, -1).astype(code_type)
    return pd.Categorical.from_codes(lookup[indices.to_numpy()], categories)


def column_names(schema: Any) -> list[str]:
    """List a schema's names, without the row index that pandas may have saved."""
    return [name for name in schema.names if not re.fullmatch(r"__index_level_\d+__", name)]


def _saved_range(schema: Any, count_rows: Callable[[], int]) -> dict[str, range]:
    """Find a named index of consecutive numbers, which pandas saves as metadata and no column."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == count_rows():  # or else the rows have changed since
                return {str(index["name"]): numbers}
    return {}


class _ArrowFile(File):
    """A file with an Arrow schema. A format defines `stored_frames`."""

    def __init__(self, schema: Any, count_rows: Callable[[], int]) -> None:
        self.schema = schema
        self._ranges = _saved_range(schema, count_rows)
        self.names = [*column_names(schema), *self._ranges]
        self.factors = {field.name for field in schema if pa.types.is_dictionary(field.type)}

    def stored_frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        start = 0
        for frame in self.stored_frames(
            [name for name in columns if name not in self._ranges], rows
        ):
            for name in self._ranges.keys() & columns:
                numbers = self._ranges[name][start : start + len(frame)]
                frame[name] = np.arange(numbers.start, numbers.stop, numbers.step)
            start += len(frame)
            yield frame


class ParquetFile(_ArrowFile):
    """One Parquet file, read through a small buffer however large its row groups are."""

    def __init__(self, file: Any, where: str, row_groups: list[int] | None = None) -> None:
        import pyarrow.parquet as pq

        self.file, self.where, self.row_groups = file, where, row_groups
        with reading(where), pq.ParquetFile(file, pre_buffer=False) as opened:
            self.metadata = opened.metadata
            super().__init__(opened.schema_arrow, lambda: self.metadata.num_rows)
        self.rows = self.metadata.num_rows

    def stored_frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet as pq

        groups = range(self.metadata.num_row_groups) if self.row_groups is None else self.row_groups
        expected = sum(self.metadata.row_group(group).num_rows for group in groups)
        if not expected:
            return
        coded = self._repetitive_text(columns)
        options = {"buffer_size": 1 << 20, "pre_buffer": False, **CHECKSUMS}
        count = 0
        with (
            reading(self.where),
            pq.ParquetFile(
                self.file, metadata=self.metadata, read_dictionary=coded, **options
            ) as file,
        ):
            # A reader a row group, since one reader keeps the buffers of every group it has read.
            batches = (
                batch
                for group in groups
                for batch in file.iter_batches(
                    max(rows, _FEW_ROWS), [group], columns or self.names[:1], use_threads=False
                )
            )
            for frame in frames(batches, columns, rows, coded):
                count += len(frame)
                yield frame
        if count != expected:
            raise damaged(self.where, f"it declares {expected:,} rows and holds {count:,}")

    def _repetitive_text(self, columns: list[str]) -> list[str]:
        """Text columns stored as short codes, which can be read without making the strings."""
        paths = [self.metadata.schema.column(at).path for at in range(self.metadata.num_columns)]
        counts = Counter(paths)
        position = {path: at for at, path in enumerate(paths)}
        groups = [self.metadata.row_group(at) for at in range(self.metadata.num_row_groups)]

        def is_coded(at: int) -> bool:
            # Arrow cannot read delta encodings as codes, and any row group may fall back on one.
            used = {encoding for group in groups for encoding in group.column(at).encodings}
            short = groups[0].column(at).total_uncompressed_size < 2 * groups[0].num_rows
            return short and not any(encoding.startswith("DELTA") for encoding in used)

        return [
            name
            for name in columns
            if _is_text(self.schema.field(name).type)
            and counts[name] == 1
            and is_coded(position[name])
        ]


class FeatherFile(_ArrowFile):
    """One Arrow IPC file or stream, read a record batch at a time."""

    def __init__(self, path: str, where: str) -> None:
        self.path, self.where = path, where
        with reading(where), pa.OSFile(path) as file:
            magic = file.read(6)
            if magic.startswith(b"FEA1"):
                raise DataError(
                    f"Cannot read {where}: it is in version 1 of Feather. Load it with "
                    "pandas.read_feather, and pass the frame."
                )
            self.is_stream = magic != b"ARROW1"
            file.seek(0)
            open_reader = pa.ipc.open_stream if self.is_stream else pa.ipc.open_file
            self.schema = open_reader(file).schema
            # A stream that is cut between two batches reads without complaint.
            if self.is_stream and file.read_at(8, file.size() - 8) != _END_OF_STREAM:
                raise OSError("the mark that ends an Arrow stream is missing")
        super().__init__(self.schema, lambda: sum(map(len, self.stored_frames([], 0))))

    def stored_frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        fields = sorted(map(self.schema.get_field_index, columns)) or [0]
        options = pa.ipc.IpcReadOptions(included_fields=fields)
        with reading(self.where), pa.OSFile(self.path) as file:
            if self.is_stream:
                batches = pa.ipc.open_stream(file, options=options)
            else:
                reader = pa.ipc.open_file(file, options=options)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from frames(map(_validated, batches), columns, rows)


def _validated(batch: Any) -> Any:
    batch.validate(full=True)  # Arrow trusts the offsets in a file, and a damaged one can crash it
    return batch
