"""The time and memory of means in many groups, beside a pandas groupby.

    python docs/studies/groups_benchmark.py [part ...]

The parts are jobs, options, crossing, strata, pooling, growth and memory.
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

from ssinference import SSATE, SSMean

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


def options():
    """Compare each option with the plain fit of 200 groups on 40,000 rows, with 8,000 labels."""
    table = scattered(40_000, groups=200, clusters=2_000, labels=8_000)
    rng = np.random.default_rng(2)
    turn = table.index // 200  # of a labeled row within its group
    table = table.assign(
        x=rng.normal(size=len(table)),
        y2=table.y**2,
        guess=table.f + rng.normal(size=len(table)),
        w=rng.uniform(1, 3, len(table)),
        chance=rng.uniform(0.1, 0.3, len(table)),
        rater=rng.integers(300, size=len(table)),
        arm=turn % 2,
        half=turn // 2 % 2,
    )
    labeled = table.dropna()
    thin = table.assign(y=table.y.where((table.g > 4) | (turn == 0)))
    gappy = table.assign(f=table.f.where(table.x < 2))
    means = table.groupby("g")[["f"]].mean()

    def job(formula="y ~ f", rows=table, model=SSMean, how=None, **named):
        return lambda _: (
            model.from_formula(formula, rows, by="g", **named).fit(**how or {}).conf_int()
        )

    def clusters(groups):
        return {"cov_type": "CR3", "cov_kwds": {"groups": groups}}

    works = {
        "plain": job(),
        "a second response": job("y + y2 ~ f"),
        "a text column": job("y ~ f + k"),
        "an interaction with it": job("y ~ f * k"),
        "offset": job("y ~ x", offset="f"),
        "weights": job(weights="w"),
        "label_prob": job(label_prob="chance"),
        "label_strata": job(label_strata="half"),
        "missing": job(rows=gappy, missing="indicator"),
        "thin_groups": job(rows=thin, thin_groups="drop"),
        "population_means": job(rows=labeled, population_means=means),
        "population": job(rows=labeled, population=table),
        "population_size": job(how={"population_size": MILLION}),
        "truncate": job(how={"truncate": True}),
        "guarded": job(how={"interval": "guarded"}),
        "strata": job(how={"cov_kwds": {"strata": "k"}}),
        "CR3": job(how=clusters("item")),
        "two-way CR3": job(how=clusters(["item", "rater"])),
        "pool": job(pool="shrink"),
        "SSATE": job(model=SSATE, treatment="arm"),
        "SSATE with blocks": job(model=SSATE, treatment="arm", blocks="half"),
        "SSATE with predicted": job(model=SSATE, treatment="arm", predicted={"y": "guess"}),
    }
    times = best_times(table, list(works.values()), rounds=7)
    rows = [
        [name, f"{1000 * own:.0f}", f"{own / times[0]:.1f}"]
        for name, own in zip(works, times, strict=True)
    ]
    print_table(["option", "ms", "plain fits"], rows, "200 groups on 40,000 rows")


def crossing():
    table = scattered(400_000, groups=2_000, clusters=20_000, labels=60_000)
    works = [lambda table: table.groupby(["g", "item"]).f.agg(["mean", "var"]), clustered]
    unit, ours = best_times(table, works, rounds=5)
    row = [f"{1000 * unit:.0f}", f"{ours / unit:.1f}", f"{peak_megabytes(clustered, table):.0f}"]
    title = "2,000 groups crossed by 20,000 clusters, on 400,000 rows"
    print_table(["groupby on both, ms", "groupbys", "MB"], [row], title)


def strata():
    def stratified(table):
        return SSMean.from_formula("y ~ f", table, label_strata="g").fit().conf_int()

    rows = []
    for labels in 5_000, 20_000:
        table = scattered(100_000, groups=1_000, labels=labels)
        (seconds,) = best_times(table, [stratified], rounds=2)
        rows.append([f"{labels:,}", f"{seconds:.2f}", f"{peak_megabytes(stratified, table):.0f}"])
    print_table(["labels", "seconds", "MB"], rows, "1,000 strata of labeling, on 100,000 rows")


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
    parts = {
        part.__name__: part for part in (jobs, options, crossing, strata, pooling, growth, memory)
    }
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
