"""The guarded interval, against its formula and by simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import close, every_model, expects_guard, split
from scipy import stats

import ssinference
from ssinference import DataWarning, SSMean, SSQuantile, datasets


def terms(results, size):
    """Return HC3's labeled terms u and the weights a, from statsmodels' fit."""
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
    skewness = np.sum(terms(robust, 600)[0] ** 3) / error**3
    assert sign * skewness > 0.1
    for alternative, tail in ("two-sided", 0.05), ("smaller" if sign > 0 else "larger", 0.1):
        t = stats.t.isf(tail, 118)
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
    reach = -np.log(0.05) * np.sqrt(np.mean(terms(results, 20_000)[1] ** 2))
    close(results.conf_int(method="guarded"), judge.mean() + np.array([-reach, reach]))
    text = " ".join(str(results.summary()).split())
    assert f"{judge.mean() - reach:.4f}"[:5] in text and "Report the guarded one" in text
    assert "guarded" in results.plot().axes[0].get_legend_handles_labels()[1]


def test_the_summary_shows_it_only_when_it_is_a_tenth_longer(tables):
    assert "guarded" not in str(SSMean.from_formula("y ~ x", *tables).fit().summary())


@pytest.mark.parametrize("case", ["skewed", "accurate judge", "rare and stratified"])
def test_it_covers_where_the_default_does_not(case):
    hits = []
    for rng in map(np.random.default_rng, range(200)):
        x, u = rng.normal(size=3000), rng.random(3000)
        y, truth, chance = np.exp(x + 0.7 * rng.normal(size=3000)), np.exp(0.745), 0.02
        if case != "skewed":
            truth = 0.8 if case == "accurate judge" else 0.02
            y = 1.0 * (rng.random(3000) < truth)
            x = np.where(u < np.where(y, 0.02 if truth > 0.5 else 0.25, 0.01), 1 - y, y)
            chance = 0.02 if truth > 0.5 else np.where(x, 0.6, 0.02)
        table = pd.DataFrame(
            {"x": x, "p": chance, "y": np.where(rng.random(3000) < chance, y, np.nan)}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = SSMean.from_formula("y ~ x", table, label_prob="p").fit()
        limits = [results.conf_int(method=method).iloc[0] for method in ("wald", "guarded")]
        hits.append([lower <= truth <= upper for lower, upper in limits])
    default, guarded = np.mean(hits, axis=0)
    # No interval reaches 95% on 60 labels of so long a tail; docs/coverage.md has the figures.
    assert guarded > default and (case == "skewed" or guarded > 0.95)


def test_a_quantile_stays_open_where_no_label_bounds_it(tables):
    with pytest.warns(DataWarning, match="too few labels to bound"):
        results = SSQuantile.from_formula("y ~ pred", *tables, q=[0.5, 0.99]).fit()
    close(results.conf_int(method="guarded"), results.conf_int())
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
