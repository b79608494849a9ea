"""Row numbers that run through a whole table, though its parts may be read apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from ssinference.errors import DataError
from ssinference.tables.sources import Block


def part_sizes(block: Block) -> Counter[str]:
    """Count a block's rows under the name of its file, chunk or partition."""
    return Counter({block.where: len(block.frame)})


@dataclass(frozen=True)
class RowNumbering:
    """The number of the first row of each part of a table, counted from 0."""

    starts: dict[str, int]

    @classmethod
    def of(cls, sizes: Mapping[str, int]) -> RowNumbering:
        """Return the numbering, given the sum of `part_sizes` over a pass."""
        starts = accumulate(sizes.values(), initial=0)
        return cls(dict(zip(sizes, starts, strict=False)))

    def numbers(self, block: Block) -> NDArray[np.int64]:
        """Return the numbers of a block's rows."""
        if block.where not in self.starts:
            raise DataError(
                f"There are rows in {block.where} now, and were none when it was first read. A "
                "table must give the same rows each time."
            )
        first = self.starts[block.where] + block.start
        return first + np.arange(len(block.frame), dtype=np.int64)
