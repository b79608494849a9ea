"""A labeling sheet beside the whole table equals the fit with its rows taken out by hand."""

import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
from samples import SOURCES, as_kind, same

from ssinference import (
    SSATE,
    SSGLM,
    SSOLS,
    DataError,
    DataWarning,
    SSMean,
    SSQuantile,
    choose_labels,
    load,
)

CHOSEN = np.random.default_rng(1).permutation(600)[:120]
NUMBERS = np.arange(600)
MODELS = {
    "mean": lambda *t, **o: SSMean.from_formula("y ~ x + g", *t, **o).fit(),
    "plain": lambda *t, **o: SSMean.from_formula("y ~ 1", *t, **o).fit(),
    "by": lambda *t, **o: SSMean.from_formula("y ~ x", *t, by="g", weights="w", **o).fit(),
    "error": lambda *t, **o: SSMean.from_formula("I(y - pred) ~ 1", *t, offset="x", **o).fit(),
    "clusters": lambda *t, **o: SSMean.from_formula("y ~ x", *t, **o).fit(
        "CR3", {"groups": "site"}
    ),
    "ate": lambda *t, **o: SSATE.from_formula("y ~ x", *t, treatment="t", **o).fit(),
    "ols": lambda *t, **o: SSOLS.from_formula("y ~ x + g", *t, auxiliary="pred", **o).fit(),
    "glm": lambda *t, **o: SSGLM.from_formula(
        "I(y > 3) ~ z", *t, auxiliary="pred", family="binomial", **o
    ).fit(),
    "strata": lambda *t, **o: SSMean.from_formula("y ~ x", *t, **o).fit("HC0", {"strata": "g"}),
    "absorb": lambda *t, **o: SSOLS.from_formula(
        "y ~ x", *t, predicted={"y": "pred"}, absorb="site", **o
    ).fit(),
    "quantile": lambda *t, **o: SSQuantile.from_formula("y ~ pred", *t, **o).fit(),
}
mean = MODELS["mean"]


@pytest.fixture
def big(rows):
    return rows.drop(columns=["y", "y2"]).assign(id=NUMBERS + 1000)


@pytest.fixture
def sheet(rows, big):
    return big.assign(y=rows.y).iloc[CHOSEN]


def by_hand(sheet, big, model=mean, **options):
    return model(sheet, big.drop(sheet.index), **options)


@pytest.mark.parametrize("kind", ["frame", "iterator", "folder"])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_model_counts_the_chosen_rows_once(sheet, big, model, kind, tmp_path):
    expected, numbered = by_hand(sheet, big, model), sheet.rename_axis("row_number")
    for labeled, key in (sheet, "id"), (sheet[["id", "y"]], "id"), (numbered, "row_number"):
        found = model(labeled, as_kind(big, kind, tmp_path), key=key)
        same(found, expected)
        assert (found.nobs, found.nobs_unlabeled) == (expected.nobs, expected.nobs_unlabeled)


@pytest.mark.parametrize("key", ["id", "name", "row_number"])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source(rows, big, kind, key, tmp_path):
    big["name"] = [f"item {number}" for number in NUMBERS]
    chosen = choose_labels(as_kind(big, kind, tmp_path), 120, score="z").assign(y=rows.y)
    chosen.to_csv(tmp_path / "sheet.csv")
    model = MODELS["clusters"]
    found = model(tmp_path / "sheet.csv", as_kind(big, kind, tmp_path), key=key, chunk_size=200)
    same(found, by_hand(chosen, big, model, label_prob="label_prob"))


RESAVED = {
    "floats": (NUMBERS, float),
    "floats as text": (NUMBERS, lambda key: f"{key}.0"),
    "decimal commas": (NUMBERS, lambda key: f"{key},00"),
    "thousands": (NUMBERS * 4001, lambda key: f"{key:,}"),
    "spaced thousands": (NUMBERS * 4001, lambda key: f"{key:,}".replace(",", "\xa0")),
    "exponents": (NUMBERS * 1000, lambda key: f"{key:.2E}"),
    "lost zeros": ([f"{n:05}" for n in NUMBERS], int),
    "lost zeros among words": (
        [f"{n:05}" if n % 3 else f"A{n}" for n in NUMBERS],
        lambda key: key.lstrip("0"),
    ),
    "spaces": ([f"a{n} " for n in NUMBERS], lambda key: f" {key.strip()}"),
    "guarded": ([f"=é{n}" for n in NUMBERS], lambda key: f"'{key}"),
    "words for a gap": (["NA" if n == CHOSEN[0] else f"a{n}" for n in NUMBERS], str),
    "long": (NUMBERS + 2**62, lambda key: f"'{key}"),
    "unsigned": (NUMBERS.astype("uint64") + np.uint64(2**63), str),
    "fractions": (NUMBERS / 7, repr),
    "dates": (pd.date_range("2020-01-01", periods=600), lambda key: str(key.date())),
    "uuids": ([uuid.UUID(int=int(n) * 7**40) for n in NUMBERS], str),
    "categories": (pd.Categorical([f"{n:04}" for n in NUMBERS]), int),
    "nullable": (pd.array(NUMBERS, dtype="Int16"), float),
    "to the letter": ([f"{n // 2:0{4 + n % 2}}" for n in NUMBERS], str),
}


