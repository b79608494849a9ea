"""JSON Lines, and JSON files of one array or object. A nested field has a dotted name.

The text is parsed a run of records at a time: by pyarrow where the fields are already known, and
otherwise by Python's parser.
"""

from __future__ import annotations

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing, warn
from ssinference.io.readers import limits, literals, nested
from ssinference.io.readers.base import File, ReadOptions, empty, parsing
from ssinference.io.readers.cells import ColumnReader, Converted, Hints, reader_for
from ssinference.io.readers.decoding import utf8_chunks
from ssinference.io.readers.nested import FieldPath, FieldTypes, Record, dotted

_HINTS = Hints(trust_point=True, commas_may_list=True, marks_text=True, has_null=True)
# Up to this much text, the columns are kept from the first reading, which spares a second.
_KEPT_BYTES = 128 << 20
# The line numbers of some rows, and each field's values: an array of numbers, or else a list.
_Part = tuple[Sequence[int], dict[FieldPath, Any]]


class JsonFile(File):
    """One file. It is read through for its names, as any row may bring a new field."""

    def __init__(self, parser: RecordParser, readers: dict[str, ColumnReader], whole: bool) -> None:
        self.parser, self.where, self.readers = parser, parser.where, readers
        self._types: nested.FieldTypes = {}
        self._kept: list[_Part] | None = []
        with parsing(self.where):
            self._survey(room=math.inf if whole else _KEPT_BYTES)
        self._paths: dict[str, list[FieldPath]] = {}
        for path in nested.column_paths(self._types):
            self._paths.setdefault(self._name_of(path), []).append(path)
        self.names = list(self._paths)
        if not self.names:
            raise empty(self.where)

    def _survey(self, room: float) -> None:
        """Count the rows and find the fields. Keep their values while there is room."""
        self.rows = 0
        for run in self.parser.runs(self._types):
            self.rows += len(run.numbers)
            types = nested.field_types(run.records)
            for path, held in types.items():
                self._types[path] = held.union(self._types.get(path, ()))
            limits.check_columns(len(self._types), limits.COLUMNS, self.where)
            room -= run.size
            is_sparse = len(types) * len(run.records) > run.size
            if room < 0 or is_sparse:
                self._kept = None
            if self._kept is not None:
                self._kept.append(_part(run, types, ()))

    def _name_of(self, path: FieldPath) -> str:
        name = nested.dotted(path)
        if len(name) > limits.JSON_NAME_LETTERS:
            raise DataError(
                f"The field {name[:40]!r} of {self.where} has a name over the limit of "
                f"{limits.JSON_NAME_LETTERS:,} letters. Shorten it."
            )
        return name

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        limits.check_columns(len(columns), limits.JSON_FIELDS, self.where)
        readers = [reader_for(self.readers, name, self.parser.options, text) for name in columns]
        for reader in readers:
            reader.begin_file(_HINTS, self.where)
        list_lengths = {name: set[int]() for name in columns}
        for numbers, by_path in self._parts(readers):
            data = {}
            for reader in readers:
                values = self._merged(reader.name, by_path, numbers)
                data[reader.name] = self._typed(reader, values, numbers, list_lengths[reader.name])
            yield pd.DataFrame(data, index=pd.RangeIndex(len(numbers)), copy=False)
        for name, lengths in list_lengths.items():
            if 1 in lengths and max(lengths) > 1:
                warn(
                    f"Column {name!r} of {self.where} has lists of one, which were read as their "
                    "items, and longer lists, which were kept as text. If it holds labels, give "
                    "each row one."
                )

    def _parts(self, readers: list[ColumnReader]) -> Iterator[_Part]:
        paths = []
        spelled = []  # fractions that may become text, where an array could not tell 1 from 1.0
        for reader in readers:
            for path in self._paths[reader.name]:
                paths.append(path)
                held = self._types[path]
                if float in held and (reader.kind == "text" or held - {int, float}):
                    spelled.append(path)
        if self._kept and not spelled:
            return iter(self._kept)
        runs = self.parser.runs({} if spelled else self._types)
        return (_part(run, paths, spelled) for run in runs)

    def _merged(self, name: str, by_path: dict[FieldPath, Any], numbers: Sequence[int]) -> Any:
        """Give a column's values. Its name may be spelled as a dotted key and as nested ones."""
        spellings = [by_path[path] for path in self._paths[name] if path in by_path]
        if len(spellings) == 1:
            return spellings[0]
        merged = [None] * len(numbers)
        for values in spellings:
            for row, value in pd.Series(values, dtype=object).dropna().items():
                if merged[row] is not None:
                    raise DataError(
                        f"The field {name!r} appears more than once in {self.parser.unit} "
                        f"{numbers[row]:,} of {self.where}. Rename one."
                    )
                merged[row] = value
        return merged

    def _typed(
        self, reader: ColumnReader, values: Any, numbers: Sequence[int], list_lengths: set[int]
    ) -> Any:
        """Convert a column, and note the lengths of its lists of plain values."""
        if isinstance(values, np.ndarray):
            if reader.accepts(Converted("numbers", values)):
                return values
            values = [int(value) if value % 1 == 0 else value for value in values.tolist()]
        types = set(map(type, values))
        if list in types:
            lists = (value for value in values if type(value) is list and value)
            list_lengths.update(len(items) for items in lists if type(items[0]) is not dict)
            cells = [_as_cell(nested.unwrapped(value)) for value in values]
        elif len(types - {type(None)}) > 1:  # 1 and True are one key of a dict
            cells = list(map(literals.as_cell, values))
        else:
            written = {value: literals.as_cell(value) for value in set(values)}
            cells = list(map(written.__getitem__, values))
        return reader.read(
            np.array(cells, object), lambda row: f"{self.parser.unit} {numbers[row]:,}"
        )


