"""Tests of hypotheses by the standard error, and the test of balance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import LABELED, close, expects_guard, split
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ssinference import SSATE, SSOLS, DataError, SSMean


@pytest.fixture
def results(tables):
    return SSMean.from_formula("y + y2 ~ x + z", *tables).fit()


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    "hypothesis", ["x = 2", "x = 2, z = Intercept", np.eye(3), (np.eye(3)[1:], [2, 0])]
)
def test_hypothesis_tests_are_statsmodels(rows, hypothesis, use_t):
    ours = SSOLS.from_formula("y ~ x + z", rows, auxiliary="1").fit("HC3", use_t=use_t)
    theirs = smf.ols("y ~ x + z", rows).fit(cov_type="HC3", use_t=use_t)
    for name, options in (("t_test", {}), ("wald_test", {"scalar": True}), ("f_test", {})):
        found, expected = (getattr(r, name)(hypothesis, **options) for r in (ours, theirs))
        assert isinstance(found, ContrastResults) and str(found)
        close(found.statistic, expected.statistic)
        close(found.pvalue, expected.pvalue, rtol=1e-7)
    close(ours.t_test(hypothesis).conf_int(), theirs.t_test(hypothesis).conf_int())
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    pd.testing.assert_frame_equal(ours.conf_int(), theirs.conf_int())


@pytest.mark.parametrize(("alternative", "tail"), [("larger", "sf"), ("smaller", "cdf")])
def test_a_one_sided_p_value_is_one_tail(tables, alternative, tail):
    results = SSMean.from_formula("I(y2 - 3) ~ x", *tables).fit()
    expected = getattr(stats.norm, tail)(results.tvalues)
    close(results.summary_frame(alternative=alternative).pvalue, expected)


def test_a_joint_test_does_not_depend_on_units(tables, results):
    labeled, unlabeled = tables
    scaled = SSMean.from_formula("y + y2 ~ x + z", labeled.assign(y=labeled.y * 1e12), unlabeled)
    close(scaled.fit().wald_test(np.eye(2)).statistic, results.wald_test(np.eye(2)).statistic)


def test_a_hypothesis_on_an_unknown_name_lists_the_estimates(results):
    with pytest.raises(DataError, match="named 'y', 'y2'"):
        results.wald_test("income = 3")


@expects_guard
def test_each_row_of_a_t_test_has_its_own_degrees_of_freedom(rows):
    results = SSMean.from_formula("y ~ x", rows.assign(few=rows.index < 4), by="few").fit("HC3")
    close(results.t_test(np.eye(2)).conf_int(), results.conf_int())
    assert "c1" in str(results.t_test(np.eye(2)))


def test_balance_is_the_permutation_statistic(rows, results):
    columns = rows[["x", "z"]]
    gap = columns[:LABELED].mean() - columns.mean()
    statistic = gap @ np.linalg.solve((1 / LABELED - 1 / 600) * columns.cov(), gap)
    close(results.balance_test().statistic, statistic)
    close(results.balance_test().pvalue, stats.chi2.sf(statistic, 2))


def test_an_experiments_balance_is_that_between_its_arms(rows):
    arms = SSATE.from_formula("y ~ x", rows, treatment="t").fit().balance_test()
    close(arms.statistic, 599 * rows.x.corr(rows.t) ** 2)


def test_balance_needs_other_rows(rows):
    with pytest.raises(DataError, match="other rows"):
        SSMean.from_formula("y ~ x", rows).fit().balance_test()


@pytest.mark.parametrize("clustered", [False, True])
def test_balance_holds_its_size(clustered):
    rng, site, rejected = np.random.default_rng(0), np.arange(900) // 5, []
    for _ in range(300):
        x = rng.lognormal(size=(900, 2)) + clustered * 3 * rng.normal(size=(180, 2))[site]
        model = SSMean(rng.normal(size=200), x[:200], x[200:])
        results = model.fit("cluster", {"groups": site}) if clustered else model.fit()
        rejected.append(results.balance_test().pvalue < 0.05)
    assert abs(np.mean(rejected) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.filterwarnings("ignore:The labeled rows differ")
@pytest.mark.parametrize("clusters", [3, 8])
def test_balance_sees_a_gross_shift_across_few_clusters(rows, clusters):
    labeled, unlabeled = split(rows.assign(site=rows.site % clusters))
    model = SSMean.from_formula("y ~ x + z + g + k", labeled, unlabeled.assign(x=unlabeled.x + 5))
    assert model.fit("CR3", {"groups": "site"}).balance_test().pvalue < 0.01
