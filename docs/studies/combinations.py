"""Made-up studies in which two difficulties meet. `silent_misses.py` runs them.

Each function draws a table with about n labels, and returns what to fit and the true value.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from ssinference import SSATE, SSGLM, SSIV, SSOLS, SSMean

SITES = {"groups": "site"}
GUESSED = {"predicted": {"y": "guess"}}


class Trial(NamedTuple):
    fit: Callable  # takes no arguments, and returns results
    name: str  # of the estimate that is judged
    truth: float


def fitter(model, formula, table, how=(), **options):
    return lambda: model.from_formula(formula, table, **options).fit(*how)


def first(table, n, column="y"):
    """Keep a column on the first n rows only."""
    return table.assign(**{column: table[column].where(table.index < n)})


def verdicts(rng, truth, missed, invented):
    wrong = rng.random(len(truth)) < np.where(truth == 1, missed, invented)
    return np.where(wrong, 1 - truth, truth)


def uneven_sites(rng, size=2400, sites=12):
    """Return shuffled rows in sites of log-normal sizes. Half of each variance is between sites."""
    shares = np.exp(stats.norm.ppf((np.arange(sites) + 0.5) / sites))
    site = rng.choice(sites, size, p=shares / shares.sum())
    x, z, error = (rng.normal(size=(3, sites))[:, site] + rng.normal(size=(3, size))) / np.sqrt(2)
    return pd.DataFrame({"site": site, "x": x, "z": z, "error": error, "year": np.arange(size) % 6})


def with_guess(rng, table, y):
    return table.assign(y=y, guess=0.8 * y + 0.5 * rng.normal(size=len(table)))


def uneven_mean(rng, n):
    table = uneven_sites(rng)
    table = first(with_guess(rng, table, table.x + table.error), n)
    return Trial(fitter(SSMean, "y ~ guess", table, ("CR3", SITES)), "y", 0)


def uneven_slope(rng, n, **options):
    table = uneven_sites(rng)
    table = first(with_guess(rng, table, table.x + table.error), n)
    return Trial(fitter(SSOLS, "y ~ x", table, ("CR3", SITES), **options), "x", 1)


def uneven_predicted_regressor(rng, n):
    table = uneven_sites(rng)
    table = table.assign(y=table.x + table.error, guess=table.x + 0.5 * rng.normal(size=len(table)))
    fit = fitter(SSOLS, "y ~ x", first(table, n, "x"), ("CR3", SITES), predicted={"x": "guess"})
    return Trial(fit, "x", 1)


def uneven_instruments(rng, n):
    table = uneven_sites(rng)
    table["d"] = 1.5 * table.z + 0.5 * table.error + 0.5 * rng.normal(size=len(table))
    table = first(with_guess(rng, table, table.d + table.error), n)
    return Trial(fitter(SSIV, "y ~ [d ~ z]", table, ("CR3", SITES), **GUESSED), "d", 1)


def uneven_logit(rng, n):
    table = uneven_sites(rng)
    y = 1.0 * (special.ndtr(table.error) < special.expit(table.x))
    table = first(table.assign(y=y, guess=verdicts(rng, y, 0.1, 0.1)), n)
    return Trial(
        fitter(SSGLM, "y ~ x", table, ("CR3", SITES), family="binomial", **GUESSED), "x", 1
    )


AVERAGE_SLOPE = integrate.quad(lambda x: stats.logistic.pdf(x) * stats.norm.pdf(x), -10, 10)[0]


def uneven_margins(rng, n):
    fit = uneven_logit(rng, n).fit
    return Trial(lambda: fit().get_margeff(), "x", AVERAGE_SLOPE)


def three_treated_sites(rng, n):
    site = np.arange(1800) % 30
    table = pd.DataFrame({"site": site, "arm": 1 * (site < 3), "x": rng.normal(size=1800)})
    table["y"] = table.x + rng.normal(size=30)[site] + rng.normal(size=1800)
    fit = fitter(SSATE, "y ~ x", first(table, n), ("CR3", SITES), treatment="arm")
    return Trial(fit, "arm[T.1]", 0)


def three_treated_states(rng, n):
    table = pd.DataFrame({"site": np.arange(1200) // 20, "month": np.arange(1200) % 20})
    table["law"] = 1.0 * ((table.site < 3) & (table.month >= 10))
    table = with_guess(rng, table, rng.normal(size=(60, 20)).cumsum(axis=1).ravel())
    table = first(table.sample(frac=1, random_state=rng, ignore_index=True), n)
    return Trial(fitter(SSOLS, "y ~ law", table, absorb=["site", "month"], **GUESSED), "law", 0)


def within_verdicts(rng, table, n, flagged):
    """Keep y on n rows, of which a fixed share have the verdict 1."""
    wanted = np.where(table.guess == 1, flagged * n, n - flagged * n).round()
    return table.assign(y=table.y.where(table.groupby("guess").cumcount() < wanted))


def flagged_mean(rng, n):
    y = 1.0 * (rng.random(10_000) < 0.15)
    table = pd.DataFrame({"y": y, "guess": verdicts(rng, y, 0.2, 0.01)})
    table = within_verdicts(rng, table, n, 0.9)
    return Trial(fitter(SSMean, "y ~ guess", table, label_strata="guess"), "y", 0.15)


def flagged_slope(rng, n):
    x = 1.0 * (rng.random(10_000) < 0.5)
    y = 1.0 * (rng.random(10_000) < 0.1 + 0.1 * x)
    table = pd.DataFrame({"x": x, "y": y, "guess": verdicts(rng, y, 0.2, 0.01)})
    table = within_verdicts(rng, table, n, 0.5)
    return Trial(fitter(SSOLS, "y ~ x", table, label_strata="guess", **GUESSED), "x", 0.1)


def pooled_within_verdicts(rng, n):
    group = rng.integers(8, size=6000)
    y = 1.0 * (rng.random(6000) < np.where(group == 0, 0.3, 0.08))
    table = pd.DataFrame({"group": group, "y": y, "guess": verdicts(rng, y, 0.3, 0.02)})
    options = {"by": "group", "pool": "slopes", "label_strata": "guess"}
    table = within_verdicts(rng, table, n, 0.5)
    return Trial(fitter(SSMean, "y ~ guess", table, **options), "y[0]", 0.3)


def pooled_noisy_group(rng, n):
    table = pd.DataFrame({"group": np.arange(3000) % 15, "guess": rng.normal(size=3000)})
    table["y"] = table.guess + np.where(table.group == 0, 3, 1) * rng.normal(size=3000)
    return Trial(fitter(SSMean, "y ~ guess", first(table, n), by="group", pool="slopes"), "y[0]", 0)


def pooled_shared_sites(rng, n):
    table = pd.DataFrame({"group": np.arange(3000) % 10, "site": np.arange(3000) // 10})
    table = with_guess(rng, table, rng.normal(size=300)[table.site] + rng.normal(size=3000))
    fit = fitter(SSMean, "y ~ guess", first(table, n), ("CR3", SITES), by="group", pool="slopes")
    return Trial(lambda: fit().transform(lambda means: means.mean(), "average"), "average", 0)


def judge_fails_on_sites(rng, n):
    table = pd.DataFrame({"site": np.arange(3000) // 10, "y": 1.0 * (rng.random(3000) < 0.5)})
    table["guess"] = np.where((rng.random(300) < 0.06)[table.site], 0, table.y)
    return Trial(fitter(SSMean, "y ~ guess", first(table, n), ("CR3", SITES)), "y", 0.5)


def guess_errs_by_site(rng, n):
    site = np.arange(2400) // 10
    table = pd.DataFrame({"site": site, "x": rng.normal(size=240)[site] + rng.normal(size=2400)})
    table["y"] = table.x + 2 * rng.normal(size=2400)
    table["guess"] = table.y + 1.5 * rng.normal(size=240)[site]
    return Trial(fitter(SSOLS, "y ~ x", first(table, n), ("CR3", SITES), **GUESSED), "x", 1)


def judge_errs_in_a_minority(rng, n):
    x = 1.0 * (rng.random(3000) < 0.1)
    y = 1.0 * (rng.random(3000) < 0.3 + 0.2 * x)
    table = pd.DataFrame({"x": x, "y": y, "guess": verdicts(rng, y, np.where(x, 0.2, 0.01), 0)})
    return Trial(fitter(SSOLS, "y ~ x", first(table, n), **GUESSED), "x", 0.2)


COMBINATIONS = {
    "12 uneven clusters: mean": uneven_mean,
    "12 uneven clusters: predicted response": partial(uneven_slope, **GUESSED),
    "12 uneven clusters: predicted regressor": uneven_predicted_regressor,
    "12 uneven clusters: auxiliary terms": partial(uneven_slope, auxiliary="guess"),
    "12 uneven clusters: absorbed effects": partial(uneven_slope, absorb="year", **GUESSED),
    "12 uneven clusters: instruments": uneven_instruments,
    "12 uneven clusters: logit": uneven_logit,
    "12 uneven clusters: marginal effect": uneven_margins,
    "3 of 30 clusters treated": three_treated_sites,
    "3 of 60 states treated, fixed effects": three_treated_states,
    "Labels within verdicts, 9 to 1: mean": flagged_mean,
    "Labels within verdicts, 1 to 1: slope": flagged_slope,
    "Pooled groups: labels within verdicts": pooled_within_verdicts,
    "Pooled groups: one is noisier": pooled_noisy_group,
    "Pooled groups: shared clusters": pooled_shared_sites,
    "A judge fails on whole clusters": judge_fails_on_sites,
    "A guess errs by cluster": guess_errs_by_site,
    "A judge errs in a minority": judge_errs_in_a_minority,
}
