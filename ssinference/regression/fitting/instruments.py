"""What two-stage least squares needs beyond its equation: the first stage's strength and misfit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.terms import InfluenceTerms
from ssinference.regression.fitting.equations import TwoStageEquation
from ssinference.regression.fitting.labeled_fit import LabeledFit
from ssinference.regression.fitting.newton import Solution


def _slopes(columns: Array, values: Array) -> Array:
    return np.linalg.lstsq(columns, values, rcond=None)[0]


def _residuals(columns: Array, values: Array) -> Array:
    return np.asarray(values - columns @ _slopes(columns, values))


def with_misfit(gamma: LabeledFit, theta: LabeledFit, weights: Array) -> LabeledFit:
    """Allow, in the stand-ins' fit, for instruments that are related to the machine's errors.

    Spare instruments that are valid for the truth need not be for its guess. What they explain of
    the guess's residuals, beyond what they do of the true ones, is taken as the misfit.
    """
    equation = gamma.equation
    if not isinstance(equation, TwoStageEquation):
        return gamma
    if len(equation.instruments) == len(equation.basis):
        return gamma
    shares = weights / weights.sum()
    root = np.sqrt(shares)[:, None]
    true_instruments = theta.equation.exogenous(theta.data.design).T * root
    guessed_instruments = equation.instruments(gamma.data.design).T * root
    explained = true_instruments @ _slopes(true_instruments, theta.residuals * root)
    misfit = _slopes(guessed_instruments, gamma.residuals * root - explained)[:, 0]
    solution = Solution(replace(equation, misfit=misfit), gamma.solution.curvature)
    return LabeledFit.of(solution, gamma.data, shares)


def first_stage_f(fit: LabeledFit, sampling: SamplingDesign) -> dict[int, float]:
    """Return the robust first-stage F of each endogenous column, by its place in the design.

    With several, each is Sanderson and Windmeijer's (2016) conditional F, which asks whether the
    instruments move that column apart from the others. The covariance is HC1, or clustered.
    """
    basis, instruments, design = fit.equation.basis, fit.equation.exogenous, fit.data.design
    root = np.sqrt(sampling.fit_weights / sampling.fit_weights.sum())[:, None]
    sampling = sampling.unstratified().one_way_designs()[0]
    cov_type = COV_TYPES["cluster" if sampling.ways else "HC1"]
    unrotated = (replace(each, rotation=None)(design).T * root for each in (basis, instruments))
    regressors, every = unrotated
    exogenous = np.concatenate([[True] * basis.intercept, np.isin(basis.kept, instruments.kept)])
    exogenous = exogenous.astype(bool)
    included = regressors[:, exogenous]
    endogenous = _residuals(included, regressors[:, ~exogenous])
    count = every.shape[1] - included.shape[1]
    axes = np.linalg.svd(_residuals(included, every), full_matrices=False)[0][:, :count]
    projected, size, found = axes.T @ endogenous, len(root), []
    for index in range(endogenous.shape[1]):
        others = np.delete(np.arange(endogenous.shape[1]), index)
        slopes = np.linalg.lstsq(projected[:, others], projected[:, index], rcond=None)[0]
        left = endogenous[:, index] - endogenous[:, others] @ slopes
        effects = axes.T @ left
        residuals = (left - axes @ effects) * np.sqrt(
            cov_type.residual_factor(size, every.shape[1])
        )
        terms = InfluenceTerms.of_labels(axes * residuals[:, None])
        variance = sampling.covariance(terms, cov_type).matrix
        exact = not np.trace(variance) > 1e-24 * (effects @ effects)
        wald = np.inf if exact else effects @ np.linalg.pinv(variance, hermitian=True) @ effects
        found.append(float(wald / (count - len(others))))
    return dict(zip(basis.kept[~exogenous[int(basis.intercept) :]].tolist(), found, strict=True))
