"""A seed gives the same draws however a processor rounds their covariance."""

import numpy as np
import pytest

from ssinference.arrays.matrices import symmetric_root

FACTORS = {
    "full rank": [[1, 2, 0], [0, 1, 1], [3, 0, 1]],
    "singular": [[1, 1, 2], [0, 1, 1]],
    "equal eigenvalues": np.eye(3),
    "a constant": [[1, 0, 2], [3, 0, 1]],
}


@pytest.fixture(params=FACTORS.values(), ids=FACTORS)
def cov(request):
    factor = np.array(request.param, dtype=float)
    return factor.T @ factor


def test_the_root_has_the_covariance(cov):
    root = symmetric_root(cov)
    np.testing.assert_allclose(root.T @ root, cov, atol=1e-12)


def test_rounding_error_does_not_move_the_root(cov):
    noise = 1e-15 * np.random.default_rng(0).normal(size=cov.shape)
    rounded = symmetric_root(cov + noise @ noise.T + noise + noise.T, rounding=1e-13)
    np.testing.assert_allclose(rounded, symmetric_root(cov), atol=1e-12)
