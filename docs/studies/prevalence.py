"""Bias, coverage and length of SSPrevalence on real judges, beside SSMean, judgy and ppi_py.

    python docs/studies/prevalence.py FOLDER [--samples N]

docs/accuracy.md says where the folder's files are published. Rows are drawn with replacement
from each table's true classes, so that the judge behaves alike on the labeled and the other rows.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import judgy
import numpy as np
import pandas as pd
import ppi_py
from common import print_table, progress, triples

from ssinference import DataError, DataWarning, SSMean, SSPrevalence

UNLABELED = 2_000
JUDGY_RESAMPLES = 400  # its default of 20,000 is slow, and gives the same intervals but for noise
DESIGNS = {"20 of each class": 20, "50 of each class": 50, "200 old labels": None}


def binary_judges(folder):
    """Return ten tables, each of a true 0/1 column y and a machine's verdict."""

    def read(name, truth="y", judge="y_pred"):
        table = pd.read_csv(folder / f"{name}.csv").eval(f"y = {truth}\njudge = {judge}")
        return table.dropna(subset="y").assign(judge=table.judge > 0.5)[["y", "judge"]].astype(int)

    return [
        *map(read, ["politeness", "alphafold", "forest", "galaxies", "ballots"]),
        read("rjudge", "label", "llm_verdict"),
        read("panchen", "countyWrong", "pred_countyWrong"),
        read("census_disability", "disability", "disability_pred"),
        read("arena", "winner_human == 'model_a'", "winner_gpt4 == 'model_a'"),
        read("summeval", "human >= 4", "gpt_4o >= 3"),
    ]


def draw(table, each, rng):
    """Return labeled rows, unlabeled rows, and the true shares of the classes among the latter."""
    pools = [np.flatnonzero(table.y == value) for value in np.unique(table.y)]
    shares = np.array([len(pool) for pool in pools]) / len(table)
    labeled = [each] * len(pools)
    if each is None:  # the labels are a random sample, and then the rarest class's odds treble
        labeled = rng.multinomial(200, shares)
        shares[shares.argmin()] *= 3
        shares /= shares.sum()

    def rows(counts):
        return table.take(np.concatenate(list(map(rng.choice, pools, counts))))

    unlabeled = rows(rng.multinomial(UNLABELED, shares)).drop(columns="y")
    return (
        rows(labeled).reset_index(drop=True),
        unlabeled.set_axis(-1 - np.arange(UNLABELED)),
        shares,
    )


def ours(formula):
    return lambda *tables: triples(SSPrevalence.from_formula(formula, *tables).fit())


def plain_mean(*tables):
    return triples(SSMean.from_formula("y ~ judge", *tables).fit(interval="guarded"))


def with_judgy(labeled, unlabeled):
    return [judgy.estimate_success_rate(labeled.y, labeled.judge, unlabeled.judge, JUDGY_RESAMPLES)]


def with_ppi(labeled, unlabeled):
    arrays = [column.to_numpy() for column in (labeled.y, labeled.judge, unlabeled.judge)]
    limits = ppi_py.ppi_distribution_label_shift_ci(
        *arrays, 2, np.array([0, 1]), alpha=0.05, return_counts=False
    )
    return [(np.nan, *limits)]  # it gives no estimate


def run(table, each, methods, samples, rng):
    """Return each method's bias, coverage, mean length and share of samples with no answer."""
    outcomes = defaultdict(list)
    for _ in range(samples):
        labeled, unlabeled, shares = draw(table, each, rng)
        for name, method in methods.items():
            try:
                estimate, lower, upper = np.transpose(method(labeled, unlabeled))
            except (DataError, ValueError, np.linalg.LinAlgError):
                continue
            truth = shares[-len(estimate) :]
            covered = (lower <= truth) & (truth <= upper)
            outcomes[name].append([estimate - truth, covered, upper - lower])
    summary = dict.fromkeys(methods, [np.nan, np.nan, np.nan, 1.0])
    for name, outcome in outcomes.items():
        bias, coverage, length = np.mean(outcome, axis=0)
        refused = 1 - len(outcome) / samples
        summary[name] = [np.abs(bias).max(), coverage.mean(), length.mean(), refused]
    return summary


def compare_methods(folder, samples, rng):
    methods = {"SSPrevalence": ours("y ~ judge"), "SSMean": plain_mean}
    methods |= {"judgy": with_judgy, "ppi_py": with_ppi}
    judges = binary_judges(folder)
    rows = []
    for design, each in DESIGNS.items():
        by_judge = [run(table, each, methods, samples, rng) for table in progress(judges, design)]
        for name in methods:
            bias, coverage, length, refused = np.transpose([judge[name] for judge in by_judge])
            biases = (
                "" if np.isnan(bias).all() else f"{np.nanmean(bias):.3f} ({np.nanmax(bias):.3f})"
            )
            coverages = f"{np.nanmean(coverage):.0%} ({np.nanmin(coverage):.0%})"
            rows.append(
                [
                    design,
                    name,
                    biases,
                    coverages,
                    f"{np.nanmean(length):.2f}",
                    f"{refused.mean():.0%}",
                ]
            )
    print_table(["Labels", "Method", "Bias (worst)", "Covers (worst)", "Length", "No answer"], rows)


def richer_formulas(folder, samples, rng):
    galaxies = pd.read_csv(folder / "galaxies.csv")
    summaries = pd.read_csv(folder / "summeval.csv").eval("y = 1 * (human >= 4)")
    six_judges = " + ".join(summaries.loc[:, "gemini_flash":"mistral_v03"])
    arena = pd.read_csv(folder / "arena.csv")
    arena["y"] = arena.winner_human.replace("tie_bothbad", "tie")
    rows = []
    for name, table, formula, each in [
        ("Galaxies, the verdict", galaxies, "y ~ I(y_pred > 0.5)", 50),
        ("Galaxies, the probability", galaxies, "y ~ y_pred", 50),
        ("Summaries, one judge's score", summaries, "y ~ gpt_4o", 50),
        ("Summaries, six judges", summaries, f"y ~ {six_judges}", 50),
        ("Arena, three classes", arena, "C(y) ~ C(winner_gpt4)", 200),
    ]:
        bias, coverage, length, refused = run(table, each, {"": ours(formula)}, samples, rng)[""]
        rows.append(
            [name, each, f"{bias:.3f}", f"{coverage:.0%}", f"{length:.2f}", f"{refused:.0%}"]
        )
    print_table(["Judge", "Labels a class", "Bias", "Covers", "Length", "No answer"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100, help="for each of ten judges")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    warnings.simplefilter("ignore", RuntimeWarning)
    np.random.seed(0)  # noqa: NPY002, as judgy draws from numpy's global generator
    rng = np.random.default_rng(0)
    richer_formulas(arguments.folder, 2 * arguments.samples, rng)
    compare_methods(arguments.folder, arguments.samples, rng)


if __name__ == "__main__":
    main()
