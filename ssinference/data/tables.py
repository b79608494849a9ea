"""A model's tables: opened, checked against each other, and joined if there is a key.

Clusters, strata and periods that `fit` is given as arrays are added to them as columns.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.duplicates import (
    count_duplicates,
    count_repeated,
    may_have_duplicates,
    rows_worth_comparing,
)
from ssinference.data.join import Join, joined_columns
from ssinference.data.label_search import LabelColumns, require_usable_columns
from ssinference.data.labeled import LabeledRows
from ssinference.data.options import Options
from ssinference.data.per_row import (
    Selection,
    Subset,
    count_values,
    split_by_table,
    with_row_values,
    with_values,
)
from ssinference.data.specification import Scope, Specification
from ssinference.design.columns import DesignColumns, cluster_dimensions_of
from ssinference.errors import DataError, listing
from ssinference.formula.parser import Parser
from ssinference.io.base import Source, stacked
from ssinference.io.columns import Coded
from ssinference.io.readers.base import ROW_NUMBER
from ssinference.io.rows import Schema
from ssinference.io.sources import as_source
from ssinference.io.streams import spooled
from ssinference.labeling.columns import LABEL_PROB, MatchedKeys, has_unequal_probabilities

_GIVEN_TWICE = (
    "The same table is given as labeled and as unlabeled, which would count its rows twice. Give "
    "it once: its rows without a response are the unlabeled ones."
)


@dataclass(frozen=True)
class Tables:
    """The labeled table, and the other one: the unlabeled rows, a population, or None."""

    labeled: Source
    other: Source | None
    options: Options
    join: Join | None = None  # set by `joined`, if there is a key
    # With subset=, the whole frames of which `labeled` and `other` hold the selected rows.
    labeled_selection: Selection | None = None
    other_selection: Selection | None = None

    @classmethod
    def open(cls, labeled: Any, unlabeled: Any, keywords: Mapping[str, Any]) -> Tables:
        """Wrap the user's tables, and read the options, among which is `population`."""
        labeled, unlabeled, given = with_row_values(labeled, unlabeled, keywords)
        subset = given.pop("subset", None) or Subset()
        options = Options.read(given)
        _refuse_unlabeled(labeled, unlabeled, options)

        first, labeled_selection = _open(labeled, "labeled", subset.labeled)
        second = given.get("population") if options.ideal else unlabeled
        other = None
        other_selection = None
        if second is not None and second is not labeled:
            role = "population" if options.ideal else "unlabeled"
            other, other_selection = _open(second, role, subset.other)
        # Read first, as a query can end a stream that is open on the same connection.
        if first.one_shot or (first.is_query and other is not None and other.one_shot):
            first = as_source([first.collect()], "labeled")
        if second is labeled:
            other = first
        says_how_drawn = options.label_prob is not None or bool(options.label_strata)
        if options.key is not None and not says_how_drawn and has_unequal_probabilities(first):
            options = replace(options, label_prob=LABEL_PROB)

        tables = cls(first, other, options, None, labeled_selection, other_selection)
        tables.refuse_shared_files()
        outside = sum(int((~selection.mask).sum()) for selection in tables.sampled_selections)
        return replace(tables, options=replace(options, rows_outside=outside))

    @property
    def sampled_selections(self) -> list[Selection]:
        """With subset=, the frames that hold the sample between them, each row once."""
        if self.options.key is not None:  # the unlabeled table holds every row
            selections = [self.other_selection]
        elif self.options.ideal:
            selections = [self.labeled_selection]
        else:
            selections = [self.labeled_selection, self.other_selection]
        return [selection for selection in selections if selection is not None]

    @cached_property
    def outside(self) -> tuple[Source, ...]:
        """The sampled rows that subset= leaves out, with all their columns. None is empty."""
        selections = self.sampled_selections
        return tuple(selection.outside() for selection in selections if not selection.mask.all())

    def refuse_shared_files(self) -> None:
        """Refuse a file that is in both tables."""
        if self.other is None or self.options.ideal:
            return
        labeled = set(self.labeled.paths)
        unlabeled = set(self.other.paths)
        if labeled and labeled == unlabeled:
            raise DataError(_GIVEN_TWICE)
        if labeled & unlabeled and self.options.key in (None, ROW_NUMBER):
            raise DataError(
                f"{listing(sorted(labeled & unlabeled))} is among both the labeled and the "
                "unlabeled files, which would count its rows twice. Move it, or name the unlabeled "
                "files by a pattern that leaves it out."
            )

    def parser(self, scope: Scope) -> Parser:
        """Return the reader of formulas on the labeled table's columns."""
        if self.options.key is None or self.other is None:
            return Parser(self.labeled.columns, self.labeled.name, scope)
        return Parser(joined_columns(self.labeled, self.other), self.labeled.name, scope)

    def joined(self, specification: Specification) -> Tables:
        """Return tables whose labeled rows have the other table's covariates, by their key."""
        if self.options.key is None or self.other is None:
            return self
        if self.other_selection is None:
            tables = self.with_join(Join.find(self.labeled, self.other, specification))
        else:
            tables = self._joined_within(self.other_selection, specification)
        if self.options.label_strata and tables.has_unused_probabilities():
            raise DataError(
                f"label_strata= cannot be used with the probabilities in {LABEL_PROB!r}, which "
                "differ within its levels. Leave it out, and those probabilities will be used."
            )
        return tables

    def _joined_within(self, selection: Selection, specification: Specification) -> Tables:
        # Keys are matched in the whole table, so that a wrong one is not taken to lie outside.
        join = Join.find(self.labeled, selection.whole(), specification)
        with_labels = selection  # as the design counts the labels outside the subset too
        for name in LabelColumns.of(specification).columns:
            with_labels = with_labels.with_values(name, join.spread_over_table(name))
        return replace(self, other_selection=with_labels).with_join(join.within(selection))

    def with_join(self, join: Join) -> Tables:
        """Return the tables that a join holds."""
        return replace(self, labeled=join.labeled, other=join.other, join=join)

    def has_unused_probabilities(self) -> bool:
        """Tell whether rows chosen with unequal labeling probabilities are to count equally."""
        if self.options.label_strata:
            return has_unequal_probabilities(self.labeled, within=self.options.label_strata)
        return not self.options.weighted and has_unequal_probabilities(self.labeled)

    def has_lost_probabilities(self) -> bool:
        """Tell whether a sheet from `choose_labels` has lost its labeling probabilities."""
        if self.join is None or self.options.key != ROW_NUMBER or self.options.label_prob:
            return False
        if self.options.label_strata:  # they give the probabilities
            return False
        columns = self.join.sheet.columns
        return ROW_NUMBER in columns and LABEL_PROB not in columns

    def rereadable(self) -> Tables:
        """Return tables that allow several passes, by spooling a stream to a temporary file."""
        if self.options.key is not None:  # `joined` spools it
            return self
        return replace(self, other=self.other and spooled(self.other))

    def require_columns(self, labeled: LabeledRows) -> None:
        """Refuse, before anything long, a table that lacks a column."""
        if self.other is not None and (self.other.columns or self.other.frame is None):
            names = self.schema_for(labeled, self.other).names
            require_usable_columns(names, self.other)

    def require_second_pass(self) -> None:
        """Refuse a fit that needs the other rows again when they cannot be had again."""
        if self.other is not None and self.other.one_shot:
            raise DataError(
                f"A fit with other clusters, or none, must read {self.other.label} again, but it "
                "came from an iterator or stream that an earlier fit() used up. Build the model "
                "again with a fresh one, or pass a list of frames or a path."
            )

    def with_column(self, name: str, identifies: bool = False) -> Tables:
        """Return tables whose labeled rows have one more column from the other table, by key."""
        if self.join is None:
            return self
        return self.with_join(self.join.with_column(name, identifies))

    def schema_for(self, labeled: LabeledRows, source: Source) -> Schema:
        """Return what a pass reads from a table."""
        probabilities = self.options.label_prob
        present = source.columns
        schema = replace(
            labeled.schema, label_prob=probabilities if probabilities in present else None
        )
        if not self.options.ideal:
            return schema
        # A population is whole, so it needs no sampling weights or labeling probabilities.
        weights = schema.weights if schema.weights in present else None
        return replace(schema, weights=weights, label_prob=None)

    @property
    def has_other_rows(self) -> bool:
        """Whether there is another table, and it is more than an empty frame."""
        if self.other is None:
            return False
        return self.other.frame is None or self.other.frame.shape != (0, 0)

    @property
    def skip(self) -> MatchedKeys | None:
        """With a key, the rows of the other table that are labeled ones."""
        return None if self.join is None else self.join.skip

    @property
    def key_text(self) -> dict[str, Any]:
        """The key's columns that a pass must read as text."""
        return {} if self.join is None else self.join.text

    def rows_to_compare(self, labeled: LabeledRows) -> int:
        """Return the most rows that a pass should keep, to look for the labeled ones among them."""
        if self.skip is not None or self.other is None or self.other.frame is not None:
            return 0  # a key finds them, and a frame is at hand anyway
        return rows_worth_comparing(labeled.rows.size)

    def count_duplicates(self, labeled: LabeledRows) -> int:
        """Count the labeled rows that seem to be copies of other labeled rows."""
        if self.options.key is not None:  # repeated keys have been refused
            return 0
        typed = [*labeled.rows.columns.values(), *labeled.rows.keys.values()]
        columns = [column.codes if isinstance(column, Coded) else column for column in typed]
        if not may_have_duplicates([*labeled.responses.T, *columns]):
            return 0
        return count_duplicates(self._as_given(labeled), labeled.labels.columns)

    def _as_given(self, labeled: LabeledRows) -> pd.DataFrame:
        """Return the labeled rows with every column of their frame, or those read of a file."""
        frame = self.labeled.frame
        if frame is None:
            return labeled.frame
        return frame.take(labeled.positions) if labeled.other_rows else frame

    def count_repeated(self, labeled: LabeledRows, blocks: list[pd.DataFrame]) -> int:
        """Count the labeled rows that the other table seems to hold as well."""
        if self.other is None or self.options.key is not None:
            return 0
        if self.other is self.labeled:
            return len(labeled.positions)
        other = self.other.frame
        if other is None:
            other = stacked(blocks, list(blocks[0].columns)) if blocks else pd.DataFrame()
        if not 0 < len(other) <= rows_worth_comparing(labeled.rows.size):
            return 0
        rows = self._as_given(labeled)
        shared = set(rows.columns) & set(other.columns) - {*labeled.labels.columns}
        shared -= {"(groups)", "(second groups)", "(strata)", "(time)"}
        # Every shared column, as an ID tells rows apart that the covariates do not.
        columns = dict.fromkeys([*labeled.schema.names, *self.labeled.columns])
        return count_repeated(rows, other, [name for name in columns if name in shared])


