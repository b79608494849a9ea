"""The facts about a fit that its summary states."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ssinference.errors import counted
from ssinference.estimation.inference import degrees_of_freedom
from ssinference.fitting.fit import Fit


@dataclass(frozen=True)
class Report:
    """The facts in a summary's header and below its tables. They are saved as they are."""

    model: str
    title: str
    baseline: str  # what the labels-only estimator is called
    formula: str
    responses: list[str]
    setting: str
    cov_type: str
    nobs: int
    nobs_unlabeled: int | None  # None in the ideal setting
    nobs_dropped: int
    clusters: int | None
    df_resid: int
    df_resid_supervised: int
    regressors: int  # the most in any working regression, without the constant
    rsquared: list[float]
    details: list[str]
    statistics: dict[str, float] = field(default_factory=dict)  # the model's own, by name
    terms: dict[str, str] = field(default_factory=dict)  # the formula's term behind a coefficient


def report_on(fit: Fit, model: str, title: str, baseline: str, details: list[str]) -> Report:
    """Describe a fit; the other arguments are what its model says of itself."""
    options, arguments, unlabeled = fit.options, fit.arguments, fit.nobs_unlabeled
    regressions = [regression for _, regression, _ in fit.regressions()]
    within = ", within which the clusters are numbered" * bool(arguments.groups)
    named = {
        "Groups": ", ".join(options.by),
        "Offset": options.offset,
        "Weights": options.weights,
        "Label probabilities": options.label_prob,
        "Key": options.key,
        "Clusters": arguments.groups,
        "Strata": arguments.strata and arguments.strata + within,
        "Population size": arguments.population_size and f"{arguments.population_size:,.0f}",
    }
    lines = [f"{name}: {value}" for name, value in named.items() if value]
    codes = [group.sample.clusters for group in fit.groups if group.sample.clusters is not None]
    clusters = len(np.unique(np.concatenate(codes))) if codes else None
    df_resid, df_resid_supervised = (
        max(clusters - 1 - max(i.sample.strata_df for i in influences), 1)
        if clusters
        else sum(map(degrees_of_freedom, influences))
        for influences in (fit.influences, fit.baseline)
    )
    tally = fit.labeled.tally + fit.omissions.tally
    return Report(
        model=model,
        title=title,
        baseline=baseline,
        formula=fit.specification.formula,
        responses=fit.specification.response_names,
        setting="ideal" if options.ideal else "ordinary" if unlabeled else "labels only",
        cov_type=arguments.cov_type,
        nobs=sum(len(group.labeled.members) for group in fit.groups),
        nobs_unlabeled=None if math.isinf(unlabeled) else int(unlabeled),
        nobs_dropped=tally["incomplete",] + tally["weightless",] + fit.omissions.rows,
        clusters=clusters,
        df_resid=df_resid,
        df_resid_supervised=df_resid_supervised,
        regressors=max(regression.fit.regressors.rank - 1 for regression in regressions),
        rsquared=[float(r) for each in regressions for r in each.rsquared if np.isfinite(r)],
        details=[*lines, *details, *_row_details(fit), *_regression_details(fit)],
    )


def _row_details(fit: Fit) -> list[str]:
    tally = fit.labeled.tally + fit.omissions.tally
    filled = [f"{event[1]} ({count:,})" for event, count in tally.items() if event[0] == "filled"]
    details = [f"Gaps filled: {', '.join(filled)}"] if filled else []
    if fit.options.ideal and fit.labeled.other_rows:
        rows = counted(fit.labeled.other_rows, "row")
        details.append(f"Not needed, as the means are known: {rows} without a response.")
    return details


def _regression_details(fit: Fit) -> list[str]:
    """Say once what holds for every regression, and the rest with the rows it holds for."""
    each = [details for group in fit.groups for details in group.estimand.details]
    places = [place for _, _, place in fit.regressions()]
    shared = [line for line in each[0] if all(line in details for details in each)]
    own = [
        f"Rows{place}. {line}"
        for place, details in zip(places, each, strict=True)
        for line in details
        if line not in shared
    ]
    return [*shared, *own]
