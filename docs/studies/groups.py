"""Means in many groups with few labels each, and rankings, on real populations.

    python docs/studies/groups.py [areas] [unlabeled] [published] [ranks] --data FOLDER [--reps N]

Rows are drawn with replacement from a table that is labeled in full, whose own means are the truth.
"""

import argparse
import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import mean_and_error, plus_minus, print_table, progress, ratio_and_error, triples
from populations import population

from ssinference import DataWarning, SSMean

LABELS, UNLABELED = (4, 10), 100  # in each group
WAYS = {"apart": None, "slopes": "slopes", "shrink": "shrink"}
ALONE, POOLED_ALONE = "labels alone", "labels alone, with a pooled variance"
POINTS = {"model_a": 1.0, "model_b": 0.0, "tie": 0.5, "tie_bothbad": 0.5}

# The estimate and g-variance of areas A and B: Hill, Massey and Mandallaz (2021), page 18.
GRISONS = {
    "PSMALL, published": ((393.9713, 1308.117), (419.6416, 1259.472)),
    "EXTPSYNTH, published": ((391.9356, 1017.633), (419.7231, 1019.191)),
}
# The first six counties under Battese, Harter and Fuller's model, as the R package fastsae prints.
CORN = 122.5825, 123.5274, 113.0343, 114.9901, 137.2660, 108.9807


def battles(data):
    """Return two rows a battle, each with one model's points from people and from two judges."""
    table = pd.read_csv(data / "arena.csv")
    points = table[["winner_human", "winner_gpt4", "winner_claude3"]].map(POINTS.get)
    points.columns = ["y", "x1", "x2"]
    sides = points.assign(group=table.model_a), (1 - points).assign(group=table.model_b)
    return pd.concat(sides).rename_axis("item").sort_index(kind="stable").reset_index()


def area_populations(data):
    """Return each population with the columns group, y, x1 and x2."""

    def named(table, *columns):
        return table[list(columns)].set_axis(["group", "y", "x1", "x2"], axis=1)

    trees = pd.read_csv(data / "treecover.csv")
    trees = trees[trees.groupby("cluster").cluster.transform("size") >= 20]
    scores = pd.read_csv(data / "summeval.csv").assign(pair=lambda t: t.model + " " + t.aspect)
    people = pd.read_csv(data / "census_disability.csv")
    return {
        "tree cover": named(trees, "cluster", "treecover", "treecover_pred", "elevation_pred"),
        "earnings": named(population("census2000"), "state", "lweekinc", "educ", "exper"),
        "summaries": named(scores, "pair", "human", "gpt_4o", "gemini_pro"),
        "battles": named(battles(data), "group", "y", "x1", "x2"),
        "disability": named(people, "age", "disability", "disability_pred", "income"),
    }


def numbered(table):
    """Replace the groups by their places among the estimates."""
    return table.assign(group=pd.factorize(table.group, sort=True)[0])


def draw_within(table, rows, rng):
    """Draw as many rows from each group of a table that is sorted by group."""
    sizes = np.bincount(table.group)
    places = np.cumsum(sizes) - sizes + rng.integers(sizes, size=(rows, len(sizes)))
    return table.take(places.ravel())


def fit_ways(labeled, others, ways, *how, **options):
    """Yield the fit from the labels alone, and then each of the ways."""
    yield ALONE, SSMean.from_formula("y ~ 1", labeled, by="group").fit(*how, **options)
    for way in ways:
        model = SSMean.from_formula("y ~ x1 + x2", labeled, others, by="group", pool=WAYS[way])
        yield way, model.fit(*how, **options)


def holds(limits, truth):
    lower, upper = np.moveaxis(np.asarray(limits), -1, 0)
    return (lower <= truth + 1e-9) & (truth - 1e-9 <= upper)


def coverage(covered):
    """Write the coverage on average, and in the tenth of the groups where it is lowest."""
    each = np.sort(100 * covered.mean(axis=0))
    return f"{each.mean():.1f}", f"{each[: round(len(each) / 10)].mean():.0f}"


