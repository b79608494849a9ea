"""CSV, TSV and space-separated files.

A file is read a run of rows at a time. A run that is well formed is parsed in bulk, by pyarrow or
else by pandas. Any other run is split row by row, which finds totals, notes and ragged lines.
"""

from __future__ import annotations

import codecs
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from typing import Any

import pandas as pd

from ssinference.errors import DataError, counted, listing, warn
from ssinference.io.readers import bulk, layout, limits
from ssinference.io.readers.base import File, ReadOptions, map_ahead
from ssinference.io.readers.cells import ColumnReader, Hints, reader_for
from ssinference.io.readers.decoding import utf8_chunks
from ssinference.io.readers.literals import MISSING, PAIR, SHAPE, looks_numeric, marks_shown
from ssinference.io.readers.records import SPACES, Run, find_separator, split_rows, split_runs
from ssinference.io.readers.totals import Totals, heading_columns, may_end_in_totals

_CSV = re.compile(r"\.[ct]sv(\.\w+)?$", re.IGNORECASE)
_SAMPLE_BYTES = 1 << 16
# A first line that tells Excel the separator.
_DECLARED = re.compile(r'"?sep=([\t !#-~])"?[;,\t ]*(?=\n|$)', re.IGNORECASE | re.ASCII)
# A shorter run is split sooner than a library can be set to work on it.
_BULK_BYTES = 1 << 13
_END_BYTES = 1 << 13
_TENTH_VERSION = re.compile(r"\d+\.[12]0")
_VERSION = re.compile(r"\d+(\.(0|[1-9]\d?))?")


def _bulk_parser() -> tuple[Callable[[bytes, bulk.Request], bulk.Parsed | None], int]:
    """Return the best parser that is installed, and the number of threads to run it in."""
    try:
        from ssinference.io.readers import bulk_arrow
    except ImportError:
        return bulk.parse, 1
    return bulk_arrow.parse, bulk_arrow.threads()


def _without_comments(rows: list[layout.Row]) -> list[layout.Row]:
    """Drop the comments above columns between spaces. numpy writes the names in the last one."""
    count = sum(1 for _ in itertools.takewhile(lambda row: row[1][0].startswith("#"), rows))
    if 0 < count < len(rows) and any(map(looks_numeric, rows[count][1])):
        line, (mark, *names) = rows[count - 1]
        if mark != "#":
            names.insert(0, mark[1:])
        return [(line, names), *rows[count:]]
    return rows[count:]


def _has_row_numbers(sample: list[layout.Row]) -> bool:
    """Whether each row begins with its number, which R and pandas write under no name."""
    numbers = {cells[0] for _, cells in sample if cells[0].isdigit()}
    return len(numbers) == len(sample) and any(cells[-1] for _, cells in sample)


