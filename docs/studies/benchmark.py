"""Time ssinference beside its peers, in one process, from the user's table to the interval.

    python docs/studies/benchmark.py [speed] [logistic] [growth] [memory] [parquet]

With no argument it runs every part. Each time is the best of several runs, and the contestants
take turns, so that a busy moment does not fall on one of them alone.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ssinference import SSGLM, SSMean

SPLINE = "y ~ x1 + bs(x2, 4)"
WITH_TEXT = SPLINE + " + g"
LEVELS = np.array([f"level {letter}" for letter in "abcdefgh"], dtype=object)


def table(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x1": rng.normal(size=rows), "x2": rng.uniform(size=rows)})
    frame.iloc[:2, 1] = 0, 1  # patsy refuses values outside the labeled range
    frame["g"] = LEVELS[rng.integers(8, size=rows)]
    frame["y"] = frame.x1 + np.sin(3 * frame.x2) + rng.normal(size=rows)
    return frame


def interval(formula, labeled, unlabeled, **fit):
    return SSMean.from_formula(formula, labeled, unlabeled).fit(**fit).conf_int()


def race(contestants, runs=7, patience=8.0, rest=0.2):
    """Return each contestant's best time. A slow one stops once it has used `patience` seconds."""
    times = {name: [] for name in contestants}
    for _ in range(runs):
        for name, work in contestants.items():
            if sum(times[name]) < patience:
                time.sleep(rest)  # BLAS's threads spin for a while after the last contestant
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


def report(work, times):
    ours = times.pop("ours")
    for peer, seconds in times.items():
        cells = work, peer, f"{seconds * 1e3:,.1f}", f"{ours * 1e3:,.1f}", f"{seconds / ours:.2f}"
        print("| " + " | ".join(cells) + " |", flush=True)


def formula_races(labeled, unlabeled):
    import formulaic
    import patsy

    as_objects = unlabeled.astype({"g": object})
    for work, formula, rows in (
        (f"`{SPLINE}`", SPLINE, unlabeled),
        ("the same + text, 8 levels", WITH_TEXT, unlabeled),
        ("the same, text as Python objects", WITH_TEXT, as_objects),
    ):
        terms = formula.split("~")[1]

        def with_patsy(terms=terms, rows=rows):
            info = patsy.dmatrix(terms, labeled).design_info
            return np.asarray(patsy.build_design_matrices([info], rows)[0]).mean(axis=0)

        def with_formulaic(terms=terms, rows=rows):
            spec = formulaic.model_matrix(terms, labeled, output="numpy").model_spec
            return np.asarray(spec.get_model_matrix(rows)).mean(axis=0)

        contestants = {"patsy": with_patsy, "formulaic": with_formulaic}
        contestants["ours"] = lambda formula=formula, rows=rows: interval(formula, labeled, rows)
        report(work, race(contestants))


def array_races(n, m):
    import ppi_aipw
    import ppi_py
    from ppi_py.baselines import semisupervised_mean_ci

    rng = np.random.default_rng(0)
    x, others = rng.normal(size=(n, 10)), rng.normal(size=(m, 10))
    y = x.sum(axis=1) + rng.normal(size=n)
    contestants = {
        "ppi_py `semisupervised_mean_ci`": lambda: semisupervised_mean_ci(x, y, others, 5, 0.05),
        "one read, `X.mean(axis=0)`": lambda: others.mean(axis=0),
        "one read, `X.sum()`": lambda: others.sum(),
        "ours": lambda: SSMean(y, x, others).fit().conf_int(),
    }
    report("arrays, p = 10", race(contestants))
    guess, guesses = x.sum(axis=1), others.sum(axis=1)
    contestants = {
        "ppi_py `ppi_mean_ci`": lambda: ppi_py.ppi_mean_ci(y, guess, guesses, alpha=0.05),
        "ppi_aipw `mean_inference`": lambda: ppi_aipw.mean_inference(
            y, guess, guesses, alpha=0.05, method="linear"
        ),
        "ours": lambda: SSMean(y, guess, guesses).fit().conf_int(),
    }
    report("one prediction column", race(contestants, runs=15))
    results = SSMean(y, x, others).fit("HC3")
    seconds = race({"": lambda: results.conf_int(method="bootstrap")}, runs=3)[""]
    print(f"| bootstrap, 999 draws, p = 10, HC3 | | | {seconds * 1e3:,.1f} | |", flush=True)


def fresh_process(code):
    data = "import pandas as pd; d = pd.DataFrame({'y': [1, 2, 4, 3, 6], 'x': [1, 2, 3, 4, 5]})"
    subprocess.run([sys.executable, "-W", "ignore", "-c", f"{data}\n{code}"], check=True)


