"""Features: everything computed from a row, of which the unlabeled rows are asked only sums."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ssinference.design.factors import learn_number
from ssinference.design.formula import Expression, Terms, columns_of
from ssinference.design.learner import CrossFit, Learner
from ssinference.design.matrix import Design, require_finite
from ssinference.design.series import Series
from ssinference.errors import DataError, counted
from ssinference.estimation import Array
from ssinference.estimation.least_squares import leave_one_out_errors
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import Rows, Tally


class Part(Protocol):
    """Adjacent features."""

    names: list[str]
    terms: list[str]  # the term that each comes from

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, a row a feature. `earlier` holds the features of the parts before."""


class Stack:
    """Parts laid side by side."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = list(parts)
        self.names = [name for part in parts for name in part.names]
        self.terms = [term for part in parts for term in part.terms]
        # The table's columns, if the features are those and nothing else.
        only = parts[0] if len(parts) == 1 and isinstance(parts[0], Covariates) else None
        self.plain_columns = (
            only.design.plain_columns if only and only.names == only.design.names else None
        )

    def fill(self, rows: Rows, out: Array, tally: Tally) -> None:
        """Fill `out`, a row a feature; events are tallied with their part's position."""
        start = 0
        for index, part in enumerate(self.parts):
            stop, events = start + len(part.names), Tally()
            with np.errstate(all="ignore"):
                part.write(rows, out[:start], out[start:stop], events)
            for event, count in events.items():
                tally[event + (index,)] += count
            start = stop

    def matrix(self, rows: Rows, tally: Tally | None = None) -> Array:
        """Return the features of some rows, a column each, having checked that they are finite."""
        out = np.empty((len(self.names), rows.size))
        self.fill(rows, out, Tally() if tally is None else tally)
        require_finite(out, self.terms, rows)
        return out.T


@dataclass(frozen=True)
class Recipe:
    """What a working regression is to be made of."""

    terms: Terms
    types: Mapping[str, ColumnType]
    series: int | str | None = None
    offset: Expression | None = None
    learner: Learner | None = None


