"""The arguments of `fit`, each checked once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ssinference.core.cov_types import COV_TYPES, CovType
from ssinference.errors import DataError, listing


def read_cov_type(name: Any) -> CovType:
    """Look a covariance type up by its name, in any case."""
    for cov_type in COV_TYPES.values():
        if cov_type.name.lower() == str(name).lower():
            return cov_type
    known = listing(COV_TYPES, len(COV_TYPES))
    raise DataError(f"cov_type must be one of {known}, not {name!r}.")


def read_cov_kwds(cov_kwds: Any) -> tuple[Any, Any]:
    """Return the clusters and the strata, each None if it is not given."""
    if not isinstance(cov_kwds, Mapping | None):
        raise DataError('cov_kwds must be a dict, as {"groups": column}.')
    keywords = dict(cov_kwds or {})
    groups = keywords.pop("groups", None)
    strata = keywords.pop("strata", None)
    if keywords:
        raise DataError(f"cov_kwds takes only 'groups' and 'strata', not {listing(keywords)}.")
    return groups, strata


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, with their defaults filled in."""

    cov_type: CovType
    groups: Any  # the clusters: one or two columns' names, or values for each row
    strata: Any
    use_t: bool
    truncate: bool
    population_size: float | None  # in rows, or in clusters if there are any
    interval: str = "wald"
    stratum_sizes: Mapping[Any, float] | None = None  # the population's, if they are given

    def __post_init__(self) -> None:
        self._require_design_for_cov_type()
        if self.use_t not in (True, False) or self.truncate not in (True, False):
            raise DataError("use_t and truncate must be True or False.")
        if self.interval not in ("wald", "guarded"):
            raise DataError(f'interval must be "wald" or "guarded", not {self.interval!r}.')
        if self.interval == "guarded" and not self.use_t:
            raise DataError(
                'use_t=False cannot be used with interval="guarded", which rests on the t '
                "distribution. Leave one of them out."
            )

    def _require_design_for_cov_type(self) -> None:
        cov_type = self.cov_type
        if not cov_type.sandwich and self.strata is not None:
            raise DataError('cov_type="nonrobust" does not allow for strata. Use "HC0" or "HC3".')
        if cov_type.clustered and self.groups is None:
            raise DataError(f'cov_type="{cov_type.name}" needs cov_kwds={{"groups": column}}.')
        # R's survey package has clusters within strata, and no correction for leverage.
        as_in_survey = self.strata is not None and cov_type.leverage_power == 0
        if self.groups is not None and not cov_type.clustered and not as_in_survey:
            names = " or ".join(f'"{each.name}"' for each in COV_TYPES.values() if each.clustered)
            raise DataError(f"Clusters in cov_kwds need cov_type={names}.")