@pytest.mark.parametrize("files", [False, True])
@pytest.mark.parametrize(("keys", "resave"), RESAVED.values(), ids=RESAVED)
def test_keys_as_a_spreadsheet_saves_them(sheet, big, keys, resave, files, tmp_path):
    big["id"] = keys
    sheet["id"] = [resave(key) for key in big.id.iloc[CHOSEN].tolist()]
    tables = [sheet, big]
    if files:
        tables = [tmp_path / "sheet.csv", as_kind(big, "csv", tmp_path)]
        sheet.to_csv(tables[0], index=False)
    same(mean(*tables, key="id"), by_hand(sheet, big))


def test_covariates_come_from_the_table_whatever_a_spreadsheet_did_to_them(sheet, big, tmp_path):
    for table in sheet, big:
        table["g"] = table.g.map({"a": "007", "b": "+", "c": "1-2"})
    resaved = sheet.assign(x=sheet.x.round(1), g=sheet.g.map({"007": 7, "+": "'+", "1-2": "2-Jan"}))
    resaved.to_csv(tmp_path / "sheet.csv", index_label="row_number")
    for key in "id", "row_number":
        same(mean(tmp_path / "sheet.csv", big, key=key), by_hand(sheet, big))


def test_a_long_number_that_a_spreadsheet_cut_is_no_correction(sheet, big):
    for table in sheet, big:
        table["x"] = (table.x * 1e12).astype("int64") + 10**13
    resaved = sheet.assign(x=[f"{number:.5E}" for number in sheet.x])
    same(mean(resaved, big, key="id"), by_hand(sheet, big))


def test_a_corrected_covariate_is_reported(sheet, big):
    corrected = sheet.assign(x=sheet.x.mask(sheet.id == 1000 + CHOSEN[5], 99))
    with pytest.warns(DataWarning, match=f"'x' differs in 1 of its rows .*key {1000 + CHOSEN[5]}"):
        same(mean(corrected, big, key="id"), by_hand(sheet, big))


@pytest.mark.parametrize("shown", [["x", "g"], ["id"], ["z"]])
def test_row_numbers_of_a_table_in_another_order_are_refused(sheet, big, shown):
    numbered = sheet[["y", *shown]].rename_axis("row_number")
    same(mean(numbered, big, key="row_number"), by_hand(sheet, big))
    with pytest.raises(DataError, match="lead to other rows"):
        mean(numbered, big.sort_values("w"), key="row_number")


def test_a_gold_regressor_comes_from_the_sheet(rows, big):
    table = big.rename(columns={"pred": "guess"}).assign(y=rows.y, x=rows.x.round())
    sheet, options = table.assign(x=rows.x).iloc[CHOSEN], {"predicted": {"x": "guess"}}
    found = SSOLS.from_formula("y ~ x", sheet[["id", "x"]], table, key="id", **options)
    apart = SSOLS.from_formula("y ~ x", sheet, table.drop(sheet.index).drop(columns="x"), **options)
    same(found.fit(), apart.fit())


def test_a_subset_does_not_change_the_row_numbers(sheet, big):
    numbered, masks = sheet[["y"]].rename_axis("row_number"), (sheet.z > 2, big.z > 2)
    found = mean(numbered, big, key="row_number", subset=masks)
    same(found, by_hand(sheet[masks[0]], big[masks[1]]))


def test_the_key_may_be_the_index(sheet, big):
    same(mean(sheet.set_index("id"), big.set_index("id"), key="id"), by_hand(sheet, big))


