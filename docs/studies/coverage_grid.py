"""The guarded interval in a grid of models by designs by kinds of response, and on real judges.

    python docs/studies/coverage_grid.py [grid] [clean] [judges --data FOLDER] [--draws N]

Each sample is fitted once. A silent miss is a sample whose guarded interval misses, and whose fit
gave no warning. A refused sample counts as warned of, and has no interval. Lengths and squared
errors are over those of the labels alone. docs/accuracy.md lists the files in FOLDER.
"""

import argparse
import functools
import itertools
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import print_table, progress

from ssinference import SSATE, SSGLM, SSOLS, DataError, SSMean, SSQuantile, SSStatistic

ROWS = 1000  # in a sample
CLUSTERS = 20  # in a clustered sample
CLUSTER_SIZE = ROWS // CLUSTERS
POPULATION = 500_000
DESIGNS = ("simple", "label_prob", "label_strata", "clusters")
CONTINUOUS = ("normal", "long tail")
BINARY = ("rare", "97% judge")
RESPONSES = (*CONTINUOUS, *BINARY, "rating", "paired")
MODELS = {
    "mean": RESPONSES,
    "effect": RESPONSES,
    "slope": RESPONSES,
    "logit": ("97% judge",),
    "quantile": CONTINUOUS,
    "statistic": ("normal", "97% judge", "rating"),
    "ratio": ("normal", "97% judge", "rating"),
    "pooled": ("normal", "97% judge", "rating"),
}
JUDGES = {
    "alphafold": ("y", "y_pred"),
    "forest": ("y", "y_pred"),
    "galaxies": ("y", "y_pred"),
    "gene_expression": ("y", "y_pred"),
    "politeness": ("y", "y_pred"),
    "ballots": ("y", "y_pred"),
    "rjudge": ("label", "llm_verdict"),
    "summeval": ("human", "gpt_4o"),
    "census_disability": ("disability", "disability_pred"),
    "treecover": ("treecover", "treecover_pred"),
}


@functools.cache
def population(response):
    """Return rows in clusters. The arm is assigned to whole clusters, and the group to rows."""
    rng = np.random.default_rng(1)
    site = np.arange(POPULATION) // CLUSTER_SIZE
    x, noise, blur = rng.normal(size=(3, POPULATION))
    arm = site % 2
    latent = 0.5 * x + 0.4 * rng.normal(size=site[-1] + 1)[site] + 0.75 * noise + 0.3 * arm
    guess = 0.7 * latent + 0.45 * blur
    luck = rng.random(POPULATION)
    table = pd.DataFrame({"x": x, "arm": arm, "group": rng.integers(4, size=POPULATION)})
    if response == "normal":
        y, pred = latent + 0.5, guess + 0.5
    elif response == "long tail":
        y, pred = np.exp(latent), np.exp(guess)
    elif response == "rare":  # 4% of ones
        y = 1.0 * (latent > 1.9)
        pred = 1.0 * (luck < np.where(y, 0.75, 0.01))
    elif response == "97% judge":
        y = 1.0 * (latent > -0.3)
        pred = np.where(luck < 0.03, 1 - y, y)
    elif response == "rating":  # the judge is exact, but for 3% of rows that people rate 1
        pred = np.clip(np.round(4 + latent), 1, 5)
        y = np.where(luck < 0.03, 1, pred)
    else:  # two systems, of which one alone is right on 3% of rows
        y = 1.0 * (latent > 2.45) - (latent < -1.9)
        pred = np.where(luck < 0.9, y, rng.integers(-1, 2, POPULATION))
    return table.assign(y=y, pred=pred)


def low_share(rows, cut, sample_weight=None):
    return np.average(rows["y"].to_numpy() <= cut, weights=sample_weight)


@functools.cache
def cut(response):
    return population(response).y.quantile(0.05, "higher")


