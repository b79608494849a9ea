"""The one estimator: a labeled mean, moved by its slopes times the gap in the regressors' means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssinference.estimation import Array
from ssinference.estimation.least_squares import Hat, LeastSquares, Regressors, average
from ssinference.estimation.sample import Sample


@dataclass(frozen=True)
class Linearised:
    """How a response that is an influence function, lever * residual, came from earlier fits.

    Those fits, not the one on the control, are what shrank the residuals.
    """

    lever: Array
    residuals: Array  # of the labels-only model
    hat: Hat
    explained: Array  # the part of those that the working regression predicts
    working_hat: Hat


@dataclass(frozen=True)
class Target:
    """Responses whose means are wanted, a column each, and the features to adjust them by."""

    responses: Array
    columns: Array
    rows: slice | Array  # of the labeled rows: a treatment's arm, or all
    arm: int = 0
    offset: int | None = None  # a feature whose slope is 1
    linearised: Linearised | None = None


@dataclass(frozen=True)
class Solution:
    """A target's estimates and what their covariance needs."""

    target: Target
    fit: LeastSquares
    estimate: Array
    slopes: Array  # on every feature of the sample
    gap: Array  # every feature's mean over all rows, less its labeled mean

    @property
    def hat(self) -> Hat:
        linearised = self.target.linearised
        return self.fit.hat if linearised is None else linearised.working_hat

    @property
    def df_resid(self) -> int:
        return len(self.target.responses) - self.hat.rank

    def row_weights(self) -> Array:
        """Return each labeled row's weight in the estimate, as a column."""
        return self.fit.row_weights(self.gap[self.target.columns])[:, None]


@dataclass(frozen=True)
class Solved:
    """A sample with its targets solved."""

    sample: Sample
    solutions: list[Solution]

    @property
    def estimate(self) -> Array:
        return np.concatenate([solution.estimate for solution in self.solutions])

    @property
    def loadings(self) -> Array:
        """The loadings on z of each estimate's prediction less the estimate, f - theta."""
        return self.sample.centred(np.hstack([solution.slopes for solution in self.solutions]))

    def spans(self) -> list[tuple[slice, Solution]]:
        """Pair each solution with the place of its estimates."""
        spans, start = [], 0
        for solution in self.solutions:
            spans.append((slice(start, start + len(solution.estimate)), solution))
            start += len(solution.estimate)
        return spans


def regress(
    features: Array, shift: Array, fit_weights: Array, target: Target, resample: bool = False
) -> LeastSquares:
    """Fit a target's regression, which needs the labeled rows alone."""
    features, weights = features[target.rows], fit_weights[target.rows]
    regressors = Regressors(features[:, target.columns], weights, shift[target.columns])
    offset = 0.0 if target.offset is None else features[:, [target.offset]]
    return LeastSquares(regressors, target.responses - offset, weights, resample)


def slopes_on_features(target: Target, fit: LeastSquares, width: int) -> Array:
    """Spread a fit's slopes over all features, the offset's 1 included."""
    slopes = np.zeros((width, target.responses.shape[1]))
    slopes[target.columns] = fit.slopes
    if target.offset is not None:
        slopes[target.offset] = 1
    return slopes


def solve(sample: Sample, target: Target, fit: LeastSquares | None = None) -> Solution:
    """Estimate a target's means; `fit` is its regression, if that is made already."""
    if fit is None:
        fit = regress(sample.features, sample.shift, sample.fit_weights, target)
    slopes = slopes_on_features(target, fit, len(sample.shift))
    gap = sample.mean - sample.labeled_mean(target.rows)
    labeled = average(target.responses, sample.fit_weights[target.rows])
    return Solution(target, fit, labeled + gap @ slopes, slopes, gap)


def labels_only(sample: Sample, targets: Sequence[Target]) -> Solved:
    """Solve targets without their features."""
    sample, solutions = sample.labels_only(), []
    for target in targets:
        source = target.linearised
        if source is not None:
            source = replace(source, explained=0 * source.explained, working_hat=source.hat)
        plain = replace(target, columns=target.columns[:0], offset=None, linearised=source)
        solutions.append(solve(sample, plain))
    return Solved(sample, solutions)


def truncated(solution: Solution) -> Array:
    """Return the estimates held within the paper's Trun_Y bounds."""
    responses = solution.target.responses
    low, high = responses.min(axis=0), responses.max(axis=0)
    reach = len(responses) * (high - low)
    return np.asarray(np.clip(solution.estimate, low - reach, high + reach))
