"""A response of several raters' columns accounts for every row that has any of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import close

from ssinference import SSOLS, DataWarning, SSMean

RATERS = ["r1", "r2", "r3"]
SETTLED = "np.where(r1 == r2, r1, r3)"


@pytest.fixture
def items():
    """Of 1,500 items 400 are rated, and a third rater sees those on which two differ."""
    rng = np.random.default_rng(0)
    quality = rng.normal(size=1500)
    items = pd.DataFrame({"id": range(1500), "judge": quality + rng.normal(size=1500)})
    for rater in RATERS:
        items[rater] = np.clip(np.round(3.8 + quality + rng.normal(0, 0.5, 1500)), 1, 5)
    items.loc[items.r1 == items.r2, "r3"] = np.nan
    items.loc[400:, RATERS] = np.nan
    return items


def settled(items):
    return items.r1.where(items.r1 == items.r2, items.r3)


def assert_same(results, items, response):
    expected = SSMean.from_formula("y ~ judge", items.assign(y=response)).fit()
    assert (results.nobs, results.nobs_unlabeled) == (expected.nobs, expected.nobs_unlabeled)
    close([results.params.item(), results.bse.item()], [*expected.params, *expected.bse])


@pytest.mark.parametrize("dtype", [float, "Int64"])
@pytest.mark.parametrize(
    ("response", "by_hand"),
    [
        (SETTLED, settled),
        ("r3.fillna(r1)", settled),
        ("np.where(r3.isna(), r1, r3)", settled),
        ("np.where(abs(r1 - r2) < 1, r1, r3)", settled),
        ("I(r3.fillna(r1) > 3)", lambda items: (settled(items) > 3).where(items.id < 400)),
        ("np.nanmean([r1, r2, r3], axis=0)", lambda items: items[RATERS].mean(axis=1)),
        ("np.fmax(r1, r3)", lambda items: items[["r1", "r3"]].max(axis=1)),
        ("I(r1.fillna(0) + r3.fillna(0))", lambda items: items.r1 + items.r3.fillna(0)),
    ],
)
def test_a_response_that_allows_for_gaps_keeps_every_rated_row(items, response, by_hand, dtype):
    table = items.astype(dict.fromkeys(RATERS, dtype))
    results = SSMean.from_formula(f"{response} ~ judge", table).fit()
    assert results.nobs == 400
    assert_same(results, items, by_hand(items))


@pytest.mark.parametrize("way", ["tables", "key", "file", "chunks", "raise", "pickle"])
def test_however_the_rows_are_given(items, way, tmp_path):
    items.to_csv(tmp_path / "items.csv", index=False)
    pool = items.drop(columns=RATERS)
    tables, options = {
        "tables": ([items[:400], pool[400:]], {}),
        "key": ([items[:400][["id", *RATERS]], pool], {"key": "id"}),
        "file": ([tmp_path / "items.csv"], {}),
        "chunks": ([items], {"chunk_size": 150}),
        "raise": ([items], {"missing": "raise"}),
        "pickle": ([items], {}),
    }[way]
    results = SSMean.from_formula(f"{SETTLED} ~ judge", *tables, **options).fit()
    assert_same(pickle.loads(pickle.dumps(results)), items, settled(items))


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("response", [SETTLED, "r3.fillna(r1)"])
@pytest.mark.parametrize(
    ("good", "bad", "gap"), [("good", "bad", None), ("good", "bad", ""), (True, False, None)]
)
def test_ratings_in_words_or_booleans(items, tmp_path, response, good, bad, gap, in_file):
    for rater in RATERS:
        items[rater] = 1.0 * (items[rater] > 3).where(items[rater].notna()).astype(float)
    items.loc[items.r1 == items.r2, "r3"] = np.nan
    words = {1: good, 0: bad}
    table = items.assign(**{name: [words.get(x, gap) for x in items[name]] for name in RATERS})
    if in_file:
        table.to_csv(table := tmp_path / "items.csv", index=False)
    results = SSMean.from_formula(f"I({response} == {good!r}) ~ judge", table).fit()
    assert_same(results, items, settled(items))


def test_a_third_rater_who_was_never_needed(items):
    items = items.assign(r2=items.r1, r3=np.nan)
    assert_same(SSMean.from_formula(f"{SETTLED} ~ judge", items).fit(), items, items.r1)


def test_a_regression_keeps_them_too(items):
    items["y"] = settled(items)
    fits = [SSOLS.from_formula(f"{y} ~ judge", items[:400]).fit() for y in (SETTLED, "y")]
    close(fits[0].params, fits[1].params)


def test_an_unsettled_dispute_is_no_label_even_within_a_comparison(items):
    items.loc[items.r3.dropna().index[:7], "r3"] = np.nan
    with pytest.warns(DataWarning, match="in 7 rows, which count as unlabeled. They lack 'r3'"):
        results = SSMean.from_formula(f"I({SETTLED} > 3) ~ judge", items).fit()
    assert_same(results, items, (settled(items) > 3).where(settled(items).notna()))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("response", ["I((r1 + r2 + r3) / 3)", "np.where(r1 == r3, 1, 0)"])
def test_rows_that_lack_a_needed_rater_are_counted(items, response, apart):
    tables = [items[:400], items[400:].drop(columns=RATERS)] if apart else [items]
    agreed = (items.r1 == items.r2).sum()
    with pytest.warns(DataWarning) as caught:
        SSMean.from_formula(f"{response} ~ judge", *tables).fit(interval="guarded")
    assert f"in {agreed} rows, which count as unlabeled. They lack 'r3'" in str(caught[0].message)


def test_a_column_that_nearly_every_row_has_is_no_part_of_a_label(items):
    items["answer"] = np.where(items.id > 1490, np.nan, 4)
    assert SSMean.from_formula("I(answer == r1) ~ judge", items).fit().nobs == 400


def test_rows_are_not_labeled_for_the_value_of_a_cheap_column(items):
    items["flagged"] = items.judge > 1
    results = SSMean.from_formula("np.where(flagged, r1, 0) ~ judge", items).fit()
    assert_same(results, items, items.r1 * items.flagged)


def test_unsettled_disputes_are_counted_where_every_row_is_rated(items):
    items.loc[items.r3.dropna().index[:7], "r3"] = np.nan
    with pytest.warns(DataWarning, match="in 7 rows, which count as unlabeled"):
        assert SSMean.from_formula(f"{SETTLED} ~ judge", items[:400]).fit().nobs == 393
