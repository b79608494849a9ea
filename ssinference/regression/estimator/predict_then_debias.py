"""The predict-then-debias estimator of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with stand-ins in the places
of the costly columns, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence terms (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025). Each of the k coefficients has its own omega.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CovType, n_over_df
from ssinference.core.group_estimates import Adjustment, GroupEstimates, LabelSummary, ModelVariance
from ssinference.core.influence import EVERY_ESTIMATE, EVERY_ROW, Influence, ResidualTerm
from ssinference.core.least_squares import Hat
from ssinference.core.sampling_design import SamplingDesign
from ssinference.regression.estimator.whole_fit import WholeFit
from ssinference.regression.fitting.labeled_fit import LabeledFit


@dataclass(frozen=True)
class CoefficientInfluence(Influence):
    """An influence whose unlabeled rows were fitted too, so that their terms need correcting."""

    by_cov_type: Mapping[str, Array]  # the loadings of the terms as each corrects for leverage
    hat: Hat  # of the fit to all rows

    @classmethod
    def of(
        cls, whole: WholeFit, omega: Array | float, terms: list[ResidualTerm]
    ) -> CoefficientInfluence:
        """Return the influence of these residual terms, and of omega phi_all on the other rows."""
        labeled = np.zeros(whole.weights.shape) + omega * whole.misfit
        corrected = {name: omega * loadings for name, loadings in whole.corrected_loadings.items()}
        return cls(whole.sample, terms, labeled, omega * whole.loadings, corrected, whole.hat)

    def corrected_loadings(self, cov_type: CovType) -> Array:
        """Return the loadings of the corrected terms."""
        if cov_type.clustered:  # a cluster's leverage is not known
            cov_type = COV_TYPES["cluster"]
        loadings = self.by_cov_type.get(cov_type.name, self.loadings)
        factor = cov_type.residual_factor(self.hat.size, self.hat.rank)
        return np.asarray(loadings * np.sqrt(factor))


def labels_only(
    design: SamplingDesign, theta: LabeledFit, names: list[str], error_effects: Array
) -> GroupEstimates:
    """Return the labels-only coefficients with their influence terms psi."""
    size, count = theta.weights.shape
    influence = Influence.of_fit(design, theta.weights, theta.residuals, theta.hat)
    classical = _classical(influence.residual_terms, theta.hat.rank)
    labels = LabelSummary(
        df_resid=size - theta.hat.rank,
        arms=np.zeros(count, int),
        arm_sizes=np.array([size]),
        weights=theta.weights,
        error_effects=error_effects,
    )
    unadjusted = Adjustment(0, 0, (), (), *np.empty((3, 0)))
    return GroupEstimates(
        names,
        theta.equation.coefficients,
        influence,
        ModelVariance(classical, classical),
        labels,
        adjustments=[unadjusted] * count,
    )


def naive_fit(base: GroupEstimates, whole: WholeFit) -> GroupEstimates:
    """Return the fit that takes the stand-ins for the truth, with its influence terms phi_all."""
    hat = whole.hat
    variance = whole.covariance(whole.sample.design.of_single_rows())
    variance *= n_over_df(hat.size, hat.rank)
    no_errors = np.zeros_like(base.labels.error_effects)
    return replace(
        base,
        params=whole.coefficients,
        influence=CoefficientInfluence.of(whole, 1.0, [_whole_term(whole, whole.residuals, 1.0)]),
        model_variance=ModelVariance(np.zeros_like(variance), variance),
        labels=replace(base.labels, df_resid=hat.size - hat.rank, error_effects=no_errors),
    )


def predict_then_debias(
    base: GroupEstimates,
    theta: LabeledFit,
    gamma: LabeledFit,
    whole: WholeFit,
    omega: Array,
    trained: Hat | None,
) -> GroupEstimates:
    """Combine the three fits. `base` has theta's estimates.

    `trained` is the projection of the regression that made the stand-in response from these very
    labels, if one did. It shrank y less the stand-in, so that part needs its correction.
    """
    size = len(theta.residuals)
    rank = theta.hat.rank
    gamma_weights = omega * gamma.weights
    unexplained = np.zeros((size, 1))
    if trained is not None:
        unexplained = (theta.data.response - gamma.data.response)[:, None]
    terms = [
        *base.influence.residual_terms,
        _term(gamma.residuals + unexplained, gamma.hat, -gamma_weights),
        _whole_term(whole, whole.residuals + unexplained, omega),
    ]
    if gamma.misfit is not None:
        terms.append(_term(np.ones((size, 1)), gamma.hat, -omega * gamma.misfit))
    if trained is not None:
        terms.append(_term(unexplained, trained, gamma_weights, omega * whole.weights))
        if omega.any():
            rank = trained.rank

    from_labels = _classical(terms, rank)
    labeled_share = size / whole.sample.size
    total = (1 - labeled_share) * from_labels + labeled_share * base.model_variance.total
    gamma_lab = gamma.equation.coefficients
    gaps = whole.coefficients - gamma_lab
    adjustments = []
    for j, name in enumerate(base.names):
        control = [f"control({name})"]
        adjustment = Adjustment(0, 0, control, control, omega[[j]], gamma_lab[[j]], gaps[[j]])
        adjustments.append(adjustment)
    return replace(
        base,
        params=base.params + omega * gaps,
        influence=CoefficientInfluence.of(whole, omega, terms),
        model_variance=ModelVariance(from_labels, total),
        labels=replace(base.labels, df_resid=size - rank),
        adjustments=adjustments,
    )


def slope_on_stand_in(theta: LabeledFit, gamma: LabeledFit) -> Array:
    """Return omega (k,): each coefficient's slope of psi on phi_lab, held between 0 and 1."""
    psi = theta.influence
    phi = gamma.influence
    spread = np.einsum("ij,ij->j", phi, phi)
    # A stand-in that adds nothing to the model leaves only rounding error.
    useful = spread > 1e-14 * np.einsum("ij,ij->j", psi, psi)
    slope = np.einsum("ij,ij->j", psi, phi) / np.where(useful, spread, np.inf)
    return np.asarray(slope.clip(0, 1))


def _term(residuals: Array, hat: Hat, weights: Array, shares: Array | float = 0.0) -> ResidualTerm:
    return ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights, shares)


def _whole_term(whole: WholeFit, residuals: Array, omega: Array | float) -> ResidualTerm:
    """Return omega phi_all on the labeled rows, which does not vary with the labeling."""
    weights = omega * whole.weights
    return _term(residuals, whole.hat, np.zeros_like(weights), shares=-weights)


def _classical(terms: Sequence[ResidualTerm], rank: int) -> Array:
    """Return what "nonrobust" means for a model that need not be true: HC1, of shape (k, k)."""
    influence = np.sum([term.weights * term.residuals for term in terms], axis=0)
    size = len(influence)
    return np.asarray(influence.T @ influence * n_over_df(size, min(rank, size - 1)))
