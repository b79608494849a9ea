"""Files as people save them give the right values, or an error that names the cause."""

import bz2
import csv
import gzip
import itertools
import lzma
import operator
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from reading import values

from ssinference import DataError, DataWarning, read_table, scan_table
from ssinference.io.readers import decoding
from ssinference.io.sources import as_source

CLEAN = "y,x,town\n1234.5,1,Zürich\n-0.25,2,Genève\n,3,Zürich\n"
EXPECTED = {"y": [1234.5, -0.25, None], "x": [1, 2, 3], "town": ["Zürich", "Genève", "Zürich"]}
GERMAN = "y;x;town\n1.234,5;1;Zürich\n-0,25;2;Genève\n;3;Zürich\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **options: values(read_table(save(content), **options))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 64)


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "old mac": CLEAN.replace("\n", "\r"),
    "mixed ends": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "spaced thousands": GERMAN.replace("1.234", "1\u202f234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "currency": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "title": "Survey, wave 2\n\n" + CLEAN,
    "padded title": "Survey,,\nRows:,3,\n,,\n" + CLEAN.replace(",3,", "NA,3,"),
    "title over semicolons": "Survey, wave 2, final\n" + GERMAN,
    "comments": '# Exported: 2024-01-02\n# 5" disk\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,\n   \n"),
    "padding": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "padded quotes": CLEAN.replace("Zürich", ' "Zürich" '),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing separator in header": CLEAN.replace("\n", ",\n", 1),
    "gzip": gzip.compress(CLEAN.encode("cp1252")),
    "bzip2": bz2.compress(GERMAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    **{word: CLEAN.replace("\n,", f"\n{word},") for word in ("NA", ".", "#N/A", " n.a. ", "NULL")},
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(read, way):
    assert read(SAVED[way]) == EXPECTED


def test_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert values(read_table(tmp_path / "data.zip")) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "option", "column"),
    [
        ("y;x\n1.234;1\n12.500;2\n", 'decimal="."', {"decimal": "."}, [1.234, 12.5]),
        ("y\tx\n1.234\t1\n12\t2\n", 'thousands="."', {"thousands": "."}, [1234, 12]),
        ('y,x\n"1,234",1\n12,2\n', "line 2.*thousands", {"thousands": ","}, [1234, 12]),
        ('y,x\n1.234,"1,05"\n', "decimal=", {"decimal": ".", "columns": "y"}, [1.234]),
        ("y\n1,234\n12\n", 'decimal=","', {"decimal": ","}, [1.234, 12]),
        ("y\n01/02/2024\n", "dayfirst", {"dayfirst": True}, [pd.Timestamp("2024-02-01")]),
        ("y\n01/02/2024\n", "dayfirst", {"dayfirst": False}, [pd.Timestamp("2024-01-02")]),
        ("y\n1\n\n2\nlost\n", "'lost' in line 5", {"na_values": "lost"}, [1, 2, None]),
        ("y\n01\n2\n3+\n", "text=", {"text": ["y"]}, ["01", "2", "3+"]),
        ("y\n12%\n5\n", "'12%' in line 2", {"text": "y"}, ["12%", "5"]),
        ("y\nМосква\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, ["Москва"]),
        ("y,2020\na,1\nb,2\n", "header=1", {"header": 1}, ["a", "b"]),
    ],
)
def test_an_option_settles_what_is_ambiguous(read, content, message, option, column):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **option)["y"] == column


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("y,x\n1.234,1\n", [1.234]),
        ("y;x\n1.234;0,5\n", [1234]),
        ("y;x\n1.234;0.5\n", [1.234]),
        ("y\n1,5\n2\n", [1.5, 2]),
        ("y\nNew\xa0York\n", ["New York"]),
        ("Report\n\ny\n1\n2\n", [1, 2]),
        ("y\nNew York\nParis, TX\nRome\nOslo\n", ["New York", "Paris, TX", "Rome", "Oslo"]),
        (",y\n0,5\n1,6\n", [5, 6]),
        ("y;x\nSt. Louis, MO;0,5\n", ["St. Louis, MO"]),
        ("y,x\nTRUE,1\nfalse,2\n,3\n", [True, False, None]),
        ("y\nNone\nMild\nNA\n-\n", ["None", "Mild", None, "-"]),
        ("y,x\n9007199254740993,1\n,2\n", [9007199254740993, None]),
        ("y\n123456789012345678901\n1\n", ["123456789012345678901", "1"]),
        ('y,x\n5" nail,1\n"a,\n\nb ""c""",2\n', ['5" nail', 'a,\n\nb "c"']),
        ("y\n2024-02-01\n2024-02-03 10:30\n", pd.to_datetime(["20240201T0000", "20240203T1030"])),
        ("y\n01/02/2024\n13/02/2024\n", pd.to_datetime(["2024-02-01", "2024-02-13"])),
        ("y\n1 Feb 2024\n", pd.to_datetime(["2024-02-01"])),
        ("y\n2024-02-01T05:30+05:30\n2024-02-01T00:00Z\n", [pd.Timestamp("2024-02-01 00:00Z")] * 2),
    ],
)
def test_what_the_file_settles(read, content, column):
    assert read(content)["y"] == list(column)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x,z\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* 2 fields where 3"),
        ("y,x\n1,2\n4,5,6\n6,7\n", "Line 3 .* 3 fields where 2"),
        ("y,x\na,1,2\nb,4,5\nc,6,7\n", "Line 2 .* 3 fields where 2"),
        ("y,x,z\n1,2,3\n4,5", "cut short"),
        ('y,x\n1,"a"\n2,"b', "line 3 .* never closes"),
        ('y,x\n1,"a\n2,b\n3,"c\n', "stray quote in line 2"),
        ("1,2\n3,4\n", "where column names were expected"),
        ("y,x, y\n1,2,3\n", "'y' appears 2 times"),
        ("y;x\n1,5;1\n2.5;2\n", "'2.5' in line 3"),
        ("y\n$1\n€2\n", "'€2' in line 3"),
        ("y\n13/01/2024\n01/13/2024\n", "'01/13/2024' in line 3"),
        ("y\n2024-02-30\n", "not a valid date"),
        ("y\n1\n2\0\0\0\n", "damaged"),
        ("", "nothing in"),
        ("y\nZürich\n".encode() + "Genève\n".encode("cp1252"), "encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "cut short"),
    ],
)
def test_refusals_name_the_file_and_cause(read, content, message):
    with pytest.raises(DataError, match=message) as caught:
        read(content)
    assert "data.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message", "column"),
    [
        ("y\nUS\nNA\nDE\n", "kept as a level", ["US", "NA", "DE"]),
        ("y\n1\nNone\n2\n", "not as zero", [1, None, 2]),
        ("id,y\na,1\nb,2\nTotal,3\n", "left out", [1, 2]),
        ("y,Y\n1,2\n", "differ only in case", [1]),
    ],
)
def test_doubtful_readings_warn(read, content, message, column):
    with pytest.warns(DataWarning, match=message):
        assert read(content)["y"] == column


