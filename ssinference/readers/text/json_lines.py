"""JSON Lines, and JSON arrays of objects. A nested field is a column with a dotted name."""

from __future__ import annotations

import functools
import itertools
import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ssinference.errors import DataError, listing
from ssinference.readers import limits
from ssinference.readers.base import File, empty
from ssinference.readers.cells import dates, numerals
from ssinference.readers.cells.missing import stands_for_missing
from ssinference.readers.cells.reader import ColumnReader, Hints, reader_for
from ssinference.readers.options import ReadOptions
from ssinference.readers.text.decoding import utf8_chunks

_HINTS = Hints(trust_point=True, has_null=True)
_LEADING_ZERO = re.compile(r"0\d+")
_FILLED = re.compile(r"[^\s\ufeff\x1e]")  # some logs have those marks between records
_NESTED = {dict, list}
_name = functools.lru_cache(1024)(numerals.as_cell)
# The lines on which some records begin, and the records.
Records = tuple[list[int], list[dict[str, Any]]]


class JsonFile(File):
    """One file. It is read through once for its names, as any row may bring a new field."""

    def __init__(
        self, path: str, where: str, options: ReadOptions, readers: dict[str, ColumnReader]
    ) -> None:
        self.path, self.where, self.options, self.readers = path, where, options, readers
        self._decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
        self.rows = 0
        fields: dict[str, None] = {}
        filled: set[str] = set()
        worded: set[str] = set()
        typed: set[str] = set()
        for _, records in self._records():
            self.rows += len(records)
            fields |= dict.fromkeys(itertools.chain.from_iterable(records))
            limits.check_columns(len(fields), limits.JSON_FIELDS, where)
            for name, value in itertools.chain.from_iterable(map(dict.items, records)):
                if name not in typed and value is not None:
                    filled.add(name)
                    if not isinstance(value, str):
                        typed.add(name)
                    elif name not in worded and self._is_word(value.strip()):
                        worded.add(name)
        if not fields:
            raise empty(where)
        # An object that is null in some rows leaves gaps in its fields, and is no column itself.
        parents = {name[:at] for name in fields for at, dot in enumerate(name) if dot == "."}
        self.names = [name for name in fields if name in filled or name not in parents]
        self._text = worded - typed
        self._decoder = json.JSONDecoder()  # repeats have been ruled out

    def _is_word(self, cell: str) -> bool:
        """Whether a string makes its column text, which numbers and dates in quotes do not."""
        if not cell or cell in self.options.na_words or stands_for_missing(cell):
            return False
        number = numerals.looks_numeric(numerals.undressed(cell)[0])
        is_value = number or dates.date_parts(cell) or cell.lower() in ("true", "false")
        return not is_value or bool(_LEADING_ZERO.fullmatch(cell))

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        readers = [reader_for(self.readers, name, self.options, text) for name in columns]
        for reader in readers:
            reader.begin_file(_HINTS, self.where)
            reader.kind = reader.kind or ("text" if reader.name in self._text else None)
        for lines, records in self._records():
            data = {reader.name: _column(reader, lines, records) for reader in readers}
            yield pd.DataFrame(data, index=pd.RangeIndex(len(records)), copy=False)

    def _records(self) -> Iterator[Records]:
        """Yield flat records with their lines, a run at a time."""
        line, rest = 1, ""
        with closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks:
            for chunk in itertools.chain(chunks, [b""]):
                text = rest + chunk.decode()
                if not rest and (records := self._in_bulk(text)):
                    lines = list(range(line, line + len(records)))
                    end = len(text)
                else:
                    (lines, records), end = self._one_by_one(text, line, more=bool(chunk))
                line += text.count("\n", 0, end)
                rest = text[end:]
                if records:
                    yield lines, records

    def _in_bulk(self, text: str) -> list[dict[str, Any]]:
        """Parse a run that has one sound object on each line; give nothing for any other."""
        count = text.count("\n")
        if text.count("}\n{") != count - 1:
            return []
        try:
            records = _objects(self._decoder.decode("[" + text.replace("}\n{", "},{") + "]"))
            names = set(itertools.chain.from_iterable(records))
            types = set(map(type, itertools.chain.from_iterable(map(dict.values, records))))
            if types & _NESTED or any(name != _name(name)[:100] for name in names):
                records = [_flat(record, "", {}) for record in records]
        except (ValueError, RecursionError):
            return []
        return records if len(records) == count else []

    def _one_by_one(self, text: str, line: int, more: bool) -> tuple[Records, int]:
        """Parse values that may span lines, and say where the last whole one ends."""
        at = 0
        lines: list[int] = []
        records: list[dict[str, Any]] = []
        while start := _FILLED.search(text, at):
            line += text.count("\n", at, start.start())
            at = start.start()
            try:
                value, end = self._decoder.raw_decode(text, at)
                records += [_flat(item, "", {}) for item in _objects(value)]
            except (ValueError, RecursionError) as error:
                goes_on = more and getattr(error, "pos", 0) >= len(text.rstrip())
                if goes_on and len(text) - at <= limits.LINE_BYTES:
                    return (lines, records), at
                raise self._refusal(error, text, at, line, goes_on) from None
            lines += [line] * (len(records) - len(lines))
            line += text.count("\n", at, end)
            at = end
        return (lines, records), len(text)

    def _refusal(self, error: Exception, text: str, at: int, line: int, long: bool) -> DataError:
        cause = str(getattr(error, "msg", error))[:200]
        if (within := line + text.count("\n", at, getattr(error, "pos", at))) > line + 1:
            cause += f" in line {within:,}"
        if long:
            cause = f"it is too long, as the limit is {limits.LINE_BYTES >> 20} MB"
        return DataError(
            f"Cannot read the JSON that begins in line {line:,} of {self.where} "
            f"({text[at : at + 40].partition(chr(10))[0]!r}): {cause}. The file may be cut short "
            "or damaged. Correct it so that it holds one object a line, or one array of objects."
        )


def _column(reader: ColumnReader, lines: list[int], records: list[dict[str, Any]]) -> Any:
    name = reader.name
    values = [record.get(name) for record in records]
    if reader.kind in (None, "numbers") and (stored := numerals.as_array(values)) is not None:
        reader.kind = "numbers"
        return stored
    cells = np.array(list(map(numerals.as_cell, values)), dtype=object)
    return reader.read(cells, lambda row: f"line {lines[row]:,}")


def _objects(value: Any) -> list[dict[str, Any]]:
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, dict) for item in items):
        raise ValueError("it is not an object")
    return items


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        names = Counter(name for name, _ in pairs).most_common(1)[0][:1]
        raise ValueError(f"the field {listing(names)} appears more than once")
    return found


def _flat(record: dict[str, Any], prefix: str, flat: dict[str, Any]) -> dict[str, Any]:
    for key, value in record.items():
        name = prefix + _name(key)
        if len(name) > limits.JSON_NAME_LETTERS:
            raise ValueError(f"a name is over the limit of {limits.JSON_NAME_LETTERS:,} letters")
        if type(value) is dict and value:
            _flat(value, name + ".", flat)
        elif name in flat:
            raise ValueError(f"the field {name!r} appears more than once")
        elif type(value) in _NESTED:
            flat[name] = json.dumps(value, ensure_ascii=False) if value != {} else None
        else:
            flat[name] = value
    return flat
