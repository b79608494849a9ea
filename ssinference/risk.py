"""The risk of the semi-supervised mean, and the best way to spend a budget on rows.

A risk here is the number of labeled rows times the mean squared error, so the sample mean's risk
is the variance of the response. Theorems are numbered as in Zhang, Brown and Cai,
"Semi-supervised inference: general theory and estimation of means".
"""

from __future__ import annotations

import heapq
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ssinference.errors import DataError, counted, warn, whole_number

__all__ = [
    "BudgetSplit",
    "asymptotic_risk",
    "gaussian_risk",
    "oracle_risk",
    "second_order_term",
    "split_budget",
]

_Floats = NDArray[np.float64]


def asymptotic_risk(
    *, nobs: int, nobs_unlabeled: float, residual_variance: float, explained_variance: float
) -> float:
    """Give the large-sample risk of the least squares estimator (Theorems 3 and 6).

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' means are known.
    residual_variance : float
        Variance of the response about its best linear predictor.
    explained_variance : float
        Variance of that predictor. The two variances sum to that of the response.

    Returns
    -------
    float
        ``residual_variance + n / (n + m) * explained_variance``. It leaves out the price of
        fitting the slopes, which `gaussian_risk` and `second_order_term` give.
    """
    n, m = _sizes(nobs, nobs_unlabeled)
    residual = _amount("residual_variance", residual_variance)
    explained = _amount("explained_variance", explained_variance)
    return float(_risk(n, m, 0, residual, explained))


def oracle_risk(
    *, nobs: int, nobs_unlabeled: float, noise_variance: float, surface_variance: float
) -> float:
    """Give the risk of an estimator that knows E(y | x) up to a constant (section 3.1).

    It is exact for ``"y ~ 1"`` with that surface as the offset, and it is the limit that a series
    or a learner can approach.

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' distribution is known.
    noise_variance : float
        Variance of ``y - E(y | x)``.
    surface_variance : float
        Variance of ``E(y | x)``.

    Returns
    -------
    float
        ``noise_variance + n / (n + m) * surface_variance``.
    """
    n, m = _sizes(nobs, nobs_unlabeled)
    noise = _amount("noise_variance", noise_variance)
    surface = _amount("surface_variance", surface_variance)
    return float(_risk(n, m, 0, noise, surface))


def gaussian_risk(
    *,
    nobs: int,
    nobs_unlabeled: float,
    n_covariates: int,
    residual_variance: float,
    explained_variance: float,
) -> float:
    """Give the exact risk when response and covariates are jointly normal (Proposition 2).

    Parameters
    ----------
    nobs : int
        Labeled rows, n.
    nobs_unlabeled : int or math.inf
        Unlabeled rows, m; infinite when the covariates' means are known.
    n_covariates : int
        Slopes fitted, p. The constant does not count.
    residual_variance : float
        Variance of the response about its regression on the covariates.
    explained_variance : float
        Variance of that regression. The two variances sum to that of the response.

    Returns
    -------
    float
        `asymptotic_risk` plus ``m / (n + m) * p / (n - p - 2) * residual_variance``.

    Raises
    ------
    DataError
        If there are unlabeled rows and n is below p + 3, where the risk is not finite.
    """
    n, m = _sizes(nobs, nobs_unlabeled)
    p = whole_number("n_covariates", n_covariates, least=0)
    residual = _amount("residual_variance", residual_variance)
    explained = _amount("explained_variance", explained_variance)
    if m == 0:
        return residual + explained
    if p > 0 and n < p + 3:
        raise DataError(
            f"with {counted(p, 'covariate')} the risk is finite only from {p + 3:,} labeled rows "
            f"on, and nobs is {n:,}; use more rows or fewer covariates"
        )
    return float(_risk(n, m, p, residual, explained))


