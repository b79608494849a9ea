"""Strata and two-way clusters, against survey's formula by brute force and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import close, expects_guard, same, split

import ssinference
from ssinference import SSATE, SSOLS, DataError, SSMean, SSQuantile

pytestmark = expects_guard


def survey(terms, strata, units):
    """Return the sum over strata of n / (n - 1) times the scatter of the units' totals."""
    totals = pd.DataFrame(terms).groupby([np.asarray(strata), np.asarray(units)]).sum()
    return sum(len(each) * each.cov() for _, each in totals.groupby(level=0)).to_numpy()


@pytest.mark.parametrize("clusters", [{}, {"groups": "site"}])
def test_weighted_domain_means_are_surveys(rows, clusters):
    model = SSMean.from_formula("y ~ 1", rows, weights="w", by="t")
    results = model.fit("HC0", {"strata": "g"} | clusters)
    inside = pd.get_dummies(rows.t).mul(rows.w, axis=0)
    shares = inside / inside.sum()
    terms = shares * (rows.y.to_numpy()[:, None] - (rows.y @ shares).to_numpy())
    close(results.cov_params(), survey(terms, rows.g, rows.site if clusters else rows.index))


@pytest.mark.parametrize("clusters", [{}, {"groups": "site"}])
@pytest.mark.parametrize("chunk_size", [None, 70])
def test_the_regression_estimator_is_centred_over_all_rows(rows, clusters, chunk_size):
    formula = "y ~ x + z + bs(w, 6)"
    labeled, unlabeled = split(rows)
    model = SSMean.from_formula(formula, labeled, unlabeled, chunk_size=chunk_size)
    results = model.fit("HC0", {"strata": "g"} | clusters)
    working = results.ols_results
    predicted, design = results.predict(rows), working.model.exog
    point = np.append(1, results.diagnostics().full_mean)
    terms = (predicted - predicted.mean()) / len(rows)
    terms[: len(labeled)] += design @ np.linalg.solve(design.T @ design, point) * working.resid
    close(results.cov_params(), survey(terms, rows.g, rows.site if clusters else rows.index))


def test_degrees_of_freedom_are_units_less_strata(rows):
    model = SSMean.from_formula("y ~ 1", rows.assign(psu=rows.site % 4))
    results = model.fit("cluster", {"strata": "g", "groups": "psu"})
    assert results.df_resid == 12 - 3 and model.fit("HC3", {"strata": "g"}).df_resid == 600 - 3
    close(results.conf_int()[1] - results.params, 2.262157 * results.bse, 1e-6)
    same(results, model.fit("HC0", {"strata": "g", "groups": "psu"}))


def test_a_stratum_of_one_unit_is_refused_by_name(rows):
    rows.loc[500, "g"] = "islet"
    with pytest.raises(DataError, match="stratum 'islet' of 'g' has only one row"):
        SSMean.from_formula("y ~ x", *split(rows)).fit("HC0", {"strata": "g"})
    rows.loc[rows.site == 3, "g"] = "islet"
    rows.loc[500, "site"] = 3
    with pytest.raises(DataError, match="'islet' of 'g' has only one cluster"):
        SSMean.from_formula("y ~ x", *split(rows)).fit("CR3", {"strata": "g", "groups": "site"})


def test_two_way_clusters_are_statsmodels(rows):
    rng = np.random.default_rng(2)
    rows["year"] = rng.integers(12, size=len(rows))
    shocks = rng.normal(size=(2, 25))[:, rows.site] + rng.normal(size=(2, 12))[:, rows.year]
    rows[["x", "y"]] += shocks.T
    model = SSOLS.from_formula("y ~ x", rows, auxiliary="pred")
    ours = model.fit("cluster", {"groups": ["site", "year"]})
    codes = rows[["site", "year"]].to_numpy()
    theirs = smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds={"groups": codes}, use_t=True)
    close(ours.cov_params(), theirs.cov_params())
    close(ours.conf_int(), theirs.conf_int())
    for given in (codes, list(codes.T), rows[["year", "site"]], ("year", "site")):
        same(model.fit("cluster", {"groups": given}), ours)


