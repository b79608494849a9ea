"""JSON Lines, as evaluation logs come."""

import gzip
import json

import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved, values

from ssinference import DataError, read_table
from ssinference.readers.text import decoding

pytestmark = pytest.mark.usefixtures("own_folder")
RECORDS = LABELED.to_dict("records")


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture(params=[64, 1 << 20], ids=["many runs", "one run"])
def _runs(request, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", request.param)


WAYS = {
    "a.jsonl": lines(RECORDS),
    "a.ndjson": lines(RECORDS).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "a.jsonl.gz": gzip.compress(lines(RECORDS).encode()),
    "a.log": lines(RECORDS).rstrip(),
    "lines.json": lines(RECORDS).encode("utf-16"),
    "array.json": json.dumps(RECORDS),
    "indented.json": json.dumps(RECORDS, indent=2),
    "quoted.jsonl": lines(LABELED.astype(str).to_dict("records")),
}


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize("name", WAYS)
def test_ways_of_saving(name):
    assert values(read_table(saved(WAYS[name], name))) == values(LABELED)


@pytest.mark.usefixtures("_runs")
def test_nested_absent_and_late_fields():
    records = [
        {"id": 2**53 + 1, "judge": None, "zip": "007", "answer": "42", "tags": ["a", 1]},
        {"id": None, "judge": {"score": 1, "by": {"name": "NA"}}, "answer": "7", "ok": True},
        {
            "id": 3,
            "judge": {"score": 0.125, "by": {"name": "B"}},
            "answer": "x + 1",
            "at": "2024-02-01T10:00:00",
        },
    ]
    assert values(read_table(saved(lines(records), "a.jsonl"))) == {
        "id": [2**53 + 1, None, 3],
        "zip": ["007", None, None],
        "answer": ["42", "7", "x + 1"],
        "tags": ['["a", 1]', None, None],
        "judge.score": [None, 1, 0.125],
        "judge.by.name": [None, "NA", "B"],
        "ok": [None, True, None],
        "at": [None, None, pd.Timestamp("2024-02-01 10:00")],
    }


def test_a_log_with_a_few_labels_gives_the_estimate():
    rows = [*RECORDS, *UNLABELED.to_dict("records")][::-1]
    log = [{"judge": {"x": r["x"]}} | ({"human": {"y": r["y"]}} if "y" in r else {}) for r in rows]
    assert fit(saved(lines(log), "a.jsonl"), None, "Q('human.y') ~ Q('judge.x')") == fit()


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ('{"y": 1, "x"', "line 41 .* cut short"),
        ('{"y": 1\n{"y": 2}', "line 41 "),
        ("7", "line 41 .* not an object"),
        ('{"y": 1, "y": 2}', "line 41 .* 'y' appears more than once"),
        ('{"a.b": 1, "a": {"b": 2}}', "'a.b' appears more than once"),
        ('{"y": "refused"}', "'refused' in line 41"),
        ('{"y": [1, 2]}', "in line 41, which is not a number"),
        ('{"y": ' + "[" * 100_000, "line 41 "),
        ('{"' + "." * 100_000 + '": 1}', "line 41 .* limit of 1,000 letters"),
    ],
    ids=range(9),
)
def test_refusals_name_the_line(last, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(lines(RECORDS[:40]) + last, "a.jsonl"))
