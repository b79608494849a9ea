"""key= with several columns, a subset, clusters as a Series, and the row numbers of a frame."""

import re

import numpy as np
import pandas as pd
import pytest
from samples import SOURCES, as_kind, same

from ssinference import SSGLM, SSOLS, DataError, DataWarning, SSMean, choose_labels

CHOSEN = np.random.default_rng(1).permutation(600)[:150]
KEY = ["item", "epoch"]


@pytest.fixture
def log(rows):
    """200 items in three epochs each, with an index that is not the rows' numbers."""
    items = [f"q{number // 3:03}" for number in range(600)]
    table = rows.drop(columns=["y", "y2"]).assign(item=items, epoch=np.arange(600) % 3 + 1)
    return table.set_axis(np.arange(600)[::-1] * 7)


@pytest.fixture
def sheet(rows, log):
    return log.assign(y=rows.y.to_numpy()).iloc[CHOSEN]


def mean(*tables, formula="y ~ x", **options):
    return SSMean.from_formula(formula, *tables, **options)


def by_hand(sheet, log, **options):
    return mean(sheet, log.drop(sheet.index), **options)


@pytest.mark.parametrize("kind", ["frame", *SOURCES])
def test_a_key_of_two_columns_in_every_source(sheet, log, kind, tmp_path):
    model = mean(sheet[[*KEY, "y"]], as_kind(log, kind, tmp_path), key=KEY, chunk_size=170)
    results = model.fit("CR3", {"groups": "item"})
    same(results, by_hand(sheet, log).fit("CR3", {"groups": "item"}))
    assert (results.nobs, results.nobs_unlabeled) == (150, 450)


@pytest.mark.parametrize("kind", ["frame", "csv"])
@pytest.mark.parametrize(
    "options", [{"by": "epoch"}, {"formula": "y ~ x + epoch"}, {"formula": "y ~ C(epoch)"}]
)
def test_a_part_of_the_key_may_be_a_group_or_a_covariate(sheet, log, options, kind, tmp_path):
    sheet[[*KEY, "y"]].astype({"epoch": float}).to_csv(tmp_path / "sheet.csv", index=False)
    model = mean(tmp_path / "sheet.csv", as_kind(log, kind, tmp_path), key=KEY, **options)
    same(model.fit(), by_hand(sheet, log, **options).fit())


def test_the_parts_of_a_key_may_be_levels_of_the_index(sheet, log):
    model = mean(sheet.set_index(KEY), log.set_index(KEY), key=("item", "epoch"))
    same(model.fit(), by_hand(sheet, log).fit())


def test_a_dot_leaves_out_every_part_of_the_key(sheet, log):
    dotted = mean(sheet[[*KEY, "y"]], log[[*KEY, "x"]], formula="y ~ .", key=KEY)
    same(dotted.fit(), by_hand(sheet, log).fit())


def test_the_summary_names_every_part_of_the_key(sheet, log):
    assert "Key: item, epoch" in str(mean(sheet, log, key=KEY).fit().summary())


def test_parts_that_match_different_rows_are_no_match(sheet, log):
    item, epoch = sheet[KEY].iloc[0]
    message = (
        f"('item', 'epoch') matches no row of the unlabeled table for 1 row .*: {item, int(epoch)}"
    )
    with pytest.raises(DataError, match=message.replace("(", r"\(").replace(")", r"\)")):
        mean(sheet, log.drop(sheet.index[0]), key=KEY)


@pytest.mark.parametrize("key", [[], [1], np.arange(3)])
def test_a_key_must_name_columns(sheet, log, key):
    with pytest.raises(DataError, match="key must name a column"):
        mean(sheet, log, key=key)


