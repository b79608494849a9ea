"""Error and coverage of SSStatistic on public data, beside ppi_py's ppboot.

    python docs/studies/any_statistic.py FOLDER [--samples N] [--only WORD]

docs/accuracy.md says where the folder's files are published. Each table is the population, and
rows are drawn from it with replacement. The statistics are written in numpy, only to be quick.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import ppi_py
from common import plus_minus, print_table, progress, ratio_and_error, scores, triples

from ssinference import DataError, DataWarning, SSStatistic

UNLABELED = 2_000
RESAMPLES = 199
MODELS = 20


def auc(score, y):
    """Return the area under the ROC curve, for scores that are coded 0, 1, 2 and so on."""
    positive = np.bincount(score, y)
    negative = np.bincount(score) - positive
    return positive @ (np.cumsum(negative) - negative / 2) / positive.sum() / negative.sum()


def kappa(rater, y):
    chance = np.bincount(rater, minlength=3) @ np.bincount(y, minlength=3) / len(y) ** 2
    return (np.mean(rater == y) - chance) / (1 - chance)


def gini(unused, y):
    ranks = np.arange(1, len(y) + 1)
    return (2 * ranks - len(y) - 1) @ np.sort(y) / len(y) / y.sum()


def bradley_terry(pair, won):
    """Return centred scores, with a faint ridge so that a model that never lost has one."""
    games = np.bincount(pair, minlength=MODELS**2).reshape(MODELS, MODELS)
    wins = np.bincount(pair, won, MODELS**2).reshape(MODELS, MODELS)
    total_wins = (wins + (games - wins).T).sum(axis=1)
    games = games + games.T
    strengths = np.zeros(MODELS)
    for _ in range(5):
        chance = 1 / (1 + np.exp(strengths - strengths[:, None]))
        curvature = games * chance * (1 - chance)
        information = np.diag(curvature.sum(axis=1) + 0.1) - curvature
        gradient = total_wins - (games * chance).sum(axis=1) - 0.1 * strengths
        strengths = strengths + np.linalg.solve(information, gradient)
    return strengths


class Case(NamedTuple):
    """A statistic of the columns x and y, where `guess` stands in for y."""

    name: str
    statistic: Callable
    table: pd.DataFrame
    labels: int = 200
    share_of_samples: float = 1.0


def cases(folder):
    def table(x, y, guess):
        return pd.DataFrame({"x": x, "y": 1 * y, "guess": 1 * guess})

    summaries = pd.read_csv(folder / "summeval.csv")
    good = table(summaries.gemini_flash.astype(int), summaries.human >= 4, summaries.gpt_4o >= 3)
    yield Case("AUC of Gemini Flash for a good summary (GPT-4o)", auc, good)

    places = pd.read_csv(folder / "housing.csv")
    lights = pd.qcut(places.nightlights, 100, labels=False, duplicates="drop")
    dear = [column > column.quantile(0.75) for column in (places.price, places.price_pred)]
    yield Case("AUC of night lights for dear housing (satellite)", auc, table(lights, *dear))

    arena = pd.read_csv(folder / "arena.csv")
    votes = arena.filter(like="winner").apply(lambda v: 1 + (v == "model_a") - (v == "model_b"))
    raters = table(votes.winner_claude3, votes.winner_human, votes.winner_gpt4)
    yield Case("Kappa of Claude 3 with arena voters (GPT-4)", kappa, raters)
    yield Case("Gini of income (satellite)", gini, table(0, places.income, places.income_pred))

    names = pd.Index(sorted(set(arena.model_a)))
    pairs = names.get_indexer(arena.model_a) * MODELS + names.get_indexer(arena.model_b)
    battles = table(pairs, votes.winner_human / 2, votes.winner_gpt4 / 2)
    for labels in (200, 1000):
        yield Case("20 Bradley-Terry scores (GPT-4)", bradley_terry, battles, labels, 0.25)


def one_sample(case, rng, seed):
    """Return each method's estimates and limits."""
    rows = case.table.take(rng.integers(len(case.table), size=case.labels + UNLABELED))
    rows = rows.reset_index(drop=True)
    labeled = rows.iloc[: case.labels]
    unlabeled = rows.iloc[case.labels :].drop(columns="y")

    def function(frame):
        return case.statistic(frame["x"].to_numpy(), frame["y"].to_numpy())

    options = {"predicted": {"y": "guess"}, "reps": RESAMPLES, "seed": seed}
    results = SSStatistic(function, labeled, unlabeled, **options).fit()
    np.random.seed(seed)  # noqa: NPY002, as ppboot draws from numpy's global generator
    columns = labeled.y, labeled.guess, unlabeled.guess, labeled.x, unlabeled.x
    arrays = [column.to_numpy() for column in columns]
    lower, upper = ppi_py.ppboot(case.statistic, *arrays, n_resamples=RESAMPLES, alpha=0.05)
    return {
        "labels": triples(results.supervised),
        "wald": triples(results),
        "guarded": triples(results, method="guarded"),
        "ppboot": np.column_stack([(lower + upper) / 2, lower, upper]),
    }


def study(case, samples):
    rng = np.random.default_rng(0)
    truth = case.statistic(case.table.x.to_numpy(), case.table.y.to_numpy())
    outcomes = defaultdict(list)
    for seed in progress(range(round(samples * case.share_of_samples)), case.name):
        try:
            for method, outcome in one_sample(case, rng, seed).items():
                outcomes[method].append(outcome)
        except DataError as error:
            print(f"Refused: {error}")
    coverage, length, errors = {}, {}, {}
    for method, outcome in outcomes.items():
        covered, lengths, squared_errors = scores(outcome, truth)
        coverage[method] = covered.mean()
        length[method] = lengths.mean()
        errors[method] = squared_errors.mean(axis=1)
    return [
        case.name,
        f"{case.labels:,}",
        len(outcomes["wald"]),
        plus_minus(*ratio_and_error(errors["wald"], errors["labels"])),
        *(
            f"{coverage[method]:.1f}% ({length[method] / length['labels']:.2f})"
            for method in ("wald", "guarded", "ppboot")
        ),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--only", default="", help="a word of the statistics' names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    chosen = [case for case in cases(arguments.folder) if arguments.only in case.name]
    header = ["Statistic (stand-in)", "Labels", "Samples", "Error", "Default", "Guarded", "ppboot"]
    print_table(header, [study(case, arguments.samples) for case in chosen])


if __name__ == "__main__":
    main()