class Covariates:
    """The columns of one working regression: the design, series terms, predictions, the offset.

    `labeled` holds their values on the rows they were learned from, until it is taken.
    """

    def __init__(
        self,
        recipe: Recipe,
        rows: Rows,
        responses: Array,
        weights: Array,
        *,
        design: Design | None = None,
        clusters: Array | None = None,
        beside: Array | None = None,
    ) -> None:
        self.design = design or Design(recipe.terms, recipe.types, rows)
        self.names, self.terms = list(self.design.names), list(self.design.terms)
        self.series: Series | None = None
        self.predictors: list[CrossFit] = []
        self.linear = True  # whether the design and series columns are regressors themselves
        self.details: list[str] = []
        self.labeled = self.design.matrix(rows)
        self.offset, offset = None, np.zeros((rows.size, 1))
        if recipe.offset is not None:
            self.offset = learn_number(recipe.offset, recipe.types, rows, "offset")
            offset = self.offset.evaluate(rows).T
            require_finite(offset.T, [self.offset.name], rows)
        if recipe.series is not None:
            self._add_series(recipe, rows, responses - offset, weights, beside)
        self._inputs = list(self.terms)
        if recipe.learner is not None:
            self._add_predictions(recipe.learner, responses, offset, weights, clusters)
        if self.offset is not None:
            self._append([self.offset.name], self.offset.name, offset)

    def _append(self, names: list[str], term: str, values: Array) -> None:
        self.names += names
        self.terms += [term] * len(names)
        self.labeled = np.vstack([self.labeled.T, values.T]).T

    def _add_series(
        self, recipe: Recipe, rows: Rows, responses: Array, weights: Array, beside: Array | None
    ) -> None:
        numeric = columns_of(e for e in recipe.terms.expressions if not e.categorical)
        kinds = {name: type_.kind for name, type_ in recipe.types.items()}
        covariates = [name for name in numeric if kinds.get(name) in ("number", "date", "duration")]
        rules = {"rule": round(rows.size ** (1 / 3)), "auto": math.isqrt(rows.size)}
        wanted = rules[recipe.series] if isinstance(recipe.series, str) else recipe.series or 0
        if wanted and not covariates:
            raise DataError(
                "series= builds on the formula's numeric covariates, and it has none. Add one, or "
                "leave series out."
            )
        if wanted >= rows.size:
            raise DataError(
                f"series={wanted} leaves no residual degrees of freedom with "
                f'{counted(rows.size, "labeled row")}. Use fewer terms, or series="rule".'
            )
        series = Series(covariates, rows, wanted)
        values = np.empty((len(series.names), rows.size))
        series.fill(rows, values)
        how = f"series={recipe.series!r}"
        if recipe.series == "auto":
            base = self.labeled if beside is None else np.hstack([beside, self.labeled])
            widths = [base.shape[1] + stop for stop in series.stops]
            errors = leave_one_out_errors(np.hstack([base, values.T]), responses, weights, widths)
            series.keep(series.stops[int(errors.argmin())])
            how += f", by leave-one-out error among q = {', '.join(map(str, series.stops))}"
        elif len(series.names) < wanted:
            how += "; the covariates have too few values for more"
        names = series.names
        self.series = series
        self._append(names, "series", values[: len(names)].T)
        shown = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
        meaning = f": {shown}, where cosj(x) is cos(j pi rank(x))" if names else ""
        self.details.append(f"Series: {counted(len(names), 'term')} added ({how}){meaning}.")

    def _add_predictions(
        self, learner: Learner, responses: Array, offset: Array, weights: Array, clusters: Any
    ) -> None:
        inputs = self.labeled
        if not inputs.shape[1]:
            raise DataError("learner= needs covariates to learn from, and the formula has none.")
        self.predictors = [
            CrossFit(learner, inputs, y, offset[:, 0], clusters) for y in responses.T
        ]
        held_out = np.column_stack([predictor.held_out for predictor in self.predictors])
        if not np.isfinite(held_out).all():
            raise DataError("The learner's predictions are not all finite.")
        # The formula's own columns stay where least squares can afford them and they help.
        self.linear = 2 * (inputs.shape[1] + len(self.predictors)) < len(inputs)
        if self.linear:
            both = np.hstack([held_out, inputs])
            widths = [len(self.predictors), both.shape[1]]
            alone, joint = leave_one_out_errors(both, responses - offset, weights, widths)
            self.linear = bool(joint < alone)
        if not self.linear:
            self.names, self.terms, self.labeled = [], [], inputs[:, :0]
        count = len(self.predictors)
        names = ["prediction"] if count == 1 else [f"prediction[{i}]" for i in range(count)]
        self._append(names, "prediction", held_out)
        self.details.append(
            f"Learner: {self.predictors[0].name}, cross-fitted in {learner.folds} folds with seed "
            f"{learner.seed}; its prediction enters "
            + ("beside the formula's columns." if self.linear else "alone.")
        )

    def take_labeled(self) -> Array:
        """Hand over `labeled`, so that no labeled row travels to a worker."""
        labeled, self.labeled = self.labeled, np.empty((0, 0))
        return labeled

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        width, in_design = len(self._inputs), len(self.design.names)
        inputs = out[:width] if self.linear else np.empty((width, rows.size))
        self.design.fill(rows, inputs[:in_design], tally)
        if self.series is not None:
            self.series.fill(rows, inputs[in_design:])
        if self.predictors:
            require_finite(inputs, self._inputs, rows)
        for row, predictor in enumerate(self.predictors, width if self.linear else 0):
            out[row] = predictor.predict(inputs.T)
        if self.offset is not None:
            out[-1:] = self.offset.evaluate(rows)
