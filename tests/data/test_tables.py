"""Tables as people have them."""

import decimal

import numpy as np
import pandas as pd
import pytest
from samples import LABELED, close, same, split

from ssinference import DataError, DataWarning, SSMean

FORMULA = "y ~ bs(x, 4) + center(z) + g + C(k)"


def fit(formula, *tables, **options):
    return SSMean.from_formula(formula, *tables, **options).fit()


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t[t.columns[::-1]],
        lambda t: t.set_axis([7] * len(t)),
        lambda t: t.astype({"k": float}),
        lambda t: t.astype({"k": "int8", "g": object}),
        lambda t: t.astype({"k": "category", "g": "category"}),
        lambda t: t.astype({"g": pd.CategoricalDtype(["unused", "c", "b", "a"])}),
        lambda t: t.astype({"k": object, "x": object}),
        lambda t: t.assign(z=t.z.map(decimal.Decimal)),
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype({"g": "string[pyarrow]"}),
    ],
)
def test_either_table_may_differ_in_form(tables, change):
    labeled, unlabeled = tables
    expected = fit(FORMULA, labeled, unlabeled)
    same(fit(FORMULA, change(labeled), unlabeled), expected)
    same(fit(FORMULA, labeled, change(unlabeled)), expected)


@pytest.mark.parametrize("fresh_objects", [False, True])
def test_long_columns_of_python_strings_are_coded_rightly(tables, fresh_objects):
    labeled, unlabeled = tables[0].assign(g=tables[0].g + "!"), pd.concat([tables[1]] * 10)
    names = {level: level + "!" for level in "abc"}
    levels = [level + "!" if fresh_objects else names[level] for level in unlabeled.g]
    levels[5] = None
    text = pd.Series(levels, unlabeled.index, dtype=object)
    with pytest.warns(DataWarning, match="1 unlabeled row"):
        results = fit("y ~ g", labeled, unlabeled.assign(g=text))
    close(results.params, pd.concat([labeled.g, text]).map(labeled.groupby("g").y.mean()).mean())


@pytest.mark.parametrize("nullable", [False, True])
def test_rows_with_gaps_are_dropped_with_a_count(rows, nullable):
    rows["flag"] = rows.z > 3
    gappy = rows.convert_dtypes() if nullable else rows.astype({"k": float, "flag": object})
    for row, column in ((1, "x"), (2, "z"), (3, "g"), (200, "k"), (201, "flag"), (201, "x")):
        gappy.loc[row, column] = pd.NA if nullable else np.nan
    with pytest.warns(DataWarning, match="Dropped 3 labeled rows and 2 unlabeled rows"):
        results = fit(FORMULA + " + flag", *split(gappy))
    same(results, fit(FORMULA + " + flag", *split(rows.drop([1, 2, 3, 200, 201]), LABELED - 3)))
    assert results.nobs_dropped == 5
    assert "Dropped rows:                       5" in str(results.summary())
    with pytest.raises(DataError, match="missing in row . of the labeled table"):
        fit(FORMULA, *split(gappy), missing="raise")


def test_a_gap_in_plain_float_columns_is_found(tables):
    labeled, unlabeled = tables
    unlabeled.loc[300, "x"] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1 unlabeled row with gaps in 'x'"):
        same(fit("y ~ x + z", labeled, unlabeled), fit("y ~ x + z", labeled, unlabeled.dropna()))


def test_indicators_keep_the_population_whole(rows):
    gappy = rows.assign(x=rows.x.mask(rows.index % 7 == 0), g=rows.g.mask(rows.index % 9 == 0))
    results = fit("y ~ x + g", *split(gappy), missing="indicator")
    by_hand = gappy.assign(x=gappy.x.fillna(0), absent=gappy.x.isna(), g=gappy.g.fillna("none"))
    same(results, fit("y ~ x + absent + g", *split(by_hand)))
    assert (results.nobs, results.nobs_unlabeled, results.nobs_dropped) == (120, 480, 0)
    assert {"missing(x)", "missing(g)"} <= set(results.diagnostics().index)


