"""The guarded interval, against its formula and by simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import close, every_model, expects_guard, split
from scipy import stats

import ssinference
from ssinference import SSATE, SSOLS, DataError, DataWarning, SSMean, SSQuantile, datasets


def terms(results, size):
    """Return HC3's labeled influence values u and the weights a, from statsmodels' fit."""
    ols = results.ols_results
    design, point = ols.model.exog, np.append(1, results.diagnostics().full_mean)
    a = design @ np.linalg.solve(design.T @ design, point)
    corrected = ols.resid / (1 - ols.get_influence().hat_matrix_diag)
    return (a - 1 / size) * corrected + (ols.model.endog - results.params.iloc[0]) / size, a


@expects_guard
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC3"])
def test_the_long_side_follows_the_skewness(rows, sign, cov_type):
    model = SSMean.from_formula("y ~ x", *split(rows.assign(y=sign * np.exp(rows.y / 3))))
    robust, results = model.fit("HC3"), model.fit(cov_type)
    error, estimate = robust.bse["y"], robust.params["y"]
    u, a = terms(robust, 600)
    skewness = np.sum(u**3) / error**3
    assert sign * skewness > 0.1
    for alternative, tail in ("two-sided", 0.05), ("smaller" if sign > 0 else "larger", 0.1):
        t = stats.t.isf(tail, min(np.sum(a**2) ** 2 / np.sum(a**4) - 1, 118))
        sides = np.array([-t, t + abs(skewness) * (2 * t**2 + 1) / 3]) * error
        if alternative != "two-sided":
            sides[0] = -np.inf
        limits = results.conf_int(0.1, "guarded", alternative=alternative)
        close(limits, estimate + np.sort(sign * sides))
    close(
        results.total(10, 4).conf_int(method="guarded"), 4 + 10 * results.conf_int(method="guarded")
    )
    close(
        results.transform(lambda p: -p).conf_int(method="guarded"),
        -results.conf_int(method="guarded")[[1, 0]],
        1e-6,
    )


def test_a_judge_with_no_error_may_still_err_on_three_rows_in_n():
    judge = 1.0 * (np.random.default_rng(0).random(20_000) < 0.7)
    tables = split(pd.DataFrame({"judge": judge, "y": judge}), 50)
    with pytest.warns(DataWarning, match='Use conf_int\\(method="guarded"\\)'):
        results = SSMean.from_formula("y ~ judge", *tables).fit()
    a = terms(results, 20_000)[1]
    reach = -np.log(0.05) * np.sum(a**2) / np.sum(np.abs(a))
    close(results.conf_int(method="guarded"), judge.mean() + np.array([-reach, reach]))
    text = " ".join(str(results.summary()).split())
    assert f"{judge.mean() - reach:.4f}"[:5] in text and "Report the guarded one" in text
    assert "guarded" in results.plot().axes[0].get_legend_handles_labels()[1]


def test_the_summary_shows_it_only_when_it_is_a_tenth_longer(tables):
    assert "guarded" not in str(SSMean.from_formula("y ~ x", *tables).fit().summary())


def skewed(rng):
    x = rng.normal(size=3000)
    y = np.exp(x + 0.7 * rng.normal(size=3000))
    return pd.DataFrame({"x": x, "y": y, "p": 0.02}), np.exp(0.745)


def judged(rng, rate, missed, invented, size=3000):
    y = 1.0 * (rng.random(size) < rate)
    wrong = rng.random(size) < np.where(y, missed, invented)
    return pd.DataFrame({"x": np.where(wrong, 1 - y, y), "y": y})


def accurate_judge(rng):
    return judged(rng, 0.8, 0.02, 0.01).assign(p=0.02), 0.8


def rare_and_stratified(rng):
    rows = judged(rng, 0.02, 0.25, 0.01)
    return rows.assign(p=np.where(rows.x, 0.6, 0.02)), 0.02


def few_heavy_labels(rng):
    rows = judged(rng, 0.15, 0.2, 0.01)
    return rows.assign(p=np.where(rows.x, 0.7, 0.012)), 0.15


def coverage(population, draws):
    """Return that of the default interval, and that of the guarded one."""
    hits = []
    for rng in map(np.random.default_rng, range(draws)):
        rows, truth = population(rng)
        rows["y"] = rows.y.where(rng.random(len(rows)) < rows.p)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = SSMean.from_formula("y ~ x", rows, label_prob="p").fit()
        limits = [results.conf_int(method=method).iloc[0] for method in ("wald", "guarded")]
        hits.append([lower <= truth <= upper for lower, upper in limits])
    return np.mean(hits, axis=0)


@pytest.mark.parametrize("population", [accurate_judge, rare_and_stratified, few_heavy_labels])
def test_it_covers_where_the_default_does_not(population):
    default, guarded = coverage(population, 200)
    assert guarded > max(default, 0.95)


def test_it_covers_a_long_tail_more_often_than_the_default():
    # No interval reaches 95% on 60 labels of so long a tail; docs/coverage.md has the figures.
    default, guarded = coverage(skewed, 200)
    assert guarded > default


def documents(errors):
    """Return 300 documents of ten rows. The judge errs on one row of each of the first few."""
    rows = pd.DataFrame({"document": np.arange(3000) // 10, "judge": np.arange(3000) % 2})
    wrong = (rows.index % 10 == rows.document % 10) & (rows.document < errors)
    return rows.assign(y=rows.judge.mask(wrong, 1 - rows.judge).where(rows.document < 25))


def guarded_reach(rows, *how):
    results = SSMean.from_formula("y ~ judge", rows).fit(*how, interval="guarded")
    return np.ptp(results.conf_int().to_numpy()) / 2


def test_a_judge_with_no_error_may_still_fail_on_three_clusters():
    close(guarded_reach(documents(0), "CR3", {"groups": "document"}), -np.log(0.05) / 25)


def test_unseen_clusters_cost_nothing_once_many_errors_are_seen():
    results = SSMean.from_formula("y ~ judge", documents(14)).fit("CR3", {"groups": "document"})
    reach = guarded_reach(documents(14), "CR3", {"groups": "document"})
    assert reach < 1.1 * np.ptp(results.conf_int().to_numpy()) / 2


def test_on_normal_errors_it_is_as_short_as_hc3s():
    ratios = []
    for rng in map(np.random.default_rng, range(20)):
        x, noise = rng.normal(size=(2, 2000))
        rows = pd.DataFrame({"x": x, "y": x + noise, "guess": x + noise + rng.normal(size=2000)})
        results = SSOLS.from_formula("y ~ x", *split(rows, 200), predicted={"y": "guess"}).fit()
        guarded, hc3 = (np.diff(results.conf_int(method=m)) for m in ("guarded", "wald"))
        ratios.append(guarded / hc3)
    assert np.mean(ratios, axis=0).max() < 1.05


def test_a_thin_arm_has_its_own_degrees_of_freedom():
    """Symmetric residuals leave no skewness, and five treated rows have nearly all the variance."""
    y = np.r_[[-2, -1, 0, 1, 2], np.linspace(-1.7, 1.7, 95)]
    rows = pd.DataFrame({"y": y, "arm": 1 * (np.arange(100) < 5)})
    results = SSATE.from_formula("y ~ 1", rows, treatment="arm").fit(interval="guarded")
    reach = (results.conf_int()[1] - results.params) / results.bse
    assert stats.t.isf(0.025, 4.2) < reach.item() < stats.t.isf(0.025, 4)


def test_blocks_of_four_have_neymans_interval():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"block": np.arange(24) // 4, "arm": np.arange(24) % 2})
    rows["y"] = rng.normal(size=6)[rows.block] + rows.arm + rng.normal(size=24)
    model = SSATE.from_formula("y ~ 1", rows, treatment="arm", blocks="block")
    variance = rows.groupby(["block", "arm"]).y.var().sum() / 2 / 6**2
    reach = np.ptp(model.fit(interval="guarded").conf_int().to_numpy()) / 2 / np.sqrt(variance)
    assert stats.t.isf(0.025, 12) <= reach * (1 + 1e-9) < 1.1 * stats.t.isf(0.025, 12)


def test_two_labels_a_stratum_are_as_good_as_the_labels_alone():
    y = pd.Series(np.random.default_rng(0).normal(size=200)).reindex(range(8000))
    rows = pd.DataFrame({"task": np.arange(8000) % 100, "y": y})
    results = SSMean.from_formula("y ~ 1", rows, label_strata="task").fit(interval="guarded")
    close(*(np.ptp(each.conf_int().to_numpy()) for each in (results, results.supervised)), 0.03)


def test_many_small_errors_in_a_count_leave_no_room_for_unseen_ones():
    rng = np.random.default_rng(0)
    rate = np.exp(1 + 0.5 * rng.normal(size=2000))
    rows = pd.DataFrame({"y": rng.poisson(rate)})
    rows["x"] = rows.y + rng.normal(size=2000)
    results = SSMean.from_formula("y ~ x", *split(rows, 100)).fit("HC3")
    lengths = [np.ptp(results.conf_int(method=each).to_numpy()) for each in ("guarded", "wald")]
    assert lengths[0] < 1.1 * lengths[1]


def test_rows_of_low_probability_that_drew_no_label_are_reported(rows):
    rows["p"] = np.where(rows.index < 500, 0.2, 0.01)
    rows["y"] = rows.y.where((rows.index < 500) & (rows.index % 5 == 0))
    with pytest.warns(DataWarning, match="On 17% of the rows, label_prob is under half"):
        SSMean.from_formula("y ~ x", rows, label_prob="p").fit()


@pytest.mark.parametrize(
    ("how", "expected"), [({}, "HC3"), ({"cov_kwds": {"groups": "site"}}, "CR3")]
)
def test_choosing_it_makes_the_jackknife_the_default_covariance(tables, how, expected):
    results = SSMean.from_formula("y ~ x", *tables).fit(interval="guarded", **how)
    assert results.cov_type == expected


@pytest.mark.parametrize("how", [{"interval": "wilson"}, {"interval": "guarded", "use_t": False}])
def test_an_interval_that_cannot_be_followed_is_refused(tables, how):
    with pytest.raises(DataError, match="interval"):
        SSMean.from_formula("y ~ x", *tables).fit(**how)


def test_a_quantile_stays_open_where_no_label_bounds_it(tables):
    with pytest.warns(DataWarning, match="too few labels to bound"):
        results = SSQuantile.from_formula("y ~ pred", *tables, q=[0.5, 0.99]).fit()
    close(results.conf_int(method="guarded"), results.conf_int(), 0.05)
    spread = results.transform(lambda p: p.iloc[1] - p.iloc[0]).conf_int(method="guarded")
    assert np.isfinite(spread.iloc[0, 0]) and spread.iloc[0, 1] == np.inf


def test_saved_results_keep_it_through_a_transform(tables, tmp_path):
    for results in every_model(tables):
        results.save(tmp_path / "saved.json")
        limits = [
            each.transform(lambda p: p.sum() * p.iloc[0]).conf_int(method="guarded")
            for each in (results, ssinference.load(tmp_path / "saved.json"))
        ]
        close(*limits, rtol=1e-6)


@pytest.mark.parametrize("term", ["filter_c", "C(filter_c)"])
def test_a_response_known_on_every_row_has_no_floor(term):
    posts = datasets.judged_posts(seed=0)
    posts["spam"] = posts.spam.where(posts.post < 300)
    results = SSMean.from_formula(f"spam + filter_c ~ {term} * judge_prob", posts).fit("HC3")
    length = np.ptp(results.conf_int(method="guarded").loc["filter_c"].to_numpy())
    assert length == pytest.approx(2 * 1.96 * posts.filter_c.sem(), rel=0.02)
