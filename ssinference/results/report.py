"""The facts about a fit that its summary states."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ssinference.arrays import Array
from ssinference.data.options import suffix
from ssinference.errors import DataError, counted, warn
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.estimators.regression.coefficients import Coefficients, by_group, estimators
from ssinference.inference.estimates import Estimates

# "ordinary" and "ideal" are the paper's words: for unlabeled rows, and for known covariate means.
Setting = Literal["ordinary", "ideal", "labels only", "naive"]
# The openings of some `details`, which is where a saved file has these facts.
CLUSTERS = "Clusters: "
STRATA = "Strata: "
TIME = "Time: "
MAXLAGS = "Lags: "
COLLAPSED = "Collapsed: "
GROUPS = "Groups: "
WEIGHTS = "Weights: "
TOTAL = "Total: "
FIRST_STAGE = "First stage: "
DELTA_METHOD = "Delta method on "
NEVER_ZERO = (
    "The function is positive even with no effect, as an odds ratio is, so its p-value is no test "
    "of an effect. Report the p-value from before the transform."
)
_NESTED = ", within which the clusters are numbered"


@dataclass(frozen=True)
class GoodnessOfFit:
    """How much of the labeled responses' variance a regression's coefficients explain."""

    rsquared: float
    rsquared_adj: float


@dataclass(frozen=True)
class RegressionReport:
    """The facts about a user's own regression, as against the working one that sharpens it."""

    df_model: int
    goodness: GoodnessOfFit | None  # None for the naive fit
    supervised_goodness: GoodnessOfFit | None  # of the labels-only coefficients
    first_stage_f: dict[str, float] = field(default_factory=dict)  # by endogenous column
    absorbed: list[str] = field(default_factory=list)  # the factors
    intercepts: list[str] = field(default_factory=list)  # the names of those coefficients


@dataclass(frozen=True)
class Report:
    """The facts in a summary's header and below its tables. They are saved as they are."""

    model: str
    title: str
    baseline: str  # what the labels-only estimator is called
    formula: str
    responses: list[str]
    setting: Setting
    cov_type: str
    nobs: int
    nobs_unlabeled: int | None  # None in the ideal setting
    nobs_dropped: int
    clusters: int | None
    df_resid: int
    df_resid_supervised: int
    regressors: int  # the most in any working regression, without the constant
    rsquared: list[float]  # of each working regression
    details: list[str]
    default_method: str = "wald"  # the interval that every figure follows, unless another is named
    no_baseline: str = ""  # why there is no labels-only estimate, if there is none
    sampling_fraction: float = 0.0  # the share of a finite population that was drawn
    experiment: bool = False  # then covariates help even with no unlabeled row
    effects: bool = False  # whether the estimates are effects, which are compared with zero
    regression: RegressionReport | None = None
    terms: dict[str, str] = field(default_factory=dict)  # the formula's term behind a coefficient
    interval: dict[str, Any] = field(default_factory=dict)  # the options that a command printed

    def detail(self, opening: str) -> str | None:
        """Return the rest of the line of `details` that has this opening, if there is one."""
        lines = (line for line in self.details if line.startswith(opening))
        return next((line.removeprefix(opening).removesuffix(_NESTED) for line in lines), None)

    @property
    def transformed(self) -> bool:
        """Whether the estimates come from `transform`."""
        return self.detail(DELTA_METHOD) is not None

    @property
    def never_zero(self) -> bool:
        """Whether they are a function of effects whose test against zero always rejects."""
        return NEVER_ZERO in self.details

    def of_supervised(self) -> Report:
        """Return the report on the labels-only estimates."""
        regression = self.regression
        shared = (CLUSTERS, STRATA, TIME, MAXLAGS, DELTA_METHOD, NEVER_ZERO, TOTAL, FIRST_STAGE)
        labeled_share = self.nobs / (self.nobs + (self.nobs_unlabeled or 0))
        return replace(
            self,
            title=f"Labels-only ({self.baseline})",
            setting="labels only",
            nobs_unlabeled=0,
            sampling_fraction=self.sampling_fraction * labeled_share,
            df_resid=self.df_resid_supervised,
            regressors=0,
            rsquared=[],
            details=[line for line in self.details if line.startswith(shared)],
            regression=regression and replace(regression, goodness=regression.supervised_goodness),
        )

    def of_naive(self, naive: Estimates) -> Report:
        """Return the report on the estimates that take a machine's labels for true ones."""
        unlabeled = self.nobs_unlabeled or 0
        df_resid = self.df_resid_supervised
        clusters = self.clusters
        if self.regression is None:
            df_resid += 0 if clusters else unlabeled
        elif clusters:
            df_resid = int(naive.cells.df.max())
            # Only in a plain design do the degrees of freedom tell the number of all clusters.
            clusters = None if self.detail(STRATA) or self.detail(GROUPS) else df_resid + 1
        else:
            df_resid = int(naive.cells.df.sum())
        regression = self.regression and replace(
            self.regression, goodness=None, supervised_goodness=None, first_stage_f={}
        )
        return replace(
            self,
            title=f"Naive ({self.baseline} on the machine's labels)",
            setting="naive",
            nobs=self.nobs + unlabeled,
            nobs_unlabeled=0,
            clusters=clusters,
            df_resid=df_resid,
            regressors=0,
            rsquared=[],
            no_baseline="",
            regression=regression,
        )

    def of_arm_means(self) -> Report:
        """Return the report on the means behind an experiment's effects."""
        return replace(
            self, title="Semi-supervised Arm Mean", baseline="sample mean", effects=False
        )

    def of_function(self, details: list[str], effects: bool = False) -> Report:
        """Return the report on a function of the estimates, which `details` describe."""
        earlier = [line for line in self.details if line != NEVER_ZERO]
        return replace(
            self,
            baseline="labels only",
            details=[*earlier, *details],
            effects=effects,
            terms={},
        )


