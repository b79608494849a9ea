"""Joining a labeling sheet to its rows' twins in the table from which they were chosen.

The sheet gives the labels. Every other column comes from the twins, since a spreadsheet rounds
numbers and rewrites text, and a covariate must mean the same on labeled and unlabeled rows.
"""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.options import Options
from ssinference.engine.specification import Specification
from ssinference.errors import DataError
from ssinference.labeling.keys.copies import Difference, are_other_rows, differences
from ssinference.labeling.keys.forms import Keys
from ssinference.labeling.keys.numbering import ROW_NUMBER, Numbering, part_sizes
from ssinference.readers.cells.missing import MISSING
from ssinference.tables.base import stacked, uncoded
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Block, Source, as_source
from ssinference.tables.spool import spooled

LABEL_PROB = "label_prob"  # the column in which chosen rows carry their chances
_WITNESSES = 3  # columns read only to check row numbers
_GUARD = r"^'(?=\s*[-=+@])"  # put before text that a spreadsheet would run


def has_unequal_chances(sheet: Source) -> bool:
    """Tell whether a table has the column that `choose_labels` adds, and it varies."""
    return LABEL_PROB in sheet.columns and sheet.collect([LABEL_PROB]).iloc[:, 0].nunique() > 1


def with_key_column(source: Source, key: str, role: str) -> Source:
    """Make a column of a frame's index, if that is what the key names."""
    if source.frame is None or key in source.columns or key not in source.frame.index.names:
        return source
    frame = source.frame.copy(deep=False)
    frame[key] = frame.index.get_level_values(key)
    return as_source(frame, role)


def with_row_numbers(table: Any, key: Any) -> Any:
    """Write a frame's row numbers down if they are the key, before a subset changes them."""
    numbered = isinstance(table, pd.DataFrame) and isinstance(key, str) and key == ROW_NUMBER
    if numbered and key not in (*table.columns, *table.index.names):
        return table.assign(**{ROW_NUMBER: np.arange(len(table))})
    return table


def joined_columns(sheet: Source, other: Source) -> list[str]:
    """List the columns that a formula may use."""
    own = [name for name in sheet.columns if name not in (ROW_NUMBER, LABEL_PROB)]
    return list(dict.fromkeys([*own, *other.columns]))


def few_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Take rows, without the text of all the others, which a reader's categories would keep."""
    frame = frame.take(rows)
    for name, dtype in frame.dtypes.items():
        coded = isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
        if (
            coded
            and dtype.categories.dtype.kind == "O"
            and dtype.categories.is_monotonic_increasing
        ):
            frame[name] = uncoded(frame[name])
    return frame


def verbatim(columns: Iterable[str]) -> dict[str, Collection[str]]:
    """Return the `text` of a pass that keeps these columns as they are spelled, even NA."""
    return dict.fromkeys(columns, MISSING)


def read_as_text(source: Source, columns: Sequence[str]) -> pd.DataFrame:
    """Read a small table's columns, as text if its file has no types."""
    frames = source.reduce(columns, _frame_of, operator.iadd, text=verbatim(columns))
    return stacked(frames or [], list(columns))


def _frame_of(block: Block) -> list[pd.DataFrame]:
    return [block.frame]


@dataclass(frozen=True)
class KeyColumn:
    """Where a table's keys are: in a column, or else in its rows' numbers."""

    name: str
    numbering: Numbering | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [] if self.numbering else [self.name]

    def of(self, block: Block) -> pd.Series:
        """Return a block's keys."""
        if self.numbering is None:
            return block.frame[self.name]
        return pd.Series(self.numbering.numbers(block), name=self.name)


@dataclass(frozen=True)
class Skip:
    """The rows that a pass over the other table leaves out, by their keys as it spells them."""

    key: KeyColumn
    values: pd.Series

    def rows(self, block: Block) -> Array:
        """Mark them in a block."""
        return np.asarray(self.key.of(block).isin(self.values), dtype=bool)


