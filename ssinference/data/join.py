"""Joining a labeling sheet to the rows that it matches in the table from which it was chosen.

The sheet gives the labels. Every other column comes from the matched rows, since a spreadsheet
rounds numbers and rewrites text, and a covariate must mean the same on labeled and unlabeled rows.
"""

from __future__ import annotations

import operator
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.options import Options
from ssinference.data.per_row import Selection, with_values
from ssinference.data.specification import Specification
from ssinference.errors import DataError
from ssinference.io.base import Block, Source, stacked
from ssinference.io.identifiers import as_written, in_order_of_value
from ssinference.io.readers.base import ROW_NUMBER
from ssinference.io.rows import require_columns
from ssinference.io.sources import as_source
from ssinference.io.streams import spooled
from ssinference.labeling.cells import APOSTROPHE
from ssinference.labeling.columns import (
    LABEL_PROB,
    KeyColumns,
    MatchedKeys,
    RowNumbering,
    part_sizes,
    read_as_text,
    take_rows,
    verbatim,
)
from ssinference.labeling.copies import Difference, are_other_rows, differences, tells_rows_apart
from ssinference.labeling.keys import Keys, keys_in_columns, keys_in_index

_SPOT_CHECKS = 3  # the most columns that are read only to check row numbers


def joined_columns(sheet: Source, other: Source) -> list[str]:
    """List the columns that a formula may use."""
    in_sheet = [name for name in sheet.columns if name not in (ROW_NUMBER, LABEL_PROB)]
    return list(dict.fromkeys([*in_sheet, *other.columns]))


@dataclass(frozen=True)
class Join:
    """A sheet joined to the other table: the joined rows, and what the join found."""

    sheet: Source
    other: Source
    options: Options
    keys: Keys
    frame: pd.DataFrame
    skip: MatchedKeys
    positions: Array  # of the matched rows in the other table, if that is in memory
    differences: list[Difference]

    @classmethod
    def find(cls, sheet: Source, other: Source, specification: Specification) -> Join:
        """Match each row of the sheet, in one pass, or in two if the keys are row numbers."""
        options = specification.options
        names = options.key_columns
        numbered = names == (ROW_NUMBER,) and ROW_NUMBER not in other.columns
        from_sheet, from_table = _divide_columns(specification, sheet.columns, other.columns)
        compared = [name for name in from_table if name in sheet.columns and name not in names]
        if numbered and not compared:
            shared = [name for name in other.columns if name in sheet.columns]
            compared = [name for name in shared if name not in from_sheet][:_SPOT_CHECKS]

        labels = [name for name in from_sheet if name not in names]
        if numbered and ROW_NUMBER not in sheet.columns and sheet.frame is not None:
            checked = any(tells_rows_apart(sheet.frame[name]) for name in compared)
            keys = keys_in_index(sheet, other, labels, checked)
        else:
            keys = keys_in_columns(sheet, names, labels)
        require_columns(from_sheet, sheet.columns, sheet.name)
        require_columns(from_table, other.columns, other.name)
        if not numbered:
            require_columns(names, other.columns, other.name)

        identifiers = as_written(specification.identifiers)
        text = identifiers | verbatim(
            name for name in (*compared, *names) if name not in from_table
        )
        columns = list(dict.fromkeys([*from_table, *compared]))
        rereadable = spooled(other)
        if rereadable is not other:  # `fit` may yet name any column as the clusters
            columns = other.columns
            other = rereadable
        key = KeyColumns(names, _number_rows(other, columns, text, options) if numbered else None)
        matched = _matched_rows(other, key, keys, columns, text, options)

        changed = _changed_copies(sheet, other, matched.cells[compared], keys, numbered)
        changed = [change for change in changed if change.column in from_table]
        frame = _without_apostrophes(sheet.collect(from_sheet, identifiers))
        frame = pd.concat([frame, matched.cells[from_table].set_axis(frame.index)], axis=1)
        for name in identifiers:
            if (sheet if name in from_sheet else other).paths:
                frame[name] = in_order_of_value(frame[name])
        for part in keys.parts:
            if part.column not in frame.columns:
                frame[part.column] = part.values
        skip = MatchedKeys(key, matched.keys)
        return cls(sheet, other, options, keys, frame, skip, matched.positions, changed)

    @property
    def text(self) -> dict[str, Collection[str]]:
        """The key's columns that were read as text."""
        spelled = self.skip.values
        return verbatim(name for name in self.skip.key.columns if spelled[name].dtype.kind == "O")

    @property
    def labeled(self) -> Source:
        """The joined rows, under the sheet's name."""
        source = as_source(self.frame, "labeled")
        source.name = self.sheet.name
        source.note_binary(self.other.binary | self.sheet.binary)
        return source

    def spread_over_table(self, name: str) -> Any:
        """Return a joined column on every row of a table in memory, missing on unmatched rows."""
        assert self.other.frame is not None
        sheet_rows = np.full(len(self.other.frame), -1)
        sheet_rows[self.positions] = np.arange(len(self.positions))
        return self.frame[name].array.take(sheet_rows, allow_fill=True)

    def within(self, table: Selection) -> Join:
        """Keep the part of a join to a whole frame that lies in a subset of that frame's rows."""
        rows = np.flatnonzero(table.mask[self.positions])
        if not len(rows):
            raise DataError(f"subset selects none of the rows that are in {self.sheet.name}.")
        key = self.skip.key
        if key.numbering is not None:  # the numbers are those of the whole frame
            table = table.with_values(ROW_NUMBER, np.arange(len(table.mask)))
            key = KeyColumns(key.names)
        new_positions = table.mask.cumsum() - 1
        return replace(
            self,
            other=table.inside(),
            keys=self.keys.take(rows),
            frame=self.frame.take(rows),
            skip=MatchedKeys(key, self.skip.values.take(rows)),
            positions=new_positions[self.positions[rows]],
        )

    def with_column(self, name: str, identifies: bool = False) -> Join:
        """Join one more of the other table's columns, as `fit` asks for its clusters late."""
        if name in self.frame.columns and name not in self.skip.key.names:
            return self
        require_columns([name], self.other.columns, self.other.name)
        text = as_written([name] if identifies else []) | self.text
        matched = _matched_rows(self.other, self.skip.key, self.keys, [name], text, self.options)
        return replace(self, frame=with_values(self.frame, name, matched.cells[name].array))

    def with_values(self, name: str, in_table: Any, in_sheet: Any = None) -> Join:
        """Add a column to a table in memory. By default the labeled rows take theirs from it."""
        assert self.other.frame is not None
        if in_sheet is None:
            in_sheet = in_table[self.positions]
        other = as_source(with_values(self.other.frame, name, in_table), "unlabeled")
        other.note_binary(self.other.binary)
        return replace(self, other=other, frame=with_values(self.frame, name, in_sheet))


