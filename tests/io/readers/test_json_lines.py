"""JSON Lines, as evaluation logs come."""

import gzip
import json
import random
import warnings

import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved, values

from ssinference import DataError, DataWarning, read_table, scan_table
from ssinference.io.readers import decoding, json_file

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
        ('{"' + "." * 100_000 + '": 1}', "limit of 1,000 letters"),
    ],
    ids=range(9),
)
def test_refusals_name_the_line(last, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(lines(RECORDS[:40]) + last, "a.jsonl"))


def test_keys_that_differ_by_a_space_are_two_columns():
    name = saved(lines([{"top": {"Yes": -0.1, "Yes ": -3.2, " Yes": -4.0}}] * 2), "a.jsonl")
    with pytest.warns(DataWarning, match="differ only in case or spaces"):
        assert read_table(name).iloc[0].to_dict() == {
            "top.Yes": -0.1,
            "top.Yes ": -3.2,
            "top. Yes": -4,
        }


def test_a_field_with_thousands_of_rare_keys_need_not_be_read():
    rows = UNLABELED.to_dict("records")
    log = [row | {"top": {f"{at}-{k}": -1.5 for k in range(30)}} for at, row in enumerate(rows)]
    assert fit(unlabeled=saved(lines(log), "a.jsonl")) == fit()


def test_longer_lists_among_lists_of_one_are_named():
    name = saved(lines({"y": y} for y in (["a"], [], ["a", "b"])), "a.jsonl")
    with pytest.warns(DataWarning, match="lists of one.* and longer lists"):
        assert values(read_table(name)) == {"y": ["a", None, '["a", "b"]']}


def test_numbers_that_become_text_keep_their_spelling():
    name = saved(lines({"v": v} for v in (1, 1.0, 1.5)), "a.jsonl")
    assert values(read_table(name, text="v")) == {"v": ["1", "1.0", "1.5"]}


LOG = {"eval": {"task": "demo"}, "plan": {"steps": [{"name": "a"}, {"name": "b"}]}}
DOCUMENTS = {
    "under a key": json.dumps(LOG | {"samples": RECORDS}, indent=1),
    "above a setting as long": json.dumps({"eval": {"mock": [{"a": 1}] * 130}, "rows": RECORDS}),
    "deeper": json.dumps({"results": {"rows": RECORDS}}),
    "lists": json.dumps(LABELED.to_dict("list")),
    "by ID": json.dumps({f"q{at}": row for at, row in enumerate(RECORDS)}),
    **{way: LABELED.to_json(orient=way) for way in ("columns", "index", "split", "table")},
}


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize("way", DOCUMENTS)
def test_the_rows_within_one_object(way):
    table = read_table(saved(DOCUMENTS[way], "a.json"))
    assert values(table[list("gxy")]) == values(LABELED)


def test_rows_under_several_keys_need_a_choice():
    name = saved(json.dumps({"rated": RECORDS, "rest": UNLABELED.to_dict("records")}), "a.json")
    with pytest.raises(DataError, match="several keys.*'rated', 'rest'.*sheet="):
        read_table(name)
    assert fit(scan_table(name, sheet="rated"), scan_table(name, sheet="rest")) == fit()


@pytest.mark.parametrize(("name", "options"), [("a.jsonl", {}), ("a.json", {"sheet": ""})])
def test_one_object_can_be_one_row(name, options):
    record = {"id": 7, "messages": [{"role": "user"}, {"role": "assistant"}]}
    assert read_table(saved(lines([record]), name), **options).id.tolist() == [7]


def test_a_folder_with_a_record_in_each_file():
    for at in range(3):
        saved(json.dumps({"id": at, "messages": [{"role": "user"}] * 2}), f"t/{at}.json")
    assert read_table("t").id.tolist() == [0, 1, 2]


def test_a_folder_of_logs():
    for at in range(2):
        saved(json.dumps(LOG | {"samples": RECORDS[at::2]}), f"t/{at}.json")
    assert fit("t") == fit()


POOLS = [[1, -7, 0], [0.1, 1e-7, 2.0, 3], ["a", " é", "NA", ""], [True, False], ["2024-02-01"]]
POOLS += [["7", "0.5"], [{"i": 1}, {"i": 2, "s": "x"}, {}]]
ODD = [None, None, 2**53 + 1, 2**70, 0.5, "b", [3], [], float("nan"), {"late": 1}, "\ud800"]


def outcome(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            return values(read_table(name))
        except DataError:
            return "refused"


@pytest.mark.parametrize("seed", range(60))
def test_arrow_in_many_runs_agrees_with_python_in_one(seed, monkeypatch):
    rng = random.Random(seed)
    pools = dict(zip("abc", rng.choices(POOLS, k=3), strict=True))
    records = [{key: rng.choice(pool) for key, pool in pools.items()} for _ in range(40)]
    for _ in range(rng.randint(0, 3)):
        rng.choice(records)[rng.choice("abcd")] = rng.choice(ODD)
    name = saved(lines(records), "a.jsonl")
    expected = outcome(name)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 300)
    assert outcome(name) == expected


def test_a_file_too_long_to_keep_is_parsed_again(monkeypatch):
    monkeypatch.setattr(json_file, "_KEPT_BYTES", 0)
    monkeypatch.setattr(json_file, "_OPENING_BYTES", 100)
    assert fit(unlabeled=saved(lines(UNLABELED.to_dict("records")), "a.jsonl")) == fit()
