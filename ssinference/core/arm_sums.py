"""Sums over an experiment's unlabeled rows, in sets that each have one cell, block and arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.matrices import group_sums

NO_ARM = -1


class ArmTotals(NamedTuple):
    """Sums of z = (1, x) in m sets of rows, where x is the p features less their labeled means."""

    cells: Array  # (m,), the cells of the sampling design, or 0 if it has none
    blocks: Array  # (m,)
    arms: Array  # (m,), or NO_ARM
    counts: Array  # (m,), of rows
    totals: Array  # (m, p + 1), of w z
    squares: Array  # (m, p + 1), of (w z)^2
    grams: Array | None  # (arms, p + 1, p + 1), each arm's sum of w z z', if there are stand-ins


class _Sets(NamedTuple):
    cell_ids: Array
    blocks: Array
    arms: Array
    sums: Array  # the count, the totals and the squares, side by side


def number_sets(cells: Array, blocks: Array, arms: Array) -> tuple[Array, Array]:
    """Return each row's set, from three arrays of codes, and one row of each set."""
    combined = cells.astype(np.int64) * (blocks.max() + 1) + blocks
    codes, distinct = pd.factorize(combined * (arms.max() + 2) + (arms - NO_ARM))
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, examples


@dataclass
class ArmSums:
    """Those sums during a pass. They are held in parts until the parts are worth merging."""

    parts: list[_Sets]
    grams: Array | None

    @classmethod
    def of(
        cls, cell_ids: Array, blocks: Array, arms: Array, sums: Array, grams: Array | None
    ) -> ArmSums:
        """Start from some sets. `sums` (m, 2 p + 3) has the count, the totals and the squares."""
        return cls([_Sets(cell_ids, blocks, arms, sums)], grams)

    def merge(self, other: ArmSums) -> ArmSums:
        """Add another's rows to these, in place."""
        self.parts += other.parts
        if other.grams is not None:
            self.grams = self.grams + other.grams
        sizes = [len(part.sums) for part in self.parts]
        # Compacting only once the rest has outgrown the first part keeps the cost linear.
        if sum(sizes[1:]) > sizes[0]:
            self.parts = [self._whole()]
        return self

    def _whole(self) -> _Sets:
        cell_ids, blocks, arms, sums = map(np.concatenate, zip(*self.parts, strict=True))
        codes, examples = number_sets(pd.factorize(cell_ids)[0], blocks, arms)
        merged = group_sums(codes, sums, len(examples))
        return _Sets(cell_ids[examples], blocks[examples], arms[examples], merged)

    def totals(self, cell_counts: tuple[Array, Array] | None, cell_codes: Array) -> ArmTotals:
        """Return the finished sums, given the cells' IDs and counts, and the code of each."""
        sets = self._whole()
        cells = np.zeros(len(sets.sums), np.intp)
        if cell_counts is not None:
            cell_ids = cell_counts[0]
            positions = pd.factorize(np.concatenate([cell_ids, sets.cell_ids]))[0]
            cells = cell_codes[positions[len(cell_ids) :]]
        totals, squares = np.hsplit(sets.sums[:, 1:], 2)
        counts = sets.sums[:, 0]
        return ArmTotals(cells, sets.blocks, sets.arms, counts, totals, squares, self.grams)
