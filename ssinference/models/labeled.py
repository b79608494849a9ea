"""The labeled rows: found in their table, typed, cleaned and held in memory."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.design.factors import learn_number
from ssinference.design.formula import Expression, columns_of
from ssinference.design.matrix import require_finite
from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.models.options import Options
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
    read_clusters,
    read_probabilities,
    require_columns,
)
from ssinference.tables.sources import Block, Source


@dataclass(frozen=True)
class Labels:
    """Tells labeled rows by the columns that only the responses use, a tuple a response."""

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
    frame: pd.DataFrame
    positions: Array
    size: int
    partial: int
    arms_without_response: list[Any]


@dataclass(frozen=True)
class _Finder:
    labels: Labels
    treatment: str | None

    def __call__(self, block: Block) -> list[_Found]:
        frame, present = block.frame, self.labels.present(block.frame)
        labeled = present.all(axis=0)
        positions = np.flatnonzero(labeled)
        if len(positions) == len(frame):
            return [_Found(frame, positions, len(frame), 0, [])]
        arms = [] if self.treatment is None else encode(frame[self.treatment])[~labeled].used()
        partial = int(present.any(axis=0).sum()) - len(positions)
        return [_Found(frame.take(positions), positions, len(frame), partial, arms)]


class Labeled:
    """The complete labeled rows, and the schema that they set for every other table."""

    def __init__(
        self,
        source: Source,
        responses: Sequence[Expression],
        adjusting: Sequence[Expression],
        defining: Sequence[Expression],
        options: Options,
        treatment: str | None,
    ) -> None:
        self.options, self.treatment = options, treatment
        covariates = [*defining, *adjusting]
        names = columns_of(covariates)
        own = [tuple(n for n in response.columns if n not in names) for response in responses]
        self.observed = [not names for names in own]  # responses that every row has
        self.labels = Labels(tuple(filter(None, own)))
        if not self.labels.responses:
            raise DataError(
                f"The response {responses[0].code!r} is among the covariates, which would leave "
                "nothing to estimate. Take it off the right-hand side."
            )
        keys = [*options.by_columns, *filter(None, [treatment])]
        for name in {*keys, options.weights, options.label_prob} & set(self.labels.columns):
            raise DataError(f"Column {name!r} is the response, so it cannot serve an option too.")
        roles = [*keys, *filter(None, [options.weights, options.label_prob])]
        found = self._find(source, [*names, *roles])
        self.other_rows = found.size - len(found.positions)
        self.partial, self.arms_without_response = found.partial, found.arms_without_response

        # Taken once each, as pandas is slow to hand over a column.
        frame = {name: found.frame[name] for name in found.frame.columns}
        as_numbers = set(columns_of(e for e in (*covariates, *responses) if not e.typed))
        for name in [*names, *keys]:
            if np.asarray(frame[name].array.isna()).all():
                raise DataError(
                    f"Column {name!r} is missing on every labeled row of {source.name}."
                )
        types = {
            n: learn_type(n, frame[n], n not in as_numbers or _declared(source, frame[n]))
            for n in [*names, *self.labels.columns]
        }
        key_types = {name: learn_levels(name, frame[name]) for name in keys}
        schema = Schema(types, key_types, options.missing, weights=options.weights)
        rows = schema.convert(frame, source.name, found.positions)
        if options.missing == "indicator":
            # Filling a column that defines the estimand would change what is estimated.
            fillable = [name for name in names if name not in columns_of(defining)]
            schema = schema.with_fills(
                rows, fillable, columns_of(e for e in covariates if e.categorical)
            )
        self.tally = Tally()
        self.rows: Rows = schema.complete(rows, self.tally)
        if not self.rows.size:
            raise DataError(
                f"Every labeled row of {source.name} has a gap or a weight of zero. Leave out the "
                'columns with most gaps, or pass missing="indicator".'
            )
        self._kept = np.searchsorted(found.positions, self.rows.positions)
        self._positions = found.positions
        self.types = types
        self.schema = replace(
            schema,
            types={name: types[name] for name in names},
            keys={name: key_types[name] for name in options.by_columns},
        )
        self.responses = self._evaluate(responses)
        self.weights = np.ones(self.rows.size) if self.rows.weights is None else self.rows.weights
        self.fit_weights = self.weights
        if options.label_prob is not None:
            chances = read_probabilities(frame[options.label_prob], rows, required=True)
            self.fit_weights = self.weights / chances[self._kept]

    def _find(self, source: Source, columns: list[str]) -> _Found:
        columns = list(
            dict.fromkeys([*self.labels.columns, *columns, *filter(None, [self.treatment])])
        )
        require_usable_columns(columns, source)
        parts = source.reduce(
            columns,
            _Finder(self.labels, self.treatment),
            operator.iadd,
            chunk_size=self.options.chunk_size,
            progress=self.options.progress,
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
            list(dict.fromkeys(arm for part in parts for arm in part.arms_without_response)),
        )

    def _evaluate(self, responses: Sequence[Expression]) -> Array:
        factors = [learn_number(r, self.types, self.rows, "response") for r in responses]
        values = np.vstack([factor.evaluate(self.rows) for factor in factors])
        require_finite(values, [response.code for response in responses], self.rows)
        return values.T

    def clusters(self, source: Source, column: str) -> Coded:
        """Read each row's cluster, which is asked for only when fitting."""
        found = self._find(source, [column])
        if not np.array_equal(found.positions, self._positions):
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
