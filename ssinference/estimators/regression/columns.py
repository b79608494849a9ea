"""The columns of a regression whose coefficients are wanted: regressors, instruments and offset."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.data.labeled import GroupError
from ssinference.errors import DataError, listing
from ssinference.fitting.equations import Observations
from ssinference.formula.factors import LevelFactor, NumericFactor, learn_number
from ssinference.formula.matrix import Design, require_finite
from ssinference.formula.patsy_adapter import contrast_matrix
from ssinference.formula.terms import Expression, Term, Terms, columns_of
from ssinference.io.columns import Coded, ColumnType
from ssinference.io.rows import Rows, Tally


@dataclass(frozen=True)
class ModelTerms:
    """The right-hand side of a regression, as it was written."""

    regressors: Terms
    instruments: Terms | None = None  # the exogenous regressors are among them
    offset: Expression | None = None
    exposure: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all four, each once."""
        instruments = self.instruments.expressions if self.instruments else []
        added = filter(None, [self.offset, self.exposure])
        return list(dict.fromkeys([*self.regressors.expressions, *instruments, *added]))


class ModelColumns:
    """The regressors, then any instruments that are not among them, and then the offset, if any.

    Attributes
    ----------
    names, terms
        Each column's name, and the term that it comes from.
    regressors, instruments
        Their places among the columns. The exogenous regressors are instruments too.
    width
        The number of columns without the offset.
    references
        The places of the columns that an interaction has for its factors' reference levels.
    """

    def __init__(self, terms: ModelTerms, types: Mapping[str, ColumnType], rows: Rows) -> None:
        self.written = terms
        self.design = Design(terms.regressors, types, rows)
        self._plain_columns = self.design.plain_columns
        self.names = list(self.design.names)
        self.terms = list(self.design.terms)
        self.regressors = np.arange(len(self.names))
        self.references = self._reference_columns(rows)
        self.first_stage: Design | None = None
        self.instruments: Array | None = None
        if terms.instruments:
            self._add_instruments(Design(terms.instruments, types, rows))
        self.width = len(self.names)

        self._offset = terms.offset and learn_number(terms.offset, types, rows, "offset")
        self._exposure = terms.exposure and learn_number(terms.exposure, types, rows, "exposure")
        added = [factor.name for factor in (self._offset, self._exposure) if factor]
        if added:
            self.names.append(" + ".join(added))
            self.terms.append(self.names[-1])

    def _reference_columns(self, rows: Rows) -> list[int]:
        """List the columns of interactions that are zero away from a factor's reference level.

        patsy gives such a column to a term whose lower terms are absent. In an event study those
        are in the fixed effects, and this is then the column that must go.
        """
        written = self.written.regressors
        factors = dict(zip(written.expressions, self.design.factors, strict=True))
        crossed = [
            (term_name(term), factors[expression])
            for term in written.terms
            for expression in term
            if len(term) > 1
        ]
        values = None
        references = set[int]()
        for term, factor in crossed:
            if not isinstance(factor, LevelFactor) or len(factor.levels) < 2:
                continue
            if values is None:
                values = self.design.matrix(rows)
            elsewhere = factor.evaluate(rows, Tally()) != reference_level(factor, rows)
            columns = np.flatnonzero([name == term for name in self.design.terms])
            unused = ~values[np.ix_(elsewhere, columns)].any(axis=0)
            references.update(columns[unused & values[:, columns].any(axis=0)].tolist())
        return sorted(references)

    def _add_instruments(self, first_stage: Design) -> None:
        regressors = set(self.names)
        names = first_stage.names
        self._excluded = [index for index, name in enumerate(names) if name not in regressors]
        self.names += [names[index] for index in self._excluded]
        self.terms += [first_stage.terms[index] for index in self._excluded]
        self.instruments = np.sort([self.names.index(name) for name in names]).astype(int)
        self.first_stage = first_stage

    @property
    def designs(self) -> list[Design]:
        """The design of the regressors, and that of the instruments if there are any."""
        return [self.design, self.first_stage] if self.first_stage else [self.design]

    @property
    def has_offset(self) -> bool:
        """Whether the last column is an offset, the log of an exposure, or their sum."""
        return len(self.names) > self.width

    def for_prediction(self, given: Collection[str]) -> ModelColumns:
        """Return the columns that a prediction needs, where an offset or exposure is `given`."""
        plain = copy.copy(self)
        if "offset" in given:
            plain._offset = None
        if "exposure" in given:
            plain._exposure = None
        if self.first_stage:
            plain.first_stage = None
            plain.width = len(self.regressors)
            plain.names = self.names[: plain.width]
            plain.terms = self.terms[: plain.width]
        return plain

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (columns, n)."""
        count = len(self.regressors)
        if self._plain_columns is None:
            self.design.fill(rows, out[:count], tally)
        else:  # a GLM reads them in every pass, and evaluating a term costs more than its copy
            for index, name in enumerate(self._plain_columns):
                out[index] = rows.columns[name]
        self._write_others(rows, out, tally)

    def _write_others(self, rows: Rows, out: Array, tally: Tally) -> None:
        """Fill the rows of `out` that come after the regressors."""
        count = len(self.regressors)
        if self.first_stage:
            instruments = np.empty((len(self.first_stage.names), rows.size))
            events = Tally()
            self.first_stage.fill(rows, instruments, events)
            out[count : self.width] = instruments[self._excluded]
            tally |= events  # a factor of both stages meets each row once
        if self.has_offset:
            out[self.width] = self._offset.evaluate(rows)[0] if self._offset else 0
        if self._exposure:
            out[self.width] += _log_exposure(self._exposure, rows)

    def values(self, rows: Rows, tally: Tally | None = None, checked: bool = True) -> Array:
        """Return the columns on some rows, (columns, n), having `checked` that they are finite."""
        out = np.empty((len(self.names), rows.size))
        with np.errstate(all="ignore"):
            self.write(rows, out[:0], out, Tally() if tally is None else tally)
        if checked:
            require_finite(out, self.terms, rows)
        return out

    def labeled_values(self, rows: Rows) -> Array:
        """Return the same on some labeled rows, whose regressors patsy builds."""
        out = np.empty((len(self.names), rows.size))
        out[: len(self.regressors)] = self.design.matrix(rows).T
        with np.errstate(all="ignore"):
            self._write_others(rows, out, Tally())
        require_finite(out, self.terms, rows)
        return out

    def observations(self, values: Array, response: Array) -> Observations:
        """Tell the design from the offset in features that begin with these columns."""
        offset = values[self.width] if self.has_offset else 0.0
        return Observations(values[: self.width], response, offset)


def reference_level(factor: LevelFactor, rows: Rows) -> int | None:
    """Return the position of the level from which a factor's coding measures the others, if any."""
    coding = contrast_matrix(factor.contrast(rows), factor.levels)
    uncoded = np.flatnonzero(~coding.any(axis=1))
    return int(uncoded[0]) if len(uncoded) == 1 else None


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join(factor.code for factor in term)


