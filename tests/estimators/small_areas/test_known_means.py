"""The covariates' known means, given as a table with a row for each group."""

import numpy as np
import pandas as pd
import pytest
from counties import counties, fit
from samples import expects_guard, same

from ssinference import DataError, DataWarning

pytestmark = [expects_guard, pytest.mark.filterwarnings("ignore:The variance of")]
TABLE = counties(labels=8)
LABELED = TABLE.dropna()
MEANS = TABLE.groupby("county")[["z", "x"]].mean()
BAD_MEANS = {
    "no row of the group county=0": MEANS[1:],
    "lacks the mean of 'z'": MEANS[["x"]],
    "no finite mean of 'x'": MEANS.mask(MEANS > 1),
    "more than one row": pd.concat([MEANS, MEANS[:1]]),
    "a row for each group": {"x": 0, "z": 0},
    "must have the column 'county'": MEANS[::-1].reset_index(drop=True),
    "county=0. Its groups are 'c0', 'c1'": MEANS.rename("c{}".format),
    "a gap in 'county'": pd.concat([MEANS, MEANS[:1].rename({0: np.nan})]),
}
every_way = pytest.mark.parametrize("pool", [None, "slopes", "shrink"])
pooled_ways = pytest.mark.parametrize("pool", ["slopes", "shrink"])


@every_way
def test_a_table_of_means_gives_what_the_population_does(pool):
    expected = fit(LABELED, pool, population=TABLE)
    for means in MEANS, MEANS.rename(str), MEANS.reset_index().assign(name="a county")[::-1]:
        same(fit(LABELED, pool, population_means=means), expected)


@pytest.mark.parametrize("pool", [None, "slopes"])
@pytest.mark.parametrize("message", BAD_MEANS)
def test_a_faulty_table_of_means_is_refused(pool, message):
    with pytest.raises(DataError, match=message):
        fit(LABELED, pool, population_means=BAD_MEANS[message])


def test_shrinking_estimates_a_group_that_has_only_its_means():
    assert len(fit(LABELED.query("county > 0"), "shrink", population_means=MEANS).params) == 25


@pytest.mark.parametrize("pool", [None, "slopes"])
def test_other_ways_name_a_group_that_has_only_its_means(pool):
    with pytest.warns(DataWarning, match="county=0"):
        fit(LABELED.query("county > 0"), pool, population_means=MEANS, thin_groups="drop")


@pytest.mark.parametrize("pool", [None, "slopes"])
def test_the_known_share_of_a_level_with_no_label_is_refused(pool):
    labeled = LABELED.assign(soil=["a", "b"] * 100)
    means = pd.DataFrame({"county": range(25), "soil[T.b]": 0.3, "soil[T.c]": 0.4})
    with pytest.raises(DataError, match=r"has 'soil\[T.c\]'"):
        fit(labeled, pool, formula="y ~ soil", population_means=means)


@pooled_ways
def test_one_mean_far_outside_the_labeled_values_is_reported(pool):
    means = MEANS.assign(x=MEANS.x.where(MEANS.index != 3, 90))
    with pytest.warns(DataWarning, match="'x' the mean 90 for county=3"):
        fit(LABELED, pool, population_means=means)


@pooled_ways
@pytest.mark.filterwarnings("ignore:The labeled rows differ")
def test_means_that_are_all_shifted_are_reported(pool):
    with pytest.warns(DataWarning, match="'z' means that differ"):
        fit(LABELED, pool, population_means=MEANS.assign(z=MEANS.z + 3))
