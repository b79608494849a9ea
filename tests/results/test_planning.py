"""How many labels would give an interval of some width."""

import numpy as np
import pytest
from samples import LABELED
from scipy import stats

from ssinference import DataError, DataWarning, SSMean, SSQuantile

Z = stats.norm.isf(0.025)


def half_width(results):
    limits = results.conf_int()
    return (limits[1] - limits[0]) / 2


@pytest.mark.parametrize("labels", [40, LABELED, 450])
def test_labels_needed_inverts_the_papers_variance(tables, labels):
    results = SSMean.from_formula("y ~ x + z", *tables).fit()
    variance = (1 / labels - 1 / 600) * results.ols_results.scale + tables[0].y.var() / 600
    assert results.labels_needed(Z * np.sqrt(variance)) == labels


def test_labels_beyond_the_rows_in_hand_come_with_new_rows(tables):
    results = SSMean.from_formula("y ~ x + z", *tables).fit()
    with pytest.warns(DataWarning, match="includes new rows"):
        assert results.labels_needed(Z * np.sqrt(tables[0].y.var() / 5000)) == 5000


def test_with_known_means_half_the_width_takes_four_times_the_labels(tables):
    results = SSMean.from_formula("y + y2 ~ x", tables[0], population_means={"x": 0}).fit()
    assert results.labels_needed(half_width(results) / 2).tolist() == [4 * LABELED] * 2


@pytest.mark.parametrize("labels", [700, 1820, 1999])
def test_new_rows_use_up_a_finite_population(tables, labels):
    results = SSMean.from_formula("y ~ x", *tables).fit(population_size=2000)
    variance = tables[0].y.var() * (1 / labels - 1 / 2000)
    with pytest.warns(DataWarning, match="includes new rows"):
        assert results.labels_needed(Z * np.sqrt(variance)) == labels
    assert results.supervised.labels_needed(Z * np.sqrt(variance)) == labels


@pytest.mark.filterwarnings("ignore:.*(new rows|overall rate)")
@pytest.mark.parametrize("interval", ["wald", "guarded"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", ["y ~ x", "I(y > 3) ~ x"])
def test_no_count_is_beyond_a_finite_population(tables, interval, weights, formula):
    model = SSMean.from_formula(formula, *tables, weights=weights)
    results = model.fit("HC3", population_size=5000, interval=interval)
    assert results.labels_needed(1e-6) == 5000
    assert results.supervised.labels_needed(1e-6) <= 5000


def test_new_rows_use_up_a_finite_population_of_clusters(tables):
    model = SSMean.from_formula("y ~ x", *tables)
    results = model.fit("CR3", {"groups": "site"}, population_size=100)
    with pytest.warns(DataWarning, match="includes new rows"):
        assert results.labels_needed(1e-6) == 2400  # 25 clusters have 600 rows


def test_a_count_that_needs_each_parts_fraction_is_flagged(tables):
    results = SSMean.from_formula("y ~ x", *tables, weights="w").fit(population_size=5000)
    with pytest.warns(DataWarning, match="at the overall rate"):
        results.labels_needed(0.05)


def test_the_summary_says_that_the_population_counts_clusters(tables):
    model = SSMean.from_formula("y ~ x", *tables)
    results = model.fit("CR3", {"groups": "site"}, population_size=100)
    assert "Population size: 100 clusters" in str(results.summary())


def test_a_width_that_is_out_of_reach_is_refused(tables):
    with pytest.raises(DataError, match="No number of labels"):
        SSMean.from_formula("y ~ 1", tables[0]).fit().labels_needed(1e-200)


@pytest.mark.parametrize("formula", ["np.exp(y / 2) ~ x", "I(y > 6) ~ x"])
def test_todays_guarded_width_takes_todays_labels(tables, formula):
    results = SSMean.from_formula(formula, *tables).fit(interval="guarded")
    assert results.labels_needed(half_width(results)) == LABELED


def test_a_judge_with_no_error_needs_three_labels_over_the_half_width(rows):
    labeled = rows[:LABELED].assign(y=rows.t)
    model = SSMean.from_formula("y ~ t", labeled, population_means={"t": labeled.t.mean()})
    assert model.fit(interval="guarded").labels_needed(0.003) == np.ceil(-np.log(0.05) / 0.003)


@pytest.mark.filterwarnings("ignore:There are too few labels")
def test_a_quantile_with_an_open_interval_is_projected_by_its_standard_error(tables):
    labeled, unlabeled = tables
    model = SSQuantile.from_formula("y ~ x", labeled[:25], unlabeled, q=0.98)
    results = model.fit(interval="guarded")
    assert np.isinf(half_width(results)).all()
    needed = [results.labels_needed(share * results.bse) for share in (2, 1)]
    assert 20 < needed[0] < 30 and 3.5 < needed[1] / needed[0] < 5
