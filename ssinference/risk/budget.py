"""The best way to spend a budget on labeled and unlabeled rows."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.errors import DataError, counted, whole_number
from ssinference.risk.arguments import amount
from ssinference.risk.formulas import exact_risk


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
    budget = amount("budget", budget)
    labeled_cost = amount("labeled_cost", labeled_cost)
    unlabeled_cost = amount("unlabeled_cost", unlabeled_cost)
    p = whole_number("n_covariates", n_covariates, least=0)
    residual = amount("residual_variance", residual_variance)
    explained = amount("explained_variance", explained_variance)
    if labeled_cost == 0:
        raise DataError("labeled_cost is 0, so there is nothing to split. Label every row.")
    funds = budget * (1 + 1e-14)  # so that 0.3 buys three rows at 0.1
    if funds / labeled_cost > 1e9:
        raise DataError(
            f"A budget of {budget:g} buys over a billion labeled rows at {labeled_cost:g} each. "
            "Give the budget and the costs in the same unit."
        )
    most = math.floor(funds / labeled_cost)
    if most < 2:
        raise DataError(
            f"A budget of {budget:g} buys {counted(most, 'labeled row')} at {labeled_cost:g} "
            "each, and an estimate with a standard error needs 2."
        )

    def affordable(n: Any) -> Any:
        if unlabeled_cost == 0:
            return np.full(np.shape(n), math.inf)
        return np.floor(np.maximum(funds - n * labeled_cost, 0) / unlabeled_cost)

    def bound(low: int, high: int) -> float:
        # No n from low to high does better: each part of the error is taken at its own best end.
        fitting = exact_risk(high, affordable(high), p, residual, 0.0) / high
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
        errors = exact_risk(n, m, p, residual, explained) / n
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
