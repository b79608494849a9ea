"""The blocks of each group of an experiment, and the refusal of those that show no effect."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.blocks import Blocks
from ssinference.core.grouping import Grouping
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.estimand import Batch
from ssinference.errors import DataError, listing
from ssinference.means.experiments.arms import Arms
from ssinference.means.experiments.reading import BlockLevels


class GroupBlocks:
    """The B blocks of all a batch's groups. Without `blocks=`, each group is one block.

    Attributes
    ----------
    levels
        The values of `blocks=`. Each makes a block in every group that has it.
    arms : (n,)
        Each labeled row's arm.
    of_rows
        The blocks, with the labeled rows as their units.
    """

    def __init__(self, batch: Batch, arms: Arms, levels: BlockLevels) -> None:
        self.levels = levels
        self._options = batch.options
        self._keys = batch.keys
        pairs = batch.groups.codes * len(levels.names) + levels.codes(batch.rows)
        self._pairs, codes = np.unique(pairs, return_inverse=True)
        weights = np.bincount(codes, batch.weights)
        groups = Grouping(self._pairs // len(levels.names), len(batch.keys), weights)
        self.arms = arms.of_rows(batch.rows)
        self.of_rows = Blocks.of(codes, groups, self.arms)
        empty = self.of_rows.unit_counts == 0

        def refusal(group: int, place: str) -> DataError:
            own = groups.codes == group
            arm = empty[own].any(axis=0).argmax()
            names, _ = self._first_group(self._pairs[own & empty[:, arm]])
            return levels.lacking(names, f" in the arm {listing([arms.levels[arm]])}")

        batch.refuse(groups.sum(empty.any(axis=1)) > 0, refusal)

    @property
    def declared(self) -> bool:
        """Whether the model has `blocks=`."""
        return bool(self.levels.columns)

    def _first_group(self, pairs: Array) -> tuple[list[Any], str]:
        """Of some blocks, name those of the first group, and say which group that is."""
        groups, levels = np.divmod(np.unique(pairs), len(self.levels.names))
        names = [self.levels.names[level] for level in levels[groups == groups[0]]]
        return names, self._options.place(self._keys[groups[0]])

    def codes(self, groups: Array, levels: Array) -> Array:
        """Return the blocks of some rows, and refuse a block that only unlabeled ones have."""
        pairs = groups * len(self.levels.names) + levels
        places, distinct = pd.factorize(pairs)
        codes = np.searchsorted(self._pairs, distinct)
        unknown = self._pairs.take(codes, mode="clip") != distinct
        if unknown.any():
            raise self.levels.lacking(*self._first_group(distinct[unknown]))
        return codes.take(places)

    def under(self, design: SamplingDesign) -> Blocks:
        """Return the blocks with the design's clusters as their units, if it has any."""
        if design.cells is None or not design.ways:
            return self.of_rows
        clusterings = [clusters[design.cell_codes] for clusters in design.cells.clusterings]
        blocks = Blocks.of(self.of_rows.codes, self.of_rows.groups, self.arms, clusterings)
        refused = blocks.small if design.ways > 1 else blocks.cut_by(clusterings[0])
        if self.declared and refused.any():
            names, place = self._first_group(self._pairs[refused])
            raise DataError(
                f"In the block {listing(names)}{place}, an arm's labels lie "
                "in a single cluster. Such a block is compared with the other blocks, so it must "
                "lie in one cluster or consist of whole clusters, of one way of clustering. Label "
                "rows of other clusters in it, or merge it with a block whose arms had the same "
                "chances."
            )
        return blocks
