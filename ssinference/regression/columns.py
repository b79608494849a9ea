"""The columns of a regression whose coefficients are wanted: regressors, instruments and offset."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError
from ssinference.formula.factors import NumericFactor, learn_number
from ssinference.formula.matrix import Design, require_finite
from ssinference.formula.parser import Expression, Terms
from ssinference.regression.equations import Observations
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import Rows, Tally


@dataclass(frozen=True)
class ModelTerms:
    """The right-hand side of a regression, as it was written."""

    regressors: Terms
    instruments: Terms | None = None  # the exogenous regressors are among them
    offset: Expression | None = None
    exposure: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        instruments = self.instruments.expressions if self.instruments else []
        added = filter(None, [self.offset, self.exposure])
        return list(dict.fromkeys([*self.regressors.expressions, *instruments, *added]))


class ModelColumns:
    """The regressors, then any instruments that are not among them, and then the offset, if any."""

    def __init__(self, terms: ModelTerms, types: Mapping[str, ColumnType], rows: Rows) -> None:
        self.written, self.design = terms, Design(terms.regressors, types, rows)
        self.first_stage = Design(terms.instruments, types, rows) if terms.instruments else None
        self.designs = [self.design, *filter(None, [self.first_stage])]
        self.names, self.terms = list(self.design.names), list(self.design.terms)
        self.regressors, self.instruments, self._excluded = np.arange(len(self.names)), None, []
        if self.first_stage:
            theirs, known = self.first_stage.names, set(self.names)
            self._excluded = [index for index, name in enumerate(theirs) if name not in known]
            self.names += [theirs[index] for index in self._excluded]
            self.terms += [self.first_stage.terms[index] for index in self._excluded]
            self.instruments = np.sort([self.names.index(name) for name in theirs]).astype(int)
        self.width = len(self.names)  # without the offset
        self._offset, self._exposure = (
            None if expression is None else learn_number(expression, types, rows, role)
            for expression, role in ((terms.offset, "offset"), (terms.exposure, "exposure"))
        )
        added = [factor.name for factor in (self._offset, self._exposure) if factor]
        if added:
            self.names.append(" + ".join(added))
            self.terms.append(self.names[-1])

    def without_instruments(self) -> ModelColumns:
        """Return the columns that a prediction needs."""
        if not self.first_stage:
            return self
        plain, count = copy.copy(self), len(self.regressors)
        plain.first_stage, plain.width = None, count
        plain.names, plain.terms = self.names[:count], self.terms[:count]
        return plain

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        count = len(self.regressors)
        self.design.fill(rows, out[:count], tally)
        if self.first_stage:
            instruments, events = np.empty((len(self.first_stage.names), rows.size)), Tally()
            self.first_stage.fill(rows, instruments, events)
            out[count : self.width] = instruments[self._excluded]
            tally |= events  # a factor of both stages meets each row once
        if len(self.names) > self.width:
            out[self.width] = self._offset.evaluate(rows)[0] if self._offset else 0
            out[self.width] += _log_exposure(self._exposure, rows) if self._exposure else 0

    def values(self, rows: Rows, tally: Tally | None = None) -> Array:
        """Return the columns on some rows, a row each, having checked that they are finite."""
        out = np.empty((len(self.names), rows.size))
        with np.errstate(all="ignore"):
            self.write(rows, out[:0], out, Tally() if tally is None else tally)
        require_finite(out, self.terms, rows)
        return out

    def observations(self, values: Array, response: Array) -> Observations:
        """Tell the design from the offset in features that begin with these columns."""
        offset = values[self.width] if len(self.names) > self.width else 0.0
        return Observations(values[: self.width], response, offset)


def _log_exposure(exposure: NumericFactor, rows: Rows) -> Array:
    values = exposure.evaluate(rows)[0]
    if not (values > 0).all():
        row = int((values > 0).argmin())
        raise DataError(
            f"The exposure {exposure.name!r} is {values[row]:g} in {rows.place(row)}, but must be "
            "above 0. Leave out the rows that were never exposed."
        )
    return np.asarray(np.log(values))