def area_rows(table, labels, reps, rng, title):
    """Yield a row of figures for each way."""
    truth = table.groupby("group").y.mean().to_numpy()
    found = defaultdict(list)
    guarded = defaultdict(list)
    for _ in progress(range(reps), title):
        labeled, others = (draw_within(table, rows, rng) for rows in (labels, UNLABELED))
        for way, results in fit_ways(labeled, others.drop(columns="y"), WAYS, use_t=True):
            found[way].append(triples(results))
            guarded[way].append(results.conf_int(method="guarded"))
    found = {way: np.array(each) for way, each in found.items()}
    errors = {way: np.mean((each[..., 0] - truth) ** 2, axis=1) for way, each in found.items()}
    lengths = {way: np.mean(each[..., 2] - each[..., 1]) for way, each in found.items()}
    for way, each in found.items():
        error = "1" if way == ALONE else plus_minus(*ratio_and_error(errors[way], errors[ALONE]))
        default, safer = (coverage(holds(ends, truth)) for ends in (each[..., 1:], guarded[way]))
        yield [way, error, f"{lengths[way] / lengths[ALONE]:.2f}", *default, *safer]


def areas(given):
    header = ["population", "way", "squared error", "length", "covers", "worst tenth"]
    tables = area_populations(given.data)
    for labels in LABELS:
        rows = []
        for seed, (name, table) in enumerate(tables.items()):
            table = numbered(table).sort_values("group", kind="stable")
            rng = np.random.default_rng([seed, labels])
            shown = f"{name} ({table.group.nunique()})"
            for row in area_rows(table, labels, given.reps, rng, f"{name}, {labels} labels"):
                rows.append([shown if row[0] == ALONE else "", *row])
        print_table([*header, "guarded covers", "worst tenth"], rows, f"{labels} labels a group")


