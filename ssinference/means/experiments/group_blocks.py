"""The blocks of one group of an experiment, and the refusal of those that show no effect."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.blocks import Blocks
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.estimand import LabeledGroup
from ssinference.errors import DataError, listing
from ssinference.means.experiments.arms import Arms
from ssinference.means.experiments.reading import BlockLevels
from ssinference.means.experiments.row_sets import RowSets


class GroupBlocks:
    """The block and the arm of each of a group's rows. Without `blocks=`, there is one block.

    Attributes
    ----------
    levels, codes
        The blocks of all groups, and the code of each among this group's, or -1.
    arms : (n,)
        Each labeled row's arm.
    of_rows
        The blocks, with the labeled rows as their units.
    """

    def __init__(self, group: LabeledGroup, arms: Arms, levels: BlockLevels) -> None:
        present, labeled_codes = np.unique(levels.codes(group.rows), return_inverse=True)
        self.levels = levels
        self.codes = np.full(len(levels.names), -1)
        self.codes[present] = np.arange(len(present))
        self.arms = arms.codes(group.rows.keys[arms.treatment])
        self.of_rows = Blocks.of(labeled_codes, self.arms)
        self._present = present
        self._place = group.place
        for arm, counts in zip(arms.levels, self.of_rows.unit_counts.T, strict=True):
            if not counts.all():
                raise levels.lacking(self._names(counts == 0), f" in the arm {listing([arm])}")

    @property
    def declared(self) -> bool:
        """Whether the model has `blocks=`."""
        return bool(self.levels.columns)

    def _names(self, marked: Array) -> list[Any]:
        return [self.levels.names[code] for code in self._present[marked]]

    def row_sets(self, sample: TwoPhaseSample) -> RowSets:
        """Return all the group's rows, and refuse a block that only unlabeled ones have."""
        others = sample.unlabeled.arms
        if others is not None:
            blocks = self.codes[others.blocks]
            if blocks.min() < 0:
                names = [self.levels.names[code] for code in np.unique(others.blocks[blocks < 0])]
                raise self.levels.lacking(names, self._place)
            unlabeled = replace(sample.unlabeled, arms=others._replace(blocks=blocks))
            sample = replace(sample, unlabeled=unlabeled)
        return RowSets.of(sample, self.of_rows.codes, self.arms)

    def under(self, design: SamplingDesign) -> Blocks:
        """Return the blocks with the design's clusters as their units, if it has any."""
        if design.cells is None or not design.ways:
            return self.of_rows
        clusterings = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
        blocks = Blocks.of(self.of_rows.codes, self.arms, clusterings)
        refused = blocks.small if design.ways > 1 else blocks.cut_by(clusterings[0])
        if self.declared and refused.any():
            raise DataError(
                f"In the block {listing(self._names(refused))}{self._place}, an arm's labels lie "
                "in a single cluster. Such a block is compared with the other blocks, so it must "
                "lie in one cluster or consist of whole clusters, of one way of clustering. Label "
                "rows of other clusters in it, or merge it with a block whose arms had the same "
                "chances."
            )
        return blocks
