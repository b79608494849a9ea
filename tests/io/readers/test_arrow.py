"""Parquet's encodings and types."""

import pytest
from reading import LABELED, values

from ssinference import read_table

pytest.importorskip("pyarrow")
pytestmark = pytest.mark.usefixtures("own_folder")


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_encodings(encoding):
    table = LABELED.assign(g=LABELED.g.str[0], n=range(len(LABELED)))
    encodings = {"g": encoding, "x": "BYTE_STREAM_SPLIT", "n": "DELTA_BINARY_PACKED"}
    table.to_parquet("a.parquet", use_dictionary=False, column_encoding=encodings)
    assert values(read_table("a.parquet")) == values(table)


def test_a_part_with_no_columns():
    LABELED[[]][:0].to_parquet("0.parquet", index=False)
    LABELED.to_parquet("1.parquet")
    assert values(read_table("*.parquet")) == values(LABELED)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
@pytest.mark.parametrize(
    "cell", [b"\xff\x00", [1.5, 2.5], {"a": 1}], ids=["bytes", "list", "struct"]
)
def test_binary_and_nested_columns(kind, cell):
    getattr(LABELED.assign(other=[cell] * len(LABELED)), f"to_{kind}")(f"a.{kind}")
    found = read_table(f"a.{kind}", na_values=[-99])
    assert list(found.pop("other")[0]) == list(cell)
    assert values(found) == values(LABELED)
