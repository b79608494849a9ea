"""Means and quantiles beside ppi_py's, and what a learner adds.

    python docs/studies/means_and_quantiles.py [peers] [learner] [--reps N]

Each population's prediction comes from boosted trees fitted once to a third of its rows, which are
then set aside. Both packages get the same prediction column and the same draws.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import ppi_py
from common import plus_minus, print_table, progress, ratio_and_error, scores, triples
from populations import draw, with_prediction
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from ssinference import DataError, DataWarning, SSMean, SSQuantile

LABELED, UNLABELED = 200, 2000

# Population, response, and the estimands.
CASES = (
    ("catholic", "math12", ("mean", "quantile")),
    ("401ksubs", "nettfa", ("mean", "quantile")),
    ("randhie", "mdvis", ("mean", "quantile")),
    ("anes96", "vote", ("mean",)),
    ("census2000", "lweekinc", ("mean", "quantile")),
)
SEEDS = (0, 2, 5, 7, 9)


def true_values(estimand, table):
    if estimand == "mean":
        return pd.Series({"mean": table.y.mean()})
    return pd.Series({"median": np.quantile(table.y, 0.5, method="inverted_cdf")})


def fit_ours(estimand, labeled, unlabeled):
    if estimand == "mean":
        return SSMean.from_formula("y ~ pred", labeled, unlabeled).fit("HC3")
    return SSQuantile.from_formula("y ~ pred", labeled, unlabeled).fit()


def fit_ppi(estimand, labeled, unlabeled):
    data = labeled.y.to_numpy(), labeled.pred.to_numpy(), unlabeled.pred.to_numpy()
    data += (0.5,) * (estimand == "quantile")
    grid = {"exact_grid": True} if estimand == "quantile" else {}
    estimate = getattr(ppi_py, f"ppi_{estimand}_pointestimate")(*data, **grid)
    try:
        lower, upper = getattr(ppi_py, f"ppi_{estimand}_ci")(*data, alpha=0.05, **grid)
    except IndexError:  # it accepted no value of the quantile: an empty interval
        lower = upper = np.nan
    return np.column_stack([np.ravel(values) for values in (estimate, lower, upper)])


def compare(estimand, table, rng, label, reps):
    truth, found, failures = (
        true_values(estimand, table),
        defaultdict(list),
        defaultdict(int),
    )
    for _ in progress(range(reps), label):
        tables = draw(table, LABELED, rng), draw(table, UNLABELED, rng)
        try:
            ours = fit_ours(estimand, *tables)
        except DataError:
            failures["ours"] += 1
            continue
        theirs = fit_ppi(estimand, *tables)
        if np.isnan(theirs).any():
            failures["ppi_py"] += 1
        found["labels"].append(triples(ours.supervised))
        found["ppi"].append(theirs)
        found["ours"].append(triples(ours))
    labels, ppi, ours = (scores(found[key], truth.to_numpy()) for key in ("labels", "ppi", "ours"))
    for index, name in enumerate(truth.index):
        row = [name] + [f"{s[0][index]:.1f} ({s[1][index]:.3g})" for s in (labels, ppi, ours)]
        row.append(f"{ours[2][:, index].mean():.3g}")
        row += [
            plus_minus(*ratio_and_error(ours[2][:, index], s[2][:, index])) for s in (labels, ppi)
        ]
        yield [*row, ", ".join(f"{who} {count}" for who, count in failures.items())]


def peers(reps):
    rows = defaultdict(list)
    for number, (name, response, estimands) in zip(SEEDS, CASES, strict=True):
        table = with_prediction(name, response)
        for estimand in estimands:
            rng, label = np.random.default_rng(number), f"{name}, {response}"
            cells = compare(estimand, table, rng, f"{label}, {estimand}", reps)
            rows[estimand] += [[label, *row] for row in cells]
    header = ["population", "estimate", "labels only", "ppi_py", "ours", "our squared error"]
    for estimand, table in rows.items():
        print_table([*header, "over labels only's", "over ppi_py's", "failed"], table, estimand)


def print_against_first(found, baseline, truth, column, title):
    errors, rows = scores(found[baseline], truth)[2], []
    for name, values in found.items():
        coverage, length, squares = scores(values, truth)
        ratio = "1" if name == baseline else plus_minus(*ratio_and_error(squares, errors))
        rows.append([name, f"{coverage:.1f}", f"{length:.3g}", ratio])
    print_table([column, "coverage", "length", f"squared error over {baseline}'s"], rows, title)


def learner(reps):
    rng, found = np.random.default_rng(0), defaultdict(list)
    trees = HistGradientBoostingRegressor(
        max_iter=40, learning_rate=0.25, max_leaf_nodes=12, min_samples_leaf=8
    )
    for _ in progress(range(reps // 2), "a surface with interactions"):
        x = rng.uniform(-1, 1, (500 + UNLABELED, 4))
        y = x[:, 0] + 3 * x[:, 0] * x[:, 1] + 2 * np.sign(x[:, 1]) * x[:, 2]
        y = y[:500] + 0.5 * rng.normal(size=500)
        for name, model in {"linear": None, "boosted": trees, "constant": DummyRegressor()}.items():
            found[name].append(triples(SSMean(y, x[:500], x[500:], learner=model).fit("HC3"))[0])
    print_against_first(found, "linear", 0, "learner", "A surface with interactions, n = 500")
    found = defaultdict(list)
    for _ in progress(range(reps // 2), "p > n"):
        factors = rng.normal(size=(2100, 3))
        x = np.repeat(factors, 70, axis=1) + rng.normal(size=(2100, 210))
        y = factors[:100].sum(axis=1) + rng.normal(size=100)
        fit = SSMean(y, x[:100], x[100:], learner=RidgeCV(np.logspace(0, 4, 9))).fit()
        found["labels only"].append(triples(fit.supervised)[0])
        found["ridge"].append(triples(fit)[0])
    print_against_first(found, "labels only", 0, "learner", "p = 210, n = 100")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, learner)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for chosen in arguments.parts or parts:
        parts[chosen](arguments.reps)
