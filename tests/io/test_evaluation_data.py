"""Evaluation data as it comes: lists of dicts, labels in lists, gaps as text, IDs in an index."""

import json

import numpy as np
import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved, values

from ssinference import SSOLS, DataError, DataWarning, read_table
from ssinference.io.sources import as_source

pytestmark = pytest.mark.usefixtures("own_folder")
WHOLE = pd.concat([UNLABELED, LABELED], ignore_index=True)
GRADED = WHOLE.assign(y=np.where(WHOLE.y > 2.8, "pass", "fail")).mask(WHOLE.isna())
PASSES = "I(y == 'pass') ~ x"


def arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


def hugging_face(table):
    return pytest.importorskip("datasets").Dataset(arrow(table))


def json_lines(table):
    return saved("\n".join(map(json.dumps, table.to_dict("records"))), "a.jsonl")


KINDS = {
    "frame": lambda table: table,
    "list of dicts": lambda table: table.to_dict("records"),
    "json lines": json_lines,
    "arrow": arrow,
    "frame from arrow": lambda table: arrow(table).to_pandas(),
    "frame of arrow types": lambda table: arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "parquet": lambda table: arrow(table) and saved(table.to_parquet(), "a.parquet"),
    "polars": lambda table: pytest.importorskip("polars").from_arrow(arrow(table)),
}


def listed(table):
    return table.assign(y=[[] if pd.isna(label) else [label] for label in table.y])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("table", "formula"), [(WHOLE, "y ~ x"), (GRADED, PASSES)])
def test_a_list_of_one_is_its_item_and_an_empty_list_is_no_label(kind, table, formula):
    assert fit(KINDS[kind](listed(table)), None, formula) == fit(table, None, formula)


@pytest.mark.parametrize("kind", ["frame", "list of dicts", "arrow", "frame of arrow types"])
def test_a_list_of_several_labels_is_refused(kind):
    table = listed(GRADED)
    table.at[450, "y"] = ["pass", "fail"]
    with pytest.raises(DataError, match="'y' holds lists"):
        fit(KINDS[kind](table), None, PASSES)


def test_the_users_lists_are_not_changed():
    table = listed(WHOLE)
    fit(table, None)
    assert table.y.tolist() == listed(WHOLE).y.tolist()


def test_nested_and_absent_fields_of_dicts():
    rows = [{"id": 2**53 + 1, "judge": None}, {"judge": {"score": 0.5}, "human": [1]}]
    assert values(as_source(rows, "new").collect()) == {
        "id": [2**53 + 1, None],
        "judge.score": [None, 0.5],
        "human": [None, 1],
    }


def test_an_iterator_of_rows_is_told_to_be_a_list():
    with pytest.raises(DataError, match=r"it is one row.*list\(rows\)"):
        fit(unlabeled=iter(UNLABELED.to_dict("records")))


@pytest.mark.parametrize("word", ["nan", "NaN", "<NA>"])
def test_a_gap_that_was_turned_into_text_is_no_label(word):
    assert fit(GRADED.fillna(word), None, PASSES) == fit(GRADED, None, PASSES)


def test_none_as_text_on_every_row_without_a_label_is_named():
    with pytest.warns(DataWarning) as caught:
        fit(GRADED.fillna("None"), None, PASSES)
    assert "'y' has the text 'None' on 400 rows" in str(caught[0].message)


def test_none_beside_real_gaps_is_a_class():
    assert fit(GRADED.replace("fail", "None"), None, PASSES) == fit(GRADED, None, PASSES)


def test_a_dataset_gives_its_rows_after_select_and_shuffle():
    dataset = hugging_face(listed(WHOLE)).shuffle(seed=1).select(range(100, 500))
    expected = [row["x"] for row in dataset]
    assert as_source(dataset, "new").collect(["x"]).x.tolist() == expected
    assert fit(dataset, None) == fit(list(dataset), None)


def test_a_datasets_class_of_minus_one_is_no_label():
    datasets = pytest.importorskip("datasets")
    features = datasets.Features({"y": datasets.ClassLabel(names=["no", "yes"])})
    dataset = datasets.Dataset.from_dict({"y": [0, 1, -1]}, features)
    assert values(as_source(dataset, "new").collect()) == {"y": [0, 1, None]}


def test_the_levels_of_an_index_serve_as_columns():
    panel = LABELED.assign(year=LABELED.index % 4, guess=LABELED.y.round())
    panel["y"] = panel.y.mask(panel.index % 3 == 0)

    def slope(table):
        model = SSOLS.from_formula("y ~ x", table, predicted={"y": "guess"}, absorb=["g", "year"])
        return model.fit().params["x"]

    indexed = panel.set_index(["g", "year"])
    assert slope(indexed) == slope(panel)
    assert list(indexed) == ["x", "y", "guess"]


def test_a_column_comes_before_a_level_of_its_name():
    table = LABELED.set_axis(pd.RangeIndex(len(LABELED), name="x"))
    assert fit(table) == fit()


def test_the_index_of_a_dask_frame_serves_as_a_column():
    dd = pytest.importorskip("dask.dataframe")
    assert fit(unlabeled=dd.from_pandas(UNLABELED.set_index("x"), npartitions=3)) == fit()


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_consecutive_ids_that_pandas_saved_as_an_index(kind):
    writer = pytest.importorskip(f"pyarrow.{kind}")
    table = pd.DataFrame({"x": np.zeros(60_000)}, index=pd.RangeIndex(5, 120_005, 2, name="id"))
    write = writer.write_table if kind == "parquet" else writer.write_feather
    write(arrow(table), f"a.{kind}")  # as pandas does, but 2.0 refuses an index in Feather
    assert read_table(f"a.{kind}").id.tolist() == table.index.tolist()


def test_a_saved_index_that_no_longer_fits_the_rows_is_no_column():
    table = arrow(LABELED.rename_axis("id")).slice(10)
    pytest.importorskip("pyarrow.parquet").write_table(table, "a.parquet")
    assert list(read_table("a.parquet")) == list(LABELED)


@pytest.mark.parametrize("kind", [list, iter])
def test_an_empty_page_of_records_adds_no_rows(kind):
    records = UNLABELED.to_dict("records")
    pages = [[], records[:50], (), records[50:], []]
    assert fit(LABELED, kind(pages)) == pytest.approx(fit(LABELED, UNLABELED))


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_objects_are_refused_only_if_they_are_used(lazy):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame([pl.Series("x", [1, 2]), pl.Series("kind", ["a", "b"], dtype=pl.Object)])
    source = as_source(table.lazy() if lazy else table, "labeled")
    assert source.collect(["x"]).x.tolist() == [1, 2]
    with pytest.raises(DataError, match="'kind' .* holds Python objects"):
        source.collect(["kind"])


def test_polars_integers_of_128_bits_keep_every_digit_or_are_refused():
    pl = pytest.importorskip("polars")
    if not hasattr(pl, "Int128"):
        pytest.skip("this Polars has no such type")
    table = pl.DataFrame({"id": [2**62 + 1, None]}).cast(pl.Int128)
    assert as_source(table, "labeled").collect().id[0] == 2**62 + 1
    with pytest.raises(DataError, match="'id'"):
        as_source(table.select(pl.col("id") * 4), "labeled").collect()
