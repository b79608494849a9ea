"""SSPrevalence: shares of classes from labels that have another mix of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssinference
from ssinference import DataError, DataWarning, SSPrevalence

TOPICS = np.array(["art", "law", "sport"])


def judged(classes, rng, right=0.85):
    """Return rows of these classes, with a judge's class and two scores."""
    count = classes.max() + 1
    wrong = (classes + rng.integers(1, count, len(classes))) % count
    verdicts = np.where(rng.random(len(classes)) < right, classes, wrong)
    return pd.DataFrame(
        {
            "y": classes,
            "judge": verdicts,
            "topic": TOPICS[classes],
            "topic_llm": TOPICS[verdicts],
            "score": classes + rng.normal(size=len(classes)),
            "noise": rng.normal(size=len(classes)),
            "w": rng.uniform(0.5, 2, len(classes)),
            "team": rng.integers(2, size=len(classes)),
            "firm": rng.integers(30, size=len(classes)),
        }
    )


def tables(shares=(0.75, 0.25), each=50, size=3000, seed=0, right=0.85):
    rng = np.random.default_rng(seed)
    labeled = judged(np.repeat(np.arange(len(shares)), each), rng, right)
    unlabeled = judged(rng.choice(len(shares), size, p=shares), rng, right)
    return labeled, unlabeled.drop(columns=["y", "topic"])


def counted_tables(hits, false_alarms, each, flagged, size):
    verdicts = [np.arange(each) < count for count in (hits, false_alarms)]
    labeled = pd.DataFrame({"y": np.repeat([1, 0], each), "judge": 1 * np.concatenate(verdicts)})
    unlabeled = pd.DataFrame(
        {"judge": 1 * (np.arange(size) < flagged)}, index=np.arange(size) + 999
    )
    return labeled, unlabeled


LABELED, UNLABELED = tables()


def fit(formula="y ~ judge", labeled=LABELED, unlabeled=UNLABELED, **options):
    return SSPrevalence.from_formula(formula, labeled, unlabeled, **options).fit()


def corrected(values, classes, mean, weights=None):
    low, high = (
        np.average(values[classes == k], weights=None if weights is None else weights[classes == k])
        for k in (0, 1)
    )
    return (mean - low) / (high - low)


def summary_text(results):
    return " ".join(str(results.summary()).split())


def test_a_binary_judge_gives_rogan_and_gladens_estimate():
    results = fit("y ~ judge", *counted_tables(45, 10, 50, 400, 1000))
    assert results.params["y"] == pytest.approx((0.4 - 0.2) / (0.9 - 0.2))


def test_hc0_is_rogan_and_gladens_variance():
    model = SSPrevalence.from_formula("y ~ judge", *counted_tables(45, 10, 50, 400, 1000))
    share = 2 / 7
    variance = 0.24 / 1000 + share**2 * 0.09 / 50 + (1 - share) ** 2 * 0.16 / 50
    assert model.fit("HC0").bse["y"] == pytest.approx(variance**0.5 / 0.7)


def test_the_classical_variance_has_each_classs_sample_variance():
    model = SSPrevalence.from_formula("y ~ judge", *counted_tables(45, 10, 50, 400, 1000))
    variance = 0.24 / 1000 + (2 / 7) ** 2 * 0.09 / 49 + (5 / 7) ** 2 * 0.16 / 49
    assert model.fit("nonrobust").bse["y"] == pytest.approx(variance**0.5 / 0.7)


def test_the_default_interval_is_fiellers_with_a_hit_and_a_miss_added_to_each_class():
    results = fit("y ~ judge", *counted_tables(180, 40, 200, 4000, 10_000))
    high, low = 181 / 202, 41 / 202
    grid = np.linspace(0, 1, 100_001)
    variance = 0.24 / 1e4 + (grid**2 * high * (1 - high) + (1 - grid) ** 2 * low * (1 - low)) / 202
    gap = 0.4 - grid * high - (1 - grid) * low
    inside = grid[gap**2 <= stats.t.ppf(0.975, 200) ** 2 * variance]
    assert results.conf_int().loc["y"].tolist() == pytest.approx(inside[[0, -1]], abs=5e-4)


