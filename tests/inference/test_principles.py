"""The four principles of the guarded interval, each over every model that it can apply to."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from samples import close
from scipy import stats

import ssinference
from ssinference import SSATE, SSGLM, SSIV, SSOLS, SSMean, SSPrevalence, SSQuantile, SSStatistic

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
JUDGED = {"predicted": {"y": "judge"}}
SITES = ("CR3", {"groups": "site"})
LABELS = 120


def mean_of_y(rows):
    return rows["y"].to_numpy().mean()


# Each has the model, and what a shift of y by 1 adds to its last estimate.
MODELS = {
    "mean": (lambda rows: SSMean.from_formula("y ~ judge", rows), 1),
    "groups": (lambda rows: SSMean.from_formula("y ~ judge", rows, by="arm"), 1),
    "pooled": (lambda rows: SSMean.from_formula("y ~ judge", rows, by="block", pool="slopes"), 1),
    "shrunken": (lambda rows: SSMean.from_formula("y ~ judge", rows, by="block", pool="shrink"), 1),
    "effect": (lambda rows: SSATE.from_formula("y ~ 1", rows, treatment="arm", **JUDGED), 0),
    "blocks": (
        lambda rows: SSATE.from_formula("y ~ 1", rows, treatment="arm", blocks="block", **JUDGED),
        0,
    ),
    "ols": (lambda rows: SSOLS.from_formula("y ~ arm", rows, **JUDGED), 0),
    "iv": (lambda rows: SSIV.from_formula("y ~ [dose ~ arm]", rows, **JUDGED), 0),
    "statistic": (
        lambda rows: SSStatistic(mean_of_y, rows[["y", "judge", "site"]], reps=50, **JUDGED),
        1,
    ),
}
OTHERS = {
    "logit": lambda rows: SSGLM.from_formula("y ~ arm", rows, family="binomial", **JUDGED),
    "quantile": lambda rows: SSQuantile.from_formula("dose ~ judge", rows, q=[0.4, 0.6]),
    "prevalence": lambda rows: SSPrevalence.from_formula("y ~ judge", rows),
}
BUILDERS = {name: build for name, (build, _) in MODELS.items()} | OTHERS


def judged(seed, values=(0.0, 1.0), errors=0.0, size=3000):
    """Return rows whose judge gives one of some values, and is wrong on a share of them."""
    rng = np.random.default_rng(seed)
    place = np.arange(size)
    rows = pd.DataFrame({"arm": place % 2, "block": place // 2 % 6, "site": place // 2 % 15})
    rows["dose"] = rows.arm + rng.normal(0, 0.3, size)
    rows["judge"] = rng.choice(values, size)
    y = np.where(rng.random(size) < errors, rng.choice(values, size), rows.judge)
    return rows.assign(y=np.where(place < LABELS, y, np.nan))


def guarded(name, rows, how=()):
    if name == "quantile":
        rows = rows.assign(dose=rows.dose.where(rows.y.notna()))
    return BUILDERS[name](rows).fit(*how, interval="guarded")


def last(results):
    return results.conf_int().to_numpy()[-1]


def length(results):
    return np.ptp(last(results))


# 1. Units do not matter.


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("values", "errors"), [((1.0, 2.0), 0.03), ((1.0, 2, 3, 4, 5), 0), ((1.0, 2, 9), 0.3)]
)
def test_the_interval_follows_a_change_of_units(name, values, errors):
    rows = judged(0, values, errors)
    limits = last(guarded(name, rows))
    for shift, scale in (7, 100), (0.5, -3):
        changed = rows.assign(y=shift + scale * rows.y, judge=shift + scale * rows.judge)
        expected = np.sort(shift * MODELS[name][1] + scale * limits)
        close(last(guarded(name, changed)), expected, 1e-5)


@pytest.mark.parametrize("name", [*MODELS, "logit", "prevalence"])
def test_swapping_two_classes_mirrors_the_interval(name):
    rows = judged(1, errors=0.04)
    swapped = rows.assign(y=1 - rows.y, judge=1 - rows.judge)
    shift = MODELS[name][1] if name in MODELS else name == "prevalence"
    close(last(guarded(name, swapped)), shift - last(guarded(name, rows))[::-1], 1e-5)


def test_a_quantile_follows_a_change_of_scale():
    rows = judged(2)
    changed = rows.assign(dose=7 + 100 * rows.dose)
    close(last(guarded("quantile", changed)), 7 + 100 * last(guarded("quantile", rows)))


# 2. The range comes from what is known.


@pytest.mark.parametrize("name", MODELS)
def test_an_unseen_error_is_as_large_as_the_range(name):
    """With no error in sight, a scale with a value far out calls for a far longer interval."""
    even, wide = (guarded(name, judged(3, (1.0, 2, 3, top))) for top in (4, 31))
    assert length(even) > 2 * -np.log(0.05) * 2 / LABELS
    assert length(wide) > 8 * length(even)


@pytest.mark.parametrize(("name", "step"), [("logit", 4), ("prevalence", 1)])
def test_an_unseen_error_in_a_class_is_allowed_for(name, step):
    """One error moves a share of a half by 1 / n, and its log odds by four times as much."""
    results = guarded(name, judged(3))
    lower, upper = last(results) - results.params.iloc[-1]
    assert min(-lower, upper) >= -np.log(0.05) * step / LABELS
    assert length(results) > 1.2 * np.ptp(results.conf_int(method="wald").to_numpy()[-1])


@pytest.mark.parametrize("name", ["groups", "pooled", "shrunken", "effect", "blocks"])
def test_other_groups_and_arms_show_the_scale(name):
    rows = judged(4, (1.0, 2, 3, 4, 5))
    alike = rows.arm == 1 if name in ("groups", "effect", "blocks") else rows.block == 5
    rows.loc[alike, "judge"] = 5
    results = guarded(name, rows.assign(y=rows.judge.where(rows.y.notna())))
    means = results.arm_means if name in ("effect", "blocks") else results
    assert last(means)[0] < 4.85


@pytest.mark.parametrize(
    ("formula", "lower", "upper"),
    [
        ("I(a - b) ~ 1", -1, 1),  # no label is -1, but the formula could give it
        ("difference ~ verdict", -1, 1),  # and here the judge does
        ("difference ~ 1", 0, 1),
        ("I(100 * (1 - a)) ~ 1", 0, 100),
    ],
)
def test_only_a_known_range_holds_a_limit(formula, lower, upper):
    rows = pd.DataFrame({"a": 1.0, "b": 1.0, "verdict": np.arange(600) % 20 // 19 * -1.0})
    rows.loc[60:, ["a", "b"]] = np.nan
    rows["difference"] = rows.a - rows.b
    results = SSMean.from_formula(formula, rows).fit(interval="guarded")
    close(last(results), np.array([lower, upper]) * -np.log(0.05) / 60, 0.01)


def test_a_rate_with_cases_has_a_lower_limit_above_zero():
    rows = pd.DataFrame({"site": np.arange(600) // 20, "ill": 0.0})
    rows.loc[[1, 2, 3, 50, 51, 300], "ill"] = 1
    results = SSMean.from_formula("ill ~ 1", rows).fit(*SITES, interval="guarded")
    close(last(results)[0], 0.025 * 0.01)
    close(results.t_test(f"ill = {last(results)[0]:.12f}").pvalue, 0.05, 1e-6)


def test_a_statistic_that_counts_rows_beyond_a_line_allows_for_unseen_ones():
    income = np.random.default_rng(0).normal(size=1000)
    rows = pd.DataFrame({"income": np.abs(income[:100])}).reindex(range(1000))
    rows["guess"] = rows.income.fillna(pd.Series(income))

    def both(rows):
        return [np.mean(rows["income"].to_numpy() < -1), rows["income"].to_numpy().mean()]

    results = SSStatistic(both, rows, predicted={"income": "guess"}, reps=50).fit()
    rate, mean = np.ptp(results.conf_int(method="guarded").to_numpy(), axis=1)
    close(rate, 2 * -np.log(0.05) / 100)
    assert mean < 5 * results.bse.iloc[1]  # a mean of continuous labels has no such allowance


# 3. A prediction never costs much.


@pytest.mark.parametrize(
    "name", [name for name in BUILDERS if name not in ("prevalence", "shrunken")]
)
@pytest.mark.parametrize("how", [(), SITES])
def test_a_good_judge_gives_no_longer_an_interval_than_the_labels_alone(name, how):
    fits = [guarded(name, judged(seed, (0.0, 0, 0, 0, 1), 0.02), how) for seed in range(5)]
    assert np.median([length(each) / length(each.supervised) for each in fits]) <= 1.1


def test_labels_that_missed_a_judges_errors_give_it_less_weight():
    """The AUC is 0.976, and 0.85 by the judge's labels, which are right on every labeled row."""
    rng = np.random.default_rng(0)
    place = np.arange(1500)
    y = 1.0 * (rng.random(1500) < 0.15)
    judge = np.where((rng.random(1500) < 0.05) & (place >= 80), 1 - y, y)
    rows = pd.DataFrame({"y": y[:80]}).reindex(place)
    rows = rows.assign(judge=judge, score=2.8 * y + rng.normal(size=1500))

    def auc(rows):
        score, positive = rows["score"].to_numpy(), rows["y"].to_numpy() > 0
        return np.mean(score[positive, None] > score[~positive])

    results = SSStatistic(auc, rows, reps=100, **JUDGED).fit()
    assert results.naive.params.item() < 0.87 and results.params.item() > 0.94


