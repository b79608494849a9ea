"""Pooled groups with clusters, strata, uneven probabilities and uneven noise."""

import warnings

import numpy as np
import pandas as pd
import pytest
from counties import counties, fit
from samples import close, same

from ssinference import DataWarning
from ssinference.arrays import matrices

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
DOCS = {"groups": "doc"}


def shared_documents(count=4, documents=600, labels=150, seed=1, signs=1):
    """Return counties whose rows of one document share a shock, times each county's sign."""
    table = counties(count, documents, seed)
    shocks = 3 * np.random.default_rng([seed, 1]).normal(size=documents)
    y = table.truth + shocks[table.doc] * np.resize(signs, count)[table.county]
    return table.assign(y=y.where(table.doc < labels))


def villages(labeled_in_first, rows_in_first=8):
    """Return ten counties of 40 villages. All but the first have labels in five of 8 rows."""
    rng = np.random.default_rng(0)
    doc = np.repeat(np.arange(400), np.where(np.arange(400) % 10, 8, rows_in_first))
    x, z, noise = rng.normal(size=(3, len(doc)))
    y = x + rng.normal(size=400)[doc] + noise
    labeled = doc // 10 < np.where(doc % 10, 5, labeled_in_first)
    table = pd.DataFrame({"county": doc % 10, "doc": doc, "x": x, "z": z, "y": y})
    return table.assign(y=table.y.where(labeled))


def jackknife_of_documents(table, **options):
    whole = fit(table, "slopes", **options).params
    changes = [
        fit(table[table.doc != doc], "slopes", **options).params - whole for doc in range(12)
    ]
    return 11 / 12 * np.transpose(changes) @ changes


@pytest.fixture(scope="module")
def uneven_documents():
    """Three counties on 12 uneven documents, of which the last has no label."""
    table = counties(3, 300)
    rng = np.random.default_rng(2)
    table["doc"] = rng.choice(12, len(table), p=np.arange(2, 14) / 90)
    table["x"] += rng.normal(size=12)[table.doc]
    y = table.truth + 2 * rng.normal(size=(12, 3))[table.doc, table.county]
    return table.assign(y=y.where((rng.random(len(y)) < 0.5) & (table.doc < 11)))


def test_cr3_is_the_exact_jackknife_for_a_group_that_borrows_nothing(uneven_documents):
    ours = fit(uneven_documents, "slopes", "CR3", DOCS, weights="w").bse ** 2
    expected = jackknife_of_documents(uneven_documents, weights="w").diagonal()
    ratios = ours / expected * (11 / 12) / (10 / 11)  # our factor counts the labeled documents
    close(ratios.min(), 1, 1e-8)
    assert ratios.max() < 1.1


def test_very_many_groups_have_the_same_jackknife_variances(uneven_documents, monkeypatch):
    expected = fit(uneven_documents, "slopes", "CR3", DOCS).bse
    monkeypatch.setattr(matrices, "MOST_DENSE", 2)
    close(fit(uneven_documents, "slopes", "CR3", DOCS).bse, expected)


def test_clusters_of_one_row_give_hc3():
    table = shared_documents().assign(row=lambda table: table.index)
    same(fit(table, "slopes", "CR3", {"groups": "row"}), fit(table, "slopes", "HC3"), 3e-3)


@pytest.mark.parametrize("pool", ["slopes", "shrink"])
@pytest.mark.parametrize("cov_type", ["cluster", "CR3"])
def test_a_group_with_one_labeled_cluster_leaves_the_others_alone(pool, cov_type):
    with_one, with_two = (fit(villages(count), pool, cov_type, DOCS).bse[1:] for count in (1, 2))
    close(with_one, with_two, rtol=0.15)


def test_one_large_labeled_cluster_counts_as_one():
    """Its mean has the variance 1 + 1 / 200, which 200 rows do next to nothing to reduce."""
    results = fit(villages(1, rows_in_first=200), "slopes", "CR3", DOCS)
    assert 0.8 < results.bse["y[0]"] < 1.25


def test_many_shared_documents_give_the_covariance_of_groups_fitted_apart():
    pooled, apart = (fit(shared_documents(), pool, "cluster", DOCS) for pool in ("slopes", None))
    close(pooled.cov_params(), apart.cov_params(), rtol=0.1)
    close(pooled.pairwise().std_err, apart.pairwise().std_err, rtol=0.2)