def unlabeled(given):
    """Shrink with 4 labels a group, but none in a random fifth of the groups."""
    rows = []
    for seed, (name, table) in enumerate(area_populations(given.data).items()):
        table = numbered(table).sort_values("group", kind="stable")
        rng = np.random.default_rng(seed)
        truth = table.groupby("group").y.mean().to_numpy()
        covered = []
        for _ in progress(range(given.reps), f"{name}, no labels"):
            none = rng.permutation(len(truth))[: len(truth) // 5]
            labeled, others = (draw_within(table, size, rng) for size in (LABELS[0], UNLABELED))
            tables = labeled[~labeled.group.isin(none)], others.drop(columns="y")
            results = SSMean.from_formula("y ~ x1 + x2", *tables, by="group", pool="shrink").fit()
            covered.append(100 * holds(results.conf_int(), truth)[none].mean())
        rows.append([name, plus_minus(*mean_and_error(covered))])
    print_table(["population", "covers"], rows, "Groups with no label")


def with_errors(results):
    pairs = zip(results.params, results.bse, strict=True)
    return [f"{estimate:.1f} ({error:.1f})" for estimate, error in pairs]


def grisons(data):
    plots = pd.read_csv(data / "grisons.csv")
    heights = ["mean", "stddev", "max", "q75"]
    formula = "tvol ~ " + " + ".join(heights)
    rows = [
        [name, *(f"{estimate:.1f} ({variance**0.5:.1f})" for estimate, variance in figures)]
        for name, figures in GRISONS.items()
    ]
    for way, pool in ("apart", None), ("slopes", "slopes"):
        options = {"by": "smallarea", "pool": pool, "weights": "boundary_weights"}
        results = SSMean.from_formula(formula, plots, **options).fit()
        rows.append([way, *with_errors(results)[:2]])
    rows.append([POOLED_ALONE, *with_errors(results.supervised)[:2]])
    print_table(["estimator", "area A", "area B"], rows, "Grisons")
    for area in "AB":  # EXTPSYNTH has two intercepts, and weights only in the covariates' means
        plots["rest"] = plots.smallarea != area
        totals = plots[heights].mul(plots.boundary_weights, axis=0).groupby(plots.rest).sum()
        means = totals.div(plots.groupby("rest").boundary_weights.sum(), axis=0)
        options = {"by": "rest", "pool": "slopes", "population_means": means}
        results = SSMean.from_formula(formula, plots.dropna(subset="tvol"), **options).fit()
        print(f"Area {area} against the rest: {results.params.iloc[0]:.4f}\n")


def cornsoybean(data):
    segments, counties = (pd.read_csv(data / f"cornsoybean{end}.csv") for end in ("", "means"))
    means = counties.set_index("CountyIndex")[["MeanCornPixPerSeg", "MeanSoyBeansPixPerSeg"]]
    means.columns = ["CornPix", "SoyBeansPix"]
    options = {"by": "County", "population_means": means}
    shrink, slopes = (
        SSMean.from_formula("CornHec ~ CornPix + SoyBeansPix", segments, pool=pool, **options).fit()
        for pool in ("shrink", "slopes")
    )
    fits = map(with_errors, (shrink, slopes, slopes.supervised))
    columns = counties.CountyName, counties.SampSegments, [f"{mean:.1f}" for mean in CORN], *fits
    header = ["county", "segments", "published", "shrink", "slopes", POOLED_ALONE]
    print_table(header, list(zip(*columns, strict=False)), "Corn")
    print(re.search(r"Shrinkage:.*(\n .*)*", str(shrink.summary()))[0], "\n")


def published(given):
    grisons(given.data)
    cornsoybean(given.data)


def ranked_populations(data):
    """Yield a name, a table with as many rows for each item, the items drawn and those labeled."""
    scores = pd.read_csv(data / "summeval.csv")
    scores = scores.groupby(["doc", "model"])[["human", "gpt_4o", "gemini_pro"]].mean()
    scores = scores.reset_index().set_axis(["item", "group", "y", "x1", "x2"], axis=1)
    yield "summeval", numbered(scores), 100, (10, 30)
    yield "arena", numbered(battles(data)), 10_000, (500, 2_000)


def rank_rows(table, items, labels, reps, rng, title):
    """Yield a row of figures for each way. An item is an article or a battle, and is a cluster."""
    truth = table.groupby("group").y.mean()
    width = len(table) // table.item.nunique()
    first, second = np.triu_indices(len(truth), 1)
    gaps = truth.values[first] - truth.values[second]
    places = truth.rank(ascending=False).values
    found = defaultdict(list)
    for _ in progress(range(reps), title):
        drawn = rng.integers(len(table) // width, size=(items, 1)) * width + np.arange(width)
        rows = table.take(drawn.ravel()).assign(item=np.arange(items).repeat(width))
        tables = rows[: labels * width], rows[labels * width :].drop(columns="y")
        for way, results in fit_ways(*tables, ("apart", "slopes"), "CR3", {"groups": "item"}):
            sets = results.ranks()[["best", "worst"]]
            pairs = results.pairwise()[["lower", "upper"]]
            size = (sets.worst - sets.best + 1).mean()
            found[way].append([holds(sets, places).all(), holds(pairs, gaps).all(), size])
    for way, each in found.items():
        means, errors = mean_and_error(each)
        yield [way, *(f"{100 * share:.1f}" for share in means[:2]), plus_minus(means[2], errors[2])]


def ranks(given):
    rows = []
    for seed, (name, table, items, counts) in enumerate(ranked_populations(given.data)):
        for labels in counts:
            rng = np.random.default_rng([seed, labels])
            title = f"{name}, {labels:,} of {items:,}"
            for row in rank_rows(table, items, labels, given.reps, rng, title):
                rows.append([title if row[0] == ALONE else "", *row])
    header = ["labeled", "way", "all ranks held", "all differences held", "ranks in a set"]
    print_table(header, rows, "Rank sets")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (areas, unlabeled, published, ranks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--data", type=Path, required=True, help="the folder of the public files")
    parser.add_argument("--reps", type=int, default=250)
    given = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for chosen in given.parts or parts:
        parts[chosen](given)