def _part(run: _RecordRun, paths: Collection[FieldPath], spelled: Collection[FieldPath]) -> _Part:
    """Give a run as columns. Those that are `spelled` stay lists."""
    if run.columns is not None:
        return run.numbers, run.columns
    columns: dict[FieldPath, Any] = {}
    for path in paths:
        values = nested.field_values(run.records, path)
        numbers = None if path in spelled else literals.as_array(values)
        columns[path] = values if numbers is None else numbers
    return run.numbers, columns


def _as_cell(value: Any) -> str:
    return literals.as_cell(json.dumps(value, ensure_ascii=False) if type(value) is list else value)


# From text to records, a run at a time.

_FILLED = re.compile(r"[^\s\ufeff\x1e]")  # some logs have those marks between records
# Python's parser takes this much first, to show Arrow the fields.
_OPENING_BYTES = 1 << 15


class _RecordRun(NamedTuple):
    """Consecutive rows, as records or else as columns, with their text's size and line numbers."""

    size: int
    numbers: Sequence[int]
    records: list[Record]
    columns: dict[FieldPath, Any] | None = None


class RecordParser:
    """Parses one file, which may be `alone` in its table. With `by_lines` each object is a row."""

    def __init__(
        self, path: str, where: str, options: ReadOptions, by_lines: bool, alone: bool
    ) -> None:
        self._alone = alone
        self.path, self.where, self.options = path, where, options
        # What the numbers of a run count.
        self.unit = "line"
        self._may_hold_rows = not by_lines
        self._decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)

    def runs(self, types: FieldTypes) -> Iterator[_RecordRun]:
        """Yield the rows. A run that has only fields of these `types` may come as columns."""
        runs = self._parsed(types)
        opening = list(itertools.islice(runs, 1))
        if opening and len(opening[0].records) == 1 and self._may_hold_rows:
            opening += itertools.islice(runs, 1)
            if len(opening) == 1:
                self.unit = "row"
                records = _rows_of(
                    opening[0].records[0], self.options.sheet, self.where, self._alone
                )
                opening = [_RecordRun(opening[0].size, range(1, len(records) + 1), records)]
        while opening:
            yield opening.pop(0)
        yield from runs
        self._decoder = json.JSONDecoder()  # repeated keys have been ruled out

    def _parsed(self, types: FieldTypes) -> Iterator[_RecordRun]:
        line = 1
        rest = ""  # the beginning of a value that ends in a later chunk
        tried = 0
        with closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks:
            first = next(chunks, b"")
            cut = first.find(b"}\n{", _OPENING_BYTES) + 2
            opening = [first[:cut], first[cut:]] if cut > 1 else [first]
            for chunk in itertools.chain(opening, chunks, [b""]):
                if types and not rest and (parsed := _bulk_parser()(chunk, types)):
                    rows, columns = parsed
                    yield _RecordRun(len(chunk), range(line, line + rows), [], columns)
                    line += rows
                    continue
                text = rest + chunk.decode()
                # A long value is tried again only when twice as much of it has come.
                if chunk and len(text) < min(2 * tried, limits.JSON_VALUE_BYTES):
                    rest = text
                    continue
                run = self._as_array(text, line) or self._one_by_one(text, line, more=bool(chunk))
                line += text.count("\n", 0, run.size)
                rest = text[run.size :]
                tried = len(rest)
                if run.records:
                    yield run

    def _as_array(self, text: str, line: int) -> _RecordRun | None:
        """Parse a run that has one sound object on each line; give None for any other."""
        count = text.count("\n")
        if text.count("}\n{") != count - 1 or count < 2:
            return None
        try:
            records = _objects(self._decoder.decode("[" + text.replace("}\n{", "},{") + "]"))
        except (ValueError, RecursionError):
            return None
        if len(records) != count:
            return None
        return _RecordRun(len(text), range(line, line + count), records)

    def _one_by_one(self, text: str, line: int, more: bool) -> _RecordRun:
        """Parse values that may span lines, up to the end of the last whole one."""
        at = 0
        lines: list[int] = []
        records: list[Record] = []
        while start := _FILLED.search(text, at):
            line += text.count("\n", at, start.start())
            at = start.start()
            try:
                value, end = self._decoder.raw_decode(text, at)
                records += _objects(value)
            except (ValueError, RecursionError) as error:
                goes_on = more and getattr(error, "pos", 0) >= len(text.rstrip())
                if goes_on and len(text) - at <= limits.JSON_VALUE_BYTES:
                    return _RecordRun(at, lines, records)
                raise self._syntax_error(error, text, at, line, goes_on) from None
            self._may_hold_rows &= isinstance(value, dict)
            lines += [line] * (len(records) - len(lines))
            line += text.count("\n", at, end)
            at = end
        return _RecordRun(len(text), lines, records)

    def _syntax_error(
        self, error: Exception, text: str, at: int, line: int, long: bool
    ) -> DataError:
        cause = str(getattr(error, "msg", error))[:200]
        if (within := line + text.count("\n", at, getattr(error, "pos", at))) > line + 1:
            cause += f" in line {within:,}"
        if long:
            cause = f"it is too long, as the limit is {limits.JSON_VALUE_BYTES >> 20} MB"
        return DataError(
            f"Cannot read the JSON that begins in line {line:,} of {self.where} "
            f"({text[at : at + 40].partition(chr(10))[0]!r}): {cause}. The file may be cut short "
            "or damaged. Correct it so that it holds one object a line, or one array of objects."
        )