def test_a_judge_without_errors_still_leaves_room_for_some():
    results = fit("y ~ judge", *counted_tables(20, 0, 20, 30_000, 100_000))
    lower, upper = results.conf_int().loc["y"]
    assert lower < 0.25 and upper > 0.34


def test_one_score_is_used_as_it_is():
    expected = corrected(LABELED.score, LABELED.y, UNLABELED.score.mean())
    assert fit("y ~ score").params["y"] == pytest.approx(expected)


def test_several_covariates_give_leave_one_out_predictions():
    x, others = (rows[["judge", "score"]].assign(one=1.0).to_numpy() for rows in tables())
    y = LABELED.y.to_numpy()
    held_out = [
        x[row] @ np.linalg.lstsq(np.delete(x, row, 0), np.delete(y, row), rcond=None)[0]
        for row in range(len(y))
    ]
    mean = others.mean(axis=0) @ np.linalg.lstsq(x, y, rcond=None)[0]
    assert fit("y ~ judge + score").params["y"] == pytest.approx(
        corrected(np.array(held_out), y, mean)
    )


def test_several_classes_invert_the_confusion_matrix():
    labeled, unlabeled = tables((0.2, 0.3, 0.5))
    confusion = pd.crosstab(labeled.topic_llm, labeled.topic, normalize="columns")
    expected = np.linalg.solve(confusion, unlabeled.topic_llm.value_counts(True).sort_index())
    results = fit("C(topic) ~ C(topic_llm)", labeled, unlabeled)
    assert results.params.to_dict() == pytest.approx(
        {f"topic[{name}]": share for name, share in zip(TOPICS, expected, strict=True)}
    )


def test_two_named_classes_agree_with_the_binary_response():
    named = fit("C(topic) ~ C(topic_llm)").conf_int().to_numpy()
    binary = fit().conf_int().to_numpy()[0]
    assert named == pytest.approx(np.array([1 - binary[::-1], binary]))


def test_a_share_below_zero_is_held_there_and_the_summary_says_so():
    results = fit("y ~ judge", *counted_tables(45, 10, 50, 165, 1000))
    assert results.params["y"] == 0
    assert results.conf_int().loc["y", 1] > 0.1
    assert "Before being moved into [0, 1]: y -0.0500" in summary_text(results)


def test_held_shares_of_several_classes_sum_to_one():
    labeled, unlabeled = tables((0.2, 0.3, 0.5), each=20)
    unlabeled = unlabeled[(unlabeled.judge > 0) | (unlabeled.index % 10 == 0)]
    shares = fit("C(topic) ~ C(topic_llm)", labeled, unlabeled).params
    assert shares.iloc[0] == 0 and shares.sum() == pytest.approx(1)


def test_verdicts_that_no_share_explains_draw_a_warning():
    with pytest.warns(DataWarning, match="No share of 'y' from 0 to 1 explains"):
        fit("y ~ judge", *counted_tables(180, 60, 200, 50, 1000))


@pytest.mark.parametrize(
    ("formula", "shares", "right"),
    [
        ("y ~ judge", (0.9, 0.1), 0.98),
        ("y ~ judge + score + noise", (0.3, 0.7), 0.8),
        ("C(topic) ~ C(topic_llm)", (0.1, 0.3, 0.6), 0.9),
    ],
)
@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_the_interval_covers(formula, shares, right):
    covered = []
    for seed in range(80):
        results = fit(formula, *tables(shares, 30, 1000, seed, right))
        lower, upper = results.conf_int().to_numpy().T
        truth = np.array(shares[-len(lower) :])
        covered.append((lower <= truth) & (truth <= upper))
    assert np.mean(covered) > 0.9


def test_the_summary_has_the_judges_rates_the_assumption_and_the_alternative():
    text = summary_text(fit("y ~ judge", *counted_tables(45, 10, 50, 400, 1000)))
    assert "Sensitivity of judge to y = 1: 0.900 (45 of 50) Specificity: 0.800 (40 of 50)" in text
    assert "within each true class" in text and "SSMean is far more precise" in text


