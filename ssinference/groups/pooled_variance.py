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
from ssinference.core.grouping import blocks_matrix
from ssinference.core.matrices import Matrix, compact, diagonal_matrix, sandwich
from ssinference.groups.area_units import LabeledUnits
from ssinference.groups.areas import Areas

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

    areas: Areas
    units: LabeledUnits
    residuals: Array
    df_factor: float

    @cached_property
    def own_sandwich(self) -> Matrix:
        """The sandwich of the terms a e."""
        terms = self.areas.grouping.shares[:, None] * self.residuals
        return self.areas.design.covariance(self.areas.labeled_terms(terms), HC0).matrix

    @cached_property
    def squares(self) -> Array:
        """The sum of a^2 in each group."""
        grouping = self.areas.grouping
        return grouping.sum(grouping.shares**2)

    @cached_property
    def covariance(self) -> Matrix:
        """The pooled covariance, whose diagonal is P."""
        count = self.areas.grouping.count
        standardised = blocks_matrix(np.tile(self._s_squared, (count, 1, 1)))
        if self.areas.design.ways:
            standardised = standardised + self._between_groups()
        return sandwich(diagonal_matrix(np.sqrt(self._factors).ravel()), compact(standardised))

    def third_moments(self) -> Array:
        """Return the third moment (G, r) that each mean would have with the pooled skewness."""
        grouping = self.areas.grouping
        sizes = np.maximum(grouping.sizes, 1)
        df = max(np.sum((sizes - 1) * (sizes - 2) / sizes), len(self.residuals) / 4)
        of_one_row = np.sum(self.residuals**2 * self.residuals, axis=0) / df
        return np.outer(grouping.sum(grouping.shares**2 * grouping.shares), of_one_row)

    @cached_property
    def _s_squared(self) -> Array:
        """The pooled variance s^2 (r, r)."""
        effective = self.units.effective
        total = self._sum_of_blocks(_ratio(effective, self.squares)[:, None], same_group=True)
        return np.asarray(total / np.sum(effective - 1) * self.df_factor)

    @cached_property
    def _factors(self) -> Array:
        """The factors f (G, r), by which s^2 becomes each group's variance."""
        by_row = np.outer(self.squares, np.ones(self.residuals.shape[1]))
        if self.units.are_rows:
            return by_row
        effective = self.units.effective
        rows_in_a_cluster = _ratio(1 / effective, self.squares)
        typical = np.average(rows_in_a_cluster, weights=effective - 1)
        by_cluster = by_row * (rows_in_a_cluster / typical)[:, None]
        rho = 1 - _ratio(self._variance_within_clusters(), self._s_squared.diagonal()).clip(0, 1)
        return np.asarray(rho * by_cluster + (1 - rho) * by_row)

    def _variance_within_clusters(self) -> Array:
        """Return the residuals' variance (r,) among the rows of one group and cluster."""
        grouping = self.areas.grouping
        deviations = self.residuals - self.units.means(self.residuals)
        df = 1 - grouping.shares / self.units.shares
        return np.asarray(grouping.weights @ deviations**2 / (grouping.weights @ df))

    def _between_groups(self) -> Matrix:
        """Return the pooled covariances between different groups, in the units of s^2."""
        effective = self.units.effective
        overlap = self._overlap()
        root_df = np.sqrt(effective - 1)
        expected = root_df @ (overlap @ root_df)
        if expected <= 0:
            return sparse.csr_array(self.own_sandwich.shape)
        total = self._sum_of_blocks(_ratio(effective[:, None], self._factors), same_group=False)
        # No eigenvalue of the overlap is above its largest row sum, so the whole stays definite.
        least = -1 / max(overlap.sum(axis=1).max(), 1)
        shared = _held_between(total / expected * self.df_factor, self._s_squared, least)
        return sparse.csr_array(sparse.kron(overlap, shared))

    def _overlap(self) -> Matrix:
        """Return the correlations (G, G) that the means would have if errors were by cluster."""
        areas = self.areas
        terms = areas.labeled_terms(areas.grouping.shares[:, None])
        products = areas.design.unstratified().covariance(terms, HC0).matrix
        standardising = diagonal_matrix(np.sqrt(self.units.effective))
        above = sparse.triu(sandwich(standardising, products), 1)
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


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 where the denominator is 0, as in a group with no label."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))
