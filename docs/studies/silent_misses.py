"""How often the guarded interval covers, and how often a default fit misses with no warning.

    python docs/studies/silent_misses.py [PART ...] [--data FOLDER]

The parts are made, combinations, clean, judges and verdicts. The last two need the folder of public
data sets that docs/accuracy.md lists. Every cell gets the same number of samples, `--reps`. A
sample that is refused counts as warned of, and has no interval.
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
from combinations import COMBINATIONS, Trial
from common import print_table, progress, scores, triples

from ssinference import SSATE, SSGLM, SSOLS, DataError, DataWarning, SSMean, SSQuantile

UNLABELED = 3000
OUTCOMES = ["default", "guarded", "advised", "warned", "refused", "length"]
CLUSTER = 20  # rows, of which a quarter are labeled
RESPONSES = ("normal", "skewed", "zero-inflated", "rare", "97% judge", "97% exact")
BINARY = ("rare", "97% judge")
SETTINGS = (
    *(
        ("mean", design)
        for design in ("simple", "known means", "weights", "label_prob", "clusters")
    ),
    *(("effect", design) for design in ("simple", "clusters")),
    *(("slope", design) for design in ("simple", "label_prob", "clusters")),
    ("logistic", "simple"),
    ("quantile", "simple"),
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
VERDICT_JUDGES = ("alphafold", "forest", "galaxies", "politeness", "rjudge", "census_disability")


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


def made_trial(model, design, response, rng, n):
    tables = draw(response, design, n, rng)
    how = ("cluster", {"groups": "site"}) if design == "clusters" else ()
    name = {"mean": "y", "effect": "t[T.1]", "quantile": "y[q=0.9]"}.get(model, "x")
    return Trial(lambda: build(model, *tables).fit(*how), name, truth(model, response))


def outcome(trial):
    """Return whether each interval misses, whether the user is warned, and the guarded length.

    The advised interval is the one that the default fit's summary tells the reader to report.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = trial.fit()
        except DataError:
            return {"warned": True, "refused": True}
    default, guarded = (
        results.conf_int(method=method).loc[trial.name].to_numpy() for method in ("wald", "guarded")
    )
    with np.errstate(all="ignore"):
        advised = guarded if np.ptp(guarded) > 1.1 * np.ptp(default) else default
    intervals = {"default": default, "guarded": guarded, "advised": advised}
    misses = {
        kind: not lower - 1e-12 <= trial.truth <= upper + 1e-12
        for kind, (lower, upper) in intervals.items()
    }
    warned = any(each.category is DataWarning for each in caught)
    return misses | {"warned": warned, "refused": False, "length": np.ptp(guarded)}


