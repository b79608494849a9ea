"""Any bytes give a table or a DataError, and every parser gives the same one."""

import gzip
import os
import random
import warnings

import pytest
from reading import saved, values

from ssinference import DataError, read_table
from ssinference.io.readers import bulk, decoding, delimited, layout

pytestmark = pytest.mark.usefixtures("own_folder")
# Set FUZZ_CASES for a longer search.
CASES = int(os.environ.get("FUZZ_CASES", 250))

SOUND = {
    "a.csv": 'y,x,town,day\n1.5,2,"Rome, IT",2024-02-01\n,3,Oslo,2024-02-13\nTotal,5,,\n',
    "b.csv": "Survey\n\ny;x;ok;day\n1.234,5;-2;TRUE;13/02/2024\n0,5;NA;false;1 Feb 2024 3:04 PM\n",
    "c.txt": "# note\nname  y   x\n" + 'a  1.5  2\n"b c"  2.5  3\n' * 6,
    "d.jsonl": '{"y": 1.5, "a": {"b": [1], "c": "x"}}\n{"y": null, "t": "2024-02-01T10:00Z"}\n',
    "e.csv": "g,y\n" + "a,1\nb,2\n" * 6 + "Total,18\n\nSource: x\n",
}
SHARDS = [
    *(bytes([code]) for code in b"\"',;|\t \n\r\0\1\2\x1a\xff\xe9\xa0{}[]:.-+eE09#%$("),
    *(word.encode() for word in ("\ufeff", "\u2028", "é", "\u0663", "²", "\\ud800", "NA", "1e999")),
    *(b"Total", b"sep=;\n", b"9" * 25, b"9" * 5000, b"\xff\xfe", b"PK\3\4", b"\x1f\x8b", b"0000"),
]
OPTIONS = [{}, {}, {}, {"header": 2}, {"sep": " "}, {"decimal": ","}, {"na_values": [2, "x"]}]
OPTIONS += [{"text": "y"}, {"encoding": "utf-16"}, {"dayfirst": True}]


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, start = (rng.randrange(len(data) + 1) for _ in range(2))
        inserted = rng.choice([rng.choice(SHARDS)] * 3 + [b"", data[start : start + 20]])
        data[at : at + rng.choice([0, 0, 1, 1, 5, 10_000])] = inserted
    return bytes(data)


def outcome(name, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning)
        try:
            return values(read_table(name, **options))
        except DataError:
            return "refused"


@pytest.mark.parametrize("name", SOUND)
def test_damaged_text(name, monkeypatch):
    refused = 0
    for seed in range(CASES):
        rng = random.Random(seed)
        monkeypatch.setattr(decoding, "CHUNK_BYTES", rng.choice([16, 1 << 20]))
        monkeypatch.setattr(delimited, "_BULK_BYTES", rng.choice([0, 1 << 20]))
        content = SOUND[name].encode()
        content = mutated(gzip.compress(content, mtime=0) if seed % 20 == 0 else content, rng)
        refused += outcome(saved(content, name), **rng.choice(OPTIONS)) == "refused"
    assert 0 < refused < CASES


CELLS = {
    "whole": ["1", "-20", "007", "+3", "0", "9007199254740993"],
    "point": ["1.5", "-.25", "3.", "1e-3", "2E5", "7", "0.1234567890123456789", "1.234"],
    "comma": ["1,5", "-0,25", "1.234,5", "7", "1 234,5"],
    "grouped": ["1,234.5", "12,345", "7", "1'234.5", "1,00,000"],
    "dates": ["2024-02-01", "2024-02-03 10:30", "2024-02-03T10:30:15.25", "1999-12-31T23:59:59"],
    "zoned": ["2024-02-01T10:00Z", "2024-02-01T10:00:00+05:30", "2024-02-01 10:00:00-0800"],
    "words": ["a", "b c", "é", "e\u0301", "x,y", "p;q", 'q"r', "l1\nl2", "US", "1"],
    "flags": ["TRUE", "false"],
}
ODD = ["", "", "NA", " ", " 2 ", "nan", "inf", "0x10", "1_0", "-", "None", "1e", "$5", "1,23", "."]
ODD += ["2024-02-30", "\xa0", "1d5", "1e400", "-0", "2024-02-01T24:00", "9" * 19, "n.a.", "\t1"]
ODD += ["nan(1)", "-inf", "1.000", "2.5", "1,000", "2024-02-01T10", "2024-02-01T10:00Z", "1 000"]


def random_table(rng):
    sep, kinds = rng.choice(",;\t"), rng.choices(list(CELLS), k=rng.randint(1, 3))
    pools = [rng.sample(CELLS[kind], rng.randint(1, len(CELLS[kind]))) for kind in kinds]
    rows = [[rng.choice(pool) for pool in pools] for _ in range(rng.randint(2, 30))]
    for _ in range(rng.randint(0, 2)):
        rng.choice(rows[-3:] if rng.random() < 0.5 else rows)[rng.randrange(len(kinds))] = (
            rng.choice(ODD)
        )

    def quoted(cell):
        needed = set(cell) & {sep, '"', "\n"} or rng.random() < 0.05
        return '"' + cell.replace('"', '""') + '"' if needed else cell

    names = list("abc"[: len(kinds)])
    return "".join(sep.join(map(quoted, row)) + "\n" for row in [names, *rows])


@pytest.mark.parametrize("library", ["pandas", "pyarrow"])
def test_parsing_in_bulk_agrees_with_parsing_row_by_row(library, monkeypatch):
    pytest.importorskip(library)
    monkeypatch.setattr(layout, "SAMPLE_ROWS", 8)
    if library == "pandas":
        monkeypatch.setattr(delimited, "_bulk_parser", lambda: (bulk.parse, 1))
    differing = []
    for seed in range(CASES):
        content = random_table(random.Random(seed))
        found = []
        for least in (0, 1 << 20):
            monkeypatch.setattr(delimited, "_BULK_BYTES", least)
            found.append(outcome(saved(content)))
        if found[0] != found[1]:
            differing.append((content, *found))
    assert not differing
