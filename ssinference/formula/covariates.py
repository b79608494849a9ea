"""The columns of a working regression, and the features of which they are a part.

The columns are the formula's, then series terms, a learner's predictions and an offset. Features
are all the numbers that an estimator computes from a row. Of unlabeled rows, only their sums are
kept.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.fitting.least_squares import leave_one_out_errors
from ssinference.fitting.ridge import Penalty
from ssinference.fitting.working_regression import LabeledFeatures
from ssinference.formula.curvature import PenaltyRule
from ssinference.formula.factors import NumericFactor, learn_number
from ssinference.formula.learner import CrossFit, Learner, cross_fit
from ssinference.formula.matrix import Design, require_finite
from ssinference.formula.series import Series, choose_series, whole_series
from ssinference.formula.terms import Expression, Terms, columns_of
from ssinference.io.columns import ColumnType
from ssinference.io.rows import Rows, Tally


@dataclass(frozen=True)
class Covariates:
    """The columns of one working regression, as learned from its labeled rows.

    They come in the order of the fields: design, series, predictions, offset.
    """

    design: Design
    series: Series | None
    predictors: list[CrossFit]  # one for each response, if there is a learner
    linear: bool  # whether the design and series columns are regressors, or only feed a learner
    offset: NumericFactor | None
    details: list[str]  # for the summary
    penalty: Penalty | None = None  # on all columns but the offset

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._names_and_terms()]

    @property
    def terms(self) -> list[str]:
        return [term for _, term in self._names_and_terms()]

    @property
    def used(self) -> Array:
        """Marks (G, p) of the columns that each group would have by itself."""
        of_design = self.design.used if self.linear else self.design.used[:, :0]
        others = np.ones((len(of_design), len(self.names) - of_design.shape[1]), bool)
        return np.hstack([of_design, others])

    def _names_and_terms(self) -> list[tuple[str, str]]:
        columns: list[tuple[str, str]] = []
        if self.linear:
            columns += zip(self.design.names, self.design.terms, strict=True)
            if self.series is not None:
                columns += [(name, "series") for name in self.series.names]
        for index in range(len(self.predictors)):
            name = f"prediction[{index}]" if len(self.predictors) > 1 else "prediction"
            columns.append((name, "prediction"))
        if self.offset is not None:
            columns.append((self.offset.name, self.offset.name))
        return columns

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Write the p covariates of some rows into `out`, (p, n)."""
        design_width = len(self.design.names)
        series_width = 0 if self.series is None else len(self.series.names)
        width = design_width + series_width
        if self.linear:
            inputs = out[:width]
            predictions = out[width:]
        else:
            inputs = np.empty((width, rows.size))
            predictions = out

        self.design.fill(rows, inputs[:design_width], tally)
        if self.series is not None:
            self.series.fill(rows, inputs[design_width:])
        if self.predictors:
            require_finite(inputs, self.design.terms + ["series"] * series_width, rows)
        for index, predictor in enumerate(self.predictors):
            predictions[index] = predictor.predict(inputs.T)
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
    penalty: PenaltyRule | None = None

    def is_shared(self, design: Design | None) -> bool:
        """Tell whether groups learn nothing but their levels, given any design that is fixed."""
        if (self.series, self.learner, self.penalty) != (None, None, None):
            return False
        expressions = [] if design else self.terms.expressions
        return not any(each.is_stateful for each in filter(None, [*expressions, self.offset]))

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
        """Return the covariates and their values, (n, p), predictions being out of fold.

        `responses` is (n, k), and `weights` and `clusters` are (n,). `design` is one learned
        already, and `beside`, (n, m), holds further columns of the regression.
        """
        if design is None:
            design = Design(self.terms, self.types, rows)
        values = design.matrix(rows)
        details = []

        offset = None
        offsets = np.zeros((rows.size, 1))
        if self.offset is not None:
            offset = learn_number(self.offset, self.types, rows, "offset")
            offsets = offset.evaluate(rows).T
            require_finite(offsets.T, [offset.name], rows)

        series = None
        if self.series is not None:
            other_columns = values if beside is None else np.hstack([beside, values])
            series, series_values, detail = self._learn_series(
                self.series, rows, responses - offsets, weights, other_columns
            )
            values = _appended(values, series_values)
            details.append(detail)
        penalty = None if self.penalty is None else self.penalty.on(design, rows, values)

        predictors: list[CrossFit] = []
        linear = True
        if self.learner is not None:
            predictors, held_out = cross_fit(self.learner, values, responses, offsets, clusters)
            linear = _columns_help(values, held_out, responses - offsets, weights)
            regressors = values if linear else values[:, :0]
            values = _appended(regressors, held_out)
            how = "beside the formula's columns" if linear else "alone"
            details.append(
                f"Learner: {predictors[0].name}, cross-fitted in {self.learner.folds} folds with "
                f"seed {self.learner.seed}; its prediction enters {how}."
            )

        if offset is not None:
            values = _appended(values, offsets)
        return Covariates(design, series, predictors, linear, offset, details, penalty), values

    def _learn_series(
        self, option: int | str, rows: Rows, responses: Array, weights: Array, other_columns: Array
    ) -> tuple[Series, Array, str]:
        covariates = self._numeric_columns()
        if self.penalty is not None:  # it does the choosing
            return whole_series(option, covariates, rows)
        return choose_series(option, covariates, rows, responses, weights, other_columns)

    def _numeric_columns(self) -> list[str]:
        """Return the table's columns on which series terms are built."""
        factors = [factor for factor in self.terms.expressions if not factor.categorical]
        names = [name for name in columns_of(factors) if name in self.types]
        return [name for name in names if self.types[name].kind in ("number", "date", "duration")]


