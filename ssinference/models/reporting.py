"""The facts of a fit, gathered for its summary."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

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
    details += [*about.details, *gathered.details, *(d for p in plans for d in p.details)]
    unlabeled = sum(sample.unlabeled.count for sample in gathered.samples)
    codes = [sample.clusters for sample in gathered.samples if sample.clusters is not None]
    clusters = len(np.unique(np.concatenate(codes))) if codes else None
    df_resid, df_resid_supervised = (
        clusters - 1 if clusters else sum(map(degrees_of_freedom, groups))
        for groups in (evidence.groups, evidence.baseline)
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