class DelimitedFile(File):
    """One text file, with its layout learned from the opening lines."""

    def __init__(
        self, path: str, where: str, options: ReadOptions, readers: dict[str, ColumnReader]
    ) -> None:
        self.path, self.where, self.options, self.readers = path, where, options, readers
        self.sep, rows, lines = self._sample()
        is_spaced = self.sep in (" ", SPACES)
        if is_spaced and options.header is None:
            rows = _without_comments(rows)
        at, start = layout.find_header(rows, options, where)
        header_line, header = rows[at]
        self.sample = sample = rows[start:]
        self.skip = sample[0][0] - 1 if sample else None
        # The header or the rows, but not both, may end in a separator.
        width = layout.usual_width(sample)
        if 0 < width < len(header) and not any(header[width:]):
            header = header[:width]
        if width == len(header) + 1 and self.sep not in ",;|" and _has_row_numbers(sample):
            header = ["", *header]
        self.fields = layout.header_names(header, sample)
        self.names = list(self.fields.values())
        self.width = len(header)
        all_alike = len(sample) > 1 and all(len(cells) == width for _, cells in sample)
        if all_alike and 1 < width < self.width and not is_spaced:
            self.width = width
            self._warn_of_spare_names(header[width:], lines[header_line - 1])
        self.trailing_sep = width == self.width + 1 and not any(row[-1] for _, row in sample)
        self.headed = heading_columns(sample, self.width)
        self.hints = self._hints(sample)

    def _warn_of_spare_names(self, names: list[str], header: str) -> None:
        """Warn of names that no row reaches, unless quotes show that no name was split in two."""
        if header.count('"') < 2 * len(self.names):
            warn(
                f"Every row of {self.where} ends before {listing(names)}, so those columns were "
                f"read as empty. If a name holds a {self.sep!r}, put quotes around it, or the "
                "names after it belong to other columns."
            )

    def _sample(self) -> tuple[str, list[layout.Row], list[str]]:
        """Find the separator, and give enough of the first rows and lines to judge the layout."""
        header = self.options.header
        is_csv = bool(_CSV.search(self.path))
        opening = b""
        size = _SAMPLE_BYTES
        with closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks:
            while True:
                while len(opening) <= size and (chunk := next(chunks, None)) is not None:
                    opening += chunk
                text = opening[: opening.find(b"\n", size) + 1 or None].decode()
                whole = len(opening) <= size
                given = self.options.sep
                if declared := _DECLARED.match(text):
                    text = text[declared.end() :]
                    given = given or declared[1]
                sep = find_separator(text, given, header, is_csv, self.where)
                rows = split_rows(text, sep, limit=layout.SAMPLE_ROWS + (header or 0))
                below = sum(line >= (header or 0) for line, _ in rows)
                lines = text.split("\n", rows[-1][0] if rows else 0)
                if whole or below >= layout.SAMPLE_ROWS:
                    return sep, rows, lines
                if below > (100 if size < 16 * _SAMPLE_BYTES else 4):
                    return sep, rows[:-1], lines  # the last may be cut inside a quoted cell
                if below > 1 and text.count("\n") > limits.SHEET_ROWS // 8:
                    return sep, rows, lines  # a short table above many empty rows
                if size > 2 * limits.LINE_BYTES or text.count("\n") > limits.SHEET_ROWS:
                    raise DataError(
                        f"The first {size >> 20} MB of {self.where} hold no table. Its lines are "
                        "empty or too long, or a quote never closes. Check how the file begins."
                    )
                size *= 4

    def _hints(self, sample: list[layout.Row]) -> Hints:
        absent = MISSING.union(self.options.na_words)
        shown: set[str] = set()
        has_pairs = False
        writes_na = False
        for column in layout.columns_of(sample):
            cells = [cell.encode().translate(SHAPE) for cell in column if cell not in absent]
            shapes = Counter(map(bytes.decode, cells))
            numbers = sum(count for shape, count in shapes.items() if looks_numeric(shape))
            if 2 * numbers <= len(cells):
                continue
            writes_na |= "NA" in column
            if len(set(marks_shown(shapes))) == 1:
                pairs = set(filter(PAIR.fullmatch, shapes))
                shown.update(marks_shown(shapes.keys() - pairs))
                has_pairs |= bool(pairs)
        if self.sep == "," and "," in shown:
            return Hints(writes_na=writes_na)  # quoted decimal commas settle no other column
        commas_may_list = self.sep == "," or "." in shown
        if has_pairs and not commas_may_list:
            shown.add(",")
        decimal = shown.pop() if len(shown) == 1 else None
        return Hints(decimal, self.sep == ",", commas_may_list, writes_na)

    def read(self, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
        if self.skip is None:
            return
        places = {name: at for at, name in self.fields.items() if at < self.width}
        readers = {
            places[name]: reader_for(self.readers, name, self.options, text)
            for name in columns
            if name in places
        }
        for reader in readers.values():
            reader.begin_file(self.hints, self.where)
        totals = Totals(self.headed, self.fields, self.options, self.where)
        with (
            closing(utf8_chunks(self.path, self.options.encoding, self.where)) as chunks,
            closing(self._parsed(chunks, readers)) as runs,
        ):
            for run, parsed in runs:
                if parsed and self._is_all_data(run, parsed, totals):
                    frame = self._from_bulk(run, parsed, readers)
                else:
                    frame = self._from_rows(run, totals, readers)
                yield frame if len(readers) == len(columns) else frame.reindex(columns=columns)
                totals.at_start = False
        totals.report()
        for at, reader in readers.items():
            if reader.kind == "numbers" and reader.mark != ",":
                self._warn_of_versions(reader.name, at)

    def _warn_of_versions(self, name: str, at: int) -> None:
        """Warn if the first rows have both 3.1 and 3.10, which no program writes for one number."""
        cells = {row[at] for _, row in self.sample if at < len(row)} - MISSING
        tenths = [cell for cell in cells if _TENTH_VERSION.fullmatch(cell) and cell[:-1] in cells]
        if tenths and all(map(_VERSION.fullmatch, cells)):
            warn(
                f"Column {name!r} of {self.where} has both {min(tenths)[:-1]} and {min(tenths)}, "
                f"which were read as one number. Pass text=[{name!r}] if they are versions."
            )

    def _parsed(self, chunks: Iterator[bytes], readers: dict[int, ColumnReader]) -> Any:
        """Yield each run with its bulk reading, if it has one."""
        runs = split_runs(chunks, self.sep, self.skip or 0, self.where)
        opening = list(itertools.islice(runs, 1))
        small = all(run.last and len(run.data) < _BULK_BYTES for run in opening)
        if small or self.trailing_sep or self.sep == SPACES:
            return ((run, None) for run in itertools.chain(opening, runs))
        parse, threads = _bulk_parser()
        # Numeric codes are matched later, by value, when their decimal mark is certain.
        missing = sorted(MISSING.union(itertools.filterfalse(looks_numeric, self.options.na_words)))
        plain = self._plain_columns([at for at in readers if not readers[at].identifies], missing)

        def work(run: Run) -> bulk.Parsed | None:
            if not run.regular or run.data.startswith(codecs.BOM_UTF8):
                return None
            marks = {
                at: None if reader.kind == "text" else reader.mark or "."
                for at, reader in readers.items()
            }
            request = bulk.Request(self.sep, self.width, marks, self.headed, missing, plain)
            return parse(run.data, request)

        return map_ahead(work, itertools.chain(opening, runs), threads)

    def _plain_columns(self, columns: Collection[int], missing: list[str]) -> dict[int, bool]:
        """Find the columns that begin with plain numbers, and say whether those are whole."""
        plain = {}
        for at in columns:
            cells = {row[at] for _, row in self.sample if at < len(row)}
            written = "\n".join(cells.difference(missing))
            if re.fullmatch(r"[-\d.eE\n]+", written) and not re.search(r"\d-", written):
                plain[at] = not set(written) & set(".eE")
        return plain

    def _is_all_data(self, run: Run, parsed: bulk.Parsed, totals: Totals) -> bool:
        """Whether a run surely has no empty row, total or footnote."""
        if any(totals.may_head_totals(at, cells) for at, cells in parsed.headings.items()):
            return False
        if parsed.has_blanks:
            blank = rb'(?:[ \t"' + re.escape(self.sep.encode()) + rb"]|\xc2\xa0)*\n"
            if re.match(blank, run.data) or re.search(b"\n" + blank, run.data):
                return False
        if not run.last:
            return True
        # A first row that is a total matters only if this run is the whole file.
        opening = run.data[:_END_BYTES] if totals.at_start else b""
        ends = [opening, run.data[-_END_BYTES:]]
        first, last = (split_rows(end.decode(errors="replace"), self.sep) for end in ends)
        return not may_end_in_totals(first[:-1][:30] + last[1:][-30:], self.hints.decimal)

    def _from_bulk(
        self, run: Run, parsed: bulk.Parsed, readers: dict[int, ColumnReader]
    ) -> pd.DataFrame:
        def place(row: int) -> str:
            return f"line {split_rows(run.data.decode(), self.sep, run.line, row + 1)[-1][0]:,}"

        data = {}
        for at, reader in readers.items():
            if at in parsed.converted and reader.accepts(parsed.converted[at]):
                data[reader.name] = parsed.converted[at].values
            else:
                data[reader.name] = reader.read(parsed.cells(at), place)
        return pd.DataFrame(data, index=pd.RangeIndex(parsed.rows), copy=False)

    def _from_rows(
        self, run: Run, totals: Totals, readers: dict[int, ColumnReader]
    ) -> pd.DataFrame:
        rows = split_rows(run.data.decode(), self.sep, run.line)
        rows = totals.remove(rows, run.last, self.options.decimal_mark or self.hints.decimal)
        width = self.width + self.trailing_sep
        for line, cells in rows:
            if len(cells) != width or (self.trailing_sep and cells[-1]):
                raise self._ragged(run, line, len(cells))
        return layout.typed_rows(rows, readers, "line")

    def _ragged(self, run: Run, line: int, fields: int) -> DataError:
        text = run.data.split(b"\n", line - run.line + 1)[line - run.line].decode()
        sep = "space" if self.sep == SPACES else repr(self.sep)
        cause = (
            "The file may be cut short, or the line may be incomplete or a note"
            if fields <= self.width
            else f"A value may hold an unquoted {sep}, or a column may have no name"
        )
        return DataError(
            f"Line {line:,} of {self.where} has {counted(fields, 'field')} where "
            f"{self.width + self.trailing_sep} belong: {text[:80]!r}. {cause}. Correct the line, "
            "or pass sep= or header= if the separator or the line of names was misjudged."
        )
