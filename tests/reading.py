"""Small made-up tables, and helpers for the tests of reading them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssinference import SSMean


def made_up(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(5, 1, rows).round(2)
    g = rng.choice(["north", "south", "west"], rows)
    y = (0.5 * x + (g == "south") + rng.normal(0, 0.3, rows)).round(2)
    return pd.DataFrame({"g": g, "x": x, "y": y})


LABELED = made_up(120, 1)
UNLABELED = made_up(400, 2).drop(columns="y")


def fit(labeled=LABELED, unlabeled=UNLABELED, formula="y ~ x", **options):
    """Return the estimate and the numbers of labeled and unlabeled rows."""
    result = SSMean.from_formula(formula, labeled, unlabeled, **options).fit()
    return round(float(result.params.iloc[0]), 6), result.nobs, result.nobs_unlabeled


def values(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}


def saved(content, name="data.csv"):
    """Write text or bytes below the working folder, and return the name."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def exported(table, kind):
    """Save a frame as "csv" or "xlsx", and return the name."""
    if kind == "xlsx":
        pytest.importorskip("openpyxl")
        table.to_excel("a.xlsx", index=False)
    else:
        table.to_csv("a.csv", index=False)
    return f"a.{kind}"
