"""Parse JSON Lines, or a JSON array or object, a run of records at a time."""

from __future__ import annotations

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from ssinference.errors import DataError
from ssinference.readers import limits
from ssinference.readers.nested import FieldPath, FieldTypes, Record
from ssinference.readers.options import ReadOptions
from ssinference.readers.text.decoding import utf8_chunks
from ssinference.readers.text.json_document import rows_of

_FILLED = re.compile(r"[^\s\ufeff\x1e]")  # some logs have those marks between records
# Python's parser takes this much first, to show Arrow the fields.
_OPENING_BYTES = 1 << 15


class RecordRun(NamedTuple):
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

    def runs(self, types: FieldTypes) -> Iterator[RecordRun]:
        """Yield the rows. A run that has only fields of these `types` may come as columns."""
        runs = self._parsed(types)
        opening = list(itertools.islice(runs, 1))
        if opening and len(opening[0].records) == 1 and self._may_hold_rows:
            opening += itertools.islice(runs, 1)
            if len(opening) == 1:
                self.unit = "row"
                records = rows_of(
                    opening[0].records[0], self.options.sheet, self.where, self._alone
                )
                opening = [RecordRun(opening[0].size, range(1, len(records) + 1), records)]
        while opening:
            yield opening.pop(0)
        yield from runs
        self._decoder = json.JSONDecoder()  # repeated keys have been ruled out

    def _parsed(self, types: FieldTypes) -> Iterator[RecordRun]:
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
                    yield RecordRun(len(chunk), range(line, line + rows), [], columns)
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

    def _as_array(self, text: str, line: int) -> RecordRun | None:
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
        return RecordRun(len(text), range(line, line + count), records)

    def _one_by_one(self, text: str, line: int, more: bool) -> RecordRun:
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
                    return RecordRun(at, lines, records)
                raise self._refusal(error, text, at, line, goes_on) from None
            self._may_hold_rows &= isinstance(value, dict)
            lines += [line] * (len(records) - len(lines))
            line += text.count("\n", at, end)
            at = end
        return RecordRun(len(text), lines, records)

    def _refusal(self, error: Exception, text: str, at: int, line: int, long: bool) -> DataError:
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
        from ssinference.readers.text import json_arrow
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
