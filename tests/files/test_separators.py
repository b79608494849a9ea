"""The separator and the rows above the data are found from the file."""

import csv

import pytest
from reading import LABELED, saved, values

from ssinference import DataError, read_table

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
