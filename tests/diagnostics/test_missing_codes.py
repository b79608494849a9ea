"""A code that stands for no label is pointed out, however many rows have it."""

import numpy as np
import pandas as pd
import pytest

from ssinference import DataWarning, SSMean

pytestmark = pytest.mark.filterwarnings("ignore:(?!The response):ssinference.DataWarning")
RNG = np.random.default_rng(0)
LABELS = {
    "pass or fail": RNG.integers(2, size=1000),
    "a rating": RNG.integers(1, 6, size=1000),
    "an amount": RNG.gamma(2, 1.5, size=1000),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("code", [-1, -999, 99])
@pytest.mark.parametrize("count", [20, 900])
def test_a_code_is_named(labels, code, count):
    rows = pd.DataFrame(
        {"judge": labels[::-1], "y": np.where(np.arange(1000) < count, code, labels)}
    )
    with pytest.warns(DataWarning, match=f"is {code} on {count} labeled rows.*make it missing"):
        SSMean.from_formula("y ~ judge", rows).fit()


@pytest.mark.parametrize("response", ["y", "I(2 * a - 1)", "sign", "I(a - b)"])
def test_losses_are_no_code(response):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": 1.0 * (rng.random(200) < 0.9), "b": 1.0 * (rng.random(200) < 0.9)})
    rows = rows.assign(y=rng.integers(-1, 2, 200), sign=2 * rows.a - 1).reindex(range(1000))
    rows["score"] = rng.normal(size=1000)
    notes = SSMean.from_formula(f"{response} ~ score", rows).fit().notes
    assert not any("code for no label" in note for note in notes)


@pytest.mark.parametrize(
    "labels", [np.arange(300) % 3 - 1, np.arange(300) % 7 - 3, np.arange(300) % 101]
)
def test_a_scale_that_holds_such_a_value_is_let_be(labels):
    rows = pd.DataFrame({"judge": np.roll(labels, 1), "y": labels})
    notes = SSMean.from_formula("y ~ judge", rows).fit().notes
    assert not any("code for no label" in note for note in notes)
