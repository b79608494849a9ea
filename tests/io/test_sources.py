"""Every kind of table gives the same rows, in order, or an error that says why not."""

import datetime
import decimal
import functools
import operator
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Binomial

from ssinference import SSATE, SSGLM, SSOLS, DataError, SSMean, SSQuantile
from ssinference.io import base
from ssinference.io.sources import as_source

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
ds = pytest.importorskip("pyarrow.dataset")
pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")
duckdb = pytest.importorskip("duckdb")
distributed = pytest.importorskip("distributed")
# The response is skewed on purpose, and here only the agreement of the sources matters.
pytestmark = pytest.mark.filterwarnings("ignore:The residuals have a long tail")


def draw(rows, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": rng.choice(["c", "a", "b"], rows),
            "site": rng.integers(30, size=rows),
            "y": x + z**2 + rng.normal(size=rows),
            "t": rng.integers(2, size=rows),
        }
    )


LABELED = draw(150, 1)
TABLE = draw(240, 2).drop(columns=["y", "t"])
PARTS = [TABLE[:100], TABLE[100:100], TABLE[100:]]


class OnlyAStream:
    def __init__(self, table):
        self.reader = table.to_reader()

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


def arrow():
    return pa.Table.from_pandas(TABLE)


KINDS = {
    "pandas": lambda folder: TABLE,
    "dict": lambda folder: {name: TABLE[name].to_numpy() for name in TABLE},
    "structured array": lambda folder: TABLE.to_records(index=False),
    "list of dicts": lambda folder: TABLE.to_dict("records"),
    "list of dicts of columns": lambda folder: [part.to_dict("list") for part in PARTS],
    "list": lambda folder: PARTS,
    "mixed list": lambda folder: [pl.from_pandas(PARTS[0]), pa.Table.from_pandas(PARTS[2])],
    "polars": lambda folder: pl.from_pandas(TABLE),
    "lazy polars": lambda folder: pl.scan_parquet(folder / "all.parquet"),
    "arrow table": lambda folder: arrow(),
    "arrow batch": lambda folder: pa.RecordBatch.from_pandas(TABLE),
    "arrow dataset": lambda folder: ds.dataset(folder / "parts"),
    "filtered dataset": lambda folder: ds.dataset(folder / "parts").filter(ds.field("site") >= 0),
    "arrow scanner": lambda folder: ds.dataset(folder / "parts").scanner(),
    "duckdb relation": lambda folder: duckdb.read_parquet(str(folder / "all.parquet")),
    "parquet": lambda folder: folder / "all.parquet",
    "feather": lambda folder: folder / "all.feather",
    "csv": lambda folder: str(folder / "all.csv"),
    "folder": lambda folder: folder / "parts",
    "glob": lambda folder: f"{folder}/parts/*.parquet",
    "dask": lambda folder: dd.from_pandas(TABLE, npartitions=10),
}
ONE_SHOT = {
    "generator": lambda folder: (part for part in PARTS),
    "list iterator": lambda folder: iter(PARTS),
    "csv chunks": lambda folder: pd.read_csv(folder / "all.csv", chunksize=100),
    "arrow reader": lambda folder: arrow().to_reader(50),
    "arrow stream": lambda folder: OnlyAStream(arrow()),
    "duckdb cursor": lambda folder: duckdb.connect().execute(f"FROM '{folder}/all.parquet'"),
}
EVERY_KIND = KINDS | ONE_SHOT


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    TABLE.to_parquet(folder / "all.parquet", row_group_size=70)
    TABLE.to_feather(folder / "all.feather")
    TABLE.to_csv(folder / "all.csv", index=False)
    (folder / "parts").mkdir()
    for number, part in enumerate(PARTS):
        part.to_parquet(folder / "parts" / f"part-{number}.parquet", index=False)
    return folder


def source(table):
    return as_source(table, "unlabeled")


def blocks(table, columns, **options):
    return source(table).reduce(columns, lambda block: [block], operator.iadd, **options)


