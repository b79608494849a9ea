"""SSStatistic with the package's tables, options and results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import close
from statistic_tables import GUESS, LABELED, ROWS, TABLE, UNLABELED, mean, model

import ssinference
from ssinference import DataError, DataWarning, SSMean, SSStatistic
from ssinference.estimators.statistic import rows as rows_in_memory
from ssinference.estimators.statistic.replicates import bootstrap_counts

FIRMS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def by_region(rows):
    return rows.groupby("region").y.mean()


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())


def test_a_seed_gives_the_same_resamples_everywhere():
    counts = list(bootstrap_counts(np.array([0, 1, 0, 1, 1, 0]), 2, seed=0))
    assert np.array(counts).tolist() == [[2, 3, 1, 0, 0, 0], [0, 0, 0, 3, 0, 3]]


def test_resamples_give_a_total_its_unbiased_variance_in_small_strata():
    values = np.array([1.0, 5.0, 2.0, 3.0, 10.0])
    totals = [counts @ values for counts in bootstrap_counts(np.array([0, 0, 1, 1, 1]), 5000, 0)]
    expected = 2 * values[:2].var(ddof=1) + 3 * values[2:].var(ddof=1)
    assert np.var(totals) == pytest.approx(expected, rel=0.05)


def test_the_seed_decides_the_figures():
    assert_same(model().fit(), model().fit())
    assert model(seed=1).fit().bse.item() != model().fit().bse.item()


def test_two_tables_a_stream_and_a_file_give_what_one_table_does(tmp_path):
    UNLABELED.to_csv(tmp_path / "rest.csv", index=False)
    expected = model(by_region, columns="region").fit(**FIRMS)
    stream = iter([UNLABELED.iloc[:500], UNLABELED.iloc[500:]])
    for unlabeled in (UNLABELED, stream, tmp_path / "rest.csv"):
        assert_same(model(by_region, LABELED, unlabeled, chunk_size=400).fit(**FIRMS), expected)


def test_a_key_brings_the_other_columns_from_the_table(tmp_path):
    ROWS.drop(columns=["y", "event", "topic"]).to_csv(tmp_path / "all.csv", index=False)
    keyed = model(by_region, LABELED[["id", "y"]], tmp_path / "all.csv", key="id")
    assert_same(keyed.fit(**FIRMS), model(by_region).fit(**FIRMS))


def test_clusters_may_be_an_array():
    assert_same(model().fit("cluster", {"groups": TABLE.firm.to_numpy()}), model().fit(**FIRMS))


def test_the_estimate_does_not_depend_on_the_clusters():
    assert model().fit(**FIRMS).params.item() == model().fit().params.item()


def test_a_group_gets_what_it_would_alone():
    alone = model(mean, TABLE[TABLE.team == 1]).fit().summary_frame().iloc[0]
    assert model(by="team").fit().summary_frame().loc["mean[1]"].tolist() == alone.tolist()


def test_a_group_on_which_the_function_fails_is_named_or_left_out():
    def only_north(rows):
        return rows.y[rows.region == "north"].mean()

    with pytest.raises(DataError, match="group region='south'.* gave NaN"):
        model(only_north, by="region").fit()
    with pytest.warns(DataWarning, match="Left out 1 group"):
        results = model(only_north, by="region", thin_groups="drop").fit()
    assert results.nobs_dropped == (TABLE.region == "south").sum()


def test_labels_chosen_by_the_proxy_draw_the_shared_warning():
    results = model(mean, TABLE.assign(y=TABLE.y.where(TABLE.y_llm > -1)))
    with pytest.warns(DataWarning, match="differ"):
        results.fit()


def test_results_are_saved_and_pickled_without_the_function(tmp_path):
    results = model(lambda rows: by_region(rows)).fit(interval="guarded")
    results.save(tmp_path / "statistic.json")
    for copy in (
        ssinference.load(tmp_path / "statistic.json"),
        pickle.loads(pickle.dumps(results)),
    ):
        assert_same(copy, results)
        pd.testing.assert_frame_equal(copy.ranks(), results.ranks())
        assert str(copy.summary()) == str(results.summary())


def test_a_transform_agrees_with_the_same_difference_inside_the_function():
    outside = model(by_region, LABELED).fit().transform(lambda p: p["north"] - p["south"])
    inside = model(lambda rows: -np.diff(by_region(rows)), LABELED).fit()
    assert outside.bse.item() == pytest.approx(inside.bse.item())


def test_the_summary_names_the_function_and_the_bootstrap():
    text = " ".join(str(model().fit().summary()).split())
    assert "mean(rows), with y_llm for y" in text
    assert "Covariance Type: bootstrap" in text and "50 resamples with seed 0" in text


def test_progress_is_shown_when_asked_for(capsys):
    model(progress=True).fit()
    assert "100% 50 resamples" in capsys.readouterr().err


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(rows_in_memory, "MOST_ROWS", 1000)
    with pytest.raises(DataError, match="at most 1,000, but there are 1,500"):
        model().fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predicted": None}, "needs predicted="),
        ({"predicted": {"y": "guess"}}, "'guess' in predicted= is absent"),
        ({"predicted": {"topic": "event_llm"}}, "Code it as the true column"),
        ({"predicted": {"topic": "region"}}, "Code it as the true column"),
        ({"columns": ["z"]}, "'z' is absent"),
        ({"series": 3}, "series= cannot"),
        ({"population_means": {"y_llm": 0}}, "population_means= cannot"),
        ({"missing": "indicator"}, "cannot be used with SSStatistic"),
        ({"labeled": LABELED.head(2), "unlabeled": UNLABELED}, "too few to resample"),
        ({"reps": 5}, "reps must be"),
    ],
)
def test_options_without_a_method_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        model(**options).fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov_type": "HC1"}, 'cov_type="HC1" cannot'),
        ({"cov_type": "CR3", "cov_kwds": {"groups": ["firm", "topic_llm"]}}, "two-way"),
        ({"truncate": True}, "truncate= cannot"),
        (FIRMS | {"population_size": 5000}, "population_size= cannot"),
    ],
)
def test_arguments_of_fit_without_a_method_are_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        model().fit(**arguments)


@pytest.mark.parametrize("member", ["resid", "ols_results", "diagnostics", "predict"])
def test_there_is_no_working_regression_to_show(member):
    with pytest.raises((DataError, AttributeError), match="cannot be used with SSStatistic"):
        getattr(model().fit(), member)()


def test_there_is_no_formula():
    with pytest.raises(TypeError, match=r"SSStatistic\(function"):
        SSStatistic.from_formula("y ~ x", TABLE, predicted=GUESS)


def test_a_nearly_counted_population_has_the_guarded_interval_of_the_mean():
    rng = np.random.default_rng(0)
    y = rng.normal(size=500)
    rows = (
        pd.DataFrame({"y": y[:475]}).reindex(range(500)).assign(guess=y + rng.normal(0, 0.5, 500))
    )
    statistic = SSStatistic(lambda rows: rows.y.mean(), rows, predicted={"y": "guess"}, reps=300)
    fits = [
        each.fit(population_size=500, interval="guarded")
        for each in (statistic, SSMean.from_formula("y ~ guess", rows))
    ]
    close(*(np.ptp(each.conf_int().to_numpy()) for each in fits), 0.2)
