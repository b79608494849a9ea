"""The arms of an experiment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.data.labeled import LabeledRows, read_response
from ssinference.data.specification import Specification
from ssinference.errors import DataError, listing
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import LevelFactor, NumericFactor, learn_number
from ssinference.formula.terms import Expression, columns_of
from ssinference.inference.transforms import Linear
from ssinference.io.base import Source
from ssinference.io.columns import Coded, Column, encode_ids, folded
from ssinference.io.identifiers import Spelling, meaning
from ssinference.io.rows import Rows, Schema, Tally, flag_name

ARM = "(arm)"  # the column of the arms' codes, in the rows of a pass


class Arms(NamedTuple):
    """The column of the treatment, its levels, and the one to compare the others with."""

    treatment: str
    levels: list[Any]
    control: Any

    @classmethod
    def of(cls, labeled: LabeledRows) -> Arms:
        """Read them from the labeled rows."""
        treatment = str(labeled.specification.treatment)
        others = labeled.other_keys
        arms = labeled.rows.keys[treatment]
        unlabeled = []
        if len(others):
            spelling = Spelling(treatment, arms.values)
            unlabeled = encode_ids(others[treatment], spelling, "the rows without a label").used()
        levels = _read_levels(treatment, arms, unlabeled)
        control = _find_control(treatment, levels, labeled.specification.control)
        return cls(treatment, levels, control)

    @property
    def none(self) -> int:
        """The code of a row that has no arm."""
        return len(self.levels)

    @property
    def spelling(self) -> Spelling:
        """How the labeled rows spell the arms."""
        return Spelling(self.treatment, self.levels)

    def codes(self, column: Coded) -> Array:
        """Return each row's position among the arms. A gap or any other value is `none`."""
        positions = {level: position for position, level in enumerate(self.levels)}
        by_code = [positions.get(value, self.none) for value in column.values]
        return np.array([*by_code, self.none])[column.codes]  # a gap has the code -1

    def of_rows(self, rows: Rows) -> Array:
        """Return the codes of labeled rows, or of those of a pass."""
        if self.treatment in rows.keys:
            return self.codes(rows.keys[self.treatment])
        return (
            np.asarray(rows.columns[ARM]) if ARM in rows.columns else np.full(rows.size, self.none)
        )

    def require_known(self, column: Coded, where: str) -> None:
        """Refuse an arm that no labeled row has."""
        others = [arm for arm in column.used() if arm not in self.levels]
        if others:
            raise DataError(
                f"Column {self.treatment!r} holds {listing(others)} in {where}, but the labeled "
                f"rows' arms are {listing(self.levels)}. With predicted=, a prediction counts in "
                "its own row's arm: code the arms alike, and make that of any other row missing."
            )

    def effects(self, responses: Sequence[str]) -> Linear:
        """Return each arm's means less the control's, where the means come arm after arm."""
        control = self.levels.index(self.control)
        identity = np.eye(len(self.levels))
        differences = np.delete(identity - identity[control], control, axis=0)
        prefixes = [""] if len(responses) == 1 else [f"{response}:" for response in responses]
        treated = [arm for arm in self.levels if arm != self.control]
        names = [f"{prefix}{self.treatment}[T.{arm}]" for arm in treated for prefix in prefixes]
        return Linear(names, np.kron(differences, np.eye(len(responses))))


def _read_levels(treatment: str, labeled: Coded, unlabeled: list[Any]) -> list[Any]:
    """Return the labeled rows' arms in order; `unlabeled` are those of rows with no response."""
    arms = labeled.used()
    known = [folded(arm) for arm in arms]
    without_labels = [arm for arm in unlabeled if folded(arm) not in known]
    without_labels += [arm for arm in labeled.values if arm not in arms]
    if without_labels:
        raise DataError(
            f"The arm {listing(without_labels)} of {treatment!r} has no complete row with a "
            "response, so its effect cannot be estimated. Make its treatment missing to count its "
            "rows as unlabeled."
        )
    if len(arms) < 2:
        raise DataError(
            f"The treatment {treatment!r} has a single arm, {listing(arms)}, on the labeled "
            "rows. An effect needs two or more."
        )
    return arms


