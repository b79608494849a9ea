"""The one message on estimates that rest on few rows or clusters, whatever the cause.

A thin arm, a rare level, a few treated states, uneven clusters and heavy weights all come to the
same thing: a small effective number of units, which the guarded interval's t distribution has.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ssinference.checks.advice import names_of
from ssinference.core import Array
from ssinference.core.guarded import Guard
from ssinference.engine.fit import Fit

_TOO_FEW_FOR_ANY = 2.5  # units, on which even the guarded interval may be short
_TOO_FEW = 4.5
_FEW = 9.5
_FEW_WITHOUT_JACKKNIFE = 19.5  # clusters
_OVERSTATED = 0.6  # effective over usual degrees of freedom


def rests_on_too_few(fit: Fit) -> Array:
    """Mark the estimates whose interval cannot be trusted."""
    guarded = fit.arguments.interval == "guarded"
    return (_units(fit) < (_TOO_FEW_FOR_ANY if guarded else _TOO_FEW)) & _overstated(fit)


def too_few_units(fit: Fit) -> Iterator[str]:
    """Report estimates whose interval cannot be trusted."""
    return _report(fit, rests_on_too_few(fit))


def few_units(fit: Fit) -> Iterator[str]:
    """Report estimates that rest on more units than that, but still on few."""
    how = fit.arguments
    has_clusters = how.groups is not None
    allowed_for = how.cov_type.is_jackknife or how.interval == "guarded"
    enough = _FEW_WITHOUT_JACKKNIFE if has_clusters and not allowed_for else _FEW
    few_in_all = has_clusters and fit.design.unit_count < enough
    few = (_units(fit) < enough) & (_overstated(fit) | few_in_all)
    return _report(fit, few & ~rests_on_too_few(fit))


def _effective_df(fit: Fit) -> Array:
    guard = fit.inference.guard
    return guard.robust.df if isinstance(guard, Guard) else fit.inference.estimates.df


def _units(fit: Fit) -> Array:
    return _effective_df(fit) + 1


def _overstated(fit: Fit) -> Array:
    """Mark the estimates that have far fewer degrees of freedom than their count suggests."""
    return np.asarray(_effective_df(fit) < _OVERSTATED * fit.inference.estimates.df)


def _report(fit: Fit, which: Array) -> Iterator[str]:
    if not which.any():
        return
    unit = "labeled rows" if fit.arguments.groups is None else "labeled clusters"
    fewest, most = np.round(np.quantile(_units(fit)[which], [0, 1]))
    count = f"about {fewest:.0f}" if fewest == most else f"{fewest:.0f} to {most:.0f}"
    if most <= 2:
        count = "one or two"
    doubt = 'so the default interval may be too short. Use fit(interval="guarded")'
    if fewest <= 2:
        doubt = "so no interval can be trusted, though the guarded one is the safest"
    elif fit.arguments.interval == "guarded":
        doubt = "which the guarded interval allows for"
    yield (
        f"The variance of {names_of(fit, which, 3)} effectively rests on only {count} {unit}, "
        f"{doubt}. Few clusters, a thin arm, a rare level and uneven weights have that effect: "
        "label more of those rows, or merge rare levels."
    )
