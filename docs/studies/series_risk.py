"""Measure series terms, spline tails and the second-order term of the risk."""

import argparse
import math
import warnings

import numpy as np
import pandas as pd
import patsy
from common import mean_and_error, plus_minus, print_table, progress, ratio_and_error

import ssinference
from ssinference import risk

SEED = 0
NOISE = 0.5

# Name: E(y | x) for x uniform on the square, its mean and its variance.
SURFACES = {
    "sin(4 x1) + 2 x2^2": (
        lambda x1, x2: np.sin(4 * x1) + 2 * x2**2,
        2 / 3,
        1 / 2 - math.sin(8) / 16 + 16 / 45,
    ),
    "x1 x2": (lambda x1, x2: x1 * x2, 0, 1 / 9),
}
FITS = {
    "linear": ("y ~ x1 + x2", {}),
    'series="rule"': ("y ~ x1 + x2", {"series": "rule"}),
    'series="auto"': ("y ~ x1 + x2", {"series": "auto"}),
    "oracle": ("y ~ 1", {"offset": "surface"}),
}


def fit(formula, labeled, unlabeled, **options):
    return ssinference.SSMean.from_formula(formula, labeled, unlabeled, **options).fit()


def series(reps=2000, n=1000, m=6000):
    """Print each fit's risk over the oracle risk."""
    for number, (name, (surface, truth, variance)) in enumerate(SURFACES.items()):
        rng = np.random.default_rng([SEED, 0, number])
        losses, controls, covered = [], [], []
        for _ in progress(range(reps), name):
            table = pd.DataFrame(rng.uniform(-1, 1, (n + m, 2)), columns=["x1", "x2"])
            table["surface"] = surface(table["x1"], table["x2"])
            noise = NOISE * rng.standard_normal(n)
            labeled = table[:n].assign(y=table["surface"][:n] + noise)
            fits = [fit(f, labeled, table[n:], **options) for f, options in FITS.values()]
            losses.append([n * (res.params.iloc[0] - truth) ** 2 for res in fits])
            intervals = [res.conf_int().iloc[0] for res in fits]
            covered.append([low <= truth <= high for low, high in intervals])
            # The oracle's loss, worked out without the package. Its mean is known exactly, so
            # subtracting it removes most of the Monte Carlo error from the fits that are near it.
            controls.append([n * (noise.mean() + table["surface"].mean() - truth) ** 2])
        oracle = risk.oracle_risk(
            nobs=n, nobs_unlabeled=m, noise_variance=NOISE**2, surface_variance=variance
        )
        plain = mean_and_error(losses)
        excess, error = mean_and_error(np.subtract(losses, controls) / oracle)
        coverage = mean_and_error(covered)
        rows = [
            [
                f"`{label}`" if "=" in label else label,
                plus_minus(plain[0][j], plain[1][j]),
                f"{1 + excess[j]:.3f} ± {error[j]:.3f}",
                f"{coverage[0][j]:.3f} ± {coverage[1][j]:.3f}",
            ]
            for j, label in enumerate(FITS)
        ]
        header = ["fit", "risk", "over the oracle risk", "coverage"]
        print_table(header, rows, f"y = {name} + {NOISE} noise: oracle risk {oracle:.4f}")


def splines(reps=4000, n=100, m=5000):
    """Print what a spline costs when the truth is linear in a skewed covariate."""
    rng = np.random.default_rng([SEED, 1])
    estimates = []
    for _ in progress(range(reps), "spline tails"):
        table = pd.DataFrame({"x": rng.lognormal(size=n + m)})
        labeled = table[:n].assign(y=table["x"][:n] + 0.3 * rng.standard_normal(n))
        ours = [fit(f, labeled, table[n:]).params.iloc[0] for f in ("y ~ x", "y ~ bs(x, 4)")]
        stacked = np.asarray(patsy.dmatrix("bs(x, 4)", table))
        slopes = np.linalg.lstsq(stacked[:n], labeled["y"].to_numpy(), rcond=None)[0]
        estimates.append([*ours, stacked.mean(axis=0) @ slopes, labeled["y"].mean()])
    losses = (np.array(estimates) - math.exp(0.5)) ** 2
    labels = ["`y ~ bs(x, 4)`", "patsy's `bs(x, 4)` on the two tables stacked", "sample mean"]
    rows = [
        [label, plus_minus(*ratio_and_error(losses[:, j], losses[:, 0]))]
        for j, label in enumerate(labels, start=1)
    ]
    print_table(["fit", "squared error over that of `y ~ x`"], rows, "Spline tails")


