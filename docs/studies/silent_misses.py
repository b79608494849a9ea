"""How often the interval that the summary recommends misses the truth with no warning.

    python docs/studies/silent_misses.py [made] [judges] [clean] [--data FOLDER] [--reps N]

`judges` needs the folder of public data sets that docs/accuracy.md lists. Every cell gets `--reps`
samples; one that is above 5.5% then gets four times as many new ones, on which alone it is judged.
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
from scipy import stats

from ssinference import SSATE, SSGLM, SSOLS, DataError, DataWarning, SSMean, SSQuantile

SIZES = (30, 100, 300, 1000)
UNLABELED = 3000
CLUSTER = 20  # rows, of which a quarter are labeled
RESPONSES = ("normal", "skewed", "zero-inflated", "rare", "97% judge", "97% exact")
BINARY = ("rare", "97% judge")
SETTINGS = (
    ("mean", "simple", ("nonrobust", "HC3")),
    ("mean", "known means", ("nonrobust",)),
    ("mean", "weights", ("HC3",)),
    ("mean", "label_prob", ("HC3",)),
    ("mean", "clusters", ("cluster", "CR3")),
    ("effect", "simple", ("nonrobust", "HC3")),
    ("effect", "clusters", ("cluster",)),
    ("slope", "simple", ("HC0", "HC3")),
    ("slope", "label_prob", ("HC3",)),
    ("slope", "clusters", ("cluster",)),
    ("logistic", "simple", ("HC3",)),
    ("quantile", "simple", ("HC3",)),
)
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
def population(response, size=1_000_000):
    """Return rows in clusters, with an arm that is assigned to whole clusters."""
    rng = np.random.default_rng(1)
    site = np.arange(size) // CLUSTER
    x, noise, blur, extra = rng.normal(size=(4, size))
    t = rng.integers(2, size=site[-1] + 1)[site]
    latent = (0.5 * x + 0.4 * rng.normal(size=site[-1] + 1)[site] + 0.75 * noise) + 0.3 * (t - 0.5)
    guess, wrong = 0.7 * latent + 0.45 * blur, rng.random(size)
    if response == "normal":
        y, pred = latent, guess
    elif response == "skewed":
        y, pred = np.exp(latent), np.exp(guess)
    elif response == "zero-inflated":
        y, pred = (latent > 0.84) * np.exp(0.8 * extra), np.maximum(guess, 0)
    elif response == "rare":
        y = 1.0 * (latent > 1.88)
        pred = 1.0 * (wrong < np.where(y, 0.75, 0.01))
    elif response == "97% judge":
        y = 1.0 * (latent > -0.7)
        pred = np.where(wrong < 0.03, 1 - y, y)
    else:  # a transcription that is exact but for rare gross errors
        y, pred = latent, latent - (wrong < 0.03) * np.abs(2 * extra)
    return pd.DataFrame({"y": y, "pred": pred, "x": x, "t": t})


@functools.cache
def truth(model, response):
    rows = population(response)
    if model == "effect":
        return rows.y[rows.t == 1].mean() - rows.y[rows.t == 0].mean()
    if model in ("slope", "logistic"):
        family = sm.families.Binomial() if model == "logistic" else None
        return sm.GLM(rows.y, sm.add_constant(rows.x), family).fit().params["x"]
    return rows.y.quantile(0.9, "higher") if model == "quantile" else rows.y.mean()


@functools.cache
def selection(response):
    """Return the running sum of chances that are four times as high for a large x."""
    chances = np.where(population(response).x > 0.5, 4.0, 1.0)
    return np.cumsum(chances) / chances.sum(), 1 / chances


def draw(response, design, n, rng):
    """Return the labeled and the unlabeled table, and the options that describe the design."""
    whole, size, options = population(response), n + UNLABELED, {}
    places, labeled = rng.integers(len(whole), size=size), np.arange(size) < n
    if design == "clusters":
        sites = rng.integers(len(whole) // CLUSTER, size=size // CLUSTER + 1)
        count, place = n // 5, np.arange(max(len(sites), n // 5) * CLUSTER)
        places = np.resize(sites, place[-1] // CLUSTER + 1).repeat(CLUSTER) * CLUSTER
        places += place % CLUSTER
        labeled = (place // CLUSTER < count) & (place % 4 == 0)
    elif design == "weights":
        places = np.searchsorted(selection(response)[0], rng.random(size))
    rows = whole.take(places).reset_index(drop=True)
    if design == "clusters":
        rows["site"] = rows.index // CLUSTER
    elif design == "weights":
        rows["w"], options = selection(response)[1][places], {"weights": "w"}
    elif design == "label_prob":
        score = np.where(rows.pred > rows.pred.mean(), 3.0, 1.0)
        rows["p"], options = np.minimum(n * score / score.sum(), 1), {"label_prob": "p"}
        labeled = rng.random(size) < rows.p
    elif design == "known means":
        return rows[labeled], None, {"population_means": known_means(response)}
    return rows[labeled], rows[~labeled], options


@functools.cache
def known_means(response):
    return population(response)[["pred", "x"]].mean().to_dict()


def build(model, labeled, unlabeled, options):
    tables = labeled, unlabeled
    if model == "effect":
        return SSATE.from_formula("y ~ x", *tables, treatment="t", **options)
    if model == "slope":
        return SSOLS.from_formula("y ~ x", *tables, auxiliary="pred", **options)
    if model == "logistic":
        return SSGLM.from_formula("y ~ x", *tables, auxiliary="pred", family="binomial", **options)
    if model == "quantile":
        return SSQuantile.from_formula("y ~ pred", *tables, q=0.9, **options)
    return SSMean.from_formula("y ~ pred + x", *tables, **options)


def outcome(make, cov_type, target):
    """Return whether the default and the recommended interval miss, and whether a user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            clusters = {"groups": "site"} if cov_type in ("cluster", "CR3") else None
            results = make().fit(cov_type, clusters)
        except DataError:
            return np.nan, np.nan, True, np.nan
    default, guarded = (results.conf_int(method=m).to_numpy()[-1] for m in ("wald", "guarded"))
    with np.errstate(all="ignore"):
        told = guarded if np.ptp(guarded) > 1.1 * np.ptp(default) else default
    misses = [not lower - 1e-12 <= target <= upper + 1e-12 for lower, upper in (default, told)]
    return *misses, any(w.category is DataWarning for w in caught), np.ptp(told)


