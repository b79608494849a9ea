"""A table of small areas, which the tests of groups share."""

import numpy as np
import pandas as pd

from ssinference import SSMean


def counties(count=25, size=40, seed=0, labels=None):
    """Return a table in which county c has 1 + c % 6 labels, unless all are to have `labels`."""
    rng = np.random.default_rng(seed)
    county, place = np.divmod(np.arange(count * size), size)
    x, z, noise = rng.normal(size=(3, len(county)))
    x += rng.normal(size=count)[county]
    y = 2 * x - z + 0.5 * rng.normal(size=count)[county] + noise
    table = pd.DataFrame({"county": county, "doc": place, "x": x, "z": z, "truth": y})
    labeled = place < (1 + county % 6 if labels is None else labels)
    return table.assign(y=np.where(labeled, y, np.nan), w=rng.uniform(1, 3, len(y)))


def fit(table, pool, *how, formula="y ~ x + z", **options):
    return SSMean.from_formula(formula, table, by="county", pool=pool, **options).fit(*how)
