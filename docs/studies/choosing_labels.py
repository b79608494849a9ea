"""Whether plans come true, what a score gains or loses, and how often repeated looks miss.

    python docs/studies/choosing_labels.py FOLDER [plans] [scores] [looks] [--reps N]

FOLDER holds alphafold.csv, galaxies.csv, housing.csv and treecover.csv; docs/accuracy.md says where
they are published. With no part named it runs them all.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import mean_and_error, plus_minus, print_table, progress, ratio_and_error
from populations import draw, population
from ppi_py import ppi_power

from ssinference import DataWarning, SSMean, choose_labels, risk

ROWS = 10_000
LABELS = 200
BATCH = 50
LOOKS = range(50, 1001, 25)
PLANNED = 300
DOUBT = "(y_pred * (1 - y_pred)) ** 0.5"
# Each population's table, response, covariates and score.
CASES = {
    "protein disorder, 0/1": ("alphafold", "y", ["y_pred"], DOUBT),
    "spiral galaxies, 0/1": ("galaxies", "y", ["y_pred"], DOUBT),
    "tree cover": (
        "treecover",
        "treecover",
        ["treecover_pred"],
        "(treecover_pred * (100 - treecover_pred)) ** 0.5",
    ),
    "road length": ("housing", "road_length", ["road_length_pred"], "road_length_pred"),
    "401ksubs wealth": ("401ksubs", "nettfa", ["inc", "age", "pira", "p401k"], "inc ** 2"),
    "randhie visits": ("randhie", "mdvis", ["lncoins", "physlm", "disea", "hlthg"], "disea"),
}


def load(folder, case):
    """Return a population with its response as y, its score, and that score in reverse order."""
    name, response, covariates, score = CASES[case]
    packaged = name in ("401ksubs", "randhie")
    source = population(name) if packaged else pd.read_csv(folder / f"{name}.csv")
    table = source[covariates].astype(float).assign(y=source[response], score=source.eval(score))
    order = np.argsort(table.score.to_numpy(), kind="stable")
    table.loc[table.index[order], "misleading"] = table.score.to_numpy()[order[::-1]]
    return table, covariates


def pool_of(table, rng, rows=ROWS):
    return draw(table, rows, rng).reset_index(drop=True)


def fit_by_run(labeled, others, covariates):
    """Fit many runs at once, each as a group, which is quicker than one at a time."""
    formula = f"y ~ {' + '.join(covariates)}"
    others = others[[*covariates, "run"]]
    return SSMean.from_formula(formula, labeled, others, by="run", label_prob="label_prob").fit(
        "HC3"
    )


def covers(results, truth, **how):
    lower, upper = results.conf_int(**how).to_numpy().T
    return (lower <= truth) & (truth <= upper)


def scores(folder, reps):
    rows = []
    for case in CASES:
        (table, covariates), rng = load(folder, case), np.random.default_rng(0)
        truth, found = table.y.mean(), {score: [] for score in (None, "score", "misleading")}
        for seed in progress(range(-(-reps // BATCH)), case):
            pools = pool_of(table, rng, BATCH * ROWS).assign(run=np.arange(BATCH * ROWS) // ROWS)
            for score, batches in found.items():
                chosen = choose_labels(pools, BATCH * LABELS, score=score, by="run", seed=seed)
                res = fit_by_run(chosen, pools.drop(chosen.index), covariates)
                errors = (res.params.to_numpy() - truth) ** 2
                batches.append([errors, covers(res, truth), covers(res, truth, method="guarded")])
        runs = [np.hstack(batches) for batches in found.values()]
        ratios = [plus_minus(*ratio_and_error(each[0], runs[0][0])) for each in runs[1:]]
        shares = [", ".join(f"{100 * p:.1f}" for p in each[1:].mean(axis=1)) for each in runs]
        rows.append([case, *ratios, *shares])
    header = ["Population", "Error, score", "Error, misleading", "Covers, equal"]
    print_table([*header, "Covers, score", "Covers, misleading"], rows, "Scores")


def missed_at_some_look(pool, covariates, truth, score, seed):
    chosen = choose_labels(pool, LOOKS[-1], score=score, seed=seed)
    ordered = pd.concat([chosen, pool.drop(chosen.index)])
    look, rank = np.repeat(LOOKS, len(pool)), np.tile(np.arange(len(pool)), len(LOOKS))
    rows = ordered[[*covariates, "y", "label_prob"]].take(rank).assign(run=look)
    # A smaller choice is the first rows of a larger one, with chances in the same proportions.
    rows["label_prob"] *= look / LOOKS[-1]
    res = fit_by_run(rows[rank < look], rows[rank >= look], covariates)
    sequential = covers(res, truth, method="sequential", planned=PLANNED * len(LOOKS))
    return not covers(res, truth).all(), not sequential.all()


def looks(folder, reps):
    rows = []
    scored = [(case, "score") for case in ("protein disorder, 0/1", "401ksubs wealth")]
    for case, score in [*((case, None) for case in CASES), *scored]:
        (table, covariates), rng = load(folder, case), np.random.default_rng(0)
        runs = [
            missed_at_some_look(pool_of(table, rng), covariates, table.y.mean(), score, seed)
            for seed in progress(range(reps), case)
        ]
        shares = zip(*(100 * figure for figure in mean_and_error(runs)), strict=True)
        rows.append([case, score or "equal", *(f"{p:.1f} ± {error:.1f}" for p, error in shares)])
    print_table(["Population", "Chances", "HC3 missed", "Sequential missed"], rows, "Looks")


def judged(rng, rows, share):
    y = rng.random(rows) < share
    return pd.DataFrame({"x": rng.random(rows) < np.where(y, 0.9, 0.15), "y": y}, dtype=float)


def normal(rng, rows, mean):
    x, noise = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "y": mean + 0.6**0.5 * x + 0.4**0.5 * noise})


def planned_studies(folder):
    """Yield a name, the guesses, the null value, the effect, and a maker of an arm's rows."""
    judge = {"proportion": 0.3, "sensitivity": 0.9, "specificity": 0.85}
    for arms, suffix in (1, ""), (2, ", two arms"):
        yield f"normal{suffix}", {"std_dev": 1, "r_squared": 0.6, "arms": arms}, 0, 0.15, normal
        yield f"judge{suffix}", {**judge, "arms": arms}, 0.3, 0.07, judged
    for case in "tree cover", "road length", "spiral galaxies, 0/1":
        table, (covariate,) = load(folder, case)
        table = table.rename(columns={covariate: "x"})
        effect = float(f"{table.y.std() / 10:.2g}")
        null, guesses = table.y.mean() - effect, {"r_squared": table.x.corr(table.y) ** 2}
        guesses |= {"proportion": null} if "0/1" in case else {"std_dev": table.y.std()}
        yield case, guesses, null, effect, lambda rng, rows, _, t=table: pool_of(t, rng, rows)