def speed():
    import statsmodels.formula.api as smf

    print("| work | peer | peer, ms | ours, ms | peer / ours |\n|---|---|--:|--:|--:|")
    labeled, unlabeled = table(1000, 0), table(2_000_000, 1).drop(columns="y")
    formula_races(labeled, unlabeled)
    array_races(1000, 2_000_000)
    few = unlabeled.head(1000)
    for formula in (SPLINE, "y ~ x1 + x2"):
        contestants = {
            "`smf.ols(...).fit()`": lambda formula=formula: smf.ols(formula, labeled).fit(),
            "ours": lambda formula=formula: interval(formula, labeled, few),
        }
        report(f"n = m = 1000, `{formula}`", race(contestants, runs=200, rest=0))
    theirs = "import statsmodels.formula.api as smf; smf.ols('y ~ x', d).fit().conf_int()"
    ours = "import ssinference as ss; ss.SSMean.from_formula('y ~ x', d, d + 1).fit().conf_int()"
    contestants = {
        "`statsmodels.formula.api`": lambda: fresh_process(theirs),
        "ours": lambda: fresh_process(ours),
    }
    report("import and a first fit", race(contestants, patience=20))


def processor_time(work, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def logistic():
    """Time 30 regressors, 1,000 labels and a million other rows, in seconds of processor time."""
    import ppi_py

    rng = np.random.default_rng(0)
    n = 1_000
    x = rng.normal(size=(1_001_000, 30))
    chance = 1 / (1 + np.exp(-0.2 * x.sum(axis=1) - 1.5 * rng.normal(size=len(x))))
    y = 1.0 * (rng.random(len(x)) < chance)
    verdict = np.where(rng.random(len(x)) < 0.1, 1 - y, y)
    names = [f"x{index}" for index in range(30)]
    formula = "y ~ " + " + ".join(names)
    design = np.column_stack([np.ones(len(x)), x])
    print("| guess | given as | ppi_py, s | ours, s | ppi_py / ours |\n|---|---|--:|--:|--:|")
    for kind, guess in (("a probability", chance), ("a 0/1 verdict", verdict)):
        arrays = design[:n], y[:n], guess[:n], design[n:], guess[n:]
        theirs = processor_time(partial(ppi_py.ppi_logistic_ci, *arrays), runs=1)
        rows = pd.DataFrame(dict(zip(names, x.T, strict=True))).assign(y=y, pred=guess)
        for option, value in (("predicted", {"y": "pred"}), ("auxiliary", "pred")):
            work = partial(logistic_interval, formula, rows[:n], rows[n:], **{option: value})
            ours = processor_time(work, runs=2)
            cells = f"{theirs:.1f} | {ours:.2f} | {theirs / ours:.1f}"
            print(f"| {kind} | `{option}=` | {cells} |", flush=True)


def logistic_interval(*arguments, **options):
    return SSGLM.from_formula(*arguments, family="binomial", **options).fit().conf_int()


def growth():
    print("| what grows tenfold | covariance | from, ms | to, ms | ratio |\n|---|---|--:|--:|--:|")
    big, few = table(20_000_000, 1).drop(columns="y"), table(1000, 0)
    big["cluster"] = np.arange(len(big)) // 50
    many = table(1_000_000, 2).assign(cluster=lambda frame: frame.index // 10)
    few["cluster"] = few.index // 10
    clustered = {"cov_type": "CR3", "cov_kwds": {"groups": "cluster"}}
    for what, small, large in (
        ("m, from 2 million", (few, big.head(2_000_000)), (few, big)),
        ("n, from 100,000", (many.head(100_000), big.head(1000)), (many, big.head(1000))),
    ):
        for fit in ({"cov_type": "nonrobust"}, {"cov_type": "HC3"}, clustered):
            works = {
                name: lambda tables=tables, fit=fit: interval(WITH_TEXT, *tables, **fit)
                for name, tables in (("before", small), ("after", large))
            }
            before, after = race(works, runs=5).values()
            cells = f"{before * 1e3:,.0f} | {after * 1e3:,.0f} | {after / before:.1f}"
            print(f"| {what} | {fit['cov_type']} | {cells} |", flush=True)


def memory():
    labeled, unlabeled = table(1000, 0), table(20_000_000, 1)
    interval(WITH_TEXT, labeled, unlabeled.head(10))
    tracemalloc.start()
    interval(WITH_TEXT, labeled, unlabeled)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"20 million rows in memory: {peak / 1e6:.0f} MB allocated beyond the input, at most")


IN_CHILD = """
import sys, time
from ssinference import SSMean
start = time.perf_counter()
results = SSMean.from_formula(sys.argv[1], sys.argv[2], sys.argv[3]).fit()
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(f"{results.nobs_unlabeled:,} rows: {seconds:.1f} s, {int(peak) * 1024 / 1e6:.0f} MB resident")
"""


def parquet():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        rows, labeled = Path(folder, "rows"), Path(folder, "labeled.parquet")
        rows.mkdir()
        table(1000, 0).to_parquet(labeled)
        for part in range(20):
            table(5_000_000, part + 1).drop(columns="y").to_parquet(rows / f"{part:02}.parquet")
        subprocess.run([sys.executable, "-c", IN_CHILD, WITH_TEXT, labeled, rows], check=True)
        for workers in (1, 2):
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
                work = {"": lambda: interval(WITH_TEXT, labeled, dd.read_parquet(rows))}
                seconds = race(work, runs=2, patience=60)[""]
            print(f"the same on Dask with {workers} worker process(es): {seconds:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, logistic, growth, memory, parquet)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
        print()