def test_a_score_has_no_sensitivity():
    assert "Sensitivity" not in summary_text(fit("y ~ score"))


def test_each_class_is_matched_to_its_verdict_in_any_order():
    labeled, unlabeled = tables((0.2, 0.3, 0.5))
    labeled["topic_llm"] = pd.Categorical(labeled.topic_llm, ["sport", "art", "law"])
    hits = (labeled.judge == labeled.y)[labeled.topic == "art"].sum()
    text = summary_text(fit("C(topic) ~ C(topic_llm)", labeled, unlabeled))
    assert f"topic[art] {hits / 50:.3f} ({hits} of 50)" in text


def test_labels_picked_by_class_draw_no_note():
    assert fit("y ~ score", *tables((0.97, 0.03), each=400)).notes == []


def test_weights_count_within_classes_and_among_the_unlabeled_rows():
    mean = np.average(UNLABELED.judge, weights=UNLABELED.w)
    expected = corrected(LABELED.judge, LABELED.y, mean, LABELED.w)
    assert fit(weights="w").params["y"] == pytest.approx(expected)


def test_labels_drawn_by_the_verdict_are_mended_by_their_chances():
    rng = np.random.default_rng(1)
    rows = judged(1 * (rng.random(40_000) < 0.25), rng)
    rows["chance"] = np.where(rows.judge == 1, 0.5, 0.1)
    chosen = rng.random(len(rows)) < rows.chance
    results = fit("y ~ judge", rows.assign(y=rows.y.where(chosen)), None, label_prob="chance")
    assert abs(results.params["y"] - rows.y[~chosen].mean()) < 3 * results.bse["y"] < 0.03


def test_each_group_has_its_own_fit():
    alone = fit("y ~ judge", LABELED[LABELED.team == 1], UNLABELED[UNLABELED.team == 1])
    together = fit(by="team").conf_int()
    assert together.loc["y[1]"].tolist() == pytest.approx(alone.conf_int().loc["y"].tolist())


def test_a_group_that_lacks_a_class_can_be_left_out():
    labeled = LABELED[(LABELED.team == 0) | (LABELED.y == 0)]
    with pytest.warns(DataWarning, match="the class 'y = 1' has 0 labeled rows"):
        results = fit("y ~ judge", labeled, by="team", thin_groups="drop")
    assert list(results.params.index) == ["y[0]"]


def test_a_group_without_unlabeled_rows_can_be_left_out():
    with pytest.warns(DataWarning, match="team=1 .fewer than two are unlabeled"):
        results = fit(unlabeled=UNLABELED[UNLABELED.team == 0], by="team", thin_groups="drop")
    assert results.nobs_dropped == (LABELED.team == 1).sum()


def test_the_summary_gives_the_share_among_all_rows_where_that_differs():
    results = fit("y ~ judge", *counted_tables(450, 100, 500, 340, 1000))
    assert "With the labeled rows counted in: y 0.3500" in summary_text(results)


def test_label_strata_are_their_chances():
    rows = judged(np.resize([0, 0, 1], 900), np.random.default_rng(3))
    rows["y"] = rows.y.where(rows.groupby("judge").cumcount() < 90)
    rows["chance"] = 90 / rows.groupby("judge").judge.transform("size")
    by_strata = fit("y ~ judge", rows, None, label_strata="judge").params["y"]
    assert by_strata == pytest.approx(fit("y ~ judge", rows, None, label_prob="chance").params["y"])


def test_a_key_a_file_and_one_table_give_the_same_interval(tmp_path):
    whole = pd.concat([LABELED, UNLABELED], ignore_index=True).rename_axis("id").reset_index()
    whole.drop(columns="y").to_csv(tmp_path / "rows.csv", index=False)
    keyed = fit("y ~ judge", whole[["id", "y"]].dropna(), tmp_path / "rows.csv", key="id")
    expected = fit().conf_int()
    pd.testing.assert_frame_equal(keyed.conf_int(), expected)
    pd.testing.assert_frame_equal(fit("y ~ judge", whole, None).conf_int(), expected)


