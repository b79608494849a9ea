"""Every row of a fit, held in memory. A function needs the rows, where other models need sums."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import crossed
from ssinference.data.label_search import LabelColumns, find_labeled
from ssinference.data.options import Key
from ssinference.data.tables import Tables
from ssinference.design.columns import DesignColumns, cell_ids, combined
from ssinference.errors import DataError
from ssinference.estimators.fit import Fit
from ssinference.estimators.statistic.function import function_frames, holds_numbers
from ssinference.io.base import Block, Source, stacked, uncoded
from ssinference.io.columns import Coded, chained, encode_ids
from ssinference.io.identifiers import Spelling
from ssinference.io.rows import Schema, Tally
from ssinference.io.streams import SpooledSource
from ssinference.labeling.columns import MatchedKeys

MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class RowsInMemory:
    """The n labeled rows, followed by the m others.

    Attributes
    ----------
    true, predicted
        What the function sees: n rows with true values, and n + m with the proxies instead.
    withheld
        Columns that it does not see, as the other rows do not have the like, each with the advice.
    weights, two_phase_weights : (n + m,), (n,)
        The sampling weights, and those divided by the labeling probabilities.
    groups : (n + m,)
        Each row's place among the fit's groups, or -1 if its group has no estimate.
    clusters, strata, label_strata : (n + m,), optional
        Codes from 0. Those of the strata are the design's. A population's rows have none, so with
        one the arrays are (n,).
    """

    true: pd.DataFrame
    predicted: pd.DataFrame
    withheld: dict[str, str]
    weights: Array
    two_phase_weights: Array
    groups: Array
    clusters: Array | None
    strata: Array | None
    label_strata: Array | None

    @property
    def nobs(self) -> int:
        """The number of labeled rows."""
        return len(self.true)


@dataclass(frozen=True)
class _UnlabeledBlock:
    """The complete unlabeled rows of one block."""

    frame: pd.DataFrame
    weights: Array
    groups: Array


def read_rows(
    fit: Fit,
    tables: Tables,
    design: DesignColumns,
    columns: Sequence[str],
    proxies: Mapping[str, str],
) -> RowsInMemory:
    """Read `columns` on the very rows that the fit's own pass has counted."""
    labeled = fit.labeled
    options = fit.options
    _require_room(labeled.rows.size + fit.other_rows)
    shared = [name for name in columns if name not in proxies]
    design_names = list(dict.fromkeys(design.names))
    first = find_labeled(
        tables.labeled, fit.specification, [*shared, *design_names], [], design.names
    ).frame
    first = first.take(np.searchsorted(labeled.positions, labeled.rows.positions))
    wanted = shared if options.ideal else list(dict.fromkeys([*shared, *design_names]))
    parts = _read_others(fit, tables, first[wanted])
    frames = [first, *(part.frame for part in parts)]
    sampled = [first] if options.ideal else frames
    drawn = {name: _identifiers(name, sampled) for name in design_names}

    withheld = {name: advice for name in shared if (advice := _unlike(name, frames))}
    for proxy in proxies.values():
        if proxy in withheld:
            raise DataError(withheld[proxy])
    shared = [name for name in shared if name not in withheld]
    all_rows = stacked([frame[shared] for frame in frames], shared)
    declared = tables.labeled.frame is not None
    for name in shared:
        all_rows[name] = _with_categories_of(all_rows[name], first[name], declared)
    labels = first[list(proxies)].copy()
    for name, proxy in proxies.items():
        if holds_numbers(all_rows[proxy]):  # then Stata's labels of 0 and 1 are numbers too
            labels[name] = tables.labeled.as_response(labels[name])
        labels[name] = _with_categories_of(labels[name], labels[name], declared)
    true, predicted = function_frames(labels, all_rows, proxies)
    order = [name for name in columns if name not in withheld]

    weights = np.ones(len(first))
    two_phase_weights = np.ones(len(first))
    groups = np.full(len(first), -1)
    for index, group in enumerate(fit.batches):
        weights[group.labeled.members] = group.sample.design.weights
        two_phase_weights[group.labeled.members] = group.sample.design.two_phase_weights
        groups[group.labeled.members] = index
    return RowsInMemory(
        true[order],
        predicted[order],
        withheld,
        np.concatenate([weights, *(part.weights for part in parts)]),
        two_phase_weights,
        np.concatenate([groups, *(part.groups for part in parts)]),
        _codes(drawn, design.names if design.clusters else []),
        _stratum_codes(fit, drawn, design.strata),
        _codes(drawn, design.label_strata),
    )


def keep_stream(tables: Tables, labeled: pd.DataFrame) -> None:
    """Spool all of a stream's columns, as it would keep only those that its first pass reads."""
    other = tables.other
    if isinstance(other, SpooledSource) and tables.join is None:
        text = _text_levels(labeled)
        other.reduce(other.columns, bool, max, text=text, progress=tables.options.progress)