def test_gaps_that_no_labeled_row_shares_take_the_labeled_mean(tables):
    labeled, unlabeled = tables
    unlabeled.loc[200:209, "x"] = np.nan
    with pytest.warns(DataWarning, match="missing in 10 unlabeled rows but in no labeled row"):
        results = fit("y ~ x", labeled, unlabeled, missing="indicator")
    same(results, fit("y ~ x", labeled, unlabeled.fillna({"x": labeled.x.mean()})))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_boolean_response_is_a_proportion(rows, dtype):
    expected = fit("y ~ x", *split(rows.assign(y=(rows.y > 3).astype(float))))
    labeled, unlabeled = split(rows.assign(y=(rows.y > 3).astype(dtype)))
    same(fit("y ~ x", labeled, unlabeled), expected)
    if dtype is not bool:
        same(fit("y ~ x", pd.concat([labeled, unlabeled])), expected)


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d,
        lambda d: d.astype("datetime64[s]"),
        lambda d: d.dt.date,
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
        lambda d: d.dt.to_period("D"),
        lambda d: d - d.min(),
    ],
)
@pytest.mark.parametrize("term", ["day", "bs(day, 4)", "center(day):x + x"])
def test_a_date_is_a_number_of_days(rows, form, term):
    days = (rows.z * 100).round()
    dates = form(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    same(*(fit(f"y ~ {term}", *split(rows.assign(day=day))) for day in (dates, days)))


def test_a_dates_parts_can_be_used(rows):
    rows["day"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(rows.site, "D")
    rows["weekday"] = rows.day.dt.day_of_week
    same(fit("y ~ C(day.dt.day_of_week)", *split(rows)), fit("y ~ C(weekday)", *split(rows)))


def test_numbers_held_as_text_are_numbers_unless_C_says_otherwise(rows):
    text = rows.astype({"x": str, "k": str})
    with pytest.warns(DataWarning, match=r"'x' holds numbers as text.*C\(x\)"):
        same(fit("y ~ x + C(k)", *split(text)), fit("y ~ x + C(k)", *split(rows)))
    same(fit("y ~ k", *split(text.astype({"k": "category"}))), fit("y ~ C(k)", *split(rows)))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("terms", ["x + z", "bs(x, 4) + z + g"])
def test_huge_and_tiny_covariates_keep_their_digits(rows, cov_type, terms):
    rows["x"] = (rows.x * 1024).round() / 1024  # so that adding 1e9 is exact
    expected = SSMean.from_formula(f"y ~ {terms}", *split(rows)).fit(cov_type)
    for changed in (rows.assign(x=rows.x + 1e9), rows.assign(x=rows.x * 1e9, z=rows.z * 1e-6)):
        results = SSMean.from_formula(f"y ~ {terms}", *split(changed)).fit(cov_type)
        same(results, expected)
        close(results.ols_results.fittedvalues, expected.ols_results.fittedvalues, atol=1e-5)
        close(results.balance_test().statistic, expected.balance_test().statistic, rtol=1e-7)


def test_nearly_collinear_columns_keep_the_variances_digits(rows):
    rows["near"] = rows.x + 1e-6 * rows.z
    results, expected = (
        SSMean.from_formula(f"y2 ~ x + {term}", *split(rows)).fit("HC3") for term in ("near", "z")
    )
    same(results, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("which", "column", "value", "message"),
    [
        (0, "x", np.inf, "'x' is infinite in row 5 of the labeled table"),
        (1, "x", -np.inf, "'x' is infinite in row 5 of the unlabeled table"),
        (0, "y", np.inf, "'y' is infinite in row 5"),
        (0, "x", "oops", "'x' holds numbers, but row 5 of the labeled table has 'oops'"),
        (1, "x", "oops", "'x' holds numbers, but row 5 of the unlabeled table has 'oops'"),
        (1, "g", "A ", "'A ' in the unlabeled table and 'a' in the labeled rows"),
        (1, "g", 3, "'g' holds 3 in the unlabeled table"),
        (1, "x", 1e200, "too large"),
    ],
)
def test_a_bad_value_is_named(tables, which, column, value, message):
    tables[which][column] = tables[which][column].astype(float if type(value) is float else object)
    tables[which].iloc[4, tables[which].columns.get_loc(column)] = value
    with pytest.raises(DataError, match=message):
        fit("y ~ x + g", *tables)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(columns="x"), {}, "'x' is absent from the labeled table"),
        (lambda t: t[:2], {}, "no residual degrees of freedom"),
        (
            lambda t: t.assign(t=np.where(t.index < 2, 5, t.t)),
            {"by": "t"},
            "degrees of freedom: 2 labeled rows of the group t=5",
        ),
        (lambda t: t, {"by": "t", "offset": "1 / t"}, "rows of the group t=0: The term"),
        (lambda t: t.assign(y=t.g), {}, "response 'y' holds text"),
        (lambda t: t.assign(y=np.nan), {}, "no labels"),
        (lambda t: t.assign(x=np.nan), {}, "'x' is missing on every labeled row"),
        (lambda t: t.assign(x="01/02/2020"), {}, "dates as text"),
        (lambda t: t[["y", "x", "x"]], {}, "'x'"),
    ],
)
def test_labeled_tables_that_cannot_give_an_estimate(tables, change, options, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ x", change(tables[0]), tables[1], **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(columns="x"), {}, "'x' is absent from the unlabeled table"),
        (lambda t: t.assign(t=9), {"by": "t"}, "group t=9 has no labeled rows"),
        (lambda t: t.assign(x=[[1, 2]] * 480), {}, "nested values"),
    ],
)
def test_unlabeled_tables_that_cannot_give_an_estimate(tables, change, options, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ x", tables[0], change(tables[1]), **options)


def test_columns_that_look_alike_are_pointed_out(tables):
    labeled, unlabeled = tables
    with pytest.warns(DataWarning, match="header of the labeled table has both 'x' and 'X'"):
        fit("y ~ x", labeled.assign(X=1), unlabeled)


def test_levels_that_look_alike_are_pointed_out(rows):
    rows.loc[rows.index % 10 == 0, "g"] = "A"
    with pytest.warns(DataWarning, match="both 'A' and 'a'"):
        fit("y ~ g", *split(rows))


def test_a_constant_response_warns_that_its_interval_means_nothing(tables):
    with pytest.warns(DataWarning, match="constant .* zero-width interval means nothing") as caught:
        results = fit("y ~ x", tables[0].assign(y=0.1), tables[1])
    assert caught[0].filename == __file__
    assert results.conf_int().loc["y"].tolist() == [0.1, 0.1]
    assert "means nothing" in " ".join(str(results.summary()).split())
