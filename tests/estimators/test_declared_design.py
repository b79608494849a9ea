"""An experiment whose arms or labels were not drawn as declared is named, with what mends it."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from samples import as_kind, split
from trials import JUDGE, matched, model, said, trial, unblocked_trial

WEEKS = {"strata": "week"}
SITES = {"groups": "site"}


def judged(size=30_000):
    """Return a trial whose effect is too small for its 300 labels to show in the judge's score."""
    rng = np.random.default_rng(0)
    before, noise = rng.normal(size=(2, size))
    rows = pd.DataFrame({"before": before, "arm": rng.choice(["a", "b"], size)})
    rows["judge"] = before + 0.1 * (rows.arm == "b")
    return rows.assign(y=(rows.judge + 0.3 * noise).where(rows.index < 300), g=rows.index % 2)


def purchases():
    """Return a trial in which 10% of one arm have an outcome, and 15% of the other."""
    rows = unblocked_trial(8000)
    chance = 0.10 + 0.05 * rows.arm
    drawn = np.random.default_rng(1).random(len(rows)) < chance
    return rows.assign(y=rows.truth.where(drawn), chance=chance)


@pytest.mark.parametrize(
    "arms", [("active", "control"), ("Drug", "Placebo"), ("A", "B (hold-out)"), ("new", "old")]
)
def test_a_control_that_does_not_sort_first(rows, arms):
    rows["arm"] = np.where(rows.t, *arms)
    assert f"control={arms[1]!r}" in said(model("y ~ x", rows))


@pytest.mark.parametrize("control", ["active", "control"])
def test_a_control_that_is_named_is_not_questioned(rows, control):
    rows["arm"] = np.where(rows.t, "active", "control")
    assert not said(model("y ~ x", rows, control=control))


@pytest.mark.parametrize("terms", ["x + after", "x + bs(after, 3)", "x + I(after > 0.5)"])
def test_a_covariate_measured_after_treatment(rows, terms):
    rows = rows.assign(arm=rows.t, after=rows.t + np.random.default_rng(1).normal(size=600))
    warned = said(model(f"y ~ {terms}", rows))
    assert re.search("after.*' differs between the arms.*after treatment", warned)
    assert "'x'" not in warned and "balance test" not in warned


def test_a_covariate_that_only_the_treated_have(rows):
    rows = rows.assign(arm=rows.t, doses=rows.t * rows.k)
    assert "'doses' differs between the arms" in said(model("y ~ x + doses", rows))


@pytest.mark.parametrize("kind", ["frame", "csv", "iterator"])
def test_a_judges_score_as_a_covariate_is_seen_on_the_unlabeled_rows(kind, tmp_path):
    rows = judged()
    warned = said(model("y ~ judge", rows[:300], as_kind(rows[300:], kind, tmp_path)))
    assert re.search("'judge' differs between the arms.*predicted=", warned)


def test_small_differences_in_many_groups_add_up():
    rows = judged(12_000).assign(g=lambda rows: rows.index % 10)
    assert "'judge' differs between the arms" in said(model("y ~ judge", rows, by="g"))


def test_the_judge_as_a_proxy_is_not_questioned():
    assert not said(model("y ~ before", judged(), predicted=JUDGE))


def test_no_warning_is_lost_between_threads():
    rows = judged()
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        heard = [said(model("y ~ judge", rows, chunk_size=7000)) for _ in range(10)]
    finally:
        sys.setswitchinterval(usual)
    assert all("'judge' differs" in warned for warned in heard)


def test_arms_whose_chances_differ_between_strata():
    warned = said(model("y ~ 1", trial()), "HC3", WEEKS)
    assert re.search("'week' differs between the arms.*blocks=\"week\"", warned)


def test_blocks_account_for_the_strata_and_for_covariates_that_follow_them():
    assert not said(model("y ~ x", trial(5000), blocks="week"), "HC3", WEEKS)


def test_arms_that_differ_in_their_weights():
    rows = trial(3000).assign(w=lambda rows: 1.0 + rows.week)
    assert re.search("'w' differs between.*blocks=", said(model("y ~ 1", rows, weights="w")))


def test_a_covariate_is_compared_within_the_blocks():
    warned = said(model("y ~ x + judge", trial(), blocks="week"))
    assert warned.startswith("'judge' differs between the arms within the blocks")


def test_strata_that_the_arms_fill_evenly_are_noted_as_blocks():
    results = model("y ~ 1", matched([20] * 20)).fit("HC3", {"strata": "block"})
    assert 'pass blocks="block"' in " ".join(results.notes)


def test_strata_that_the_arms_fill_by_chance_are_not():
    results = model("y ~ 1", unblocked_trial()).fit("HC3", {"strata": "site"})
    assert "blocks=" not in " ".join(results.notes)


def test_outcomes_that_are_missing_more_often_in_one_arm():
    warned = said(model("y ~ x", purchases()))
    assert re.search('different rates in the arms.*% of the arm 0.*label_strata="arm"', warned)


@pytest.mark.parametrize("option", [{"label_strata": "arm"}, {"label_prob": "chance"}])
def test_declared_chances_account_for_that(option):
    assert not said(model("y ~ x", purchases(), **option))


def test_blocks_may_be_labeled_at_different_rates():
    rows = trial(6000)
    rows["y"] = rows.truth.where(rows.index % np.where(rows.week < 2, 4, 20) == 0)
    assert not said(model("y ~ x", rows, blocks="week", predicted=JUDGE))


def test_labels_chosen_by_the_judges_verdict():
    rows = unblocked_trial(4000)
    verdicts = rows.judge > rows.groupby("arm").judge.transform("quantile", 0.85)
    rows["y"] = rows.truth.where(rows.groupby(verdicts).cumcount() < 100)
    warned = said(model("y ~ 1", rows, predicted=JUDGE))
    assert re.search("label depends on 'judge'.*label_strata=", warned)


def test_labels_chosen_by_a_covariate_within_the_blocks():
    rows = trial(4000)
    rows["y"] = rows.truth.where(rows.index % np.where(rows.region == "north", 5, 20) == 0)
    fitted = model("y ~ region", rows, blocks="week")
    assert "label depends on 'region'" in said(fitted)
    with pytest.warns(match="label depends"):
        assert fitted.fit().balance_test().pvalue < 1e-3


def test_arms_assigned_to_whole_clusters_need_those_declared():
    rows = unblocked_trial(3000)
    of_site = np.random.default_rng(1).normal(size=30)[rows.site]
    fitted = model("y ~ x", rows.assign(arm=rows.site % 2, x=rows.x + 3 * of_site))
    assert "if to whole clusters, pass those" in said(fitted)
    assert not said(fitted, "CR3", SITES)


@pytest.mark.parametrize("arms", [[np.nan], ["unassigned"], ["0", "1", None]])
def test_unlabeled_rows_whose_arms_say_nothing(rows, arms):
    labeled, unlabeled = split(rows.assign(arm=rows.t))
    unlabeled["arm"] = (arms * 480)[:480]
    assert not said(model("y ~ x + z", labeled, unlabeled))


def test_clean_experiments_seldom_warn():
    warned = []
    for seed in range(30):
        blocked = trial(800, 250, seed=seed)
        warned += [
            said(model("y ~ x + region", unblocked_trial(800, 100, seed))),
            said(model("y ~ x", blocked, blocks="week", predicted=JUDGE)),
            said(model("y ~ x", blocked, blocks="week", weights="w"), "CR3", SITES),
            said(model("y ~ x", matched([2] * 50, seed=seed), blocks="block")),
        ]
    assert np.mean([bool(text) for text in warned]) < 0.02
