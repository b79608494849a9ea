"""A spooled stream gives the same rows on every pass, or says why it cannot."""

import gc
import operator
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ssinference import DataError, scan_table
from ssinference.io.sources import as_source
from ssinference.io.streams import spooled

TABLE = pd.DataFrame({"x": np.arange(90.0), "g": list("abc") * 30, "z": 1})


def stream():
    return spooled(as_source((TABLE[at : at + 30] for at in (0, 30, 60)), "unlabeled"))


def rows_of(source, columns, **options):
    found = source.reduce(columns, lambda block: [block.frame], operator.iadd, **options)
    return pd.concat(found, ignore_index=True)


def test_later_passes_repeat_the_first():
    source = stream()
    assert not source.one_shot
    for columns, size in ((["g", "x"], 7), (["g", "x"], None), (["x", "g"], 4), (["x"], 50)):
        assert rows_of(source, columns, chunk_size=size).equals(TABLE[columns])
    assert source.known_rows() == 90
    with pytest.raises(DataError, match="'z' from the unlabeled table.*only once"):
        rows_of(source, ["x", "z"])


def test_a_table_that_can_be_read_again_is_not_copied():
    source = as_source([TABLE], "unlabeled")
    assert spooled(source) is source


def test_a_pass_that_is_given_up_loses_no_rows():
    source = stream()
    with pytest.raises(ZeroDivisionError):
        source.reduce(["x"], lambda block: 1 / 0, operator.add, threads=False)
    assert rows_of(source, ["x"]).equals(TABLE[["x"]])


def test_a_stream_that_failed_is_not_replayed_as_if_whole():
    def failing():
        yield TABLE
        raise KeyboardInterrupt

    source = spooled(as_source(failing(), "unlabeled"))
    with pytest.raises(KeyboardInterrupt):
        rows_of(source, ["x"])
    with pytest.raises(DataError, match="first reading failed"):
        rows_of(source, ["x"])


def test_the_rows_are_on_disk_until_the_source_goes():
    chunks = (pd.DataFrame({"x": np.ones(50_000)}) for _ in range(100))
    source = spooled(as_source(chunks, "unlabeled"))
    tracemalloc.start()
    totals = [source.reduce(["x"], lambda b: b.frame["x"].sum(), operator.add) for _ in range(2)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert totals == [5e6, 5e6]
    assert peak < 10e6  # the rows take 40 MB
    file = source._file
    del source
    gc.collect()
    assert file.closed


def test_sources_name_their_files(tmp_path):
    files = [tmp_path.resolve() / name for name in ("a.csv", "b.csv")]
    for file in files:
        TABLE.to_csv(file, index=False)
    expected = tuple(map(str, files))
    for table in (tmp_path, f"{tmp_path}/./*.csv", files, [scan_table(files[0]), TABLE, files[1]]):
        assert as_source(table, "unlabeled").paths == expected
    assert as_source(TABLE, "unlabeled").paths == ()
    source = spooled(as_source(iter(files), "unlabeled"))
    rows_of(source, ["x"])
    assert source.paths == expected
