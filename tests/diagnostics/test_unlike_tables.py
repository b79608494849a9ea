"""The unlabeled rows differ from the labeled ones in a way that no label can show."""

import numpy as np
import pandas as pd
import pytest

from ssinference import DataWarning, SSMean, SSQuantile

BIASED = "biased unless they fell at random.*blank the labeled rows by the same rule"
WILD = "have values of 'guess' far beyond the labeled ones"


def cascade(seed):
    """A strong judge saw every labeled row, and the others only where a cheap one was unsure."""
    rng = np.random.default_rng(seed)
    y = 1.0 * (rng.random(4000) < 0.3)
    cheap = 1 / (1 + np.exp(1.5 - 2 * y - rng.normal(size=4000)))
    strong = np.where(rng.random(4000) < 0.95, y, 1 - y)
    labeled = np.arange(4000) < 500
    rows = pd.DataFrame({"y": np.where(labeled, y, np.nan), "cheap": cheap})
    rows["unsure"] = abs(cheap - 0.5) < 0.15
    return rows.assign(strong=np.where(labeled | rows.unsure, strong, np.nan))


def notes(formula, *tables, **options):
    with pytest.warns(DataWarning) as caught:
        SSMean.from_formula(formula, *tables, **options).fit(interval="guarded")
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("labeled_gaps", [0, 10])
@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_a_cascade_of_judges_is_called_biased(missing, labeled_gaps):
    rows = cascade(0)
    rows.loc[: labeled_gaps - 1, "strong"] = np.nan
    said = notes("y ~ cheap + strong", rows, missing=missing)
    assert pd.Series(said).str.contains(BIASED).item()
    assert f"{rows.strong[500:].isna().mean():.0%} of the unlabeled rows" in said
    assert "would keep them" not in said


def test_the_remedy_covers():
    covered = 0
    for seed in range(30):
        rows = cascade(seed)
        rows["strong"] = rows.strong.where(rows.unsure)
        model = SSMean.from_formula("y ~ cheap + strong", rows, missing="indicator")
        lower, upper = model.fit(interval="guarded").conf_int().iloc[0]
        covered += lower < 0.3 < upper
    assert covered >= 25


def test_a_few_gaps_that_the_labels_missed_by_chance_are_not_called_biased():
    rows = cascade(0)
    rows.loc[3990:, "cheap"] = np.nan
    assert "biased" not in notes("y ~ cheap", rows, missing="indicator")


@pytest.fixture
def scores():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=3000), "half": np.arange(3000) % 2})
    rows["y"] = 10 + rows.x + rng.normal(size=3000)
    rows["guess"] = rows.y + rng.normal(0, 0.5, 3000)
    return rows.assign(y=rows.y.where(rows.index < 300))


@pytest.mark.parametrize("value", [2024, -999])
def test_one_misread_score_is_named(scores, value):
    scores.loc[2001, "guess"] = value
    assert WILD in notes("y ~ x + guess", scores)
    assert WILD in notes("y ~ x + guess", scores[:300], population=scores)
    assert f"half=1 {WILD}" in notes("y ~ x + guess", scores, by="half").replace(" = ", "=")


def test_a_wild_value_that_moves_nothing_is_let_be(scores):
    scores.loc[2001, "guess"] = 40
    assert not SSMean.from_formula("y ~ guess", scores).fit(interval="guarded").notes


def test_a_median_is_not_moved_by_it(scores):
    clean = SSQuantile.from_formula("y ~ guess", scores).fit()
    scores.loc[2001, "guess"] = 2024
    wild = SSQuantile.from_formula("y ~ guess", scores).fit()
    assert abs(wild.params - clean.params).item() < 0.2 * clean.bse.item()


def test_a_lone_blank_response_gains_nothing():
    rng = np.random.default_rng(0)
    pupils = pd.DataFrame({"school": np.repeat(np.arange(15), 12)})
    pupils["y"] = rng.normal(size=15)[pupils.school] + rng.normal(size=180)
    pupils.loc[3, "y"] = np.nan
    means = np.array([pupils.y[pupils.school != school].mean() for school in range(15)])
    jackknife = np.sqrt(14 / 15 * np.sum((means - pupils.y.mean()) ** 2))
    results = SSMean.from_formula("y ~ 1", pupils).fit("CR3", {"groups": "school"})
    assert results.bse.item() == pytest.approx(jackknife, rel=1e-6)
    assert results.relative_efficiency.item() == pytest.approx(1)