@pytest.mark.parametrize("key", ["id", KEY, "row_number"])
def test_the_error_for_repeated_keys_has_code_that_averages_the_labels(rows, log, key):
    log["id"] = log.index
    chosen = choose_labels(log, 150, score="z")
    chosen["y"] = rows.y.set_axis(log.index)
    labeled = pd.concat([chosen.assign(y=chosen.y + 1), chosen.assign(y=chosen.y - 1)])
    with pytest.raises(DataError, match="several people") as error:
        mean(labeled, log, key=key)
    code = re.search(r"labeled\.groupby.*\)", str(error.value))[0]
    same(mean(eval(code), log, key=key).fit(), mean(chosen, log, key=key).fit())


SUBSETS = {
    "series": lambda sheet, log: log.z > 2,
    "array": lambda sheet, log: (log.z > 2).to_numpy(),
    "labels": lambda sheet, log: log.index[log.z > 2],
    "a mask for each table": lambda sheet, log: (sheet.z > 2, log.z > 2),
}


@pytest.mark.parametrize("key", [KEY, "row_number"])
@pytest.mark.parametrize("subset", SUBSETS.values(), ids=SUBSETS)
def test_a_subset_of_the_table_selects_the_labeled_rows_too(sheet, log, subset, key):
    results = mean(sheet[[*KEY, "y"]], log, key=key, subset=subset(sheet, log)).fit()
    expected = by_hand(sheet[sheet.z > 2], log[log.z > 2]).fit()
    same(results, expected)
    assert results.nobs_unlabeled == expected.nobs_unlabeled


@pytest.mark.parametrize("weights", [lambda log: log.w, lambda log: log.w[log.z > 2]])
def test_a_sheet_in_a_file_takes_a_subset_and_weights_of_the_table(sheet, log, weights, tmp_path):
    sheet[[*KEY, "y"]].to_csv(tmp_path / "sheet.csv", index=False)
    model = mean(tmp_path / "sheet.csv", log, key=KEY, subset=log.z > 2, weights=weights(log))
    same(model.fit(), by_hand(sheet[sheet.z > 2], log[log.z > 2], weights="w").fit())


@pytest.mark.parametrize(("model", "options"), [(SSOLS, {}), (SSGLM, {"family": "gaussian"})])
def test_a_regression_takes_a_key_and_a_subset(sheet, log, model, options):
    options = {"auxiliary": "pred", **options}
    inside = sheet[sheet.z > 2]
    keyed = model.from_formula("y ~ x", sheet, log, key="row_number", subset=log.z > 2, **options)
    apart = model.from_formula("y ~ x", inside, log[log.z > 2].drop(inside.index), **options)
    same(keyed.fit(), apart.fit())


def test_a_wrong_key_is_not_taken_to_lie_outside_the_subset(sheet, log):
    with pytest.raises(DataError, match="matches no row"):
        mean(sheet.assign(epoch=[9, *sheet.epoch[1:]]), log, key=KEY, subset=log.z > 2)


def test_row_numbers_are_checked_under_a_subset(sheet, log):
    numbered = sheet.set_axis(pd.Index(CHOSEN, name="row_number"))
    resorted = log.sort_values("w")
    with pytest.raises(DataError, match="lead to other rows"):
        mean(numbered, resorted, key="row_number", subset=resorted.z > 2)


def test_a_subset_without_labels_is_refused(sheet, log):
    with pytest.raises(DataError, match="selects none of the rows"):
        mean(sheet, log, key=KEY, subset=~log.index.isin(sheet.index))


CLUSTERS = {
    "series": lambda sheet, log: log.site,
    "array": lambda sheet, log: log.site.to_numpy(),
    "an array for each table": lambda sheet, log: (sheet.site, log.site),
}


@pytest.mark.parametrize("key", [KEY, "row_number"])
@pytest.mark.parametrize("clusters", CLUSTERS.values(), ids=CLUSTERS)
def test_clusters_may_be_values_for_the_table(sheet, log, clusters, key):
    model = mean(sheet[[*KEY, "y"]], log.drop(columns="site"), key=key)
    results = model.fit("CR3", {"groups": clusters(sheet, log), "strata": "t"})
    same(results, by_hand(sheet, log).fit("CR3", {"groups": "site", "strata": "t"}))


