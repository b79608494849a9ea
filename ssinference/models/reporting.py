"""The facts of a fit, gathered for its summary."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ssinference.design.working import Plan
from ssinference.models.collect import degrees_of_freedom
from ssinference.models.options import Inference, Options
from ssinference.models.tables import Gathered
from ssinference.results.evidence import Evidence
from ssinference.results.report import Report


@dataclass(frozen=True)
class About:
    """What a model says of itself."""

    model: str
    title: str
    baseline: str
    formula: str
    details: list[str]


def report_on(
    about: About, options: Options, how: Inference, evidence: Evidence, gathered: Gathered
) -> Report:
    """Describe a fit."""
    plans = evidence.plans
    regressions = [working for plan in plans for working in plan.regressions]
    named = {
        "Groups": ", ".join(options.by_columns),
        "Offset": options.offset,
        "Weights": options.weights,
        "Label probabilities": options.label_prob,
        "Clusters": how.groups if isinstance(how.groups, str) else None,
        "Population size": how.population_size and f"{how.population_size:,.0f}",
    }
    details = [f"{name}: {value}" for name, value in named.items() if value]
    details += [*about.details, *gathered.details, *_regression_details(plans, options)]
    unlabeled = sum(sample.unlabeled.count for sample in gathered.samples)
    codes = [sample.clusters for sample in gathered.samples if sample.clusters is not None]
    clusters = len(np.unique(np.concatenate(codes))) if codes else None
    df_resid, df_resid_supervised = (
        clusters - 1 if clusters else sum(map(degrees_of_freedom, groups))
        for groups in (evidence.actual, evidence.baseline)
    )
    return Report(
        model=about.model,
        title=about.title,
        baseline=about.baseline,
        formula=about.formula,
        responses=evidence.responses,
        setting="ideal" if options.ideal else "ordinary" if unlabeled else "labels only",
        cov_type=how.cov_type,
        nobs=sum(len(plan.members) for plan in plans),
        nobs_unlabeled=None if math.isinf(unlabeled) else int(unlabeled),
        nobs_dropped=gathered.dropped,
        clusters=clusters,
        df_resid=df_resid,
        df_resid_supervised=df_resid_supervised,
        regressors=max(working.fit.regressors.rank - 1 for working in regressions),
        rsquared=[float(r) for w in regressions for r in w.rsquared if np.isfinite(r)],
        details=details,
    )


def _regression_details(plans: list[Plan], options: Options) -> list[str]:
    """Say once what holds for every regression, and the rest with the rows it holds for."""
    fits = [(options.place(plan.key, w.arm), w.details) for plan in plans for w in plan.regressions]
    shared = [line for line in fits[0][1] if all(line in details for _, details in fits)]
    own = [(place, line) for place, details in fits for line in details if line not in shared]
    return [*shared, *(f"Rows{place}. {line}" for place, line in own)]
