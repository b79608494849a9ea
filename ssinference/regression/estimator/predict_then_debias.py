"""The predict-then-debias estimator of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with stand-ins in the places
of the costly columns, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence terms (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025). Each of the k coefficients has its own omega.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import n_over_df
from ssinference.core.estimate import Adjustment, Estimate, LabelSummary, ModelVariance
from ssinference.core.hat import Hat
from ssinference.core.influence import (
    EVERY_ESTIMATE,
    EVERY_ROW,
    LinearInfluence,
    ResidualTerm,
)
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.working_regression import WorkingRegression
from ssinference.regression.estimator.influence import CoefficientInfluence
from ssinference.regression.estimator.tuning import Tuning
from ssinference.regression.estimator.whole_fit import WholeFit
from ssinference.regression.fitting.labeled_fit import LabeledFit


@dataclass(frozen=True, kw_only=True)
class Debiased(Estimate):
    """The estimates, with what is needed to make them again without a cluster."""

    wholes: Sequence[WholeFit]  # gamma_all, and then the naive fit if that is another
    tuning: Tuning


def labels_only(
    design: SamplingDesign, theta: LabeledFit, names: list[str], error_effects: Array
) -> Estimate:
    """Return the labels-only coefficients with their influence terms psi."""
    size, count = theta.weights.shape
    plain = LinearInfluence.of_fit(design, theta.weights, theta.residuals, theta.hat)
    influence = CoefficientInfluence(**vars(plain), hat=theta.hat)
    classical = _classical(influence.residual_terms, theta.hat.size, theta.hat.rank)
    labels = LabelSummary(
        df_resid=theta.hat.size - theta.hat.rank,
        arms=np.zeros(count, int),
        arm_sizes=np.array([[size]]),
        weights=theta.weights,
        error_effects=error_effects,
    )
    unadjusted = Adjustment(0, 0, (), (), *np.empty((3, 1, 0)))
    return Estimate(
        names,
        theta.equation.coefficients,
        influence,
        ModelVariance(classical, classical),
        labels,
        adjustments=[unadjusted] * count,
    )


def naive_fit(base: Estimate, whole: WholeFit) -> Estimate:
    """Return the fit that takes the stand-ins for the truth, with its influence terms phi_all."""
    hat = whole.hat
    variance = whole.covariance(whole.sample.design.of_single_rows())
    variance *= n_over_df(hat.size, hat.rank)
    no_errors = np.zeros_like(base.labels.error_effects)
    return replace(
        base,
        params=whole.coefficients,
        influence=_influence(whole, 1.0, [_whole_term(whole, whole.residuals, 1.0)]),
        model_variance=ModelVariance(np.zeros_like(variance), variance),
        labels=replace(base.labels, df_resid=hat.size - hat.rank, error_effects=no_errors),
    )


def predict_then_debias(
    base: Estimate,
    theta: LabeledFit,
    gamma: LabeledFit,
    whole: WholeFit,
    omega: Array,
    trained: WorkingRegression | None,
) -> Estimate:
    """Combine the three fits. `base` has theta's estimates.

    `trained` is the regression that made the stand-in response from these very
    labels, if one did. It shrank y less the stand-in, so that part needs its correction.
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
        _whole_term(whole, whole.residuals + unexplained, omega),
    ]
    if gamma.misfit is not None:
        terms.append(_term(np.ones((size, 1)), gamma.hat, -omega * gamma.misfit))
    if trained is not None:
        terms.append(_term(unexplained, trained.hat, gamma_weights, omega * whole.weights))
        if omega.any():
            rank = min(rank + int(trained.fit.rank[0]) - len(omega), theta.hat.size - 1)
            df_resid = max(df_resid - (size - int(trained.df_resid[0]) - len(omega)), 1)

    from_labels = _classical(terms, theta.hat.size, rank)
    labeled_share = size / whole.sample.size
    total = (1 - labeled_share) * from_labels + labeled_share * base.model_variance.total
    gamma_lab = gamma.equation.coefficients
    gaps = whole.coefficients - gamma_lab
    adjustments = []
    for j, name in enumerate(base.names):
        control = [f"control({name})"]
        moves = np.reshape([omega[j], gamma_lab[j], gaps[j]], (3, 1, 1))
        adjustments.append(Adjustment(0, 0, control, control, *moves))
    return replace(
        base,
        params=base.params + omega * gaps,
        influence=_influence(whole, omega, terms),
        model_variance=ModelVariance(from_labels, total),
        labels=replace(base.labels, df_resid=df_resid),
        adjustments=adjustments,
    )


def _influence(
    whole: WholeFit, omega: Array | float, terms: list[ResidualTerm]
) -> CoefficientInfluence:
    """Return the influence of these residual terms, and of omega phi_all on the other rows."""
    labeled = np.zeros(whole.weights.shape) + omega * whole.misfit
    corrected = {name: omega * loadings for name, loadings in whole.corrected_loadings.items()}
    loadings = omega * whole.loadings
    return CoefficientInfluence(whole.sample, terms, labeled, loadings, whole.hat, corrected)


def _term(residuals: Array, hat: Hat, weights: Array, shares: Array | float = 0.0) -> ResidualTerm:
    return ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, weights, shares)


def _whole_term(whole: WholeFit, residuals: Array, omega: Array | float) -> ResidualTerm:
    """Return omega phi_all on the labeled rows, which does not vary with the labeling."""
    weights = omega * whole.weights
    return _term(residuals, whole.hat, np.zeros_like(weights), shares=-weights)


def _classical(terms: Sequence[ResidualTerm], size: int, rank: int) -> Array:
    """Return what "nonrobust" means for a model that need not be true: HC1, of shape (k, k)."""
    influence = np.sum([term.weights * term.residuals for term in terms], axis=0)
    return np.asarray(influence.T @ influence * n_over_df(size, min(rank, size - 1)))