def _find_control(treatment: str, arms: list[Any], control: Any) -> Any:
    """Return the arm that `control` names, or the first if it is None."""
    # The text of a level will do, as a command line has no other way to give it.
    matches = [arm for arm in arms if control in (None, arm, str(arm))]
    if not matches and meaning(control) is not None:
        alike = [arm for arm in arms if meaning(arm) == meaning(control)]
        matches = alike if len(alike) == 1 else []
    if not matches:
        raise DataError(f"control={control!r} is not an arm of {treatment!r}: {listing(arms)}.")
    return matches[0]


# How the pass over an experiment's unlabeled rows reads their blocks and arms.


@dataclass(frozen=True)
class BlockLevels:
    """The columns of the blocks, and the blocks that the labeled rows have.

    With no such columns, every row is in one block.
    """

    columns: tuple[str, ...]
    levels: pd.Index
    names: list[Any]  # of the levels, for messages

    @classmethod
    def of(cls, columns: tuple[str, ...], labeled: Rows) -> BlockLevels:
        """Learn them from the labeled rows."""
        if not columns:
            return cls(columns, pd.Index([0]), [None])
        values = _block_values(columns, labeled)
        first_rows = np.flatnonzero(~values.duplicated())
        return cls(columns, values[first_rows], _block_names(columns, labeled.take(first_rows)))

    def codes(self, rows: Rows) -> Array:
        """Return each row's position among the levels, and refuse a block that is not there."""
        if not self.columns:
            return np.zeros(rows.size, np.intp)
        codes = self.levels.get_indexer(_block_values(self.columns, rows))
        if codes.min() < 0:
            names = _block_names(self.columns, rows.take(np.flatnonzero(codes < 0)))
            raise self.lacking(list(dict.fromkeys(names)))
        return np.asarray(codes)

    def lacking(self, names: list[Any], place: str = "") -> DataError:
        """Return the refusal of blocks that have no label among the rows at `place`."""
        return DataError(
            f"The block {listing(names)} of {listing(self.columns)} has no labeled row{place}, so "
            "its effect cannot be estimated. Label some, merge it with a block whose arms had the "
            "same probabilities, or leave it out with subset=. If all blocks had the same "
            "probabilities, the estimate is valid without blocks=."
        )


def _block_values(columns: tuple[str, ...], rows: Rows) -> pd.Index:
    """Return values that compare alike in every table, whose levels are coded as the labels'."""
    arrays = []
    for name in columns:
        column = rows.integers.get(name, rows.columns[name])
        arrays.append(column.codes if isinstance(column, Coded) else column)
    return pd.Index(arrays[0]) if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def _block_names(columns: tuple[str, ...], rows: Rows) -> list[Any]:
    by_column = [_shown(rows.integers.get(name, rows.columns[name])) for name in columns]
    return by_column[0] if len(columns) == 1 else list(zip(*by_column, strict=True))


def _shown(column: Column) -> list[Any]:
    if isinstance(column, Coded):
        return [column.values[code] for code in column.codes.tolist()]
    if column.dtype.kind in "Mm":
        return pd.Index(column).astype(str).tolist()
    return [int(value) if value == int(value) else value for value in column.tolist()]


@dataclass(frozen=True)
class _ArmSchema(Schema):
    """A schema that reads the arms too. A row may have none, and then needs no proxy."""

    arms: Arms = field(kw_only=True)
    # For each proxy, a value or a level's code that rows without an arm take. It is never used.
    placeholders: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*super().names, self.arms.treatment]))

    @property
    def text(self) -> dict[str, Any]:
        return super().text | self.arms.spelling.text

    def convert(self, frame: Any, where: str, position: int | Array) -> Rows:
        rows = super().convert(frame, where, position)
        treatment = encode_ids(frame[self.arms.treatment], self.arms.spelling, where)
        arms = self.arms.codes(treatment)
        columns = rows.columns | {ARM: arms}
        if self.placeholders:
            self.arms.require_known(treatment, where)
        for name, value in self.placeholders.items():
            columns[name] = _replaced(columns[name], arms == self.arms.none, value)
        return replace(rows, columns=columns)


def _replaced(column: Column, rows: Array, value: Any) -> Column:
    if isinstance(column, Coded):
        return Coded(np.where(rows, value, column.codes), column.values)
    return np.where(rows, value, column)


def with_arms(arms: Arms, labeled: LabeledRows, schema: Schema, source: Source) -> Schema:
    """Return the schema that reads a table's arms too, if it has the treatment's column."""
    if labeled.specification.options.ideal or arms.treatment not in source.columns:
        return schema
    placeholders = {}
    for name in labeled.specification.proxies.values():
        column = labeled.rows.columns[name]
        placeholders[name] = column.codes[0] if isinstance(column, Coded) else column[0]
    return _ArmSchema(**vars(schema), arms=arms, placeholders=placeholders)


