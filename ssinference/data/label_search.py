"""The search of a table for its labeled rows."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import numbered
from ssinference.data.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.terms import Expression, allows_gaps, columns_of, rows_with_value
from ssinference.io.base import Block, Source, stacked
from ssinference.io.columns import folded, has_value, warn_of_lookalikes
from ssinference.io.identifiers import as_written
from ssinference.io.rows import require_columns

_NO_ROWS = pd.DataFrame()
# Of rows that have a part of a label but no response, this many are allowed for each whole label.
_MOST_UNSETTLED = 0.1


@dataclass(frozen=True)
class LabelColumns:
    """The gold-standard variables, by which labeled rows are told from others.

    Attributes
    ----------
    responses
        Those of each response, and then each variable that `predicted` gives a prediction of.
    with_gaps
        The responses, by their position there, that may do without some of their columns.
    """

    responses: tuple[tuple[str, ...], ...]
    with_gaps: Mapping[int, Expression]

    @classmethod
    def of(cls, specification: Specification) -> LabelColumns:
        """Find the columns that only labeled rows need have."""
        pairs = zip(specification.responses, gold_columns(specification), strict=True)
        of_responses = [(response, names) for response, names in pairs if names]
        with_proxies = [(name,) for name in specification.gold]
        if not of_responses and not with_proxies:
            raise DataError(
                f"The response {specification.responses[0].code!r} is among the covariates, which "
                "would leave nothing to estimate. Take it off the right-hand side."
            )
        with_gaps = {
            index: response
            for index, (response, names) in enumerate(of_responses)
            if len(names) > 1 and allows_gaps(response)
        }
        return cls((*(names for _, names in of_responses), *with_proxies), with_gaps)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(name for names in self.responses for name in names))

    @property
    def optional(self) -> list[str]:
        """The columns that a labeled row may be missing."""
        return list(dict.fromkeys(name for at in self.with_gaps for name in self.responses[at]))

    def present(self, frame: pd.DataFrame) -> Array:
        """Mark the rows that have each response, in an array of shape (responses, rows)."""
        return self.present_given(frame, self.filled(frame))

    def filled(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Mark the rows that have each column."""
        return {name: has_value(frame[name]) for name in self.columns}

    def present_given(self, frame: pd.DataFrame, filled: Mapping[str, Array]) -> Array:
        """Return `present`, given `filled`."""
        present = np.array([np.all([filled[n] for n in names], axis=0) for names in self.responses])
        for index, response in self.with_gaps.items():
            own = {name: filled[name] for name in self.responses[index]}
            present[index] |= rows_with_value(response, frame, own)
        return present


def gold_columns(specification: Specification) -> list[tuple[str, ...]]:
    """List the gold-standard variables of each response, which other rows need not have."""
    in_options = [*specification.options.columns, specification.treatment]
    shared = specification.shared_columns
    by_response = []
    for response in specification.responses:
        unshared = [name for name in response.columns if name not in shared]
        # A rate's denominator may weight it, so long as a column is left to mark the labels.
        gold = tuple(name for name in unshared if name not in in_options)
        if unshared and not gold:
            raise DataError(
                f"Column {unshared[0]!r} is the response, so it cannot serve an option too."
            )
        by_response.append(gold)
    return by_response


@dataclass(frozen=True)
class LabeledFrame:
    """The labeled rows of a block or a table, and what is known of its other rows."""

    labels: LabelColumns  # by which they were found
    frame: pd.DataFrame
    positions: Array
    size: int  # of the block or table
    partial: int  # rows with only some of the responses
    parts: Counter[tuple[str, ...]]  # unlabeled rows, by the gold-standard variables they have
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
    options = specification.options

    def search(labels: LabelColumns) -> LabeledFrame:
        parts = source.reduce(
            columns,
            partial(_search_block, labels, keys),
            operator.iadd,
            text=as_written([*specification.identifiers, *clusters]),
            chunk_size=options.chunk_size,
            progress=options.progress,
        )
        if not parts or not any(len(part.positions) for part in parts):
            raise DataError(
                f"No row of {source.name} has a value of {listing(labels.columns)}, so there "
                "are no labels. Check that the labeled table comes first."
            )
        return _joined(parts, columns, keys)

    found = search(labels)
    if labels.with_gaps:
        # In np.where(flagged, truth, 0), a row that is not flagged needs no truth. Unless the
        # flagged rows have theirs, counting it as labeled would choose the labels by their values.
        whole = np.all(list(labels.filled(found.frame).values()), axis=0).sum()
        if found.parts.total() > _MOST_UNSETTLED * whole:
            return search(replace(labels, with_gaps={}))
    return found


def _joined(parts: list[LabeledFrame], columns: list[str], keys: list[str]) -> LabeledFrame:
    """Put together what was found in consecutive blocks."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(part.size for part in parts)])
    positions = [part.positions + start for part, start in zip(parts, starts[:-1], strict=True)]
    return LabeledFrame(
        parts[0].labels,
        stacked([part.frame for part in parts], columns),
        np.concatenate(positions),
        int(starts[-1]),
        sum(part.partial for part in parts),
        sum((part.parts for part in parts), Counter()),
        stacked([part.other_keys for part in parts], keys) if keys else _NO_ROWS,
    )


def _search_block(labels: LabelColumns, keys: list[str], block: Block) -> list[LabeledFrame]:
    frame = block.frame
    filled = labels.filled(frame)
    present = labels.present_given(frame, filled)
    labeled = np.asarray(present.all(axis=0))
    positions = np.flatnonzero(labeled)
    if len(positions) == len(frame):
        return [LabeledFrame(labels, frame, positions, len(frame), 0, Counter(), _NO_ROWS)]
    other_keys = frame[keys].take(np.flatnonzero(~labeled)).drop_duplicates() if keys else _NO_ROWS
    partly_labeled = int(present.any(axis=0).sum()) - len(positions)
    parts = _count_parts(filled, labeled)
    rows = frame.take(positions)
    return [LabeledFrame(labels, rows, positions, len(frame), partly_labeled, parts, other_keys)]


def _count_parts(filled: Mapping[str, Array], labeled: Array) -> Counter[tuple[str, ...]]:
    """Count the rows that have a part of a label and no more, by the columns that they have."""
    if len(filled) == 1:
        return Counter()
    rows = np.flatnonzero(np.any(list(filled.values()), axis=0) & ~labeled)
    if not len(rows):
        return Counter()
    codes, examples = numbered(*(marks[rows].astype(np.intp) for marks in filled.values()))
    kinds = [tuple(name for name in filled if filled[name][row]) for row in rows[examples]]
    return Counter(dict(zip(kinds, np.bincount(codes).tolist(), strict=True)))


def require_usable_columns(names: Sequence[str], source: Source) -> None:
    """Refuse an absent column, and warn of one that has a lookalike."""
    require_columns(names, source.columns, source.name)
    wanted = set(map(folded, names))
    suspects = [name for name in source.columns if folded(name) in wanted]
    warn_of_lookalikes(suspects, f"The header of {source.name}")
