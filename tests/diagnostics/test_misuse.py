"""Misuse is named with its cause, and following the advice ends the message."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import close, same, split, table
from sklearn.ensemble import RandomForestRegressor
from statsmodels.stats import multivariate

from ssinference import SSATE, SSOLS, DataError, DataWarning, SSMean, SSQuantile, choose_labels


def heard(model, *how, **arguments):
    """Return a fit's warnings as one text, and its notes as another."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(*how, **arguments)
    return " ".join(str(each.message) for each in caught), " ".join(results.notes)


@pytest.mark.parametrize("source", ["frame", "file", "shuffled and without y"])
def test_labeled_rows_among_the_unlabeled(rows, source, tmp_path):
    rows["id"] = rows.index
    labeled, whole = rows[:300], rows
    if source == "file":
        rows.to_parquet(whole := tmp_path / "all.parquet")
    elif source != "frame":
        whole = rows.drop(columns="y").sample(frac=1, random_state=0).reset_index(drop=True)
    assert "count twice" in heard(SSMean.from_formula("y ~ x", labeled, whole))[0]
    apart = SSMean.from_formula("y ~ x", *split(rows, 300)).fit()
    same(SSMean.from_formula("y ~ x", labeled, whole, key="id").fit(), apart)


def test_a_sample_given_as_the_population(tables, rows):
    labeled, others = tables[0], tables[1][:200]
    model = SSMean.from_formula("y ~ x", labeled, population=others)
    assert "population has only 200 rows" in heard(model)[0]
    assert not heard(model, population_size=200)[1]
    assert not heard(SSMean.from_formula("y ~ x", labeled, others))[1]
    assert not heard(SSMean.from_formula("y ~ x", labeled, population=rows[:320]))[1]


@pytest.mark.parametrize(
    ("terms", "means", "named"),
    [
        ("t", {"t": 48}, "'t' the mean 48"),
        ("g", {"g[T.b]": 0.7, "g[T.c]": 0.6}, "sum to 1.3"),
        ("z + x", {"z": 3, "x": 120}, "'x' the mean 120"),
        ("z + I(z**2)", {"z": 3, "I(z ** 2)": 9}, "leaves 'z' no variance"),
        ("t + g + z + I(z**2)", [0.33, 0.33, 0.5, 3, 10.33], "^$"),
    ],
)
def test_impossible_known_means(tables, terms, means, named):
    model = SSMean.from_formula(f"y ~ {terms}", tables[0], population_means=means)
    assert re.search(named, heard(model)[0])


@pytest.mark.parametrize("model", ["mean", "slope", "median"])
def test_a_prediction_trained_on_the_labeled_rows(model):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3300, 4))
    rows = pd.DataFrame(inputs, columns=list("abcd")).assign(
        y=inputs[:, 0] + 1.5 * rng.normal(size=3300)
    )
    for trained, flagged in (slice(300), True), (slice(3000, None), False):
        forest = RandomForestRegressor(20, random_state=0).fit(inputs[trained], rows.y[trained])
        tables = split(rows.assign(guess=forest.predict(inputs))[:3000], 300)
        built = {
            "mean": lambda data: SSMean.from_formula("y ~ guess", *data),
            "slope": lambda data: SSOLS.from_formula("y ~ b", *data, auxiliary="guess"),
            "median": lambda data: SSQuantile.from_formula("y ~ guess", *data),
        }[model](tables)
        assert bool(re.search("'guess' has .* trained on those rows", heard(built)[0])) == flagged
    assert not heard(SSMean.from_formula("y ~ a + b + c + d", *tables, learner=forest))[0]


def test_a_proportion_whose_interval_passes_one(rows):
    model = SSMean.from_formula("y ~ z", *split(rows.assign(y=1.0 * (rows.index > 2)), 20))
    assert "outside [0, 1]" in heard(model)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for method in "guarded", "wilson":
            assert model.fit().conf_int(method=method).iloc[0].between(0, 1).all()


def test_wilson_is_advised_only_where_it_works(rows):
    rows["event"] = rows.t * (rows.x > 0)
    for model in (
        SSATE.from_formula("event ~ z", rows, treatment="t"),
        SSMean.from_formula("I(x > 9) + y ~ z", rows),
    ):
        assert "guarded" in heard(model)[1] and "wilson" not in heard(model)[1]


