"""The pass over an experiment's unlabeled rows, which also sums them by block and arm."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.arm_sums import NO_ARM, ArmSums, SetSums, number_sets
from ssinference.core.products import mix
from ssinference.core.sums import Coordinates, Sums, cell_grams
from ssinference.engine.passes import BlockSummer
from ssinference.engine.reading import Reading
from ssinference.errors import DataError, listing
from ssinference.means.experiments.arms import Arms
from ssinference.tables.columns import Coded, Column, encode
from ssinference.tables.rows import Rows, Schema
from ssinference.tables.sources import Source

ARM = "(arm)"  # the column of the arms' codes, in the rows of a pass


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
    def text(self) -> dict[str, tuple[Any, ...]]:
        if any(isinstance(arm, str) for arm in self.arms.levels):
            return super().text | {self.arms.treatment: tuple(self.arms.levels)}
        return super().text

    def convert(self, frame: Any, where: str, position: int | Array) -> Rows:
        rows = super().convert(frame, where, position)
        treatment = encode(frame[self.arms.treatment])
        arms = self.arms.codes(treatment)
        columns = rows.columns | {ARM: arms}
        if self.placeholders:
            self.arms.require_known(treatment, where)
        for name, value in self.placeholders.items():
            columns[name] = _replaced(columns[name], arms == NO_ARM, value)
        return replace(rows, columns=columns)


def _replaced(column: Column, rows: Array, value: Any) -> Column:
    if isinstance(column, Coded):
        return Coded(np.where(rows, value, column.codes), column.values)
    return np.where(rows, value, column)


@dataclass(frozen=True)
class _ArmSummer(BlockSummer):
    """Adds the sums by block and arm to the usual ones."""

    blocks: BlockLevels = field(kw_only=True)
    gram_count: int = 0  # the number of arms, if each one's cross-products are needed

    def _add_arms(
        self, sums: Sums, rows: Rows, features: Array, coordinates: Coordinates, ids: Array | None
    ) -> None:
        if ARM not in rows.columns and not self.blocks.columns:
            return
        arms = arms_of(rows)
        blocks = self.blocks.codes(rows)
        cells = np.zeros(rows.size, np.intp) if rows.clusters is None else rows.clusters.codes
        sets, examples = number_sets(cells, blocks, arms)
        centred = _less_labeled_means(features, coordinates)
        weights = np.ones(rows.size) if rows.weights is None else rows.weights
        weighted = [weights, *(centred if rows.weights is None else centred * weights)]
        totals = np.array([np.bincount(sets, values) for values in weighted])
        squares = totals[:0]
        if not self.design_columns.clusters:
            squares = np.array([np.bincount(sets, values**2) for values in weighted])
        grams = None
        if self.gram_count:
            grams = cell_grams(arms - NO_ARM, self.gram_count + 1, centred, rows.weights)[1:]
        cell_ids = cells[examples] if ids is None else ids[cells[examples]]
        counts = np.bincount(sets).astype(float)
        part = SetSums(cell_ids, blocks[examples], arms[examples], counts, totals, squares)
        sums.arms = ArmSums([part], grams)


def arms_of(rows: Rows) -> Array:
    """Return the code of each row's arm, in a pass."""
    if ARM not in rows.columns:
        return np.full(rows.size, NO_ARM)
    return np.asarray(rows.columns[ARM], dtype=np.intp)


def _less_labeled_means(features: Array, coordinates: Coordinates) -> Array:
    """Bring features (p, rows) back from the coordinates in which they are summed."""
    if coordinates.rotation is not None:
        features = mix(coordinates.basis[1:, 1:].T, features)
    return np.asarray(features + coordinates.basis[0, 1:, None])


@dataclass(frozen=True)
class ArmReading(Reading):
    """The tables of an experiment. Any that has the treatment's column gives its rows' arms."""

    arms: Arms = field(kw_only=True)
    blocks: BlockLevels = field(kw_only=True)

    def schema_for(self, source: Source) -> Schema:
        schema = super().schema_for(source)
        if self.tables.options.ideal or self.arms.treatment not in source.columns:
            return schema
        placeholders = {}
        for name in self.labeled.specification.stand_ins.values():
            column = self.labeled.rows.columns[name]
            placeholders[name] = column.codes[0] if isinstance(column, Coded) else column[0]
        return _ArmSchema(**vars(schema), arms=self.arms, placeholders=placeholders)

    def summer_for(self, groups: Mapping[Any, Any]) -> Callable[..., BlockSummer]:
        gram_count = len(self.arms.levels) if self.labeled.specification.stand_ins else 0
        return partial(_ArmSummer, groups=groups, blocks=self.blocks, gram_count=gram_count)
