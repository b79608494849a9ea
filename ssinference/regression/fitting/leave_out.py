"""How a fit changes when a cluster is left out, from the sums of its features' products.

Without cluster g the score is s_g and the information A_g, where the fit to all clusters has s and
A. The coefficients then fall by A_g^-1 (s - s_g). That is exact for least squares and two-stage
least squares, and for a GLM it is one step of Newton's method. There are G clusters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import CovType
from ssinference.core.matrices import group_sums
from ssinference.regression.fitting.equations import Equation

TRACE = 1e-11  # of a cluster stays in, so that no first stage is singular without it


@dataclass(frozen=True)
class ClusterProducts:
    """The sums of w z z' for a fit's features z, which may be followed by q auxiliary ones."""

    equation: Equation
    total: Array  # (width + q, width + q), over all the fit's rows
    removed: Array  # (G, width + q, width + q), what goes with each cluster

    def changes(self, cov_type: CovType, retraining: Array | None = None) -> Array:
        """Return each cluster's term (G, k), which for the jackknife is the coefficients' fall.

        With h the eigenvalues of the cluster's share of the information, another covariance type
        has its own power of 1 - h. `retraining` (G, q) is the fall in the slopes by which the
        auxiliary features make the response.
        """
        equation = self.equation
        width = equation.width
        remaining = self.total - (1 - TRACE) * self.removed
        if retraining is not None:
            fall = remaining[:, :width, width:] @ retraining[:, :, None]
            remaining[:, :width, width + equation.residual_feature] -= fall[:, :, 0]
        no_means = np.zeros(width)
        whole = equation.curvature(no_means, self.total[:width, :width])
        without = equation.curvature(no_means, remaining[:, :width, :width])
        whitening = np.linalg.inv(np.linalg.cholesky(whole.information))
        shares_left, axes = np.linalg.eigh(whitening @ without.information @ whitening.T)
        scores = (whole.score - without.score) @ whitening.T
        along_axes = np.einsum("gij,gi->gj", axes, scores) * cov_type.inflation(1 - shares_left)
        steps = np.einsum("gij,gj->gi", axes, along_axes) @ whitening
        return np.asarray(steps @ equation.basis.to_design.T)


class LevelShifts(NamedTuple):
    """What leaving out a cluster does to each absorbed level that it shares with other clusters.

    Arrays have a row for each of m such pairs of a cluster and a level.
    """

    clusters: Array  # (m,)
    shares: Array  # (m,), the cluster's share of the level's weight
    shifts: Array  # (m, width), p: the rise in the features of the level's other rows
    weights: Array  # (m,), V: the weight of those other rows in the fit
    sums: Array  # (m, width), Q: their weighted sum of the features

    def products(self, count: int, cov_type: CovType) -> Array:
        """Return what those rows' products gain, p Q' + Q p' + V p p', summed by cluster."""
        jackknife_gain = self.shares / (1 - self.shares)
        shifts = self.shifts
        scale = (cov_type.inflation(self.shares) - 1) / np.maximum(jackknife_gain, 1e-300)
        halves = (self.sums + self.weights[:, None] * shifts / 2) * scale[:, None]
        rows = [group_sums(self.clusters, shift[:, None] * halves, count) for shift in shifts.T]
        products = np.stack(rows, axis=1)
        return np.asarray(products + products.transpose(0, 2, 1))