# 4. A function of estimates is one estimate.


@pytest.mark.parametrize("name", [*MODELS, "logit"])
def test_a_monotone_function_maps_the_limits(name):
    results = guarded(name, judged(5, errors=0.1))
    curved = results.transform(lambda params: np.exp(-3 * params.iloc[-1]))
    close(last(curved), np.exp(-3 * last(results)[::-1]), 1e-6)
    close(curved.t_test(f"transform = {last(curved)[0]:.14f}").pvalue, 0.05, 1e-4)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_linear_function_has_the_interval_of_its_contrast(name):
    results = guarded(name, judged(6, errors=0.1))
    weights = np.linspace(-1, 2, len(results.params))
    combined = results.transform(lambda params: params.to_numpy() @ weights)
    close(last(combined), results.t_test(weights).conf_int(), 1e-6)


def symmetric_groups(*groups):
    """Return the results for groups with no skewness, each given by its mean, spread and size."""
    y = np.concatenate([mean + spread * np.linspace(-1, 1, size) for mean, spread, size in groups])
    by = np.repeat(range(len(groups)), [size for *_, size in groups])
    return SSMean(y, by=by).fit(interval="guarded")


def test_a_difference_has_satterthwaites_degrees_of_freedom():
    results = symmetric_groups((0, 1, 8), (5, 2, 8))
    variances = results.bse.to_numpy() ** 2
    df = 7 * variances.sum() ** 2 / np.sum(variances**2)
    reach = stats.t.isf(0.025, df) * np.sqrt(variances.sum())
    close(results.t_test([-1, 1]).conf_int(), [5 - reach, 5 + reach])
    close(results.pairwise()[["lower", "upper"]], [-5 - reach, -5 + reach], 0.02)


