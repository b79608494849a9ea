"""The second-order term, against exact enumeration and the Gaussian risk."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

from ssinference import DataError, DataWarning, risk

VARIANCES = {"residual_variance": 2.0, "explained_variance": 3.0}


def exact_second_order(y, x, chances, n, ratio):
    """n times (risk - asymptotic risk), summed over every sample from a population of atoms."""
    mean = n * chances[:-1]
    reach = 6.5 * np.sqrt(mean * (1 - chances[:-1]))
    axes = [np.arange(max(int(c - r), 1), int(c + r) + 2) for c, r in zip(mean, reach, strict=True)]
    counts = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    counts = np.column_stack([counts, n - counts.sum(axis=1)])
    counts = counts[counts[:, -1] > 0]
    weights = np.exp(gammaln(n + 1) - gammaln(counts + 1).sum(axis=1) + counts @ np.log(chances))
    likely = weights > 1e-14
    counts = counts[likely]
    weights = weights[likely]

    y = y - chances @ y
    x = x - chances @ x
    design = np.column_stack([np.ones(len(y)), x])
    gram = np.tensordot(counts, design[:, :, None] * design[:, None, :], 1)
    fits = np.linalg.solve(gram, ((counts * y) @ design)[..., None])[..., 0]
    covariance = (x.T * chances) @ x
    share = 1 / (1 + ratio)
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
    x = np.array(x, float)
    y = np.array([1.0, -2.0, 3.0, 9.0])
    copies = np.array([4, 2, 2, 2])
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


def test_second_order_term_warns_of_many_covariates(skewed):
    y, x = skewed
    with pytest.warns(DataWarning, match="square of the 3 covariates"):
        risk.second_order_term(y, x, nobs=8)


def test_second_order_term_warns_when_it_is_large(skewed):
    _, x = skewed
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


def test_second_order_term_refuses_too_small_a_nobs(skewed):
    y, x = skewed
    with pytest.raises(DataError, match="nobs is 4, too few"):
        risk.second_order_term(y, x, nobs=4)