@functools.cache
def truth(model, response):
    rows = population(response)
    control, treated = rows.groupby("arm").y.mean()
    if model in ("slope", "logit"):
        family = sm.families.Binomial() if model == "logit" else None
        return sm.GLM(rows.y, sm.add_constant(rows.x), family).fit().params["x"]
    return {
        "mean": rows.y.mean(),
        "effect": treated - control,
        "ratio": treated / control,
        "quantile": rows.y.quantile(0.9),
        "statistic": low_share(rows, cut(response)),
        "pooled": rows.y[rows.group == 0].mean(),
    }[model]


def draw(response, design, labels, rng):
    """Return a table, and the options that say how its labels were drawn."""
    places = rng.integers(POPULATION, size=ROWS)
    if design == "clusters":  # half of them in each arm, with their rows labeled one by one
        sites = 2 * rng.integers(POPULATION // CLUSTER_SIZE // 2, size=CLUSTERS)
        sites += np.arange(CLUSTERS) % 2
        places = rng.permutation((sites[:, None] * CLUSTER_SIZE + np.arange(CLUSTER_SIZE)).ravel())
    rows = population(response).take(places).reset_index(drop=True)
    rows["site"] = places // CLUSTER_SIZE
    rows["stratum"] = 1 * (rows.x > 0.5)
    labeled = np.arange(ROWS) < labels
    options = {}
    if design == "label_prob":
        score = 1 + 2 * rows.stratum
        rows["p"] = labels * score / score.sum()
        labeled = rng.random(ROWS) < rows.p
        options = {"label_prob": "p"}
    elif design == "label_strata":
        labeled = rows.groupby("stratum").cumcount() < labels // 2
        options = {"label_strata": "stratum"}
    rows["y"] = rows.y.where(labeled)
    if response == "paired":
        rows["a"], rows["b"] = 1 - (-rows.y).clip(lower=0), 1 - rows.y.clip(lower=0)
    return rows, options


def build(model, response, rows, options):
    y = "I(a - b)" if response == "paired" else "y"
    if model in ("effect", "ratio"):
        predicted = {"y": "pred"}
        return SSATE.from_formula("y ~ 1", rows, treatment="arm", predicted=predicted, **options)
    if model == "slope":
        return SSOLS.from_formula("y ~ x", rows, predicted={"y": "pred"}, **options)
    if model == "logit":
        options = options | {"family": "binomial", "predicted": {"y": "pred"}}
        return SSGLM.from_formula("y ~ x", rows, **options)
    if model == "quantile":
        return SSQuantile.from_formula("y ~ pred", rows, q=0.9, **options)
    if model == "statistic":
        function = functools.partial(low_share, cut=cut(response))
        rows = rows[["y", "pred", "site", *options.values()]]
        return SSStatistic(function, rows, predicted={"y": "pred"}, reps=50, **options)
    if model == "pooled":
        options = options | {"by": "group", "pool": "slopes"}
    return SSMean.from_formula(f"{y} ~ pred", rows, **options)


def fit(model, design, response, labels, rng):
    how = ("CR3", {"groups": "site"}) if design == "clusters" else ()
    built = build(model, response, *draw(response, design, labels, rng))
    results = built.fit(*how, interval="guarded")
    if model == "ratio":
        return results.arm_means.transform(lambda mean: mean.iloc[1] / mean.iloc[0], "ratio")
    return results


def attempt(call):
    """Return a call's results, or None if it is refused, and whether the user was told anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), bool(caught)
        except DataError:
            return None, True


def generator(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def simulate(call, true_value, place, draws, name):
    """Return one cell's figures. `call` takes a generator, and `place` picks the estimate."""
    rng = generator(name)
    found = []
    for _ in range(draws):
        results, warned = attempt(functools.partial(call, rng))
        if results is not None:
            both = results, results.supervised
            found.append([[r.params.iloc[place], *r.conf_int().iloc[place], warned] for r in both])
    estimate, lower, upper, warned = np.transpose(found)
    missed = (true_value < lower[0] - 1e-12) | (true_value > upper[0] + 1e-12)
    length, own_length = np.median(upper - lower, axis=1)
    error, own_error = np.mean((estimate - true_value) ** 2, axis=1)
    with np.errstate(invalid="ignore"):  # both lengths may be infinite
        return {
            "covers": f"{100 * (1 - missed.mean()):.1f}",
            "silent misses": f"{100 * np.sum(missed & (warned[0] == 0)) / draws:.1f}",
            "warned": f"{100 * (1 - np.sum(warned[0] == 0) / draws):.0f}",
            "length": f"{length:.3g}",
            "over own": f"{length / own_length:.2f}",
            "squared error": f"{error / own_error:.2f}",
        }


def report(cells, arguments, title):
    """Simulate the cells, each of which is a name with the first arguments of `simulate`."""
    rows = []
    for name in progress([name for name in cells if arguments.only in name], title):
        figures = simulate(*cells[name], arguments.draws, name)
        rows.append([name, *figures.values()])
    print_table(["cell", *figures], rows, f"{title}, {arguments.draws} samples a cell")


def grid(arguments):
    cells = {}
    for model, design, labels in itertools.product(MODELS, DESIGNS, arguments.labels):
        for response in MODELS[model]:
            call = functools.partial(fit, model, design, response, labels)
            place = 0 if model == "pooled" else -1
            cells[f"{model}, {design}, {response}, {labels}"] = call, truth(model, response), place
    report(cells, arguments, "Simulated populations")


def judged_sample(table, labels, rng):
    rows = table.take(rng.integers(len(table), size=labels + 3000)).reset_index(drop=True)
    return rows[:labels], rows[labels:]


def fit_judge(table, labels, rng):
    model = SSMean.from_formula("y ~ pred", *judged_sample(table, labels, rng))
    return model.fit(interval="guarded")


def peer_coverage(table, labels, draws, name):
    """Return how often ppi_py's interval covers, on the samples of that cell."""
    from ppi_py import ppi_mean_ci

    rng = generator(name)
    covered = []
    for _ in range(draws):
        labeled, others = (rows.to_numpy(float) for rows in judged_sample(table, labels, rng))
        call = functools.partial(ppi_mean_ci, *labeled.T, others[:, 1], alpha=0.05)
        lower, upper = np.ravel(attempt(call)[0])
        covered.append(lower <= table.y.mean() <= upper)
    return f"{100 * np.mean(covered):.1f}"


def judges(arguments):
    cells = {}
    peer = []
    for data, labels in itertools.product(JUDGES, arguments.labels):
        table = pd.read_csv(Path(arguments.data) / f"{data}.csv")[list(JUDGES[data])].dropna()
        table = table.set_axis(["y", "pred"], axis=1)
        name = f"{data}, {labels}"
        cells[name] = functools.partial(fit_judge, table, labels), table.y.mean(), 0
        peer.append([name, peer_coverage(table, labels, arguments.draws, name)])
    report(cells, arguments, "Real judges")
    print_table(["cell", "covers"], peer, "ppi_py on the same samples")


def clean(arguments):
    """Count the plain fits of normal data that warn."""
    rows = []
    for model, labels in itertools.product(("mean", "effect", "slope"), arguments.labels):
        rows.append([model, labels])
        for design, how in ("simple", ()), ("clusters", ("cluster", {"groups": "site"})):
            rng = np.random.default_rng(2)
            tables = (draw("normal", design, labels, rng) for _ in range(arguments.draws))
            fits = (functools.partial(build(model, "normal", *each).fit, *how) for each in tables)
            rows[-1].append(f"{100 * np.mean([attempt(call)[1] for call in fits]):.1f}")
    print_table(["model", "labels", "simple", "clusters"], rows, "Clean fits that warn")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (grid, clean, judges)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--data", help="the folder of public data sets")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--labels", type=int, nargs="+", default=[60])
    parser.add_argument("--only", default="", help="the cells whose names contain this")
    given = parser.parse_args()
    for part in given.parts or ["grid", "clean"]:
        parts[part](given)