def test_a_tiny_share_of_a_thin_group_does_not_set_the_degrees_of_freedom():
    results = symmetric_groups((0, 1, 300), (0.1, 1.1, 3))
    overall = results.transform(lambda mean: 0.99 * mean.iloc[0] + 0.01 * mean.iloc[1])
    assert length(overall) < 2 * 2.1 * overall.bse.item()


def test_estimates_from_the_same_clusters_gain_no_degrees_of_freedom():
    rows = pd.DataFrame({"site": np.arange(8), "y": np.linspace(-1, 1, 8)})
    rows["z"] = [1, -2, 3, 0.5, -0.5, -3, 2, -1]
    results = SSMean.from_formula("y + z ~ 1", rows).fit(*SITES, interval="guarded")
    test = results.t_test([1, 1])
    close(test.conf_int()[0, 1], stats.t.isf(0.025, 7) * test.sd, 1e-7)


def test_an_average_of_groups_has_one_allowance_for_unseen_errors():
    groups = SSMean(np.zeros(200), by=np.arange(200) % 10).fit(interval="guarded")
    close(last(groups.transform(lambda mean: mean.mean())), [0, -np.log(0.05) / 200], 1e-6, 1e-9)


def test_a_ratio_has_fiellers_interval(tmp_path):
    results = symmetric_groups((3, 2, 31), (0.4, 1, 31))
    (a, b), (var_a, var_b) = results.params, results.bse**2
    parts = np.array([var_a, (a / b) ** 2 * var_b])
    t = stats.t.isf(0.025, 30 * parts.sum() ** 2 / np.sum(parts**2))
    roots = np.roots([b**2 - t**2 * var_b, -2 * a * b, a**2 - t**2 * var_a])
    ratio = results.transform(lambda mean: mean.iloc[0] / mean.iloc[1])
    close(last(ratio), np.sort(roots), 1e-6)
    ratio.save(tmp_path / "ratio.json")
    close(last(ssinference.load(tmp_path / "ratio.json")), last(ratio))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda mean: mean.iloc[0] / mean.iloc[1], [-np.inf, np.inf]),
        (lambda mean: 1 / mean.iloc[1], [-np.inf, np.inf]),
        (lambda mean: (mean.iloc[0] - mean.iloc[1]) / abs(mean.iloc[1]), [None, np.inf]),
        (lambda mean: math.log(mean.iloc[1]), [-np.inf, None]),
        (lambda mean: np.sqrt(mean.iloc[1]), [0, None]),
        (lambda mean: mean.iloc[1] ** 2, [0, None]),
    ],
)
def test_a_function_of_an_estimate_that_may_be_zero(function, expected):
    limits = last(symmetric_groups((3, 2, 31), (0.1, 1, 31)).transform(function))
    for found, wanted in zip(limits, expected, strict=True):
        assert np.isfinite(found) if wanted is None else found == pytest.approx(wanted, abs=1e-3)


