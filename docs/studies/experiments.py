"""A/B tests with a real judge, and in blocks: bias, coverage and length of each way to fit them.

    python docs/studies/experiments.py FOLDER [--reps N] [--labels N]

FOLDER holds summeval.csv and arena.csv, which have a person's and a machine's rating of every
answer. The arms are two real systems, so the judge's bias in each arm is its own. A simulated test
gives each of its rows a block and an arm, and then a rated answer of that system in that block.

- summeval.csv has the columns model, aspect, human and gpt_4o. The arms are the systems M0 and M9,
  the blocks are the four aspects, and the outcome is the experts' mean rating from 1 to 5.
- arena.csv has model_a, model_b, winner_human and winner_gpt4. The arms are claude-v1 and gpt-4,
  the blocks are their four most frequent opponents, and the outcome is a win.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import mean_and_error, plus_minus, print_table, progress

from ssinference import SSATE, DataWarning, SSMean

ROWS = 4000
EVEN = np.full(4, 0.5)  # the second arm's chance in each block
ROLLOUT = np.array([0.2, 0.4, 0.6, 0.8])
JUDGE = {"y": "judge"}


def summaries(folder):
    ratings = pd.read_csv(folder / "summeval.csv")
    ratings["arm"] = ratings.model.map({"M0": 0, "M9": 1})
    columns = {"aspect": "block", "human": "y", "gpt_4o": "judge"}
    return ratings.rename(columns=columns)[["arm", "block", "y", "judge"]].dropna()


def battles(folder):
    table = pd.read_csv(folder / "arena.csv")
    sides = []
    for side, other in (("model_a", "model_b"), ("model_b", "model_a")):
        answers = pd.DataFrame({"arm": table[side].map({"claude-v1": 0, "gpt-4": 1})})
        answers["block"] = table[other]
        answers["y"] = 1.0 * (table.winner_human == side)
        answers["judge"] = 1.0 * (table.winner_gpt4 == side)
        sides.append(answers.dropna())
    answers = pd.concat(sides)
    opponents = answers.block.value_counts().drop(["claude-v1", "gpt-4"]).index[:4]
    return answers[answers.block.isin(opponents)]


def with_blocks_in_order(answers):
    """Give the blocks codes in the order of their outcomes, as if those drifted over four weeks."""
    order = answers.groupby("block").y.mean().sort_values().index
    return answers.assign(block=order.get_indexer(answers.block))


def true_effect(answers):
    means = answers.groupby(["block", "arm"]).y.mean().unstack()
    return (means[1] - means[0]).mean()


def draw_test(answers, chances, labels, rng):
    blocks = rng.integers(4, size=ROWS)
    arms = rng.random(ROWS) < chances[blocks]
    picks = np.empty(ROWS, int)
    for (block, arm), pool in answers.groupby(["block", "arm"]).indices.items():
        rows = np.flatnonzero((blocks == block) & (arms == arm))
        picks[rows] = rng.choice(pool, len(rows))
    test = answers.iloc[picks].reset_index(drop=True)
    return test.assign(y=test.y.where(test.index < labels))


def effect(formula, *how, **options):
    return lambda test: SSATE.from_formula(formula, test, treatment="arm", **options).fit(*how)


def arms_apart(test):
    means = SSMean.from_formula("y ~ judge", test, by="arm").fit("HC3")
    return means.transform(lambda mean: mean["y[1]"] - mean["y[0]"])


DESIGNS = {
    "Even chances, with a judge": (
        EVEN,
        {
            "`y ~ 1`": effect("y ~ 1"),
            "`judge ~ 1`": effect("judge ~ 1"),
            "`y ~ judge`": effect("y ~ judge"),
            "`SSMean` by arm": arms_apart,
            "`predicted=`": effect("y ~ 1", predicted=JUDGE),
        },
    ),
    "A rollout in four blocks": (
        ROLLOUT,
        {
            "`y ~ 1`, blocks as strata": effect("y ~ 1", "HC3", {"strata": "block"}),
            "`y ~ C(block)`": effect("y ~ C(block)"),
            "`blocks=`": effect("y ~ 1", blocks="block"),
            "`blocks=`, `predicted=`": effect("y ~ 1", blocks="block", predicted=JUDGE),
        },
    ),
}


def figures(fit, test):
    """Return the estimate, the default and the guarded limits, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        results = fit(test)
    limits = [results.conf_int(method=method).iloc[0] for method in ("wald", "guarded")]
    return [results.params.iloc[0], *limits[0], *limits[1], bool(caught)]


def summarise(replications, truth):
    estimates, lower, upper, guarded_lower, guarded_upper, warned = np.array(replications).T
    return [
        plus_minus(*mean_and_error(estimates - truth)),
        f"{np.mean((lower <= truth) & (truth <= upper)):.0%}",
        f"{np.median(upper - lower):.3f}",
        f"{np.mean((guarded_lower <= truth) & (truth <= guarded_upper)):.0%}",
        f"{np.mean(warned):.0%}",
    ]


def study(name, answers, reps, labels):
    truth = true_effect(answers)
    rng = np.random.default_rng(0)
    table = []
    for design, (chances, fits) in DESIGNS.items():
        replications = defaultdict(list)
        for _ in progress(range(reps), f"{name}: {design}"):
            test = draw_test(answers, chances, labels, rng)
            for call, fit in fits.items():
                replications[call].append(figures(fit, test))
        table += [[design, call, *summarise(replications[call], truth)] for call in fits]
    header = ["Design", "Call", "Bias", "Covers", "Length", "Guarded covers", "Warns"]
    print_table(header, table, f"{name}: a true effect of {truth:.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--labels", type=int, default=300)
    arguments = parser.parse_args()
    for name, read in (("SummEval", summaries), ("Chatbot Arena", battles)):
        answers = with_blocks_in_order(read(arguments.folder))
        study(name, answers, arguments.reps, arguments.labels)


if __name__ == "__main__":
    main()
