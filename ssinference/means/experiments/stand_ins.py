"""A machine's guesses at an experiment's outcomes: the responses, evaluated on the stand-ins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.responses import read_response
from ssinference.engine.specification import Specification
from ssinference.errors import DataError
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import LevelFactor, NumericFactor, learn_number
from ssinference.formula.parser import Expression, columns_of
from ssinference.tables.rows import Rows, Tally, flag_name


def with_stand_ins(specification: Specification, stand_ins: Mapping[str, str]) -> Specification:
    """Return an experiment's specification with `predicted`, or refuse what that cannot mean."""
    covariates = columns_of(specification.adjusting)
    outcomes = columns_of(specification.responses)
    for name, stand_in in stand_ins.items():
        if name not in outcomes or name in covariates:
            raise DataError(
                f"In SSATE, predicted= pairs the outcome with a machine's guess at it, and "
                f"{name!r} is not the outcome. A guess at a covariate can take its place in the "
                "formula."
            )
        if stand_in in covariates:
            raise DataError(
                f"The stand-in {stand_in!r} is among the covariates, where it would remove the "
                "effect, as the treatment moves it. Take it out of the formula."
            )
        if stand_in in [*outcomes, specification.treatment]:
            raise DataError(f"The stand-in {stand_in!r} cannot be the treatment or a response too.")
    # A response such as I(y - before) needs its other columns beside the stand-in.
    guessed = [r for r in specification.responses if _has_stand_in(r, stand_ins)]
    others = [name for name in columns_of(guessed) if name not in stand_ins]
    everywhere = (*specification.everywhere, *others)
    return replace(specification, stand_ins=dict(stand_ins), everywhere=everywhere)


def _has_stand_in(response: Expression, stand_ins: Mapping[str, str]) -> bool:
    return any(name in stand_ins for name in response.columns)


@dataclass(frozen=True)
class _Classes:
    """A 0/1 column for each class of a response, given each one's position among the levels."""

    factor: LevelFactor
    positions: Array

    def evaluate(self, rows: Rows) -> Array:
        return np.asarray(self.factor.evaluate(rows, Tally()) == self.positions[:, None])


class StandIns:
    """The features that are measured after treatment, and so count only in their row's own arm.

    They are the guess at each response that has one, and then a flag for each stand-in whose gaps
    were filled. `working_model` is the model's own without those flags.
    """

    def __init__(self, labeled: LabeledRows) -> None:
        specification = labeled.specification
        self._columns = dict(specification.stand_ins)
        self._factors: list[NumericFactor | _Classes] = []
        self.names: list[str] = []
        self.terms: list[str] = []
        for response in specification.responses:
            if _has_stand_in(response, self._columns):
                self._learn(response, labeled)
        self.guess_count = len(self.names)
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
        for name, stand_in in self._columns.items():
            columns[name] = columns[stand_in]
            integers.pop(name, None)
        guessed = replace(rows, columns=columns, integers=integers)
        guesses = [factor.evaluate(guessed) for factor in self._factors]
        flags = [np.asarray(columns[flag]) for flag in self.flags]
        return np.vstack([*guesses, *flags]).astype(float)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (q, rows)."""
        out[:] = self.values(rows)
