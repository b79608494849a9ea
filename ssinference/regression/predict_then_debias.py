"""The predict-then-debias estimator of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with stand-ins in the places
of the costly columns, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence terms (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, HC0, CovType
from ssinference.core.group_estimates import Adjustment, GroupEstimates, LabelSummary, ModelVariance
from ssinference.core.influence import EVERY_ESTIMATE, EVERY_ROW, Influence, ResidualTerm
from ssinference.core.least_squares import Hat
from ssinference.core.sample import TwoPhaseSample
from ssinference.core.sampling_design import SamplingDesign
from ssinference.regression.labeled_fit import LabeledFit


@dataclass(frozen=True)
class WholeFit:
    """The stand-ins' model on every row, with the parts of phi_all."""

    coefficients: Array
    sample: TwoPhaseSample
    levers: Array  # on the labeled rows, as parts of all rows
    residuals: Array  # on the labeled rows
    hat: Hat
    loadings: Array  # that give phi_all from an unlabeled row's features
    corrected_loadings: Mapping[float, Array]  # by the power of one less the leverage
    extra: Array | float = 0.0  # a further part of phi_all on the labeled rows

    def covariance(self, design: SamplingDesign, omega: Array | float = 1.0) -> Array:
        """Return the plain sandwich of omega phi_all."""
        labeled = self.levers * self.residuals + self.extra
        terms = self.sample.under(design).terms(omega * labeled, omega * self.loadings)
        return np.asarray(design.covariance(terms, HC0).matrix)

    def variance(self, omega: Array) -> Array:
        """Return the variance that is left however well the stand-ins guess."""
        design = self.sample.design.unstratified().one_way_designs()[0]
        return self.covariance(design, omega).diagonal()

    def influence(
        self, terms: list[ResidualTerm], labeled: Array, omega: Array | float
    ) -> CoefficientInfluence:
        """Return an influence whose unlabeled rows have the terms omega phi_all."""
        corrected = {power: omega * each for power, each in self.corrected_loadings.items()}
        labeled = labeled + omega * self.extra
        return CoefficientInfluence(
            self.sample, terms, labeled, omega * self.loadings, corrected, self.hat
        )


@dataclass(frozen=True)
class CoefficientInfluence(Influence):
    """An influence whose unlabeled rows were fitted too, so that their terms need correcting."""

    by_power: Mapping[float, Array]
    hat: Hat  # of the fit to all rows

    def corrected_loadings(self, cov_type: CovType) -> Array:
        """Return the loadings of the corrected terms."""
        if cov_type.clustered:  # a cluster's leverage is not known
            cov_type = COV_TYPES["cluster"]
        loadings = self.by_power.get(cov_type.leverage_power, self.loadings)
        return np.asarray(
            loadings * np.sqrt(cov_type.residual_factor(self.hat.size, self.hat.rank))
        )


def labels_only(
    sample: TwoPhaseSample, theta: LabeledFit, names: list[str], error_effects: Array
) -> GroupEstimates:
    """Return the labels-only coefficients with their influence terms psi."""
    size, count = theta.levers.shape
    influence = Influence.of_fit(sample.design, theta.levers, theta.residuals, theta.hat)
    classical = _hc1(influence.residual_terms, theta.hat.rank)
    return GroupEstimates(
        names,
        theta.equation.coefficients,
        influence,
        ModelVariance(classical, classical),
        LabelSummary(
            size - theta.hat.rank,
            np.zeros(count, int),
            np.array([size]),
            theta.levers,
            error_effects,
        ),
        adjustments=[Adjustment(0, 0, (), (), *np.empty((3, 0)))] * count,
    )


def naive_fit(base: GroupEstimates, whole: WholeFit) -> GroupEstimates:
    """Return the fit that takes the stand-ins for the truth, with its influence terms phi_all."""
    hat = whole.hat
    variance = whole.covariance(whole.sample.design.of_single_rows())
    terms = [_whole_term(whole, whole.residuals, hat, 1.0)]
    return replace(
        base,
        params=whole.coefficients,
        influence=whole.influence(terms, base.influence.labeled, 1.0),
        model_variance=ModelVariance(0 * variance, variance * hat.size / (hat.size - hat.rank)),
        labels=replace(
            base.labels, df_resid=hat.size - hat.rank, error_effects=0 * base.labels.error_effects
        ),
    )


