"""A round's sheet: the chosen rows, the columns to fill in, and the last round's labels."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from ssinference.errors import DataError, counted, listing, warn
from ssinference.io.readers.base import ROW_NUMBER
from ssinference.labeling import cells
from ssinference.labeling.columns import LABEL_PROB
from ssinference.labeling.copies import are_other_rows, differences
from ssinference.labeling.keys import Keys, canonical


def label_columns(earlier: pd.DataFrame, table_columns: Collection[str]) -> list[str]:
    """Name a sheet's columns of labels and notes: those after `label_prob`, or not in the table."""
    names = list(earlier.columns)
    after_probabilities = names[names.index(LABEL_PROB) + 1 :] if LABEL_PROB in names else []
    return [
        name
        for name in names
        if name not in (ROW_NUMBER, LABEL_PROB)
        and (name in after_probabilities or name not in table_columns)
    ]


def new_sheet(chosen: pd.DataFrame, shown: Sequence[str], labels: Sequence[str]) -> pd.DataFrame:
    """Return a sheet's cells: the row numbers, the columns shown, `label_prob` and the labels.

    `chosen` has a column of row numbers.
    """
    Keys.read([chosen[ROW_NUMBER]], "the chosen rows")
    columns = {}
    for name in dict.fromkeys([ROW_NUMBER, *shown]):
        if name not in labels:
            columns[name] = cells.with_long_numbers_as_text(cells.cells_of(chosen[name]))
    columns[LABEL_PROB] = cells.cells_of(chosen[LABEL_PROB])
    for name in labels:
        columns[name] = cells.cells_of(chosen[name]) if name in shown else [None] * len(chosen)
        filled = sum(cell is not None for cell in columns[name])
        if filled:
            warn(
                f"The table has a value of {name!r} in {counted(filled, 'chosen row')} already, "
                "and the sheet keeps it. If those are predictions, give the labels another name."
            )
    return pd.DataFrame(columns, dtype=object)


class EarlierRound:
    """The last round's sheet, matched to the new choice, which must have all of its rows."""

    def __init__(self, sheet: pd.DataFrame, name: str, chosen: pd.DataFrame) -> None:
        if sheet.empty:
            raise DataError(f"There are no rows in {name}, so it has no labels to carry over.")
        self.sheet = sheet
        self.name = name
        self._keys = Keys.read([_row_numbers(sheet)], name)
        lacking = set(self._keys.parts[0].forms) - set(map(canonical, chosen[ROW_NUMBER].tolist()))
        if lacking:
            raise DataError(
                f"The new choice lacks {counted(len(lacking), 'row')} of {name}, numbered "
                f"{listing(sorted(lacking, key=str))}. Use the same table, score=, by=, groups=, "
                "per_group= and seed= as before, and an n that counts the earlier rows too."
            )
        self._rows = self._keys.match([chosen[ROW_NUMBER]], "the new choice")
        copied = [name for name in chosen.columns if name in sheet.columns]
        self._originals = chosen[copied].drop(columns=[ROW_NUMBER, LABEL_PROB], errors="ignore")
        self._originals = self._originals.take(self._rows)

    def filled_gaps(self) -> list[str]:
        """Name the table's columns in which the labelers filled in gaps and changed nothing."""
        names = []
        for name in self._originals.columns:
            originals = self._originals[[name]]
            is_gap = pd.isna(cells.cells_of(originals[name]))
            copies = self._copies([name])
            filled_in = differences(copies[is_gap], originals[is_gap], self._keys.shown)
            changed = differences(copies[~is_gap], originals[~is_gap], self._keys.shown)
            if filled_in and not changed:
                names.append(name)
        return names

    def check_copies(self, labels: Collection[str]) -> None:
        """Refuse a sheet of other rows, and warn of corrections, which are not carried over."""
        copied = [name for name in self._originals.columns if name not in labels]
        originals = self._originals[copied]
        changed = differences(self._copies(copied), originals, self._keys.shown)
        if are_other_rows(changed, originals):
            raise DataError(
                f"The row numbers in {self.name} lead to other rows of the table: {changed[0]}. "
                "Use the table of the earlier round, or name that column in --label if it holds "
                "labels."
            )
        for difference in changed:
            warn(
                f"In {self.name}, {difference}. The new sheet has the table's values; name the "
                "column in --label to keep the sheet's."
            )

    def carry_over(self, sheet: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
        """Return the new sheet with these columns of the earlier rows as they were left."""
        sheet = sheet.copy()
        for name in labels:
            if name in self.sheet.columns:
                column = sheet[name].to_numpy(dtype=object, copy=True)
                column[self._rows] = self.sheet[name].to_numpy(dtype=object)
                sheet[name] = pd.Series(column, dtype=object)
        return sheet

    def _copies(self, names: list[str]) -> pd.DataFrame:
        columns = {name: [_as_spelled(cell) for cell in self.sheet[name]] for name in names}
        return pd.DataFrame(columns, dtype=object)


def lost_labels(before: pd.DataFrame, after: pd.DataFrame, labels: Sequence[str]) -> list[str]:
    """Describe each filled cell in some columns of one sheet that another does not have."""
    keys_before = [canonical(key) for key in _row_numbers(before)]
    keys_after = [canonical(key) for key in _row_numbers(after)]
    lost = []
    for name in labels:
        kept = {}
        if name in after.columns:
            kept = dict(zip(keys_after, after[name], strict=True))
        for key, cell in zip(keys_before, before[name], strict=True):
            if cell is not None and not _is_same(cell, kept.get(key)):
                lost.append(f"{str(cell)[:40]!r}, in column {name!r} at the {ROW_NUMBER} {key}")
    return lost


def _is_same(cell: Any, other: Any) -> bool:
    """Compare two values. A text file has no types, so text is compared by its spelling."""
    if other is None:
        return False
    has_types = cells.is_number(cell) and cells.is_number(other)
    if has_types:
        return bool(cells.value_of(cell) == cells.value_of(other))
    if cells.is_number(cell) and isinstance(other, str):  # the column is named in text=
        marks = [cells.parsed(other, decimal) for decimal in ".,"]
        return cells.value_of(cell) in map(cells.value_of, marks)
    if isinstance(cells.value_of(cell), bool):
        return str(cell).lower() == str(other).lower()
    return _plain_text(cell) == _plain_text(other)


def _plain_text(cell: Any) -> str:
    text = cells.without_apostrophe(str(cell)).strip()
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_spelled(cell: Any) -> Any:
    return cell.text if isinstance(cell, cells.Spelled) else cell


def _row_numbers(sheet: pd.DataFrame) -> pd.Series:
    values = [cells.value_of(cell) for cell in sheet[ROW_NUMBER]]
    return pd.Series(values, name=ROW_NUMBER, dtype=object)
