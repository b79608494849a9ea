"""All the rows of one group of an experiment: each labeled row, and sets of unlabeled ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.arm_sums import NO_ARM, ArmTotals
from ssinference.core.sample import TwoPhaseSample


@dataclass(frozen=True)
class RowSets:
    """The rows in m sets, each of one block, arm and cell. The first n are the labeled rows.

    Attributes
    ----------
    blocks, arms, cells : (m,)
        Codes. A cell is one of the sampling design, and an arm may be NO_ARM.
    counts, weights : (m,)
        The number of rows, and the sum of their sampling weights w.
    means : (m, p)
        The weighted means of the features x, less the labeled rows' means.
    squares : (m, p + 1)
        The sums of w^2 and of (w x)^2.
    """

    nobs: int
    blocks: Array
    arms: Array
    cells: Array
    counts: Array
    weights: Array
    means: Array
    squares: Array

    @classmethod
    def of(cls, sample: TwoPhaseSample, blocks: Array, arms: Array) -> RowSets:
        """Gather them from a sample, given each labeled row's block and arm."""
        design = sample.design
        weights = design.weights
        cells = np.zeros(design.nobs, np.intp) if design.cell_codes is None else design.cell_codes
        squares = np.column_stack([weights, sample.features * weights[:, None]]) ** 2
        counts = np.ones(design.nobs)
        labeled = cls(design.nobs, blocks, arms, cells, counts, weights, sample.features, squares)
        others = sample.unlabeled.arms
        return labeled if others is None else labeled._followed_by(others)

    def _followed_by(self, others: ArmTotals) -> RowSets:
        weights = others.totals[:, 0]
        return RowSets(
            self.nobs,
            np.concatenate([self.blocks, others.blocks]),
            np.concatenate([self.arms, others.arms]),
            np.concatenate([self.cells, others.cells]),
            np.concatenate([self.counts, others.counts]),
            np.concatenate([self.weights, weights]),
            np.vstack([self.means, others.totals[:, 1:] / weights[:, None]]),
            np.vstack([self.squares, others.squares]),
        )

    def of_population(self) -> RowSets:
        """Return the sets with no weight on the labeled rows, which a known population holds."""
        return replace(self, weights=np.where(self.labeled, 0, self.weights))

    def labels_only(self, fit_weights: Array) -> RowSets:
        """Return the labeled rows with no features, standing for all rows by these weights."""
        labeled = self.take(np.arange(self.nobs))
        return replace(labeled, weights=fit_weights, means=labeled.means[:, :0])

    def take(self, sets: Array) -> RowSets:
        """Return some of the sets, given their positions in order."""
        return RowSets(
            int(np.count_nonzero(sets < self.nobs)),
            self.blocks[sets],
            self.arms[sets],
            self.cells[sets],
            self.counts[sets],
            self.weights[sets],
            self.means[sets],
            self.squares[sets],
        )

    def with_arms(self) -> RowSets:
        """Return the sets that have an arm."""
        has_arm = self.arms != NO_ARM
        return self if has_arm.all() else self.take(np.flatnonzero(has_arm))

    @property
    def labeled(self) -> Array:
        """Mark the sets that are labeled rows."""
        return np.arange(len(self.counts)) < self.nobs

    @cached_property
    def shares(self) -> Array:
        """Each set's share s of all rows."""
        return np.asarray(self.weights / self.weights.sum())

    @cached_property
    def block_shares(self) -> Array:
        """Each block's share W of all rows."""
        return np.bincount(self.blocks, self.shares)
