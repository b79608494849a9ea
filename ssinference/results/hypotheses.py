"""Wald tests of linear hypotheses, returned as statsmodels returns them."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from ssinference.design.constraints import linear_constraint
from ssinference.errors import DataError, warn
from ssinference.estimation import Array
from ssinference.results.estimates import Estimates


def _contrasts(estimates: Estimates, hypothesis: Any) -> tuple[Estimates, Array]:
    """Return the hypothesis' left-hand sides, and their standardised distances from its right."""
    matrix, values = linear_constraint(hypothesis, estimates.names)
    contrasts = estimates.combined([""] * len(matrix), matrix)
    if not (contrasts.bse > 0).all():
        raise DataError(f"The hypothesis {hypothesis!r} is about an estimate that has no variance.")
    return contrasts, (contrasts.params - values) / contrasts.bse


def t_test(estimates: Estimates, hypothesis: Any, use_t: bool) -> ContrastResults:
    """Test each constraint by itself."""
    contrasts, statistics = _contrasts(estimates, hypothesis)
    df = contrasts.df if np.ptp(contrasts.df) else contrasts.df[0]
    shared = {"effect": contrasts.params, "sd": contrasts.bse, "df_denom": df}
    if use_t:
        return ContrastResults(t=statistics, **shared)
    return ContrastResults(statistic=statistics, distribution="norm", **shared)


def wald_test(estimates: Estimates, hypothesis: Any, use_f: bool, scalar: bool) -> ContrastResults:
    """Test the constraints together."""
    contrasts, statistics = _contrasts(estimates, hypothesis)
    # The correlation matrix has a rank that does not depend on the estimates' units.
    sizes, axes = np.linalg.eigh(contrasts.cov / np.outer(contrasts.bse, contrasts.bse))
    real = sizes > 1e-12 * sizes.max()
    rank = int(real.sum())
    if rank < len(sizes):
        warn(
            f"Only {rank} of the {len(sizes)} constraints are independent; the test has {rank} df."
        )
    statistic = float(np.sum((statistics @ axes[:, real]) ** 2 / sizes[real]))
    shaped = statistic if scalar else np.array([[statistic]])
    if use_f:
        return ContrastResults(F=shaped / rank, df_denom=contrasts.df.min(), df_num=rank)
    return chi_squared(shaped, rank)


def chi_squared(statistic: float | Array, df: int) -> ContrastResults:
    """Wrap a chi-squared statistic."""
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
