"""The split of a budget, against brute force and the rule of two-phase sampling."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from ssinference import DataError, risk


def split(budget, labeled, unlabeled, p=0, residual=1, explained=9):
    return risk.split_budget(
        budget,
        labeled_cost=labeled,
        unlabeled_cost=unlabeled,
        n_covariates=p,
        residual_variance=residual,
        explained_variance=explained,
    )


def error(n, m, p, residual, explained):
    fitting = m / (n + m) * p * residual / (n - p - 2) if p and np.any(m) else 0
    return (residual + fitting) / n + explained / (n + m)


def test_split_matches_brute_force_over_every_pair():
    for budget, labeled, unlabeled, p, (residual, explained) in itertools.product(
        ["7", "23.4", "40"],
        ["1", "3.3"],
        ["0.1", "0.7", "1", "5"],
        [0, 1, 6],
        [(1, 9), (1, 1), (5, 0.2), (1, 0), (0, 1)],
    ):
        money, a, b = map(Fraction, (budget, labeled, unlabeled))
        errors = {
            (n, m): error(n, m, p, residual, explained)
            for n in range(2, money // a + 1)
            for m in range((money - n * a) // b + 1 if n > p + 2 or p == 0 else 1)
        }
        got = split(float(money), float(a), float(b), p, residual, explained)
        assert errors[got.nobs, got.nobs_unlabeled] == pytest.approx(min(errors.values()), 1e-12)
        assert got.mean_squared_error == pytest.approx(min(errors.values()), 1e-12)
        assert got.cost == pytest.approx(float(got.nobs * a + got.nobs_unlabeled * b))
        assert got.cost <= float(money)


def test_split_of_a_large_budget_skips_no_better_count():
    rng = np.random.default_rng(5)
    for _ in range(40):
        budget, labeled, unlabeled, p = rng.integers([10**5, 20, 1, 0], [10**6, 60, 20, 400])
        explained = rng.lognormal(0, 2)
        n = np.arange(p + 3, budget // labeled + 1)
        errors = error(n, (budget - n * labeled) // unlabeled, p, 1, explained)
        best = min(errors.min(), (1 + explained) / n[-1])
        got = split(budget, labeled, unlabeled, p, 1, explained)
        assert got.mean_squared_error == pytest.approx(best, rel=1e-12)


def test_split_follows_the_two_phase_sampling_rule():
    # n / (n + m) = sqrt(residual / explained * unlabeled cost / extra cost of a label)
    got = split(1e10, 101, 1)
    assert got.nobs / (got.nobs + got.nobs_unlabeled) == pytest.approx(1 / 30, rel=1e-4)


def test_free_unlabeled_rows_are_taken_without_end():
    assert split(105, 10, 0) == risk.BudgetSplit(10, math.inf, 100, 0.1, 1.0)


@pytest.mark.parametrize(
    ("costs", "guesses"),
    [
        pytest.param((105, 10, 0), {"explained": 0}, id="they explain nothing"),
        pytest.param((105, 10, 0), {"p": 7, "explained": 1}, id="slopes cost more than they earn"),
        pytest.param((105, 10, 1), {"p": 20}, id="too few rows to fit"),
        pytest.param((100, 10, 10), {}, id="a label is free"),
        pytest.param((10_000, 20, 20), {"residual": 0, "explained": 1}, id="a tie"),
    ],
)
def test_unlabeled_rows_are_not_bought_unless_they_help(costs, guesses):
    assert split(*costs, **guesses).nobs_unlabeled == 0


def test_rounding_does_not_lose_a_row():
    assert split(0.3, 0.1, 1).nobs == 3


def test_a_perfect_fit_buys_the_fewest_labels_with_a_finite_risk():
    assert split(1000, 10, 1, p=4, residual=0).nobs == 7


def test_the_counts_are_plain_integers():
    assert type(split(1000, 10, 1).nobs) is type(split(1000, 10, 1).nobs_unlabeled) is int


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((19, 10, 1), "buys 1 labeled row"),
        ((100, 0, 1), "labeled_cost is 0"),
        ((100, 1, -1), "unlabeled_cost must be"),
        ((math.inf, 1, 1), "budget must be"),
        ((1e20, 1, 1), "same unit"),
        ((100, 1, 1, 1.5), "n_covariates must be"),
    ],
)
def test_split_refuses(arguments, cause):
    with pytest.raises(DataError, match=cause):
        split(*arguments)
