"""Functions that estimate another thing on few rows than on many."""

import numpy as np
import pandas as pd
import pytest

from ssinference import DataWarning, SSStatistic

pytestmark = pytest.mark.filterwarnings("ignore:The default interval")


def documents():
    """Return 25 documents for each of 200 firms, with labels on 500."""
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(200), 25)
    x = 1.0 * (rng.random(5000) < rng.beta(2, 5, 200)[firm])
    y = 2 * np.bincount(firm, x) / 25 + rng.normal(0, 0.3, 200)
    llm = np.where(rng.random(5000) < 0.1, 1 - x, x)
    x[rng.permutation(5000) >= 500] = np.nan
    return pd.DataFrame({"firm": firm, "y": y[firm], "x": x, "llm": llm, "z": rng.random(5000)})


def index_slope(rows):
    firms = rows.groupby("firm")[["x", "y"]].mean()
    return np.polyfit(firms.x, firms.y, 1)[0]


def mean_square(rows):
    return (rows.groupby("firm").x.mean() ** 2).mean()


def t_statistic(rows):
    return (rows.x.mean() - 0.29) / rows.x.sem()


def fitted(function):
    return SSStatistic(function, documents(), predicted={"x": "llm"}, reps=50).fit()


@pytest.mark.parametrize("function", [index_slope, mean_square, t_statistic])
def test_a_value_that_depends_on_the_number_of_rows_is_reported(function):
    with pytest.warns(DataWarning, match=f"'{function.__name__}' depends on the number of rows"):
        fitted(function)


def test_the_usual_small_biases_are_not_reported():
    def usual(rows):
        return [
            rows.x.corr(rows.y),
            rows.x.corr(rows.z) ** 2,
            rows.x.std(),
            rows.y[rows.x > 0].mean(),
        ]

    assert not any("number of rows" in note for note in fitted(usual).notes)