def count(source, columns=(), **options):
    return source.reduce(columns, lambda block: len(block.frame), operator.add, **options)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_every_kind_gives_the_rows_in_order(folder, kind):
    def make():
        return EVERY_KIND[kind](folder)

    assert source(make()).columns == list(TABLE)
    assert source(make()).one_shot == (kind in ONE_SHOT)
    found = blocks(make(), ["g", "x"], chunk_size=17)
    assert all(list(block.frame) == ["g", "x"] and 0 < len(block.frame) <= 17 for block in found)
    joined = pd.concat([block.frame for block in found])
    assert joined["g"].tolist() == TABLE["g"].tolist()
    np.testing.assert_allclose(joined["x"], TABLE["x"], rtol=1e-12)
    assert count(source(make())) == len(TABLE)
    whole = source(make()).collect()
    assert whole["site"].tolist() == TABLE["site"].tolist()
    assert list(pd.Categorical(whole["g"]).categories) == ["a", "b", "c"]
    with pytest.raises(DataError, match="'X' is missing from the unlabeled table.*only in case"):
        blocks(make(), ["X"])


@pytest.mark.parametrize("kind", KINDS)
def test_tables_can_be_read_again(folder, kind):
    table = source(KINDS[kind](folder))
    assert count(table, ["x"]) == count(table, ["g"]) == len(TABLE)


def assert_used_up(first, stream):
    with pytest.raises(DataError, match="only once"):
        count(first)
    with pytest.raises(DataError, match="only once"):
        count(source(stream))


@pytest.mark.parametrize("kind", ONE_SHOT)
def test_a_stream_is_never_read_twice(folder, kind):
    stream = ONE_SHOT[kind](folder)
    first = source(stream)
    assert count(first) == len(TABLE)
    assert_used_up(first, stream)


@pytest.mark.parametrize("kind", ONE_SHOT)
def test_a_stream_is_not_read_again_after_a_pass_that_failed(folder, kind):
    stream = ONE_SHOT[kind](folder)
    first = source(stream)
    with pytest.raises(ZeroDivisionError):
        first.reduce(["x"], lambda block: 1 / 0, operator.add, threads=False)
    assert_used_up(first, stream)


@pytest.mark.parametrize("kind", ["generator", "list iterator", "arrow reader"])
def test_a_look_at_the_columns_loses_no_rows(folder, kind):
    stream = ONE_SHOT[kind](folder)
    assert source(stream).columns == list(TABLE)
    assert count(source(stream)) == len(TABLE)


def test_an_iterable_must_repeat_its_rows():
    parts = list(PARTS)
    table = source(parts)
    count(table)
    parts.pop()
    with pytest.raises(DataError, match="240 rows .* now there are 100"):
        count(table)
    with pytest.raises(DataError, match="Nothing came"):
        count(source([]))
    assert count(source([TABLE[:0]])) is None


@pytest.mark.parametrize(
    "table", [None, 3, np.ones((3, 2)), [1, 2], [[1]], pd.Series([1]), {"x": 1}]
)
def test_what_is_no_table(table):
    with pytest.raises(DataError, match="the unlabeled table"):
        count(source(table))


def test_frames_are_not_copied():
    array = np.ones((60_000, 4))
    frame = pd.DataFrame(array, columns=list("abcd"), copy=False)
    for columns in (["d", "a", "b"], ["b", "c"], list("abcd")):
        found = blocks(frame, columns, chunk_size=25_000)
        assert [block.start for block in found] == [0, 25_000, 50_000]
        assert all(np.shares_memory(b.frame[c].to_numpy(), array) for b in found for c in columns)


def test_reading_stays_just_ahead_of_the_work():
    made = []

    def chunks():
        for number in range(40):
            made.append(number)
            yield pd.DataFrame({"x": [number]})

    def lead(block):
        time.sleep(0.002)
        return made[-1] - block.frame["x"].iloc[0]

    assert source(chunks()).reduce(["x"], lead, max) <= 6


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ({"x": ["1", "oops"]}, "holds numbers in .* but text .such as 'oops'"),
        ({"x": pd.to_datetime(["2024-01-01"])}, "but dates"),
        ({"w": [1]}, "'x' is missing"),
    ],
)
def test_chunks_must_agree(tmp_path, later, message):
    parts = [pd.DataFrame(part) for part in ({"x": [1]}, {"x": [None]}, {"x": [0.5]}, later)]
    assert source(parts[:3]).collect()["x"].sum() == 1.5
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"part-{number}.parquet")
    for table in (parts, tmp_path, ds.dataset(tmp_path)):
        with pytest.raises(DataError, match=message) as caught:
            blocks(table, ["x"])
        assert ("chunk 4" if table is parts else "part-3.parquet") in str(caught.value)