def second_order_term(
    endog: ArrayLike,
    exog: ArrayLike,
    *,
    nobs: int | None = None,
    nobs_unlabeled: float = math.inf,
) -> float:
    """Estimate the 1/n term of the risk from labeled rows, for any design (Theorem 5).

    The rows stand in for the population: every moment in the term is replaced by its average over
    them. Add the result to `asymptotic_risk`.

    Parameters
    ----------
    endog : array_like, shape (rows,)
        The response, without gaps.
    exog : array_like, shape (rows,) or (rows, p)
        Numeric covariates, without gaps. Constant and aliased columns do not count.
    nobs : int, optional
        Labeled rows, n, at which to take the term. The default is the number of rows given.
    nobs_unlabeled : int or math.inf, default math.inf
        Unlabeled rows, m. The theorem covers the default; a finite m extends its expansion.

    Returns
    -------
    float
        The term, which is ``p**2 * A / n`` in the theorem's notation. It can be negative.

    Warns
    -----
    DataWarning
        If p squared exceeds the rows given or n, or the term is over half the asymptotic risk.
        The terms left out may then be as large as this one.

    Notes
    -----
    The paper prints the squared Frobenius norm of ``inv(Sigma) @ Sigma_delta1``, which changes
    with the units of the covariates. The trace of that matrix's square, used here, is what its
    proof derives. The term rests on moments up to the fourth order, so a few hundred rows with
    skewed covariates or uneven noise give only its rough size.
    """
    y, x = _labeled_arrays(endog, exog)
    rows = len(y)
    n, m = _sizes(rows if nobs is None else nobs, nobs_unlabeled)
    z = _whitened(x)
    p = z.shape[1]
    if min(rows, n) < p + 2:
        what = f"endog has {counted(rows, 'row')}" if rows < p + 2 else f"nobs is {n:,}"
        raise DataError(
            f"{what}, too few to fit a constant and {counted(p, 'slope')} and leave a residual; "
            "use more rows or fewer covariates"
        )

    y = y - y.mean()
    slopes = z.T @ y / rows
    fitted = z @ slopes
    delta = y - fitted
    residual = np.mean(delta**2)
    radius = np.sum(z**2, axis=1)
    curvature = (z.T * delta) @ z / rows  # E(delta z z'), zero when E(y | x) is linear
    skewness = radius @ z / rows  # E(|z|^2 z)
    spread = np.mean(delta**2 * radius)
    bend = np.sum(curvature**2)

    # The error is a first-order mean plus the slopes' error times a gap in means. These are the
    # square of that product, its covariance with the mean residual, and what a finite m adds.
    square = np.trace(curvature) ** 2 + bend + spread
    cross = bend - spread + (delta**2 @ z / rows) @ skewness + p * residual
    finite = spread + 2 * (
        np.mean(fitted * (np.sum(z @ curvature * z, axis=1) - delta * radius))
        + slopes @ curvature @ skewness
    )
    share = n / (n + m)
    term = float((1 - share) * ((1 - share) * square + 2 * cross + share * finite) / n)

    leading = residual + share * slopes @ slopes
    if m > 0 and p**2 > min(rows, n):
        warn(
            f"the second-order term needs many more rows than the square of the {p:,} covariates, "
            f"and has {min(rows, n):,}; it may be far off, so check the risk by simulation"
        )
    elif abs(term) > leading / 2 and residual > 1e-24 * np.mean(y**2):
        warn(
            f"the second-order term is {abs(term) / leading:.0%} of the asymptotic risk, so later "
            "terms matter too and it may be far off; check the risk by simulation"
        )
    return term


@dataclass(frozen=True)
class BudgetSplit:
    """The rows that `split_budget` would buy.

    Attributes
    ----------
    nobs : int
        Labeled rows.
    nobs_unlabeled : int or math.inf
        Unlabeled rows; infinite if they are free and worth using.
    cost : float
        What those rows cost, at most the budget.
    mean_squared_error : float
        The estimator's mean squared error with those rows: its risk over `nobs`.
    supervised_mean_squared_error : float
        That of the sample mean, with the whole budget spent on labeled rows.
    """

    nobs: int
    nobs_unlabeled: float
    cost: float
    mean_squared_error: float
    supervised_mean_squared_error: float


def split_budget(
    budget: float,
    *,
    labeled_cost: float,
    unlabeled_cost: float,
    n_covariates: int,
    residual_variance: float,
    explained_variance: float,
) -> BudgetSplit:
    """Find the whole numbers of labeled and unlabeled rows with the least mean squared error.

    The error is that of `gaussian_risk`, so it counts the price of fitting the slopes. For other
    designs it is right to first order.

    Parameters
    ----------
    budget : float
        The most that may be spent.
    labeled_cost : float
        The whole cost of one labeled row: its covariates and its label.
    unlabeled_cost : float
        The cost of one unlabeled row. It may be 0.
    n_covariates : int
        Slopes to be fitted. With 0 the error is that of `asymptotic_risk` or `oracle_risk`.
    residual_variance : float
        Variance of the response about its regression on the covariates.
    explained_variance : float
        Variance of that regression. Only the ratio of the two variances decides the split.

    Returns
    -------
    BudgetSplit
        It has no unlabeled rows unless they lower the error. It has at least 2 labeled rows, and
        at least ``n_covariates + 3`` beside unlabeled ones if there are slopes to fit.

    Raises
    ------
    DataError
        If the budget buys fewer than 2 labeled rows, or over a billion.
    """
    budget = _amount("budget", budget)
    labeled_cost = _amount("labeled_cost", labeled_cost)
    unlabeled_cost = _amount("unlabeled_cost", unlabeled_cost)
    p = whole_number("n_covariates", n_covariates, least=0)
    residual = _amount("residual_variance", residual_variance)
    explained = _amount("explained_variance", explained_variance)
    if labeled_cost == 0:
        raise DataError("labeled_cost is 0, so there is nothing to split: label every row")
    funds = budget * (1 + 1e-14)  # so that 0.3 buys three rows at 0.1
    if funds / labeled_cost > 1e9:
        raise DataError(
            f"a budget of {budget:g} buys over a billion labeled rows at {labeled_cost:g} each; "
            "give the budget and the costs in the same unit"
        )
    most = math.floor(funds / labeled_cost)
    if most < 2:
        raise DataError(
            f"a budget of {budget:g} buys {counted(most, 'labeled row')} at {labeled_cost:g} "
            "each, and an estimate with a standard error needs 2"
        )

    def affordable(n: Any) -> Any:
        if unlabeled_cost == 0:
            return np.full(np.shape(n), math.inf)
        return np.floor(np.maximum(funds - n * labeled_cost, 0) / unlabeled_cost)

    def bound(low: int, high: int) -> float:
        # No n from low to high does better: each part of the error is taken at its own best end.
        fitting = _risk(high, affordable(high), p, residual, 0.0) / high
        return float(fitting + explained / (high + affordable(low)))

    # At a given n the error is monotone in m, so m is 0 or all that the rest buys. Rounding makes
    # the error jagged in n, so every n that a bound does not rule out is tried.
    supervised = (residual + explained) / most
    best, best_n, best_m = supervised, most, 0.0
    fewest = p + 3 if p else 2
    ranges = [(0.0, fewest, most)] if fewest <= most and unlabeled_cost < labeled_cost else []
    while ranges and ranges[0][0] < best:
        _, low, high = heapq.heappop(ranges)
        if high - low > 1024:
            middle = (low + high) // 2
            for part in (low, middle), (middle + 1, high):
                heapq.heappush(ranges, (bound(*part), *part))
            continue
        n = np.arange(low, high + 1, dtype=float)
        m = affordable(n)
        errors = _risk(n, m, p, residual, explained) / n
        at = np.argmin(errors)
        if errors[at] < best * (1 - 1e-14):  # a tie is not to be settled by rounding error
            best, best_n, best_m = float(errors[at]), int(n[at]), float(m[at])

    cost = best_n * labeled_cost + (best_m * unlabeled_cost if unlabeled_cost else 0.0)
    return BudgetSplit(
        nobs=best_n,
        nobs_unlabeled=int(best_m) if math.isfinite(best_m) else math.inf,
        cost=min(cost, budget),
        mean_squared_error=best,
        supervised_mean_squared_error=supervised,
    )


