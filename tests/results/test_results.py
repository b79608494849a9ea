import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import LABELED, close, every_model, expects_guard, same, split, table
from scipy import stats
from statsmodels.stats.contrast import ContrastResults
from statsmodels.stats.proportion import proportion_confint

from ssinference import SSATE, SSOLS, DataError, DataWarning, SSMean
from ssinference.results.working import fit_unscaled


@pytest.fixture
def results(tables):
    return SSMean.from_formula("y + y2 ~ x + z", *tables).fit()


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    "hypothesis", ["x = 2", "x = 2, z = Intercept", np.eye(3), (np.eye(3)[1:], [2, 0])]
)
def test_hypothesis_tests_are_statsmodels(rows, hypothesis, use_t):
    ours = SSOLS.from_formula("y ~ x + z", rows, auxiliary="1").fit("HC3", use_t=use_t)
    theirs = smf.ols("y ~ x + z", rows).fit(cov_type="HC3", use_t=use_t)
    for name, options in (("t_test", {}), ("wald_test", {"scalar": True}), ("f_test", {})):
        found, expected = (getattr(r, name)(hypothesis, **options) for r in (ours, theirs))
        assert isinstance(found, ContrastResults) and str(found)
        close(found.statistic, expected.statistic)
        close(found.pvalue, expected.pvalue, rtol=1e-7)
    close(ours.t_test(hypothesis).conf_int(), theirs.t_test(hypothesis).conf_int())
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    pd.testing.assert_frame_equal(ours.conf_int(), theirs.conf_int())


def test_a_joint_test_does_not_depend_on_units(tables, results):
    scaled = SSMean.from_formula(
        "y + y2 ~ x + z", tables[0].assign(y=tables[0].y * 1e12), tables[1]
    )
    close(scaled.fit().wald_test(np.eye(2)).statistic, results.wald_test(np.eye(2)).statistic)
    with pytest.raises(DataError, match="named 'y', 'y2'"):
        results.wald_test("income = 3")


def test_totals(results):
    total = results.total({"y2": 10, "y": 1000}, known=50)
    close(total.conf_int(), 50 + results.conf_int().mul([1000, 10], axis=0))
    close(total.supervised.params, 50 + results.supervised.params * [1000, 10])
    close(total.relative_efficiency, results.relative_efficiency)
    for size in (0, [1, 2, 3], {"y": 1}, "many"):
        with pytest.raises(DataError, match="size must be"):
            results.total(size)


def test_transforms_follow_the_delta_method(results):
    (a, b), cov = results.params, results.cov_params().to_numpy()
    jacobian = np.array([[1 / b, -a / b**2], [1 / a, 0]])
    derived = results.transform(lambda p: {"ratio": p["y"] / p["y2"], "log": np.log(p.y)})
    assert list(derived.params.index) == ["ratio", "log"]
    close(derived.params, [a / b, np.log(a)])
    close(derived.cov_params(), jacobian @ cov @ jacobian.T, rtol=1e-8)
    same(pickle.loads(pickle.dumps(derived)), derived)
    with pytest.raises(DataError, match="not finite"):
        results.transform(lambda p: np.log(-p.y))
    with pytest.raises(DataError, match="asks for 'Y'; the estimates are 'y', 'y2'"):
        results.transform(lambda p: p["Y"])
    with pytest.warns(DataWarning, match="flat"):
        results.transform(lambda p: round(p.y, 1))
    with pytest.raises(DataError, match="2 values"):
        results.transform(lambda p: p * 2, names="one")


def test_changing_what_results_return_does_not_change_them(results):
    before = str(results.summary())
    for returned in (results.params, results.cov_params(), results.summary_frame()):
        returned.iloc[0] = 0
    assert str(results.summary()) == before


def test_one_sided_bounds(results):
    both = results.conf_int(0.1)
    close(results.conf_int(alternative="larger"), np.column_stack([both[0], [np.inf] * 2]))
    close(results.conf_int(alternative="smaller"), np.column_stack([[-np.inf] * 2, both[1]]))
    for arguments in ({"alpha": 95}, {"method": "bca"}, {"alternative": "up"}, {"seed": 1}):
        with pytest.raises(DataError, match=next(iter(arguments))):
            results.conf_int(**arguments)


def test_wilson_is_on_the_effective_sample_size(rows):
    tables = split(rows.assign(y=rows.y > 6))
    results = SSMean.from_formula("y ~ x", *tables).fit()
    trials = results.effective_nobs.y
    expected = proportion_confint(results.params.y * trials, trials, method="wilson")
    close(results.conf_int(method="wilson"), expected)
    close(results.total(100, 5).conf_int(method="wilson"), 5 + 100 * np.array(expected))
    plain = proportion_confint(tables[0].y.sum(), LABELED, method="wilson")
    close(results.supervised.conf_int(method="wilson"), plain)
    assert results.conf_int(method="wilson", alternative="larger").iloc[0, 1] == 1
    with pytest.raises(DataError, match="0/1 response"):
        SSMean.from_formula("y ~ x", rows).fit().conf_int(method="wilson")


