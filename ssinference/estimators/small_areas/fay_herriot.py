"""The Fay-Herriot model, which shrinks each group's estimate towards a line through all of them.

    direct estimate = z' beta + v + e,    var(v) = A,    var(e) = D,    z = (1, the group's means)
    estimate = gamma direct + (1 - gamma) z' beta,    gamma = A / (A + D)

A maximises A times the restricted likelihood, so it is never 0 (Li and Lahiri, 2010). The mean
squared error is g1 + g2 + 2 g3, with g1 = gamma^2 D + (1 - gamma)^2 A. g2 is for the error in beta,
and g3 for that in A, in its form for the restricted likelihood (Datta and Lahiri, 2000). Li and
Lahiri also subtract a term for the upward bias of their A, and we do not.

Only g1 takes D from the group's own residuals; all else takes it from the pooled variance. With a
skewed or rare response, a group whose labels happen to be low also has small residuals, so weights
from them would pull the line, and every estimate, down.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ssinference.arrays import Array
from ssinference.arrays.matrices import diagonal_matrix, plus_low_rank, scaled_columns
from ssinference.estimators.small_areas.pooled_slopes import PooledSlopes
from ssinference.fitting.least_squares import factorise
from ssinference.inference.estimate import Borrowed, Estimate, OwnCovariance
from ssinference.variance.cov_types import CovType
from ssinference.variance.sandwich import Covariance

SPARE_GROUPS = 3  # beyond the line's coefficients; with fewer, A times the likelihood has no peak
_LEAST_LOG_RATIO = -30.0  # of A to the direct estimates' own spread


@dataclass(frozen=True)
class FayHerriot:
    """The model as fitted to G groups. One with no label has gamma = 0.

    Attributes
    ----------
    between
        A, the variance between groups.
    gamma, line, g3 : (G,)
        The line is z' beta.
    line_error : (G, k)
        F, where F F' is the covariance from beta, whose diagonal is g2.
    columns, unlearned
        The features whose means are in z, and those left out of it that only the groups with no
        label tell apart.
    """

    direct: PooledSlopes
    cov_type: CovType
    between: float
    gamma: Array
    line: Array
    line_error: Array
    g3: Array
    columns: Array
    unlearned: Array

    @classmethod
    def fit(cls, direct: PooledSlopes, cov_type: CovType) -> FayHerriot:
        """Fit it to the direct estimates of the groups that have labels."""
        means = direct.sample.shift + direct.sample.mean
        labeled = direct.design.groups.sizes > 0
        fit = factorise(means[labeled], np.ones(labeled.sum()))
        (kept,) = fit.kept
        standardised = (means - fit.columns.means) / fit.columns.scale
        z = np.column_stack([np.ones(len(means)), standardised[:, kept]])
        unlearned = np.flatnonzero(factorise(means, np.ones(len(means))).kept[0] & ~kept)

        values = direct.greg.params[:, 0]
        sampling = direct.pooled_variances(cov_type)
        between = _between_variance(values[labeled], z[labeled], sampling[labeled])
        weights = np.where(labeled, 1 / (between + sampling), 0)
        gamma = between * weights
        beta, triangle = _weighted_fit(values, z, weights)
        line_error = (1 - gamma)[:, None] * np.linalg.solve(triangle.T, z.T).T
        variance_of_between = 2 / np.sum(weights**2)
        g3 = sampling**2 * weights**3 * variance_of_between
        return cls(
            direct,
            cov_type,
            between,
            gamma,
            z @ beta,
            line_error,
            g3,
            np.flatnonzero(kept),
            unlearned,
        )

    def estimate(self, names: list[str]) -> Estimate:
        """Return the shrunken estimates, with their mean squared errors.

        The guarded interval has the jackknife's D in g1.
        """
        direct = self.direct.estimate(names, self.cov_type)
        own, borrowed = _parts(direct)
        params = self.gamma * direct.params + (1 - self.gamma) * self.line
        robust = self._mean_squared_errors(own.robust)
        robust = replace(robust, terms=scaled_columns(own.robust.terms, self.gamma))
        own = replace(own, chosen=self._mean_squared_errors(own.chosen), robust=robust)
        rule_of_three_unit = self.gamma * borrowed.rule_of_three_unit
        # Where no label errs, A and D are both 0, and a group with no label would be certain.
        rule_of_three_unit[self.direct.design.groups.sizes == 0] = rule_of_three_unit.max()
        borrowed = replace(
            borrowed,
            df=self._df(borrowed.df),
            effective_df=self._df(borrowed.effective_df),
            rule_of_three_unit=rule_of_three_unit,
            shrunken=True,
        )
        return self.direct.as_estimate(names, params[:, None], own, borrowed)

    def _mean_squared_errors(self, direct: Covariance) -> Covariance:
        gamma = self.gamma
        g1 = gamma**2 * direct.phase_two.diagonal() + (1 - gamma) ** 2 * self.between
        phase_two = diagonal_matrix(g1 + 2 * self.g3)
        total = phase_two + self.direct.unlabeled_covariance
        return Covariance(
            plus_low_rank(total, self.line_error), plus_low_rank(phase_two, self.line_error), None
        )

    def _df(self, direct_df: Array) -> Array:
        """Apply Satterthwaite's rule: g1 rests on D in the measure gamma, and on A in the rest."""
        labeled_groups = np.count_nonzero(self.direct.design.groups.sizes)
        df_between = labeled_groups - self.line_error.shape[1]
        return np.asarray(1 / (self.gamma**2 / direct_df + (1 - self.gamma) ** 2 / df_between))


