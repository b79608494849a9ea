import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import LABELED, close, expects_guard, same, split, table
from scipy import stats

from ssinference import DataError, DataWarning, SSMean


def fit(formula, *tables, **options):
    return SSMean.from_formula(formula, *tables, eval_env=1, **options).fit()


def test_the_estimate_is_the_mean_prediction_over_all_rows(rows, tables):
    formula = "y ~ x + np.log(z) + g + x:C(k)"
    results = fit(formula, *tables)
    ols = smf.ols(formula, tables[0]).fit()
    close(results.params, ols.predict(rows).mean())
    variance = (1 / LABELED - 1 / len(rows)) * ols.scale + tables[0].y.var() / len(rows)
    close(results.conf_int(0.1), stats.norm.interval(0.9, results.params.y, variance**0.5))
    pd.testing.assert_series_equal(results.ols_results.params, ols.params)
    close(results.ols_results.bse, ols.bse)
    close(results.ols_results.HC3_se, ols.HC3_se)
    assert "R-squared" in str(results.ols_results.summary())
    close(results.predict(rows), ols.predict(rows))
    assert results.df_resid == ols.df_resid and not results.use_t


@pytest.mark.parametrize("empty", [None, "no rows", "no columns"])
def test_no_unlabeled_rows_give_exactly_the_sample_mean(rows, empty):
    unlabeled = {None: None, "no rows": rows.iloc[:0], "no columns": pd.DataFrame()}[empty]
    results = fit("y ~ x + bs(z, 4)", rows, unlabeled)
    assert results.params.y == np.mean(rows.y.to_numpy())
    close(results.bse, rows.y.sem(), rtol=1e-14)
    assert results.relative_efficiency.y == 1 and results.nobs_unlabeled == 0


def test_rows_without_a_response_are_unlabeled_wherever_they_sit(rows, tables):
    expected = fit("y ~ x + g", *tables)
    gappy = rows.assign(y=rows.y.where(rows.index < LABELED))
    same(fit("y ~ x + g", gappy), expected)
    same(fit("y ~ x + g", gappy[:300], gappy[300:]), expected)
    same(fit("y ~ x + g", tables[0], rows[LABELED:].assign(y=1e6)), expected)
    share = fit("I(y > 3) ~ x", gappy)
    assert share.nobs == LABELED
    close(share.supervised.params, (tables[0].y > 3).mean())


def test_several_responses_have_a_joint_covariance(rows, tables):
    joint = fit("y + y2 ~ x + z", *tables)
    difference = fit("I(y - y2) ~ x + z", *tables)
    test = joint.t_test("y - y2 = 0")
    close([test.effect[0], test.sd[0]], [difference.params.iloc[0], difference.bse.iloc[0]])
    assert set(joint.ols_results) == {"y", "y2"}
    assert list(joint.predict(rows).columns) == ["y", "y2"]


def test_a_row_with_some_responses_counts_as_unlabeled(rows):
    rows.loc[LABELED:, "y2"] = np.nan
    with pytest.warns(DataWarning, match="Only some of the responses .* 480 rows"):
        same(fit("y + y2 ~ x", rows), fit("y + y2 ~ x", *split(rows)))


def test_groups_are_fitted_as_if_alone(rows):
    labeled, unlabeled = split(rows, 300)
    results = SSMean.from_formula("y ~ bs(z, 4) + x", labeled, unlabeled, by=["g", "t"]).fit("HC3")
    assert list(results.params.index[:2]) == ["y[a, 0]", "y[a, 1]"]
    for (g, t), part in labeled.groupby(["g", "t"]):
        others = unlabeled[(unlabeled.g == g) & (unlabeled.t == t)]
        alone = SSMean.from_formula("y ~ bs(z, 4) + x", part, others).fit("HC3")
        close(results.conf_int().loc[f"y[{g}, {t}]"], alone.conf_int())
        close(results.effective_nobs[f"y[{g}, {t}]"], alone.effective_nobs)
        close(results.ols_results[g, t].params, alone.ols_results.params)
        close(results.predict(unlabeled)[others.index], alone.predict(others))


def test_the_array_constructor_matches_the_formula(rows, tables):
    labeled, unlabeled = tables
    expected = fit("y ~ x + z", *tables)
    x = labeled[["x", "z"]]
    others = unlabeled[["x", "z"]]
    same(SSMean(labeled.y, x, others[["z", "x"]]).fit(), expected)
    same(SSMean(labeled.y.tolist(), x.to_numpy(), np.ascontiguousarray(others)).fit(), expected)
    with_constant = SSMean(labeled.y, x.assign(const=1.0), others.assign(const=1.0)).fit()
    same(with_constant, expected)
    assert list(with_constant.ols_results.params.index) == ["x", "z", "const"]
    ideal = fit("y ~ x + z", labeled, population=rows)
    same(SSMean(labeled.y, x, population_means=rows[["x", "z"]].mean().tolist()).fit(), ideal)
    same(SSMean(labeled.y, x, population=rows[["x", "z"]].to_numpy()).fit(), ideal)
    close(SSMean(labeled.y).fit().bse, labeled.y.sem())