def report_on(fit: Fit, model: str, title: str, baseline: str, details: list[str]) -> Report:
    """Describe a fit; the other arguments are what its model says of itself."""
    design = fit.design
    df_resid, df_resid_supervised = fit.df_resid()
    rsquared = [
        np.hstack([regression.rsquared for regression in working.regressions]).ravel()
        for working in fit.working_fits
    ]
    tally = fit.labeled.tally + fit.dropped_rows.tally
    unlabeled = fit.nobs_unlabeled
    experiment = fit.specification.treatment is not None
    return Report(
        model=model,
        title=title,
        baseline=baseline,
        formula=fit.specification.formula,
        responses=fit.specification.response_names,
        setting=_setting(fit),
        cov_type=fit.arguments.cov_type.name,
        nobs=design.nobs,
        nobs_unlabeled=None if math.isinf(unlabeled) else int(unlabeled),
        nobs_dropped=tally["incomplete",] + tally["weightless",] + fit.dropped_rows.rows,
        clusters=None if fit.arguments.groups is None else design.unit_count,
        df_resid=df_resid,
        df_resid_supervised=df_resid_supervised,
        regressors=max(int(each.fit.kept.sum(axis=1).max()) for _, each in fit.regressions()),
        rsquared=_shown_rsquared(np.concatenate(rsquared)),
        details=[
            *_option_details(fit),
            *_penalty_details(fit),
            *details,
            *_row_details(fit),
            *working_details(fit.working_fits),
        ],
        default_method=fit.arguments.interval,
        sampling_fraction=_sampling_fraction(fit, design.nobs),
        experiment=experiment,
        effects=experiment,
    )


def _shown_rsquared(values: Array) -> list[float]:
    """Return the values of R-squared that exist, with rounding error shown as 0."""
    values = values[np.isfinite(values)]
    return list(np.where(np.abs(values) < 1e-12, 0.0, values).tolist())


def working_details(fits: Sequence[WorkingFit]) -> list[str]:
    """Say once what holds for every regression, and the rest with the rows it holds for."""
    first, *others = (lines for fit in fits for by_group in fit.details for lines in by_group)
    shared = [line for line in first if all(line in lines for lines in others)]
    particular = [
        f"Rows{fit.place(group, regression)}. {line}"
        for fit in fits
        for group, by_arm in enumerate(zip(*fit.details, strict=True))
        for regression, lines in zip(fit.regressions, by_arm, strict=True)
        for line in lines
        if line not in shared
    ]
    return [*shared, *particular]


def _setting(fit: Fit) -> Setting:
    if fit.options.ideal:
        return "ideal"
    return "ordinary" if fit.nobs_unlabeled else "labels only"