def simulate(sample, cov_types, target, reps, name):
    """Return, for each covariance type, an array with a row of outcomes for each sample."""

    def run(count, stage):
        rng, found = np.random.default_rng([zlib.crc32(name.encode()), stage]), []
        for _ in range(count):
            make = functools.cache(sample(rng))
            found.append([outcome(make, cov_type, target) for cov_type in cov_types])
        return np.array(found, dtype=float).transpose(1, 0, 2)

    first = run(reps, 0)
    return run(4 * reps, 1) if max(map(silent, first)) > 0.055 else first


def silent(outcomes):
    return np.mean((outcomes[:, 1] == 1) & (outcomes[:, 2] == 0))


def percent(share):
    return f"{100 * share:.1f}"


def made(arguments):
    cells = [
        (model, design, cov_types, response)
        for (model, design, cov_types), response in itertools.product(SETTINGS, RESPONSES)
        if (model, response in BINARY) not in (("logistic", False), ("quantile", True))
        and arguments.only in f"{model} {design} {response}"
    ]
    rows = []
    for model, design, cov_types, response in progress(cells, "made-up populations"):
        by_size = []
        for n in SIZES:

            def sample(rng, cell=(response, design, n), model=model):
                return functools.partial(build, model, *draw(*cell, rng))

            name, target = f"{model} {design} {response} {n}", truth(model, response)
            by_size.append(simulate(sample, cov_types, target, arguments.reps, name))
        for index, cov_type in enumerate(cov_types):
            shown = [
                f"{percent(silent(each[index]))} ({100 * each[index][:, 2].mean():.0f})"
                for each in by_size
            ]
            rows.append([model, design, cov_type, response, *shown])
    header = ["estimand", "design", "covariance", "response", *(f"n = {n}" for n in SIZES)]
    print_table(header, rows, "Silent misses, and in brackets warnings or refusals")


def judges(arguments):
    from ppi_py import ppi_mean_ci

    rows = []
    for name, n in progress(list(itertools.product(JUDGES, SIZES)), "real judges"):
        table = pd.read_csv(Path(arguments.data) / f"{name}.csv")[list(JUDGES[name])].dropna()
        table, theirs = table.set_axis(["y", "pred"], axis=1), []

        def sample(rng, table=table, n=n, theirs=theirs):
            drawn = table.take(rng.integers(len(table), size=n + UNLABELED)).reset_index(drop=True)
            y, pred = drawn.to_numpy(float).T
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                theirs.append(np.ravel(ppi_mean_ci(y[:n], pred[:n], pred[n:], alpha=0.05)))
            return functools.partial(SSMean.from_formula, "y ~ pred", drawn[:n], drawn[n:])

        target = table.y.mean()
        (ours,) = simulate(sample, ["nonrobust"], target, arguments.reps, f"{name} {n}")
        lower, upper = np.array(theirs[-len(ours) :]).T
        figures = [
            1 - np.mean((lower <= target) & (target <= upper)),
            *np.nanmean(ours[:, :3], axis=0),
            silent(ours),
        ]
        longer = np.nanmedian(ours[:, 3]) / np.nanmedian(upper - lower)
        rows.append([name, n, *map(percent, figures), f"{longer:.2f}"])
    header = ["data", "n", "ppi_py misses", "default misses", "recommended misses", "warned"]
    print_table([*header, "silent misses", "length over ppi_py's"], rows, "Real judges")


def clean(arguments):
    """Count warnings on ordinary samples, and measure the guarded interval on normal errors."""
    rows, rng = [], np.random.default_rng(2)
    settings = [s for s in SETTINGS if s[0] != "logistic"]
    for model, design, cov_types in progress(settings, "clean samples"):
        shares = []
        for n in SIZES:
            makers = (
                functools.partial(build, model, *draw("normal", design, n, rng))
                for _ in range(arguments.reps)
            )
            shares.append(np.mean([outcome(make, cov_types[0], 0)[2] for make in makers]))
        rows.append([model, design, cov_types[0], *map(percent, shares)])
    header = ["estimand", "design", "covariance", *(f"n = {n}" for n in SIZES)]
    print_table(header, rows, "Fits with a warning, on normal errors")
    ratios = []
    for _ in range(arguments.reps):
        results = build("mean", *draw("normal", "simple", 200, rng)).fit("HC3")
        guarded, hc3 = (np.ptp(results.conf_int(method=m).to_numpy()) for m in ("guarded", "wald"))
        ratios.append(guarded / hc3)
    print(f"At n = 200 the guarded interval is {np.mean(ratios):.3f} times as long as HC3's")
    print(f"(standard error {stats.sem(ratios):.4f}).")


if __name__ == "__main__":
    parts = {"made": made, "judges": judges, "clean": clean}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--data", help="the folder of public data sets")
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--only", default="", help="the made-up cells whose names contain this")
    given = parser.parse_args()
    for part in given.parts or [name for name in parts if given.data or name != "judges"]:
        parts[part](given)