# A machine's predictions of an experiment's outcomes: the responses, evaluated on the proxies.


def with_proxies(specification: Specification, proxies: Mapping[str, str]) -> Specification:
    """Return an experiment's specification with `predicted`, or refuse what that cannot mean."""
    covariates = columns_of(specification.adjusting)
    outcomes = columns_of(specification.responses)
    for name, proxy in proxies.items():
        if name not in outcomes or name in covariates:
            raise DataError(
                f"In SSATE, predicted= pairs the outcome with a machine's prediction of it, and "
                f"{name!r} is not the outcome. A prediction of a covariate can take its place in "
                "the formula."
            )
        if proxy in covariates:
            raise DataError(
                f"The prediction {proxy!r} is among the covariates, where it would remove the "
                "effect, as the treatment moves it. Take it out of the formula."
            )
        if proxy in [*outcomes, specification.treatment]:
            raise DataError(f"The prediction {proxy!r} cannot be the treatment or a response too.")
    # A response such as I(y - before) needs its other columns beside the proxy.
    predicted = [r for r in specification.responses if _has_proxy(r, proxies)]
    others = [name for name in columns_of(predicted) if name not in proxies]
    everywhere = (*specification.everywhere, *others)
    return replace(specification, proxies=dict(proxies), everywhere=everywhere)


def _has_proxy(response: Expression, proxies: Mapping[str, str]) -> bool:
    return any(name in proxies for name in response.columns)


@dataclass(frozen=True)
class _Classes:
    """A 0/1 column for each class of a response, given each one's position among the levels."""

    factor: LevelFactor
    positions: Array

    def evaluate(self, rows: Rows) -> Array:
        return np.asarray(self.factor.evaluate(rows, Tally()) == self.positions[:, None])


class Proxies:
    """The features that are measured after treatment, and so count only in their row's own arm.

    They are the prediction of each response that has one, and then a flag for each proxy whose gaps
    were filled. `working_model` is the model's own without those flags.
    """

    def __init__(self, labeled: LabeledRows) -> None:
        specification = labeled.specification
        self._columns = dict(specification.proxies)
        self._factors: list[NumericFactor | _Classes] = []
        self.names: list[str] = []
        self.terms: list[str] = []
        for response in specification.responses:
            if _has_proxy(response, self._columns):
                self._learn(response, labeled)
        self.prediction_count = len(self.names)
        filled = [name for name in labeled.schema.flagged if name in self._columns.values()]
        self.flags = [flag_name(name) for name in filled]
        self.names += self.flags
        self.terms += self.flags
        others = [flag_name(name) for name in labeled.schema.flagged if name not in filled]
        terms = specification.covariates.joined([(Expression.of_column(flag),) for flag in others])
        self.working_model = replace(labeled.working_model, terms=terms)

    def _learn(self, response: Expression, labeled: LabeledRows) -> None:
        names, values = read_response(response, labeled.types, labeled.rows, True)
        if response.categorical:
            factor = LevelFactor(Evaluator(response, labeled.types, labeled.rows), labeled.rows)
            levels = factor.evaluate(labeled.rows, Tally())
            positions = np.where(values.any(axis=1), levels[values.argmax(axis=1)], -1)
            self._factors.append(_Classes(factor, positions))
        else:
            self._factors.append(learn_number(response, labeled.types, labeled.rows, "response"))
        term = ", ".join(self._columns[name] for name in response.columns if name in self._columns)
        if names == [response.column]:
            self.names.append(term)
        else:
            self.names += [f"{name} by {term}" for name in names]
        self.terms += [term] * len(names)

    def values(self, rows: Rows) -> Array:
        """Return the features of some rows, (q, rows)."""
        columns = dict(rows.columns)
        integers = dict(rows.integers)
        for name, proxy in self._columns.items():
            columns[name] = columns[proxy]
            integers.pop(name, None)
        predicted = replace(rows, columns=columns, integers=integers)
        predictions = [factor.evaluate(predicted) for factor in self._factors]
        flags = [np.asarray(columns[flag]) for flag in self.flags]
        return np.vstack([*predictions, *flags]).astype(float)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (q, rows)."""
        out[:] = self.values(rows)
