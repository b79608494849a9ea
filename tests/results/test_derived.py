"""Totals, and other functions of the estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from leaderboards import fit, systems
from samples import close, same

from ssinference import DataError, DataWarning, SSMean


@pytest.fixture
def results(tables):
    return SSMean.from_formula("y + y2 ~ x + z", *tables).fit()


def test_a_total_rescales_the_interval(results):
    total = results.total({"y2": 10, "y": 1000}, known=50)
    close(total.conf_int(), 50 + results.conf_int().mul([1000, 10], axis=0))


def test_a_total_rescales_the_labels_only_estimate_too(results):
    total = results.total({"y2": 10, "y": 1000}, known=50)
    close(total.supervised.params, 50 + results.supervised.params * [1000, 10])
    close(total.relative_efficiency, results.relative_efficiency)


@pytest.mark.parametrize("size", [0, [1, 2, 3], {"y": 1}, "many"])
def test_a_total_needs_a_positive_size_for_each_estimate(results, size):
    with pytest.raises(DataError, match="size must be"):
        results.total(size)


SIZES = pd.Series(np.arange(100, 112), range(12)).sample(frac=1, random_state=0)


def test_sizes_are_matched_by_group():
    results = fit(systems(12), "HC3")
    totals = results.total(SIZES)
    close(totals.params, results.params * np.arange(100, 112))
    assert "Total: each estimate's size times the mean" in " ".join(str(totals.summary()).split())


@pytest.mark.parametrize(
    "sizes",
    [SIZES.drop(11), pd.concat([SIZES, pd.Series({12: 5})]), SIZES.rename(lambda group: group + 1)],
    ids=["one fewer", "one more", "others"],
)
def test_sizes_of_other_groups_are_refused(sizes):
    with pytest.raises(DataError, match="Its keys must be those names or their groups"):
        fit(systems(12), "HC3").total(sizes)


def test_transforms_follow_the_delta_method(results):
    a, b = results.params
    jacobian = np.array([[1 / b, -a / b**2], [1 / a, 0]])
    derived = results.transform(lambda p: {"ratio": p["y"] / p["y2"], "log": np.log(p.y)})
    assert list(derived.params.index) == ["ratio", "log"]
    close(derived.params, [a / b, np.log(a)])
    close(derived.cov_params(), jacobian @ results.cov_params().to_numpy() @ jacobian.T, rtol=1e-8)


def test_a_transform_is_pickled_with_its_function(results):
    derived = results.transform(lambda p: p["y"] / p["y2"])
    same(pickle.loads(pickle.dumps(derived)), derived)


@pytest.mark.parametrize(
    ("function", "names", "message"),
    [
        (lambda p: np.log(-p.y), None, "not finite"),
        (lambda p: p["Y"], None, "asks for 'Y'; the estimates are 'y', 'y2'"),
        (lambda p: p * 2, "one", "2 values"),
    ],
)
def test_a_transform_that_cannot_be_made_says_why(results, function, names, message):
    with pytest.raises(DataError, match=message):
        results.transform(function, names)


def test_a_flat_transform_is_flagged(results):
    with pytest.warns(DataWarning, match="flat"):
        results.transform(lambda p: round(p.y, 1))


def test_changing_what_results_return_does_not_change_them(results):
    before = str(results.summary())
    for returned in (results.params, results.cov_params(), results.summary_frame()):
        returned.iloc[0] = 0
    assert str(results.summary()) == before
