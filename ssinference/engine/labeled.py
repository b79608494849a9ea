"""The labeled rows: found in their table, typed, cleaned and held in memory."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.core import Array
from ssinference.engine.estimand import LabeledGroup
from ssinference.engine.options import Key
from ssinference.engine.responses import read_response
from ssinference.engine.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.covariates import WorkingModel
from ssinference.formula.matrix import Design
from ssinference.formula.parser import Expression, columns_of
from ssinference.means.arms import find_control, read_arms
from ssinference.regression.stand_ins import stand_in_types
from ssinference.tables.base import stacked
from ssinference.tables.checks import folded
from ssinference.tables.columns import (
    Coded,
    encode,
    has_value,
    learn_levels,
    learn_type,
    warn_of_lookalikes,
)
from ssinference.tables.rows import (
    Rows,
    Schema,
    Tally,
    flag_name,
    read_clusters,
    read_probabilities,
    require_columns,
)
from ssinference.tables.sources import Block, Source

_NO_ROWS = pd.DataFrame()


@dataclass(frozen=True)
class LabelColumns:
    """The costly columns, by which labeled rows are told from others: a tuple for each response."""

    responses: tuple[tuple[str, ...], ...]

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(name for names in self.responses for name in names))

    def present(self, frame: pd.DataFrame) -> Array:
        """Mark the rows that have each response, a row of marks a response."""
        filled = {name: has_value(frame[name]) for name in self.columns}
        return np.array([np.all([filled[n] for n in names], axis=0) for names in self.responses])


@dataclass(frozen=True)
class _Found:
    """The labeled rows of a block or a table, and what is known of its other rows."""

    frame: pd.DataFrame
    positions: Array
    size: int
    partial: int  # rows with only some of the costly columns
    others: pd.DataFrame  # the distinct groups and arms of the rows without a label


def _find_labeled(labels: LabelColumns, keys: list[str], block: Block) -> list[_Found]:
    frame, present = block.frame, labels.present(block.frame)
    labeled = present.all(axis=0)
    positions = np.flatnonzero(labeled)
    if len(positions) == len(frame):
        return [_Found(frame, positions, len(frame), 0, _NO_ROWS)]
    others = frame.loc[~labeled, keys].drop_duplicates() if keys else _NO_ROWS
    some = int(present.any(axis=0).sum()) - len(positions)
    return [_Found(frame.take(positions), positions, len(frame), some, others)]


def groups_in(rows: Rows, by: Sequence[str] | None = None) -> set[Key]:
    """Return the groups that some rows belong to, whether or not the rows are complete."""
    by = list(rows.keys if by is None else by)
    known = np.all([rows.keys[name].codes >= 0 for name in by], axis=0)
    return {key for key, _ in rows.take(np.flatnonzero(known)).grouped(by)}


def _label_columns(specification: Specification, covariates: list[str]) -> list[tuple[str, ...]]:
    """List, for each response, its columns that the other rows need not have."""
    roles, found = [*specification.options.columns, specification.treatment], []
    for response in specification.responses:
        own = [name for name in response.columns if name not in covariates]
        # A rate's denominator may weight it, so long as a column is left to mark the labels.
        costly = tuple(name for name in own if name not in roles)
        if own and not costly:
            raise DataError(f"Column {own[0]!r} is the response, so it cannot serve an option too.")
        found.append(costly)
    return found


class LabeledRows:
    """The complete labeled rows, and the schema that they set for every other table.

    Attributes
    ----------
    rows, responses, weights, fit_weights
        The typed rows, their responses and sampling weights, and those weights divided by the
        chance of a label.
    frame, positions
        The labeled rows as they were read, incomplete ones too, and their places in the table.
    index
        The complete ones' labels in their frame, or their places in any other table.
    other_rows, partial
        The table's rows without a label, and those of them with some of the costly columns.
    arms, control
        In an experiment, the levels of the treatment, and the one to compare the others with.
    tally
        Counts of the labeled rows that were dropped or filled.
    """

    def __init__(self, source: Source, specification: Specification) -> None:
        self.specification, options = specification, specification.options
        responses, costly = specification.responses, specification.costly
        covariates = [*specification.regressors, *specification.adjusting]
        stand_ins, everywhere = specification.stand_ins, specification.everywhere
        names = specification.shared_columns
        own = _label_columns(specification, names)
        self.labels = LabelColumns((*filter(None, own), *((name,) for name in costly)))
        if not self.labels.responses:
            raise DataError(
                f"The response {responses[0].code!r} is among the covariates, which would leave "
                "nothing to estimate. Take it off the right-hand side."
            )
        keys = list(dict.fromkeys([*options.by, *filter(None, [specification.treatment])]))
        # A pass over the other rows will see their groups, unless the population is known.
        wanted = [name for name in keys if options.ideal or name == specification.treatment]
        found = self._find(source, [*names, *keys, *options.columns], wanted)
        self.frame, self.positions = found.frame, found.positions
        self.other_rows, self.partial = found.size - len(found.positions), found.partial

        # Taken once each, as pandas is slow to hand over a column.
        frame = {name: found.frame[name] for name in found.frame.columns}
        for response in responses:
            if response.column and not response.categorical:
                frame[response.column] = source.as_response(frame[response.column])
        as_numbers = set(columns_of(e for e in (*covariates, *responses) if not e.typed))
        for name in [*names, *keys]:
            if np.asarray(frame[name].array.isna()).all():
                raise DataError(
                    f"Column {name!r} is missing on every labeled row of {source.name}."
                )
        self.types = {
            n: learn_type(n, frame[n], n not in as_numbers or _declared(source, frame[n]))
            for n in dict.fromkeys([*names, *self.labels.columns, *columns_of(responses)])
            if n not in stand_ins.values()
        }
        self.types |= stand_in_types(specification, self.types, frame)
        key_types = {name: learn_levels(name, frame[name]) for name in keys}
        schema = Schema(self.types, key_types, options.missing, weights=options.weights)
        rows = schema.convert(frame, source.name, found.positions)
        if options.missing == "indicator":
            # Filling a column that defines the estimand would change what is estimated.
            fixed = [*columns_of(specification.regressors), *everywhere]
            discrete = columns_of(e for e in covariates if not e.column or e.categorical)
            discrete = [stand_ins[name] for name in discrete if name in stand_ins]
            discrete += columns_of(e for e in covariates if e.categorical)
            schema = schema.with_fills(rows, [n for n in names if n not in fixed], discrete)
        self.tally = Tally()
        self.rows: Rows = schema.complete(rows, self.tally)
        if not self.rows.size:
            raise DataError(
                f"Every labeled row of {source.name} has a gap or a weight of zero. Leave out the "
                'columns with most gaps, or pass missing="indicator".'
            )
        places = self.rows.positions
        self.index = pd.Index(places) if source.frame is None else source.frame.index[places]
        self._kept = np.searchsorted(found.positions, self.rows.positions)
        self.schema = replace(
            schema,
            types={name: self.types[name] for name in names},
            keys={name: key_types[name] for name in options.by},
        )
        read = [read_response(response, self.types, self.rows) for response in responses]
        self.response_names = [name for names, _ in read for name in names]
        self.responses = np.vstack([values for _, values in read]).T
        # The responses that every row has, as they are covariates too.
        self.observed = np.repeat([not columns for columns in own], [len(n) for n, _ in read])
        self.weights = np.ones(self.rows.size) if self.rows.weights is None else self.rows.weights
        self.fit_weights = self.weights
        if options.label_prob is not None:
            chances = read_probabilities(frame[options.label_prob], rows, required=True)
            self.fit_weights = self.weights / chances[self._kept]

        treatment, others = specification.treatment, found.others
        self.arms, self.control = list[Any](), None
        if treatment is not None:
            unlabeled = encode(others[treatment]).used() if len(others) else []
            self.arms = read_arms(treatment, self.rows.keys[treatment], unlabeled)
            self.control = find_control(treatment, self.arms, specification.control)
        self.groups_seen = set[Key]()  # on rows that no pass will see
        if options.by and self.rows.size < rows.size:
            self.groups_seen |= groups_in(rows, options.by)
        if options.by and options.ideal and len(others):
            self.groups_seen |= groups_in(
                Schema({}, self.schema.keys).convert(others, source.name, 0)
            )

    @cached_property
    def working_model(self) -> WorkingModel:
        """The working regression's terms, with a flag for each column whose gaps were filled."""
        specification, options = self.specification, self.specification.options
        flags = [(Expression.of_column(flag_name(name)),) for name in self.schema.flagged]
        terms = specification.covariates.joined(flags)
        return WorkingModel(
            terms, self.types, options.series, specification.offset, options.learner
        )

    def groups(self, clusters: Coded | None) -> Iterator[LabeledGroup]:
        """Yield the labeled rows of each group in order, or all of them as one."""
        for key, members in self.rows.grouped(self.specification.options.by):
            yield self.group(key, members, clusters)

    def group(self, key: Key, members: Array, clusters: Coded | None) -> LabeledGroup:
        """Return the labeled rows at these places, as the group `key`."""
        return LabeledGroup(
            key,
            members,
            self.rows.take(members) if key else self.rows,
            self.responses[members],
            self.response_names,
            self.fit_weights[members],
            None if clusters is None else clusters.codes[members],
            self.working_model,
            self._shared_design,
            self.specification.options.place(key),
        )

    @cached_property
    def _shared_design(self) -> Design | None:
        """Known means are of one design's columns, so no group may learn knots of its own."""
        if self.specification.options.population_means is None:
            return None
        return Design(self.working_model.terms, self.working_model.types, self.rows)

    def _find(self, source: Source, columns: list[str], keys: list[str]) -> _Found:
        responses, options = self.specification.responses, self.specification.options
        columns = list(dict.fromkeys([*self.labels.columns, *columns, *columns_of(responses)]))
        require_usable_columns(columns, source)
        parts = source.reduce(
            columns,
            partial(_find_labeled, self.labels, keys),
            operator.iadd,
            chunk_size=options.chunk_size,
            progress=options.progress,
        )
        if not parts or not any(len(part.positions) for part in parts):
            raise DataError(
                f"No row of {source.name} has a value of {listing(self.labels.columns)}, so there "
                "are no labels. Check that the labeled table comes first."
            )
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(part.size for part in parts)])
        return _Found(
            stacked([part.frame for part in parts], columns),
            np.concatenate([p.positions + start for p, start in zip(parts, starts, strict=False)]),
            int(starts[-1]),
            sum(part.partial for part in parts),
            stacked([part.others for part in parts], keys) if keys else _NO_ROWS,
        )

    def clusters(self, source: Source, column: str) -> Coded:
        """Read each row's cluster, which is asked for only when fitting."""
        found = self._find(source, [column], [])
        if not np.array_equal(found.positions, self.positions):
            raise DataError(
                f"The rows of {source.name} have changed, or come in another order, since the "
                "model was built. Load the labeled rows into a frame and build the model again."
            )
        return read_clusters(found.frame[column].take(self._kept), self.rows)


def _declared(source: Source, column: pd.Series) -> bool:
    """Tell the user's own categories from text that a reader coded to save time."""
    return source.frame is not None and isinstance(column.dtype, pd.CategoricalDtype)


def require_usable_columns(names: Sequence[str], source: Source) -> None:
    """Refuse an absent column, and warn of one that has a lookalike."""
    require_columns(names, source.columns, source.name)
    wanted = set(map(folded, names))
    suspects = [name for name in source.columns if folded(name) in wanted]
    warn_of_lookalikes(suspects, f"The header of {source.name}")