def _refuse_unlabeled(labeled: Any, unlabeled: Any, options: Options) -> None:
    """Refuse an unlabeled table that cannot be used, or the lack of one that is needed."""
    if unlabeled is None:
        if options.key is not None:
            raise DataError(
                "key= finds the labeled rows in an unlabeled table, and none is given. Leave it "
                "out; a population may hold the labeled rows as they are."
            )
    elif options.ideal:
        raise DataError(
            "Unlabeled rows have nothing to add when the population is known. Give unlabeled, "
            "or population= or population_means=, but not both."
        )
    elif _identity(unlabeled) == _identity(labeled):
        raise DataError(_GIVEN_TWICE)


def _open(table: Any, role: str, mask: Array | None) -> tuple[Source, Selection | None]:
    """Return a table's rows in the subset, and its selection if there is a subset."""
    if mask is None:
        return as_source(table, role), None
    selection = Selection(table.copy(deep=False), mask, role)
    return selection.inside(), selection


def _identity(table: Any) -> Any:
    return os.path.realpath(table) if isinstance(table, str | os.PathLike) else id(table)


# Clusters, strata and periods that are given to `fit` as a value for each row, and not by name.


def with_design_columns(tables: Tables, groups: Any, strata: Any) -> tuple[Tables, DesignColumns]:
    """Return tables that hold the clusters and strata in columns, and those columns' names."""
    dimensions = cluster_dimensions_of(groups)
    if len(dimensions) > 2 or (len(dimensions) == 2 and strata is not None):
        raise DataError("cov_kwds takes one or two columns of clusters, or one with strata.")
    given = dict(zip(("groups", "second groups"), dimensions, strict=False))
    if _lists_columns(strata):
        given |= {f"strata {index}": name for index, name in enumerate(strata)}
    elif strata is not None:
        given["strata"] = strata
    return _with_columns(tables, given, len(dimensions))


