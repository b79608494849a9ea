"""Codes and words that mean missing, and levels that only look like them."""

import numpy as np
import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved, values

from ssinference import DataWarning, read_table, scan_table

pytestmark = pytest.mark.usefixtures("own_folder")
GAPS = LABELED.assign(y=LABELED.y.mask(LABELED.index < 6))


FLOAT32_WRITERS = {
    "a.parquet": lambda table, path: pytest.importorskip("pyarrow") and table.to_parquet(path),
    "a.feather": lambda table, path: pytest.importorskip("pyarrow") and table.to_feather(path),
    "a.dta": lambda table, path: table.to_stata(path, write_index=False),
    "widened.csv": lambda table, path: table.astype({"y": float}).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", FLOAT32_WRITERS)
@pytest.mark.parametrize("code", [-9.9, "-9.9", np.float32(-9.9), 999.99, 1e20])
def test_a_code_matches_its_float32(name, code):
    FLOAT32_WRITERS[name](GAPS.fillna({"y": float(str(code))}).astype({"y": "float32"}), name)
    np.testing.assert_allclose(read_table(name, na_values=[code]).y, GAPS.y, rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 20], ids=["row by row", "in bulk"])
@pytest.mark.parametrize(
    ("written", "code"),
    [("-9,9", "-9,9"), ("-9,9", -9.9), ("-9,90", "-9.9"), ("-99,0", -99), ("9.999", "9.999")]
    + [("9.999", 9999), ("-99", "-99,0")],
)
def test_a_code_matches_under_a_decimal_comma(written, code, rows):
    table = pd.concat([GAPS] * rows)
    table.to_csv("a.csv", sep=";", decimal=",", na_rep=written, index=False)
    assert values(read_table("a.csv", na_values=[code])) == values(table)


def test_a_code_leaves_its_neighbours():
    name = saved("y,id\n-9.9,16777217\n-9.91,16777216\n9.9,1\n")
    found = read_table(name, na_values=[-9.9, 16777217])
    assert values(found) == {"y": [None, -9.91, 9.9], "id": [None, 16777216, 1]}


@pytest.mark.parametrize("rows", [100, 5_000], ids=["row by row", "in bulk"])
def test_a_code_leaves_the_row_numbers_of_a_sheet(rows):
    pd.DataFrame({"row_number": range(rows), "y": range(rows)}).to_csv("a.csv", index=False)
    assert read_table("a.csv", na_values=9).count().tolist() == [rows, rows - 1]


def regions(table, others):
    return table.assign(g=table.g.map({"south": "NA", "north": others[0], "west": others[1]}))


@pytest.mark.parametrize("others", [("EMEA", "APAC"), ("EU", "LatAm"), ("Europe", "Asia")])
def test_na_among_regions_is_a_level(others):
    regions(LABELED, others).to_csv("a.csv", index=False)
    regions(UNLABELED, others).to_csv("b.csv", index=False)
    with pytest.warns(DataWarning, match="'NA' .* kept as a level"):
        assert fit("a.csv", "b.csv", "y ~ x + g") == fit(formula="y ~ x + g")


@pytest.mark.parametrize("level", ["NA", "N/A", "null", "None"])
def test_a_level_of_the_labeled_table_is_not_missing(level):
    labeled, unlabeled = (table.replace("south", level) for table in (LABELED, UNLABELED))
    unlabeled.to_csv("b.csv", index=False)
    assert fit(labeled, "b.csv", "y ~ x + g") == fit(formula="y ~ x + g")


def test_a_model_says_when_na_among_words_is_missing():
    LABELED.replace("south", "NA").to_csv("a.csv", index=False)
    options = {"unlabeled": None, "formula": "y ~ 1", "by": "g"}
    with pytest.warns(DataWarning) as caught:
        fit("a.csv", **options)
    assert any("'NA' was read as missing in 'g'" in str(each.message) for each in caught)
    assert fit(scan_table("a.csv", text="g"), formula="y ~ x")[1] == len(LABELED)


@pytest.mark.parametrize("typed", ["south.", "\uff53outh", "south\u200b", "sóuth", "'south'"])
def test_another_spelling_of_a_level_is_named(typed):
    labeled = LABELED.assign(g=LABELED.g.mask(LABELED.index < 12, typed))
    with pytest.warns(DataWarning) as caught:
        fit(labeled, formula="y ~ x + g")
    assert any(f"{typed!r}" in str(w.message) and "spell" in str(w.message) for w in caught)


def test_grades_and_ranges_are_not_spellings_of_one_level():
    for levels in (["A", "A+", "A-"], ["1-5", "15", "up to 1.5"], ["C", "C#", "C++"]):
        names = dict(zip(["north", "south", "west"], levels, strict=True))
        tables = (table.replace(names) for table in (LABELED, UNLABELED))
        assert fit(*tables, "y ~ x + C(g)") == fit(formula="y ~ x + g")
