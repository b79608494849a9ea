"""What a user of statsmodels does with a regression's results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regressions import LABELED, covers, fit, guesses, hide, least_coverage, perfect, survey
from samples import close, same
from scipy.special import expit
from stargazer.stargazer import Stargazer

import ssinference
from ssinference import SSATE, SSGLM, SSIV, SSOLS, DataError, SSMean

BINOMIAL = sm.families.Binomial()


@pytest.fixture
def rows():
    return survey().set_axis(np.arange(1500)[::-1] * 2)


@pytest.mark.parametrize("terms", ["x * topic", "0 + topic + x", "0 + x"])
def test_without_unlabeled_rows_the_results_are_statsmodels(rows, terms):
    ours = SSOLS.from_formula(f"y ~ {terms}", data=rows, weights=rows.w).fit()
    theirs = smf.wls(f"y ~ {terms}", data=rows, weights=rows.w).fit(cov_type="HC3", use_t=True)
    same(ours, theirs)
    for name in ("resid", "fittedvalues"):
        pd.testing.assert_series_equal(
            getattr(ours, name), getattr(theirs, name), check_names=False
        )
    for name in ("rsquared", "rsquared_adj", "df_model"):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.predict(), theirs.predict())
    close(ours.predict(rows[:9]), theirs.predict(rows[:9]))
    close(
        ours.get_prediction(rows[:9]).summary_frame(0.1),
        theirs.get_prediction(rows[:9]).summary_frame(0.1).iloc[:, :4],
    )
    close(ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table, rtol=1e-7)
    close(ours.get_robustcov_results().bse, theirs.get_robustcov_results().bse)


@pytest.mark.parametrize("term", ["topic", "C(topic, Sum)"])
def test_a_factors_levels_are_compared_as_in_statsmodels(rows, term):
    ours = SSOLS.from_formula(f"y ~ x + {term}", rows).fit().t_test_pairwise(term).result_frame
    theirs = smf.ols(f"y ~ x + {term}", rows).fit(cov_type="HC3", use_t=True).t_test_pairwise(term)
    pd.testing.assert_frame_equal(ours, theirs.result_frame)


def test_terms_are_tested_in_each_group_and_in_saved_results(rows, tmp_path):
    results = fit(SSOLS, "y ~ x + topic", rows, ["topic"], by="region")
    results.save(tmp_path / "fit.json")
    loaded = ssinference.load(tmp_path / "fit.json")
    table = loaded.wald_test_terms(skip_single=True, combine_terms=["topic"]).table
    assert table.df_constraint.to_dict() == {"topic[north]": 2, "topic[south]": 2, "topic": 4}
    pairs = results.t_test_pairwise("topic[south]").result_frame
    close(pairs.coef["tax-arts"], results.params["topic[T.tax][south]"])
    assert loaded.rsquared == results.rsquared and not hasattr(loaded, "resid")
    with pytest.raises(DataError, match=r"Choose from 'topic\[north\]'"):
        results.t_test_pairwise("x")


def test_residuals_and_the_header_are_of_the_users_model(rows):
    results = SSOLS.from_formula("y ~ x", *hide(rows, "y"), auxiliary="y_llm + z").fit()
    labeled = rows[:LABELED]
    resid = labeled.y - results.params.Intercept - results.params.x * labeled.x
    pd.testing.assert_series_equal(results.resid, resid, check_names=False)
    close(results.rsquared, 1 - (resid**2).mean() / labeled.y.var(ddof=0))
    close(results.supervised.rsquared, smf.ols("y ~ x", labeled).fit().rsquared)
    header = " ".join(str(results.summary().tables[0]).split())
    assert f"R-squared: {results.rsquared:.3f}" in header and "Df Model: 1" in header
    derived = results.transform(lambda p: {"Intercept": p.x, "x": p.Intercept})
    assert not hasattr(derived, "resid") and not hasattr(derived, "rsquared")


def test_other_models_have_their_working_regressions_residuals(rows):
    labeled = rows[:LABELED]
    mean = SSMean.from_formula("y ~ x", *hide(rows, "y")).fit()
    close(mean.predict(), smf.ols("y ~ x", labeled).fit().fittedvalues)
    effect = SSATE.from_formula("y ~ x", labeled, treatment="region").fit()
    close(effect.resid, smf.ols("y ~ x * region", labeled).fit().resid)
    same(
        mean.get_robustcov_results("cluster", groups="firm"),
        mean.model.fit("cluster", {"groups": "firm"}),
    )


@pytest.mark.filterwarnings("ignore:.* agrees with nearly every label")  # as a perfect one does
def test_a_glm_predicts_its_own_mean_with_the_exposure(rows):
    results = fit(
        SSGLM, "count ~ x", perfect(rows), ["count"], "HC0", family="poisson", exposure=rows.years
    )
    whole = smf.glm("count ~ x", rows, family=sm.families.Poisson(), exposure=rows.years).fit(
        cov_type="HC0", tol=1e-13
    )
    new = rows[["x"]][:5]
    close(
        results.get_prediction(new, exposure=rows.years[:5]).summary_frame(),
        whole.get_prediction(new, exposure=rows.years[:5].to_numpy()).summary_frame(),
        rtol=1e-7,
    )
    close(results.get_prediction().predicted_mean, whole.fittedvalues[:LABELED], rtol=1e-7)


def test_predictions_need_only_the_regressors_and_keep_every_row(rows):
    results = fit(SSIV, "y ~ topic + [d ~ z1]", rows, ["y", "d"], by="region")
    new = pd.DataFrame({"topic": "arts", "d": [2, np.nan], "region": "south"}, index=["a", "b"])
    found = results.get_prediction(new).summary_frame()
    close(
        found.loc["a", "mean"], results.params["Intercept[south]"] + 2 * results.params["d[south]"]
    )
    assert found.loc["b"].isna().all()
    with pytest.raises(DataError, match="'topic' has the level 'war'"):
        results.get_prediction(new.assign(topic="war"))
    with pytest.raises(DataError, match="absorb= cannot predict"):
        fit(SSOLS, "y ~ x", rows, ["y"], absorb="firm").get_prediction(rows)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"method": "eydx"},
        {"method": "eyex"},
        {"method": "dyex"},
        {"dummy": True},
    ],
    ids=str,
)
def test_marginal_effects_are_averaged_over_all_rows(rows, options):
    formula = "event ~ x + region + w"
    ours = fit(SSGLM, formula, perfect(rows), ["event"], "HC0", family=BINOMIAL).get_margeff(
        **options
    )
    for found, table in (ours, rows), (ours.supervised, rows[:LABELED]):
        theirs = (
            smf.logit(formula, table).fit(cov_type="HC0", disp=0, tol=1e-13).get_margeff(**options)
        )
        close(found.params, theirs.margeff, rtol=1e-7)
        close(found.bse, theirs.margeff_se, rtol=1e-6)
    assert list(ours.params.index) == ["region[T.south]", "x", "w"]


def test_a_factors_marginal_effect_is_a_move_from_its_reference_level(rows):
    results = fit(SSGLM, "event ~ x + topic", rows, ["event"], family=BINOMIAL, weights="w")
    tax, arts = (results.predict(rows.assign(topic=level)) for level in ("tax", "arts"))
    close(
        results.get_margeff(dummy=True).params["topic[T.tax]"],
        np.average(tax - arts, weights=rows.w),
    )


def test_marginal_effects_of_a_gold_regressor_are_averaged_over_the_labeled_rows(rows, tmp_path):
    results = fit(SSGLM, "event ~ x", rows, ["x"], family=BINOMIAL)
    chance, effects = results.fittedvalues, pickle.loads(pickle.dumps(results)).get_margeff()
    close(effects.params, results.params.x * (chance * (1 - chance)).mean())
    effects.save(tmp_path / "effects.json")
    assert "over the labeled rows" in str(ssinference.load(tmp_path / "effects.json").summary())


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_that_average_adds_its_own_error():
    rng, hits = np.random.default_rng(0), []
    chance = expit(2 * rng.normal(size=10**6))
    truth = {"x": 2 * np.mean(chance * (1 - chance))}
    for _ in range(100):
        x = rng.normal(size=3000)
        rows = pd.DataFrame({"x": x, "x_llm": x, "y": 1.0 * (rng.random(3000) < expit(2 * x))})
        model = SSGLM.from_formula(
            "y ~ x", *hide(rows, "x", labeled=100), predicted=guesses("x"), family=BINOMIAL
        )
        hits.append(covers(model.fit().get_margeff(), truth))
    assert np.mean(hits) > least_coverage(100)


def test_summaries_can_be_renamed_and_shortened(rows):
    results = fit(SSOLS, "y ~ x", rows, ["x"])
    names = {"yname": "Wage", "xname": ["Constant", "<b>Skill"], "title": "Table 1"}
    for summary in results.summary(**names), results.summary2(**names):
        assert all(word in str(summary) for word in ("Wage", "Constant", "<b>Skill", "Table 1"))
        assert "<b>" not in summary.as_html()
    close(results.summary2().tables[1]["Std.Err."], results.bse)
    assert len(results.summary().tables) == 4 and len(results.summary(slim=True).tables) == 2
    with pytest.raises(DataError, match="xname must give a name for each of 2"):
        results.summary(xname=["Skill"])


def test_stargazer_takes_results_beside_statsmodels(rows):
    results, mean = (
        fit(SSOLS, "y ~ x", rows, ["x"]),
        SSMean.from_formula("y ~ x", *hide(rows, "y")).fit(),
    )
    table = Stargazer([smf.ols("y ~ x", rows).fit(), results, results.naive, mean])
    for text in table.render_html(), table.render_latex():
        assert f"({results.bse.x:.3f})" in text and f"{results.rsquared:.3f}" in text


@pytest.mark.parametrize("options", [{}, {"auxiliary": "z"}], ids=str)
def test_predict_takes_an_offset_and_an_exposure(rows, options):
    added = {"offset": "0.1 * z1", "exposure": "years"}
    results = fit(SSGLM, "count ~ x", rows, ["count"], family="poisson", **added, **options)
    new = rows[["x"]][:3]
    rates = np.exp(results.params.Intercept + results.params.x * new.x + 0.5)
    close(results.predict(new, offset=0.5, exposure=[1, 2, 3]), rates * [1, 2, 3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"offset": 1}, "built without an offset"),
        ({"exposure": [1, 2]}, "one for each of the 3"),
        ({"exposure": 0}, "above 0"),
    ],
)
def test_an_offset_or_exposure_that_cannot_be_meant_is_refused(rows, given, message):
    results = fit(SSGLM, "count ~ x", rows, ["count"], family="poisson", exposure="years")
    with pytest.raises(DataError, match=message):
        results.predict(rows[:3], **given)


def test_a_logit_without_a_constant_has_a_centred_r_squared(rows):
    results = fit(SSGLM, "event ~ 0 + z2", rows, ["event"], family=BINOMIAL)
    close(results.rsquared, 1 - np.mean(results.resid**2) / rows.event[:LABELED].var(ddof=0))