def _sampling_fraction(fit: Fit, nobs: int) -> float:
    """Return the units drawn over the population's. With known means, only labels were drawn."""
    size = fit.arguments.population_size
    if size is None:
        return 0.0
    if fit.arguments.groups is None:
        drawn = nobs if fit.options.ideal else nobs + fit.nobs_unlabeled
        return min(drawn / size, 1.0)
    design = fit.design
    assert design.cells is not None
    drawn = design.unit_count if fit.options.ideal else design.cells.stratum_sizes.sum()
    return min(float(drawn) / size, 1.0)


def _option_details(fit: Fit) -> list[str]:
    options, arguments = fit.options, fit.arguments
    strata = arguments.strata
    if strata and arguments.groups:
        strata += _NESTED
    population = None
    if arguments.population_size is not None:
        population = f"{arguments.population_size:,.0f}"
        if arguments.groups:
            population += " clusters"
    label_strata = ", ".join(options.label_strata)
    if label_strata:
        label_strata += " (any labels-only estimate is weighted by these strata too)"
    named = {
        "Groups": ", ".join(options.by),
        "Offset": options.offset,
        "Weights": options.weights,
        "Label probabilities": options.label_prob,
        "Labels drawn within": label_strata,
        "Key": options.key,
        "Clusters": arguments.groups,
        "Strata": strata,
        "Time": arguments.kwds.time,
        "Lags": arguments.kwds.time and str(arguments.kwds.maxlags),
        "Population size": population,
        "Degrees of freedom": _own_df(fit.inference.estimates),
    }
    return [f"{name}: {value}" for name, value in named.items() if value]


def _own_df(estimates: Estimates) -> str | None:
    if estimates.satterthwaite is None:
        return None
    ends = dict.fromkeys(f"{df:.1f}" for df in np.quantile(estimates.df, [0, 1]))
    return f"{' to '.join(ends)} (Bell and McCaffrey's)"


def _penalty_details(fit: Fit) -> list[str]:
    """Give the effective number of columns, or its range over the working regressions."""
    if fit.options.penalty is None:
        return []
    parts = [part for _, regression in fit.regressions() for part in regression.parts]
    effective = sorted(
        max(part.fit.hat.leverage.sum() - 1, 0) for part in parts
    )  # the constant's 1
    extremes = dict.fromkeys(f"{count:.1f}" for count in (effective[0], effective[-1]))
    columns = max(len(part.columns) for part in parts)
    return [
        f"Penalty: averaged ridge, with {' to '.join(extremes)} effective columns of {columns:,}"
    ]


def _row_details(fit: Fit) -> list[str]:
    tally = fit.labeled.tally + fit.dropped_rows.tally
    filled = [f"{event[1]} ({count:,})" for event, count in tally.items() if event[0] == "filled"]
    details = [f"Gaps filled: {', '.join(filled)}"] if filled else []
    if fit.options.ideal and fit.labeled.other_rows:
        rows = counted(fit.labeled.other_rows, "row")
        details.append(f"Not needed, as the means are known: {rows} without a response.")
    return details


# The facts that a regression's summary states of the user's own model.


def regression_report(fit: Fit, report: Report) -> Report:
    """Describe the regression itself, and not the working regression that sharpens it."""
    terms = {}
    first_stage_f = {}
    intercepts = []
    df_model = 0
    for group, estimator in zip(fit.batches, estimators(fit), strict=True):
        mark = suffix(group.labeled.key)
        design = estimator.columns.design
        term_of = dict(zip(design.names, design.terms, strict=True))
        for name in estimator.names:
            terms[name + mark] = term_of.get(name, name) + mark
        strengths = estimator.first_stage_f(estimator.theta, group, fit.arguments.cov_type)
        for name, value in strengths.items():
            first_stage_f[name + mark] = value
        intercepts += [name + mark for name in _intercepts(estimator)]
        df_model += len(estimator.names) - estimator.has_constant
    regression = estimators(fit)[0].regression
    details = list(report.details)
    if regression.family is not None:
        details.append(f"Family: {regression.family.name}, {regression.family.link_name} link")
    if regression.known_first_stage and not fit.labels_only:
        details.append(f"{FIRST_STAGE}known on all rows")
    if regression.absorb:
        details += _absorbed(fit)
    labels_only = [estimate.params for estimate in fit.baseline]
    facts = RegressionReport(
        df_model=df_model,
        goodness=_goodness(fit, fit.inference.estimates.params),
        supervised_goodness=_goodness(fit, np.concatenate(labels_only)) if labels_only else None,
        first_stage_f=first_stage_f,
        absorbed=list(regression.absorb),
        intercepts=intercepts,
    )
    return replace(report, regression=facts, terms=terms, effects=True, details=details)


