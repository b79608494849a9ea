"""The covariance types, one row of `COV_TYPES` each. Every sandwich reads this table.

A unit is a row, or for a clustered type a cluster. With e its residuals and H its block of the hat
matrix, the corrected residuals of a fit of k columns to n rows are

    r = sqrt(residual_factor(n, k)) (I - H)^(-leverage_power) e

and the covariance is cluster_factor(G) times the sum of u u' over the units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.hat import Hat

FULL_LEVERAGE = 1 - 1e-9


class ExactDirection(NamedTuple):
    """A unit vector over some rows, along which a fit reproduces any response exactly."""

    rows: Array
    axis: Array


@dataclass(frozen=True)
class CorrectedResiduals:
    """Corrected residuals (n, r), and the directions in which they are zero and tell nothing."""

    values: Array
    exact_directions: list[ExactDirection]

    def exposures(self, root: Array, weights: Array) -> Array:
        """Return how far an error of variance 1 along each exact direction moves each estimate.

        That is (directions, k), given the roots of the fit's weights (n,) and the labels' weights
        (n, k). The fit's own residual along an axis would be its projection of the errors.
        """
        rows, axes = map(np.concatenate, zip(*self.exact_directions, strict=True))
        lengths = [len(direction.rows) for direction in self.exact_directions]
        starts = np.cumsum(lengths) - lengths
        along = np.add.reduceat((axes / root[rows])[:, None] * weights[rows], starts)
        variances = np.add.reduceat((axes * root[rows]) ** 2, starts)
        return np.asarray(along * np.sqrt(variances)[:, None])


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
        unexplained = np.where(leverage > FULL_LEVERAGE, 1, 1 - leverage)
        return np.asarray(unexplained**-self.leverage_power)

    def correct(self, residuals: Array, hat: Hat, clusters: Array | None) -> CorrectedResiduals:
        """Correct the residuals (n, r) of a fit, given each row's cluster (n,) if there are any."""
        residuals = residuals * np.sqrt(self.residual_factor(hat.size, hat.rank))
        if not self.clustered:
            return self._correct_rows(residuals, hat)
        if self.leverage_power == 0:
            return CorrectedResiduals(residuals, [])
        assert clusters is not None
        return self._correct_clusters(residuals, hat, clusters)

    def _correct_rows(self, residuals: Array, hat: Hat) -> CorrectedResiduals:
        exact_rows = np.flatnonzero(hat.leverage > FULL_LEVERAGE)
        directions = [ExactDirection(np.array([row]), np.ones(1)) for row in exact_rows]
        return CorrectedResiduals(residuals * self.inflation(hat.leverage)[:, None], directions)

    def _correct_clusters(self, residuals: Array, hat: Hat, clusters: Array) -> CorrectedResiduals:
        """Apply the correction through each cluster's thin SVD, so that no H is ever formed.

        With H = U diag(h) U', the matrix (I - H)^-p is I + U diag((1 - h)^-p - 1) U'.
        """
        weighted = residuals * hat.root[:, None]
        directions = []
        order = np.argsort(clusters, kind="stable")
        _, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
        for size in np.unique(sizes):  # clusters of one size are decomposed together
            rows = order[starts[sizes == size, None] + np.arange(size)]
            axes, leverage = _eigenvectors_of_hat(hat.basis[rows])
            gain = self.inflation(leverage) - 1
            along_axes = axes.transpose(0, 2, 1) @ weighted[rows]
            weighted[rows] += axes @ (gain[:, :, None] * along_axes)
            for cluster, axis in np.argwhere(leverage > FULL_LEVERAGE):
                directions.append(ExactDirection(rows[cluster], axes[cluster, :, axis]))
        return CorrectedResiduals(weighted / hat.root[:, None], directions)


def _eigenvectors_of_hat(basis: Array) -> tuple[Array, Array]:
    """Return U and h of B B', for each of some clusters' rows B of the basis: (clusters, m, k)."""
    if basis.shape[1] == 1:
        return np.ones((len(basis), 1, 1)), np.sum(basis**2, axis=2)
    axes, singular_values, _ = np.linalg.svd(basis, full_matrices=False)
    return axes, singular_values**2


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
