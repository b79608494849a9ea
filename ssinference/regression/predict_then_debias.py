"""The predict-then-debias estimator of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with stand-ins in the places
of the costly columns, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence terms (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssinference.core import Array
from ssinference.core.covariance import Terms, sum_of_products
from ssinference.core.influence import Adjustment, Influence, ResidualTerm
from ssinference.core.least_squares import Hat
from ssinference.core.regression_estimator import EVERY_ROW
from ssinference.core.sample import Sample
from ssinference.regression.labeled_fit import LabeledFit

_EVERY_ESTIMATE = slice(None)


@dataclass(frozen=True)
class WholeFit:
    """The stand-ins' model on every row, with the parts of phi_all."""

    coefficients: Array
    sample: Sample
    levers: Array  # on the labeled rows, as parts of all rows
    residuals: Array  # on the labeled rows
    hat: Hat
    loadings: Array  # that give phi_all from an unlabeled row's features
    corrected_loadings: Mapping[str, Array]
    extra: Array | float = 0.0  # a further part of phi_all on the labeled rows

    def terms(self, omega: Array | float = 1.0) -> Terms:
        """Return omega phi_all, uncorrected."""
        labeled = self.levers * self.residuals + self.extra
        return Terms(self.sample, omega * labeled, omega * self.loadings)

    def variance(self, omega: Array) -> Array:
        """Return the variance that is left however well the stand-ins guess."""
        return np.asarray(sum_of_products([self.terms(omega)])[0].diagonal())


def labels_only(sample: Sample, theta: LabeledFit, names: list[str], one_error: Array) -> Influence:
    """Return the labels-only coefficients with their influence terms psi."""
    size, count = theta.levers.shape
    term = ResidualTerm(EVERY_ROW, _EVERY_ESTIMATE, theta.residuals, theta.hat, theta.levers)
    return Influence(
        names=names,
        estimate=theta.equation.coefficients,
        sample=sample.labels_only(),
        terms=[term],
        labeled=np.zeros((size, count)),
        loadings=np.zeros((1, count)),
        classical=(_hc1([term], theta.hat.rank),) * 2,
        df_resid=size - theta.hat.rank,
        arms=np.zeros(count, dtype=int),
        arm_sizes=np.array([size]),
        one_error=one_error,
        adjustments=[Adjustment(0, 0, (), (), *np.empty((3, 0)))] * count,
    )


def naive_fit(base: Influence, whole: WholeFit) -> Influence:
    """Return the fit that takes the stand-ins for the truth, with its influence terms phi_all."""
    hat = whole.hat
    variance = np.asarray(sum_of_products([_unclustered(whole.terms())])[0])
    return replace(
        base,
        estimate=whole.coefficients,
        sample=whole.sample,
        terms=[_whole_term(whole, whole.residuals, hat, 1.0)],
        labeled=base.labeled + whole.extra,
        loadings=whole.loadings,
        corrected_loadings=whole.corrected_loadings,
        classical=(0 * variance, variance * hat.size / (hat.size - hat.rank)),
        df_resid=hat.size - hat.rank,
        one_error=0 * base.one_error,
    )


def predict_then_debias(
    base: Influence, theta: LabeledFit, gamma: LabeledFit, whole: WholeFit, trained: Hat | None
) -> Influence:
    """Combine the three fits. `base` is theta's influence.

    `trained` is the projection of the regression that made the stand-in response from these very
    labels, if one did. It shrank y less the stand-in, so that part needs its correction.
    """
    omega, size = slope_on_stand_in(theta, gamma), len(theta.residuals)
    levers, rank = omega * gamma.levers, theta.hat.rank
    unexplained = (theta.data.response - gamma.data.response)[:, None] * (trained is not None)
    terms = [
        *base.terms,
        ResidualTerm(EVERY_ROW, _EVERY_ESTIMATE, gamma.residuals + unexplained, gamma.hat, -levers),
        _whole_term(whole, whole.residuals + unexplained, whole.hat, omega),
    ]
    if gamma.extra is not None:
        ones = np.ones((size, 1))
        terms.append(
            ResidualTerm(EVERY_ROW, _EVERY_ESTIMATE, ones, gamma.hat, -omega * gamma.extra)
        )
    if trained is not None:
        shares = omega * whole.levers
        terms.append(ResidualTerm(EVERY_ROW, _EVERY_ESTIMATE, unexplained, trained, levers, shares))
        rank = trained.rank if omega.any() else rank
    labeling, share = _hc1(terms, rank), size / whole.sample.size
    start = gamma.equation.coefficients
    gaps = whole.coefficients - start
    controls = [[f"control({name})"] for name in base.names]
    return replace(
        base,
        estimate=base.estimate + omega * gaps,
        sample=whole.sample,
        terms=terms,
        labeled=base.labeled + omega * whole.extra,
        loadings=omega * whole.loadings,
        corrected_loadings={kind: omega * each for kind, each in whole.corrected_loadings.items()},
        classical=(labeling, (1 - share) * labeling + share * base.classical[1]),
        df_resid=size - rank,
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
    weights, chance = sample.fit_weights, theta.fitted.clip(0, 1)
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
    return ResidualTerm(EVERY_ROW, _EVERY_ESTIMATE, residuals, hat, 0 * levers, -levers)


def _unclustered(terms: Terms) -> Terms:
    return replace(terms, sample=replace(terms.sample, clusters=None))


def _hc1(terms: list[ResidualTerm], rank: int) -> Array:
    influence = sum(term.weights * term.residuals for term in terms)
    size = len(terms[0].residuals)
    return np.asarray(np.transpose(influence) @ influence * size / max(size - rank, 1))