def _log_exposure(exposure: NumericFactor, rows: Rows) -> Array:
    values = exposure.evaluate(rows)[0]
    if not (values > 0).all():
        row = int((values > 0).argmin())
        raise DataError(
            f"The exposure {exposure.name!r} is {values[row]:g} in {rows.place(row)}, but must be "
            "above 0. Leave out the rows that were never exposed."
        )
    return np.asarray(np.log(values))


# Proxies: a machine's predictions, put in the places of the columns that only labeled rows have.


@dataclass(frozen=True)
class ProxyColumns:
    """A model's columns with the proxies in them, and then the response if every row has one."""

    columns: ModelColumns
    proxies: Mapping[str, str]
    types: Mapping[str, ColumnType]
    response: NumericFactor | None

    @cached_property
    def names(self) -> list[str]:
        """The name of each feature."""
        return [self._renamed(name) for name in self._with_response(self.columns.names)]

    @cached_property
    def terms(self) -> list[str]:
        """The term that each comes from."""
        return [self._renamed(term) for term in self._with_response(self.columns.terms)]

    def _with_response(self, names: list[str]) -> list[str]:
        return [*names, self.response.name] if self.response else names

    @cached_property
    def _gold_expressions(self) -> list[Expression]:
        expressions = self.columns.written.expressions
        if self.response:
            expressions.append(self.response.evaluator.expression)
        return [factor for factor in expressions if self._gold(factor.columns)]

    def _gold(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.proxies]

    def _renamed(self, name: str) -> str:
        """Say in the name of a column or a term which proxies it is made of."""
        if name in self.proxies:
            return self.proxies[name]
        factors = [
            factor
            for factor in self._gold_expressions
            if re.search(rf"(^|:){re.escape(factor.code)}($|[:[])", name)
        ]
        predictions = [self.proxies[column] for column in self._gold(columns_of(factors))]
        return f"{name} with {', '.join(predictions)}" if predictions else name

    def substituted(self, rows: Rows) -> Rows:
        """Return the rows with each gold-standard column replaced."""
        if not self.proxies:
            return rows
        columns = dict(rows.columns)
        integers = dict(rows.integers)
        for name, proxy in self.proxies.items():
            columns[name] = rows.columns[proxy]
            integers.pop(name, None)
            if proxy in integers:
                integers[name] = integers[proxy]
        pairs = ", ".join(
            f"{prediction!r} for {name!r}" for name, prediction in self.proxies.items()
        )
        where = f"{rows.where} (with {pairs})"
        return replace(rows, columns=columns, integers=integers, where=where)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (features, n)."""
        predicted = self.substituted(rows)
        self.columns.write(predicted, earlier, out[: len(self.columns.names)], tally)
        if self.response is not None:
            out[-1] = self.response.evaluate(predicted)[0]
        if tally:
            self._require_known_levels(rows, tally)

    def levels_of_their_own(self, rows: Rows) -> dict[str, list[Any]]:
        """Return, by its true column, each proxy's levels that no labeled row truly has."""
        levels = {}
        for name, proxy in self.proxies.items():
            prediction = rows.columns[proxy]
            if isinstance(prediction, Coded):
                known = set(self.types[name].levels)
                levels[name] = [level for level in prediction.used() if level not in known]
        return {name: new for name, new in levels.items() if new}

    def _require_known_levels(self, rows: Rows, tally: Tally) -> None:
        """Refuse a level that would need a coefficient. A comparison can take any value."""
        for factor, names in self._gold_factors():
            unseen = [event[2] for event in tally if event[:2] == ("unseen", factor.name)]
            if unseen:
                named = [level for level in unseen if level is not ...]
                raise self._other_levels(names, named, rows)

    def require_like_truth(self, rows: Rows, place: str) -> None:
        """Refuse proxies that are constant on the labeled rows, or have other levels."""
        for name, proxy in self.proxies.items():
            if _constant(rows.columns[proxy]) and not _constant(rows.columns[name]):
                raise group_error(
                    f"The prediction {proxy!r} is constant on the labeled rows",
                    place,
                    f", so it says nothing about {name!r}. Check the column, or label more rows.",
                )
            prediction = rows.columns[proxy]
            if isinstance(prediction, Coded) and prediction.codes.min() >= len(
                self.types[name].levels
            ):
                raise self._other_levels([name], prediction.used(), rows)
        predicted = self.substituted(rows)
        for factor, names in self._gold_factors():
            unseen = Tally()
            true_levels = factor.evaluate(rows, Tally())
            predicted_levels = factor.evaluate(predicted, unseen)
            self._require_known_levels(rows, unseen)
            lacking = [factor.levels[code] for code in np.setdiff1d(true_levels, predicted_levels)]
            if lacking:
                raise group_error(
                    f"With the prediction {listing(self.proxies[name] for name in names)}, "
                    f"{factor.name!r} never has the level {listing(lacking)} on the labeled rows",
                    place,
                    ", though it does with the true values. Merge that level with another in both "
                    "columns, or label more rows.",
                )

    def _gold_factors(self) -> Iterator[tuple[LevelFactor, list[str]]]:
        """Yield each categorical factor that uses gold-standard columns, with those columns."""
        for design in self.columns.designs:
            for factor in design.factors:
                names = self._gold(factor.evaluator.types)
                if names and isinstance(factor, LevelFactor):
                    yield factor, names

    def _other_levels(self, names: list[str], levels: list[Any], rows: Rows) -> DataError:
        return DataError(
            f"The prediction {listing(self.proxies[name] for name in names)} has the level "
            f"{listing(levels)} in {rows.where}, which {listing(names)} has on no labeled row. "
            "Recode it to a level of the true column, or label rows that have it."
        )


def group_error(before: str, place: str, after: str) -> GroupError:
    """Return a refusal whose message has a group's place between two parts of its text."""
    reason = before[0].lower() + before[1:] + after.removesuffix(".")
    return GroupError(before + place + after, reason)


def codes_of(column: Array | Coded) -> Array:
    """Return a column as numbers, by which it compares with its proxy."""
    return column.codes if isinstance(column, Coded) else column


def _constant(column: Array | Coded) -> bool:
    codes = codes_of(column)
    return bool((codes == codes[0]).all())
