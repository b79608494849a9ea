"""The time and memory of a mean for each of many groups, beside a pandas groupby.

python docs/studies/groups_benchmark.py
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import print_table

from ssinference import SSMean

POOLS = (None, "slopes", "shrink")


def tables(groups, rows, labels):
    """Return `labels` labeled rows in each group, and `rows` others in no order."""
    rng, n = np.random.default_rng(0), groups * labels
    group = np.concatenate([np.arange(n) % groups, rng.integers(groups, size=rows)])
    x1, x2, noise = rng.normal(size=(3, len(group)))
    table = pd.DataFrame({"g": group, "x1": x1, "x2": x2, "y": x1 + x2 + noise + np.sin(group)})
    return table[:n].copy(), table[n:].drop(columns="y")


def fit(data, pool):
    results = SSMean.from_formula("y ~ x1 + x2", *data, by="g", pool=pool).fit()
    return results.params, results.conf_int()


def speed(labels):
    data = tables(1_000, 1_000_000, labels)
    work = {"groupby": lambda: data[1].groupby("g").mean()}
    work |= {pool: lambda pool=pool: fit(data, pool) for pool in POOLS}
    best = dict.fromkeys(work, np.inf)
    for _ in range(15):  # in turns, so that a busy moment slows all alike
        for name, run in work.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    ratios = [f"{best[pool] / best['groupby']:.1f}" for pool in POOLS]
    return [labels, f"{1000 * best['groupby']:.0f} ms", *ratios]


def memory(groups):
    data, peaks = tables(groups, 10 * groups, 5), []
    for pool in POOLS:
        tracemalloc.start()
        fit(data, pool)
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()
    return [f"{groups:,}", *peaks]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ways = ["apart", "slopes", "shrink"]
    title = "Times a groupby, on 1,000 groups and a million rows"
    print_table(["labels a group", "groupby", *ways], [speed(n) for n in (10, 50)], title)
    title = "Peak MB, with 5 labeled and 10 other rows a group"
    print_table(["groups", *ways], [memory(groups) for groups in (10_000, 100_000)], title)
