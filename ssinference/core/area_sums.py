"""Sums over the unlabeled rows of many groups, held in arrays with no object for each group.

Like `Sums`, they merge by addition across chunks, threads and machines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.core.grouping import number_pairs, sums_by_code
from ssinference.core.sums import SumsById

_WORTH_MERGING = 8_000_000  # numbers held


class Ids(NamedTuple):
    """An ID for each of m rows, as its place (m,) among some distinct IDs."""

    codes: Array
    distinct: Array

    @classmethod
    def joined(cls, parts: Sequence[Ids]) -> Ids:
        """Return the rows of several parts, one part after another."""
        places, distinct = pd.factorize(np.concatenate([part.distinct for part in parts]))
        ends = np.cumsum([len(part.distinct) for part in parts])
        new_codes = np.split(places, ends[:-1])
        codes = [new.take(part.codes) for new, part in zip(new_codes, parts, strict=True)]
        return cls(np.concatenate(codes), distinct)


class AreaCellSums(NamedTuple):
    """Sums (m, k), each over some rows of one group in one cell of the design."""

    groups: Ids
    cells: Ids
    sums: Array

    @classmethod
    def joined(cls, parts: Sequence[AreaCellSums]) -> AreaCellSums:
        """Return the sums of several parts, one part after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            Ids.joined([part.groups for part in parts]),
            Ids.joined([part.cells for part in parts]),
            np.hstack([part.sums.T for part in parts]).T,
        )

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return self.sums.size + 2 * len(self.sums) + len(self.cells.distinct)

    def merged(self) -> AreaCellSums:
        """Add up the sums that have the same group and cell."""
        codes, groups, cells = number_pairs(self.groups.codes, self.cells.codes)
        return AreaCellSums(
            Ids(groups, self.groups.distinct),
            Ids(cells, self.cells.distinct),
            sums_by_code(codes, self.sums, len(groups)),
        )


@dataclass
class AreaSums:
    """Sums of z = (1, features less their group's shift) over unlabeled rows.

    Attributes
    ----------
    moments
        `cell_moments` by group.
    by_cell
        With clusters, the number of rows and the sum of w z by group and cell. With strata alone,
        `cell_moments` by group and stratum. A group and cell may come more than once.
    """

    count: int = 0
    least_weight: float = np.inf
    moments: SumsById = field(default_factory=SumsById)
    by_cell: list[AreaCellSums] = field(default_factory=list)

    def merge(self, other: AreaSums) -> None:
        """Add another's rows to these, in place."""
        self.count += other.count
        self.least_weight = min(self.least_weight, other.least_weight)
        self.moments.merge(other.moments)
        self.by_cell += other.by_cell
        sizes = [part.size for part in self.by_cell]
        # Merging only once the rest has outgrown the first part keeps the cost linear.
        if sizes and sum(sizes[1:]) > max(sizes[0], _WORTH_MERGING):
            self.by_cell = [AreaCellSums.joined(self.by_cell).merged()]
