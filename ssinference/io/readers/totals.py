"""Find the rows of a text file or sheet that are not data: totals, subtotals and footnotes."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

import numpy as np

from ssinference.errors import counted, listing, warn
from ssinference.io.readers.base import ROW_NUMBER, ReadOptions
from ssinference.io.readers.layout import Row
from ssinference.io.readers.literals import (
    MISSING,
    UNSAVED,
    looks_numeric,
    mostly_numeric,
    value_of,
)

_SUM = (
    "(total(s|e|es|t)?|totaal|sum|summe|summa|suma|somme|gesamt|gesamtsumme|insgesamt|razem"
    "|ogółem|celkem|yhteensä|toplam|итого|всего|合计|合計|总计|総計|합계)"
)
# The kinds of heading. Arrow's regular expressions must be able to read these too.
_HEADINGS = {
    "subtotal": r"((sub|sous)[- ]?totals?|zwischensumme|小计|小計)",
    "total": rf"({_SUM}|grand[- ]?totals?|gesamtergebnis)",
    "named total": rf"(.{{1,60}}[ (]((sub-?)?{_SUM}|ergebnis)\)?|(sub-?)?{_SUM}[ ,:].{{1,60}})",
    "all": "(all|overall|both)( .{1,40})?",
    "mean": r"(mean|average|avg\.?)",
    "statistic": r"(median|min(imum)?|max(imum)?|count|n|s\.?d\.?|std|st(d|andard)?\.? ?dev\w*\.?)",
}
HEADING = rf"(?i)^(?:{'|'.join(_HEADINGS.values())})[ :*]{{0,3}}$"
_ANY_KIND = re.compile(HEADING)
_KINDS = {kind: re.compile(rf"(?i){words}[ :*]*") for kind, words in _HEADINGS.items()}
_NOTE = re.compile(r'(?i)"?((foot)?notes?|sources?|quelle)\s?:|"?([*#†©]+ ?\w+ |```)')
_MOST_NOTES = 30


def heading_columns(sample: list[Row], width: int) -> list[int]:
    """Choose where to look for headings: in the first column, and the first two that hold text."""
    chosen: list[int] = []
    for at in range(width):
        cells = [cell for cell in _cells(sample[:40], at) if cell not in MISSING]
        if 2 * sum(map(looks_numeric, cells)) < len(cells) and len(chosen) < 2:
            chosen.append(at)
    return sorted({0, *chosen})


def _kind(cell: str) -> str | None:
    if not _ANY_KIND.match(cell):
        return None
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(cell)), None)


def _cells(rows: list[Row], column: int) -> list[str]:
    return [row[column] if column < len(row) else "" for _, row in rows]


def _is_marked(cells: list[str]) -> bool:
    """Whether a row begins as notes do."""
    first = next(filter(None, cells))
    return bool(_NOTE.match(first)) or _kind(first) == "total"


def _is_free_text(cells: list[str]) -> bool:
    """Whether a column holds phrases that mostly differ, and not levels, IDs or numbers."""
    cells = list(filter(None, cells))
    phrases = {cell for cell in cells if " " in cell or not cell.isascii()}
    return 4 * len(phrases) > len(cells) and not mostly_numeric(cells)


class Totals:
    """Removes totals and footnotes from the rows of one file, as they are read.

    A heading such as Total may also be a level. It marks a total if the numbers beside it add up
    the rows around it. Each kind of heading is judged once in each column, when it is first seen.
    """

    def __init__(
        self, columns: list[int], names: dict[int, str], options: ReadOptions, where: str
    ) -> None:
        self.columns, self.names, self.options, self.where = columns, names, options, where
        self.at_start = True
        self._verdicts: dict[tuple[int, str], bool] = {}
        self._removed: list[tuple[int, str]] = []

    def may_head_totals(self, column: int, cells: Iterable[str]) -> bool:
        """Whether any of a column's cells calls for a look at its row."""
        kinds = {_kind(cell.strip()) for cell in cells}
        kinds -= {None, "statistic"}
        return any(self._verdicts.get((column, str(kind)), True) for kind in kinds)

    def remove(self, rows: list[Row], at_end: bool, decimal: str | None) -> list[Row]:
        """Return the rows of data among some consecutive rows."""
        end = len(rows)
        while at_end and end > max(len(rows) - _MOST_NOTES, 1) and self._is_prose(rows, end - 1):
            end -= 1
        unwanted = self._totals(rows[:end], at_end, decimal)
        if end - 1 not in unwanted:  # whatever prose follows a total is a note
            starts = (at for at in range(end, len(rows)) if self._begins_notes(rows, at, end))
            end = next(starts, len(rows))
        for at in range(end, len(rows)):
            unwanted[at] = next(filter(None, rows[at][1]))
        self._removed += [(rows[at][0], unwanted[at]) for at in sorted(unwanted)]
        return [row for at, row in enumerate(rows) if at not in unwanted] if unwanted else rows

    def _totals(self, rows: list[Row], at_end: bool, decimal: str | None) -> dict[int, str]:
        """Find the positions of the totals, each with its heading."""
        headings = self._headings(rows, at_end)
        headed = {at for places in headings.values() for at in places}
        totals = {}
        if at_end and (bare := self._bare_total(rows, sorted(headed), decimal)) is not None:
            headed.add(bare)
            totals[bare] = ""
        sums = _AddingUp(rows, sorted(headed), decimal)
        whole = self.at_start and at_end
        for column, kind in sorted(headings, key=lambda pair: pair[1] == "statistic"):
            places = headings[column, kind]
            closing = at_end and headed.issuperset(range(places[0], len(rows)))
            if kind == "statistic":  # such rows go only with a total or a mean
                self._verdicts[column, kind] = closing and any(self._verdicts.values())
            elif (column, kind) not in self._verdicts:
                last = closing and len(places) == 1
                self._verdicts[column, kind] = self._judge(column, kind, places, last, whole, sums)
            if self._verdicts[column, kind]:
                totals.update({at: rows[at][1][column] for at in places})
        return totals

    def _headings(self, rows: list[Row], at_end: bool) -> dict[tuple[int, str], list[int]]:
        """Find the positions of the rows that have each kind of heading in each column."""
        headings: dict[tuple[int, str], list[int]] = {}
        for column in self.columns:
            cells = _cells(rows, column)
            kinds = {cell: kind for cell in set(cells) if (kind := _kind(cell))}
            for at, cell in enumerate(cells):
                if cell in kinds and not self._is_numbered(rows[at][1]):
                    headings.setdefault((column, kinds[cell]), []).append(at)
        # Anywhere but at the very end, N or Max is a level or a name.
        ending = len(rows) - _MOST_NOTES if at_end else len(rows)
        return {
            (column, kind): places
            for (column, kind), places in headings.items()
            if kind != "statistic" or places[0] >= ending
        }

    def _is_numbered(self, cells: list[str]) -> bool:
        """Whether a row is one of a labeling sheet, which is data whatever it says."""
        named = {self.names.get(column): cell for column, cell in enumerate(cells)}
        return looks_numeric(named.get(ROW_NUMBER, ""))

    def _judge(
        self, column: int, kind: str, places: list[int], last: bool, whole: bool, sums: _AddingUp
    ) -> bool:
        line, cells = sums.rows[places[0]]
        says_total = kind in ("total", "subtotal")
        # A long file has too many rows to add up, and Total in the last alone is no level.
        if says_total and last and (not whole or sums.stands_out(places[0])):
            return True
        if kind == "mean" and not last:
            return False
        tried = places[:20]
        if 2 * sum(sums.adds_up(at, means=last or kind == "subtotal") for at in tried) > len(tried):
            return True
        # In a long file the rows that it adds up are not all at hand, so its size must tell.
        towers = 2 * sum(sums.towers(at, 10) for at in tried) > len(tried)
        if towers and not whole:
            return True
        name = self.names.get(column, "")
        if (says_total or towers) and name not in self.options.text:
            warn(
                f"Rows headed {cells[column]!r} in {self.where}, first in line {line:,}, do not "
                "add up the rows around them, so they were kept as data. Delete them if they are "
                f"totals, or pass text=[{name!r}] to confirm the level."
            )
        return False

    def _bare_total(self, rows: list[Row], headed: list[int], decimal: str | None) -> int | None:
        """Find a first or last row of numbers that sums the others, under any heading or none."""
        if len(rows) < 10:
            return None
        last = len(rows) - 1
        for at in {last, 0 if self.at_start else last}.difference(headed):
            near = rows[max(at - 40, 0) : at + 40]
            if not _AddingUp(near, [], decimal).towers(min(at, 40), 2):
                continue
            sums = _AddingUp(rows, sorted([*headed, at]), decimal)
            if self.at_start and all(sums.agreement(at, slice(None), means=False)):
                return at
            if not self.at_start and sums.towers(at, 100):
                warn(
                    f"The numbers in line {rows[at][0]:,}, at the end of {self.where}, are far "
                    "larger than those above. They were kept: delete them if they are totals."
                )
        return None

    def _is_prose(self, rows: list[Row], at: int) -> bool:
        """Whether a row has only words, in one cell or in another number of them than is usual."""
        cells = rows[at][1]
        filled = list(filter(None, cells))
        if len(self.names) == 1:
            return filled[0] == "```"
        is_ragged = len(cells) != len(rows[0][1]) and not looks_numeric(cells[-1])
        return (len(filled) == 1 or is_ragged) and not looks_numeric(filled[0])

    def _begins_notes(self, rows: list[Row], at: int, end: int) -> bool:
        """Whether a row of the prose from `end` on is set apart, by an empty line or a word."""
        line, cells = rows[at]
        line_above, cells_above = rows[at - 1]
        column = next(column for column, cell in enumerate(cells) if cell)
        follows_gap = line > line_above + 1 + "".join(cells_above).count("\n")
        gaps_are_rare = line_above - rows[0][0] < 2 * at - 2
        if follows_gap and gaps_are_rare and (" " in cells[column] or column not in self.names):
            return True
        marked = [_is_marked(row) for _, row in rows[at:]]
        if not marked[0] or len(cells) != len(rows[0][1]):
            return marked[0]
        # A row of the usual width may be a text that has no label yet.
        return (at == end or all(marked)) and not _is_free_text(_cells(rows[:at], column))

    def report(self) -> None:
        """Warn of the rows that were removed."""
        if self._removed:
            lines = listing([f"{line:,}" for line, _ in self._removed]).replace("'", "")
            headings = dict.fromkeys(heading[:40] for _, heading in self._removed if heading)
            count = len(self._removed)
            warn(
                f"{counted(count, 'row')} of totals or notes in {self.where} "
                f"{'was left out: line' if count == 1 else 'were left out: lines'} {lines}"
                + (f", headed {listing(headings)}." if headings else ", which adds up the others.")
                + " If any of that is data, load the file with pandas and pass the frame."
            )


