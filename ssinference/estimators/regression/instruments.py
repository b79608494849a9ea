"""What two-stage least squares needs beyond its equation: the first stage's strength and misfit.

If only the response is missing, every row has the first stage, and the estimate b solves

    sum over all rows of xhat (t - x'b) = 0,    t = f + w (y - f)

Here xhat is the first stage's fit, f the calibrated prediction, and w a label's weight, or 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.matrices import dense, group_sums
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.estimators.regression.labeled_fit import LabeledFit, derivatives_on
from ssinference.fitting.equations import Equation, TwoStageEquation
from ssinference.fitting.hat import Hat
from ssinference.fitting.newton import Solution
from ssinference.variance.cov_types import COV_TYPES, CovType, jackknife_type
from ssinference.variance.influence import LinearInfluence
from ssinference.variance.sandwich import sandwich_covariance

_BY_ROW = COV_TYPES["HC1"]  # the robust F that other programs report
_CLUSTERS_AN_INSTRUMENT = 5  # with fewer, a clustered Wald statistic is often large by chance
_BY_CLUSTER = COV_TYPES["cluster"]
_SOME = 1e-3  # of a unit vector's length


def _slopes(columns: Array, values: Array) -> Array:
    return np.linalg.lstsq(columns, values, rcond=None)[0]


def _residuals(columns: Array, values: Array) -> Array:
    return np.asarray(values - columns @ _slopes(columns, values))


def with_misfit(gamma: LabeledFit, theta: LabeledFit, weights: Array) -> LabeledFit:
    """Allow, in the proxies' fit, for instruments that are related to the machine's errors.

    Spare instruments that are valid for the truth need not be for its prediction. What they explain
    of the prediction's residuals, beyond what they do of the true ones, is taken as the misfit.
    """
    equation = gamma.equation
    if not isinstance(equation, TwoStageEquation):
        return gamma
    if len(equation.instruments) == len(equation.basis):
        return gamma
    shares = weights / weights.sum()
    root = np.sqrt(shares)[:, None]
    true_instruments = theta.equation.exogenous(theta.data.design).T * root
    predicted_instruments = equation.instruments(gamma.data.design).T * root
    explained = true_instruments @ _slopes(true_instruments, theta.residuals * root)
    misfit = _slopes(predicted_instruments, gamma.residuals * root - explained)[:, 0]
    solution = Solution(replace(equation, misfit=misfit), gamma.solution.derivatives)
    return LabeledFit.of(solution, gamma.data, shares)


def with_first_stage(fit: LabeledFit, equation: Equation, weights: Array) -> LabeledFit:
    """Return the labeled rows' residuals in a fit to all rows, and their weights given its xhat."""
    assert isinstance(equation, TwoStageEquation)
    shares = weights / weights.sum()
    derivatives = derivatives_on(equation, fit.data, shares)
    information = equation.first_stage.T @ derivatives.instrument_products @ equation.first_stage
    solution = Solution(equation, replace(derivatives, information=information))
    return LabeledFit.of(solution, fit.data, shares)


class FirstStage:
    """The first stage of m endogenous columns on q excluded instruments. It pickles.

    With several columns, each is taken less its two-stage fit to the others. Its F is then
    Sanderson and Windmeijer's (2016), which asks whether the instruments move it apart from them.

    Attributes
    ----------
    places
        Those of the endogenous columns in the design.
    effects : (q, m)
        Their slopes on orthonormal axes of the instruments, apart from the exogenous regressors.
    """

    def __init__(self, solution: Solution) -> None:
        equation = solution.equation
        assert isinstance(equation, TwoStageEquation)
        self._equation = equation
        basis = equation.basis
        is_exogenous = np.ones(len(basis), bool)
        is_exogenous[basis.slopes] = np.isin(basis.kept, equation.instruments.kept)
        self.places = basis.kept[~is_exogenous[basis.slopes]].tolist()

        columns = np.eye(len(basis)) if basis.rotation is None else np.linalg.inv(basis.rotation).T
        root = np.linalg.cholesky(np.asarray(solution.derivatives.instrument_products)).T
        fitted = root @ equation.first_stage @ columns
        axes = np.linalg.qr(fitted[:, is_exogenous], "complete")[0]
        self._axes = np.linalg.solve(root, axes)
        slopes = axes[:, is_exogenous.sum() :].T @ fitted[:, ~is_exogenous]

        contrasts = np.eye(len(self.places))
        for index, others in enumerate(contrasts == 0):
            contrasts[others, index] = -_slopes(slopes[:, others], slopes[:, index])
        self.effects = slopes @ contrasts
        self._columns = columns[:, ~is_exogenous] @ contrasts

    def on(self, design: Array) -> tuple[Array, Array]:
        """Return some rows' axes, with the q excluded ones last, and residuals (m, n)."""
        instruments = self._equation.instruments(design)
        noise = self._equation.basis(design) - self._equation.first_stage.T @ instruments
        return self._axes.T @ instruments, self._columns.T @ noise

    def scores(self, design: Array) -> Array:
        """Return each residual times each excluded axis, (m q, n)."""
        axes, residuals = self.on(design)
        return (residuals[:, None] * axes[-len(self.effects) :]).reshape(self.effects.size, -1)


