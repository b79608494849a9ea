"""The covariance types, one row of `COV_TYPES` each. Every sandwich reads this table.

A unit is a row, or for a clustered type a cluster. With e its residuals and H its block of the hat
matrix, the adjusted residuals of a fit of k columns to n rows are

    r = sqrt(residual_factor(n, k)) (I - H)^(-leverage_power) e

and the covariance is cluster_factor(G) times the sum of u u' over the units. For a type with a
kernel the units are periods, and the products of different periods count too.

`CovType.adjust` gives r on the labeled rows. An unlabeled row is seen only in a pass, where its
leverage goes through `CovType.inflation`. The means of an experiment's blocks always get a power of
at least 1/2, as in Neyman's variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.errors import DataError, listing, whole_number
from ssinference.fitting.hat import AdjustedResiduals, Hat, inflation


# The factors are named functions, as results must pickle.
def no_factor(count: Any, *others: Any) -> Any:
    """Return 1."""
    return np.ones_like(count, float)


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


def bartlett(maxlags: int) -> Array:
    """Return Bartlett's weights 1 - k / (L + 1) of the lags k = 1 to L."""
    return np.asarray(1 - np.arange(1, maxlags + 1) / (maxlags + 1))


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
        Whether it takes clusters or periods as its units.
    use_t
        Whether tests and intervals use the t distribution unless the user says otherwise.
    sandwich
        False for the classical covariance, which each estimator works out from its own model.
    is_jackknife
        Whether a unit's influence value is the change in the estimate when it is left out, up to
        a factor of about 1 - 1/N. Estimators then also allow for the unit's share of all rows.
    satterthwaite
        Whether each estimate gets Bell and McCaffrey's degrees of freedom, and not the design's.
    kernel
        For a HAC type, the function from `maxlags` to the weight of each lag.
    """

    name: str
    leverage_power: float = 0.0
    residual_factor: Callable[[Any, Any], Any] = no_factor
    cluster_factor: Callable[[Any], Any] = no_factor
    clustered: bool = False
    use_t: bool = False
    sandwich: bool = True
    is_jackknife: bool = False
    satterthwaite: bool = False
    kernel: Callable[[int], Array] | None = None

    def inflation(self, leverage: Array) -> Array:
        """Return (1 - h)^(-leverage_power) for each leverage h, or 1 where h is 1."""
        return inflation(leverage, self.leverage_power)

    def adjust(self, residuals: Array, hat: Hat, units: Array | None) -> AdjustedResiduals:
        """Return r for a fit's residuals (n, r), given the rows' units (n,) or else None."""
        factors = np.sqrt(self.residual_factor(hat.size, hat.rank)) * np.ones(hat.groups.count)
        scaled = residuals * hat.groups.by_row(factors)[:, None]
        adjusted = hat.adjusted(scaled, self.leverage_power, units)
        if self.clustered and not self.leverage_power:  # a cluster's other rows show its variance
            return adjusted._replace(leverage_one=[])
        return adjusted


COV_TYPES = {
    cov_type.name: cov_type
    for cov_type in (
        CovType("nonrobust", sandwich=False),
        CovType("HC0"),
        CovType("HC1", residual_factor=n_over_df),
        CovType("HC2", leverage_power=0.5, use_t=True),
        CovType("HC3", leverage_power=1, use_t=True, is_jackknife=True),
        CovType(
            "cluster",
            residual_factor=n_less_one_over_df,
            cluster_factor=bessel_factor,
            clustered=True,
            use_t=True,
        ),
        # Bell and McCaffrey (2002).
        CovType("CR2", leverage_power=0.5, clustered=True, use_t=True, satterthwaite=True),
        CovType(
            "CR3",
            leverage_power=1,
            cluster_factor=jackknife_factor,
            is_jackknife=True,
            clustered=True,
            use_t=True,
        ),
        # These two have statsmodels' default factors.
        CovType("HAC", clustered=True, kernel=bartlett),
        CovType(
            "hac-groupsum",
            residual_factor=n_less_one_over_df,
            cluster_factor=bessel_factor,
            clustered=True,
            kernel=bartlett,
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


class CovKwds(NamedTuple):
    """The contents of `cov_kwds`. The first three are columns' names, or values for each row."""

    groups: Any = None
    strata: Any = None
    time: Any = None
    maxlags: Any = None

    @classmethod
    def read(cls, cov_kwds: Any) -> CovKwds:
        """Take the user's mapping, refusing any key that is unknown."""
        if not isinstance(cov_kwds, Mapping | None):
            raise DataError('cov_kwds must be a dict, as {"groups": column}.')
        unknown = [name for name in cov_kwds or {} if name not in cls._fields]
        if unknown:
            raise DataError(f"cov_kwds takes only {listing(cls._fields)}, not {listing(unknown)}.")
        return cls(**cov_kwds or {})

    def require_suited_to(self, cov_type: CovType) -> None:
        """Refuse keywords that a covariance type lacks, or has no use for."""
        if cov_type.kernel is not None:
            self._require_lags(cov_type.name)
            return
        if self.time is not None or self.maxlags is not None:
            names = _either(each for each in COV_TYPES.values() if each.kernel)
            raise DataError(f"time and maxlags in cov_kwds need cov_type={names}.")
        if cov_type.clustered and self.groups is None:
            raise DataError(f'cov_type="{cov_type.name}" needs cov_kwds={{"groups": column}}.')
        # R's survey package has clusters within strata, and no correction for leverage.
        as_in_survey = self.strata is not None and cov_type.leverage_power == 0
        if self.groups is not None and not cov_type.clustered and not as_in_survey:
            names = _either(
                each for each in COV_TYPES.values() if each.clustered and not each.kernel
            )
            raise DataError(f"Clusters in cov_kwds need cov_type={names}.")

    def _require_lags(self, name: str) -> None:
        if self.maxlags is None:
            raise DataError(
                f'cov_type="{name}" needs cov_kwds={{"maxlags": L}}, where L is the number of '
                'periods over which errors may be correlated. Name the periods with "time".'
            )
        whole_number("maxlags", self.maxlags, 0)


def _either(types: Iterable[CovType]) -> str:
    return " or ".join(f'"{each.name}"' for each in types)
