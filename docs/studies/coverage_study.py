"""How often each 95% interval covers, and how long it is.

    python docs/studies/coverage_study.py [paper] [real] [balance] [--reps N]

With no part named it runs them all.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from common import print_table, progress
from populations import FORMULAS, draw, population
from scipy import stats

from ssinference import DataWarning, SSMean, datasets

UNLABELED = 2000
BOOTSTRAP_DRAWS = 199
METHODS = ("sample mean", "classical", "HC3", "guarded", "bootstrap", "Wilson")


def limits(results, **how):
    return results.conf_int(**how).to_numpy()[0]


def intervals(model, responses, bootstrap, rng):
    """Return each method's interval. The sample mean's is Student's, the usual one."""
    reach = stats.t.isf(0.025, len(responses) - 1) * stats.sem(responses)
    robust = model.fit("HC3")
    found = {
        "sample mean": responses.mean() + np.array([-reach, reach]),
        "classical": limits(model.fit()),
        "HC3": limits(robust),
        "guarded": limits(robust, method="guarded"),
    }
    if bootstrap:
        found["bootstrap"] = limits(robust, method="bootstrap", reps=BOOTSTRAP_DRAWS, seed=rng)
    if np.isin(responses, (0, 1)).all():
        found["Wilson"] = limits(robust, method="wilson")
    return found


class Record:
    """Hits and lengths by method."""

    def __init__(self):
        self.hits, self.lengths = defaultdict(list), defaultdict(list)

    def add(self, found, truth):
        for method, (lower, upper) in found.items():
            self.hits[method].append(lower <= truth <= upper)
            self.lengths[method].append(upper - lower)

    def cell(self, method):
        if method not in self.hits:
            return ""
        return f"{100 * np.mean(self.hits[method]):.1f} ({np.median(self.lengths[method]):.3g})"


def paper(options):
    settings = datasets.gaussian_quadratic, datasets.heavy_tailed, datasets.poisson_counts
    rows = []
    for number, generate in enumerate(settings, 1):
        for p, n in ((5, 50), (1, 100), (10, 100), (50, 100), (10, 200), (10, 1000)):
            rng, record = np.random.default_rng([number, p, n]), Record()
            for rep in progress(range(options.reps), f"setting {number}, p = {p}, n = {n}"):
                sample = generate(nobs=n, nobs_unlabeled=UNLABELED, n_covariates=p, seed=rng)
                responses = sample.labeled["y"]
                model = SSMean(responses, sample.labeled.drop(columns="y"), sample.unlabeled)
                bootstrap = p < 50 and rep < options.bootstrap_reps
                found = intervals(model, responses.to_numpy(), bootstrap, rng.spawn(1)[0])
                record.add(found, sample.true_mean)
            rows.append([number, p, n, *map(record.cell, METHODS[:5])])
    print_table(["setting", "p", "n", *METHODS[:5]], rows, "The paper's settings")


def real(options):
    rows = []
    for number, (name, formula) in enumerate(FORMULAS.items()):
        table, response = population(name), formula.split()[0]
        for n in (50, 200, 1000):
            rng, record = np.random.default_rng([number, n]), Record()
            for rep in progress(range(options.reps), f"{name}, n = {n}"):
                labeled = draw(table, n, rng)
                model = SSMean.from_formula(formula, labeled, draw(table, UNLABELED, rng))
                bootstrap = rep < options.bootstrap_reps
                found = intervals(model, labeled[response].to_numpy(), bootstrap, rng.spawn(1)[0])
                record.add(found, table[response].mean())
            rows.append([name, n, *map(record.cell, METHODS)])
    print_table(["population", "n", *METHODS], rows, "Real populations")


def clustered_rows(rng, clusters=150, size=12):
    """Rows whose covariate and error each have half their variance between clusters."""
    group = np.repeat(np.arange(clusters), size)
    x, error = (rng.normal(size=clusters)[group] + rng.normal(size=len(group)) for _ in range(2))
    return pd.DataFrame({"g": group, "x": x, "y": x + error})