def simulate(draw_trial, n, reps, name):
    """Return a row of outcomes for each sample."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {n}".encode()))
    outcomes = pd.DataFrame([outcome(draw_trial(rng, n)) for _ in range(reps)])
    outcomes = outcomes.reindex(columns=OUTCOMES).astype(float)
    return outcomes.assign(silent=(outcomes.advised == 1) & (outcomes.warned == 0))


def percent(share):
    return f"{100 * share:.1f}"


def report(cells, arguments, title):
    """Simulate the named cells at each size, and print a row for each."""
    rows = []
    chosen = [name for name in cells if arguments.only in name]
    for name in progress(chosen, title):
        rows.append([name])
        for n in arguments.sizes:
            mean = simulate(cells[name], n, arguments.reps, name).mean()
            refused = f", {100 * mean.refused:.0f} refused" if mean.refused >= 0.005 else ""
            rows[-1].append(
                f"{percent(1 - mean.guarded)} / {percent(mean.silent)} "
                f"({100 * mean.warned:.0f}{refused})"
            )
    title += ": guarded coverage / silent misses (warnings or refusals)"
    print_table(["", *(f"n = {n}" for n in arguments.sizes)], rows, title)


def made(arguments):
    cells = {}
    for (model, design), response in itertools.product(SETTINGS, RESPONSES):
        if (model, response in BINARY) not in (("logistic", False), ("quantile", True)):
            cells[f"{model}, {design}, {response}"] = functools.partial(
                made_trial, model, design, response
            )
    report(cells, arguments, "Made-up populations")


def combinations(arguments):
    report(COMBINATIONS, arguments, "Combinations")


def judged_rows(folder, name):
    table = pd.read_csv(Path(folder) / f"{name}.csv")[list(JUDGES[name])].dropna()
    return table.set_axis(["y", "pred"], axis=1)


def judges(arguments):
    from ppi_py import ppi_mean_ci

    rows = []
    for name, n in progress(list(itertools.product(JUDGES, arguments.sizes)), "real judges"):
        table = judged_rows(arguments.data, name)
        theirs = []

        def trial(rng, n, table=table, theirs=theirs):
            drawn = table.take(rng.integers(len(table), size=n + UNLABELED)).reset_index(drop=True)
            y, pred = drawn.to_numpy(float).T
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                theirs.append(np.ravel(ppi_mean_ci(y[:n], pred[:n], pred[n:], alpha=0.05)))
            model = functools.partial(SSMean.from_formula, "y ~ pred", drawn[:n], drawn[n:])
            return Trial(lambda: model().fit(), "y", table.y.mean())

        ours = simulate(trial, n, arguments.reps, name)
        lower, upper = np.array(theirs).T
        covered = np.mean((lower <= table.y.mean()) & (table.y.mean() <= upper))
        shares = [covered, 1 - ours.default.mean(), 1 - ours.guarded.mean(), ours.silent.mean()]
        longer = ours.length.median() / np.nanmedian(upper - lower)
        rows.append([name, n, *map(percent, shares), f"{longer:.2f}"])
    header = ["data", "n", "ppi_py covers", "default covers", "guarded covers", "silent misses"]
    print_table([*header, "guarded length over ppi_py's"], rows, "Real judges")


def verdicts(arguments):
    """Label 100 rows of each of the judge's verdicts, and fit with and without saying so."""
    rows = []
    for name in progress(VERDICT_JUDGES, "labels within verdicts"):
        table = judged_rows(arguments.data, name)
        table["pred"] = 1.0 * (table.pred > 0.5)
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        fits = []
        for _ in range(arguments.reps):
            drawn = table.take(rng.integers(len(table), size=UNLABELED)).reset_index(drop=True)
            within = drawn.assign(y=drawn.y.where(drawn.groupby("pred").cumcount() < 100))
            at_random = drawn.assign(y=drawn.y.where(drawn.index < 200))
            models = [
                SSMean.from_formula("y ~ 1", within),
                SSMean.from_formula("y ~ 1", within, label_strata="pred"),
                SSMean.from_formula("y ~ pred", at_random),
            ]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fits.append([triples(model.fit(interval="guarded"))[0] for model in models])
        bias = np.mean(fits, axis=0)[:, 0] - table.y.mean()
        coverage, length, _ = scores(fits, table.y.mean())
        cells = zip(bias, coverage, length, strict=True)
        rows.append([name, *("{:+.3f}, {:.1f}, {:.3f}".format(*cell) for cell in cells)])
    header = ["data", "not declared", "label_strata", "a random sample"]
    print_table(header, rows, "Labels within verdicts: bias, coverage, length")


def clean(arguments):
    """Measure the guarded interval against HC3's on normal errors."""
    rng = np.random.default_rng(2)
    for model in ("mean", "effect", "slope"):
        ratios = []
        for _ in range(arguments.reps):
            results = build(model, *draw("normal", "simple", 200, rng)).fit("HC3")
            guarded, hc3 = (np.diff(results.conf_int(method=m)) for m in ("guarded", "wald"))
            ratios.append(guarded[-1, 0] / hc3[-1, 0])
        print(f"{model}: at n = 200 the guarded interval is {np.mean(ratios):.3f} times HC3's.")


if __name__ == "__main__":
    simulated = {"made": made, "combinations": combinations, "clean": clean}
    parts = simulated | {"judges": judges, "verdicts": verdicts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--data", help="the folder of public data sets")
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 100, 300], help="of labels")
    parser.add_argument("--only", default="", help="the cells whose names contain this")
    given = parser.parse_args()
    for part in given.parts or (parts if given.data else simulated):
        parts[part](given)
