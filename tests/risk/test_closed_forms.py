"""The risk in closed form, against simulations that do not use the package."""

import math

import numpy as np
import pytest

from ssinference import DataError, risk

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


def test_gaussian_risk_is_refused_where_it_is_infinite():
    with pytest.raises(DataError, match="finite only from 8 labeled rows"):
        risk.gaussian_risk(nobs=7, nobs_unlabeled=1, n_covariates=5, **VARIANCES)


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
