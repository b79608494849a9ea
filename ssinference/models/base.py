"""The base class of every model, which is the one road from tables to results.

Building a model reads the labeled rows and learns an estimator for each batch of them. `fit` then
sums the estimators' features over the unlabeled rows, and hands the outcome to the checks and the
results.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

from ssinference import diagnostics
from ssinference.arrays import Array
from ssinference.data.finite_population import read_population_size
from ssinference.data.label_strata import label_probabilities
from ssinference.data.labeled import Batch, GroupError, LabeledRows, RefusedGroups
from ssinference.data.options import Key, suffix
from ssinference.data.reading import GO_ON, DroppedRows, Passes
from ssinference.data.specification import Specification
from ssinference.data.tables import Tables, with_design_columns, with_time
from ssinference.design.columns import DesignColumns
from ssinference.errors import DataError, warn
from ssinference.estimators.fit import BatchFit, Estimator, Fit, FitOptions, fit_batches
from ssinference.formula.parser import caller_scope
from ssinference.results.estimators import Untransformed
from ssinference.results.report import Report, report_on
from ssinference.results.results import SSResults
from ssinference.results.statsmodels_members import refuse_keywords
from ssinference.support import MODELS, require_options, require_supported
from ssinference.variance.cov_types import (
    COV_TYPES,
    CovKwds,
    CovType,
    jackknife_type,
    read_cov_type,
)

T = TypeVar("T")
ModelT = TypeVar("ModelT", bound="Model")


class Learned(NamedTuple):
    """The estimator of each batch, and the reason why each other group has none."""

    estimators: list[tuple[Batch, Estimator]]
    left_out: dict[Key, str]


class Model:
    """A model. A subclass gives `_title` and `_estimator`, and gets everything else from here."""

    _title: ClassVar[str]
    _baseline: ClassVar[str] = "labels only"  # what the summary calls the labels-only estimator
    _checks: diagnostics.Checks = diagnostics.Checks()  # its own, beyond every model's
    _plain_cov_type: ClassVar[str] = "HC3"  # the default for a simple sample
    _default_interval: ClassVar[str] = "wald"
    _or_pool: ClassVar[str] = ""  # further advice on a group with too few labels
    _fits_groups_together: ClassVar[bool] = False  # where their features allow it
    _default_groups: str | None = None  # the clusters, where the model itself implies them

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError(f"Build the model with {type(self).__name__}.from_formula(...).")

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
        cls._require_options(options)
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        return cls._blank()._build(Specification.parse(formula, parser, tables.options), tables)

    @classmethod
    def _kind(cls) -> str:
        """Return the model's name in the table of support, which a user's subclass shares."""
        return next(
            (each.__name__ for each in cls.__mro__ if each.__name__ in MODELS), cls.__name__
        )

    @classmethod
    def _require_options(cls, options: Mapping[str, Any]) -> None:
        require_options(cls._kind(), options)

    @classmethod
    def _blank(cls: type[ModelT]) -> ModelT:
        """Return a model for `_build` to fill. Constructors are for users' arrays alone."""
        return cls.__new__(cls)

    def _build(self: ModelT, specification: Specification, tables: Tables) -> ModelT:
        """Join the tables if there is a key, and read the labeled rows."""
        return self._read_labeled(specification, tables.joined(specification))

    def _read_labeled(self: ModelT, specification: Specification, tables: Tables) -> ModelT:
        """Read the labeled rows, and learn what can be learned from them."""
        self._specification = specification
        self._tables = tables
        self._labeled = LabeledRows(self._tables.labeled, specification)
        self._tables.require_columns(self._labeled)
        self._label_strata: tuple[str, ...] = ()
        if specification.options.label_strata:
            self._tables = self._tables.rereadable()
            labeled = self._labeled
            text = labeled.schema.text
            probabilities, strata = label_probabilities(
                self._tables, labeled.frame, labeled.positions, text
            )
            labeled.set_probabilities(probabilities)
            if not specification.options.pool:  # pooled groups have only the strata's dummies
                self._label_strata = strata
        self._all_passes: dict[DesignColumns, Any] = {}
        self._learned = self._prepare()
        return self

    def _prepare(self) -> Learned | None:
        """Refuse what no group could use, and learn from the labels before any long pass."""
        options = self._specification.options
        # A learner's folds wait for the clusters, which `fit` names.
        return self._learn(None) if options.learner is None else None

    def _estimator(self, batch: Batch) -> Estimator:
        """Learn what is to be estimated in one group, or in several if it fits them together."""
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
        learned = self._learned or self._learn(None)
        return [
            name + suffix(key)
            for batch, estimator in learned.estimators
            for key in batch.keys
            for name in estimator.names
        ]

    def _learn(self, clusters: Array | None, earlier: Learned | None = None) -> Learned:
        """Learn each batch's estimator, and refuse or set aside the groups with too few labels."""
        options = self._specification.options
        known = {tuple(batch.keys): each for batch, each in earlier.estimators} if earlier else {}
        whole = self._labeled.batch(clusters)
        together = self._fits_groups_together and whole.working_model.is_shared(whole.design)
        pending = deque([whole] if together else whole.split())
        estimators = []
        refusals: dict[Key, GroupError] = {}
        while pending:
            batch = pending.popleft()
            errors: dict[Key, DataError] = {}
            try:
                diagnostics.require_rows(batch, batch.groups.sizes)
                estimator = known.get(tuple(batch.keys)) or self._estimator(batch)
                diagnostics.require_estimable(self._specification, batch, estimator)
                estimators.append((batch, estimator))
            except RefusedGroups as refused:
                errors = refused.errors
                if len(errors) < len(batch.keys):
                    pending.appendleft(batch.without(errors))
            except DataError as error:
                if not options.by:
                    raise
                if len(batch.keys) == 1:
                    errors = {batch.key: error}
                else:  # only each group's own fit can tell which of them it is about
                    pending.extend(batch.split())
            for key, cause in errors.items():
                refusals[key] = GroupError.of(cause, options.place(key))
                if options.thin_groups == "raise":
                    raise DataError(f"{refusals[key]} {GO_ON}{self._or_pool}") from cause
        in_order = [key for key in whole.keys if key in refusals]
        if not estimators:
            raise DataError(f"No group can be estimated. {refusals[in_order[0]]}")
        return Learned(estimators, {key: refusals[key].reason for key in in_order})

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        truncate: bool = False,
        population_size: Any = None,
        interval: str | None = None,
        disp: bool = False,
        **unsupported: Any,
    ) -> SSResults:
        """Read the unlabeled rows and estimate.

        Parameters
        ----------
        cov_type : str, optional
            "nonrobust"; "HC0" to "HC3"; for clusters "cluster", "CR2" or "CR3"; and for serial
            correlation "HAC" or "hac-groupsum".
            The default is the classical "nonrobust" for `SSMean` and `SSATE` without weights,
            label probabilities, strata, a learner or a penalty. With `absorb` it is "cluster", on
            the first factor. Otherwise it is "HC3".
        cov_kwds : dict, optional
            ``{"groups": column}`` for clusters, or a list of two columns for two-way
            clusters; and ``{"strata": column}``, with or without one column of clusters. With
            tables in memory, an array will do (the labeled table's rows, then the unlabeled
            table's), or a Series with their index. Strata may be a list of columns. The HAC types
            take ``{"time": column, "maxlags": L}``, where the time is in whole numbers or evenly
            spaced dates. With one table it may be left out, and is then the rows' order.
        use_t : bool, optional
            Use t and F distributions. True by default for "HC2", "HC3" and clusters.
        truncate : bool
            For `SSMean` and `SSATE`, keep each mean within n times the labels' range of the
            smallest and the largest label. This only matters with extreme covariates.
        population_size : float, mapping or str, optional
            The number of units in a finite population, from which the rows were drawn without
            replacement. The interval is then for that population's own value. With clusters, it
            counts clusters, as `fpc` does in R's survey. With strata, give each stratum's size in
            a mapping or a column, or one number for the weights to share out.
        interval : {"wald", "guarded"}, optional
            The interval that `conf_int`, p-values, tests, tables, plots and saved files follow.
            "guarded" also holds with few labels or clusters, and for responses that are skewed,
            rare or nearly perfectly predicted. With it, the default covariance is "HC3", or "CR3"
            if there are clusters. The default is "wald".
        disp : bool
            Taken for statsmodels' sake. The solver has no messages to print.
        **unsupported
            statsmodels' other arguments, such as `maxiter`, are refused with the reason.

        Returns
        -------
        SSResults

        Warns
        -----
        DataWarning
            If something in the data bears on how to read the results.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> model = SSMean.from_formula("volume ~ height", forest)
        >>> model.fit(cov_type="cluster", cov_kwds={"groups": "stand"}).bse.round(2)
        volume    2.74
        dtype: float64
        """
        refuse_keywords("fit", unsupported)
        interval = self._default_interval if interval is None else interval
        kwds = CovKwds.read(cov_kwds)
        chosen = self._cov_type(cov_type, interval, kwds.groups, kwds.strata)
        if chosen.clustered and chosen.kernel is None and kwds.groups is None:
            kwds = kwds._replace(groups=self._default_groups)
        if use_t is None:
            # The guarded interval, and a pooled group's variance, have few degrees of freedom.
            few_df = interval == "guarded" or self._specification.options.pool is not None
            use_t = chosen.use_t or kwds.groups is not None or few_df
        arguments = FitOptions(chosen, kwds, use_t, truncate, population_size, interval)
        features = (*self._specification.features, *arguments.given)
        require_supported(self._kind(), features)
        tables, columns, named = self._design_columns(chosen, kwds)
        size, stratum_sizes = read_population_size(population_size, tables, columns)
        if stratum_sizes and columns.strata:
            stratum_sizes = self._labeled.by_stratum(tables.labeled, columns.strata, stratum_sizes)
        arguments = replace(
            arguments,
            kwds=named,
            population_size=size,
            stratum_sizes=stratum_sizes,
            model=self._kind(),
            features=features,
        )
        fit = self._fit(tables, columns, arguments)
        found = diagnostics.Diagnostics(fit, self._checks)
        for message in found.warnings:
            warn(message)
        arms = None if fit.specification.treatment is None else Untransformed(fit)
        # A fit gives the estimates, which saved results have too, and the data, which they lack.
        return SSResults(fit, self._report(fit), found, fit, self, arms)

    def _design_columns(
        self, cov_type: CovType, kwds: CovKwds
    ) -> tuple[Tables, DesignColumns, CovKwds]:
        """Return tables that hold the design in columns, those columns, and `kwds` by name.

        Results keep the names, and not a value for each row.
        """
        if cov_type.kernel is None:
            tables, columns = with_design_columns(self._tables, kwds.groups, kwds.strata)
            named = CovKwds(", ".join(columns.clusters) or None, ", ".join(columns.strata) or None)
        else:
            tables, columns = with_time(self._tables, kwds.time, self._labeled.schema.text)
            columns = replace(columns, lag_weights=(1.0, *cov_type.kernel(kwds.maxlags).tolist()))
            named = kwds._replace(time=columns.clusters[0])
        return tables, replace(columns, label_strata=self._label_strata), named

    def _cov_type(self, name: str | None, interval: str, groups: Any, strata: Any) -> CovType:
        """Return the covariance type that is named, or else the default one."""
        options = self._specification.options
        if name is not None:
            return read_cov_type(name)
        if interval == "guarded":
            return jackknife_type(groups is not None or self._default_groups is not None)
        if self._default_groups is not None:
            return COV_TYPES["cluster"]
        simple_sample = groups is None and strata is None and not options.weighted
        if simple_sample and options.learner is None and options.penalty is None:
            return COV_TYPES[self._plain_cov_type]
        return COV_TYPES["HC3"]

    def _report(self, fit: Fit) -> Report:
        """Gather the facts that the summary states."""
        return report_on(fit, type(self).__name__, self._title, self._baseline, self._details())

    def _fit(self, tables: Tables, columns: DesignColumns, arguments: FitOptions) -> Fit:
        """Run each group's estimator over the rows."""
        batches, dropped_rows = self._read_once(tables, columns, self._estimate)
        return Fit(self._specification, arguments, self._labeled, batches, dropped_rows)

    def _estimate(self, passes: Passes) -> tuple[list[BatchFit], DroppedRows]:
        learned = self._learned
        clusters = passes.cells.clusters
        if learned is None or clusters is not None:
            learned = self._learn(clusters, learned)
        return fit_batches(passes, *learned)

    def _read_once(self, tables: Tables, columns: DesignColumns, read: Callable[[Passes], T]) -> T:
        """Make the passes for these clusters and strata, unless an earlier fit has made them."""
        if columns not in self._all_passes:
            if self._all_passes:
                tables.require_second_pass()
            self._all_passes[columns] = read(Passes.of(tables, self._labeled, columns))
        outcome: T = self._all_passes[columns]
        return outcome
