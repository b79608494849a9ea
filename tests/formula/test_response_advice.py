"""A refused response is told what would be valid."""

import numpy as np
import pytest
from samples import close
from scipy.stats import rankdata  # noqa: F401  (used in a formula)

from ssinference import SSATE, SSOLS, DataError, SSMean, SSQuantile


def refusal(model, formula, *tables, **options):
    with pytest.raises(DataError) as caught:
        model.from_formula(formula, *tables, eval_env=1, **options).fit()
    return str(caught.value)


def assert_is_advice_for_a_response(message):
    assert "function of its own row" in message
    assert "SSQuantile" in message
    assert "transform()" in message
    assert "SSStatistic" in message
    assert "in a column" not in message
    assert "center(" not in message


@pytest.mark.parametrize(
    "response",
    [
        "I(y * y.rank(pct=True))",
        "I((y - y.mean())**2)",
        "I(y > np.median(y))",
        "np.median(y)",
        "rankdata(y)",
        "C(pd.qcut(y, 4))",
        "y2 + y.rank()",
        "rank(y)",
        "I(y - mean(y))",
    ],
)
def test_a_response_that_uses_the_whole_column_is_not_sent_to_a_column(tables, response):
    assert_is_advice_for_a_response(refusal(SSMean, f"{response} ~ x", *tables))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SSQuantile, {}),
        (SSATE, {"treatment": "t"}),
        (SSOLS, {"auxiliary": "z"}),
        (SSOLS, {"predicted": {"y": "pred"}}),
    ],
)
def test_every_model_refuses_a_ranked_response_alike(tables, model, options):
    assert_is_advice_for_a_response(refusal(model, "y.rank() ~ x", *tables, **options))


def test_the_advised_road_to_a_variance_works(rows):
    means = SSMean.from_formula("y + I(y**2) ~ x", rows).fit()
    variance = means.transform(lambda moments: moments.iloc[1] - moments.iloc[0] ** 2)
    close(variance.params, rows.y.var(ddof=0))


@pytest.mark.parametrize("covariate", ["x.rank()", "rank(x)"])
def test_a_ranked_covariate_is_still_sent_to_a_column(tables, covariate):
    assert "in a column of each table" in refusal(SSMean, f"y ~ {covariate}", *tables)


def test_an_array_in_a_response_is_sent_to_the_table(tables):
    prices = np.arange(120.0)  # noqa: F841  (used in a formula)
    message = refusal(SSMean, "I(y * prices) ~ x", *tables)
    assert "If 'prices' holds data on each row, add it to the table" in message
