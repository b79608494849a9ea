"""What the fits of many groups share, whether the groups are pooled or fitted apart."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.core import Array
from ssinference.core.sampling_design import SamplingDesign
from ssinference.engine.fit import Fit
from ssinference.engine.options import suffix
from ssinference.engine.row_counts import OtherRows
from ssinference.groups.areas import Areas
from ssinference.groups.reading import AreaReading


@dataclass(frozen=True)
class AreaFit(Fit):
    """A fit of means whose figures come from arrays with a row for each group."""

    reading: AreaReading

    @property
    def areas(self) -> Areas:
        """The groups' labeled rows, and the moments of their other rows."""
        return self.reading.areas

    @cached_property
    def names(self) -> list[str]:
        """The names of the estimates."""
        responses = self.labeled.response_names
        return [name + suffix(key) for key in self.reading.keys for name in responses]

    @property
    def estimates_means(self) -> bool:
        """Whether the estimates are means, which they are."""
        return True

    @property
    def naive(self) -> None:
        """Means have no naive estimate."""

    @property
    def nobs_unlabeled(self) -> float:
        """The number of unlabeled rows; infinite in the ideal setting."""
        return math.inf if self.options.ideal else int(self.areas.others.counts.sum())

    @property
    def design(self) -> SamplingDesign:
        """The design of the labeled rows."""
        return self.areas.design

    @property
    def weights(self) -> tuple[Array, Array, float]:
        """The labeled rows' two kinds of weight, and the total weight of all rows."""
        return self.design.weights, self.design.fit_weights, float(self.areas.total_weight.sum())

    def row_counts(self) -> tuple[Array, OtherRows]:
        """Return the group of each labeled row, and the unlabeled rows by group and cell."""
        areas = self.areas
        cells = areas.other_cells
        if cells is None:
            groups = np.flatnonzero(areas.others.counts)
            counts, grams, scatters = (part[groups] for part in areas.others)
            rows = OtherRows(groups, 0 * groups, counts, grams[:, 0, 0], scatters[:, 0, 0])
        else:
            cells = cells.merged()
            squares = 0 * cells.counts if cells.scatters is None else cells.scatters[:, 0, 0]
            rows = OtherRows(cells.groups, cells.codes, cells.counts, cells.totals[:, 0], squares)
        return areas.grouping.codes, rows
