"""The covariance types, one row of `COV_TYPES` each. Every sandwich reads this table.

A unit is a row, or for a clustered type a cluster. With e its residuals and H its block of the hat
matrix, the adjusted residuals of a fit of k columns to n rows are

    r = sqrt(residual_factor(n, k)) (I - H)^(-leverage_power) e

and the covariance is cluster_factor(G) times the sum of u u' over the units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError, listing
from ssinference.fitting.hat import AdjustedResiduals, Hat, inflation


# The factors are named functions, as results must pickle.
def no_factor(*counts: Any) -> Any:
    """Return 1."""
    return 1.0


def n_over_df(nobs: Any, rank: Any) -> Any:
    """Return n / (n - k)."""
    return nobs / (nobs - rank)


def n_less_one_over_df(nobs: Any, rank: Any) -> Any:
    """Return (n - 1) / (n - k)."""
    return (nobs - 1) / (nobs - rank)


def bessel_factor(clusters: Any) -> Any:
    """Return G / (G - 1)."""
    return clusters / (clusters - 1)


def jackknife_factor(clusters: Any) -> Any:
    """Return (G - 1) / G."""
    return (clusters - 1) / clusters


@dataclass(frozen=True)
class CovType:
    """One kind of covariance.

    Attributes
    ----------
    name
        What users pass as `cov_type`.
    leverage_power, residual_factor, cluster_factor
        As in this module's formula. The factors take numbers or arrays.
    clustered
        Whether it needs clusters, and takes them as its units.
    use_t
        Whether tests and intervals use the t distribution unless the user says otherwise.
    sandwich
        False for the classical covariance, which each estimand works out from its own model.
    """

    name: str
    leverage_power: float = 0.0
    residual_factor: Callable[[Any, Any], Any] = no_factor
    cluster_factor: Callable[[Any], Any] = no_factor
    clustered: bool = False
    use_t: bool = False
    sandwich: bool = True

    @property
    def is_jackknife(self) -> bool:
        """Whether a unit's term is the change in the estimate when the unit is left out."""
        return self.leverage_power == 1

    def inflation(self, leverage: Array) -> Array:
        """Return (1 - h)^(-leverage_power) for each leverage h, or 1 where h is 1."""
        return inflation(leverage, self.leverage_power)

    def adjust(self, residuals: Array, hat: Hat, units: Array | None) -> AdjustedResiduals:
        """Return r for a fit's residuals (n, r), given the rows' units (n,) or else None."""
        factors = np.sqrt(self.residual_factor(hat.size, hat.rank)) * np.ones(hat.groups.count)
        scaled = residuals * hat.groups.by_row(factors)[:, None]
        adjusted = hat.adjusted(scaled, self.leverage_power, units)
        if self.clustered and not self.leverage_power:  # a cluster's other rows show its variance
            return adjusted._replace(exact_directions=[])
        return adjusted


COV_TYPES = {
    cov_type.name: cov_type
    for cov_type in (
        CovType("nonrobust", sandwich=False),
        CovType("HC0"),
        CovType("HC1", residual_factor=n_over_df),
        CovType("HC2", leverage_power=0.5, use_t=True),
        CovType("HC3", leverage_power=1, use_t=True),
        CovType(
            "cluster",
            residual_factor=n_less_one_over_df,
            cluster_factor=bessel_factor,
            clustered=True,
            use_t=True,
        ),
        CovType(
            "CR3",
            leverage_power=1,
            cluster_factor=jackknife_factor,
            clustered=True,
            use_t=True,
        ),
    )
}
HC0 = COV_TYPES["HC0"]  # the plain sum of u u'


def correcting_types(clustered: bool) -> list[CovType]:
    """List the types that correct for the leverage of rows, or of clusters."""
    types = COV_TYPES.values()
    return [type_ for type_ in types if type_.leverage_power and type_.clustered == clustered]


def jackknife_type(clustered: bool) -> CovType:
    """Return HC3, or CR3 if there are clusters."""
    return COV_TYPES["CR3" if clustered else "HC3"]


def read_cov_type(name: Any) -> CovType:
    """Look a covariance type up by its name, in any case."""
    for cov_type in COV_TYPES.values():
        if cov_type.name.lower() == str(name).lower():
            return cov_type
    known = listing(COV_TYPES, len(COV_TYPES))
    raise DataError(f"cov_type must be one of {known}, not {name!r}.")
