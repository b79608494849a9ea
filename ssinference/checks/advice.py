"""Wording that several checks share."""

from __future__ import annotations

import numpy as np

from ssinference.core import Array
from ssinference.engine.fit import Fit
from ssinference.errors import listing


def names_of(fit: Fit, which: Array, limit: int = 6) -> str:
    """Quote the names of the marked estimates."""
    names = fit.inference.estimates.names
    return listing([names[index] for index in np.flatnonzero(which)], limit)


def safer_interval(fit: Fit) -> str:
    """Name the guarded interval, and Wilson's too where every estimate can have it."""
    trials = fit.inference.estimates.trials
    # With unequal weights, Wilson's interval is blind to the rows that count most.
    wilson = trials is not None and not np.isnan(trials).any() and not fit.options.weighted
    if wilson:
        return 'conf_int(method="guarded") or conf_int(method="wilson")'
    return 'conf_int(method="guarded")'
