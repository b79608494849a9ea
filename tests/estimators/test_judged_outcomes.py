import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import close, same
from trials import JUDGE, arm_mean, model, said, trial, unblocked_trial

from ssinference import DataError, SSMean


def influence(rows, arm):
    """Return u = (g - mean) / N + w (f - g) + a r on every row, by plain matrix algebra."""
    own = (rows.arm == arm).to_numpy()
    labeled = own & rows.y.notna().to_numpy()
    x = np.column_stack([np.ones(len(rows)), rows.x])
    z = np.column_stack([x, rows.judge])
    f = z @ np.linalg.lstsq(z[labeled], rows.y[labeled], rcond=None)[0]
    g = x @ np.linalg.lstsq(x[own], f[own], rcond=None)[0]
    w = x.mean(axis=0) @ np.linalg.pinv(x[own])
    a = w @ z[own] @ np.linalg.pinv(z[labeled])
    u = (g - g.mean()) / len(rows)
    u[own] += w * (f - g)[own]
    u[labeled] += a * (rows.y - f)[labeled]
    return u


def test_the_estimate_is_the_mean_of_g():
    rows = unblocked_trial()
    results = model("y ~ x + region", rows, predicted=JUDGE).fit()
    close(results.arm_means.params, [arm_mean(rows, arm, "x + region", "judge") for arm in (0, 1)])


def test_hc0_is_the_sum_of_the_squared_terms():
    rows = unblocked_trial()
    terms = np.column_stack([influence(rows, arm) for arm in (0, 1)])
    results = model("y ~ x", rows, predicted=JUDGE).fit("HC0")
    close(results.arm_means.cov_params(), terms.T @ terms)


def test_blocks_weights_and_chances_together():
    rows = trial(arms=3)
    rows["chance"] = np.where(rows.judge > 5, 0.5, 0.2)
    rows["y"] = rows.truth.where(np.random.default_rng(1).random(1200) < rows.chance)
    options = {"blocks": "week", "predicted": JUDGE, "weights": "w", "label_prob": "chance"}
    means = [arm_mean(rows, arm, "x + C(week)", "judge", rows.chance, rows.w) for arm in range(3)]
    close(model("y ~ x", rows, **options).fit().arm_means.params, means)


def test_labels_drawn_within_the_judges_verdicts():
    rows = trial(3000)
    rows["verdict"] = rows.judge > 7
    rows["y"] = rows.truth.where(rows.groupby("verdict").cumcount() < 150)
    chances = 150 / rows.groupby("verdict").x.transform("size")
    results = model("y ~ x", rows, blocks="week", predicted=JUDGE, label_strata="verdict").fit()
    means = [arm_mean(rows, arm, "x + C(week)", "judge", chances) for arm in (0, 1)]
    close(results.arm_means.params, means)


def test_without_covariates_each_arm_is_a_mean_of_its_own_rows():
    rows = unblocked_trial()
    expected = SSMean.from_formula("y ~ judge", rows, by="arm").fit("HC0")
    results = model("y ~ 1", rows, predicted=JUDGE).fit("HC0").arm_means
    close([results.params, results.bse], [expected.params, expected.bse])


def test_a_bias_of_the_judge_in_one_arm_changes_nothing():
    rows = trial()
    biased = rows.assign(judge=np.where(rows.arm == 1, 10 + 3 * rows.judge, rows.judge))
    first, second = (
        model("y ~ x", t, blocks="week", predicted=JUDGE).fit() for t in (rows, biased)
    )
    same(first, second)


def test_with_every_row_labeled_the_proxy_changes_nothing():
    rows = unblocked_trial(labels=1200)
    same(model("y ~ x", rows, predicted=JUDGE).fit("HC0"), model("y ~ x", rows).fit("HC0"))


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_naive_takes_the_judge_for_the_outcome(cov_type):
    rows = trial()
    naive = model("y ~ x", rows, blocks="week", predicted=JUDGE).fit(cov_type).naive
    close(naive.conf_int(), model("judge ~ x", rows, blocks="week").fit(cov_type).conf_int())


def test_a_perfect_judge_gives_the_whole_tables_estimate():
    rows = trial().assign(judge=lambda rows: rows.truth)
    results = model("y ~ x", rows, blocks="week", predicted=JUDGE).fit("HC2")
    same(results, model("truth ~ x", rows, blocks="week").fit())


