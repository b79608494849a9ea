"""Every way of naming files passes the same guards."""

import glob
import gzip
import json

import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved

from ssinference import DataError, DataWarning, read_table, scan_table

pytestmark = pytest.mark.usefixtures("own_folder")
ROWS = UNLABELED.to_csv(index=False)


@pytest.mark.parametrize("given", ["t", "t/*", "t/**", "t/**/*.csv", "*/**/part*"])
def test_unfinished_and_hidden_files_are_left_out(given):
    for name in ("part-0.csv", "_temporary/0/part-0.csv", ".staging/part-0.csv", "~$part-0.csv"):
        saved(ROWS, f"t/{name}")
    saved("", "t/_SUCCESS")
    saved("About", "t/README.txt")
    assert fit(unlabeled=given) == fit()


def test_a_hidden_folder_that_is_named_is_read():
    saved(ROWS, "_data/part-0.csv")
    assert fit(unlabeled="_data/*.csv") == fit(unlabeled="_data") == fit()


@pytest.mark.parametrize("given", ["t", "t/*", "t/rows.*"])
@pytest.mark.parametrize("twin", ["t/rows.csv.gz", "t/rows.parquet"])
def test_copies_in_two_formats_are_refused(given, twin):
    saved(ROWS, "t/rows.csv")
    saved(gzip.compress(ROWS.encode()), twin)
    with pytest.raises(DataError, match="several formats"):
        read_table(given)


def test_json_beside_a_table_is_not_a_part_of_it():
    saved(ROWS, "t/rows.csv")
    saved('{"rows": 400}', "t/about.json")
    with pytest.warns(DataWarning, match="left out .*about.json"):
        assert fit(unlabeled="t") == fit()


@pytest.fixture
def delta_table(own_folder):
    pytest.importorskip("pyarrow")
    commits = [[("add", "old")], [("remove", "old"), ("add", "new")]]
    for version, actions in enumerate(commits):
        entries = [json.dumps({kind: {"path": f"k=1/{name}.parquet"}}) for kind, name in actions]
        saved("\n".join(entries), f"lake/t/_delta_log/{version:020}.json")
    for name in ("old", "new"):
        saved(UNLABELED.to_parquet(), f"lake/t/k=1/{name}.parquet")


@pytest.mark.usefixtures("delta_table")
def test_no_road_reads_the_removed_files_of_a_delta_table():
    dataset = pytest.importorskip("pyarrow.dataset").dataset("lake/t")
    files = glob.glob("lake/t/*/*.parquet")
    patterns = ["lake", "lake/t", "lake/t/k=1", "lake/t/*/*.parquet", "lake/**/*.parquet"]
    for given in (*patterns, files, iter(files), dataset, dataset.scanner()):
        with pytest.raises(DataError, match="Delta table"):
            fit(unlabeled=given)
    assert fit(unlabeled=["lake/t/k=1/new.parquet"]) == fit()


@pytest.mark.parametrize("mark", ["metadata/v1.metadata.json", ".hoodie/hoodie.properties"])
def test_iceberg_and_hudi_tables_are_refused(mark):
    saved(ROWS, "t/data/part.csv")
    saved("{}", f"t/{mark}")
    with pytest.raises(DataError, match="Iceberg|Hudi"):
        read_table("t/data/*.csv")


WRITERS = {
    "csv": lambda path: UNLABELED.to_csv(path, index=False),
    "csv.gz": lambda path: UNLABELED.to_csv(path, index=False),
    "jsonl": lambda path: UNLABELED.to_json(path, orient="records", lines=True),
    "parquet": lambda path: pytest.importorskip("pyarrow") and UNLABELED.to_parquet(path),
}


@pytest.mark.parametrize("road", [str, lambda _: "t/*", lambda t: iter(sorted(glob.glob("t/*")))])
@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("empty", [0, 2])
def test_empty_parts(road, suffix, empty):
    saved("", f"t/part-{empty}.{suffix}")
    WRITERS[suffix](f"t/part-1.{suffix}")
    assert fit(unlabeled=road("t")) == fit()


def test_a_file_given_twice():
    saved(ROWS, "t/b.csv")
    for given in (iter(["t/b.csv", "./t/b.csv"]), [scan_table("t"), "t/b.csv"], ["t", "t/*.csv"]):
        with pytest.raises(DataError, match="2 times"):
            fit(unlabeled=given)


def test_the_labeled_file_among_the_unlabeled():
    saved(ROWS, "t/many.csv")
    saved(LABELED.to_csv(index=False), "t/few.csv")
    for given in ("t", "t/*.csv", glob.glob("t/*"), glob.iglob("t/*"), scan_table("t")):
        with pytest.raises(DataError, match="twice"):
            fit("t/few.csv", given)


def test_two_sheets_of_a_workbook_are_two_tables():
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("a.xlsx") as book:
        for name, table in {"few": LABELED, "a": UNLABELED[:99], "b": UNLABELED[99:]}.items():
            table.to_excel(book, sheet_name=name, index=False)
    few, *many = (scan_table("a.xlsx", sheet=name) for name in ("few", "a", "b"))
    assert fit(few, many) == fit()
