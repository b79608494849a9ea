"""What must hold for every row of the table of covariance types."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssinference import SSATE, SSOLS
from ssinference.variance.cov_types import COV_TYPES

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
SANDWICHES = [each for each in COV_TYPES.values() if each.sandwich]
FOR_LEVERAGE = [each for each in SANDWICHES if each.leverage_power]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=120)  # some rows have much leverage
    y = x * (1 + rng.normal(size=120))
    return pd.DataFrame(
        {"y": y, "exact": y, "x": x, "unit": np.arange(120) // 4, "arm": [0, 1] * 60}
    )


def keywords(cov_type):
    if cov_type.kernel:
        return {"time": "unit", "maxlags": 3}
    return {"groups": "unit"} if cov_type.clustered else None


def with_few_labels(rows):
    # Every unit has a label, so that G is the same.
    return rows.assign(y=rows.y.where(rows.index % 4 < 2))


@pytest.mark.parametrize("cov_type", SANDWICHES, ids=lambda each: each.name)
def test_an_exact_prediction_gives_the_regression_of_all_rows(rows, cov_type):
    how = cov_type.name, keywords(cov_type)
    ours = SSOLS.from_formula("y ~ x", with_few_labels(rows), predicted={"y": "exact"}).fit(*how)
    assert_allclose(ours.bse, SSOLS.from_formula("y ~ x", rows).fit(*how).bse, rtol=1e-7)


@pytest.mark.parametrize("cov_type", FOR_LEVERAGE, ids=lambda each: each.name)
def test_an_exact_prediction_makes_it_no_matter_which_rows_of_an_experiment_have_labels(
    rows, cov_type
):
    errors = []
    for labeled in rows.index % 4 < 2, rows.index % 4 >= 2:
        table = rows.assign(y=rows.y.where(labeled))
        model = SSATE.from_formula("y ~ x", table, treatment="arm", predicted={"y": "exact"})
        errors.append(model.fit(cov_type.name, keywords(cov_type)).bse)
    assert_allclose(*errors, rtol=1e-7)