def test_a_needed_name_must_be_unique():
    frame = pd.DataFrame([[1, 2, 3]], columns=["x", "x", "z"])
    assert count(source(frame), ["z"]) == 1
    with pytest.raises(DataError, match="'x' appears 2 times"):
        blocks(frame, ["x"])


def test_arrow_types(tmp_path):
    table = pa.table(
        {
            "price": [decimal.Decimal("1.10"), None],
            "day": [datetime.date(2024, 2, 1), None],
            "id": [2**53 + 1, None],
            "flag": [True, None],
            "size": pa.array(["small", "large"]).dictionary_encode(),
        }
    )
    pq.write_table(table, tmp_path / "t.parquet")
    for given in (table, tmp_path / "t.parquet", duckdb.from_arrow(table)):
        frame = source(given).collect()
        assert [frame[name].dtype.kind for name in table.column_names[:4]] == list("fMib")
        assert frame.iloc[0].tolist() == [1.1, pd.Timestamp("2024-02-01"), 2**53 + 1, True, "small"]
        assert frame.iloc[1, :4].isna().all()
    ordered = pl.DataFrame({"size": ["large"]}, schema={"size": pl.Enum(["small", "large"])})
    for given in (table, tmp_path / "t.parquet", ordered, ordered.lazy()):
        assert list(source(given).collect()["size"].cat.categories) == ["small", "large"]


def test_duckdb_names_that_differ_in_case():
    assert source(duckdb.sql('SELECT 1 AS x, 2 AS "X"')).collect(["X"])["X"].tolist() == [2]


@pytest.mark.parametrize("how", ["inner", "left", "outer"])
@pytest.mark.parametrize("condition", ["id", "items.id = scores.id"])
@pytest.mark.parametrize("name", ["x", 'a "b".c', "select"])
def test_a_joined_relation_gives_the_column_that_is_named(how, condition, name):
    items = duckdb.from_df(pd.DataFrame({"id": [1], "topic": 2})).set_alias("items")
    scores = duckdb.from_df(pd.DataFrame({"id": [1], "length": 3, name: 4})).set_alias("scores")
    joined = items.join(scores, condition, how=how)
    assert source(joined).collect([name, "topic"]).iloc[0].tolist() == [4, 2]


@pytest.mark.parametrize("kind", ["feather", "csv"])
def test_a_dataset_of_another_format(folder, kind):
    table = source(ds.dataset(folder / f"all.{kind}", format=kind))
    assert table.collect(["site", "g"]).site.tolist() == TABLE.site.tolist()


def test_hive_folders(tmp_path):
    TABLE.to_parquet(tmp_path, partition_cols=["g"])
    for table in (tmp_path, ds.dataset(tmp_path, partitioning="hive")):
        found = source(table).collect().sort_values("x")
        assert found["g"].tolist() == TABLE.sort_values("x")["g"].tolist()


def test_a_later_file_cut_short(tmp_path):
    for name in ("a.parquet", "b.parquet"):
        TABLE.to_parquet(tmp_path / name)
    tables = [tmp_path, ds.dataset(tmp_path), dd.read_parquet(tmp_path)]
    (tmp_path / "b.parquet").write_bytes((tmp_path / "b.parquet").read_bytes()[:-50])
    for table in tables:
        with pytest.raises(DataError, match=r"b\.parquet|Dask could not read"):
            blocks(table, ["x"])


