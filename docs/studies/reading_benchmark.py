"""Time the reading of files against pandas and pyarrow, and Dask against a path.

    python docs/studies/reading_benchmark.py [plain] [thousands] [timestamps] [jsonl] [dask]

The contenders take turns, and each one's best time counts. CPU time is given beside the clock's,
since it depends less on what else the machine is doing.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.csv

from ssinference import SSMean, read_table


def table(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4)).round(6), columns=["y", "x1", "x2", "x3"])
    return frame.assign(
        count=rng.integers(1000, size=rows), town=rng.choice(["north", "south", "west"], rows)
    )


def cpu_seconds():
    """Count this process and its workers."""
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def race(title, contenders, runs):
    """Print each contender's best times, and the first one's as a multiple of them."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(runs):
        for name, work in contenders.items():
            start = np.array([time.perf_counter(), cpu_seconds()])
            work()
            best[name] = np.minimum(best[name], [time.perf_counter(), cpu_seconds()] - start)
    print(title)
    for name, times in best.items():
        ratios = next(iter(best.values())) / times
        print(f"  {name:<28}{times[0]:7.3f} s {ratios[0]:5.2f}x   CPU", end="")
        print(f"{times[1]:7.3f} s {ratios[1]:5.2f}x", flush=True)


def plain(folder, rows, runs):
    path = folder / "plain.csv"
    table(rows, 0).to_csv(path, index=False)
    contenders = {
        "read_table": lambda: read_table(path),
        "pyarrow": lambda: pyarrow.csv.read_csv(path),
        "pyarrow, then to_pandas": lambda: pyarrow.csv.read_csv(path).to_pandas(),
        "pandas": lambda: pd.read_csv(path),
    }
    race("A plain CSV", contenders, runs)


def thousands(folder, rows, runs):
    path, frame = folder / "thousands.csv", table(rows, 0)
    frame.assign(x1=(frame.x1 * 1e5).map("{:,.2f}".format)).to_csv(path, index=False)
    contenders = {
        "read_table": lambda: read_table(path),
        "pandas, told the mark": lambda: pd.read_csv(path, thousands=","),
    }
    race("A CSV with thousands marks", contenders, runs)


def timestamps(folder, rows, runs):
    path, times = folder / "timestamps.csv", pd.date_range("2024", periods=rows, freq="37s")
    table(rows, 0).assign(at=times.strftime("%Y-%m-%dT%H:%M:%S")).to_csv(path, index=False)
    contenders = {
        "read_table": lambda: read_table(path),
        "pandas, told the dates": lambda: pd.read_csv(path, parse_dates=["at"]),
    }
    race("A CSV with ISO timestamps", contenders, runs)


def jsonl(folder, rows, runs):
    path = folder / "rows.jsonl"
    frame = table(rows, 0)
    frame.to_json(path, orient="records", lines=True)
    pd.testing.assert_frame_equal(read_table(path), frame, check_exact=True)
    contenders = {
        "read_table": lambda: read_table(path),
        "pandas": lambda: pd.read_json(path, lines=True),
    }
    race("JSON Lines", contenders, runs)


def dask(folder, rows, runs):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    parts, labeled = folder / "parts", table(1000, 0)
    parts.mkdir()
    for part in range(10):
        table(2 * rows, part + 1).drop(columns="y").to_parquet(parts / f"{part}.parquet")

    def fit(unlabeled):
        return SSMean.from_formula("y ~ x1 + x2 + x3 + town", labeled, unlabeled).fit()

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster):
        contenders = {
            "Dask, one worker": lambda: fit(dd.read_parquet(parts)),
            "the path": lambda: fit(parts),
        }
        race(f"A mean from {20 * rows:,} rows of Parquet", contenders, runs)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (plain, thousands, timestamps, jsonl, dask)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(studies))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=7)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(studies):
        parser.error(f"there is no part called {min(unknown)}")
    with tempfile.TemporaryDirectory() as temporary:
        for chosen in given.parts or studies:
            studies[chosen](Path(temporary), given.rows, given.runs)