def test_the_guarded_interval_allows_for_errors_of_a_judge_that_never_erred():
    rows = unblocked_trial(20_000, 100)
    rows = rows.assign(judge=1.0 * (rows.truth > 6), y=(rows.y > 6).where(rows.y.notna()))
    results = model("y ~ 1", rows, predicted=JUDGE).fit(interval="guarded")
    lower, upper = results.conf_int().iloc[0]
    assert (upper - lower) / 2 > 3 / 50 > 5 * results.bse.iloc[0]


def test_a_thin_arm_has_few_effective_degrees_of_freedom():
    rows = unblocked_trial()
    rows["y"] = rows.y.where((rows.arm == 0) | (rows.groupby("arm").cumcount() < 4))
    warned = said(model("y ~ 1", rows, predicted=JUDGE, label_strata="arm"))
    assert "effectively rests on" in warned


def test_rows_without_an_arm_give_only_their_covariates():
    rows = unblocked_trial()
    rows.loc[900:, ["arm", "judge"]] = np.nan
    results = model("y ~ x", rows, predicted=JUDGE).fit("HC0")
    terms = influence(rows.fillna({"judge": 0}), 1) - influence(rows.fillna({"judge": 0}), 0)
    close(results.arm_means.params, [arm_mean(rows, arm, "x", "judge") for arm in (0, 1)])
    close(results.bse**2, terms @ terms)


def test_the_flag_of_a_filled_proxy_comes_after_treatment_too():
    rows = unblocked_trial()
    failed = np.random.default_rng(1).random(1200) < np.where(rows.arm == 1, 0.4, 0.1)
    rows["judge"] = rows.judge.mask(failed)
    results = model("y ~ x", rows, predicted=JUDGE, missing="indicator").fit()
    filled = rows.assign(judge=rows.judge.fillna(0), failed=failed)
    means = [arm_mean(filled, arm, "x", "judge + failed") for arm in (0, 1)]
    close(results.arm_means.params, means)


def test_a_response_is_evaluated_on_the_proxy():
    rows = unblocked_trial()
    results = model("I(y - x) ~ 1", rows, predicted=JUDGE).fit()
    gains = rows.assign(y=rows.y - rows.x, judge=rows.judge - rows.x)
    same(results, model("y ~ 1", gains, predicted=JUDGE).fit())


@pytest.mark.filterwarnings("ignore:The default interval")
def test_classes_take_the_judges_classes():
    rows = unblocked_trial()
    for name in ("y", "judge"):
        rows[name] = pd.cut(rows[name], [-np.inf, 5, 7, np.inf], labels=list("cab")).astype(object)
    results = model("C(y) ~ x", rows, predicted=JUDGE).fit()
    one_class = rows.assign(y=(1.0 * (rows.y == "b")).where(rows.y.notna()))
    close(results.arm_means.params["y[b][1]"], arm_mean(one_class, 1, "x", "C(judge)"))
    guessed = model("I(judge == 'b') ~ x", rows).fit()
    close(results.naive.params["y[b]:arm[T.1]"], guessed.params)


def test_the_working_regressions_have_the_proxy():
    rows = unblocked_trial()
    results = model("y ~ x", rows, predicted=JUDGE).fit()
    close(results.ols_results[1].params, smf.ols("y ~ x + judge", rows[rows.arm == 1]).fit().params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ judge", {"predicted": JUDGE}, "prediction 'judge' is among the covariates"),
        ("y ~ x", {"predicted": {"x": "judge"}}, "'x' is not the outcome"),
        ("y ~ x", {"predicted": {"y": "arm"}}, "cannot be the treatment"),
        ("y ~ x", {"predicted": "judge"}, "predicted must map"),
        ("y ~ x", {"predicted": JUDGE, "population_means": {"x": 0}}, "with predicted="),
        ("y ~ x", {"predicted": JUDGE, "population": trial()}, "population= cannot be used"),
    ],
)
def test_proxies_that_cannot_be_used_are_refused(formula, options, message):
    with pytest.raises(DataError, match=message):
        model(formula, unblocked_trial(), **options)


def test_unlabeled_proxies_need_their_arms():
    rows = unblocked_trial()
    with pytest.raises(DataError, match="'arm' is absent from the unlabeled table"):
        model("y ~ x", rows[:300], rows[300:].drop(columns="arm"), predicted=JUDGE)


def test_arms_that_are_coded_otherwise_are_refused():
    rows = unblocked_trial()
    others = rows[300:].assign(arm=lambda rows: rows.arm.map({0: "a", 1: "b"}))
    with pytest.raises(DataError, match="code the arms alike"):
        model("y ~ x", rows[:300], others, predicted=JUDGE).fit()