@pytest.mark.parametrize("kind", ["pandas", "generator", "dask"])
def test_progress(folder, kind, capsys, monkeypatch):
    def drawn(show):
        count(source(EVERY_KIND[kind](folder)), chunk_size=50, progress=show)
        return capsys.readouterr().err

    assert drawn(True).endswith("10 partitions\n" if kind == "dask" else "240 rows\n")
    monkeypatch.setattr(base, "_QUIET_SECONDS", 0)
    assert not drawn(None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert drawn(None)
    assert not drawn(False)
    monkeypatch.setattr(base, "_QUIET_SECONDS", 60)
    assert not drawn(None)


def test_csv_needs_no_optional_library(folder):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pyarrow', 'polars', 'dask', 'duckdb']));"
        "from ssinference.io.sources import as_source;"
        "assert len(as_source(sys.argv[1], 'new').collect()) == 240"
    )
    subprocess.run([sys.executable, "-c", script, folder / "all.csv"], check=True)


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        yield client


def test_partitions_are_reduced_on_workers(client, capsys):
    found = source(dd.from_pandas(TABLE, npartitions=12)).reduce(
        ["x"], lambda block: [(os.getpid(), block.where)], operator.iadd, progress=True
    )
    assert os.getpid() not in {pid for pid, _ in found}
    assert [where for _, where in found] == [
        f"the unlabeled table (partition {number})" for number in range(12)
    ]
    assert "100% 12 partitions" in capsys.readouterr().err


def test_errors_come_back_from_workers(client):
    def refuse(block):
        raise DataError(f"No good: {block.where}")

    table = dd.from_pandas(TABLE, npartitions=3)
    with pytest.raises(DataError, match="No good.*partition"):
        source(table).reduce(["x"], refuse, operator.add)
    with pytest.raises(ValueError, match="^invalid literal"):
        source(table).reduce(["x"], lambda block: int("x"), operator.add)
    drifting = dd.from_map(
        lambda value: pd.DataFrame({"x": [value]}),
        [1, "a"],
        meta={"x": int},
        enforce_metadata=False,
    )
    with pytest.raises(DataError, match="numbers in .*partition 0.* text .*partition 1"):
        count(source(drifting), ["x"])


FORMULA = "y ~ x + bs(z, 4) + g"
MODELS = {
    "mean": lambda *tables, **options: SSMean.from_formula(FORMULA, *tables, **options),
    "by group": lambda *tables, **options: SSMean.from_formula("y ~ x", *tables, by="g", **options),
    "effect": lambda *tables, **options: SSATE.from_formula(
        "y ~ x + g", *tables, treatment="t", **options
    ),
    "ols": lambda *tables, **options: SSOLS.from_formula(
        "y ~ x + g", *tables, auxiliary="I(z**2)", **options
    ),
    "glm": lambda *tables, **options: SSGLM.from_formula(
        "t ~ x", *tables, auxiliary="z + g", family=Binomial(), **options
    ),
    "quantile": lambda *tables, **options: SSQuantile.from_formula(FORMULA, *tables, **options),
}
COVARIANCES = [
    *({"cov_type": name} for name in (None, "HC0", "HC1", "HC2", "HC3")),
    *({"cov_type": name, "cov_kwds": {"groups": "site"}} for name in ("cluster", "CR3")),
]


@functools.cache
def in_memory(model, covariance):
    return MODELS[model](LABELED, TABLE).fit(**COVARIANCES[covariance])


def assert_same(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-10)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_every_source_gives_the_same_estimate(folder, model):
    # Each model meets every source, while the covariances and chunk sizes take turns.
    for turn, kind in enumerate(EVERY_KIND, list(MODELS).index(model)):
        covariance, size = turn % len(COVARIANCES), [None, 41, 150][turn % 3]
        built = MODELS[model](LABELED, EVERY_KIND[kind](folder), chunk_size=size)
        assert_same(built.fit(**COVARIANCES[covariance]), in_memory(model, covariance))


def test_the_labeled_table_may_be_of_any_kind(tmp_path):
    # The first piece lacks the first level, which must still be the reference.
    labeled = LABELED.sort_values("g", ascending=False, ignore_index=True)
    parts = [labeled[:30], labeled[30:]]
    for number, part in enumerate(parts):
        part.to_csv(tmp_path / f"{number}.csv", index=False, sep=";", decimal=",")
        part.to_parquet(tmp_path / f"{number}.parquet")
    for table in (
        tmp_path / "*.csv",
        tmp_path / "*.parquet",
        iter(parts),
        pl.from_pandas(labeled),
        dd.from_pandas(labeled, npartitions=5),
    ):
        assert_same(MODELS["ols"](table, TABLE).fit(), in_memory("ols", 0))


