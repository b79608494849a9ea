"""penalty="auto" on real tables: its error and coverage beside the fits that it should match.

    python docs/studies/penalty.py tables --data FOLDER
    python docs/studies/penalty.py embedding --reviews reviews.parquet
    python docs/studies/penalty.py speed

FOLDER holds the public tables that docs/accuracy.md credits, and embed_reviews.py makes the
reviews. Each table, cut to 2,000 rows, is the population. A sample is n rows drawn from it with
replacement, and its covariates are given as population=, so that the whole error is the working
regression's. The reviews are labeled without replacement, and the rest are the unlabeled rows.
"""

import argparse
import re
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, progress, ratio_and_error, scores, triples
from populations import draw, population

from ssinference import DataError, DataWarning, SSMean

SIZES = (30, 50, 200)
AIM = 1.05  # times the least error of the other three
MOST_ROWS = 2_000
HOUSES = ["lowstat", "rooms", "crime", "nox", "dist", "radial", "proptax", "stratio"]
JUDGES = "gemini_pro + gpt_4o + llama_31 + gpt_4o_mini"


def splines(*names):
    return " + ".join(f"bs({name}, 4)" for name in names)


def cases(folder):
    """Yield each case's name, table, response, linear terms and rich terms."""
    houses = population("hprice2")
    three = "lowstat + rooms + crime"
    yield "house prices, a spline", houses, "price", three, "bs(lowstat, 4) + rooms + crime"
    eight = " + ".join(HOUSES)
    yield "house prices, 36 columns", houses, "price", eight, f"({eight}) ** 2"
    rich = f"{splines('read12', 'lfaminc')} + motheduc"
    yield "test scores", population("catholic"), "math12", "read12 + lfaminc + motheduc", rich
    rich = f"{splines('inc', 'age')} + pira + p401k"
    yield "wealth", population("401ksubs"), "nettfa", "inc + age + pira + p401k", rich
    yield "wages", population("census2000"), "lweekinc", "educ + exper", "educ + bs(exper, 4)"
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(houses), 20))).add_prefix("e")
    useless = " + ".join(noise)
    yield "20 useless columns", houses.join(noise), "price", useless, useless
    if folder is None:
        return
    for name in ("forest", "gene_expression"):
        table = pd.read_csv(folder / f"{name}.csv")
        yield name.replace("_", " "), table, "y", "y_pred", splines("y_pred")
    table = pd.read_csv(folder / "summeval.csv")
    yield "SummEval, 22 columns", table, "human", JUDGES, f"{JUDGES} + model + aspect"


def intervals(formula, labeled, table, **options):
    """Fit every sample as a group, and return each one's estimate and guarded limits."""
    reps = labeled["sample"].nunique()
    covariates = table.drop(columns=formula.split()[0])
    copies = pd.concat([covariates.assign(sample=rep) for rep in range(reps)], ignore_index=True)
    try:
        model = SSMean.from_formula(formula, labeled, population=copies, by="sample", **options)
    except DataError:
        return np.full((reps, 3), np.nan)
    return triples(model.fit(interval="guarded"))


def line(name, size, outcomes, means, truth):
    """Compare the last fit with the others. `outcomes` has the shape (samples, fits, 3)."""
    coverage, _, errors = scores(outcomes, truth)
    errors = np.column_stack([(np.array(means) - truth) ** 2, errors])
    relative = errors.mean(axis=0) / errors[:, 0].mean()
    best = np.nanargmin(relative[:-1])
    ratio, noise = ratio_and_error(errors[:, -1], errors[:, best])
    figures = ["refused" if np.isnan(value) else f"{value:.2f}" for value in relative[1:]]
    verdict = f"{ratio:.2f} ± {noise:.2f}" + (" (misses)" if ratio > AIM else "")
    return [name, size, *figures, verdict, f"{coverage[0]:.0f}", f"{coverage[-1]:.0f}"]


def tables(arguments):
    reps = arguments.reps
    lines = []
    for name, table, response, linear, rich in progress(list(cases(arguments.data)), "tables"):
        used = [column for column in table if column in re.findall(r"\w+", f"{response} {rich}")]
        table = table[used].sample(min(len(table), MOST_ROWS), random_state=0)
        for size in SIZES:
            labeled = draw(table, size * reps, np.random.default_rng(size))
            labeled = labeled.assign(sample=np.arange(size * reps) // size)
            straight = intervals(f"{response} ~ {linear}", labeled, table)
            formula = f"{response} ~ {rich}"
            given = straight if rich == linear else intervals(formula, labeled, table)
            penalised = intervals(formula, labeled, table, penalty="auto")
            outcomes = np.stack([straight, given, penalised], axis=1)
            means = labeled.groupby("sample")[response].mean()
            lines.append(line(name, size, outcomes, means, table[response].mean()))
    header = ["table", "n", "linear", "as given", "penalised", "over the best"]
    title = f"Squared error over the sample mean's, and coverage in %, in {reps} samples"
    print_table([*header, "linear covers", "penalised covers"], lines, title)


def embedding(arguments):
    """Least squares is refused below 386 labels, so the penalty is compared with the labels."""
    table = pd.read_parquet(arguments.reviews).astype(float)
    y = table.pop("y").to_numpy()
    columns = table.to_numpy()
    lines = []
    for size in (50, 200, 1000):
        rng = np.random.default_rng(size)
        outcomes = []
        for _ in progress(range(arguments.reps), f"n = {size}"):
            labeled = rng.random(len(y)).argsort() < size
            model = SSMean(y[labeled], columns[labeled], columns[~labeled], penalty="auto")
            results = model.fit(interval="guarded", population_size=len(y))
            outcomes.append([triples(results.supervised)[0], triples(results)[0]])
        means = np.array(outcomes)[:, 0, 0]
        lines.append(line("reviews", size, outcomes, means, y.mean()))
    header = ["table", "n", "labels alone", "penalised", "over the best"]
    print_table([*header, "labels cover", "penalised covers"], lines, "384 columns")


def speed(arguments):
    """Stream a million rows of 384 columns, for which the time does not depend on the values."""
    rng = np.random.default_rng(0)
    chunk = pd.DataFrame(rng.standard_normal((10_000, 384), dtype=np.float32)).add_prefix("e")
    labeled = chunk[:1000].assign(y=chunk.e0[:1000] + rng.normal(size=1000))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    stream = (chunk for _ in range(100))
    SSMean.from_formula("y ~ .", labeled, stream, penalty="auto").fit()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{seconds:.1f} CPU seconds; {peak / 1024:.0f} MB at the peak, {before / 1024:.0f} before"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["tables", "embedding", "speed"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--reviews", type=Path)
    parser.add_argument("--reps", type=int, default=300)
    warnings.simplefilter("ignore", DataWarning)
    warnings.filterwarnings("ignore", "All-NaN slice")  # the lengths of a refused fit
    arguments = parser.parse_args()
    {"tables": tables, "embedding": embedding, "speed": speed}[arguments.study](arguments)