@dataclass(frozen=True)
class FirstStageTest:
    """A first stage's robust F, on the labeled rows or on all.

    Attributes
    ----------
    design, hat, shares
        The labeled rows' columns, the hat matrix of the second stage, and their shares of the fit.
    loadings : (p + 1, m q)
        What turns the sums over any other rows of `sample` into their part of the mean scores.
    """

    stage: FirstStage
    design: Array
    hat: Hat
    shares: Array
    sample: TwoPhaseSample
    loadings: Array

    @classmethod
    def of_labels(cls, fit: LabeledFit, design: SamplingDesign) -> FirstStageTest:
        """Return the test in a fit to the labeled rows."""
        stage = FirstStage(fit.solution)
        sample = TwoPhaseSample.of_labels(design)
        loadings = np.zeros((1, stage.effects.size))
        return cls(stage, fit.data.design, fit.hat, fit.hat.root**2, sample, loadings)

    def f_statistics(self, cov_type: CovType, within_clusters: bool) -> Array:
        """Return each column's F (m,): HC1's, or with clusters that of `cov_type`.

        Where G clusters cannot show the covariance of q instruments, as they are few or hold some
        `within_clusters`, it has Hotelling's factor (G - q) / (G - 1), and is at most HC1's.
        """
        design = self.sample.design
        if not design.cluster_dimensions:
            return self._f(self.sample, _BY_ROW)
        if cov_type.leverage_power and self.sample.width:  # unlabeled rows' leverages are not known
            cov_type = _BY_CLUSTER
        clustered = self._f(self.sample, cov_type)
        count = len(self.stage.effects)
        clusters = design.unit_count
        if design.stratified:  # each stratum's mean takes one
            clusters -= len(np.unique(design.strata)) - 1
        if clusters >= _CLUSTERS_AN_INSTRUMENT * count and not within_clusters:
            return clustered
        if clusters <= count:
            return np.zeros(len(clustered))
        by_row = self._f(self.sample.of_single_rows(), _BY_ROW)
        return np.asarray(np.minimum(clustered, by_row) * (clusters - count) / (clusters - 1))

    def lies_within_clusters(self) -> bool:
        """Tell whether some instrument fits one cluster exactly, which then shows no variance."""
        design = self.sample.design
        hat = self._hat()
        excluded = hat.basis[:, -len(self.stage.effects) :]
        zeros = np.zeros((design.nobs, 1))
        for dimension in design.one_way_designs()[: design.cluster_dimensions]:
            corrected = jackknife_type(clustered=True).adjust(zeros, hat, dimension.clusters)
            for rows, axis in corrected.leverage_one:
                if np.linalg.norm(axis @ excluded[rows]) > _SOME:
                    return True
        return False

    def _hat(self) -> Hat:
        axes, _ = self.stage.on(self.design)
        count, columns = self.stage.effects.shape
        rank = min(self.hat.rank + count - columns, self.hat.size - 1)
        return replace(self.hat, basis=(axes * np.sqrt(self.shares)).T, rank=rank)

    def _f(self, sample: TwoPhaseSample, cov_type: CovType) -> Array:
        count, columns = self.stage.effects.shape
        axes, residuals = self.stage.on(self.design)
        weights = (axes[-count:] * self.shares).T
        hat = self._hat()
        factor = np.sqrt(cov_type.residual_factor(hat.size, hat.rank))
        by_column = np.split(self.loadings * factor, columns, axis=1)
        walds = np.full(columns, np.inf)
        for index, effects in enumerate(self.stage.effects.T):
            influence = LinearInfluence.of_fit(sample.design, weights, residuals[[index]].T, hat)
            influence = replace(influence, sample=sample, loadings=by_column[index])
            variance = dense(sandwich_covariance([influence], [sample.design], cov_type).total)
            if np.trace(variance) > 1e-24 * (effects @ effects):
                walds[index] = effects @ np.linalg.pinv(variance, hermitian=True) @ effects
        return np.asarray(walds / (count - columns + 1))


def many_instruments_bias(fit: LabeledFit, design: SamplingDesign) -> Array:
    """Return the bias (k,) that spare instruments give a labeled fit, to second order.

    The first stage fits some of each unit's own noise v, which is related to its residual e. With
    s spare axes Z, the bias is (s - 1) / s times the bread times the sum of (Z'v)'(Z'e) over the
    units.
    """
    stage = FirstStage(fit.solution)
    count, columns = stage.effects.shape
    spare = count - columns
    if spare < 2:
        return np.zeros(len(fit.equation.basis))
    root = fit.hat.root
    axes = _residuals(fit.hat.basis, (stage.on(fit.data.design)[0][-count:] * root).T)
    noise = (fit.equation.basis(fit.data.design) - fit.equation.scores(fit.data).columns) * root
    units = np.arange(design.nobs) if design.clusters is None else design.clusters
    errors = group_sums(units, axes * (fit.residuals * root[:, None]), units.max() + 1)
    fitted_errors = np.einsum("ij,ij->i", axes, errors[units])
    return np.asarray(fit.solution.bread @ noise @ fitted_errors * (spare - 1) / spare)
