"""Simulated experiments, and the estimator written out with statsmodels and dummies."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from ssinference import SSATE

JUDGE = {"y": "judge"}


def trial(size=1200, labels=300, arms=2, seed=0):
    """Return a trial in four weeks, which differ in size, level, effect and the arms' shares.

    The judge favours the later arms. `truth` is the outcome of every row.
    """
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"week": rng.choice(4, size, p=[0.15, 0.2, 0.3, 0.35])})
    rows["x"] = rng.normal(size=size) + rows.week / 2
    rows["region"] = rng.choice(["north", "south"], size)
    rows["site"] = rng.integers(30, size=size)
    rows["w"] = rng.uniform(0.5, 2, size)
    treated = rng.random(size) < 0.3 + 0.12 * rows.week
    rows["arm"] = treated * rng.integers(1, arms, size)
    effect = 1 + rows.x / 2 + rows.week / 4
    rows["truth"] = 2 * rows.week + rows.x + rows.arm * effect + rng.normal(size=size)
    rows["judge"] = rows.truth + rows.arm / 2 + rng.normal(0, 0.5, size)
    rows["y"] = rows.truth.where(rows.index < labels)
    return rows


def unblocked_trial(size=1200, labels=300, seed=0):
    """Return one long week of that trial, in which every row had the same probabilities."""
    rows = trial(5 * size, 5 * size, seed=seed).query("week == 2")[:size].reset_index(drop=True)
    return rows.assign(y=rows.y.where(rows.index < labels))


def matched(sizes, arms=2, seed=0):
    """Return blocks of these sizes that differ much. Each is split evenly among the arms."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"block": np.repeat(np.arange(len(sizes)), sizes)})
    rows["arm"] = rows.groupby("block").cumcount() % arms
    level = rng.normal(0, 5, len(sizes))[rows.block]
    rows["x"] = rng.normal(size=len(rows)) - level
    rows["y"] = 3 * level + 2 * rows.x + rows.arm + rng.normal(size=len(rows))
    return rows


def model(formula, *tables, **options):
    return SSATE.from_formula(formula, *tables, treatment="arm", **options)


def said(model, *how, **arguments):
    """Return a fit's warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*how, **arguments)
    return " ".join(str(warning.message) for warning in caught)


def arm_mean(rows, arm, covariates, proxy=None, chances=1.0, weights=1.0):
    """Return the mean of g over every row, where g is the fit of f on the covariates."""
    rows = rows.assign(weight=weights, fit_weight=weights / chances)
    own = rows[rows.arm == arm]
    labeled = own.dropna(subset="y")
    terms = covariates if proxy is None else f"{covariates} + {proxy}"
    f = smf.wls(f"y ~ {terms}", labeled, weights=labeled.fit_weight).fit()
    g = smf.wls(f"f ~ {covariates}", own.assign(f=f.predict(own)), weights=own.weight).fit()
    return np.average(g.predict(rows), weights=rows.weight)
