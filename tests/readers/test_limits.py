"""A small file cannot take unbounded time or memory."""

import gzip
import json
import zipfile

import pytest
from reading import LABELED, saved

from ssinference import DataError, read_table
from ssinference.readers import limits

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
