"""Data and comparisons that the tests share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ssinference import SSATE, SSOLS, SSMean, SSQuantile

LABELED = 120
# Old versions of scipy have t quantiles of only nine digits, which every interval inherits.
_DF = np.arange(2, 300)
EXACT_QUANTILES = np.allclose(stats.t.sf(stats.t.isf(0.025, _DF), _DF), 0.025, 1e-11, 0)


def table(size=600, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.uniform(1, 5, size),
            "g": rng.choice(list("abc"), size),
            "k": rng.integers(1, 5, size),
            "t": rng.integers(2, size=size),
            "site": rng.integers(25, size=size),
            "w": rng.uniform(0.5, 3, size),
        }
    )
    signal = 2 * rows.x + np.sin(2 * rows.z) + (rows.g == "b") + rows.t * (1 + rows.x / 2)
    rows["y"] = 3 + signal + rng.normal(size=size)
    rows["y2"] = rows.z - rows.x + rng.normal(size=size)
    rows["pred"] = rows.y + rng.normal(size=size)
    return rows


def split(rows, labeled=LABELED):
    return rows.iloc[:labeled].copy(), rows.iloc[labeled:].drop(
        columns=["y", "y2"], errors="ignore"
    )


def close(actual, expected, rtol=1e-9, atol=1e-12):
    np.testing.assert_allclose(np.squeeze(actual), np.squeeze(expected), rtol=rtol, atol=atol)


def same(first, second, rtol=1e-9):
    close(first.params, second.params, rtol)
    scale = np.outer(second.bse, second.bse)
    close(first.cov_params() / scale, second.cov_params() / scale, rtol, atol=rtol)


def every_model(tables):
    yield SSMean.from_formula("y + y2 ~ x + bs(z, 4)", *tables, by="t").fit()
    yield SSMean.from_formula("y ~ 1", tables[0]).fit()
    yield SSMean.from_formula("y ~ x", tables[0], population_means={"x": 0}).fit().total(5)
    yield SSATE.from_formula("y ~ x + g", *tables, treatment="t").fit()
    yield SSOLS.from_formula("y ~ x", *tables, auxiliary="pred").fit()
    yield SSQuantile.from_formula("y ~ pred", *tables, q=[0.3, 0.5]).fit()


# For tests whose few labels or odd responses rightly draw the advice to use the guarded interval.
expects_guard = pytest.mark.filterwarnings(
    "ignore:(The default interval|The variance of):ssinference.DataWarning"
)


SOURCES = ("csv", "parquet", "folder", "chunks", "iterator", "arrow", "polars", "duckdb", "dask")


def as_kind(frame, kind, folder):
    """Return a frame's rows as another kind of table; those with parts have uneven ones."""
    frame = frame.reset_index(drop=True)
    parts = [frame.iloc[:7], frame.iloc[7:250], frame.iloc[250:]]
    if kind in ("csv", "parquet"):
        getattr(frame, f"to_{kind}")(folder / f"table.{kind}", index=False)
        return folder / f"table.{kind}"
    if kind == "folder":
        (folder / "parts").mkdir(exist_ok=True)
        for number, part in enumerate(parts):
            part.to_csv(folder / "parts" / f"{number}.csv", index=False)
        return folder / "parts"
    if kind in ("frame", "chunks", "iterator"):
        return {"frame": frame, "chunks": parts, "iterator": iter(parts)}[kind]
    if kind == "arrow":
        return pytest.importorskip("pyarrow").Table.from_pandas(frame).to_reader(170)
    if kind == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=11)
    library = pytest.importorskip(kind)
    return library.from_pandas(frame).lazy() if kind == "polars" else library.from_df(frame)
