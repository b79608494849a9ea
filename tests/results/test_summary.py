"""The summary's figures and notes, and the working regression behind it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from leaderboards import fit, systems
from samples import LABELED, close, expects_guard, split

from ssinference import SSATE, DataError, SSMean
from ssinference.postestimation.working import fit_unscaled


@pytest.fixture
def results(tables):
    return SSMean.from_formula("y + y2 ~ x + z", *tables).fit()


@pytest.mark.parametrize("scale", [1e-120, 1e-9, 1e-4, 1, 1e5, 1e11, 1e120])
@pytest.mark.parametrize("shift", [0, -1e7])
def test_the_summary_fits_80_columns_and_shows_the_numbers(rows, scale, shift):
    name = "a very long name of a response " * 3
    rows = rows.assign(y=(rows.y + shift) * scale)
    labeled, unlabeled = split(rows)
    results = SSMean(labeled.y.rename(name), labeled.x, unlabeled.x, by=rows.g).fit()
    assert max(map(len, str(results.summary(0.001)).splitlines())) <= 80
    short = SSMean(labeled.y, labeled.x, unlabeled.x).fit()
    row = next(line for line in str(short.summary()).splitlines() if line.startswith("y "))
    shown = np.array(row.split()[1:], dtype=float)[[0, 1, 4, 5]]
    expected = [short.params.y, short.bse.y, *short.conf_int().loc["y"]]
    readable = scale in (1e-4, 1, 1e5) or not shift
    close(shown, expected, rtol=0 if readable else 1e-6, atol=0.05 * short.bse.y)


def notes(formula, rows, labeled=LABELED, **arguments):
    return " ".join(SSMean.from_formula(formula, *split(rows, labeled)).fit(**arguments).notes)


def test_a_clean_fit_has_no_notes(results):
    assert results.notes == []
    assert "Notes" not in str(results.summary())


@expects_guard
@pytest.mark.parametrize(
    ("formula", "labeled", "note"),
    [
        ("y ~ x + bs(z, 12)", LABELED, "p = 13 exceeds sqrt(n) = 11.0"),
        ("y ~ x + bs(z, 12) + bs(w, 12)", 50, 'Use fit(cov_type="HC3")'),
        ("y ~ x + bs(z, 12) + bs(w, 12)", 50, "HC3 standard error is"),
        ("y ~ k", LABELED, "did not reduce"),
        ("np.exp(y) ~ x", LABELED, '"guarded"'),
        ("I(y > 8) ~ x", LABELED, '"guarded"'),
    ],
)
def test_a_doubtful_formula_gets_its_note(rows, formula, labeled, note):
    assert note in notes(formula, rows, labeled)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_labels_that_are_no_random_sample_get_a_note(rows):
    assert "balance test" in notes("y ~ x + z", rows.sort_values("z"))


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("cov_type", ["cluster", "CR3"])
def test_few_clusters_get_a_note(rows, cov_type):
    assert "clusters" in notes("y ~ x", rows, cov_type=cov_type, cov_kwds={"groups": "k"})


def test_the_summary_names_an_interval_that_is_not_the_fits(results):
    assert "Intervals: bootstrap" in str(results.summary(method="bootstrap", reps=59))


def test_the_setting_is_put_in_plain_words(tables, results):
    ideal = SSMean.from_formula("y ~ x", tables[0], population_means={"x": 0}).fit()
    assert "ordinary (unlabeled sample)" in str(results.summary())
    assert "ideal (known population)" in str(ideal.summary())


def test_estimates_are_renamed_by_name():
    results = fit(systems(3), "HC3")
    text = " ".join(str(results.summary(xname={"y[2]": "third"})).split())
    assert f"third {results.params['y[2]']:.4f}" in text


def test_an_unknown_name_is_not_renamed(results):
    with pytest.raises(DataError, match="xname has 'income'"):
        results.summary(xname={"income": "mean"})


def test_an_unknown_option_of_the_interval_is_refused(results):
    with pytest.raises(TypeError, match="Unknown option 'xname'"):
        results.summary_frame(xname={})


@pytest.mark.parametrize("name", ["rsquared", "rsquared_adj"])
def test_a_mean_has_its_working_regressions_r_squared(tables, name):
    results = SSMean.from_formula("y ~ x + g", *tables).fit()
    close(getattr(results, name), getattr(smf.ols("y ~ x + g", tables[0]).fit(), name))


def test_several_working_regressions_have_no_one_r_squared(results):
    with pytest.raises(AttributeError, match="ols_results"):
        _ = results.rsquared


def test_ols_results_are_on_the_tables_own_index(rows):
    rows = rows.set_axis(rows.index * 7).assign(y=lambda table: table.y.where(table.k < 3))
    fits = SSATE.from_formula("y ~ x", rows, treatment="t", by="g").fit().ols_results
    expected = smf.ols("y ~ x", rows[(rows.g == "b") & (rows.t == 1)]).fit()
    pd.testing.assert_series_equal(fits["b", 1].resid, expected.resid)


def test_statsmodels_still_takes_our_pseudo_inverse(rows):
    """`fit_unscaled` sets attributes that statsmodels does not document."""
    exog = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    scale, expected = np.array([1, 1e12, 1e-9]), sm.OLS(rows.y, exog).fit()
    found = fit_unscaled(sm.OLS(rows.y, exog * scale))
    close(found.params * scale, expected.params)
    close(found.get_robustcov_results("HC3").bse * scale, expected.HC3_se)