def _text_levels(labeled: pd.DataFrame) -> dict[str, tuple[Any, ...]]:
    """Return the columns of text with their values, so that "007" or "NA" in a file stays text."""
    return {
        name: tuple(column.dropna().unique())
        for name, column in labeled.items()
        if pd.api.types.infer_dtype(uncoded(column)) == "string"
    }


def _require_room(count: int) -> None:
    if count > MOST_ROWS:
        raise DataError(
            f"SSStatistic holds its rows in memory and takes at most {MOST_ROWS:,}, but there are "
            f"{count:,}. Pass a random sample of the unlabeled rows: a hundred for each label "
            "give nearly all the gain."
        )


def _read_others(fit: Fit, tables: Tables, labeled: pd.DataFrame) -> list[_UnlabeledBlock]:
    """Read the columns of `labeled` in the other table, and on the labeled table's other rows."""
    options = fit.options
    columns = list(labeled.columns)
    text = _text_levels(labeled)
    places = {group.labeled.key: index for index, group in enumerate(fit.batches)}

    def read(source: Source, skip: LabelColumns | MatchedKeys | None) -> list[_UnlabeledBlock]:
        schema = tables.schema_for(fit.labeled, source)
        marks = [] if skip is None else _marks(skip)
        parts = source.reduce(
            [*columns, *schema.names, *marks],
            partial(_complete_rows, schema, places, skip, columns),
            list.__add__,
            text=text | tables.key_text | schema.text,
            chunk_size=options.chunk_size,
            progress=options.progress,
        )
        return [part for part in parts or [] if len(part.frame)]

    parts = []
    if tables.other is not None and tables.has_other_rows:
        parts += read(tables.other, tables.skip)
    if fit.labeled.other_rows and not options.ideal:
        parts += read(tables.labeled, fit.labeled.labels)
    return parts


def _marks(skip: LabelColumns | MatchedKeys) -> list[str]:
    return skip.columns if isinstance(skip, LabelColumns) else skip.key.columns


def _complete_rows(
    schema: Schema,
    places: Mapping[Key, int],
    skip: LabelColumns | MatchedKeys | None,
    columns: list[str],
    block: Block,
) -> list[_UnlabeledBlock]:
    kept = np.arange(len(block.frame))
    if isinstance(skip, LabelColumns):
        kept = np.flatnonzero(~skip.present(block.frame).all(axis=0))
    elif skip is not None:
        kept = np.flatnonzero(~skip.rows(block))
    typed = schema.convert(block.frame.take(kept), block.where, kept + block.start)
    rows = schema.complete(typed, Tally())  # the fit's own pass has counted the others
    groups = np.full(rows.size, -1)
    for key, members in rows.grouped(list(schema.keys)):
        groups[members] = places.get(key, -1)
    weights = np.ones(rows.size) if rows.weights is None else rows.weights
    return [
        _UnlabeledBlock(block.frame[columns].take(rows.positions - block.start), weights, groups)
    ]


def _unlike(name: str, frames: list[pd.DataFrame]) -> str:
    """Say how a column differs between the labeled rows and the others, if it does."""
    labeled, *others = (_kind(frame[name]) for frame in frames)
    kinds = set(others) - {None}
    if labeled is None or not others or kinds == {labeled}:
        return ""
    if not kinds:
        return f"Only labeled rows have {name!r}: give its prediction in predicted=."
    return (
        f"Column {name!r} holds {labeled} on the labeled rows, but {(kinds - {labeled}).pop()} on "
        "others. Give it the same type in every table."
    )


def _kind(column: pd.Series) -> str | None:
    if not column.notna().any():
        return None
    if holds_numbers(column):
        return "numbers"
    return "times" if uncoded(column).dtype.kind in "mM" else "text"


def _with_categories_of(column: pd.Series, labeled: pd.Series, declared: bool) -> pd.Series:
    """Keep the user's own categories, and undo those with which a reader only saved time."""
    dtype = labeled.dtype
    values = uncoded(column)
    if not isinstance(dtype, pd.CategoricalDtype) or not (declared or dtype.ordered):
        return values
    further = [value for value in values.dropna().unique() if value not in dtype.categories]
    return values.astype(pd.CategoricalDtype([*dtype.categories, *further], dtype.ordered))


def _identifiers(name: str, frames: list[pd.DataFrame]) -> Coded:
    """Code a column of all the frames, as the first spells it."""
    spelling = Spelling(name, encode_ids(frames[0][name]).used())
    return chained([encode_ids(frame[name], spelling, "another table") for frame in frames])


def _codes(columns: Mapping[str, Coded], names: Sequence[str]) -> Array | None:
    """Return a code for each combination of some columns' values, in their order of coming."""
    if not names:
        return None
    cells, _ = crossed(*(columns[name].codes for name in names))
    return np.asarray(pd.factorize(cells)[0])


def _stratum_codes(fit: Fit, columns: Mapping[str, Coded], names: Sequence[str]) -> Array | None:
    cells = fit.design.cells
    if not names or cells is None:
        return None
    strata = combined([columns[name] for name in names])
    return np.asarray(
        pd.Index(cells.stratum_names, tupleize_cols=False).get_indexer(cell_ids(strata))[
            strata.codes
        ]
    )
