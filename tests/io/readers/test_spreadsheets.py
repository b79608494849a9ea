"""Excel workbooks: sheets, cells, formulas and merged cells."""

import datetime
import re
import zipfile

import pandas as pd
import pytest
from reading import LABELED, values

from ssinference import DataError, read_table

openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.usefixtures("own_folder")


def rewrite(pattern, replacement):
    with zipfile.ZipFile("a.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    changed = {name: re.sub(pattern, replacement, part) for name, part in parts.items()}
    assert changed != parts
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        for name, part in changed.items():
            archive.writestr(name, part)


def test_excel_sheets_and_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    day = datetime.datetime(2024, 2, 1)
    for row in (
        ["Survey"],
        [],
        [" y ", "flag", "day", "bad"],
        [1.234, True, day, 1],
        [],
        ["2,5", False, "2024-02-01", 2],
        ["#N/A", None, None, "about 3"],
    ):
        sheet.append(row)
    path = tmp_path / "data.xlsx"
    book.save(path)
    with pytest.raises(DataError, match="several sheets.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="'about 3' in row 7"):
        read_table(path, sheet="Data")
    assert values(read_table(path, sheet="Data", columns=["y", "flag", "day"])) == {
        "y": [1.234, 2.5, None],
        "flag": [True, False, None],
        "day": [day, day, None],
    }


NO_VALUE = rb"(<f>[^<]*</f>)<v ?(/>|></v>)"


@pytest.mark.parametrize("placeholder", [None, rb"\1", rb"\1<v>0</v>"])
def test_formulas_that_were_never_calculated(placeholder):
    pd.DataFrame({"x": [1, 2, 3], "y": [5, "=A3*2", "=A4*2"]}).to_excel("a.xlsx", index=False)
    if placeholder:
        rewrite(NO_VALUE, placeholder)
    with pytest.raises(DataError, match="'y' .* formulas with no saved value, 2 in all .* row 3"):
        read_table("a.xlsx")
    assert values(read_table("a.xlsx", columns="x")) == {"x": [1, 2, 3]}


def test_formulas_with_saved_values():
    pd.DataFrame({"x": [1, 2, 3], "y": [5, "=A3*2", '=""']}).to_excel("a.xlsx", index=False)
    rewrite(rb"(<f>A3[^<]*</f>)<v ?(/>|></v>)", rb"\1<v>4</v>")
    rewrite(rb'<c r="B4"', b'<c r="B4" t="str"')
    assert values(read_table("a.xlsx"))["y"] == [5, 4, None]


def test_a_merged_cell_holds_for_all_its_rows():
    table = LABELED.sort_values("g")
    table.set_index(["g", "x"]).to_excel("a.xlsx")
    assert values(read_table("a.xlsx")) == values(table)


def test_a_sheet_that_declares_too_few_rows():
    LABELED.to_excel("a.xlsx", index=False)
    rewrite(rb'<dimension ref="[^"]*"', b'<dimension ref="A1:B5"')
    assert values(read_table("a.xlsx")) == values(LABELED)


@pytest.mark.filterwarnings("ignore:.*totals or notes")
@pytest.mark.parametrize("place", ["XFD1048576", "XFD2", "XFD1"])
def test_a_stray_cell_far_from_the_table(place):
    LABELED.to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active[place] = "stray"
    book.save("a.xlsx")
    assert values(read_table("a.xlsx", columns=list("gxy"))) == values(LABELED)


@pytest.mark.parametrize("row", [2, 121])
def test_a_note_beside_the_table_is_read_in_any_row(row):
    LABELED.to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active.cell(row, 4, "unsure")
    book.save("a.xlsx")
    assert read_table("a.xlsx")["Unnamed: 3"].dropna().to_dict() == {row - 2: "unsure"}


def test_an_escaped_carriage_return():
    pd.DataFrame({"text": ["one[CR]\ntwo"], "y": 1}).to_excel("a.xlsx", index=False)
    rewrite(rb"\[CR\]", b"_x000D_")
    assert read_table("a.xlsx").text.tolist() == ["one\r\ntwo"]


def test_an_escaped_underscore():
    pd.DataFrame({"text": ["a_x005F_x0041_"], "y": 1}).to_excel("a.xlsx", index=False)
    assert read_table("a.xlsx").text.tolist() == ["a_x0041_"]


def test_rows_beyond_the_last_of_a_sheet():
    LABELED[:1].to_excel("a.xlsx", index=False)
    rewrite(rb'<row r="2"', b'<row r="99999999999"')
    with pytest.raises(DataError, match="over 1,048,576 rows"):
        read_table("a.xlsx")


def test_the_old_format():
    book = pytest.importorskip("xlwt").Workbook()
    sheet, day = book.add_sheet("Data"), datetime.datetime(2024, 2, 1)
    book.add_sheet("Empty")
    dated = pytest.importorskip("xlwt").easyxf(num_format_str="yyyy-mm-dd")
    for column, name in enumerate(["g", "y", "flag", "day"]):
        sheet.write(0, column, name)
    sheet.write_merge(1, 2, 0, 0, "north")
    for row, y in enumerate([1.234, 2], 1):
        sheet.write(row, 1, y)
        sheet.write(row, 2, row == 1)
        sheet.write(row, 3, day, dated)
    book.save("a.xls")
    assert values(read_table("a.xls")) == {
        "g": ["north"] * 2,
        "y": [1.234, 2],
        "flag": [True, False],
        "day": [day] * 2,
    }
