"""The twin fit, or predict-then-debias estimator, of regression coefficients.

The same model is fitted three times: theta to the labeled rows; and with a stand-in for the
response, gamma_lab to the labeled rows and gamma_all to every row. Then

    estimate = theta + omega (gamma_all - gamma_lab)
    u = psi - omega phi_lab + omega phi_all

where psi, phi_lab and phi_all are the three fits' influence terms (Chen and Chen, 2000; Kluger,
Lu, Zrnic, Wang and Bates, 2025).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.estimation import Array
from ssinference.estimation.glm import Equation, LabeledFit
from ssinference.estimation.influence import (
    Adjustment,
    Influence,
    ResidualTerm,
    effect_of_one_error,
)
from ssinference.estimation.regression_estimator import EVERY_ROW, WorkingRegression
from ssinference.estimation.sample import Sample


@dataclass(frozen=True)
class WholeFit:
    """The stand-in's model on every row, from the pass on which it converged."""

    equation: Equation
    sample: Sample
    levers: Array  # on the labeled rows, as parts of all rows
    loadings: Array  # that give phi_all from a row's features, but for its share of all rows


def labels_only(sample: Sample, theta: LabeledFit, response: Array, names: list[str]) -> Influence:
    """Return the labels-only coefficients with their influence terms psi."""
    size, count = theta.levers.shape
    term = ResidualTerm(EVERY_ROW, slice(None), theta.residuals, theta.hat, theta.levers)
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
        one_error=effect_of_one_error(response, theta.levers),
    )


def twin_fit(
    theta: LabeledFit,
    gamma: LabeledFit,
    whole: WholeFit,
    working: WorkingRegression,
    stand_in: Array,
    names: list[str],
) -> Influence:
    """Combine the three fits. The stand-in is the working regression's prediction."""
    sample, response, every = whole.sample, working.responses, slice(None)
    base = labels_only(sample, theta, response, names)
    omega = _omega(theta, gamma)
    # The stand-in was fitted to these labels, so y - stand-in needs that fit's own correction.
    unexplained, levers = response - stand_in, omega * gamma.levers
    terms = [
        *base.terms,
        ResidualTerm(EVERY_ROW, every, gamma.residuals + unexplained, gamma.hat, -levers),
        ResidualTerm(EVERY_ROW, every, unexplained, working.hat, levers, omega * whole.levers),
    ]
    loadings = omega * whole.loadings
    predicted = sample.shares[:, None] * sample.evaluate(loadings)
    rank = working.hat.rank if omega.any() else theta.hat.rank
    labeling, share = _hc1(terms, rank), len(response) / sample.size
    start = gamma.equation.coefficients
    gaps = whole.equation.coefficients - start
    controls = [[f"control({name})"] for name in names]
    return replace(
        base,
        estimate=base.estimate + omega * gaps,
        sample=sample,
        terms=terms,
        labeled=predicted + omega * whole.levers * unexplained,
        loadings=loadings / sample.total_weight,
        classical=(labeling, (1 - share) * labeling + share * base.classical[1]),
        df_resid=len(response) - rank,
        adjustments=[
            Adjustment(0, 0, name, name, omega[[j]], start[[j]], gaps[[j]])
            for j, name in enumerate(controls)
        ],
    )


def _omega(theta: LabeledFit, gamma: LabeledFit) -> Array:
    """Return each coefficient's slope of psi on phi_lab, held between 0 and 1."""
    psi, phi = theta.levers * theta.residuals, gamma.levers * gamma.residuals
    spread = np.einsum("ij,ij->j", phi, phi)
    # A stand-in that adds nothing to the model leaves only rounding error.
    useful = spread > 1e-14 * np.einsum("ij,ij->j", psi, psi)
    slope = np.einsum("ij,ij->j", psi, phi) / np.where(useful, spread, np.inf)
    return np.asarray(slope.clip(0, 1))


def _hc1(terms: list[ResidualTerm], rank: int) -> Array:
    influence = sum(term.weights * term.residuals for term in terms)
    size = len(terms[0].residuals)
    return np.asarray(np.transpose(influence) @ influence * size / max(size - rank, 1))
