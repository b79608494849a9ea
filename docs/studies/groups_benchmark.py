"""The time and memory of means in many groups, beside a pandas groupby.

    python docs/studies/groups_benchmark.py [jobs] [pooling] [growth] [memory]

Times are processor times, as multiples of a groupby's mean and variance over the same rows.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import print_table

from ssinference import SSMean

MILLION = 1_000_000
WAYS = {"apart": None, "slopes": "slopes", "shrink": "shrink"}


def scores(group, item, labels):
    """Return a judge's score f and a factor k on every row, and y on the first `labels` rows."""
    rng = np.random.default_rng(0)
    f, noise = rng.normal(size=(2, len(group)))
    y = f + noise + np.sin(group) + np.sin(1.7 * item) / 2
    y[labels:] = np.nan
    k = np.array(list("abcd"), object)[rng.integers(4, size=len(group))]
    return pd.DataFrame({"g": group, "item": item, "f": f, "k": k, "y": y})


def leaderboard(systems=100, items=10_000):
    """Score every system on every item, and label 400 items."""
    item, system = np.divmod(np.arange(systems * items), systems)
    return scores(system, item, 400 * systems)


def scattered(rows=MILLION, groups=100, clusters=50_000, labels=30_000):
    """Put each row in a group and a cluster at random, with as many labels in each group."""
    rng = np.random.default_rng(1)
    group = rng.integers(groups, size=rows)
    group[:labels] = np.arange(labels) % groups
    return scores(group, rng.integers(clusters, size=rows), labels)


def fit(table, formula="y ~ f", pool=None):
    return SSMean.from_formula(formula, table, by="g", pool=pool).fit().conf_int()


def fit_with_factor(table):
    return fit(table, "y ~ f + k")


def clustered(table):
    return SSMean.from_formula("y ~ f", table, by="g").fit("CR3", {"groups": "item"})


def ranked(table):
    results = clustered(table)
    results.ranks(method="guarded")
    return results


def summarised(table):
    return str(ranked(table).summary())


def groupby(table):
    return table.groupby("g").f.agg(["mean", "var"])


def best_times(table, works, rounds):
    """Time the works in turns, so that a busy moment slows all alike."""
    times = np.empty((rounds, len(works)))
    for turn in np.ndindex(times.shape):
        start = time.process_time()
        works[turn[1]](table)
        times[turn] = time.process_time() - start
    return times.min(axis=0)


def peak_megabytes(work, table):
    tracemalloc.start()
    work(table)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def jobs():
    thousand_groups = scattered(groups=1_000)
    rows = []
    for name, table, work in (
        ("100 systems on 10,000 items: fit, ranks and summary", leaderboard(), summarised),
        ("100 groups crossed by 50,000 clusters: fit and ranks", scattered(), ranked),
        ("1,000 groups, y ~ f + k", thousand_groups, fit_with_factor),
        ("1,000 groups, y ~ f", thousand_groups, fit),
    ):
        unit, ours = best_times(table, [groupby, work], rounds=7)
        megabytes = peak_megabytes(work, table)
        rows.append([name, f"{1000 * unit:.0f}", f"{ours / unit:.1f}", f"{megabytes:.0f}"])
    print_table(["job", "groupby, ms", "groupbys", "MB"], rows, "A million rows")


def pooling():
    rows = []
    for labels in 10, 50:
        table = scattered(groups=1_000, labels=1_000 * labels)
        works = [partial(fit, pool=pool) for pool in WAYS.values()]
        unit, *ours = best_times(table, [groupby, *works], rounds=7)
        rows.append([labels, *(f"{seconds / unit:.1f}" for seconds in ours)])
    print_table(["labels a group", *WAYS], rows, "Groupbys, for 1,000 groups in a million rows")


def growth():
    """Compare each job with one that has a tenth of something."""
    tenth = MILLION // 10
    nested = scattered(groups=10_000, clusters=20, labels=200_000)
    nested["item"] += 20 * nested.g
    rows = []
    for name, work, smaller, larger in (
        ("items of a leaderboard", summarised, leaderboard(items=1_000), leaderboard()),
        ("systems of a leaderboard", clustered, leaderboard(30, 3_000), leaderboard(300, 3_000)),
        ("rows, with crossing clusters", ranked, scattered(tenth), scattered()),
        ("crossing clusters", ranked, scattered(), scattered(clusters=500_000)),
        ("groups, with clusters of their own", clustered, nested[nested.g < 1_000], nested),
        (
            "groups, y ~ f + k",
            fit_with_factor,
            scattered(tenth, groups=1_000),
            scattered(groups=10_000, labels=300_000),
        ),
    ):
        (before,), (after,) = (best_times(table, [work], rounds=3) for table in (smaller, larger))
        memory = peak_megabytes(work, larger) / peak_megabytes(work, smaller)
        rows.append([name, f"{after / before:.1f}", f"{memory:.1f}"])
    print_table(["what grows tenfold", "time", "memory"], rows, "Growth")


def memory():
    rows = []
    for groups in 10_000, 100_000:
        table = scattered(15 * groups, groups, labels=5 * groups)
        peaks = [peak_megabytes(partial(fit, pool=pool), table) for pool in WAYS.values()]
        rows.append([f"{groups:,}", *(f"{peak:.0f}" for peak in peaks)])
    print_table(["groups", *WAYS], rows, "Peak MB, with 5 labeled and about 10 other rows a group")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (jobs, pooling, growth, memory)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
