"""Where a table's keys are: in one or several columns, or in the numbers of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.labeling.keys.numbering import RowNumbering
from ssinference.readers.options import ROW_NUMBER
from ssinference.tables.sources import Block


@dataclass(frozen=True)
class KeyColumns:
    """Reads a table's keys: from columns, or else from its rows' numbers."""

    names: tuple[str, ...]
    numbering: RowNumbering | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [] if self.numbering else list(self.names)

    def of(self, block: Block) -> list[pd.Series]:
        """Return a block's keys, a Series for each of their parts."""
        if self.numbering is None:
            return [block.frame[name] for name in self.names]
        return [pd.Series(self.numbering.numbers(block), name=ROW_NUMBER)]


@dataclass(frozen=True)
class MatchedKeys:
    """The keys of the labeled rows, as the other table spells them. A pass skips their rows."""

    key: KeyColumns
    values: pd.DataFrame  # a column for each part of the key

    def rows(self, block: Block) -> Array:
        """Mark the labeled rows in a block of the other table."""
        parts = self.key.of(block)
        marked = np.ones(len(block.frame), dtype=bool)
        for part in parts:
            marked &= np.asarray(part.isin(self.values[part.name]), dtype=bool)
        if len(parts) > 1:  # each part may be that of another labeled row
            rows = np.flatnonzero(marked)
            candidates = pd.MultiIndex.from_arrays([part.take(rows) for part in parts])
            marked[rows] = candidates.isin(pd.MultiIndex.from_frame(self.values))
        return marked
