"""Risk formulas against simulation, exact enumeration and brute force, all without the package."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

from ssinference import DataError, DataWarning, risk

VARIANCES = {"residual_variance": 2.0, "explained_variance": 3.0}


def estimates(y, x, mean_x):
    """The least squares estimate for each replication along the first axis."""
    centred = x - x.mean(axis=1, keepdims=True)
    across = centred.transpose(0, 2, 1)
    slopes = np.linalg.solve(across @ centred, across @ y[..., None])[..., 0]
    return y.mean(axis=1) + np.sum(slopes * (mean_x - x.mean(axis=1)), axis=1)


def assert_within_error(losses, expected):
    assert abs(losses.mean() - expected) < 3.5 * losses.std() / math.sqrt(len(losses))


@pytest.mark.parametrize("m", [0, 10, 60, math.inf])
def test_gaussian_risk_matches_simulation(m):
    rng = np.random.default_rng(1)
    reps, n, p = 40_000, 14, 3
    x = rng.standard_normal((reps, n, p))
    y = x.sum(axis=2) + rng.normal(0, 2**0.5, (reps, n))
    mean_x = 0 if m == math.inf else (x.sum(axis=1) + rng.normal(0, m**0.5, (reps, p))) / (n + m)
    expected = risk.gaussian_risk(nobs=n, nobs_unlabeled=m, n_covariates=p, **VARIANCES)
    assert_within_error(n * estimates(y, x, mean_x) ** 2, expected)


def test_gaussian_risk_by_hand():
    def value(n, m, p):
        return risk.gaussian_risk(nobs=n, nobs_unlabeled=m, n_covariates=p, **VARIANCES)

    assert value(12, math.inf, 5) == pytest.approx(4)
    assert value(12, 36, 5) == pytest.approx(2 + 1.5 + 0.75)
    assert value(3, 0, 5) == 5
    assert value(2, 2, 0) == 3.5
    with pytest.raises(DataError, match="finite only from 8 labeled rows"):
        value(7, 1, 5)


@pytest.mark.parametrize("m", [0, 400, math.inf])
def test_asymptotic_and_oracle_risk_match_simulation(m):
    # y = x + x^2 + noise with x uniform on [-1, 1]: var(x) = 1/3 and var(x^2) = 4/45.
    rng = np.random.default_rng(2)
    reps, n = 6000, 400
    x = rng.uniform(-1, 1, (reps, n if m == math.inf else n + m))
    surface = x + x**2 - 1 / 3
    y = surface[:, :n] + rng.normal(0, 0.3, (reps, n))
    mean_x, mean_surface = (0, 0) if m == math.inf else (x.mean(1)[:, None], surface.mean(1))
    sizes = {"nobs": n, "nobs_unlabeled": m}
    assert_within_error(
        n * estimates(y, x[:, :n, None], mean_x) ** 2,
        risk.asymptotic_risk(**sizes, residual_variance=0.09 + 4 / 45, explained_variance=1 / 3),
    )
    assert_within_error(
        n * ((y - surface[:, :n]).mean(axis=1) + mean_surface) ** 2,
        risk.oracle_risk(**sizes, noise_variance=0.09, surface_variance=1 / 3 + 4 / 45),
    )


def exact_second_order(y, x, chances, n, ratio):
    """n times (risk - asymptotic risk), summed over every sample from a population of atoms."""
    mean = n * chances[:-1]
    reach = 6.5 * np.sqrt(mean * (1 - chances[:-1]))
    axes = [np.arange(max(int(c - r), 1), int(c + r) + 2) for c, r in zip(mean, reach, strict=True)]
    counts = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    counts = np.column_stack([counts, n - counts.sum(axis=1)])
    counts = counts[counts[:, -1] > 0]
    weights = np.exp(gammaln(n + 1) - gammaln(counts + 1).sum(axis=1) + counts @ np.log(chances))
    counts, weights = counts[weights > 1e-14], weights[weights > 1e-14]

    y, x = y - chances @ y, x - chances @ x
    design = np.column_stack([np.ones(len(y)), x])
    gram = np.tensordot(counts, design[:, :, None] * design[:, None, :], 1)
    fits = np.linalg.solve(gram, ((counts * y) @ design)[..., None])[..., 0]
    covariance, share = (x.T * chances) @ x, 1 / (1 + ratio)
    # Given the labeled rows, the unlabeled ones add the variance of their mean prediction.
    losses = n * (share * counts @ y / n + (1 - share) * fits[:, 0]) ** 2
    losses += share * (1 - share) * np.sum(fits[:, 1:] @ covariance * fits[:, 1:], axis=1)
    explained = (chances * y) @ x @ np.linalg.solve(covariance, (chances * y) @ x)
    return n * (weights @ losses - chances @ y**2 + (1 - share) * explained)


@pytest.mark.parametrize("ratio", [math.inf, 1, 4])
@pytest.mark.parametrize(
    "x", [[[0], [1], [1], [4]], [[0, 0], [1, 30], [3, 10], [4, 90]]], ids=["one", "two"]
)
def test_second_order_term_matches_exact_enumeration(x, ratio):
    x, y, copies = np.array(x, float), np.array([1.0, -2.0, 3.0, 9.0]), np.array([4, 2, 2, 2])
    small, large = (exact_second_order(y, x, copies / 10, n, ratio) for n in (150, 300))
    term = risk.second_order_term(
        y.repeat(copies), x.repeat(copies, axis=0), nobs=1000, nobs_unlabeled=1000 * ratio
    )
    # Extrapolating in 1/n removes the third-order term.
    assert 1000 * term == pytest.approx(2 * large - small, rel=0.01)


@pytest.fixture
def skewed():
    rng = np.random.default_rng(3)
    x = rng.gamma(4, 0.5, (600, 3))
    return x[:, 0] * x[:, 1] + x[:, 2] * rng.standard_normal(600), x


@pytest.mark.parametrize("m", [math.inf, 900])
def test_second_order_term_ignores_how_covariates_are_coded(skewed, m):
    y, x = skewed
    term = risk.second_order_term(y, x, nobs_unlabeled=m)
    mixed = x @ np.array([[1e6, 2, 0], [0, 1, 1e-7], [3e6, 0, 1e-7]]) + [5, -1e4, 0]
    padded = np.column_stack([np.full(600, 0.1), x, x[:, 0] - x[:, 1] + 1e8, np.zeros(600)])
    for same in mixed, padded, pd.DataFrame(x).convert_dtypes(), x.tolist():
        assert risk.second_order_term(y, same, nobs_unlabeled=m) == pytest.approx(term, rel=1e-6)
    assert risk.second_order_term(7 - 3 * y, x, nobs_unlabeled=m) == pytest.approx(9 * term)


def test_second_order_term_agrees_with_the_gaussian_risk():
    rng = np.random.default_rng(4)
    x = rng.standard_normal((200_000, 3))
    y = x.sum(axis=1) + rng.normal(0, 2**0.5, len(x))
    for m in math.inf, 2000:
        sizes = {"nobs": 1000, "nobs_unlabeled": m}
        exact = risk.gaussian_risk(**sizes, n_covariates=3, **VARIANCES)
        gap = exact - risk.asymptotic_risk(**sizes, **VARIANCES)
        assert risk.second_order_term(y, x, **sizes) == pytest.approx(gap, rel=0.03)


def test_second_order_term_is_zero_when_nothing_is_adjusted(skewed):
    y, x = skewed
    assert risk.second_order_term(y, x, nobs_unlabeled=0) == 0
    assert risk.second_order_term(y, np.ones(600)) == 0
    assert risk.second_order_term(np.ones(600), x) == 0
    assert risk.second_order_term(x.sum(axis=1), x) == pytest.approx(0, abs=1e-20)


def test_second_order_term_warns_outside_its_range(skewed):
    y, x = skewed
    with pytest.warns(DataWarning, match="square of the 3 covariates"):
        risk.second_order_term(y, x, nobs=8)
    with pytest.warns(DataWarning, match="of the asymptotic risk"):
        risk.second_order_term(x[:, 0] ** 2, x[:, 0], nobs=10)


def test_second_order_term_refuses_bad_rows(skewed):
    y, x = skewed
    for endog, exog, cause in [
        (y[:-1], x, "599 rows and exog has 600"),
        (np.r_[np.nan, y[1:]], x, "endog has missing or infinite values in 1 row"),
        (pd.Series([None, *y[1:]], dtype="Float64"), x, "endog has missing"),
        (np.ma.masked_greater(y, 10), x, "endog has missing"),
        (y, ["a"] * 600, "exog must hold real numbers"),
        (y, x + 1j, "exog must hold real numbers"),
        (x, x, "one response at a time"),
        ([], [], "with rows"),
        (y[:4], x[:4], "4 rows, too few"),
        (pd.Series(y)[::-1], pd.DataFrame(x), "different indexes"),
    ]:
        with pytest.raises(DataError, match=cause):
            risk.second_order_term(endog, exog)
    with pytest.raises(DataError, match="nobs is 4, too few"):
        risk.second_order_term(y, x, nobs=4)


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
        money, a, b = Fraction(budget), Fraction(labeled), Fraction(unlabeled)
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


def test_split_corners():
    assert split(105, 10, 0) == risk.BudgetSplit(10, math.inf, 100, 0.1, 1.0)
    assert split(105, 10, 0, explained=0).nobs_unlabeled == 0
    assert (
        split(105, 10, 0, p=7, explained=1).nobs_unlabeled == 0
    )  # slopes cost more than they earn
    assert split(105, 10, 1, p=20).nobs_unlabeled == 0  # too few rows to fit
    assert split(100, 10, 10).nobs_unlabeled == 0
    assert split(10_000, 20, 20, residual=0, explained=1).nobs_unlabeled == 0  # a tie
    assert split(0.3, 0.1, 1).nobs == 3
    assert split(1000, 10, 1, p=4, residual=0).nobs == 7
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


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nobs", 0),
        ("nobs", 10.5),
        ("nobs", math.inf),
        ("nobs", True),
        ("nobs_unlabeled", -1),
        ("nobs_unlabeled", math.nan),
        ("nobs_unlabeled", None),
        ("nobs_unlabeled", np.array([1, 2])),
        ("residual_variance", -1),
        ("explained_variance", math.nan),
        ("explained_variance", "3"),
    ],
)
def test_bad_numbers_are_named(name, value):
    with pytest.raises(DataError, match=f"^{name} must be"):
        risk.asymptotic_risk(**{"nobs": 10, "nobs_unlabeled": 10, **VARIANCES, name: value})
