"""The blocks of an experiment, within which its arms were assigned: a part of the sampling design.

A block is small if the labels of some arm in it are one row, or lie in one cluster. Such a block
shows no variance of its own. So it counts as a single unit, and is compared with other blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.grouping import Grouping, numbered


@dataclass(frozen=True)
class Blocks:
    """How n labeled rows lie in the B blocks of G groups. Each block has labels in every arm.

    Attributes
    ----------
    codes : (n,)
        Each labeled row's block.
    groups
        Each block's group.
    unit_counts : (B, arms)
        The number of labeled rows or clusters in each block and arm.
    """

    codes: Array
    groups: Grouping
    unit_counts: Array

    @classmethod
    def of(
        cls, codes: Array, groups: Grouping, arms: Array, clusterings: Sequence[Array] = ()
    ) -> Blocks:
        """Count the units, from each labeled row's block, arm and cluster in each way."""
        shape = len(groups.codes), arms.max() + 1
        cells = Grouping(np.ravel_multi_index((codes, arms), shape), shape[0] * shape[1], codes)
        counts = np.min([cells.sizes, *map(cells.count_distinct, clusterings)], axis=0)
        return cls(codes, groups, counts.reshape(shape))

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.unit_counts)

    @cached_property
    def small(self) -> Array:
        """Mark the small blocks, (B,)."""
        return np.asarray(self.unit_counts.min(axis=1) < 2)

    @cached_property
    def first_rows(self) -> Array:
        """Each block's first labeled row, (B,). A small block's term is counted as that row's."""
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def df(self) -> Array:
        """Each group's: a larger block's units less its arms, and the small blocks less one."""
        within = self.groups.sum((self.unit_counts - 1).sum(axis=1) * ~self.small)
        among = np.maximum(self.groups.sum(self.small) - 1, 0)
        return np.asarray(within + among, dtype=int)

    def cut_by(self, clusters: Array) -> Array:
        """Mark the small blocks that neither lie in one cluster nor consist of whole clusters."""
        in_one_cluster = Grouping(self.codes, self.count, self.codes).count_distinct(clusters) == 1
        codes, examples = numbered(self.groups.codes[self.codes], clusters)
        is_shared = Grouping(codes, len(examples), codes).count_distinct(self.codes) > 1
        shares_a_cluster = np.bincount(self.codes, is_shared[codes]) > 0
        return np.asarray(self.small & ~in_one_cluster & shares_a_cluster)
