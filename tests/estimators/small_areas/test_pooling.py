"""Groups with few labels, against the formulas worked with statsmodels and dense matrices."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from counties import counties, fit
from samples import close, expects_guard, same, split
from scipy import optimize, stats

import ssinference
from ssinference import SSATE, DataError, DataWarning, SSMean

pytestmark = [expects_guard, pytest.mark.filterwarnings("ignore:The variance of")]
POOLS_AND_COUNTS = list(itertools.product(["slopes", "shrink"], [25, 230]))


def by_hand(table, smooth=False):
    """Return the estimates, the covariance D, and S; `smooth` gives all groups one variance."""
    labeled = table.dropna()
    ols = smf.ols("y ~ 0 + C(county) + x + z", labeled).fit()
    slopes = ols.params[["x", "z"]]
    own = labeled.groupby("county")
    gaps = (table.groupby("county")[["x", "z"]].mean() - own[["x", "z"]].mean()).dropna()
    rss = (ols.resid**2).groupby(labeled.county).sum()
    n = own.size()
    variances = ols.scale if smooth else (5 * ols.scale + rss) / (5 + n - 1)
    d = np.diag(variances / n) + gaps @ ols.cov_params().loc[["x", "z"], ["x", "z"]] @ gaps.T
    predictions = (table[["x", "z"]] @ slopes).groupby(table.county)
    return own.y.mean() + gaps @ slopes, d.to_numpy(), predictions.var(ddof=0) / predictions.size()


@pytest.mark.parametrize("count", [25, 230])
def test_pooled_slopes_follow_their_formula(count):
    table = counties(count)
    results = fit(table, "slopes", chunk_size=333)
    estimates, d, s = by_hand(table)
    close(results.params, estimates)
    close(results.cov_params(), d + np.diag(s))
    critical = stats.t.isf(0.025, 5 + np.arange(count) % 6)
    close(results.conf_int()[1], results.params + critical * results.bse)
    close(results.supervised.params, table.groupby("county").y.mean())
    contrast = np.eye(count)[3] - np.eye(count)[7]
    close(results.t_test("y[3] = y[7]").sd ** 2, contrast @ (d + np.diag(s)) @ contrast)


def test_shrunken_estimates_follow_fay_and_herriot():
    table = counties()
    table.loc[table.county == 4, "y"] = np.nan
    direct, d, s = by_hand(table, smooth=True)
    seen = np.arange(25) != 4
    every = np.column_stack([np.ones(25), table.groupby("county")[["x", "z"]].mean()])
    design = every[seen]
    direct = direct.to_numpy()
    d = np.diagonal(d)

    def line(between):
        information = design.T / (between + d) @ design
        return np.linalg.solve(information, design.T @ (direct / (between + d))), information

    def loss(between):
        beta, information = line(between)
        fit = np.sum((direct - design @ beta) ** 2 / (between + d) + np.log(between + d))
        return (fit + np.linalg.slogdet(information)[1]) / 2 - np.log(between)

    between = optimize.minimize_scalar(loss, bounds=(1e-4, 9), options={"xatol": 1e-10}).x
    beta, information = line(between)
    gamma = np.zeros(25)
    g3 = np.zeros(25)
    gamma[seen] = between / (between + d)
    g3[seen] = d**2 / (between + d) ** 3 * 2 / np.sum((between + d) ** -2.0)
    g2 = (1 - gamma) ** 2 * np.diagonal(every @ np.linalg.solve(information, every.T))
    results = fit(table, "shrink")
    close(results.params, gamma * np.insert(direct, 4, 0) + (1 - gamma) * (every @ beta), 1e-5)
    g1 = gamma**2 * np.insert(np.diagonal(by_hand(table)[1]), 4, 0) + (1 - gamma) ** 2 * between
    close(results.bse**2, g1 + g2 + 2 * g3 + s, 1e-5)
    text = " ".join(str(results.summary()).split())
    assert "y[4] *" in text and "model-based ('y[4]')" in text and "on average" in text
    assert results.summary_frame().nobs["y[4]"] == 0
    assert results.model.exog_names == list(results.params.index)


@pytest.mark.parametrize("kind", ["rare", "skewed"])
def test_shrinking_does_not_pull_a_rare_or_skewed_response_down(kind):
    rng = np.random.default_rng(0)
    county = np.arange(400).repeat(10)
    truth = rng.uniform(0.06, 0.12, 400)
    y = rng.binomial(1, truth[county]) if kind == "rare" else rng.exponential(truth[county])
    results = fit(pd.DataFrame({"county": county, "y": y}), "shrink", formula="y ~ 1")
    close(results.params.mean(), y.mean())
    limits = results.conf_int()
    assert np.mean((limits[0] < truth) & (truth < limits[1])) > 0.94


@pytest.mark.filterwarnings("ignore:The response")
def test_a_group_with_no_label_is_no_surer_of_a_zero_than_the_others():
    table = counties().assign(y=lambda t: 0 * t.y.where(t.county != 4))
    results = fit(table, "shrink")
    for each in results, results.supervised:
        upper = each.conf_int(method="guarded")[1]
        assert upper["y[4]"] == upper.max() > 0.3


def test_a_covariate_of_the_groups_enters_the_line_or_is_named():
    table = counties().assign(y=lambda t: t.y.where(t.county != 4), north=lambda t: t.county % 2)
    results = fit(table, "shrink", formula="y ~ x + north")
    assert "in the line through the groups only: 'north'" in str(results.summary())
    assert not any("cannot allow" in note for note in results.notes)
    island = fit(table.assign(island=1 * (table.county == 4)), "shrink", formula="y ~ x + island")
    assert any("'island' is constant" in note for note in island.notes)


@pytest.fixture(scope="module", params=POOLS_AND_COUNTS, ids=str)
def pooled(request):
    """A fit with one group that has no label; 230 groups have a sparse covariance."""
    pool, count = request.param
    table = counties(count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return fit(table.assign(y=table.y.where(table.county != 4)), pool, "HC3")


def test_the_diagnostics_add_up_to_the_adjustment(pooled):
    moved = pooled.diagnostics().contribution.groupby(level=0, sort=False).sum()
    close(moved, pooled.params - pooled.supervised.params)


def test_pooled_results_are_saved_and_pickled_whole(pooled, tmp_path):
    pooled.save(tmp_path / "pooled.json")
    for copy in ssinference.load(tmp_path / "pooled.json"), pickle.loads(pickle.dumps(pooled)):
        same(copy, pooled)
        assert str(copy.summary(method="guarded")) == str(pooled.summary(method="guarded"))


def test_functions_of_pooled_estimates_use_their_joint_covariance(pooled):
    close(pooled.total([7] * len(pooled.params)).bse, 7 * pooled.bse)
    mean = pooled.transform(lambda params: params.mean())
    close(mean.bse**2, pooled.cov_params().mean(axis=None), 1e-6)
    assert mean.conf_int(method="guarded").notna().all(axis=None)


def test_pooled_results_have_diagnostic_plots(pooled):
    assert len(pooled.plot_diagnostics().axes) == 4


def test_labels_drawn_at_random_pass_the_pooled_balance_test(pooled):
    assert pooled.balance_test().pvalue > 0.001


def test_pooled_results_refuse_the_bootstrap(pooled):
    with pytest.raises(DataError, match="cannot be used with pool="):
        pooled.conf_int(method="bootstrap")


def test_shrunken_estimates_refuse_sequential_intervals():
    with pytest.raises(DataError, match="shrunken"):
        fit(counties(), "shrink").conf_int(method="sequential", planned=100)


def test_a_group_with_no_label_is_named():
    table = counties()
    table.loc[table.county == 4, "y"] = np.nan
    with pytest.warns(DataWarning, match="Left out 1 group, with 40 complete rows: county=4"):
        results = fit(table, "slopes")
    same(results, fit(table[table.county != 4], "slopes"))


def test_weights_are_those_of_a_weighted_regression():
    table = counties().assign(chance=lambda table: 0.1 + 0.05 * (table.z > 0))
    labeled = table.dropna()
    weights = labeled.w / labeled.chance
    wls = smf.wls("y ~ 0 + C(county) + x + z", labeled, weights=weights).fit()
    predicted = (wls.predict(table) * table.w).groupby(table.county).sum()
    results = fit(table, "slopes", weights="w", label_prob="chance")
    close(results.params, predicted / table.groupby("county").w.sum())
    same(fit(table.assign(w=7.0), "slopes", weights="w"), fit(table, "slopes", "HC3"))


@pytest.mark.parametrize("pool", ["slopes", "shrink"])
def test_intervals_cover_on_average_under_unequal_chances(pool):
    hits = []
    for seed in range(40):
        table = counties(size=200, seed=seed).assign(chance=lambda t: 0.015 + 0.03 * (t.z > 0))
        chosen = np.random.default_rng([seed, 1]).random(len(table)) < table.chance
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = fit(table.assign(y=table.truth.where(chosen)), pool, label_prob="chance")
        truth = table.groupby("county").truth.mean().rename("y[{}]".format)[results.params.index]
        hits += truth.between(results.conf_int()[0], results.conf_int()[1]).tolist()
    assert 0.935 < np.mean(hits) < 0.995


def test_a_plot_marks_a_group_with_no_label_and_gives_it_no_sample_mean():
    table = counties()
    ax = fit(table.assign(y=table.y.where(table.county != 4)), "shrink").plot().axes[0]
    assert [t.get_text() for t in ax.get_yticklabels() if "*" in t.get_text()] == ["y[4] *"]
    (means,) = (line.get_xdata() for line in ax.lines if line.get_label() == "sample mean")
    assert list(np.flatnonzero(np.isnan(means))) == [4]


def test_shares_of_classes_can_be_pooled():
    table = counties().assign(kind=lambda t: pd.cut(t.y, [-99, -1, 1, 99], labels=list("abc")))
    shares = fit(table, "slopes", formula="C(kind) ~ x + z")
    alone = fit(table, "slopes", formula="I(kind == 'b') ~ x + z")
    close(shares.params.to_numpy().reshape(-1, 3).sum(axis=1), np.ones(25))
    close(shares.cov_params().iloc[1::3, 1::3], alone.cov_params())
    close(shares.cov_params().sum(), np.zeros(75))
    assert shares.conf_int(method="guarded").stack().between(0, 1).all()


def test_groups_of_two_columns_come_in_order_from_any_table(tmp_path):
    table = counties(24)
    table["half"] = pd.Categorical(np.where(table.county % 2, "odd", "even"), ["odd", "even"])
    table["county"] //= 2
    table.loc[(table.county == 3) & (table.half == "odd"), "y"] = np.nan
    table[table.y.isna()].sample(frac=1, random_state=0).to_csv(tmp_path / "others.csv")
    options = {"by": ["half", "county"], "pool": "shrink"}
    results = SSMean.from_formula("y ~ x", table.dropna(), tmp_path / "others.csv", **options).fit()
    assert list(results.params.index) == [
        f"y[{h}, {c}]" for h in ("odd", "even") for c in range(12)
    ]
    same(results, SSMean.from_formula("y ~ x", table, **options).fit())


def test_a_group_too_thin_to_fit_apart_points_to_pooling():
    with pytest.raises(DataError, match='pool="slopes"'):
        fit(counties(), None)


def test_groups_with_few_labels_for_their_regressions_point_to_pooling():
    assert any('pool="slopes"' in note for note in fit(counties(labels=6), None).notes)


@pytest.mark.parametrize(
    ("pool", "rows", "formula", "how", "message"),
    [
        ("shrink", "county < 5", "y ~ x + z", (), "at least 6 groups"),
        ("slopes", "county % 6 == 0", "y ~ x + z", (), "groups with several labels"),
        ("shrink", "doc >= 0", "y + truth ~ x", (), "one numeric response"),
        ("shrink", "doc >= 0", "y ~ x", ("CR3", {"groups": "doc"}), "span several groups"),
        ("slopes", "doc >= 0", "y ~ x", ("CR3", {"groups": "county"}), "single cluster"),
        ("slopes", "doc >= 0", "y ~ x", ("CR3", {"groups": ["county", "doc"]}), "two-way"),
        ("partial", "doc >= 0", "y ~ x", (), "pool must be"),
    ],
)
def test_what_cannot_be_pooled_is_refused(pool, rows, formula, how, message):
    with pytest.raises(DataError, match=message):
        fit(counties().query(rows), pool, *how, formula=formula)


def test_pooling_needs_groups():
    with pytest.raises(DataError, match="belongs to by="):
        SSMean.from_formula("y ~ x", counties(), pool="slopes")


def test_pooling_is_for_means(rows):
    with pytest.raises(DataError, match="for means"):
        SSATE.from_formula("y ~ x", *split(rows), treatment="t", by="g", pool="slopes")