def test_a_known_rate_of_verdicts_takes_the_place_of_rows():
    results = fit("y ~ judge", LABELED, None, population_means={"judge": 0.4})
    assert results.params["y"] == pytest.approx(corrected(LABELED.judge, LABELED.y, 0.4))


def test_few_clusters_of_unlabeled_rows_limit_the_degrees_of_freedom():
    labeled, _ = tables(each=1000)
    rng = np.random.default_rng(2)
    days = np.repeat([0, 1, 2], 1000)
    unlabeled = judged(1 * (rng.random(3000) < 0.45 + 0.05 * days), rng).assign(day=days)
    model = SSPrevalence.from_formula("y ~ judge", labeled.assign(day=labeled.index + 3), unlabeled)
    results = model.fit(cov_kwds={"groups": "day"})
    assert np.ptp(results.conf_int().to_numpy()) > 2 * 2.5 * results.bse["y"]


def test_saved_pickled_and_scaled_results_keep_fiellers_interval(tmp_path):
    results = fit()
    results.save(tmp_path / "share.json")
    expected = 200 * results.conf_int(0.07).to_numpy()
    for copy in (ssinference.load(tmp_path / "share.json"), pickle.loads(pickle.dumps(results))):
        assert copy.total(200).conf_int(0.07).to_numpy() == pytest.approx(expected)


def test_the_p_value_inverts_the_interval():
    results = fit()
    assert results.conf_int(results.pvalues["y"]).loc["y", 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ noise", {}, "cannot tell the classes apart"),
        ("y ~ 1", {}, "cannot tell the classes apart"),
        ("score ~ judge", {}, "is for classes"),
        ("y + team ~ judge", {}, "one response"),
        ("y ~ judge", {"offset": "score"}, "offset= cannot"),
        ("y ~ judge", {"by": "team", "pool": "slopes"}, "pool= cannot"),
        ("y ~ judge", {"unlabeled": None}, "fewer than two are unlabeled"),
        ("y ~ judge", {"labeled": LABELED.iloc[:51]}, "'y = 1' has 1 labeled row"),
    ],
)
def test_what_has_no_valid_estimate_is_refused(formula, options, message):
    with pytest.raises(DataError, match=message):
        fit(formula, **options)


def test_a_judge_that_confuses_two_of_three_classes_is_refused():
    labeled, unlabeled = tables((0.2, 0.3, 0.5))
    law_or_sport = np.resize(["law", "sport"], len(labeled))
    labeled["topic_llm"] = np.where(labeled.topic == "art", "art", law_or_sport)
    with pytest.raises(DataError, match="cannot tell the classes apart"):
        fit("C(topic) ~ C(topic_llm)", labeled, unlabeled)


def test_a_class_in_one_cluster_is_refused():
    labeled = LABELED.assign(firm=LABELED.firm * LABELED.y)
    with pytest.raises(DataError, match="class 'y = 0' lie in one cluster"):
        SSPrevalence.from_formula("y ~ judge", labeled, UNLABELED).fit(cov_kwds={"groups": "firm"})


@pytest.mark.parametrize("arguments", [{"population_size": 10_000}, {"truncate": True}])
def test_arguments_of_fit_without_a_method_are_refused(arguments):
    with pytest.raises(DataError, match=f"{next(iter(arguments))}= cannot be used with SSPrev"):
        SSPrevalence.from_formula("y ~ judge", LABELED, UNLABELED).fit(**arguments)


@pytest.mark.parametrize(
    "use",
    [
        lambda results: results.supervised,
        lambda results: results.relative_efficiency,
        lambda results: results.diagnostics(),
        lambda results: results.balance_test(),
        lambda results: results.predict(),
    ],
)
def test_nothing_treats_the_labels_as_a_sample(use):
    with pytest.raises(DataError):
        use(fit())