def with_time(tables: Tables, time: Any, text: Mapping[str, Any]) -> tuple[Tables, DesignColumns]:
    """Return the same for periods, which are summed as clusters are.

    Without a `time`, each row of the one table is a period. `text` is as that table was first read.
    """
    if time is not None:
        return _with_columns(tables, {"time": time}, 1)
    if tables.has_other_rows and not tables.options.ideal:
        raise DataError(
            'With two tables, cov_kwds needs the column of periods as "time", since the rows\' '
            "order does not say how the tables interleave."
        )
    frame = tables.labeled.frame
    if frame is None:
        frame = tables.labeled.collect(tables.labeled.columns, text)
        tables = replace(tables, labeled=as_source(frame, "labeled"))
    return _with_columns(tables, {"time": np.arange(len(frame))}, 1)


def _with_columns(
    tables: Tables, given: Mapping[str, Any], dimensions: int
) -> tuple[Tables, DesignColumns]:
    """Put what is `given` for each role in a column. The first `dimensions` are clusters."""
    names = {}
    digest = hashlib.sha256()
    for role, values in given.items():
        if isinstance(values, str):
            names[role] = values
            tables = tables.with_column(values, identifies=True)
            continue
        names[role] = f"({role})"
        tables, parts = _with_values(tables, names[role], values, f'cov_kwds["{role}"]')
        for part in parts:
            digest.update(pd.util.hash_array(np.asarray(part)).tobytes())
    if len(set(names.values())) < len(names):
        raise DataError(f"cov_kwds names the column {names['groups']!r} twice.")
    columns = tuple(names.values())
    return tables, DesignColumns(columns[:dimensions], columns[dimensions:], digest.digest())


