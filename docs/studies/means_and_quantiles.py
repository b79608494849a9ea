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
    grid = {}
    if estimand == "quantile":
        data = (*data, 0.5)
        grid = {"exact_grid": True}
    estimate = getattr(ppi_py, f"ppi_{estimand}_pointestimate")(*data, **grid)
    try:
        lower, upper = getattr(ppi_py, f"ppi_{estimand}_ci")(*data, alpha=0.05, **grid)
    except IndexError:  # it accepted no value of the quantile: an empty interval
        lower = upper = np.nan
    return np.column_stack([np.ravel(values) for values in (estimate, lower, upper)])


def compare(estimand, table, rng, label, reps):
    """Yield a table's row for each estimate: labels only, ppi_py and ours on the same draws."""
    truth = true_values(estimand, table)
    intervals = defaultdict(list)
    failures = defaultdict(int)
    for _ in progress(range(reps), label):
        labeled = draw(table, LABELED, rng)
        unlabeled = draw(table, UNLABELED, rng)
        try:
            ours = fit_ours(estimand, labeled, unlabeled)
        except DataError:
            failures["ours"] += 1
            continue
        theirs = fit_ppi(estimand, labeled, unlabeled)
        if np.isnan(theirs).any():
            failures["ppi_py"] += 1
        intervals["labels"].append(triples(ours.supervised))
        intervals["ppi"].append(theirs)
        intervals["ours"].append(triples(ours))
    for index, name in enumerate(truth.index):
        row = [name]
        squares = {}
        for method, replications in intervals.items():
            coverage, length, errors = scores(replications, truth.to_numpy())
            row.append(f"{coverage[index]:.1f} ({length[index]:.3g})")
            squares[method] = errors[:, index]
        row.append(f"{squares['ours'].mean():.3g}")
        for rival in ("labels", "ppi"):
            row.append(plus_minus(*ratio_and_error(squares["ours"], squares[rival])))
        yield [*row, ", ".join(f"{who} {count}" for who, count in failures.items())]


def peers(reps):
    rows = defaultdict(list)
    for number, (name, response, estimands) in zip(SEEDS, CASES, strict=True):
        table = with_prediction(name, response)
        for estimand in estimands:
            rng = np.random.default_rng(number)
            label = f"{name}, {response}"
            cells = compare(estimand, table, rng, f"{label}, {estimand}", reps)
            rows[estimand] += [[label, *row] for row in cells]
    header = ["population", "estimate", "labels only", "ppi_py", "ours", "our squared error"]
    for estimand, table in rows.items():
        print_table([*header, "over labels only's", "over ppi_py's", "failed"], table, estimand)


def print_against_first(intervals, baseline, truth, column, title):
    errors = scores(intervals[baseline], truth)[2]
    rows = []
    for name, values in intervals.items():
        coverage, length, squares = scores(values, truth)
        ratio = "1" if name == baseline else plus_minus(*ratio_and_error(squares, errors))
        rows.append([name, f"{coverage:.1f}", f"{length:.3g}", ratio])
    print_table([column, "coverage", "length", f"squared error over {baseline}'s"], rows, title)


def learner(reps):
    rng = np.random.default_rng(0)
    intervals = defaultdict(list)
    trees = HistGradientBoostingRegressor(
        max_iter=40, learning_rate=0.25, max_leaf_nodes=12, min_samples_leaf=8
    )
    for _ in progress(range(reps // 2), "a surface with interactions"):
        x = rng.uniform(-1, 1, (500 + UNLABELED, 4))
        y = x[:, 0] + 3 * x[:, 0] * x[:, 1] + 2 * np.sign(x[:, 1]) * x[:, 2]
        y = y[:500] + 0.5 * rng.normal(size=500)
        for name, model in {"linear": None, "boosted": trees, "constant": DummyRegressor()}.items():
            intervals[name].append(
                triples(SSMean(y, x[:500], x[500:], learner=model).fit("HC3"))[0]
            )
    print_against_first(intervals, "linear", 0, "learner", "A surface with interactions, n = 500")
    intervals = defaultdict(list)
    for _ in progress(range(reps // 2), "p > n"):
        factors = rng.normal(size=(2100, 3))
        x = np.repeat(factors, 70, axis=1) + rng.normal(size=(2100, 210))
        y = factors[:100].sum(axis=1) + rng.normal(size=100)
        fit = SSMean(y, x[:100], x[100:], learner=RidgeCV(np.logspace(0, 4, 9))).fit()
        intervals["labels only"].append(triples(fit.supervised)[0])
        intervals["ridge"].append(triples(fit)[0])
    print_against_first(intervals, "labels only", 0, "learner", "p = 210, n = 100")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, learner)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for chosen in arguments.parts or parts:
        parts[chosen](arguments.reps)
