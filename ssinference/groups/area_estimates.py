"""Estimates for each of G groups and r responses, with what their intervals need."""

from __future__ import annotations

from dataclasses import dataclass

from ssinference.core import Array
from ssinference.core.covariance import Covariance


@dataclass(frozen=True)
class AreaEstimates:
    """The K = G r estimates under one covariance type.

    Attributes
    ----------
    params : (G, r)
    df : (G,)
        The degrees of freedom of the default interval.
    """

    params: Array
    covariance: Covariance
    df: Array


@dataclass(frozen=True)
class GuardedAreas:
    """The same estimates under HC3 or CR3, for the guarded interval.

    Attributes
    ----------
    df, one_error : (G, r)
        The effective degrees of freedom, and the size of one unseen error.
    """

    covariance: Covariance
    df: Array
    one_error: Array