def plans(folder, reps):
    rows = []
    for name, guesses, null, effect, make in planned_studies(folder):
        plan, rng = risk.plan_labels(effect=effect, rows=ROWS, **guesses), np.random.default_rng(0)
        arms, runs = guesses.get("arms", 1), []
        for _ in progress(range(reps), name):
            pools = [make(rng, ROWS // arms, mean) for mean in [null + effect, null][:arms]]
            both = pd.concat(pools, keys=range(arms), names=["arm", "row"]).reset_index()
            both["y"] = both.y.where(both.row < plan.nobs // arms)
            res = SSMean.from_formula("y ~ x", both, by="arm").fit("HC3")
            if arms == 2:
                res = res.transform(lambda means: means.iloc[0] - means.iloc[1])
            runs.append(
                [np.ptp(np.ravel(res.conf_int())) / 2, not covers(res, null * (arms == 1))[0]]
            )
        half_width, power = np.mean(runs, axis=0)
        # ppi_py plans for an effective sample size, which is the sample mean's, in each arm.
        effective = plan.nobs_supervised / arms
        theirs = ppi_power(plan.r_squared**0.5, 0, 1, 1e-9, None, effective, ROWS // arms)["n"]
        sizes = plan.nobs_supervised, plan.nobs, arms * theirs
        widths = f"{plan.half_width:.3g}, {half_width:.3g}"
        powers = f"{100 * plan.power:.1f}, {100 * power:.1f}"
        rows.append([name, f"{effect:g}", *(f"{size:,}" for size in sizes), widths, powers])
    header = ["Study", "Effect", "Sample mean's labels", "Planned labels", "ppi_py's"]
    print_table([*header, "Half-width: planned, found", "Power: planned, found"], rows, "Plans")


def main():
    parts = {"plans": (plans, 2000), "scores": (scores, 1000), "looks": (looks, 300)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--reps", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for study, reps in map(parts.__getitem__, arguments.parts or parts):
        study(arguments.folder, arguments.reps or reps)


if __name__ == "__main__":
    main()
