"""The columns of a working regression: the formula's, series terms, predictions and an offset."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import leave_one_out_errors
from ssinference.errors import DataError, counted
from ssinference.formula.factors import NumericFactor, learn_number
from ssinference.formula.learner import CrossFit, Learner
from ssinference.formula.matrix import Design, require_finite
from ssinference.formula.parser import Expression, Terms, columns_of
from ssinference.formula.series import Series
from ssinference.tables.columns import ColumnType
from ssinference.tables.rows import Rows, Tally


@dataclass(frozen=True)
class Covariates:
    """The columns of one working regression, as learned from its labeled rows."""

    design: Design
    series: Series | None
    predictors: list[CrossFit]
    linear: bool  # whether the design and series columns are regressors, or only feed a learner
    offset: NumericFactor | None
    details: list[str]  # for the summary

    def _columns(self) -> list[tuple[str, str]]:
        columns = list(zip(self.design.names, self.design.terms, strict=True))
        columns += [(name, "series") for name in self.series.names] if self.series else []
        marks = [f"[{index}]" * (len(self.predictors) > 1) for index in range(len(self.predictors))]
        columns = columns * self.linear + [(f"prediction{mark}", "prediction") for mark in marks]
        return columns + ([(self.offset.name,) * 2] if self.offset else [])

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._columns()]

    @property
    def terms(self) -> list[str]:
        return [term for _, term in self._columns()]

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        in_design, in_series = len(self.design.names), len(self.series.names) if self.series else 0
        width = in_design + in_series
        inputs = out[:width] if self.linear else np.empty((width, rows.size))
        self.design.fill(rows, inputs[:in_design], tally)
        if self.series is not None:
            self.series.fill(rows, inputs[in_design:])
        if self.predictors:
            require_finite(inputs, self.design.terms + ["series"] * in_series, rows)
        for row, predictor in enumerate(self.predictors, width if self.linear else 0):
            out[row] = predictor.predict(inputs.T)
        if self.offset is not None:
            out[-1:] = self.offset.evaluate(rows)


@dataclass(frozen=True)
class WorkingModel:
    """The terms and options from which each group learns its covariates."""

    terms: Terms
    types: Mapping[str, ColumnType]
    series: int | str | None = None
    offset: Expression | None = None
    learner: Learner | None = None

    def learn(
        self,
        rows: Rows,
        responses: Array,
        weights: Array,
        *,
        design: Design | None = None,
        clusters: Array | None = None,
        beside: Array | None = None,
    ) -> tuple[Covariates, Array]:
        """Return the covariates and their values on these rows, predictions being out of fold.

        `design` is one learned already, and `beside` holds further columns of the regression.
        """
        design = design or Design(self.terms, self.types, rows)
        values, details = design.matrix(rows), []
        offset, offsets = None, np.zeros((rows.size, 1))
        if self.offset is not None:
            offset = learn_number(self.offset, self.types, rows, "offset")
            offsets = offset.evaluate(rows).T
            require_finite(offsets.T, [offset.name], rows)
        series, predictors, linear = None, list[CrossFit](), True
        if self.series is not None:
            others = values if beside is None else np.hstack([beside, values])
            series, added, detail = self._series(rows, responses - offsets, weights, others)
            values, details = _appended(values, added), [detail]
        if self.learner is not None:
            predictors, held_out = _cross_fit(self.learner, values, responses, offsets, clusters)
            linear = _columns_help(values, held_out, responses - offsets, weights)
            values = _appended(values if linear else values[:, :0], held_out)
            details.append(
                f"Learner: {predictors[0].name}, cross-fitted in {self.learner.folds} folds with "
                f"seed {self.learner.seed}; its prediction enters "
                + ("beside the formula's columns." if linear else "alone.")
            )
        covariates = Covariates(design, series, predictors, linear, offset, details)
        return covariates, values if offset is None else _appended(values, offsets)

    def _series(
        self, rows: Rows, responses: Array, weights: Array, others: Array
    ) -> tuple[Series, Array, str]:
        """Return the series terms, their values, and a sentence on how they were chosen."""
        numeric = columns_of(e for e in self.terms.expressions if not e.categorical)
        kinds = {name: type_.kind for name, type_ in self.types.items()}
        covariates = [name for name in numeric if kinds.get(name) in ("number", "date", "duration")]
        rules = {"rule": round(rows.size ** (1 / 3)), "auto": math.isqrt(rows.size)}
        wanted = rules[self.series] if isinstance(self.series, str) else self.series or 0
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
        how = f"series={self.series!r}"
        if self.series == "auto":
            widths = [others.shape[1] + stop for stop in series.stops]
            errors = leave_one_out_errors(np.hstack([others, values.T]), responses, weights, widths)
            series.keep(series.stops[int(errors.argmin())])
            how += f", by leave-one-out error among q = {', '.join(map(str, series.stops))}"
        elif len(series.names) < wanted:
            how += "; the covariates have too few values for more"
        names = series.names
        shown = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
        meaning = f": {shown}, where cosj(x) is cos(j pi rank(x))" if names else ""
        detail = f"Series: {counted(len(names), 'term')} added ({how}){meaning}."
        return series, values[: len(names)].T, detail


def _appended(columns: Array, more: Array) -> Array:
    return np.vstack([columns.T, more.T]).T


def _cross_fit(
    learner: Learner, inputs: Array, responses: Array, offsets: Array, clusters: Array | None
) -> tuple[list[CrossFit], Array]:
    if not inputs.shape[1]:
        raise DataError("learner= needs covariates to learn from, and the formula has none.")
    predictors = [CrossFit(learner, inputs, y, offsets[:, 0], clusters) for y in responses.T]
    held_out = np.column_stack([predictor.held_out for predictor in predictors])
    if not np.isfinite(held_out).all():
        raise DataError("The learner's predictions are not all finite.")
    return predictors, held_out


def _columns_help(inputs: Array, held_out: Array, responses: Array, weights: Array) -> bool:
    """Tell whether least squares can afford the formula's own columns, and gains by them."""
    both = np.hstack([held_out, inputs])
    if 2 * both.shape[1] >= len(inputs):
        return False
    widths = [held_out.shape[1], both.shape[1]]
    alone, joint = leave_one_out_errors(both, responses, weights, widths)
    return bool(joint < alone)
