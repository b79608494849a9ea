"""Clustered regressions, against leaving each cluster out and fitting again."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from jackknife import hidden, jackknife, uneven_firms
from regressions import as_dask, as_stream, fit, guesses, hide, perfect, survey
from samples import close, same

from ssinference import SSGLM, SSIV, SSOLS
from ssinference.estimators.regression import full_sample

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
FIRMS = {"groups": "firm"}
GUESS = {"predicted": guesses("y")}


@pytest.fixture(scope="module")
def rows():
    rows = uneven_firms(700)
    return rows.assign(y_llm=rows.y_llm + np.sin(rows.firm) + np.cos(rows.year))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (SSOLS, "y ~ x + z", GUESS | {"absorb": "year"}),
        (SSOLS, "y ~ x + z", GUESS | {"absorb": ["year", "topic"], "weights": "w"}),
        (SSOLS, "y ~ x + z", GUESS | {"absorb": ["firm", "year"]}),
        (SSIV, "y ~ x + [d ~ z1 + z2]", GUESS),
    ],
    ids=["crossing", "two crossing", "nested and crossing", "instruments"],
)
def test_ours_and_the_labels_only_and_naive_fits_are_the_jackknife(rows, model, formula, options):
    def fits(table, *how):
        results = model.from_formula(formula, table, **options).fit(*how)
        return results, results.supervised, results.naive

    table = rows.assign(y=rows.y.where(rows.draw < 0.4))
    variance = jackknife(lambda t: np.array([r.params for r in fits(t, "HC0")]), table, table.firm)
    close([results.bse for results in fits(table, "CR3", FIRMS)], np.sqrt(variance), rtol=0.03)


def test_a_trained_proxy_is_trained_again(rows):
    def model(table):
        return SSOLS.from_formula("y ~ x", table, auxiliary="y_llm + topic * C(year) * region")

    table = hidden(rows, 0.5)
    variance = jackknife(lambda t: model(t).fit("HC0").params.to_numpy(), table, table.firm)
    close(model(table).fit("CR3", FIRMS).bse, np.sqrt(variance), rtol=0.03)


def test_omega_is_tuned_again_when_a_dozen_whole_clusters_are_labeled():
    rows = uneven_firms(1200, firms=24)
    table = rows.assign(y=rows.y.where(rows.firm % 2 == 0), y_llm=rows.y_llm + np.sin(rows.firm))

    def results(table, kind):
        return SSOLS.from_formula("y ~ x", table, **GUESS).fit(kind, FIRMS)

    variance = jackknife(lambda t: results(t, "cluster").params.to_numpy(), table, table.firm)
    close(results(table, "CR3").bse, np.sqrt(variance), rtol=0.1)


def test_a_long_table_corrects_the_clusters_that_matter(monkeypatch):
    rows = survey(3000)
    rows = perfect(rows.assign(firm=rows.index % 150, law=1.0 * (rows.index % 150 < 3)))
    whole = SSOLS.from_formula("y ~ law", rows).fit("CR3", FIRMS)
    monkeypatch.setattr(full_sample, "MANY_ROWS", 1000)
    close(fit(SSOLS, "y ~ law", rows, ["y"], "CR3", FIRMS).bse, whole.bse, rtol=0.01)


def test_cr2_with_a_perfect_prediction_is_that_of_all_rows(rows):
    whole = SSOLS.from_formula("y ~ x + z", rows).fit("CR2", FIRMS)
    table = hidden(perfect(rows), 0.5)
    same(SSOLS.from_formula("y ~ x + z", table, **GUESS).fit("CR2", FIRMS), whole, rtol=1e-7)


@pytest.mark.parametrize("source", [as_stream, as_dask])
@pytest.mark.parametrize("groups", ["firm", ["firm", "year"]], ids=str)
def test_clusters_are_left_out_of_any_table(rows, source, groups):
    rows = rows.sample(frac=1, random_state=0).assign(firm=lambda t: t.firm.map("f{}".format))
    options = {"absorb": "topic", "by": "region"}
    expected = fit(SSOLS, "y ~ x", rows, ["y"], "CR3", {"groups": groups}, **options)
    labeled, others = hide(rows, "y")
    model = SSOLS.from_formula("y ~ x", labeled, source(others), **GUESS, **options)
    same(model.fit("CR3", {"groups": groups}), expected, rtol=1e-8)


def judged_by_firm(seed):
    rng = np.random.default_rng(seed)
    firm = np.repeat(np.arange(120), 10)
    x = rng.normal(size=120)[firm]
    y = x + 2 * rng.normal(size=len(firm))
    guess = y + 2 * rng.normal(size=120)[firm]
    return pd.DataFrame({"firm": firm, "x": x, "y": y, "y_llm": guess})


@pytest.mark.parametrize("known", [False, True])
def test_a_guess_that_errs_by_cluster_does_no_harm_where_whole_clusters_are_labeled(known):
    variances = []
    for seed in range(6):
        labeled, others = hide(judged_by_firm(seed), "y", labeled=300)
        tables = {"population": others} if known else {"unlabeled": others}
        results = SSOLS.from_formula("y ~ x", labeled, **tables, **GUESS).fit("CR3", FIRMS)
        variances.append([results.bse.x**2, results.supervised.bse.x**2])
    assert np.divide(*np.mean(variances, axis=0)) < 1.15


def test_clusters_leave_the_estimate_alone_where_rows_were_labeled_one_by_one():
    rows = judged_by_firm(0).sample(frac=1, random_state=0)
    clustered = fit(SSOLS, "y ~ x", rows, ["y"], "CR3", FIRMS)
    close(clustered.params, fit(SSOLS, "y ~ x", rows, ["y"]).params)


def test_a_floor_holds_in_a_finite_population():
    rows = survey()
    rows["event_llm"] = rows.event.mask(rows.index % 100 == 1, 1 - rows.event)
    options = {"predicted": guesses("event"), "family": "binomial"}
    model = SSGLM.from_formula("event ~ x", *hide(rows, "event"), **options)
    infinite = model.fit("HC0")
    census = model.fit("HC0", population_size=len(rows))
    close(model.fit("HC0", population_size=1e12).bse, infinite.bse, rtol=1e-6)
    assert (census.bse < 0.9 * infinite.bse).all()


def test_the_guarded_interval_allows_for_three_errors_in_a_minority():
    rows = survey(1000).assign(minority=lambda t: 1.0 * (t.index % 10 == 0))
    results = fit(SSOLS, "event ~ minority", perfect(rows), ["event"])
    lower, upper = results.conf_int(method="guarded").loc["minority"]
    close((upper - lower) / 2, -np.log(0.05) / 25, rtol=0.02)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_marginal_effects_count_the_draw_of_the_rows(rows, at):
    def effects(table, *how):
        options = {"predicted": guesses("count"), "family": "poisson"}
        return SSGLM.from_formula("count ~ z", table, **options).fit(*how).get_margeff(at)

    rows = rows.assign(z=rows.z + 0.7 * np.sin(rows.firm))
    counts = np.random.default_rng(0).poisson(np.exp(2 + 0.3 * rows.z))
    table = rows.assign(count=np.where(rows.draw < 0.5, counts, np.nan), count_llm=counts)
    variance = jackknife(lambda t: effects(t, "HC0").params.to_numpy(), table, table.firm)
    close(effects(table, "CR3", FIRMS).bse, np.sqrt(variance), rtol=0.1)


def test_cr3_with_two_way_effects_is_that_of_the_dummies():
    rows = survey(120).assign(firm=lambda t: t.index // 10, year=lambda t: t.index % 10)

    def slopes(table):
        return smf.ols("y ~ x + z + C(firm) + C(year)", table).fit().params[["x", "z"]].to_numpy()

    results = SSOLS.from_formula("y ~ x + z", rows, absorb=["firm", "year"]).fit("CR3")
    close(results.bse, np.sqrt(jackknife(slopes, rows, rows.firm)), rtol=1e-7)
