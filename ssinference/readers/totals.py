"""Find the rows of a text file or sheet that are not data: totals, subtotals and footnotes."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

import numpy as np

from ssinference.errors import counted, listing, warn
from ssinference.readers.cells.missing import MISSING
from ssinference.readers.cells.numerals import looks_numeric, value_of
from ssinference.readers.layout import Row
from ssinference.readers.options import ReadOptions

_SUM = (
    "(total(s|e|es|t)?|totaal|sum|summe|summa|suma|somme|gesamt|gesamtsumme|insgesamt|razem"
    "|ogółem|celkem|yhteensä|toplam|итого|всего|合计|合計|总计|総計|합계)"
)
# The kinds of heading. Arrow's regular expressions must be able to read these too.
_HEADINGS = {
    "subtotal": r"((sub|sous|grand)[- ]?totals?|zwischensumme|gesamtergebnis|小计|小計)",
    "total": _SUM,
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
        cells = [row[at] for _, row in sample[:40] if at < len(row) and row[at] not in MISSING]
        if 2 * sum(map(looks_numeric, cells)) < len(cells) and len(chosen) < 2:
            chosen.append(at)
    return sorted({0, *chosen})


def _kind(cell: str) -> str | None:
    if not _ANY_KIND.match(cell):
        return None
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(cell)), None)


class Totals:
    """Removes totals and footnotes from the rows of one file, as they are read.

    A heading such as Total may also be a level. It marks a total if the numbers beside it add up
    the rows around it, or if it is in the last row alone. Each kind of heading is judged once in
    each column, when it is first seen.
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
        return any(self._verdicts.get((column, k), True) for k in kinds if k and k != "statistic")

    def remove(self, rows: list[Row], at_end: bool, decimal: str | None) -> list[Row]:
        """Return the rows of data among some consecutive rows."""
        headings: dict[tuple[int, str], list[int]] = {}
        for column in self.columns:
            cells = [row[column] if column < len(row) else "" for _, row in rows]
            kinds = {cell: kind for cell in set(cells) if (kind := _kind(cell))}
            for at, cell in enumerate(cells if kinds else ()):
                if cell in kinds:
                    headings.setdefault((column, kinds[cell]), []).append(at)
        for pair in [pair for pair in headings if pair[1] == "statistic"]:
            # Anywhere but at the very end, N or Max is a level or a name.
            if not at_end or headings[pair][0] < len(rows) - _MOST_NOTES:
                del headings[pair]
        headed = sorted({at for places in headings.values() for at in places})
        whole = self.at_start and at_end
        unwanted = {}
        if at_end and (bare := self._bare_total(rows, headed, decimal)) is not None:
            headed = sorted([*headed, bare])
            unwanted[bare] = ""
        end = self._end_of_data(rows, headed) if at_end else len(rows)
        unwanted |= {at: next(filter(None, rows[at][1])) for at in range(end, len(rows))}
        sums = _Sums(rows[:end], headed, decimal)
        for column, kind in sorted(headings, key=lambda pair: pair[1] == "statistic"):
            places = [at for at in headings[column, kind] if at < end]
            closing = at_end and bool(places) and set(range(places[0], end)) <= set(headed)
            if kind == "statistic":  # such rows go only with a total or a mean
                self._verdicts[column, kind] = closing and any(self._verdicts.values())
            elif places and (column, kind) not in self._verdicts:
                last = closing and len(places) == 1
                self._verdicts[column, kind] = self._judge(column, kind, places, last, whole, sums)
            if self._verdicts.get((column, kind)):
                unwanted.update({at: rows[at][1][column] for at in places})
        self._removed += [(rows[at][0], unwanted[at]) for at in sorted(unwanted)]
        return [row for at, row in enumerate(rows) if at not in unwanted] if unwanted else rows

    def _judge(
        self, column: int, kind: str, places: list[int], last: bool, whole: bool, sums: _Sums
    ) -> bool:
        line, cells = sums.rows[places[0]]
        if kind == "subtotal" or (kind == "total" and last):
            return True
        if kind == "mean" and not last:
            return False
        tried = places[:20]
        if 2 * sum(sums.adds_up(at, means=last) for at in tried) > len(tried):
            return True
        # In a long file the rows that it adds up are not all at hand, so its size must tell.
        towers = 2 * sum(sums.towers(at, 10) for at in tried) > len(tried)
        if towers and not whole:
            return True
        name = self.names.get(column, "")
        if (kind == "total" or towers) and name not in self.options.text:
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
        ending = range(len(rows) - 1, max(len(rows) - _MOST_NOTES, 0), -1)
        last = next((at for at in ending if any(map(looks_numeric, rows[at][1]))), 0)
        for at in {last, 0 if self.at_start else last}.difference(headed):
            near = rows[max(at - 40, 0) : at + 40]
            if not _Sums(near, [], decimal).towers(min(at, 40), 2):
                continue
            sums = _Sums(rows, sorted([*headed, at]), decimal)
            if self.at_start and all(sums.agreement(at, slice(None), means=False)):
                return at
            if not self.at_start and sums.towers(at, 100):
                warn(
                    f"The numbers in line {rows[at][0]:,}, at the end of {self.where}, are far "
                    "larger than those above. They were kept: delete them if they are totals."
                )
        return None

    def _end_of_data(self, rows: list[Row], headed: list[int]) -> int:
        """Find where the footnotes begin: below a total or an empty line, or with a word for it."""
        end = len(rows)
        for at in range(len(rows) - 1, max(len(rows) - _MOST_NOTES, 1) - 1, -1):
            (line, cells), (above, row_above) = rows[at], rows[at - 1]
            filled = [column for column, cell in enumerate(cells) if cell]
            first = cells[filled[0]]
            marked = bool(_NOTE.match(first))
            prose = len(filled) == 1 or (
                len(cells) != len(rows[0][1]) and not looks_numeric(cells[-1])
            )
            if looks_numeric(first) or not (prose and (len(self.names) > 1 or first == "```")):
                break
            apart = (
                line > above + 1 + "".join(row_above).count("\n")
                and above - rows[0][0] < 2 * at - 2
            )
            if (
                marked
                or at - 1 in headed
                or (apart and (" " in first or filled[0] not in self.names))
            ):
                end = at
        return end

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
    sums = _Sums(tail, [], decimal)
    return sums.towers(len(tail) - 1, 2) or sums.towers(0, 2)


