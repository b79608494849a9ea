"""Systems scored on the same documents, for the tests of comparisons and plots."""

import numpy as np
import pandas as pd

from ssinference import SSMean


def systems(count, documents=60, shared=0.0, seed=0):
    """Score each system on the same documents; system s has the mean s / 4."""
    rng = np.random.default_rng(seed)
    system, doc = np.divmod(np.arange(count * documents), documents)
    y = system / 4 + shared * rng.normal(size=documents)[doc] + rng.normal(size=len(doc))
    return pd.DataFrame({"system": system, "doc": doc, "y": y})


def fit(table, *arguments, **keywords):
    return SSMean.from_formula("y ~ 1", table, by="system").fit(*arguments, **keywords)