def test_two_way_clusters_add_and_subtract_with_unlabeled_rows(rows):
    rows["y"] += np.sin(rows.site) + rows.k
    rows["cell"] = rows.site * 10 + rows.k
    model = SSMean.from_formula(
        "y ~ x", *split(rows.assign(k=rows.k.astype(str) + "q")), chunk_size=90
    )
    site, k, cell, both = (
        model.fit("cluster", {"groups": groups}).cov_params()
        for groups in ("site", "k", "cell", ["site", "k"])
    )
    close(both, site + k - cell)


def test_two_way_covariances_are_never_negative_or_tiny(rows):
    mended = 0
    for shift in range(12):
        table = rows.assign(a=np.roll(rows.site % 4, shift + 1), b=np.roll(rows.k, 2 * shift + 1))
        model = SSMean.from_formula("y + y2 ~ x", *split(table))
        a, b, both = (model.fit("cluster", {"groups": g}) for g in ("a", "b", ["a", "b"]))
        assert np.linalg.eigvalsh(both.cov_params()).min() > -1e-15
        mended += np.isclose(both.bse, np.maximum(a.bse, b.bse)).any()
    assert mended


@pytest.mark.parametrize("cov_type", ["cluster", "CR3"])
def test_a_groups_two_way_errors_do_not_depend_on_the_other_groups(rows, cov_type):
    rows["year"] = np.random.default_rng(1).integers(15, size=len(rows))
    how = cov_type, {"groups": ["site", "year"]}
    together = SSMean.from_formula("y + y2 ~ x", *split(rows, 400), by="g").fit(*how)
    alone = [
        SSMean.from_formula("y + y2 ~ x", *split(own, np.sum(own.index < 400))).fit(*how).bse
        for _, own in rows.groupby("g")
    ]
    close(together.bse, np.concatenate(alone))
    assert np.linalg.eigvalsh(together.cov_params()).min() > -1e-12


@pytest.mark.parametrize("shift", range(4))
def test_two_way_cr3_of_an_effect_is_no_less_than_either_way(rows, shift):
    rows["year"] = np.roll(rows.site, shift + 1) % 20
    model = SSATE.from_formula("y ~ x", *split(rows, 300), treatment="t")
    site, year, both = (
        model.fit("CR3", {"groups": groups}).bse.iloc[0]
        for groups in ("site", "year", ["site", "year"])
    )
    assert both >= max(site, year) * (1 - 1e-9)


def test_two_way_errors_can_be_projected_to_more_labels(rows):
    model = SSMean.from_formula("y ~ x", rows[:200], population=rows, by="g")
    needed = model.fit("cluster", {"groups": ["site", "k"]}).labels_needed(0.05)
    assert (needed > 60).all()


@pytest.mark.parametrize(
    "design",
    [
        ("HC3", {"strata": "g"}),
        ("CR3", {"strata": "g", "groups": "site"}),
        ("CR3", {"groups": ["site", "k"]}),
    ],
)
def test_every_model_takes_them_and_saves_them(tables, tmp_path, design):
    for model in (
        SSATE.from_formula("y ~ x", *tables, treatment="t"),
        SSOLS.from_formula("y ~ x", *tables, auxiliary="pred", by="t"),
        SSQuantile.from_formula("y ~ pred", *tables),
        SSMean.from_formula("y ~ x", tables[0], population_means={"x": 0}),
    ):
        results = model.fit(*design)
        assert (results.bse / model.fit("HC3").bse).between(0.4, 2.5).all()
        results.save(tmp_path / "saved.json")
        loaded = ssinference.load(tmp_path / "saved.json")
        assert str(loaded.summary(method="guarded")) == str(results.summary(method="guarded"))


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"cov_type": "nonrobust", "cov_kwds": {"strata": "g"}}, "does not allow for strata"),
        ({"cov_type": "CR3", "cov_kwds": {"groups": ["site", "k", "g"]}}, "one or two columns"),
        ({"cov_type": "CR3", "cov_kwds": {"groups": ["site", "k"], "strata": "g"}}, "one with"),
        ({"cov_type": "CR3", "cov_kwds": {"groups": ["site", "site"]}}, "'site' twice"),
        ({"cov_type": "CR3", "cov_kwds": {"groups": ["site", "t"]}}, "single cluster"),
        ({"cov_kwds": {"strata": "y2"}}, "Give every row its stratum"),
    ],
)
def test_designs_without_a_method_are_refused(tables, how, message):
    with pytest.raises(DataError, match=message):
        SSMean.from_formula("y ~ x", *tables, by="t").fit(**how)
