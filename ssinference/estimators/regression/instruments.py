"""What two-stage least squares needs beyond its equation: the first stage's strength and misfit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import dense, group_sums
from ssinference.design.sampling_design import SamplingDesign
from ssinference.estimators.regression.labeled_fit import LabeledFit
from ssinference.fitting.equations import TwoStageEquation
from ssinference.fitting.newton import Solution
from ssinference.variance.cov_types import COV_TYPES, CovType, jackknife_type
from ssinference.variance.influence import LinearInfluence
from ssinference.variance.sandwich import sandwich_covariance

_BY_ROW = COV_TYPES["HC1"]  # the robust F that other programs report
_CLUSTERS_AN_INSTRUMENT = 5  # with fewer, a clustered Wald statistic is often large by chance
_SOME = 1e-3  # of a unit vector's length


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


class FirstStage:
    """The first stage on the labeled rows, with the exogenous regressors taken out.

    Each array's rows are times the roots of their weights.

    Attributes
    ----------
    places
        Those of the endogenous columns in the design.
    endogenous : (n, endogenous)
    axes : (n, q)
        An orthonormal basis of the q excluded instruments.
    """

    def __init__(self, fit: LabeledFit) -> None:
        self._fit = fit
        basis = replace(fit.equation.basis, rotation=None)
        instruments = replace(fit.equation.exogenous, rotation=None)
        root = fit.hat.root[:, None]
        regressors = basis(fit.data.design).T * root
        every_instrument = instruments(fit.data.design).T * root
        is_exogenous = np.ones(len(basis), bool)
        is_exogenous[basis.slopes] = np.isin(basis.kept, instruments.kept)
        included = np.linalg.qr(regressors[:, is_exogenous])[0]
        excluded = _residuals(included, every_instrument)
        count = len(instruments) - included.shape[1]
        self.places = basis.kept[~is_exogenous[basis.slopes]].tolist()
        self.endogenous = _residuals(included, regressors[:, ~is_exogenous])
        self.axes = np.linalg.svd(excluded, full_matrices=False)[0][:, :count]
        rank = min(fit.hat.rank + count - len(self.places), fit.hat.size - 1)
        self._hat = replace(fit.hat, basis=np.hstack([included, self.axes]), rank=rank)

    def f_statistics(self, design: SamplingDesign, cov_type: CovType) -> list[float]:
        """Return the F of each endogenous column: HC1's, or with clusters the fit's own type's.

        With several, each is Sanderson and Windmeijer's (2016) conditional F, which asks whether
        the instruments move that column apart from the others.
        """
        projected = self.axes.T @ self.endogenous
        statistics = []
        for index in range(len(self.places)):
            others = np.delete(np.arange(len(self.places)), index)
            slopes = _slopes(projected[:, others], projected[:, index])
            column = self.endogenous[:, index] - self.endogenous[:, others] @ slopes
            df = self.axes.shape[1] - len(others)
            statistics.append(self._strength(column, design, cov_type) / df)
        return statistics

    def _strength(self, column: Array, design: SamplingDesign, cov_type: CovType) -> float:
        """Return the Wald statistic, held down where the clusters cannot show its covariance.

        With G clusters for q instruments, it then has Hotelling's factor (G - q) / (G - 1), and
        is no more than it would be without clusters.
        """
        if not design.ways:
            return self._wald(column, design, _BY_ROW)
        clustered = self._wald(column, design, cov_type)
        count = self.axes.shape[1]
        clusters = design.unit_count
        if design.stratified:  # each stratum's mean takes one
            clusters -= len(np.unique(design.strata)) - 1
        few = clusters < _CLUSTERS_AN_INSTRUMENT * count
        if not (few or self._lie_within_clusters(design)):
            return clustered
        by_row = self._wald(column, design.of_single_rows(), _BY_ROW)
        if clusters <= count:
            return 0.0
        return min(clustered, by_row) * (clusters - count) / (clusters - 1)

    def _lie_within_clusters(self, design: SamplingDesign) -> bool:
        """Tell whether some instrument fits one cluster exactly, which then shows no variance."""
        zeros = np.zeros((design.nobs, 1))
        for way in design.one_way_designs()[: design.ways]:
            corrected = jackknife_type(clustered=True).adjust(zeros, self._hat, way.clusters)
            for rows, axis in corrected.exact_directions:
                if np.linalg.norm(axis @ self.axes[rows]) > _SOME:
                    return True
        return False

    def _wald(self, column: Array, design: SamplingDesign, cov_type: CovType) -> float:
        root = self._hat.root[:, None]
        effects = self.axes.T @ column
        residuals = (column - self.axes @ effects)[:, None] / root
        influence = LinearInfluence.of_fit(design, self.axes * root, residuals, self._hat)
        variance = dense(
            sandwich_covariance([influence], [influence.sample.design], cov_type).total
        )
        if not np.trace(variance) > 1e-24 * (effects @ effects):
            return np.inf
        return float(effects @ np.linalg.pinv(variance, hermitian=True) @ effects)

    def bias(self, design: SamplingDesign) -> Array:
        """Return the bias (k,) that spare instruments give the coefficients, to second order.

        The first stage fits some of each unit's own noise v, which is related to its residual e.
        With s spare axes Z, the bias is (s - 1) / s times the bread times the sum of (Z'v)'(Z'e)
        over the units.
        """
        fit = self._fit
        spare = self.axes.shape[1] - len(self.places)
        if spare < 2:
            return np.zeros(len(fit.equation.basis))
        axes = _residuals(fit.hat.basis, self.axes)
        root = fit.hat.root
        noise = (fit.equation.basis(fit.data.design) - fit.equation.scores(fit.data).columns) * root
        units = np.arange(design.nobs) if design.clusters is None else design.clusters
        errors = group_sums(units, axes * (fit.residuals * root[:, None]), units.max() + 1)
        fitted_errors = np.einsum("ij,ij->i", axes, errors[units])
        return np.asarray(fit.solution.bread @ noise @ fitted_errors * (spare - 1) / spare)
