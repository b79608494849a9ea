"""What least squares, two-stage least squares and generalised linear models share."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

from ssinference.data.labeled import Batch
from ssinference.data.options import Key, Options
from ssinference.data.per_row import with_row_values
from ssinference.data.reading import Omissions, Reading, Sampled
from ssinference.data.sample import TwoPhaseSample
from ssinference.data.specification import Scope, Specification, describe_stand_ins
from ssinference.data.tables import Tables, with_design_columns
from ssinference.diagnostics.regression import CHECKS
from ssinference.errors import DataError, listing, warn
from ssinference.estimators.fit import BatchFit, Fit
from ssinference.estimators.regression.absorbing import counted_rows, fixed_effects
from ssinference.estimators.regression.arguments import (
    Arguments,
    Regression,
    reserved_columns,
    specify,
)
from ssinference.estimators.regression.coefficients import Coefficients
from ssinference.estimators.regression.columns import ModelColumns, StandInColumns
from ssinference.estimators.regression.fixed_effects import FixedEffects
from ssinference.estimators.regression.jackknife import with_clusters_left_out
from ssinference.formula.factors import learn_number
from ssinference.formula.parser import Parser
from ssinference.formula.terms import Terms, columns_of
from ssinference.models.arrays import regression_from_arrays
from ssinference.models.base import Model
from ssinference.results.report import Report, regression_report
from ssinference.support import require_supported

ModelT = TypeVar("ModelT", bound="RegressionModel")
Inputs = tuple[Specification, Tables, Regression]
_BRACKETS = re.compile(r"~.*[+~]\s*\[[^]]*~|~\s*\[[^]]*~")  # a term such as [d ~ z]


class RegressionModel(Model):
    """A model whose estimand is the coefficients that it would have if every row had a label."""

    _checks = CHECKS

    def _build_regression(
        self: ModelT, specification: Specification, tables: Tables, regression: Regression
    ) -> ModelT:
        self._regression: Regression = regression
        self._effects: dict[Key, list[FixedEffects]] = {}
        self._input_samples: dict[Key, TwoPhaseSample] = {}
        self._readings_made: list[tuple[list[BatchFit], Reading]] = []
        self._default_groups = regression.absorb[0] if regression.absorb else None
        require_supported(self._kind(), specification.features)
        _require_stand_ins(specification, tables, regression)
        self._build(specification, tables)
        if regression.stand_ins and not regression.guessed and self._others_have_response():
            warn(
                f"With auxiliary=, {self.endog_names!r} counts as costly, but the unlabeled rows "
                "have it too. Leave auxiliary= out to use it there, for much shorter intervals."
            )
        return self

    def _others_have_response(self) -> bool:
        """Tell whether the unlabeled rows are in memory and all have the response."""
        other = self._tables.other
        if other is None and 0 < self._labeled.other_rows == self._labeled.partial:
            other = self._tables.labeled
        if other is None or other.frame is None:
            return False
        frame = other.frame
        names = columns_of(self._specification.responses)
        return all(name in frame and frame[name].notna().all() for name in names)

    @classmethod
    def _parse(
        cls,
        formula: str,
        tables: tuple[Any, Any],
        arguments: Arguments,
        options: Mapping[str, Any],
        scope: Scope,
    ) -> Inputs:
        """Open the tables and read the formula."""
        cls._require_options(options)
        given = {**options, "exposure": arguments.exposure}
        labeled, unlabeled, given = with_row_values(*tables, given, ["exposure"])
        arguments = replace(arguments, exposure=given.pop("exposure"))
        opened = Tables.open(labeled, unlabeled, given).rereadable()
        parser = opened.parser(scope)
        reserved = reserved_columns(arguments, parser)
        parsed, instruments = cls._read_formula(formula, parser, opened.options, reserved)
        specification, regression = specify(parsed, instruments, arguments, parser)
        parsed.require_one_response(cls.__name__)
        return specification, opened, regression

    @classmethod
    def _inputs(
        cls, arrays: tuple[Any, Any, Any], arguments: Arguments, options: Mapping[str, Any]
    ) -> Inputs:
        """Read the arrays of a constructor."""
        cls._require_options(options)
        specification, tables, regression = regression_from_arrays(*arrays, arguments, options)
        specification.require_one_response(cls.__name__)
        return specification, tables, regression

    @classmethod
    def _read_formula(
        cls, formula: str, parser: Parser, options: Options, reserved: list[str]
    ) -> tuple[Specification, Terms | None]:
        """Return the parsed formula, and its instruments if it has any."""
        if isinstance(formula, str) and _BRACKETS.search(formula):
            raise DataError(f"{cls.__name__} takes no instruments. Use SSIV for {formula!r}.")
        return Specification.parse(formula, parser, options, reserved), None

    @cached_property
    def _columns(self) -> StandInColumns:
        """The model's columns, learned from every group so that coefficients compare."""
        labeled = self._labeled
        regression = self._regression
        if labeled.other_rows and not regression.adjusted:
            raise _nothing_to_adjust_by(self.endog_names)
        columns = ModelColumns(regression.terms, labeled.types, labeled.rows)
        response = None
        if regression.guessed:
            response = learn_number(regression.guessed, labeled.types, labeled.rows, "response")
        return StandInColumns(columns, regression.stand_ins, labeled.types, response)

    def _estimand(self, group: Batch) -> Coefficients:
        effects = self._effects.get(group.key)
        sample = self._input_samples.get(group.key)
        return Coefficients(group, self._regression, self._columns, effects, sample)

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        if self._default_groups and not self._effects:
            tables, columns = with_design_columns(self._tables, self._default_groups, None)
            self._absorb(Reading.of(tables, self._labeled, columns))
        return super().exog_names

    def _estimate(self, reading: Reading) -> tuple[list[BatchFit], Omissions]:
        if self._specification.options.penalty is not None:
            self._finish_penalised(reading)
        if self._regression.absorb:
            self._absorb(reading)
            counted = counted_rows(self._labeled.rows.size, self._estimands().values())
            reading = replace(reading, counted=counted)
        groups, omissions = super()._estimate(reading)
        if reading.cells.columns.clusters:
            groups = with_clusters_left_out(reading, groups)
        self._readings_made.append((groups, reading))
        return groups, omissions

    def _reading_behind(self, fit: Fit) -> Reading:
        """Return the tables of a fit, with any clusters that it was given as arrays."""
        return next(reading for groups, reading in self._readings_made if groups is fit.batches)

    def _estimands(self) -> dict[Key, Coefficients]:
        assert self._learned is not None
        learned = self._learned.estimands
        return {group.key: cast(Coefficients, estimand) for group, estimand in learned}

    def _finish_penalised(self, reading: Reading) -> None:
        """Sum the auxiliary terms over all rows, and learn each stand-in response anew by that."""
        assert self._learned is not None
        estimands: Any = self._learned.estimands
        wanted = [Sampled(group, each.inputs, each.regressions) for group, each in estimands]
        samples, _ = reading.samples(wanted)
        self._input_samples = dict(zip(self._estimands(), samples, strict=True))
        self._effects = {}  # those of an earlier fit belong to another stand-in response
        self._learned = self._learn(None)

    def _absorb(self, reading: Reading) -> None:
        """Find the fixed effects, once, and learn each group's coefficients anew without them."""
        if self._effects:
            return
        self._effects = fixed_effects(reading, self._regression.absorb, self._estimands())
        try:
            self._learned = self._learn(None)
        except DataError:
            self._effects = {}
            raise

    def _details(self) -> list[str]:
        regression = self._regression
        exposure = regression.terms.exposure
        named = {
            "Exposure": exposure and exposure.code,
            "Predicted": describe_stand_ins(regression.stand_ins),
            "Auxiliary": regression.auxiliary,
        }
        return [f"{name}: {value}" for name, value in named.items() if value]

    def _report(self, fit: Fit) -> Report:
        return regression_report(fit, super()._report(fit))


def _nothing_to_adjust_by(response: str) -> DataError:
    return DataError(
        "Rows without a label need predicted= or auxiliary= to be of any use. Name a machine's "
        f'guess, as in predicted={{"{response}": "guess"}}, or columns that predict the response, '
        'as in auxiliary="z". For the labels alone, leave the other rows out.'
    )


def _require_stand_ins(
    specification: Specification, tables: Tables, regression: Regression
) -> None:
    """Refuse other rows that lack what is to be fitted on them, and say how to supply it."""
    other = tables.other
    if other is None or (other.frame is not None and not len(other.frame)):
        return
    if not regression.adjusted:
        raise _nothing_to_adjust_by(specification.response_names[0])
    present = set(other.columns)
    if not present:  # a stream with no rows
        return
    absent = [name for name in regression.stand_ins.values() if name not in present]
    if absent:
        raise DataError(
            f"The stand-in {listing(absent)} is absent from {other.name}. Every row needs it."
        )
    absent = [name for name in specification.everywhere if name not in present]
    if absent:
        raise DataError(
            f"The response's column {listing(absent)} is absent from {other.name}. If it is costly "
            "too, give it a stand-in in predicted=, or give terms that predict it as auxiliary=."
        )