def clustered(labeled, others):
    return SSMean.from_formula("y ~ x", labeled, others).fit("CR3", {"groups": "g"})


def whole_clusters(rng):
    rows = clustered_rows(rng)
    return clustered(rows[rows.g < 50], rows[rows.g >= 50])


def uneven_clusters(rng):
    rows = clustered_rows(rng, clusters=8, size=200)
    rows = rows[rng.random(len(rows)) < 0.7**rows.g]
    chosen = rng.random(len(rows)) < 0.7
    return clustered(rows[chosen], rows[~chosen])


def curved_rows(rng, size):
    x = rng.uniform(-1, 1, size)
    return pd.DataFrame({"x": x, "y": x + 3 * x**2 + rng.normal(size=size)})


def active_labeling(rng):
    rows = curved_rows(rng, 4000)
    rows["chance"] = 0.04 + 0.12 * rows.x.abs()
    rows["y"] = rows.y.where(rng.random(len(rows)) < rows.chance)
    return SSMean.from_formula("y ~ x", rows, label_prob="chance").fit()


def survey_weights(rng):
    rows = curved_rows(rng, 8000)
    rows["weight"] = 1 / (0.2 + 0.6 * rows.x.abs())
    rows = rows[rng.random(len(rows)) < 1 / rows.weight]
    tables = rows.iloc[:400], rows.iloc[400:]
    return SSMean.from_formula("y ~ x", *tables, weights="weight").fit()


def balance(options):
    def simple(draw_x, n, p, known=None, weighted=False):
        def fit(rng):
            x = draw_x(rng, (n + UNLABELED, p))
            y = x[:n].sum(axis=1) + rng.normal(size=n)
            weights = rng.uniform(1, 3, len(x)) if weighted else None
            if known is None:
                return SSMean(y, x[:n], x[n:], weights=weights).fit()
            return SSMean(y, x[:n], population_means=[known] * p).fit()

        return fit

    def from_population(name, n):
        table = population(name)
        return lambda rng: SSMean.from_formula(
            FORMULAS[name], draw(table, n, rng), draw(table, UNLABELED, rng)
        ).fit()

    def normal(rng, size):
        return rng.normal(size=size)

    def lognormal(rng, size):
        return rng.lognormal(size=size)

    def shifted(rng, size):
        return rng.normal(size=size) + 0.2 * (np.arange(size[0]) < 200)[:, None]

    cases = {
        "normal, p = 3, n = 50": simple(normal, 50, 3),
        "normal, p = 10, n = 200": simple(normal, 200, 10),
        "lognormal, p = 5, n = 100": simple(lognormal, 100, 5),
        "normal, known means, p = 5, n = 100": simple(normal, 100, 5, 0),
        "lognormal, known means, p = 5, n = 100": simple(lognormal, 100, 5, np.exp(0.5)),
        "catholic, n = 200": from_population("catholic", 200),
        "census2000 with a spline, n = 200": from_population("census2000", 200),
        "hprice2 with a spline, n = 50": from_population("hprice2", 50),
        "whole clusters": whole_clusters,
        "`label_prob`": active_labeling,
        "`weights`": survey_weights,
        "lognormal with `weights`, p = 5, n = 100": simple(lognormal, 100, 5, weighted=True),
        "8 uneven clusters": uneven_clusters,
        "false: labeled means 0.2 higher, p = 3, n = 200": simple(shifted, 200, 3),
    }
    rows = []
    for number, (name, fit) in enumerate(cases.items()):
        rng = np.random.default_rng(number)
        fits = (fit(rng) for _ in progress(range(options.reps), name))
        pvalues, noted = np.array([(f.balance_test().pvalue, bool(f.notes)) for f in fits]).T
        shares = np.mean(pvalues < 0.05), np.mean(pvalues < 0.001), noted.mean()
        rows.append([name, *(f"{100 * share:.1f}" for share in shares)])
    print_table(["case", "p < 0.05", "p < 0.001", "any note"], rows, "The balance test")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, real, balance)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--reps", type=int, default=2500)
    parser.add_argument("--bootstrap-reps", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for chosen in arguments.parts or parts:
        parts[chosen](arguments)