def test_filling_gaps_is_advised_only_where_it_works(rows):
    tables = split(rows.assign(x=rows.x.where(rows.z > 1.2)))
    assert "indicator" not in heard(SSOLS.from_formula("y ~ x", *tables, auxiliary="pred"))[0]
    assert "indicator" in heard(SSOLS.from_formula("y ~ z", *tables, auxiliary="x"))[0]
    assert not heard(SSOLS.from_formula("y ~ z", *tables, auxiliary="x", missing="indicator"))[0]


@pytest.mark.parametrize("labels", [0, 1, 2])
def test_a_thin_group_stops_the_fit_or_is_left_out_by_name(rows, labels):
    rows.loc[[*range(labels), 500, 501], "g"] = "islet"
    with pytest.raises(DataError, match='islet.*thin_groups="drop"'):
        SSMean.from_formula("y ~ x", *split(rows), by="g").fit()
    with pytest.warns(DataWarning, match="Left out 1 group.*islet"):
        results = SSMean.from_formula("y ~ x", *split(rows), by="g", thin_groups="drop").fit()
    others = rows[rows.g != "islet"]
    same(results, SSMean.from_formula("y ~ x", *split(others, 120 - labels), by="g").fit())
    assert results.nobs_dropped == labels + 2


@pytest.mark.parametrize("route", ["gaps", "population"])
def test_a_group_that_no_pass_estimates_is_named(rows, route):
    rows.loc[550:, "g"], rows["y"] = "islet", rows.y.where(rows.index < 200)
    options = {"population": table(20_000, 1)} if route == "population" else {}
    rows["x"] = rows.x.where((rows.g != "islet") | (route != "gaps"))
    assert "islet" in heard(SSMean.from_formula("y ~ x", rows, by="g", **options))[0]


def test_the_balance_test_keeps_its_level_with_known_means_of_skewed_covariates():
    rejected, means = [], [np.exp(0.5)] * 5
    for rng in map(np.random.default_rng, range(300)):
        x = rng.lognormal(size=(100, 5))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fits = [
                SSMean(rng.normal(size=100), x * scale, population_means=means).fit()
                for scale in (1, 0.5)
            ]
        rejected.append([results.balance_test().pvalue < 0.05 for results in fits])
    level, power = np.mean(rejected, axis=0)
    assert level < 0.075 and power > 0.8  # 5%, and two standard errors


def test_clean_samples_seldom_warn():
    warned = []
    for seed in range(60):
        tables = split(table(1500, seed), 150)
        warned += [
            heard(SSMean.from_formula("y ~ x + bs(z, 4) + g", *tables))[0],
            heard(SSMean.from_formula("I(y > 4) ~ pred", *tables, weights="w"))[0],
            heard(
                SSATE.from_formula("y ~ x + z", *tables, treatment="t"), "CR3", {"groups": "site"}
            )[0],
            heard(SSOLS.from_formula("y ~ x + g", *tables, auxiliary="pred"))[0],
        ]
    assert np.mean([bool(text) for text in warned]) < 0.02


def test_joint_tests_on_clusters_are_hotellings(rows):
    rows = rows.assign(site=rows.index % 12)
    results = SSMean.from_formula("x + z + y2 ~ 1", rows).fit("cluster", {"groups": "site"})
    expected = multivariate.test_mvmean(rows.groupby("site")[["x", "z", "y2"]].mean(), [0, 3, 3])
    for use_f in True, False:
        close(results.wald_test((np.eye(3), [0, 3, 3]), use_f).pvalue, expected.pvalue)


def test_a_weighted_row_is_corrected_by_its_own_chance(rows):
    rows["w"] = np.where(rows.t, 1.0, 10.0)
    results = SSMean.from_formula("y ~ 1", rows, weights="w").fit(
        "HC0", population_size=rows.w.sum()
    )
    terms = rows.w * (rows.y - results.params["y"]) / rows.w.sum()
    close(results.bse**2, np.sum((1 - 1 / rows.w) * terms**2))