def _appended(columns: Array, more: Array) -> Array:
    """Join (n, p) and (n, q) into (n, p + q), with each column's values together in memory."""
    return np.vstack([columns.T, more.T]).T


def _columns_help(inputs: Array, held_out: Array, responses: Array, weights: Array) -> bool:
    """Tell whether least squares can afford the formula's own columns, and gains by them.

    `inputs`, (n, p), is kept if p + k < n / 2, and it lowers the leave-one-out error of a
    regression of `responses` on the learner's predictions `held_out`, both (n, k).
    """
    both = np.hstack([held_out, inputs])
    if 2 * both.shape[1] >= len(inputs):
        return False
    widths = [held_out.shape[1], both.shape[1]]
    error_without, error_with = leave_one_out_errors(both, responses, weights, widths)
    return bool(error_with < error_without)


# Features.


class Part(Protocol):
    """Some adjacent features. A part must pickle, as it may be sent to other machines."""

    @property
    def names(self) -> list[str]:
        """The name of each feature."""

    @property
    def terms(self) -> list[str]:
        """The formula's term that each comes from."""

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        """Fill `out`, (p, n). `earlier`, (m, n), holds the features of the parts before."""


@dataclass(frozen=True)
class Derived:
    """Features that `function(earlier, out)` computes from the features before them."""

    names: list[str]
    function: Callable[[Array, Array], None]

    @property
    def terms(self) -> list[str]:
        return self.names

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.function(earlier, out)


class FeatureMap:
    """The function from rows to features. Its first `hidden` features only feed later ones."""

    def __init__(self, parts: Sequence[Part], hidden: int = 0) -> None:
        self.parts = list(parts)
        self.hidden = hidden
        self._widths = [len(part.names) for part in parts]
        all_names = [name for part in parts for name in part.names]
        self._all_terms = [term for part in parts for term in part.terms]
        self.names = all_names[hidden:]
        self.terms = self._all_terms[hidden:]
        self.plain_columns = self._plain_columns()

    def _plain_columns(self) -> list[str] | None:
        """Return the table's columns, if the features are those and nothing else."""
        if len(self.parts) != 1 or not isinstance(self.parts[0], Covariates):
            return None
        design = self.parts[0].design
        return design.plain_columns if self.names == design.names else None

    def fill(self, rows: Rows, out: Array, tally: Tally) -> Array:
        """Fill `out`, (hidden + p, n), and return the features that are not hidden, (p, n).

        Events are tallied with the position of their part.
        """
        start = 0
        for index, (part, width) in enumerate(zip(self.parts, self._widths, strict=True)):
            stop = start + width
            events = Tally()
            with np.errstate(all="ignore"):
                part.write(rows, out[:start], out[start:stop], events)
            for event, count in events.items():
                tally[(*event, index)] += count
            start = stop
        return out[self.hidden :]

    def matrix(self, rows: Rows, tally: Tally | None = None) -> Array:
        """Return the features of some rows, (n, p), having checked that they are finite."""
        out = np.empty((sum(self._widths), rows.size))
        shown = self.fill(rows, out, Tally() if tally is None else tally)
        require_finite(out, self._all_terms, rows)
        return shown.T


@dataclass(frozen=True)
class Features(LabeledFeatures):
    """A feature map, with its values on the labeled rows of a batch.

    Attributes
    ----------
    events
        Such as levels that an arm never saw.
    coders, grams_by, keyed
        Keys by which the other rows are to be summed, as in `FeatureSummand`.
    after_treatment
        The positions of features in which the arms may differ.
    """

    map: FeatureMap
    events: Tally = field(default_factory=Tally)
    coders: Mapping[str, Callable[[Rows], Array]] = field(default_factory=dict)
    grams_by: tuple[str, ...] = ()
    keyed: Callable[[Rows], Rows] | None = None
    after_treatment: range = range(0)

    @classmethod
    def of(
        cls, feature_map: FeatureMap, values: Array, groups: Grouping, used: Array | bool = True
    ) -> Features:
        """Centre the labeled values of some features, (n, p)."""
        shift, centred = groups.demean(values)
        np.subtract(values, groups.by_row(shift), out=centred)  # as the other rows will be
        return cls(centred, shift, groups, np.broadcast_to(used, shift.shape), feature_map)

    @property
    def values(self) -> Array:
        """The labeled values, (n, p)."""
        return np.asarray(self.centred + self.groups.by_row(self.shift))

    def followed_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return these features and those of further parts, whose `values` are (q, n)."""
        later = self.replaced_by(parts, values)
        return replace(
            self,
            map=FeatureMap(later.map.parts),
            centred=np.vstack([self.centred.T, later.centred.T]).T,
            shift=np.hstack([self.shift, later.shift]),
            used=np.hstack([self.used, later.used]),
        )

    def replaced_by(self, parts: Sequence[Part], values: Array) -> Features:
        """Return only the features of further parts, which these feed. `values` is (q, n)."""
        feature_map = FeatureMap([*self.map.parts, *parts], hidden=self.width)
        return Features.of(feature_map, values.T, self.groups)