def may_end_in_totals(tail: list[Row], decimal: str | None) -> bool:
    """Whether the last rows of a file call for a closer look."""
    filled = [cell for _, cells in tail[-1:] for cell in cells if cell]
    if not filled or _NOTE.match(filled[0]) or len(filled) < 2 <= len(tail[-1][1]):
        return True
    sums = _AddingUp(tail, [], decimal)
    return sums.towers(len(tail) - 1, 2) or sums.towers(0, 2)


class _AddingUp:
    """Tests whether a row adds up its neighbours, in the first columns that hold its numbers."""

    def __init__(self, rows: list[Row], headed: list[int], decimal: str | None) -> None:
        self.rows, self.decimal = rows, decimal
        self.headed = np.array([at for at in headed if at < len(rows)], dtype=int)
        self.is_data = np.ones(len(rows), dtype=bool)
        self.is_data[self.headed] = False
        self._numbers: dict[int, np.ndarray] = {}

    def _column(self, column: int) -> np.ndarray:
        if column not in self._numbers:
            cells = _cells(self.rows, column)
            values = {cell: value_of(cell, self.decimal) for cell in set(cells)}
            numbers = np.array([values[cell] for cell in cells], dtype=float)
            self._numbers[column] = np.where(np.abs(numbers) < 1e100, numbers, np.nan)
        return self._numbers[column]

    def _filled(self, at: int) -> list[np.ndarray]:
        cells = self.rows[at][1]
        columns = (column for column, cell in enumerate(cells) if value_of(cell, self.decimal))
        return [self._column(column) for column in itertools.islice(columns, 8)]

    def towers(self, at: int, times: int) -> bool:
        """Whether half of a row's numbers are some times larger than any in the rows of data."""
        others = self.is_data.copy()
        others[at] = False
        larger = [
            abs(numbers[at]) > times * np.nanmax(np.abs(numbers[others]), initial=0) > 0
            for numbers in self._filled(at)
        ]
        return any(larger) and 2 * sum(larger) >= len(larger)

    def stands_out(self, at: int) -> bool:
        """Whether a row is far larger than the rows of data, or has fewer values than any."""
        values = np.array([len(row) - row.count("") - row.count(UNSAVED) for _, row in self.rows])
        return self.towers(at, 2) or bool((values[at] < values[self.is_data]).all())

    def agreement(self, at: int, block: slice, means: bool) -> list[bool]:
        """Say, of each of a row's numbers, whether it is the sum of a block of rows."""
        agreed = []
        for numbers in self._filled(at):
            value = numbers[at]
            parts = numbers[block][self.is_data[block]]
            parts = parts[~np.isnan(parts)]
            is_sum = np.count_nonzero(parts) > 1 and abs(parts.sum() - value) <= 1e-3 * abs(value)
            may_be_mean = means and len(parts) > 2 and value % 1 != 0
            is_mean = may_be_mean and abs(parts.mean() - value) <= 5e-3 * abs(value)
            agreed.append(is_sum or is_mean)
        return agreed

    def adds_up(self, at: int, means: bool) -> bool:
        """Whether half of a row's numbers sum up the rows above it, or below it, or all."""
        before = self.headed[self.headed < at]
        after = self.headed[self.headed > at]
        blocks = [
            slice(before.max(initial=0), at),
            slice(at, after.min(initial=len(self.rows))),
            slice(None),
        ]
        agreements = (self.agreement(at, block, means) for block in blocks)
        return any(any(agreed) and 2 * sum(agreed) >= len(agreed) for agreed in agreements)