def test_array_options_take_a_value_a_row(rows, tables):
    labeled, unlabeled = tables
    options = {"by": rows.t.to_numpy(), "weights": (labeled.w, unlabeled.w), "offset": rows.pred}
    arrays = SSMean(labeled.y, labeled.x, unlabeled.x, **options)
    named = SSMean.from_formula("y ~ x", *tables, by="t", weights="w", offset="pred")
    same(arrays.fit("CR3", {"groups": rows.site}), named.fit("CR3", {"groups": "site"}))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2, 3], [1, 2]), {}, "endog has 3 rows and exog has 2"),
        (([1, 2, 4], [1, 2, 3], [[1, 2]]), {}, "exog has 1 columns and exog_unlabeled has 2"),
        ((pd.Series([1, 2, 4]), pd.Series([1, 2, 3], [2, 1, 0])), {}, "indices"),
        (([1, 2, 4], [1, 2, 3], [4]), {"weights": [1, 1, 1]}, r"each of the 3 \+ 1 rows"),
        (([1, 2, 4], [1, 2, 3]), {"weights": pd.Series([1, 2, 3], [2, 1, 0])}, "index of weights"),
        (([1, 2, 4], np.zeros((3, 1, 1))), {}, "one or two dimensions"),
    ],
)
def test_bad_arrays_are_refused(arguments, options, message):
    with pytest.raises(DataError, match=message):
        SSMean(*arguments, **options)


def test_the_oracle_has_its_slope_fixed_at_one(rows, tables):
    labeled, unlabeled = tables
    left = labeled.y - 2 * labeled.x
    results = fit("y ~ 1", *tables, offset="2 * x")
    close(results.params, left.mean() + 2 * rows.x.mean())
    close(results.bse**2, (1 / LABELED - 1 / 600) * left.var() + labeled.y.var() / 600)
    ideal = fit("y ~ z", labeled, offset="pred", population_means={"z": 3, "pred": 4})
    ols = smf.ols("I(y - pred) ~ z", labeled).fit()
    close(ideal.params, 4 + ols.params @ [1, 3])
    close(ideal.bse**2, ols.scale / LABELED)
    close(ideal.diagnostics().slope, [ols.params.z, 1])


@expects_guard
def test_truncation_holds_a_wild_estimate_within_the_papers_bounds():
    model = SSMean([0.0, 1, 1, 2], [0, 1, 1.1, 2], [1e6])
    assert model.fit().params.y > 1e5
    with pytest.warns(DataWarning, match="truncated"):
        assert model.fit(truncate=True).params.y == 5 * 2 - 4 * 0
    tame = SSMean([0.0, 1, 1, 2], [0, 1, 1.1, 2], [3])
    same(tame.fit(truncate=True), tame.fit())


@pytest.mark.parametrize(
    ("means", "message"),
    [
        ({"x": 0}, "lacks the mean of 'z'"),
        ({"x": 0, "z": 3, "q": 1}, "has 'q', but the design's columns are 'x', 'z'"),
        ({"x": np.nan, "z": 3}, "must be finite"),
        ([0], "one number for each"),
    ],
)
def test_population_means_must_match_the_design(rows, means, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ x + z", rows, population_means=means)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population_means": {"x": 0}, "by": "g"}, "by= cannot be used with population_means"),
        ({"population_means": {"x": 0}, "series": 2}, "series= cannot be used"),
        ({"population_means": {"x": 0}, "unlabeled": table()}, "not both"),
        ({"missing": "none"}, "missing must be"),
        ({"series": "many"}, "series must be"),
        ({"seed": 1}, "belong to learner="),
        ({"weights": 2}, "must name a column"),
        ({"by": "y"}, "is the response"),
    ],
)
def test_options_without_a_valid_method_are_refused(rows, options, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ x", rows, **options)


def test_a_misspelt_option_is_not_swallowed():
    with pytest.raises(TypeError, match="wieghts"):
        SSMean([1, 2, 3], wieghts=[1, 1, 1])


def test_the_same_table_cannot_count_twice(rows, tmp_path):
    for tables in ((rows, rows), (tmp_path / "a.csv", f"{tmp_path}/./a.csv")):
        with pytest.raises(DataError, match="twice"):
            fit("y ~ x", *tables)


def test_tables_are_left_alone_and_later_changes_do_not_reach_the_model(tables):
    def doubled_in_place(values):
        values *= 2
        return values

    labeled, unlabeled = tables
    labeled.loc[3, "z"] = np.nan
    before = labeled.copy(), unlabeled.copy()
    model = SSMean.from_formula("y ~ doubled_in_place(x) + z + g", *tables, missing="indicator")
    expected = model.fit()
    pd.testing.assert_frame_equal(labeled, before[0])
    pd.testing.assert_frame_equal(unlabeled, before[1])
    model = SSMean.from_formula("y ~ x + z + g", *tables, missing="indicator")
    unlabeled["x"] = 99.0
    same(model.fit(), expected)


@expects_guard
@pytest.mark.filterwarnings("ignore:The labeled rows differ")  # by chance, in one of the draws
def test_spline_tails_cost_little_on_a_skewed_covariate():
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(300):
        x = rng.lognormal(size=5100)
        labeled = pd.DataFrame({"x": x[:100], "y": x[:100] + 0.3 * rng.normal(size=100)})
        others = pd.DataFrame({"x": x[100:]})
        errors.append([fit(f, labeled, others).params.y for f in ("y ~ x", "y ~ bs(x, 4)")])
    linear, spline = np.mean((np.array(errors) - np.exp(0.5)) ** 2, axis=0)
    assert spline < 1.3 * linear
