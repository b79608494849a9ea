"""A small file cannot take unbounded time or memory."""

import gzip
import json
import shlex
import zipfile
from pathlib import Path

import pytest
from reading import LABELED, saved

from ssinference import DataError, read_table
from ssinference.cli import main
from ssinference.io.columns import positions
from ssinference.io.readers import limits

pytestmark = pytest.mark.usefixtures("own_folder")


@pytest.mark.parametrize(
    ("name", "opening", "filler", "message"),
    [
        ("a.csv.gz", b"y,x\n1,2\n3,", b"a", "line .* too long: the limit is 32 MB"),
        ("a.csv.gz", b"", b",", "line .* too long"),
        ("a.csv.gz", b"y,x\n" + b"1,a\n" * 400 + b'3,"', b"a" * 63 + b"\n", "never closes within"),
        ("a.jsonl.gz", b'{"y": "', b"a", "line .* too long"),
        ("a.json.gz", b"[", b'"' + b"a" * 1020 + b'",\n', "too long"),
        ("a.csv.gz", b"y,x\n1,2\n", b"\n", "2 MB of empty lines"),
    ],
    ids=range(6),
)
def test_a_gigabyte_in_one_row(name, opening, filler, message, monkeypatch):
    monkeypatch.setattr(limits, "JSON_VALUE_BYTES", 16 << 20)
    megabyte = gzip.compress(filler * ((1 << 20) // len(filler)))
    with pytest.raises(DataError, match=message):
        read_table(saved(gzip.compress(opening) + megabyte * 1024, name))


def test_too_many_columns():
    with pytest.raises(DataError, match="over 200,000 columns"):
        read_table(saved("a," * 300_000 + "\n1\n"))
    with pytest.raises(DataError, match="over 10,000 columns"):
        read_table(saved("\n".join(json.dumps({n: 1}) for n in range(20_000)), "a.jsonl"))


def test_a_workbook_past_the_limits(monkeypatch):
    pytest.importorskip("openpyxl")
    LABELED.to_excel("a.xlsx", index=False)
    monkeypatch.setattr(limits, "SHEET_CELLS", 100)
    with pytest.raises(DataError, match="limit of 100 cells.* row 34"):
        read_table("a.xlsx")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 20)
    with zipfile.ZipFile("a.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", bytes(8 << 20))
    with pytest.raises(DataError, match="unpacks to 8 MB"):
        read_table("a.xlsx")


def test_columns_are_found_with_a_few_comparisons_each():
    comparisons = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return super().__eq__(other)

    names = [f"c{number}" for number in range(1000)]
    found = positions(list(map(Name, names)), names[::-1], "the table")
    assert found == list(range(1000))[::-1]
    assert len(comparisons) < 5 * len(names)


def test_a_coloured_cell_far_below_a_sheet_makes_no_cells_above_it(monkeypatch):
    openpyxl = pytest.importorskip("openpyxl")
    LABELED.to_csv("table.csv", index=False)
    assert main(shlex.split("choose table.csv --n 20 --out one.xlsx")) == 0
    again = shlex.split("choose table.csv --n 40 --previous one.xlsx --out")
    assert main([*again, "clean.csv"]) == 0
    book = openpyxl.load_workbook("one.xlsx")
    book.active["XFD1000000"].fill = openpyxl.styles.PatternFill("solid", start_color="FFFF00")
    book.save("one.xlsx")

    made = []
    make = openpyxl.cell.Cell.__init__

    def counted(cell, *arguments, **options):
        made.append(cell)
        make(cell, *arguments, **options)

    monkeypatch.setattr(openpyxl.cell.Cell, "__init__", counted)
    assert main([*again, "coloured.csv"]) == 0
    assert 0 < len(made) < 1000
    assert Path("coloured.csv").read_bytes() == Path("clean.csv").read_bytes()


@pytest.mark.parametrize(
    ("name", "parser", "failure"),
    [
        ("a.xlsx", "openpyxl.reader.excel.ExcelReader.read", MemoryError()),
        ("a.xlsx", "openpyxl.reader.excel.ExcelReader.read", OSError(12, "Cannot allocate memory")),
        ("a.parquet", "pyarrow.parquet.ParquetFile.iter_batches", None),
    ],
)
def test_a_lack_of_memory_is_not_called_damage(name, parser, failure, monkeypatch, capsys):
    library = pytest.importorskip(parser.split(".")[0])
    getattr(LABELED, "to_excel" if name == "a.xlsx" else "to_parquet")(name, index=False)

    def fail(*arguments, **options):
        raise failure or library.ArrowMemoryError("malloc of size 64 failed")

    monkeypatch.setattr(parser, fail)
    with pytest.raises(MemoryError, match=f"not enough memory to read .*{name}"):
        read_table(name)
    assert main(["mean", "y ~ x", name]) == 2
    assert "not enough memory" in capsys.readouterr().err
