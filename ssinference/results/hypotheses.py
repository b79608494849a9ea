"""Wald tests of linear hypotheses, returned as statsmodels returns them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ssinference.core import Array
from ssinference.core.estimates import Estimates
from ssinference.core.matrices import dense
from ssinference.errors import DataError, warn
from ssinference.formula.constraints import linear_constraint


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


def wald_test(
    estimates: Estimates, hypothesis: Any, use_f: bool, scalar: bool, clustered: bool
) -> ContrastResults:
    """Test the constraints together."""
    contrasts, statistics = _contrasts(estimates, hypothesis)
    # The correlation matrix has a rank that does not depend on the estimates' units.
    sizes, axes = np.linalg.eigh(dense(contrasts.cov) / np.outer(contrasts.bse, contrasts.bse))
    real = sizes > 1e-12 * sizes.max()
    rank = int(real.sum())
    df = contrasts.df.min()
    if clustered and np.linalg.matrix_rank(linear_constraint(hypothesis, estimates.names)[0]) > df:
        raise DataError(
            f"With {df + 1:.0f} labeled clusters, at most {df:.0f} constraints can be tested "
            "together. Test fewer."
        )
    if rank < len(sizes):
        warn(f"Only {rank} of the {len(sizes)} constraints are independent, and those are tested.")
    statistic = float(np.sum((statistics @ axes[:, real]) ** 2 / sizes[real]))
    if clustered and rank > 1:  # Hotelling's scaling, as the covariance rests on few clusters
        statistic, df = statistic * (df - rank + 1) / df, df - rank + 1
        if not use_f:
            pvalue = stats.f.sf(statistic / rank, rank, df)
            statistic = float(stats.chi2.isf(max(pvalue, 1e-300), rank))
    shaped = statistic if scalar else np.array([[statistic]])
    if use_f:
        return ContrastResults(F=shaped / rank, df_denom=df, df_num=rank)
    return chi_squared(shaped, rank)


def chi_squared(statistic: float | Array, df: int) -> ContrastResults:
    """Wrap a chi-squared statistic."""
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