def test_na_among_codes_can_be_settled(read):
    assert read("y\nUS\nNA\n", text="y")["y"] == ["US", "NA"]
    assert read("y\nUS\nNA\n", na_values="NA")["y"] == ["US", None]
    assert read("y\n-99.0\n1\nNA\n", na_values=[-99])["y"] == [None, 1, None]


def test_columns_not_read_are_not_judged(read):
    assert read("y;d;w;w\n1;01/02/2024;1.234;a\n", columns=["y"]) == {"y": [1]}


def test_types_hold_across_chunks(read, small_chunks):
    rows = ["a,,1,9007199254740993"] * 40 + ['007,TRUE,2.5,""'] * 40 + ['"é\r\né",,3,1']
    found = read("\r\n".join(["code,flag,x,id", *rows]).encode("cp1252"))
    assert found["code"] == ["a"] * 40 + ["007"] * 40 + ["é\né"]
    assert found["flag"] == [None] * 40 + [True] * 40 + [None]
    assert found["x"] == [1] * 40 + [2.5] * 40 + [3]
    assert found["id"] == [9007199254740993] * 40 + [None] * 40 + [1]


def test_quoting_at_random(read, small_chunks):
    rng = np.random.default_rng(0)
    words = ["a", "b c", "x,y", "p;q", '5" n', '"q"', "l1\n\nl2", "é", "1.50", "#1", "t\tu"]
    for sep, quoting in itertools.product(",;\t|", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]):
        frame = pd.DataFrame({"g": ["a"] * 9 + list(rng.choice(words, 30)), "x": 0.5})
        frame["h"] = frame["g"]
        decimal = "," if sep == ";" else "."
        saved = frame.to_csv(index=False, sep=sep, quoting=quoting, decimal=decimal)
        assert read(saved) == values(frame)


