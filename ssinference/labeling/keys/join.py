"""Joining a labeling sheet to the rows that it matches in the table from which it was chosen.

The sheet gives the labels. Every other column comes from the matched rows, since a spreadsheet
rounds numbers and rewrites text, and a covariate must mean the same on labeled and unlabeled rows.
"""

from __future__ import annotations

import operator
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.engine.options import Options
from ssinference.engine.specification import Specification
from ssinference.errors import DataError
from ssinference.labeling.chances import LABEL_PROB
from ssinference.labeling.keys.columns import KeyColumn, MatchedKeys
from ssinference.labeling.keys.copies import Difference, are_other_rows, differences
from ssinference.labeling.keys.forms import Keys
from ssinference.labeling.keys.numbering import ROW_NUMBER, RowNumbering, part_sizes
from ssinference.labeling.reading import read_as_text, take_rows, verbatim
from ssinference.labeling.sheets.cells import APOSTROPHE
from ssinference.tables.base import stacked
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Block, Source, as_source
from ssinference.tables.spool import spooled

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
    differences: list[Difference]

    @classmethod
    def find(cls, sheet: Source, other: Source, specification: Specification) -> Join:
        """Match each row of the sheet, in one pass, or in two if the keys are row numbers."""
        options = specification.options
        name = str(options.key)
        keys = _keys_of(sheet, name)
        from_sheet, from_table = _divide_columns(specification, sheet.columns, other.columns)
        numbered = name == ROW_NUMBER and name not in other.columns
        require_columns(from_sheet, sheet.columns, sheet.name)
        require_columns(from_table, other.columns, other.name)
        if not numbered:
            require_columns([name], other.columns, other.name)

        compared = [column for column in from_table if column in sheet.columns and column != name]
        if numbered and not compared:
            shared = [column for column in other.columns if column in sheet.columns]
            compared = [column for column in shared if column not in from_sheet][:_SPOT_CHECKS]
        text = verbatim(column for column in (*compared, name) if column not in from_table)
        columns = list(dict.fromkeys([*from_table, *compared]))
        rereadable = spooled(other)
        if rereadable is not other:  # `fit` may yet name any column as the clusters
            columns = other.columns
            other = rereadable

        key = KeyColumn(name)
        if numbered:
            key = KeyColumn(name, _number_rows(other, columns, text, options))
        matched_rows, matched_keys = _matched_rows(other, key, keys, columns, text, options)

        originals = matched_rows[compared]
        changed = []
        if compared:
            changed = differences(read_as_text(sheet, compared), originals, keys.values)
        if numbered and are_other_rows(changed, originals):
            raise DataError(
                f"The row numbers in {sheet.name} lead to other rows of {other.name}: "
                f"{changed[0]}. Use the very table that the rows were chosen from, or a column of "
                "IDs as key=. If you changed that column on purpose, delete it from the sheet."
            )
        changed = [change for change in changed if change.column in from_table]

        labels = _without_apostrophes(sheet.collect(from_sheet))
        covariates = matched_rows[from_table].set_axis(labels.index)
        frame = pd.concat([labels, covariates], axis=1)
        if name not in frame.columns:
            frame[name] = keys.values
        return cls(sheet, other, options, keys, frame, MatchedKeys(key, matched_keys), changed)

    @property
    def text(self) -> dict[str, Collection[str]]:
        """The key column, if it was read as text."""
        if self.skip.values.dtype.kind != "O":
            return {}
        return verbatim(self.skip.key.columns)

    @property
    def labeled(self) -> Source:
        """The joined rows, under the sheet's name."""
        source = as_source(self.frame, "labeled")
        source.name = self.sheet.name
        source.note_binary(self.other.binary | self.sheet.binary)
        return source

    def with_column(self, name: str) -> Join:
        """Join one more of the other table's columns, as `fit` asks for its clusters late."""
        if name in self.frame.columns and name != self.keys.column:
            return self
        require_columns([name], self.other.columns, self.other.name)
        matched_rows, _ = _matched_rows(
            self.other, self.skip.key, self.keys, [name], self.text, self.options
        )
        frame = self.frame.copy(deep=False)
        frame[name] = matched_rows[name].array
        return replace(self, frame=frame)


def _keys_of(sheet: Source, name: str) -> Keys:
    if name == ROW_NUMBER and name not in sheet.columns and sheet.frame is not None:
        raise DataError(
            f"There is no {ROW_NUMBER!r} in {sheet.name}. Rows chosen from a frame keep its "
            'index: name that in both tables, as with rename_axis("id"), and pass key="id".'
        )
    require_columns([name], sheet.columns, sheet.name)
    return Keys.read(read_as_text(sheet, [name])[name], sheet.name)


def _divide_columns(
    specification: Specification, in_sheet: Collection[str], in_table: Collection[str]
) -> tuple[list[str], list[str]]:
    """Return the columns to take from the sheet, and those to take from the matched rows."""
    options = specification.options
    from_sheet = list(specification.costly)
    roles = [name for name in options.columns if name not in (options.key, options.label_prob)]
    on_every_row = [*specification.shared_columns, *roles]
    from_table = [name for name in on_every_row if name not in from_sheet]

    for response in specification.responses:
        parts = [name for name in response.columns if name not in from_table]
        # The other table may lend a part of a response, such as the guess, but never all of it.
        lent = [name for name in parts if name not in in_sheet and name in in_table]
        if len(lent) < len(parts):
            from_table += lent
        from_sheet += parts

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


def _matched_rows(
    table: Source,
    key: KeyColumn,
    keys: Keys,
    columns: list[str],
    text: Collection[str],
    options: Options,
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the matched rows' columns, and their keys, in the order of the sheet."""
    names = list(dict.fromkeys([*columns, *key.columns])) or table.columns[:1]
    find_candidates = partial(_candidates, key, keys, table.frame is not None)
    parts = table.reduce(names, find_candidates, operator.iadd, text=text, **_pass_options(options))
    candidate_rows = stacked([rows for rows, _ in parts or []], names)
    candidate_keys = stacked([keys for _, keys in parts or []], [key.name])[key.name]
    order = keys.match(candidate_keys, table.name)
    return candidate_rows.take(order), candidate_keys.take(order)


def _candidates(
    key: KeyColumn, keys: Keys, keep_categories: bool, block: Block
) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Return the cells and the keys of a block's rows that may match a row of the sheet."""
    block_keys = key.of(block)
    rows = np.flatnonzero(keys.candidates(block_keys))
    # Two rows are enough to show that a key repeats, however many have it.
    if len(rows) > len(keys.values):
        candidate_keys = block_keys.take(rows)
        earlier_copies = candidate_keys.groupby(candidate_keys.to_numpy(), sort=False).cumcount()
        rows = rows[earlier_copies.to_numpy() < 2]
    cells = block.frame.take(rows) if keep_categories else take_rows(block.frame, rows)
    return [(cells, take_rows(block_keys.to_frame(), rows))]


def _without_apostrophes(frame: pd.DataFrame) -> pd.DataFrame:
    """Take off the apostrophes that kept a spreadsheet from running text."""
    frame = take_rows(frame, np.arange(len(frame)))
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].str.replace(APOSTROPHE, "", regex=True)
    return frame
