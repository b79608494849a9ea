"""No label or note is changed or lost from one round's sheet to the next."""

import datetime
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from labelers import fill_in, openpyxl, read_column, read_rows, write_rows

import ssinference
from ssinference import SSMean, read_table
from ssinference.cli import main
from ssinference.labeling.sheet_files import SheetFile

pytestmark = pytest.mark.filterwarnings("always::ssinference.DataWarning")
POSTS = pd.DataFrame({"p": np.linspace(0.101, 0.899, 240).round(3)})
POSTS["text"] = [f"post {row}" for row in POSTS.index]


@pytest.fixture
def choose(own_folder, capsys):
    POSTS.to_csv("posts.csv", index=False)

    def call(flags, status=0, table="posts.csv"):
        returned = main(["choose", table, *shlex.split(flags)])
        errors = capsys.readouterr().err
        assert returned == status, errors
        return errors

    return call


@pytest.fixture
def labels(choose):
    """A first round in one.csv, filled in."""
    choose("--n 20 --label y --out one.csv")
    return fill_in("one.csv", "y", lambda row: row % 5)


SECOND = "--n 30 --previous one.csv --out two.csv"


def in_turn(values):
    return lambda row: values[row % len(values)]


def test_a_workbook_keeps_the_type_of_every_cell(choose):
    values = [1.125, 3, True, "3.10", "7", "=A1", "unsure", datetime.datetime(2024, 2, 1, 9, 30)]
    choose("--n 60 --label y --out one.xlsx")
    before = fill_in("one.xlsx", "y", in_turn(values))
    choose("--n 70 --previous one.xlsx --out two.xlsx")
    assert repr(read_column("two.xlsx", "y")) == repr(before)


def test_a_text_file_keeps_the_spelling_of_every_cell(choose):
    values = ["1.50", "+1", "007", "TRUE", "NA", "-", "1,2", "1e3", "1234567890123456789012", "5%"]
    choose("--n 60 --label y --out one.csv")
    before = fill_in("one.csv", "y", in_turn(values))
    choose("--n 70 --previous one.csv --out two.csv")
    assert read_column("two.csv", "y") == {
        row: "'-" if cell == "-" else cell for row, cell in before.items()
    }


def test_numbers_of_a_text_file_reach_a_workbook_with_all_their_digits(choose):
    choose("--n 20 --label y --out one.csv")
    before = fill_in("one.csv", "y", in_turn([0.1 + 0.2, "+1", 250_000_000_000]))
    choose("--n 30 --previous one.csv --out two.xlsx")
    assert read_column("two.xlsx", "y") == {row: float(cell) for row, cell in before.items()}


@pytest.mark.parametrize("out", ["two.csv", "two.tsv", "two.xlsx"])
@pytest.mark.parametrize("values", [[1.125, 2.375], ["1.125", "2.375"]])
def test_a_workbooks_fractions_do_not_become_thousands(choose, values, out):
    POSTS.to_csv("posts.csv", sep=";", decimal=",", index=False)
    choose("--n 20 --label y --decimal , --out one.xlsx")
    fill_in("one.xlsx", "y", in_turn(values))
    choose(f"--n 30 --previous one.xlsx --decimal , --out {out}")
    assert set(read_table(out, decimal=",").y.dropna()) == {1.125, 2.375}


def test_a_sheet_saved_with_decimal_commas_is_read_by_its_chances(choose):
    choose("--n 20 --label y --out one.csv")
    sheet = pd.read_csv("one.csv").assign(y=["1,125", "unsure", "2.000", "3"] * 5)
    sheet.to_csv("one.csv", sep=";", decimal=",", index=False)
    assert not choose(SECOND)
    assert list(read_column("two.csv", "y").values()) == ["1.125", "unsure", "2000", "3"] * 5


def test_a_workbook_of_text_with_decimal_commas_is_read_by_its_chances(choose, labels):
    header, *rows = read_rows("one.csv")
    rows = [[cell.replace(".", ",") for cell in row[:-1]] + ["1,125"] for row in rows]
    write_rows("one.xlsx", [header, *rows])
    choose("--n 30 --previous one.xlsx --out two.csv")
    assert set(read_table("two.csv").y.dropna()) == {1.125}


def test_an_earlier_sheet_with_no_rows_is_refused(choose, labels):
    write_rows("one.csv", read_rows("one.csv")[:1])
    assert "no rows" in choose(SECOND, status=2)


def test_a_fraction_that_nothing_explains_is_refused(choose, labels):
    pd.read_csv("one.csv").assign(y="1.125")[["row_number", "y"]].to_csv("one.csv", sep=";")
    assert "--decimal" in choose(SECOND, status=2)


@pytest.mark.parametrize("first", ["--columns text --label human", "--label human", ""])
@pytest.mark.parametrize("second", ["--columns text", ""])
def test_labels_in_an_empty_column_of_the_table_are_kept(choose, first, second):
    POSTS.assign(human=np.nan).to_csv("posts.csv", index=False)
    choose(f"--n 20 --out one.csv {first}")
    before = fill_in("one.csv", "human", in_turn([0, 1]))
    assert not choose(f"{SECOND} {second}")
    assert read_column("two.csv", "human") == before


def test_a_corrected_or_deleted_guess_stays_so(choose):
    POSTS.assign(human=1).to_csv("posts.csv", index=False)
    choose("--n 20 --label human --out one.csv")
    header, *rows = read_rows("one.csv")
    rows[0][-1] = "0"
    rows[1][-1] = None
    write_rows("one.csv", [header, *rows])
    choose(SECOND)
    assert [row[-1] for row in read_rows("two.csv")[1:4]] == ["0", None, "1"]


def test_a_code_for_missing_is_carried_over(choose, labels):
    choose(f"{SECOND} --na-values 4")
    assert read_column("two.csv", "y") == labels