def test_a_function_stays_within_what_its_estimates_allow():
    """Recall is hits over hits and misses, and no share of misses is negative."""
    rows = judged(7, (0.0, 0, 0, 1), 0.05).assign(flag=lambda rows: rows.judge)
    model = SSMean.from_formula("I(flag * y) + I((1 - flag) * y) ~ flag", rows)
    recall = model.fit(interval="guarded").transform(lambda mean: mean.iloc[0] / mean.sum())
    assert 0.99 < last(recall)[1] <= 1


def test_a_function_is_the_one_that_it_was_when_it_was_given():
    results = symmetric_groups((3, 2, 31), (1, 1, 31))
    expected = last(results.transform(lambda mean: np.exp(mean.iloc[0])))
    in_a_loop = [results.transform(lambda mean: np.exp(mean.iloc[k])) for k in (0, 1)]  # noqa: B023
    close(last(in_a_loop[0]), expected)

    place = [0]
    changed = results.transform(lambda mean: np.exp(mean.iloc[place[0]]))
    place[0] = 1
    with pytest.warns(ssinference.DataWarning, match="no longer gives the value"):
        close(last(changed).mean(), np.exp(3))


@pytest.mark.parametrize("name", ["effect", "ols", "pooled"])
def test_a_curved_function_survives_pickling_and_rescaling(name):
    curved = guarded(name, judged(8, errors=0.1)).transform(np.exp)
    close(pickle.loads(pickle.dumps(curved)).conf_int(), curved.conf_int())
    close(
        curved.transform(lambda each: 1 - 2 * each).conf_int(),
        1 - 2 * curved.conf_int()[[1, 0]],
        1e-6,
    )
