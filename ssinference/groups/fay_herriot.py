"""The Fay-Herriot model, which shrinks each group's estimate towards a line through all of them.

    direct estimate = z' beta + v + e,    var(v) = A,    var(e) = D,    z = (1, the group's means)
    estimate = gamma direct + (1 - gamma) z' beta,    gamma = A / (A + D)

A maximises A times the restricted likelihood, so it is never 0 (Li and Lahiri, 2010). The mean
squared error is g1 + g2 + 2 g3 of Prasad and Rao (1990), with g1 = gamma^2 D + (1 - gamma)^2 A.

Only g1 takes D from the group's own residuals; all else takes it from the pooled variance. With a
skewed or rare response, a group whose labels happen to be low also has small residuals, so weights
from them would pull the line, and every estimate, down.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from ssinference.core import Array
from ssinference.core.least_squares import Regressors
from ssinference.core.matrices import scaled_columns
from ssinference.groups.pooled_slopes import AreaEstimates

SPARE_GROUPS = 3  # beyond the line's coefficients; with fewer, A times the likelihood has no peak


@dataclass(frozen=True)
class FayHerriot:
    """The fitted model. A group with no direct estimate has gamma = 0."""

    between: float  # A
    gamma: Array
    line: Array  # z' beta
    estimates: AreaEstimates
    columns: Array  # the features whose means are in z
    unlearned: Array  # those left out of z that only the groups with no label tell apart

    @classmethod
    def fit(cls, direct: AreaEstimates, means: Array, labeled: Array) -> FayHerriot:
        """Fit it to the groups marked as `labeled`, given every group's means of the features."""
        regressors = Regressors(means[labeled], np.ones(labeled.sum()))
        standardised = ((means - regressors.means) / regressors.scale)[:, regressors.kept]
        design = np.column_stack([np.ones(len(means)), standardised])
        values, (own, sampling) = direct.params[:, 0], direct.sampling_variances
        between = _between_variance(values[labeled], design[labeled], sampling[labeled])
        weights = labeled / (between + sampling)
        beta, triangle = _weighted_fit(values, design, weights)
        gamma, line = between * weights, design @ beta
        g1 = gamma**2 * own + (1 - gamma) ** 2 * between
        g3 = sampling**2 * weights**3 * 2 / np.sum(weights**2)
        # Satterthwaite's rule, as g1 rests on D in the measure gamma and on A in the rest.
        df = 1 / (gamma**2 / direct.df + (1 - gamma) ** 2 / (labeled.sum() - len(beta)))
        # Where no label errs, A and D are both 0, and a group with no label would be certain.
        one_error = gamma * direct.one_error
        estimates = replace(
            direct,
            params=(gamma * values + (1 - gamma) * line)[:, None],
            own=sparse.csr_array(sparse.diags(g1 + 2 * g3)),
            shared=(1 - gamma)[:, None] * np.linalg.solve(triangle.T, design.T).T,
            terms=scaled_columns(direct.terms, gamma),
            one_error=np.where(labeled, one_error, one_error.max()),
            df=df,
        )
        unlearned = np.setdiff1d(Regressors(means, np.ones(len(means))).kept, regressors.kept)
        return cls(between, gamma, line, estimates, regressors.kept, unlearned)


def _weighted_fit(values: Array, design: Array, weights: Array) -> tuple[Array, Array]:
    root = np.sqrt(weights)
    basis, triangle = np.linalg.qr(design * root[:, None])
    return np.linalg.solve(triangle, basis.T @ (values * root)), triangle


def _between_variance(values: Array, design: Array, sampling: Array) -> float:
    values = values - values.mean()
    scale = float(values.var() + sampling.mean()) or np.finfo(float).tiny ** 0.25

    def slope(log_ratio: float) -> float:
        """Return the derivative of log A + the restricted log likelihood, by log A."""
        between = scale * np.exp(log_ratio)
        weights = 1 / (between + sampling)
        weighted = design.T * weights
        inverse = np.linalg.inv(weighted @ design)
        residuals = values - design @ (inverse @ (weighted @ values))
        trace = weights.sum() - np.sum(inverse * (weighted @ weighted.T))
        return float(1 + between * (np.sum((weights * residuals) ** 2) - trace) / 2)

    least, most = -30.0, np.log(10.0 * len(values))
    if slope(least) <= 0:  # the direct estimates are exact and lie on the line
        return float(scale * np.exp(least))
    return float(scale * np.exp(optimize.brentq(slope, least, most, xtol=1e-10)))


def without_labels(direct: AreaEstimates, labeled: Array) -> AreaEstimates:
    """Give each group with no label the mean of the others' estimates, with their spread."""
    values = direct.params[labeled, 0]
    spread = values.var(ddof=1)
    return replace(
        direct,
        params=np.where(labeled[:, None], direct.params, values.mean()),
        own=direct.own + sparse.diags(~labeled * spread),
        shared=np.column_stack([direct.shared, ~labeled * np.sqrt(spread / len(values))]),
        df=np.where(labeled, direct.df, len(values) - 1),
    )
