"""The labeling probabilities under `label_strata`: each stratum's labeled share of its rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.label_search import require_usable_columns
from ssinference.data.options import Key, Options
from ssinference.data.tables import Tables
from ssinference.errors import DataError, counted, listing
from ssinference.io.base import Block, Source
from ssinference.io.columns import Coded, learn_levels
from ssinference.io.rows import Rows, Schema
from ssinference.io.streams import SpooledSource


@dataclass
class _StratumSizes:
    """The number of rows in each stratum, and the sum of their sampling weights."""

    rows: Counter[Key]
    weights: dict[Key, float]

    def merge(self, other: _StratumSizes) -> _StratumSizes:
        self.rows.update(other.rows)
        for stratum, weight in other.weights.items():
            self.weights[stratum] = self.weights.get(stratum, 0) + weight
        return self


def label_probabilities(
    tables: Tables, labeled: pd.DataFrame, positions: Array, text: Mapping[str, Any]
) -> tuple[Array, tuple[str, ...]]:
    """Return the probability of each labeled row, given those rows and their places in their table.

    The columns that make the strata come second. Each group has strata of its own, unless the
    groups are pooled, or that would leave some rows in a stratum with no label.

    `text` names the formula's columns of text, as this may be a stream's only real pass. Against
    a known population, the probabilities are such that the labels stand for each stratum's weight.
    """
    options = tables.options
    crossed = tuple(dict.fromkeys([*options.label_strata, *options.by]))
    if crossed != options.label_strata and not options.pool:
        with suppress(DataError):
            return _probabilities(tables, labeled, positions, text, crossed), crossed
    return _probabilities(
        tables, labeled, positions, text, options.label_strata
    ), options.label_strata


def _probabilities(
    tables: Tables,
    labeled: pd.DataFrame,
    positions: Array,
    text: Mapping[str, Any],
    columns: tuple[str, ...],
) -> Array:
    options = tables.options
    types = {name: learn_levels(name, labeled[name]) for name in columns}
    schema = Schema({}, types, weights=options.weights)
    rows = schema.convert(labeled, tables.labeled.name, positions)
    strata = _strata(rows)
    labels = _sizes(rows)
    everyone = _StratumSizes(Counter(), {})
    for source in _tables_of_all_rows(tables):
        everyone.merge(_count(source, schema, options, text))
    _require_labels_in_each(labels, everyone, options)
    if options.ideal:
        probabilities = [labels.weights[key] / everyone.weights[key] or 1 for key in strata.values]
    else:
        probabilities = [labels.rows[key] / everyone.rows[key] for key in strata.values]
    return np.array(probabilities)[strata.codes]


def _tables_of_all_rows(tables: Tables) -> list[Source]:
    if tables.other is None or not tables.has_other_rows:
        return [tables.labeled]
    if tables.options.ideal or tables.skip is not None:  # it holds the labeled rows too
        return [tables.other]
    return [tables.labeled, tables.other]


def _count(
    source: Source, schema: Schema, options: Options, text: Mapping[str, Any]
) -> _StratumSizes:
    if options.ideal and schema.weights not in source.columns:
        schema = Schema({}, schema.keys)
    require_usable_columns(schema.names, source)
    # A stream keeps only what its first pass reads, and `fit` may yet name any column.
    columns = source.columns if isinstance(source, SpooledSource) else schema.names
    sizes = source.reduce(
        columns,
        partial(_count_block, schema),
        _StratumSizes.merge,
        text={**text, **schema.text},
        chunk_size=options.chunk_size,
        progress=options.progress,
    )
    return sizes or _StratumSizes(Counter(), {})


def _count_block(schema: Schema, block: Block) -> _StratumSizes:
    return _sizes(schema.convert(block.frame, block.where, block.start))


def _sizes(rows: Rows) -> _StratumSizes:
    if not rows.size:
        return _StratumSizes(Counter(), {})
    strata = _strata(rows)
    counts = np.bincount(strata.codes).tolist()
    weights = np.bincount(strata.codes, rows.weights).tolist()
    return _StratumSizes(
        Counter(dict(zip(strata.values, counts, strict=True))),
        dict(zip(strata.values, weights, strict=True)),
    )


def _strata(rows: Rows) -> Coded:
    for name, column in rows.keys.items():
        if column.codes.min() < 0:
            raise DataError(
                f"Column {name!r} is missing in {rows.place(int(column.codes.argmin()))}, but "
                "label_strata= needs every row's stratum. Give such rows a level of their own."
            )
    return rows.groups(list(rows.keys))


def _require_labels_in_each(
    labels: _StratumSizes, everyone: _StratumSizes, options: Options
) -> None:
    columns = listing(options.label_strata)
    width = len(options.label_strata)
    groups = {key[width:] for key in labels.rows}  # any other has no estimate

    def named(strata: list[Key]) -> str:
        return listing(key[0] if len(key) == 1 else key for key in strata)

    present = [key for key, weight in everyone.weights.items() if weight and key[width:] in groups]
    unlabeled = [key for key in present if not labels.rows[key]]
    if unlabeled:
        rows = counted(sum(everyone.rows[key] for key in unlabeled), "row")
        raise DataError(
            f"The stratum {named(unlabeled)} of {columns} has {rows} and no label, so nothing "
            "can stand for it. Label some of them, or merge it with a similar stratum."
        )
    absent = [key for key in labels.rows if not everyone.weights.get(key)]
    if absent and options.ideal:
        raise DataError(
            f"The population has no row in the stratum {named(absent)} of {columns}, though some "
            "labeled rows are in it. Check that both tables spell it alike."
        )
    if not options.ideal and labels.rows.total() == everyone.rows.total():
        raise DataError(
            "label_strata= needs the rows without a label too, to count each stratum. Give them, "
            "or pass each stratum's size over its number of labels as weights=."
        )
