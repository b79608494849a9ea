"""Tables and options as statsmodels takes them: data, subset, Series and arrays."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from regressions import LABELED, fit, hide, survey
from samples import close, same

from ssinference import SSATE, SSGLM, SSIV, SSOLS, DataError, SSMean, SSQuantile

MODELS = [
    (SSMean, "y ~ x", {}),
    (SSATE, "y ~ x", {"treatment": "region"}),
    (SSQuantile, "y ~ x", {}),
    (SSOLS, "y ~ x", {"auxiliary": "y_llm"}),
    (SSGLM, "I(y > 1) ~ x", {"auxiliary": "y_llm", "family": "binomial"}),
    (SSIV, "y ~ [d ~ z1]", {"predicted": {"y": "y_llm"}}),
]


@pytest.fixture
def rows():
    return survey()


@pytest.mark.parametrize(("model", "formula", "options"), MODELS)
def test_every_model_takes_data_a_subset_and_a_series_of_weights(rows, model, formula, options):
    table, chosen = pd.concat(hide(rows, "y")), rows.year > 0
    before = table.copy()
    expected = model.from_formula(formula, table[chosen], weights="w", **options).fit()
    for tables, given in [
        ([], {"data": table, "subset": chosen, "weights": rows.w}),
        ([], {"data": table, "subset": rows.index[chosen], "weights": rows.w[chosen]}),
        (hide(rows, "y"), {"subset": chosen, "weights": rows.w.to_numpy()}),
    ]:
        same(model.from_formula(formula, *tables, **given, **options).fit(), expected)
    pd.testing.assert_frame_equal(table, before)


def test_a_series_may_serve_a_population_or_a_key(rows):
    labeled, rows["id"] = rows[:LABELED], rows.index
    for tables, options, weights in [
        ([labeled], {"population": rows.drop(columns="w")}, labeled.w),
        ([rows[["id", "y"]][:LABELED], rows.drop(columns="y")], {"key": "id"}, rows.w),
    ]:
        given, named = (
            SSMean.from_formula("y ~ x", *tables, weights=w, **options).fit()
            for w in (weights, "w")
        )
        same(given, named)


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("subset", lambda t: t.x[:LABELED] > 0, "needs a value for each of the 250 \\+ 1,250 rows"),
        ("subset", lambda t: t.index[:99], "must select from both alike"),
        ("subset", lambda t: [1, 1, 400], "each name one row"),
        ("subset", lambda t: "x > 0", "true or false for each row"),
        ("subset", lambda t: (t.x > 0).astype("boolean").mask(t.z > 2), "missing on some rows"),
        ("weights", lambda t: t.w[:LABELED], "weights needs a value for each"),
    ],
)
def test_values_that_cannot_be_matched_to_rows_are_refused(rows, option, values, message):
    with pytest.raises(DataError, match=message):
        SSMean.from_formula("y ~ x", *hide(rows, "y"), **{option: values(rows)})


def test_a_subset_needs_tables_in_memory(rows):
    labeled, unlabeled = hide(rows, "y")
    with pytest.raises(DataError, match="Filter the tables first"):
        SSMean.from_formula("y ~ x", labeled, [unlabeled], subset=rows.x > 0)


def test_the_labeled_table_is_given_once(rows):
    with pytest.raises(TypeError, match="as labeled or as data"):
        SSMean.from_formula("y ~ x", rows, data=rows)


@pytest.mark.parametrize("two_tables", [False, True])
def test_clusters_for_the_whole_tables_reach_the_rows_outside_a_subset(rows, two_tables):
    tables = hide(rows, "y") if two_tables else [pd.concat(hide(rows, "y"))]
    model = SSMean.from_formula("y ~ x", *tables, subset=rows.firm % 3 > 0)
    same(model.fit("cluster", {"groups": rows.firm}), model.fit("cluster", {"groups": "firm"}))


def test_arrays_without_unlabeled_rows_are_statsmodels(rows):
    y, x = rows.y.to_numpy(), rows[["x", "z"]].to_numpy()
    for exog in x, sm.add_constant(x), sm.add_constant(rows[["x", "z"]]):
        ours, theirs = SSOLS(y, exog).fit(), sm.OLS(y, exog).fit(cov_type="HC3")
        same(ours, theirs)
        assert list(ours.params.index) == theirs.model.exog_names
        close([ours.rsquared, ours.df_model], [theirs.rsquared, theirs.df_model])
        close(ours.predict(exog[:4]), theirs.predict(exog[:4]))


def test_arrays_give_what_a_formula_gives(rows):
    n, x = LABELED, sm.add_constant(rows[["x", "z"]].to_numpy())
    y, both = rows.y.to_numpy()[:n], rows[["y_llm", "z1"]].to_numpy()
    expected = SSOLS.from_formula("y ~ x + z", *hide(rows, "y"), auxiliary="y_llm + z1").fit()
    for auxiliary in both, (both[:n], both[n:]):
        same(SSOLS(y, x[:n], x[n:], auxiliary=auxiliary).fit(), expected)
    guess = {"y": rows.y_llm.to_numpy()}
    within = SSOLS(y, x[:n, 1:], x[n:, 1:], predicted=guess, absorb=rows.firm.to_numpy())
    same(within.fit(), fit(SSOLS, "y ~ x + z", rows, ["y"], absorb="firm"))
    x[n:, 1] = np.nan
    counts = SSGLM(
        rows["count"], x, family="poisson", predicted={"x1": rows.x_llm}, exposure=rows.years
    )
    same(counts.fit(), fit(SSGLM, "count ~ x + z", rows, ["x"], family="poisson", exposure="years"))
    with pytest.raises(DataError, match="auxiliary takes a value for each row"):
        SSOLS(y, x[:n], x[n:], auxiliary="y_llm")
