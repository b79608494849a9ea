"""The covariance of the groups' mean residuals: from each one's own labels, and from all groups.

In group g, a labeled row has the weight a and the residual e, and there are n_g effective units.
Its own variance is n_g / (n_g - 1) times the sandwich of the terms a e. Its pooled variance is

    P_g = s^2 f_g,    f_g = sum of a^2

where s^2 makes the P_g agree with the own variances on average. With clusters, a part rho of s^2
lies between them, and counts with the sum of S^2 over the group's clusters in place of the sum of
a^2. Groups that share clusters are correlated in proportion to their overlap, sum of S_g S_h.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.cov_types import HC0
from ssinference.core.grouping import blocks_matrix, ratio
from ssinference.core.matrices import Matrix, rescaled
from ssinference.core.sampling_design import InfluenceTerms, SamplingDesign

_ROUNDING = 1e-10  # of the largest eigenvalue


@dataclass(frozen=True)
class PooledVariance:
    """The covariances (K, K) above, for r responses in each of G groups.

    Attributes
    ----------
    residuals : (n, r)
        Those of the regression with an intercept for each group.
    df_factor
        What makes up for the degrees of freedom that its slopes took.
    """

    design: SamplingDesign
    residuals: Array
    df_factor: float

    @cached_property
    def own_sandwich(self) -> Matrix:
        """The sandwich of the terms a e."""
        terms = self.design.groups.shares[:, None] * self.residuals
        return self.design.covariance(
            InfluenceTerms.of_labels(self.design.groups.spread(terms)), HC0
        ).matrix

    @cached_property
    def squares(self) -> Array:
        """The sum of a^2 in each group."""
        groups = self.design.groups
        return groups.sum(groups.shares**2)

    @cached_property
    def covariance(self) -> Matrix:
        """The pooled covariance, whose diagonal is P."""
        count = self.design.groups.count
        standardised = blocks_matrix(np.tile(self._s_squared, (count, 1, 1)))
        if self.design.ways:
            standardised = standardised + self._between_groups()
        return rescaled(standardised, np.sqrt(self._factors).ravel())

    def third_moments(self) -> Array:
        """Return the third moment (G, r) that each mean would have with the pooled skewness."""
        groups = self.design.groups
        sizes = np.maximum(groups.sizes, 1)
        df = max(np.sum((sizes - 1) * (sizes - 2) / sizes), len(self.residuals) / 4)
        of_one_row = np.sum(self.residuals**2 * self.residuals, axis=0) / df
        return np.outer(groups.sum(groups.shares**2 * groups.shares), of_one_row)

    @cached_property
    def _s_squared(self) -> Array:
        """The pooled variance s^2 (r, r)."""
        effective = self.design.effective_counts
        total = self._sum_of_blocks(ratio(effective, self.squares)[:, None], same_group=True)
        return np.asarray(total / np.sum(effective - 1) * self.df_factor)

    @cached_property
    def _factors(self) -> Array:
        """The factors f (G, r), by which s^2 becomes each group's variance."""
        by_row = np.outer(self.squares, np.ones(self.residuals.shape[1]))
        if self.design.pieces.count == self.design.nobs:
            return by_row
        effective = self.design.effective_counts
        rows_in_a_cluster = ratio(1 / effective, self.squares)
        typical = np.average(rows_in_a_cluster, weights=effective - 1)
        by_cluster = by_row * (rows_in_a_cluster / typical)[:, None]
        rho = 1 - ratio(self._variance_within_clusters(), self._s_squared.diagonal()).clip(0, 1)
        return np.asarray(rho * by_cluster + (1 - rho) * by_row)

    def _variance_within_clusters(self) -> Array:
        """Return the residuals' variance (r,) among the rows of one group and cluster."""
        groups = self.design.groups
        deviations = self.design.pieces.demean(self.residuals)[1]
        df = 1 - groups.shares / self.design.unit_shares
        return np.asarray(groups.weights @ deviations**2 / (groups.weights @ df))

    def _between_groups(self) -> Matrix:
        """Return the pooled covariances between different groups, in the units of s^2."""
        effective = self.design.effective_counts
        overlap = self._overlap()
        root_df = np.sqrt(effective - 1)
        expected = root_df @ (overlap @ root_df)
        if expected <= 0:
            return sparse.csr_array(self.own_sandwich.shape)
        total = self._sum_of_blocks(ratio(effective[:, None], self._factors), same_group=False)
        # No eigenvalue of the overlap is above its largest row sum, so the whole stays definite.
        least = -1 / max(overlap.sum(axis=1).max(), 1)
        shared = _held_between(total / expected * self.df_factor, self._s_squared, least)
        return sparse.csr_array(sparse.kron(overlap, shared))

    def _overlap(self) -> Matrix:
        """Return the correlations (G, G) that the means would have if errors were by cluster."""
        groups = self.design.groups
        terms = InfluenceTerms.of_labels(groups.spread(groups.shares[:, None]))
        products = self.design.unstratified().covariance(terms, HC0).matrix
        above = sparse.triu(rescaled(products, np.sqrt(self.design.effective_counts)), 1)
        return sparse.csr_array(above + above.T)

    def _sum_of_blocks(self, weights: Array, same_group: bool) -> Array:
        """Add up the own sandwich's (r, r) blocks on its diagonal, or those off it.

        An entry counts by the roots of its two estimates' `weights`, (G, 1) or (G, r).
        """
        width = self.residuals.shape[1]
        roots = np.sqrt(weights * np.ones(width)).ravel()
        entries = sparse.coo_array(self.own_sandwich)
        group, response = np.divmod(entries.row, width)
        other_group, other_response = np.divmod(entries.col, width)
        values = entries.data * roots[entries.row] * roots[entries.col]
        values = np.where((group == other_group) == same_group, values, 0)
        sums = np.bincount(response * width + other_response, values, width * width)
        return sums.reshape(width, width)


def _held_between(part: Array, whole: Array, least: float) -> Array:
    """Hold a covariance (r, r) between `least` and 1 times another, in every direction."""
    scale = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))
    eigenvalues, axes = np.linalg.eigh(whole / np.outer(scale, scale))
    real = eigenvalues > _ROUNDING * eigenvalues.max()
    root = scale[:, None] * axes[:, real] * np.sqrt(eigenvalues[real])
    whitening = axes[:, real] / scale[:, None] / np.sqrt(eigenvalues[real])
    ratios, directions = np.linalg.eigh(whitening.T @ part @ whitening)
    factor = root @ directions
    return np.asarray(factor * ratios.clip(least, 1) @ factor.T)