def _goodness(fit: Fit, params: Array) -> GoodnessOfFit:
    """Return one less the labeled rows' squared error over that of a constant in each group.

    As in statsmodels, the constant is 0 if a linear model has none. Any other model has a mean
    even with coefficients of 0, which must not count as explained. Fixed effects are taken out.
    """
    sums = [estimator.sums_of_squares(own) for estimator, own in by_group(fit, params)]
    error, total, nobs = np.sum(sums, axis=0).tolist()
    rsquared = 1 - error / total if total else np.nan
    constants = sum(estimator.has_constant for estimator in estimators(fit))
    inflation = (nobs - constants) / (nobs - len(params))
    return GoodnessOfFit(rsquared, 1 - (1 - rsquared) * inflation)


def _intercepts(estimator: Coefficients) -> list[str]:
    """Name the coefficient of a constant column, which an array's may call anything."""
    basis = estimator.theta.equation.basis
    if basis.intercept:
        return estimator.names[:1]
    spreads = np.ptp(estimator.true_values[basis.kept], axis=1)
    return [name for name, spread in zip(estimator.names, spreads, strict=True) if not spread]


def _absorbed(fit: Fit) -> list[str]:
    """Return the summary's lines on the fixed effects."""
    groups = [estimator.effects for estimator in estimators(fit) if estimator.effects]
    lines = []
    for index, name in enumerate(groups[0].factors):
        levels = counted(sum(effects.sizes[index] for effects in groups), "level")
        singletons = sum(effects.singletons[index] for effects in groups)
        if singletons:
            levels += f", of which {singletons:,} have one row and add nothing"
        lines.append(f"Absorbed: {name} ({levels})")
    within = "R-squared is within the absorbed levels."
    if not fit.labels_only:
        within += " Every fit shown takes their means from all rows."
    return [*lines, within]


# What a total needs of the estimates, and what its reader should know.


def require_means(report: Report, coefficients: bool) -> None:
    """Refuse estimates that are no means, and warn of those that only the user can vouch for."""
    kinds = {
        "quantiles": report.model == "SSQuantile",
        "coefficients": coefficients,
        "totals already": report.detail(TOTAL) is not None,
    }
    for kind, applies in kinds.items():
        if applies:
            raise DataError(
                f"total() is for means, and these estimates are {kind}. Fit SSMean for a total, "
                "or rescale them with transform()."
            )
    if report.transformed or report.regression or report.model == "SSStatistic":
        warn(
            "A size times these estimates is a total only if each is a mean over that many units. "
            "To rescale anything else, use transform()."
        )


def check_one_size(report: Report, estimates: Estimates, size: Any) -> None:
    """Refuse one size for several groups, unless they have as many rows each. Arms share theirs."""
    cells_are_groups = not report.experiment or report.detail(GROUPS) is not None
    if not cells_are_groups or len(estimates.cells.nobs) < 2 or len(estimates.names) < 2:
        return
    rows = np.where(np.isinf(estimates.size), estimates.nobs, estimates.size)
    advice = (
        "Pass a size for each, as data[column].value_counts(), or with weights= leave the size out."
    )
    if not np.allclose(rows, rows[0]):
        raise DataError(
            f"Each group's total needs that group's own size, and one number was given. {advice}"
        )
    if not np.isclose(rows[0], size):
        warn(f"The one size is taken as that of every group, and not of all together. {advice}")


def size_taken_as_known(report: Report) -> Iterator[str]:
    """Note that a weighted total's size may be an estimate, whose error is then left out."""
    if report.detail(WEIGHTS) is not None and report.setting != "ideal":
        yield (
            "The size is taken as known. If it is the sum of the weights, the interval leaves out "
            "its error: call total() with no size."
        )
