"""A column's type rests on all of its cells, and on neither their order nor the chunks."""

import random
import warnings

import pandas as pd
import pytest
from reading import LABELED, UNLABELED, exported, fit, saved, values

from ssinference import DataError, DataWarning, read_table
from ssinference.io.readers import decoding, delimited

pytestmark = pytest.mark.usefixtures("own_folder")


def as_json(table):
    return saved(table.to_json(orient="records", lines=True), "a.jsonl")


WRITERS = {
    "csv": lambda table: exported(table, "csv"),
    "tsv": lambda table: saved(table.to_csv(sep="\t", index=False), "a.tsv"),
    "xlsx": lambda table: exported(table, "xlsx"),
    "jsonl": as_json,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "levels",
    [
        ["50-", "55-", "60-"],
        ["0", "1-", "5-", "10-"],
        ["18.5-", "25.0-"],
        ["(1)", "(2)"],
        ["0.5B", "1.5B", "7B"],
        ["5%", "12.5%"],
        [f"{year} Jan" for year in range(2001, 2025)],
        ["1,2", "2,4", "0,3", "1"],
        ["25/11/63", "6-Aug-09"],
    ],
    ids=lambda levels: levels[0],
)
def test_levels_that_resemble_numbers_stay_text(levels, kind):
    table = pd.DataFrame({"g": levels * 3, "score": 0.52})
    assert values(read_table(WRITERS[kind](table))) == values(table)


@pytest.mark.parametrize("kind", ["xlsx", "jsonl"])
@pytest.mark.parametrize("odd", ["3.10", "007", "+1", "1,2", "1e5", "1 000", "$5"])
def test_marked_text_stays_text_unless_it_reads_back(odd, kind):
    table = pd.DataFrame({"g": ["3.1", "3.9", "7", odd], "score": 1})
    assert values(read_table(WRITERS[kind](table))) == values(table)


@pytest.mark.parametrize("kind", ["xlsx", "jsonl"])
def test_marked_text_that_reads_back_is_numbers(kind):
    table = pd.DataFrame({"g": ["3.1", "-7", "2.0"], "score": 1})
    assert read_table(WRITERS[kind](table)).g.tolist() == [3.1, -7, 2]


@pytest.mark.parametrize("cells", [[1, 3, 2, "1,2", "2,3"], [3.1, 3.9, 3.2, "3.10", "3.20"]])
def test_text_among_the_stored_numbers_of_a_workbook_is_not_merged_with_them(cells):
    with pytest.warns(DataWarning, match="mostly numbers"):
        table = read_table(exported(pd.DataFrame({"g": cells, "score": 1}), "xlsx"))
    assert table.g.tolist() == list(map(str, cells))


def test_versions_in_a_text_file_are_named():
    name = saved("version,y\n3.1,1\n3.9,0\n3.10,1\n")
    with pytest.warns(DataWarning, match="both 3.1 and 3.10"):
        read_table(name)
    assert read_table(name, text="version").version.nunique() == 3


@pytest.mark.parametrize(
    ("content", "options", "column"),
    [
        ('y,x\n"1,5",1\n"2,05",2\n', {}, [1.5, 2.05]),
        ('y,x\n"1,5","0,025"\n', {}, [1.5]),
        ('y,x\n"1,5",1\n', {"decimal": ","}, [1.5]),
        ("y,x\n12.50-,1\n(3),2\n4,3\n", {}, [-12.5, -3, 4]),
    ],
)
def test_other_cells_or_an_option_vouch_for_a_number(content, options, column):
    assert read_table(saved(content), **options).y.tolist() == column


def test_a_minus_goes_last_among_many_different_numbers():
    name = saved("y\n" + "".join(f"{number}\n" for number in range(10)) + "50-\n")
    assert read_table(name).y.tolist() == [*range(10), -50]


def test_decimal_commas_that_a_workbook_stores_as_text():
    table = pd.DataFrame({"y": ["1320,05", "2,5", "7"], "x": 1})
    assert read_table(exported(table, "xlsx")).y.tolist() == [1320.05, 2.5, 7]


def test_several_words_among_numbers_are_kept_as_text():
    with pytest.warns(DataWarning, match="'y' .* mostly numbers, but also 2 cells such as '3\\+'"):
        table = read_table(saved("y,x\n0,1\n1,1\n3+,1\n2,1\n3+,1\n"))
    assert values(table) == {"y": ["0", "1", "3+", "2", "3+"], "x": [1] * 5}


def test_a_model_refuses_several_words_among_numbers():
    table = LABELED.assign(
        y=(LABELED.y > 3).astype(int).astype(str).mask(LABELED.g == "west", "tbd")
    )
    with pytest.raises(DataError, match="'tbd' in line .* not a number like the rest"):
        fit(exported(table, "csv"))


def test_a_model_reads_a_column_again_when_its_end_settles_it(monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 200)
    table = pd.concat([UNLABELED.assign(y="None"), LABELED])
    with pytest.warns(DataWarning, match="'None' among numbers") as caught:
        assert fit(exported(table, "csv"), None) == fit()
    assert all("among numbers" in str(warning.message) for warning in caught)


COLUMNS = {
    "IDs that begin as numbers": ["1", "02"] * 15 + ["a1", "b2"] * 20,
    "a few words": ["1", "2.5"] * 30 + ["3+"] * 9,
    "one word": ["1", "2"] * 30 + ["lost"],
    "a late decimal mark": ["1.234"] * 60 + ["0,5"],
    "no decimal mark": ["1.234"] * 60,
    "a late order of dates": ["01/02/2024"] * 60 + ["13/02/2024"],
    "a late region": ["NA"] * 30 + ["Other"] * 30 + ["EMEA"],
    "codes and then a name": ["NA", "US"] * 30 + ["France"],
    "dashes and then words": ["-"] * 60 + ["+"],
    "None and then numbers": ["None"] * 60 + ["1"],
    "question marks and then words": ["?"] * 60 + ["yes"],
    "booleans and a word": ["TRUE"] * 60 + ["maybe"],
    "a late long ID": ["1"] * 60 + ["9" * 25] * 3 + ["2"],
}


def reading(cells):
    """Give the sorted rows and the number of warnings, or else "refused"."""
    name = saved("id;y\n" + "".join(f"{at};{cell}\n" for at, cell in cells))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            return values(read_table(name).sort_values("id")), len(caught)
        except DataError:
            return "refused"


@pytest.mark.parametrize("bulk_bytes", [0, 1 << 20], ids=["in bulk", "row by row"])
@pytest.mark.parametrize("column", COLUMNS)
def test_neither_order_nor_chunks_change_a_reading(column, bulk_bytes, monkeypatch):
    cells = list(enumerate(COLUMNS[column], 100))
    expected = reading(cells)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 100)
    monkeypatch.setattr(delimited, "_BULK_BYTES", bulk_bytes)
    for order in (cells, cells[::-1], random.Random(0).sample(cells, len(cells))):
        assert reading(order) == expected