def test_late_trouble_names_its_line(read, small_chunks):
    opening = "y;x\r\n" + "1;2\r\n\r\n" * 500
    with pytest.raises(DataError, match="'oops' in line 1,002"):
        read(opening + "oops;2\n")
    with pytest.raises(DataError, match="'1.000' in line 1,002"):
        read(opening + "1.000;2\n")


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_floats_are_exact(tmp_path, options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(500, 3)) * [1e-3, 1, 1e20], columns=["a", "b", "c"])
    frame.to_csv(tmp_path / "data.csv", index=False, **options)
    assert read_table(tmp_path / "data.csv").equals(frame)


def test_folders_patterns_and_lists(save, tmp_path):
    paths = [
        save("y\n1\n", "t/year=2023/part-2.csv"),
        save("y\n2.5\n", "t/year=2023/part-10.csv"),
        save("y\n3\n", "t/year=__HIVE_DEFAULT_PARTITION__/part-0.csv"),
    ]
    save("", "t/_SUCCESS")
    save("About", "t/README.txt")
    for given in (tmp_path / "t", f"{tmp_path}/t/*/*.csv", paths):
        assert values(read_table(given)) == {"y": [1, 2.5, 3], "year": [2023, 2023, None]}
    with pytest.raises(DataError, match="2 times"):
        read_table([paths[0], paths[0]])
    with pytest.raises(DataError, match="no file"):
        read_table(tmp_path / "*.tsv")
    save("", "t/copy.parquet")
    with pytest.raises(DataError, match="several formats"):
        read_table(tmp_path / "t")


def test_files_must_agree(save):
    first = save("y,g\n1,a\n2,b\n", "a.csv")
    assert values(read_table([first, save("g;y\n01;2,5\n", "b.csv")]))["g"] == ["a", "b", "01"]
    with pytest.raises(DataError, match=r"b\.csv.*'high' in line 2"):
        read_table([first, save("y,g\nhigh,a\n", "b.csv")])
    with pytest.raises(DataError, match=r"b\.csv.*'G', which differs only in case"):
        read_table([first, save("y,G\n1,a\n", "b.csv")], columns=["g"])


def test_a_scan_pickles_and_streams(save):
    scan = pickle.loads(pickle.dumps(scan_table(save("y;zip\n1.234;007\n"), thousands=".")))
    found = as_source(scan, "unlabeled").reduce(
        ["y", "zip"], lambda block: values(block.frame), operator.or_, text=["zip"]
    )
    assert found == {"y": [1234], "zip": ["007"]}
    with pytest.raises(DataError, match="thousands=.*scan_table"):
        as_source(scan.paths[0], "unlabeled").collect()


@pytest.mark.parametrize(
    "option",
    [{"sep": ";;"}, {"decimal": ";"}, {"header": 0}, {"encoding": "x"}, {"thousands": "x"}],
)
def test_bad_options(option):
    with pytest.raises(DataError, match=next(iter(option))):
        scan_table("data.csv", **option)


@pytest.mark.parametrize("suffix", ["parquet", "feather", "dta", "xlsx"])
def test_formats_with_types_whole_and_cut_short(tmp_path, suffix):
    if suffix != "dta":
        pytest.importorskip("openpyxl" if suffix == "xlsx" else "pyarrow")
    frame = pd.DataFrame(EXPECTED).assign(day=pd.Timestamp("2024-02-01"), z=1.234)
    path = tmp_path / f"data.{suffix}"
    {
        "parquet": lambda: frame.to_parquet(path),
        "feather": lambda: frame.to_feather(path),
        "dta": lambda: frame.to_stata(path, write_index=False, version=118),
        "xlsx": lambda: frame.to_excel(path, index=False, startrow=2, startcol=1),
    }[suffix]()
    assert values(read_table(path)) == values(frame)
    assert not isinstance(read_table(path)["town"].dtype, pd.CategoricalDtype)
    chosen = read_table(path, columns=["x", "y"], text="x", na_values=-0.25)
    assert values(chosen) == {"x": ["1", "2", "3"], "y": [1234.5, None, None]}
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=f"data.{suffix}.*cut short"):
        read_table(path)
