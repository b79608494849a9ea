"""JSON Lines, and JSON files of one array or object. A nested field has a dotted name."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, warn
from ssinference.readers import limits, nested
from ssinference.readers.base import File, empty, parsing
from ssinference.readers.cells import numerals
from ssinference.readers.cells.evidence import Hints
from ssinference.readers.cells.reader import ColumnReader, Converted, reader_for
from ssinference.readers.nested import FieldPath
from ssinference.readers.text.json_records import RecordParser, RecordRun

_HINTS = Hints(trust_point=True, commas_may_list=True, marks_text=True, has_null=True)
# Up to this much text, the columns are kept from the first reading, which spares a second.
_KEPT_BYTES = 128 << 20

# The line numbers of some rows, and each field's values: an array of numbers, or else a list.
Part = tuple[Sequence[int], dict[FieldPath, Any]]


class JsonFile(File):
    """One file. It is read through for its names, as any row may bring a new field."""

    def __init__(self, parser: RecordParser, readers: dict[str, ColumnReader], whole: bool) -> None:
        self.parser, self.where, self.readers = parser, parser.where, readers
        self._types: nested.FieldTypes = {}
        self._kept: list[Part] | None = []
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

    def _parts(self, readers: list[ColumnReader]) -> Iterator[Part]:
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
            cells = list(map(numerals.as_cell, values))
        else:
            written = {value: numerals.as_cell(value) for value in set(values)}
            cells = list(map(written.__getitem__, values))
        return reader.read(
            np.array(cells, object), lambda row: f"{self.parser.unit} {numbers[row]:,}"
        )


def _part(run: RecordRun, paths: Collection[FieldPath], spelled: Collection[FieldPath]) -> Part:
    """Give a run as columns. Those that are `spelled` stay lists."""
    if run.columns is not None:
        return run.numbers, run.columns
    columns: dict[FieldPath, Any] = {}
    for path in paths:
        values = nested.field_values(run.records, path)
        numbers = None if path in spelled else numerals.as_array(values)
        columns[path] = values if numbers is None else numbers
    return run.numbers, columns


def _as_cell(value: Any) -> str:
    return numerals.as_cell(json.dumps(value, ensure_ascii=False) if type(value) is list else value)