def _weighted_fit(values: Array, z: Array, weights: Array) -> tuple[Array, Array]:
    """Return beta (k,), and R (k, k) with R'R = z' diag(weights) z, for z of shape (G, k)."""
    root = np.sqrt(weights)
    basis, triangle = np.linalg.qr(z * root[:, None])
    return np.linalg.solve(triangle, basis.T @ (values * root)), triangle


def _between_variance(values: Array, z: Array, sampling: Array) -> float:
    """Return A, given the direct estimates (G,), z (G, k) and the variances D (G,)."""
    values = values - values.mean()
    scale = float(values.var() + sampling.mean()) or np.finfo(float).tiny ** 0.25

    def slope(log_ratio: float) -> float:
        """Return the derivative of log A + the restricted log likelihood, by log A."""
        between = scale * np.exp(log_ratio)
        weights = 1 / (between + sampling)
        weighted = z.T * weights
        inverse = np.linalg.inv(weighted @ z)
        residuals = values - z @ (inverse @ (weighted @ values))
        trace = weights.sum() - np.sum(inverse * (weighted @ weighted.T))
        return float(1 + between * (np.sum((weights * residuals) ** 2) - trace) / 2)

    if slope(_LEAST_LOG_RATIO) <= 0:  # the direct estimates are exact and lie on the line
        return float(scale * np.exp(_LEAST_LOG_RATIO))
    log_ratio = optimize.brentq(slope, _LEAST_LOG_RATIO, np.log(10.0 * len(values)), xtol=1e-10)
    return float(scale * np.exp(log_ratio))


def filled_in(plain: PooledSlopes, means: Estimate) -> Estimate:
    """Give each group with no label the mean of the others' sample means, with their spread."""
    labeled = plain.design.groups.sizes > 0
    if labeled.all():
        return means
    own, borrowed = _parts(means)
    values = means.params[labeled]
    spread = np.where(labeled, 0, values.var(ddof=1))
    error_of_mean = np.sqrt(spread / len(values))[:, None]

    def widened(covariance: Covariance) -> Covariance:
        total = plus_low_rank(covariance.total + diagonal_matrix(spread), error_of_mean)
        return replace(covariance, total=total, phase_two=total)

    own = replace(own, chosen=widened(own.chosen), robust=widened(own.robust))
    unit = borrowed.rule_of_three_unit
    borrowed = replace(
        borrowed,
        df=np.where(labeled, borrowed.df, len(values) - 1),
        effective_df=np.where(labeled, borrowed.effective_df, len(values) - 1),
        rule_of_three_unit=np.where(labeled, unit, unit.max()),
    )
    params = np.where(labeled, means.params, values.mean())
    return plain.as_estimate(means.names, params[:, None], own, borrowed)


def _parts(pooled: Estimate) -> tuple[OwnCovariance, Borrowed]:
    assert isinstance(pooled.influence, OwnCovariance) and pooled.labels.borrowed is not None
    return pooled.influence, pooled.labels.borrowed
