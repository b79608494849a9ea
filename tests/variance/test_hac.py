"""HAC covariances, against statsmodels and against dense kernels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal, stats

from ssinference import (
    SSATE,
    SSGLM,
    SSIV,
    SSOLS,
    DataError,
    SSMean,
    SSPrevalence,
    SSQuantile,
    SSStatistic,
    load,
    summary_col,
)
from ssinference.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The default interval")
LAGS = {"time": "t", "maxlags": 6}


def series(periods=240, width=1, seed=0, rho=0.7):
    rng = np.random.default_rng(seed)
    t = np.arange(periods).repeat(width)

    def persistent():
        return signal.lfilter([1], [1, -rho], rng.normal(size=periods))[t] + rng.normal(size=len(t))

    x = persistent()
    y = 0.5 * x + persistent()
    guess = y + rng.normal(size=len(t))
    columns = {"t": t, "x": x, "y": y, "guess": guess, "z": x + rng.normal(size=len(t))}
    codes = {"arm": rng.integers(2, size=len(t)), "event": 1 * (y > 0), "flag": 1 * (guess > 0)}
    return pd.DataFrame(columns | codes)


def hidden(rows):
    labeled = np.random.default_rng(1).random(len(rows)) < 1 / 3
    return rows.assign(y=rows.y.where(labeled), event=rows.event.where(labeled))


def assert_like(ours, theirs):
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-8)
    assert ours.use_t == theirs.use_t


@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize("maxlags", [0, 1, 12])
def test_newey_west_is_statsmodels(maxlags, use_t):
    rows = series()
    how = {"cov_type": "HAC", "cov_kwds": {"maxlags": maxlags}, "use_t": use_t}
    ours = SSOLS.from_formula("y ~ x + z", rows).fit(**how)
    theirs = smf.ols("y ~ x + z", rows).fit(**how)
    assert_like(ours, theirs)
    assert_allclose(ours.f_test("x, z").pvalue, theirs.f_test("x, z").pvalue, rtol=1e-7)
    assert_like(SSMean.from_formula("y ~ x", rows).fit(**how), smf.ols("y ~ 1", rows).fit(**how))


def test_a_glm_is_statsmodels():
    rows = series()
    how = {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}
    theirs = smf.glm("event ~ x", rows, family=sm.families.Binomial()).fit(tol=1e-13, **how)
    assert_like(SSGLM.from_formula("event ~ x", rows, family="binomial").fit(**how), theirs)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1"])
def test_driscoll_kraay_is_statsmodels_also_with_gaps(formula):
    rows = series(60, 5).query("t not in [7, 8, 30]").sample(frac=0.9, random_state=0)
    theirs = smf.ols(formula, rows).fit(
        cov_type="hac-groupsum", cov_kwds={"time": rows.t.to_numpy(), "maxlags": 6}
    )
    model = SSOLS if formula == "y ~ x" else SSMean
    assert_like(model.from_formula(formula, rows).fit("hac-groupsum", LAGS), theirs)


def mean_by_hand(rows, maxlags):
    """Return the standard error of the regression estimator, from a dense kernel."""
    labeled = rows.y.notna().to_numpy()
    design = np.column_stack([np.ones(len(rows)), rows.guess])
    inverse = np.linalg.pinv(design[labeled])
    fitted = design @ inverse @ rows.y[labeled]
    terms = (fitted - fitted.mean()) / len(rows)
    terms[labeled] += design.mean(axis=0) @ inverse * (rows.y - fitted)[labeled]
    lags = np.abs(np.subtract.outer(rows.t.to_numpy(), rows.t.to_numpy()))
    return np.sqrt(terms @ np.maximum(1 - lags / (maxlags + 1), 0) @ terms)


@pytest.mark.parametrize("width", [1, 3])
def test_unlabeled_rows_count_from_any_table_in_any_order(width):
    rows = hidden(series(width=width)).query("not 100 <= t < 104")
    expected = mean_by_hand(rows, 6)
    shuffled = rows.sample(frac=1, random_state=0)
    labeled = shuffled.dropna()
    others = shuffled[shuffled.y.isna()].drop(columns="y")
    stream = (others[start : start + 50] for start in range(0, len(others), 50))
    for tables in [rows], [labeled, others], [labeled, stream]:
        results = SSMean.from_formula("y ~ guess", *tables).fit("HAC", LAGS)
        assert_allclose(results.bse, expected, rtol=1e-9)


def shorter_sides(results):
    """Return the side of each interval that skewness does not lengthen."""
    return results.conf_int().sub(results.params, axis=0).abs().min(axis=1)


def test_each_group_has_its_own_figures_beside_their_joint_covariance():
    rows = hidden(series(width=3))
    rows["g"] = np.where(rows.t < 60, "early", rows.arm.astype(str))
    together = SSMean.from_formula("y ~ guess", rows, by="g").fit("HAC", LAGS, interval="guarded")
    for name, own in rows.groupby("g"):
        alone = SSMean.from_formula("y ~ guess", own).fit("HAC", LAGS, interval="guarded")
        assert_allclose(together.bse[f"y[{name}]"], mean_by_hand(own, 6), rtol=1e-9)
        assert_allclose(shorter_sides(together)[f"y[{name}]"], shorter_sides(alone)["y"])
    assert together.cov_params().loc["y[0]", "y[1]"] > 0


MONTHS = pd.period_range("2001-01", periods=240, freq="M")
TIMES = {
    "periods": MONTHS,
    "first days": MONTHS.to_timestamp(),
    "last days": MONTHS.to_timestamp(how="end").normalize(),
    "last working days": pd.date_range("2001-01", periods=240, freq=pd.offsets.BMonthEnd()),
    "text": MONTHS.astype(str),
    "quarters": pd.period_range("1950Q1", periods=240, freq="Q").astype(str),
    "years": pd.date_range("1750", periods=240, freq=pd.offsets.YearBegin()),
    "weeks": pd.date_range("2001", periods=240, freq="7D").date,
    "days over a change of clocks": pd.date_range("2001", periods=240, tz="Europe/Paris"),
    "hours over one": pd.date_range("2001-10-25", periods=240, freq="60min", tz="Europe/Paris"),
    "every fifth year": 800.0 + 5 * np.arange(240),
}


@pytest.mark.parametrize("name", TIMES)
def test_evenly_spaced_times_are_periods(name):
    rows = hidden(series()).assign(when=TIMES[name]).query("not 100 <= t < 104")
    results = SSMean.from_formula("y ~ guess", rows).fit("HAC", {"time": "when", "maxlags": 6})
    assert_allclose(results.bse, mean_by_hand(rows, 6), rtol=1e-9)


def one_off(times, by):
    times = pd.Series(times)
    return times.where(times.index != 50, times[49] + by)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (one_off(np.arange(240.0), np.nan), "every row needs .* its time"),
        (np.arange(240) / 12, "whole numbers or dates"),
        ([f"week {number}" for number in range(240)], "whole numbers or dates"),
        (100 * MONTHS.year + MONTHS.month, "spell dates as numbers"),
        (one_off(MONTHS.to_timestamp(), pd.Timedelta(days=1)), "not evenly spaced"),
        (one_off(5 * np.arange(240), 1), "not evenly spaced"),
        (pd.to_datetime(np.arange(240) ** 1.5, unit="D"), "not evenly spaced"),
        (np.arange(240) % 7, "reaches over all the 7 periods"),
    ],
)
def test_bad_times_are_refused(times, message):
    rows = hidden(series()).assign(t=times)
    with pytest.raises(DataError, match=message):
        SSMean.from_formula("y ~ guess", rows).fit("HAC", LAGS)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"cov_kwds": {"time": "t"}}, "needs cov_kwds=.*maxlags"),
        ({"cov_kwds": {"time": "t", "maxlags": 1.5}}, "maxlags must be a whole number"),
        ({"cov_kwds": {"maxlags": 3}}, "With two tables"),
        ({"cov_kwds": LAGS | {"kernel": "uniform"}}, "takes only"),
        ({"cov_kwds": LAGS | {"groups": "arm"}}, "clusters cannot be used with HAC"),
        ({"cov_kwds": LAGS | {"strata": "arm"}}, "strata cannot be used with HAC"),
        ({"population_size": 1000}, "population_size= cannot be used with HAC"),
        ({"cov_type": "HC3"}, 'need cov_type="HAC"'),
    ],
)
def test_bad_arguments_are_refused(how, message):
    rows = series()
    model = SSMean.from_formula("y ~ guess", rows[::2], rows[1::2].drop(columns="y"))
    with pytest.raises(DataError, match=message):
        model.fit(**{"cov_type": "HAC", "cov_kwds": LAGS} | how)


def test_it_is_refused_where_it_has_no_meaning():
    rows = hidden(series())
    with pytest.raises(DataError, match="cannot be used with HAC"):
        SSMean.from_formula("y ~ guess", rows).fit("HAC", LAGS).conf_int(method="bootstrap")
    with pytest.raises(DataError, match="cannot be used with pool="):
        SSMean.from_formula("y ~ guess", rows, by="arm", pool="slopes").fit("HAC", LAGS)
    with pytest.raises(DataError, match="cannot be used with SSStatistic"):
        SSStatistic(lambda rows: rows.y.mean(), rows, predicted={"y": "guess"}).fit("HAC", LAGS)


def test_the_guarded_interval_allows_for_few_periods():
    rows = series()
    rows["y"] = np.concatenate([rows.y[:120], -rows.y[:120]])  # with no skewness
    results = SSMean.from_formula("y ~ 1", rows).fit("HAC", {"maxlags": 23})
    error = results.bse.item() * np.sqrt(240 / 239 / (1 - 24 / 240))
    expected = stats.t.ppf(0.975, 1.5 * 240 / 24) * error
    assert_allclose(results.conf_int(method="guarded"), [[-expected, expected]], rtol=1e-9)


MODELS = {
    "effect": lambda rows: SSATE.from_formula("y ~ x", rows, treatment="arm"),
    "judged effect": lambda rows: SSATE.from_formula(
        "y ~ x", rows, treatment="arm", predicted={"y": "guess"}
    ),
    "stratified labels": lambda rows: SSMean.from_formula("y ~ x", rows, label_strata="flag"),
    "quantile": lambda rows: SSQuantile.from_formula("y ~ guess", rows),
    "prevalence": lambda rows: SSPrevalence.from_formula("event ~ flag", rows),
    "ols": lambda rows: SSOLS.from_formula("y ~ x", rows, predicted={"y": "guess"}),
    "absorbed": lambda rows: SSOLS.from_formula(
        "y ~ x", rows, predicted={"y": "guess"}, absorb="arm"
    ),
    "iv": lambda rows: SSIV.from_formula("y ~ [x ~ z]", rows, predicted={"y": "guess"}),
    "glm": lambda rows: SSGLM.from_formula(
        "event ~ x", rows, family="binomial", predicted={"event": "flag"}
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_with_influence_values_has_it(name):
    model = MODELS[name](hidden(series(120, 6)))
    no_lags = model.fit("hac-groupsum", {"time": "t", "maxlags": 0}, use_t=True)
    assert_allclose(no_lags.cov_params(), model.fit("cluster", {"groups": "t"}).cov_params())
    lagged = model.fit("hac-groupsum", LAGS)
    assert not np.allclose(lagged.bse, no_lags.bse)
    assert np.isfinite(lagged.conf_int(method="guarded")).all(axis=None)


def test_results_name_the_time_and_the_lags(tmp_path):
    results = SSMean.from_formula("y ~ guess", hidden(series())).fit("HAC", LAGS)
    results.save(tmp_path / "saved.json")
    for each in results, results.supervised, load(tmp_path / "saved.json"):
        assert each.cov_kwds == LAGS
        assert "cluster" not in str(each.summary())
    assert_allclose(results.HC0_se, results.model.fit("HC0").bse)


def test_a_short_series_is_told_that_its_periods_are_few():
    model = SSMean.from_formula("y ~ guess", hidden(series(periods=16, width=30)))
    notes = model.fit("HAC", {"time": "t", "maxlags": 3}, interval="guarded").notes
    assert any("independent stretches of time" in note for note in notes)


def test_a_table_names_the_lags_and_the_units():
    rows = series(width=10)
    index = SSOLS.from_formula("y ~ x", hidden(rows), predicted={"y": "guess"}, collapse="t")
    theirs = smf.ols("y ~ x", rows).fit(cov_type="HAC", cov_kwds={"maxlags": 7})
    table = summary_col([index.fit("HAC", LAGS), theirs, smf.ols("y ~ x", rows).fit()]).tables[0]
    assert table.loc["HAC lags"].tolist() == [str(LAGS["maxlags"]), "7", ""]
    assert table.loc["Averaged by"].tolist() == ["t", "", ""]


def test_a_files_rows_are_in_the_order_of_time(tmp_path, capsys):
    rows = hidden(series())
    rows.to_csv(tmp_path / "months.csv", index=False)
    main(["mean", "y ~ guess", str(tmp_path / "months.csv"), "--maxlags", "6", "--format", "csv"])
    header, figures = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert float(figures[header.index("std_err")]) == pytest.approx(mean_by_hand(rows, 6))