def test_a_series_of_clusters_is_matched_by_its_index(rows):
    chosen = rows.z > 4
    model = SSMean.from_formula("y ~ x", rows[chosen], rows[~chosen].drop(columns="y"))
    same(*(model.fit("cluster", {"groups": groups}) for groups in (rows.site, "site")))


@pytest.mark.parametrize("alternative", ["larger", "smaller"])
def test_one_sided_tables_have_one_sided_pvalues(tables, alternative):
    results = SSMean.from_formula("I(y - 3.7) ~ x", *tables).fit()
    half, above = results.pvalues / 2, results.params > 0
    expected = half.where(above == (alternative == "larger"), 1 - half)
    close(results.summary_frame(alternative=alternative).pvalue, expected)


@pytest.mark.parametrize("errors", [0, 2, 12])
def test_a_numeric_prediction_that_is_exact_on_nearly_every_label(errors):
    rows = table(9000)
    rows["pred"] = rows.y + rows.z * ((rows.index < errors) | (rows.index > 8800))
    warned = heard(SSMean.from_formula("y ~ pred + x", *split(rows, 60)))[0]
    assert ("exactly what the covariates predict" in warned) == (errors < 10)


@pytest.mark.parametrize("by", [None, "site"])
def test_a_response_that_is_nearly_always_zero(by):
    rows = table(2000)
    rows["y"] = np.where(rows.index < (5 if by is None else 75), np.exp(rows.x), 0)
    model = SSMean.from_formula("y ~ z", *split(rows, 1000), by=by)
    assert "'y' is exactly 0 on all but" in heard(model)[0]
    scale = SSMean.from_formula("y ~ z", *split(rows.assign(y=rows.y.clip(0, 5).round()), 1000))
    assert "exactly" not in heard(scale)[0]


def test_least_squares_on_a_long_tail(rows):
    tables = split(rows.assign(y=np.exp(rows.y / 2)))
    assert "long tail" in heard(SSOLS.from_formula("y ~ x", *tables, auxiliary="pred"))[0]
    assert not heard(SSOLS.from_formula("np.log(y) ~ x", *tables, auxiliary="pred"))[0]


@pytest.mark.parametrize(("typed", "warns"), [(11, True), (-99, True), (2, False), (1, False)])
def test_a_stray_value_among_labels_of_0_and_1(rows, typed, warns):
    rows["y"] = 1.0 * (rows.y > rows.y.median())
    rows.loc[5, "y"] = typed
    warned, _ = heard(SSMean.from_formula("y ~ x", *split(rows)))
    assert (f"is {typed} on 1 labeled row" in warned) == warns


def test_a_proxy_written_in_the_formula(rows):
    rows = rows.assign(guess=rows.x + rows.z, x=rows.x.where(rows.index < 300))
    with pytest.raises(DataError, match="write it in the formula in place of 'guess'"):
        SSOLS.from_formula("y ~ guess", rows, predicted={"x": "guess"})
    assert "name the prediction in predicted=" in heard(SSOLS.from_formula("y ~ x", rows))[0]
    results = SSOLS.from_formula("y ~ x", rows, predicted={"x": "guess"}).fit()
    with pytest.raises(DataError, match="not available for the naive fit"):
        results.naive.get_prediction()


def test_a_sheet_that_lost_its_chances(rows):
    whole = rows.drop(columns="y")
    sheet = choose_labels(whole, 200, score="abs(x)").rename_axis("row_number")
    sheet["y"] = rows.y
    lost = SSMean.from_formula("y ~ x", sheet.drop(columns="label_prob"), whole, key="row_number")
    assert "no column 'label_prob'" in heard(lost)[1]
    assert (
        "label_prob" not in heard(SSMean.from_formula("y ~ x", sheet, whole, key="row_number"))[1]
    )


def test_the_balance_of_a_column_that_every_cluster_has_alike(rows):
    rows = rows.assign(doc=rows.index // 4, part=rows.index % 4)
    results = SSMean.from_formula("y ~ C(part)", rows[:12], rows[12:]).fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        assert results("cluster", {"groups": "doc"}).balance_test().pvalue > 0.99
