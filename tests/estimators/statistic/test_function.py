"""What the user's function gets, what it may return, and what happens when it fails."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn import metrics
from statistic_tables import LABELED, ROWS, TABLE, UNLABELED, hidden, mean, model

from ssinference import DataError, DataWarning

TOPIC = {"topic": "topic_llm"}
EVENT = {"event": "event_llm"}


def test_the_three_estimates_are_the_functions_own_values():
    results = model(lambda rows: rows.y.corr(rows.x)).fit()
    theta, gamma = LABELED.y.corr(LABELED.x), LABELED.y_llm.corr(LABELED.x)
    naive = ROWS.y_llm.corr(ROWS.x)
    assert results.supervised.params["statistic"] == pytest.approx(theta)
    assert results.naive.params["statistic"] == pytest.approx(naive)
    assert 0.5 < (results.params["statistic"] - theta) / (naive - gamma) <= 1 + 1e-9


def test_a_proxy_that_moves_the_other_dimension_gives_the_labels_only_estimate():
    with pytest.warns(DataWarning, match="another scale"):
        results = model(mean, TABLE.assign(y_llm=-TABLE.y_llm)).fit()
    assert results.params["mean"] == pytest.approx(LABELED.y.mean())
    assert any("predictions did not reduce" in note for note in results.notes)


def test_a_simple_sample_evaluates_the_whole_table_once():
    sizes = []
    model(lambda rows: sizes.append(len(rows)) or rows.y.mean()).fit()
    assert sizes.count(len(TABLE)) == 1


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (mean, ["mean"]),
        (lambda rows: rows[["x", "y"]].agg(["mean"]), ["mean, x", "mean, y"]),
        (lambda rows: {"a": rows.y.mean(), "b": rows.y.std()}, ["a", "b"]),
        (lambda rows: rows.y.quantile([0.25, 0.5]), ["0.25", "0.5"]),
        (lambda rows: [rows.y.mean(), rows.y.std()], ["statistic[0]", "statistic[1]"]),
    ],
)
def test_values_are_named(function, names):
    assert list(model(function).fit().params.index) == names


def test_values_are_matched_by_name_and_not_by_place():
    def shares(rows):
        return rows.topic.value_counts(normalize=True)

    by_count = model(shares, predicted=TOPIC).fit().bse.sort_index()
    by_name = model(lambda rows: shares(rows).sort_index(), predicted=TOPIC).fit().bse
    pd.testing.assert_series_equal(by_count, by_name)


def test_a_statsmodels_formula_runs_on_nullable_and_categorical_columns():
    table = TABLE.convert_dtypes().set_index(TABLE.firm)
    table["topic"] = pd.Categorical(table.topic, ["sport", "law", "art"])
    results = model(
        lambda rows: smf.ols("x ~ topic + team", rows).fit().params, table, predicted=TOPIC
    ).fit()
    expected = smf.ols("x ~ C(topic, Treatment('sport')) + team", LABELED).fit().params
    assert list(results.params.index) == ["Intercept", "topic[T.law]", "topic[T.art]", "team"]
    assert results.supervised.params.to_numpy() == pytest.approx(expected.iloc[[0, 2, 1, 3]])


def test_a_scikit_learn_metric_runs_on_booleans_with_gaps():
    table = TABLE.assign(event=TABLE.event.map({0: False, 1: True}))
    results = model(lambda d: metrics.roc_auc_score(d.event, d.x), table, predicted=EVENT).fit()
    assert results.naive.params.item() == pytest.approx(
        metrics.roc_auc_score(ROWS.event_llm, ROWS.x)
    )


def test_a_label_and_its_proxy_name_their_levels_alike():
    results = model(lambda rows: rows.groupby("event").x.mean(), predicted=EVENT).fit()
    assert list(results.params.index) == ["0.0", "1.0"]


def test_a_function_that_changes_its_frame_changes_nothing_else():
    def vandal(rows, sample_weight=None):
        value = mean(rows, sample_weight)
        rows.loc[:, "y"] = 0.0
        del rows["x"]
        sample_weight[:] = 1
        return value

    table = TABLE.copy()
    results = model(vandal, table, weights="w").fit()
    pd.testing.assert_frame_equal(table, TABLE)
    assert results.bse.item() == model(weights="w").fit().bse.item()


def test_columns_limits_what_the_function_sees():
    seen = set()
    model(lambda rows: seen.update(rows) or rows.y.mean(), columns=["x"]).fit()
    assert seen == {"x", "y", "y_llm"}


def test_a_gap_in_another_column_drops_no_row():
    assert model(mean, TABLE.assign(x=TABLE.x.where(TABLE.team == 1))).fit().nobs_dropped == 0


def test_a_gap_in_a_proxy_drops_its_row_with_a_warning():
    table = TABLE.assign(y_llm=TABLE.y_llm.where(TABLE.id >= 20))
    with pytest.warns(DataWarning, match="Dropped .* with gaps in 'y_llm'"):
        results = model(mean, table).fit()
    assert results.params.item() == model(mean, TABLE.iloc[20:]).fit().params.item()


def unless_first_label_is_drawn(otherwise):
    first = LABELED.id.iloc[0]
    return lambda rows: {"y": rows.y.mean()} if (rows.id == first).any() else otherwise()


@pytest.mark.parametrize(
    ("otherwise", "reason"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError \(division by zero\)"),
        (lambda: {"y": np.nan}, "gave NaN or infinity for 'y'"),
        (lambda: {"z": 1.0}, "gave other names, without 'y'"),
        (lambda: {"y": 1.0, "z": 1.0}, "gave other names, with 'z' too"),
    ],
)
def test_failed_resamples_are_counted_with_their_reason(otherwise, reason):
    with pytest.warns(DataWarning, match=rf"failed on (\d+) of 50 resamples: it {reason} on \1\."):
        results = model(unless_first_label_is_drawn(otherwise)).fit()
    assert 0.03 < results.bse.item() < 0.1


def test_a_function_that_fails_on_most_resamples_is_refused():
    with pytest.raises(DataError, match="failed on 50 of 50 resamples: it raised ValueError"):
        model(lambda rows: rows.pivot(index="id", columns="team", values="y").mean()).fit()


def test_an_error_on_the_first_call_keeps_its_cause():
    with pytest.raises(DataError, match="On the labeled rows, the function raised KeyE") as caught:
        model(lambda rows: rows["absent"].mean()).fit()
    assert isinstance(caught.value.__cause__, KeyError)


def test_the_functions_warnings_become_one_note():
    def noisy(rows):
        if rows.id.duplicated().any():
            warnings.warn("did not converge", RuntimeWarning, stacklevel=1)
        return rows.y.mean()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        notes = " ".join(model(noisy).fit().notes)
    assert "gave 100 warnings, most often RuntimeWarning (did not converge)" in notes


def test_a_maximum_draws_a_warning():
    with pytest.warns(DataWarning) as caught:
        model(lambda rows: rows.y.max()).fit()
    assert any("in one direction only" in str(each.message) for each in caught)


def test_a_value_that_never_moves_draws_a_warning():
    with pytest.warns(DataWarning, match="'one' is the same on every resample"):
        model(lambda rows: {"y": rows.y.mean(), "one": 1.0}).fit()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: rows.y.sum(), "taken twice"),
        (lambda rows: rows.y.sem(), "taken twice"),
        (len, "taken twice"),
        (lambda rows: {"a": rows.y}, "type Series"),
        (lambda rows: "0.5", "type str"),
        (lambda rows: None, "type NoneType"),
        (lambda rows: {}, "gave no value"),
        (lambda rows: rows.event.mean(), "Only labeled rows have 'event'"),
        ("y ~ x", "takes a function"),
    ],
)
def test_what_is_no_statistic_is_refused(function, message):
    with pytest.raises(DataError, match=message):
        model(function).fit()


def test_a_column_of_another_type_on_the_other_rows_is_refused_only_if_it_is_used():
    unlabeled = UNLABELED.astype({"team": str})
    assert model(mean, LABELED, unlabeled).fit().params.item() == model().fit().params.item()
    with pytest.raises(DataError, match="'team' holds numbers on the labeled rows, but text"):
        model(lambda rows: rows.y[rows.team == 1].mean(), LABELED, unlabeled).fit()


def test_a_proxy_that_is_spelled_otherwise_on_the_other_rows_draws_a_warning():
    unlabeled = UNLABELED.replace({"topic_llm": {"art": "arts"}})
    with pytest.warns(DataWarning) as caught:
        model(lambda d: np.mean(d.topic == "art"), LABELED, unlabeled, predicted=TOPIC).fit()
    assert any("no labeled row ('arts')" in str(each.message) for each in caught)


def test_a_level_that_no_label_has_is_refused():
    with pytest.raises(DataError, match="On all rows .* gave other names, with '9' too"):
        model(
            lambda d: d.groupby("team").y.mean(), LABELED, UNLABELED.replace({"team": {1: 9}})
        ).fit()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: rows.y.mean(), "takes no such argument"),
        (lambda rows, **more: rows.y.mean(), "does not change with sample_weight="),
        (
            lambda rows, sample_weight: {"a": mean(rows, sample_weight), "b": rows.y.std()},
            "value of 'b' does not change",
        ),
    ],
)
def test_chances_are_never_ignored(function, message):
    with pytest.raises(DataError, match=message):
        model(function, hidden(ROWS, ROWS.chance), label_prob="chance").fit()


def test_equal_chances_need_no_weights():
    results = model(lambda rows: rows.y.mean(), TABLE.assign(chance=0.2), label_prob="chance").fit()
    assert results.params.item() == pytest.approx(model().fit().params.item())