def populations(rows=50_000):
    """Yield finite populations, so that every moment of the law that is sampled is known."""
    rng = np.random.default_rng([SEED, 2])
    noise = rng.standard_normal(rows)
    x = rng.standard_normal((rows, 2))
    yield "normal, linear", x.sum(axis=1) + noise, x
    yield "normal, uneven noise", x.sum(axis=1) + (x[:, 0] ** 2 + 1) / 2 * noise, x
    yield "normal, interaction", x.sum(axis=1) + x[:, 0] * x[:, 1] + 0.5 * noise, x
    x = rng.gamma(4, 0.5, (rows, 2))
    yield "skewed, curved, uneven noise", x[:, 0] * x[:, 1] + x[:, 0] / 4 * noise, x


def printed_term(y, x):
    """Give p^2 A exactly as Theorem 5 prints it."""
    y, x = y - y.mean(), x - x.mean(axis=0)
    rows, p = x.shape
    inverse = np.linalg.inv(x.T @ x / rows)
    delta = y - x @ inverse @ (x.T @ y) / rows
    first, second = (inverse @ (x.T * delta**power) @ x / rows for power in (1, 2))
    skewness = np.sum(x @ inverse * x, axis=1) @ x @ inverse / rows
    rest = 2 * (delta**2 @ x / rows) @ skewness + 2 * p * np.mean(delta**2) - np.trace(second)
    return np.trace(first) ** 2 + 3 * np.sum(first**2) + rest


def simulated_term(y, x, n, sizes, reps, rng, label):
    """Give n (risk - asymptotic risk) for each replication and each number of unlabeled rows."""
    y, x = y - y.mean(), x - x.mean(axis=0)
    covariance = x.T @ x / len(y)
    beta = np.linalg.solve(covariance, x.T @ y / len(y))
    table = np.column_stack([y, x])
    share = n / (n + np.array(sizes))
    batches = []
    # A million fits are needed, so they are done in batches here and not through SSMean.
    for _ in progress(range(math.ceil(reps / 250)), label):
        drawn = table.take(rng.integers(len(y), size=(250, n)), axis=0)
        means = np.full(n, 1 / n) @ drawn
        moments = drawn.transpose(0, 2, 1) @ drawn / n - means[:, :, None] * means[:, None, :]
        fitted = np.linalg.solve(moments[:, 1:, 1:], moments[:, 1:, :1])[..., 0]
        # The loss, averaged over the unlabeled rows. With the true slopes its mean is exactly
        # the asymptotic risk, which makes that a control variate.
        loss, control = (
            n * (means[:, :1] - (1 - share) * np.sum(b * means[:, 1:], axis=1)[:, None]) ** 2
            + share * (1 - share) * np.sum(b @ covariance * b, axis=1)[:, None]
            for b in (fitted, beta[None, :])
        )
        batches.append(n * (loss - control))
    return np.concatenate(batches)


def second_order(reps=400_000, n=500):
    """Print n times the second-order term: simulated, ours, and as the paper prints it."""
    rng = np.random.default_rng([SEED, 3])
    ideal, finite = [], []
    for name, y, x in populations():
        mean, error = mean_and_error(simulated_term(y, x, n, [math.inf, n], reps, rng, name))
        ours = [n * risk.second_order_term(y, x, nobs=n, nobs_unlabeled=m) for m in (math.inf, n)]
        printed = [printed_term(y, x * [1, scale]) for scale in (1, 10)]
        samples = rng.integers(len(y), size=(1000, n))
        plug_in = [n * risk.second_order_term(y[rows], x[rows]) for rows in samples]
        low, middle, high = np.quantile(plug_in, [0.1, 0.5, 0.9])
        ideal.append(
            [name, plus_minus(mean[0], error[0]), *(f"{v:.2f}" for v in (ours[0], *printed))]
        )
        ideal[-1].append(f"{middle:.2f} ({low:.2f} to {high:.2f})")
        finite.append([name, plus_minus(mean[1], error[1]), f"{ours[1]:.2f}"])
    header = ["design", "simulated", "`second_order_term`"]
    more = ["as printed", "as printed, x2 times 10", f"from {n} rows: median (10% to 90%)"]
    print_table(header + more, ideal, f"n times the second-order term, n = {n}, known means")
    print_table(header, finite, f"n times the second-order term, n = m = {n}")


def main():
    studies = {"series": series, "splines": splines, "second-order": second_order}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--reps", type=int, help="replications; each study has its own default")
    options = parser.parse_args()
    if options.reps is not None and options.reps < 2:
        parser.error("--reps must be at least 2")
    warnings.simplefilter("ignore", ssinference.DataWarning)
    for name in options.only:
        studies[name](**({} if options.reps is None else {"reps": options.reps}))


if __name__ == "__main__":
    main()
