"""Where a table's keys are: in a column, in its index, or in the numbers of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.labeling.keys.numbering import ROW_NUMBER, RowNumbering
from ssinference.tables.sources import Block, Source, as_source


def with_key_column(source: Source, key: str, role: str) -> Source:
    """Make a column of a frame's index, if that is what the key names."""
    if source.frame is None or key in source.columns or key not in source.frame.index.names:
        return source
    frame = source.frame.copy(deep=False)
    frame[key] = frame.index.get_level_values(key)
    return as_source(frame, role)


def with_row_numbers(table: Any, key: Any) -> Any:
    """Write a frame's row numbers down if they are the key, before a subset changes them."""
    if not (isinstance(table, pd.DataFrame) and isinstance(key, str) and key == ROW_NUMBER):
        return table
    if key in table.columns or key in table.index.names:
        return table
    return table.assign(**{ROW_NUMBER: np.arange(len(table))})


@dataclass(frozen=True)
class KeyColumn:
    """Reads a table's keys: from a column, or else from its rows' numbers."""

    name: str
    numbering: RowNumbering | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [] if self.numbering else [self.name]

    def of(self, block: Block) -> pd.Series:
        """Return a block's keys."""
        if self.numbering is None:
            return block.frame[self.name]
        return pd.Series(self.numbering.numbers(block), name=self.name)


@dataclass(frozen=True)
class MatchedKeys:
    """The keys of the labeled rows, as the other table spells them. A pass skips their rows."""

    key: KeyColumn
    values: pd.Series

    def rows(self, block: Block) -> Array:
        """Mark the labeled rows in a block of the other table."""
        return np.asarray(self.key.of(block).isin(self.values), dtype=bool)
