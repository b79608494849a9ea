"""One message says how few rows or clusters an estimate rests on, whatever the cause."""

import warnings

import numpy as np
import pytest
from samples import split

from ssinference import SSATE, SSOLS, DataWarning, SSMean

SITES = {"groups": "site"}


def quietly(model, *how, **arguments):
    """Return a fit's one note on effective units, having checked that it does not warn of them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*effectively rests")
        notes = model.fit(*how, **arguments).notes
    return " ".join(note for note in notes if "effectively rests" in note)


def treated_sites(rows, count):
    rows["t"] = 1 * (rows.site < count)
    return SSATE.from_formula("y ~ 1", rows, treatment="t")


def test_three_treated_clusters_draw_a_warning(rows):
    with pytest.warns(DataWarning, match="only about 3 labeled clusters, so the default"):
        treated_sites(rows, 3).fit("CR3", SITES)


def test_under_the_guarded_interval_that_is_a_note(rows):
    said = quietly(treated_sites(rows, 3), cov_kwds=SITES, interval="guarded")
    assert "about 3 labeled clusters, which the guarded interval allows for" in said


def test_two_treated_clusters_draw_a_warning_under_any_interval(rows):
    with pytest.warns(DataWarning, match="one or two labeled clusters, so no interval"):
        treated_sites(rows, 2).fit(cov_kwds=SITES, interval="guarded")


def test_seven_treated_clusters_get_a_note(rows):
    assert "about 7 labeled clusters" in quietly(treated_sites(rows, 7), "CR3", SITES)


def test_twelve_treated_clusters_get_nothing(rows):
    assert not quietly(treated_sites(rows, 12), "CR3", SITES)


def test_fewer_than_twenty_clusters_need_the_jackknife(rows):
    model = SSMean.from_formula("y ~ x", *split(rows.assign(site=rows.index % 15)))
    assert "about 15 labeled clusters" in quietly(model, "cluster", SITES)
    assert not quietly(model, "CR3", SITES)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_a_rare_level_is_named_by_its_coefficient(rows):
    rows["rare"] = np.where(rows.index % 40 == 0, "yes", "no")
    model = SSOLS.from_formula("y ~ x + rare", *split(rows), predicted={"y": "pred"})
    with pytest.warns(DataWarning, match=r"of 'rare\[T.yes\]' .* about 3 labeled rows"):
        model.fit()


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_a_few_heavy_weights_count_as_few_rows(rows):
    rows["w"] = np.where(rows.index % 150 == 0, 100, 1)
    with pytest.warns(DataWarning, match="about 4 labeled rows"):
        SSMean.from_formula("y ~ 1", rows, weights="w").fit()