def _risk(n: Any, m: Any, p: int, residual: float, explained: float) -> Any:
    """Proposition 2, for numbers or arrays; p = 0 leaves the first-order risk."""
    share = n / (n + m)
    fitting = p * residual / (n - p - 2) if p else 0.0
    return residual + (1 - share) * fitting + share * explained


def _whitened(x: _Floats) -> _Floats:
    """Give columns of mean 0 and identity covariance that span the same fits as x."""
    size = np.max(np.abs(x), axis=0)
    x = x / np.where(size > 0, size, 1.0)
    x = x - x.mean(axis=0)
    scale = np.sqrt(np.mean(x**2, axis=0))
    varies = scale > 1e-14  # below this a column is a constant and its rounding error
    if not varies.any():
        return x[:, :0]
    # Equal scales first, so that units do not decide what counts as aliased.
    basis, singular, _ = np.linalg.svd(x[:, varies] / scale[varies], full_matrices=False)
    rounding = 1e-15 / scale[varies].min()
    return basis[:, singular > singular[0] * min(max(1e-10, rounding), 1e-3)] * math.sqrt(len(x))


def _labeled_arrays(endog: ArrayLike, exog: ArrayLike) -> tuple[_Floats, _Floats]:
    """Check the labeled rows, and give the response as a vector and the covariates as a matrix."""
    y, x = _matrix("endog", endog), _matrix("exog", exog)
    if y.shape[1] != 1:
        raise DataError(f"endog has {y.shape[1]} columns; give one response at a time")
    if len(y) != len(x):
        raise DataError(f"endog has {counted(len(y), 'row')} and exog has {len(x):,}")
    indexes = [v.index for v in (endog, exog) if isinstance(v, (pd.Series, pd.DataFrame))]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise DataError("endog and exog have different indexes; align their rows first")
    return y[:, 0], x


def _matrix(name: str, values: Any) -> _Floats:
    try:
        if isinstance(values, (pd.Series, pd.DataFrame)):
            values = values.astype(float)  # turns pandas' NA into NaN
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array: _Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold real numbers ({error}); code categories as 0/1 columns"
        ) from error
    if array.ndim not in (1, 2) or len(array) == 0:
        raise DataError(
            f"{name} must be a vector or a matrix with rows; it has shape {array.shape}"
        )
    array = np.asarray(array[:, None] if array.ndim == 1 else array)
    bad = int(np.sum(~np.isfinite(array).all(axis=1)))
    if bad:
        raise DataError(
            f"{name} has missing or infinite values in {counted(bad, 'row')}; "
            "give the complete labeled rows only"
        )
    return array


def _sizes(nobs: int, nobs_unlabeled: float) -> tuple[int, float]:
    n = whole_number("nobs", nobs, least=1)
    if isinstance(nobs_unlabeled, numbers.Real) and nobs_unlabeled == math.inf:
        return n, math.inf
    return n, whole_number("nobs_unlabeled", nobs_unlabeled, least=0)


def _amount(name: str, value: Any) -> float:
    if not (_is_finite(value) and value >= 0):
        raise DataError(f"{name} must be a finite number, 0 or more; got {value!r}")
    return float(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
