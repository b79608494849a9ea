"""Recompute Tables 1 and 2 of Zhang, Brown and Cai, and print ours beside theirs.

A loss is a miss if it is over two standard errors from the paper's, counting the Monte Carlo
error of both. An interval length is a miss if it is over 5% from the paper's. Misses are in bold.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from common import mean_and_error, plus_minus, print_table, progress

from ssinference import DataWarning, SSMean, datasets

SEED = 0
PAPER_REPS = 1000
UNLABELED = [100, 1000, 10_000]
HEADER = ["p, n", "runs", "sample mean", *(f"m = {m:,}" for m in UNLABELED), "known means"]

# Name: the paper's setting, its generator, and the share of --reps that it gets. The readings
# with a smaller share are far enough from the paper for a rough figure to show it.
READINGS = {
    "1-inferred": (1, datasets.gaussian_quadratic, 1),
    "1-printed": (1, partial(datasets.gaussian_quadratic, as_printed=True), 0.1),
    "2-normalised": (2, datasets.heavy_tailed, 0.1),
    "3-inferred": (3, datasets.poisson_counts, 1),
    "3-printed": (3, partial(datasets.poisson_counts, as_printed=True), 0.1),
}
# A fit costs more with more covariates, so their cells get a share of the replications too.
SHARES = {1: 1, 5: 0.5, 10: 0.5, 25: 0.2, 50: 0.2, 200: 0.05}
FEWEST = 20

# By setting and (p, n), with the estimators in the order of HEADER.
PAPER_LOSS = {
    1: {
        (1, 100): [0.304, 0.184, 0.075, 0.063, 0.056],
        (10, 100): [2.730, 1.529, 0.518, 0.313, 0.296],
        (50, 100): [13.397, 7.961, 3.967, 2.988, 2.868],
        (10, 500): [0.526, 0.464, 0.211, 0.067, 0.045],
        (50, 500): [2.668, 2.278, 1.089, 0.373, 0.273],
        (200, 500): [10.743, 9.135, 4.615, 2.345, 1.949],
    },
    2: {
        (1, 100): [0.732, 0.410, 0.244, 0.196, 0.188],
        (10, 100): [7.791, 5.428, 2.505, 1.959, 1.831],
        (50, 100): [107.363, 47.036, 17.754, 14.201, 13.435],
        (10, 500): [2.575, 2.097, 0.988, 0.354, 0.261],
        (50, 500): [12.569, 10.481, 5.619, 2.342, 1.780],
        (200, 500): [43.997, 36.123, 30.856, 13.175, 9.642],
    },
    3: {
        (1, 100): [97.912, 50.510, 10.168, 2.036, 1.015],
        (10, 100): [98.337, 50.772, 10.535, 2.085, 1.061],
        (50, 100): [94.475, 52.166, 10.951, 3.146, 2.100],
        (10, 500): [20.062, 16.765, 6.890, 1.104, 0.186],
        (50, 500): [19.915, 15.793, 6.541, 1.165, 0.225],
        (200, 500): [20.933, 17.639, 7.159, 1.300, 0.333],
    },
}
PAPER_LENGTH = {
    1: {
        (1, 100): [1.902, 1.521, 1.074, 0.940, 0.921],
        (5, 100): [4.430, 3.301, 1.911, 1.467, 1.400],
        (10, 100): [6.318, 4.678, 2.655, 2.010, 1.913],
        (1, 500): [0.845, 0.793, 0.608, 0.451, 0.413],
        (10, 500): [2.818, 2.596, 1.768, 1.023, 0.832],
        (25, 500): [4.558, 4.194, 2.837, 1.606, 1.288],
    },
    2: {
        (1, 100): [3.349, 2.069, 1.596, 1.446, 1.420],
        (5, 100): [7.332, 4.885, 3.384, 2.920, 2.847],
        (10, 100): [11.292, 7.436, 5.073, 4.343, 4.225],
        (1, 500): [1.573, 1.205, 0.970, 0.773, 0.723],
        (10, 500): [5.947, 4.427, 3.217, 2.180, 1.904],
        (25, 500): [8.582, 7.079, 5.197, 3.617, 3.229],
    },
    3: {
        (1, 100): [39.164, 27.831, 12.386, 5.506, 3.895],
        (5, 100): [39.396, 28.003, 12.485, 5.600, 4.004],
        (10, 100): [39.143, 27.832, 12.443, 5.655, 4.105],
        (1, 500): [17.548, 16.035, 10.232, 4.195, 1.753],
        (10, 500): [17.621, 16.102, 10.276, 4.216, 1.768],
        (25, 500): [17.632, 16.113, 10.285, 4.229, 1.795],
    },
}
PAPER_COVERAGE = {
    1: {
        (1, 100): [0.945, 0.954, 0.951, 0.939, 0.936],
        (5, 100): [0.942, 0.930, 0.945, 0.941, 0.931],
        (10, 100): [0.952, 0.942, 0.937, 0.924, 0.916],
        (1, 500): [0.959, 0.958, 0.959, 0.958, 0.954],
        (10, 500): [0.955, 0.959, 0.952, 0.949, 0.936],
        (25, 500): [0.949, 0.961, 0.946, 0.942, 0.922],
    },
    2: {
        (1, 100): [0.961, 0.941, 0.939, 0.956, 0.962],
        (5, 100): [0.950, 0.918, 0.933, 0.937, 0.952],
        (10, 100): [0.956, 0.921, 0.922, 0.943, 0.956],
        (1, 500): [0.954, 0.945, 0.923, 0.937, 0.942],
        (10, 500): [0.957, 0.939, 0.916, 0.931, 0.953],
        (25, 500): [0.960, 0.945, 0.928, 0.931, 0.953],
    },
    3: {
        (1, 100): [0.937, 0.939, 0.944, 0.953, 0.925],
        (5, 100): [0.947, 0.957, 0.933, 0.938, 0.930],
        (10, 100): [0.935, 0.946, 0.936, 0.942, 0.937],
        (1, 500): [0.946, 0.946, 0.950, 0.957, 0.946],
        (10, 500): [0.947, 0.938, 0.952, 0.950, 0.957],
        (25, 500): [0.947, 0.948, 0.949, 0.955, 0.939],
    },
}


def replicate(sample):
    """Give the loss, interval length and coverage of the five estimators on one sample."""
    labeled, unlabeled = sample.labeled.to_numpy(), sample.unlabeled.to_numpy()
    y, x = labeled[:, 0], labeled[:, 1:]
    fits = [SSMean(y, x, unlabeled[:m]).fit() for m in UNLABELED]
    fits.append(SSMean(y, x, population_means=list(sample.population_means.values())).fit())
    fits.insert(0, fits[0].supervised)
    estimates = np.array([np.asarray(fit.params)[0] for fit in fits])
    low, high = np.array([np.asarray(fit.conf_int())[0] for fit in fits]).T
    truth = sample.true_mean
    return (estimates - truth) ** 2, high - low, (low <= truth) & (truth <= high)


def simulate(name, reps, covariates):
    """Give, for each (p, n), an array of measure by replication by estimator."""
    setting, generate, share = READINGS[name]
    cells = {}
    for p, n in PAPER_LOSS[setting] | PAPER_LENGTH[setting]:
        if p not in covariates:
            continue
        count = max(min(reps, FEWEST), round(reps * share * SHARES[p]))
        # Setting 1 draws new parameters each time, as the paper's averages imply.
        draw = partial(generate, nobs=n, nobs_unlabeled=max(UNLABELED), n_covariates=p)
        runs = [
            replicate(draw(seed=[SEED, setting, p, n, rep]))
            for rep in progress(range(count), f"{name}, p = {p}, n = {n}")
        ]
        cells[p, n] = np.array(runs, dtype=float).transpose(1, 0, 2)
    return cells


def marked(text, miss):
    return f"**{text}**" if miss else text


def report(name, cells):
    """Print one reading's two tables, and give its row of the summary."""
    setting = READINGS[name][0]
    rows, scores, ratios = [], [], []
    for (p, n), paper in PAPER_LOSS[setting].items():
        if (p, n) not in cells:
            continue
        losses = cells[p, n][0]
        ours, error = mean_and_error(losses)
        # The paper gives no errors. If its reading is ours, its losses have the spread of ours.
        # Means of squares are skewed, so they are compared on the log scale.
        score = np.log(ours / paper) / (error / ours * np.sqrt(1 + len(losses) / PAPER_REPS))
        texts = [f"{plus_minus(*c[:2])} ({c[2]:.3f})" for c in zip(ours, error, paper, strict=True)]
        rows.append([f"{p}, {n}", len(losses), *map(marked, texts, np.abs(score) > 2)])
        scores.extend(np.abs(score))
        ratios.extend(ours / paper)
    print_table(HEADER, rows, f"Table 1, setting {name}: squared error, ours (paper)")

    rows, gaps, coverages = [], [], []
    for (p, n), paper in PAPER_LENGTH[setting].items():
        if (p, n) not in cells:
            continue
        ours, error = mean_and_error(cells[p, n][1])
        gap = ours / paper - 1
        texts = [f"{plus_minus(*c[:2])} ({c[2]:.3f})" for c in zip(ours, error, paper, strict=True)]
        lead = [f"{p}, {n}", len(cells[p, n][1])]
        rows.append([*lead, *map(marked, texts, np.abs(gap) > 0.05)])
        gaps.extend(gap)
        covered = zip(*mean_and_error(cells[p, n][2]), PAPER_COVERAGE[setting][p, n], strict=True)
        coverages.append([*lead, *(f"{c:.3f} ± {e:.3f} ({t:.3f})" for c, e, t in covered)])
    print_table(HEADER, rows, f"Table 2, setting {name}: interval length, ours (paper)")
    print_table(HEADER, coverages, f"Table 2, setting {name}: coverage, ours (paper)")
    return [
        name,
        f"{np.sum(np.array(scores) <= 2)} of {len(scores)}",
        f"{max(scores):.1f}" if scores else "",
        f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else "",
        f"{np.sum(np.abs(gaps) <= 0.05)} of {len(gaps)}",
        f"{min(gaps):+.1%} to {max(gaps):+.1%}" if gaps else "",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reps",
        type=int,
        default=PAPER_REPS,
        help="replications at p = 1 under an inferred reading; the other cells take a share",
    )
    parser.add_argument("--readings", nargs="+", choices=READINGS, default=list(READINGS))
    parser.add_argument(
        "--covariates",
        nargs="+",
        type=int,
        choices=SHARES,
        default=list(SHARES),
        help="values of p",
    )
    options = parser.parse_args()
    if options.reps < 2:
        parser.error("--reps must be at least 2")
    # The paper goes on purpose where the package warns: many covariates, infinite variance.
    warnings.simplefilter("ignore", DataWarning)
    summary = [
        report(name, simulate(name, options.reps, options.covariates)) for name in options.readings
    ]
    header = ["setting", "losses within 2 errors", "largest gap, in errors", "loss over paper's"]
    print_table([*header, "lengths within 5%", "length against paper's"], summary, "Summary")


if __name__ == "__main__":
    main()
