"""SSStatistic agrees with the models that have formulas, to within the bootstrap's noise.

With B resamples a standard error has a relative noise of 1 / sqrt(2 B), which is 3.5% here.
"""

import numpy as np
import pytest
from jackknife import jackknife, uneven_firms
from statistic_tables import GUESS, LABELED, ROWS, TABLE, UNLABELED, hidden, mean, model

from ssinference import SSOLS, SSMean

REPS = 400
FIRMS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
CHOSEN = hidden(ROWS, ROWS.chance)
DESIGNS = {
    "simple": (TABLE, {}, {}),
    "most rows labeled": (hidden(ROWS.head(400), 0.7), {}, {}),
    "clusters": (TABLE, {}, FIRMS),
    "chances": (CHOSEN, {"label_prob": "chance"}, {}),
    "probabilities and clusters": (CHOSEN, {"label_prob": "chance"}, FIRMS),
    "label strata": (hidden(ROWS, 0.1 + 0.2 * ROWS.event_llm), {"label_strata": "event_llm"}, {}),
    "weights": (TABLE, {"weights": "w"}, {}),
    "strata": (TABLE, {"weights": "w"}, {"cov_kwds": {"strata": "event_llm"}}),
    "strata in a domain": (TABLE, {"subset": TABLE.x > 0}, {"cov_kwds": {"strata": "event_llm"}}),
    "groups": (TABLE, {"by": "team"}, {}),
    "known population": (LABELED, {"population": ROWS.drop(columns="y")}, {}),
    "finite population": (TABLE, {}, {"population_size": 1500}),
    "no unlabeled rows": (LABELED, {}, {}),
}


def least_squares(rows, sample_weight=None):
    return np.polyfit(rows["x"], rows["y"], 1, w=np.sqrt(sample_weight))[::-1]


def slopes(rows, sample_weight):
    return least_squares(rows, sample_weight)


def assert_agree(ours, theirs):
    gaps = (ours.params.to_numpy() - theirs.params.to_numpy()) / theirs.bse.to_numpy()
    assert np.abs(gaps).max() < 0.25
    assert ours.bse.to_numpy() == pytest.approx(theirs.bse.to_numpy(), rel=0.12)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_mean_agrees_with_ssmean(design):
    table, options, arguments = DESIGNS[design]
    ours = model(mean, table, columns=[], reps=REPS, **options).fit(**arguments)
    theirs = SSMean.from_formula("y ~ y_llm", table, **options).fit(**arguments)
    assert_agree(ours, theirs)
    # SSMean's labels-only variance ignores the other rows' strata, which are resampled here.
    if not design.startswith("strata"):
        assert_agree(ours.supervised, theirs.supervised)


@pytest.mark.parametrize("design", ["simple", "probabilities and clusters"])
def test_least_squares_agrees_with_ssols(design):
    table, options, arguments = DESIGNS[design]
    ours = model(slopes, table, columns="x", reps=REPS, **options).fit(**arguments)
    theirs = SSOLS.from_formula("y ~ x", table, predicted=GUESS, **options).fit(**arguments)
    assert_agree(ours, theirs)
    assert ours.naive.params.to_numpy() == pytest.approx(theirs.naive.params.to_numpy())
    assert ours.naive.bse.to_numpy() == pytest.approx(theirs.naive.bse.to_numpy(), rel=0.15)


def test_groups_that_share_clusters_are_correlated_as_in_ssmean():
    ours = model(columns=[], by="team", reps=REPS).fit(**FIRMS)
    theirs = SSMean.from_formula("y ~ y_llm", TABLE, by="team").fit(**FIRMS)
    assert_agree(*(each.transform(np.diff) for each in (ours, theirs)))


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_cr3_is_the_jackknife_on_a_dozen_uneven_clusters():
    rows = uneven_firms(1200)
    table = rows.assign(y=rows.y.where(rows.draw < 0.3))
    ours = model(mean, table, columns=[], reps=200).fit("CR3", {"groups": "firm"}).bse
    variance = jackknife(lambda part: model(mean, part, columns=[]).fit().params, table, table.firm)
    assert 0.9 < (ours / np.sqrt(variance)).item() < 1.2


def test_the_guarded_interval_leans_as_ssmeans_does():
    skewed = TABLE.assign(y=np.exp(TABLE.y / 2), y_llm=np.exp(TABLE.x / 2))
    fits = model(mean, skewed, columns=[], reps=REPS), SSMean.from_formula("y ~ y_llm", skewed)
    leans = []
    for results in (each.fit(interval="guarded") for each in fits):
        below, above = np.abs(results.conf_int().iloc[0] - results.params.iloc[0])
        leans.append(above / below)
    assert leans[1] > 1.2
    assert leans[0] == pytest.approx(leans[1], rel=0.15)


def test_a_proxy_that_never_erred_leaves_three_errors_in_n():
    labeled = LABELED.head(100).assign(y=LABELED.event, y_llm=LABELED.event)
    many = UNLABELED.sample(50_000, replace=True, random_state=0)
    results = model(mean, labeled, many.assign(y_llm=many.event_llm), columns=[]).fit(
        interval="guarded"
    )
    assert np.ptp(results.conf_int().to_numpy()) / 2 == pytest.approx(-np.log(0.05) / 100)


def test_a_value_that_rests_on_few_rows_has_few_degrees_of_freedom():
    def mean_of_a_few(rows):
        return rows.y[rows.firm < 2].mean()

    results = model(mean_of_a_few, LABELED, columns="firm", reps=200).fit()
    wald, guarded = (np.ptp(results.conf_int(method=m).to_numpy()) for m in ("wald", "guarded"))
    assert (LABELED.firm < 2).sum() < 15
    assert guarded > 1.1 * wald
