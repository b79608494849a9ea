import os

# Small fits gain nothing from threads, and lose much when the machine is busy.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from samples import split, table


@pytest.fixture
def rows():
    return table()


@pytest.fixture
def tables(rows):
    return split(rows)


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
