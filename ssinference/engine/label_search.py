"""The search of a table for its labeled rows."""

from __future__ import annotations

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.parser import columns_of
from ssinference.tables.base import stacked
from ssinference.tables.checks import folded
from ssinference.tables.columns import has_value, warn_of_lookalikes
from ssinference.tables.identifiers import as_written
from ssinference.tables.rows import require_columns
from ssinference.tables.sources import Block, Source

_NO_ROWS = pd.DataFrame()


@dataclass(frozen=True)
class LabelColumns:
    """The costly columns, by which labeled rows are told from others: a tuple for each response."""

    responses: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, specification: Specification) -> LabelColumns:
        """Find the columns that only labeled rows need have."""
        of_responses = [names for names in costly_columns(specification) if names]
        with_stand_ins = [(name,) for name in specification.costly]
        if not of_responses and not with_stand_ins:
            raise DataError(
                f"The response {specification.responses[0].code!r} is among the covariates, which "
                "would leave nothing to estimate. Take it off the right-hand side."
            )
        return cls((*of_responses, *with_stand_ins))

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(name for names in self.responses for name in names))

    def present(self, frame: pd.DataFrame) -> Array:
        """Mark the rows that have each response, in an array of shape (responses, rows)."""
        filled = {name: has_value(frame[name]) for name in self.columns}
        return np.array([np.all([filled[n] for n in names], axis=0) for names in self.responses])


def costly_columns(specification: Specification) -> list[tuple[str, ...]]:
    """List, for each response, its columns that the other rows need not have."""
    in_options = [*specification.options.columns, specification.treatment]
    shared = specification.shared_columns
    by_response = []
    for response in specification.responses:
        unshared = [name for name in response.columns if name not in shared]
        # A rate's denominator may weight it, so long as a column is left to mark the labels.
        costly = tuple(name for name in unshared if name not in in_options)
        if unshared and not costly:
            raise DataError(
                f"Column {unshared[0]!r} is the response, so it cannot serve an option too."
            )
        by_response.append(costly)
    return by_response


@dataclass(frozen=True)
class LabeledFrame:
    """The labeled rows of a block or a table, and what is known of its other rows."""

    frame: pd.DataFrame
    positions: Array
    size: int  # of the block or table
    partial: int  # rows with only some of the costly columns
    other_keys: pd.DataFrame  # the distinct groups and arms of the rows without a label


def find_labeled(
    source: Source,
    specification: Specification,
    columns: list[str],
    keys: list[str],
    clusters: Collection[str] = (),
) -> LabeledFrame:
    """Read the labels and `columns` on the labeled rows, and `keys` on the others."""
    labels = LabelColumns.of(specification)
    columns = list(dict.fromkeys([*labels.columns, *columns, *columns_of(specification.responses)]))
    require_usable_columns(columns, source)
    parts = source.reduce(
        columns,
        partial(_search_block, labels, keys),
        operator.iadd,
        text=as_written([*specification.identifiers, *clusters]),
        chunk_size=specification.options.chunk_size,
        progress=specification.options.progress,
    )
    if not parts or not any(len(part.positions) for part in parts):
        raise DataError(
            f"No row of {source.name} has a value of {listing(labels.columns)}, so there "
            "are no labels. Check that the labeled table comes first."
        )
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(part.size for part in parts)])
    positions = [part.positions + start for part, start in zip(parts, starts[:-1], strict=True)]
    return LabeledFrame(
        stacked([part.frame for part in parts], columns),
        np.concatenate(positions),
        int(starts[-1]),
        sum(part.partial for part in parts),
        stacked([part.other_keys for part in parts], keys) if keys else _NO_ROWS,
    )


def _search_block(labels: LabelColumns, keys: list[str], block: Block) -> list[LabeledFrame]:
    frame = block.frame
    present = labels.present(frame)
    labeled = present.all(axis=0)
    positions = np.flatnonzero(labeled)
    if len(positions) == len(frame):
        return [LabeledFrame(frame, positions, len(frame), 0, _NO_ROWS)]
    other_keys = frame[keys].take(np.flatnonzero(~labeled)).drop_duplicates() if keys else _NO_ROWS
    partly_labeled = int(present.any(axis=0).sum()) - len(positions)
    return [LabeledFrame(frame.take(positions), positions, len(frame), partly_labeled, other_keys)]


def require_usable_columns(names: Sequence[str], source: Source) -> None:
    """Refuse an absent column, and warn of one that has a lookalike."""
    require_columns(names, source.columns, source.name)
    wanted = set(map(folded, names))
    suspects = [name for name in source.columns if folded(name) in wanted]
    warn_of_lookalikes(suspects, f"The header of {source.name}")
