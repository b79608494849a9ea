"""Tests of linear hypotheses R params = q, returned as statsmodels returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ssinference.arrays import Array
from ssinference.arrays.matrices import dense
from ssinference.errors import DataError, listing, warn
from ssinference.formula.patsy_adapter import linear_constraint
from ssinference.inference.estimates import Estimates
from ssinference.inference.guarded import Guard
from ssinference.inference.infer import Inference
from ssinference.inference.intervals import Interval
from ssinference.inference.pointwise import LOWER, Pointwise, critical_values
from ssinference.inference.transforms import Linear

_LEAST_PVALUE = 1e-300  # a smaller one has no finite statistic


class Contrasts(ContrastResults):
    """Tests of one constraint each, whose p-values and limits are those of some intervals."""

    def __init__(
        self, contrasts: Estimates, nulls: Array, intervals: Pointwise, alternative: str
    ) -> None:
        statistics = (contrasts.params - nulls) / np.where(contrasts.bse > 0, contrasts.bse, np.nan)
        shared = {"effect": contrasts.params, "sd": contrasts.bse}
        if intervals.df is None:
            df = _one_if_equal(contrasts.df)
            super().__init__(statistic=statistics, distribution="norm", df_denom=df, **shared)
        else:
            super().__init__(t=statistics, df_denom=_one_if_equal(intervals.df), **shared)
        self._intervals = intervals
        self._sides = Interval(alternative=alternative)
        self.pvalue = np.squeeze(intervals.pvalues(nulls, self._sides.only_limit))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits of each constraint's left-hand side."""
        interval = replace(self._sides, alpha=alpha)
        limits = self._intervals.limits(interval.tail, alpha)
        return interval.with_open_end(limits, self._intervals.support)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        """Return statsmodels' table, whose headings show a one-sided test as such."""
        table = super().summary(xname, alpha, title)
        if self._sides.only_limit is not None:
            pvalue, lower, upper = table[0][-3:]
            sign = ">" if self._sides.only_limit == LOWER else "<"
            pvalue.data = f"P{sign}{table[0][-4].data}"
            levels = replace(self._sides, alpha=alpha).levels
            lower.data = f"[{levels[0]:g}"
            upper.data = f"{levels[1]:g}]"
        return table


def t_test(estimates: Estimates, hypothesis: Any, use_t: bool, alternative: str) -> Contrasts:
    """Test each constraint by itself, by its standard error."""
    matrix, nulls = linear_constraint(hypothesis, estimates.names)
    contrasts = estimates.combined([""] * len(matrix), matrix)
    _require_variance(contrasts.bse, hypothesis)
    walds = Pointwise(contrasts.params, contrasts.bse, contrasts.df if use_t else None)
    return Contrasts(contrasts, nulls, walds, alternative)


def guarded_t_test(inference: Inference, hypothesis: Any, alternative: str) -> Contrasts:
    """Test each constraint by itself, by its guarded interval."""
    matrix, nulls = linear_constraint(hypothesis, inference.estimates.names)
    contrasts = _combined(inference, matrix)
    guard = contrasts.require_guard()
    if guard.robust.bounds is None:  # bounds of their own need no standard error
        _require_variance(guard.spread.diagonal(), hypothesis)
    return Contrasts(contrasts.estimates, nulls, guard.pointwise, alternative)


def wald_test(
    estimates: Estimates, hypothesis: Any, use_f: bool, scalar: bool, clustered: bool
) -> ContrastResults:
    """Test the constraints together by d' V^-1 d, where d = R params - q has the covariance V."""
    matrix, nulls = linear_constraint(hypothesis, estimates.names)
    contrasts = estimates.combined([""] * len(matrix), matrix)
    _require_variance(contrasts.bse, hypothesis)
    df = contrasts.joint_df
    if clustered:
        _require_clusters(matrix, df)
    distances = contrasts.params - nulls
    weights, rank = _solve(dense(contrasts.cov), distances)
    statistic = float(weights @ distances)
    hotelling = clustered and rank > 1
    if hotelling:
        statistic, df = _hotelling(statistic, rank, df)
    if hotelling and not use_f:
        statistic = _as_chi_squared(statistic, rank, df)
    return _joint_result(statistic, rank, df, use_f, scalar)


def guarded_wald_test(
    inference: Inference, hypothesis: Any, use_f: bool, scalar: bool, clustered: bool
) -> ContrastResults:
    """Test the constraints together, by the combination of them that is furthest from its null.

    Wald's statistic d' V^-1 d is the squared t statistic of the combination with weights V^-1 d.
    Here that combination is tested by its guarded interval, and the t statistic with the same
    p-value takes the place of its own. So one constraint gets the p-value of `guarded_t_test`.
    """
    matrix, nulls = linear_constraint(hypothesis, inference.estimates.names)
    contrasts = _combined(inference, matrix)
    guard = contrasts.require_guard()
    design_df = contrasts.estimates.joint_df
    if clustered:
        _require_clusters(matrix, design_df)
    df = guard.robust.df.min()
    weights, rank = _furthest_combination(guard, nulls, hypothesis)
    furthest = _combined(contrasts, weights[None]).require_guard().pointwise
    statistic = _equivalent_t(furthest, float(weights @ nulls)) ** 2
    if clustered:
        statistic, hotelling_df = _hotelling(statistic, rank, design_df)
        df = min(df, hotelling_df)
    if not use_f:
        statistic = _as_chi_squared(statistic, rank, df)
    return _joint_result(statistic, rank, df, use_f, scalar)