def test_a_second_fit_of_a_stream_works_or_says_why_not():
    model = MODELS["mean"](LABELED, iter(PARTS))
    assert_same(model.fit(), in_memory("mean", 0))
    assert_same(model.fit(**COVARIANCES[4]), in_memory("mean", 4))
    with pytest.raises(DataError, match="iterator or stream"):
        model.fit(**COVARIANCES[5])


@pytest.mark.parametrize("model", MODELS)
def test_workers_give_the_same_estimate(client, model):
    built = MODELS[model](LABELED, dd.from_pandas(TABLE, npartitions=3))
    for covariance, options in enumerate(COVARIANCES):
        assert_same(built.fit(**options), in_memory(model, covariance))


def test_the_callers_function_reaches_the_workers(client):
    scale = 2.0

    def squash(values):
        return np.tanh(values / scale)

    formula = "y ~ squash(x) + center(z) + g"
    found = SSMean.from_formula(formula, LABELED, dd.from_pandas(TABLE, npartitions=3)).fit()
    assert_same(found, SSMean.from_formula(formula, LABELED, TABLE).fit())


def test_a_worker_is_lost_mid_run(client, tmp_path):
    marker = tmp_path / "lost"

    def work(block):
        if block.where.endswith("(partition 11)") and not marker.exists():
            marker.touch()
            os._exit(1)
        return block.frame["x"].tolist()

    found = source(dd.from_pandas(TABLE, npartitions=24)).reduce(["x"], work, operator.iadd)
    assert marker.exists()
    assert found == TABLE["x"].tolist()


def x_of(table):
    return pd.concat(block.frame for block in blocks(table, ["x"]))["x"].tolist()


def test_workers_stream_plain_parquet_files_themselves(client, folder):
    """If no files are found, Dask has changed the private members that `parquet_files` reads."""
    from ssinference.io.partitions import parquet_files

    plain = dd.read_parquet(folder / "parts")
    assert len(parquet_files(plain[["x", "g"]])) == 3
    assert_same(MODELS["mean"](LABELED, plain).fit(), in_memory("mean", 0))


@pytest.fixture(scope="module")
def twelve(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twelve")
    parts = dd.from_pandas(TABLE.rename_axis("id"), npartitions=12)
    parts.to_parquet(folder, row_group_size=8)
    return folder


DASK_READINGS = {
    "plain": dd.read_parquet,
    "pattern": lambda path: dd.read_parquet(f"{path}/*.parquet"),
    "list": lambda path: dd.read_parquet([f"{path}/part.{at}.parquet" for at in (10, 2, 11, 0)]),
    "divisions": lambda path: dd.read_parquet(path, calculate_divisions=True),
    "row groups": lambda path: dd.read_parquet(path, split_row_groups=True),
    "arrow's files": lambda path: dd.read_parquet(path, filesystem="arrow"),
    "filters": lambda path: dd.read_parquet(path, filters=[("site", ">", 9)]),
    "columns": lambda path: dd.read_parquet(path, columns=["x"]),
    "rows": lambda path: dd.read_parquet(path).query("x > 0"),
    "assigned": lambda path: dd.read_parquet(path).assign(x=1.5),
    "renamed": lambda path: dd.read_parquet(path).rename(columns={"x": "z", "z": "x"}),
    "partitions": lambda path: dd.read_parquet(path).partitions[2:],
    "sampled": lambda path: dd.read_parquet(path).sample(frac=0.5, random_state=0),
}


@pytest.mark.parametrize("way", DASK_READINGS)
def test_parquet_files_give_dasks_rows_in_dasks_order(twelve, way):
    if way == "arrow's files":
        pytest.importorskip("pyarrow", "15")  # which Dask needs for them
    table = DASK_READINGS[way](twelve)
    assert x_of(table) == table.compute()["x"].tolist()


def test_the_index_of_dasks_parquet_files_is_a_column(twelve):
    ids = pd.concat(block.frame for block in blocks(dd.read_parquet(twelve), ["id"]))
    assert ids["id"].tolist() == list(range(len(TABLE)))
