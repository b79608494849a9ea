"""The facts about a fit that its summary states."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """Plain values only, so that it is saved as it is."""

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