def test_the_key_may_be_the_clusters(sheet, big):
    found = SSMean.from_formula("y ~ x", sheet, big, key="id").fit("cluster", {"groups": "id"})
    apart = SSMean.from_formula("y ~ x", sheet, big.drop(sheet.index))
    same(found, apart.fit("cluster", {"groups": "id"}))


def test_a_dot_passes_over_the_columns_of_the_sheet(rows, big):
    table = big[["x", "z", "id"]]
    chosen = choose_labels([table], 120).assign(y=rows.y).reset_index()
    dotted, named = (
        SSMean.from_formula(f, chosen, table, key="id") for f in ("y ~ .", "y ~ x + z")
    )
    same(dotted.fit(), named.fit())


def test_labels_never_come_from_the_table(rows, sheet, big):
    same(mean(sheet, big.assign(y=-rows.y), key="id"), by_hand(sheet, big))
    with pytest.raises(DataError, match="'y' is absent from the labeled table"):
        mean(sheet.drop(columns="y"), big.assign(y=rows.y), key="id")


def test_blank_rows_are_named_and_count_once(sheet, big):
    blank = sheet.assign(y=sheet.y[2:])
    named = f"2 rows chosen and left blank.*{1000 + CHOSEN[0]}, {1000 + CHOSEN[1]}"
    with pytest.warns(DataWarning, match=named):
        found = mean(blank, big, key="id")
    same(found, by_hand(sheet[2:], big))
    assert found.nobs_unlabeled == 482


def test_chances_that_go_unused_are_reported(rows, big):
    chosen = choose_labels(big, 120, score="z").assign(y=rows.y)
    with pytest.warns(DataWarning, match="unequal probabilities .* not used"):
        by_hand(chosen, big)


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (1000 + CHOSEN[1], f"repeats {1000 + CHOSEN[1]} in the labeled"),
        (f"0{1000 + CHOSEN[1]}", f"repeats {1000 + CHOSEN[1]} in the labeled"),
        (77, "matches no row .* 1 row of the labeled table: 77"),
        ("seven", "matches no row .*: 'seven'"),
        (None, "missing in row 1"),
        (" ", "missing in row 1"),
        ([1, 2], "nested"),
    ],
)
def test_bad_keys_are_named(sheet, big, first, message):
    with pytest.raises(DataError, match=message):
        mean(sheet.assign(id=[first, *sheet.id[1:]]), big, key="id")


def test_keys_that_do_not_tell_rows_apart_are_named(sheet, big):
    with pytest.raises(DataError, match=f"matches several rows .*: {1000 + CHOSEN[0]}\\."):
        mean(sheet, pd.concat([big, *[big.iloc[CHOSEN[:1]]] * 200]), key="id")


def test_keys_that_differ_only_in_lost_zeros_are_named(sheet, big):
    padded = big.assign(id=[f"{n % 300:0{4 + n // 300}}" for n in NUMBERS])
    with pytest.raises(DataError, match="matches several rows"):
        mean(sheet[sheet.id < 1300].assign(id=sheet.id - 1000), padded, key="id")


@pytest.mark.parametrize("resave", [float, lambda key: f"{key:.5E}"])
def test_long_keys_that_lost_digits_are_never_matched(sheet, big, resave):
    big["id"] = 10**18 + NUMBERS * 10**15
    sheet["id"] = [resave(key + 1) for key in big.id.iloc[CHOSEN].tolist()]
    with pytest.raises(DataError, match="matches no row.*rounds long numbers"):
        mean(sheet, big, key="id")


def test_a_key_needs_an_unlabeled_table(sheet):
    with pytest.raises(DataError, match="none is given"):
        mean(sheet, key="id")


def test_a_key_must_be_in_the_unlabeled_table(sheet, big):
    with pytest.raises(DataError, match="'id' is absent from the unlabeled"):
        mean(sheet, big.drop(columns="id"), key="id")


def test_a_key_must_be_in_the_labeled_table(sheet, big):
    with pytest.raises(DataError, match="'ID' is absent from the labeled"):
        mean(sheet, big, key="ID")


def test_tables_are_not_changed(sheet, big):
    tables = sheet.set_index("id"), big.set_index("id")
    before = [table.copy() for table in tables]
    mean(*tables, key="id")
    for table, copy in zip(tables, before, strict=True):
        pd.testing.assert_frame_equal(table, copy)


def test_results_can_be_saved_and_pickled(sheet, big, tmp_path):
    results = mean(sheet, big, key="id")
    results.save(tmp_path / "fit.json")
    same(load(tmp_path / "fit.json"), results)
    same(pickle.loads(pickle.dumps(results)), results)
