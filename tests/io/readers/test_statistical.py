"""Stata, SPSS and SAS files, with their value labels and missing codes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, values

from ssinference import DataError, DataWarning, read_table, scan_table
from ssinference.io.readers import statistical as value_labels
from ssinference.io.readers.statistical import label_set_names

pytestmark = pytest.mark.usefixtures("own_folder")
BINARY = LABELED.assign(y=(LABELED.y > 2.8).astype("int8"))


@pytest.fixture
def pyreadstat():
    return pytest.importorskip("pyreadstat")


def test_pandas_still_links_variables_to_their_labels():
    """If this fails, pandas has changed the private member that `label_set_names` reads."""
    BINARY.to_stata("a.dta", write_index=False, value_labels={"y": {0: "no", 1: "yes"}})
    with pd.read_stata("a.dta", iterator=True) as reader:
        assert list(reader.value_labels()) == ["y"]
        assert label_set_names(reader) == ["", "", "y"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels(tmp_path, monkeypatch, version):
    monkeypatch.setattr(value_labels, "CHUNK_CELLS", 1)
    path = tmp_path / "data.dta"
    frame = pd.DataFrame({"level": [2.0] * 199 + [1, np.nan], "age": [30] * 200 + [99], "s": ""})
    labels = {"level": {1: "low", 2: "high"}, "age": {99: "refused"}}
    frame.to_stata(path, write_index=False, value_labels=labels, version=version)
    found = read_table(path, na_values=99)
    assert list(found["level"].cat.categories) == ["low", "high"]
    assert values(found.tail(3)) == {
        "level": ["high", "low", None],
        "age": [30, 30, None],
        "s": [None] * 3,
    }
    with pytest.warns(DataWarning, match="Only some values of 'age'"):
        assert read_table(path)["age"].max() == 99


def write_stata(table, labels):
    table.to_stata("a.dta", write_index=False, value_labels={"y": labels})
    return "a.dta"


def write_spss(table, labels):
    pytest.importorskip("pyreadstat").write_sav(table, "a.sav", variable_value_labels={"y": labels})
    return "a.sav"


@pytest.mark.parametrize("write", [write_stata, write_spss])
class TestLabelledResponse:
    def test_codes_of_0_and_1_give_a_share(self, write):
        name = write(BINARY, {0: "wrong", 1: "right"})
        for table in (name, read_table(name), iter([name]), scan_table(name, value_labels=False)):
            assert fit(table) == fit(BINARY)

    def test_a_formula_can_name_a_label(self, write):
        name = write(BINARY, {0: "wrong", 1: "right"})
        assert fit(name, formula="I(y == 'right') ~ x") == fit(BINARY)

    def test_rows_with_no_code_are_unlabeled(self, write):
        assert fit(write(pd.concat([BINARY, UNLABELED]), {0: "no", 1: "yes"}), None) == fit(BINARY)

    def test_codes_of_1_and_2_give_no_share(self, write):
        with pytest.raises(DataError, match="text or categories"):
            fit(write(BINARY.assign(y=BINARY.y + 1), {1: "yes", 2: "no"}))


@pytest.mark.parametrize("kind", ["sav", "zsav", "por", "xpt", "xpt8", "sas7bdat"])
def test_spss_and_sas_whole_and_cut_short(pyreadstat, monkeypatch, kind):
    monkeypatch.setattr(value_labels, "CHUNK_CELLS", 1)
    table = pd.concat([LABELED] * 2).rename(columns=str.upper)
    table.iloc[3] = np.nan
    name, writer, options = {
        "zsav": ("a.zsav", "write_sav", {"compress": True}),
        "xpt": ("a.xpt", "write_xport", {"file_format_version": 5}),
        "xpt8": ("a.xpt", "write_xport", {}),
    }.get(kind, (f"a.{kind}", f"write_{kind}", {}))
    if not hasattr(pyreadstat, writer):
        pytest.skip(f"this pyreadstat has no {writer}")
    getattr(pyreadstat, writer)(table, name, **options)
    found = read_table(name, columns=["Y", "G"])
    assert values(found.round(10)) == values(table[["Y", "G"]])
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2 + 3])
    with pytest.raises(DataError, match="cut short"):
        read_table(name)


def test_spss_labels_and_missing_codes(pyreadstat):
    table = pd.DataFrame(
        {
            "size": [2, 1, 9, 3],
            "age": [30, 998, 999, 41],
            "sex": ["F", "M", "X", ""],
            "day": pd.to_datetime(["2024-02-01"] * 4),
        }
    )
    pyreadstat.write_sav(
        table,
        "a.sav",
        variable_value_labels={
            "size": {1: "small", 2: "large", 3: "unsure", 9: "refused"},
            "age": {998: "unknown", 999: "refused"},
            "sex": {"F": "female", "M": "male"},
        },
        missing_ranges={"size": [9], "age": [{"lo": 990, "hi": 999}], "sex": ["X"]},
    )
    found = read_table("a.sav", na_values="unsure")
    assert list(found["size"].cat.categories) == ["small", "large"]
    assert values(found) == {
        "size": ["large", "small", None, None],
        "age": [30, None, None, 41],
        "sex": ["female", "male", None, None],
        "day": [pd.Timestamp("2024-02-01")] * 4,
    }
    assert values(read_table("a.sav", value_labels=False))["size"] == [2, 1, None, 3]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("text", ["a", "a" * 5, "a" * 150])
def test_a_transport_file_must_end_with_a_whole_row(pyreadstat, version, text):
    table = pd.DataFrame({"X": np.arange(1.0, 48.0), "G": text})
    pyreadstat.write_xport(table, "a.xpt", file_format_version=version)
    assert values(read_table("a.xpt")) == values(table)
    whole = Path("a.xpt").read_bytes()
    header = whole.index(b"HEADER RECORD*******OBS")
    declares_rows = int(whole[header + 48 : header + 63]) > 0
    for end in range(header + 160, len(whole), 80):
        Path("a.xpt").write_bytes(whole[:end])
        if declares_rows or (end - header - 80) % (8 + len(text)):
            with pytest.raises(DataError, match="cut short"):
                read_table("a.xpt")


def test_a_transport_file_of_two_data_sets_is_refused(pyreadstat):
    pyreadstat.write_xport(pd.DataFrame({"X": [1.0, 2.0]}), "a.xpt", file_format_version=5)
    whole = Path("a.xpt").read_bytes()
    Path("a.xpt").write_bytes(whole + whole[whole.index(b"HEADER RECORD*******MEMBER") :])
    with pytest.raises(DataError, match="several data sets"):
        read_table("a.xpt")
