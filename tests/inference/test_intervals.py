"""One-sided, Wilson's and bootstrap intervals."""

import numpy as np
import pytest
from samples import LABELED, close, expects_guard, split, table
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from ssinference import SSATE, DataError, DataWarning, SSMean


@pytest.fixture
def results(tables):
    return SSMean.from_formula("y + y2 ~ x + z", *tables).fit()


def test_one_sided_bounds(results):
    both = results.conf_int(0.1)
    close(results.conf_int(alternative="larger"), np.column_stack([both[0], [np.inf] * 2]))
    close(results.conf_int(alternative="smaller"), np.column_stack([[-np.inf] * 2, both[1]]))


@pytest.mark.parametrize(
    ("name", "value"), [("alpha", 95), ("method", "bca"), ("alternative", "up"), ("seed", 1)]
)
def test_a_wrong_argument_is_named(results, name, value):
    with pytest.raises(DataError, match=name):
        results.conf_int(**{name: value})


@pytest.fixture
def share(rows):
    return SSMean.from_formula("y ~ x", *split(rows.assign(y=rows.y > 6))).fit()


def test_wilson_is_on_the_effective_sample_size(share):
    trials = share.effective_nobs.y
    expected = proportion_confint(share.params.y * trials, trials, method="wilson")
    close(share.conf_int(method="wilson"), expected)


def test_wilson_follows_a_total(share):
    close(share.total(100, 5).conf_int(method="wilson"), 5 + 100 * share.conf_int(method="wilson"))


def test_wilson_on_the_labels_alone_is_the_textbook_one(rows, share):
    expected = proportion_confint((rows.y[:LABELED] > 6).sum(), LABELED, method="wilson")
    close(share.supervised.conf_int(method="wilson"), expected)


def test_wilsons_open_end_is_1(share):
    assert share.conf_int(method="wilson", alternative="larger").iloc[0, 1] == 1


def test_wilson_is_for_proportions_only(results):
    with pytest.raises(DataError, match="0/1 response"):
        results.conf_int(method="wilson")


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
    built = model.from_formula("y ~ x + z", labeled, iter([unlabeled]), **options)
    results = built.fit(kind, {"groups": "site"} if kind in ("CR3", "cluster") else None)
    limits = results.conf_int(0.2, "bootstrap", reps=399)
    # A decile of 399 draws has a standard error of 0.086 standard errors.
    assert (abs(limits - results.conf_int(0.2)).div(results.bse, axis=0) < 0.3).all(axis=None)


def test_the_bootstrap_follows_a_total(results):
    limits = results.conf_int(method="bootstrap", reps=59)
    close(results.total(7, 1).conf_int(method="bootstrap", reps=59), 1 + 7 * limits)


def test_another_seed_gives_another_bootstrap(results):
    limits = results.conf_int(method="bootstrap", reps=59)
    assert not limits.equals(results.conf_int(method="bootstrap", reps=59, seed=1))


def test_the_bootstrap_needs_enough_resamples_for_its_level(results):
    with pytest.raises(DataError, match="too few"):
        results.conf_int(method="bootstrap", reps=10)


@expects_guard
def test_the_bootstrap_says_when_a_rare_event_defeats_it():
    with pytest.warns(DataWarning, match="limit is infinite"):
        SSMean(np.arange(50) == 0).fit().conf_int(method="bootstrap", reps=99)
