"""What every model does: learn from the labeled rows, sum the others, solve, and report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from ssinference.design.features import Covariates, Recipe, Stack
from ssinference.design.formula import Expression, Formula, Parser, Terms
from ssinference.design.working import Plan, Working
from ssinference.errors import DataError, listing, warn
from ssinference.estimation import Array
from ssinference.estimation.core import Solved, Target, labels_only, solve
from ssinference.estimation.sample import Sample
from ssinference.models import cautions
from ssinference.models.collect import collect
from ssinference.models.labeled import Labeled
from ssinference.models.options import Inference, Options
from ssinference.models.reporting import About, report_on
from ssinference.models.requirements import require_clusters, require_fit, require_rows
from ssinference.models.tables import Gathered, Tables
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence
from ssinference.results.report import Report
from ssinference.results.results import SSResults
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Rows, flag_name

ModelT = TypeVar("ModelT", bound="Model")


@dataclass(frozen=True)
class Group:
    """The labeled rows of one value of `by`, or all of them."""

    key: tuple[Any, ...]
    members: Array
    rows: Rows
    responses: Array
    fit_weights: Array
    clusters: Array | None
    place: str  # for messages: " of the group g=1", or nothing


class Model:
    """The base of every model. An estimand overrides the steps in which it differs from a mean."""

    _title: ClassVar[str]
    _baseline: ClassVar[str] = "labels only"
    _default_cov_type: ClassVar[str] = "nonrobust"
    _of_means: ClassVar[bool] = True
    _treatment: str | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"Build the model with {type(self).__name__}.from_formula(...).")

    @classmethod
    def _blank(cls: type[ModelT]) -> ModelT:
        return cls.__new__(cls)

    def _open(
        self, labeled: Any, unlabeled: Any, options: Options, scope: Mapping[str, Any]
    ) -> Parser:
        self._options, self._tables = options, Tables(labeled, unlabeled, options)
        parser = Parser(self._tables.labeled.columns, self._tables.labeled.name, scope)
        self._offset = (
            None if options.offset is None else parser.column_or_expression(options.offset)
        )
        return parser

    def _learn(self, formula: Formula, terms: Terms, others: Sequence[Expression] = ()) -> None:
        """Read the labeled rows. `terms` only adjust; `others` define the estimand."""
        options = self._options
        self._formula, self._responses = formula.text, [r.code for r in formula.responses]
        if not self._of_means and len(self._responses) > 1:
            raise DataError(f"{type(self).__name__} takes one response. Fit a model for each.")
        covariates = [*terms.expressions, *filter(None, [self._offset])]
        # The caller's own functions may not be safe on several threads.
        self._threads = options.learner is None and not any(
            e.foreign for e in (*covariates, *others)
        )
        self._labeled = Labeled(
            self._tables.labeled, formula.responses, covariates, others, options, self._treatment
        )
        self._tables.check(self._labeled)
        flags = [(Expression.of_column(flag_name(n)),) for n in self._labeled.schema.flagged]
        self._recipe = Recipe(
            terms.joined(flags),
            self._labeled.types,
            options.series,
            self._offset,
            options.cross_fitting(),
        )
        self._prepare()
        self._planned: dict[Any, list[Plan]] = {}
        self._gathered: dict[Any, tuple[list[Plan], Gathered]] = {}
        # A learner's folds wait for the clusters, which `fit` names.
        if options.learner is None:
            self._plans(None, None)

    def _prepare(self) -> None:
        """Learn whatever all groups share."""

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._formula

    @property
    def endog_names(self) -> str:
        """The responses, as statsmodels' tables expect them."""
        return " + ".join(self._responses)

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        plans = next(iter(self._planned.values()), None) or self._plans(None, None)
        return [name for plan in plans for name in self._names(plan)]

    def _plans(self, column: Any, clusters: Coded | None) -> list[Plan]:
        if self._options.learner is None:
            column, clusters = None, None
        if column not in self._planned:
            self._planned[column] = list(map(self._plan_or_explain, self._groups(clusters)))
        return self._planned[column]

    def _plan_or_explain(self, group: Group) -> Plan:
        try:
            return self._plan(group)
        except DataError as error:
            if group.place in str(error):
                raise
            raise DataError(f"Among the rows{group.place}: {error}") from error

    def _groups(self, clusters: Coded | None) -> Iterator[Group]:
        labeled, by = self._labeled, self._options.by_columns
        rows = labeled.rows
        for key, members in rows.grouped(by):
            yield Group(
                key,
                members,
                rows.take(members) if by else rows,
                labeled.responses[members],
                labeled.fit_weights[members],
                None if clusters is None else clusters.codes[members],
                self._options.place(key),
            )

    def _plan(self, group: Group) -> Plan:
        """Learn a group's features and fit its working regression."""
        require_rows(group.rows.size, group.place)
        covariates = Covariates(
            self._recipe, group.rows, group.responses, group.fit_weights, clusters=group.clusters
        )
        features = covariates.take_labeled()
        plan = Plan.of(group.key, group.members, Stack([covariates]), features, group.fit_weights)
        self._regress(plan, covariates, 0, Target(group.responses, np.empty(0), slice(None)))
        return plan

    def _regress(
        self, plan: Plan, covariates: Covariates, start: int, target: Target, arm: Any = None
    ) -> Working:
        """Fit a target on the covariates that begin at `start` in the plan's features."""
        has_offset = covariates.offset is not None
        stop = start + len(covariates.names) - has_offset
        columns = np.concatenate([target.columns, np.arange(start, stop)]).astype(int)
        target = replace(target, columns=columns, offset=stop if has_offset else None)
        intercept = covariates.design.intercept or not covariates.linear
        working = plan.regress(target, arm, intercept)
        place = self._options.place(plan.key, arm)
        regressors, constant = working.fit.regressors, plan.constant_column(working)
        require_fit(plan, working, self._formula, place)
        working.details += covariates.details
        aliased = [columns[i] for i in regressors.aliased if i != constant and columns[i] >= start]
        if aliased:
            names = listing((plan.stack.names[i] for i in aliased), 20)
            working.details.append(f"Aliased columns dropped: {names}.")
        plan.cautions += cautions.no_variation(working, self._responses, place, self._of_means)
        if self._of_means:
            plan.notes += cautions.exact_fits(
                working, self._responses, self._labeled.observed, place
            )
        return working

    def _targets(self, plan: Plan) -> list[Target]:
        """List what the core is to estimate in a group."""
        return [working.target for working in plan.regressions]

    def _solve(self, plan: Plan, sample: Sample) -> Solved:
        """Solve a group's targets."""
        return Solved(sample, [solve(sample, w.target, w.fit) for w in plan.regressions])

    def _names(self, plan: Plan) -> list[str]:
        """Name a group's estimates."""
        return [name + suffix(plan.key) for name in self._responses]

    def _estimates(
        self, plans: list[Plan], samples: list[Sample], how: Inference, supervised: bool
    ) -> tuple[Estimates, list[Solved]]:
        """Estimate everything, with the unlabeled rows or from the labels alone."""
        groups = [
            labels_only(sample, self._targets(plan)) if supervised else self._solve(plan, sample)
            for plan, sample in zip(plans, samples, strict=True)
        ]
        return collect(groups, self._solved_names(plans), how, self._of_means), groups

    def _solved_names(self, plans: list[Plan]) -> list[str]:
        """Name what the core estimates, where that is not yet what the model reports."""
        return [name for plan in plans for name in self._names(plan)]

    def _results(
        self, estimates: Estimates, supervised: Estimates, report: Report, evidence: Evidence
    ) -> SSResults:
        return SSResults._build(estimates, supervised, report, evidence, model=self)

    def _check(self, how: Inference) -> None:
        """Refuse arguments of `fit` that have no valid method on this model."""
        if how.cov_type == "nonrobust" and self._options.weighted:
            raise DataError(
                'cov_type="nonrobust" assumes that labeled rows count equally, so it cannot be '
                'used with weights= or label_prob=. Use "HC3".'
            )
        if how.truncate and not self._of_means:
            raise DataError(
                f"truncate= bounds a mean and cannot be used with {type(self).__name__}."
            )

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        truncate: bool = False,
        population_size: float | None = None,
    ) -> SSResults:
        """Read the unlabeled rows, once, and estimate.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3"}, optional
            The default is "nonrobust", the paper's, for `SSMean` and `SSATE` without weights,
            label probabilities or a learner, and "HC3" otherwise.
        cov_kwds : dict, optional
            ``{"groups": column}`` for "cluster" and "CR3". With tables in memory, an array will
            do: the labeled table's rows, then the unlabeled table's.
        use_t : bool, optional
            Use t and F distributions. True by default for "HC2", "HC3" and clusters.
        truncate : bool
            Hold each mean within n times the labeled range of the labeled extremes.
        population_size : float, optional
            The rows were drawn without replacement from this many, whose mean is the target.

        Returns
        -------
        SSResults
        """
        options = self._options
        if cov_type is None:
            plain = not options.weighted and options.learner is None
            cov_type = self._default_cov_type if plain else "HC3"
        how = Inference.read(cov_type, cov_kwds, use_t, truncate, population_size)
        self._check(how)
        plans, gathered = self._gather(how.groups)
        samples = gathered.samples
        rows = sum(len(s.weights) if s.ideal else s.size for s in samples)
        if how.population_size is not None and how.population_size < rows:
            raise DataError(
                f"population_size={how.population_size:,.0f} is less than the {rows:,.0f} rows "
                "that were drawn from it."
            )
        lone = self._treatment is None and not any(s.unlabeled.count for s in samples)
        supervised, baseline = self._estimates(plans, samples, how, supervised=True)
        estimates, groups = self._estimates(plans, samples, how, supervised=False)
        if lone:  # the two estimators are one, and so is their result
            estimates = supervised
        notices = list(gathered.cautions)
        if how.truncate:
            notices += cautions.truncations(plans, groups, options)
        notices += self._cautions_on(estimates, plans, samples)
        for notice in notices:
            warn(notice)
        evidence = Evidence(
            plans=plans,
            samples=samples,
            groups=groups,
            baseline=baseline,
            actual=baseline if lone else groups,
            schema=self._labeled.schema,
            responses=self._responses,
            cov_type=how.cov_type,
            notices=[
                *notices,
                *([] if lone else (n for p in plans for n in p.notes)),
                *self._notes_on(estimates),
            ],
            of_means=self._of_means,
            names=estimates.names,
            contrast=self._contrast(estimates, supervised, groups),
        )
        about = About(
            type(self).__name__, self._title, self._baseline, self._formula, self._details()
        )
        report = report_on(about, options, how, evidence, gathered)
        return self._results(estimates, supervised, report, evidence)

    def _contrast(self, estimates: Estimates, supervised: Estimates, groups: list[Solved]) -> Array:
        """Return the matrix that takes the core's adjustments to those of the estimates."""
        return np.eye(len(estimates.names))

    def _cautions_on(
        self, estimates: Estimates, plans: list[Plan], samples: list[Sample]
    ) -> Iterator[str]:
        """Yield warnings that only this estimand has."""
        yield from ()

    def _notes_on(self, estimates: Estimates) -> Iterator[str]:
        """Yield notes for the summary that only this estimand has."""
        yield from ()

    def _gather(self, groups: Any) -> tuple[list[Plan], Gathered]:
        """Make the pass for these clusters, unless an earlier fit has made it."""
        tables, column, key = self._tables.with_clusters(groups)
        if key not in self._gathered:
            if self._gathered:
                tables.require_second_pass()
            clusters = None if column is None else self._labeled.clusters(tables.labeled, column)
            plans = self._plans(key, clusters)
            if clusters is not None:
                require_clusters(plans, clusters, self._options)
            gathered = tables.gather(self._labeled, plans, column, clusters, self._threads)
            self._gathered[key] = plans, gathered
        return self._gathered[key]

    def _details(self) -> list[str]:
        """Say, for the summary, what the model was given beyond its formula."""
        return []


def suffix(key: Sequence[Any]) -> str:
    """Mark a name with its group: y[a], or y[a, b]."""
    return f"[{', '.join(map(str, key))}]" if len(key) else ""
