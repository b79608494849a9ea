"""A p-value is below a level just when the interval of that level leaves out the null."""

import numpy as np
import pytest

from ssinference.inference.pointwise import LOWER, UPPER, Pointwise


@pytest.mark.parametrize("limit", [None, LOWER, UPPER])
@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.45, 0.55, 0.9])
def test_the_p_value_inverts_the_formula(limit, alpha):
    rng = np.random.default_rng(0)
    count = 4000
    floor = rng.choice([0, 0.02, 0.3], count)
    intervals = Pointwise(
        params=rng.uniform(-0.2, 1.2, count),
        bse=np.where(floor > 0, rng.choice([0, 0.1], count), 0.1),
        df=rng.choice([1, 4.5, 200], count),
        skewness=rng.uniform(-1, 1, count),
        floor=floor,
        support=(rng.choice([-np.inf, 0], count), rng.choice([1, np.inf], count)),
    )
    null = rng.choice([-0.1, 0, 0.3, 0.9, 1, 1.1], count)
    lower, upper = intervals.limits(alpha / 2 if limit is None else alpha, alpha)
    excluded = {LOWER: null < lower, UPPER: upper < null, None: (null < lower) | (upper < null)}
    np.testing.assert_array_equal(intervals.pvalues(null, limit) < alpha, excluded[limit])
