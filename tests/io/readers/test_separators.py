"""The separator and the rows above the data are found from the file."""

import csv
from pathlib import Path

import pandas as pd
import pytest
from reading import LABELED, exported, saved, values

from ssinference import DataError, DataWarning, read_table

pytestmark = pytest.mark.usefixtures("own_folder")


@pytest.mark.parametrize("lines", [3, 400])
@pytest.mark.parametrize(("sep", "inside"), [(",", ";"), (";", ","), ("\t", ","), (",", "\t")])
def test_quoted_cells_of_several_lines(sep, inside, lines):
    table = LABELED.assign(note=f"called{inside} no answer\n" * lines + "done")
    table.to_csv("a.csv", sep=sep, index=False)
    assert values(read_table("a.csv")) == values(table)


SPACED = {
    "single": LABELED.to_csv(sep=" ", index=False),
    "quoted": LABELED.to_csv(sep=" ", index=False, quoting=csv.QUOTE_NONNUMERIC),
    "aligned": LABELED.to_string(index=False),
    "decimal commas": LABELED.to_csv(sep=" ", index=False, decimal=","),
    "comment": "# made today\n" + LABELED.to_string(index=False),
    "numpy": "# " + LABELED.to_csv(sep=" ", index=False),
    "row names of pandas": LABELED.to_string(),
    "row names of R": LABELED.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
}


@pytest.mark.parametrize("way", SPACED)
def test_columns_between_spaces(way):
    assert values(read_table(saved(SPACED[way], "a.txt"), columns=list("gxy"))) == values(LABELED)


def test_one_column_of_a_csv_may_have_spaces():
    name = saved("road name\nRoute 66\nRoute 5\nRoute 7\n")
    assert values(read_table(name)) == {"road name": ["Route 66", "Route 5", "Route 7"]}


def test_spaces_that_may_mark_thousands():
    name = saved("age height\n21 150\n22 151\n", "a.txt")
    with pytest.raises(DataError, match='columns or thousands.*sep=" "'):
        read_table(name)
    assert values(read_table(name, sep=" ")) == {"age": [21, 22], "height": [150, 151]}
    assert values(read_table(name, sep=",")) == {"age height": [21150, 22151]}


@pytest.mark.parametrize(("encoding", "sep"), [("utf-8-sig", ","), ("utf-16", "\t")])
def test_qualtrics(encoding, sep):
    with open("a.csv", "w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, delimiter=sep)
        writer.writerow(LABELED.columns)
        writer.writerow(["Where do you live?\nChoose one.", "Hours, in all", "Your rating"])
        writer.writerow(f'{{"ImportId":"QID{number}","timeZone":"Z"}}' for number in (1, 2, 3))
        writer.writerows(LABELED.itertuples(index=False))
    assert values(read_table("a.csv")) == values(LABELED)


def test_qualtrics_with_no_import_ids():
    name = saved("ResponseId,Q1\nResponse ID,Your rating\nR_1,4\nR_2,5\n")
    assert values(read_table(name)) == {"ResponseId": ["R_1", "R_2"], "Q1": [4, 5]}


def test_more_names_than_columns_between_spaces():
    rows = "12 0.5\n7 1.25\n9 -3.5\n"
    with pytest.raises(DataError, match="3 words, but the rows have 2 numbers"):
        read_table(saved("visits net change\n" + rows, "a.txt"))
    table = read_table(saved('visits "net change"\n' + rows, "a.txt"))
    assert values(table) == {"visits": [12, 7, 9], "net change": [0.5, 1.25, -3.5]}


def test_quoted_names_that_no_row_reaches_are_empty_columns():
    rows = LABELED.to_csv(index=False, header=False, quoting=csv.QUOTE_ALL)
    table = read_table(saved('"g","x","y","Approve","Reject"\n' + rows))
    assert values(table) == values(LABELED.assign(Approve=None, Reject=None))


def test_unquoted_names_that_no_row_reaches_may_have_been_split():
    name = saved("g,weight (kg, net),y\n" + LABELED.to_csv(index=False, header=False))
    with pytest.warns(DataWarning, match="ends before 'y'.* put quotes around it"):
        read_table(name)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("units", [",-,-", ",kg,m2", "(name),[h],%", "---,---,---"])
def test_a_row_of_units(units, kind):
    table = pd.concat([pd.DataFrame([units.split(",")], columns=list("gxy")), LABELED])
    with pytest.warns(DataWarning, match="Line 2 .* row of units"):
        assert values(read_table(exported(table, kind))) == values(LABELED)


@pytest.mark.parametrize(
    ("first", "options"),
    [
        (",NA,NA", {}),
        (",?,n.a.", {}),
        (",$5,$6", {}),
        (",(5),(6)", {}),
        (",x,x", {"na_values": "x"}),
    ],
)
def test_a_first_row_that_only_resembles_units(first, options):
    name = saved(f"g,x,y\n{first}\na,1,2\nb,3,4\nc,5,6\n")
    assert len(read_table(name, **options)) == 4


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("서울", "cp949"), ("남", "cp949"), ("北京", "gbk"), ("да", "cp1251"), ("東京", "cp932")],
)
def test_short_words_of_other_scripts(word, encoding):
    Path("a.csv").write_text(f"g,x\n{word},1\n", encoding=encoding)
    with pytest.raises(DataError, match="encoding="):
        read_table("a.csv")
    assert values(read_table("a.csv", encoding=encoding)) == {"g": [word], "x": [1]}


def test_short_western_words():
    words = ["à", "où", "°C", "½", "€€", "££", "Åre", "São", "µm²", "“a”", "–"]
    Path("a.csv").write_text("g,x\n" + "".join(f"{w},1\n" for w in words), encoding="cp1252")
    assert values(read_table("a.csv"))["g"] == words
