"""Regressions in which a machine has predicted the response, the regressors or both."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regressions import LABELED, covers, fit, guesses, hide, least_coverage, perfect, survey
from samples import close, same

import ssinference
from ssinference import SSGLM, SSOLS, DataError, DataWarning

ignores_warnings = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")


@pytest.fixture
def rows():
    return survey()


def influence(results):
    exog, model = results.model.exog, results.model
    return (
        exog * (model.weights * results.resid.to_numpy())[:, None]
    ) @ results.normalized_cov_params.to_numpy()


@pytest.mark.parametrize("gold", [["y"], ["x"], ["y", "x", "topic"]], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_is_three_fits_of_statsmodels(rows, gold, weighted):
    formula, rows = "y ~ x * topic + np.square(x) + z", rows.assign(p=0.14 + rows.w / 60)
    options = {"weights": "w", "label_prob": "p"} if weighted else {}
    results = fit(SSOLS, formula, rows, gold, "HC0", **options)
    machine = rows.assign(**{name: rows[f"{name}_llm"] for name in gold})
    w, p = (rows.w, rows.p) if weighted else (rows.w**0, rows.w**0)
    theta, gamma = (
        smf.wls(formula, t[:LABELED], weights=(w / p)[:LABELED]).fit() for t in (rows, machine)
    )
    whole = smf.wls(formula, machine, weights=w).fit(cov_type="HC0")
    psi, phi, terms = map(influence, (theta, gamma, whole))
    omega = ((psi * phi).sum(axis=0) / (phi**2).sum(axis=0)).clip(0, 1)
    terms = omega * terms
    terms[:LABELED] += psi - omega * phi
    assert list(results.params.index) == list(theta.params.index)
    close(results.params, theta.params + omega * (whole.params - gamma.params))
    close(results.cov_params(), terms.T @ terms, rtol=1e-8)
    close(results.supervised.params, theta.params)
    same(results.naive, whole, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The default interval")  # a judge that never errs is suspect
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_perfect_guesses_give_the_whole_tables_least_squares(rows, kind):
    rows["firm"] %= 20  # so that each has a label
    formula, clustered = "y ~ x * C(topic) + z", kind == "cluster"
    whole = smf.ols(formula, rows).fit(
        cov_type=kind, cov_kwds={"groups": rows.firm} if clustered else None
    )
    groups = {"groups": "firm"} if clustered else None
    same(fit(SSOLS, formula, perfect(rows), ["y", "x", "topic"], kind, groups), whole, rtol=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("event", sm.families.Binomial()),
        ("event", sm.families.Binomial(sm.families.links.Probit())),
        ("event", sm.families.Binomial(sm.families.links.CLogLog())),
        ("count", sm.families.Poisson()),
        ("count", sm.families.NegativeBinomial(alpha=0.5)),
        ("count", sm.families.Tweedie(var_power=1.5)),
        ("I(count + 1)", sm.families.Gamma(sm.families.links.Log())),
        ("I(count + 9)", sm.families.Gamma()),
        ("I(count + 9)", sm.families.Poisson(sm.families.links.Sqrt())),
        ("I(count + 9)", sm.families.Poisson(sm.families.links.Identity())),
        ("I(count + 30)", sm.families.InverseGaussian()),
        ("count", sm.families.Gaussian(sm.families.links.Log())),
    ],
    ids=lambda each: (
        each if isinstance(each, str) else type(each).__name__ + type(each.link).__name__
    ),
)
def test_perfect_guesses_give_the_whole_tables_glm(rows, response, family):
    formula, name = f"{response} ~ x + z", "event" if response == "event" else "count"
    results = fit(SSGLM, formula, perfect(rows), [name, "x"], "HC0", family=family)
    model = smf.glm(formula, rows, family=family)
    whole = model.fit(
        cov_type="HC0", atol=1e-14, tol_criterion="params", start_params=results.supervised.params
    )
    same(results, whole, rtol=1e-8)


@pytest.mark.parametrize("gold", [["y"], ["x"]], ids=str)
def test_one_table_streams_and_keys_give_the_same_fit(rows, gold, tmp_path):
    expected, predicted = fit(SSOLS, "y ~ x + topic", rows, gold), guesses(*gold)
    rows["id"] = rows.index
    labeled, unlabeled = hide(rows, *gold)
    unlabeled.to_csv(tmp_path / "others.csv", index=False)
    for tables, options in [
        ([pd.concat([labeled, unlabeled])], {}),
        ([labeled, (unlabeled[i : i + 200] for i in range(0, len(unlabeled), 200))], {}),
        ([labeled, tmp_path / "others.csv"], {"chunk_size": 300}),
        ([labeled[["id", *gold]], rows.drop(columns=gold)], {"key": "id"}),
    ]:
        same(
            SSOLS.from_formula("y ~ x + topic", *tables, predicted=predicted, **options).fit(),
            expected,
        )


def test_a_glm_iterates_on_dask_and_on_a_stream(rows):
    dd = pytest.importorskip("dask.dataframe")
    labeled, unlabeled = hide(rows, "event", "topic")
    stream = (unlabeled[i : i + 200] for i in range(0, len(unlabeled), 200))
    options = {"predicted": guesses("event", "topic"), "family": "binomial", "auxiliary": "z"}
    first, *others = (
        SSGLM.from_formula("event ~ x + topic", labeled, table, **options).fit()
        for table in (unlabeled, stream, dd.from_pandas(unlabeled, npartitions=3))
    )
    for results in others:
        same(results, first, rtol=1e-8)


def test_groups_are_fitted_apart_and_share_their_clusters(rows):
    options, gold = {"family": "poisson", "exposure": "years"}, ["count", "x"]
    arguments = "cluster", {"groups": "firm"}
    both = fit(SSGLM, "count ~ x", rows, gold, *arguments, by="region", **options)
    tables = [table[table.region == "south"] for table in hide(rows, *gold)]
    south = SSGLM.from_formula("count ~ x", *tables, predicted=guesses(*gold), **options).fit(
        *arguments
    )
    close(both.params[2:], south.params)
    close(both.bse[2:], south.bse)
    close(both.naive.bse[2:], south.naive.bse)
    assert both.cov_params().iloc[1, 3] != 0


def test_a_known_population_leaves_only_the_labels_error(rows):
    model = SSOLS.from_formula("y ~ x", rows[:LABELED], population=rows, predicted=guesses("x"))
    results, sampled = model.fit(), fit(SSOLS, "y ~ x", rows, ["x"])
    close(results.params, sampled.params)
    assert (results.bse < sampled.bse).all()
    assert "naive" in str(results.summary())


def test_auxiliary_terms_sharpen_a_guess_and_leave_the_naive_fit_alone(rows):
    rows["y_llm"] += 3 * rows.z1
    plain = fit(SSOLS, "y ~ x", rows, ["y", "x"])
    helped = fit(SSOLS, "y ~ x", rows, ["y", "x"], auxiliary="z1 + z")
    assert (helped.bse < 0.9 * plain.bse).all()
    same(helped.naive, plain.naive)


def test_auxiliary_terms_may_proxy_for_the_response_beside_a_predicted_regressor(rows):
    results = SSOLS.from_formula(
        "y ~ x", *hide(rows, "y", "x"), predicted=guesses("x"), auxiliary="y_llm"
    ).fit()
    assert (results.relative_efficiency > 1.5).all()
    assert not hasattr(results, "naive")


def test_a_true_or_false_response_may_have_a_probability_for_its_guess(rows):
    rows["event_llm"] = 0.1 + 0.8 * rows.event_llm
    numeric, boolean = (
        fit(SSGLM, "event ~ x", table, ["event"], family="binomial")
        for table in (rows, rows.astype({"event": bool}))
    )
    same(boolean, numeric)


def test_a_dot_leaves_out_the_proxies(rows):
    results = fit(SSOLS, "y ~ .", rows[["y", "x", "z", "x_llm", "y_llm"]], ["y", "x"])
    assert list(results.params.index) == ["Intercept", "x", "z"]


def test_nearly_collinear_columns_keep_their_digits(rows):
    rows["t"] = 2000 + rows.z
    far, near = (fit(SSOLS, f"y ~ x + {t} + I({t}**2)", rows, ["y", "x"]) for t in ("t", "z"))
    close(far.conf_int().iloc[[1, 3]], near.conf_int().iloc[[1, 3]], rtol=1e-6)


@ignores_warnings
def test_intervals_cover_where_the_naive_ones_do_not():
    hits, errors, truth = [], [], {"x": 1, "z": 0.5}
    for seed in range(200):
        results = fit(SSOLS, "y ~ x + z", survey(seed=seed), ["y", "x"])
        hits.append([covers(results, truth), covers(results.naive, truth)])
        errors.append([(each.params.x - 1) ** 2 for each in (results, results.supervised)])
    ours, naive = np.mean(hits, axis=0)
    assert ours.min() > least_coverage(200) and naive.min() < 0.8
    assert np.divide(*np.mean(errors, axis=0)) < 0.7


def test_the_summary_shows_the_naive_fit_and_saved_results_keep_it(rows, tmp_path):
    results = fit(SSOLS, "y ~ x + z", rows, ["x"])
    text = str(results.summary())
    assert "naive" in text and f"{results.naive.params.x:.4f}" in text
    assert "Predicted: x by x_llm" in text and max(map(len, text.splitlines())) <= 78
    results.save(tmp_path / "fit.json")
    for copy in ssinference.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results)):
        assert str(copy.summary()) == text
        close(copy.conf_int(method="guarded"), results.conf_int(method="guarded"))
    close(results.transform(lambda p: 2 * p.x).naive.params, 2 * results.naive.params.x)


def test_rows_with_some_gold_columns_count_as_unlabeled(rows):
    table = pd.concat(hide(rows, "y", "x"))
    table.loc[:9, "x"] = np.nan
    with pytest.warns(
        DataWarning, match="Only some of the gold-standard columns 'y', 'x' .* 10 rows"
    ):
        results = SSOLS.from_formula("y ~ x", table, predicted=guesses("y", "x")).fit()
    assert (results.nobs, results.nobs_unlabeled) == (LABELED - 10, len(rows) - LABELED + 10)


def test_gaps_in_a_proxy_are_counted_or_filled(rows):
    rows.loc[[3, 400, 401], "topic_llm"] = None
    with pytest.warns(DataWarning, match="gaps in 'topic_llm'.*indicator"):
        assert fit(SSOLS, "y ~ topic", rows, ["topic"]).nobs_dropped == 3
    kept = fit(SSOLS, "y ~ topic", rows, ["topic"], missing="indicator")
    close(kept.supervised.params, smf.ols("y ~ topic", rows[:LABELED]).fit().params)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("x", lambda t: t.drop(columns="x_llm"), "prediction 'x_llm' .*absent"),
        ("x", lambda t: t.assign(x_llm=np.nan), "'x_llm' is missing on every labeled row"),
        (
            "x",
            lambda t: t.assign(x_llm=t.x_llm[:LABELED]),
            "'x_llm' is missing on every row without",
        ),
        ("x", lambda t: t.assign(x_llm=2.0), "'x_llm' is constant"),
        ("y", lambda t: t.assign(y_llm=2.0), "'y_llm' is constant"),
        ("x", lambda t: t.assign(x_llm=t.topic), "'x_llm' holds .* but 'x' holds"),
        ("x", lambda t: t.assign(x_llm=2 * t.year), "prediction 'x_llm', .* repeats other columns"),
        ("x", lambda t: t.assign(x=t.x > 0), "'x_llm' holds .* store 'x' as 0 and 1"),
        ("topic", lambda t: t.assign(topic_llm=t.year), "'topic_llm' holds"),
        (
            "topic",
            lambda t: t.replace({"topic_llm": {"tax": "levy"}}),
            "'topic_llm' has the level 'levy'",
        ),
        (
            "topic",
            lambda t: t.replace({"topic_llm": {"tax": "arts"}}),
            "'topic_llm', .* never has the level 'tax'",
        ),
        (
            "topic",
            lambda t: t.assign(topic_llm=t.topic_llm.mask(t.index == 900, "?")),
            "'topic_llm' has the level '\\?' in the unlabeled",
        ),
        (
            "year",
            lambda t: t.assign(year_llm=t.year.mask(t.index == 900, 77)),
            "'year_llm' has the level 77",
        ),
    ],
)
def test_a_proxy_that_cannot_serve_is_named(rows, name, change, message):
    with pytest.raises(DataError, match=message):
        fit(SSOLS, "y ~ x + topic + C(year)", change(rows), [name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "need predicted= or auxiliary="),
        ({"predicted": "y_llm"}, "must map each gold-standard column"),
        ({"predicted": {"y": "y"}}, "both a gold-standard column and a prediction"),
        ({"predicted": {"y_llm": "y"}}, "as the true column comes first"),
        ({"predicted": guesses("y", "d")}, "'d', which the formula does not use"),
        ({"predicted": {"y": "y_llm", "x": "y_llm"}}, "stands in for two"),
        ({"predicted": guesses("x")}, "'y' is absent .* give it a prediction"),
        ({"predicted": guesses("y", "x"), "auxiliary": "x"}, "Use its prediction 'x_llm'"),
        ({"predicted": guesses("y", "x"), "by": "x"}, "cannot serve an option"),
        ({"predicted": guesses("y"), "series": 3}, "series= builds on"),
    ],
)
def test_arguments_that_cannot_be_meant_are_refused(rows, options, message):
    with pytest.raises(DataError, match=message):
        SSOLS.from_formula("y ~ x", *hide(rows, "y"), **options)


def test_a_gold_response_without_a_proxy_is_refused_in_one_table(rows):
    table = pd.concat(hide(rows, "y", "x"))
    with pytest.raises(DataError, match="'y' is missing on every row without a label"):
        SSOLS.from_formula("y ~ x", table, predicted=guesses("x")).fit()
    with pytest.raises(DataError, match="need predicted= or auxiliary="):
        SSOLS.from_formula("y ~ z", table)


def binary_regressor(rng, accuracy, size=2100):
    x = 1.0 * (rng.random(size) < 0.3)
    guess = np.where(rng.random(size) < accuracy, x, 1 - x)
    rows = pd.DataFrame({"x": x, "x_llm": guess, "y": 2 * x + rng.normal(size=size)})
    return SSOLS.from_formula("y ~ x", *hide(rows, "x", labeled=100), predicted=guesses("x"))


@ignores_warnings
def test_a_slope_covers_when_its_regressors_guess_errs_on_a_few_labels():
    """The sandwich alone rests on those few rows, and covers 83%."""
    rng = np.random.default_rng(0)
    fits = (binary_regressor(rng, 0.97).fit() for _ in range(200))
    limits = [
        each.conf_int(method="guarded" if "equals" in str(each.notes) else "wald") for each in fits
    ]
    assert np.mean([each.loc["x", 0] < 2 < each.loc["x", 1] for each in limits]) > least_coverage(
        200
    )


def test_a_regressors_guess_that_never_errs_is_pointed_out():
    with pytest.warns(DataWarning, match='Use conf_int\\(method="guarded"\\)'):
        results = binary_regressor(np.random.default_rng(0), 1).fit()
    assert any("'x_llm' equals 'x' on all 100 labeled rows" in note for note in results.notes)


def test_a_term_that_fails_on_the_guesses_names_them(rows):
    with pytest.raises(DataError, match=r"'np.log\(x\) with x_llm' is not a number"):
        fit(SSOLS, "y ~ np.log(x)", rows.assign(x=np.exp(rows.x)), ["x"])


def test_auxiliary_terms_that_hide_a_known_response_are_pointed_out(rows):
    with pytest.warns(DataWarning, match="Leave auxiliary= out"):
        hidden = fit(SSOLS, "y ~ x", rows, ["x"], auxiliary="z")
    assert (fit(SSOLS, "y ~ x", rows, ["x"]).bse < 0.7 * hidden.bse).all()


def test_instruments_are_sent_to_their_own_model(rows):
    with pytest.raises(DataError, match="Use SSIV"):
        fit(SSOLS, "y ~ x + [d ~ z1]", rows, ["y"])


@pytest.mark.parametrize("formula", ["I(topic == 'tax') ~ x", "y ~ I(topic == 'tax')"])
def test_a_comparison_takes_a_level_that_only_the_judge_gives(rows, formula):
    unsure = rows.index % 50 == 0
    own, recoded = (
        fit(SSOLS, formula, rows.assign(topic_llm=rows.topic_llm.mask(unsure, level)), ["topic"])
        for level in ("unsure", "arts")
    )
    same(own, recoded)
    assert any("has the level 'unsure'" in note for note in own.notes)


def test_a_judge_that_shares_no_level_with_the_labels_is_refused(rows):
    rows["topic_llm"] = rows.topic_llm.str[0]
    with pytest.raises(DataError, match="'topic_llm' has the level"):
        fit(SSOLS, "I(topic == 'tax') ~ x", rows, ["topic"])


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("groups", [None, "firm", ["firm", "pair"]])
@pytest.mark.parametrize("absorb", [None, "year"])
def test_the_naive_fit_counts_every_row_and_cluster(rows, groups, absorb):
    """Only ten of the firms have labels, which the naive fit does not use."""
    rows = rows.sort_values("firm", ignore_index=True).assign(pair=lambda rows: rows.index % 700)
    how = ("cluster", {"groups": groups}) if groups else ("HC1",)
    naive = fit(SSOLS, "y ~ x", rows, ["y"], *how, absorb=absorb).naive
    usual = SSOLS.from_formula("y_llm ~ x", rows, absorb=absorb).fit(*how)
    close(naive.conf_int(), usual.conf_int(), 1e-7)
    assert naive.df_resid == usual.df_resid
    assert naive.nobs == naive.summary_frame().nobs["x"] == len(rows)
    if groups == "firm" and not absorb:
        theirs = smf.ols("y_llm ~ x", rows).fit("pinv", "cluster", {"groups": rows.firm}, True)
        close(naive.conf_int(), theirs.conf_int())
        assert np.ptp(naive.conf_int(method="guarded").loc["x"]) < 1.1 * np.ptp(
            theirs.conf_int().loc["x"]
        )
