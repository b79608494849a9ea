"""A table in memory, and the rows of it that `subset=` selects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssinference.core import Array
from ssinference.engine.per_row import with_values
from ssinference.tables.sources import Source, as_source


@dataclass(frozen=True)
class Selection:
    """A whole frame, and a (rows,) mask of those in the subset."""

    frame: pd.DataFrame
    mask: Array
    role: str  # as in `as_source`

    def whole(self) -> Source:
        """Return all the rows."""
        return as_source(self.frame, self.role)

    def inside(self) -> Source:
        """Return the rows in the subset."""
        return as_source(self.frame[self.mask], self.role)

    def outside(self) -> Source:
        """Return the rows that the subset leaves out."""
        return as_source(self.frame[~self.mask], self.role)

    def with_values(self, name: str, values: Any) -> Selection:
        """Add a column, given its value on every row of the whole frame."""
        return Selection(with_values(self.frame, name, values), self.mask, self.role)
