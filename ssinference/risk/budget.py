"""The best way to spend a budget on labeled and unlabeled rows."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.errors import DataError, counted, whole_number
from ssinference.risk.formulas import exact_risk, fewest_labels_to_fit, non_negative

_ROUNDING = 1e-14  # relative differences below this are rounding error
_MOST_AT_ONCE = 1024  # a range of n that is no longer than this is tried whole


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

    Examples
    --------
    >>> from ssinference import risk
    >>> costs = {"labeled_cost": 5, "unlabeled_cost": 0.1}
    >>> variances = {"residual_variance": 1, "explained_variance": 3}
    >>> split = risk.split_budget(1000, n_covariates=2, **costs, **variances)
    >>> print(f"{split.mean_squared_error:.4f}, {split.supervised_mean_squared_error:.4f}")
    0.0077, 0.0200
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

    Examples
    --------
    >>> from ssinference import risk
    >>> costs = {"labeled_cost": 5, "unlabeled_cost": 0.1}
    >>> variances = {"residual_variance": 1, "explained_variance": 3}
    >>> split = risk.split_budget(1000, n_covariates=2, **costs, **variances)
    >>> split.nobs, split.nobs_unlabeled
    (164, 1800)
    """
    budget = non_negative("budget", budget)
    labeled_cost = non_negative("labeled_cost", labeled_cost)
    unlabeled_cost = non_negative("unlabeled_cost", unlabeled_cost)
    p = whole_number("n_covariates", n_covariates, least=0)
    residual = non_negative("residual_variance", residual_variance)
    explained = non_negative("explained_variance", explained_variance)
    if labeled_cost == 0:
        raise DataError("labeled_cost is 0, so there is nothing to split. Label every row.")
    funds = budget * (1 + _ROUNDING)  # so that 0.3 buys three rows at 0.1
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

    problem = _BudgetProblem(funds, labeled_cost, unlabeled_cost, p, residual, explained)
    supervised = _Split(n=most, m=0.0, error=(residual + explained) / most)
    best = supervised
    fewest = fewest_labels_to_fit(p)
    if fewest <= most and unlabeled_cost < labeled_cost:
        best = problem.search(fewest, most, to_beat=supervised)

    cost = best.n * labeled_cost
    if unlabeled_cost:  # free rows may be infinitely many
        cost += best.m * unlabeled_cost
    return BudgetSplit(
        nobs=best.n,
        nobs_unlabeled=int(best.m) if math.isfinite(best.m) else math.inf,
        cost=min(cost, budget),
        mean_squared_error=best.error,
        supervised_mean_squared_error=supervised.error,
    )


@dataclass(frozen=True)
class _Split:
    """Numbers of labeled and unlabeled rows, and their mean squared error."""

    n: int
    m: float
    error: float


@dataclass(frozen=True)
class _BudgetProblem:
    """To minimise exact_risk(n, m) / n, while n labeled and m unlabeled rows fit the funds.

    At a given n the error is monotone in m, so m is 0 or all that the rest buys.
    """

    funds: float
    labeled_cost: float
    unlabeled_cost: float
    p: int
    residual: float
    explained: float

    def search(self, fewest: int, most: int, to_beat: _Split) -> _Split:
        """Return the best split with n in a range, or `to_beat` if none is better.

        Rounding m down makes the error jagged in n. So this is branch and bound: every n is tried
        that a lower bound on its range does not rule out.
        """
        best = to_beat
        ranges = [(0.0, fewest, most)]  # a heap of (lower bound, least n, greatest n)
        while ranges:
            bound, low, high = heapq.heappop(ranges)
            if bound >= best.error:
                break
            if high - low > _MOST_AT_ONCE:
                middle = (low + high) // 2
                for start, end in (low, middle), (middle + 1, high):
                    heapq.heappush(ranges, (self._lower_bound(start, end), start, end))
                continue
            candidate = self._best_between(low, high)
            if candidate.error < best.error * (1 - _ROUNDING):  # rounding must not settle a tie
                best = candidate
        return best

    def _unlabeled_rows(self, n: Any) -> Any:
        """Return the m that the funds buy beside n, for a number or an array."""
        if self.unlabeled_cost == 0:
            return np.full(np.shape(n), math.inf)
        funds_left = np.maximum(self.funds - n * self.labeled_cost, 0)
        return np.floor(funds_left / self.unlabeled_cost)

    def _lower_bound(self, low: int, high: int) -> float:
        """Return an error that no n in a range beats, by taking each part at its own best end."""
        least_m = self._unlabeled_rows(high)
        most_m = self._unlabeled_rows(low)
        residual_part = exact_risk(high, least_m, self.p, self.residual, explained=0.0) / high
        explained_part = self.explained / (high + most_m)
        return float(residual_part + explained_part)

    def _best_between(self, low: int, high: int) -> _Split:
        n = np.arange(low, high + 1, dtype=float)
        m = self._unlabeled_rows(n)
        errors = exact_risk(n, m, self.p, self.residual, self.explained) / n
        best = np.argmin(errors)
        return _Split(int(n[best]), float(m[best]), float(errors[best]))
