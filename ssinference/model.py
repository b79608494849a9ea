"""The base class of every model, which is the one road from tables to results.

Building a model reads the labeled rows and learns an estimand for each group of them. `fit` then
sums the estimands' features over the unlabeled rows, and hands the outcome to the checks and the
results.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from ssinference import checks
from ssinference.engine.clusters import SamplingUnits
from ssinference.engine.estimand import Estimand, LabeledGroup
from ssinference.engine.fit import Fit, GroupFit, Omissions
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import FitOptions, Key, refuse_options, suffix
from ssinference.engine.reading import GO_ON, Reading
from ssinference.engine.specification import Specification
from ssinference.engine.tables import Tables
from ssinference.errors import DataError, warn
from ssinference.formula.parser import caller_scope
from ssinference.results.estimators import Untransformed
from ssinference.results.report import Report, report_on
from ssinference.results.results import SSResults
from ssinference.tables.columns import Coded

T = TypeVar("T")
ModelT = TypeVar("ModelT", bound="Model")
# The estimand of each group that has one, and the reason why each other group has none.
Learned = tuple[list[tuple[LabeledGroup, Estimand]], dict[Key, str]]


class Model:
    """A model. A subclass gives `_title` and `_estimand`, and gets everything else from here."""

    _title: ClassVar[str]
    _baseline: ClassVar[str] = "labels only"  # what the summary calls the labels-only estimator
    _default_cov_type: ClassVar[str] = "HC3"
    _or_pool: ClassVar[str] = ""  # further advice on a group with too few labels
    _default_groups: str | None = None  # the clusters, where the model itself implies them
    # Arguments of `fit` that have no valid method on this model, each with the reason.
    _refused: ClassVar[Mapping[str, str]] = {"truncate": "as only a mean can be truncated"}

    def __init__(self, specification: Specification, tables: Tables) -> None:
        if not isinstance(specification, Specification):
            raise TypeError(f"Build the model with {type(self).__name__}.from_formula(...).")
        tables = tables.joined(specification)
        self._specification, self._tables = specification, tables
        self._labeled = LabeledRows(tables.labeled, specification)
        tables.require_columns(self._labeled)
        self._readings: dict[SamplingUnits, Any] = {}
        self._learned = self._prepare()

    @classmethod
    def from_formula(
        cls: type[ModelT],
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        eval_env: Any = 0,
        **options: Any,
    ) -> ModelT:
        """Build the model from a formula and tables, with the options of `SSMean.from_formula`."""
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        return cls(Specification.parse(formula, parser, tables.options), tables)

    def _prepare(self) -> Learned | None:
        """Refuse what no group could use, and learn from the labels before any long pass."""
        options = self._specification.options
        refuse_options(
            vars(options), f"with {type(self).__name__}, as pooling is for means", "pool"
        )
        # A learner's folds wait for the clusters, which `fit` names.
        return self._learn(None) if options.learner is None else None

    def _estimand(self, group: LabeledGroup) -> Estimand:
        """Learn what is to be estimated in one group."""
        raise NotImplementedError

    def _details(self) -> list[str]:
        """Say, for the summary, what the model was given beyond its formula and options."""
        return []

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._specification.formula

    @property
    def endog_names(self) -> str:
        """The responses, as statsmodels' tables expect them."""
        return " + ".join(self._specification.response_names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        estimands = (self._learned or self._learn(None))[0]
        return [name + suffix(g.key) for g, estimand in estimands for name in estimand.names]

    def _learn(self, clusters: Coded | None, earlier: Learned | None = None) -> Learned:
        """Learn each group's estimand, and refuse or set aside those with too few labels."""
        known = {group.key: estimand for group, estimand in earlier[0]} if earlier else {}
        specification, estimands, left_out, errors = self._specification, [], {}, []
        for group in self._labeled.groups(clusters):
            try:
                checks.require_rows(group.rows.size, group.place)
                estimand = known.get(group.key) or self._estimand(group)
                checks.refuse_estimand(specification, group, estimand)
            except DataError as error:
                if not group.key:
                    raise
                named = group.place in str(error)
                cause = f"{error}" if named else f"Among the rows{group.place}: {error}"
                if specification.options.thin_groups == "raise":
                    raise DataError(f"{cause} {GO_ON}{self._or_pool}") from error
                left_out[group.key] = str(error).replace(group.place, "").split(". ")[0].rstrip(".")
                errors.append(cause)
            else:
                estimands.append((group, estimand))
        if not estimands:
            raise DataError(f"No group can be estimated. {errors[0]}")
        return estimands, left_out

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        truncate: bool = False,
        population_size: float | None = None,
    ) -> SSResults:
        """Read the unlabeled rows and estimate.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3"}, optional
            The default is the classical "nonrobust" for `SSMean` and `SSATE` without weights,
            label probabilities, strata or a learner. With `absorb` it is "cluster", on the first
            factor. Otherwise it is "HC3".
        cov_kwds : dict, optional
            ``{"groups": column}`` for "cluster" and "CR3", or a list of two columns for two-way
            clusters; and ``{"strata": column}``, with or without one column of clusters. With
            tables in memory, an array will do (the labeled table's rows, then the unlabeled
            table's), or a Series with their index.
        use_t : bool, optional
            Use t and F distributions. True by default for "HC2", "HC3" and clusters.
        truncate : bool
            For `SSMean` and `SSATE`, keep each mean within n times the labels' range of the
            smallest and the largest label. This only matters with extreme covariates.
        population_size : float, optional
            The number of units in a finite population, from which the rows were drawn without
            replacement. The interval is then for that population's own value.

        Returns
        -------
        SSResults

        Warns
        -----
        DataWarning
            If something in the data bears on how to read the results.
        """
        options, name = self._specification.options, type(self).__name__
        if cov_type is None:
            plain = not options.weighted and options.learner is None and not cov_kwds
            cov_type = self._default_cov_type if plain else "HC3"
            cov_type = cov_type if self._default_groups is None else "cluster"
        clustered = str(cov_type).lower() in ("cluster", "cr3")
        if clustered and self._default_groups and isinstance(cov_kwds, Mapping | None):
            cov_kwds = {"groups": self._default_groups, **(cov_kwds or {})}
        if options.pool and use_t is None:  # a group's variance has few degrees of freedom
            use_t = True
        arguments = FitOptions.read(cov_type, cov_kwds, use_t, truncate, population_size)
        given = {"truncate": truncate or None, "population_size": population_size}
        for argument, reason in self._refused.items():
            refuse_options(given, f"with {name}, {reason}", argument)
        checks.refuse_arguments(options, arguments)
        tables, units = self._tables.with_units(arguments.groups, arguments.strata)
        # Results keep the columns' names, and not a value for each row.
        named = replace(arguments, groups=", ".join(units.clusters) or None, strata=units.strata)
        fit = self._fit(tables, units, named)
        findings = checks.Findings(fit)
        for message in findings.warnings:
            warn(message)
        arms = None if fit.specification.treatment is None else Untransformed(fit)
        # A fit gives the estimates, which saved results have too, and the data, which they lack.
        return SSResults(fit, self._report(fit), findings, fit=fit, model=self, arms=arms)

    def _report(self, fit: Fit) -> Report:
        """Gather the facts that the summary states."""
        return report_on(fit, type(self).__name__, self._title, self._baseline, self._details())

    def _fit(self, tables: Tables, units: SamplingUnits, arguments: FitOptions) -> Fit:
        """Estimate each group's estimand."""
        groups, omissions = self._read_once(tables, units, self._estimate)
        return Fit(self._specification, arguments, self._labeled, groups, omissions)

    def _estimate(self, reading: Reading) -> tuple[list[GroupFit], Omissions]:
        learned, clusters = self._learned, reading.units.clusters
        if learned is None or clusters is not None:
            learned = self._learn(clusters, learned)
        return reading.estimate(*learned)

    def _read_once(self, tables: Tables, units: SamplingUnits, read: Callable[[Reading], T]) -> T:
        """Make the passes for these clusters and strata, unless an earlier fit has made them."""
        if units not in self._readings:
            if self._readings:
                tables.require_second_pass()
            self._readings[units] = read(Reading.of(tables, self._labeled, units))
        found: T = self._readings[units]
        return found