@dataclass(frozen=True)
class Twins:
    """A sheet joined to the other table: the joined rows, and what the join found."""

    sheet: Source
    other: Source
    options: Options
    keys: Keys
    frame: pd.DataFrame
    skip: Skip
    differences: list[Difference]

    @classmethod
    def find(cls, sheet: Source, other: Source, specification: Specification) -> Twins:
        """Find each row's twin, in one pass, or in two if the keys are row numbers."""
        options, name = specification.options, str(specification.options.key)
        if name not in sheet.columns and sheet.frame is not None and name == ROW_NUMBER:
            raise DataError(
                f"There is no {ROW_NUMBER!r} in {sheet.name}. Rows chosen from a frame keep its "
                'index: name that in both tables, as with rename_axis("id"), and pass key="id".'
            )
        require_columns([name], sheet.columns, sheet.name)
        keys = Keys.read(read_as_text(sheet, [name])[name], sheet.name)
        own, borrowed = _sort_columns(specification, sheet.columns, other.columns)
        numbered = name == ROW_NUMBER and name not in other.columns
        require_columns(own, sheet.columns, sheet.name)
        require_columns([*borrowed, *[name] * (not numbered)], other.columns, other.name)
        compared = [column for column in borrowed if column in sheet.columns and column != name]
        witnesses = []
        if numbered and not compared:
            shared = (column for column in other.columns if column in sheet.columns)
            witnesses = [column for column in shared if column not in own][:_WITNESSES]

        key, text = KeyColumn(name), verbatim([*witnesses, *[name] * (name not in borrowed)])
        columns = [*borrowed, *witnesses]
        if (kept := spooled(other)) is not other:  # `fit` may yet name any column as the clusters
            columns, other = other.columns, kept
        if numbered:
            first = columns or other.columns[:1]
            sizes = other.reduce(first, part_sizes, operator.iadd, text=text, **_reading(options))
            key = KeyColumn(name, Numbering.of(sizes or {}))
        found, spelled = _twin_rows(other, key, keys, columns, text, options)

        originals = found[[*compared, *witnesses]]
        changed = differences(_copies(sheet, originals), originals, keys.values)
        if numbered and are_other_rows(changed, originals):
            raise DataError(
                f"The row numbers in {sheet.name} lead to other rows of {other.name}: "
                f"{changed[0]}. Use the very table that the rows were chosen from, or a column of "
                "IDs as key=. If you changed that column on purpose, delete it from the sheet."
            )
        frame = _unguarded(sheet.collect(own))
        frame = pd.concat([frame, found[borrowed].set_axis(frame.index)], axis=1)
        if name not in frame.columns:
            frame[name] = keys.values
        changed = [each for each in changed if each.column in borrowed]
        return cls(sheet, other, options, keys, frame, Skip(key, spelled), changed)

    @property
    def text(self) -> dict[str, Collection[str]]:
        """The key column, if it was read as text."""
        return verbatim(self.skip.key.columns * (self.skip.values.dtype.kind == "O"))

    @property
    def labeled(self) -> Source:
        """The joined rows, under the sheet's name."""
        source = as_source(self.frame, "labeled")
        source.name = self.sheet.name
        source.note_binary(self.other.binary | self.sheet.binary)
        return source

    def with_column(self, name: str) -> Twins:
        """Join one more of the other table's columns, as `fit` asks for its clusters late."""
        if name in self.frame.columns and name != self.keys.column:
            return self
        require_columns([name], self.other.columns, self.other.name)
        found, _ = _twin_rows(self.other, self.skip.key, self.keys, [name], self.text, self.options)
        frame = self.frame.copy(deep=False)
        frame[name] = found[name].array
        return replace(self, frame=frame)


def _sort_columns(
    specification: Specification, sheet: Collection[str], other: Collection[str]
) -> tuple[list[str], list[str]]:
    """Return the columns to take from the sheet, and those to take from the twins."""
    options, costly = specification.options, specification.costly
    roles = [name for name in options.columns if name not in (options.key, options.label_prob)]
    borrowed = [name for name in (*specification.shared_columns, *roles) if name not in costly]
    own = list(costly)
    for response in specification.responses:
        labels = [name for name in response.columns if name not in borrowed]
        # The other table may lend a part of a response, such as the guess, but never all of it.
        lent = [name for name in labels if name not in sheet and name in other]
        borrowed += lent if len(lent) < len(labels) else []
        own += [name for name in labels if name not in borrowed]
    for name in filter(None, [specification.treatment, options.label_prob]):
        (own if name in sheet or name not in other else borrowed).append(name)
    return list(dict.fromkeys(n for n in own if n not in borrowed)), list(dict.fromkeys(borrowed))


def _reading(options: Options) -> dict[str, Any]:
    return {"chunk_size": options.chunk_size, "progress": options.progress}


def _twin_rows(
    other: Source,
    key: KeyColumn,
    keys: Keys,
    columns: list[str],
    text: Collection[str],
    options: Options,
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the twins' columns, and their keys, in the order of the sheet."""
    names = list(dict.fromkeys([*columns, *key.columns])) or other.columns[:1]
    work = partial(_candidates, key, keys, other.frame is not None)
    found = other.reduce(names, work, operator.iadd, text=text, **_reading(options)) or []
    frame = stacked([rows for rows, _ in found], names)
    spelled = stacked([own.to_frame(key.name) for _, own in found], [key.name])[key.name]
    places = keys.twins(spelled, other.name)
    return frame.take(places), spelled.take(places)


def _candidates(
    key: KeyColumn, keys: Keys, declared: bool, block: Block
) -> list[tuple[pd.DataFrame, pd.Series]]:
    theirs = key.of(block)
    rows = np.flatnonzero(keys.candidates(theirs))
    # Two rows are enough to show that a key repeats, however many have it.
    if len(rows) > len(keys.values):
        found = theirs.take(rows)
        rows = rows[found.groupby(found.to_numpy(), sort=False).cumcount().to_numpy() < 2]
    cells = block.frame.take(rows) if declared else few_rows(block.frame, rows)
    return [(cells, few_rows(theirs.to_frame(), rows).iloc[:, 0])]


def _copies(sheet: Source, originals: pd.DataFrame) -> pd.DataFrame:
    """Read a sheet's copies of some columns: as numbers where it can, or else as text."""
    text = [name for name, dtype in originals.dtypes.items() if dtype.kind not in "fiu"]
    numbers = [name for name in originals.columns if name not in text]
    parts = [pd.DataFrame()]
    try:
        parts += [sheet.collect(numbers).reset_index(drop=True)] if numbers else []
    except DataError:
        text += numbers
    return pd.concat([*parts, read_as_text(sheet, text)] if text else parts, axis=1)


def _unguarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Take off the apostrophes that kept a spreadsheet from running text."""
    frame = few_rows(frame, np.arange(len(frame)))
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].str.replace(_GUARD, "", regex=True)
    return frame
