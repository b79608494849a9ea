"""Coverage of the HAC and CR2 intervals: python docs/studies/dependence.py [DRAWS]."""

import sys
import warnings

import numpy as np
import pandas as pd
from common import print_table, progress
from scipy import signal

from ssinference import SSATE, SSOLS, DataWarning, SSMean

MONTHS = 360
BURN_IN = 100
CLUSTER_SIZES = np.array([10, 10, 20, 20, 30, 30, 50, 50, 80, 80, 150, 270])


def autoregression(rng, rho):
    """Return a stationary series with variance 1."""
    shocks = rng.normal(size=MONTHS + BURN_IN) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)[BURN_IN:]


def with_labels(rng, rows, count):
    rows["prediction"] = rows.y + rng.normal(size=len(rows))
    return rows.assign(y=rows.y.where(rng.permutation(len(rows)) < count))


def covers(results, name, truth, method="wald"):
    lower, upper = results.conf_int(method=method).loc[name]
    return lower <= truth <= upper


def monthly(rng, rho, maxlags, slope):
    x = autoregression(rng, rho)
    rows = with_labels(rng, pd.DataFrame({"x": x, "y": slope * x + autoregression(rng, rho)}), 120)
    if slope:
        model, name = SSOLS.from_formula("y ~ x", rows, predicted={"y": "prediction"}), "x"
    else:
        model, name = SSMean.from_formula("y ~ prediction", rows), "y"
    hac = model.fit("HAC", {"maxlags": maxlags})
    return [
        covers(model.fit("HC0"), name, slope),
        covers(hac, name, slope),
        covers(hac, name, slope, "guarded"),
    ]


def clustered(rng, kind):
    site = np.arange(len(CLUSTER_SIZES)).repeat(CLUSTER_SIZES)

    def correlated():
        return rng.normal(size=len(site)) + 0.5 * rng.normal(size=len(CLUSTER_SIZES))[site]

    rows = pd.DataFrame({"site": site, "arm": site % 2, "x": correlated(), "y": correlated()})
    rows = with_labels(rng, rows, 240)
    if kind == "Mean":
        model, name = SSMean.from_formula("y ~ prediction", rows), "y"
    elif kind == "Effect":
        model, name = SSATE.from_formula("y ~ x", rows, treatment="arm"), "arm[T.1]"
    else:
        model, name = SSOLS.from_formula("y ~ x", rows, predicted={"y": "prediction"}), "x"
    types = "cluster", "CR2", "CR3"
    return [covers(model.fit(each, {"groups": "site"}), name, 0) for each in types]


def coverage(draws, label, draw, *arguments):
    rng = np.random.default_rng(0)
    covered = [draw(rng, *arguments) for _ in progress(range(draws), label)]
    return [label, *(f"{100 * share:.1f}" for share in np.mean(covered, axis=0))]


def main(draws):
    warnings.simplefilter("ignore", DataWarning)
    series = {
        "Mean, no autocorrelation, 12 lags": (0, 12, 0),
        "Mean, autocorrelation 0.8, 24 lags": (0.8, 24, 0),
        "Slope, autocorrelation 0.8, 24 lags": (0.8, 24, 1),
    }
    rows = [coverage(draws, label, monthly, *design) for label, design in series.items()]
    print_table(["360 months, 120 labeled", "HC0", "HAC", "HAC, guarded"], rows)
    rows = [coverage(draws, kind, clustered, kind) for kind in ("Mean", "Effect", "Slope")]
    print_table(["12 clusters of 10 to 270 rows, 240 labels", "cluster", "CR2", "CR3"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
