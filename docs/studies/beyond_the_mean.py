"""Means, coefficients and quantiles beside ppi_py's, and what a learner adds.

    python docs/studies/beyond_the_mean.py [peers] [useless] [learner] [--reps N]

Each population's prediction comes from boosted trees fitted once to a third of its rows, which are
then set aside. Both packages get the same prediction column and the same draws.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import patsy
import ppi_py
import statsmodels.api as sm
from common import plus_minus, print_table, progress, ratio_and_error
from populations import draw, population
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from ssinference import SSGLM, SSOLS, DataError, DataWarning, SSMean, SSQuantile

LABELED, UNLABELED = 200, 2000
FAMILIES = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson}

# Population, response, the regression's covariates, and the estimands.
CASES = (
    ("catholic", "math12", "lfaminc + female", ("mean", "ols", "quantile")),
    ("catholic", "math12 > 55", "lfaminc + female", ("logistic",)),
    ("401ksubs", "nettfa", "inc + age", ("mean", "ols", "quantile")),
    ("401ksubs", "e401k", "inc + age", ("logistic",)),
    ("401ksubs", "fsize", "inc + age", ("poisson",)),
    ("randhie", "mdvis", "lncoins + disea", ("mean", "ols", "poisson", "quantile")),
    ("randhie", "mdvis > 0", "lncoins + disea", ("logistic",)),
    ("anes96", "vote", "age + income", ("mean", "ols", "logistic")),
    ("anes96", "TVnews", "age + educ", ("poisson",)),
    ("census2000", "lweekinc", "educ + exper", ("mean", "ols", "quantile")),
)


def with_prediction(name, response):
    table = population(name).select_dtypes("number").sample(frac=1, random_state=0)
    y = table.eval(response).astype(float)
    features, third = table.drop(columns=response.split()[0]), len(table) // 3
    trees = GradientBoostingRegressor(n_estimators=60, min_samples_leaf=20, random_state=0)
    prediction = trees.fit(features[:third], y[:third]).predict(features[third:])
    return table[third:].assign(y=y[third:], pred=prediction.clip(y.min(), y.max()))


def true_values(estimand, table, terms):
    if estimand == "mean":
        return pd.Series({"mean": table.y.mean()})
    if estimand == "quantile":
        return pd.Series({"median": np.quantile(table.y, 0.5, method="inverted_cdf")})
    design = patsy.dmatrix(terms, table, return_type="dataframe")
    family = FAMILIES.get(estimand, sm.families.Gaussian)()
    return sm.GLM(table.y, design, family).fit().params


def fit_ours(estimand, labeled, unlabeled, terms):
    tables = labeled, unlabeled
    if estimand == "mean":
        return SSMean.from_formula("y ~ pred", *tables).fit("HC3")
    if estimand == "quantile":
        return SSQuantile.from_formula("y ~ pred", *tables).fit()
    if estimand == "ols":
        return SSOLS.from_formula(f"y ~ {terms}", *tables, auxiliary="pred").fit()
    family = FAMILIES[estimand]()
    return SSGLM.from_formula(f"y ~ {terms}", *tables, auxiliary="pred", family=family).fit()


def fit_ppi(estimand, labeled, unlabeled, terms):
    y, guess, guesses = labeled.y.to_numpy(), labeled.pred.to_numpy(), unlabeled.pred.to_numpy()
    if estimand in ("mean", "quantile"):
        data = (y, guess, guesses) + (0.5,) * (estimand == "quantile")
    else:
        x, others = (
            sm.add_constant(t[terms.split(" + ")].to_numpy()) for t in (labeled, unlabeled)
        )
        data = x, y, guess, others, guesses
    grid = {"exact_grid": True} if estimand == "quantile" else {}
    estimate = getattr(ppi_py, f"ppi_{estimand}_pointestimate")(*data, **grid)
    try:
        lower, upper = getattr(ppi_py, f"ppi_{estimand}_ci")(*data, alpha=0.05, **grid)
    except IndexError:  # it accepted no value of the quantile: an empty interval
        lower = upper = np.nan
    return np.column_stack([np.ravel(values) for values in (estimate, lower, upper)])


def triples(results):
    return np.column_stack([results.params, results.conf_int()])


def scores(found, truth):
    """Return coverage, median length and the squared errors, from (estimate, lower, upper)s."""
    estimate, lower, upper = np.moveaxis(np.asarray(found), -1, 0)
    covered = (lower <= truth) & (truth <= upper)
    return 100 * covered.mean(axis=0), np.nanmedian(upper - lower, axis=0), (estimate - truth) ** 2


def compare(estimand, table, terms, rng, label, reps):
    truth, found, failures = (
        true_values(estimand, table, terms),
        defaultdict(list),
        defaultdict(int),
    )
    for _ in progress(range(reps), label):
        tables = draw(table, LABELED, rng), draw(table, UNLABELED, rng)
        try:
            ours = fit_ours(estimand, *tables, terms)
        except DataError:
            failures["ours"] += 1
            continue
        theirs = fit_ppi(estimand, *tables, terms)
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
    for number, (name, response, terms, estimands) in enumerate(CASES):
        table = with_prediction(name, response)
        for estimand in estimands:
            rng, label = np.random.default_rng(number), f"{name}, {response}"
            cells = compare(estimand, table, terms, rng, f"{label}, {estimand}", reps)
            rows[estimand] += [[label, *row] for row in cells]
    header = ["population", "estimate", "labels only", "ppi_py", "ours", "our squared error"]
    for estimand, table in rows.items():
        print_table([*header, "over labels only's", "over ppi_py's", "failed"], table, estimand)


def useless(reps):
    rng, found = np.random.default_rng(0), defaultdict(list)
    for _ in progress(range(reps), "useless auxiliary columns"):
        x, error, *noise = rng.normal(size=(7, LABELED + UNLABELED))
        rows = pd.DataFrame({"x": x, "y": x + error, **{f"z{i}": z for i, z in enumerate(noise)}})
        rows["wild"], rows["reversed"] = np.exp(2 * noise[0]), 100 * (noise[0] - rows.y)
        for auxiliary in ("z0", "z0 + z1 + z2 + z3 + z4", "wild", "reversed"):
            tables = rows[:LABELED], rows[LABELED:]
            fit = SSOLS.from_formula("y ~ x", *tables, auxiliary=auxiliary).fit()
            found[auxiliary].append(triples(fit)[1])
        found["labels only"].append(triples(fit.supervised)[1])
    print_against_first(found, "labels only", 1, "auxiliary", "The slope, with poor auxiliaries")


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
    parts = {part.__name__: part for part in (peers, useless, learner)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for chosen in arguments.parts or parts:
        parts[chosen](arguments.reps)