class _Sums:
    """Tests whether a row adds up its neighbours, in the first columns that hold its numbers."""

    def __init__(self, rows: list[Row], headed: list[int], decimal: str | None) -> None:
        self.rows, self.decimal = rows, decimal
        self.headed = np.array([at for at in headed if at < len(rows)], dtype=int)
        self.is_data = np.ones(len(rows), dtype=bool)
        self.is_data[self.headed] = False
        self._numbers: dict[int, np.ndarray] = {}

    def _column(self, column: int) -> np.ndarray:
        if column not in self._numbers:
            cells = [row[column] if column < len(row) else "" for _, row in self.rows]
            values = {cell: value_of(cell, self.decimal) for cell in set(cells)}
            numbers = np.array([values[cell] for cell in cells], dtype=float)
            self._numbers[column] = np.where(np.abs(numbers) < 1e100, numbers, np.nan)
        return self._numbers[column]

    def _filled(self, at: int) -> list[np.ndarray]:
        cells = self.rows[at][1]
        columns = (c for c, cell in enumerate(cells) if value_of(cell, self.decimal))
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

    def agreement(self, at: int, block: slice, means: bool) -> list[bool]:
        """Say, of each of a row's numbers, whether it is the sum of a block of rows."""
        agreed = []
        for numbers in self._filled(at):
            value, parts = numbers[at], numbers[block][self.is_data[block]]
            parts = parts[~np.isnan(parts)]
            is_sum = np.count_nonzero(parts) > 1 and abs(parts.sum() - value) <= 1e-3 * abs(value)
            is_mean = means and len(parts) > 2 and value % 1 != 0
            agreed.append(is_sum or (is_mean and abs(parts.mean() - value) <= 5e-3 * abs(value)))
        return agreed

    def adds_up(self, at: int, means: bool) -> bool:
        """Whether half of a row's numbers sum up the rows above it, or below it, or all."""
        before, after = self.headed[self.headed < at], self.headed[self.headed > at]
        blocks = [
            slice(before.max(initial=0), at),
            slice(at, after.min(initial=len(self.rows))),
            slice(None),
        ]
        agreements = (self.agreement(at, block, means) for block in blocks)
        return any(any(agreed) and 2 * sum(agreed) >= len(agreed) for agreed in agreements)