def chi_squared(statistic: float | Array, df: int) -> ContrastResults:
    """Wrap a chi-squared statistic."""
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def wald_test_terms(
    results: Any,
    terms: Mapping[str, str],
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combine: Sequence[str],
) -> WaldTestResults:
    """Test that each term's coefficients are all zero. `terms` has each coefficient's term."""
    identity = np.eye(len(terms))
    term_of = np.array(list(terms.values()))
    tests = [(term, identity[term_of == term]) for term in dict.fromkeys(terms.values())]
    if skip_single:
        tests = [(term, matrix) for term, matrix in tests if len(matrix) > 1]
    for part in combine:
        holding = [part in term for term in term_of]
        if not any(holding):
            raise DataError(f"No term has {part!r} in it. The terms are {listing(dict(tests))}.")
        tests.append((part, identity[holding]))
    rows = {}
    for name, matrix in [*tests, *extra]:
        test = results.wald_test(matrix)
        freedom = [test.df_num, test.df_denom] if results.use_t else [test.df_denom]
        rows[name] = [test.statistic, float(test.pvalue), *freedom]
    columns = ["statistic", "pvalue", "df_constraint"]
    if results.use_t:
        columns.append("df_denom")
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).astype({"df_constraint": int})
    return WaldTestResults(None, "F" if results.use_t else "chi2", None, table=table)


def _combined(inference: Inference, matrix: Array) -> Inference:
    return inference.transformed(Linear([""] * len(matrix), matrix))


def _one_if_equal(df: Array) -> Any:
    return df if np.ptp(df) else df[0]


def _require_variance(spread: Array, hypothesis: Any) -> None:
    if not (spread > 0).all():
        raise DataError(f"The hypothesis {hypothesis!r} is about an estimate that has no variance.")


def _require_clusters(matrix: Array, df: float) -> None:
    if np.linalg.matrix_rank(matrix) >= df + 1:
        raise DataError(
            f"With {df + 1:.3g} labeled clusters, or their equivalent, at most {np.ceil(df):.0f} "
            "constraints can be tested together. Test fewer."
        )


def _solve(cov: Array, distances: Array) -> tuple[Array, int]:
    """Return V^-1 d, by a generalised inverse if need be, and the rank of V."""
    errors = np.sqrt(cov.diagonal())
    # The correlation matrix has a rank that does not depend on the estimates' units.
    eigenvalues, axes = np.linalg.eigh(cov / np.outer(errors, errors))
    real = eigenvalues > 1e-12 * eigenvalues.max()
    rank = int(real.sum())
    if rank < len(cov):
        warn(f"Only {rank} of the {len(cov)} constraints are independent, and those are tested.")
    along_axes = (distances / errors) @ axes[:, real]
    return axes[:, real] @ (along_axes / eigenvalues[real]) / errors, rank


def _furthest_combination(guard: Guard, nulls: Array, hypothesis: Any) -> tuple[Array, int]:
    """Return the weights of the combination with the largest t, and the number of constraints."""
    if len(nulls) == 1 and guard.robust.bounds is not None:  # it needs no standard error
        return np.ones(1), 1
    cov = dense(guard.spread)
    _require_variance(cov.diagonal(), hypothesis)
    weights, rank = _solve(cov, guard.robust.params - nulls)
    if not weights.any():  # the estimates are the nulls, so every combination's t is 0
        return np.eye(len(weights))[0], rank
    return weights / np.abs(weights).max(), rank


def _equivalent_t(guarded: Pointwise, null: float) -> float:
    """Return the t statistic that has one estimate's guarded p-value."""
    pvalue = max(guarded.pvalues(null)[0], _LEAST_PVALUE)
    if pvalue == _LEAST_PVALUE and guarded.bse[0] > 0:
        return float(abs(guarded.params[0] - null) / guarded.bse[0])
    return float(critical_values(guarded.df, pvalue / 2)[0])


def _hotelling(statistic: float, rank: int, df: float) -> tuple[float, float]:
    """Rescale Wald's statistic, whose covariance rests on df + 1 clusters; return its df too."""
    remaining = df - rank + 1
    return statistic * remaining / df, remaining


def _as_chi_squared(statistic: float, rank: int, df: float) -> float:
    """Return the chi-squared statistic with the p-value that statistic / rank has on F."""
    pvalue = stats.f.sf(statistic / rank, rank, df)
    return float(stats.chi2.isf(max(pvalue, _LEAST_PVALUE), rank))


def _joint_result(
    statistic: float, rank: int, df: float, use_f: bool, scalar: bool
) -> ContrastResults:
    shaped = statistic if scalar else np.array([[statistic]])
    if use_f:
        return ContrastResults(F=shaped / rank, df_denom=df, df_num=rank)
    return chi_squared(shaped, rank)