@pytest.mark.parametrize("value", [0, 1])
def test_wilson_has_width_when_every_label_is_the_same(tables, value):
    with pytest.warns(DataWarning, match='method="wilson"'):
        results = SSMean.from_formula("y ~ x", tables[0].assign(y=value), tables[1]).fit()
    close(
        results.conf_int(method="wilson"),
        proportion_confint(value * LABELED, LABELED, method="wilson"),
    )


@expects_guard
def test_a_prediction_that_never_erred_on_the_labels_may_still_err(rows):
    labeled = rows[:LABELED].assign(y=rows.t)
    results = SSMean.from_formula("y ~ t", labeled, population_means={"t": 0.5}).fit()
    assert "give 'y' exactly" in results.notes[-1]
    close(results.conf_int(method="wilson"), [0.5 - 3 / LABELED, 0.5 + 3 / LABELED], rtol=0.01)
    assert SSMean.from_formula("y + x ~ x", *split(rows)).fit().notes == []


def test_the_bootstrap_of_a_plain_mean_is_the_textbook_one():
    y = np.random.default_rng(0).lognormal(size=40)
    rng = np.random.default_rng(5)
    resamples = np.array([y[rng.integers(40, size=40)] for _ in range(199)])
    pivots = np.sort((resamples.mean(axis=1) - y.mean()) / stats.sem(resamples, axis=1))
    limits = SSMean(y).fit().conf_int(method="bootstrap", reps=199, seed=5)
    close(limits, y.mean() - pivots[[-5, 4]] * stats.sem(y))


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (SSMean, {}, "nonrobust"),
        (SSMean, {"by": "t", "weights": "w", "offset": "x"}, "HC3"),
        (SSMean, {}, "CR3"),
        (SSATE, {"treatment": "t"}, "nonrobust"),
        (SSATE, {"treatment": "t"}, "cluster"),
    ],
)
def test_on_normal_data_the_bootstrap_agrees_with_wald_and_reads_nothing(model, options, kind):
    rows = table(1200).assign(site=lambda t: t.index // 4 % 150)
    labeled, unlabeled = split(rows, 400)
    built = model.from_formula("y ~ pred", labeled, iter([unlabeled]), **options)
    results = built.fit(kind, {"groups": "site"} if kind in ("CR3", "cluster") else None)
    limits = results.conf_int(0.2, "bootstrap", reps=399)
    # A decile of 399 draws has a standard error of 0.086 standard errors.
    assert (abs(limits - results.conf_int(0.2)).div(results.bse, axis=0) < 0.3).all(axis=None)


def test_the_bootstrap_is_seeded_and_follows_a_total(results):
    limits = results.conf_int(method="bootstrap", reps=59)
    close(results.total(7, 1).conf_int(method="bootstrap", reps=59), 1 + 7 * limits)
    assert not limits.equals(results.conf_int(method="bootstrap", reps=59, seed=1))
    assert "Intervals: bootstrap" in str(results.summary(method="bootstrap", reps=59))
    with pytest.raises(DataError, match="too few"):
        results.conf_int(method="bootstrap", reps=10)


@expects_guard
def test_the_bootstrap_says_when_a_rare_event_defeats_it():
    with pytest.warns(DataWarning, match="limit is infinite"):
        SSMean(np.arange(50) == 0).fit().conf_int(method="bootstrap", reps=99)


def test_labels_needed_inverts_the_papers_variance(tables):
    results = SSMean.from_formula("y ~ x + z", *tables).fit()
    mse, variance, z = results.ols_results.scale, tables[0].y.var(), stats.norm.isf(0.025)

    def half_width(n):
        return z * np.sqrt((1 / n - 1 / 600) * mse + variance / 600)

    for n in (40, LABELED, 450):
        assert results.labels_needed(half_width(n)) == n
    with pytest.warns(DataWarning, match="includes new rows"):
        assert results.labels_needed(z * np.sqrt(variance / 5000)) == 5000
    ideal = SSMean.from_formula("y + y2 ~ x", tables[0], population_means={"x": 0}).fit()
    assert ideal.labels_needed(z * ideal.bse / 2).tolist() == [4 * LABELED] * 2


def test_balance_is_the_permutation_statistic(rows, results):
    columns = rows[["x", "z"]]
    gap = columns[:LABELED].mean() - columns.mean()
    statistic = gap @ np.linalg.solve((1 / LABELED - 1 / 600) * columns.cov(), gap)
    close(results.balance_test().statistic, statistic)
    close(results.balance_test().pvalue, stats.chi2.sf(statistic, 2))
    arms = SSATE.from_formula("y ~ x", rows, treatment="t").fit().balance_test()
    close(arms.statistic, 599 * rows.x.corr(rows.t) ** 2)
    with pytest.raises(DataError, match="other rows"):
        SSMean.from_formula("y ~ x", rows).fit().balance_test()


@pytest.mark.parametrize("clustered", [False, True])
def test_balance_holds_its_size(clustered):
    rng, site, rejected = np.random.default_rng(0), np.arange(900) // 5, []
    for _ in range(300):
        x = rng.lognormal(size=(900, 2)) + clustered * 3 * rng.normal(size=(180, 2))[site]
        model = SSMean(rng.normal(size=200), x[:200], x[200:])
        results = model.fit("cluster", {"groups": site}) if clustered else model.fit()
        rejected.append(results.balance_test().pvalue < 0.05)
    assert abs(np.mean(rejected) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.parametrize("clusters", [3, 8])
def test_balance_sees_a_gross_shift_across_few_clusters(rows, clusters):
    labeled, unlabeled = split(rows.assign(site=rows.site % clusters))
    model = SSMean.from_formula("y ~ x + z + g + k", labeled, unlabeled.assign(x=unlabeled.x + 5))
    assert model.fit("CR3", {"groups": "site"}).balance_test().pvalue < 0.01


@expects_guard
def test_each_row_of_a_t_test_has_its_own_degrees_of_freedom(rows):
    results = SSMean.from_formula("y ~ x", rows.assign(few=rows.index < 4), by="few").fit("HC3")
    close(results.t_test(np.eye(2)).conf_int(), results.conf_int())
    assert "c1" in str(results.t_test(np.eye(2)))


@expects_guard
def test_each_note_speaks_up_when_it_should(rows):
    def notes(formula, data, n=LABELED, **fit):
        return " ".join(SSMean.from_formula(formula, *split(data, n)).fit(**fit).notes)

    assert notes("y ~ x + z", rows) == ""
    assert "Notes" not in str(SSMean.from_formula("y ~ x + z", *split(rows)).fit().summary())
    assert "balance test" in notes("y ~ x + z", rows.sort_values("z"))
    assert "p = 13 exceeds sqrt(n) = 11.0" in notes("y ~ x + bs(z, 12)", rows)
    assert 'Use fit(cov_type="HC3")' in notes("y ~ x + bs(z, 12) + bs(w, 12)", rows, 50)
    assert "HC3 standard error is" in notes("y ~ x + bs(z, 12) + bs(w, 12)", rows, 50)
    assert "did not reduce" in notes("y ~ k", rows)
    assert '"guarded"' in notes("np.exp(y) ~ x", rows)
    assert '"guarded"' in notes("I(y > 8) ~ x", rows)
    assert "Label more clusters" in notes("y ~ x", rows, cov_type="CR3", cov_kwds={"groups": "k"})
    assert "only 4 labeled clusters" in notes(
        "y ~ x", rows, cov_type="cluster", cov_kwds={"groups": "k"}
    )


@pytest.mark.parametrize("scale", [1e-120, 1e-9, 1e-4, 1, 1e5, 1e11, 1e120])
@pytest.mark.parametrize("shift", [0, -1e7])
def test_the_summary_fits_80_columns_and_shows_the_numbers(rows, scale, shift):
    name = "a very long name of a response " * 3
    rows = rows.assign(y=(rows.y + shift) * scale)
    labeled, unlabeled = split(rows)
    results = SSMean(labeled.y.rename(name), labeled.x, unlabeled.x, by=rows.g).fit()
    assert max(map(len, str(results.summary(0.001)).splitlines())) <= 80
    short = SSMean(labeled.y, labeled.x, unlabeled.x).fit()
    row = next(line for line in str(short.summary()).splitlines() if line.startswith("y "))
    shown = np.array(row.split()[1:], dtype=float)[[0, 1, 4, 5]]
    expected = [short.params.y, short.bse.y, *short.conf_int().loc["y"]]
    readable = scale in (1e-4, 1, 1e5) or not shift
    close(shown, expected, rtol=0 if readable else 1e-6, atol=0.05 * short.bse.y)


def test_every_model_plots_its_intervals_and_diagnostics(tables):
    for results in every_model(tables):
        figure, ax = plt.subplots()
        assert results.plot(ax=ax) is figure
        for container, shown in zip(ax.containers, (results, results.supervised), strict=True):
            close([bar[:, 0] for bar in container[2][0].get_segments()], shown.conf_int())
        panels = results.plot_diagnostics().axes
        moved = sum(bar.get_width() for bar in panels[1].patches)
        close(moved, (results.params - results.supervised.params).iloc[0])
        assert len(panels) == 4 and str(results.supervised.summary())
        plt.close("all")


def test_statsmodels_still_takes_our_pseudo_inverse(rows):
    """`fit_unscaled` sets attributes that statsmodels does not document."""
    exog = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    scale, expected = np.array([1, 1e12, 1e-9]), sm.OLS(rows.y, exog).fit()
    found = fit_unscaled(sm.OLS(rows.y, exog * scale))
    close(found.params * scale, expected.params)
    close(found.get_robustcov_results("HC3").bse * scale, expected.HC3_se)
