"""Regression coefficients beside the labels alone, the naive fit, ppi_py and dsl.

    python docs/studies/regression.py [PART ...] [--data FOLDER] [--reps N] [--only TEXT]

The parts are guesses, panchen, simulated, auxiliary and speed. The first two read the public files
that docs/accuracy.md lists from FOLDER. Every method gets the same draws.
"""

import argparse
import time
import tracemalloc
import warnings
import zlib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import ppi_py
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import plus_minus, print_table, progress, ratio_and_error, scores, triples
from populations import draw, with_prediction
from scipy.special import expit

from ssinference import SSGLM, SSIV, SSOLS, DataError, DataWarning

FAMILIES = {
    "ols": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
HOUSING, TREES = "income + nightlights + road_length", "elevation + population"
# File, model, response, regressors, and the columns that are predicted.
GUESSES = (
    ("housing", "ols", "price", HOUSING, "nightlights road_length"),
    ("housing", "ols", "price", HOUSING, "price"),
    ("treecover", "ols", "treecover", TREES, "treecover population"),
    ("treecover", "logistic", "I(1.0 * (treecover > 10))", TREES, "treecover population"),
    ("census_disability", "ols", "income", "age + disability", "disability"),
    ("alphafold", "logistic", "y", "phosphorylated", "y"),
    ("politeness", "logistic", "y", "hedge", "y"),
)
# Population, model, response and regressors.
AUXILIARY = (
    ("catholic", "ols", "math12", "lfaminc + female"),
    ("401ksubs", "ols", "nettfa", "inc + age"),
    ("randhie", "ols", "mdvis", "lncoins + disea"),
    ("anes96", "ols", "vote", "age + income"),
    ("census2000", "ols", "lweekinc", "educ + exper"),
    ("catholic", "logistic", "math12 > 55", "lfaminc + female"),
    ("401ksubs", "logistic", "e401k", "inc + age"),
    ("randhie", "logistic", "mdvis > 0", "lncoins + disea"),
    ("anes96", "logistic", "vote", "age + income"),
    ("401ksubs", "poisson", "fsize", "inc + age"),
    ("randhie", "poisson", "mdvis", "lncoins + disea"),
    ("anes96", "poisson", "TVnews", "age + educ"),
)
# The table in the introduction to the R package dsl.
DSL = {
    "Intercept": (2.0978, 0.3621),
    "countyWrong": (-0.2617, 0.2230),
    "prefecWrong": (-1.1162, 0.2970),
    "connect2b": (-0.0788, 0.1197),
    "prevalence": (-0.3271, 0.1520),
    "regionj": (0.1253, 0.4566),
    "groupIssue": (-2.3222, 0.3597),
}
HEADER = ["case", "coefficient", "ours", "guarded", "labels only", "naive", "ppi_py"]
HEADER += ["error over labels only's", "naive's over it", "error over ppi_py's"]


@dataclass(frozen=True)
class Case:
    """A way to draw tables and fit them, with the true coefficients."""

    label: str
    truth: pd.Series
    draw: object
    build: object
    peer: object = None


def model_of(kind, formula, **options):
    if kind == "ols":
        return lambda tables: SSOLS.from_formula(formula, *tables, **options)
    return lambda tables: SSGLM.from_formula(formula, *tables, family=FAMILIES[kind](), **options)


def ppi_of(kind, terms, response, guess):
    def fit(tables):
        labeled, unlabeled = tables
        x, others = (sm.add_constant(t[terms.split(" + ")].to_numpy(float)) for t in tables)
        y, guessed = labeled[response].to_numpy(float), labeled[guess].to_numpy(float)
        data = x, y, guessed, others, unlabeled[guess].to_numpy(float)
        lower, upper = getattr(ppi_py, f"ppi_{kind}_ci")(*data, alpha=0.05)
        return np.column_stack([(lower + upper) / 2, lower, upper])  # it is about the estimate

    return fit


def real_case(label, table, kind, formula, sizes, build, peer):
    y, x = patsy.dmatrices(formula, table, return_type="dataframe")
    truth = sm.GLM(y, x, FAMILIES[kind]()).fit(tol=1e-12).params
    return Case(label, truth, lambda rng: [draw(table, size, rng) for size in sizes], build, peer)


def compare(case, reps):
    """Yield a row for each coefficient: coverage in percent, and ratios of squared errors."""
    rng, found = np.random.default_rng(zlib.crc32(case.label.encode())), defaultdict(list)
    refused = warned = 0
    for _ in progress(range(reps), case.label):
        tables = case.draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                results = case.build(tables).fit()
            except DataError:
                refused += 1
                continue
        warned += any(each.category is DataWarning for each in caught)
        found["ours"].append(triples(results))
        found["guarded"].append(triples(results, method="guarded"))
        found["labels"].append(triples(results.supervised))
        if hasattr(results, "naive"):
            found["naive"].append(triples(results.naive))
        if case.peer is not None:
            found["ppi"].append(case.peer(tables))
    scored = {name: scores(each, case.truth.to_numpy()) for name, each in found.items()}

    def ratio(top, bottom, index):
        if top not in scored or bottom not in scored:
            return ""
        return plus_minus(*ratio_and_error(*(scored[n][2][:, index] for n in (top, bottom))))

    for index, name in enumerate(case.truth.index):
        methods = ("ours", "guarded", "labels", "naive", "ppi")
        row = [f"{scored[each][0][index]:.1f}" if each in scored else "" for each in methods]
        pairs = ("ours", "labels"), ("naive", "labels"), ("ours", "ppi")
        row += [ratio(*pair, index) for pair in pairs]
        events = f"{100 * warned / reps:.1f}, {100 * refused / reps:.1f}"
        yield [case.label * (not index), name, *row, events * (not index)]


def report(cases, arguments, title):
    rows = [row for c in cases if arguments.only in c.label for row in compare(c, arguments.reps)]
    table = pd.DataFrame(rows, columns=[*HEADER, "% warned, refused"])
    table = table.loc[:, (table != "").any()]
    print_table(list(table.columns), table.to_numpy().tolist(), title)


def guesses(arguments):
    def cases():
        for name, kind, response, terms, costly in GUESSES:
            table = pd.read_csv(arguments.data / f"{name}.csv")
            predicted = {column: f"{column}_pred" for column in costly.split()}
            formula, peer = f"{response} ~ {terms}", None
            if costly == response:  # ppi_py takes no predicted regressor
                peer = ppi_of(kind, terms, response, predicted[response])
            label = f"{name}, {kind}: {', '.join(predicted)}"
            build = model_of(kind, formula, predicted=predicted)
            yield real_case(label, table, kind, formula, (300, 10_000), build, peer)

    report(cases(), arguments, "Machine-labelled variables, n = 300 and m = 10,000")


def auxiliary(arguments):
    def cases():
        for name, kind, response, terms in AUXILIARY:
            table = with_prediction(name, response)[["y", "pred", *terms.split(" + ")]]
            formula, peer = f"y ~ {terms}", ppi_of(kind, terms, "y", "pred")
            build, label = model_of(kind, formula, auxiliary="pred"), f"{name}, {kind}: {response}"
            yield real_case(label, table, kind, formula, (200, 2_000), build, peer)

    report(cases(), arguments, "A prediction as auxiliary=, n = 200 and m = 2,000")


def instrumented(rng):
    w, z1, z2, u, e, *errors = rng.normal(size=(7, 3_300))
    d = 0.6 * (z1 + z2) + u
    y = 1 + d + 0.5 * w + u + e
    guessed = {"y_pred": 0.8 * y + 0.2 * z1 + errors[0] / 2, "d_pred": 0.8 * d + errors[1] / 4}
    rows = pd.DataFrame({"y": y, "d": d, "w": w, "z1": z1, "z2": z2, **guessed})
    return rows[:300], rows[300:]


def panel(rng):
    """Draw small firms with a slope of 3 and large ones with a slope of 1."""
    sizes = np.repeat([3, 30], [550, 55])
    firm = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    effect, (x, e, error) = rng.normal(size=len(sizes))[firm], rng.normal(size=(3, len(firm)))
    y = np.where(sizes == 3, 3, 1)[firm] * (x + effect) + effect + e
    rows = pd.DataFrame({"firm": firm, "x": x + effect, "y": y, "y_pred": 0.8 * y + error})
    return rows[:300], rows[300:]


def judged(accuracy):
    def tables(rng):
        x, z = rng.normal(size=(2, 3_100))
        y = 1.0 * (rng.random(len(x)) < expit(2 * x - 0.5))
        judge = np.where(rng.random(len(x)) < accuracy, y, 1 - y)
        rows = pd.DataFrame({"x": x, "z": z, "y": y, "y_pred": judge})
        return rows[:100], rows[100:]

    return tables


def coded(rng):
    x = 1.0 * (rng.random(3_100) < 0.3)
    guess = np.where(rng.random(len(x)) < 0.97, x, 1 - x)
    rows = pd.DataFrame({"x": x, "x_pred": guess, "y": 2 * x + rng.normal(size=len(x))})
    return rows[:100], rows[100:]


def simulated(arguments):
    def two_stage(name):
        formula, predicted = "y ~ w + [d ~ z1 + z2]", {name: f"{name}_pred"}
        build = lambda tables: SSIV.from_formula(formula, *tables, predicted=predicted)  # noqa: E731
        return Case(
            f"2SLS: {name}", pd.Series({"Intercept": 1, "w": 0.5, "d": 1}), instrumented, build
        )

    guess, steep = {"predicted": {"y": "y_pred"}}, pd.Series({"Intercept": -0.5, "x": 2})
    within = pd.Series({"x": np.average([3, 1], weights=[550 * 2, 55 * 29])})
    cases = [two_stage("y"), two_stage("d")]
    cases.append(
        Case("uneven panel: y", within, panel, model_of("ols", "y ~ x", absorb="firm", **guess))
    )
    for label, accuracy, options in [
        ("97% judge, n = 100", 0.97, guess),
        ("97% judge as auxiliary, n = 100", 0.97, {"auxiliary": "y_pred"}),
        ("noise as auxiliary, n = 100", 0.97, {"auxiliary": "z"}),
    ]:
        cases.append(Case(label, steep, judged(accuracy), model_of("logistic", "y ~ x", **options)))
    build = model_of("ols", "y ~ x", predicted={"x": "x_pred"})
    cases.append(
        Case("97% 0/1 regressor, n = 100", pd.Series({"Intercept": 0, "x": 2}), coded, build)
    )
    report(cases, arguments, "Simulated designs")


def panchen(arguments):
    table = pd.read_csv(arguments.data / "panchen.csv")
    formula, predicted = (
        "SendOrNot ~ " + " + ".join(list(DSL)[1:]),
        {"countyWrong": "pred_countyWrong"},
    )
    results = SSGLM.from_formula(formula, table, predicted=predicted, family="binomial").fit()
    labels = smf.logit(formula, table).fit(disp=0)
    assert np.allclose(results.supervised.params, labels.params)
    rows = [
        [
            name,
            f"{results.params[name]:.3f} ({results.bse[name]:.3f})",
            f"{value:.3f} ({error:.3f})",
        ]
        + [f"{(results.params[name] - value) / error:.2f}"]
        for name, (value, error) in DSL.items()
    ]
    print_table(["coefficient", "ours", "dsl", "gap in dsl's standard errors"], rows, "PanChen")


def speed(arguments):
    n = 1_000

    def chunk(seed, size):
        rng = np.random.default_rng(seed)
        firm, (x, z, e, error) = rng.integers(10**6, size=size), rng.normal(size=(4, size))
        y = x + z + 2 * np.sin(firm) + e
        return pd.DataFrame(
            {"firm": firm, "x": x + np.sin(firm), "z": z, "y": y, "pred": y + error}
        )

    def absorbed():
        tables = chunk(0, n), (chunk(seed, 250_000) for seed in range(1, 21))
        model_of("ols", "y ~ x + z", predicted={"y": "pred"}, absorb="firm")(tables).fit()

    start = time.process_time()
    absorbed()
    taken = time.process_time() - start
    tracemalloc.start()
    absorbed()
    row = [f"{taken:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"]
    print_table(["CPU seconds", "peak MB"], [row], "A million levels in a stream of 5,000,000 rows")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (guesses, panchen, simulated, auxiliary, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--data", type=Path, help="the folder of the public files")
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--only", default="", help="run only the cases whose names have this")
    given = parser.parse_args()
    if given.data is None and {"guesses", "panchen"} & set(given.parts or parts):
        parser.error("the parts guesses and panchen need --data")
    for chosen in given.parts or parts:
        parts[chosen](given)