def predict_then_debias(
    base: GroupEstimates, theta: LabeledFit, gamma: LabeledFit, whole: WholeFit, trained: Hat | None
) -> GroupEstimates:
    """Combine the three fits. `base` is theta's influence.

    `trained` is the projection of the regression that made the stand-in response from these very
    labels, if one did. It shrank y less the stand-in, so that part needs its correction.
    """
    omega, size = slope_on_stand_in(theta, gamma), len(theta.residuals)
    levers, rank = omega * gamma.levers, theta.hat.rank
    unexplained = (theta.data.response - gamma.data.response)[:, None] * (trained is not None)
    terms = [
        *base.influence.residual_terms,
        ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, gamma.residuals + unexplained, gamma.hat, -levers),
        _whole_term(whole, whole.residuals + unexplained, whole.hat, omega),
    ]
    if gamma.extra is not None:
        ones = np.ones((size, 1))
        terms.append(ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, ones, gamma.hat, -omega * gamma.extra))
    if trained is not None:
        shares = omega * whole.levers
        terms.append(ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, unexplained, trained, levers, shares))
        rank = trained.rank if omega.any() else rank
    labeling, share = _hc1(terms, rank), size / whole.sample.size
    start = gamma.equation.coefficients
    gaps = whole.coefficients - start
    controls = [[f"control({name})"] for name in base.names]
    return replace(
        base,
        params=base.params + omega * gaps,
        influence=whole.influence(terms, base.influence.labeled, omega),
        model_variance=ModelVariance(
            labeling, (1 - share) * labeling + share * base.model_variance.total
        ),
        labels=replace(base.labels, df_resid=size - rank),
        adjustments=[
            Adjustment(0, 0, name, name, omega[[j]], start[[j]], gaps[[j]])
            for j, name in enumerate(controls)
        ],
    )


def slope_on_stand_in(theta: LabeledFit, gamma: LabeledFit) -> Array:
    """Return omega: each coefficient's slope of psi on phi_lab, held between 0 and 1."""
    psi, phi = theta.levers * theta.residuals, gamma.levers * gamma.residuals
    if gamma.extra is not None:
        phi = phi + gamma.extra
    spread = np.einsum("ij,ij->j", phi, phi)
    # A stand-in that adds nothing to the model leaves only rounding error.
    useful = spread > 1e-14 * np.einsum("ij,ij->j", psi, psi)
    slope = np.einsum("ij,ij->j", psi, phi) / np.where(useful, spread, np.inf)
    return np.asarray(slope.clip(0, 1))


def binary_floor(theta: LabeledFit, gamma: LabeledFit, whole: WholeFit, trained: bool) -> Array:
    """Return a model-based variance for a 0/1 response.

    When a judge errs on three labeled rows, the sandwich rests on those three. This spreads its
    errors over all the rows: it takes the stand-in to be a line in y with noise of one variance.
    A `trained` stand-in follows the fitted chance by construction, so that is no part of its noise.
    """
    sample, omega = whole.sample, slope_on_stand_in(theta, gamma)
    weights, chance = sample.design.fit_weights, theta.fitted.clip(0, 1)
    columns = np.column_stack(
        [theta.data.response, np.ones(len(chance)), *[gamma.fitted] * trained]
    )
    root = np.sqrt(weights / weights.sum())
    line = np.linalg.lstsq(columns * root[:, None], gamma.data.response * root, rcond=None)[0]
    noise = np.sum((root * (gamma.data.response - columns @ line)) ** 2)
    theirs = omega * gamma.levers
    each = (chance * (1 - chance))[:, None] * (theta.levers - line[0] * theirs) ** 2
    unlabeled = 1 - np.minimum(sample.shares * weights.sum() / weights, 1)
    return np.asarray(unlabeled @ (each + noise * theirs**2) + whole.variance(omega))


def _whole_term(whole: WholeFit, residuals: Array, hat: Hat, omega: Array | float) -> ResidualTerm:
    """Return omega phi_all on the labeled rows, which does not vary with the labeling."""
    levers = omega * whole.levers
    return ResidualTerm(EVERY_ROW, EVERY_ESTIMATE, residuals, hat, 0 * levers, -levers)


def _hc1(terms: Sequence[ResidualTerm], rank: int) -> Array:
    influence = sum(term.weights * term.residuals for term in terms)
    size = len(terms[0].residuals)
    return np.asarray(np.transpose(influence) @ influence * size / max(size - rank, 1))
