"""Sums over an experiment's unlabeled rows, in sets that each have one cell, block and arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array

NO_ARM = -1


class ArmTotals(NamedTuple):
    """Sums of z = (1, x) in m sets of rows, where x is the p features less their labeled means."""

    cells: Array  # (m,), the cells of the sampling design, or 0 if it has none
    blocks: Array  # (m,)
    arms: Array  # (m,), or NO_ARM
    counts: Array  # (m,), of rows
    totals: Array  # (m, p + 1), of w z
    squares: Array  # (m, p + 1), of (w z)^2; with clusters, as if a set's rows were all alike
    grams: Array | None  # (arms, p + 1, p + 1), each arm's sum of w z z', if there are stand-ins


class SetSums(NamedTuple):
    """The same for some sets, while their cells still go by their IDs."""

    cell_ids: Array
    blocks: Array
    arms: Array
    counts: Array
    totals: Array  # (p + 1, m)
    squares: Array  # (p + 1, m), or with no rows if there are clusters, which need none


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

    parts: list[SetSums]
    grams: Array | None

    def merge(self, other: ArmSums) -> ArmSums:
        """Add another's rows to these, in place."""
        self.parts += other.parts
        if other.grams is not None:
            self.grams = self.grams + other.grams
        sizes = [len(part.counts) for part in self.parts]
        # Compacting only once the rest has outgrown the first part keeps the cost linear.
        if sum(sizes[1:]) > 2 * sizes[0]:
            self.parts = [self._whole()]
        return self

    def _whole(self) -> SetSums:
        parts = self.parts
        if len(parts) == 1:
            return parts[0]
        cell_ids = np.concatenate([part.cell_ids for part in parts])
        blocks = np.concatenate([part.blocks for part in parts])
        arms = np.concatenate([part.arms for part in parts])
        codes, examples = number_sets(pd.factorize(cell_ids)[0], blocks, arms)

        def merged(by_part: list[Array]) -> Array:
            sums = np.empty((len(by_part[0]), len(examples)))
            for index, pieces in enumerate(zip(*by_part, strict=True)):
                sums[index] = np.bincount(codes, np.concatenate(pieces))
            return sums

        return SetSums(
            cell_ids[examples],
            blocks[examples],
            arms[examples],
            np.bincount(codes, np.concatenate([part.counts for part in parts])),
            merged([part.totals for part in parts]),
            merged([part.squares for part in parts]),
        )

    def totals(self, cell_counts: tuple[Array, Array] | None, cell_codes: Array) -> ArmTotals:
        """Return the finished sums, given the cells' IDs and counts, and the code of each."""
        sets = self._whole()
        cells = np.zeros(len(sets.counts), np.intp)
        if cell_counts is not None:
            cell_ids = cell_counts[0]
            positions = pd.factorize(np.concatenate([cell_ids, sets.cell_ids]))[0]
            cells = cell_codes[positions[len(cell_ids) :]]
        squares = sets.squares if len(sets.squares) else sets.totals**2 / sets.counts
        return ArmTotals(
            cells, sets.blocks, sets.arms, sets.counts, sets.totals.T, squares.T, self.grams
        )
