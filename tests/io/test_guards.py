"""No kind of table loses rows, or gives damaged ones, in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import LABELED, UNLABELED, fit, saved

from ssinference import SSGLM, DataError, DataWarning, SSMean

ds = pytest.importorskip("pyarrow.dataset")
pytestmark = pytest.mark.usefixtures("own_folder")

ARROW_ROADS = {
    "dataset": lambda: ds.dataset("t"),
    "filtered": lambda: ds.dataset("t").filter(ds.field("g") != "east"),
    "scanner": lambda: ds.dataset("t").scanner(),
    "union": lambda: ds.dataset([ds.dataset("t")]).filter(ds.field("g") != "east"),
    "in a list": lambda: [ds.dataset("t").filter(ds.field("g") != "east")],
}


@pytest.mark.parametrize("road", ARROW_ROADS)
@pytest.mark.parametrize("lacking", ["first", "second"])
def test_a_file_that_lacks_a_column(road, lacking):
    saved(UNLABELED[:200].to_parquet(index=False), "t/a.parquet")
    column = "x" if lacking == "second" else "g"
    saved(UNLABELED[200:].drop(columns=column).to_parquet(index=False), "t/b.parquet")
    with pytest.raises(DataError, match=rf"'{column}' is missing .*b\.parquet"):
        fit(unlabeled=ARROW_ROADS[road](), formula="y ~ x + g")


@pytest.mark.parametrize("road", ARROW_ROADS)
def test_a_page_that_fails_its_checksum(road):
    pytest.importorskip("pyarrow", minversion="15")
    whole = UNLABELED.to_parquet(write_page_checksum=True, compression=None, use_dictionary=False)
    name = saved(whole, "t/a.parquet")
    assert fit(unlabeled=ARROW_ROADS[road]()) == fit()
    sound = UNLABELED.x.to_numpy()[10:14]
    Path(name).write_bytes(whole.replace(sound.tobytes(), (sound + 500).tobytes()))
    with pytest.raises(DataError, match="damaged"):
        fit(unlabeled=ARROW_ROADS[road]())


def test_two_filters_of_one_dataset_are_two_tables():
    saved(pd.concat([LABELED, UNLABELED]).to_parquet(index=False), "t/a.parquet")
    dataset, has_label = ds.dataset("t"), ds.field("y").is_valid()
    assert fit(dataset.filter(has_label), dataset.filter(~has_label)) == fit()


class Pages:
    """An iterable that is no iterator, over frames that may come only once."""

    def __init__(self, once):
        frames = [UNLABELED[:100], UNLABELED[100:250], UNLABELED[250:]]
        self.frames = iter(frames) if once else frames

    def __iter__(self):
        for frame in self.frames:  # noqa: UP028
            yield frame


def test_an_iterable_that_hides_an_iterator():
    assert fit(unlabeled=Pages(once=True)) == fit()
    pages = Pages(once=True)
    first = SSMean.from_formula("y ~ x", LABELED, pages)
    for work in (lambda: fit(unlabeled=pages), first.fit):
        with pytest.raises(DataError, match="only once"):
            work()


def test_an_iterable_that_starts_afresh():
    pages = Pages(once=False)
    SSMean.from_formula("y ~ x", LABELED, pages)
    assert fit(unlabeled=pages) == fit(unlabeled=pages) == fit()


@pytest.mark.parametrize("once", [True, False])
def test_an_iterable_serves_a_fit_of_several_passes(once):
    def params(table):
        model = SSGLM.from_formula("y ~ x", LABELED, table, auxiliary="g", family="poisson")
        return model.fit().params

    np.testing.assert_allclose(params(Pages(once)), params(UNLABELED))


@pytest.fixture
def connection():
    connection = pytest.importorskip("duckdb").connect()
    connection.from_df(LABELED[["x", "y"]].mask(LABELED.y > 4.2)).create("few")
    connection.from_df(pd.DataFrame({"x": np.linspace(2, 8, 300_500)})).create("many")
    return connection


def batches(connection):
    query = connection.table("many")
    name = "to_arrow_reader" if hasattr(type(query), "to_arrow_reader") else "fetch_arrow_reader"
    yield from getattr(query, name)(50_000)


@pytest.mark.filterwarnings("ignore:.*gaps")
def test_the_labeled_query_does_not_end_a_stream_on_its_connection(connection):
    expected = fit(connection.table("few").df(), connection.table("many").df())
    assert fit(connection.table("few"), batches(connection)) == expected


@pytest.mark.parametrize("road", [batches, lambda connection: connection.table("many")])
def test_a_query_in_a_formula_does_not_end_a_stream_in_silence(connection, road):
    def scaled(values):
        return values * connection.sql("SELECT 2").fetchall()[0][0]

    # Which of the two it is depends on the version of DuckDB.
    with pytest.raises((DataError, DataWarning), match="(?i)connection|other query"):
        SSMean.from_formula("y ~ scaled(x)", LABELED, road(connection), chunk_size=10_000).fit()
