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
from ssinference.data.reading import DroppedRows, Passes, Sampled
from ssinference.data.sample import TwoPhaseSample
from ssinference.data.specification import Scope, Specification, describe_proxies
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
from ssinference.estimators.regression.columns import ModelColumns, ProxyColumns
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
        self._passes_made: list[tuple[list[BatchFit], Passes]] = []
        self._default_groups = regression.absorb[0] if regression.absorb else None
        require_supported(self._kind(), specification.features)
        _require_proxies(specification, tables, regression)
        self._build(specification, tables)
        if regression.proxies and not regression.predicted and self._others_have_response():
            warn(
                f"With auxiliary=, {self.endog_names!r} counts as a gold-standard variable, but "
                "the unlabeled rows have it too. Leave auxiliary= out to use it there, for much "
                "shorter intervals."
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
    def _columns(self) -> ProxyColumns:
        """The model's columns, learned from every group so that coefficients compare."""
        labeled = self._labeled
        regression = self._regression
        if labeled.other_rows and not regression.adjusted:
            raise _nothing_to_adjust_by(self.endog_names)
        columns = ModelColumns(regression.terms, labeled.types, labeled.rows)
        response = None
        if regression.predicted:
            response = learn_number(regression.predicted, labeled.types, labeled.rows, "response")
        return ProxyColumns(columns, regression.proxies, labeled.types, response)

    def _estimator(self, group: Batch) -> Coefficients:
        effects = self._effects.get(group.key)
        sample = self._input_samples.get(group.key)
        return Coefficients(group, self._regression, self._columns, effects, sample)

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        if self._default_groups and not self._effects:
            tables, columns = with_design_columns(self._tables, self._default_groups, None)
            self._absorb(Passes.of(tables, self._labeled, columns))
        return super().exog_names

    def _estimate(self, passes: Passes) -> tuple[list[BatchFit], DroppedRows]:
        if self._specification.options.penalty is not None:
            self._finish_penalised(passes)
        if self._regression.absorb:
            self._absorb(passes)
            counted = counted_rows(self._labeled.rows.size, self._estimators().values())
            passes = replace(passes, counted=counted)
        groups, dropped_rows = super()._estimate(passes)
        if passes.cells.columns.clusters:
            groups = with_clusters_left_out(passes, groups)
        self._passes_made.append((groups, passes))
        return groups, dropped_rows

    def _passes_behind(self, fit: Fit) -> Passes:
        """Return the tables of a fit, with any clusters that it was given as arrays."""
        return next(passes for groups, passes in self._passes_made if groups is fit.batches)

    def _estimators(self) -> dict[Key, Coefficients]:
        assert self._learned is not None
        learned = self._learned.estimators
        return {group.key: cast(Coefficients, estimator) for group, estimator in learned}

    def _finish_penalised(self, passes: Passes) -> None:
        """Sum the auxiliary terms over all rows, and learn each proxy response anew by that."""
        assert self._learned is not None
        estimators: Any = self._learned.estimators
        wanted = [Sampled(group, each.inputs, each.regressions) for group, each in estimators]
        samples, _ = passes.samples(wanted)
        self._input_samples = dict(zip(self._estimators(), samples, strict=True))
        self._effects = {}  # those of an earlier fit belong to another proxy response
        self._learned = self._learn(None)

    def _absorb(self, passes: Passes) -> None:
        """Find the fixed effects, once, and learn each group's coefficients anew without them."""
        if self._effects:
            return
        self._effects = fixed_effects(passes, self._regression.absorb, self._estimators())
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
            "Predicted": describe_proxies(regression.proxies),
            "Auxiliary": regression.auxiliary,
        }
        return [f"{name}: {value}" for name, value in named.items() if value]

    def _report(self, fit: Fit) -> Report:
        return regression_report(fit, super()._report(fit))


def _nothing_to_adjust_by(response: str) -> DataError:
    return DataError(
        "Rows without a label need predicted= or auxiliary= to be of any use. Name a machine's "
        f'prediction, as in predicted={{"{response}": "prediction"}}, or columns that predict the '
        'response, as in auxiliary="z". For the labels alone, leave the other rows out.'
    )


def _require_proxies(specification: Specification, tables: Tables, regression: Regression) -> None:
    """Refuse other rows that lack what is to be fitted on them, and say how to supply it."""
    other = tables.other
    if other is None or (other.frame is not None and not len(other.frame)):
        return
    if not regression.adjusted:
        raise _nothing_to_adjust_by(specification.response_names[0])
    present = set(other.columns)
    if not present:  # a stream with no rows
        return
    absent = [name for name in regression.proxies.values() if name not in present]
    if absent:
        raise DataError(
            f"The prediction {listing(absent)} is absent from {other.name}. Every row needs it."
        )
    absent = [name for name in specification.everywhere if name not in present]
    if absent:
        raise DataError(
            f"The response's column {listing(absent)} is absent from {other.name}. If it is a "
            "gold-standard variable too, give it a prediction in predicted=, or give terms that "
            "predict it as auxiliary=."
        )
