"""The blocks of an experiment, within which its arms were assigned: a part of the sampling design.

A block is small if the labels of some arm in it are one row, or lie in one cluster. Such a block
shows no variance of its own. So it counts as a single unit, and is compared with other blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssinference.core import Array


@dataclass(frozen=True)
class Blocks:
    """How one group's n labeled rows lie in B blocks, each of which has labels in every arm.

    Attributes
    ----------
    codes : (n,)
        Each labeled row's block.
    unit_counts : (B, arms)
        The number of labeled rows or clusters in each block and arm.
    """

    codes: Array
    unit_counts: Array

    @classmethod
    def of(cls, codes: Array, arms: Array, clusterings: Sequence[Array] = ()) -> Blocks:
        """Count the units, from each labeled row's block, arm and cluster in each way."""
        shape = (codes.max() + 1, arms.max() + 1)
        cells = np.ravel_multi_index((codes, arms), shape)
        counts = np.bincount(cells, minlength=shape[0] * shape[1])
        for clusters in clusterings:
            counts = np.minimum(counts, count_distinct(clusters, cells, len(counts)))
        return cls(codes, counts.reshape(shape))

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

    @property
    def df(self) -> int:
        """A larger block has its units less its arms. The small ones have their number less 1."""
        within = (self.unit_counts[~self.small] - 1).sum()
        among = max(self.small.sum() - 1, 0)
        return int(within + among)

    def cut_by(self, clusters: Array) -> Array:
        """Mark the small blocks that neither lie in one cluster nor consist of whole clusters."""
        in_one_cluster = count_distinct(clusters, self.codes, self.count) == 1
        is_shared = count_distinct(self.codes, clusters, clusters.max() + 1) > 1
        shares_a_cluster = np.bincount(self.codes, is_shared[clusters]) > 0
        return np.asarray(self.small & ~in_one_cluster & shares_a_cluster)


def count_distinct(values: Array, groups: Array, count: int) -> Array:
    """Count the distinct codes among `values` (n,) in each of `count` groups."""
    width = values.max() + 1
    pairs = pd.unique(groups.astype(np.int64) * width + values)
    return np.bincount(pairs // width, minlength=count)
