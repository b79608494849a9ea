"""The facts about a fit that its summary states."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ssinference.engine.fit import Fit
from ssinference.errors import counted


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
    interval: dict[str, Any] = field(default_factory=dict)  # the options that a command printed


def report_on(fit: Fit, model: str, title: str, baseline: str, details: list[str]) -> Report:
    """Describe a fit; the other arguments are what its model says of itself."""
    options, arguments, unlabeled = fit.options, fit.arguments, fit.nobs_unlabeled
    overview = fit.overview()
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
    tally = fit.labeled.tally + fit.omissions.tally
    return Report(
        model=model,
        title=title,
        baseline=baseline,
        formula=fit.specification.formula,
        responses=fit.specification.response_names,
        setting="ideal" if options.ideal else "ordinary" if unlabeled else "labels only",
        cov_type=arguments.cov_type.name,
        nobs=overview.nobs,
        nobs_unlabeled=None if math.isinf(unlabeled) else int(unlabeled),
        nobs_dropped=tally["incomplete",] + tally["weightless",] + fit.omissions.rows,
        clusters=overview.clusters,
        df_resid=overview.df_resid,
        df_resid_supervised=overview.df_resid_supervised,
        regressors=overview.regressors,
        rsquared=overview.rsquared,
        details=[*lines, *details, *_row_details(fit), *_regression_details(overview.details)],
    )


def _row_details(fit: Fit) -> list[str]:
    tally = fit.labeled.tally + fit.omissions.tally
    filled = [f"{event[1]} ({count:,})" for event, count in tally.items() if event[0] == "filled"]
    details = [f"Gaps filled: {', '.join(filled)}"] if filled else []
    if fit.options.ideal and fit.labeled.other_rows:
        rows = counted(fit.labeled.other_rows, "row")
        details.append(f"Not needed, as the means are known: {rows} without a response.")
    return details


def _regression_details(by_place: dict[str, list[str]]) -> list[str]:
    """Say once what holds for every regression, and the rest with the rows it holds for."""
    first, *others = by_place.values()
    shared = [line for line in first if all(line in details for details in others)]
    own = [
        f"Rows{place}. {line}"
        for place, details in by_place.items()
        for line in details
        if line not in shared
    ]
    return [*shared, *own]
