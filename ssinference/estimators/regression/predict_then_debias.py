"""The predict-then-debias estimator of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with proxies in the places
of the gold-standard columns, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence values (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025). Each of the k coefficients has its own omega, which makes its
phase-two variance least.

If rows were labeled one by one, that is the slope of psi on phi_lab over the rows, whatever the
clusters: a cluster's own effect is then in gamma_lab and gamma_all alike, and cancels. If whole
clusters were labeled, it is the slope over the clusters' sums. With Phi the sum of phi_lab over a
row's cluster, and kappa going from 0 in the first case to 1 in the second,

    omega = sum of psi z / sum of phi_lab z,    z = (1 - kappa) phi_lab + kappa Phi
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from ssinference.arrays import Array
from ssinference.arrays.grouping import ratio
from ssinference.arrays.matrices import group_sums
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import InfluenceTerms, SamplingDesign
from ssinference.estimators.regression.full_sample import FullSampleFit
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.fitting.hat import Hat
from ssinference.fitting.working_regression import EVERY_ROW, WorkingRegression
from ssinference.inference.estimate import (
    UNADJUSTED,
    Adjustment,
    Estimate,
    LabelSummary,
    ModelVariance,
)
from ssinference.variance.cov_types import CovType, n_over_df
from ssinference.variance.influence import EVERY_ESTIMATE, Influence, LinearInfluence, ResidualTerm
from ssinference.variance.sandwich import centred_labeling

_FEWEST_CLUSTERS = 8  # on fewer, a slope would fit away much of their variance
_BY_CHANCE = 0.001  # how often labels drawn one by one may pass for labels drawn by cluster
_SIGNIFICANT = 4.0  # a squared t statistic


class ThreeFits(NamedTuple):
    """What is needed to make the estimates again without a cluster."""

    theta: LabeledFit
    gamma: LabeledFit  # gamma_lab
    full_fits: Sequence[FullSampleFit]  # gamma_all, and then the naive fit if that is another
    tuning: Tuning


def three_fits(estimates: Estimate) -> ThreeFits | None:
    """Return the fits behind some coefficients, if those were debiased."""
    influence = estimates.influence
    return influence.fits if isinstance(influence, CoefficientInfluence) else None


def with_influence(estimates: Estimate, **fields: Any) -> Estimate:
    """Return coefficients with some fields of their `CoefficientInfluence` replaced."""
    influence = cast(CoefficientInfluence, estimates.influence)
    return replace(estimates, influence=replace(influence, **fields))


def labels_only(
    design: SamplingDesign, theta: LabeledFit, names: list[str], error_effects: Array
) -> Estimate:
    """Return the labels-only coefficients with their influence values psi."""
    plain = LinearInfluence.of_fit(design, theta.weights, theta.residuals, theta.hat)
    influence = CoefficientInfluence(plain, theta.hat)
    classical = _classical(plain.residual_terms, theta.hat.size, theta.hat.rank)
    df_resid = theta.hat.size - theta.hat.rank
    labels = LabelSummary.of_one_arm(plain.sample, df_resid, theta.weights, error_effects)
    return Estimate(
        names,
        theta.equation.coefficients,
        influence,
        ModelVariance(classical, classical),
        labels,
        adjustments=[UNADJUSTED] * len(names),
    )


def naive_fit(base: Estimate, full_fit: FullSampleFit) -> Estimate:
    """Return the fit that takes the proxies for the truth, with its influence values phi_all."""
    hat = full_fit.hat
    full_fit = replace(full_fit, sample=full_fit.sample.with_every_unit())
    variance = full_fit.covariance(full_fit.sample.design.of_single_rows())
    variance *= n_over_df(hat.size, hat.rank)
    unused = np.zeros_like(base.labels.weights)  # no label has any weight in it
    labels = replace(
        base.labels, df_resid=hat.size - hat.rank, weights=unused, error_effects=unused
    )
    return replace(
        base,
        params=full_fit.coefficients,
        influence=_influence(full_fit, 1.0, [_full_sample_term(full_fit, full_fit.residuals, 1.0)]),
        model_variance=ModelVariance(np.zeros_like(variance), variance),
        labels=labels,
    )


def predict_then_debias(
    base: Estimate,
    theta: LabeledFit,
    gamma: LabeledFit,
    gamma_lab: Array,
    full_fit: FullSampleFit,
    omega: Array,
    trained: WorkingRegression | None,
) -> Estimate:
    """Combine the three fits. `base` has theta's estimates, and `gamma_lab` gamma's.

    `trained` is the regression that made the proxy response from these very
    labels, if one did. It shrank y less the proxy, so that part needs its correction.
    """
    size = len(theta.residuals)
    rank = theta.hat.rank
    df_resid = theta.hat.size - rank
    gamma_weights = omega * gamma.weights
    unexplained = np.zeros((size, 1))
    if trained is not None:
        unexplained = (theta.data.response - gamma.data.response)[:, None]
    terms = [
        _term(theta.residuals, theta.hat, theta.weights),
        _term(gamma.residuals + unexplained, gamma.hat, -gamma_weights),
        _full_sample_term(full_fit, full_fit.residuals + unexplained, omega),
    ]
    if gamma.misfit is not None:
        terms.append(_term(np.ones((size, 1)), gamma.hat, -omega * gamma.misfit))
    if trained is not None:
        terms.append(_term(unexplained, trained.hat, gamma_weights, omega * full_fit.weights))
        if omega.any():
            rank = min(rank + int(trained.fit.rank[0]) - len(omega), theta.hat.size - 1)
            df_resid = max(df_resid - (size - int(trained.df_resid[0]) - len(omega)), 1)

    phase_two = _classical(terms, theta.hat.size, rank)
    labeled_share = size / full_fit.sample.size
    total = (1 - labeled_share) * phase_two + labeled_share * base.model_variance.total
    gaps = full_fit.coefficients - gamma_lab
    adjustments = []
    for j, name in enumerate(base.names):
        control = [f"control({name})"]
        moves = np.reshape([omega[j], gamma_lab[j], gaps[j]], (3, 1, 1))
        adjustments.append(Adjustment(0, 0, control, control, *moves))
    return replace(
        base,
        params=base.params + omega * gaps,
        influence=_influence(full_fit, omega, terms),
        model_variance=ModelVariance(phase_two, total),
        labels=replace(base.labels, df_resid=df_resid),
        adjustments=adjustments,
    )


def _influence(
    full_fit: FullSampleFit, omega: Array | float, terms: list[ResidualTerm]
) -> CoefficientInfluence:
    """Return the influence of these residual terms, and of omega phi_all on the other rows."""
    labeled = np.zeros(full_fit.weights.shape) + omega * full_fit.misfit
    corrected = {name: omega * loadings for name, loadings in full_fit.corrected_loadings.items()}
    loadings = omega * full_fit.loadings
    linear = LinearInfluence(full_fit.sample, terms, labeled, loadings)
    return CoefficientInfluence(linear, full_fit.hat, corrected)


def _term(residuals: Array, hat: Hat, weights: Array, shares: Array | float = 0.0) -> ResidualTerm:
    return ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights, shares)


def _full_sample_term(
    full_fit: FullSampleFit, residuals: Array, omega: Array | float
) -> ResidualTerm:
    """Return omega phi_all on the labeled rows, which does not vary with the labeling."""
    weights = omega * full_fit.weights
    return _term(residuals, full_fit.hat, np.zeros_like(weights), shares=-weights)


def _classical(terms: Sequence[ResidualTerm], size: int, rank: int) -> Array:
    """Return what "nonrobust" means for a model that need not be true: HC1, of shape (k, k)."""
    influence = np.sum([term.weights * term.residuals for term in terms], axis=0)
    return np.asarray(influence.T @ influence * n_over_df(size, min(rank, size - 1)))


@dataclass(frozen=True)
class Tuning:
    """Each labeled row's part (n, k) of omega's numerator and of its denominator."""

    numerators: Array
    denominators: Array
    rounding: Array  # (k,), a denominator that shows that the proxy adds nothing to the model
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
        for dimension in design.one_way_designs()[: design.cluster_dimensions]:
            clusters = np.unique(np.asarray(dimension.clusters), return_inverse=True)[1]
            count = clusters.max() + 1
            sums = group_sums(clusters, phi, count)
            used = sums.any(axis=1)
            if used.sum() < _FEWEST_CLUSTERS:
                continue
            if sample.ideal:
                residuals = group_sums(clusters, psi - by_row.omega * phi, count)
                share = _other_slope(residuals[used], sums[used])
            else:
                share = np.full(len(kappa), _labeled_by_cluster(sample.under(dimension)))
            kappa += share
            of_clusters += share * sums[clusters]
        if not kappa.any():
            return by_row
        z = np.maximum(1 - kappa, 0) * phi + of_clusters
        return cls(psi * z, phi * z, by_row.rounding, by_cluster=True)

    @classmethod
    def at_one(cls, shape: tuple[int, ...]) -> Tuning:
        """Hold omega at 1, for a prediction that is calibrated already."""
        return cls(np.ones(shape), np.ones(shape), np.zeros(shape[1]))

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
    shares = design.two_phase_weights / design.two_phase_weights.sum()
    clusters = np.asarray(design.clusters)
    of_labels = np.bincount(clusters, shares, len(of_rows))
    unlabeled = 1 - sample.label_probabilities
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
    rsquared = ratio(np.sum(residuals * phi, axis=0) ** 2, spread)
    t_squared = (len(phi) - 2) * rsquared / np.maximum(1 - rsquared, 1e-12)
    return np.asarray(np.clip(t_squared / _SIGNIFICANT - 1, 0, 1))


# The influence on regression coefficients, whose unlabeled rows and clusters have leverage too.


@dataclass(frozen=True)
class ClusterChanges:
    """The influence values U of G clusters, which take the place of the sums over their rows.

    Attributes
    ----------
    clusters, slots : (C,)
        The cluster of each of the design's cells, and its row in `values`, or G if it has none.
    values : (G, k)
    """

    cov_type: CovType
    clusters: Array
    slots: Array
    values: Array

    def put_into(self, terms: InfluenceTerms, labeled_cells: Array) -> InfluenceTerms:
        """Return the terms with these clusters' replaced, given each labeled row's cell."""
        count = len(self.values)
        stays = self.slots == count
        first_cells = np.unique(self.slots, return_index=True)[1][:count]
        return replace(
            terms,
            labeled=terms.labeled * stays[labeled_cells, None],
            cells=np.concatenate([terms.cells[stays[terms.cells]], first_cells]),
            cell_sums=np.vstack([terms.cell_sums[stays[terms.cells]], self.values]),
        )


@dataclass(frozen=True)
class CoefficientInfluence:
    """An influence that rests on a fit to all rows, or on more than a hat matrix can correct.

    Attributes
    ----------
    linear
        The first-order terms.
    hat
        That of the fit whose terms the unlabeled rows have.
    by_cov_type
        The loadings of those terms, as each type corrects them for a row's leverage.
    changes
        The clusters' terms, for each cluster dimension and each type that corrects for theirs.
    fits
        Those from which the changes are found.
    """

    linear: LinearInfluence
    hat: Hat
    by_cov_type: Mapping[str, Array] = field(default_factory=dict)
    changes: Sequence[ClusterChanges] = ()
    fits: ThreeFits | None = None

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the estimates."""
        return self.linear.sample

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        factor = np.sqrt(cov_type.residual_factor(self.hat.size, self.hat.rank))
        loadings = self.by_cov_type.get(cov_type.name, self.linear.loadings) * factor
        influence = replace(self.linear, loadings=loadings)(design, cov_type)
        for changes in self.changes:
            assert design.cells is not None and design.cell_codes is not None
            same_way = design.cluster_dimensions and np.array_equal(
                changes.clusters, design.cells.clusterings[0]
            )
            if same_way and changes.cov_type == cov_type:
                scaled = replace(changes, values=changes.values * factor)
                return influence._replace(total=scaled.put_into(influence.total, design.cell_codes))
        return influence
