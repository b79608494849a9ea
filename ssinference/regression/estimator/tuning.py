"""Omega, the weight on the stand-ins: the one that makes the labeling's variance least.

If rows were labeled one by one, that is the slope of psi on phi_lab over the rows, whatever the
clusters: a cluster's own effect is then in gamma_lab and gamma_all alike, and cancels. If whole
clusters were labeled, it is the slope over the clusters' sums. With Phi the sum of phi_lab over a
row's cluster, and kappa going from 0 in the first case to 1 in the second,

    omega = sum of psi z / sum of phi_lab z,    z = (1 - kappa) phi_lab + kappa Phi
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssinference.core import Array
from ssinference.core.label_strata import centred_labeling
from ssinference.core.matrices import group_sums
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import InfluenceTerms

_FEWEST_CLUSTERS = 8  # on fewer, a slope would fit away much of their variance
_BY_CHANCE = 0.001  # how often labels drawn one by one may pass for labels drawn by cluster
_SIGNIFICANT = 4.0  # a squared t statistic


@dataclass(frozen=True)
class Tuning:
    """Each labeled row's part (n, k) of omega's numerator and of its denominator."""

    numerators: Array
    denominators: Array
    rounding: Array  # (k,), a denominator that shows that the stand-in adds nothing to the model
    by_cluster: bool = False  # whether kappa is above 0

    @classmethod
    def of(cls, psi: Array, phi: Array, sample: TwoPhaseSample) -> Tuning:
        """Tune on the labeled rows' influence (n, k) on theta and on gamma_lab."""
        design = sample.design
        psi = centred_labeling(InfluenceTerms.of_labels(psi), design).labeled
        phi = centred_labeling(InfluenceTerms.of_labels(phi), design).labeled
        by_row = cls(psi * phi, phi * phi, 1e-14 * np.einsum("ij,ij->j", psi, psi))
        kappa = np.zeros(phi.shape[1])
        of_clusters = np.zeros(phi.shape)
        for way in design.one_way_designs()[: design.ways]:
            clusters = np.unique(np.asarray(way.clusters), return_inverse=True)[1]
            count = clusters.max() + 1
            sums = group_sums(clusters, phi, count)
            used = sums.any(axis=1)
            if used.sum() < _FEWEST_CLUSTERS:
                continue
            if sample.ideal:
                residuals = group_sums(clusters, psi - by_row.omega * phi, count)
                share = _other_slope(residuals[used], sums[used])
            else:
                share = np.full(len(kappa), _labeled_by_cluster(sample.under(way)))
            kappa += share
            of_clusters += share * sums[clusters]
        if not kappa.any():
            return by_row
        z = np.maximum(1 - kappa, 0) * phi + of_clusters
        return cls(psi * z, phi * z, by_row.rounding, by_cluster=True)

    @property
    def omega(self) -> Array:
        """Each coefficient's slope (k,), held between 0 and 1."""
        return self._slope(self.numerators.sum(axis=0), self.denominators.sum(axis=0))

    def without(self, clusters: Array, count: int) -> Array:
        """Return omega (count, k) without each cluster's parts, given each row's cluster (n,)."""
        numerators, denominators = (
            parts.sum(axis=0) - group_sums(clusters, parts, count)
            for parts in (self.numerators, self.denominators)
        )
        return self._slope(numerators, denominators)

    def _slope(self, numerator: Array, denominator: Array) -> Array:
        slope = numerator / np.where(denominator > self.rounding, denominator, np.inf)
        return np.asarray(slope.clip(0, 1))


def _labeled_by_cluster(sample: TwoPhaseSample) -> float:
    """Return kappa, from how far the clusters' shares of the labels are from those of all rows.

    The sum of those squared gaps is placed between the most that labeling row by row would give,
    and what labeling whole clusters gives.
    """
    design = sample.design
    of_rows = sample.cluster_shares()
    shares = design.fit_weights / design.fit_weights.sum()
    clusters = np.asarray(design.clusters)
    of_labels = np.bincount(clusters, shares, len(of_rows))
    unlabeled = 1 - sample.label_chances
    df = min(1 / (of_rows @ of_rows), design.nobs)
    if_by_row = unlabeled @ shares**2 * special.chdtri(df, _BY_CHANCE) / df
    if_by_cluster = unlabeled @ (shares * of_labels[clusters])
    if if_by_cluster <= if_by_row + 1e-12:
        return 0.0
    squared_gaps = np.sum((of_labels - of_rows) ** 2)
    return float(np.clip((squared_gaps - if_by_row) / (if_by_cluster - if_by_row), 0, 1))


def _other_slope(residuals: Array, phi: Array) -> Array:
    """Return kappa (k,) for a known population, whose rows do not say how labels were drawn.

    It grows with the evidence that the clusters' sums (G, k) have another slope than the rows.
    """
    spread = np.sum(residuals**2, axis=0) * np.sum(phi**2, axis=0)
    rsquared = np.sum(residuals * phi, axis=0) ** 2 / np.where(spread > 0, spread, np.inf)
    t_squared = (len(phi) - 2) * rsquared / np.maximum(1 - rsquared, 1e-12)
    return np.asarray(np.clip(t_squared / _SIGNIFICANT - 1, 0, 1))