def _bulk_parser() -> Callable[[bytes, FieldTypes], Any]:
    try:
        from ssinference.io.readers import json_arrow
    except ImportError:
        return lambda data, types: None
    return json_arrow.parse


def _objects(value: Any) -> list[Record]:
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, dict) for item in items):
        raise ValueError("it is not an object")
    return items


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"the field {name!r} appears more than once")
    return record


# The rows in a file that is one object, such as the log of an evaluation.

# A list that is this short, and under half as long as another, describes the run.
_FEW_ROWS = 10


def _rows_of(document: Record, wanted: str | None, where: str, alone: bool) -> list[Record]:
    """Give the rows under the key `wanted`, or else the long table that is nearest the top.

    A file that is not `alone` in its table is itself a row, if it has only short lists.
    """
    by_path = dict(_tables(document, ()))
    tables = {dotted(path): rows for path, rows in by_path.items()}
    longest = max(map(len, tables.values()), default=0)
    is_row = longest <= (0 if alone else _FEW_ROWS)
    if wanted == "" or (wanted is None and is_row):
        return [document]
    if wanted is not None:
        if wanted not in tables:
            raise DataError(
                f"There are no rows under the key {wanted!r} in {where}. It has rows under "
                f"{listing(tables) or 'no key'}."
            )
        return tables[wanted]
    half = longest / 2
    depth = min(len(path) for path, rows in by_path.items() if len(rows) >= half)
    least = min(_FEW_ROWS + 1, half)
    keys = [
        dotted(path) for path, rows in by_path.items() if len(path) <= depth and len(rows) >= least
    ]
    if len(keys) > 1:
        raise DataError(
            f"There are rows under several keys in {where}: {listing(keys)}. Choose one, as in "
            f"sheet={keys[0]!r}, or pass sheet='' if the whole object is one row."
        )
    return tables[keys[0]]


def _tables(value: Any, path: FieldPath) -> Iterator[tuple[FieldPath, list[Record]]]:
    if isinstance(value, list) and _all_of(dict, value):
        yield path, value
    elif isinstance(value, dict):
        rows = _as_pandas_writes(value)
        if len(rows) > (_FEW_ROWS if path else 0):
            yield path, rows
            return
        for key, inner in value.items():
            yield from _tables(inner, (*path, key))


def _as_pandas_writes(table: Record) -> list[Record]:
    """Give the rows of an object of rows or of columns, as `to_json` writes; none for another."""
    parts = list(table.values())
    if {"columns", "data"} <= table.keys() and _all_of(list, table["data"]):
        return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    if _all_of(list, parts) and len(set(map(len, parts))) == 1 and len(parts[0]) > 1:
        if any(_all_of(dict, part) for part in parts):
            return []
        return [dict(zip(table, row, strict=True)) for row in zip(*parts, strict=True)]
    if not _all_of(dict, parts) or any(part.keys() != parts[0].keys() for part in parts):
        return []
    # Row numbers, or else the more numerous keys, name the rows.
    outer = list(table)
    inner = list(parts[0])
    if all(map(str.isdigit, outer)) or len(outer) > max(len(inner), _FEW_ROWS):
        return [{"index": key} | row for key, row in table.items()]
    if all(map(str.isdigit, inner)) or len(inner) > max(len(outer), _FEW_ROWS):
        return [{"index": key} | {name: table[name][key] for name in table} for key in inner]
    return []


def _all_of(kind: type, items: Any) -> bool:
    return isinstance(items, list) and set(map(type, items)) == {kind}