def _changed_copies(
    sheet: Source, table: Source, originals: pd.DataFrame, keys: Keys, numbered: bool
) -> list[Difference]:
    """Compare the sheet's copies of some columns, and refuse row numbers of other rows."""
    if originals.columns.empty:
        return []
    changed = differences(read_as_text(sheet, list(originals.columns)), originals, keys.shown)
    if numbered and are_other_rows(changed, originals):
        raise DataError(
            f"The row numbers in {sheet.name} lead to other rows of {table.name}: {changed[0]}. "
            "Use the very table that the rows were chosen from, or a column of IDs as key=. If "
            "you changed that column on purpose, delete it from the sheet."
        )
    return changed


def _divide_columns(
    specification: Specification, in_sheet: Collection[str], in_table: Collection[str]
) -> tuple[list[str], list[str]]:
    """Return the columns to take from the sheet, and those to take from the matched rows."""
    options = specification.options
    from_sheet = list(specification.gold)
    roles = replace(options, key_columns=(), label_prob=None).columns
    on_every_row = [*specification.shared_columns, *roles]
    from_table = [name for name in on_every_row if name not in from_sheet]

    for response in specification.responses:
        parts = [name for name in response.columns if name not in from_table]
        # The other table may lend a part of a response, such as a prediction, but never all of it.
        lent = [name for name in parts if name not in in_sheet and name in in_table]
        if len(lent) < len(parts):
            from_table += lent
        from_sheet += parts

    if options.label_strata and LABEL_PROB in in_sheet:  # to see that the strata explain them
        from_sheet.append(LABEL_PROB)
    for name in (specification.treatment, options.label_prob):
        if not name:
            continue
        if name in in_sheet or name not in in_table:
            from_sheet.append(name)
        else:
            from_table.append(name)

    from_sheet = [name for name in from_sheet if name not in from_table]
    return list(dict.fromkeys(from_sheet)), list(dict.fromkeys(from_table))


def _pass_options(options: Options) -> dict[str, Any]:
    return {"chunk_size": options.chunk_size, "progress": options.progress}


def _number_rows(
    table: Source, columns: list[str], text: Collection[str], options: Options
) -> RowNumbering:
    columns = columns or table.columns[:1]
    sizes = table.reduce(columns, part_sizes, operator.iadd, text=text, **_pass_options(options))
    return RowNumbering.of(sizes or {})


class _KeyedRows(NamedTuple):
    """Some rows of the other table."""

    cells: pd.DataFrame
    keys: pd.DataFrame
    positions: Array  # in the table, or in its part if it has several


def _matched_rows(
    table: Source,
    key: KeyColumns,
    keys: Keys,
    columns: list[str],
    text: Collection[str],
    options: Options,
) -> _KeyedRows:
    """Return the rows that the keys match, in the order of the sheet."""
    names = list(dict.fromkeys([*columns, *key.columns])) or table.columns[:1]
    find_candidates = partial(_candidates, key, keys, table.frame is not None)
    parts = table.reduce(names, find_candidates, operator.iadd, text=text, **_pass_options(options))
    parts = parts or []
    cells = stacked([part.cells for part in parts], names)
    spelled = stacked([part.keys for part in parts], list(key.names))
    positions = np.concatenate([np.empty(0, int), *(part.positions for part in parts)])
    order = keys.match([spelled[name] for name in key.names], table.name)
    return _KeyedRows(cells.take(order), spelled.take(order), positions[order])


def _candidates(
    key: KeyColumns, keys: Keys, keep_categories: bool, block: Block
) -> list[_KeyedRows]:
    """Return a block's rows that may match a row of the sheet."""
    block_keys = key.of(block)
    rows = keys.candidates(block_keys)
    cells = block.frame.take(rows) if keep_categories else take_rows(block.frame, rows)
    spelled = [take_rows(part.to_frame(), rows).reset_index(drop=True) for part in block_keys]
    return [_KeyedRows(cells, pd.concat(spelled, axis=1), block.start + rows)]


def _without_apostrophes(frame: pd.DataFrame) -> pd.DataFrame:
    """Take off the apostrophes that kept a spreadsheet from running text."""
    frame = take_rows(frame, np.arange(len(frame)))
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].str.replace(APOSTROPHE, "", regex=True)
    return frame
