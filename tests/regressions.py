"""Tables for the tests of regressions, in which every variable has a machine's prediction."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

LABELED = 250
GUESSED = ("y", "x", "d", "topic", "event", "count")


def survey(size=1500, seed=0):
    """Return rows with true columns, and predictions that err with the covariate z."""
    rng = np.random.default_rng(seed)
    x, z, z1, z2, u, e = rng.normal(size=(6, size))
    rows = pd.DataFrame({"x": x, "z": z, "z1": z1, "z2": z2, "d": z1 + 0.5 * z2 + u})
    rows["topic"] = rng.choice(["arts", "farms", "tax"], size)
    rows["firm"], rows["year"] = rng.integers(60, size=size), rng.integers(6, size=size)
    rows["region"], rows["w"] = rng.choice(["north", "south"], size), rng.uniform(0.5, 3, size)
    rows["years"] = rng.uniform(0.5, 4, size)
    rows["y"] = 1 + x + 0.5 * z + rows.d + (rows.topic == "tax") + np.sin(rows.firm) + u + e
    rows["event"] = 1.0 * (rng.random(size) < expit(-0.3 + x + 0.5 * z))
    rows["count"] = rng.poisson(rows.years * np.exp(0.3 * x + 0.3 * z))
    for name in ("y", "x", "d"):
        rows[f"{name}_llm"] = 0.8 * rows[name] + 0.3 * z + 0.4 * rng.normal(size=size)
    wrong = rng.random((2, size)) < 0.12
    rows["topic_llm"] = rows.topic.where(~wrong[0], rng.choice(["arts", "farms", "tax"], size))
    rows["event_llm"] = rows.event.where(~wrong[1], 1 - rows.event)
    rows["count_llm"] = rows["count"] * rng.uniform(0.7, 1.5, size)
    return rows


def perfect(rows):
    """Return the rows with predictions that are always right."""
    return rows.assign(**{f"{name}_llm": rows[name] for name in GUESSED})


def guesses(*names):
    return {name: f"{name}_llm" for name in names}


def hide(rows, *names, labeled=LABELED):
    """Return the first rows, and the others without some columns."""
    return rows[:labeled].copy(), rows[labeled:].drop(columns=list(names))


def fit(model, formula, rows, gold, *arguments, **options):
    """Fit a model in which some columns are known on the first rows only."""
    built = model.from_formula(formula, *hide(rows, *gold), predicted=guesses(*gold), **options)
    return built.fit(*arguments)


def covers(results, truth):
    lower, upper = results.conf_int().loc[list(truth)].to_numpy().T
    return (lower <= list(truth.values())) & (list(truth.values()) <= upper)


def least_coverage(draws, level=0.95):
    """Return the level less three standard errors of a simulation."""
    return level - 3 * np.sqrt(level * (1 - level) / draws)


def as_stream(table):
    return iter([table[:200], table[200:]])


def as_dask(table):
    return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3)