@pytest.mark.parametrize("signs", [[1], [1, -1]])
@pytest.mark.parametrize("cov_type", ["cluster", "CR3"])
def test_few_shared_documents_keep_their_correlation(signs, cov_type):
    """The shock has the variance 9 and the noise 1, so the true correlation is 0.9 or -0.9."""
    covariances = []
    for seed in range(10):
        table = shared_documents(2, 100, 6, seed, signs)
        table["y"] -= 2 * table.x - table.z
        covariances.append(fit(table, "slopes", cov_type, DOCS, formula="y ~ 1").cov_params())
    (first, between), (_, second) = np.mean(covariances, axis=0)
    assert 0.75 < signs[-1] * between / np.sqrt(first * second) < 0.95


def test_strata_that_explain_the_response_shorten_the_intervals_as_they_do_apart():
    table = counties(4, 200, labels=200).assign(band=lambda table: table.doc % 4)
    table["y"] += 3 * table.band
    table["stratum"] = 4 * table.county + table.band
    pooled, apart = (fit(table, pool, "HC0", {"strata": "stratum"}) for pool in ("slopes", None))
    close(pooled.bse, apart.bse, rtol=0.02)
    assert (pooled.bse < 0.7 * fit(table, "slopes", "HC0").bse).all()


@pytest.mark.parametrize("how", [("HC3", {}), ("HC0", DOCS), ("CR3", DOCS)], ids=str)
def test_strata_reach_the_unlabeled_rows(how):
    """With a nearly perfect covariate, the variance is that of its own stratified mean."""
    table = counties(3, 300, labels=60).assign(band=lambda table: table.doc % 3)
    table["x"] += 4 * table.band
    table["y"] = table.x + 1e-4 * table.y
    cov_type, clusters = how
    pooled, apart = (
        fit(table, pool, cov_type, clusters | {"strata": "band"}, weights="w", chunk_size=250)
        for pool in ("slopes", None)
    )
    same(pooled, apart, 0.01)


def test_a_noisier_group_has_its_own_variance_under_hc3():
    table = counties(labels=8)
    table.loc[table.county == 0, "y"] *= 30
    labels = table.y[table.county == 0].dropna()
    results = fit(table.dropna(), "slopes", "HC3", formula="y ~ 1")
    close(results.bse["y[0]"], labels.std() / np.sqrt(7))


def test_a_far_noisier_group_with_few_labels_draws_a_warning():
    table = counties(labels=3)
    table.loc[table.county == 0, "y"] += np.resize([-8, 0, 8], 40)
    with pytest.warns(DataWarning, match=r"default interval for 'y\[0\]' is probably too short"):
        fit(table, "slopes")


@pytest.mark.parametrize("labels", [2, 6])
def test_groups_of_equal_noise_draw_no_warning(labels):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not fit(counties(labels=labels), "slopes").notes


def test_unseen_errors_count_by_the_heavy_rows():
    """The judge is right on all 30 labels a county, of which 10 stand for 380 of its 400 rows."""
    table = counties(4, 400, labels=30).assign(x=lambda table: 1.0 * (table.doc < 20))
    table["y"] = table.x + 0 * table.y
    table["chance"] = np.where(table.x == 1, 1, 10 / 380)
    results = fit(table, "slopes", formula="y ~ x", label_prob="chance")
    squares = 20 / 400**2 + 10 * (38 / 400) ** 2
    floor = -np.log(0.05) * squares * (1 / squares) / (1 / squares + 5)
    close(results.conf_int(method="guarded")[1] - results.params, np.full(4, floor))


def test_a_slope_that_one_label_determines_has_the_residual_variance():
    table = counties(labels=6).assign(z=lambda table: 1.0 * (table.doc >= 20))
    table.loc[0, "z"] = 1
    ratios = fit(table, "slopes", "HC3").bse / fit(table, "slopes").bse
    assert ratios.between(0.9, 1.5).all()


def test_strata_outside_a_subset_take_no_degrees_of_freedom():
    """The subset has 10 of the 40 documents, in 5 of the 20 strata."""
    table = counties(labels=40).assign(pair=lambda table: table.doc // 2)
    results = fit(table, "slopes", "CR3", DOCS | {"strata": "pair"}, subset=table.doc < 10)
    assert results.df_resid == 10 - 5
