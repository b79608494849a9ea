"""Every row of a fit, as the design knows it: its group, cell and weight, and whether labeled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.sample import TwoPhaseSample


class OtherRows(NamedTuple):
    """The unlabeled rows, in m sets that each lie in one group and one cell. Arrays are (m,)."""

    groups: Array
    cells: Array  # 0 if the design has no cells
    counts: Array
    weights: Array  # the sum of w
    squared_weights: Array  # the sum of w^2, or 0 where clusters make it needless

    @classmethod
    def of(cls, samples: Sequence[TwoPhaseSample]) -> OtherRows:
        """Gather them from each group's sums."""
        parts = [np.empty((0, len(cls._fields)))]
        for group, sample in enumerate(samples):
            others = sample.unlabeled
            if others.cells is not None:
                codes, counts, totals, scatters = others.cells
                squares = 0 * counts if scatters is None else scatters[:, 0, 0]
                parts.append(
                    np.column_stack([0 * codes + group, codes, counts, totals[:, 0], squares])
                )
            elif others.count and others.scatter is not None and not sample.ideal:
                parts.append(
                    np.array([[group, 0, others.count, others.total[0], others.scatter[0, 0]]])
                )
        groups, cells, *sums = np.vstack(parts).T
        return cls(groups.astype(int), cells.astype(int), *sums)