def _lists_columns(strata: Any) -> bool:
    """Tell columns' names from a name for each row, among which every stratum comes twice."""
    is_text = isinstance(strata, list | tuple) and all(isinstance(name, str) for name in strata)
    return is_text and 0 < len(set(strata)) == len(strata)


def _with_values(tables: Tables, name: str, values: Any, role: str) -> tuple[Tables, list[Any]]:
    """Return the tables with the values in a new column, and each table's part of them."""
    sources = [tables.labeled]
    if tables.other is not None and not tables.options.ideal:
        sources.append(tables.other)
    frames = [source.frame for source in sources if source.frame is not None]
    if len(frames) < len(sources):
        raise DataError(f"With tables that are not in memory, {role} must name a column.")

    count = count_values(values)
    if tables.join is not None and count != sum(map(len, frames)):
        frames = frames[1:]  # with a key, the unlabeled table's values are enough
    if tables.sampled_selections and count != sum(map(len, frames)):
        tables, given = _with_whole_values(tables, name, values, role)
        selections = tables.sampled_selections
        parts = [part[selection.mask] for part, selection in zip(given, selections, strict=True)]
    else:
        given = parts = split_by_table(values, frames, role)

    if tables.join is not None:
        in_sheet = parts[0] if len(parts) > 1 else None
        return tables.with_join(tables.join.with_values(name, parts[-1], in_sheet)), given
    tables = replace(tables, labeled=as_source(with_values(frames[0], name, parts[0]), "labeled"))
    if len(frames) > 1:
        other = as_source(with_values(frames[1], name, parts[1]), "unlabeled")
        tables = replace(tables, other=other)
    return tables, given


def _with_whole_values(
    tables: Tables, name: str, values: Any, role: str
) -> tuple[Tables, list[Any]]:
    """Give values that cover the whole frames to the rows outside the subset too."""
    frames = [selection.frame for selection in tables.sampled_selections]
    sheet = tables.labeled_selection if tables.join is not None else None
    if sheet is not None and count_values(values) != len(frames[0]):
        parts = split_by_table(values, [sheet.frame, *frames], role)[1:]
    else:
        parts = split_by_table(values, frames, role)
    for selection, part in zip(tables.sampled_selections, parts, strict=True):
        if selection is tables.labeled_selection:
            tables = replace(tables, labeled_selection=selection.with_values(name, part))
        else:
            tables = replace(tables, other_selection=selection.with_values(name, part))
    return tables, parts