def test_notes_and_comments_anywhere_in_a_workbook_are_kept(choose):
    choose("--n 20 --label y --out one.xlsx")
    book = openpyxl.load_workbook("one.xlsx")
    book.active["K19"] = "check again"
    book.active["E3"].comment = openpyxl.comments.Comment("a hard one", "")
    book.create_sheet("Guidelines")["A1"] = "Read each post twice."
    book.save("one.xlsx")
    choose("--n 30 --previous one.xlsx --out two.csv")
    assert read_column("two.csv", "Unnamed: 10") == {book.active["A19"].value: "check again"}
    assert read_column("two.csv", "cell comments") == {book.active["A3"].value: "a hard one"}


def test_a_formula_with_no_value_is_not_taken_for_a_blank(choose):
    choose("--n 20 --label y --out one.xlsx")
    book = openpyxl.load_workbook("one.xlsx")
    book.active["E2"] = "=1+1"
    book.save("one.xlsx")
    assert "Cell E2" in choose("--n 30 --previous one.xlsx --out two.csv", status=2)


def test_two_columns_of_one_name_are_both_kept(choose, labels):
    write_rows("one.csv", [[*row, row[-1]] for row in read_rows("one.csv")])
    choose(SECOND)
    assert read_column("two.csv", "y") == read_column("two.csv", "y (again)") == labels


def test_sheets_that_labelers_shared_out_are_put_together(choose, labels):
    header, *rows = read_rows("one.csv")
    os.mkdir("returned")
    write_rows("returned/a.csv", [header, *rows[:8]])
    write_rows("returned/b.csv", [header, *rows[8:]])
    choose("--n 30 --previous returned --out two.csv")
    assert read_column("two.csv", "y") == labels


def test_a_sheet_in_another_format_is_taken(choose, labels):
    pd.read_csv("one.csv").to_parquet("one.parquet")
    choose("--n 30 --previous one.parquet --out two.csv")
    assert read_column("two.csv", "y") == labels


def test_a_note_below_the_rows_is_quoted(choose, labels):
    write_rows("one.csv", [*read_rows("one.csv"), ["", "", "", "", "ask about these"]])
    assert "'ask about these'" in choose(SECOND)
    assert read_column("two.csv", "y") == labels


@pytest.mark.parametrize(
    ("line", "message"),
    [(",0.5,post,0.08,1", "lost its row_number"), ("7,0.5,post,0.08,1,5", "more fields")],
)
def test_a_label_that_cannot_be_placed_is_refused(choose, labels, line, message):
    with open("one.csv", "a") as file:
        file.write(f"{line}\n")
    assert message in choose(SECOND, status=2)


def test_a_note_that_a_workbook_would_cut_is_refused(choose):
    choose("--n 20 --label y --out one.csv")
    fill_in("one.csv", "y", lambda row: "why? " * 7000)
    assert "write a .csv sheet" in choose("--n 30 --previous one.csv --out two.xlsx", status=2)
    assert sorted(os.listdir()) == ["one.csv", "posts.csv"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text.replace(b",3\r\n", b",8\r\n"),
        lambda text: text[: text.rindex(b"\n", 0, -1)],
    ],
)
def test_a_draft_that_does_not_read_back_replaces_nothing(choose, labels, damage, monkeypatch):
    content = SheetFile.content
    monkeypatch.setattr(SheetFile, "content", lambda *arguments: damage(content(*arguments)))
    Path("two.csv").write_text("old")
    assert "two.csv was not written" in choose(f"{SECOND} --overwrite", status=2)
    assert Path("two.csv").read_text() == "old"


def test_overwriting_labels_keeps_a_copy_of_them(choose, labels):
    assert "kept as one.csv.bak" in choose("--n 30 --label y --out one.csv --overwrite")
    choose("--n 30 --previous one.csv.bak --out two.csv")
    assert read_column("two.csv", "y") == labels


def test_overwriting_loses_nothing_and_keeps_no_copy_if_the_labels_are_carried(choose, labels):
    choose(SECOND)
    assert not choose(f"{SECOND} --overwrite")
    assert sorted(os.listdir()) == ["one.csv", "posts.csv", "two.csv"]


def test_the_name_of_a_worksheet_does_not_hide_that_a_workbook_is_an_input(choose):
    POSTS.to_excel("posts.xlsx", sheet_name="posts", index=False)
    flags = "--n 20 --sheet posts --out posts.xlsx --overwrite"
    assert "would overwrite" in choose(flags, status=2, table="posts.xlsx")


@pytest.mark.parametrize("out", ["one.csv", "one.xlsx"])
def test_a_full_disk_leaves_the_old_sheet_and_one_line(choose, out):
    resource = pytest.importorskip("resource")
    Path(out).write_text("old")
    command = f"choose posts.csv --n 200 --out {out} --overwrite".split()
    done = subprocess.run(
        [sys.executable, "-B", "-m", "ssinference", *command],
        env=os.environ | {"PYTHONPATH": str(Path(ssinference.__file__).parent.parent)},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and out in done.stderr
    assert Path(out).read_text() == "old" and sorted(os.listdir()) == [out, "posts.csv"]


def test_equal_chances_are_not_said_to_be_lost(labels):
    results = SSMean.from_formula("y ~ p", "one.csv", "posts.csv", key="row_number").fit()
    assert "no column 'label_prob'" not in " ".join(results.notes)


def test_chances_that_were_deleted_are_said_to_be_lost(labels):
    sheet = pd.read_csv("one.csv").drop(columns="label_prob")
    results = SSMean.from_formula("y ~ p", sheet, "posts.csv", key="row_number").fit()
    assert "no column 'label_prob'" in " ".join(results.notes)
