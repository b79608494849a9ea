"""How the pass over an experiment's unlabeled rows reads their blocks and arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.labeled import LabeledRows
from ssinference.errors import DataError, listing
from ssinference.means.experiments.arms import ARM, Arms
from ssinference.tables.columns import Coded, Column, encode_ids
from ssinference.tables.rows import Rows, Schema
from ssinference.tables.sources import Source


@dataclass(frozen=True)
class BlockLevels:
    """The columns of the blocks, and the blocks that the labeled rows have.

    With no such columns, every row is in one block.
    """

    columns: tuple[str, ...]
    levels: pd.Index
    names: list[Any]  # of the levels, for messages

    @classmethod
    def of(cls, columns: tuple[str, ...], labeled: Rows) -> BlockLevels:
        """Learn them from the labeled rows."""
        if not columns:
            return cls(columns, pd.Index([0]), [None])
        values = _block_values(columns, labeled)
        first_rows = np.flatnonzero(~values.duplicated())
        return cls(columns, values[first_rows], _block_names(columns, labeled.take(first_rows)))

    def codes(self, rows: Rows) -> Array:
        """Return each row's position among the levels, and refuse a block that is not there."""
        if not self.columns:
            return np.zeros(rows.size, np.intp)
        codes = self.levels.get_indexer(_block_values(self.columns, rows))
        if codes.min() < 0:
            names = _block_names(self.columns, rows.take(np.flatnonzero(codes < 0)))
            raise self.lacking(list(dict.fromkeys(names)))
        return np.asarray(codes)

    def lacking(self, names: list[Any], place: str = "") -> DataError:
        """Return the refusal of blocks that have no label among the rows at `place`."""
        return DataError(
            f"The block {listing(names)} of {listing(self.columns)} has no labeled row{place}, so "
            "its effect cannot be estimated. Label some, merge it with a block whose arms had the "
            "same chances, or leave it out with subset=. If all blocks had the same chances, the "
            "estimate is valid without blocks=."
        )


def _block_values(columns: tuple[str, ...], rows: Rows) -> pd.Index:
    """Return values that compare alike in every table, whose levels are coded as the labels'."""
    arrays = []
    for name in columns:
        column = rows.integers.get(name, rows.columns[name])
        arrays.append(column.codes if isinstance(column, Coded) else column)
    return pd.Index(arrays[0]) if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def _block_names(columns: tuple[str, ...], rows: Rows) -> list[Any]:
    by_column = [_shown(rows.integers.get(name, rows.columns[name])) for name in columns]
    return by_column[0] if len(columns) == 1 else list(zip(*by_column, strict=True))


def _shown(column: Column) -> list[Any]:
    if isinstance(column, Coded):
        return [column.values[code] for code in column.codes.tolist()]
    if column.dtype.kind in "Mm":
        return pd.Index(column).astype(str).tolist()
    return [int(value) if value == int(value) else value for value in column.tolist()]


@dataclass(frozen=True)
class _ArmSchema(Schema):
    """A schema that reads the arms too. A row may have none, and then needs no stand-in."""

    arms: Arms = field(kw_only=True)
    # For each stand-in, a value or a level's code that rows without an arm take. It is never used.
    placeholders: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*super().names, self.arms.treatment]))

    @property
    def text(self) -> dict[str, Any]:
        return super().text | self.arms.spelling.text

    def convert(self, frame: Any, where: str, position: int | Array) -> Rows:
        rows = super().convert(frame, where, position)
        treatment = encode_ids(frame[self.arms.treatment], self.arms.spelling, where)
        arms = self.arms.codes(treatment)
        columns = rows.columns | {ARM: arms}
        if self.placeholders:
            self.arms.require_known(treatment, where)
        for name, value in self.placeholders.items():
            columns[name] = _replaced(columns[name], arms == self.arms.none, value)
        return replace(rows, columns=columns)


def _replaced(column: Column, rows: Array, value: Any) -> Column:
    if isinstance(column, Coded):
        return Coded(np.where(rows, value, column.codes), column.values)
    return np.where(rows, value, column)


def with_arms(arms: Arms, labeled: LabeledRows, schema: Schema, source: Source) -> Schema:
    """Return the schema that reads a table's arms too, if it has the treatment's column."""
    if labeled.specification.options.ideal or arms.treatment not in source.columns:
        return schema
    placeholders = {}
    for name in labeled.specification.stand_ins.values():
        column = labeled.rows.columns[name]
        placeholders[name] = column.codes[0] if isinstance(column, Coded) else column[0]
    return _ArmSchema(**vars(schema), arms=arms, placeholders=placeholders)