@pytest.mark.parametrize("subset", SUBSETS.values(), ids=SUBSETS)
def test_clusters_as_a_series_go_with_a_key_and_a_subset(sheet, log, subset):
    model = mean(sheet[[*KEY, "y"]], log, key="row_number", subset=subset(sheet, log))
    both = pd.concat([sheet, log.drop(sheet.index)])
    expected = mean(both, subset=both.z > 2).fit("cluster", {"groups": "item"})
    same(model.fit("cluster", {"groups": log["item"]}), expected)


INDEXES = {
    "default": lambda log: log.reset_index(drop=True),
    "other numbers": lambda log: log,
    "text": lambda log: log.set_axis([f"row {label}" for label in log.index]),
    "two levels": lambda log: log.set_index(KEY),
}


@pytest.mark.parametrize("columns", [None, ["w"], []])
@pytest.mark.parametrize("indexed", INDEXES.values(), ids=INDEXES)
def test_rows_chosen_from_a_frame_are_found_by_row_number(rows, log, indexed, columns):
    table = indexed(log)
    chosen = choose_labels(table, 150, score="z", columns=columns)
    chosen["y"] = rows.y.set_axis(table.index)
    apart = by_hand(chosen.assign(x=table.x), table, label_prob="label_prob")
    same(mean(chosen, table, key="row_number").fit(), apart.fit())


def test_rows_chosen_from_a_frame_are_found_in_its_file(sheet, log, tmp_path):
    model = mean(sheet.set_axis(CHOSEN), as_kind(log, "csv", tmp_path), key="row_number")
    same(model.fit(), by_hand(sheet, log).fit())


@pytest.mark.parametrize(
    ("columns", "message"), [(["y"], "do not reset it"), (["y", "z"], "lead to other rows")]
)
def test_an_index_that_was_reset_is_refused(sheet, log, columns, message):
    with pytest.raises(DataError, match=message):
        mean(sheet[columns].reset_index(drop=True), log.reset_index(drop=True), key="row_number")


def test_dates_as_text_do_not_vouch_for_an_index_that_was_reset(sheet, log):
    table = log.reset_index(drop=True)
    table["day"] = pd.date_range("2020-01-01", periods=600).strftime("%d/%m/%Y")
    labeled = pd.DataFrame({"day": table.day.to_numpy()[CHOSEN], "y": sheet.y.to_numpy()})
    with pytest.raises(DataError, match="do not reset it"):
        mean(labeled, table, key="row_number")


def test_an_index_that_was_written_with_no_name_is_pointed_out(sheet, log, tmp_path):
    sheet.to_csv(tmp_path / "sheet.csv")
    with pytest.raises(DataError, match="first column has no name"):
        mean(tmp_path / "sheet.csv", log, key="row_number")


def test_an_index_that_repeats_is_refused(sheet, log):
    with pytest.raises(DataError, match="index of the unlabeled table repeats"):
        mean(sheet, log.set_axis(log.index // 14), key="row_number")


def test_an_index_of_another_table_is_refused(sheet, log):
    with pytest.raises(DataError, match="which that of the unlabeled table lacks"):
        mean(sheet, log.reset_index(drop=True), key="row_number")


def test_rows_chosen_by_group_may_be_fitted_with_label_strata(rows, log):
    chosen = choose_labels(log, 150, by="g").assign(y=rows.y.set_axis(log.index))
    expected = by_hand(chosen.drop(columns="label_prob"), log, label_strata="g").fit()
    same(mean(chosen, log, key="row_number", label_strata="g").fit(), expected)


def test_label_strata_do_not_hide_the_chances_of_a_score(rows, log):
    chosen = choose_labels(log, 150, by="g", score="z").assign(y=rows.y.set_axis(log.index))
    with pytest.raises(DataError, match="differ within its levels"):
        mean(chosen, log, key="row_number", label_strata="g")
    with pytest.warns(DataWarning, match="unequal probabilities .* not used"):
        by_hand(chosen, log, label_strata="g").fit()
