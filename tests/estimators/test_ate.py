import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import LABELED, close, same, split
from scipy import stats

from ssinference import SSATE, DataError, DataWarning, SSMean


def fit(*tables, formula="y ~ x + z", treatment="t", **options):
    return SSATE.from_formula(formula, *tables, treatment=treatment, **options).fit()


def test_three_arms_follow_theorem_8(rows, tables):
    results = fit(tables[0], tables[1].drop(columns="g"), treatment="g", control="b")
    fits = {arm: smf.ols("y ~ x + z", part).fit() for arm, part in tables[0].groupby("g")}
    gaps = np.array([fits[arm].predict(rows) - fits["b"].predict(rows) for arm in "ac"])
    own = {arm: ols.scale / ols.nobs for arm, ols in fits.items()}
    cov = np.diag([own["a"], own["c"]]) + own["b"] + np.cov(gaps, ddof=0) / len(rows)
    assert list(results.params.index) == ["g[T.a]", "g[T.c]"]
    close(results.params, gaps.mean(axis=1))
    close(results.cov_params(), cov)
    statistic = results.params @ np.linalg.solve(cov, results.params)
    close(results.wald_test("g[T.a] = 0, g[T.c] = 0").pvalue, stats.chi2.sf(statistic, 2))
    close(results.arm_means.params, [ols.predict(rows).mean() for ols in fits.values()])
    close(results.ols_results["c"].params, fits["c"].params)
    close(results.predict(rows)["y[a]"], fits["a"].predict(rows))


def test_supervised_is_the_difference_in_means(tables):
    arms = tables[0].groupby("t").y
    results = fit(*tables).supervised
    close(results.params, arms.mean().diff().iloc[1])
    close(results.bse**2, (arms.sem() ** 2).sum())
    close(results.arm_means.params, arms.mean())


@pytest.mark.parametrize(
    ("arms", "name"),
    [
        ([0.0, 1.0], "t[T.1]"),
        ([False, True], "t[T.True]"),
        (["control", "drug"], "t[T.drug]"),
        (pd.Categorical(["placebo", "drug"], ["placebo", "unused", "drug"]), "t[T.drug]"),
    ],
)
def test_a_treatment_may_have_any_type(rows, arms, name):
    results = fit(*split(rows.assign(t=pd.Series(arms).take(rows.t).array)))
    assert list(results.params.index) == [name]
    same(results, fit(*split(rows)))


def test_drop_outs_count_as_unlabeled(rows, tables):
    results = fit(rows.assign(y=rows.y.where(rows.index < LABELED)))
    same(results, fit(*tables))
    assert results.nobs_unlabeled == 480


def test_a_response_without_an_arm_is_dropped_with_a_count(rows):
    with pytest.warns(DataWarning, match="Dropped 1 labeled row with gaps in 't'"):
        same(fit(rows.assign(t=rows.t.mask(rows.index == 0))), fit(rows[1:]))


def test_an_arms_mean_takes_every_other_row_as_unlabeled(rows):
    results = fit(*split(rows, 300), formula="y ~ x + bs(z, 4)", series="rule")
    alone = rows.assign(y=rows.y.where((rows.index < 300) & (rows.t == 1)))
    expected = SSMean.from_formula("y ~ x + bs(z, 4)", alone, series="rule").fit()
    close(results.arm_means.params["y[1]"], expected.params)


def test_subgroups_and_several_responses(rows):
    results = fit(*split(rows, 300), formula="y + y2 ~ x + z", by="g")
    part = rows[rows.g == "b"]
    alone = fit(part[part.index < 300], part[part.index >= 300], formula="y2 ~ x + z")
    close(results.conf_int().loc["y2:t[T.1][b]"], alone.conf_int())


def test_known_means_serve_every_arm(rows, tables):
    results = fit(tables[0], population_means=rows[["x", "z"]].mean())
    same(results, fit(tables[0], population=rows))
    close(results.params, fit(*tables).params)


def test_relative_lift(tables):
    means = fit(*tables).arm_means
    lift = means.transform(lambda m: m["y[1]"] / m["y[0]"] - 1, "lift")
    control, treated = means.params
    gradient = np.array([-treated / control**2, 1 / control])
    close(lift.params, treated / control - 1)
    close(lift.bse**2, gradient @ means.cov_params() @ gradient, rtol=1e-8)


def test_a_single_arm_is_refused(rows):
    with pytest.raises(DataError, match="single arm"):
        fit(rows.assign(t=1))


def test_an_arm_with_no_more_labels_than_columns_is_refused(rows):
    rows.loc[:2, "t"] = 2
    with pytest.raises(DataError, match="degrees of freedom: 3 labeled rows in the arm 2"):
        fit(rows)


def test_an_arm_without_labels_is_refused(rows):
    rows.loc[:2, ["t", "y"]] = 2, np.nan
    with pytest.raises(DataError, match="arm 2 of 't' has no complete row"):
        fit(rows)


def test_a_group_that_lacks_an_arm_is_refused(rows):
    with pytest.raises(DataError, match="group g='a' in the arm 1"):
        fit(rows.assign(t=rows.t * (rows.g != "a")), by="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x * C(t)"}, "among the covariates"),
        ({"control": 5}, "not an arm"),
        ({"treatment": "absent"}, "'absent' is absent"),
    ],
)
def test_a_misnamed_treatment_or_control_is_refused(rows, options, message):
    with pytest.raises(DataError, match=message):
        fit(rows, **options)


def test_a_finite_population_is_refused(rows):
    with pytest.raises(DataError, match="population_size= cannot be used with SSATE"):
        SSATE.from_formula("y ~ x", rows, treatment="t").fit(population_size=1e4)
